"""A calibrated map, with its errors, its totals by zone and its scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, listing
from geoagg.estimation.chunks import Chunks, Columns, map_rows
from geoagg.estimation.observations import Observations
from geoagg.estimation.results import critical_value
from geoagg.maps.adjusted_index import MapPredictor, MeanPredictor, map_arrays
from geoagg.maps.lattice import Extent
from geoagg.maps.smoothing import soften
from geoagg.maps.uncertainty.bounds import interval
from geoagg.maps.uncertainty.draws import Draws, UnitErrors, intervals_of_chunk, sum_by_zone
from geoagg.maps.uncertainty.evidence import Evidence, has_covariance
from geoagg.maps.uncertainty.predictive import Realisations
from geoagg.maps.uncertainty.split_model import SplitModel
from geoagg.members import M2_PER_HECTARE, as_prediction
from geoagg.models.shares.results import ShareResults

_TOTALS = ["hectares", "std_error", "lower", "upper", "predictive_lower", "predictive_upper"]


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` found for one component. Arrays are (unit, class), the base class first."""

    fit: ShareResults
    weight: float
    method: str
    predictor: MapPredictor
    residuals: NDArray  # all that each unit's index needs beyond the layers
    fitted: NDArray  # areas before calibration
    mapped: NDArray  # and after


class ShareMap:
    """What `calibrate` returns. `shares` is the map, and `units` sums it by unit."""

    def __init__(
        self,
        fit: ShareResults,
        ds: xr.Dataset,
        observed: Observations,
        calibrations: Sequence[Calibration],
    ) -> None:
        self.fit = fit
        self.method = calibrations[0].method
        self._ds = ds
        self._observed = observed
        self._calibrations = tuple(calibrations)
        self._model = fit.predictor
        self._predictor = MeanPredictor(
            tuple(each.predictor for each in calibrations),
            tuple(each.weight for each in calibrations),
        )

    def __repr__(self) -> str:
        return (
            f"<ShareMap of {listing(self.fit.classes)}: {self._ds.sizes['member']:,} members in "
            f"{self._ds.sizes['unit_id']:,} units, calibration {self.method!r}>"
        )

    @cached_property
    def shares(self) -> xr.DataArray:
        """Each member's share of each class, for `write_geotiff` or `to_raster`."""
        return self._shares(self._ds, self._predictor)

    @cached_property
    def units(self) -> pd.DataFrame:
        """A row for each unit and class: its mapped area, and its share at each step."""
        ids = self._ds.indexes["unit_id"]
        listed = self._model.listed
        fitted, mapped = np.tensordot(
            self._predictor.weights, [(each.fitted, each.mapped) for each in self._calibrations], 1
        )
        area = fitted.sum(1, keepdims=True)
        per_area = np.divide(1, area, out=np.full_like(area, np.nan), where=area > 0)
        columns = {
            "area": np.broadcast_to(area, fitted.shape),
            "observed_share": self._observed.own_shares(),
            "fitted_share": fitted * per_area,
            "mapped_share": mapped * per_area,
        }
        index = self._by_class(ids.rename("unit") if ids.nlevels == 1 else ids)
        return pd.DataFrame({k: values[:, listed].ravel() for k, values in columns.items()}, index)

    def predict(self, ds: xr.Dataset) -> xr.DataArray:
        """The shares under other layers, with each unit's calibration kept as it is."""
        return self._shares(ds, self._predictor_for(ds))

    def uncertainty(self, alpha: float = 0.1) -> xr.Dataset:
        """`std_error`, `lower` and `upper` for each member's expected share, given the totals."""
        classes = self.fit.classes
        arrays = self._arrays(self._ds)
        reach = critical_value(alpha)
        values = map_rows(intervals_of_chunk, arrays, self._draws, reach, tail=(3, len(classes)))
        names = enumerate(("std_error", "lower", "upper"))
        return xr.Dataset({v: as_prediction(values[:, i], self._ds, v, classes) for i, v in names})

    def totals(self, by: str, ds: xr.Dataset | None = None, *, alpha: float = 0.1) -> pd.DataFrame:
        """Hectares of each class for each value of the variable `by`, with intervals.

        `std_error`, `lower` and `upper` are for the expected hectares. `predictive_lower` and
        `predictive_upper` are for those that are really there.
        `ds` is the map's own dataset by default, or another with the same units and grid.
        """
        reach = critical_value(alpha)
        ds = self._ds if ds is None else ds
        if by not in ds:
            raise InputError(f"There is no variable {by!r} to sum by. There are {listing(ds, 20)}.")
        chunks = Chunks.of(self._arrays(ds) | {"": ds[by].data})
        labels, pieces, changes = sum_by_zone(chunks, self._draws)
        by_class = []
        for i, k in enumerate(self._model.listed):
            area = pieces.by_zone(pieces.mapped[:, k])
            error = _size(changes[:, i])
            limits = self._evidence.bounds.of_zones(pieces, k)
            real = self._realisations[i]
            predictive = real.intervals(pieces, limits, error, alpha) if real else limits
            by_class.append([area, *interval(area, error, *limits, reach), *predictive])
        values = np.transpose(by_class, (2, 0, 1)).reshape(-1, len(_TOTALS)) / M2_PER_HECTARE
        return pd.DataFrame(values, self._by_class(labels.rename(by)), _TOTALS)

    def scenario(self, changed: xr.Dataset, *, alpha: float = 0.1) -> pd.DataFrame:
        """The change in each class's hectares if the layers were those of `changed`."""
        if changed.sizes["member"] != self._ds.sizes["member"]:
            raise InputError("A scenario changes layers only. Keep the units, grid and mask.")
        # Land that only one of the two can map would count as a change, so both leave it out.
        predictor = self._predictor_for(changed)
        mapped_after = self._shares(changed, predictor)[:, 0].notnull()
        both = (self.shares[:, 0].notnull() & mapped_after).variable
        sums = [
            sum_by_zone(
                Chunks.of(self._arrays(ds.assign(area=ds["area"] * both))),
                replace(self._draws, predictor=used),
            )
            for ds, used in ((self._ds, self._predictor), (changed, predictor))
        ]
        before, after = (pieces.mapped.sum(0) / M2_PER_HECTARE for _, pieces, _ in sums)
        baseline = before[self._model.listed]
        change = (after - before)[self._model.listed]
        error = _size(sums[1][2][0] - sums[0][2][0]) / M2_PER_HECTARE
        if not all(has_covariance(each.fit) for each in self._calibrations):
            error *= np.nan  # here the coefficients' error is nearly all of it
        reach = critical_value(alpha) * error
        columns = {"baseline": baseline, "change": change, "std_error": error}
        columns["lower"] = np.maximum(change - reach, -baseline)
        columns["upper"] = np.minimum(change + reach, before.sum() - baseline)
        return pd.DataFrame(columns, pd.Index(self.fit.classes, name="class"))

    def plot(self, name: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw a class's map, by default the first's, and return the matplotlib axes."""
        from geoagg.maps.plot import plot_shares

        return plot_shares(self.shares, name, ax=ax, **options)

    @cached_property
    def _evidence(self) -> Evidence:
        if self.method not in ("smooth", "unit"):
            raise InputError(
                f"A map calibrated by {self.method!r} has no errors. Use 'smooth' or 'unit'."
            )
        fits = [each.fit for each in self._calibrations]
        return Evidence.of(fits, self._ds, self._predictor, self._observed)

    @cached_property
    def _simulation(self) -> tuple[Draws, list[UnitErrors]]:
        fits = [each.fit for each in self._calibrations]
        return Draws.of(fits, self._ds, self._predictor, self._evidence)

    @property
    def _draws(self) -> Draws:
        return self._simulation[0]

    @cached_property
    def _realisations(self) -> list[Realisations | None]:
        """By listed class, but for one with too few figures."""
        evidence = self._evidence
        by_class = zip(self._model.listed, evidence.classes, self._simulation[1], strict=True)
        return [
            Realisations(SplitModel.of(each, errors.optimism), evidence, k, errors.changes)
            if each.is_enough
            else None
            for k, each, errors in by_class
        ]

    def _shares(self, ds: xr.Dataset, predictor: MeanPredictor) -> xr.DataArray:
        classes = self.fit.classes
        shares = map_rows(_listed_shares, self._arrays(ds), predictor, tail=(len(classes),))
        return as_prediction(shares, ds, "share", classes)

    def _predictor_for(self, changed: xr.Dataset) -> MeanPredictor:
        """Members' surroundings change with the layers; the calibration does not."""
        self._arrays(changed)
        if self.method != "smooth":
            return self._predictor
        extent = Extent.of(changed)
        parts = (
            replace(each.predictor, model=soften(each.fit.predictor, changed, extent))
            for each in self._calibrations
        )
        return replace(self._predictor, parts=tuple(parts))

    def _arrays(self, ds: xr.Dataset) -> dict[str, Any]:
        arrays = map_arrays(ds, self._model)
        same_grid = "cell" not in self._ds or (
            "cell" in ds and ds["spatial_ref"].attrs == self._ds["spatial_ref"].attrs
        )
        if not (same_grid and ds.indexes["unit_id"].equals(self._ds.indexes["unit_id"])):
            raise InputError(
                "The calibration belongs to the map's own units and grid. Overlay the same units, "
                "with grid=geoagg.Grid.of(ds)."
            )
        return arrays

    def _by_class(self, labels: pd.Index) -> pd.MultiIndex:
        rows = labels.repeat(len(self.fit.classes)).to_frame(index=False)
        return pd.MultiIndex.from_frame(rows.assign(**{"class": self.fit.classes * len(labels)}))


def _listed_shares(columns: Columns, predictor: MeanPredictor) -> NDArray:
    return predictor.shares(columns)[predictor.first.model.listed].T


def _size(changes: NDArray) -> NDArray:
    """The root mean square over draws, which are last."""
    return np.sqrt(np.mean(np.square(changes, dtype=float), axis=-1))

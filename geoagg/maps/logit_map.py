"""One logit's calibrated map, with its errors, its totals by zone and its scenarios."""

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


class LogitMap:
    """One logit's calibrated shares, on the members that it was fitted to. `Map` joins these."""

    def __init__(
        self,
        fit: ShareResults,
        ds: xr.Dataset,
        observed: Observations,
        calibrations: Sequence[Calibration],
    ) -> None:
        self.classes = fit.classes
        self.method = calibrations[0].method
        self._ds = ds
        self._observed = observed
        self._calibrations = tuple(calibrations)
        self._model = fit.predictor
        self._predictor = MeanPredictor(
            tuple(each.predictor for each in calibrations),
            tuple(each.weight for each in calibrations),
        )

    @cached_property
    def shares(self) -> xr.DataArray:
        """Each member's share of each listed class."""
        return self._shares(self._ds, self._predictor)

    def unit_sums(self) -> tuple[NDArray, NDArray, NDArray]:
        """Each unit's m²: of all classes, and of each listed one before and after calibration."""
        by_component = [(each.fitted, each.mapped) for each in self._calibrations]
        fitted, mapped = np.tensordot(self._predictor.weights, by_component, 1)
        listed = self._model.listed
        return fitted.sum(1, keepdims=True), fitted[:, listed], mapped[:, listed]

    def predict(self, ds: xr.Dataset) -> xr.DataArray:
        """The shares under other layers, with each unit's calibration kept as it is."""
        return self._shares(ds, self._predictor_for(ds))

    def uncertainty(self, alpha: float) -> xr.Dataset:
        """`std_error`, `lower` and `upper` for each member's expected share, given the totals."""
        classes = self.classes
        arrays = self._arrays(self._ds)
        reach = critical_value(alpha)
        values = map_rows(intervals_of_chunk, arrays, self._draws, reach, tail=(3, len(classes)))
        names = enumerate(("std_error", "lower", "upper"))
        return xr.Dataset({v: as_prediction(values[:, i], self._ds, v, classes) for i, v in names})

    def totals(self, by: str, ds: xr.Dataset, alpha: float) -> pd.DataFrame:
        """Hectares of each class for each value of the variable `by` of `ds`, with intervals."""
        reach = critical_value(alpha)
        if by not in ds:
            raise InputError(f"There is no variable {by!r} to sum by. There are {listing(ds, 20)}.")
        chunks = Chunks.of(self._arrays(ds) | {"": ds[by].data})
        labels, pieces, changes = sum_by_zone(chunks, self._draws)
        rows = []
        for i, k in enumerate(self._model.listed):
            area = pieces.by_zone(pieces.mapped[:, k])
            error = _root_mean_square(changes[:, i])
            limits = self._evidence.bounds.of_zones(pieces, k)
            real = self._realisations[i]
            predictive = real.intervals(pieces, limits, error, alpha) if real else limits
            rows.append([area, *interval(area, error, *limits, reach), *predictive])
        values = np.transpose(rows, (2, 0, 1)).reshape(-1, len(_TOTALS)) / M2_PER_HECTARE
        return pd.DataFrame(values, by_class(labels.rename(by), self.classes), _TOTALS)

    def scenario(self, changed: xr.Dataset, alpha: float) -> pd.DataFrame:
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
        error = _root_mean_square(sums[1][2][0] - sums[0][2][0]) / M2_PER_HECTARE
        if not all(has_covariance(each.fit) for each in self._calibrations):
            error *= np.nan  # here the coefficients' error is nearly all of it
        reach = critical_value(alpha) * error
        columns = {"baseline": baseline, "change": change, "std_error": error}
        columns["lower"] = np.maximum(change - reach, -baseline)
        columns["upper"] = np.minimum(change + reach, before.sum() - baseline)
        return pd.DataFrame(columns, pd.Index(self.classes, name="class"))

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
        """What each listed class may really be like inside units, or None if it has few figures."""
        evidence = self._evidence
        triples = zip(self._model.listed, evidence.classes, self._simulation[1], strict=True)
        return [
            Realisations(SplitModel.of(each, errors.optimism), evidence, k, errors.changes)
            if each.is_enough
            else None
            for k, each, errors in triples
        ]

    def _shares(self, ds: xr.Dataset, predictor: MeanPredictor) -> xr.DataArray:
        classes = self.classes
        shares = map_rows(_listed_shares, self._arrays(ds), predictor, tail=(len(classes),))
        return as_prediction(shares, ds, "share", classes)

    def _predictor_for(self, changed: xr.Dataset) -> MeanPredictor:
        """The predictor for other layers, with the same calibration and new surroundings."""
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
        """What the predictor reads of `ds`, which must have the map's own units and grid."""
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


def by_class(labels: pd.Index, classes: Sequence[str]) -> pd.MultiIndex:
    """An index with a row for each label and class."""
    rows = labels.repeat(len(classes)).to_frame(index=False)
    return pd.MultiIndex.from_frame(rows.assign(**{"class": list(classes) * len(labels)}))


def _listed_shares(columns: Columns, predictor: MeanPredictor) -> NDArray:
    return predictor.shares(columns)[predictor.first.model.listed].T


def _root_mean_square(changes: NDArray) -> NDArray:
    """The size of the draws, which lie along the last axis."""
    return np.sqrt(np.mean(np.square(changes, dtype=float), axis=-1))

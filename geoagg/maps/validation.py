"""How close a map is to a reference, or to figures that it was not shown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.adapters.losses import area_report
from geoagg.errors import InputError
from geoagg.estimation.covariance import unit_places
from geoagg.grid.gridding import to_raster
from geoagg.maps.merging import neighbourhoods
from geoagg.maps.unit_means import mean_by_unit
from geoagg.members import by_unit, only_units, unit_coordinates

_GROUP_SIZE = 4
_FEWEST_GROUPS = 4


def score_cells(shares: xr.DataArray, reference: xr.DataArray, most: float = 1) -> pd.DataFrame:
    """The sums behind the scores, by class, over the cells that have both values."""
    truth = to_raster(reference)
    sums = _error_sums(to_raster(shares).sel({"class": truth["class"]}), truth, ("y", "x"))
    is_outside = sums["highest"].max() > most + 0.001 or sums["lowest"].min() < -0.001
    if is_outside or not sums["count"].any():
        raise InputError(
            f"The reference must hold shares, from 0 to {most:g}, where the map has cells. It runs "
            f"from {sums['lowest'].min():g} to {sums['highest'].max():g} there."
        )
    return sums


def score_rows(
    mapped: pd.DataFrame, truth: pd.DataFrame, weights: NDArray | None = None
) -> pd.DataFrame:
    """The sums behind the scores, by class, for tables whose rows and columns are in one order."""
    coords = {"row": np.arange(len(truth)), "class": list(truth)}
    found, real = (xr.DataArray(table.to_numpy(), coords) for table in (mapped, truth))
    return _error_sums(
        found, real, ("row",), 1.0 if weights is None else xr.Variable("row", weights)
    )


def in_proportion(
    uniform: xr.DataArray, ds: xr.Dataset, layers: Sequence[str]
) -> tuple[xr.DataArray, list[str]]:
    """Each unit's share spread in proportion to one layer, and each class's layer.

    It is the one of `layers` whose means by unit go best with the class's shares. A unit where it
    is 0 throughout stays uniform. Nothing holds a share under 1, as nothing does in this practice.
    """
    weights = ds[list(layers)].to_dataarray("class").where(uniform[:, 0].notnull().variable)
    means = mean_by_unit(weights.assign_coords(area=uniform["area"].variable), ds["unit"])
    shares = mean_by_unit(uniform, ds["unit"])
    means = means.reindex(range(ds.sizes["unit_id"]))
    with np.errstate(invalid="ignore", divide="ignore"):  # a constant goes with nothing
        chosen = [str(means.corrwith(shares[name]).fillna(-1).idxmax()) for name in shares]
    factors = []
    for name in chosen:
        mean = by_unit(ds, means[name].to_numpy())
        factors.append((ds[name].variable / mean.where(mean > 0)).where(mean > 0, 1))
    return uniform * xr.Variable.concat(factors, "class"), chosen


def with_skill(sums: Mapping[str, pd.DataFrame], baseline: str) -> pd.DataFrame:
    """RMSE, MAE, correlation and skill by model and class. "all" takes the classes together."""
    table = pd.concat(
        {
            model: pd.concat([part, part.sum().to_frame("all").T]) if len(part) > 1 else part
            for model, part in sums.items()
        },
        names=["model", "class"],
    )
    mean = table.div(table["weight"], axis=0)
    variances = (mean["xx"] - mean["sum_x"] ** 2) * (mean["yy"] - mean["sum_y"] ** 2)
    reference_error = np.tile(mean.loc[baseline, "squared"], len(sums))
    return pd.DataFrame(
        {
            "rmse": np.sqrt(mean["squared"]),
            "mae": mean["absolute"],
            "correlation": (mean["xy"] - mean["sum_x"] * mean["sum_y"])
            / np.sqrt(variances.clip(1e-300)),
            "skill": 1 - mean["squared"] / reference_error,
            "count": table["count"].astype(int),
        }
    )


@dataclass(frozen=True, eq=False)
class MergedUnits:
    """Neighbouring units merged in fours, so that their own figures can test a model."""

    groups: list[NDArray]  # the positions of each merged unit's real ones
    coordinates: xr.Coordinates  # of the merged units

    @classmethod
    def of(cls, ds: xr.Dataset, tables: Sequence[pd.DataFrame]) -> Self:
        """Merge the units that have a figure for every class, in any one of the tables."""
        ids = ds.indexes["unit_id"]
        known = np.flatnonzero(np.any([_is_complete(table, ids) for table in tables], axis=0))
        if len(known) < _GROUP_SIZE * _FEWEST_GROUPS:
            raise InputError(
                f"Validation without a reference needs {_GROUP_SIZE * _FEWEST_GROUPS} units with a "
                f"figure for every class, but there are {len(known)}. Give --reference."
            )
        places = unit_places(ds)
        groups = neighbourhoods(places, known, _GROUP_SIZE)
        x, y, z = np.array([places[units].mean(0) for units in groups]).T
        coordinates = unit_coordinates(pd.RangeIndex(len(groups))).assign(
            unit_lon=("unit_id", np.degrees(np.arctan2(y, x))),
            unit_lat=("unit_id", np.degrees(np.arctan2(z, np.hypot(x, y)))),
            unit_area=("unit_id", [ds["unit_area"].values[units].sum() for units in groups]),
        )
        return cls(groups, coordinates)

    def merged(self, ds: xr.Dataset, table: pd.DataFrame) -> tuple[xr.Dataset, pd.DataFrame]:
        """The members and figures of the merged units, without the units that lack a figure."""
        ids = ds.indexes["unit_id"]
        known = _is_complete(table, ids)
        group = self._group_of(len(ids))
        members = only_units(ds, known).drop_dims("unit_id").assign(unit=by_unit(ds, group))
        area = area_report(ds, layers=[])["area"][known]
        amounts = table.reindex(area.index).mul(area, axis=0).groupby(group[known]).sum()
        figures = amounts.div(area.groupby(group[known]).sum(), axis=0)
        return members.assign_coords(self.coordinates), figures

    def _group_of(self, n_units: int) -> NDArray:
        """Each real unit's merged one. It is the first for a unit that takes no part."""
        group = np.zeros(n_units, np.int32)
        for number, units in enumerate(self.groups):
            group[units] = number
        return group


def score_units(shares: xr.DataArray, ds: xr.Dataset, table: pd.DataFrame) -> pd.DataFrame:
    """The sums behind the scores, by class, over the units of `ds` that have every figure."""
    truth = table.reindex(ds.indexes["unit_id"]).reset_index(drop=True).dropna()
    return score_rows(mean_by_unit(shares, ds["unit"]).reindex_like(truth), truth)


def _is_complete(table: pd.DataFrame, ids: pd.Index) -> NDArray:
    """Whether each unit has a figure of its own for every class."""
    return table.reindex(ids).notna().all(axis=1).to_numpy()


def _error_sums(
    mapped: xr.DataArray, truth: xr.DataArray, dims: tuple[str, ...], weight: Any = 1.0
) -> pd.DataFrame:
    """By class, the weighted sums of errors, values and their products where both are known."""
    both = mapped.notnull() & truth.notnull()
    x = mapped.where(both, 0).astype(float)
    y = truth.where(both, 0).astype(float)
    terms = {
        "weight": both,
        "squared": (x - y) ** 2,
        "absolute": abs(x - y),
        "sum_x": x,
        "sum_y": y,
    }
    terms |= {"xx": x * x, "yy": y * y, "xy": x * y}
    sums = xr.Dataset({name: term * weight for name, term in terms.items()}).sum(dims, skipna=False)
    sums = sums.assign(count=both.sum(dims), lowest=y.min(dims), highest=y.max(dims))
    return sums.reset_coords(drop=True).compute().to_dataframe()

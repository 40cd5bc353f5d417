"""How close a map is to a reference, or to figures that it was not shown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError
from geoagg.estimation.chunks import Chunks, Columns
from geoagg.estimation.covariance import unit_places
from geoagg.grid.gridding import to_raster
from geoagg.maps.merging import neighbourhoods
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
            f"The reference must hold shares, from 0 to {most}, where the map has cells. It runs "
            f"from {sums['lowest'].min():g} to {sums['highest'].max():g} there."
        )
    return sums


def score_rows(
    mapped: pd.DataFrame, truth: pd.DataFrame, weights: NDArray | None = None
) -> pd.DataFrame:
    """The same for tables of polygons or points by class, with rows and columns in one order."""
    coords = {"row": np.arange(len(truth)), "class": list(truth)}
    found, real = (xr.DataArray(table.to_numpy(), coords) for table in (mapped, truth))
    return _error_sums(
        found, real, ("row",), 1.0 if weights is None else xr.Variable("row", weights)
    )


def mean_by_unit(values: xr.DataArray, unit: xr.DataArray) -> pd.DataFrame:
    """Area-weighted means by unit position and class, over the members that have values."""
    by_member = values.transpose("member", "class")
    arrays = {"shares": by_member.data, "area": values["area"].data, "unit": unit.data}
    sums = pd.concat(Chunks.of(arrays).map(_sum_by_unit)).groupby(level=0).sum()
    return sums.iloc[:, 1:].div(sums.iloc[:, 0], axis=0).set_axis(values["class"].values, axis=1)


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

    ds: xr.Dataset  # with each member's real unit as the coordinate `real_unit`
    shares: pd.DataFrame
    real_shares: pd.DataFrame  # by position among the real units

    @classmethod
    def of(cls, ds: xr.Dataset, shares: pd.DataFrame, area: pd.Series) -> Self:
        """Only units with a figure for every class take part."""
        ids = ds.indexes["unit_id"]
        table = shares.reindex(ids).reset_index(drop=True)
        weight = area.reindex(ids).to_numpy()
        known = np.flatnonzero(table.notna().all(axis=1) & (weight > 0))
        if len(known) < _GROUP_SIZE * _FEWEST_GROUPS:
            raise InputError(
                f"Validation without a reference needs {_GROUP_SIZE * _FEWEST_GROUPS} units with a "
                f"figure for every class, but there are {len(known)}. Give --reference."
            )
        places = unit_places(ds)
        group = np.zeros(len(ids), np.int32)
        groups = neighbourhoods(places, known, _GROUP_SIZE)
        for number, units in enumerate(groups):
            group[units] = number
        merged = [np.average(table.iloc[units], 0, weight[units]) for units in groups]
        x, y, z = np.array([places[units].mean(0) for units in groups]).T

        members = only_units(ds, np.isin(range(len(ids)), known))
        members = members.drop_dims("unit_id").assign(unit=by_unit(ds, group))
        members = members.assign_coords(unit_coordinates(pd.RangeIndex(len(groups)))).assign_coords(
            real_unit=ds["unit"].variable,
            unit_lon=("unit_id", np.degrees(np.arctan2(y, x))),
            unit_lat=("unit_id", np.degrees(np.arctan2(z, np.hypot(x, y)))),
            unit_area=("unit_id", [ds["unit_area"].values[units].sum() for units in groups]),
        )
        return cls(members, pd.DataFrame(merged, columns=shares.columns), table.iloc[known])

    def score(self, shares: xr.DataArray) -> pd.DataFrame:
        """The sums behind the scores, by class, over the real units."""
        means = mean_by_unit(shares, self.ds["real_unit"])
        return score_rows(means.reindex_like(self.real_shares), self.real_shares)


def _sum_by_unit(columns: Columns) -> pd.DataFrame:
    shares = columns["shares"]
    area = columns["area"] * ~np.isnan(columns["shares"][:, 0])
    amounts = np.column_stack([area, area[:, None] * np.nan_to_num(shares)])
    return pd.DataFrame(amounts).groupby(columns["unit"]).sum()


def _error_sums(
    mapped: xr.DataArray, truth: xr.DataArray, dims: tuple[str, ...], weight: Any = 1.0
) -> pd.DataFrame:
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

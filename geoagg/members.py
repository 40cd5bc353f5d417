"""The member dataset's layout, which adapters write and everything else reads.

Along ``member``:
    unit        int32 position into ``unit_id``
    area        float64 weight; for a pixel, its ground area inside the unit and the mask, in m²
    cell        int64 coordinate, pixels only: row * width + column on the grid
    covariates  one variable each, NaN where missing; ``attrs["kind"]`` marks the categorical
``unit_position`` counts along ``unit_id``, and so shows if the units were reordered.
Along ``unit_id``, as coordinates, where there is geometry:
    unit_lon, unit_lat   the polygon's centre in degrees
    unit_area            the whole polygon's ground area in m², whatever the grid and mask cover
    unit_on_grid         the fraction of the polygon that lies on the grid
The scalar coordinate ``spatial_ref`` carries the grid, so that it survives xarray arithmetic.

Other coordinates along ``member`` hold what a model must not take for a layer. All of them are
declared below, with the levels that ``unit_id`` may have.

A prediction is a DataArray along ``member`` (and ``class``) with ``unit``, ``area``, ``cell``
and ``spatial_ref`` as coordinates, NaN for members that were left out.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError

OTHER = "other"
M2_PER_HECTARE = 1e4
EXCLUDED = -1e6  # the offset that closes a member to a class
SUMMED = {"cell_method": "sum"}  # marks a prediction whose members add up in a cell
CATEGORICAL = {"kind": "categorical"}
RESERVED = frozenset(
    {"member", "unit", "area", "cell", "spatial_ref"}
    | {"unit_id", "unit_lon", "unit_lat", "unit_area", "unit_on_grid", "unit_position"}
)

# Room. ``exposure:CLASS`` takes the place of ``exposure`` for one class.
HARVESTS = "harvests"  # the most that the member gives in a year
EXPOSURE = "exposure"  # what counts are in proportion to, on a hectare
EXPOSED_AREA = "exposed area"  # the member's m² if it has any exposure, once `area` is its room

# An earlier map. These are prefixes.
START = "start:"  # before an origin: the fraction that held it. All are 0 off the earlier map
NEAR = "near:"  # before an origin: that fraction in the cells around, which may sum to under 1
CLOSED = "closed:"  # before a rule: the log of the fraction that is open to its transitions
IN_SEASON = "season:"  # as in ``season:NAME/start:corn``, which only that season sees

# Members that are cut into a piece for each origin.
PIECE_ORIGIN = "piece:origin"  # its number, below attrs["count"]. Samples represent each one
PIECE_FRACTION = "piece:fraction"  # of the member's area
PIECE_IS_FIRST = "piece:is_first"  # of the member's pieces, which are adjacent

ZONE = "zone:number"  # of a member that is cut by other polygons too

# The last level of `unit_id`, where a polygon makes several units.
PERIOD = "period"  # one for each year
ORIGIN = "origin"  # one for each class that it held

Year = int | None  # None wherever there are not several years to tell apart
Keep = Callable[[xr.Dataset], xr.Dataset]  # computes lazy members once, as `cache_members` does


def as_it_is(value: Any) -> Any:
    return value


def check_members(ds: object) -> None:
    """Refuse anything that is not a member dataset."""
    if not (isinstance(ds, xr.Dataset) and {"unit", "area", "unit_id"} <= set(ds.variables)):
        raise InputError(
            f"Expected a member dataset with unit, area and unit_id, got {type(ds).__name__}. "
            "Make one with geoagg.overlay, geoagg.overlay_points or geoagg.from_frame."
        )
    positions = ds.coords.get("unit_position", np.arange(ds.sizes["unit_id"]))
    if ds["unit"].dtype.kind not in "iu" or (positions != np.arange(len(positions))).any():
        raise InputError(
            "The members no longer point at their units: unit_id was reordered or cut, or unit "
            "was masked. Select along member instead, as in ds.isel(member=...). To leave units "
            "out of a fit, leave them out of its table."
        )


def unit_coordinates(ids: pd.Index) -> xr.Coordinates:
    """The `unit_id` coordinate, in NumPy's types, which every version of xarray can index."""
    if isinstance(ids, pd.MultiIndex):
        plain = ids.set_levels([_in_numpy_types(level) for level in ids.levels])
        labels = xr.Coordinates.from_pandas_multiindex(plain, "unit_id")
    else:
        labels = xr.Coordinates({"unit_id": _in_numpy_types(ids).rename("unit_id")})
    return labels.assign(unit_position=("unit_id", np.arange(len(ids))))


def _in_numpy_types(ids: pd.Index) -> pd.Index:
    values = np.asarray(ids)
    return pd.Index(values, dtype=values.dtype, name=ids.name)


def check_covariate_name(name: Hashable) -> None:
    """Refuse a covariate that would hide part of the layout."""
    if name in RESERVED:
        raise InputError(
            f"A covariate cannot be called {name!r}: the member dataset uses that name. "
            f"Rename it, for example to '{name}_value'."
        )


def covariates(ds: xr.Dataset) -> list[str]:
    """The names of the dataset's covariates, in order."""
    return [
        str(name)
        for name, variable in ds.data_vars.items()
        if name not in RESERVED and variable.dims == ("member",)
    ]


def usable_names(ds: xr.Dataset) -> list[str]:
    """What a formula may read: covariates, and values by unit or for the whole dataset."""
    shapes = ("member",), ("unit_id",), ()
    return [str(k) for k, v in ds.variables.items() if k not in RESERVED and v.dims in shapes]


def along_member(ds: xr.Dataset, name: str) -> xr.Variable:
    """A variable with a value for each member, in a type that the kernels take."""
    variable = ds.variables[name]
    if variable.dtype.kind in "mMc" or variable.ndim > 1:
        raise InputError(
            f"{name} holds {variable.dtype} along {variable.dims}, but a covariate has one number "
            "or category for each member. Convert it, or drop it from the dataset."
        )
    if variable.dims != ("member",):
        values = np.broadcast_to(variable.values, ds.sizes["unit_id"])
        return by_unit(ds, values.astype(object) if values.dtype.kind in "UT" else values.copy())
    return variable.astype(np.float32) if variable.dtype == np.float16 else variable


def with_prefix(ds: xr.Dataset, *prefixes: str) -> list[str]:
    """The coordinates whose names begin with any of these, in order."""
    return [str(name) for name in ds.coords if str(name).startswith(prefixes)]


def offset_name(class_name: str) -> str:
    return f"offset:{class_name}"


def is_categorical(variable: xr.DataArray) -> bool:
    """Whether it holds text or is declared categorical. An integer type alone says nothing."""
    return variable.dtype.kind in "OUST" or variable.attrs.get("kind") == CATEGORICAL["kind"]


def as_fraction(values: NDArray, holder: str, meaning: str) -> NDArray:
    """Check that values are fractions of a cell, and return them with 0 where they are missing."""
    values = np.where(np.isnan(values), 0, values)
    if (wrong := (values < -1e-5) | (values > 1 + 1e-5)).any():
        raise InputError(
            f"{holder} holds {values[wrong][0]:g}, but is the fraction of each cell that is "
            f"{meaning}, 0 to 1. Divide a percentage by 100, pick classes with FILE::codes=81,82, "
            "or declare a fill value with FILE::nodata=255."
        )
    return values.clip(0, 1, out=values)


def by_unit(ds: xr.Dataset, values: NDArray) -> xr.Variable:
    """Each member's unit's entry of `values`, lazily if the dataset is lazy."""
    unit = ds["unit"].variable
    return xr.apply_ufunc(values.take, unit, dask="parallelized", output_dtypes=[values.dtype])


def only_units(ds: xr.Dataset, kept: NDArray) -> xr.Dataset:
    """Leave out the members of all other units, by taking their area."""
    if kept.all():
        return ds
    area = ds["area"].variable * by_unit(ds, kept)
    return ds.assign(area=ds["area"].copy(deep=False, data=area.data))


def as_prediction(
    values: Any, ds: xr.Dataset, name: str, classes: Sequence[str] | None = None
) -> xr.DataArray:
    """Label values by member (and class) with what it takes to sum them by unit or map them."""
    coords: dict[str, Any] = {
        key: ds.variables[key] for key in ("unit", "area", "cell", "spatial_ref") if key in ds
    }
    if classes is None:
        return xr.DataArray(values, dims="member", coords=coords, name=name)
    coords["class"] = list(classes)
    return xr.DataArray(values, dims=("member", "class"), coords=coords, name=name)


def side_by_side(
    predictions: Sequence[xr.DataArray], ds: xr.Dataset, classes: Sequence[str]
) -> xr.DataArray:
    """Join predictions of different classes into one, with its classes in this order."""
    if list(predictions[0]["class"].values) == list(classes):
        return predictions[0]
    columns = {
        name: prediction.variable[:, k : k + 1]
        for prediction in predictions
        for k, name in enumerate(prediction["class"].values)
    }
    values = xr.Variable.concat([columns[name] for name in classes], "class")
    values = values.chunk({"class": -1}) if values.chunks else values
    return as_prediction(values.data, ds, str(predictions[0].name), classes)


def as_counts(per_hectare: xr.DataArray, name: str) -> xr.DataArray:
    """Turn a prediction for a hectare into what each member holds, which adds up in a cell."""
    counts = per_hectare.variable * per_hectare["area"].variable / M2_PER_HECTARE
    return per_hectare.copy(deep=False, data=counts.data).assign_coords(SUMMED).rename(name)

"""DataArrays and Datasets as rasters. The coordinates, not a stored transform, place them."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from geoagg.errors import InputError, listing, warn
from geoagg.grid.grid import upright
from geoagg.io.rasters.axes import (
    check_position,
    implied_crs,
    spatial_dims,
    stated_crs,
    steps_along,
    transform_of,
    with_axes,
)
from geoagg.io.rasters.legends import table_of_flags
from geoagg.io.rasters.raster import ANY_VALUE, Band, Raster, choose_crs, file_stamps
from geoagg.io.rasters.values import valid_range
from geoagg.members import RESERVED

# The names that rioxarray and `to_raster` give to any array, whatever it holds.
_NUMBERED_BAND = re.compile(r"band_\d+")
_GENERIC_NAMES = "band_data", "share", "count"


@dataclass(frozen=True, eq=False, kw_only=True)
class ArrayRaster(Raster):
    """Values as (..., row, column): in memory, in a file, or behind dask.

    The bands are numbered through all the leading dimensions, the last running fastest.
    """

    values: xr.Variable

    def __dask_tokenize__(self) -> object:
        """A file's variable is known by its name, and any other array by its content."""
        is_in_file = self.path and self.variable
        return super().__dask_tokenize__(), self.variable if is_in_file else tokenize(self.values)

    def _read(self, bands: Sequence[Band], rows: slice, columns: slice) -> list[np.ma.MaskedArray]:
        places = np.unravel_index([band.index for band in bands], self.values.shape[:-2] or (1,))
        unique = [np.unique(along, return_inverse=True) for along in places]
        key = (*(steps for steps, _ in unique), rows, columns)[-self.values.ndim :]
        block = np.array(self.values[key].compute(scheduler="synchronous").to_numpy(), ndmin=3)
        block = block.astype(bands[0].dtype, copy=False)  # as unsigned, if they are said to be
        return [np.ma.MaskedArray(block[at]) for at in zip(*(at for _, at in unique), strict=True)]

    def attribute_table(self, band: Band) -> pd.DataFrame | None:
        return table_of_flags(_attrs_in_type(self.values.attrs, self.values.dtype, band.dtype))


def open_array(array: xr.DataArray, label: str, crs: Any) -> ArrayRaster:
    """A DataArray as a raster, without reading or changing its values."""
    y, x = spatial_dims(array)
    if y is None or x is None:
        raise InputError(
            f"{label} has the dimensions {listing(array.dims)}. "
            "Name the spatial ones x and y, or lon and lat."
        )
    if array.size == 0:
        raise InputError(f"{label} holds no values: its sizes are {dict(array.sizes)}.")
    array = array.transpose(..., y, x)
    stated = stated_crs(array) or (None if crs is not None else implied_crs(array, label))
    wkt = choose_crs(stated, crs, label)
    transform = transform_of(array, label, wkt)
    if crs is None:
        check_position(array, transform, wkt, label)
    grid, flips = upright(wkt, transform, (array.sizes[y], array.sizes[x]))
    chunks = {dim: max(sizes) for dim, sizes in array.variable.chunksizes.items()}
    chunks = chunks or array.encoding.get("preferred_chunks", {})
    is_lazy = "source" in array.encoding and not array._in_memory
    return ArrayRaster(
        label=label,
        stem=None if array.name is None else str(array.name),
        grid=grid,
        bands=_bands(array, label),
        chunk=(chunks.get(y, 1), chunks.get(x, 1)),
        flips=flips,
        stamps=file_stamps([str(array.encoding["source"])] if is_lazy else []),
        values=array.variable,
    )


def open_dataset(
    dataset: xr.Dataset, label: str, variable: str | None, crs: Any, in_use: Collection[str]
) -> list[ArrayRaster]:
    """A raster for each variable that is a map, or for `variable` alone.

    rioxarray's ``band_1`` takes the name of its band, unless `in_use` has such a numbered name.
    """
    dataset = with_axes(dataset)
    shared = {key: value for key, value in dataset.attrs.items() if key == "crs"}
    maps = {
        str(name): array.assign_attrs(shared | array.attrs)
        for name, array in dataset.data_vars.items()
        if None not in spatial_dims(array)
    }
    if not maps:
        raise InputError(
            f"{label} has no variable that is a map: its dimensions are {listing(dataset.dims)}. "
            "Name the spatial ones x and y, or lon and lat."
        )
    names = _variable_names(maps, in_use)
    chosen = [key for key, name in names.items() if variable in (None, key, name)]
    if not chosen:
        raise InputError(f"{label} has no variable {variable!r}. It has {listing(names.values())}.")
    rasters = (open_array(maps[key], f"DataArray {names[key]}", crs) for key in chosen)
    return [
        replace(raster, stem=names[key], variable=names[key])
        for key, raster in zip(chosen, rasters, strict=True)
    ]


def _variable_names(maps: Mapping[str, xr.DataArray], in_use: Collection[str]) -> dict[str, str]:
    """What each variable is called as a layer."""
    names = {key: key for key in maps}
    numbered = [key for key in maps if _NUMBERED_BAND.fullmatch(key)]
    if any(key in in_use for key in numbered):
        return names
    described = {key: _lone_description(maps[key]) for key in numbered}
    taken = [*described.values(), *maps, *RESERVED]
    return names | {key: name for key, name in described.items() if name and taken.count(name) == 1}


def without_generic_name(array: xr.DataArray, in_use: Collection[str]) -> xr.DataArray:
    """Drop a name such as ``band_1``, if the band has a better one and `in_use` lacks the old."""
    is_generic = array.name in _GENERIC_NAMES or _NUMBERED_BAND.fullmatch(str(array.name))
    if not is_generic or array.name in in_use or _lone_description(array) in (None, *RESERVED):
        return array
    unnamed = array.copy(deep=False)
    unnamed.name = None
    return unnamed


def _lone_description(array: xr.DataArray) -> str | None:
    """What the band is called, if the array has only one."""
    if any(size > 1 for dim, size in array.sizes.items() if dim not in spatial_dims(array)):
        return None
    for name in ("class", "band"):
        if name in array.coords and array[name].size == 1 and _holds_text(array[name]):
            return str(array[name].item())
    described = array.attrs.get("long_name")
    if not isinstance(described, str):
        described = (_by_band(array, "long_name", 1) or [None])[0]
    return str(described or "").strip() or None


def _descriptions(array: xr.DataArray, count: int, label: str) -> Sequence[str | None]:
    """The bands' names. A coordinate of text comes first, since it moves with the values."""
    longer = [dim for dim in array.dims[:-2] if array.sizes[dim] > 1]
    if len(longer) == 1 and _holds_text(array[longer[0]]):
        return [str(name) for name in array[longer[0]].to_numpy()]
    if count == 1 and array.name is None:
        return [_lone_description(array)]
    listed = array.attrs.get("long_name")
    if not isinstance(listed, tuple | list) or (count == 1 and len(listed) > 1):
        return [None] * count  # one band that was picked out and named keeps that name
    names = _by_band(array, "long_name", count) or [None] * count
    if len(listed) == count and any(names) and names != list(listed):
        warn(
            f"The bands of {label} were reordered, so they are named by their numbers in the "
            f"file: {listing(names, 20)}. To name them yourself, use .assign_coords(band=NAMES)."
        )
    return names


def _by_band(array: xr.DataArray, key: str, count: int) -> list[Any] | None:
    """Each band's entry in an attribute that lists them, or None if that cannot be told.

    rioxarray lists all the file's bands, and xarray leaves the list as it is when bands are picked
    or reordered. The coordinate `band` still has their numbers in the file.
    """
    listed = array.attrs.get(key)
    if not isinstance(listed, tuple | list | np.ndarray):
        return None
    numbers = np.ravel(array["band"]) if "band" in array.coords else np.array([])
    if numbers.dtype.kind in "iu" and len(numbers) == count:
        if len(set(numbers)) < count:
            # Several files were joined, and the list is the first one's unless it was made anew.
            # That is taken to be so for a stack of files with one band each, which come with none.
            is_new = len(listed) == count and numbers.max() == 1
            return list(listed) if is_new else None
        if 1 <= numbers.min() <= numbers.max() <= len(listed):
            return [listed[number - 1] for number in numbers]
    return list(listed) if len(listed) == count else None


def _holds_text(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind in "OUT"


def _bands(array: xr.DataArray, label: str) -> tuple[Band, ...]:
    """A band for each step of the array's leading dimensions.

    Whatever xarray has not decoded is still in the attributes, so nothing is applied twice.
    """
    dims = [str(dim) for dim in array.dims[:-2]]
    steps = list(product(*(steps_along(array[dim]) for dim in dims)))
    dtype = _stored_type(array.dtype, array.attrs)
    count = len(steps)
    attrs = _attrs_in_type(array.attrs, array.dtype, dtype)
    names = _descriptions(array, count, label)
    fills = [np.ravel(attrs.get(key, ())) for key in ("_FillValue", "missing_value", "nodata")]
    nodata = pd.to_numeric(np.concatenate(fills, dtype=object), errors="coerce").tolist()
    scales, offsets = (
        np.broadcast_to(_by_band(array, each, count) or shared, count)
        for each, shared in [
            ("scales", attrs.get("scale_factor", 1.0)),
            ("offsets", attrs.get("add_offset", 0.0)),
        ]
    )
    scales = scales.astype(float).tolist()
    offsets = offsets.astype(float).tolist()
    first = Band(0, None, dtype, tuple(nodata), scales[0], offsets[0])
    valid = _valid_range_of_array(array, attrs, first)
    unit = str(attrs.get("units", "")) or None
    return tuple(
        Band(
            index,
            name,
            dtype,
            first.nodata,
            scale,
            offset,
            valid,
            unit,
            dict(zip(dims, at, strict=True)),
        )
        for index, (name, scale, offset, at) in enumerate(
            zip(names, scales, offsets, steps, strict=True)
        )
    )


def _stored_type(dtype: np.dtype, attrs: Mapping[Any, Any]) -> np.dtype:
    """The type that the stored values are meant to have.

    Classic NetCDF has no unsigned types, so an attribute says when one is meant.
    """
    is_unsigned = dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    is_unsigned |= dtype == np.int8 and np.array_equal(attrs.get("valid_range", ()), [0, 255])
    return np.dtype(f"u{dtype.itemsize}") if is_unsigned else dtype.newbyteorder("=")


def _attrs_in_type(attrs: Mapping[Any, Any], written: np.dtype, meant: np.dtype) -> dict[Any, Any]:
    """The attributes, with signed integers cast to `meant` if the values are really unsigned."""
    if written.kind == meant.kind:
        return dict(attrs)
    signed = {key: value for key, value in attrs.items() if np.asarray(value).dtype.kind == "i"}
    return {**attrs, **{key: np.asarray(value).astype(meant) for key, value in signed.items()}}


def _valid_range_of_array(
    array: xr.DataArray, attrs: Mapping[Any, Any], band: Band
) -> tuple[float, float]:
    """The valid range of the array's own values, which xarray may have unpacked."""
    if band.dtype.kind in "iu":
        return valid_range(attrs, band)
    encoding = array.encoding
    if "dtype" not in encoding:  # arithmetic drops this, and leaves the range behind, stale
        return ANY_VALUE
    written = np.dtype(encoding["dtype"])
    scale, offset = (float(encoding.get(k, v)) for k, v in [("scale_factor", 1), ("add_offset", 0)])
    packed = replace(band, dtype=_stored_type(written, encoding), scale=scale, offset=offset)
    low, high = valid_range(_attrs_in_type(attrs, written, packed.dtype), packed)
    slack = 0.5 if packed.dtype.kind in "iu" else 0.0  # for the rounding of unpacked values
    ends = (low - slack) * scale + offset, (high + slack) * scale + offset
    return ends if scale > 0 else (ends[1], ends[0])

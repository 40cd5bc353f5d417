"""DataArrays as rasters. The coordinates, not a stored transform, place them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from geoagg.errors import InputError, listing
from geoagg.grid.grid import upright
from geoagg.io.rasters.axes import (
    check_position,
    implied_crs,
    spatial_dims,
    stated_crs,
    steps_along,
    transform_of,
)
from geoagg.io.rasters.legends import table_of_flags
from geoagg.io.rasters.raster import ANY_VALUE, Band, Raster, choose_crs, file_stamps
from geoagg.io.rasters.values import valid_range


@dataclass(frozen=True, eq=False, kw_only=True)
class ArrayRaster(Raster):
    """Values as (..., row, column): in memory, in a file, or behind dask.

    The bands are numbered through all the leading dimensions, the last running fastest.
    """

    values: xr.Variable

    def __dask_tokenize__(self) -> object:
        """A file's variable is known by its name, and any other array by its content."""
        return super().__dask_tokenize__(), self.variable or tokenize(self.values)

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
        bands=_bands(array),
        chunk=(chunks.get(y, 1), chunks.get(x, 1)),
        flips=flips,
        stamps=file_stamps([str(array.encoding["source"])] if is_lazy else []),
        values=array.variable,
    )


def _bands(array: xr.DataArray) -> tuple[Band, ...]:
    """A band for each step of the array's leading dimensions.

    Whatever xarray has not decoded is still in the attributes, so nothing is applied twice.
    """
    dims = [str(dim) for dim in array.dims[:-2]]
    steps = list(product(*(steps_along(array[dim]) for dim in dims)))
    dtype = _stored_type(array.dtype, array.attrs)
    count = len(steps)
    attrs = _attrs_in_type(array.attrs, array.dtype, dtype)
    longer = [dim for dim in dims if array.sizes[dim] > 1]
    names: Sequence[Any] = [None] * count
    if isinstance(attrs.get("long_name"), tuple | list) and len(attrs["long_name"]) == count:
        names = attrs["long_name"]
    elif len(longer) == 1 and array[longer[0]].dtype.kind in "OUT":
        names = [str(name) for name in array[longer[0]].to_numpy()]
    fills = [np.ravel(attrs.get(key, ())) for key in ("_FillValue", "missing_value", "nodata")]
    nodata = pd.to_numeric(np.concatenate(fills, dtype=object), errors="coerce").tolist()
    scales, offsets = (
        np.broadcast_to(attrs[each] if len(attrs.get(each, ())) == count else shared, count)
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

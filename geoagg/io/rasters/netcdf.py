"""The variables of NetCDF, HDF5 and Zarr datasets, as they are stored."""

import math
import mmap
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from geoagg.errors import InputError, listing
from geoagg.io.catalog.downloads import download
from geoagg.io.rasters.arrays import ArrayRaster, open_array
from geoagg.io.rasters.axes import spatial_dims, with_axes
from geoagg.io.rasters.files import RasterFile
from geoagg.io.rasters.raster import Stamp, file_stamps
from geoagg.settings.sources import is_address

_AS_STORED: dict[str, Any] = {
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": "all",
    "cache": False,
}


class NoMapsError(InputError):
    """No variable has axes that place it. GDAL may know the product."""


def open_variables(file: RasterFile, variable: str | None, crs: Any) -> list[ArrayRaster]:
    """Describe one variable, by its name or its path among groups, or all that are maps."""
    stamps = file_stamps([file.path])
    try:
        arrays = {name: array for group in _groups(file, stamps) for name, array in _arrays(*group)}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise NoMapsError(f"{file.label} cannot be read as NetCDF or Zarr: {error}") from error
    maps = {name: array for name, array in arrays.items() if all(spatial_dims(array))}
    if not maps:
        dims = dict.fromkeys(dim for array in arrays.values() for dim in array.dims)
        raise NoMapsError(
            f"{file.label} has no variable on a regular grid: its dimensions are {listing(dims)}. "
            "Name the spatial ones x and y, or lon and lat; or regrid it with gdalwarp -geoloc."
        )
    chosen = [name for name in maps if variable in (None, maps[name].name)]
    if variable is not None and variable.lstrip("/") in maps:
        chosen = [variable.lstrip("/")]
    if variable is not None and len(chosen) != 1:
        problem = "no single" if chosen else "no"
        raise InputError(
            f"{file.label} has {problem} variable {variable!r}. It has {listing(maps, 20)}."
        )
    own_names = [maps[name].name for name in chosen]
    rasters = []
    for name, own in zip(chosen, own_names, strict=True):
        stem = str(own) if own_names.count(own) == 1 else name.replace("/", "_")
        stem = file.stem if own == "__xarray_dataarray_variable__" else stem
        raster = open_array(maps[name], file.label, crs)
        rasters.append(replace(raster, stem=stem, path=file.for_gdal, variable=name, stamps=stamps))
    return rasters


def _groups(file: RasterFile, stamps: tuple[Stamp, ...]) -> Iterator[tuple[str, xr.Dataset]]:
    """Each group's path and content, with the axes and the CRS of the groups above it."""
    if file.format() == "Zarr":
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of stray files
            groups = xr.open_groups(file.path, engine="zarr", consolidated=False, **_AS_STORED)
    else:
        # The library is not safe in threads, so opening and closing share the lock of reading.
        manager = CachingFileManager(_open_netcdf, file, stamps, mode="r", lock=NETCDF4_PYTHON_LOCK)
        groups = {
            path: _with_default_fills(
                xr.open_dataset(NetCDF4DataStore(manager, path), **_AS_STORED)
            )
            for path in _group_paths(NetCDF4DataStore(manager).ds)
        }
    for path in sorted(groups):
        dataset = groups[path] = with_axes(groups[path])
        if path != "/":
            above = groups[path.rpartition("/")[0] or "/"]
            inherited = {
                name: values.variable
                for name, values in above.coords.items()
                if name not in dataset.variables and values.sizes.items() <= dataset.sizes.items()
            }
            dataset = dataset.assign_coords(inherited).assign_attrs(above.attrs | dataset.attrs)
            groups[path] = dataset
        yield path, dataset


def _group_paths(group: netCDF4.Dataset) -> Iterator[str]:
    yield group.path
    for child in group.groups.values():
        yield from _group_paths(child)


def _arrays(path: str, dataset: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
    """The path and array of each variable in a group, with the group's `crs` attribute."""
    shared = {key: value for key, value in dataset.attrs.items() if key == "crs"}
    for name, array in dataset.data_vars.items():
        yield f"{path}/{name}".lstrip("/"), array.assign_attrs(shared | array.attrs)


def _with_default_fills(dataset: xr.Dataset) -> xr.Dataset:
    """Give integer variables NetCDF's default fill value, unless they declare their own.

    NetCDF puts it in cells that were never written. Bytes get none: they need all their values.
    """
    for array in dataset.data_vars.values():
        if array.dtype.kind in "iu" and array.dtype.itemsize > 1:
            default = netCDF4.default_fillvals[array.dtype.str[1:]]
            array.attrs.setdefault("_FillValue", np.array(default, array.dtype))
    return dataset


def _open_netcdf(file: RasterFile, stamps: tuple[Stamp, ...], mode: Literal["r"]) -> Any:
    """Open a file with netCDF4, from memory if need be. Refuses one that is cut short.

    The library opens only plain files, and on Windows only those with an ASCII path.
    """
    if file.is_plain and (file.path.isascii() or sys.platform != "win32"):
        dataset = netCDF4.Dataset(file.path, mode)
        size = Path(file.path).stat().st_size
    else:
        content = _memory_mapped(file, stamps)
        dataset = netCDF4.Dataset("content", mode, memory=content)
        size = len(content)
    # Beyond the end of a classic file, the library reads zeros.
    if dataset.data_model.startswith("NETCDF3") and size < sum(
        math.prod(variable.shape) * variable.dtype.itemsize
        for variable in dataset.variables.values()
    ):
        dataset.close()
        raise InputError(f"{file.label} is too short for its variables. Download it again.")
    return dataset


def _memory_mapped(file: RasterFile, stamps: tuple[Stamp, ...]) -> mmap.mmap:
    """A file's content as memory, of which only the parts that are used are read."""
    if not file.is_plain:
        return _unpacked(file, stamps)
    with Path(file.path).open("rb") as stream:
        return mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)


@lru_cache(maxsize=16)
def _unpacked(file: RasterFile, stamps: tuple[Stamp, ...]) -> mmap.mmap:
    """Download or unpack a file, and map the copy into memory. `stamps` only keys the cache.

    The copy has no name, and so cannot outlive the process.
    """
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as copy:
        path = Path(file.path)
        if is_address(file.path):
            path = Path(folder, "raster.nc")
            download(file.path.removeprefix("/vsicurl/"), path, None, file.label)
        with file.unpacked(path) as stream:
            shutil.copyfileobj(stream, copy)
        copy.flush()
        return mmap.mmap(copy.fileno(), 0, access=mmap.ACCESS_READ)

"""GeoTIFF, VRT, GRIB and the other formats that GDAL reads."""

import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from geoagg.errors import InputError, listing, note
from geoagg.grid.grid import upright
from geoagg.io.rasters.files import RasterFile
from geoagg.io.rasters.legends import table_beside, table_in_vrt
from geoagg.io.rasters.raster import Band, Raster, Step, choose_crs, file_stamps
from geoagg.io.rasters.steps import described_by_steps
from geoagg.io.rasters.values import valid_range
from geoagg.io.rasters.vrt import folder_of, with_gaps

_SUBDATASETS = {"GPKG": "GPKG:{}:{}", "HDF5Image": 'HDF5:"{}"://{}', "Zarr": 'ZARR:"{}":/{}'}
_ALPHA_SAMPLE = 1024  # cells a side


@dataclass(frozen=True, eq=False, kw_only=True)
class GdalRaster(Raster):
    """A file that GDAL reads. Each read has a handle of its own.

    A handle shared between threads gives wrong values. Closing it also frees its part of GDAL's
    block cache, which therefore never holds more than the blocks being read.

    `alpha` is the band that hides cells. `vrt` is read in place of a VRT, to show its gaps.
    """

    file: RasterFile
    alpha: int | None = None
    vrt: str | None = None

    def _read(self, bands: Sequence[Band], rows: slice, columns: slice) -> list[np.ma.MaskedArray]:
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        read: dict[int, np.ndarray] = {}
        with _opened(str(self.path), self.label, self.vrt) as file:
            types = file.dtypes
            flags = file.mask_flag_enums
            for dtype in {types[band.index] for band in bands}:
                alike = [band.index for band in bands if types[band.index] == dtype]
                read |= zip(alike, file.read([at + 1 for at in alike], window=window), strict=True)
            hidden: Any = np.ma.nomask
            if self.alpha is not None:
                hidden = file.read(self.alpha + 1, window=window) == 0
            if flags[bands[0].index] == [MaskFlags.per_dataset]:
                hidden = hidden | (file.read_masks(bands[0].index + 1, window=window) == 0)
        return [_masked_in_band_type(read[band.index], band, hidden) for band in bands]

    def attribute_table(self, band: Band) -> pd.DataFrame | None:
        # rasterio has no call for it, but GDAL copies it into a VRT.
        with _opened(str(self.path), self.label) as file, rasterio.MemoryFile(ext=".vrt") as copy:
            text = file.tags(ns="xml:VRT").get("xml:VRT")
            if text is None:
                rasterio.shutil.copy(file, copy.name, driver="VRT")
                text = copy.read().decode(errors="replace")
        table = table_in_vrt(text, band.index)
        return table_beside(self.file) if table is None else table


def _masked_in_band_type(values: np.ndarray, band: Band, hidden: Any) -> np.ma.MaskedArray:
    """The values in the band's type, masked where `hidden` and in a VRT's gaps."""
    if values.dtype.kind == "f" and band.dtype.kind in "iu":  # a VRT's, widened to show its gaps
        gaps = np.isnan(values)
        limits = np.iinfo(band.dtype)
        whole = np.floor(np.nan_to_num(values) + 0.5).clip(limits.min, limits.max)
        return np.ma.MaskedArray(whole.astype(band.dtype), hidden | gaps)
    return np.ma.MaskedArray(values, hidden)


def open_gdal(source: RasterFile, variable: str | None, crs: Any) -> GdalRaster:
    """Describe a file without reading its values. `variable` is a subdataset or a GRIB element."""
    path = source.for_gdal
    label = source.label
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        with _opened(path, label) as file:
            if file.subdatasets and (variable or not file.count):
                path = _subdataset(file.subdatasets, variable, label)
                variable = None
            elif variable and file.driver in _SUBDATASETS:  # GDAL does not list an only one
                path = _SUBDATASETS[file.driver].format(path, variable)
                variable = None
            if path == source.for_gdal:
                return _raster_from_dataset(file, path, source, variable, crs)
        with _opened(path, label) as file:
            return _raster_from_dataset(file, path, source, variable, crs)


def _subdataset(addresses: Sequence[str], variable: str | None, label: str) -> str:
    """The GDAL address of the one subdataset called `variable`."""
    names = {address.rpartition(":")[2].lstrip("/"): address for address in addresses}
    chosen = [name for name in names if variable in (name, name.rpartition("/")[2])]
    if len(chosen) != 1:
        raise InputError(
            f"{label} holds several rasters: {listing(names, 20)}. "
            "Choose one, as in FILE::variable=NAME."
        )
    return names[chosen[0]]


def _raster_from_dataset(
    file: rasterio.DatasetReader, path: str, source: RasterFile, variable: str | None, crs: Any
) -> GdalRaster:
    """Make a raster of an open file's grid and bands, without reading its values."""
    label = source.label
    if file.count == 0 or file.transform.is_identity:
        raise InputError(
            f"{label} has no bands on a regular grid with a known position. "
            "Georeference it, for example with gdalwarp or gdal_translate -a_ullr."
        )
    stated = file.crs.to_wkt(version="WKT2_2019") if file.crs else None
    wkt = sys.intern(choose_crs(stated, crs, label))  # one copy for a thousand tiles
    grid, flips = upright(wkt, file.transform, file.shape)
    alpha = _alpha_band(file)
    bands = [band for band in _bands(file) if band.index != alpha]
    if file.driver == "GRIB":
        bands = _grib_fields(file, bands, variable, label)
    elif variable is not None:
        raise InputError(f"{label} has bands, not variables. Set band instead of variable.")
    return GdalRaster(
        label=label,
        stem=source.stem,
        grid=grid,
        bands=tuple(bands),
        chunk=file.block_shapes[0],
        path=path,
        flips=flips,
        stamps=file_stamps(file.files if source.is_plain and file.files else [source.path]),
        file=source,
        alpha=alpha,
        vrt=_vrt_with_gaps(path, label) if file.driver == "VRT" else None,
    )


def _bands(file: rasterio.DatasetReader) -> Iterator[Band]:
    shared = file.tags()
    facts = file.descriptions, file.dtypes, file.nodatavals, file.scales, file.offsets, file.units
    for index, (text, kind, nodata, scale, offset, unit) in enumerate(zip(*facts, strict=True)):
        dtype = np.dtype(kind.replace("complex_int16", "complex64"))
        fills = () if nodata is None else (nodata,)
        band = Band(index, text, dtype, fills, scale, offset, unit=unit, steps={"band": index + 1})
        # A file made from NetCDF or HDF keeps its range as text, which unpacking makes stale.
        tags = shared | file.tags(index + 1) if dtype.kind in "iu" else {}
        ranges = {
            key: _numbers_in_tag(text) for key, text in tags.items() if key.startswith("valid_")
        }
        yield replace(band, valid=valid_range(ranges, band))


def _numbers_in_tag(text: str) -> np.ndarray:
    numbers = re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", text)
    return np.array(numbers, float if re.search(r"\d[.e]", text) else int)


def _alpha_band(file: rasterio.DatasetReader) -> int | None:
    """The index of the band that says which cells are transparent, or None."""
    colours = file.colorinterp
    if ColorInterp.alpha not in colours[1:]:
        return None
    index = colours.index(ColorInterp.alpha, 1)
    if file.dtypes != ("uint8",) * 4:
        return index
    # GDAL marks the last of any four bands of bytes as alpha, unless it is told not to.
    if description := file.descriptions[index]:
        return index if re.search("(?i)alpha|mask", description) else None
    window = [
        (max(n - _ALPHA_SAMPLE, 0) // 2, min((n + _ALPHA_SAMPLE) // 2, n)) for n in file.shape
    ]
    sample = file.read(index + 1, window=tuple(window))
    if np.isin(sample[sample > 0], 255, invert=True).sum() > (sample == 255).sum():
        note("A fourth band that is marked as alpha but is seldom opaque was read as values.")
        return None
    return index


def _vrt_with_gaps(path: str, label: str) -> str | None:
    """The text of a VRT, rewritten to give NaN in its gaps; None if it needs no change."""

    def text_of(vrt: str) -> str | None:
        with _opened(vrt, label) as file:
            return file.tags(ns="xml:VRT").get("xml:VRT")

    try:
        return with_gaps(path, text_of)
    except RecursionError:
        raise InputError(
            f"{label} is a VRT that is among its own sources. Build it again."
        ) from None


def _grib_fields(
    file: rasterio.DatasetReader, bands: Sequence[Band], variable: str | None, label: str
) -> list[Band]:
    """The bands of the GRIB element `variable`, or all, with their element, level and time.

    GDAL describes a field by its level alone. If several share that, they are described anew.
    """
    fields = [replace(band, steps=_grib_steps(file.tags(band.index + 1))) for band in bands]
    if len({band.description for band in bands}) < len(bands):
        fields = described_by_steps(fields)
    if chosen := [band for band in fields if variable in (None, band.steps["variable"])]:
        return chosen
    elements = dict.fromkeys(band.steps["variable"] for band in fields)
    raise InputError(f"{label} has no variable {variable!r}. It has {listing(elements, 20)}.")


def _grib_steps(tags: dict[str, str]) -> dict[str, Step]:
    seconds = int(tags.get("GRIB_VALID_TIME", "0").split()[0])
    return {
        "variable": tags.get("GRIB_ELEMENT", ""),
        "level": tags.get("GRIB_SHORT_NAME", ""),
        "time": (datetime(1970, 1, 1) + timedelta(seconds=seconds)).timetuple()[:5],
    }


@contextmanager
def _opened(path: str, label: str, vrt: str | None = None) -> Iterator[rasterio.DatasetReader]:
    """Open a file, or the text `vrt` in its place, and turn GDAL's errors into an InputError."""
    options = {"ROOT_PATH": folder_of(path)} if vrt else {}
    try:
        # Or GDAL leaves a file of its own beside one that is gzipped.
        with (
            rasterio.Env(CPL_VSIL_GZIP_WRITE_PROPERTIES=False),
            rasterio.open(vrt or path, sharing=False, **options) as file,
        ):
            yield file
    except RasterioError as error:
        raise InputError(
            f"{label} cannot be read as a raster: {error.__cause__ or error} "
            "Is it complete, and a GeoTIFF, VRT, NetCDF, GRIB, Zarr or ASCII grid?"
        ) from None  # its text holds the whole address

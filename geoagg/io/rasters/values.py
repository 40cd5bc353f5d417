"""From a band's stored numbers to floats. What is missing is decided here, for every format."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from geoagg.errors import note, recording, warn
from geoagg.estimation.chunks import Chunks
from geoagg.grid.grid import Window, columns_per_turn, repeats_by_cell
from geoagg.io.rasters.raster import ANY_VALUE, Band, Raster
from geoagg.kernels.warp import look_up

MISSING, UNLISTED = range(2)  # the first class numbers
_Decoder = Callable[[np.ma.MaskedArray, Band], np.ndarray]

# No measurement is this large; -3.4e38, 9.97e36 and 1e20 are fill values.
_HUGE = 9.9e19
# Taken for fill values wherever they lie far from a band's other values: the first kind even if
# the sample did not meet them.
_SURE_FILLS = (-9999, -9999.9, -32767, -32768, -99999, -999999, -(2**31), 1 - 2**31)
_LIKELY_FILLS = (-999, -999.9)
_NETCDF_DEFAULTS = {-32767, 1 - 2**31}  # a band has these without declaring them
_BANDS_AT_ONCE = 32


def float_type(band: Band) -> np.dtype:
    """The smallest float that holds the band's values exactly."""
    return np.promote_types(band.dtype, np.float32)


def read_values(raster: Raster, bands: Sequence[Band], window: Window) -> list[np.ndarray]:
    """Each band over any window: NaN beyond the edges, and continued round the globe."""
    return _read_decoded(raster, bands, window, _decode)


def read_classes(
    raster: Raster, bands: Sequence[Band], window: Window, codes: Sequence[float]
) -> list[np.ndarray]:
    """Each band over any window as class numbers: `MISSING`, `UNLISTED`, then sorted `codes`."""
    return _read_decoded(raster, bands, window, partial(_classify, codes=np.array(codes, float)))


def distinct_values(raster: Raster, band: Band, block: Window) -> np.ndarray:
    """The values that cells hold in a block that lies on the grid. Only those are decoded."""
    stored = raster.read([band], block)[0].compressed()
    if not len(stored):
        return np.empty(0)
    is_new = np.r_[True, stored[1:] != stored[:-1]]  # classes come in patches
    values = _decode(np.ma.MaskedArray(pd.unique(np.compress(is_new, stored))), band)
    return values[~np.isnan(values)]


def _read_decoded(
    raster: Raster, bands: Sequence[Band], window: Window, decode: _Decoder
) -> list[np.ndarray]:
    """Each band over any window, passed through `decode`. Cells off the raster are missing."""
    if window.clipped(raster.grid.shape) == window:
        return list(map(decode, raster.read(bands, window), bands))
    gaps = (decode(np.ma.MaskedArray([[0]], True, band.dtype), band) for band in bands)
    layers = [np.full(window.shape, gap) for gap in gaps]
    for shift in _copy_offsets(raster, window):
        moved = window.moved(0, -shift)
        inside = moved.clipped(raster.grid.shape)
        if inside.size:
            decoded = _read_decoded(raster, bands, inside, decode)
            for layer, values in zip(layers, decoded, strict=True):
                layer[inside.within(moved)] = values
    return layers


def _copy_offsets(raster: Raster, window: Window) -> range:
    """The first column of each copy of the raster, round the globe, that may meet the window."""
    if not repeats_by_cell(raster.grid):
        return range(1)
    step = round(columns_per_turn(raster.grid) or 0)
    return range(window.left // step * step, window.right, step)


def missing_cells(stored: np.ma.MaskedArray, band: Band) -> np.ndarray | np.bool:
    """Where a band's stored values, other than NaN, mean that there are no data.

    If that is nowhere, the result may be a plain False.
    """
    values = stored.data
    missing = np.ma.getmask(stored)
    low = np.fmin.reduce(values, axis=None)
    high = np.fmax.reduce(values, axis=None)
    for fill in _as_stored(band.nodata, values.dtype):
        if low <= fill <= high:  # quicker than a search, and most windows hold no fill value
            missing = missing | (values == fill)
    least = max(band.valid[0], -_HUGE)
    most = min(band.valid[1], _HUGE)
    if float(low) < least or float(high) > most:
        missing = missing | (values < np.float64(least)) | (values > np.float64(most))
    return missing


def _decode(stored: np.ma.MaskedArray, band: Band) -> np.ndarray:
    """Stored values as floats, with the band's scale and offset, and NaN where missing."""
    missing = missing_cells(stored, band)
    values = np.ascontiguousarray(stored.data, float_type(band))
    if missing.any():
        np.putmask(values, missing, np.nan)
    if (band.scale, band.offset) != (1, 0):
        values = (values.astype(np.float64) * band.scale + band.offset).astype(values.dtype)
    return values


def _classify(stored: np.ma.MaskedArray, band: Band, codes: np.ndarray) -> np.ndarray:
    """Stored values as the class numbers of `read_classes`."""
    kind = stored.dtype.kind
    size = stored.dtype.itemsize
    if kind in "iu" and stored.size > 256**size:  # classify each possible value, not each cell
        keys = np.ascontiguousarray(stored.data).view(f"u{size}")
        possible = np.arange(256**size, dtype=keys.dtype).view(stored.dtype)
        table = _classify(np.ma.MaskedArray(possible), band, codes)
        classes = np.empty(keys.shape, table.dtype)
        look_up(table, keys, classes)
        missing = np.ma.getmask(stored)
    else:
        values = _decode(stored, band)
        at = np.searchsorted(codes[:-1], values)
        classes = np.where(codes[at] == values, at + UNLISTED + 1, UNLISTED)
        classes = classes.astype(np.min_scalar_type(len(codes) + 1))
        missing = np.isnan(values)
    if missing.any():
        np.putmask(classes, missing, MISSING)
    return classes


def valid_range(attrs: Mapping[Any, Any], band: Band) -> tuple[float, float]:
    """The stored values that CF's `valid_range`, `valid_min` and `valid_max` allow."""
    ends = [np.ravel(attrs.get(key, ()))[:1] for key in ("valid_min", "valid_max")]
    if len(both := np.ravel(attrs.get("valid_range", ()))) == 2:
        ends = [both[:1], both[1:]]
    low, high = (
        _stored_end(end[0], band) if end.size and end.dtype.kind in "iuf" else unbounded
        for end, unbounded in zip(ends, ANY_VALUE, strict=True)
    )
    if low > high:  # a negative scale turns an unpacked range; otherwise it means nothing
        return (high, low) if band.scale < 0 else ANY_VALUE
    return low, high


def _stored_end(end: np.generic, band: Band) -> float:
    """One end of a valid range as a stored value."""
    if end.dtype.kind == "f" and band.dtype.kind in "iu" and (band.scale, band.offset) != (1, 0):
        # Against the convention, some producers give the range of packed integers unpacked.
        return float(np.round((float(end) - band.offset) / band.scale))  # type: ignore[arg-type]
    return _as_stored([end.item()], band.dtype).item()


def with_fill_values(raster: Raster, bands: Sequence[Band], codes: bool) -> list[Band]:
    """The bands, with the usual fill values that cannot be among their data added to `nodata`.

    If the values are class `codes`, the largest integer of their type is never taken for one.
    """
    if len(bands) > _BANDS_AT_ONCE:
        halves = bands[: len(bands) // 2], bands[len(bands) // 2 :]
        return [band for half in halves for band in with_fill_values(raster, half, codes)]
    with recording(silent=True):  # tiles may disagree only by the fill values that are sought
        samples = Chunks(raster.sample_windows()).map(partial(raster.read, bands))
    held = Chunks(list(zip(bands, *samples, strict=True))).map(_extremes)
    return [_with_fills(*each, raster.label, codes) for each in zip(bands, held, strict=True)]


def _extremes(sampled: tuple) -> np.ndarray:
    """The sorted values in a band's samples that may be fills, and the others' least and greatest.

    `sampled` is the band, followed by its samples.
    """
    band, *samples = sampled
    values = np.concatenate([sample.compressed() for sample in samples])
    top = np.iinfo(band.dtype).max if band.dtype.kind in "iu" else _HUGE / 2
    low = max(band.valid[0], *_LIKELY_FILLS)
    high = min(band.valid[1], top)
    usual = (values > np.float64(low)) & (values < np.float64(high))
    usual &= ~np.isin(values, _as_stored(band.nodata, band.dtype))
    odd = values[~usual & ~np.isnan(values)]
    others = values[usual]
    return np.unique(np.r_[odd, others.min(), others.max()] if len(others) else odd)


def _with_fills(band: Band, values: np.ndarray, label: str, codes: bool) -> Band:
    """The band, with the usual fill values that lie far from its data added to `nodata`.

    `values` are from `_extremes`. Warns if they hold such a fill.
    """
    values = values[~np.isin(values, _as_stored(band.nodata, band.dtype))]
    huge = np.abs(values.astype(np.float64)) > _HUGE
    if huge.any():
        note(f"{label} holds {values[huge][0]:g} without declaring it. It was read as missing.")
    values = _within_range(values[~huge], band, label)
    fills: list[float] = [*_SURE_FILLS, *_LIKELY_FILLS]
    if band.dtype.kind in "iu" and set(band.nodata) <= _NETCDF_DEFAULTS and not codes:
        fills.append(np.iinfo(band.dtype).max)
    data = values[~np.isin(values, _as_stored(fills, band.dtype))].astype(np.float64)
    low, high = (data[0], data[-1]) if len(data) else (0.0, 0.0)
    below = low - min(high - low, 10 * abs(low))
    above = high + (high - low)
    far = [fill for fill in fills if not below <= fill <= above]
    held = np.isin(_as_stored(far, band.dtype), values)
    # In a band of only 0 and 255, 255 means "yes".
    seen = [fill for fill in compress(far, held) if fill < 0 or high > low]
    if seen:
        warn(
            f"{label} holds {seen[0]:g}, a usual fill value far from its other values, so that "
            f"was read as missing. Confirm it with FILE::nodata={seen[0]}, or keep it as a value "
            "with FILE::nodata=nan."
        )
    found = [fill for fill in far if fill in seen or fill in _SURE_FILLS]
    return replace(band, nodata=(*band.nodata, *found))


def _within_range(values: np.ndarray, band: Band, label: str) -> np.ndarray:
    """The values in the band's valid range, with a note or warning if any are outside it."""
    low, high = map(np.float64, band.valid)
    if (invalid := (values < low) | (values > high)).any():
        (warn if invalid.all() else note)(
            f"{label} holds values outside the range that it calls valid, {low:g} to {high:g}. "
            "They were read as missing."
        )
    return values[~invalid]


def _as_stored(fills: Sequence[float], dtype: np.dtype) -> np.ndarray:
    """Values rounded as a band of this type stores them, to compare with its cells.

    A file may declare its float32 fill value with the digits of a float64.
    """
    with np.errstate(over="ignore"):
        return np.array(fills, dtype if dtype.kind == "f" else float)

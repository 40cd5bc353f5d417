"""The tiles of one raster as one. A read opens only the tiles that it meets."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from geoagg.errors import InputError, listing, recording, warn
from geoagg.grid.alignment import shared_offset
from geoagg.grid.crs import crs_name, crs_of, transformer
from geoagg.grid.grid import Grid, Window, apply, corners, crop
from geoagg.io.rasters.raster import ANY_VALUE, Band, Raster, window_of
from geoagg.io.rasters.values import missing_cells, read_values, with_fill_values

# Tiles may be out of step by this fraction of a cell, since headers round their figures.
_SLACK = 0.1
# Overlapping files are compared in at most so many pairs, over a square of so many cells a side.
_MOST_COMPARED = 16
_COMPARED_SIDE = 256


@dataclass(frozen=True, eq=False, kw_only=True)
class Mosaic(Raster):
    """Tiles as one raster. `places` has each tile's window, as (top, left, bottom, right).

    Where tiles overlap, the last with a value counts, but a 0 never replaces another value.
    """

    tiles: tuple[Raster, ...]
    places: np.ndarray

    def _read(self, bands: Sequence[Band], rows: slice, columns: slice) -> list[np.ma.MaskedArray]:
        block = window_of(rows, columns)
        read = [np.ma.MaskedArray(np.zeros(block.shape, band.dtype), True) for band in bands]
        for index, overlap in _overlaps(self.places, block):
            tile = self.tiles[index]
            top, left = self.places[index, :2].tolist()
            by_index = {band.index: band for band in tile.bands}
            tile_bands = [by_index[band.index] for band in bands]
            stored = tile.read(tile_bands, overlap.moved(-top, -left))
            for out, values, band, its_band in zip(read, stored, bands, tile_bands, strict=True):
                missing = missing_cells(
                    values, replace(its_band, nodata=its_band.nodata + band.nodata)
                )
                self._lay(
                    values.data, ~(missing | np.isnan(values.data)), out[overlap.within(block)]
                )
        return read

    def _lay(self, values: np.ndarray, known: np.ndarray, under: np.ma.MaskedArray) -> None:
        """Write a tile's known values over those of the tiles before it."""
        gaps = np.ma.getmaskarray(under)
        if (shared := known & ~gaps).any():
            new = values[shared]
            old = under.data[shared]
            differs = ~np.isclose(new, old, rtol=1e-5 * (under.dtype.kind == "f"), atol=0)
            has_zero = (new == 0) | (old == 0)
            if (differs & has_zero).any():
                warn(
                    f"Where tiles of {self.label} overlap, some hold 0 and others a value, which "
                    "was kept. If the tiles have borders of zeros, declare them with "
                    "FILES::nodata=0: elsewhere 0 is a value."
                )
            if (differs & ~has_zero).any():
                warn(
                    f"Tiles of {self.label} disagree where they overlap, and the last was taken. "
                    "Are they of one product and date? A border's value needs FILES::nodata=VALUE."
                )
            known[shared] = new != 0
        np.copyto(under.data, values, where=known)
        gaps &= ~known

    def extents(self) -> list[Window]:
        return [Window(*place) for place in self.places.tolist()]

    def sample_windows(self) -> list[Window]:
        chosen = sorted({0, len(self.tiles) // 2, len(self.tiles) - 1})
        return [
            window.moved(*self.places[index, :2].tolist())
            for index in chosen
            for window in self.tiles[index].sample_windows()
        ]

    def attribute_table(self, band: Band) -> pd.DataFrame | None:
        """The tiles' tables joined, since each may list only its own classes."""
        if (first := self.tiles[0].attribute_table(band)) is None:
            return None
        table = pd.concat([first, *(tile.attribute_table(band) for tile in self.tiles[1:])])
        return table.groupby(level=0).max() if table.index.has_duplicates else table

    def __dask_tokenize__(self) -> object:
        return [(tile.__dask_tokenize__(), repr(tile.bands)) for tile in self.tiles]


def share_ground(rasters: Sequence[Raster]) -> bool:
    """Whether most of the smallest raster lies on all the others, as it does among layers."""
    boxes = np.array([_bounding_box(raster.grid, rasters[0].grid.crs) for raster in rasters])
    return shapely.intersection_all(boxes).area > 0.5 * shapely.area(boxes).min()


def lie_side_by_side(one: Raster, other: Raster) -> bool:
    """Whether two rasters have the same cells and share at most a margin, as tiles do."""
    if shared_offset(one.grid, other.grid) is None:
        return False
    boxes = [_bounding_box(raster.grid, one.grid.crs) for raster in (one, other)]
    is_wrapped = any(box.bounds[2] > 180 for box in boxes) and crs_of(one.grid.crs).is_geographic
    return not is_wrapped and shapely.intersection(*boxes).area < 0.1 * shapely.area(boxes).min()


def _bounding_box(grid: Grid, crs: str) -> shapely.Polygon:
    x, y = corners(grid)
    bounds = x.min(), y.min(), x.max(), y.max()
    if project := transformer(grid.crs, crs):
        bounds = project.transform_bounds(*bounds)
    return shapely.box(*np.clip(np.nan_to_num(bounds), -1e9, 1e9))


def mosaic_of(tiles: Sequence[Raster], label: str) -> Mosaic:
    """Join rasters whose cells line up, and that have the same bands."""
    first = tiles[0]
    places = np.array([_tile_window(tile, first) for tile in tiles])
    whole = Window(*places[:, :2].min(0).tolist(), *places[:, 2:].max(0).tolist())
    places -= [whole.top, whole.left] * 2
    for tile in tiles:
        _check_bands(tile, first)
    _check_overlaps(tiles, places)
    check_same_unit(tiles)
    bands = [
        replace(
            alike[0],
            dtype=np.result_type(*{band.dtype for band in alike}),
            description=alike[0].description if len({b.description for b in alike}) == 1 else None,
            nodata=alike[0].nodata if len({repr(band.nodata) for band in alike}) == 1 else (),
            valid=ANY_VALUE,
        )
        for alike in zip(*(tile.bands for tile in tiles), strict=True)
    ]
    return Mosaic(
        label=label,
        stem=common_stem(tiles),
        grid=crop(first.grid, whole),
        bands=tuple(bands),
        chunk=first.chunk,
        variable=first.variable,
        tiles=tuple(tiles),
        places=places,
    )


def check_same_unit(files: Sequence[Raster]) -> None:
    """Warn if the files state different units. It is no error: one unit has many spellings."""
    units = {file.bands[0].unit: file.label for file in files if file.bands[0].unit}
    if len(units) > 1:
        each = listing(f"{label} is in {unit!r}" for unit, label in units.items())
        warn(f"{each}, yet they were joined as they are. If those units differ, convert to one.")


def common_stem(tiles: Sequence[Raster]) -> str:
    """A name for the tiles together: the words that all their names start with, or their folder.

    It is ``dem`` for dem-0-0 and dem-0-256, and the folder's name for N45E006 and N45E007.
    """
    stems = [str(tile.stem) for tile in tiles]
    if len(set(stems)) == 1:
        return stems[0]
    start = os.path.commonprefix(stems)  # noqa: RUF071
    words = re.match(r"(.*[^\W\d_]{2}\d*)[\W_]", start) or re.match(r"([^\W\d_]{2,})", start)
    return words[1] if words else Path(tiles[0].label).absolute().parent.stem


def _tile_window(tile: Raster, first: Raster) -> Window:
    """A tile's window on the grid of the first. Refuses a tile whose cells do not line up."""
    if transformer(tile.grid.crs, first.grid.crs):
        raise InputError(
            f"{tile.label} is in {crs_name(tile.grid.crs)} and {first.label} in "
            f"{crs_name(first.grid.crs)}, so they are not tiles of one raster. Give each layer "
            "its own name, or join tiles with: gdalwarp -t_srs CRS -dstalpha TILES joined.tif"
        )
    x, y = apply(~first.grid.transform, *corners(tile.grid))
    window = Window(0, 0, *tile.grid.shape).moved(round(y[0, 0]), round(x[0, 0]))
    columns, rows = np.meshgrid([window.left, window.right], [window.top, window.bottom])
    if max(np.abs(x - columns).max(), np.abs(y - rows).max()) > _SLACK:
        raise InputError(
            f"The cells of {tile.label} do not line up with those of {first.label}, so they are "
            "not tiles of one raster. Give each layer its own name, or join tiles with: "
            "gdalbuildvrt -resolution highest -r bilinear joined.vrt TILES (classes: -r nearest)"
        )
    return window


def _check_bands(tile: Raster, first: Raster) -> None:
    ours, theirs = (
        [(band.index, band.scale, band.offset, band.steps) for band in raster.bands]
        for raster in (tile, first)
    )
    names = [[band.description for band in raster.bands] for raster in (tile, first)]
    if ours != theirs or (len(ours) > 1 and names[0] != names[1]):
        raise InputError(
            f"{tile.label} and {first.label} differ in their bands, times or scale factors, so "
            "they are not tiles of one raster. Give each layer its own name."
        )


def _overlaps(places: np.ndarray, window: Window) -> list[tuple[int, Window]]:
    """The index of each tile that meets a window, with the cells that the two share."""
    starts = np.maximum(places[:, :2], window[:2])
    stops = np.minimum(places[:, 2:], window[2:])
    met = np.flatnonzero((starts < stops).all(axis=1)).tolist()
    return [(index, Window(*starts[index].tolist(), *stops[index].tolist())) for index in met]


def _check_overlaps(tiles: Sequence[Raster], places: np.ndarray) -> None:
    """Refuse files that cover the same ground as layers or dates do, and so are not tiles.

    Tiles may share their margins, or nest as countries do.
    """
    windows = [Window(*place) for place in places.tolist()]
    nested = (
        (earlier, later, overlap)
        for later, window in enumerate(windows)
        for earlier, overlap in _overlaps(places[:later], window)
        if overlap.size > 0.5 * min(window.size, windows[earlier].size)
    )
    for *pair, overlap in islice(nested, _MOST_COMPARED):
        one, other = (
            _read_middle(tiles[at], overlap.moved(-windows[at].top, -windows[at].left))
            for at in pair
        )
        differs = np.abs(one - other) > 1e-3 * np.abs(one)
        is_twin = windows[pair[0]] == windows[pair[1]]
        if is_twin or differs.sum() > 0.1 * min(np.isfinite(one).sum(), np.isfinite(other).sum()):
            raise InputError(
                f"{tiles[pair[0]].label} and {tiles[pair[1]].label} cover the same ground, so they "
                "are not tiles of one raster. Give each layer its own name, narrow the list, or "
                "average them with FILES::mean=file."
            )


def _read_middle(tile: Raster, window: Window) -> np.ndarray:
    """The first band's values in the middle of a window."""
    down, across = (max(size - _COMPARED_SIDE, 0) // 2 for size in window.shape)
    top, left, bottom, right = window
    middle = Window(top + down, left + across, bottom - down, right - across)
    with recording(silent=True):  # the mosaic speaks of its fill values
        bands = with_fill_values(tile, tile.bands[:1], codes=False)
    return read_values(tile, bands, middle)[0]

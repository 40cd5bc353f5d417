"""Slope and its kin, from each cell of an elevation raster and its eight neighbours.

The gradient is Horn's (1981, Hill shading and the reflectance map), as in gdaldem, but over the
distances and directions that the cells have on the ground.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from geoagg.errors import InputError, warn
from geoagg.grid.crs import crs_of
from geoagg.grid.grid import Grid, Window
from geoagg.grid.ground import cell_sides, metres_per_unit
from geoagg.io.rasters.axes import metres_in
from geoagg.io.rasters.raster import Band, Raster, window_of
from geoagg.io.rasters.values import read_values

MEASURES = "slope", "aspect", "eastness", "northness", "relief", "position"
_CELLS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False, kw_only=True)
class Terrain(Raster):
    """A band for each of `MEASURES`. One unit of the source's `elevation` is `metres` high."""

    source: Raster
    elevation: Band
    metres: float

    def _read(self, bands: Sequence[Band], rows: slice, columns: slice) -> list[np.ma.MaskedArray]:
        window = window_of(rows, columns)
        (heights,) = read_values(self.source, [self.elevation], window.grown(1))
        out = np.empty((len(bands), *window.shape), np.float32)
        step = max(_CELLS_AT_ONCE // window.shape[1], 1)
        for top in range(window.top, window.bottom, step):
            strip = Window(top, window.left, min(top + step, window.bottom), window.right)
            around = heights[strip.grown(1).within(window.grown(1))].astype(np.float64)
            surface = _Surface(around * self.metres, self.grid, strip)
            for band, values in zip(bands, out, strict=True):
                values[strip.within(window)] = getattr(surface, MEASURES[band.index])
        gaps = np.isnan(heights[1:-1, 1:-1])
        return [np.ma.MaskedArray(values, gaps) for values in out]

    def __dask_tokenize__(self) -> object:
        return "terrain", self.source.__dask_tokenize__(), repr(self.elevation)


def terrain_of(raster: Raster, elevation: Band) -> Terrain:
    """A raster of the terrain measures, derived from one band of heights."""
    metres = metres_in(elevation.unit)
    if metres is None and "s" in (elevation.unit or "") and "-2" in (elevation.unit or ""):
        raise InputError(
            f"{raster.label} is in {elevation.unit}, but terrain is derived from heights. "
            "Divide a geopotential by 9.80665 first."
        )
    crs = raster.grid.crs
    if metres is None and not crs_of(crs).is_geographic and metres_per_unit(crs) < 0.5:
        warn(
            f"The CRS of {raster.label} is in feet, and its heights have no unit, so they were "
            "taken as metres. If they are feet, say so with: gdal_edit -units ft FILE"
        )
    return Terrain(
        label=raster.label,
        stem=raster.stem,
        grid=raster.grid,
        bands=tuple(Band(at, name, np.dtype(np.float32)) for at, name in enumerate(MEASURES)),
        chunk=raster.chunk,
        source=raster,
        elevation=elevation,
        metres=metres or 1.0,
    )


@dataclass(frozen=True)
class _Surface:
    """The measures in a window, from heights in metres that reach one cell beyond it."""

    heights: np.ndarray
    grid: Grid
    window: Window

    @cached_property
    def rises(self) -> dict[tuple[int, int], np.ndarray]:
        """How far each neighbour, by (down, across), lies above the cell.

        One that is missing continues the plane of the others, so coasts and edges keep their cells.
        """
        rows, columns = self.window.shape
        rises = {
            (down, across): self.heights[1 + down :, 1 + across :][:rows, :columns]
            - self.heights[1:-1, 1:-1]
            for down, across in product((-1, 0, 1), repeat=2)
            if down or across
        }
        if not np.isnan(self.heights).any():
            return rises
        sides = {
            (down, across): np.where(np.isnan(rise), np.nan_to_num(-rises[-down, -across]), rise)
            for (down, across), rise in rises.items()
            if not (down and across)
        }
        return sides | {
            (down, across): np.where(np.isnan(rise), sides[down, 0] + sides[0, across], rise)
            for (down, across), rise in rises.items()
            if down and across
        }

    @cached_property
    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """The rise in a metre eastward, and in one northward."""
        z = self.rises
        by_column = sum((2 - abs(at)) * (z[at, 1] - z[at, -1]) for at in (-1, 0, 1)) / 8
        by_row = sum((2 - abs(at)) * (z[1, at] - z[-1, at]) for at in (-1, 0, 1)) / 8
        column_east, column_north, row_east, row_north = cell_sides(self.grid, self.window)
        with np.errstate(divide="ignore", invalid="ignore"):  # a cell on a pole has no width
            area = column_east * row_north - column_north * row_east
            east = (by_column * row_north - by_row * column_north) / area
            return east, (by_row * column_east - by_column * row_east) / area

    @property
    def slope(self) -> np.ndarray:
        return np.degrees(np.arctan(np.hypot(*self.gradient)))

    @property
    def aspect(self) -> np.ndarray:
        return bearing(self.eastness, self.northness)

    @property
    def eastness(self) -> np.ndarray:
        """The eastward component of the downhill direction, from -1 to 1."""
        return -self.gradient[0] / np.maximum(np.hypot(*self.gradient), 1e-30)

    @property
    def northness(self) -> np.ndarray:
        """The northward component of the downhill direction, from -1 to 1."""
        return -self.gradient[1] / np.maximum(np.hypot(*self.gradient), 1e-30)

    @property
    def relief(self) -> np.ndarray:
        """The range of heights among the cell and its neighbours."""
        rises = list(self.rises.values())
        return np.max(rises, axis=0, initial=0) - np.min(rises, axis=0, initial=0)

    @property
    def position(self) -> np.ndarray:
        """How far the cell lies above the mean of its neighbours."""
        return -np.mean(list(self.rises.values()), axis=0)


def bearing(east: np.ndarray, north: np.ndarray) -> np.ndarray:
    """Degrees clockwise from north, from 0 up to 360; 0 where there is no direction."""
    degrees = np.degrees(np.arctan2(east + 0.0, north + 0.0)) % 360  # the sums turn -0 into 0
    return np.where(degrees > 360 - 1e-4, 0, degrees)

"""The part of the grid that the report's maps show, and the polygons in it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from numpy.typing import NDArray

from geoagg.errors import InputError
from geoagg.estimation.chunks import Chunks
from geoagg.grid.crs import crs_of
from geoagg.grid.grid import Grid, Window
from geoagg.grid.ground import aspect
from geoagg.grid.outlines import Outlines, Rings
from geoagg.report.record import Cells, RunRecord
from geoagg.statistics.places import unit_labels

_MARGIN = 0.015
_FEWEST_BLOCKS = 100  # along the longer side
_PIECE = 1024  # cells a side that are read at once
_SYMBOLS = {"metre": " m", "degree": "°"}


@dataclass(frozen=True, eq=False)
class Frame:
    """The window of the grid that the maps show, and the polygons' outlines.

    `rings` are in cells from the window's corner, and their `unit` is a position in `ids`.
    """

    grid: Grid
    window: Window
    ids: pd.Index
    labels: list[str]
    rings: Rings

    @classmethod
    def of(cls, record: RunRecord) -> Self:
        """Frame a run's mapped units, since a stated grid may be far larger."""
        grid = record.grid
        polygons = record.polygons
        is_mapped = polygons[record.id].isin(record.units["unit"]).to_numpy()
        try:
            rings = _rings(polygons, record.id, grid)
        except InputError:  # the projection tears a polygon that was never to be mapped
            polygons = polygons[is_mapped]
            is_mapped = is_mapped[is_mapped]
            rings = _rings(polygons, record.id, grid)
        mapped = rings.select(np.flatnonzero(is_mapped[rings.unit]))
        window = Window.around(mapped.x, mapped.y)
        window = window.grown(int(np.ceil(_MARGIN * max(window.shape)))).clipped(grid.shape)
        rings = replace(rings, x=rings.x - window.left, y=rings.y - window.top)
        ids = pd.Index(polygons[record.id])
        labels = unit_labels(polygons, record.id)
        return cls(grid, window, ids, labels, rings)

    @property
    def stretch(self) -> float:
        """A cell's height on the ground, over its width."""
        return aspect(self.grid) * abs(self.grid.transform.e / self.grid.transform.a)

    @property
    def coarsest_step(self) -> int:
        """The most cells a side that a block may average, and still leave enough blocks."""
        return max(self.window.shape) // _FEWEST_BLOCKS

    def block_size(self, step: int) -> str:
        """The size of a block of `step` cells a side, as text such as ``3,670 × 4,670 m``."""
        sides = step * abs(self.grid.transform.a), step * abs(self.grid.transform.e)
        unit = crs_of(self.grid.crs).axis_info[0].unit_name
        numbers = " × ".join(f"{float(f'{side:.4g}'):,g}" for side in sides)
        return numbers + _SYMBOLS.get(unit, f" {unit}")

    def block_means(self, cells: Cells, bands: list[int], step: int) -> NDArray:
        """The mean of the cells that have a value, by (band, row, column) of blocks.

        Overviews would be quicker, but are means of means, whose edges fall inside cells.
        """
        top, left, bottom, right = self.window
        if not isinstance(cells, Path):
            values = cells.data[[band - 1 for band in bands], top:bottom, left:right]
            return _lazy_block_means(values, step).compute()
        side = step * max(_PIECE // step, 1)

        def strip(row: int) -> NDArray:
            with rasterio.open(cells) as dataset:  # one for each thread
                rows = row, min(row + side, bottom)
                windows = ((rows, (at, min(at + side, right))) for at in range(left, right, side))
                pieces = (dataset.read(bands, window=window) for window in windows)
                return np.dstack([[_block_means(band, step) for band in piece] for piece in pieces])

        with rasterio.Env(GDAL_CACHEMAX=2**26):
            return np.hstack(list(Chunks(range(top, bottom, side)).map(strip)))

    def simplified(self, tolerance: float) -> Rings:
        """The rings, simplified to within `tolerance` cells."""
        rings = self.rings
        count = len(rings.unit)
        lines = shapely.linestrings(rings.x, rings.y, indices=rings.spread(np.arange(count)))
        lines = shapely.simplify(lines, tolerance, preserve_topology=False)
        x, y = shapely.get_coordinates(lines).T
        starts = np.r_[0, np.cumsum(shapely.get_num_coordinates(lines))]
        return replace(rings, x=x, y=y, starts=starts)


def _rings(polygons: gpd.GeoDataFrame, id: str, grid: Grid) -> Rings:
    """The polygons' rings, in the grid's columns and rows."""
    return Outlines.of(polygons, id).on(grid)[0]


def _lazy_block_means(values: Any, step: int) -> Any:
    """`_block_means` of each band of a dask array."""
    side = step * max(_PIECE // step, 1)
    values = values.astype(np.float32).rechunk((1, side, side))
    chunks = tuple(tuple(-(-size // step) for size in sizes) for sizes in values.chunks)
    return values.map_blocks(
        lambda block: _block_means(block[0], step)[None],
        chunks=chunks,
        meta=np.empty((0, 0, 0), "f4"),
    )


def _block_means(values: NDArray, step: int) -> NDArray:
    """The mean of the cells that have a value, in each block of `step` cells a side."""
    if step == 1:
        return values

    def sums(cells: NDArray, dtype: type) -> NDArray:
        strips: NDArray = cells[::step].astype(dtype)
        for rows in (cells[first::step] for first in range(1, step)):
            strips[: len(rows)] += rows
        return np.add.reduceat(strips, range(0, cells.shape[1], step), axis=1)

    has_value = ~np.isnan(values)
    totals = sums(values if has_value.all() else np.where(has_value, values, 0), np.float32)
    with np.errstate(invalid="ignore"):
        return (totals / sums(has_value, np.int16)).astype(np.float32)

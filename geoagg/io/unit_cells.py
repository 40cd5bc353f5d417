"""Units that are given cell by cell, as a raster of ids or a table, made into polygons."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from affine import Affine
from numpy.typing import NDArray
from rasterio.features import shapes

from geoagg.errors import InputError, counted, warn
from geoagg.grid.grid import Grid, Window, apply
from geoagg.io.cell_tables import is_cell_table, read_cells
from geoagg.io.rasters.opening import open_rasters
from geoagg.io.rasters.values import read_values, with_fill_values

_RASTERS = {".tif", ".tiff", ".vrt", ".img", ".asc", ".bil", ".nc", ".grd", ".rst"}
_SIDE = 2048  # cells that are outlined at once
_MOST_UNITS = 2_000_000


def read_unit_cells(
    path: Path, id: str, layer: str | None, crs: Any, encoding: str | None
) -> gpd.GeoDataFrame | None:
    """The outline of each id's cells, or None if the file is not of cells."""
    if is_cell_table(path):
        return _units_from_table(path, id, crs, encoding)
    is_raster = path.suffix.lower() in _RASTERS and path.exists()
    return _units_from_raster(path, id, layer, crs) if is_raster else None


def _units_from_table(path: Path, id: str, crs: Any, encoding: str | None) -> gpd.GeoDataFrame:
    """The outline of each id's cells in a table, with the columns that are constant in a unit."""
    table = read_cells(path, crs, id, encoding)
    unit, units = table.by_unit(id)
    placed = table.placed
    if (unit < 0).any():
        warn(f"Left out {counted((unit < 0).sum(), 'cell')} of {path} with nothing under {id!r}.")
    cells = pd.DataFrame({"row": placed.row, "column": placed.column, "unit": unit})[unit >= 0]

    def blocks() -> Iterator[tuple[Window, NDArray]]:
        for _, block in cells.groupby([cells["row"] // _SIDE, cells["column"] // _SIDE]):
            window = Window.around(block["column"].to_numpy() + 0.5, block["row"].to_numpy() + 0.5)
            ids = np.full(window.shape, np.nan)
            ids[block["row"] - window.top, block["column"] - window.left] = block["unit"]
            yield window, ids

    return gpd.GeoDataFrame(units, geometry=_outlines(blocks(), placed.grid, path))


def _units_from_raster(path: Path, id: str, variable: str | None, crs: Any) -> gpd.GeoDataFrame:
    """The outline of each value's cells in a raster, with its attribute table.

    Its values are the ids, unless its attribute table has a column called `id`.
    """
    rasters = open_rasters([str(path)], variable, crs, is_named=True, in_steps=False)
    bands = [(raster, band) for raster in rasters for band in raster.bands]
    bands = [pair for pair in bands if pair[1].description == id] or bands
    if len(bands) > 1:
        raise InputError(f"{path} has {len(bands)} bands, and none is called {id!r}. Keep one.")
    raster, band = bands[0]
    (band,) = with_fill_values(raster, [band], codes=True)
    shape = raster.grid.shape
    corners = product(range(0, shape[0], _SIDE), range(0, shape[1], _SIDE))
    windows = (Window(0, 0, _SIDE, _SIDE).moved(*corner).clipped(shape) for corner in corners)
    blocks = ((window, read_values(raster, [band], window)[0]) for window in windows)
    outlines = _outlines(blocks, raster.grid, path)
    known = raster.attribute_table(band)
    units = pd.DataFrame(index=outlines.index) if known is None else known.reindex(outlines.index)
    if str(id).lower() not in (str(name).lower() for name in units):
        units[id] = outlines.index
    return gpd.GeoDataFrame(units, geometry=outlines)


def _outlines(blocks: Iterable[tuple[Window, NDArray]], grid: Grid, path: Path) -> gpd.GeoSeries:
    """The polygon of each id's cells, indexed by sorted id. `blocks` are windows with their ids.

    They are traced in whole cells, so that blocks join exactly.
    """
    pieces: dict[int, list[shapely.Polygon]] = defaultdict(list)
    for window, ids in blocks:
        numbers, distinct = pd.factorize(ids.ravel())
        if (fractions := distinct[distinct % 1 != 0]).size:
            raise InputError(
                f"{path} holds {fractions[0]:g}, which is no unit's id. Give a raster of whole "
                "numbers, that has not been resampled by averaging."
            )
        if len(pieces) + len(distinct) > _MOST_UNITS:
            raise InputError(f"{path} holds over {_MOST_UNITS:,} ids. Is it a raster of units?")
        numbers = numbers.reshape(ids.shape).astype(np.int32)
        corner = Affine.translation(window.left, window.top)
        for shape, number in shapes(numbers, numbers >= 0, transform=corner):
            pieces[int(distinct[int(number)])].append(shapely.geometry.shape(shape))
    if not pieces:
        raise InputError(f"No cell of {path} has an id.")
    whole = {id: shapely.union_all(shapely.make_valid(own)) for id, own in sorted(pieces.items())}
    placed = shapely.transform(
        list(whole.values()), lambda xy: np.column_stack(apply(grid.transform, *xy.T))
    )
    return gpd.GeoSeries(placed, list(whole), grid.crs)

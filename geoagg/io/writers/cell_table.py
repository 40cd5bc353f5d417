"""A map as a table with a row a cell, read back from its GeoTIFF a strip at a time."""

from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from rasterio.io import DatasetReader

from geoagg.errors import listing, warn
from geoagg.grid.crs import transformer
from geoagg.grid.grid import apply
from geoagg.io.cell_tables import CellTable
from geoagg.io.tables.ids import key_columns
from geoagg.io.writers.spreadsheet import write_csv

_STRIP_VALUES = 2**22


def write_cell_table(
    geotiff: Path, area: Path, path: Path, cells: CellTable | None = None, id: str = ""
) -> None:
    """Write each cell's mapped area in m², and its value of each class, as CSV.

    The rows are those of `cells`, with its columns of keys, ids and coordinates. Without it, they
    are the mapped cells, with their centres as x and y.
    """
    with rasterio.open(geotiff) as values, rasterio.open(area) as areas:
        if cells is not None:
            kept = {*cells.keys, *cells.places, *key_columns(cells.rows, id)}
            labels = cells.rows[[name for name in cells.rows if name in kept]]
            names = _value_columns(list(labels), values.descriptions, path)
            table = pd.DataFrame(_at_centres(cells, areas, values), labels.index, names)
            write_csv(pd.concat([labels, table], axis=1), path)
            return
        names = _value_columns(["x", "y"], values.descriptions, path)
        for top, strip in _strips(areas, values):
            row, column = np.nonzero(strip[0] > 0)
            x, y = apply(values.transform, column + 0.5, top + row + 0.5)
            table = pd.DataFrame(strip[:, row, column].T, columns=names)
            table = pd.concat([pd.DataFrame({"x": x, "y": y}), table], axis=1)
            write_csv(table, path, append=top > 0)


def _value_columns(labels: Sequence[str], classes: Sequence[str], path: Path) -> list[str]:
    """Name the columns of the area and of each class, which follow the columns `labels`.

    A name that the table already has gets a number. Case is ignored, as databases ignore it.
    """
    taken = {str(name).casefold() for name in labels}
    wanted = {name.casefold() for name in classes}
    columns: list[str] = []
    renamed = []
    for name in ["area", *classes]:
        column = name
        if name.casefold() in taken:
            numbered = (f"{name}_{number}" for number in count(2))
            column = next(each for each in numbered if each.casefold() not in taken | wanted)
            subject = f"the class {name}" if columns else "the mapped area"
            renamed.append(f"{subject} is {column}")
        taken.add(column.casefold())
        columns.append(column)
    if renamed:
        warn(f"No two columns of {path.name} may share a name, so {listing(renamed, 20)}.")
    return columns


def _at_centres(cells: CellTable, areas: DatasetReader, values: DatasetReader) -> np.ndarray:
    """The (cell, area and classes) values at each cell's centre, whichever grid the map is on."""
    placed = cells.placed
    x, y = apply(placed.grid.transform, placed.column + 0.5, placed.row + 0.5)
    project = transformer(placed.grid.crs, values.crs.to_wkt())
    at = np.floor(apply(~values.transform, *(project.transform(x, y) if project else (x, y))))
    column, row = np.nan_to_num(at, posinf=-1, neginf=-1).astype(np.int64)
    found = np.full((len(row), 1 + values.count), np.nan, np.float32)
    for top, strip in _strips(areas, values):
        inside = (top <= row) & (row < top + strip.shape[1]) & (column >= 0)
        inside &= column < values.width
        found[inside] = strip[:, row[inside] - top, column[inside]].T
    return found


def _strips(areas: DatasetReader, values: DatasetReader) -> Iterator[tuple[int, np.ndarray]]:
    """The first row of each strip, and its (area and classes, row, column) values."""
    height = max(_STRIP_VALUES // (values.width * (values.count + 1)), 1)
    for top in range(0, values.height, height):
        window = (top, min(top + height, values.height)), (0, values.width)
        yield top, np.concatenate([areas.read(window=window), values.read(window=window)])

"""A table with a row a cell: its coordinates, perhaps its unit, and its covariates."""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from geoagg.errors import InputError, Messages, counted, listing, note, recording, worded
from geoagg.grid.centres import Placed, place_on_grid
from geoagg.grid.crs import crs_name, parse_crs
from geoagg.io.rasters.raster import file_stamps
from geoagg.io.tables import read_table
from geoagg.io.tables.cells import first_column
from geoagg.io.tables.ids import key_columns
from geoagg.members import RESERVED

_SUFFIXES = re.compile(r"\.((csv|tsv)(\.gz)?|xlsx?|ods|parquet)$", re.IGNORECASE)
_FOR_GDAL = re.compile(rb'(^|[,;\t])"?(wkt|_wkt\w+)\b|^[\s\d.,;e+-]+$', re.IGNORECASE)
_DEGREES = ("lon", "longitude", "long", "lng"), ("lat", "latitude")
_PLANE = ("x", "easting", "point_x", "xcoord"), ("y", "northing", "point_y", "ycoord")
_KEY = re.compile(
    r"(.*[ _])?(id|key)|(f|object|geo)id|index|row|col(umn)?|pixel|unnamed.*", re.IGNORECASE
)
_CELL_AREA = re.compile(r"((pixel|cell)[ _]?)area", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class CellTable:
    """A table's rows, placed on their grid. `places` names its columns of coordinates."""

    label: str
    rows: pd.DataFrame
    places: list[Any]
    placed: Placed

    @property
    def keys(self) -> list[Any]:
        """The columns that only name a cell."""
        return [name for name in self.rows if _KEY.fullmatch(str(name))]

    @property
    def covariates(self) -> list[Any]:
        """The columns of numbers, but for those of the cell's name, place and area."""
        skipped = {*self.places, *self.keys, *RESERVED}
        return [
            name
            for name, column in self.rows.items()
            if column.dtype.kind in "iufb"
            and not (name in skipped or _CELL_AREA.fullmatch(str(name)))
        ]

    def by_unit(self, id: str) -> tuple[np.ndarray, pd.DataFrame]:
        """Each row's unit, or -1, and a table of the units, with the columns constant in each."""
        if not (key := key_columns(self.rows, id)):
            raise InputError(
                f"There is no id column {id!r} in {self.label}. The columns are: "
                f"{listing(self.rows, 20)}."
            )
        groups = self.rows.groupby(key, sort=False)
        is_constant = groups.nunique().max() <= 1
        constant = [name for name in is_constant.index[is_constant] if name not in self.places]
        return groups.ngroup().fillna(-1).to_numpy(int), groups[constant].first().reset_index()


def is_cell_table(source: object) -> bool:
    """Whether it is the path of a table. GDAL reads those with geometry, or with no header."""
    if not (isinstance(source, str | Path) and _SUFFIXES.search(str(source))):
        return False
    if not (path := Path(source).expanduser()).is_file():
        return False
    if path.suffix.lower() == ".parquet":
        try:
            return b"geo" not in (pq.read_schema(path).metadata or {})
        except pa.ArrowException:
            return False
    with path.open("rb") as file:
        return not _FOR_GDAL.search(file.readline(2**16))


def read_cells(
    source: str | Path, crs: Any = None, id: str = "", encoding: str | None = None
) -> CellTable:
    """Read a table of cells, and find the grid that they lie on.

    `crs` is that of x and y; or, where there are only degrees, that of their grid.
    """
    path = Path(source).expanduser()
    wkt = None if crs is None else parse_crs(crs).to_wkt()
    table, said = _read_cached(path, str(source), wkt, id, encoding, file_stamps([str(path)]))
    said.repeat()
    return table


@lru_cache(maxsize=2)  # a job opens its table as units and as layers, and each several times
def _read_cached(
    path: Path, label: str, crs: str | None, id: str, encoding: str | None, stamps: object
) -> tuple[CellTable, Messages]:
    """The table, and the messages to repeat at each use. `stamps` only keys the cache."""
    with recording(silent=True) as said:
        rows = read_table(path, text=[id, *id.split(",")] if id else (), encoding=encoding)
        degrees, plane = ([first_column(rows, *k) for k in pair] for pair in (_DEGREES, _PLANE))
        is_plane = None not in plane and (crs is not None or None in degrees)
        names = plane if is_plane else degrees
        x, y = _coordinates(rows, names, label)
        points_crs = _crs_of_points(x, y, is_plane, crs, label)
        placed = place_on_grid(x, y, points_crs, crs)
        if placed is None:
            raise InputError(
                f"The points of {label}, by {listing(names)}, are not the centres of a regular "
                f"grid. If the grid is in another CRS, state it, as in {_crs_option()}."
            )
        _check_unique(placed, label)
        width = placed.grid.transform.a
        height = -placed.grid.transform.e
        note(
            f"{label} holds {counted(len(rows), 'cell')} of {width:.6g} × {height:.6g} in "
            f"{crs_name(placed.grid.crs)}."
        )
    places = [name for name in (*degrees, *plane) if name is not None]
    return CellTable(label, rows, places if None not in (*degrees, *plane) else names, placed), said


def _coordinates(rows: pd.DataFrame, names: list[Any], label: str) -> np.ndarray:
    """The two columns `names` as floats, with shape (2, row). Refuses gaps."""
    if None in names:
        raise InputError(
            f"{label} has no coordinates among {listing(rows, 20)}. A table of cells needs their "
            "centres, in the columns lon and lat, or x and y."
        )
    values = rows[names].apply(pd.to_numeric, errors="coerce").to_numpy(float).T
    if (wrong := ~np.isfinite(values).all(0)).any():
        raise InputError(
            f"{label} has no number under {listing(names)} in {counted(wrong.sum(), 'row')}, "
            f"such as data row {wrong.argmax() + 1}. Give each cell its centre, or drop the row."
        )
    return values


def _crs_of_points(
    x: np.ndarray, y: np.ndarray, is_plane: bool, crs: str | None, label: str
) -> str:
    """The WKT of the coordinates' CRS: the one given, or WGS 84 for longitude and latitude."""
    if is_plane and crs is None:
        raise InputError(
            f"There is no CRS for x and y in {label}. State it, as in {_crs_option()}."
        )
    wkt = crs if crs and (is_plane or parse_crs(crs).is_geographic) else parse_crs(4326).to_wkt()
    if parse_crs(wkt).is_geographic and (np.abs(x).max() > 360 or np.abs(y).max() > 90):
        raise InputError(
            f"The coordinates in {label} are not degrees. Are longitude and latitude swapped? "
            f"If they are metres, call them x and y, and state their CRS as in {_crs_option()}."
        )
    return wkt


def _check_unique(placed: Placed, label: str) -> None:
    """Refuse two rows for one cell."""
    cell = pd.Series(placed.cell)
    if (repeated := cell.duplicated()).any():
        same = cell.index[cell == cell[repeated].iloc[0]] + 1
        raise InputError(
            f"{label} has {counted(repeated.sum(), 'row')} for a cell that an earlier one has, "
            f"such as data rows {listing(same)}. Keep one row a cell, for example one year's."
        )


def _crs_option() -> str:
    """How the caller states a table's CRS, for a message. It may hold layers or units."""
    return worded("FILE::crs=EPSG:5070", steps='crs="EPSG:5070", in Layer or read_units')

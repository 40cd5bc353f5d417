"""Points from a vector file or a table, as their columns and their places."""

import os
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from geoagg.errors import InputError, counted, listing, note
from geoagg.grid.crs import describe_extent, full_turn, parse_crs, transformer
from geoagg.io.tables import find_column, read_table
from geoagg.io.tables.cells import first_column
from geoagg.io.vectors import readable

Points: TypeAlias = str | os.PathLike[str] | pd.DataFrame

DEGREES = "EPSG:4326"
_LONGITUDE = ("lon", "longitude", "long", "lng")
_LATITUDE = ("lat", "latitude")
_TABLES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".gz", ".bz2", ".xz"}
_PARQUET = {".parquet", ".geoparquet", ".pq"}


@dataclass(frozen=True)
class Coordinates:
    """Coordinates, NaN for a point without any. `crs` is WKT."""

    x: np.ndarray
    y: np.ndarray
    crs: str

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(self.x[rows], self.y[rows], self.crs)

    @property
    def known(self) -> np.ndarray:
        return np.isfinite(self.x) & np.isfinite(self.y)

    def to(self, crs: str) -> Self:
        """The same places in another CRS, with longitudes within half a turn of zero."""
        project = transformer(self.crs, crs)
        x, y = project.transform(self.x, self.y) if project else (self.x, self.y)
        if turn := full_turn(crs):
            with np.errstate(invalid="ignore"):
                x = np.where(np.abs(x) > turn / 2, (x + turn / 2) % turn - turn / 2, x)
        return type(self)(x, y, crs)

    def extent(self) -> str:
        """The range of the known coordinates, as text for a message."""
        return describe_extent(self.x[self.known], self.y[self.known], self.crs)


def read_points(
    source: Points, id: str, coordinates: Sequence[str] | None, crs: Any
) -> tuple[pd.DataFrame, Coordinates | None]:
    """The points' columns, with rows numbered from 0, and their places if they have any."""
    label = os.fspath(source) if isinstance(source, str | os.PathLike) else "the points"
    frame = _read_frame(source, id)
    if not len(frame):
        raise InputError(f"There are no rows in {label}.")
    frame = frame.reset_index([n for n in frame.index.names if n is not None and n not in frame])
    frame = frame.reset_index(drop=True)
    is_vector = isinstance(frame, gpd.GeoDataFrame) and frame.active_geometry_name in frame
    if is_vector and coordinates is None:
        places: Coordinates | None = _from_geometry(frame.geometry, crs, label)
    else:
        places = _from_columns(frame, coordinates, crs, label)
    if places is not None:
        _check_degrees(places, label)
    shapes = [name for name, column in frame.items() if column.dtype.name == "geometry"]
    return pd.DataFrame(frame.drop(columns=shapes)), places


def _read_frame(source: Points, id: str) -> pd.DataFrame:
    """The points as a frame, from a vector file, a table or a frame."""
    if isinstance(source, pd.DataFrame):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"points must be a path or a DataFrame, not {type(source).__name__}.")
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"There is no file {path}. Check the path to the points.")
    suffix = path.suffix.lower()
    try:
        if suffix in _PARQUET and b"geo" in (pq.read_schema(path).metadata or {}):
            return gpd.read_parquet(path)
        if suffix not in _TABLES | _PARQUET:
            with readable(path) as file:
                if layer := _vector_layer(file):
                    return pyogrio.read_dataframe(layer[0], layer=layer[1])
    except (DataSourceError, DataLayerError, OSError, pa.ArrowException, zipfile.BadZipFile) as e:
        raise InputError(
            f"{path} cannot be read as points: {e}\n"
            "Give a GeoPackage, GeoJSON, GeoParquet or shapefile, or a CSV or Excel table."
        ) from e
    return read_table(path, text=id)


def _vector_layer(path: Path) -> tuple[str, str] | None:
    """Where GDAL finds the one layer of points, and its name; None for a zipped table."""
    places = [str(path)]
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        if any(Path(name).suffix.lower() in _TABLES for name in names) and len(names) == 1:
            return None
        inside = [name for name in names if name.lower().endswith((".shp", ".gpkg", "json"))]
        places = [f"/vsizip/{path.absolute()}/{name}" for name in inside] or places
    found = [(place, *row) for place in places for row in pyogrio.list_layers(place)]
    chosen = [row for row in found if "Point" in str(row[2])] or found
    if len(chosen) != 1:
        raise InputError(
            f"{path} has several layers that could be the points: "
            f"{listing((row[1] for row in chosen), 20)}. Save one as a file of its own, or pass "
            "geopandas.read_file(path, layer=NAME)."
        )
    return chosen[0][0], chosen[0][1]


def _from_geometry(geometry: gpd.GeoSeries, crs: Any, label: str) -> Coordinates | None:
    """The coordinates of point geometries, or None if all are empty. Refuses other shapes."""
    shapes = geometry.to_numpy()
    vertices = shapely.get_num_coordinates(shapes)
    if (wrong := vertices > 1).any():
        kinds = listing(geometry[wrong].geom_type.unique())
        raise InputError(
            f"{counted(wrong.sum(), 'row')} of {label} hold {kinds} and not one point each. "
            "Take their centroids, or a row for each point."
        )
    if not vertices.any():
        return None
    if crs is None and geometry.crs is None:
        raise InputError(f"There is no CRS for {label}. State it, as in --crs EPSG:4326.")
    x, y = np.full((2, len(shapes)), np.nan)
    x[vertices == 1], y[vertices == 1] = shapely.get_coordinates(shapes).T
    return Coordinates(x, y, parse_crs(geometry.crs if crs is None else crs).to_wkt())


def _from_columns(
    frame: pd.DataFrame, coordinates: Sequence[str] | None, crs: Any, label: str
) -> Coordinates | None:
    """The coordinates in the named columns or in those with usual names; None if there are none."""
    in_degrees = [first_column(frame, *_LONGITUDE), first_column(frame, *_LATITUDE)]
    if coordinates is not None:
        if isinstance(coordinates, str) or len(coordinates) != 2:
            raise InputError(f"coordinates cannot be {coordinates!r}. Name two columns: x, then y.")
        names = [find_column(frame, name, source=label) for name in coordinates]
    else:
        # Without a CRS, x and y are as likely to be a covariate and an outcome.
        plane = [first_column(frame, "x", "easting"), first_column(frame, "y", "northing")]
        projected = crs is not None and not parse_crs(crs).is_geographic
        pairs = [plane, in_degrees] if projected else [in_degrees, plane][: 1 + (crs is not None)]
        names = next((pair for pair in pairs if None not in pair), [])
    if not names:
        return None
    if crs is None:
        if set(names) != set(in_degrees):
            raise InputError(
                f"There is no CRS for {listing(names)} in {label}. State it, as in --crs EPSG:5070."
            )
        note(f"Read {listing(names)} in {label} as degrees of WGS 84.")
    x, y = (_numbers(frame[name], label) for name in names)
    places = Coordinates(x, y, parse_crs(DEGREES if crs is None else crs).to_wkt())
    return places if places.known.any() else None


def _numbers(column: pd.Series, label: str) -> np.ndarray:
    """A column of coordinates as floats, NaN where blank. Refuses text."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if len(text := column[np.isnan(values) & column.notna().to_numpy()]):
        raise InputError(
            f"The coordinate {column.name!r} in {label} is {text.iloc[0]!r} for point "
            f"{text.index[0]} (counting from 0). Give plain numbers, such as decimal degrees."
        )
    return values


def _check_degrees(places: Coordinates, label: str) -> None:
    """Refuse longitudes and latitudes that are no place on earth."""
    if not (turn := full_turn(places.crs)):
        return
    wrong = places.known & ((np.abs(places.x) > turn) | (np.abs(places.y) > turn / 4))
    if wrong.any():
        row = wrong.argmax()
        x = places.x[row]
        y = places.y[row]
        fix = "If they are not degrees, state their CRS; if it stands for unknown, make it blank."
        if abs(x) <= turn / 4 and abs(y) <= turn:
            fix = "Longitude and latitude look swapped: x must be the longitude."
        raise InputError(
            f"Point {row} (counting from 0) in {label} has longitude {x:g} and latitude {y:g}, "
            f"which is no place on earth; so do {wrong.sum() - 1:,} more. {fix}"
        )

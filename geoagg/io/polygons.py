"""Read the units' polygons, and mend what has one sensible reading."""

import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from shapely import GeometryType, affinity

from geoagg.errors import InputError, counted, listing, note, option, warn, worded
from geoagg.grid.crs import parse_crs
from geoagg.io.tables.cells import as_text, holds_text, is_missing, similar_names
from geoagg.io.tables.ids import joined_ids, key_columns, key_name
from geoagg.io.unit_cells import read_unit_cells
from geoagg.io.vectors import readable

Units: TypeAlias = str | os.PathLike[str] | gpd.GeoDataFrame

_POLYGONAL = (GeometryType.POLYGON, GeometryType.MULTIPOLYGON)
# An edge that spans more degrees of longitude than this goes the short way round the globe.
_LONGEST_EDGE = 270
_TOLERANCE = 1e-6
_OTHER_SHAPES = {".json", ".kml", ".parquet", ".geoparquet", ".pq"}
_PLACEHOLDER = r"-\d+|0+|9{3,}|[-?.]+|n\.a\.|none|unknown|undefined|no data"


def read_units(
    source: Units,
    id: str | Sequence[str],
    *,
    layer: str | None = None,
    crs: Any = None,
    encoding: str | None = None,
) -> gpd.GeoDataFrame:
    """Read polygons as one valid, flat (multi)polygon for each value of the column `id`.

    Parameters
    ----------
    source
        A vector file or a GeoDataFrame. A raster of ids, or a table with a row a cell, gives the
        outline of each id's cells.
    id
        The column that identifies a unit. Its case does not matter, and the column is returned
        under that spelling. Several columns, as a list or ``"A,B"``, make a new one called ``A,B``,
        with ids like ``North / Hill``.
    layer
        Picks from a file that holds several.
    crs, encoding
        For a file that does not state its own, or states it wrongly.

    Returns
    -------
    GeoDataFrame
        A row for each unit. Rows keep their order and their other columns.

    Examples
    --------
    >>> import geoagg
    >>> counties = geoagg.read_units("counties.gpkg", "GEOID")
    >>> len(counties), counties["GEOID"].min()
    (214, '19001')
    """
    id = key_name(id)
    if isinstance(source, gpd.GeoDataFrame):
        units = source
        label = "the units"
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        label = os.fspath(source)
        if (units := read_unit_cells(path, id, layer, crs, encoding)) is None:
            units = _read_vector_file(path, id, layer, encoding)
    else:
        raise InputError(f"units must be a path or a GeoDataFrame, not {type(source).__name__}.")
    if not isinstance(units, gpd.GeoDataFrame) or units.active_geometry_name not in units:
        raise InputError(f"There is no geometry in {label}. Give a file of polygons.")
    if len(units) == 0:
        raise InputError(f"There are no rows in {label}.")
    units = _with_crs(_with_ids(units, id, label), crs, label)
    shapes = _valid_polygons(units, units[id].to_numpy(), label)
    units[units.geometry.name] = gpd.GeoSeries(shapes, crs=units.crs)
    return _merge_rows(units, id, label)


def read_shapes(source: Units, layer: str | None, encoding: str | None) -> gpd.GeoDataFrame:
    """The polygons and their columns as they stand, before any column is known to be their id."""
    if isinstance(source, gpd.GeoDataFrame):
        return source
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    if path is None or (
        path.exists() and not (is_vector_file(path) or path.suffix.lower() in _OTHER_SHAPES)
    ):
        raise InputError("Only polygons can do without an id. Name the column of ids with --id.")
    shapes = _read_vector_file(path, "", layer, encoding)
    if not isinstance(shapes, gpd.GeoDataFrame):
        raise InputError(f"There is no geometry in {source}. Give a file of polygons.")
    return shapes


def is_vector_file(path: Path) -> bool:
    """Whether the path is of a file of shapes, whose attributes are a table."""
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return any(name.lower().endswith((".shp", ".gpkg")) for name in archive.namelist())
    return path.suffix.lower() in {".gpkg", ".shp", ".dbf", ".geojson", ".fgb", ".gdb"}


def read_attributes(path: Path, id: str, layer: str | None, encoding: str | None) -> pd.DataFrame:
    """The columns of a file of shapes. As a table, its layers are chosen like sheets."""
    table = _read_vector_file(path, id, layer, encoding, choice="sheet")
    return pd.DataFrame(table.select_dtypes(exclude="geometry"))


def _read_vector_file(
    path: Path, id: str, layer: str | None, encoding: str | None, choice: str = "layer"
) -> pd.DataFrame:
    """Read one layer of a file of shapes. `choice` is the option that errors say picks one."""
    if not path.exists():
        raise InputError(f"There is no file {path}. Check the path to the polygons.")
    try:
        if path.suffix.lower() in {".parquet", ".geoparquet", ".pq"}:
            return gpd.read_parquet(path)
        with readable(path) as file:
            place, layer = _choose_layer(file, path, layer, choice)
            units = _read_layer(place, layer, encoding, id)
    except InputError:
        raise
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"The text in {path} cannot be decoded ({error}). "
            f"State its encoding, as in {_file_option('encoding', 'cp1252')}."
        ) from error
    except (DataSourceError, DataLayerError, OSError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} cannot be read as polygons: {error} "
            "Give a GeoPackage, GeoJSON, GeoParquet, or a shapefile with its .shx and .dbf."
        ) from error
    if encoding is None and path.suffix.lower() in {".shp", ".zip"}:
        _decode_as_utf8(units, path)
    return units


def _read_layer(place: str, layer: str, encoding: str | None, id: str) -> pd.DataFrame:
    """Read a layer, with its primary key as a column if `id` names that."""
    options = {"layer": layer, "encoding": encoding, "on_invalid": "fix", "fid_as_index": True}
    table = pyogrio.read_dataframe(place, **options)
    if absent := [name for name in str(id).split(",") if not similar_names(table.columns, name)]:
        # A GeoPackage's primary key is no field, though a GIS shows it as the first column.
        key = pyogrio.read_info(place, layer=layer)["fid_column"]
        if key and any(similar_names([key], name) for name in absent):
            table.insert(0, key, table.index)
    return table.reset_index(drop=True)


def _choose_layer(path: Path, label: Path, layer: str | None, choice: str) -> tuple[str, str]:
    """Where GDAL finds the layer of polygons, and its name."""
    places = [str(path)]
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        inside = [name for name in names if name.lower().endswith((".shp", ".gpkg", "json"))]
        places = [f"/vsizip/{path.absolute()}/{name}" for name in inside] or places
    found = [(place, *row) for place in places for row in pyogrio.list_layers(place)]
    if layer is None:
        polygons = [row for row in found if "Polygon" in str(row[2]) or row[2] == "Unknown"]
        chosen = polygons or found
    else:
        chosen = [row for row in found if row[1] == layer]
    if len(chosen) != 1:
        problem = "several layers" if layer is None else f"no single layer {layer!r}"
        fix = _file_option(choice, "NAME") if choice == "layer" else f"FILE::{choice}=NAME"
        raise InputError(
            f"{label} has {problem}. Choose one of {listing((row[1] for row in found), 20)}, "
            f"as in {fix}."
        )
    return chosen[0][0], chosen[0][1]


def _decode_as_utf8(units: pd.DataFrame, path: Path) -> None:
    """Decode text columns again as UTF-8, in place, where they are valid as that.

    A shapefile with no .cpg is read as Latin-1. Real Latin-1 is almost never valid UTF-8.
    """
    for name, column in units.items():
        if pd.api.types.infer_dtype(column) != "string" or all(map(str.isascii, column.dropna())):
            continue
        try:
            units[name] = column.map(lambda text: text.encode("latin-1").decode(), "ignore")
        except UnicodeError:
            continue
        note(f"Column {name} of {path} was read as UTF-8, which the file does not declare.")


def _with_ids(units: gpd.GeoDataFrame, id: str, label: str) -> gpd.GeoDataFrame:
    """The polygons with a column spelt exactly `id`, made from the key. Refuses blank ids."""
    if id not in units and id in units.index.names:
        units = units.reset_index(id)
    if len(key := key_columns(units.columns, id)) > 1:
        units = units.assign(**{id: joined_ids(units[key])})
    if len(spellings := similar_names(units.columns.drop(units.geometry.name), id)) == 1:
        units = units.rename(columns={spellings[0]: id})
    if id not in units or id == units.geometry.name:
        columns = listing(units.columns.drop(units.geometry.name), 20) or "none"
        raise InputError(f"There is no id column {id!r} in {label}. The columns are: {columns}.")
    units = units.reset_index(drop=True)
    ids = units[id]
    blank = as_text(ids) == ""
    if blank.any():
        raise InputError(
            f"{id} is blank in {counted(blank.sum(), 'row')} of {label} "
            f"(counting from 0: {listing(ids.index[blank])}). Give them ids, or drop them."
        )
    if ids.dtype.kind == "f" and (ids % 1 == 0).all():
        units[id] = ids.astype(np.int64)
    return units


def _with_crs(units: gpd.GeoDataFrame, crs: Any, label: str) -> gpd.GeoDataFrame:
    """The polygons with the user's CRS, if one is given. Refuses them if they have none."""
    if crs is not None:
        stated = parse_crs(crs)
        if units.crs is not None and not stated.equals(units.crs, ignore_axis_order=True):
            note(f"The CRS of {label} was taken as {stated.name}, not {units.crs.name}.")
        units = units.set_crs(stated, allow_override=True)
    if units.crs is None or units.crs.geodetic_crs is None:
        raise InputError(
            f"There is no CRS for {label}, so the polygons cannot be placed. "
            f"State it, as in {_file_option('crs', 'EPSG:4326')}."
        )
    return units


def _valid_polygons(units: gpd.GeoDataFrame, ids: np.ndarray, label: str) -> np.ndarray:
    """Each row's geometry as a flat, valid (multi)polygon, with longitudes within ±180°."""
    shapes = np.array(units.geometry.array, dtype=object)
    has_z = shapely.has_z(shapes)
    shapes[has_z] = shapely.force_2d(shapes[has_z])
    mixed = ~np.isin(shapely.get_type_id(shapes), _POLYGONAL)
    shapes[mixed] = [_polygons_in(shape) for shape in shapes[mixed]]
    if shapely.is_empty(shapes).all():
        kinds = listing(units.geom_type.dropna().unique()) or "nothing"
        raise InputError(f"There are no polygons in {label}, whose geometry holds {kinds}.")
    _check_coordinates(shapes, units.crs, ids, label)
    if units.crs.is_geographic and units.crs.axis_info[0].unit_name.lower().startswith("degree"):
        _wrap_longitudes(shapes, ids)
    invalid = ~shapely.is_valid(shapes)
    if invalid.any():
        shapes[invalid] = _repaired(shapes[invalid])
        note(f"Repaired {counted(invalid.sum(), 'polygon')} in {label}: {listing(ids[invalid])}.")
    emptied = (mixed | invalid) & shapely.is_empty(shapes)
    if emptied.any():
        warn(f"There is no polygon in {counted(emptied.sum(), 'row')} of {label}: "
             f"{listing(ids[emptied])}.")  # fmt: skip
    return shapes


def _polygons_in(shape: shapely.Geometry | None) -> shapely.MultiPolygon:
    """The polygons in a geometry, however deeply nested, without its points and lines."""
    parts = shapely.get_parts(shape)
    while (shapely.get_type_id(parts) >= GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return shapely.MultiPolygon(list(parts[shapely.get_type_id(parts) == GeometryType.POLYGON]))


def _repaired(shapes: Any) -> Any:
    # The default method cuts out the overlap between parts, and may leave lines.
    return shapely.make_valid(shapes, method="structure", keep_collapsed=False)


def _check_coordinates(shapes: np.ndarray, crs: pyproj.CRS, ids: np.ndarray, label: str) -> None:
    """Refuse a vertex that cannot be a place in the CRS."""
    points, owner = shapely.get_coordinates(shapes, return_index=True)
    limit = (360 + _TOLERANCE, 90 + _TOLERANCE) if crs.is_geographic else (1e9, 1e9)
    outside = ~(np.abs(points) <= limit).all(axis=1)
    if outside.any():
        first = outside.argmax()
        x, y = points[first]
        raise InputError(
            f"Unit {ids[owner[first]]} in {label} has a vertex at x={x:g}, y={y:g}, which is not "
            f"a place in {crs.name}. Are longitude and latitude swapped? If the CRS is wrong, "
            f"state the right one, as in {_file_option('crs', 'EPSG:5070')}."
        )


def _wrap_longitudes(shapes: np.ndarray, ids: np.ndarray) -> None:
    """Bring every shape within ±180°, cutting those that cross the antimeridian."""
    west, _, east, _ = shapely.bounds(shapes).T
    crossing = []
    for index in np.flatnonzero((east - west > _LONGEST_EDGE) | (east > 180) | (west < -180)):
        polygons = shapely.get_parts(shapes[index])
        jumps = [_crosses_antimeridian(polygon) for polygon in polygons]
        if any(jumps):
            crossing.append(ids[index])
        elif west[index] >= -180 and east[index] <= 180:
            continue
        polygons[jumps] = [_unwrapped(polygon) for polygon in polygons[jumps]]
        shapes[index] = _cut_at_antimeridian(_repaired(polygons))
    if crossing:
        note(f"Read {counted(len(crossing), 'unit')} as crossing the seam of the world map: "
             f"{listing(crossing)}.")  # fmt: skip


def _crosses_antimeridian(polygon: shapely.Polygon) -> bool:
    steps = np.diff(shapely.get_coordinates(polygon.exterior)[:, 0])
    jumps = steps[np.abs(steps) > _LONGEST_EDGE]
    # An edge of a full 360° is the side of a world-wide box, or of a polar cap.
    return bool(np.sign(jumps).sum() == 0 and (np.abs(jumps) < 360 - 2 * _TOLERANCE).any())


def _unwrapped(polygon: shapely.Polygon) -> shapely.Polygon:
    """The polygon with continuous longitudes, which may run beyond ±180°."""
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygon)]
    for ring in rings:
        ring[:, 0] = np.unwrap(ring[:, 0], discont=_LONGEST_EDGE, period=360)
        ring[:, 0] -= 360 * np.round((ring[:, 0].mean() - rings[0][:, 0].mean()) / 360)
    return shapely.Polygon(rings[0], rings[1:])


def _cut_at_antimeridian(polygons: np.ndarray) -> shapely.MultiPolygon:
    """The union of unwrapped polygons, cut at ±180° and moved back onto the map."""
    whole = shapely.union_all(polygons)
    world = shapely.box(-180, -91, 180, 91)
    pieces = [affinity.translate(whole, turn) & world for turn in (0, -360, 360)]
    polygons = shapely.get_parts(pieces)
    west, _, east, _ = shapely.bounds(polygons).T
    is_sliver = (west > 180 - _TOLERANCE) | (east < _TOLERANCE - 180)
    return _polygons_in(shapely.union_all(polygons[~is_sliver]))


def _merge_rows(units: gpd.GeoDataFrame, id: str, label: str) -> gpd.GeoDataFrame:
    """Join the rows that share an id into one, which keeps the first's other columns."""
    ids = as_text(units[id])
    repeated = ids.duplicated(keep=False)
    if not repeated.any():
        return units
    merged = units[~ids.duplicated()].copy()
    unions = {
        rows.index[0]: _polygons_in(shapely.union_all(rows.geometry.to_numpy()))
        for _, rows in units[repeated].groupby(ids[repeated], sort=False)
    }
    merged.loc[list(unions), units.geometry.name] = gpd.GeoSeries(unions, crs=units.crs)
    note(
        f"Joined the rows of {counted(len(unions), 'unit')} that {label} lists more than once: "
        f"{listing(units.loc[list(unions), id])}."
    )
    _warn_of_doubtful_joins(units[repeated], id, label)
    return merged.reset_index(drop=True)


def _warn_of_doubtful_joins(rows: gpd.GeoDataFrame, id: str, label: str) -> None:
    """Warn where rows that share an id are unlikely to be one place."""
    ids = as_text(rows[id])
    if (unreal := is_missing(ids) | ids.str.fullmatch(_PLACEHOLDER, case=False)).any():
        warn(
            f"{counted(unreal.sum(), 'polygon')} in {label} have {listing(ids[unreal].unique())} "
            f"under {id}, which looks like a placeholder. Those with the same one are joined as "
            "one unit: give them ids of their own, or drop them."
        )
    groups = rows[~unreal].groupby(ids[~unreal], sort=False)
    apart = {name: group for name, group in groups if _lie_far_apart(group.geometry.to_numpy())}
    if apart:
        labels = [name for name in rows if holds_text(rows[name]) and name != id]
        telling = [n for n in labels if all(g[n].nunique() > 1 for g in apart.values())]
        column = min(telling, key=lambda name: rows[name].nunique(), default="PROVINCE")
        warn(
            f"The polygons that {label} calls {listing(apart)} lie far apart, and are joined as "
            "one unit. If they are different places, tell them apart with a key of two columns, "
            f"as in {option('--id', f'{column},{id}')}."
        )


def _lie_far_apart(shapes: np.ndarray) -> bool:
    """Whether a shape, more than an islet, is further from the rest than the largest is wide."""
    areas = shapely.area(shapes)
    shapes = shapely.envelope(shapes[areas > 0.05 * areas.max()])
    grown = shapely.buffer(shapes, np.sqrt(areas.max()) / 2.01, join_style="mitre")
    return bool(shapely.get_num_geometries(shapely.union_all(grown)) > 1)


def _file_option(name: str, value: str) -> str:
    """How the caller states an option of the polygons' file, for a message."""
    return worded(f"FILE::{name}={value}", python=f'read_units(..., {name}="{value}")')

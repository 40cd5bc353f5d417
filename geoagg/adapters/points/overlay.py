"""Points, polygons and rasters to a member dataset with a member for each point."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from dask import delayed

from geoagg.adapters.frames import from_frame
from geoagg.adapters.layers import RasterLayer, Rasters, by_raster, describe_layers, read_layers
from geoagg.adapters.points.source import Coordinates, Points, read_points
from geoagg.adapters.points.units import report_disagreement, units_by_code, units_by_place
from geoagg.errors import InputError, check_choice, counted, listing, warn
from geoagg.estimation.chunks import Chunks
from geoagg.grid.crs import describe_extent
from geoagg.grid.grid import Grid, Window, apply, columns_per_turn, corners
from geoagg.grid.outlines import Outlines
from geoagg.io.polygons import Units, read_units
from geoagg.io.tables import find_column
from geoagg.io.tables.cells import first_column
from geoagg.members import unit_coordinates

_TILE = 1024
_ON_EDGE = 1e-9  # in cells: a point this near an edge is on it
_LONGEST_SNAP = 1_000_000
_NO_PLACES = "If they have some, name the columns with --coordinates and give --crs."


def overlay_points(
    points: Points,
    units: Units | None = None,
    id: str = "GEOID",
    rasters: Rasters = None,
    area: str | None = None,
    *,
    by: str | Sequence[str] = (),
    categorical: Iterable[str] = (),
    coordinates: Sequence[str] | None = None,
    crs: Any = None,
    assign: str | None = None,
    snap: float = 0.0,
) -> xr.Dataset:
    """Make a member dataset from points, in their order.

    Parameters
    ----------
    points
        A vector file, a table, a GeoDataFrame or a DataFrame. Its columns are covariates.
    units
        The polygons. They are not needed if the points have the column `id`.
    id
        The column that identifies a unit.
    rasters
        As for `overlay`. Each point takes the value of the cell that it lies in.
    area
        The points' column of expansion factors. Without it, each weighs 1.
    by
        Further columns, such as crop and year, that split a polygon into units.
    categorical
        The names of the layers and numeric columns that hold class codes.
    coordinates
        A table's x and y columns. Longitude and latitude are found by their names.
    crs
        That of the points, if they state none. Longitude and latitude default to WGS 84.
    assign
        "place" or "code": what decides a point's unit. The default is its place, if known.
    snap
        Give a point outside every unit to the nearest one within this many metres.

    Returns
    -------
    Dataset
        A member for each point. ``ds["member"]`` holds their row numbers.

    Examples
    --------
    >>> import geoagg
    >>> farms = geoagg.overlay_points("points.csv", "counties.gpkg", rasters="climate.tif")
    >>> farms.sizes["member"], farms.sizes["unit_id"]
    (6420, 214)
    >>> round(float(farms["tmax"].mean()))
    30
    """
    check_choice("assign", assign, (None, "place", "code"))
    if not (isinstance(snap, Real) and not isinstance(snap, bool) and 0 <= snap <= _LONGEST_SNAP):
        raise InputError(f"snap cannot be {snap!r}. Give metres, from 0 to {_LONGEST_SNAP:,}.")
    frame, places = read_points(points, id, coordinates, crs)
    declared = [categorical] if isinstance(categorical, str) else list(categorical)
    layers = describe_layers(rasters, [name for name in declared if name not in frame], in_use=None)
    if layers and places is None:
        raise InputError(f"The points have no coordinates to read rasters at. {_NO_PLACES}")
    if shared := [layer.name for layer in layers if layer.name in (*frame, id)]:
        raise InputError(
            f"Both a layer and a column of the points are called {listing(shared)}. Drop the "
            "column, or name the layer, as in --raster NAME=FILE."
        )

    polygons = None if units is None else read_units(units, id)
    frame = _with_units(frame, places, polygons, id, assign, snap)
    keys = [by] if isinstance(by, str) else list(by)
    spelled = {find_column(frame, name, source="The table of points"): name for name in keys}
    if id in spelled or len(spelled) < len(keys):
        raise InputError(f"by cannot be {listing(keys)}. List each column once, and not {id}.")
    weights = None if area is None else find_column(frame, area, source="The table of points")
    categorical_columns = [name for name in declared if name in frame]
    ds = from_frame(
        frame.rename(columns=spelled), [id, *keys], weights, categorical=categorical_columns
    )
    if polygons is not None:
        ds = _with_polygons(ds, polygons, id)
    if places is not None:
        ds = ds.assign(_sample_layers(layers, places[frame.index]))
    return ds.assign_coords(member=frame.index.to_numpy())


def _with_units(
    frame: pd.DataFrame,
    places: Coordinates | None,
    polygons: gpd.GeoDataFrame | None,
    id: str,
    assign: str | None,
    snap: float,
) -> pd.DataFrame:
    """The points that have a unit, with its id as the column `id`."""
    if assign != "code" and places is not None and polygons is not None:
        found = units_by_place(places, polygons, id, snap)
        if (code := first_column(frame, id)) is not None:
            if assign is None:
                report_disagreement(frame[code], polygons[id], found)
            frame = frame.drop(columns=code)
    else:
        if assign == "place" or snap:
            raise InputError(
                "--snap and --assign place put points in units by their place, which takes the "
                "units' polygons and the points' coordinates."
            )
        fix = "Give the units' polygons." if places else f"Nor has it coordinates. {_NO_PLACES}"
        code = find_column(frame, id, source="The table of points", fix=fix)
        if polygons is None:
            return frame.rename(columns={code: id})
        found = units_by_code(frame[code], polygons[id])
        frame = frame.drop(columns=code)
    return frame[found >= 0].assign(**{id: polygons[id].array[found[found >= 0]]})


def _with_polygons(ds: xr.Dataset, polygons: gpd.GeoDataFrame, id: str) -> xr.Dataset:
    """Add each unit's centre and area to the dataset.

    Unless `by` has split them, all polygons become units, in order, as in `overlay`.
    """
    ids = pd.Index(polygons[id])
    occupied = ds.indexes["unit_id"]
    where = Outlines.of(polygons, id).coordinates()
    position = ids.get_indexer(occupied.get_level_values(0))
    if isinstance(occupied, pd.MultiIndex):
        return ds.assign_coords({k: (dim, values[position]) for k, (dim, values) in where.items()})
    unit = position[ds["unit"].values].astype(np.int32)
    ds = ds.drop_dims("unit_id").assign(unit=("member", unit))
    return ds.assign_coords(unit_coordinates(ids)).assign_coords(where)


def _sample_layers(layers: Sequence[RasterLayer], places: Coordinates) -> dict[str, xr.Variable]:
    """Each layer's value in the cell that holds each point, on the layer's own grid."""
    return {
        layer.name: xr.Variable("member", values, layer.attrs)
        for bands in by_raster(layers)
        for layer, values in zip(bands, _sample_raster(bands, places), strict=True)
    }


def _sample_raster(bands: list[RasterLayer], places: Coordinates) -> list[np.ndarray]:
    """The values of one raster's layers at each point, read a tile at a time. Warns of gaps."""
    points, rows, columns = cells_of(bands[0].grid, places, bands[0].raster.label)
    tile = rows // _TILE * (bands[0].grid.shape[1] // _TILE + 1) + columns // _TILE
    order = np.argsort(tile, kind="stable")
    batches = np.split(order, np.flatnonzero(np.diff(tile[order])) + 1)
    cells: Chunks[np.ndarray] = Chunks([delayed(np.c_[rows[at], columns[at]]) for at in batches])
    sampled = [np.full(len(places.x), np.nan, layer.dtype) for layer in bands]
    for batch, found in zip(batches, cells.map(_read_cells, bands), strict=True):
        for values, piece in zip(sampled, found, strict=True):
            values[points[batch]] = piece
    if len(gaps := np.flatnonzero(np.isnan(sampled).any(0))):
        warn(
            f"{bands[0].raster.label} has no value at {counted(len(gaps), 'point')}, of which "
            f"{len(places.x) - len(points):,} lie off it or have no coordinates. They are NaN."
        )
    return sampled


def cells_of(grid: Grid, places: Coordinates, name: str) -> tuple[np.ndarray, ...]:
    """The points that lie on the grid, and their rows and columns."""
    here = places.to(grid.crs)
    height, width = grid.shape
    column, row = (along + _ON_EDGE for along in apply(~grid.transform, here.x, here.y))
    if period := columns_per_turn(grid):
        with np.errstate(invalid="ignore"):
            column %= period
    inside = (row >= 0) & (row <= height + 2 * _ON_EDGE)
    inside &= (column >= 0) & (column <= width + 2 * _ON_EDGE)
    if not inside.any():
        raise InputError(
            f"No point lies on {name}. The points span {places.extent()}; it spans "
            f"{describe_extent(*corners(grid), grid.crs)}. Is each CRS right, and are longitude "
            "and latitude in that order?"
        )
    rows = row[inside].astype(np.int64)
    columns = column[inside].astype(np.int64)
    return np.flatnonzero(inside), np.minimum(rows, height - 1), np.minimum(columns, width - 1)


def _read_cells(cells: np.ndarray, bands: list[RasterLayer]) -> list[np.ndarray]:
    """Each layer's values at `cells`, which has a (row, column) for each point."""
    corner = cells.min(0)
    window = Window(*corner.tolist(), *(cells.max(0) + 1).tolist())
    return [values[tuple((cells - corner).T)] for values in read_layers(bands, window)]

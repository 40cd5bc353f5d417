"""A grid that is given by the size of its cells, and covers some polygons."""

import math
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj
from affine import Affine

from geoagg.errors import InputError
from geoagg.grid.crs import crs_name, crs_of, full_turn, parse_crs
from geoagg.grid.grid import Grid, is_rotated
from geoagg.grid.ground import cell_size, has_rotated_pole, metres_per_unit
from geoagg.settings.resolution import Resolution

_MOST_DISTORTION = 0.1  # of areas; with more, a cell would be far from the size that was asked for
_WIDEST_AZIMUTHAL = 60  # degrees from the centre; units that reach further get a map of the world
_WORLD = "EPSG:6933"


def sized_grid(
    polygons: gpd.GeoDataFrame, resolution: Resolution | None, crs: Any, first: Grid | None
) -> Grid:
    """A north-up grid around the polygons, with a margin.

    `first` is the first raster's grid. It gives the size or the CRS that is not stated, and in its
    own CRS the cells are aligned with its corner.
    """
    wkt = parse_crs(crs).to_wkt() if crs else _suitable_crs(polygons, resolution, first)
    turn = full_turn(wkt)
    if resolution is None:
        if first is None:
            raise InputError("There is no raster to take a cell size from. Give --resolution.")
        side = float(f"{cell_size(first) / metres_per_unit(wkt):.3g}")
    elif resolution.is_angle != bool(turn):
        other = "30s or 0.05deg" if turn else "1km or 250m"
        raise InputError(
            f"The cells of {crs_name(wkt)} cannot be {resolution} wide, as its axes are in other "
            f"units. Give a size such as {other}, or leave out --crs."
        )
    else:
        side = resolution.size * (turn / 360 if turn else 1 / metres_per_unit(wkt))

    is_aligned = (
        first is not None and crs_of(first.crs).equals(crs_of(wkt)) and not is_rotated(first)
    )
    x, y = (first.transform.c, first.transform.f) if first and is_aligned else (0.0, 0.0)
    west, south, east, north = _bounds(polygons, wkt)
    left = math.floor((west - x) / side) - 1
    top = math.ceil((north - y) / side) + 1
    columns = math.ceil((east - x) / side) + 1 - left
    rows = top - math.floor((south - y) / side) + 1
    if turn:
        columns = min(columns, math.ceil(turn / side - 1e-6))
    return Grid(wkt, Affine(side, 0, x + left * side, 0, -side, y + top * side), (rows, columns))


def _suitable_crs(
    polygons: gpd.GeoDataFrame, resolution: Resolution | None, first: Grid | None
) -> str:
    """The first raster's CRS if it suits the measure, or else one that does."""
    is_geographic = first is not None and bool(full_turn(first.crs))
    if resolution and resolution.is_angle:
        is_plain = first is not None and is_geographic and not has_rotated_pole(first.crs)
        return first.crs if first and is_plain else parse_crs("EPSG:4326").to_wkt()
    longitude, latitude, reach = _centre(polygons)
    if first and not is_geographic:
        scale = pyproj.Proj(first.crs).get_factors(longitude, latitude).areal_scale
        if abs(scale - 1) <= _MOST_DISTORTION:
            return first.crs
    centred = f"+proj=laea +lon_0={longitude:.0f} +lat_0={latitude:.0f} +datum=WGS84"
    return parse_crs(centred if reach <= _WIDEST_AZIMUTHAL else _WORLD).to_wkt()


def _centre(polygons: gpd.GeoDataFrame) -> tuple[float, float, float]:
    """The polygons' mean longitude and latitude, and how many degrees they reach from there."""
    vertices = polygons.geometry.to_crs("EPSG:4326").convex_hull.get_coordinates()
    longitude, latitude = np.radians(vertices.to_numpy().T)
    across = np.cos(latitude)
    directions = np.c_[across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    mean = directions.mean(0)
    x, y, z = mean / np.linalg.norm(mean)
    reach = np.arccos((directions @ [x, y, z]).min().clip(-1, 1))
    return math.degrees(math.atan2(y, x)), math.degrees(math.asin(z)), math.degrees(reach)


def _bounds(polygons: gpd.GeoDataFrame, wkt: str) -> tuple[float, ...]:
    """The polygons' west, south, east and north in a CRS, in which their edges may bend."""
    extent = polygons.total_bounds
    bounds = polygons.segmentize(max(extent[2:] - extent[:2]) / 500).to_crs(wkt).total_bounds
    if not np.isfinite(bounds).all():
        raise InputError(f"Some units lie off the map of {crs_name(wkt)}. Choose another --crs.")
    return tuple(bounds)

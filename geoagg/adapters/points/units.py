"""Which unit each point belongs to, by its place or by its code: a position, or -1."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from geoagg.adapters.points.source import DEGREES, Coordinates
from geoagg.errors import InputError, counted, listing, note, warn
from geoagg.grid.crs import describe_extent, parse_crs
from geoagg.grid.ground import metres_per_unit
from geoagg.io.tables import match_ids

_BATCH = 2**19
_SAMPLE = 2_000
_ZONE = 5  # degrees; within one, a local projection keeps distances to 0.1%
_METRES_PER_DEGREE = 110_000


def units_by_place(
    places: Coordinates, units: gpd.GeoDataFrame, id: str, snap: float
) -> np.ndarray:
    """Each point's position among the units, by its coordinates, or -1. Warns of those left out.

    A point on a border, or in an overlap, goes to the unit whose id sorts first.
    """
    order = np.argsort(units[id].astype(str).to_numpy(), kind="stable")
    polygons = units.geometry.iloc[order]
    found = _containing(places, polygons)
    if (found[places.known] < 0).mean() > 0.5:
        _check_usual_mistakes(places[places.known], polygons)
    outside = places.known & (found < 0)
    if snap and outside.any():
        found[outside] = _nearest(places[outside], polygons, snap)
        if snapped := (found[outside] >= 0).sum():
            note(f"Gave {counted(snapped, 'point')} to the nearest unit within {snap:g} m.")
        outside &= found < 0
    if (found < 0).all():
        x, y = polygons.total_bounds.reshape(2, 2).T
        raise InputError(
            f"No point lies in a unit. The points span {places.extent()}; the units span "
            f"{describe_extent(x, y, polygons.crs.to_wkt())}. Is each CRS right?"
        )
    if outside.any():
        warn(
            f"Left out {counted(outside.sum(), 'point')} outside every unit (counting from 0: "
            f"{listing(np.flatnonzero(outside))}). To give them to the nearest unit, set "
            f"{'a larger ' * bool(snap)}snap, in metres."
        )
    if len(rows := np.flatnonzero(~places.known)):
        warn(
            f"Left out {counted(len(rows), 'point')} without coordinates "
            f"(counting from 0: {listing(rows)})."
        )
    return np.where(found >= 0, order[found], -1)


def units_by_code(codes: pd.Series, ids: pd.Series) -> np.ndarray:
    """Each point's position among `ids`, by its code, or -1. Warns of those left out."""
    match = match_ids(codes, ids)
    if (unmatched := match.positions < 0).all():
        raise InputError(
            f"No point's {codes.name} ({listing(codes.unique(), 3)}) is a unit's "
            f"({listing(ids, 3)}). Are they the same kind of code?"
        )
    if unmatched.any():
        warn(
            f"Left out {counted(unmatched.sum(), 'point')} whose {codes.name} is no unit's: "
            f"{listing(codes[unmatched].astype(object).fillna('(blank)').unique())}."
        )
    return match.positions


def report_disagreement(codes: pd.Series, ids: pd.Series, found: np.ndarray) -> None:
    """Warn of points whose code names another unit than the one `found` by their place.

    Published coordinates are often displaced, while the counts follow the code.
    """
    stated = match_ids(codes, ids).positions
    if len(rows := np.flatnonzero((stated >= 0) & (found >= 0) & (stated != found))):
        warn(
            f"The place of {counted(len(rows), 'point')} is not in the unit that its {codes.name} "
            f"names, such as point {rows[0]}: in {ids.iloc[found[rows[0]]]}, not "
            f"{ids.iloc[stated[rows[0]]]}. The place was used. If the counts follow the code, "
            "set --assign code."
        )


def _containing(places: Coordinates, polygons: gpd.GeoSeries) -> np.ndarray:
    """The position of the first polygon that holds each point, or -1."""
    here = places.to(polygons.crs.to_wkt())
    shapes = polygons.to_numpy()
    first = np.full(len(here.x), len(shapes))
    known = np.flatnonzero(here.known)
    for rows in np.array_split(known, len(known) // _BATCH + 1):
        tree = shapely.STRtree(shapely.points(here.x[rows], here.y[rows]))
        polygon, point = tree.query(shapes, predicate="intersects")
        np.minimum.at(first, rows[point], polygon)
    return np.where(first < len(shapes), first, -1)


def _check_usual_mistakes(places: Coordinates, polygons: gpd.GeoSeries) -> None:
    """Refuse points that miss the units but would hit them with x and y swapped, or x negated."""
    sample = places[:: len(places.x) // _SAMPLE + 1]
    mistakes = {
        "x and y swapped. Put the longitude, or easting, first": (sample.y, sample.x),
        "the sign of x changed. Longitudes west of Greenwich are negative": (-sample.x, sample.y),
    }
    for mistake, (x, y) in mistakes.items():
        if (inside := (_containing(Coordinates(x, y, places.crs), polygons) >= 0).mean()) > 0.5:
            raise InputError(f"Most points lie in no unit, but {inside:.0%} would with {mistake}.")


def _nearest(places: Coordinates, polygons: gpd.GeoSeries, reach: float) -> np.ndarray:
    """The position of each point's nearest polygon within `reach` metres, or -1.

    Distances are measured on a local map of each zone.
    """
    degrees = parse_crs(DEGREES).to_wkt()
    outlines = polygons.segmentize(2_000 / metres_per_unit(polygons.crs.to_wkt())).to_crs(degrees)
    here = places.to(degrees)
    found = np.full(len(places.x), -1)
    zones = np.round(np.c_[here.x, here.y] / _ZONE) * _ZONE
    for lon, lat in np.unique(zones[here.known], axis=0):
        rows = np.flatnonzero((zones == (lon, lat)).all(1))
        north = _ZONE + reach / _METRES_PER_DEGREE
        east = north / np.cos(np.radians(min(abs(lat) + north, 89.9)))
        middles = lon + np.array([-360, 0, 360])
        boxes = shapely.box(middles - east, lat - north, middles + east, lat + north)
        near = np.unique(outlines.sindex.query(boxes)[1])
        local = pyproj.CRS(proj="aeqd", lon_0=lon, lat_0=lat, datum="WGS84").to_wkt()
        tree = shapely.STRtree(outlines.iloc[near].to_crs(local))
        at = here[rows].to(local)
        point, polygon = tree.query_nearest(shapely.points(at.x, at.y), max_distance=reach)
        first = np.full(len(rows), len(polygons))
        np.minimum.at(first, point, near[polygon])
        found[rows] = np.where(first < len(polygons), first, -1)
    return found

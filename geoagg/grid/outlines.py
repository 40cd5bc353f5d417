"""The units' polygons as plain arrays of edges: measured on the ground, and laid on a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import geopandas as gpd
import numpy as np
import shapely
from affine import Affine

from geoagg.errors import InputError
from geoagg.grid.crs import crs_name, parse_crs, transformer
from geoagg.grid.grid import Grid, Window, apply, columns_per_turn
from geoagg.grid.ground import is_equal_area, metres_per_unit, to_radians, zone_area

# Projections move vertices only. An edge of this many metres bends by about ten centimetres.
_LONGEST_EDGE = 2_000
# A vertex this near a cell's edge, in cells, is on it.
_SNAP = 1e-6
_VERTICES_SAMPLED = 100_000


@dataclass(frozen=True)
class Rings:
    """Closed rings, in the order of their units. Ring i is x and y [starts[i]:starts[i + 1]]."""

    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    unit: np.ndarray
    is_hole: np.ndarray

    @classmethod
    def of(cls, shapes: np.ndarray) -> Self:
        """The rings of an array of (multi)polygons, one for each unit."""
        polygons, unit = shapely.get_parts(shapes, return_index=True)
        rings, polygon = shapely.get_rings(polygons, return_index=True)
        x, y = np.ascontiguousarray(shapely.get_coordinates(rings).T)
        starts = np.r_[0, np.cumsum(shapely.get_num_coordinates(rings))]
        return cls(x, y, starts, unit[polygon], np.r_[False, polygon[1:] == polygon[:-1]])

    def spread(self, by_ring: np.ndarray) -> np.ndarray:
        """Repeat each ring's value for its vertices."""
        return np.repeat(by_ring, np.diff(self.starts))

    def reduce(self, ufunc: np.ufunc, by_vertex: np.ndarray) -> np.ndarray:
        """Reduce the values of each ring's vertices to one."""
        return ufunc.reduceat(by_vertex, self.starts[:-1])

    def steps(self, by_vertex: np.ndarray) -> np.ndarray:
        """The change from each vertex to the next, and 0 at a ring's last."""
        steps = np.diff(by_vertex, append=0)
        steps[self.starts[1:] - 1] = 0
        return steps

    def select(self, chosen: np.ndarray) -> "Rings":
        """The rings at these positions, which may repeat."""
        if np.array_equal(chosen, np.arange(len(self.unit))):
            return self
        sizes = np.diff(self.starts)[chosen]
        vertices = ranges(self.starts[chosen], sizes)
        starts = np.r_[0, np.cumsum(sizes)]
        return Rings(
            self.x[vertices], self.y[vertices], starts, self.unit[chosen], self.is_hole[chosen]
        )

    def divided(self, longest: float) -> "Rings":
        """The rings with each edge that is longer than `longest` cut into equal lengths."""
        east = self.steps(self.x)
        north = self.steps(self.y)
        counts = np.ceil(np.sqrt(east**2 + north**2) / longest).astype(np.int64).clip(1)
        if (counts == 1).all():
            return self
        along = ranges(np.zeros_like(counts), counts) / counts.repeat(counts)
        return replace(
            self,
            x=self.x.repeat(counts) + along * east.repeat(counts),
            y=self.y.repeat(counts) + along * north.repeat(counts),
            starts=np.r_[0, np.cumsum(counts)][self.starts],
        )

    def signed_areas(self) -> np.ndarray:
        """Each ring's area, positive where its left side runs towards greater y."""
        middles = self.x - self.spread(self.x[self.starts[:-1]]) + self.steps(self.x) / 2
        return -self.reduce(np.add, middles * self.steps(self.y))

    def by_unit(self, areas: np.ndarray, count: int) -> np.ndarray:
        """Each unit's area from those of the rings: its outer rings, less its holes."""
        return np.bincount(self.unit, np.where(self.is_hole, -1, 1) * np.abs(areas), count)


def ranges(firsts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The concatenation of ``arange(first, first + size)`` for each first value and size."""
    return np.repeat(firsts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())


@dataclass(frozen=True)
class Outlines:
    """Polygons in their own CRS: as `drawn`, and `fine`, with edges short enough to project."""

    crs: str
    ids: np.ndarray
    shapes: np.ndarray
    drawn: Rings
    fine: Rings
    ring_areas: np.ndarray

    @classmethod
    def of(cls, units: gpd.GeoDataFrame, id: str) -> Self:
        """The outlines of the polygons that `read_units` gives."""
        crs = units.crs.to_wkt()
        shapes = units.geometry.to_numpy()
        drawn = Rings.of(shapes)
        fine = drawn.divided(_LONGEST_EDGE / metres_per_unit(crs))
        return cls(crs, units[id].to_numpy(), shapes, drawn, fine, _ground_areas(fine, crs))

    def coordinates(self) -> dict[str, Any]:
        """`unit_lon`, `unit_lat` and `unit_area`, as a member dataset holds them."""
        longitude, latitude = self._centres()
        return {
            "unit_lon": ("unit_id", longitude),
            "unit_lat": ("unit_id", latitude),
            "unit_area": ("unit_id", self.fine.by_unit(self.ring_areas, len(self.ids))),
        }

    def _centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The longitude and latitude of each unit's centre.

        Its polygons' centroids are averaged as directions, so the antimeridian is no obstacle.
        """
        polygons, unit = shapely.get_parts(self.shapes, return_index=True)
        solid = ~shapely.is_empty(polygons)
        polygons = polygons[solid]
        unit = unit[solid]
        x, y = shapely.get_coordinates(shapely.centroid(polygons)).T
        if project := transformer(self.crs, parse_crs("EPSG:4326").to_wkt()):
            x, y = project.transform(x, y)
        with np.errstate(invalid="ignore"):
            lon = np.radians(x)
            lat = np.radians(y)
            directions = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
        weights = shapely.area(polygons)
        count = len(self.ids)
        a, b, c = (np.bincount(unit, weights * along, count) for along in directions)
        a[np.bincount(unit, minlength=count) == 0] = np.nan
        return np.degrees(np.arctan2(b, a)), np.degrees(np.arctan2(c, np.hypot(a, b)))

    def beyond(self, grid: Grid, windows: Sequence[Window]) -> np.ndarray:
        """The fraction of each unit's vertices that lie more than a cell outside all windows."""
        every = slice(None, None, len(self.fine.x) // _VERTICES_SAMPLED + 1)
        x = self.fine.x[every]
        y = self.fine.y[every]
        unit = self.fine.spread(self.fine.unit)[every]
        if project := transformer(self.crs, grid.crs):
            x, y = project.transform(x, y)
        x, y = np.nan_to_num(apply(~grid.transform, x, y), nan=-1e9, posinf=1e9, neginf=-1e9)
        if period := columns_per_turn(grid):
            x = (x + 1) % period - 1
        top, left, bottom, right = np.array([window.grown(1) for window in windows]).T
        outside = np.ones(len(x))
        count = len(self.ids)
        boxes = shapely.STRtree(shapely.box(left, top, right, bottom))
        outside[boxes.query(shapely.points(x, y))[0]] = 0
        return np.bincount(unit, outside, count) / np.bincount(unit, minlength=count).clip(1)

    def on(self, grid: Grid) -> tuple[Rings, np.ndarray]:
        """The rings that meet a grid, in its cells, and each unit's whole area in cells."""
        project = transformer(self.crs, grid.crs)
        rings = self.fine if project else self.drawn
        ground = self.ring_areas
        x, y = project.transform(rings.x, rings.y) if project else (rings.x, rings.y)
        x, y = apply(~grid.transform, x, y)
        rings = replace(rings, x=x, y=y)
        kept = np.flatnonzero(rings.reduce(np.logical_and, np.isfinite(x + y)))
        rings = rings.select(kept)
        period = columns_per_turn(grid)
        if project and period:
            rings = _unwrapped(rings, grid, period)
        elif project:
            whole = self._untorn(rings, kept, grid)
            rings = rings.select(whole)
            kept = kept[whole]
        count = len(self.ids)
        cells = rings.by_unit(rings.signed_areas(), count)
        projected = rings.by_unit(ground[kept], count)
        cells *= np.divide(
            self.fine.by_unit(ground, count), projected, out=np.ones(count), where=projected > 0
        )
        rings = _snapped(_rings_on_grid(rings, grid, period), cells)
        return rings, cells

    def _untorn(self, rings: Rings, kept: np.ndarray, grid: Grid) -> np.ndarray:
        """The positions of the rings that the cut in the grid's projection does not tear.

        Refuses a torn ring that reaches the grid. `kept` has each ring's position in `fine`.
        """
        east = rings.steps(rings.x) * grid.transform.a
        south = rings.steps(rings.y) * grid.transform.e
        stretched = np.hypot(east, south) * metres_per_unit(grid.crs) > 500 * _LONGEST_EDGE
        if stretched.any():  # Mercator stretches the poles as much, without tearing them
            drawn = self.fine.select(kept)
            _, latitude = to_radians(self.crs, drawn.x[stretched], drawn.y[stretched])
            stretched[stretched] = np.abs(latitude) < np.radians(89.8)
        torn = rings.reduce(np.logical_or, stretched)
        rows, columns = grid.shape
        inside = (rings.x > 0) & (rings.x < columns) & (rings.y > 0) & (rings.y < rows)
        if (harmed := torn & rings.reduce(np.logical_or, inside)).any():
            raise InputError(
                f"Unit {self.ids[self.fine.unit[kept[harmed][0]]]} crosses the edge of the map in "
                f"the grid's CRS, {crs_name(grid.crs)}. Cut the polygon there, or choose a "
                "grid that is centred on the units."
            )
        return np.flatnonzero(~torn)


def _ground_areas(rings: Rings, crs: str) -> np.ndarray:
    """Each ring's area, on a cylindrical equal-area map of the ellipsoid unless its own is one."""
    if len(rings.x):
        bounds = Affine(np.ptp(rings.x), 0, rings.x.min(), 0, -np.ptp(rings.y), rings.y.max())
        if is_equal_area(Grid(crs, bounds, (1, 1))):
            return np.abs(rings.signed_areas()) * metres_per_unit(crs) ** 2
    longitude, latitude = to_radians(crs, rings.x, rings.y)
    east = rings.steps(longitude)
    zone = zone_area(crs, latitude)
    east -= 2 * np.pi * np.round(east / (2 * np.pi))
    # A ring that goes round a pole is measured from that pole; any other, from its first vertex.
    start = zone[rings.starts[:-1]]
    polar = np.abs(rings.reduce(np.add, east)) > np.pi
    base = np.where(polar, np.copysign(zone_area(crs, np.array(np.pi / 2)), start), start)
    return np.abs(rings.reduce(np.add, east * (zone - rings.spread(base) + rings.steps(zone) / 2)))


def _unwrapped(rings: Rings, grid: Grid, period: float) -> Rings:
    """Undo the jumps of a full turn in projected longitudes, and close rings over their pole."""
    jumps = np.round(rings.steps(rings.x) / period)
    if not jumps.any():
        return rings
    turns = np.cumsum(jumps) - jumps
    x = rings.x - period * (turns - rings.spread(turns[rings.starts[:-1]]))
    polar = np.flatnonzero(rings.reduce(np.add, jumps))
    first = rings.starts[polar]
    end = rings.starts[polar + 1]
    equator = -grid.transform.f / grid.transform.e
    quarter = period * grid.transform.a / 4 / -grid.transform.e
    pole = equator + np.copysign(quarter, rings.y[first] - equator)
    places = np.repeat(end, 3)
    return replace(
        rings,
        x=np.insert(x, places, np.c_[x[end - 1], x[first], x[first]].ravel()),
        y=np.insert(rings.y, places, np.c_[pole, pole, rings.y[first]].ravel()),
        starts=rings.starts + 3 * np.searchsorted(polar, np.arange(len(rings.starts))),
    )


def _rings_on_grid(rings: Rings, grid: Grid, period: float | None) -> Rings:
    """The rings whose bounds meet the grid; on longitudes, once for each turn that does."""
    rows, columns = grid.shape
    shifts = np.array([0.0]) if period is None else period * np.arange(-2, 3)
    west, east = (rings.reduce(end, rings.x)[:, None] + shifts for end in (np.minimum, np.maximum))
    top, bottom = (rings.reduce(end, rings.y)[:, None] for end in (np.minimum, np.maximum))
    ring, turn = np.nonzero((east > 0) & (west < columns) & (bottom > 0) & (top < rows))
    rings = rings.select(ring)
    return replace(rings, x=rings.x + rings.spread(shifts[turn]))


def _snapped(rings: Rings, cells: np.ndarray) -> Rings:
    """Move vertices onto a cell's edge if they miss it only by rounding.

    `cells` is each unit's area in cells. A tiny unit gets less tolerance, so as not to vanish.
    """
    tolerance = rings.spread(_SNAP * np.minimum(cells, 1)[rings.unit])
    x, y = (np.where(np.abs(v - v.round()) < tolerance, v.round(), v) for v in (rings.x, rings.y))
    return replace(rings, x=x, y=y)

"""Sizes on the ground, on the Earth's ellipsoid, in any CRS."""

import math
from functools import lru_cache, partial
from typing import Any

import numpy as np

from geoagg.grid.crs import crs_of, full_turn, transformer
from geoagg.grid.grid import Grid, Window, apply
from geoagg.grid.interpolation import evaluate

_METRES_PER_RADIAN = 6_371_000
_WGS84_RADII = 6_378_137.0, 6_356_752.314245179
_AREA_TOLERANCE = 1e-7


def metres_per_unit(wkt: str) -> float:
    """Roughly how long one unit of the CRS's axes is."""
    crs = crs_of(wkt)
    factor = crs.axis_info[0].unit_conversion_factor
    return factor * _METRES_PER_RADIAN if crs.is_geographic else factor


def cell_size(grid: Grid) -> float:
    """Roughly the longer side of a cell, in metres."""
    a, b, _, d, e, _ = grid.transform[:6]
    return max(math.hypot(a, d), math.hypot(b, e)) * metres_per_unit(grid.crs)


def lattice_step(grid: Grid) -> int:
    """How many cells a projection can be interpolated over: about 64 km."""
    return int(2 ** np.clip(np.round(np.log2(64_000 / cell_size(grid))), 1, 7))


@lru_cache(maxsize=64)
def _geographic(wkt: str) -> str:
    """The WKT of the CRS's true longitude and latitude, from which a rotated pole's derive."""
    crs: Any = crs_of(wkt).geodetic_crs
    while crs.is_bound or crs.is_derived:
        crs = crs.source_crs
    return crs.to_wkt()


@lru_cache(maxsize=64)
def has_rotated_pole(wkt: str) -> bool:
    crs: Any = crs_of(wkt)
    return crs.is_geographic and crs.geodetic_crs.is_derived


def to_radians(wkt: str, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude on the CRS's own datum; NaN for a place that is off its map."""
    if project := transformer(wkt, _geographic(wkt)):
        x, y = project.transform(x, y)
    factor = crs_of(_geographic(wkt)).axis_info[0].unit_conversion_factor
    known = np.isfinite(x) & np.isfinite(y)
    return np.where(known, x * factor, np.nan), np.where(known, y * factor, np.nan)


def _ellipsoid(wkt: str) -> tuple[float, float]:
    """The equatorial radius and the eccentricity.

    A sphere, such as MODIS's, is only a way to draw the map: its latitudes are those of WGS 84.
    """
    ellipsoid: Any = crs_of(wkt).ellipsoid
    a = ellipsoid.semi_major_metre
    b = ellipsoid.semi_minor_metre
    if a == b and abs(a / _METRES_PER_RADIAN - 1) < 0.01:
        a, b = _WGS84_RADII
    return a, np.sqrt(1 - (b / a) ** 2)


def zone_area(wkt: str, latitude: np.ndarray) -> np.ndarray:
    """The area between the equator and a latitude, for each radian of longitude."""
    a, e = _ellipsoid(wkt)
    sine = np.sin(np.clip(latitude, -np.pi / 2, np.pi / 2))
    if e == 0:
        return a**2 * sine
    return a**2 * (1 - e**2) / 2 * (sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e)


def cell_areas(grid: Grid, window: Window) -> np.ndarray:
    """The ground area of each cell in m²."""
    if (by_row := areas_by_row(grid, window)) is not None:
        return np.repeat(by_row[:, None], window.shape[1], axis=1)
    field = partial(_projected_areas, grid)
    return evaluate(field, window, lattice_step(grid), atol=0, rtol=_AREA_TOLERANCE)[0][0]


def areas_by_row(grid: Grid, window: Window) -> np.ndarray | None:
    """The area of a cell in each row, if all in a row are alike."""
    if (turn := full_turn(grid.crs)) and not has_rotated_pole(grid.crs):
        radians = 2 * np.pi / turn
        latitudes = grid.transform.f + grid.transform.e * np.arange(window.top, window.bottom + 1)
        return -np.diff(zone_area(grid.crs, latitudes * radians)) * (grid.transform.a * radians)
    return np.full(window.shape[0], _nominal_area(grid)) if is_equal_area(grid) else None


@lru_cache(maxsize=64)
def is_equal_area(grid: Grid) -> bool:
    """Whether areas on the map are those on the ground, all over the grid."""
    if full_turn(grid.crs):
        return False
    rows, columns = np.meshgrid(*(np.linspace(0, size, 17) for size in grid.shape))
    scale = _area_at(grid, rows, columns) / _nominal_area(grid)
    return bool((np.abs(scale - 1) < _AREA_TOLERANCE).all())


def _nominal_area(grid: Grid) -> float:
    return abs(grid.transform.determinant) * metres_per_unit(grid.crs) ** 2


def _projected_areas(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The area of a cell, by Gauss's rule: one point for a small cell, four for a large one."""
    points = [0.5] if cell_size(grid) < 10_000 else [0.5 - 12**-0.5, 0.5 + 12**-0.5]
    densities = [_area_at(grid, rows + v, columns + u) for v in points for u in points]
    areas = np.mean(densities, axis=0)
    # A cell on the rim of a world map has its centre off the map, and its members on it.
    return np.where(np.isfinite(areas), areas, _nominal_area(grid))[None]


def cell_sides(grid: Grid, window: Window) -> np.ndarray:
    """For each cell, the metres east and north to the next column, and those to the next row."""
    field = partial(_sides, grid)
    return evaluate(field, window, lattice_step(grid), atol=1e-7 * cell_size(grid), rtol=0)[0]


def _sides(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The result of `cell_sides` at the given cells, with shape (4, *rows.shape)."""
    rows = rows + 0.5
    columns = columns + 0.5
    longitude, latitude = to_radians(grid.crs, *apply(grid.transform, columns, rows))
    sine = np.sin(longitude)
    cosine = np.cos(longitude)
    east = np.stack([-sine, cosine, 0 * sine], axis=-1)
    north = np.stack([-np.sin(latitude) * cosine, -np.sin(latitude) * sine, np.cos(latitude)], -1)
    sides = _tangents(grid, rows, columns)
    return np.array([(side * towards).sum(-1) for side in sides for towards in (east, north)])


def _area_at(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The ground area that a cell would have at the map's scale at each point, in m²."""
    return np.linalg.norm(np.cross(*_tangents(grid, rows, columns)), axis=-1)


def _tangents(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vectors in metres of a step of one column, and of one row, each with shape (..., 3).

    They are central differences in Earth-centred space, where no seam lies.
    """
    reach = 250 / cell_size(grid)
    across = _xyz(grid, rows, columns + reach) - _xyz(grid, rows, columns - reach)
    down = _xyz(grid, rows + reach, columns) - _xyz(grid, rows - reach, columns)
    return across / (2 * reach), down / (2 * reach)


def _xyz(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The Earth-centred x, y and z of places on the grid, in metres, with shape (..., 3)."""
    longitude, latitude = to_radians(grid.crs, *apply(grid.transform, columns, rows))
    a, e = _ellipsoid(grid.crs)
    normal = a / np.sqrt(1 - (e * np.sin(latitude)) ** 2)
    radius = normal * np.cos(latitude)
    height = normal * (1 - e**2) * np.sin(latitude)
    return np.stack([radius * np.cos(longitude), radius * np.sin(longitude), height], axis=-1)


def aspect(grid: Grid) -> float:
    """How much longer a step in y is on the ground than the same step in x, at the centre."""
    if not (turn := full_turn(grid.crs)):
        return 1.0
    _, latitude = apply(grid.transform, np.array(grid.shape[1] / 2), np.array(grid.shape[0] / 2))
    return float(1 / max(np.cos(2 * np.pi * latitude / turn), 0.1))

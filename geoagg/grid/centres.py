"""The grid whose cells have given centres, some of which may be absent or rounded."""

from dataclasses import dataclass

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from scipy.spatial import KDTree

from geoagg.grid.crs import full_turn, parse_crs, transformer
from geoagg.grid.grid import Grid

# How far a point may be from its cell's centre, in cells.
_EXACT = 1e-3  # so near that no other CRS is tried
_MOST_OFF = 0.1  # two decimals put a cell of 5' off by 0.06

_SAMPLE = 2_000
_NEARBY_ZONES = 0, -1, 1, -2, 2


@dataclass(frozen=True, eq=False)
class Placed:
    """Each point's row and column on a grid.

    `off` is the largest distance of a point from its cell's centre, in cells.
    """

    grid: Grid
    row: NDArray
    column: NDArray
    off: float

    @property
    def cell(self) -> NDArray:
        """Each point's cell, numbered along the rows of the grid."""
        return self.row * self.grid.shape[1] + self.column


def place_on_grid(x: NDArray, y: NDArray, crs: str, grid_crs: str | None = None) -> Placed | None:
    """Find the grid whose cell centres are these points in `crs`; None if there is none.

    The grid is in `grid_crs`, or else in `crs`. Degrees may also lie on a nearby UTM grid.
    """
    found = []
    for candidate in [grid_crs] if grid_crs else [crs, *_utm_zones(x, y, crs)]:
        project = transformer(crs, candidate)
        across, down = project.transform(x, y) if project else (x, y)
        placed = _fit_grid(across, down, candidate)
        if placed and placed.off < _EXACT:
            return placed
        found += [placed] if placed else []
    return min(found, key=lambda placed: placed.off, default=None)


def _utm_zones(x: NDArray, y: NDArray, crs: str) -> list[str]:
    """The WKT of the UTM zones around the points, nearest first, if they are in degrees."""
    if full_turn(crs) is None or np.ptp(x) > 30:
        return []
    middle = int((np.median(x) + 180) // 6)
    base = 32601 if np.median(y) > 0 else 32701
    return [parse_crs(f"EPSG:{base + (middle + k) % 60}").to_wkt() for k in _NEARBY_ZONES]


def _fit_grid(x: NDArray, y: NDArray, crs: str) -> Placed | None:
    """Fit a grid to points in its own CRS; None if they are not the centres of one."""
    points = np.unique(x + 1j * y).view(float).reshape(-1, 2)
    if len(points) < 2 or not np.isfinite(points).all():
        return None
    spacing = np.median(KDTree(points).query(points[:: len(points) // _SAMPLE + 1], 2)[0][:, 1])
    per_unit = 3600 if full_turn(crs) else 100  # cells are whole seconds or centimetres, or so
    column, width, west, across = _fit_axis(x, spacing, per_unit)
    row, height, top, down = _fit_axis(-y, spacing, per_unit)
    if max(across, down) > _MOST_OFF:
        return None
    grid = Grid(crs, Affine(width, 0, west, 0, -height, -top), (row.max() + 1, column.max() + 1))
    return Placed(grid, row, column, max(across, down))


def _fit_axis(
    values: NDArray, spacing: float, per_unit: int
) -> tuple[NDArray, float, float, float]:
    """Fit even steps to the coordinates along one axis.

    Returns each value's position, the step, the first edge, and the largest error in steps.
    """
    distinct, which = np.unique(values, return_inverse=True)
    line = np.r_[0, np.cumsum(np.diff(distinct) > spacing / 8)]  # nearer ones differ by rounding
    gaps = np.diff(np.bincount(line, distinct) / np.bincount(line))
    step = gaps[gaps < 1.5 * gaps.min()].mean() if len(gaps) else spacing
    position = np.r_[0, np.cumsum(np.rint(gaps / step))].astype(np.int64)[line]
    step = np.polyfit(position, distinct, 1)[0] if len(gaps) else step

    def laid_out(step: float, edge_step: float) -> tuple[float, float, float]:
        """The step, the first edge rounded to any `edge_step`, and the largest error."""
        edge = np.mean(distinct - step * (position + 0.5))
        edge = np.rint(edge / edge_step) * edge_step if edge_step else edge
        off = np.abs(edge + step * (position + 0.5) - distinct).max()
        return float(step), float(edge), off / min(step, 2 * spacing)

    fitted = laid_out(step, 0)
    tidy = np.rint(step * per_unit) / per_unit or step
    # Round numbers are the likelier, where they fit about as well.
    layouts = *(laid_out(tidy, each) for each in (tidy / 2, 0.5 / per_unit, 0)), fitted
    return position[which], *next(one for one in layouts if one[2] <= 1.5 * fitted[2] + 1e-9)

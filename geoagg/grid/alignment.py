"""Where the cells of one grid lie on another, the source."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from affine import Affine

from geoagg.grid.crs import full_turn, transformer
from geoagg.grid.grid import Grid, Window, apply, columns_per_turn, repeats_by_cell
from geoagg.grid.ground import lattice_step
from geoagg.grid.interpolation import evaluate

# A cell is distorted beyond either of these fractions of its size.
_BEND = 0.01  # by which the mean of its corners misses its centre
_TAPER = 0.05  # by which its opposite sides differ
# How many times a distorted cell is cut into quarters.
_FEWEST_CUTS = 3
_MOST_CUTS = 6

_CORNERS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])  # their rows, and their columns


class Pieces(NamedTuple):
    """Pieces of cells, each so small that its four corners describe its shape."""

    cell: np.ndarray  # the position of each piece's cell
    corners: np.ndarray  # (column or row in the source, corner, piece)
    fraction: np.ndarray  # of its cell
    gain: np.ndarray  # for each piece, makes up for the slivers that a seam runs through


def locate(source: Grid, grid: Grid, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The column and row in `source` of places in `grid`."""
    x, y = apply(grid.transform, columns, rows)
    if project := transformer(grid.crs, source.crs):
        if turn := full_turn(grid.crs):  # cells that are centred on a pole reach beyond it
            y = np.clip(y, -turn / 4, turn / 4)
        x, y = project.transform(x, y)
    return np.array(apply(~source.transform, x, y))


def shared_offset(source: Grid, grid: Grid) -> tuple[int, int] | None:
    """The row and column in `source` of the grid's first cell, if all cells coincide to 1/1000."""
    if transformer(grid.crs, source.crs):
        return None
    rows, columns = np.meshgrid([0, grid.shape[0]], [0, grid.shape[1]])
    x, y = locate(source, grid, rows, columns)
    if period := columns_per_turn(source):
        x -= period * np.round((x.mean() - source.shape[1] / 2) / period)
    down = round(y[0, 0])
    across = round(x[0, 0])
    error = max(np.abs(y - rows - down).max(), np.abs(x - columns - across).max())
    if period and not repeats_by_cell(source):
        beyond = max(-across, across + grid.shape[1] - source.shape[1])
        if beyond > max(period - source.shape[1], 0) + 1:  # it meets the source again, out of step
            return None
    return (down, across) if error < 1e-3 else None


def cells_in_one(source: Grid, grid: Grid) -> float:
    """How many of the source's cells a typical cell of the grid holds."""
    rows, columns = np.meshgrid(*(np.linspace(0, size - 1, 9) for size in grid.shape))
    here = locate(source, grid, rows, columns)
    with np.errstate(invalid="ignore"):
        across = locate(source, grid, rows, columns + 1) - here
        down = locate(source, grid, rows + 1, columns) - here
        areas = np.abs(across[0] * down[1] - across[1] * down[0])
    return float(np.median(areas[np.isfinite(areas)])) if np.isfinite(areas).any() else 1.0


def locate_corners(source: Grid, grid: Grid, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Where a window's cell corners lie in `source`, and which cells are distorted there.

    The first is (column or row in the source, row + 1, column + 1), the second (row, column). A
    distorted cell is not described by its corners: it lies across a seam of the source's map, over
    its rim, or near a pole.
    """
    corners = Window(window.top, window.left, window.bottom + 1, window.right + 1)
    field = partial(locate, source, grid)
    if transformer(grid.crs, source.crs) is None:
        rows, columns = np.ogrid[corners.top : corners.bottom, corners.left : corners.right]
        if nested := _nesting(source, grid):
            across, down, per_side = nested
            places = np.array(np.broadcast_arrays(columns + across, rows + down)) / per_side
        else:
            places = field(rows, columns)
        return places, np.zeros(window.shape, bool)
    places, rough = evaluate(field, corners, lattice_step(grid), atol=1e-4, rtol=0)
    distorted = rough[:-1, :-1].copy()
    if distorted.any():
        row, column = np.nonzero(distorted)
        around = places[:, row + _CORNERS[0, :, None], column + _CORNERS[1, :, None]]
        centres = field(row + window.top + 0.5, column + window.left + 0.5)
        distorted[row, column] = _is_distorted(source, around, centres)
    return places, distorted


def _nesting(source: Grid, grid: Grid) -> tuple[int, int, int] | None:
    """How the grid subdivides the source's cells, or None if it does not do so exactly.

    The result is the column and row at which the grid starts, in its own cells, and how many of
    those make one side of a source cell.

    Rounded coordinates would otherwise leave each cell a sliver of its neighbour.
    """
    per_side = round(abs(source.transform.a) / grid.transform.a)
    if per_side < 2:
        return None
    a, b, c, d, e, f = source.transform[:6]
    transform = Affine(a / per_side, b / per_side, c, d / per_side, e / per_side, f)
    rows, columns = source.shape
    offset = shared_offset(Grid(source.crs, transform, (rows * per_side, columns * per_side)), grid)
    return offset and (offset[1], offset[0], per_side)


def _is_distorted(
    source: Grid, corners: np.ndarray, centres: np.ndarray, slack: float = 1
) -> np.ndarray:
    """Whether each cell is too bent or tapered in `source` for its corners to describe it.

    `corners` is (column or row, corner, cell), and `slack` multiplies the tolerances. A cell that
    is wholly off the source's map is not distorted.
    """
    with np.errstate(invalid="ignore"):
        offsets = corners - centres[:, None]
        if period := columns_per_turn(source):
            offsets[0] -= period * np.round(offsets[0] / period)
        size = slack * np.ptp(offsets, axis=1) + 0.02  # far below a source cell, nothing matters
        taper = offsets[:, 0] - offsets[:, 1] - offsets[:, 2] + offsets[:, 3]
        is_faithful = (np.abs(offsets.mean(1)) <= _BEND * size).all(0)
        is_faithful &= (np.abs(taper) <= _TAPER * size).all(0)
        is_faithful &= np.isfinite(offsets).all((0, 1))
        if period:  # a cell around a pole has its corners evenly spread
            is_faithful &= np.ptp(offsets[0], axis=0) < period / 4
    return ~is_faithful & (np.isfinite(corners).all(0).any(0) | np.isfinite(centres).all(0))


def cut_up(source: Grid, grid: Grid, rows: np.ndarray, columns: np.ndarray) -> Pieces:
    """Cut the distorted cells at `rows` and `columns` into pieces that lie on the source's map."""
    cell, corners, fraction, torn = (
        np.concatenate(arrays, axis=-1)
        for arrays in zip(*_quarters(source, grid, rows, columns), strict=True)
    )
    on_map, kept = (np.bincount(cell, area) for area in (fraction, fraction * ~torn))
    cell = cell[~torn]
    corners = corners[..., ~torn]
    fraction = fraction[~torn]
    return Pieces(cell, corners, fraction, on_map[cell] / kept[cell])


def _quarters(
    source: Grid, grid: Grid, rows: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    """Quarter cells again and again, and yield the pieces that each round finishes.

    Each item has the pieces' cells, corners and fractions of a cell, and which are still torn.
    """
    cell = np.arange(len(rows))
    for cuts in range(1, _MOST_CUTS + 1):
        side = 0.5**cuts
        down, across = side * _CORNERS[:, :, None]
        cell = np.tile(cell, 4)
        rows = (rows + down).ravel()
        columns = (columns + across).ravel()
        if cuts < _FEWEST_CUTS:
            continue
        corners = locate(source, grid, rows + down, columns + across)
        centres = locate(source, grid, rows + side / 2, columns + side / 2)
        # The smallest pieces may be bent, but not torn: that puts the centre a quarter off or more.
        torn = _is_distorted(source, corners, centres, 0.2 / _BEND if cuts == _MOST_CUTS else 1)
        done = np.isfinite(corners).all((0, 1)) & (~torn | (cuts == _MOST_CUTS))
        yield cell[done], corners[..., done], np.full(done.sum(), side**2), torn[done]
        cell = cell[torn]
        rows = rows[torn]
        columns = columns[torn]

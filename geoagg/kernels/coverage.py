"""The exact fraction of each cell that a polygon covers.

Each edge adds its signed area to the cells that it crosses, and a running sum along each row gives
the coverage. Only the crossed cells are visited: between them the sum is constant, so the result
is a list of runs, and the cost goes with a polygon's perimeter, not with its area or its bounds.

Coordinates are in cells, x to the right and y down. An outer ring's left side runs down.
"""

import math

import numpy as np

from geoagg.kernels.compile import kernel, strict_kernel

# The columns of an array of runs. A run is some cells in one row with the same coverage.
UNIT, ROW, COLUMN, LENGTH = range(4)


def cover(
    edges: np.ndarray, pieces: np.ndarray, floors: np.ndarray, block: tuple[int, int, int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Find the runs of cells that polygons cover in a block (top, left, bottom, right).

    Returns the runs, by unit, row and column, and the covered fraction of each. `edges` are rows of
    x0, y0, x1, y1. A row of `pieces` is a unit, its first edge, and the end of its edges. Coverage
    up to a piece's floor is rounding, and gives no run.
    """
    top, left, bottom, right = block
    capacity = _trace(edges, pieces, block, np.empty((3, 0), np.int32), np.empty(0))
    places = np.empty((3, capacity), np.int32)
    steps = np.empty(capacity)
    count = _trace(edges, pieces, block, places, steps)
    order = np.arange(count, dtype=np.uint32)
    for keys, size in zip(places[::-1], (right - left, bottom - top, len(pieces)), strict=True):
        order = _sorted(order, keys, np.zeros(size + 1, np.int64), np.empty_like(order))
    runs = np.empty((count, 4), np.int32)
    fractions = np.empty(count)
    count = _sweep(places, steps, order, pieces, floors, block, runs, fractions)
    return runs[:count], fractions[:count]


@strict_kernel
def _trace(
    edges: np.ndarray, pieces: np.ndarray, block: tuple, places: np.ndarray, steps: np.ndarray
) -> int:
    """Write by how much the coverage steps up at each place (piece, row, column); count them.

    If `steps` is empty, it only returns a length that is enough for them.
    """
    top = float(block[0])
    left = float(block[1])
    bottom = float(block[2])
    right = float(block[3])
    count = 0
    for piece in range(len(pieces)):
        for edge in range(pieces[piece, 1], pieces[piece, 2]):
            x0 = edges[edge, 0]
            y0 = edges[edge, 1]
            x1 = edges[edge, 2]
            y1 = edges[edge, 3]
            sign = 1.0
            if y0 > y1:
                x0, y0, x1, y1, sign = x1, y1, x0, y0, -1.0
            if y0 == y1 or y1 <= top or y0 >= bottom or min(x0, x1) >= right:
                continue
            if len(steps) == 0:
                rows = min(y1, bottom) - max(y0, top)
                columns = min(max(x0, x1), right) - max(min(x0, x1), left)
                count += 3 * (int(rows) + 2) + 2 * (int(max(columns, 0.0)) + 2)
                continue
            slope = (x1 - x0) / (y1 - y0)
            for row in range(int(max(y0, top)), math.ceil(min(y1, bottom))):
                upper = max(y0, float(row))
                lower = min(y1, row + 1.0)
                enters = x0 + slope * (upper - y0)
                leaves = x1 if lower == y1 else x0 + slope * (lower - y0)
                west = min(enters, leaves)
                east = max(enters, leaves)
                if west >= right:
                    continue
                first = int(max(west, left))
                end = int(min(max(east + 2, left + 1), right))
                before = 0.0
                for column in range(first, end):
                    after = sign * (lower - upper) * right_of(west, east, column)
                    places[0, count] = piece
                    places[1, count] = row - block[0]
                    places[2, count] = column - block[1]
                    steps[count] = after - before
                    before = after
                    count += 1
    return count


@strict_kernel
def _sorted(order: np.ndarray, keys: np.ndarray, tally: np.ndarray, out: np.ndarray) -> np.ndarray:
    """A stable counting sort of `order` by `keys`."""
    for step in range(len(order)):
        tally[keys[step] + 1] += 1
    for key in range(1, len(tally)):
        tally[key] += tally[key - 1]
    for position in range(len(order)):
        key = keys[order[position]]
        out[tally[key]] = order[position]
        tally[key] += 1
    return out


@strict_kernel
def _sweep(
    places: np.ndarray,
    steps: np.ndarray,
    order: np.ndarray,
    pieces: np.ndarray,
    floors: np.ndarray,
    block: tuple,
    runs: np.ndarray,
    fractions: np.ndarray,
) -> int:
    """Add up the steps along each row of each piece, write the runs between, and count them."""
    top, left, _, right = block
    level = 0.0
    count = 0
    for position in range(len(order)):
        step = order[position]
        piece = places[0, step]
        row = places[1, step]
        column = places[2, step]
        end = right - left
        row_goes_on = False
        if position + 1 < len(order):
            following = order[position + 1]
            if places[0, following] == piece and places[1, following] == row:
                end = places[2, following]
                row_goes_on = True
        level += steps[step]
        if end > column and level > floors[piece]:
            runs[count, UNIT] = pieces[piece, 0]
            runs[count, LENGTH] = end - column
            runs[count, ROW] = top + row
            runs[count, COLUMN] = left + column
            fractions[count] = 1.0 if level > 1 - 1e-13 else level
            count += 1
        if not row_goes_on:
            level = 0.0
    return count


@strict_kernel
def right_of(west: float, east: float, column: int) -> float:
    """The fraction of a column that lies right of an edge running from x = west to x = east."""
    if east <= column:
        return 1.0
    if west >= column + 1:
        return 0.0
    start = max(west - column, 0.0)
    end = min(east - column, 1.0)
    inside = 1 - (start + end) / 2
    if west >= column and east <= column + 1:
        return inside
    return (max(column - west, 0.0) + (end - start) * inside) / (east - west)


@kernel
def gather(values: np.ndarray, top: int, left: int, runs: np.ndarray, out: np.ndarray) -> None:
    """Copy each run's cells to `out`, from an array whose first cell is (top, left)."""
    done = 0
    for run in range(len(runs)):
        source = values[runs[run, ROW] - top, runs[run, COLUMN] - left :]
        target = out[done:]
        for cell in range(runs[run, LENGTH]):
            target[cell] = source[cell]
        done += runs[run, LENGTH]


@kernel
def number_cells(runs: np.ndarray, width: int, out: np.ndarray) -> None:
    """Write row * width + column for each run's cells."""
    done = 0
    for run in range(len(runs)):
        first = runs[run, ROW] * width + runs[run, COLUMN]
        target = out[done:]
        for cell in range(runs[run, LENGTH]):
            target[cell] = first + cell
        done += runs[run, LENGTH]


@kernel
def paint(runs: np.ndarray, fractions: np.ndarray, top: int, left: int, total: np.ndarray) -> int:
    """Add each run's coverage to `total`, and count the cells that this takes beyond full."""
    overfull = 0
    for run in range(len(runs)):
        cells = total[runs[run, ROW] - top, runs[run, COLUMN] - left :]
        fraction = np.float32(fractions[run])
        for cell in range(runs[run, LENGTH]):
            cells[cell] += fraction
            overfull += cells[cell] > np.float32(1.001)
    return overfull

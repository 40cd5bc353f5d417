"""The exact fraction of each cell that a polygon covers.

Each edge adds its signed area to the cells that it crosses, and a running sum along each row gives
the coverage. Only the crossed cells are visited: between them the sum is constant, so the result
is a list of runs, and the cost goes with a polygon's perimeter, not with its area or its bounds.

Coordinates are in cells, x to the right and y down. An outer ring's left side runs down.
"""

import numpy as np

from geoagg.kernels.compile import kernel, strict_kernel

# The columns of an array of runs. A run is some cells in one row with the same coverage.
UNIT, ROW, COLUMN, LENGTH = range(4)


@strict_kernel
def cover(
    edges: np.ndarray, pieces: np.ndarray, floors: np.ndarray, block: tuple[int, int, int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The runs of a block (top, left, bottom, right), by unit, row and column, and their coverage.

    `edges` are rows of x0, y0, x1, y1. A row of `pieces` is a unit, its first edge, and the end
    of its edges. Coverage up to a piece's floor is rounding, and gives no run.
    """
    top, left, bottom, right = block
    total, most = 0, 0
    for piece in range(len(pieces)):
        room = _room(edges[pieces[piece, 1] : pieces[piece, 2]], block)
        total, most = total + room, max(most, room)
    runs, fractions = np.empty((total, 4), np.int32), np.empty(total)
    places, steps = np.empty((2, most), np.int64), np.empty(most)
    orders = np.empty((2, most), np.int64)
    tally = np.empty(max(bottom - top, right - left) + 3, np.int64)
    used = 0
    for piece in range(len(pieces)):
        count = _trace(edges[pieces[piece, 1] : pieces[piece, 2]], block, places, steps)
        for step in range(count):
            orders[0, step] = step
        _sort(places[1, :count], orders[0], orders[1], tally)
        _sort(places[0, :count], orders[1], orders[0], tally)
        level = 0.0
        for position in range(count):
            step = orders[0, position]
            row, column, end = places[0, step], places[1, step], right - left
            level += steps[step]
            row_goes_on = position + 1 < count and places[0, orders[0, position + 1]] == row
            if row_goes_on:
                end = places[1, orders[0, position + 1]]
            if end > column and level > floors[piece]:
                runs[used, UNIT], runs[used, LENGTH] = pieces[piece, 0], end - column
                runs[used, ROW], runs[used, COLUMN] = top + row, left + column
                fractions[used] = 1.0 if level > 1 - 1e-13 else level
                used += 1
            if not row_goes_on:
                level = 0.0
    return runs[:used], fractions[:used]


@strict_kernel
def _room(edges: np.ndarray, block: tuple[int, int, int, int]) -> int:
    """No fewer than the steps that `_trace` will write."""
    top, left, bottom, right = block
    room = 0
    for edge in range(len(edges)):
        x0, y0, x1, y1 = edges[edge, 0], edges[edge, 1], edges[edge, 2], edges[edge, 3]
        rows = min(max(y0, y1), bottom) - max(min(y0, y1), top)
        columns = min(max(x0, x1), right) - max(min(x0, x1), left)
        if rows > 0 and min(x0, x1) < right:
            room += 3 * (int(rows) + 2) + 2 * (int(max(columns, 0.0)) + 2)
    return room


@strict_kernel
def _trace(
    edges: np.ndarray, block: tuple[int, int, int, int], places: np.ndarray, steps: np.ndarray
) -> int:
    """Write by how much the coverage steps up at each (row, column) of the block; count them."""
    top, left, bottom, right = block
    count = 0
    for edge in range(len(edges)):
        x0, y0, x1, y1 = edges[edge, 0], edges[edge, 1], edges[edge, 2], edges[edge, 3]
        sign = 1.0
        if y0 > y1:
            x0, y0, x1, y1, sign = x1, y1, x0, y0, -1.0
        if y0 == y1 or y1 <= top or y0 >= bottom or min(x0, x1) >= right:
            continue
        slope = (x1 - x0) / (y1 - y0)
        for row in range(int(max(y0, top)), int(np.ceil(min(y1, bottom)))):
            upper, lower = max(y0, row), min(y1, row + 1)
            enters = x0 + slope * (upper - y0)
            leaves = x1 if lower == y1 else x0 + slope * (lower - y0)
            west, east = min(enters, leaves), max(enters, leaves)
            if west >= right:
                continue
            before = 0.0
            for column in range(int(max(west, left)), int(min(max(east + 2, left + 1), right))):
                after = sign * (lower - upper) * right_of(west, east, column)
                places[0, count], places[1, count] = row - top, column - left
                steps[count] = after - before
                before = after
                count += 1
    return count


@strict_kernel
def right_of(west: float, east: float, column: int) -> float:
    """The fraction of a column that lies right of an edge running from x = west to x = east."""
    if east <= column:
        return 1.0
    if west >= column + 1:
        return 0.0
    start, end = max(west - column, 0.0), min(east - column, 1.0)
    inside = 1 - (start + end) / 2
    if west >= column and east <= column + 1:
        return inside
    return (max(column - west, 0.0) + (end - start) * inside) / (east - west)


@strict_kernel
def _sort(keys: np.ndarray, order: np.ndarray, result: np.ndarray, tally: np.ndarray) -> None:
    """A stable counting sort of `order` by `keys`."""
    low, high = len(tally), 0
    for key in keys:
        low, high = min(low, key), max(high, key)
    for key in range(low, high + 2):
        tally[key] = 0
    for key in keys:
        tally[key + 1] += 1
    for key in range(low, high):
        tally[key + 1] += tally[key]
    for position in range(len(keys)):
        key = keys[order[position]]
        result[tally[key]] = order[position]
        tally[key] += 1


@kernel
def gather(values: np.ndarray, top: int, left: int, runs: np.ndarray, out: np.ndarray) -> None:
    """Copy each run's cells to `out`, from an array whose first cell is (top, left)."""
    done = 0
    for run in range(len(runs)):
        source, target = values[runs[run, ROW] - top, runs[run, COLUMN] - left :], out[done:]
        for cell in range(runs[run, LENGTH]):
            target[cell] = source[cell]
        done += runs[run, LENGTH]


@kernel
def number_cells(runs: np.ndarray, width: int, out: np.ndarray) -> None:
    """Write row * width + column for each run's cells."""
    done = 0
    for run in range(len(runs)):
        first, target = runs[run, ROW] * width + runs[run, COLUMN], out[done:]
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

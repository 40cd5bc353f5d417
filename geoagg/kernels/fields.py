"""Between members and a coarse lattice over their grid.

`layout` is (grid width, cells to a lattice cell down, and across, first lattice row, and column).
"""

import numpy as np
from numpy.typing import NDArray

from geoagg.kernels.compile import kernel

_SLOTS = 2**14


@kernel
def _stretch(cell: NDArray, start: int, stop: int, width: int) -> tuple[int, int, int]:
    """The row and column of member `start`, and how many from it on lie side by side."""
    row, column = divmod(cell[start], width)
    length, most = 1, min(stop - start, width - column)
    while length < most and cell[np.uint64(start + length)] == cell[start] + length:
        length += 1
    return row, column, length


@kernel
def _between(position: int, factor: int, first: int, count: int) -> tuple[int, float]:
    """The lattice row or column before a grid's, and the part of the way to the next."""
    exact = min(max((position + 0.5) / factor - 0.5 - first, 0.0), count - 1.0)
    before = min(int(exact), count - 2)
    return before, exact - before


@kernel
def add_field(index: NDArray, cell: NDArray, layout: NDArray, field: NDArray) -> None:
    """Add to a (row, member) index a (lattice row, lattice column, row) field, bilinearly.

    The lattice is at least two cells each way, and its edge values hold beyond it.
    """
    width, down, across, top, left = layout[0], layout[1], layout[2], layout[3], layout[4]
    before, part, line = np.empty(width, np.uint32), np.empty(width), np.empty(field.shape[1])
    for column in range(width):
        before[column], part[column] = _between(column, across, left, field.shape[1])
    start, one = 0, np.uint32(1)  # unsigned positions need no test for wraparound
    while start < len(cell):
        row, column, length = _stretch(cell, start, len(cell), width)
        r, y = _between(row, down, top, field.shape[0])
        first, first_column = np.uint64(start), np.uint64(column)
        for k in range(len(index)):
            for c in range(before[column], before[column + length - 1] + one + one):
                line[c] = field[r, c, k] * (1 - y) + field[r + 1, c, k] * y
            for i in range(np.uint64(length)):
                c, x = before[first_column + i], part[first_column + i]
                index[k, first + i] += line[c] + x * (line[c + one] - line[c])
        start += length


@kernel
def gather(
    shares: NDArray, area: NDArray, cell: NDArray, starts: NDArray, layout: NDArray, shape: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Merge the members of each run that share a lattice cell.

    Returns each merged member's run, its flat lattice cell, and its (class) areas. Lattice cells
    take turns at a few slots, so in a long run one may come twice.
    """
    slot = np.full(_SLOTS, -1, np.int32)
    runs, places = np.empty(len(cell), np.int32), np.empty(len(cell), np.int32)
    sums, count = np.empty((len(cell), len(shares))), 0
    for run in range(len(starts) - 1):
        first, start = count, starts[run]
        while start < starts[run + 1]:
            row, column, length = _stretch(cell, start, starts[run + 1], layout[0])
            r = min(max(row // layout[1] - layout[3], 0), shape[0] - 1)
            (c, used), end = divmod(column, layout[2]), start + length
            while start < end:
                stop = min(start + layout[2] - used, end)
                place = r * shape[1] + min(max(c - layout[4], 0), shape[1] - 1)
                merged = slot[place % _SLOTS]
                if merged < first or places[merged] != place:
                    merged = slot[place % _SLOTS] = count
                    runs[count], places[count] = run, place
                    for k in range(len(shares)):
                        sums[count, k] = 0.0
                    count += 1
                for k in range(len(shares)):
                    total = 0.0
                    for i in range(np.uint64(start), np.uint64(stop)):
                        total += area[i] * shares[k, i]
                    sums[merged, k] += total
                start, c, used = stop, c + 1, 0
    return runs[:count].copy(), places[:count].copy(), sums[:count].copy()

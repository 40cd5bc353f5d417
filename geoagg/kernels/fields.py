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
    length = 1
    most = min(stop - start, width - column)
    while length < most and cell[np.uint64(start + length)] == cell[start] + length:
        length += 1
    return row, column, length


@kernel
def _between(position: int, factor: int, first: int, count: int) -> tuple[int, float]:
    """The lattice row or column before a grid's, and the fraction of the way to the next."""
    exact = min(max((position + 0.5) / factor - 0.5 - first, 0.0), count - 1.0)
    before = min(int(exact), count - 2)
    return before, exact - before


@kernel
def add_field(index: NDArray, cell: NDArray, layout: NDArray, field: NDArray) -> None:
    """Add to a (row, member) index a (lattice row, lattice column, row) field, bilinearly.

    The lattice is at least two cells each way, and its edge values hold beyond it.
    """
    width = layout[0]
    down = layout[1]
    across = layout[2]
    top = layout[3]
    left = layout[4]
    before = np.empty(width, np.uint32)
    fraction = np.empty(width)
    line = np.empty(field.shape[1])
    for column in range(width):
        before[column], fraction[column] = _between(column, across, left, field.shape[1])
    start = 0
    one = np.uint32(1)  # unsigned positions need no test for wraparound
    while start < len(cell):
        row, column, length = _stretch(cell, start, len(cell), width)
        r, y = _between(row, down, top, field.shape[0])
        first = np.uint64(start)
        first_column = np.uint64(column)
        for k in range(len(index)):
            for c in range(before[column], before[column + length - 1] + one + one):
                line[c] = field[r, c, k] * (1 - y) + field[r + 1, c, k] * y
            for i in range(np.uint64(length)):
                c = before[first_column + i]
                x = fraction[first_column + i]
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
    runs = np.empty(len(cell), np.int32)
    places = np.empty(len(cell), np.int32)
    sums = np.empty((len(cell), len(shares)))
    count = 0
    for run in range(len(starts) - 1):
        first = count
        start = starts[run]
        while start < starts[run + 1]:
            row, column, length = _stretch(cell, start, starts[run + 1], layout[0])
            r = min(max(row // layout[1] - layout[3], 0), shape[0] - 1)
            c, used = divmod(column, layout[2])
            end = start + length
            while start < end:
                stop = min(start + layout[2] - used, end)
                place = r * shape[1] + min(max(c - layout[4], 0), shape[1] - 1)
                merged = slot[place % _SLOTS]
                if merged < first or places[merged] != place:
                    merged = slot[place % _SLOTS] = count
                    runs[count] = run
                    places[count] = place
                    for k in range(len(shares)):
                        sums[count, k] = 0.0
                    count += 1
                for k in range(len(shares)):
                    total = 0.0
                    for i in range(np.uint64(start), np.uint64(stop)):
                        total += area[i] * shares[k, i]
                    sums[merged, k] += total
                start = stop
                c = c + 1
                used = 0
    return runs[:count].copy(), places[:count].copy(), sums[:count].copy()

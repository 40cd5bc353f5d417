"""The factors L D L' of a sparse symmetric matrix that needs no pivoting.

A fit factorises one pattern dozens of times, each time with a hundred right-hand sides. SuperLU
orders it anew every time, and solves for one side after another. See Davis (2006), Direct methods
for sparse linear systems, chapter 4.

L has ones on its diagonal. What lies below is held by column: `starts`, `rows` and `values`.
"""

import numpy as np
from numpy.typing import NDArray

from geoagg.kernels.compile import kernel


@kernel
def fill(starts: NDArray, columns: NDArray, out: NDArray) -> int:
    """Find where L has entries, from the pattern of the matrix's lower triangle by row.

    Writes as many (row, column) pairs as `out` holds, and returns the number of them all.
    """
    parent = np.empty(len(starts), np.int64)
    seen = np.empty(len(starts), np.int64)
    count = 0
    for row in range(len(starts) - 1):
        parent[row] = -1
        seen[row] = row
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            while seen[column] != row:  # up the elimination tree
                if count < len(out):
                    out[count, 0] = row
                    out[count, 1] = column
                if parent[column] < 0:
                    parent[column] = row
                seen[column] = row
                column = parent[column]
                count = count + 1
    return count


@kernel
def eliminate(
    starts: NDArray,
    rows: NDArray,
    row_starts: NDArray,
    by_row: NDArray,
    values: NDArray,
    diagonal: NDArray,
    sides: NDArray,
) -> None:
    """In place, turn a matrix into L and D, and the (row, side) `sides` into L⁻¹ times them.

    `by_row` has the column and the position of each of L's entries, row after row.
    """
    work = np.empty(len(diagonal))
    for j in range(len(diagonal)):
        for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            work[rows[entry]] = values[entry]
        for earlier in range(row_starts[j], row_starts[j + 1]):
            k = by_row[earlier, 0]
            position = by_row[earlier, 1]
            value = values[position]
            factor = value * diagonal[k]
            diagonal[j] -= factor * value
            for entry in range(np.uint64(position + 1), np.uint64(starts[k + 1])):
                work[rows[entry]] -= factor * values[entry]
            solved = sides[k]
            target = sides[j]
            for side in range(len(target)):
                target[side] -= value * solved[side]
        for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            values[entry] = work[rows[entry]] / diagonal[j]


@kernel
def substitute_back(starts: NDArray, rows: NDArray, values: NDArray, side: NDArray) -> None:
    """In place, turn `side` into L'⁻¹ times it."""
    for j in range(len(side) - 1, -1, -1):
        for entry in range(starts[j], starts[j + 1]):
            side[j] -= values[entry] * side[rows[entry]]

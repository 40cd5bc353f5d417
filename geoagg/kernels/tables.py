"""Functions of one layer, read from a table."""

import numpy as np
from numpy.typing import NDArray

from geoagg.kernels.compile import kernel
from geoagg.kernels.vector import TILE, add_index, new_tile

_GUIDES = 2048


@kernel
def add_interpolated(values: NDArray, knots: NDArray, table: NDArray, out: NDArray) -> None:
    """Add to (row, member) `out` the rows of a (row, knot) table, held at its ends."""
    low, high, last = knots[0], knots[-1], len(knots) - 2
    # Even steps point at the knot below them, from which the right one is seldom far.
    guide, per_step, at = np.empty(_GUIDES + 1, np.uint32), _GUIDES / (high - low), 0
    for step in range(_GUIDES + 1):
        while at < last and (knots[at + 1] - low) * per_step < step:
            at += 1
        guide[step] = at
    lines = np.empty((len(table), last + 1, 2))  # a height and a slope, side by side
    for row in range(len(table)):
        for at in range(last + 1):
            width = max(knots[at + 1] - knots[at], 1e-300)
            lines[row, at, 0] = table[row, at]
            lines[row, at, 1] = (table[row, at + 1] - table[row, at]) / width

    below, beyond, one = np.empty(TILE, np.uint32), np.empty(TILE), np.uint32(1)
    for start in range(0, len(values), TILE):
        piece = values[start : start + TILE]
        for i in range(len(piece)):
            x = piece[i] if piece[i] > low else low
            beyond[i] = x = x if x < high else high
            below[i] = np.uint32((x - low) * per_step)
        for i in range(len(piece)):
            x, knot = beyond[i], guide[below[i]]
            knot += np.uint32(x > knots[knot + one])  # the usual step, with no branch to mispredict
            while x > knots[knot + one]:
                knot += one
            below[i], beyond[i] = knot, x - knots[knot]
        for row in range(len(table)):
            line, target = lines[row], out[row, start : start + TILE]
            for i in range(len(piece)):
                target[i] += line[below[i], 0] + beyond[i] * line[below[i], 1]


@kernel
def add_pair_products(values: NDArray, coefficients: NDArray, out: NDArray) -> None:
    """Add to each row of `out` its (row, pair) coefficients times each pair of rows of `values`."""
    if coefficients.shape[1] == 0:
        return
    products = new_tile(coefficients.shape[1])
    for start in range(0, values.shape[1], TILE):
        size, pair = min(TILE, values.shape[1] - start), 0
        for a in range(len(values)):
            for b in range(a + 1, len(values)):
                first, second = values[a, start:], values[b, start:]
                for i in range(size):
                    products[pair, i] = first[i] * second[i]
                pair += 1
        for row in range(len(coefficients)):
            add_index(products, size, coefficients[row], out[row, start:])

"""Functions of layers, read from tables."""

import numpy as np
from numpy.typing import NDArray

from geoagg.kernels.compile import kernel
from geoagg.kernels.vector import TILE, add_index, new_tile

_STEPS = 2048


def guide_to(knots: NDArray) -> NDArray:
    """A table of the knot below each of many even steps, where a search for a knot can start."""
    steps = (knots - knots[0]) * (_STEPS / (knots[-1] - knots[0]))
    below = np.searchsorted(steps, np.arange(_STEPS + 1) - 1e-6) - 1  # allowing for rounding
    return below.clip(0, len(knots) - 2).astype(np.uint32)


def as_lines(knots: NDArray, heights: NDArray) -> NDArray:
    """Turn (row, knot) heights into segments, with shape (row, interval, [height, slope])."""
    return np.dstack([heights[:, :-1], np.diff(heights) / np.diff(knots).clip(1e-300)])


@kernel
def add_curves(
    values: NDArray, knots: NDArray, guides: NDArray, lines: NDArray, pairs: NDArray, out: NDArray
) -> None:
    """Add to (row, member) `out` each layer's `lines` at its values, held at their ends.

    The first four arguments are by layer. If the (row, pair) coefficients `pairs` have any columns,
    `lines` has one more row, and they multiply the products of each two layers' values of that row.
    """
    n_layers = len(values)
    n_rows = len(out)
    n_pairs = pairs.shape[1]
    below = np.empty(TILE, np.uint32)
    beyond = np.empty(TILE)
    one = np.uint32(1)
    factors = new_tile(n_layers)
    products = new_tile(n_pairs)
    for start in range(0, out.shape[1], TILE):
        size = min(TILE, out.shape[1] - start)
        for layer in range(n_layers):
            piece = values[layer, start:]
            edges = knots[layer]
            guide = guides[layer]
            low = edges[0]
            high = edges[-1]
            per_step = _STEPS / (high - low)
            for i in range(size):
                x = piece[i] if piece[i] > low else low
                beyond[i] = x = x if x < high else high
                below[i] = np.uint32((x - low) * per_step)
            for i in range(size):
                x = beyond[i]
                knot = guide[below[i]]
                knot += np.uint32(x > edges[knot + one])  # the usual step, with no branch
                while x > edges[knot + one]:
                    knot += one
                below[i] = knot
                beyond[i] = x - edges[knot]
            for row in range(n_rows):
                line = lines[layer, row]
                target = out[row, start:]
                for i in range(size):
                    target[i] += line[below[i], 0] + beyond[i] * line[below[i], 1]
            if n_pairs:
                line = lines[layer, n_rows]
                for i in range(size):
                    factors[layer, i] = line[below[i], 0] + beyond[i] * line[below[i], 1]
        if n_pairs:
            pair = 0
            for a in range(n_layers):
                for b in range(a + 1, n_layers):
                    for i in range(size):
                        products[pair, i] = factors[a, i] * factors[b, i]
                    pair += 1
            for row in range(n_rows):
                add_index(products, size, pairs[row], out[row, start:])

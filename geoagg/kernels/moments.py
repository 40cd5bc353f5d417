"""Sums that describe a design before it is fitted."""

import numpy as np
from numpy.typing import NDArray

from geoagg.kernels.compile import kernel
from geoagg.kernels.vector import TILE, add_squares, load_tile, new_tile, padded


@kernel
def run_starts(unit: NDArray) -> NDArray:
    """Where each run of equal units starts, followed by the end."""
    changes = 0
    for i in range(len(unit) - 1):
        changes += unit[i] != unit[i + 1]
    starts = np.zeros(changes + 2 if len(unit) else 1, np.int64)
    run = 1
    for i in range(len(unit) - 1):
        if unit[i] != unit[i + 1]:
            starts[run] = i + 1
            run += 1
    starts[-1] = len(unit)
    return starts


@kernel
def design_moments(
    terms: NDArray, area: NDArray, starts: NDArray, center: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Area by run, area-weighted sums of (x - center) by run, and of their cross products.

    `terms` are `addresses`. Only the products' upper triangle is filled.
    """
    n_terms = len(terms)
    n_runs = len(starts) - 1
    run_area = np.zeros(n_runs)
    run_sums = np.zeros((n_runs, n_terms))
    products = np.zeros((n_terms, n_terms))
    tile = new_tile(padded(n_terms))
    weight = new_tile(1)[0]
    unscaled = np.ones(n_terms)
    for run in range(n_runs):
        for start in range(starts[run], starts[run + 1], TILE):
            size = min(TILE, starts[run + 1] - start)
            load_tile(terms, start, size, center, unscaled, tile)
            total = 0.0
            areas = area[start : start + size]
            for i in range(size):
                weight[i] = areas[i]
                total += areas[i]
            run_area[run] += total
            for term in range(n_terms):
                total = 0.0
                for i in range(size):
                    total += weight[i] * tile[term, i]
                run_sums[run, term] += total
            add_squares(weight, tile, size, products)
    return run_area, run_sums, products

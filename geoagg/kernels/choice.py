"""Sums over sets of alternatives. Set s is ``index[row[s], start[s]:stop[s]]``."""

import numpy as np
from numpy.typing import NDArray

from geoagg.kernels.compile import kernel
from geoagg.kernels.vector import TILE, vector_exp


@kernel
def log_sums(index: NDArray, row: NDArray, start: NDArray, stop: NDArray) -> NDArray:
    """The log of each set's sum of exp(index), computed without overflow."""
    logs = np.empty(len(row))
    for s in range(len(row)):
        values = index[row[s], start[s] : stop[s]]
        largest = -np.inf
        total = 0.0
        for j in range(len(values)):
            largest = values[j] if values[j] > largest else largest
        for j in range(len(values)):
            total += vector_exp(values[j] - largest)
        logs[s] = largest + np.log(total)
    return logs


@kernel
def set_means(
    index: NDArray,
    sets: tuple[NDArray, NDArray, NDArray],
    logs: NDArray,
    weight: NDArray,
    shared: NDArray,
    pair: NDArray,
) -> tuple[NDArray, NDArray, NDArray]:
    """Each set's means of (term, column) `shared` and of (term, row, column) `pair` values.

    The means are under the probabilities exp(index - log). The third result is those
    probabilities times their set's weight, summed over the sets.
    """
    row, start, stop = sets
    of_shared = np.zeros((len(row), len(shared)))
    of_pair = np.zeros((len(row), len(pair)))
    mass = np.zeros(index.shape)
    chance = np.empty(TILE)
    for s in range(len(row)):
        log = logs[s]
        factor = weight[s]
        for first in range(start[s], stop[s], TILE):
            last = min(first + TILE, stop[s])
            values = index[row[s], first:last]
            target = mass[row[s], first:last]
            for j in range(len(values)):
                chance[j] = vector_exp(values[j] - log)
            for j in range(len(values)):
                target[j] += factor * chance[j]
            for term in range(len(shared)):
                of_shared[s, term] += _dot(shared[term, first:last], chance)
            for term in range(len(pair)):
                of_pair[s, term] += _dot(pair[term, row[s], first:last], chance)
    return of_shared, of_pair, mass


@kernel
def group_sums(values: NDArray, weight: NDArray, group: NDArray, n_groups: int) -> NDArray:
    """Weighted sums of (term, row, column) values by the group of each (row, column).

    An argument with a single row serves for all rows.
    """
    sums = np.zeros((len(values), max(values.shape[1], len(weight)), n_groups))
    for row in range(sums.shape[1]):
        factor = weight[row % len(weight)]
        place = group[row % len(group)]
        for term in range(len(values)):
            source = values[term, row % values.shape[1]]
            target = sums[term, row]
            for j in range(len(source)):
                target[place[j]] += factor[j] * source[j]
    return sums


@kernel
def _dot(values: NDArray, factors: NDArray) -> float:
    total = 0.0
    for j in range(len(values)):
        total += values[j] * factors[j]
    return total

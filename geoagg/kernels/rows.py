"""Sums over a (member, term) matrix. With a hundred terms, rows are quicker than columns."""

import numpy as np
from numpy.typing import NDArray

from geoagg.kernels.compile import kernel
from geoagg.kernels.vector import vector_exp

_STRETCH = 128  # members that are read twice, while they are in the cache


@kernel
def logit_sums(
    terms: NDArray,
    area: NDArray,
    offset: NDArray,
    starts: NDArray,
    coefficients: NDArray,
    effects: NDArray,
) -> tuple[NDArray, NDArray]:
    """Sum a binary logit G by run, with A the area and one of `effects` added in each run.

    Returns the (run, 2) sums of A (1 - G) and A G, and the (run, term) sums of A G (1 - G) x.
    """
    sums = np.zeros((len(effects), 2))
    slopes = np.zeros((len(effects), len(coefficients)))
    index = np.empty(_STRETCH)
    for run in range(len(effects)):
        for start in range(starts[run], starts[run + 1], _STRETCH):
            first = np.uint64(start)
            size = np.uint64(min(_STRETCH, starts[run + 1] - start))
            for i in range(size):
                total = effects[run] + offset[first + i]
                for term in range(len(coefficients)):
                    total += coefficients[term] * terms[first + i, term]
                index[i] = total
            rest = own = 0.0
            for i in range(size):
                odds = vector_exp(-abs(index[i]))
                larger = area[first + i] / (1 + odds)
                rest += larger * odds if index[i] > 0 else larger
                own += larger if index[i] > 0 else larger * odds
                index[i] = larger * odds / (1 + odds)
            sums[run, 0] += rest
            sums[run, 1] += own
            for i in range(size):
                weight = index[i]
                for term in range(len(coefficients)):
                    slopes[run, term] += weight * terms[first + i, term]
    return sums, slopes


@kernel
def row_index(terms: NDArray, coefficients: NDArray, start: int, stop: int, out: NDArray) -> None:
    """Write the indices of members start:stop into (row, member) `out`.

    Each row of `out` comes from that row of the (row, term) coefficients.
    """
    for i in range(start, stop):
        for row in range(len(coefficients)):
            total = 0.0
            for term in range(terms.shape[1]):
                total += coefficients[row, term] * terms[i, term]
            out[row, i] = total


@kernel
def add_by_group(terms: NDArray, weights: NDArray, groups: NDArray, out: NDArray) -> None:
    """Add each member's weighted terms to its groups' rows of (group, term) `out`.

    `groups` is (grouping, member), so a member is in one group of each grouping.
    """
    for i in range(len(weights)):
        weight = weights[i]
        for grouping in range(len(groups)):
            group = groups[grouping, i]
            for term in range(terms.shape[1]):
                out[group, term] += weight * terms[i, term]

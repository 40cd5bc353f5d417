"""The multinomial logit summed over each run of members. Class 0 is the base.

With shares G and area A, every derivative is made of the pair weights A G_k G_l (k < l), which
need no subtraction from one and so keep their precision for rare classes.
"""

import numpy as np
from numpy.typing import NDArray

from geoagg.kernels.compile import kernel
from geoagg.kernels.vector import (
    TILE,
    add_index,
    add_products,
    add_squares,
    load_tile,
    new_tile,
    padded,
    softmax,
)


@kernel
def share_sums(
    terms: NDArray,
    area: NDArray,
    offset: NDArray,
    starts: NDArray,
    center: NDArray,
    scale: NDArray,
    coefficients: NDArray,
    multipliers: NDArray,
) -> tuple[NDArray, NDArray, NDArray]:
    """Sum the shares and their derivatives by run, in one pass over the terms' `addresses`.

    `offset` is (class, member) without the base, or has no rows. Returns by run the sums of A G_k,
    and of the pair weights times each term. If `multipliers` m (run, class) has rows, the last
    result is the Hessian of sum m_k A G_k, by (pair of classes, term, term), in the upper triangle
    of the terms.
    """
    n_terms = len(terms)
    n_runs = len(starts) - 1
    n_classes = len(coefficients) + 1
    n_pairs = n_classes * (n_classes - 1) // 2
    curved = len(multipliers) > 0
    sums = np.zeros((n_runs, n_classes))
    slopes = np.zeros((n_runs, n_pairs, n_terms))
    curvature = np.zeros((n_pairs if curved else 0, n_terms, n_terms))
    tile = new_tile(padded(n_terms))
    pairs = new_tile(n_pairs)
    shares = new_tile(n_classes)
    scratch = new_tile(1)[0]

    for run in range(n_runs):
        for start in range(starts[run], starts[run + 1], TILE):
            size = min(TILE, starts[run + 1] - start)
            weight = area[start : start + size]
            load_tile(terms, start, size, center, scale, tile)
            for k in range(n_classes - 1):
                index = shares[k + 1]
                if len(offset):
                    known = offset[k, start : start + size]
                    for i in range(size):
                        index[i] = known[i]
                else:
                    for i in range(size):
                        index[i] = 0.0
                add_index(tile, size, coefficients[k], index)
            softmax(shares, size, scratch)
            _add_pairs(shares, weight, sums[run], pairs)
            add_products(pairs, tile, 0, size, slopes[run])
            if curved:
                _add_curvature(shares, weight, multipliers[run], tile, scratch, pairs[0], curvature)
    return sums, slopes, curvature


@kernel
def class_sums(shares: NDArray, area: NDArray, starts: NDArray) -> tuple[NDArray, NDArray]:
    """Sum each class's area by run, with its slopes in an offset to each class's index.

    The shapes are (run, class) and (run, class, class).
    """
    n_runs = len(starts) - 1
    n_classes = len(shares)
    sums = np.zeros((n_runs, n_classes))
    slopes = np.zeros((n_runs, n_classes, n_classes))
    weighted = np.empty(TILE)
    for run in range(n_runs):
        for start in range(starts[run], starts[run + 1], TILE):
            first = np.uint64(start)
            size = np.uint64(min(TILE, starts[run + 1] - start))
            for k in range(n_classes):
                total = 0.0
                for i in range(size):
                    weighted[i] = area[first + i] * shares[k, first + i]
                    total += weighted[i]
                sums[run, k] += total
                for other in range(k):
                    pair = 0.0
                    for i in range(size):
                        pair += weighted[i] * shares[other, first + i]
                    slopes[run, k, other] -= pair
                    slopes[run, other, k] -= pair
                    slopes[run, k, k] += pair
                    slopes[run, other, other] += pair
    return sums, slopes


@kernel
def member_shares(index: NDArray) -> NDArray:
    """Turn the indices of all classes but the base into (class, member) shares. NaN stays NaN."""
    n_classes = len(index) + 1
    n_members = index.shape[1]
    shares = np.empty((n_classes, n_members))
    tile = new_tile(n_classes)
    scratch = new_tile(1)[0]
    for start in range(0, n_members, TILE):
        size = min(TILE, n_members - start)
        for k in range(1, n_classes):
            source = index[k - 1, start : start + size]
            for i in range(size):
                tile[k, i] = source[i]
        softmax(tile, size, scratch)
        for k in range(n_classes):
            target = shares[k, start : start + size]
            source = index[0, start : start + size]
            for i in range(size):
                target[i] = np.nan if np.isnan(source[i]) else tile[k, i]
    return shares


@kernel
def _add_pairs(shares: NDArray, weight: NDArray, sums: NDArray, pairs: NDArray) -> None:
    """Fill `pairs` with a tile's pair weights, and add to the sums of shares."""
    pair = 0
    for k in range(len(sums)):
        total = 0.0
        for i in range(len(weight)):
            total += weight[i] * shares[k, i]
        sums[k] += total
        for other in range(k + 1, len(sums)):
            for i in range(len(weight)):
                pairs[pair, i] = weight[i] * shares[k, i] * shares[other, i]
            pair += 1


@kernel
def _add_curvature(
    shares: NDArray,
    weight: NDArray,
    multipliers: NDArray,
    tile: NDArray,
    mean: NDArray,
    second: NDArray,
    out: NDArray,
) -> None:
    """Add a tile's contribution to the Hessian of sum m_k A G_k to `out`.

    For each pair of classes 1 <= k <= l, the terms' products are weighted by the second derivative
    in those two indices. `mean` and `second` are scratch space.
    """
    size = len(weight)
    n_classes = len(multipliers)
    for i in range(size):
        mean[i] = 0.0
    for k in range(n_classes):
        multiplier = multipliers[k]
        for i in range(size):
            mean[i] += multiplier * shares[k, i]
    pair = 0
    for k in range(1, n_classes):
        for other in range(k, n_classes):
            own = multipliers[k]
            both = multipliers[k] + multipliers[other]
            same = 1.0 if k == other else 0.0
            for i in range(size):
                change = same * (own - mean[i]) - shares[other, i] * (both - 2.0 * mean[i])
                second[i] = weight[i] * shares[k, i] * change
            add_squares(second, tile, size, out[pair])
            pair += 1

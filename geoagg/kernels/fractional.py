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
    load_tile,
    new_tile,
    padded,
    softmax,
)

_GROUP = 36  # pairs of terms multiplied out at a time, so that they stay in the cache


@kernel
def share_sums(
    design: NDArray,
    area: NDArray,
    offset: NDArray,
    starts: NDArray,
    center: NDArray,
    scale: NDArray,
    coefficients: NDArray,
    effects: NDArray,
    multipliers: NDArray,
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """One pass over a (term, member) design.

    `offset` is (class, member) or has no rows, and `effects` is (run, class), both without the
    base. Returns by run the sums of A G_k, of the pair weights, and of the pair weights times
    each term. If `multipliers` m (run, class) has rows, the last result is the Hessian of
    sum m_k A G_k, by (group, pair of classes, pair of terms in that group), each pair once.
    """
    n_terms, n_runs, n_classes = design.shape[0], len(starts) - 1, coefficients.shape[0] + 1
    n_pairs, n_squares = n_classes * (n_classes - 1) // 2, n_terms * (n_terms + 1) // 2
    curved = len(multipliers) > 0
    sums, pair_sums = np.zeros((n_runs, n_classes)), np.zeros((n_runs, n_pairs))
    slopes = np.zeros((n_runs, n_pairs, n_terms))
    curvature = np.zeros((-(-n_squares // _GROUP) if curved else 0, n_pairs, _GROUP))
    tile, pairs = new_tile(padded(n_terms)), new_tile(padded(n_pairs))
    squares = new_tile(_GROUP)
    shares, scratch = new_tile(n_classes), new_tile(1)[0]

    for run in range(n_runs):
        for start in range(starts[run], starts[run + 1], TILE):
            size = min(TILE, starts[run + 1] - start)
            weight = area[start : start + size]
            load_tile(design, start, size, center, scale, tile)
            _tile_shares(tile, offset, start, size, coefficients, effects[run], shares, scratch)
            add_pairs(shares, weight, sums[run], pair_sums[run], pairs)
            add_products(pairs, tile, 0, size, slopes[run])
            if curved:
                _second_derivatives(shares, weight, multipliers[run], pairs, scratch)
                _add_curvature(pairs, tile, n_terms, size, squares, curvature)
    return sums, pair_sums, slopes, curvature


@kernel
def class_sums(shares: NDArray, area: NDArray, starts: NDArray) -> tuple[NDArray, NDArray]:
    """By run, each class's area, and how it moves with an offset to each class's index."""
    n_runs, n_classes = len(starts) - 1, len(shares)
    sums, slopes = np.zeros((n_runs, n_classes)), np.zeros((n_runs, n_classes, n_classes))
    weighted = np.empty(TILE)
    for run in range(n_runs):
        for start in range(starts[run], starts[run + 1], TILE):
            first, size = np.uint64(start), np.uint64(min(TILE, starts[run + 1] - start))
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
    """The (class, member) shares, base first, of the other classes' indices. NaN stays NaN."""
    n_classes, n_members = len(index) + 1, index.shape[1]
    shares = np.empty((n_classes, n_members))
    tile, scratch = new_tile(n_classes), new_tile(1)[0]
    for start in range(0, n_members, TILE):
        size = min(TILE, n_members - start)
        for i in range(size):
            tile[0, i] = 0.0
        for k in range(1, n_classes):
            source = index[k - 1, start : start + size]
            for i in range(size):
                tile[k, i] = source[i]
        softmax(tile, size, scratch)
        for k in range(n_classes):
            target, source = shares[k, start : start + size], index[0, start : start + size]
            for i in range(size):
                target[i] = np.nan if np.isnan(source[i]) else tile[k, i]
    return shares


@kernel
def add_pairs(
    shares: NDArray, weight: NDArray, sums: NDArray, pair_sums: NDArray, pairs: NDArray
) -> None:
    """Fill `pairs` with a tile's pair weights, and add to the sums of shares and of pairs."""
    pair = 0
    for k in range(len(sums)):
        total = 0.0
        for i in range(len(weight)):
            total += weight[i] * shares[k, i]
        sums[k] += total
        for other in range(k + 1, len(sums)):
            total = 0.0
            for i in range(len(weight)):
                pairs[pair, i] = weight[i] * shares[k, i] * shares[other, i]
                total += pairs[pair, i]
            pair_sums[pair] += total
            pair += 1


@kernel
def _tile_shares(
    tile: NDArray,
    offset: NDArray,
    start: int,
    size: int,
    coefficients: NDArray,
    effects: NDArray,
    shares: NDArray,
    scratch: NDArray,
) -> None:
    for i in range(size):
        shares[0, i] = 0.0
    for k in range(len(coefficients)):
        index, effect = shares[k + 1], effects[k]
        for i in range(size):
            index[i] = effect
        if len(offset):
            known = offset[k, start : start + size]
            for i in range(size):
                index[i] += known[i]
        add_index(tile, size, coefficients[k], index)
    softmax(shares, size, scratch)


@kernel
def _second_derivatives(
    shares: NDArray, weight: NDArray, multipliers: NDArray, out: NDArray, mean: NDArray
) -> None:
    """A times the second derivative of sum m_k G_k by the indices of classes 1 <= k <= l."""
    size, n_classes = len(weight), len(multipliers)
    for i in range(size):
        mean[i] = 0.0
    for k in range(n_classes):
        multiplier = multipliers[k]
        for i in range(size):
            mean[i] += multiplier * shares[k, i]
    pair = 0
    for k in range(1, n_classes):
        for other in range(k, n_classes):
            own, both = multipliers[k], multipliers[k] + multipliers[other]
            same = 1.0 if k == other else 0.0
            for i in range(size):
                change = same * (own - mean[i]) - shares[other, i] * (both - 2.0 * mean[i])
                out[pair, i] = weight[i] * shares[k, i] * change
            pair += 1


@kernel
def _add_curvature(
    pairs: NDArray, tile: NDArray, n_terms: int, size: int, squares: NDArray, out: NDArray
) -> None:
    group, square = 0, 0
    for term in range(n_terms):
        for other in range(term, n_terms):
            for i in range(size):
                squares[square, i] = tile[term, i] * tile[other, i]
            square += 1
            if square == _GROUP or term == n_terms - 1:
                add_products(pairs, squares, 0, size, out[group])
                group, square = group + 1, 0

"""The probability of a count among a few members, by adding one member at a time.

The cost grows with the cube of a unit's size, but there is nothing to set up.
"""

import math

import numpy as np
from numpy.typing import NDArray

from geoagg.kernels.compile import kernel
from geoagg.kernels.vector import TILE, add_products, padded, vector_exp

FEW = 8
_RAREST = 1e-100  # its square must not underflow
_ZERO = 2  # where a distribution holds the count 0, after two counts that cannot occur


@kernel
def small_derivatives(
    log_odds: NDArray, slopes: NDArray, starts: NDArray, counts: NDArray, out: tuple[NDArray, ...]
) -> None:
    """Fill `out` with what `count_derivatives` returns, for units of at most FEW members.

    A unit whose count is too improbable for this arithmetic is left as it was.
    """
    log_probability, residual, weight, coupling = out
    p = np.empty(FEW)
    miss = np.empty(FEW)
    before = np.zeros((FEW + 1, _ZERO + FEW + 1))
    after = np.zeros((FEW + 1, _ZERO + FEW + 1))
    others = np.zeros(_ZERO + FEW + 1)
    covariance = np.empty((FEW, FEW))
    left = np.zeros((padded(len(slopes)), TILE))
    right = np.zeros((padded(len(slopes)), TILE))
    half = np.zeros(coupling.shape)
    filled = 0
    for unit in range(len(counts)):
        first = starts[unit]
        size = starts[unit + 1] - starts[unit]
        at_count = _ZERO + counts[unit]
        if size > FEW:
            continue
        for i in range(size):
            odds = vector_exp(-abs(log_odds[first + i]))
            likelier = 1 / (1 + odds)
            rarer = odds / (1 + odds)
            p[i], miss[i] = (likelier, rarer) if log_odds[first + i] > 0 else (rarer, likelier)

        # The distributions of the count among the members before i, and among those from i on.
        for k in range(_ZERO, at_count + 1):
            before[0, k] = after[size, k] = k == _ZERO
        for i in range(size):
            j = size - 1 - i
            for k in range(_ZERO, at_count + 1):
                before[i + 1, k] = before[i, k] * miss[i] + before[i, k - 1] * p[i]
                after[j, k] = after[j + 1, k] * miss[j] + after[j + 1, k - 1] * p[j]
        probability = before[size, at_count]
        if not probability > _RAREST:
            continue
        log_probability[unit] = math.log(probability)
        inverse = 1 / probability

        for i in range(size):
            for k in range(_ZERO, at_count + 1):
                others[k] = before[i, k]
            spread = p[i] * miss[i]
            for j in range(i + 1, size):
                both = one = neither = 0.0  # that the rest leave this many ones to i and j
                for k in range(_ZERO, at_count + 1):
                    neither += others[k] * after[j + 1, at_count + _ZERO - k]
                    one += others[k] * after[j + 1, at_count + _ZERO - k - 1]
                    both += others[k] * after[j + 1, at_count + _ZERO - k - 2]
                covariance[i, j] = (both * neither - one**2) * inverse**2 * spread * p[j] * miss[j]
                for k in range(at_count, _ZERO - 1, -1):
                    others[k] = others[k] * miss[j] + others[k - 1] * p[j]
            if_one = others[at_count - 1] * inverse
            if_zero = others[at_count] * inverse
            residual[first + i] = spread * (if_one - if_zero)
            weight[first + i] = spread * (1 - if_one * if_zero)

        if 0 < counts[unit] < size:
            if filled + size > TILE:
                add_products(left, right, 0, filled, half)
                filled = 0
            for row in range(len(slopes)):
                for i in range(size - 1):
                    total = 0.0
                    for j in range(i + 1, size):
                        total += covariance[i, j] * slopes[row, first + j]
                    left[row, filled + i] = total
                    right[row, filled + i] = slopes[row, first + i]
            filled += size - 1
    add_products(left, right, 0, filled, half)
    for row in range(len(half)):
        for column in range(len(half)):
            coupling[row, column] += half[row, column] + half[column, row]

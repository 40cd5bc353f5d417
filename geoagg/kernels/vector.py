"""Building blocks for loops over a tile of members, written so that they vectorise."""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from geoagg.kernels.compile import kernel

# Members handled at a time: few enough that a tile's rows stay in the processor's cache.
# A power of two would put them all in the same few cache sets.
TILE = 544

_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_TAYLOR = tuple((1 / math.factorial(n + 1), 1 / math.factorial(n)) for n in range(12, -1, -2))
# Adding this rounds to a whole number, and leaves its form as an exponent in the low bits.
_ROUNDER = 1.5 * 2**52 + 1023
_SAFE_INDEX = 600.0  # up to here, odds and their sum are far from overflow
_READABLE = ((np.float32, 0), (np.float32, 4), (np.float64, 8))

Terms = NDArray | list[NDArray]  # a (term, member) matrix, or its rows
Four = tuple[float, float, float, float]


@numba.njit(fastmath={"contract"}, error_model="numpy")
def vector_exp(x: float) -> float:
    """exp(x) for x below 700, good to rounding, and exactly 0 below -700.

    numba's own exp is a library call, which keeps a loop from vectorising.
    """
    bounded = x if x > -700.0 else -700.0
    rounded = np.float64(bounded * (1 / math.log(2)) + _ROUNDER)
    doublings = rounded - _ROUNDER
    rest = (bounded - doublings * _LN2_HIGH) - doublings * _LN2_LOW
    odd, even = _TAYLOR[0]  # two short chains of products run side by side
    for odd_term, even_term in _TAYLOR[1:]:
        odd = odd * (rest * rest) + odd_term
        even = even * (rest * rest) + even_term
    power_of_two = np.int64(rounded.view(np.int64) << 52).view(np.float64)
    return (even + rest * odd) * power_of_two if x > -700.0 else 0.0


def addresses(terms: Terms, size: int) -> NDArray:
    """Each term's address and step in bytes, by which `load_tile` reads it where it lies.

    So a design is never stacked, and one compiled kernel serves any number and mix of terms. Each
    is `size` adjacent float32 or float64, or one float32 broadcast. The caller keeps them alive.
    """
    table = np.empty((len(terms), 2), np.int64)
    for row, values in zip(table, terms, strict=True):
        step = values.itemsize if values.flags.c_contiguous else values.strides[0]
        if values.shape != (size,) or (values.dtype, step) not in _READABLE:
            raise TypeError(
                f"Kernels cannot read {values.shape} {values.dtype} in steps of {step}."
            )
        row[:] = values.ctypes.data, step
    return table


@intrinsic
def _pointer(context: Any, address: Any) -> Any:
    """Cast an integer address to a pointer, inside a kernel."""

    def cast(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))

    return numba.types.voidptr(address), cast


@kernel
def padded(rows: int) -> int:
    """Round a number of rows up to a multiple of four, which the sums of products work on."""
    return (rows + 3) // 4 * 4


@kernel
def new_tile(rows: int) -> NDArray:
    """A (rows, TILE) array of zeros. It starts on a cache line, so that no vector straddles two."""
    memory = np.zeros(rows * TILE + 8)
    skip = -(np.int64(memory.ctypes.data) // 8) % 8
    return memory[skip : skip + rows * TILE].reshape(rows, TILE)


@kernel
def load_tile(
    terms: NDArray, start: int, size: int, center: NDArray, scale: NDArray, tile: NDArray
) -> None:
    """Copy `size` members of the terms at these `addresses` into a float64 tile, standardised."""
    for term in range(len(terms)):
        step = terms[term, 1]
        shift = center[term]
        factor = 1.0 / scale[term]
        first: Any = _pointer(terms[term, 0] + start * step)  # type: ignore[call-arg]
        single = numba.carray(first, size, np.float32)
        double = numba.carray(first, size, np.float64)
        if step == 8:
            for i in range(size):
                tile[term, i] = (double[i] - shift) * factor
        elif step == 4:
            for i in range(size):
                tile[term, i] = (single[i] - shift) * factor
        else:
            constant = (single[0] - shift) * factor
            for i in range(size):
                tile[term, i] = constant


@kernel
def add_index(tile: NDArray, size: int, coefficients: NDArray, index: NDArray) -> None:
    """Add the tile's terms times their coefficients to one row of indices."""
    whole = len(coefficients) // 4 * 4
    for t in range(0, whole, 4):  # four at a time, to read and write the index less often
        a = coefficients[t]
        b = coefficients[t + 1]
        c = coefficients[t + 2]
        d = coefficients[t + 3]
        for i in range(size):
            index[i] += (
                a * tile[t, i] + b * tile[t + 1, i] + c * tile[t + 2, i] + d * tile[t + 3, i]
            )
    for t in range(whole, len(coefficients)):
        a = coefficients[t]
        for i in range(size):
            index[i] += a * tile[t, i]


@kernel
def linear_index(
    terms: NDArray, size: int, coefficients: NDArray, first: int, out: NDArray
) -> None:
    """Add (row, term) coefficients times the terms at these `addresses` to out[:, first:]."""
    tile = new_tile(len(terms))
    center = np.zeros(len(terms))
    scale = np.ones(len(terms))
    for start in range(0, size, TILE):
        count = min(TILE, size - start)
        load_tile(terms, start, count, center, scale, tile)
        for row in range(len(coefficients)):
            add_index(tile, count, coefficients[row], out[row, first + start :])


@kernel
def add_products(left: NDArray, right: NDArray, start: int, stop: int, out: NDArray) -> None:
    """out[a, b] += left[a, start:stop] . right[b, start:stop], for `padded` rows on the right.

    Twelve sums run side by side, so that each value loaded is used three or four times.
    """
    whole = len(out) // 3 * 3
    members = range(np.uint64(start), np.uint64(stop))  # unsigned: no wraparound test
    for b in range(0, out.shape[1], 4):
        for a in range(0, whole, 3):
            s0 = s1 = s2 = (0.0, 0.0, 0.0, 0.0)
            for i in members:
                four = right[b, i], right[b + 1, i], right[b + 2, i], right[b + 3, i]
                s0 = _plus(s0, left[a, i], four)
                s1 = _plus(s1, left[a + 1, i], four)
                s2 = _plus(s2, left[a + 2, i], four)
            for row, sums in enumerate((s0, s1, s2)):
                _add_four(sums, a + row, b, out)
        for a in range(whole, len(out)):
            s0 = (0.0, 0.0, 0.0, 0.0)
            for i in members:
                four = right[b, i], right[b + 1, i], right[b + 2, i], right[b + 3, i]
                s0 = _plus(s0, left[a, i], four)
            _add_four(s0, a, b, out)


@kernel
def add_squares(weight: NDArray, tile: NDArray, size: int, out: NDArray) -> None:
    """out[a, b] += the sum of weight * tile[a] * tile[b], for a <= b and `padded` rows."""
    for a in range(0, len(out), 4):
        s0 = s1 = s2 = s3 = (0.0, 0.0, 0.0, 0.0)
        for i in range(size):
            x0, x1, x2, x3 = four = tile[a, i], tile[a + 1, i], tile[a + 2, i], tile[a + 3, i]
            s0 = _plus(s0, weight[i] * x0, four)
            s1 = _plus(s1, weight[i] * x1, four)
            s2 = _plus(s2, weight[i] * x2, four)
            s3 = _plus(s3, weight[i] * x3, four)
        # The compiler drops the sums that go unused.
        s1 = (0.0, s1[1], s1[2], s1[3])
        s2 = (0.0, 0.0, s2[2], s2[3])
        s3 = (0.0, 0.0, 0.0, s3[3])
        for row, sums in enumerate((s0, s1, s2, s3)):
            _add_four(sums, a + row, a, out)
        for b in range(a + 4, len(out), 4):
            s0 = s1 = s2 = s3 = (0.0, 0.0, 0.0, 0.0)
            for i in range(size):
                x0 = tile[a, i]
                x1 = tile[a + 1, i]
                x2 = tile[a + 2, i]
                x3 = tile[a + 3, i]
                four = tile[b, i], tile[b + 1, i], tile[b + 2, i], tile[b + 3, i]
                s0 = _plus(s0, weight[i] * x0, four)
                s1 = _plus(s1, weight[i] * x1, four)
                s2 = _plus(s2, weight[i] * x2, four)
                s3 = _plus(s3, weight[i] * x3, four)
            for row, sums in enumerate((s0, s1, s2, s3)):
                _add_four(sums, a + row, b, out)


def symmetric(squares: NDArray) -> NDArray:
    """The whole matrices whose upper triangles `add_squares` summed."""
    return np.triu(squares) + np.triu(squares, 1).mT


@kernel
def softmax(index: NDArray, size: int, scratch: NDArray) -> None:
    """Turn a (class, member) tile of indices into shares, in place. Row 0 is taken as zeros."""
    too_large = False
    for k in range(1, len(index)):
        for i in range(size):
            too_large |= index[k, i] > _SAFE_INDEX
    for i in range(size):
        index[0, i] = 1.0
        scratch[i] = 1.0
    for i in range(size if too_large else 0):  # rare: count from the member's largest index
        largest = 0.0
        for k in range(1, len(index)):
            largest = index[k, i] if index[k, i] > largest else largest
        if largest > _SAFE_INDEX:
            index[0, i] = scratch[i] = vector_exp(-largest)
            for k in range(1, len(index)):
                index[k, i] -= largest
    for k in range(1, len(index)):
        for i in range(size):
            index[k, i] = odds = vector_exp(index[k, i])
            scratch[i] += odds
    for i in range(size):
        scratch[i] = 1.0 / scratch[i]
    for k in range(len(index)):
        for i in range(size):
            index[k, i] *= scratch[i]


@kernel
def _plus(sums: Four, factor: float, values: Four) -> Four:
    """sums + factor * values, for four numbers at once."""
    a, b, c, d = sums
    w, x, y, z = values
    return a + factor * w, b + factor * x, c + factor * y, d + factor * z


@kernel
def _add_four(sums: Four, row: int, left: int, out: NDArray) -> None:
    """Add to out[row, left : left + 4], as far as that exists."""
    for column in range(4):
        if row < len(out) and left + column < out.shape[1]:
            out[row, left + column] += sums[column]

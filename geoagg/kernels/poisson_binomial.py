"""The probability that independent members make a given count, exact to rounding in O(n).

Adding a tilt t to every member's log odds leaves the distribution given the count as it is.
With t chosen so that the tilted probabilities q sum to the count, the count is the mode however
far in the tail it was, and a few dozen frequencies w invert its characteristic function:

    phi(w) = exp(-i w count) prod(1 + q (z - 1)),   z = exp(i w)

A member's moments given the count are sums over the same frequencies, weighted by phi. A unit's
`spectrum` has a column for each of its Fourier frequencies, with the rows below.
"""

import math

import numpy as np
from numpy.typing import NDArray

from geoagg.kernels.compile import kernel
from geoagg.kernels.small_counts import small_derivatives
from geoagg.kernels.vector import add_products, padded, vector_exp

# The real and imaginary parts of z - 1.
_COS = 0
_SIN = 1
# Those of the weight of w and -w together.
_REAL = 2
_IMAG = 3

_MAX_FREQS = 40  # the rule in `_find_spectrum` gives at most 33
_TILE = 128  # members at a time, so that a row for each frequency stays in the nearest cache


@kernel
def count_derivatives(
    log_odds: NDArray, slopes: NDArray, starts: NDArray, counts: NDArray
) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Each unit's log probability of its count, with `residual`, `weight` and `coupling`.

    Members starts[u]:starts[u + 1] make counts[u]. `slopes` is the (parameter, member) Jacobian
    of the log odds, which must be finite. The gradient is ``slopes @ residual``, the residual being
    E[Y | count] - p, and the information is ``slopes * weight @ slopes.T - coupling``.
    """
    size = len(log_odds)
    n_slopes = len(slopes)
    log_probability = np.full(len(counts), np.nan)
    coupling = np.zeros((n_slopes, n_slopes))
    residual = np.empty(size)
    weight = np.empty(size)
    largest = 0
    for unit in range(len(counts)):
        largest = max(largest, starts[unit + 1] - starts[unit])
    tilted = np.empty(largest)
    spread = np.empty(largest)
    spectrum = np.empty((4, _MAX_FREQS))
    tile = np.zeros((padded(n_slopes), _TILE))
    shifts = np.zeros((2 * _MAX_FREQS, _TILE))
    buffer = np.empty(n_slopes * 2 * _MAX_FREQS)
    pair = np.zeros((2, len(tile), len(shifts) + 1))

    _logistic(log_odds, 0.0, residual, weight)
    out = log_probability, residual, weight, coupling
    small_derivatives(log_odds, slopes, starts, counts, out)
    for unit in range(len(counts)):
        if not np.isnan(log_probability[unit]):
            continue
        first = starts[unit]
        last = starts[unit + 1]
        count = counts[unit]
        unit_log_odds = log_odds[first:last]
        if count == 0 or count == len(unit_log_odds):
            log_probability[unit] = _all_alike(
                unit_log_odds, 1.0 if count else -1.0, residual[first:last]
            )
            continue
        tilt, variance = _find_tilt(unit_log_odds, count, tilted, spread)
        n_freqs, total, period = _find_spectrum(
            tilted[: len(unit_log_odds)], variance, count, spectrum
        )
        log_probability[unit] = math.log(total / period) + _untilt(unit_log_odds, tilt, count)

        sums = buffer[: n_slopes * 2 * n_freqs].reshape(n_slopes, 2 * n_freqs)
        sums[:] = 0.0
        for start in range(first, last, _TILE):
            stop = min(start + _TILE, last)
            q = tilted[start - first : stop - first]
            v = spread[start - first : stop - first]
            tile_residual = residual[start:stop]
            tile_weight = weight[start:stop]
            for i in range(len(q)):
                tile_residual[i] = q[i] - tile_residual[i]
                tile_weight[i] -= v[i] / total
            _add_frequencies(q, v, spectrum, n_freqs, shifts, tile_residual, tile_weight)
            for row in range(n_slopes):
                source = slopes[row, start:stop]
                target = tile[row]
                for i in range(len(q)):
                    target[i] = source[i]
            add_products(tile, shifts, 0, len(q), sums)
        _add_coupling(sums, spectrum, pair[0], pair[1], coupling)
    return out


@kernel
def unit_sums(rows: NDArray, weight: NDArray, starts: NDArray) -> NDArray:
    """Sum weighted (row, member) values over each unit's members, with shape (unit, row)."""
    sums = np.empty((len(starts) - 1, len(rows)))
    for unit in range(len(sums)):
        for row in range(len(rows)):
            total = 0.0
            for i in range(np.uint64(starts[unit]), np.uint64(starts[unit + 1])):
                total += rows[row, i] * weight[i]
            sums[unit, row] = total
    return sums


@kernel
def unit_spectra(log_odds: NDArray, starts: NDArray, counts: NDArray) -> tuple[NDArray, ...]:
    """Each unit's tilt and number of frequencies, and the spectra as rows, for `given_count`."""
    tilts = np.empty(len(counts))
    lengths = np.zeros(len(counts), np.int64)
    found = np.empty((min(len(log_odds), _MAX_FREQS * len(counts)), 4))
    tilted = np.empty(len(log_odds))
    spread = np.empty(len(log_odds))
    spectrum = np.empty((4, _MAX_FREQS))
    filled = 0
    for unit in range(len(counts)):
        unit_log_odds = log_odds[starts[unit] : starts[unit + 1]]
        count = counts[unit]
        if count == 0 or count == len(unit_log_odds):
            tilts[unit] = np.inf if count else -np.inf
            continue
        tilts[unit], variance = _find_tilt(unit_log_odds, count, tilted, spread)
        lengths[unit] = _find_spectrum(tilted[: len(unit_log_odds)], variance, count, spectrum)[0]
        for k in range(lengths[unit]):
            for row in range(4):
                found[filled, row] = spectrum[row, k]
            filled += 1
    return tilts, lengths, found[:filled]


@kernel
def given_count(tilted: NDArray, first: NDArray, last: NDArray, spectrum: NDArray) -> NDArray:
    """E[Y | count] for members in any order, whose units have the rows first:last of `spectrum`."""
    expected = np.empty(len(tilted))
    for i, q in enumerate(tilted):
        shift = 0.0
        for k in range(first[i], last[i]):
            cos = spectrum[k, _COS]
            sin = spectrum[k, _SIN]
            real = 1 + q * cos
            imag = q * sin
            along = spectrum[k, _REAL] * (cos * real + sin * imag) - spectrum[k, _IMAG] * sin
            shift += along / (real * real + imag * imag)
        expected[i] = q + q * (1 - q) * shift
    return expected


@kernel
def _logistic(log_odds: NDArray, tilt: float, q: NDArray, spread: NDArray) -> tuple[float, float]:
    """Fill in the tilted probabilities and q (1 - q), and return the sum of each."""
    mean = variance = 0.0
    for i in range(len(log_odds)):
        index = log_odds[i] + tilt
        odds = vector_exp(-abs(index))
        likelier = 1 / (1 + odds)
        chance = likelier if index > 0 else odds * likelier
        product = odds * likelier * likelier
        q[i] = chance
        spread[i] = product
        mean += chance
        variance += product
    return mean, variance


@kernel
def _all_alike(log_odds: NDArray, sign: float, residual: NDArray) -> float:
    """The log probability that all members are ones (sign 1) or zeros (-1). Fills `residual`."""
    total = 0.0
    for i in range(len(log_odds)):
        index = sign * log_odds[i]
        odds = vector_exp(-abs(index))
        residual[i] = sign * (odds if index > 0 else 1.0) / (1 + odds)
        total += min(index, 0.0) - math.log1p(odds)
    return total


@kernel
def _find_tilt(log_odds: NDArray, count: int, q: NDArray, spread: NDArray) -> tuple[float, float]:
    """Find a tilt that puts the mean near the count, and return it with the variance there.

    It also fills `q` and `spread`. The mean need only be near: the probability is exact anyway.
    """
    size = len(log_odds)
    least = np.inf
    most = -np.inf
    for value in log_odds:
        least = value if value < least else least
        most = value if value > most else most
    target = math.log(count / (size - count))
    low = target - most
    high = target - least
    tilt = min(max(0.0, low), high)
    for iteration in range(200):
        mean, variance = _logistic(log_odds, tilt, q, spread)
        if abs(mean - count) <= 0.25 * math.sqrt(variance) + 0.01:
            return tilt, variance
        low, high = (tilt, high) if mean < count else (low, tilt)
        # Newton's method on the log odds of the mean, which takes one step if members are alike.
        tilt += (target - np.log(mean / (size - mean))) * mean * (1 - mean / size) / variance
        if iteration > 10 or not low < tilt < high:
            tilt = (low + high) / 2
    return np.nan, 0.0


@kernel
def _find_spectrum(
    q: NDArray, variance: float, count: int, spectrum: NDArray
) -> tuple[int, float, int]:
    """Fill in the frequencies that matter. Returns their number, the sum of phi, and the period."""
    # Counts a period away, which the inversion cannot tell from this one, are too rare to matter.
    # An odd period avoids w = pi, where a factor could be zero.
    period = min(len(q) + 1, int(9 * math.sqrt(variance)) + 24) | 1
    cos = spectrum[_COS]
    sin = spectrum[_SIN]
    real = spectrum[_REAL]
    imag = spectrum[_IMAG]
    angle = math.tau / period
    lag = -math.tau * (count % period) / period
    step = complex(-2 * math.sin(angle / 2) ** 2, math.sin(angle))
    turn = complex(math.cos(lag), math.sin(lag))
    n_freqs = 0
    z_less_one = step
    phase = turn
    # |phi| <= exp(-variance (1 - cos w))
    while n_freqs < period // 2 and -variance * z_less_one.real < 40:
        cos[n_freqs] = z_less_one.real
        sin[n_freqs] = z_less_one.imag
        real[n_freqs] = phase.real
        imag[n_freqs] = phase.imag
        z_less_one += step + step * z_less_one
        n_freqs = n_freqs + 1
        phase = phase * turn
    _multiply(q, spectrum, n_freqs)
    while n_freqs > 1 and abs(real[n_freqs - 1]) + abs(imag[n_freqs - 1]) < 1e-18:
        n_freqs -= 1
    total = 1.0
    for k in range(n_freqs):
        total += 2 * real[k]
    for k in range(n_freqs):
        real[k] *= 2 / total
        imag[k] *= 2 / total
    return n_freqs, total, period


@kernel
def _multiply(q: NDArray, spectrum: NDArray, n_freqs: int) -> None:
    """Multiply phi at each frequency by 1 + q (z - 1) for every member, four to a step.

    The 1 is never added to a small term, whose rounding would mount up over a million members.
    """
    cos = spectrum[_COS]
    sin = spectrum[_SIN]
    real = spectrum[_REAL]
    imag = spectrum[_IMAG]
    size = len(q)
    for i in range(0, size, 4):
        a = q[i]
        b = q[i + 1] if i + 1 < size else 0.0
        c = q[i + 2] if i + 2 < size else 0.0
        d = q[i + 3] if i + 3 < size else 0.0
        for k in range(n_freqs):
            x = cos[k]
            y = sin[k]
            re = real[k]
            im = imag[k]
            re, im = re + a * (re * x - im * y), im + a * (re * y + im * x)
            re, im = re + b * (re * x - im * y), im + b * (re * y + im * x)
            re, im = re + c * (re * x - im * y), im + c * (re * y + im * x)
            real[k] = re + d * (re * x - im * y)
            imag[k] = im + d * (re * y + im * x)


@kernel
def _untilt(log_odds: NDArray, tilt: float, count: int) -> float:
    """What to add to the tilted log probability of the count, to undo the tilt.

    That is sum(log(1 - p) - log(1 - q)) - tilt count, found with one logarithm a tile.
    """
    total = 0.0
    each = tilt * count / len(log_odds)
    for start in range(0, len(log_odds), _TILE):
        tile = log_odds[start : start + _TILE]
        linear = 0.0
        ratio = 1.0
        for i in range(len(tile)):
            plain = tile[i]
            tilted = tile[i] + tilt
            linear += (tilted if tilted > 0 else 0.0) - (plain if plain > 0 else 0.0) - each
            ratio *= (1 + vector_exp(-abs(tilted))) / (1 + vector_exp(-abs(plain)))
        total += linear + math.log(ratio)
    return total


@kernel
def _add_frequencies(
    q: NDArray,
    spread: NDArray,
    spectrum: NDArray,
    n_freqs: int,
    shifts: NDArray,
    residual: NDArray,
    weight: NDArray,
) -> None:
    """Add each frequency's term to a tile's moments, and keep its two rows of `shifts`.

    At a frequency, a member's mean is u = q z / (1 + q (z - 1)) and its variance u (1 - u). The
    shift is u - q, whose sums stay small where those of u would cancel.
    """
    for k in range(n_freqs):
        cos = spectrum[_COS, k]
        sin = spectrum[_SIN, k]
        w_real = spectrum[_REAL, k]
        w_imag = spectrum[_IMAG, k]
        wz_real = w_real * (1 + cos) - w_imag * sin
        wz_imag = w_real * sin + w_imag * (1 + cos)
        # Interleaved, these rows would look to the compiler as if they overlapped.
        shift_real = shifts[k]
        shift_imag = shifts[n_freqs + k]
        for i in range(len(q)):
            real = 1 + q[i] * cos
            imag = q[i] * sin
            inverse = 1 / (real * real + imag * imag)
            size = spread[i] * inverse
            along = size * (cos * real + sin * imag)
            across = size * sin
            shift_real[i] = along
            shift_imag[i] = across
            residual[i] += w_real * along - w_imag * across
            square = wz_real * (real * real - imag * imag) + 2 * wz_imag * real * imag
            weight[i] -= size * inverse * square


@kernel
def _add_coupling(
    sums: NDArray, spectrum: NDArray, left: NDArray, right: NDArray, coupling: NDArray
) -> None:
    """Add the covariance over the frequencies of `sums`, which are slopes @ shifts."""
    width = sums.shape[1]
    n_freqs = width // 2
    for row in range(len(sums)):
        mean = 0.0
        for k in range(n_freqs):
            real = sums[row, k]
            imag = sums[row, n_freqs + k]
            weighted = spectrum[_REAL, k] * real - spectrum[_IMAG, k] * imag
            left[row, k] = weighted
            left[row, n_freqs + k] = -spectrum[_IMAG, k] * real - spectrum[_REAL, k] * imag
            right[row, k] = real
            right[row, n_freqs + k] = imag
            mean += weighted
        left[row, width] = -mean
        right[row, width] = mean
    add_products(left, right, 0, width + 1, coupling)

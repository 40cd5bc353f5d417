"""Resample a raster to cells whose corners are known in the raster's own columns and rows.

A cell's value depends on its corners and the raster alone, never on the block that it is computed
in. It is missing only if the cell overlaps no data at all.
"""

import numpy as np

from geoagg.kernels.compile import strict_kernel
from geoagg.kernels.coverage import right_of

MEAN, SUM, MODE, BILINEAR, NEAREST = range(5)
_SLIVER = 1e-9


@strict_kernel
def resample(
    values: np.ndarray, x: np.ndarray, y: np.ndarray, wanted: np.ndarray, how: int, out: np.ndarray
) -> None:
    """Fill the wanted cells of `out` from `values`, both (layer, row, column).

    `x` and `y` hold the cells' corners. `values` reaches at least one cell beyond all of them.
    """
    weights = np.empty(values[0].size)
    tally = np.empty((values[0].size, 2))
    for row in range(wanted.shape[0]):
        for column in range(wanted.shape[1]):
            if not wanted[row, column]:
                continue
            xs = _corners(x, row, column)
            ys = _corners(y, row, column)
            centre_x = (xs[0] + xs[1] + xs[2] + xs[3]) / 4
            centre_y = (ys[0] + ys[1] + ys[2] + ys[3]) / 4
            box = (0, 0, 0, 0)
            for layer in range(len(values)):
                value = np.nan
                if how >= BILINEAR:
                    value = values[layer, int(centre_y + _SLIVER), int(centre_x + _SLIVER)]
                    if how == BILINEAR and not np.isnan(value):
                        value = _bilinear(values, layer, centre_x - 0.5, centre_y - 0.5)
                if np.isnan(value):
                    if box[2] == 0:
                        box = _overlaps(xs, ys, weights)
                    if how in (MODE, NEAREST):
                        value = _mode(values, layer, box, weights, tally)
                    else:
                        value = _mean(values, layer, box, weights, how == SUM)
                out[layer, row, column] = value


@strict_kernel
def class_fractions(
    classes: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    wanted: np.ndarray,
    counted: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill the wanted cells of `out` with the fraction of each that is in each layer's classes.

    `x` and `y` hold the cells' corners. A fraction is of the classes that are `counted`. A row of
    `sums` is a layer and a class in it.
    """
    weights = np.empty(classes.size)
    areas = np.empty(len(counted))
    fractions = np.empty(len(out))
    for row in range(wanted.shape[0]):
        for column in range(wanted.shape[1]):
            if not wanted[row, column]:
                continue
            xs = _corners(x, row, column)
            ys = _corners(y, row, column)
            top, left, rows, columns = _overlaps(xs, ys, weights)
            for number in range(len(areas)):
                areas[number] = 0.0
            for down in range(rows):
                numbers = classes[top + down, left:]
                overlaps = weights[down * columns :]
                for across in range(columns):
                    areas[numbers[across]] += overlaps[across]
            known = 0.0
            whole = 0.0
            for number in range(len(areas)):
                known = known + counted[number] * areas[number]
                whole = whole + areas[number]
            if known > _SLIVER * whole:
                for layer in range(len(out)):
                    fractions[layer] = 0.0
                for term in range(len(sums)):
                    fractions[sums[term, 0]] += areas[sums[term, 1]]
                for layer in range(len(out)):
                    out[layer, row, column] = fractions[layer] / known


@strict_kernel
def look_up(table: np.ndarray, keys: np.ndarray, out: np.ndarray) -> None:
    """Write `table[keys]` to `out`, without first widening every key to 64 bits as NumPy does."""
    for row in range(keys.shape[0]):
        for column in range(keys.shape[1]):
            out[row, column] = table[keys[row, column]]


@strict_kernel
def _corners(at: np.ndarray, row: int, column: int) -> tuple[float, float, float, float]:
    """One coordinate of a cell's four corners, in order round the cell."""
    return at[row, column], at[row + 1, column], at[row + 1, column + 1], at[row, column + 1]


@strict_kernel
def _bilinear(values: np.ndarray, layer: int, x: float, y: float) -> float:
    """Interpolate between those of the four nearest centres that have data."""
    left = int(x)
    top = int(y)
    total = 0.0
    weight = 0.0
    for row in range(top, top + 2):
        for column in range(left, left + 2):
            value = values[layer, row, column]
            if not np.isnan(value):
                nearness = (1 - abs(y - row)) * (1 - abs(x - column))
                total += nearness * value
                weight += nearness
    return total / weight


@strict_kernel
def _overlaps(xs: tuple, ys: tuple, weights: np.ndarray) -> tuple[int, int, int, int]:
    """Return a quadrilateral's box (top, left, rows, columns), and fill in `weights`.

    The weights are its area in each cell of the box. As in `coverage`, each edge marks the steps
    that it makes, and a running sum does the rest.
    """
    top = int(min(ys))
    left = int(min(xs))
    rows = int(max(ys)) + 1 - top
    columns = int(max(xs)) + 1 - left
    for cell in range(rows * columns):
        weights[cell] = 0.0
    for corner in range(4):
        x0 = xs[corner]
        y0 = ys[corner]
        x1 = xs[(corner + 1) % 4]
        y1 = ys[(corner + 1) % 4]
        sign = 1.0
        if y0 > y1:
            x0, y0, x1, y1, sign = x1, y1, x0, y0, -1.0
        if y0 == y1:
            continue
        slope = (x1 - x0) / (y1 - y0)
        for row in range(int(y0), int(y1) + 1):
            upper = max(y0, row)
            lower = min(y1, row + 1)
            enters = x0 + slope * (upper - y0)
            leaves = x0 + slope * (lower - y0)
            west = min(enters, leaves)
            east = max(enters, leaves)
            before = 0.0
            for column in range(max(int(west), left), min(int(east) + 2, left + columns)):
                after = sign * (lower - upper) * right_of(west, east, column)
                weights[(row - top) * columns + column - left] += after - before
                before = after
    for row in range(rows):
        level = 0.0
        steps = weights[row * columns :]
        for column in range(columns):
            level += steps[column]
            steps[column] = abs(level) if abs(level) > 1e-12 else 0.0
    return top, left, rows, columns


@strict_kernel
def _mean(values: np.ndarray, layer: int, box: tuple, weights: np.ndarray, summed: bool) -> float:
    """The mean of a box's values weighted by overlap, or their sum if `summed`. NaN if no data."""
    top, left, rows, columns = box
    total = 0.0
    weight = 0.0
    whole = 0.0
    for row in range(rows):
        for column in range(columns):
            value = values[layer, top + row, left + column]
            overlap = weights[row * columns + column]
            whole += overlap
            if not np.isnan(value):
                total += overlap * value
                weight += overlap
    if weight <= _SLIVER * whole:
        return np.nan
    return total if summed else total / weight


@strict_kernel
def _mode(
    values: np.ndarray, layer: int, box: tuple, weights: np.ndarray, tally: np.ndarray
) -> float:
    """The code with the most area; of two with the same, the lower.

    `tally` is scratch space for each code that is met, and its area.
    """
    top, left, rows, columns = box
    met = 0
    at = 0
    whole = 0.0
    for row in range(rows):
        for column in range(columns):
            code = values[layer, top + row, left + column]
            overlap = weights[row * columns + column]
            whole += overlap
            if np.isnan(code):
                continue
            if met == 0 or tally[at, 0] != code:
                tally[met, 0] = code
                tally[met, 1] = 0.0
                at = 0
                while tally[at, 0] != code:
                    at += 1
                met = max(met, at + 1)
            tally[at, 1] += overlap
    best = np.nan
    most = 0.0
    for at in range(met):
        lead = tally[at, 1] - most
        if lead > _SLIVER * whole or (lead > -_SLIVER * whole and tally[at, 0] < best):
            best = tally[at, 0]
            most = tally[at, 1]
    return best


@strict_kernel
def fill_nearest(values: np.ndarray, wanted: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Give each wanted gap the first value found at `offsets`, all of which stay in the array."""
    filled = values.copy()
    for row in range(values.shape[0]):
        for column in range(values.shape[1]):
            if wanted[row, column] and np.isnan(values[row, column]):
                for offset in range(len(offsets)):
                    value = values[row + offsets[offset, 0], column + offsets[offset, 1]]
                    if not np.isnan(value):
                        filled[row, column] = value
                        break
    return filled


@strict_kernel
def interpolate(nodes: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` by cubic interpolation between the nodes of a coarser lattice.

    Each way, the lattice has one node before `out` and two after it. `weights` is (4, step): the
    weight of four neighbouring nodes at each place between two.
    """
    step = weights.shape[1]
    line = np.empty(nodes.shape[1])
    for row in range(out.shape[0]):
        first = row // step
        place = row % step
        for node in range(len(line)):
            line[node] = 0.0
            for k in range(4):
                line[node] += weights[k, place] * nodes[first + k, node]
        for node in range(out.shape[1] // step):
            a = line[node]
            b = line[node + 1]
            c = line[node + 2]
            d = line[node + 3]
            cells = out[row, node * step :]
            for k in range(step):
                cells[k] = (
                    weights[0, k] * a + weights[1, k] * b + weights[2, k] * c + weights[3, k] * d
                )

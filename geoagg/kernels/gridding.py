"""From members to the cells of square blocks of a grid.

Members mostly follow one another along a row, so these loops divide only where the row changes.
"""

import numpy as np
from numpy.typing import NDArray

from geoagg.kernels.compile import strict_kernel


@strict_kernel
def block_numbers(cell: NDArray[np.int64], width: int, side: int) -> NDArray[np.int64]:
    """The block that holds each cell, counted along rows of blocks."""
    across = (width + side - 1) // side
    numbers = np.empty(cell.size, np.int64)
    start = stop = number = 0
    for i in range(cell.size):
        if not start <= cell[i] < stop:
            row = cell[i] // width
            block_column = (cell[i] - row * width) // side
            start = row * width + block_column * side
            stop = min(start + side, (row + 1) * width)
            number = row // side * across + block_column
        numbers[i] = number
    return numbers


@strict_kernel
def block_positions(
    cell: NDArray[np.int64], width: int, corner: int, block_width: int
) -> NDArray[np.int32]:
    """Where each cell lies in the flattened block whose first cell is `corner`."""
    positions = np.empty(cell.size, np.int32)
    start = stop = shift = 0
    for i in range(cell.size):
        if not start <= cell[i] < stop:
            row = (cell[i] - corner) // width
            start = corner + row * width
            stop = start + block_width
            shift = row * block_width - start
        positions[i] = cell[i] + shift
    return positions


@strict_kernel
def add_members(
    values: NDArray[np.float64],
    area: NDArray[np.float64],
    position: NDArray[np.int32],
    unit: NDArray[np.int32],
    cells: NDArray[np.float64],
    units: NDArray[np.float64],
) -> None:
    """Update each cell's (mean, area) and each unit's (sum of area × value, area).

    A running mean gives back a cell's value exactly where its members agree, as category codes do.
    """
    for i in range(values.size):
        value = values[i]
        weight = area[i]
        at = position[i]
        if np.isnan(value) or not weight > 0:
            continue
        if cells[1, at] == 0:
            cells[0, at] = value
        else:
            cells[0, at] += (value - cells[0, at]) * (weight / (cells[1, at] + weight))
        cells[1, at] += weight
        units[0, unit[i]] += weight * value
        units[1, unit[i]] += weight

"""Evaluate a costly, smooth function of row and column, such as a map projection, at every cell.

It is evaluated exactly on a lattice and interpolated between. Each square of the lattice is
checked at its centre, and evaluated exactly where that fails, as at a pole or a map's edge. The
lattice is fixed to the grid, so a cell's value does not depend on the window that asks for it.
"""

from collections.abc import Callable

import numpy as np

from geoagg.grid.grid import Window
from geoagg.kernels.warp import interpolate

# From rows and columns of one shape to an array with one more axis in front.
Field = Callable[[np.ndarray, np.ndarray], np.ndarray]


def evaluate(
    field: Field, window: Window, step: int, *, atol: float, rtol: float
) -> tuple[np.ndarray, np.ndarray]:
    """The field in a window, as (component, row, column), and which cells were evaluated exactly.

    The lattice has a node every `step` cells. Interpolation may err by `atol` + `rtol` × size.
    """
    squares = Window(
        window.top // step, window.left // step, -(-window.bottom // step), -(-window.right // step)
    )
    rows = np.arange(squares.top - 1, squares.bottom + 2) * step
    columns = np.arange(squares.left - 1, squares.right + 2) * step
    nodes = field(*np.meshgrid(rows, columns, indexing="ij"))
    covered = Window(*(edge * step for edge in squares))
    values = np.empty((len(nodes), *covered.shape))
    for component, out in zip(nodes, values, strict=True):
        interpolate(np.ascontiguousarray(component), _cubic_weights(step), out)

    half = step // 2
    centres = field(*np.meshgrid(rows[1:-2] + half, columns[1:-2] + half, indexing="ij"))
    with np.errstate(invalid="ignore"):
        error = np.abs(values[:, half::step, half::step] - centres)
        rough = ~(error <= atol + rtol * np.abs(centres)).all(axis=0)
    rough_cells = rough.repeat(step, axis=1).repeat(step, axis=0)
    if rough.any():
        row, column = np.nonzero(rough_cells)
        values[:, row, column] = field(row + covered.top, column + covered.left)
    return values[:, *window.within(covered)], rough_cells[window.within(covered)]


def _cubic_weights(step: int) -> np.ndarray:
    """Lagrange's weights for nodes at -1, 0, 1 and 2, with shape (4, step)."""
    t = np.arange(step) / step
    return np.array(
        [
            -t * (t - 1) * (t - 2) / 6,
            (t + 1) * (t - 1) * (t - 2) / 2,
            -(t + 1) * t * (t - 2) / 2,
            (t + 1) * t * (t - 1) / 6,
        ]
    )

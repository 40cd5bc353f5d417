"""A coarse lattice over the members, on which smooth fields live whatever the map's size."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import linalg

from geoagg.estimation.chunks import Chunks, Columns
from geoagg.grid.crs import full_turn
from geoagg.grid.grid import Grid, Window
from geoagg.grid.ground import cell_areas
from geoagg.kernels.fields import add_field, gather

_BLUR_REACH = 3  # in deviations
_BLUR_STRIP = 16  # rows in one matrix product


@dataclass(frozen=True, eq=False)
class Extent:
    """Where the members lie on their grid. Arrays are in cells, down and across."""

    grid_width: int
    first: NDArray
    last: NDArray
    unit_width: NDArray  # of a typical unit

    @classmethod
    def of(cls, ds: xr.Dataset) -> Self:
        grid = Grid.of(ds)
        corners = np.vstack(list(Chunks.of({"cell": ds["cell"].data}).map(_corners, grid.shape[1])))
        first = corners.min(0)
        last = corners.max(0)
        typical_area = np.median(ds["unit_area"].values) if "unit_area" in ds.coords else 0
        width = np.sqrt(typical_area) / _cell_sides(grid, *(first + last) // 2)
        if not (width > 0).all():
            width = (last - first + 1) / np.sqrt(ds.sizes["unit_id"])
        return cls(grid.shape[1], first, last, width)


@dataclass(frozen=True, eq=False)
class Lattice:
    """A coarse grid whose cells are whole blocks of the map's, counted from its corner."""

    layout: NDArray  # as kernels.fields describes it
    shape: tuple[int, int]
    unit_width: NDArray  # a typical unit's width in lattice cells, down and across

    @classmethod
    def over(cls, extent: Extent, per_unit: float, most_cells: int) -> Self:
        """A lattice of about `per_unit` cells across a typical unit, or fewer for `most_cells`."""
        first = extent.first
        last = extent.last
        width = extent.unit_width
        factor = np.maximum(np.round(width / per_unit), 1)
        excess = np.prod((last - first + 1) / factor) / most_cells
        factor = np.ceil(factor * np.sqrt(max(excess, 1))).astype(np.int64)
        rows, columns = np.maximum(last // factor - first // factor + 1, 2)
        layout = np.array([extent.grid_width, *factor, *(first // factor)], np.int64)
        return cls(layout, (int(rows), int(columns)), width / factor)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def places(self, cell: NDArray) -> NDArray:
        """The flat lattice cell that holds each flat grid cell."""
        factor, first = self.layout[1:].reshape(2, 2, 1)
        row, column = np.divmod(cell, self.layout[0]) // factor - first
        return row * self.shape[1] + column

    def gather(
        self, shares: NDArray, area: NDArray, cell: NDArray, starts: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Merge the members of each run that share a lattice cell.

        Returns each merged member's run, its flat lattice cell, and its area in each class.
        """
        return gather(shares, area, cell, starts, self.layout, np.array(self.shape))

    def blur(self, values: NDArray, widths: float | NDArray) -> NDArray:
        """Gaussian blur of (..., flat cell) values, with a deviation of so many unit widths."""
        images = values.reshape(-1, *self.shape)
        for deviation in widths * self.unit_width:
            images = _blurred_down(images, deviation).swapaxes(1, 2)
        return images.reshape(values.shape)

    def field(self, values: NDArray) -> "Field":
        """The field that interpolates these (row, flat cell) values."""
        by_cell = np.ascontiguousarray(values.T, np.float32)
        return Field(self.layout, by_cell.reshape(*self.shape, len(values)))


@dataclass(frozen=True, eq=False)
class Field:
    """Values that change continuously over the grid, so that no tile or border shows in them."""

    layout: NDArray
    values: NDArray  # (lattice row, lattice column, row of the index)

    def add_to(self, index: NDArray, cell: NDArray) -> None:
        """Add the field's value at each member's cell to a (row, member) index, in place."""
        add_field(index, np.ascontiguousarray(cell, np.int64), self.layout, self.values)


def _blurred_down(images: NDArray, deviation: float) -> NDArray:
    """Gaussian blur down the rows of (image, row, column) values, with zeros outside.

    It equals scipy.ndimage's filter, but is many times faster as matrix products.
    """
    reach = int(_BLUR_REACH * deviation + 0.5)
    height = images.shape[1]
    if not reach:
        return images.copy("K")
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    band = linalg.convolution_matrix(weights / weights.sum(), _BLUR_STRIP).T.astype(images.dtype)
    blurred = np.empty_like(images)
    for top in range(0, height, _BLUR_STRIP):
        bottom = min(top + _BLUR_STRIP, height)
        first = max(top - reach, 0)
        last = min(bottom + reach, height)
        strip_weights = band[: bottom - top, first - top + reach : last - top + reach]
        np.matmul(strip_weights, images[:, first:last], out=blurred[:, top:bottom])
    return blurred


def _corners(columns: Columns, width: int) -> NDArray:
    """The first and last row and column that a chunk touches."""
    cell = columns["cell"]
    if not len(cell):
        return np.empty((0, 2), np.int64)
    column = cell - cell // width * width
    return np.array([[cell.min() // width, column.min()], [cell.max() // width, column.max()]])


def _cell_sides(grid: Grid, row: int, column: int) -> NDArray:
    """A cell's height and width on the ground, in metres."""
    area = cell_areas(grid, Window(top=row, left=column, bottom=row + 1, right=column + 1))
    aspect = abs(grid.transform.a / grid.transform.e)
    if turn := full_turn(grid.crs):
        aspect *= np.cos((grid.transform.f + grid.transform.e * (row + 0.5)) * 2 * np.pi / turn)
    return np.sqrt(np.ravel(area)[0] * np.array([1 / aspect, aspect]))

"""The grid: CRS, transform and shape, held as one value.

Its operations are functions, because every method of `Grid` is public.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pyproj
import xarray as xr
from affine import Affine

from geoagg.errors import InputError
from geoagg.grid.crs import full_turn, parse_crs


class Window(NamedTuple):
    """A rectangle of cells, which may reach beyond its grid. `bottom` and `right` are excluded."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def around(cls, columns: np.ndarray, rows: np.ndarray) -> "Window":
        """The smallest window whose edges enclose these places."""
        top = math.floor(rows.min())
        left = math.floor(columns.min())
        return cls(top, left, math.ceil(rows.max()), math.ceil(columns.max()))

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def size(self) -> int:
        return max(self.bottom - self.top, 0) * max(self.right - self.left, 0)

    def moved(self, rows: int, columns: int) -> "Window":
        return Window(
            self.top + rows, self.left + columns, self.bottom + rows, self.right + columns
        )

    def grown(self, cells: int) -> "Window":
        return Window(self.top - cells, self.left - cells, self.bottom + cells, self.right + cells)

    def clipped(self, shape: tuple[int, int]) -> "Window":
        """The part that lies on a grid of this shape."""
        rows, columns = shape
        return Window(
            max(self.top, 0), max(self.left, 0), min(self.bottom, rows), min(self.right, columns)
        )

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """Where these cells are in an array that holds `outer`."""
        top, left, bottom, right = self.moved(-outer.top, -outer.left)
        return slice(top, bottom), slice(left, right)


@dataclass(frozen=True)
class Grid:
    """A north-up grid.

    Parameters
    ----------
    crs
        Anything that pyproj reads, such as "EPSG:5070". It is kept as WKT.
    transform
        From (column, row) to (x, y), as in rasterio.
    shape
        The number of rows, and of columns.

    Examples
    --------
    >>> from affine import Affine
    >>> import geoagg
    >>> grid = geoagg.Grid("EPSG:4326", Affine(0.1, 0, -97, 0, -0.1, 44), (90, 90))
    >>> ds = geoagg.overlay("climate.tif", "counties.gpkg", grid=grid)
    >>> geoagg.Grid.of(ds).shape
    (90, 90)
    """

    crs: str
    transform: Affine
    shape: tuple[int, int]

    def __post_init__(self) -> None:
        if not (isinstance(self.crs, str) and pyproj.crs.is_wkt(self.crs)):
            object.__setattr__(self, "crs", parse_crs(self.crs).to_wkt())
        if not isinstance(self.transform, Affine) or not abs(self.transform.determinant) > 0:
            raise InputError(
                f"A grid's transform cannot be {self.transform!r}. "
                "Give an Affine(width, 0, west, 0, -height, north) whose cells have an area."
            )
        if np.shape(self.shape) != (2,) or any(n < 1 or n % 1 for n in self.shape):
            raise InputError(f"A grid's shape cannot be {self.shape!r}. Give (rows, columns).")
        object.__setattr__(self, "shape", (int(self.shape[0]), int(self.shape[1])))

    @classmethod
    def of(cls, members: xr.Dataset | xr.DataArray) -> Self:
        """The grid that a member dataset or a prediction lies on.

        Parameters
        ----------
        members
            A member dataset from `overlay`, or a variable or prediction along its members.
        """
        if "spatial_ref" not in members.coords or "cell" not in members.coords:
            raise InputError(
                "These members are not pixels, so they have no grid. "
                "To make a map, predict on a dataset from geoagg.overlay."
            )
        attrs = members["spatial_ref"].attrs
        transform = Affine.from_gdal(*map(float, attrs["GeoTransform"].split()))
        rows, columns = attrs["grid_shape"]
        return cls(attrs["crs_wkt"], transform, (int(rows), int(columns)))

    def spatial_ref(self) -> xr.Variable:
        """The grid as a scalar coordinate, in the form that rioxarray and GDAL read."""
        attrs = {
            "crs_wkt": self.crs,
            "GeoTransform": " ".join(repr(float(term)) for term in self.transform.to_gdal()),
            "grid_shape": list(self.shape),
        }
        return xr.Variable((), 0, attrs)

    def __dask_tokenize__(self) -> tuple[object, ...]:
        return self.crs, self.transform.to_gdal(), self.shape


def columns_per_turn(grid: Grid) -> float | None:
    """After how many columns a grid in longitude and latitude comes back to the same place."""
    turn = full_turn(grid.crs)
    return turn / abs(grid.transform.a) if turn and not is_rotated(grid) else None


def repeats_by_cell(grid: Grid) -> bool:
    """Whether a turn of the globe is a whole number of columns."""
    period = columns_per_turn(grid)
    return period is not None and period >= 1 and abs(period - round(period)) <= 0.05


def is_rotated(grid: Grid) -> bool:
    return grid.transform.b != 0 or grid.transform.d != 0


def apply(transform: Affine, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Apply an affine transform to x and y, which broadcast against each other."""
    a, b, c, d, e, f = transform[:6]
    with np.errstate(invalid="ignore"):  # places off a projection's map are infinite
        return a * x + b * y + c, d * x + e * y + f


def crop(grid: Grid, window: Window) -> Grid:
    a, b, _, d, e, _ = grid.transform[:6]
    west, north = apply(grid.transform, np.array(window.left), np.array(window.top))
    return Grid(grid.crs, Affine(a, b, float(west), d, e, float(north)), window.shape)


def corners(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of the grid's four outer corners."""
    return apply(grid.transform, *np.meshgrid([0, grid.shape[1]], [0, grid.shape[0]]))


def upright(crs: str, transform: Affine, shape: tuple[int, int]) -> tuple[Grid, tuple[bool, bool]]:
    """The north-up grid of the same cells, and whether it reverses the rows and the columns."""
    a, b, c, d, e, f = transform[:6]
    if abs(b) * shape[0] > 1e-6 * abs(a) or abs(d) * shape[1] > 1e-6 * abs(e):
        return Grid(crs, transform, shape), (False, False)
    west = min(c, c + a * shape[1])
    north = max(f, f + e * shape[0])
    return Grid(crs, Affine(abs(a), 0, west, 0, -abs(e), north), shape), (e > 0, a < 0)


def north_up_around(grid: Grid) -> Grid:
    """A north-up grid that covers a rotated one, with cells of the same area."""
    x, y = corners(grid)
    side = abs(grid.transform.determinant) ** 0.5
    rows, columns = (int(np.ceil(np.ptp(along) / side - 1e-6)) for along in (y, x))
    return Grid(grid.crs, Affine(side, 0, x.min(), 0, -side, y.max()), (rows, columns))

"""Polygons and rasters to a lazy member dataset, with one chunk for each tile of the grid."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.adapters.layers import (
    RasterLayer,
    RasterLike,
    Rasters,
    by_raster,
    describe_layers,
    describe_mask,
    grid_of,
)
from geoagg.adapters.pixels.graph import MemberGraph
from geoagg.adapters.pixels.resampling import Resampler
from geoagg.errors import InputError, counted, listing, note, warn
from geoagg.grid.crs import crs_name, describe_extent
from geoagg.grid.grid import (
    Grid,
    Window,
    columns_per_turn,
    corners,
    crop,
    is_rotated,
    north_up_around,
    upright,
)
from geoagg.grid.outlines import Outlines, Rings
from geoagg.grid.tiles import Tiling, tile_up
from geoagg.io.polygons import Units, read_units
from geoagg.limits import MAX_GRID_CELLS
from geoagg.members import unit_coordinates

_USUAL_REACH = 10
_LONGEST_REACH = 100
_LARGEST_TILE = 8192
_MOST_TILES = 2**22
_LONGEST_SIDE = 2**30


def overlay(
    rasters: Rasters,
    units: Units,
    id: str = "GEOID",
    grid: Grid | RasterLike | None = None,
    mask: RasterLike | None = None,
    categorical: Iterable[str] = (),
    *,
    fill_gaps: bool | int = False,
    tile: int = 1024,
) -> xr.Dataset:
    """Make a lazy member dataset with a member for each part of a cell that lies in a unit.

    Parameters
    ----------
    rasters
        A path, `Layer`, DataArray or Dataset; a dict of names to those; or a list of either.
    units
        The polygons, as a path or a GeoDataFrame.
    id
        The column of `units` that identifies them.
    grid
        A `Grid`, or a raster that has it. The default is the first raster's grid, cropped to the
        units.
    mask
        The fraction of each cell that is available, 0 to 1. Where it is missing, none is.
    categorical
        The names of the layers that hold class codes.
    fill_gaps
        Give a missing value that of the nearest cell within this many; True means 10.
    tile
        The side of a chunk, in cells.

    Returns
    -------
    Dataset
        Each member's `unit`, its `area` in m², and its value of each layer.

    Examples
    --------
    >>> import geoagg
    >>> ds = geoagg.overlay(["terrain.tif", "soil.tif"], "counties.gpkg", categorical=["soil"])
    >>> list(ds)
    ['unit', 'area', 'elevation', 'slope', 'soil']
    >>> ds.sizes["unit_id"]
    214
    """
    _reach(fill_gaps)
    _check_cells("tile", tile, 1, _LARGEST_TILE)
    layers = describe_layers(rasters, categorical, in_use=None)
    laid = Overlay.of(units, id, grid, layers, tile)
    laid.warn_of_absent_units()
    laid.warn_of_overlaps()
    return laid.members(mask).assign(laid.sample(layers, fill_gaps))


@dataclass(frozen=True, eq=False)
class Overlay:
    """Polygons laid on a grid. All that is sampled from it lies on the same members."""

    grid: Grid
    outlines: Outlines
    tiling: Tiling
    graph: MemberGraph
    on_grid: np.ndarray  # the fraction of each unit

    @classmethod
    def of(
        cls,
        units: Units,
        id: str,
        grid: Grid | RasterLike | None,
        layers: Sequence[RasterLayer] = (),
        tile: int = 1024,
        is_cropped: bool = False,
    ) -> Self:
        """Lay the units on `grid`, or else on the first layer's, cropped to them."""
        target = _choose_grid(grid, layers)
        outlines = Outlines.of(read_units(units, id), id)
        rings, cells = outlines.on(target)
        if (is_cropped or grid is None) and len(rings.unit):
            target, rings = _crop_to(target, rings)
        _check_size(target, tile)
        tiling = tile_up(rings, cells, target.shape, int(tile))
        _check_any_unit(tiling, outlines, target)
        graph = MemberGraph(tiling, target)
        return cls(target, outlines, tiling, graph, _fraction_on_grid(tiling, cells))

    def members(self, mask: RasterLike | None = None) -> xr.Dataset:
        """The lazy member dataset with no layers."""
        masking = None
        if mask is not None:
            available = describe_mask(mask)
            _check_reach(available, self.outlines, self.on_grid == 1)
            masking = Resampler.plan([available], self.grid)
        variables = {"unit": self.graph.units(), "area": self.graph.areas(masking)}
        variables["area"].attrs = {} if mask is None else {"masked": 1}
        return xr.Dataset(variables, unit_coordinates(pd.Index(self.outlines.ids))).assign_coords(
            cell=self.graph.cells(),
            spatial_ref=self.grid.spatial_ref(),
            unit_on_grid=("unit_id", self.on_grid),
            **self.outlines.coordinates(),
        )

    def sample(
        self, layers: Sequence[RasterLayer], fill_gaps: bool | int = False
    ) -> dict[str, xr.Variable]:
        """Each layer's lazy values on the members, by the layer's name."""
        variables = {}
        for bands in by_raster(layers):
            values = self.graph.layers(Resampler.plan(bands, self.grid, _reach(fill_gaps)))
            for layer, variable in zip(bands, values, strict=True):
                variable.attrs = layer.attrs
                variables[layer.name] = variable
        return variables

    def warn_of_absent_units(self) -> None:
        if (absent := self.tiling.covered == 0).any():
            warn(
                f"There are no members for {counted(absent.sum(), 'unit')}, off the grid or "
                f"without a polygon: {listing(self.outlines.ids[absent])}."
            )

    def warn_of_overlaps(self) -> None:
        ids = self.outlines.ids
        if (shared := self.tiling.overlapped > 0.01 * self.tiling.covered).any():
            warn(
                f"Other units overlap more than 1% of {counted(shared.sum(), 'unit')}: "
                f"{listing(ids[shared])}. The shared land counts in each of them. "
                "Does the file mix levels, or hold a unit twice under different ids?"
            )
        elif (shared := self.tiling.overlapped > 0).any():
            units = counted(shared.sum(), "unit")
            note(f"Other units slightly overlap {units}: {listing(ids[shared])}.")


def _reach(fill_gaps: bool | int) -> int:
    """From how many cells away a missing value is filled."""
    reach = _USUAL_REACH if fill_gaps is True else fill_gaps
    _check_cells("fill_gaps", reach, 0, _LONGEST_REACH)
    return int(reach)


def _check_cells(name: str, value: object, low: int, high: int) -> None:
    if not (isinstance(value, Integral) and low <= int(value) <= high):
        raise InputError(f"{name} cannot be {value!r}. Give a number of cells, {low} to {high}.")


def _choose_grid(grid: Grid | RasterLike | None, layers: Sequence[RasterLayer]) -> Grid:
    if grid is None and not layers:
        raise InputError("There is no grid to work on. Give at least one raster, or --grid.")
    if not isinstance(grid, Grid):
        grid = layers[0].grid if grid is None else grid_of(grid)
    grid, _ = upright(grid.crs, grid.transform, grid.shape)
    if is_rotated(grid):
        note("The grid is rotated, so a north-up grid with cells of the same area takes its place.")
        grid = north_up_around(grid)
    period = columns_per_turn(grid)
    if period is None:
        return grid
    if abs(grid.transform.f) > period * grid.transform.a / 2:
        raise InputError(
            f"The grid begins at latitude {grid.transform.f:g}, so its CRS cannot be "
            f"{crs_name(grid.crs)}. State the right one, as in FILE::crs=EPSG:5070."
        )
    if grid.shape[1] > period + 0.5:
        note("The grid goes more than once round the globe, so its repeated columns are left out.")
        return crop(grid, Window(0, 0, grid.shape[0], round(period)))
    return grid


def _crop_to(grid: Grid, rings: Rings) -> tuple[Grid, Rings]:
    window = Window.around(rings.x, rings.y).clipped(grid.shape)
    if window.size == 0:
        return grid, rings
    return crop(grid, window), replace(rings, x=rings.x - window.left, y=rings.y - window.top)


def _check_size(grid: Grid, tile: int) -> None:
    rows, columns = grid.shape
    if rows * columns > MAX_GRID_CELLS or max(rows, columns) > _LONGEST_SIDE:
        raise InputError(
            f"The grid has {rows:,} × {columns:,} cells. The limit is {MAX_GRID_CELLS:,} in all "
            f"and {_LONGEST_SIDE:,} a side. Is the cell size in the units of the CRS?"
        )
    if rows * columns > _MOST_TILES * tile**2:
        raise InputError(
            f"tile={tile} cuts a grid of {rows:,} × {columns:,} cells into more than "
            f"{_MOST_TILES:,} chunks. Use larger tiles."
        )


def _fraction_on_grid(tiling: Tiling, cells: np.ndarray) -> np.ndarray:
    fraction = np.divide(tiling.covered, cells, out=np.zeros(len(cells)), where=cells > 0)
    return np.where(fraction > 1 - 1e-5, 1.0, fraction)


def _check_reach(mask: RasterLayer, outlines: Outlines, on_grid: np.ndarray) -> None:
    """Warn of units that the mask does not reach, whose crops would all lie in the rest."""
    if (cut := on_grid & (outlines.beyond(mask.grid, mask.raster.extents()) > 0.1)).any():
        warn(
            f"The mask {mask.raster.label} does not reach all of {counted(cut.sum(), 'unit')}: "
            f"{listing(outlines.ids[cut])}. No land beyond it is mapped. Is a tile missing?"
        )


def _check_any_unit(tiling: Tiling, outlines: Outlines, grid: Grid) -> None:
    if not tiling.sizes:
        units = describe_extent(outlines.fine.x, outlines.fine.y, outlines.crs)
        raise InputError(
            f"No unit lies on the grid. The units span {units}; the grid spans "
            f"{describe_extent(*corners(grid), grid.crs)}. Is each CRS right, and are longitude "
            "and latitude in that order?"
        )

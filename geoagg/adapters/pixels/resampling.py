"""Bring the layers of one raster to a grid: directly if the cells coincide, else by warping."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Self

import numpy as np

from geoagg.adapters.layers import RasterLayer, read_coded, read_layers
from geoagg.errors import InputError
from geoagg.grid.alignment import Pieces, cells_in_one, cut_up, locate_corners, shared_offset
from geoagg.grid.grid import Grid, Window, columns_per_turn, repeats_by_cell
from geoagg.grid.tiles import Runs
from geoagg.io.rasters.terrain import bearing
from geoagg.io.rasters.values import MISSING
from geoagg.kernels import warp

# Values read at once for a warp, and for tiles that share a file's large blocks.
_WARP_VALUES = 2**22
_SHARED_VALUES = 2**24
# The cells of a raster that one task warps, so that threads share a tile over a fine one.
_TASK_CELLS = 2**26
_CELLS_CUT_AT_ONCE = 2048
# A cell of the grid may not hold more of a raster's cells than this.
_MOST_CELLS_IN_ONE = 2**26

_METHODS = {  # going finer, going coarser
    "continuous": (warp.BILINEAR, warp.MEAN),
    "categorical": (warp.NEAREST, warp.MODE),
    "counts": (warp.SUM, warp.SUM),
    "fraction": (warp.MEAN, warp.MEAN),
    "mask": (warp.MEAN, warp.MEAN),
}


@dataclass(frozen=True)
class Resampler:
    """Reads the layers of one raster at the cells of `grid`.

    `offset` is the raster's (row, column) at the grid's first cell, if their cells coincide.
    A cell of the grid holds `ratio` of the raster's. Gaps are filled from `reach` cells away.
    """

    layers: tuple[RasterLayer, ...]
    grid: Grid
    offset: tuple[int, int] | None
    ratio: float
    reach: int

    @classmethod
    def plan(cls, layers: Sequence[RasterLayer], grid: Grid, reach: int = 0) -> Self:
        """Work out how the raster's cells lie on the grid. Refuses a raster that is too fine."""
        source = layers[0].grid
        offset = shared_offset(source, grid)
        ratio = 1.0 if offset else cells_in_one(source, grid)
        if ratio > _MOST_CELLS_IN_ONE:
            raise InputError(
                f"Each cell of the grid holds {ratio:,.0f} cells of {layers[0].raster.label}, and "
                f"the limit is {_MOST_CELLS_IN_ONE:,}. Check its CRS, or coarsen it first."
            )
        return cls(tuple(layers), grid, offset, ratio, reach)

    def __dask_tokenize__(self) -> object:
        layers = [layer.__dask_tokenize__() for layer in self.layers]
        return layers, self.grid.__dask_tokenize__(), self.reach

    def batch(self, side: int) -> tuple[int, int]:
        """How many tiles, down and across, to read at once so as not to decompress a block anew."""
        if self.offset is None:
            return 1, 1
        most = max(_SHARED_VALUES // (side**2 * len(self.layers)), 1)
        chunk = self.layers[0].raster.chunk
        rows, columns = (max(size // side, 1) + (size > side) for size in chunk)
        if chunk[1] > 1:  # most tiles end within a block, which their neighbour needs too
            columns = max(columns, 2)
        return min(rows, max(most // columns, 1)), min(columns, most)

    def window(self, tiles: Sequence[Window]) -> Window:
        """The cells that these tiles' values depend on."""
        tops, lefts, bottoms, rights = zip(*tiles, strict=True)
        return Window(min(tops), min(lefts), max(bottoms), max(rights)).grown(self.reach)

    def swaths(self, window: Window) -> list[Window]:
        """Cut a window into strips of rows that are warped apart; none if no warp is needed."""
        if self.offset is not None:
            return []
        count = min(int(window.size * self.ratio / _TASK_CELLS) + 1, window.shape[0])
        edges = np.linspace(window.top, window.bottom, count + 1).round().astype(int).tolist()
        return [window._replace(top=top, bottom=bottom) for top, bottom in pairwise(edges)]

    def warp_swath(self, swath: Window, window: Window, members: Sequence[Runs]) -> list:
        """Each layer on one swath of `window`, at the cells that the members need."""
        wanted = np.ones(window.shape, bool) if self.reach else _occupied(members, window)
        return self.warped(swath, wanted[swath.within(window)])

    def sample(
        self, window: Window, members: Sequence[Runs], swaths: Sequence[list[np.ndarray]]
    ) -> list[list[np.ndarray]]:
        """For each layer, its values at each tile's members."""
        layers: Iterable[np.ndarray]
        if self.offset is not None:
            layers = read_layers(self.layers, window.moved(*self.offset))
        else:
            layers = map(np.vstack, zip(*swaths, strict=True)) if swaths[1:] else swaths[0]
        if self.reach:
            wanted = _occupied(members, window)
            offsets = _offsets_within(self.reach)
            layers = (warp.fill_nearest(values, wanted, offsets) for values in layers)
        return [[runs.pick(values, window) for runs in members] for values in layers]

    def warped(self, window: Window, wanted: np.ndarray) -> list[np.ndarray]:
        """Each layer on the wanted cells of a window of the grid."""
        if any(layer.kind == "bearing" for layer in self.layers):
            return self._warped_as_vectors(window, wanted)
        out = [np.full(window.shape, np.nan, layer.dtype) for layer in self.layers]
        source = self.layers[0].grid
        (x, y), distorted = locate_corners(source, self.grid, window)
        self._warp(x, y, wanted & ~distorted & _all_corners(np.isfinite(x) & np.isfinite(y)), out)
        cells = np.flatnonzero(wanted & distorted)
        for first in range(0, len(cells), _CELLS_CUT_AT_ONCE):
            rows, columns = np.divmod(cells[first : first + _CELLS_CUT_AT_ONCE], window.shape[1])
            pieces = cut_up(source, self.grid, rows + window.top, columns + window.left)
            on_pieces = self._warped_pieces(pieces)
            for layer, values, found in zip(self.layers, out, on_pieces, strict=True):
                values[rows, columns] = _cell_values(found, pieces, len(rows), layer.kind)
        return [
            np.nan_to_num(values, copy=False) if layer.kind == "mask" else values
            for layer, values in zip(self.layers, out, strict=True)
        ]

    def _warped_as_vectors(self, window: Window, wanted: np.ndarray) -> list[np.ndarray]:
        """Like `warped`, but each bearing is warped as its east and north components.

        A plain mean of 350° and 10° would be south, not north.
        """
        components = tuple(component for layer in self.layers for component in layer.components())
        found = iter(replace(self, layers=components).warped(window, wanted))
        return [
            bearing(next(found), next(found)) if layer.kind == "bearing" else next(found)
            for layer in self.layers
        ]

    def _warped_pieces(self, pieces: Pieces) -> list[np.ndarray]:
        """Each layer's value on each piece. The pieces are warped as every other cell of a row."""
        count = len(pieces.cell)
        # Neighbours in the row then need the same part of the raster.
        order = np.lexsort(pieces.corners[::-1, 0] // 1024)
        corners = pieces.corners[..., order].reshape(2, 2, 2, count)
        x, y = corners.swapaxes(2, 3).reshape(2, 2, 2 * count)
        wanted = np.arange(2 * count - 1)[None] % 2 == 0
        out = [np.full(wanted.shape, np.nan, layer.dtype) for layer in self.layers]
        self._warp(x, y, wanted, out)
        return [values[0, ::2][np.argsort(order)] for values in out]

    def _warp(self, x: np.ndarray, y: np.ndarray, wanted: np.ndarray, out: list) -> None:
        """Warp the wanted cells into `out`, which has an array for each layer.

        `x` and `y` are the raster's column and row at the cells' corners. The cells are taken in
        halves for as long as they need too much of the raster.
        """
        if not wanted.any():
            return
        source = self.layers[0].grid
        used = _corners_of(wanted)
        period = columns_per_turn(source)
        if period:
            x = _unwrap_columns(x, used, period, source.shape[1])
        window = Window.around(x[used], y[used]).grown(1)
        too_wide = period is not None and window.shape[1] > period / 2 + 4
        bands = len({layer.band.index for layer in self.layers})
        # Class numbers take a quarter of the room that values do.
        too_large = window.size * bands > _WARP_VALUES * (4 if self.layers[0].codes else 1)
        # Reading continues round the globe by itself only if a turn is whole cells.
        shifts = [-period, 0, period] if period and not repeats_by_cell(source) else [0]
        if period is None and window.clipped(source.shape).size == 0:
            return
        if wanted.size > 1 and (too_wide or too_large):
            # A file in strips is best read in whole rows, if those of the grid run along them.
            in_strips = self.layers[0].raster.chunk[1] >= source.shape[1] and not too_wide
            by_rows = (
                in_strips and len(wanted) > 1 and np.ptp(y[0].clip(-1e9, 1e9)) < window.shape[0] / 2
            )
            for cells, corners in _halves(wanted.shape, by_rows):
                self._warp(x[corners], y[corners], wanted[cells], [layer[cells] for layer in out])
        elif window.size <= 4 * _MOST_CELLS_IN_ONE:  # beyond that, the projection has blown it up
            for shift in shifts:
                moved = window.moved(0, round(shift)).grown(int(shift != 0))
                if shift == 0 or moved.clipped(source.shape).size:
                    places = x - (moved.left - shift), y - moved.top
                    found = self._resampled(moved, *places, np.ascontiguousarray(wanted))
                    for layer, values, resampled in zip(self.layers, out, found, strict=True):
                        _merge(values, resampled, adds_up=layer.kind in ("counts", "mask"))

    def _resampled(
        self, window: Window, x: np.ndarray, y: np.ndarray, wanted: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Each layer on the wanted cells, whose corners are given in a window of the raster."""
        if self.layers[0].codes:
            for classes, holds in read_coded(self.layers, window):
                counted = np.ones(holds.shape[1])
                counted[MISSING] = self.layers[0].kind == "mask"
                sums = np.ascontiguousarray(np.argwhere(holds))
                out = np.full((len(holds), *wanted.shape), np.nan, np.float32)
                warp.class_fractions(classes, x, y, wanted, counted, sums, out)
                yield from out
            return
        read = read_layers(self.layers, window)
        for (kind, dtype), alike in groupby(self.layers, lambda layer: (layer.kind, layer.dtype)):
            stack = np.stack([next(read) for _ in alike])
            out = np.full((len(stack), *wanted.shape), np.nan, dtype)
            warp.resample(stack, x, y, wanted, _METHODS[kind][self.ratio > 1.001], out)
            yield from out


def _merge(values: np.ndarray, new: np.ndarray, adds_up: bool) -> None:
    """Fill the gaps in `values` from `new`, in place. If `adds_up`, add `new` elsewhere too.

    A cell on the seam of a world map gets values from both ends of the raster.
    """
    gaps = np.isnan(values)
    if adds_up and not gaps.all():
        values += np.nan_to_num(new)
    np.copyto(values, new, where=gaps)


def _cell_values(values: np.ndarray, pieces: Pieces, count: int, kind: str) -> np.ndarray:
    """Each of `count` cells' value from those of its pieces: their sum, mean or mode, by `kind`."""
    known = ~np.isnan(values) | (kind == "mask")
    cell = pieces.cell[known]
    fraction = pieces.fraction[known]
    values = np.nan_to_num(values[known])
    joined = np.full(count, np.nan)
    area = np.bincount(cell, fraction, count)
    if kind == "counts":
        return np.where(area > 0, np.bincount(cell, values * pieces.gain[known], count), joined)
    if kind != "categorical":
        return np.divide(np.bincount(cell, values * fraction, count), area, joined, where=area > 0)
    (cell, codes), pair = np.unique([cell, values], axis=1, return_inverse=True)
    # The last one assigned stays: that with the most area, and of equals the lowest.
    order = np.lexsort([-codes, np.bincount(pair, fraction)])
    joined[cell[order].astype(np.intp)] = codes[order]
    return joined


def _occupied(members: Sequence[Runs], window: Window) -> np.ndarray:
    """Which cells of the window have a member, with shape (row, column)."""
    total = np.zeros(window.shape, np.float32)
    for runs in members:
        runs.add_to(total, window)
    return total > 0


def _unwrap_columns(x: np.ndarray, used: np.ndarray, period: float, width: int) -> np.ndarray:
    """Move columns by whole turns, to lie together and as near the raster as they can."""
    first = x.flat[used.argmax()]
    first -= period * np.round((first - width / 2) / period)
    with np.errstate(invalid="ignore"):
        turns = np.round((x - first) / period)
        return x - period * turns if turns.any() else x


def _all_corners(corners: np.ndarray) -> np.ndarray:
    """The cells whose four corners are all marked: one row and one column fewer than `corners`."""
    return corners[1:, 1:] & corners[1:, :-1] & corners[:-1, 1:] & corners[:-1, :-1]


def _corners_of(cells: np.ndarray) -> np.ndarray:
    """The corners of the marked cells."""
    return ~_all_corners(~np.pad(cells, 1))


def _halves(shape: tuple[int, ...], by_rows: bool) -> list[tuple[tuple[slice, ...], ...]]:
    """The cells and the corners of each half, cut between rows or else across the longer side."""
    axis = int(shape[1] > shape[0] and not by_rows)
    middle = shape[axis] // 2
    whole = (slice(None),) * axis
    first = (*whole, slice(middle)), (*whole, slice(middle + 1))
    return [first, ((*whole, slice(middle, None)),) * 2]


def _offsets_within(radius: int) -> np.ndarray:
    """The offsets of the cells within a radius, nearest first."""
    offsets = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1).T
    distances = (offsets**2).sum(axis=1)
    order = np.argsort(distances, kind="stable")
    return np.ascontiguousarray(offsets[order[distances[order] <= radius**2]])

"""Which cells of each square tile belong to which unit."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geoagg.estimation.chunks import Chunks
from geoagg.grid.grid import Window
from geoagg.grid.outlines import Rings, ranges
from geoagg.kernels.coverage import LENGTH, ROW, UNIT, cover, gather, number_cells, paint
from geoagg.progress import advance

_COUNTED_AT_ONCE = 64


class Runs(NamedTuple):
    """A tile's members, sorted by unit and cell, as runs of cells with the same coverage."""

    runs: np.ndarray  # rows of unit, row, column and length
    fractions: np.ndarray  # the coverage of each run

    @property
    def size(self) -> int:
        return int(self.runs[:, LENGTH].sum())

    def units(self) -> np.ndarray:
        return np.repeat(self.runs[:, UNIT], self.runs[:, LENGTH])

    def coverage(self) -> np.ndarray:
        """The fraction of its cell that each member covers."""
        return np.repeat(self.fractions, self.runs[:, LENGTH])

    def cells(self, width: int) -> np.ndarray:
        """Each member's cell number on a grid of `width` columns."""
        cells = np.empty(self.size, np.int64)
        number_cells(self.runs, width, cells)
        return cells

    def pick(self, values: np.ndarray, window: Window) -> np.ndarray:
        """Each member's value, from an array that holds `window`."""
        picked = np.empty(self.size, values.dtype)
        gather(np.ascontiguousarray(values), window.top, window.left, self.runs, picked)
        return picked

    def parts_of(self, values: np.ndarray, window: Window) -> np.ndarray:
        """Each member's coverage times its cell's value, from an array that holds `window`."""
        picked = self.pick(values, window)
        return np.multiply(picked, self.coverage(), out=picked)

    def parts_of_rows(self, by_row: np.ndarray, window: Window) -> np.ndarray:
        """Each member's coverage times its row's value. `by_row` has the rows of `window`."""
        by_run = by_row[self.runs[:, ROW] - window.top] * self.fractions
        return np.repeat(by_run, self.runs[:, LENGTH])

    def add_to(self, total: np.ndarray, window: Window) -> int:
        """Add the coverage to a float32 array that holds `window`; count cells beyond full."""
        return paint(self.runs, self.fractions, window.top, window.left, total)


@dataclass(frozen=True)
class Strip:
    """The polygons' edges that meet one row of tiles. A piece is the edges of one unit."""

    edges: np.ndarray  # rows of x0, y0, x1, y1, in cells
    pieces: np.ndarray  # rows of a unit, its first edge, and the end of its edges
    floors: np.ndarray  # by piece, the coverage up to which a cell's is only rounding
    west: np.ndarray  # by piece, its least x
    east: np.ndarray  # by piece, its greatest x

    def lefts(self, width: int, side: int) -> list[int]:
        """The first column of each tile in this row of tiles that some polygon may reach."""
        return (np.unique(ranges(*_spans(self.west, self.east, width, side))) * side).tolist()

    def runs(self, tile: Window) -> Runs:
        """The members of one tile of this strip."""
        near = (self.east > tile.left) & (self.west < tile.right)
        # Edges from another process may be read-only, for which numba would compile afresh.
        edges = np.require(self.edges, requirements=["C", "W"])
        return Runs(*cover(edges, self.pieces[near], self.floors[near], tile[:]))


@dataclass(frozen=True)
class Tiling:
    """The tiles that have members, in reading order, and what counting them showed of each unit.

    `strips` is keyed by a tile's top row. `covered` and `overlapped` are in cells.
    """

    side: int
    strips: dict[int, Strip]
    sizes: dict[Window, int]
    covered: np.ndarray
    overlapped: np.ndarray


def tile_up(rings: Rings, cells: np.ndarray, shape: tuple[int, int], side: int) -> Tiling:
    """Count the members of every tile. `cells` is each unit's area in cells."""
    strips = dict(_strips(rings, cells, shape[0], side))
    tiling = Tiling(side, strips, {}, np.zeros(len(cells)), np.zeros(len(cells)))
    tiles = [
        Window(top, left, top + side, left + side).clipped(shape)
        for top, strip in strips.items()
        for left in strip.lefts(shape[1], side)
    ]
    for done in range(0, len(tiles), _COUNTED_AT_ONCE):
        advance("Counting members", done, len(tiles))
        some = tiles[done : done + _COUNTED_AT_ONCE]
        counts = Chunks(some).map(_count_members, strips)
        for tile, (size, units, covered, overlapped) in zip(some, counts, strict=True):
            if size:
                tiling.sizes[tile] = size
                tiling.covered[units] += covered
                tiling.overlapped[units] += overlapped
    advance("Counting members", len(tiles), len(tiles))
    return tiling


def _count_members(
    tile: Window, strips: dict[int, Strip]
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """A tile's number of members, its units, and the cells that each covers and overlaps."""
    members = strips[tile.top].runs(tile)
    units = members.runs[:, UNIT]
    lengths = members.runs[:, LENGTH]
    starts = np.flatnonzero(np.diff(units, prepend=-1))
    covered = np.add.reduceat(members.fractions * lengths, starts)
    overlapped = np.zeros_like(covered)
    if len(starts) > 1:
        total = np.zeros(tile.shape, np.float32)
        overfull = members.add_to(total, tile)
        if overfull:
            excess = np.clip(members.pick(total, tile) - 1, 0, members.coverage())
            firsts = (np.cumsum(lengths) - lengths)[starts]
            overlapped = np.add.reduceat(np.where(excess > 1e-3, excess, 0), firsts)
    return members.size, units[starts], covered, overlapped


def _spans(low: np.ndarray, high: np.ndarray, size: int, side: int) -> tuple[np.ndarray, ...]:
    """The first tile that each interval meets along one axis, and how many it meets."""
    first = np.floor(low.clip(0, size) / side).astype(np.int64)
    end = np.ceil(high.clip(0, size) / side).astype(np.int64)
    return first, np.where((high > 0) & (low < size), end - first, 0)


def _strips(rings: Rings, cells: np.ndarray, rows: int, side: int) -> Iterator[tuple[int, Strip]]:
    """The top row and the `Strip` of each row of tiles that an edge meets."""
    edges, unit = _edges(rings)
    ys = edges[:, 1], edges[:, 3]
    first, counts = _spans(np.minimum(*ys), np.maximum(*ys), rows, side)
    strip_of = ranges(first, counts)
    order = np.argsort(strip_of, kind="stable")
    edge_at = np.repeat(np.arange(len(edges)), counts)[order]
    numbers, starts = np.unique(strip_of[order], return_index=True)
    floors = np.minimum(1e-9, 1e-6 * cells)
    for number, chosen in zip(numbers.tolist(), np.split(edge_at, starts[1:]), strict=False):
        yield number * side, _strip(edges[chosen], unit[chosen], floors)


def _edges(rings: Rings) -> tuple[np.ndarray, np.ndarray]:
    """Rows of x0, y0, x1, y1, turned the way the kernel expects, and their units."""
    start = np.flatnonzero(rings.steps(rings.y))  # level edges enclose nothing
    backwards = rings.spread((rings.signed_areas() < 0) != rings.is_hole)[start]
    tail = start + backwards
    head = start + ~backwards
    edges = np.column_stack([rings.x[tail], rings.y[tail], rings.x[head], rings.y[head]])
    return edges, rings.spread(rings.unit)[start]


def _strip(edges: np.ndarray, unit: np.ndarray, floors: np.ndarray) -> Strip:
    """Group edges, which are in order of `unit`, into a `Strip`. `floors` is by unit."""
    starts = np.flatnonzero(np.diff(unit, prepend=-1))
    pieces = np.column_stack([unit[starts], starts, np.r_[starts[1:], len(unit)]])
    west = np.minimum.reduceat(np.minimum(edges[:, 0], edges[:, 2]), starts)
    east = np.maximum.reduceat(np.maximum(edges[:, 0], edges[:, 2]), starts)
    return Strip(edges, pieces, floors[unit[starts]], west, east)

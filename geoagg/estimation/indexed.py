"""Members whose index is known, summed by unit under offsets: what `balance` measures."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from geoagg.estimation.balance import Measurement, against_base
from geoagg.estimation.chunks import Chunks, Rows, piece_size
from geoagg.kernels.fractional import class_sums, member_shares
from geoagg.kernels.moments import run_starts

Index = NDArray | list[NDArray]  # (class, member) without the base, or its rows


class Surface(Protocol):
    """A smooth field that adds its value at each member's cell to a (row, member) index."""

    def add_to(self, index: NDArray, cell: NDArray) -> None: ...


@dataclass(frozen=True, eq=False)
class Indexed:
    """Members with known indices, in runs: starts[r]:starts[r + 1] lie in units[r]."""

    index: Index
    area: NDArray
    cell: NDArray
    starts: NDArray
    units: NDArray

    @classmethod
    def of(cls, index: Index, area: NDArray, unit: NDArray, cell: NDArray | None = None) -> Self:
        """Sort the members by unit, and leave out those whose index is NaN."""
        cell = np.empty(0) if cell is None else cell
        left_out = np.isnan(index[0])
        in_order = (unit[1:] >= unit[:-1]).all()
        if left_out.any() or not in_order:
            rows = np.flatnonzero(~left_out)
            rows = rows if in_order else rows[np.argsort(unit[rows], kind="stable")]
            index = [row[rows] for row in index]
            unit = unit[rows]
            area = area[rows]
            cell = cell[rows] if len(cell) else cell
        starts = run_starts(np.ascontiguousarray(unit, np.int32))
        area = np.ascontiguousarray(area, float)
        cell = np.ascontiguousarray(cell, np.int64)
        return cls(index, area, cell, starts, unit[starts[:-1]])

    def pieces(self) -> Iterator[Self]:
        """Yield the members in pieces of whole runs that fit the cache. There is at least one."""
        wanted = np.arange(0, self.starts[-1], piece_size(len(self.index)))
        inner = np.unique(np.searchsorted(self.starts, wanted[1:], "right") - 1)
        for first, last in pairwise([0, *inner[inner > 0], len(self.units)]):
            starts = self.starts[first : last + 1]
            rows = slice(starts[0], starts[-1])
            members = [row[rows] for row in self.index], self.area[rows], self.cell[rows]
            yield type(self)(*members, starts - starts[0], self.units[first:last])

    def shares(self, offsets: NDArray, field: Surface | None = None) -> NDArray:
        """The (class, member) shares after adding (unit, class) offsets and any field."""
        index = against_base(offsets[self.units]).T.repeat(np.diff(self.starts), 1)
        for row, own in zip(index, self.index, strict=True):
            row += own
        if field:
            field.add_to(index, self.cell)
        return member_shares(index)


def measure(parts: Chunks[Indexed], offsets: NDArray, field: Surface | None = None) -> Measurement:
    """Sum the map by unit under (unit, class) offsets and any field."""
    return parts.reduce(_measure_chunk, offsets, field, finalise=Measurement)


def _measure_chunk(chunk: Indexed, offsets: NDArray, field: Surface | None) -> tuple[Rows, ...]:
    sums = [class_sums(p.shares(offsets, field), p.area, p.starts) for p in chunk.pieces()]
    tables = map(np.concatenate, zip(*sums, strict=True))
    return tuple(Rows(chunk.units, table, len(offsets)) for table in tables)

"""A model's index at every member, with the adjustments that calibration makes to it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from geoagg.estimation.balance import Measurement, Targets, against_base, balance
from geoagg.estimation.blocks import can_keep
from geoagg.estimation.chunks import Chunks, Columns, map_rows
from geoagg.estimation.indexed import Indexed, measure
from geoagg.io.store.members import cache_members
from geoagg.kernels.fractional import member_shares
from geoagg.maps.lattice import Field, Lattice
from geoagg.models.shares.results import SharePredictor

_TASK_VALUES = 2**23


@dataclass(frozen=True, eq=False)
class Adjustment:
    """What is added to the model's index: (unit, class) offsets, and perhaps a smooth field."""

    offsets: NDArray
    field: Field | None = None

    @cached_property
    def _against_base(self) -> NDArray:
        return np.ascontiguousarray(against_base(self.offsets).T)

    def add_to(self, index: NDArray, unit: NDArray, cell: NDArray | None) -> None:
        for row, offsets in zip(index, self._against_base, strict=True):
            row += offsets.take(unit)
        if self.field and cell is not None:
            self.field.add_to(index, cell)


@dataclass(frozen=True, eq=False)
class MapPredictor:
    """A model with its calibration: all that a worker needs to map a chunk."""

    model: SharePredictor
    adjustment: Adjustment
    ratios: NDArray | None = None  # (unit, class)

    def shares(self, columns: Columns) -> NDArray:
        """(class, member), with the base class first."""
        index = self.model.index(columns)
        self.adjustment.add_to(index, columns["unit"], columns.get("cell"))
        shares = member_shares(index)
        return shares if self.ratios is None else shares * self.ratios[columns["unit"]].T


@dataclass(frozen=True, eq=False)
class MeanPredictor:
    """The weighted mean of calibrated maps. All of them read the same columns."""

    parts: tuple[MapPredictor, ...]
    weights: tuple[float, ...]

    @property
    def first(self) -> MapPredictor:
        return self.parts[0]

    def shares(self, columns: Columns) -> NDArray:
        """(class, member), with the base class first."""
        return self.mean(part.shares(columns) for part in self.parts)

    def mean(self, shares: Iterable[NDArray]) -> NDArray:
        """Of the parts' shares."""
        first = next(each := iter(shares))
        # As differences from the first, so that a share on which all agree, such as 1, is exact.
        gaps = zip(self.weights[1:], each, strict=True)
        return first + sum(weight * (part - first) for weight, part in gaps)


def map_arrays(ds: xr.Dataset, predictor: SharePredictor) -> dict[str, Any]:
    """What it takes to predict, and to place each member if it is a pixel."""
    if predictor.labels:
        predictor.labels.check_grid(ds)
    return predictor.arrays(ds) | ({"cell": ds["cell"].data} if "cell" in ds else {})


def task_rows(predictor: SharePredictor) -> int:
    """The most members for one task, so that with many classes their index is still small."""
    return _TASK_VALUES // len(predictor.classes)


@dataclass(frozen=True, eq=False)
class Patches:
    """The members merged by unit and lattice cell: few enough to iterate on in memory."""

    unit: NDArray
    place: NDArray  # the flat lattice cell
    areas: NDArray  # (patch, class)

    @classmethod
    def of(cls, members: Indexed, lattice: Lattice, adjustment: Adjustment) -> Self:
        parts = []
        for piece in members.pieces():
            shares = piece.shares(adjustment.offsets, adjustment.field)
            runs, places, areas = lattice.gather(shares, piece.area, piece.cell, piece.starts)
            parts.append(cls(piece.units[runs], places, areas))
        return cls(*cls._joined(parts))

    @classmethod
    def merge(cls, parts: Sequence[Self], lattice: Lattice) -> Self:
        """One patch for each unit and place, in an order that does not depend on the chunks."""
        unit, place, areas = cls._joined(parts)
        keys = unit * np.int64(lattice.size) + place
        order = np.argsort(keys, kind="stable")  # quick, as they are nearly in order
        starts = np.r_[np.flatnonzero(np.diff(keys[order], prepend=-1)), len(keys)]
        summing = sparse.csr_array(
            (np.ones(len(keys)), order, starts), (len(starts) - 1, len(keys))
        )
        return cls(unit[order[starts[:-1]]], place[order[starts[:-1]]], summing @ areas)

    @staticmethod
    def _joined(parts: "Sequence[Patches]") -> Iterable[NDArray]:
        return map(np.concatenate, zip(*((p.unit, p.place, p.areas) for p in parts), strict=True))

    @cached_property
    def area(self) -> NDArray:
        return self.areas @ np.ones(self.areas.shape[1])

    def indexed(self) -> Indexed:
        """As members, whose index gives these areas."""
        logs = np.log(np.maximum(self.areas.T, 1e-300, order="C"))
        return Indexed.of(logs[1:] - logs[0], self.area, self.unit)

    def area_matrix(self, n_units: int, lattice: Lattice) -> sparse.csr_array:
        """(unit, flat lattice cell) areas."""
        entries = self.area, (self.unit, self.place)
        return sparse.csr_array(entries, (n_units, lattice.size))


class IndexedMembers:
    """The mappable members and their index, which is computed once: into memory, or onto disk."""

    def __init__(self, predictor: SharePredictor, ds: xr.Dataset) -> None:
        arrays = map_arrays(ds, predictor)
        n_rows = len(predictor.coefficients)
        most = task_rows(predictor)
        index = map_rows(_index_by_member, arrays, predictor, tail=(n_rows,), max_rows=most)
        columns = {f"index {row}": index[:, row] for row in range(n_rows)}
        columns |= {name: data for name, data in arrays.items() if name in ("unit", "area", "cell")}
        if can_keep(8 * (n_rows + 3) * ds.sizes["member"]):
            self._parts = Chunks.of(columns, most).map(_indexed, n_rows).persist()
            return
        variables = {name: ("member", values) for name, values in columns.items()}
        lazy = xr.Dataset(variables, {"unit_id": np.arange(ds.sizes["unit_id"])})
        stored = cache_members(lazy, memory=0)
        self._parts = Chunks.of({name: stored[name].data for name in columns}).map(_indexed, n_rows)

    def measure(self, offsets: NDArray, field: Field | None = None) -> Measurement:
        return measure(self._parts, offsets, field)

    def patches(self, lattice: Lattice, adjustment: Adjustment) -> Patches:
        return Patches.merge(list(self._parts.map(Patches.of, lattice, adjustment)), lattice)


def balanced(
    members: Indexed, figures: Targets, last_step: float, **limits: int
) -> tuple[NDArray, NDArray]:
    """As `balance`, for members in memory and from no offsets."""
    summing = partial(measure, Chunks(list(members.pieces())))
    return balance(figures, summing, np.zeros(figures.absent.shape), last_step, **limits)


def _index_by_member(columns: Columns, predictor: SharePredictor) -> NDArray:
    return predictor.index(columns).T


def _indexed(columns: Columns, n_rows: int) -> Indexed:
    index = [columns[f"index {row}"] for row in range(n_rows)]
    return Indexed.of(index, columns["area"], columns["unit"], columns.get("cell"))

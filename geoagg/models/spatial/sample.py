"""The design of the sampled members, which a fit passes over a few dozen times for each class."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from geoagg.estimation.blocks import offset_matrix
from geoagg.estimation.chunks import Chunks, piece_size, slices
from geoagg.estimation.design import Design
from geoagg.estimation.indexed import Indexed
from geoagg.kernels.rows import add_by_group, logit_sums, row_index

_TASK_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Sample:
    """The terms, areas and offsets of the sampled members, all usable and in order of unit."""

    terms: NDArray  # (member, term), as the design gives them
    area: NDArray
    offsets: NDArray  # (offset, member)
    starts: NDArray  # of each unit, and then the end

    @classmethod
    def of(cls, ds: xr.Dataset, design: Design, offsets: Sequence[str | None]) -> Self:
        columns = {name: ds[name].values for name in [*design.variables, *filter(None, offsets)]}
        size = ds.sizes["member"]

        def matrix(rows: slice) -> NDArray:
            piece = {name: values[rows] for name, values in columns.items()}
            return design.matrix(piece, rows.stop - rows.start).T

        def fill(rows: slice) -> None:
            terms[rows] = matrix(rows)

        first, *others = slices(size, design.piece_rows)
        top = matrix(first)
        terms = np.empty((size, len(design.terms)), top.dtype)
        terms[first] = top
        Chunks(others).map(fill)
        starts = np.searchsorted(ds["unit"].values, np.arange(ds.sizes["unit_id"] + 1))
        area = np.ascontiguousarray(ds["area"].values, float)
        return cls(terms, area, offset_matrix(columns, offsets, size), starts)

    @cached_property
    def unit(self) -> NDArray:
        return np.arange(len(self.starts) - 1, dtype=np.int32).repeat(np.diff(self.starts))

    @cached_property
    def unit_area(self) -> NDArray:
        return np.bincount(self.unit, self.area, len(self.starts) - 1)

    def moments(self, unit_weights: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The terms' means and variances by area, and their covariance inside weighted units."""
        area = self.unit_area
        sums = np.zeros((len(self.unit_area), self.terms.shape[1]))
        add_by_group(self.terms, self.area, self.unit[None], sums)
        mean = sums.sum(0) / area.sum()
        unit_means = sums / area.clip(1e-300)[:, None]
        centres = unit_means.astype(self.terms.dtype)
        per_area = unit_weights / area.clip(1e-300)

        def inside(rows: slice) -> tuple[NDArray, NDArray]:
            unit = self.unit[rows]
            member_area = self.area[rows]
            contrasts = (self.terms[rows] - centres[unit]).astype(float, copy=False)
            squares = np.einsum("i,it,it->t", member_area, contrasts, contrasts)
            contrasts *= np.sqrt(member_area * per_area[unit])[:, None]
            return squares, contrasts.T @ contrasts

        squares, within = self._pieces().reduce(inside)
        return mean, (squares + area @ (unit_means - mean) ** 2) / area.sum(), within

    def index(self, coefficients: NDArray) -> NDArray:
        """The index of each sampled member, offsets included, with shape (row, member).

        `coefficients` is (row, term).
        """
        factors = np.array(coefficients, order="C")
        index = np.empty((len(factors), len(self.area)))
        self._pieces().map(
            lambda rows: row_index(self.terms, factors, rows.start, rows.stop, index)
        )
        return index + self.offsets if len(self.offsets) else index

    def indexed(self, coefficients: NDArray) -> Chunks[Indexed]:
        """The members with their indices under these coefficients, in chunks for calibration."""
        return Chunks(list(Indexed.of(self.index(coefficients), self.area, self.unit).pieces()))

    def sums(self, coefficients: NDArray, effects: NDArray) -> tuple[NDArray, NDArray]:
        """Sum a binary logit by unit, with one of `effects` for each unit and one offset at most.

        Returns the (unit, 2) areas of the rest and of the class, and the class's (unit, term)
        slopes.
        """
        offset = self.offsets[0] if len(self.offsets) else np.zeros(len(self.area))

        def sum_units(units: slice) -> tuple[NDArray, NDArray]:
            starts = self.starts[units.start : units.stop + 1]
            return logit_sums(self.terms, self.area, offset, starts, coefficients, effects[units])

        step = max(len(effects) * _TASK_VALUES // self.terms.size, 1)
        areas, slopes = zip(*Chunks(slices(len(effects), step)).map(sum_units), strict=True)
        return np.vstack(areas), np.vstack(slopes)

    def _pieces(self) -> Chunks[slice]:
        """Slices of the members that each fit the cache."""
        return Chunks(slices(len(self.area), piece_size(self.terms.shape[1])))

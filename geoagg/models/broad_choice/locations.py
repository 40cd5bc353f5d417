"""Alternatives as the members of a dataset, grouped by unit and read a chunk at a time.

A member's chance is proportional to its area times exp(index), so the cell size does not matter.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, counted, listing, note, warn
from geoagg.estimation.blocks import memory_budget, usable_rows
from geoagg.estimation.chunks import Chunks, Columns, map_rows
from geoagg.estimation.formula import Formula
from geoagg.estimation.labels import locate
from geoagg.estimation.scan import Scan, member_arrays, scan
from geoagg.members import SUMMED, as_prediction, check_members, covariates, is_categorical
from geoagg.models.broad_choice.blocks import Cases, ChoiceBlock, Sets, TermBlock, type_runs
from geoagg.models.broad_choice.choosers import Choosers
from geoagg.models.broad_choice.likelihood import whole_log_sums
from geoagg.models.broad_choice.terms import ChoiceDesign, Factoring, paired_sample

_CHUNK_VALUES = 2**21
_LARGE_LOSS = 0.05


class LocationMarket:
    """Choosers, and the members among which they choose."""

    def __init__(self, choosers: Choosers, ds: xr.Dataset, formula: Formula) -> None:
        check_members(ds)
        self.choosers = choosers
        self.ds = ds
        self._formula = formula
        self.variables = [name for name in formula.variables if name not in choosers.variables]
        if missing := [name for name in self.variables if name not in covariates(ds)]:
            raise InputError(
                f"The model needs {listing(missing)}, but the data hold only: "
                f"{listing(covariates(ds), most=30) or 'nothing'}. Name the layers as in the fit."
            )
        self.groups = ds.indexes["unit_id"]
        self._declared = [name for name in self.variables if is_categorical(ds[name])]

    def sample(self, formula: Formula) -> pd.DataFrame:
        """Rows of choosers beside members that span every variable, to fit the design on."""
        members = pd.DataFrame(self._scan.spanning_sample())[self.variables]
        for name in self._declared:
            members[name] = pd.Categorical(members[name], self._scan.levels[name])
        return paired_sample(self.choosers.frame[self.choosers.variables], members)

    def cases(self, choice: str) -> Cases:
        """The choosers' cases, each the choice of one unit.

        Choosers in a unit with no usable member are dropped from `choosers`, with a warning.
        """
        codes, labels = pd.factorize(self.choosers.frame[choice])
        ids = pd.Index(list(labels), tupleize_cols=True)
        try:
            unit = locate(ids, self.groups, choice)[codes]
        except InputError:
            raise InputError(
                f"{choice} must hold the units' ids ({listing(self.groups, 3)}), each in one "
                f"spelling, but holds {listing(ids, 3)}."
            ) from None
        if (lost := (unit < 0) | (self._usable_area()[unit] == 0)).any():
            warn(
                f"Left out {counted(lost.sum(), 'chooser')} in units that are not in the dataset "
                f"or have no usable member: {listing(ids[np.unique(codes[lost])])}."
            )
            self.choosers = self.choosers.select(np.flatnonzero(~lost))
            unit = unit[~lost]
        return Cases.of(self.choosers.type, unit, unit + 1, self.choosers.weight)

    def blocks(self, design: ChoiceDesign, cases: Cases) -> Chunks[Iterable[ChoiceBlock]]:
        """The blocks of each chunk of members.

        The chunks' members, and then their blocks, are kept as far as memory allows.
        """
        factoring = self._factoring(design)
        chunks: Chunks = self._chunks(len(design.kept)).map(_Sites.of, factoring, cases)
        spare_columns = memory_budget() / (8 * self.ds.sizes["member"]) - (len(design.kept) + 2)
        if spare_columns >= self.choosers.n_types * (~factoring.factored).sum():
            chunks = chunks.map(list)
        return chunks.persist() if spare_columns >= 0 else chunks

    def probabilities(self, design: ChoiceDesign, coefficients: NDArray) -> xr.DataArray:
        """The probability of each member, averaged over the choosers."""
        factoring = self._factoring(design)
        chunks: Chunks = self._chunks(len(design.kept)).map(_Sites.of, factoring, Cases.none())
        logs = whole_log_sums(chunks, coefficients, self.choosers.n_types)
        shift = np.log(self.choosers.type_shares) - logs
        arrays = member_arrays(self.ds, self.variables)
        values = map_rows(_density, arrays, factoring, coefficients, shift)
        return as_prediction(values * arrays["area"], self.ds, "probability").assign_coords(SUMMED)

    def unit_shares(self, design: ChoiceDesign, coefficients: NDArray) -> pd.Series:
        """The probability of each unit, averaged over the choosers."""
        arrays = {
            "unit": self.ds["unit"].data,
            "chance": self.probabilities(design, coefficients).data,
        }
        shares = Chunks.of(arrays).reduce(_unit_shares, len(self.groups))
        return pd.Series(shares, self.groups, name="share")

    @cached_property
    def _scan(self) -> Scan:
        categorical = {*self._declared, *self._formula.categorised} & set(self.variables)
        return scan(self.ds, self.variables, categorical, np.ones(len(self.groups), bool))

    def _factoring(self, design: ChoiceDesign) -> Factoring:
        sample = self._scan.spanning_sample()
        sample = {name: sample[name] for name in self.variables}
        return Factoring(design, self.choosers.types, self.choosers.n_types, sample)

    def _chunks(self, width: int) -> Chunks[Columns]:
        """The members in chunks that are small enough to hold `width` values for each."""
        return Chunks.of(member_arrays(self.ds, self.variables), _CHUNK_VALUES // width)

    def _usable_area(self) -> NDArray:
        """Each unit's area that has every variable. Any other area is reported."""
        usable, whole = self._chunks(1).reduce(_areas, self.variables, len(self.groups))
        if (share := 1 - usable.sum() / whole.sum()) > 1e-12:
            (warn if share > _LARGE_LOSS else note)(
                f"{share:.2%} of the area lacks a value for one of {listing(self.variables)}, "
                "and is taken to be no one's alternative."
            )
        return usable


@dataclass(frozen=True, eq=False)
class _Sites:
    """A chunk's usable members, sorted by unit. It yields a block for each run of types."""

    factoring: Factoring
    cases: Cases  # with the runs of these members in place of units
    columns: Columns
    shared: NDArray
    offset: NDArray

    @classmethod
    def of(cls, columns: Columns, factoring: Factoring, cases: Cases) -> "_Sites":
        variables = factoring.design.of_alternative
        rows = _usable_rows(columns, variables)
        unit = columns["unit"][rows]
        kept = {name: columns[name][rows] for name in variables}
        cases = replace(
            cases, start=unit.searchsorted(cases.start), stop=unit.searchsorted(cases.stop)
        )
        offset = np.log(columns["area"][rows], dtype=float)[None]
        shared = factoring.shared(kept)
        return cls(factoring, cases, {} if factoring.factored.all() else kept, shared, offset)

    def __iter__(self) -> Iterator[TermBlock]:
        factoring = self.factoring
        width = self.offset.shape[1]
        for types in type_runs(len(factoring.scales), width):
            sets = self.cases.sets(types, len(factoring.scales), width)
            sets = Sets(*(field[sets.stop > sets.start] for field in sets))
            pair = factoring.pairs(types, self.columns) if self.columns else np.empty((0, 1, width))
            terms = factoring.factored, factoring.scales[types], factoring.which, self.shared, pair
            yield TermBlock(types, sets, *terms, self.offset, source=np.empty((1, 0), int))


def _usable_rows(columns: Columns, variables: Sequence[str]) -> NDArray | slice:
    return usable_rows(columns, variables, np.ones(1, bool))


def _areas(columns: Columns, variables: Sequence[str], n_units: int) -> NDArray:
    """Each unit's usable area and whole area, with shape (2, unit)."""
    unit = columns["unit"]
    area = columns["area"]
    subsets = _usable_rows(columns, variables), area > 0
    return np.array([np.bincount(unit[rows], area[rows], n_units) for rows in subsets])


def _density(
    columns: Columns, factoring: Factoring, coefficients: NDArray, shift: NDArray
) -> NDArray:
    """Each member's probability per unit of area, averaged over the types. NaN if unusable.

    `shift` is the log of each type's share, less its log sum.
    """
    density = np.full(len(columns["unit"]), np.nan)
    density[_usable_rows(columns, factoring.design.of_alternative)] = sum(
        np.exp(block.index(coefficients) - block.offset + shift[block.types, None]).sum(0)
        for block in _Sites.of(columns, factoring, Cases.none())
    )
    return density


def _unit_shares(columns: Columns, n_units: int) -> NDArray:
    return np.bincount(columns["unit"], np.nan_to_num(columns["chance"]), n_units)

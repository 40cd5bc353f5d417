"""Alternatives as a table: one that all choosers share, or a long one with rows for each."""

import copy
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import dask
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geoagg.errors import InputError, counted, listing, warn
from geoagg.estimation.blocks import memory_budget
from geoagg.estimation.chunks import Chunks, Columns
from geoagg.estimation.formula import Formula
from geoagg.models.broad_choice.blocks import BLOCK_PAIRS, Cases, ChoiceBlock, TermBlock, type_runs
from geoagg.models.broad_choice.choosers import Choosers, Roles, absences, check_table
from geoagg.models.broad_choice.terms import SAMPLE_ROWS, ChoiceDesign, Factoring, paired_sample


class TableMarket:
    """Choosers and the rows of their alternatives, sorted so that each group is a run of rows.

    In a long table every chooser is a type, and owns some rows. Otherwise owner 0 has them all.
    """

    def __init__(
        self, choosers: Choosers, table: pd.DataFrame, variables: Sequence[str], roles: Roles
    ) -> None:
        self.given = table
        self.roles = roles
        self.is_long = roles.chooser_id is not None
        labelled = [name for name in (roles.group, roles.alternative_id) if name is not None]
        check_table(table, "alternatives", [*variables, *labelled])
        owner = np.zeros(len(table), np.int64)
        if self.is_long:
            choosers = _by_size(choosers, table[roles.chooser_id])
            owner = choosers.frame.index.get_indexer(table[roles.chooser_id])
            table = table[owner >= 0]
            owner = owner[owner >= 0]
        _check_complete(table, [*variables, *labelled])
        group, self.groups = _coded(table[roles.group])
        _report_lookalikes(self.groups)
        self.alternative, self.alternatives = self._code_alternatives(table, owner)
        order = np.lexsort((group, owner))
        self.choosers = choosers
        self.table = table.iloc[order]
        self.variables = list(variables)
        self.owner = owner[order]
        self.group = group[order]
        self.alternative = self.alternative[order]
        self.run = pd.factorize(self.owner * len(self.groups) + self.group)[0]
        self._first = self.owner.searchsorted(np.arange(self.owner[-1] + 2))
        self._columns = {name: self.table[name].to_numpy() for name in variables}
        self._origins = self._columns

    def sample(self, formula: Formula) -> pd.DataFrame:
        """Rows that span every variable, to fit the design on."""
        table = self.table[self.variables].reset_index(drop=True)
        if not self.is_long:
            return paired_sample(self.choosers.frame[self.choosers.variables], table)
        rows = [np.arange(0, len(table), 1 + len(table) // (10 * SAMPLE_ROWS))]
        for name, column in table.items():
            if name in formula.categorised or not pd.api.types.is_numeric_dtype(column):
                rows.append(column.drop_duplicates().index.to_numpy())
            else:
                rows.append(np.array([column.argmin(), column.argmax()]))
        return table.iloc[np.unique(np.concatenate(rows))]

    def cases(self) -> Cases:
        """The choosers' cases, each the choice of a run of its chooser's alternatives."""
        owner = self.choosers.type * self.is_long
        named = self.roles.choice in self.choosers.frame
        start, stop = self._named_rows(owner) if named else self._marked_rows()
        first = self._first[owner]
        return Cases.of(self.choosers.type, start - first, stop - first, self.choosers.weight)

    def blocks(self, design: ChoiceDesign, cases: Cases) -> Chunks[Iterable[ChoiceBlock]]:
        """A block for each run of types, kept between passes if memory allows."""
        columns = self._columns
        origins = self._origins
        n_types = self.choosers.n_types
        builder: _LongBlocks | _SharedBlocks
        if self.is_long:
            builder = _LongBlocks(design, columns, origins, self._first, cases)
            n_values = len(self.table)
            n_unfactored = len(design.kept)
            runs = _runs_by_size(np.diff(self._first) * max(1, n_unfactored // 4))
        else:
            factoring = Factoring(design, self.choosers.types, n_types, origins)
            builder = _SharedBlocks(factoring, columns, factoring.shared(columns), cases)
            n_values = n_types * len(self.table)
            n_unfactored = int((~factoring.factored).sum())
            runs = type_runs(n_types, len(self.table) * max(1, n_unfactored // 4))
        if len(runs) == 1:
            return Chunks([builder(runs[0])])
        chunks: Chunks = Chunks([dask.delayed(run) for run in runs]).map(builder)
        return chunks.persist() if 8 * n_values * n_unfactored <= memory_budget() else chunks

    def labels(self, by: str) -> tuple[NDArray, pd.Index]:
        """The code of each row's "group" or "alternative", and the labels of those codes."""
        if by == "group":
            return self.group, self.groups
        if not len(self.alternatives):
            raise InputError(
                "A long table's alternatives have no labels. Fit with alternative_id, or use "
                "by='group'."
            )
        return self.alternative, self.alternatives

    def chosen_groups(self, cases: Cases) -> NDArray:
        """The code of the group that each case chose."""
        return self.group[self._first[cases.type * self.is_long] + cases.start]

    def with_scaled(self, variable: str, factor: float) -> Self:
        """A copy of the market with one variable multiplied by `factor`.

        The origins stay, so that the two markets' indices can be subtracted.
        """
        changed = copy.copy(self)
        changed._columns = self._columns | {
            variable: self._columns[variable].astype(float) * factor
        }
        return changed

    def _code_alternatives(self, table: pd.DataFrame, owner: NDArray) -> tuple[NDArray, pd.Index]:
        """The code of each row's alternative, and the labels, which are empty if it has none."""
        name = self.roles.alternative_id
        if name is None and not self.is_long:
            return np.arange(len(table)), table.index
        codes, labels = _coded(table[name or self.roles.group])
        repeated = pd.Index(owner * len(labels) + codes).duplicated()
        if name is not None and repeated.any():
            raise InputError(
                f"{name} must tell a chooser's alternatives apart, but repeats "
                f"{listing(labels[np.unique(codes[repeated])])}. Give each its own label."
            )
        return codes, labels[:0] if repeated.any() else labels  # groups of one are their own ids

    def _named_rows(self, owner: NDArray) -> tuple[NDArray, NDArray]:
        """The start and stop of each chooser's rows, where choices name a group or alternative."""
        choice = self.choosers.frame[self.roles.choice]
        keys = self.owner * len(self.groups) + self.group
        group = self.groups.get_indexer(choice)
        wanted = np.where(group >= 0, owner * len(self.groups) + group, -1)
        start = keys.searchsorted(wanted)
        stop = keys.searchsorted(wanted, "right")
        if self.roles.alternative_id is not None:
            count = len(self.alternatives)
            code = self.alternatives.get_indexer(choice)
            keys = pd.Index(self.owner * count + self.alternative)
            row = keys.get_indexer(np.where(code >= 0, owner * count + code, -1))
            if (both := (row >= 0) & (stop > start) & ((start != row) | (stop != row + 1))).any():
                raise InputError(
                    f"{listing(choice[both].unique())} is both a {self.roles.group} and a "
                    f"{self.roles.alternative_id}, so a choice could mean either. Relabel one."
                )
            start = np.where(row >= 0, row, start)
            stop = np.where(row >= 0, row + 1, stop)
        if (unknown := stop == start).any():
            raise InputError(
                f"{counted(unknown.sum(), 'chooser')} chose what is not among their alternatives: "
                f"{listing(map(repr, choice[unknown].drop_duplicates().tolist()))}. The values of "
                f"{self.roles.group} are {listing(map(repr, self.groups.tolist()))}. Correct "
                f"{self.roles.choice}, add the alternatives, or, if those are exact choices, name "
                "the alternatives' id column."
            )
        return start, stop

    def _marked_rows(self) -> tuple[NDArray, NDArray]:
        """The start and stop of each chooser's rows, where a long table marks them with 1.

        They must be one alternative, or all those of one group.
        """
        marks = self.table[self.roles.choice]
        if not (valid := marks.isin((0, 1, False, True))).all():
            raise InputError(
                f"{self.roles.choice} holds {listing(marks[~valid].unique())}. In a long table it "
                "must mark the chosen rows with 1 and the rest with 0, or hold one label in all "
                "of a chooser's rows."
            )
        rows = np.flatnonzero(marks.to_numpy(float))
        count = np.bincount(self.owner[rows], minlength=len(self.choosers))
        if not (wrong := count == 0).any():
            start = rows[count.cumsum() - count]
            last = rows[count.cumsum() - 1]
            whole = (self.run[start] == self.run[last]) & (
                np.bincount(self.run)[self.run[start]] == count
            )
            wrong = ~whole & (count > 1)
        if wrong.any():
            raise InputError(
                f"{self.roles.choice} must mark one alternative, or all those of one "
                f"{self.roles.group}, but does not for {listing(self.choosers.frame.index[wrong])}."
            )
        return start, last + 1


@dataclass(frozen=True)
class _SharedBlocks:
    """Makes the block of a run of types, where all choosers have the same alternatives."""

    factoring: Factoring
    columns: Columns
    shared: NDArray
    cases: Cases

    def __call__(self, types: NDArray) -> list[TermBlock]:
        factoring = self.factoring
        width = self.shared.shape[1]
        sets = self.cases.sets(types, len(factoring.scales), width)
        terms = (
            factoring.scales[types],
            factoring.which,
            self.shared,
            factoring.pairs(types, self.columns),
        )
        offset = np.zeros((1, width))
        source = np.arange(width)[None]
        return [TermBlock(types, sets, factoring.factored, *terms, offset, source)]


@dataclass(frozen=True)
class _LongBlocks:
    """Makes the block of a run of choosers, where each has its own rows in a long table."""

    design: ChoiceDesign
    columns: Columns
    origins: Columns  # terms are measured from each chooser's first row of these
    first: NDArray
    cases: Cases

    def __call__(self, types: NDArray) -> list[TermBlock]:
        """One block with a row for each chooser, padded to the most alternatives that any has."""
        first = self.first[types, None]
        stop = self.first[types + 1, None]
        width = int((stop - first).max())
        n_terms = len(self.design.kept)
        rows = first + np.arange(width)
        source = np.where(rows < stop, rows, -1)
        every = np.arange(n_terms)
        side = (self.columns, np.where(rows < stop, rows, first).ravel())
        pair = self.design.values(every, side).reshape(n_terms, len(types), width)
        pair -= self.design.values(every, (self.origins, first.ravel()))[..., None]
        sets = self.cases.sets(types, len(self.first) - 1, width)
        unfactored = np.zeros(n_terms, bool), np.ones((len(types), 1)), np.zeros(0, int)
        terms = *unfactored, np.zeros((0, width)), pair
        return [TermBlock(types, sets, *terms, np.where(source < 0, -np.inf, 0), source)]


def _by_size(choosers: Choosers, ids: pd.Series) -> Choosers:
    """Make each chooser a type, those with most alternatives first, so that padding is small."""
    sizes = ids.value_counts().reindex(choosers.frame.index).to_numpy()
    ordered = choosers.select(np.argsort(-sizes, kind="stable"))
    ordered.type = np.arange(len(ordered))
    return ordered


def _runs_by_size(sizes: NDArray) -> list[NDArray]:
    """Cut types, whose sizes fall, into runs that each fill a block."""
    runs = []
    start = 0
    while start < len(sizes):
        stop = min(start + max(1, BLOCK_PAIRS // sizes[start]), len(sizes))
        runs.append(np.arange(start, stop))
        start = stop
    return runs


def _coded(column: pd.Series) -> tuple[NDArray, pd.Index]:
    """Each value's code, and the distinct labels in order of appearance."""
    codes, labels = pd.factorize(column)
    return codes, pd.Index(np.asarray(labels), name=column.name)


def _report_lookalikes(groups: pd.Index) -> None:
    """Warn of groups whose labels differ only in case, spacing or form.

    A misspelt label splits a group, and its choosers seem to have taken only some of it.
    """
    words = (unicodedata.normalize("NFKC", str(label)).casefold().split() for label in groups)
    alike = pd.Index([" ".join(label_words).rstrip(".") for label_words in words]).duplicated(
        keep=False
    )
    if alike.any():
        warn(
            f"{listing(map(repr, groups[alike]))} count as different values of {groups.name}, "
            "though they differ only in case, spacing or form. If they are one, spell them alike."
        )


def _check_complete(table: pd.DataFrame, names: Sequence[str]) -> None:
    absent = absences(table, names)
    if (lacking := absent.any(axis=1).to_numpy()).any():
        raise InputError(
            f"The alternatives in rows {listing(table.index[lacking])} have no value for "
            f"{listing(absent.columns[absent.any()])}. Fill them in (with zeros for an outside "
            "good), or remove the rows of what could not be chosen."
        )

"""Individual records, checked and summed into cells: one for each cohort and period."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from geoagg.errors import EstimationError, InputError, counted, listing, note, warn
from geoagg.estimation.design import Design, check_variables
from geoagg.estimation.formula import Formula, parse_formula
from geoagg.estimation.scan import is_present
from geoagg.members import check_members, covariates, is_categorical
from geoagg.models.cohort.grouping import Grouping, largest_balanced, span

_MOST_TRIMMING_WORK = 10**8
_SIDES = re.compile(r"""((?:`[^`]*`|'[^']*'|"[^"]*"|[^`'"~])+)~(.+)""", re.DOTALL)
_ANSWERS = dict.fromkeys(["yes", "y", "true", "1", "1.0"], 1.0)
_ANSWERS |= dict.fromkeys(["no", "n", "false", "0", "0.0"], 0.0)


@dataclass(frozen=True)
class Equation:
    """The two sides of ``outcome ~ terms``, each safe to evaluate."""

    text: str
    outcome: Formula
    terms: Formula

    @classmethod
    def parse(cls, text: str) -> Self:
        sides = _SIDES.fullmatch(text.strip()) if isinstance(text, str) else None
        if sides is None:
            raise InputError(
                f"The formula {text!r} needs an outcome and terms, as in 'smokes ~ income'."
            )
        outcome, terms = (parse_formula(side.strip()) for side in sides.groups())
        if not outcome.variables or not terms.variables:
            raise InputError(f"The formula {text!r} needs a variable on each side of the ~.")
        if both := [name for name in outcome.variables if name in terms.variables]:
            raise InputError(f"{listing(both)} is on both sides of {text!r}. Keep it on one.")
        return cls(text, outcome, terms)

    @property
    def variables(self) -> list[str]:
        return [*self.outcome.variables, *self.terms.variables]


@dataclass(frozen=True)
class SurveyRecords:
    """Records with no missing value. `cohort` and `period` index `cohorts` and `periods`."""

    values: pd.DataFrame
    cohort: NDArray
    cohorts: pd.Index
    period: NDArray
    periods: pd.Index

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, equation: Equation, grouping: Grouping) -> Self:
        keys = [*grouping.traits, grouping.period]
        if not grouping.traits or len(set(keys)) < len(keys):
            raise InputError(
                "cohort must name the columns that define a cohort, such as the year of birth, "
                f"each once and without the period {grouping.period!r}. Or give age."
            )
        frame = _complete_rows(frame, equation, keys)
        groups = frame.groupby(grouping.cohorts_of(frame), observed=True)
        cohort = groups.ngroup().to_numpy()
        return cls(frame, cohort, groups.size().index, *grouping.periods_of(frame))

    @classmethod
    def of_members(cls, ds: xr.Dataset, equation: Equation, grouping: Grouping) -> Self:
        """Members as records, with their units as the cohorts."""
        period = grouping.period
        check_members(ds)
        for side in (equation.outcome, equation.terms):
            check_variables(side, covariates(ds))
        if period not in covariates(ds):
            raise InputError(
                f"The period {period!r} is none of the members' covariates: "
                f"{listing(covariates(ds), 30)}. Name one, and keep it out of the units' ids."
            )
        names = list(dict.fromkeys(["unit", period, *equation.variables]))
        loaded = ds.reset_coords()[[*names, "area"]].compute()
        frame = pd.DataFrame({name: _member_column(loaded[name]) for name in names})
        frame = _complete_rows(
            frame[_counted_once(loaded["area"].values)], equation, ["unit", period]
        )
        cohort, units = pd.factorize(frame["unit"], sort=True)
        ids = ds.indexes["unit_id"]
        if len(unused := ids.delete(units)):
            note(f"{counted(len(unused), 'unit')} without members left out: {listing(unused)}.")
        return cls(frame, cohort, ids[units], *grouping.periods_of(frame))

    def with_full_cells(self, min_cell_size: int | None) -> "SurveyRecords":
        """Refuse empty cells or, given a size, leave out each cohort with a smaller cell."""
        if (full := self._is_full(min_cell_size or 1)).all():
            return self
        if min_cell_size is None:
            raise self._empty_cell_error(np.flatnonzero(~full))
        kept = self._in_cohorts(full, min_cell_size)
        lost = 1 - len(kept.values) / len(self.values)
        warn(
            f"The fit leaves out {counted((~full).sum(), 'cohort')} ({lost:.1%} of the "
            f"records) with under {counted(min_cell_size, 'record')} in some period: "
            f"{listing(self.cohorts[~full])}."
        )
        return kept

    def trimmed(
        self, equation: Equation, min_cell_size: int, max_periods: int | None
    ) -> "SurveyRecords":
        """The largest balanced panel: a run of periods, and the cohorts that are in all of it."""
        shape = len(self.cohorts), len(self.periods)
        if shape[0] * shape[1] ** 2 > _MOST_TRIMMING_WORK:
            raise InputError(
                f"{shape[1]:,} periods of {shape[0]:,} cohorts are too many to trim. "
                "Bin them with period_width and cohort_width."
            )
        sizes = np.bincount(self.cell, minlength=shape[0] * shape[1]).reshape(shape)
        n_terms = len(set(Design.from_frame(equation.terms, self.values).terms) - {"Intercept"})
        run = largest_balanced(sizes, self.periods, min_cell_size, n_terms, max_periods or shape[1])
        rows = np.isin(self.period, run)
        period = np.searchsorted(run, self.period[rows])
        during = SurveyRecords(
            self.values[rows], self.cohort[rows], self.cohorts, period, self.periods[run]
        )
        kept = during._in_cohorts(during._is_full(min_cell_size), min_cell_size)
        first = kept.cohorts.get_level_values(0)
        which = span(first) if pd.api.types.is_numeric_dtype(first) else listing(first.unique())
        note(
            f"Trimming kept {len(run)} of {counted(shape[1], 'period')} "
            f"({listing(kept.periods, 12)}), {len(kept.cohorts):,} of {shape[0]:,} cohorts "
            f"({first.name or 'unit'} {which}) and {len(kept.values):,} of {len(self.values):,} "
            "records. The estimates are for those alone."
        )
        return kept

    def _is_full(self, min_cell_size: int) -> NDArray:
        """Which cohorts have at least `min_cell_size` records in every period."""
        cells, sizes = np.unique(self.cell, return_counts=True)
        large = cells[sizes >= min_cell_size] // len(self.periods)
        return np.bincount(large, minlength=len(self.cohorts)) == len(self.periods)

    def _in_cohorts(self, full: NDArray, min_cell_size: int) -> "SurveyRecords":
        """The records of the cohorts flagged in `full`. It is an error if there are none."""
        if not full.any():
            raise EstimationError(
                f"No cohort has {counted(min_cell_size, 'record')} in each of the periods "
                f"{listing(self.periods)}. Widen the cohorts, use fewer periods, or lower "
                "min_cell_size."
            )
        rows = full[self.cohort]
        cohort = (np.cumsum(full) - 1)[self.cohort[rows]]
        return SurveyRecords(
            self.values[rows], cohort, self.cohorts[full], self.period[rows], self.periods
        )

    @property
    def cell(self) -> NDArray:
        """Each record's flat position in a (cohort, period) table."""
        return self.cohort * len(self.periods) + self.period

    def _empty_cell_error(self, gappy: NDArray) -> EstimationError:
        names = self.cohorts.tolist()
        gaps = [
            f"cohort {names[c]!r} has none in "
            + listing(self.periods.delete(self.period[self.cohort == c]), 3)
            for c in gappy[:3]
        ]
        return EstimationError(
            f"Every cohort needs records in every period, but {len(gappy):,} of "
            f"{len(self.cohorts):,} have an empty cell: {'; '.join(gaps)}. Widen the cohorts with "
            "--cohort-width, keep the largest balanced panel with --trim, or leave such "
            "cohorts out with --min-cell-size 1."
        )


@dataclass(frozen=True)
class Cells:
    """The records summed by cohort and period, which is all that the estimator needs."""

    cohorts: pd.Index
    periods: pd.Index
    terms: list[str]
    size: NDArray  # (cohort, period)
    share: NDArray  # (cohort, period), of ones
    means: NDArray  # (cohort, period, term)
    squares: NDArray  # (cohort, term, term), summed about each cell's mean

    @classmethod
    def of(cls, records: SurveyRecords, equation: Equation) -> Self:
        outcome = _outcome(equation.outcome, records.values)
        terms, x = _terms(equation.terms, records.values)
        shape = (len(records.cohorts), len(records.periods))
        cell = records.cell
        size = np.bincount(cell)
        means = _sums_by(cell, x) / size[:, None]
        x -= means[cell]
        squares = np.stack([_sums_by(records.cohort, x * column[:, None]) for column in x.T], 1)
        return cls(
            records.cohorts,
            records.periods,
            terms,
            size.reshape(shape),
            (np.bincount(cell, outcome) / size).reshape(shape),
            means.reshape(*shape, -1),
            squares,
        )

    @property
    def history(self) -> list[str]:
        """A name for each of a cohort's stacked means."""
        return [f"{term} in {period}" for period in self.periods for term in self.terms]


def _complete_rows(frame: pd.DataFrame, equation: Equation, keys: list[str]) -> pd.DataFrame:
    """The keys and the equation's variables, in the rows that have them all."""
    if levels := [key for key in keys if key in frame.index.names and key not in frame]:
        frame = frame.reset_index(levels)
    if absent := [key for key in keys if key not in frame]:
        raise InputError(
            f"The table has no column {listing(map(repr, absent))}. "
            f"Its columns are {listing(frame.columns, 30)}."
        )
    for side in (equation.outcome, equation.terms):
        check_variables(side, frame.columns)
    frame = frame[list(dict.fromkeys([*keys, *equation.variables]))].infer_objects()
    if frame.columns.has_duplicates:
        repeated = listing(frame.columns[frame.columns.duplicated()])
        raise InputError(f"The table has more than one column called {repeated}. Rename them.")
    if frame.empty:
        raise InputError("The table has no rows, so there are no records.")
    present = np.array([is_present(column.to_numpy()) for _, column in frame.items()])
    usable = present.all(0)
    lacking = listing(frame.columns[~present.all(1)])
    if not usable.any():
        raise InputError(
            f"No record is complete: values are missing for {lacking}. Fill them in, or leave "
            "those variables out."
        )
    if not usable.all():
        warn(
            f"The fit leaves out {(~usable).sum():,} of {len(frame):,} records, which have no "
            f"value for {lacking}."
        )
        frame = frame[usable].infer_objects()
    return frame.reset_index(drop=True)


def _member_column(variable: xr.DataArray) -> NDArray | pd.Categorical:
    """A member variable as a table's column, categorical if it is declared so."""
    if not is_categorical(variable):
        return variable.values
    return pd.Categorical(variable.values, variable.attrs.get("levels"))


def _counted_once(area: NDArray) -> NDArray:
    """Which members count as records: those with area.

    The correction rests on head counts, so areas cannot weigh, and unequal ones get a warning.
    """
    usable = area > 0
    if not usable.all():
        note(f"{counted((~usable).sum(), 'member')} without area left out.")
    if usable.any() and np.ptp(area[usable]) > 0:
        warn("The members' areas differ, but the cohort probit counts each member once.")
    return usable


def _evaluate(design: Design, frame: pd.DataFrame) -> tuple[list[str], NDArray]:
    """The terms' names and their (record, term) matrix, without the intercept."""
    matrix = design.matrix({name: frame[name].to_numpy() for name in design.variables}, len(frame))
    first = int(design.terms[0] == "Intercept")
    return design.terms[first:], np.array(matrix[first:].T, float, order="C")


def _terms(formula: Formula, frame: pd.DataFrame) -> tuple[list[str], NDArray]:
    """Fit and evaluate the right-hand side, refusing a category that has one level."""
    design = Design.from_frame(formula, frame)
    single = [name for name, levels in design.levels.items() if len(levels) == 1]
    if single or design.terms == ["Intercept"]:
        raise EstimationError(
            f"{listing(single) or formula.text} has the same category in every record, so it has "
            "no slope. Remove it from the formula."
        )
    return _evaluate(design, frame)


def _outcome(formula: Formula, frame: pd.DataFrame) -> NDArray:
    """Each record's outcome as 0 or 1, from numbers or from words such as yes and no."""
    name = formula.variables[0]
    column = frame[name]
    if formula.bare_names == ["Intercept", name] and not pd.api.types.is_numeric_dtype(column):
        codes, labels = pd.factorize(column)
        values = np.array([_ANSWERS.get(str(label).strip().lower(), np.nan) for label in labels])
        if np.isnan(values).any():
            raise _outcome_error(formula, labels)
        return values[codes]
    names, matrix = _evaluate(Design.from_frame(formula, frame), frame)
    if len(names) != 1:
        raise InputError(
            f"The outcome must be one column, but {formula.text} makes {len(names)}. "
            "Give a variable, or a comparison such as I(cigarettes > 0)."
        )
    if ((matrix != 0) & (matrix != 1)).any():
        raise _outcome_error(formula, np.unique(matrix))
    return matrix[:, 0]


def _outcome_error(formula: Formula, values: pd.Index | NDArray) -> InputError:
    return InputError(
        f"The outcome {formula.text} must be 0 or 1, or yes or no, but it holds "
        f"{listing(map(repr, values.tolist()))}. Say which counts as 1, as in "
        f'"I({formula.text} == {values.tolist()[-1]!r}) ~ ...".'
    )


def _sums_by(group: NDArray, rows: NDArray) -> NDArray:
    """Sum (record, column) rows by group, with shape (group, column)."""
    return sparse.csc_array((np.ones(len(group)), group, np.arange(len(group) + 1))) @ rows

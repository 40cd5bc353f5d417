"""Published counts or proportions, checked against the members that they count."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, counted, listing, note, warn
from geoagg.estimation.blocks import units_without_members
from geoagg.estimation.chunks import Chunks, Columns
from geoagg.estimation.labels import locate
from geoagg.estimation.scan import is_present, member_arrays, no_members_error

_ROUNDING = 1e-9
_LARGE_LOSS = 0.05


@dataclass(frozen=True)
class Counts:
    """By unit of the dataset: its count, its usable members, and whether it is fitted."""

    count: NDArray
    size: NDArray
    fitted: NDArray

    @classmethod
    def of(
        cls,
        published: pd.Series,
        ds: xr.Dataset,
        ids: pd.Index,
        variables: Sequence[str],
        proportions: bool,
    ) -> Self:
        """Match figures to units. Those that cannot be used are left out, with a message."""
        values = _by_unit(published, ids)
        chunks = Chunks.of(member_arrays(ds, variables))
        size, usable, *having = chunks.reduce(_tally, variables, len(ids))
        known = ~np.isnan(values)
        (_check_proportions if proportions else _check_counts)(values, size, ids)
        if (silent := ~known & (size > 0)).any():
            note(f"There is no count for {counted(silent.sum(), 'unit')}: {listing(ids[silent])}.")

        fitted = known & (usable > 0)
        partial = known & (usable < size)
        lacking = [v for v, n in zip(variables, having, strict=True) if (n < size)[known].any()]
        if proportions:
            units_without_members(ids[known & ~fitted])
            _report_rescaled(ids[partial & fitted], usable[fitted] / size[fitted], lacking)
            values = values * usable
        elif partial.any():
            fitted &= ~partial
            _report_partial(ids[partial], lacking, fatal=not fitted.any())
        if not fitted.any():
            raise no_members_error(variables)
        count = np.rint(np.where(fitted, values, 0)).astype(np.int64)
        return cls(count, np.where(fitted, usable, 0), fitted)


def _by_unit(published: pd.Series, ids: pd.Index) -> NDArray:
    """The published figure of each of `ids`, or NaN. Text and unknown ids are refused."""
    if isinstance(published, pd.DataFrame) and published.shape[1] == 1:
        published = published.iloc[:, 0]
    if not isinstance(published, pd.Series):
        raise InputError(
            f"counts must be a pandas Series indexed by unit id, not a {type(published).__name__}. "
            "Make one with table.set_index(ID)[COLUMN]."
        )
    numbers = pd.to_numeric(published, errors="coerce").to_numpy(float, na_value=np.nan)
    if len(text := published[np.isnan(numbers) & published.notna().to_numpy()]):
        raise InputError(
            f"The count of {text.index[0]} is {text.iloc[0]!r}, which is not a number. "
            "Correct it, or make it NaN if it is unknown."
        )
    known = ~np.isnan(numbers)
    if not known.any():
        raise InputError("counts holds no number.")
    rows = locate(published.index, ids, "counts")
    if len(strays := published.index[known & (rows < 0)]):
        raise InputError(
            f"There are counts for {counted(len(strays), 'unit')} that the dataset does not have: "
            f"{listing(strays)}. Correct their ids, or drop them if they have no members."
        )
    values = np.full(len(ids), np.nan)
    values[rows[known]] = numbers[known]
    return values


def _tally(columns: Columns, variables: Sequence[str], n_units: int) -> NDArray:
    """Count each unit's members, with shape (2 + variable, unit).

    The rows count all members, those with every variable, and those with each variable.
    """
    unit = columns["unit"]
    is_member = columns["area"] > 0
    size = np.bincount(unit[is_member], minlength=n_units)
    gaps = [is_member & ~is_present(columns[name]) for name in variables]
    any_gap = np.logical_or.reduce(gaps) if gaps else np.zeros(len(unit), bool)
    lost = [np.bincount(unit[gap], minlength=n_units) for gap in (any_gap, *gaps)]
    return np.vstack([size, size - lost])


def _check_counts(values: NDArray, size: NDArray, ids: pd.Index) -> None:
    with np.errstate(invalid="ignore"):
        fractional = np.abs(values - np.rint(values)) > _ROUNDING
    declare = "If these are proportions, say so with --proportions."
    faults = (
        (values < 0, "negative", "If it is a code for unknown, make it NaN or blank."),
        (fractional, "not a whole number", declare),
        (values > size + _ROUNDING, "above the number of members", _TOO_MANY),
    )
    for wrong, fault, fix in faults:
        if wrong.any():
            examples = (
                f"{id} ({value:.10g} of {members:,})"
                for id, value, members in zip(ids[wrong], values[wrong], size[wrong], strict=True)
            )
            raise InputError(
                f"The count is {fault} in {counted(wrong.sum(), 'unit')}: "
                f"{listing(examples)}. {fix}"
            )


_TOO_MANY = (
    "Were members left out, or put in another unit? If the figure is for a whole population and "
    "the members are a sample, give proportions instead."
)


def _check_proportions(values: NDArray, size: NDArray, ids: pd.Index) -> None:
    if (wrong := (values < 0) | (values > 1 + _ROUNDING)).any():
        examples = (f"{id} ({v:g})" for id, v in zip(ids[wrong], values[wrong], strict=True))
        raise InputError(
            f"The proportion is not between 0 and 1 in {counted(wrong.sum(), 'unit')}: "
            f"{listing(examples)}. Divide percentages by 100."
        )


def _report_partial(ids: pd.Index, lacking: Sequence[str], fatal: bool) -> None:
    """Warn of units whose count includes unusable members, or raise if that is `fatal`."""
    problem = (
        f"{counted(len(ids), 'unit')} whose count includes members with no value for "
        f"{listing(lacking)}: {listing(ids)}. Fill in those values; or give proportions, which "
        "are applied to the other members; or drop such members if the counts exclude them."
    )
    if fatal:
        raise InputError(f"No count can be used. The dataset has {problem}")
    warn(f"Left out {problem}")


def _report_rescaled(ids: pd.Index, kept: NDArray, lacking: Sequence[str]) -> None:
    """Report units whose proportion is applied to only the fraction `kept` of their members."""
    if len(ids):
        (warn if 1 - kept.min() > _LARGE_LOSS else note)(
            f"In {counted(len(ids), 'unit')}, up to {1 - kept.min():.1%} of the members have no "
            f"value for {listing(lacking)}: {listing(ids)}. The proportion is taken to hold among "
            "the others, which misleads if those members differ from them."
        )

"""How records are put in cohorts and periods, and which of those make a balanced panel."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geoagg.errors import InputError, listing

FEW_COHORTS = 5  # for each parameter of a period's probit


@dataclass(frozen=True)
class Grouping:
    """The columns and bin widths that define cohorts and periods, as `CohortProbit` takes them."""

    cohort: Sequence[str]
    period: str
    age: str | None = None
    cohort_width: float | None = None
    period_width: float | None = None

    def __post_init__(self) -> None:
        for name in ("cohort_width", "period_width"):
            width = getattr(self, name)
            if width is not None and not (isinstance(width, Real) and 0 < float(width) < np.inf):
                raise InputError(f"{name} is {width!r}, but must be a number above 0, such as 5.")

    @property
    def traits(self) -> list[str]:
        """The columns that define a cohort."""
        return [*filter(None, [self.age]), *self.cohort]

    @property
    def quantities(self) -> list[str]:
        """The columns that must hold numbers."""
        if self.age:
            return [self.age, self.period]
        return [*self.cohort[: bool(self.cohort_width)], *[self.period] * bool(self.period_width)]

    def cohorts_of(self, frame: pd.DataFrame) -> list[pd.Series]:
        """The keys that group records into cohorts. A bin goes by its lowest value."""
        keys = [frame[name] for name in self.cohort]
        if self.age:
            year, age = (_numbers(frame[name], "age") for name in (self.period, self.age))
            keys.insert(0, (year - age).rename("born"))
        if self.age or self.cohort_width:
            keys[0] = _floored(_numbers(keys[0], "cohort_width"), self.cohort_width or 1)
        return keys

    def periods_of(self, frame: pd.DataFrame) -> tuple[NDArray, pd.Index]:
        """Each record's position among the periods, and the periods' labels.

        A bin is named by the span of the values in it.
        """
        if self.period_width is None:
            return pd.factorize(frame[self.period], sort=True)
        times = _numbers(frame[self.period], "period_width")
        codes, _ = pd.factorize(_floored(times, self.period_width), sort=True)
        return codes, pd.Index(times.groupby(codes).agg(span).to_numpy())


def span(values: pd.Series | pd.Index) -> str:
    """The range of the values as text: ``1974-1979``, or ``1974`` alone."""
    return "-".join(f"{end:.10g}" for end in sorted({values.min(), values.max()}))


def largest_balanced(
    sizes: NDArray, periods: pd.Index, min_cell_size: int, n_terms: int, max_periods: int
) -> NDArray:
    """The run of periods whose cohorts with no small cell hold the most records.

    `sizes` is by (cohort, period). Runs with cohorts enough for good errors come first, then those
    with enough to fit. The outcome plays no part, so the choice cannot favour a result.
    """
    times = pd.to_numeric(periods, errors="coerce")  # as text, 10 would come before 2
    order = np.arange(len(periods)) if times.hasnans else np.argsort(times)
    start = ((0, 0), (1, 0))
    small = np.pad((sizes[:, order] < min_cell_size).cumsum(1), start)
    records = np.pad(sizes[:, order].cumsum(1), start)

    def merit(run: tuple[int, int]) -> tuple[bool, bool, int]:
        """A key to rank runs by: (cohorts enough for errors, enough to fit, records)."""
        first = run[0]
        end = run[1] + 1
        kept = small[:, end] == small[:, first]
        width = (end - first) * n_terms + 1
        total = (records[kept, end] - records[kept, first]).sum()
        return kept.sum() >= FEW_COHORTS * width, kept.sum() > width, total

    runs = [(a, b) for a, b in combinations(range(len(periods)), 2) if b - a < max_periods]
    first, last = max(runs, key=merit, default=(0, 0))
    return np.sort(order[first : last + 1])


def _numbers(column: pd.Series, wanted_by: str) -> pd.Series:
    """A column as floats, refusing other values in the name of the argument `wanted_by`."""
    numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
    if (wrong := ~np.isfinite(numbers) & column.notna()).any():
        raise InputError(
            f"{wanted_by} needs numbers in {column.name!r}, which holds "
            f"{listing(map(repr, column[wrong].unique().tolist()))}. Recode or remove those, or "
            f"leave out {wanted_by}."
        )
    return numbers


def _floored(values: pd.Series, width: float) -> pd.Series:
    """Round down to a multiple of the width, without letting 0.3 slip into the bin of 0.2."""
    floored = (np.floor((values / width).round(9)) * width).round(9)
    return pd.to_numeric(floored, downcast="integer")

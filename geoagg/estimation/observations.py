"""Published shares, complete or not, in the one form that the likelihood and calibration read."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from geoagg.errors import InputError, counted, listing, warn
from geoagg.estimation.labels import locate
from geoagg.limits import MAX_CLASSES
from geoagg.members import OTHER

_ROUNDING = 1e-4
OF_COUNTS = {"quantity": "count"}  # the attrs of a table that holds counts on a hectare


def is_zero(share: NDArray) -> NDArray:
    """Whether a share is zero, but for the error of floating-point arithmetic. NaN is not."""
    return share <= 1e-12


@dataclass(frozen=True)
class Pool:
    """Together, `classes` cover `share` of the mapped area of `units` taken as one.

    This describes a state's "other counties", what a state total leaves for its withheld
    counties, a province without county figures, and "other cereals" in one county. A unit's
    class can lie in one pool at most, and only where it has no figure of its own.

    Parameters
    ----------
    units
        The ids of the units that the figure covers.
    classes
        The classes that it covers.
    share
        The figure, as a share of those units' mapped area.
    name
        What messages call the pool.

    Examples
    --------
    Counties E and F have one figure between them, which the map meets:

    >>> import pandas as pd
    >>> import geoagg
    >>> plots = pd.DataFrame({"county": list("ABCDEF"), "slope": [1, 2, 5, 7, 3, 6]})
    >>> ds = geoagg.from_frame(plots)
    >>> shares = pd.DataFrame({"corn": [0.6, 0.5, 0.3, 0.1]}, index=list("ABCD"))
    >>> pools = [geoagg.Pool(["E", "F"], ["corn"], 0.4)]
    >>> fit = geoagg.FractionalLogit("slope", ds, shares, pools=pools).fit()
    >>> mapped = geoagg.calibrate(fit, ds, shares, method="unit", pools=pools)
    >>> mapped.shares.values[4:, 0].round(2)
    array([0.53, 0.27])
    """

    units: Sequence[Hashable]
    classes: Sequence[str]
    share: float
    name: str = "pool"


@dataclass(frozen=True)
class Observations:
    """Each observation is a set of units, usually one, whose classes are split into outcomes.

    An outcome is a class with its own figure, classes reported together, or the rest: all that
    the figures leave. It is filed under its first class, so arrays are (observation, class).
    """

    classes: list[str]  # the base first
    listed: list[str]  # the table's classes in its order, without `other`
    units: sparse.csr_array  # (observation, unit) of ones
    outcome: NDArray  # the outcome that each class belongs to
    shares: NDArray  # each outcome's share; 0 where none is filed
    published: NDArray  # whether each class has a figure, or else is part of the rest
    names: pd.Index

    @classmethod
    def of(
        cls,
        shares: pd.DataFrame | pd.Series,
        unit_ids: pd.Index,
        pools: Sequence[Pool] = (),
        classes: Sequence[str] | None = None,
    ) -> Self:
        """Match a table of shares, NaN where unknown, and any pools to a dataset's units.

        `classes` are a fitted model's, base first. Otherwise the table decides them.
        """
        table, listed = _with_base_first(shares, classes)
        rows = locate(table.index, unit_ids, "shares")
        if len(strays := table.index[rows < 0]):
            warn(
                f"Left out {counted(len(strays), 'row')} of shares with no unit: {listing(strays)}."
            )
        values = np.full((len(unit_ids), table.shape[1]), np.nan)
        values[rows[rows >= 0]] = table.to_numpy()[rows >= 0]
        unit_sets, values, outcome, names = _add_pools(values, pools, unit_ids, table.columns)
        published = ~np.isnan(values)
        values = np.nan_to_num(values)
        rest = 1 - values.sum(1)
        if (rest < -_ROUNDING).any():
            raise InputError(
                f"The shares and pools of {listing(names[rest < -_ROUNDING])} sum to more than 1."
            )
        # The classes without a figure make one outcome, which takes what the others leave.
        first_unknown = np.argmin(published, axis=1)
        outcome = np.where(published, outcome, first_unknown[:, None])
        values[np.arange(len(values)), first_unknown] += np.maximum(rest, 0) * ~published.all(1)
        values[is_zero(values)] = 0
        values /= np.maximum(values.sum(1, keepdims=True), 1e-300)
        whole = cls(list(table.columns), listed, unit_sets, outcome, values, published, names)
        return whole.select(published.any(1))

    @staticmethod
    def classes_of(shares: pd.DataFrame) -> list[str]:
        """A table's classes, with the base first."""
        return list(_with_base_first(shares)[0].columns)

    def __len__(self) -> int:
        return len(self.shares)

    def check_each_class(self) -> None:
        """Refuse a class of which nothing is known, since its fit would be the starting guess."""
        if not len(self):
            raise InputError("shares holds no figure for any unit of the dataset.")
        is_known = (self.published | (self._outcome_sizes == 1)).any(0)
        if unknown := [name for name in self.listed if not is_known[self.classes.index(name)]]:
            raise InputError(
                f"shares holds no figure for {listing(unknown)} in any unit of the dataset, so "
                "that cannot be fitted. Leave it out of the table."
            )

    def select(self, keep: NDArray) -> Self:
        if keep.dtype == bool and keep.all():
            return self
        arrays = self.units, self.outcome, self.shares, self.published, self.names
        return type(self)(self.classes, self.listed, *(array[keep] for array in arrays))

    def own_shares(self) -> NDArray:
        """(unit, class) shares that were published for that very unit and class, else NaN."""
        alone = np.flatnonzero(self.units.sum(1) == 1)
        is_own = self.published & (self._outcome_sizes == 1)
        table = np.full((self.units.shape[1], len(self.classes)), np.nan)
        table[self.units[alone].indices] = np.where(is_own, self.shares, np.nan)[alone]
        return table

    def of_class(self, k: int) -> tuple[NDArray, NDArray]:
        """Class k's share in each observation, and how much of its outcome that is.

        Classes that were reported together share their figure as they do on average. A class
        without a figure has no portion.
        """
        together = self.outcome == self.outcome[:, [k]]
        mean = self.mean_shares()
        portion = mean[k] / (together @ mean)
        shares = self.shares[np.arange(len(self)), self.outcome[:, k]] * portion
        return shares, portion * (self.published[:, k] | (together.sum(1) == 1))

    @property
    def _outcome_sizes(self) -> NDArray:
        """By (observation, class), how many classes share its figure, or its lack of one."""
        return (self.outcome[:, :, None] == self.outcome[:, None, :]).sum(2)

    @property
    def first_units(self) -> NDArray:
        """A unit to stand for each observation, as where it is or which cluster it is in."""
        return self.units.indices[self.units.indptr[:-1]]

    @property
    def covered(self) -> NDArray:
        """Which units any figure speaks of."""
        return self.units.sum(0) > 0

    @cached_property
    def cells(self) -> sparse.csr_array:
        """Sums flat (unit, class) values into flat (observation, outcome) ones."""
        n_classes = len(self.classes)
        observation, unit = self.units.nonzero()
        rows = observation[:, None] * n_classes + self.outcome[observation]
        columns = unit[:, None] * n_classes + np.arange(n_classes)
        shape = len(self) * n_classes, self.units.shape[1] * n_classes
        return sparse.csr_array((np.ones(rows.size), (rows.ravel(), columns.ravel())), shape)

    def total(self, values: NDArray) -> NDArray:
        """Sum (unit, class, ...) values to (observation, outcome, ...)."""
        flat = values.reshape(self.cells.shape[1], -1)
        return (self.cells @ flat).reshape(len(self), *values.shape[1:])

    def spread(self, values: NDArray) -> NDArray:
        """Give each (unit, class) the value of its (observation, outcome)."""
        return (self.cells.T @ values.ravel()).reshape(-1, len(self.classes))

    def mean_shares(self) -> NDArray:
        """A rough share for each class, never 0: where to start, and what size to expect."""
        rows = np.arange(len(self))[:, None]
        even = self.shares[rows, self.outcome] / self._outcome_sizes
        trust = np.where(self.published, 1.0, 1e-9)
        mean = np.maximum((even * trust).sum(0) / trust.sum(0), 1e-9)
        return mean / mean.sum()


def _with_base_first(
    shares: pd.DataFrame | pd.Series, classes: Sequence[str] | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The table with its base class in front, and the listed classes."""
    table = _checked(as_table(shares))
    listed = [name for name in table.columns if name != OTHER]
    known = ~np.isnan(values := table.to_numpy())
    total = np.nansum(values, axis=1)
    whole = known.all(axis=1)
    sums_to_one = np.abs(total[whole] - 1) <= _ROUNDING
    if classes is None:
        # A few complete rows among many with gaps do not show that the classes fill the land.
        fills = len(listed) > 1 and sums_to_one.all() and whole.sum() > known.any(axis=1).sum() / 2
        classes = listed if fills and OTHER not in table else [OTHER, *listed]
    if set(listed) != set(classes) - {OTHER}:
        raise InputError(
            f"The table has the classes {listing(listed, 20)}, but the model has "
            f"{listing(classes, 20)}. Give a table of the model's classes."
        )
    if OTHER in classes and OTHER not in table:
        table[OTHER] = np.where(whole, np.maximum(1 - total, 0), np.nan)
    elif not sums_to_one.all():
        raise InputError(
            f"{listing(table.columns, 20)} fill the land, so each row must sum to 1, but these do "
            f"not: {listing(table.index[whole][~sums_to_one])}. "
            "Mend them, or fit without one class."
        )
    return table[list(classes)], listed


def holds_counts(table: object) -> bool:
    """Whether `Statistics.to_shares` made this table, or the one that it comes from, of counts."""
    return OF_COUNTS.items() <= getattr(table, "attrs", {}).items()


def as_table(shares: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A user's figures as a table of numbers, with a column a class and text for its name."""
    if isinstance(shares, pd.Series):
        shares = shares.to_frame("share" if shares.name is None else shares.name)
    if not isinstance(shares, pd.DataFrame):
        raise InputError("shares must be a DataFrame with a row a unit and a column a class.")
    table = shares.rename(columns=str)
    if not 0 < len(set(table) - {OTHER}) <= MAX_CLASSES or not table.columns.is_unique:
        raise InputError(
            f"shares needs 1 to {MAX_CLASSES} classes with different names, but has the "
            f"columns: {listing(table.columns) or 'none'}."
        )
    if text := [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]:
        raise InputError(f"In shares, {listing(text)} is not numeric. Is it the id? Use set_index.")
    return table.astype(float)


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    """The table, once it is known to hold shares."""
    values = table.to_numpy()
    wrong = (values < 0).any(axis=1) | (np.nansum(values.clip(0), axis=1) > 1 + _ROUNDING)
    if wrong.any():
        raise InputError(
            f"Shares cannot be negative or sum to more than 1, but do in "
            f"{counted(wrong.sum(), 'unit')}, such as {table.index[wrong][0]}: "
            f"{table[wrong].iloc[0].to_dict()}. Are they percentages or areas?"
        )
    return table


def _add_pools(
    values: NDArray, pools: Sequence[Pool], unit_ids: pd.Index, classes: pd.Index
) -> tuple[sparse.csr_array, NDArray, NDArray, pd.Index]:
    """Give each pool to the row of its set of units, adding rows for the sets of several."""
    n_units = len(unit_ids)
    taken = ~np.isnan(values)
    located = [_locate_pool(pool, unit_ids, classes, taken) for pool in pools]
    names = {units: p.name for p, (units, _) in zip(pools, located, strict=True) if len(units) > 1}
    row_of = {units: n_units + i for i, units in enumerate(names)}
    values = np.vstack([values, np.full((len(names), len(classes)), np.nan)])
    outcome = np.tile(np.arange(len(classes)), (len(values), 1))
    for pool, (units, columns) in zip(pools, located, strict=True):
        row = row_of.get(units, units[0])
        values[row, columns] = 0.0
        outcome[row, columns] = columns.min()
        values[row, columns.min()] = pool.share
    rows = np.r_[:n_units, np.repeat(list(row_of.values()), [len(units) for units in row_of])]
    members = np.concatenate([np.arange(n_units), *row_of])
    unit_sets = sparse.csr_array((np.ones(len(rows)), (rows.astype(int), members)))
    labels = unit_ids.to_flat_index()
    return (
        unit_sets,
        values,
        outcome,
        labels.append(pd.Index(list(names.values()), labels.dtype if not names else object)),
    )


def _locate_pool(
    pool: Pool, unit_ids: pd.Index, classes: pd.Index, taken: NDArray
) -> tuple[tuple[int, ...], NDArray]:
    """The positions of a pool's units and classes, which this checks and marks as `taken`."""
    units = locate(pd.Index(list(pool.units)), unit_ids, pool.name)
    columns = classes.get_indexer(list(pool.classes))
    if (
        min(units, default=-1) < 0
        or min(columns, default=-1) < 0
        or not 0 <= pool.share <= 1 + _ROUNDING
    ):
        raise InputError(
            f"{pool.name} must name units of the dataset and columns of shares, and have a share "
            f"from 0 to 1. It has {listing(pool.units)}; {listing(pool.classes)}; {pool.share}."
        )
    if taken[np.ix_(units, columns)].any():
        raise InputError(
            f"{pool.name} covers a unit's class that already has a figure or a pool. "
            "Take the known figures out of the pool's share and out of its units."
        )
    taken[np.ix_(units, columns)] = True
    return tuple(sorted(units)), columns

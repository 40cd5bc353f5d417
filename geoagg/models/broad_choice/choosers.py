"""The choosers: which can be used, what they weigh, and which of them are alike."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geoagg.errors import InputError, counted, listing, warn
from geoagg.estimation.chunks import Columns


@dataclass(frozen=True)
class Roles:
    """The names of the columns that are not terms."""

    choice: str
    group: str | None = None
    alternative_id: str | None = None
    chooser_id: str | None = None
    market_share: str | None = None
    weights: str | None = None


class Choosers:
    """Rows of choosers. Those with the same `variables` are of one type, which is computed once."""

    def __init__(self, frame: pd.DataFrame, weight: NDArray, variables: Sequence[str]) -> None:
        if not len(frame):
            raise InputError("No chooser has a choice, a weight above zero and every variable.")
        self.frame = frame
        self.weight = weight
        self.variables = list(variables)
        self.type = np.zeros(len(frame), np.int64)
        for name in variables:
            codes, distinct = pd.factorize(frame[name])
            self.type = pd.factorize(self.type * len(distinct) + codes)[0]
        first = np.unique(self.type, return_index=True)[1]
        self.types: Columns = {name: frame[name].to_numpy()[first] for name in variables}

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        variables: Sequence[str],
        weights: str | pd.Series | None,
        also: Sequence[str] = (),
    ) -> Self:
        """The choosers of a table who have weight, every variable and every column in `also`."""
        check_table(frame, "choosers", [*variables, *also])
        weight = _weights(frame, weights)
        usable = weight > 0
        absent = absences(frame, [*variables, *also])[usable]
        lacking = absent.any(axis=1)
        usable[usable] = ~lacking.to_numpy()
        if lacking.any():
            warn(
                f"Left out {counted(lacking.sum(), 'chooser')} with no value for "
                f"{listing(absent.columns[absent.any()])}: {listing(absent.index[lacking])}."
            )
        return cls(frame[usable], weight[usable], variables)

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def type_shares(self) -> NDArray:
        """Each type's fraction of the total weight."""
        return np.bincount(self.type, self.weight) / self.weight.sum()

    @property
    def n_types(self) -> int:
        return int(self.type.max()) + 1

    def select(self, rows: NDArray) -> Self:
        return type(self)(self.frame.iloc[rows], self.weight[rows], self.variables)


def by_chooser(frame: pd.DataFrame, values: str | pd.Series, what: str) -> pd.Series:
    """A column of the choosers by its name, or a Series matched to them by label."""
    if isinstance(values, str) and values in frame:
        return frame[values]
    if isinstance(values, pd.Series) and values.index.equals(frame.index):
        return values
    if isinstance(values, pd.Series) and values.index.is_unique:
        return values.reindex(frame.index)
    raise InputError(
        f"{what} must be a Series with one value for each chooser's label, or one of the "
        f"choosers' columns: {listing(frame.columns, 25)}."
    )


def check_table(frame: object, what: str, needed: Iterable[str | None]) -> None:
    """Refuse anything but a DataFrame with rows, distinct column names and the `needed` columns."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The {what} must be a DataFrame, not {type(frame).__name__}.")
    if not len(frame):
        raise InputError(f"The table of {what} has no rows.")
    if not frame.columns.is_unique:
        repeated = listing(frame.columns[frame.columns.duplicated()])
        raise InputError(f"The {what} have several columns called {repeated}. Rename them.")
    if missing := [name for name in needed if name is not None and name not in frame]:
        raise InputError(
            f"The {what} have no column {listing(map(repr, missing))}. "
            f"Their columns are {listing(frame.columns, 25)}."
        )


def absences(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Which values are missing or infinite."""
    flags = {}
    for name in names:
        column = frame[name]
        is_float = pd.api.types.is_float_dtype(column)
        flags[name] = ~np.isfinite(column.to_numpy(float)) if is_float else column.isna().to_numpy()
    return pd.DataFrame(flags, frame.index)


def chooser_variables(
    variables: Iterable[str], of_choosers: Collection[str], of_alternatives: Collection[str]
) -> list[str]:
    """The formula's variables that the choosers hold. None may be in both tables."""
    found = [name for name in variables if name in of_choosers]
    if both := [name for name in found if name in of_alternatives]:
        raise InputError(
            f"{listing(both)} is a column of both the choosers and the alternatives, so the "
            "formula could mean either. Rename or drop one."
        )
    return found


def choosers_of_long(table: pd.DataFrame, chooser_id: str) -> pd.DataFrame:
    """A row for each chooser of a long table, with the columns that never vary within one."""
    check_table(table, "choosers", [chooser_id])
    owner, ids = pd.factorize(table[chooser_id])
    if (owner < 0).any():
        raise InputError(f"Rows {listing(table.index[owner < 0])} have no {chooser_id}. Add it.")
    first = np.unique(owner, return_index=True)[1]
    rows = table.reset_index(drop=True)
    repeated = rows.iloc[first[owner]].reset_index(drop=True)
    constant = [name for name in rows if rows[name].equals(repeated[name])]
    return table.iloc[first][constant].set_axis(pd.Index(ids, name=chooser_id))


def _weights(frame: pd.DataFrame, weights: str | pd.Series | None) -> NDArray:
    """Each chooser's weight, checked to be finite and not negative. The default is one."""
    if weights is None:
        return np.ones(len(frame))
    weight = pd.to_numeric(by_chooser(frame, weights, "weights"), errors="coerce").to_numpy(float)
    if (wrong := ~(np.isfinite(weight) & (weight >= 0))).any():
        raise InputError(
            f"weights is missing, negative or not a number for {listing(frame.index[wrong])}. "
            "Give every chooser a weight; 0 leaves one out."
        )
    return weight

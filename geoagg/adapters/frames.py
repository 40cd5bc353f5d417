"""A table with a row for each member, as a member dataset."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.errors import InputError, counted, listing
from geoagg.members import CATEGORICAL, check_covariate_name, unit_coordinates


def from_frame(
    frame: pd.DataFrame,
    unit: str | Sequence[str] = "county",
    area: str | None = None,
    *,
    categorical: Iterable[str] = (),
) -> xr.Dataset:
    """Make a member dataset from a table with a row for each member, in the table's order.

    Parameters
    ----------
    frame
        The table. All columns but `unit` and `area` become covariates.
    unit
        The column, or the columns, that name each row's unit.
    area
        A column of weights. Without it, every member weighs 1.
    categorical
        Numeric columns that hold class codes. Text and pandas categoricals need no listing.

    Returns
    -------
    Dataset
        The members. ``ds["unit"]`` holds each one's position in ``ds["unit_id"]``.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> plots = pd.DataFrame({"county": ["A", "A", "B"], "slope": [0.5, 2.0, 1.0]})
    >>> ds = geoagg.from_frame(plots, unit="county")
    >>> ds["unit_id"].values.tolist()
    ['A', 'B']
    >>> ds["unit"].values.tolist()
    [0, 0, 1]
    """
    keys = list(unit) if isinstance(unit, list | tuple) else [unit]
    declared = [categorical] if isinstance(categorical, str) else list(categorical)
    frame = _checked_frame(frame, keys, [*declared, *([] if area is None else [area])])
    positions, ids = _number_units(frame, keys)
    variables = {
        "unit": xr.Variable("member", positions),
        "area": xr.Variable("member", _weights(frame, area)),
    }
    for name, column in frame.items():
        if name not in keys and name != area and column.dtype.name != "geometry":
            check_covariate_name(name)
            variables[str(name)] = _covariate(column, name in declared)
    return xr.Dataset(variables, coords=unit_coordinates(ids))


def _checked_frame(frame: pd.DataFrame, keys: list, others: list) -> pd.DataFrame:
    """The frame, with keys in its index made columns. Refuses absent or repeated columns."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"frame must be a pandas DataFrame, not {type(frame).__name__}.")
    if not keys:
        raise InputError("unit is an empty list. Name the columns that identify each row's unit.")
    if in_index := [key for key in keys if key in frame.index.names and key not in frame]:
        frame = frame.reset_index(in_index)
    names = frame.columns.map(str)
    if names.has_duplicates:
        repeated = listing(map(repr, names[names.duplicated()].unique()))
        raise InputError(f"The table has more than one column called {repeated}. Rename them.")
    if absent := [name for name in (*keys, *others) if name not in frame]:
        raise InputError(
            f"The table has no column {listing(map(repr, absent))}. "
            f"Its columns are {listing(frame.columns, 20)}."
        )
    if len(frame) == 0:
        raise InputError("The table has no rows, so there are no members.")
    return frame


def _number_units(frame: pd.DataFrame, keys: list) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the sorted ids, and those ids."""
    codes, levels = zip(*(_factorize(frame[key]) for key in keys), strict=True)
    if len(keys) == 1:
        return codes[0].astype(np.int32), levels[0]
    positions = codes[0]
    for key in keys:
        check_covariate_name(key)
    for code, level in zip(codes[1:], levels[1:], strict=True):
        positions, _ = pd.factorize(positions * len(level) + code, sort=True)
    example = np.empty(positions.max() + 1, np.intp)
    example[positions] = np.arange(len(frame))
    ids = pd.MultiIndex(levels, [code[example] for code in codes], names=keys)
    return positions.astype(np.int32), ids


def _factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the column's sorted values, and those values. Refuses blanks."""
    codes, ids = pd.factorize(column, sort=True)
    if codes.min() < 0:
        rows = column.index[codes < 0]
        raise InputError(
            f"Column {column.name!r} names no unit in {counted(len(rows), 'row')}: "
            f"{listing(rows)}. Fill them in or drop them."
        )
    return codes, ids


def _weights(frame: pd.DataFrame, area: str | None) -> np.ndarray:
    """The checked values of the column `area`, or ones if there is none."""
    if area is None:
        return np.ones(len(frame))
    column = frame[area]
    if not pd.api.types.is_numeric_dtype(column):
        raise InputError(f"The area column {area!r} holds {column.dtype}. It must hold numbers.")
    weights = _numbers(column).astype(np.float64, copy=False)
    if not (weights.min() >= 0 and weights.max() < np.inf):
        bad = column[~((weights >= 0) & (weights < np.inf))]
        raise InputError(
            f"The area column {area!r} is missing, negative or infinite in "
            f"{counted(len(bad), 'row')}, such as {bad.iloc[0]} in row {bad.index[0]}. "
            "Areas must be 0 or more: mend those rows or drop them."
        )
    return weights


def _covariate(column: pd.Series, is_categorical: bool) -> xr.Variable:
    """A column as a member variable. Text and pandas categoricals are always categorical."""
    attrs: dict[str, object] = dict(CATEGORICAL) if is_categorical else {}
    if column.dtype == object:
        column = _numeric_if_possible(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        attrs = {**CATEGORICAL, "levels": column.cat.categories.tolist()}
        values = column.astype(object).to_numpy()
    elif pd.api.types.is_numeric_dtype(column):
        values = _numbers(column)
    elif column.dtype.kind in "mM":
        values = column.values
    else:
        attrs = dict(CATEGORICAL)
        values = column.to_numpy(dtype=object, na_value=np.nan)
    return xr.Variable("member", values, attrs, fastpath=True)


def _numeric_if_possible(column: pd.Series) -> pd.Series:
    """A column of objects as floats if all are numbers, as after a database query."""
    kinds = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}
    if pd.api.types.infer_dtype(column) in kinds:
        return pd.Series(column.to_numpy(dtype=object, na_value=np.nan).astype(np.float64))
    return column


def _numbers(column: pd.Series) -> np.ndarray:
    """A numeric column as a NumPy array, with NaN for pandas' missing values."""
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    single = column.dtype.kind == "f" and column.dtype.itemsize == 4
    return column.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan)

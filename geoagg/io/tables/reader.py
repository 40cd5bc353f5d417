"""The one place where a table is read."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from geoagg.errors import InputError, check_choice, counted, listing, warn
from geoagg.io.tables.cells import (
    PADDING,
    Sheet,
    as_text,
    cell_text,
    holds_text,
    is_missing,
    similar_names,
)
from geoagg.io.tables.decoding import decode, read_bytes
from geoagg.io.tables.delimited import split_text, usual_decimal
from geoagg.io.tables.excel import is_workbook, is_xlsx, only_table, read_worksheets
from geoagg.io.tables.large import Narrow, read_narrowed
from geoagg.io.tables.layout import find_table
from geoagg.io.tables.numbers import BLANK, plain_numbers, read_numbers

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Unfold: TypeAlias = Callable[[pd.DataFrame], pd.DataFrame | None]


def read_table(
    source: TableSource,
    *,
    text: str | Iterable[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    nodata: Any = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, ODS or Parquet file, compressed or not, or clean a DataFrame.

    Columns named in `text`, whatever their case and spacing, stay text, as ids must. The others
    become numbers where they are numbers, with ``12%`` as 0.12. Blanks and symbols such as
    ``(D)`` become NaN, as do the codes in `nodata`. `encoding`, `decimal` and `sheet` settle
    what the file leaves open.
    A DataFrame keeps its rows, its index and the types of columns that do not hold text.
    """
    ids = [text] if isinstance(text, str) else list(text)
    table = read_sheet(source, ids, encoding=encoding, decimal=decimal, sheet=sheet, nodata=nodata)
    frame = table.cells.copy(deep=False)
    for name in frame:
        if name in table.ids:
            frame[name] = as_text(frame[name]).mask(is_missing)
        elif holds_text(frame[name]) or (table.nodata and frame[name].dtype.kind in "iuf"):
            frame[name] = _numbers_or_labels(frame[name], table)
    return frame if isinstance(source, pd.DataFrame) else frame.reset_index(drop=True)


def read_sheet(
    source: TableSource,
    ids: Sequence[str] = (),
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    nodata: Any = None,
    unfold: Unfold = lambda grid: None,
    narrow: Narrow | None = None,
) -> Sheet:
    """Find the table in `source`, leaving its cells as written. `ids` help to find the header.

    `unfold` sees each grid of cells first, and may make the table itself. `narrow` chooses the
    rows to read of a large file.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    if isinstance(source, pd.DataFrame):
        table = Sheet(_with_trimmed_names(source, "the table"), "the table")
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        narrowed = read_narrowed(path, encoding, narrow) if narrow and sheet is None else None
        table = narrowed or _read_file(path, ids, encoding, sheet, unfold)
    else:
        raise InputError(f"A table must be a path or a DataFrame, not {type(source).__name__}.")
    found = tuple(column for name in ids for column in similar_names(table.cells.columns, name))
    codes = () if nodata is None else tuple(map(cell_text, np.ravel(np.array(nodata, object))))
    return replace(table, decimal=decimal, ids=found, nodata=codes)


def _read_file(
    path: Path, ids: Sequence[str], encoding: str | None, sheet: str | int | None, unfold: Unfold
) -> Sheet:
    """Find the table in a workbook, a Parquet file or delimited text."""
    data = read_bytes(path)
    name = str(path)
    if is_workbook(data):
        grids = read_worksheets(data, name, sheet)
        if tables := [one for one in map(unfold, grids.values()) if one is not None]:
            return Sheet(pd.concat(tables).fillna(""), name)
        table = find_table(only_table(grids, name, ids), name, ids, delimited=False)
        return replace(table, hides_percent=not is_xlsx(data))
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {sheet!r}. Leave it out.")
    if data.startswith(b"PAR1"):
        return Sheet(_read_parquet(data, name), name)
    grid, delimiter = split_text(decode(data, name, encoding), name)
    if (unfolded := unfold(grid)) is not None:
        return Sheet(unfolded, name, usual_decimal=usual_decimal(delimiter))
    table = find_table(grid, name, ids, delimited=True)
    return replace(table, usual_decimal=usual_decimal(delimiter))


def _read_parquet(data: bytes, name: str) -> pd.DataFrame:
    try:
        frame = pd.read_parquet(pa.BufferReader(data))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} cannot be read as Parquet: {error}") from error
    frame = with_index_as_columns(frame)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return _with_trimmed_names(frame, name)


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn named index levels into columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(levels) if levels else frame


def _with_trimmed_names(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    frame = frame.rename(columns=lambda c: c.strip(PADDING) if isinstance(c, str) else c)
    if len(repeated := frame.columns[frame.columns.duplicated()]):
        raise InputError(f"Two columns of {name} are called {repeated[0]!r}. Rename or remove one.")
    return frame


def _numbers_or_labels(column: pd.Series, sheet: Sheet) -> pd.Series | np.ndarray:
    """A column as numbers if its cells are numbers or symbols for them, or else as labels."""
    if (plain := plain_numbers(column, sheet)) is not None:
        return plain
    numbers = read_numbers(column, sheet)
    stray = numbers.stray
    if stray.any():
        if numbers.mostly_numbers:
            first = stray.argmax()
            warn(
                f"{column.name!r} in {sheet.name} is kept as text, because row "
                f"{column.index[first]} has {column.iloc[first]!r} among numbers. "
                "If the column should be numbers, correct or empty such cells."
            )
        return _as_labels(column)
    coded = ~np.isin(numbers.symbols, ("", BLANK))
    if coded.any() and np.isnan(numbers.values).all():
        return _as_labels(column)  # such as a column of ticks, written x
    if coded.any():
        warn(
            f"{column.name!r} in {sheet.name} has {counted(coded.sum(), 'cell')} with "
            f"{listing(map(repr, column[coded].unique()))}, read as missing and not as zero."
        )
    values = numbers.values
    whole = (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
    return values.astype(np.int64) if whole else values


def _as_labels(column: pd.Series) -> pd.Series:
    """A column as text with NaN for what is missing, or as booleans if it is true and false."""
    kind = pd.api.types.infer_dtype(column[column.ne("")]) if column.dtype == object else "string"
    if kind not in ("string", "boolean", "mixed-integer"):
        return column.mask(column.eq("")).infer_objects()
    text = as_text(column)
    missing = is_missing(text)
    if all(cell.lower() in ("true", "false") for cell in text[~missing].unique()):
        truth = text.str.lower() == "true"
        return truth.astype(float).mask(missing) if missing.any() else truth
    return text.mask(missing)

"""A table's cells as they were written, and its columns by the names that people type."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_scalar

from geoagg.errors import InputError, listing

TEXT = pd.StringDtype("pyarrow", na_value=np.nan)
PADDING = " \t\r\n\x1a\u00a0\u2009\u202f\u200b\ufeff"
NOT_AVAILABLE = ("na", "n/a", "#n/a", "nan", "<na>", "null")


class Percent(float):
    """A fraction that a spreadsheet displays as a percentage."""


@dataclass(frozen=True)
class Sheet:
    """Named columns of cells. A file's rows are indexed by their number in the file."""

    cells: pd.DataFrame
    name: str
    decimal: str | None = None  # the mark that the user declared
    usual_decimal: str | None = None  # the mark that the format implies, if no cell shows it
    ids: tuple[str, ...] = ()  # columns whose points and commas say nothing about numbers
    hides_percent: bool = False  # whether a cell that shows 25% comes as a bare 0.25
    titles: tuple[str, ...] = ()  # the rows above the header
    footnotes: tuple[str, ...] = ()
    headings: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # if in several rows
    nodata: tuple[str, ...] = ()  # the user's codes for a gap


def as_grid(rows: list[list[Any]]) -> pd.DataFrame:
    """Rows of any length as one rectangle, indexed by row number."""
    width = max(map(len, rows), default=0)
    even = [row + [""] * (width - len(row)) for row in rows]
    return pd.DataFrame(even, index=pd.RangeIndex(1, len(rows) + 1), dtype=object)


def holds_text(column: pd.Series) -> bool:
    """Whether the column is of strings or mixed scalars, whose cells have yet to be parsed."""
    return isinstance(column.dtype, pd.StringDtype) or (
        column.dtype == object and not holds_objects(column)
    )


def holds_objects(column: pd.Series) -> bool:
    """Whether the cells are shapes, lists or the like, which pass through untouched."""
    if column.dtype != object:
        return column.dtype.name == "geometry"
    return infer_dtype(column) != "string" and not all(map(is_scalar, column))


def cell_text(cell: object) -> str:
    """A cell as text, with a whole number as ``1001`` and never ``1001.0``."""
    if isinstance(cell, str):
        return cell.strip(PADDING)
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, Real) and not isinstance(cell, bool) and float(cell).is_integer():
        return str(int(cell))  # type: ignore[call-overload]
    return str(cell)


def as_text(column: pd.Series) -> pd.Series:
    """The column as trimmed text, empty where a cell is."""
    if isinstance(column.dtype, pd.StringDtype) or column.dtype.kind in "iu":
        return column.astype(TEXT).fillna("").str.strip(PADDING)
    positions, distinct = pd.factorize(column)
    texts = pd.array([*map(cell_text, distinct), ""], dtype=TEXT)
    return pd.Series(texts[positions], index=column.index, name=column.name)


def is_missing(text: pd.Series) -> pd.Series:
    """Which cells are empty, or say so, as ``n/a`` does.

    Among names, Nan is a province of Thailand; among country codes, NA is Namibia.
    """
    distinct = pd.Series(text.unique())
    missing = distinct.str.lower().isin(("", *NOT_AVAILABLE))
    others = distinct[~missing]
    if not others.str.fullmatch(r"[\d.]+").all():
        is_countries = others.str.fullmatch("[A-Z]{2}").mean() > 0.5
        missing &= ~distinct.isin(["Nan", "Na", *["NA"] * bool(is_countries)])
    return text.isin(distinct[missing])


def folded(cell: object) -> str:
    """Text without the differences that nobody means: case, spacing, the way accents are coded."""
    return " ".join(unicodedata.normalize("NFKC", cell_text(cell)).casefold().split())


def plain_words(text: object) -> str:
    """Lower case without accents, and with spaces in ``crop_year`` and ``cropYear``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|_", " ", cell_text(text))
    return re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", folded(spaced)))


def first_cell(column: pd.Series, among: np.ndarray | pd.Series, name: str) -> str:
    """Cite the first cell that `among` marks: ``Row 7 of t.csv has '1.2.3' under 'corn'``."""
    at = np.argmax(among)
    text = cell_text(column.iloc[at])
    return f"Row {column.index[at]} of {name} has {text!r} under {column.name!r}"


def column_key(name: object) -> str:
    """A header without case, spaces, hyphens or underscores."""
    return re.sub(r"[\s_-]+", "", folded(name))


def similar_names(names: Iterable[Any], wanted: object) -> list[Any]:
    """The names that `wanted` could mean: itself if it is there, else its other spellings."""
    names = list(names)
    exact = [name for name in names if name == wanted]
    return exact or [name for name in names if column_key(name) == column_key(wanted)]


def first_column(frame: pd.DataFrame, *names: str) -> Any:
    """The column that goes by the earliest of these names, or None."""
    return next((found for name in names for found in similar_names(frame.columns, name)), None)


def find_column(
    frame: pd.DataFrame, name: object, *, source: object = "The table", fix: str = ""
) -> Any:
    """The label of the column called `name`, whatever its case and spacing.

    An error begins with `source`, lists the columns and ends with `fix`.
    """
    found = similar_names(frame.columns, name)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{source} has several columns that {name!r} could mean: "
            f"{listing(map(repr, found))}. Give one exactly, or rename the others."
        )
    columns = listing(map(repr, frame.columns), most=25)
    raise InputError(f"{source} has no column {name!r}. Its columns are {columns}. {fix}".strip())

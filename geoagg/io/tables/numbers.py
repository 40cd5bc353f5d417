"""Numbers as people write them, and the symbols that stand in for them."""

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from geoagg.errors import InputError, warn
from geoagg.io.tables.cells import (
    NOT_AVAILABLE,
    TEXT,
    Percent,
    Sheet,
    as_text,
    first_cell,
    holds_text,
)

BLANK = "blank"
WITHHELD = "withheld"
TRACE = "trace"
DASH = "dash"
SYMBOLS = {
    **dict.fromkeys(NOT_AVAILABLE, BLANK),
    **dict.fromkeys(
        ["", "n.a.", "n.d.", "s/d", "sd", "none", "missing", "(na)", "(x)", "?", "\\n"], BLANK
    ),
    **dict.fromkeys([".", "..", "...", "…", ":", "#div/0!", "#value!", "#ref!", "#num!"], BLANK),
    **dict.fromkeys(["(d)", "(s)", "(c)", "[c]", "x", "/", "*", "withheld"], WITHHELD),
    **dict.fromkeys(["suppressed", "confidential", "np", "n.p."], WITHHELD),
    **dict.fromkeys(["-", "--", "–", "—"], DASH),
    "(z)": TRACE,
}
_SPACES = " '\u2019\u00a0\u2009\u202f"
_OTHER_MARK = {".": ",", ",": "."}
_ASCII = str.maketrans("０１２３４５６７８９．，－％−–", "0123456789.,-%--")  # noqa: RUF001
_EVIDENCE_ROWS = 10_000


def _number_pattern(decimal: str) -> str:
    """The pattern of a number with this decimal mark, and perhaps grouped digits."""
    point = f"[{decimal}]"
    group = f"[{_OTHER_MARK[decimal]}{_SPACES}]"
    indian = "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if decimal == "." else ""
    whole = f"[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+{indian}"
    return f"(?:[-+]?(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]+)?)"


_PATTERNS = {mark: _number_pattern(mark) for mark in ".,"}
# What surrounds a number without changing it: ="12", '12, $12, 12 €, 12 %.
_DECORATION = f'^="|"$|^\'|[{_SPACES}]*[$€£][{_SPACES}]*|[{_SPACES}]*%$'
# Accounts write a negative number as (1.5) or 1.5-, but statistics offices mark a doubtful one so.
_DOUBTFUL = r"\([0-9][0-9 .,]{2,}%?\)|[0-9][0-9 .,]*-"

# Provisional, estimated, revised, forecast, after a break, defined otherwise, or unreliable.
_FLAG = r"(?: +[perfbduPER]{1,3}| *[(\[][perfbduPER][)\]]| *[*†ᵖᵉʳᴱ]+)"
_FLAGGED = rf"^([0-9](?:[0-9.,{_SPACES}]*[0-9])?%?){_FLAG}$"
_QUALIFIED = r"[<>~≈≤] ?[0-9][0-9 .,]*|[0-9][0-9 .,]*(?:ha|acres|km2|km²)"


@dataclass(frozen=True)
class Numbers:
    """A column read as numbers. Each array has an entry a cell."""

    values: np.ndarray  # NaN unless the cell is a number; 12% is 0.12
    symbols: np.ndarray  # BLANK, WITHHELD, TRACE, DASH or ""
    percent: np.ndarray
    doubtful: np.ndarray  # stray, though surely meant as a number

    @property
    def stray(self) -> np.ndarray:
        """Cells that are neither a number nor a known symbol."""
        return np.isnan(self.values) & (self.symbols == "")

    @property
    def mostly_numbers(self) -> bool:
        """Whether at least as many cells are meant as numbers as are other text."""
        meant = ~np.isnan(self.values) | self.doubtful
        return bool((self.stray & ~meant).sum() <= meant.sum())


@lru_cache(maxsize=2**12)
def is_figure(cell: str) -> bool:
    """Whether the cell is a number in any convention, or a symbol for one."""
    if not re.match(r"(19|20)\d\d", cell):  # "2021 p" is more likely a heading
        cell = re.sub(_FLAGGED, r"\1", cell)
    bare = re.sub(_DECORATION, "", cell.translate(_ASCII))
    is_number = any(re.fullmatch(pattern, bare) for pattern in _PATTERNS.values())
    return is_number or (len(cell) != 1 and bool(cell) and cell.lower() in SYMBOLS)


def could_be_numbers(column: pd.Series, nodata: tuple[str, ...] = ()) -> bool:
    """Whether the column holds figures: mostly numbers, or nothing but symbols for them."""
    if not holds_text(column):
        return column.dtype.kind in "iuf" and bool(column.notna().any())
    head = without_flags(column.head(_EVIDENCE_ROWS))[0]
    are_figures = (
        one.mostly_numbers or _are_qualified(as_text(head)[one.stray])
        for one in _readings(head, nodata).values()
    )
    return any(are_figures) and bool(as_text(column).ne("").any())


def _are_qualified(cells: pd.Series) -> bool:
    """Whether all cells are figures with a qualifier: ``<5`` or ``25 ha``, but not ``1000 ha``."""
    are_units = cells.str.fullmatch(r"1?[0 .,]+[a-z].*").all()
    return bool(cells.str.fullmatch(_QUALIFIED).all() and not are_units)


def without_flags(column: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """The column with ``200`` for ``200 p``, and which of its cells had such a flag."""
    text = as_text(column)
    if (flagged := text.str.fullmatch(_FLAGGED).to_numpy(dtype=bool)).any():
        column = column.mask(flagged, text.str.replace(_FLAGGED, r"\1", regex=True).array)
    return column, flagged


def plain_numbers(column: pd.Series, sheet: Sheet) -> np.ndarray | None:
    """Quickly parse a column of bare numbers; None if it needs `read_numbers`."""
    if column.dtype != TEXT or sheet.nodata:
        return None
    cells = pa.array(column)
    cells = pc.if_else(pc.equal(cells, ""), None, cells)
    for kind in (pa.int64(), pa.float64()):
        with suppress(pa.ArrowInvalid):
            pc.cast(cells[:100], kind)  # a failing cast of the whole column is slow
            if kind == pa.float64() and not _shows_point(column.head(1000), sheet):
                return None
            if kind == pa.int64() and pc.any(pc.starts_with(cells, "0x")).as_py():
                return None
            return pc.cast(cells, kind).to_numpy(zero_copy_only=False).copy()
    return None


def _shows_point(column: pd.Series, sheet: Sheet) -> bool:
    """Whether the decimal mark is a point, by the user's word or else by the column's cells."""
    return sheet.decimal == "." if sheet.decimal else _proven_mark(_readings(column)) == "."


def read_numbers(column: pd.Series, sheet: Sheet) -> Numbers:
    """Read cells of `sheet` with the decimal mark that they, or the other columns, show."""
    readings = _readings(column, sheet.nodata)
    if sheet.decimal:
        return readings[sheet.decimal]
    point = readings["."]
    comma = readings[","]
    if point.stray.sum() != comma.stray.sum():
        return min(point, comma, key=lambda reading: reading.stray.sum())
    differ = np.abs(point.values - comma.values) > 0
    if not differ.any() or point.stray.any():
        return point
    if mark := _mark_of_sheet(sheet):
        if mark == "." and _may_be_grouped(as_text(column)):
            warn(
                f"{first_cell(column, differ, sheet.name)}, read as {point.values[differ][0]:g}. "
                "If the point stands between thousands, say so, as in FILE::decimal=,"
            )
        return readings[mark]
    raise InputError(
        f"{first_cell(column, differ, sheet.name)}, which is {point.values[differ][0]:g} with a "
        f"decimal point and {comma.values[differ][0]:g} with a decimal comma. Set the decimal "
        "mark to '.' or ',', as in FILE::decimal=,"
    )


def _may_be_grouped(text: pd.Series) -> bool:
    """Whether the column's points may separate thousands.

    A program writes 1.2 beside 350, or 1.200 beside 350.000, but not 1.200 beside 350.
    """
    return all(text.str.fullmatch(cell).any() for cell in (r"\d+\.\d\d0", r"[1-9]\d{0,2}"))


def _mark_of_sheet(sheet: Sheet) -> str | None:
    """The decimal mark that the sheet's columns show, or its usual one; None if in doubt."""
    head = sheet.cells.head(_EVIDENCE_ROWS)
    columns = (head[name] for name in head if name not in sheet.ids)
    marks = {_proven_mark(_readings(column)) for column in columns if holds_text(column)} - {None}
    if len(marks) > 1:
        return None
    return marks.pop() if marks else sheet.usual_decimal


def _proven_mark(readings: dict[str, Numbers]) -> str | None:
    """The only decimal mark under which every cell can be read, or None."""
    possible = [mark for mark, reading in readings.items() if not reading.stray.any()]
    return possible[0] if len(possible) == 1 else None


def _readings(column: pd.Series, nodata: tuple[str, ...] = ()) -> dict[str, Numbers]:
    """The column read as numbers with each decimal mark, by that mark."""
    positions, distinct = pd.factorize(as_text(column))
    cells = [cell if cell.isascii() else cell.translate(_ASCII) for cell in distinct.tolist()]
    text = pd.Series(cells, dtype=TEXT)
    symbols = np.array([SYMBOLS.get(cell.lower(), "") for cell in cells], object)[positions]
    signed = text.str.endswith("%").to_numpy(dtype=bool)
    bare = text.str.replace(_DECORATION, "", regex=True)
    doubtful = bare.str.fullmatch(_DOUBTFUL).to_numpy(dtype=bool)[positions]
    stored, displayed_percent = _stored_numbers(column)
    readings = {}
    codes = _parse(pd.Series(nodata, dtype=TEXT), ".") if nodata else np.empty(0)
    for mark in _PATTERNS:
        written = (_parse(bare, mark) / np.where(signed, 100, 1))[positions]
        values = np.where(np.isnan(stored), written, stored)
        is_gap = text.isin(nodata).to_numpy()[positions] | np.isin(values, codes)
        readings[mark] = Numbers(
            np.where(is_gap, np.nan, values),
            np.where(is_gap, BLANK, symbols),
            signed[positions] | displayed_percent,
            doubtful,
        )
    return readings


def _parse(text: pd.Series, decimal: str) -> np.ndarray:
    """Text as floats, NaN where a cell is not a number with this decimal mark."""
    numbers = text.where(text.str.fullmatch(_PATTERNS[decimal]))
    numbers = numbers.str.replace(f"[{_OTHER_MARK[decimal]}{_SPACES}+]", "", regex=True)
    cells = pa.array(numbers.str.replace(",", "."), pa.large_string())
    return pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)


def _stored_numbers(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The values of cells stored as numbers, NaN for text, and which are shown as percentages."""
    percent = np.zeros(len(column), dtype=bool)
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float, na_value=np.nan), percent
    if column.dtype != object:
        return np.full(len(column), np.nan), percent
    values = [c if isinstance(c, Real) and not isinstance(c, bool) else np.nan for c in column]
    return np.array(values, dtype=float), np.array([isinstance(c, Percent) for c in column], bool)

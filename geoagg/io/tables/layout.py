"""Finding the table in a grid of cells, among titles, footnotes and empty rows."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from geoagg.errors import InputError, counted, listing, note
from geoagg.io.tables.cells import Sheet, as_text, cell_text, column_key
from geoagg.io.tables.headers import (
    YEAR,
    column_names,
    header_levels,
    header_span,
    misplaced_heading,
    numbers_columns,
)
from geoagg.io.tables.numbers import is_figure

_MARGIN = 100  # rows searched for titles at the top, and for footnotes at the foot
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|insgesamt|gesamt|totale|totaal):?", re.IGNORECASE)
_CODE = re.compile(r"\S*\d\S*")
_FOOTNOTE = re.compile(
    r"[*†©].*\w|#(?!\w+/|\d)|_{3}|-{3}|`{3}|\(\w{1,2}\) |\d[)/] "
    r"|(sources?|(foot)?notes?|notas?|quelle|fonte|fuente|legenda?|special values?"
    r"|data sources?|units?|注|(数据|资料)来源)\s*([:\uff1a]|$)",
    re.IGNORECASE,
)


def find_table(
    grid: pd.DataFrame, name: str, headers: Sequence[str] = (), *, delimited: bool
) -> Sheet:
    """The rows under the header, with named columns. `headers` are names that it may hold."""
    filled = grid.ne("").to_numpy(dtype=bool)
    grid = grid.loc[filled.any(axis=1), filled.any(axis=0)]
    if grid.empty:
        raise InputError(f"{name} is empty. It needs a header row and rows of data.")
    rows = _rows(grid.head(2 * _MARGIN))
    main = row_naming(grid, headers)
    if main is None:
        main = _header_position(rows[:_MARGIN])
    top, last = header_span(rows, main)
    if heading := misplaced_heading(rows[top : last + 1], rows[last + 1 :]):
        raise InputError(
            f"In the header of {name}, it is unclear which columns {heading!r} stands over. "
            "Write each such heading over the first of its columns, or over all of them."
        )
    levels = header_levels(rows[top : last + 1], rows[last + 1 :])
    body = _without_repeats(grid.iloc[last + 1 :], grid.iloc[top : last + 1])
    if len(body) > 1 and numbers_columns(rows[last + 1]) and _is_no_place(rows[last + 1 :]):
        note(f"Row {body.index[0]} of {name} only numbers the columns.")
        body = body.iloc[1:]
    if last > top:
        note(f"Read the rows {grid.index[top]} to {grid.index[last]} of {name} as one header.")
    end = len(body) - _count_footnotes(body)
    if margins := rows[:top] + _rows(body.iloc[end:]):
        shown = listing((repr(" ".join(filter(None, row))[:60]) for row in margins), most=3)
        note(f"Skipped {counted(len(margins), 'row')} above or below the table in {name}: {shown}.")
    if not end:
        raise InputError(f"{name} has a header but no rows of data.")
    names = column_names(rows[main], levels, rows[last + 1 :])
    return Sheet(
        _with_column_names(body.iloc[:end], names, name, delimited),
        name,
        titles=tuple(" ".join(filter(None, row)) for row in rows[:top]),
        footnotes=tuple(" ".join(filter(None, row)) for row in _rows(body.iloc[end:])),
        headings={
            title: above for title, above in zip(names, levels, strict=True) if len(above) > 1
        },
    )


def row_naming(grid: pd.DataFrame, headers: Sequence[str]) -> int | None:
    """The position of the fullest early row that holds one of `headers`."""
    wanted = {column_key(header) for header in headers}
    rows = _rows(grid.head(_MARGIN)) if wanted else []
    found = [i for i, row in enumerate(rows) if wanted & set(map(column_key, filter(None, row)))]
    return max(found, key=lambda i: _count_filled(rows[i]), default=None)


def _rows(grid: pd.DataFrame) -> list[list[str]]:
    return [[cell_text(cell) for cell in row] for row in grid.to_numpy(dtype=object)]


def _count_filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _header_position(rows: list[list[str]]) -> int:
    """The first row about as full as the data, unless a likelier header follows it."""
    counts = [_count_filled(row) for row in rows]
    usual = np.median([count for count in counts if count > 1] or [1])
    top = next(i for i, count in enumerate(counts) if count > usual / 2)
    while top + 2 < len(rows) and _is_title(rows[top], rows[top + 1 :]):
        top += 1
    return top


def _is_title(row: list[str], below: list[list[str]]) -> bool:
    """Whether `row` is a title that happens to hold a delimiter."""
    if row[0].startswith("# ") and below[0][0].startswith("#"):
        return True
    names = [cell for cell in below[0] if cell]
    figures = [cell for cell in names if is_figure(cell)]
    if len(set(names)) < len(names) or not all(map(YEAR.fullmatch, figures)):
        return False
    if len(names) > _count_filled(row) and row[0]:
        return True
    heads_numbers = any(
        cell and sum(is_figure(data[i]) for data in below[1:]) > len(below[1:]) / 2
        for i, cell in enumerate(below[0])
    )
    is_prose = " " in row[0] or row[0].endswith(":") or any(map(is_figure, row))
    return not figures and heads_numbers and is_prose and len(names) == _count_filled(row)


def _is_no_place(rows: list[list[str]]) -> bool:
    """Whether the first row, which runs 1, 2, 3, is shown by the next not to be data.

    It has a number where the next has a name, or the next starts with 1 again.
    """
    pairs = zip(*rows[:2], strict=True)
    return rows[1][0] == "1" or any(
        cell and len(below) > 2 and not is_figure(below) for cell, below in pairs
    )


def _without_repeats(body: pd.DataFrame, header: pd.DataFrame) -> pd.DataFrame:
    """The body without copies of the header, which files that were pasted together have."""
    for _, row in header.iterrows():
        alike = body[body.iloc[:, 0] == row.iloc[0]]
        if len(repeats := alike.index[(alike == row).all(axis=1)]):
            body = body.drop(repeats)
    return body


def _count_footnotes(body: pd.DataFrame) -> int:
    """How many of the last rows are notes or a grand total."""
    rows = _rows(body.tail(_MARGIN))
    numbers = body.index[-_MARGIN:]
    sample = _rows(body.head(_MARGIN))
    first_is_code = all(_CODE.fullmatch(row[0]) for row in sample[: (len(sample) + 1) // 2])
    # Many rows of totals are a block of the data, such as that for farms of every size.
    has_few_totals = sum(bool(_TOTAL.fullmatch(row[0])) for row in rows) < _MARGIN / 10
    # Below a gap in the row numbers, lone cells stand apart from the table.
    gaps = np.flatnonzero(np.diff(numbers) > 1)
    apart = gaps[0] + 1 if 0 < len(gaps) < len(rows) / 2 else len(rows)
    end = _start_of_legend(rows)
    while end > 1:
        cells = [cell for cell in rows[end - 1] if cell]
        is_code = len(cells) > 1 and _CODE.fullmatch(cells[0])  # such as ESTAT:APRO_CPSHR(1.0)
        words = not is_code and re.search(r"[^\W\d]{2}.* |: ?\S", cells[0])
        no_data = len(cells) < body.shape[1] or not any(map(is_figure, cells[1:]))
        out_of_place = (first_is_code and rows[end - 1][0]) or (end > apart and len(cells) == 1)
        is_prose = words and no_data and out_of_place
        is_total = has_few_totals and _TOTAL.fullmatch(cells[0])
        if not (is_prose or is_total or _FOOTNOTE.match(cells[0])):
            break
        end -= 1
    return len(rows) - end


def _start_of_legend(rows: list[list[str]]) -> int:
    """The position of the first lone note that no figures follow, or else the number of rows.

    All below it is notes, however they look.
    """
    start = len(rows)
    for i in range(len(rows) - 1, 0, -1):
        if any(is_figure(cell) and re.search(r"\d", cell) for cell in rows[i][1:]):
            break
        if _count_filled(rows[i]) == 1 and _FOOTNOTE.match(rows[i][0]):
            start = i
    return start


def _with_column_names(
    body: pd.DataFrame, header: list[str], name: str, delimited: bool
) -> pd.DataFrame:
    """The body under the header's names, without unnamed columns that are empty or count rows.

    Refuses repeated names, cells beyond the header, and a header of figures.
    """
    last = max(i for i, cell in enumerate(header) if cell)
    columns: dict[str, pd.Series] = {}
    for i, title in enumerate(header):
        column = body.iloc[:, i]
        if not title and (column.eq("").all() or (i == 0 and _counts_rows(column))):
            continue
        if i > last and delimited:
            row = column.index[column.ne("")][0]
            raise InputError(
                f"Row {row} of {name} has more cells than the header has names: {column[row]!r} is "
                "left over. Put quotes round cells that hold the delimiter, or name the column."
            )
        if title in columns:
            raise InputError(f"{name} has two columns called {title!r}. Rename or remove one.")
        columns[title or f"Unnamed: {i}"] = column
    if all(is_figure(title) and not YEAR.fullmatch(title) for title in columns):
        raise InputError(
            f"{name} starts with the figures {listing(columns)}. Add a row of column names."
        )
    return pd.DataFrame(columns)


def _counts_rows(column: pd.Series) -> bool:
    """Whether these are the row numbers that R and pandas write."""
    numbers = pd.to_numeric(as_text(column), errors="coerce").to_numpy(dtype=float)
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())

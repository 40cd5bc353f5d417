"""The sheets of a workbook (.xlsx, .xls or .ods) as grids of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from typing import Any
from xml.etree.ElementTree import ParseError

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from geoagg.errors import InputError, listing, note
from geoagg.io.tables.cells import PADDING, Percent, as_grid, cell_text, similar_names
from geoagg.io.tables.layout import YEAR, row_naming
from geoagg.io.tables.numbers import is_figure

_ZIP = b"PK\x03\x04"
_XLS = b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _XLS))


def is_xlsx(data: bytes) -> bool:
    """Whether the workbook is of the one kind in which we can see how cells are displayed."""
    return data.startswith(_ZIP) and b"xl/workbook.xml" in data


def read_worksheets(data: bytes, name: str, sheet: str | int | None) -> dict[str, pd.DataFrame]:
    """The cells of `sheet`, or of every visible sheet, by its title."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        titles = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        if sheet is not None:
            titles = [_sheet_title(book.sheet_names, sheet, name)]
        displayed = _cells_with_percents(data, titles) if is_xlsx(data) else {}
        grids = {}
        for title in titles:
            page = book.get_sheet_by_name(title)
            rows = displayed.get(title) or page.to_python(skip_empty_area=False)
            grid = as_grid(
                [[c.strip(PADDING) if isinstance(c, str) else c for c in r] for r in rows]
            )
            grids[title] = _with_merged_labels(grid, page.merged_cell_ranges or [])
    except (CalamineError, KeyError, OSError, ParseError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{name} cannot be read as a workbook. It may be damaged, or a very old or encrypted "
            "Excel file. Save it as .xlsx or CSV."
        ) from error
    return grids


def _sheet_title(titles: list[str], sheet: str | int, name: str) -> str:
    """The title of the sheet that is given by name, or by number from 1."""
    if found := similar_names(titles, sheet):
        return found[0]
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    raise InputError(f"{name} has no sheet {sheet!r}. Choose {listing(map(repr, titles), 20)}.")


def only_table(grids: dict[str, pd.DataFrame], name: str, headers: Sequence[str]) -> pd.DataFrame:
    """The only sheet with a table, or with one that has one of `headers`."""
    used = {title: grid for title, grid in grids.items() if grid.ne("").to_numpy().any()}
    tables = [title for title, grid in used.items() if (grid.ne("").sum(axis=1) > 1).sum() > 1]
    named = [title for title in tables if row_naming(used[title], headers) is not None]
    titles = named or tables or list(used)
    if len(titles) > 1:
        raise InputError(
            f"{name} has tables on the sheets {listing(map(repr, titles), 20)}. "
            "Set the sheet to one of them, as in FILE::sheet=NAME."
        )
    if len(used) > 1:
        note(f"Read the sheet {titles[0]!r} of {name}.")
    return used[titles[0]] if titles else pd.DataFrame()


def _cells_with_percents(data: bytes, titles: list[str]) -> dict[str, list[list[Any]]]:
    """The sheets' rows by title, read with openpyxl, which unlike calamine tells 25% from 0.25."""
    import openpyxl  # slow to import, and most runs read no workbook

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        pages = [page for page in book.worksheets if page.title in titles]
        for page in pages:
            page.reset_dimensions()  # some programs record a size that would cut the table short
        return {page.title: [[_cell_value(c) for c in row] for row in page.rows] for page in pages}


def _cell_value(cell: Any) -> object:
    """A cell's value, as a `Percent` if it is displayed as one."""
    if type(cell.value) in (int, float) and "%" in re.sub(r'".*?"|\\.', "", cell.number_format):
        return Percent(cell.value)
    return "" if cell.value is None else cell.value


def _with_merged_labels(
    grid: pd.DataFrame, merged: list[tuple[tuple[int, int], tuple[int, int]]]
) -> pd.DataFrame:
    """Repeat a label that is merged over several rows of data. A figure would count twice."""
    for (top, column), (bottom, _) in merged:
        if top == bottom or top >= len(grid) or column >= grid.shape[1]:
            continue
        row = [cell_text(cell) for cell in grid.iloc[top]]
        figures = [i for i, cell in enumerate(row) if is_figure(cell) and not YEAR.fullmatch(cell)]
        leads = grid.iloc[:, :column].eq("").all(axis=None)
        if figures and figures[-1] > column and (leads or column not in figures):
            grid.iloc[top : bottom + 1, column] = grid.iloc[top, column]
    return grid

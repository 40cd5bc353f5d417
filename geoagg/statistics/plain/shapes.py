"""Tables that are laid out for the eye, put into rows that each say all about their figures."""

from dataclasses import replace
from typing import Any

import pandas as pd

from geoagg.errors import note
from geoagg.io.tables.cells import Sheet, as_text, cell_text
from geoagg.io.tables.crossed import spread_down, stacked
from geoagg.io.tables.headers import YEAR
from geoagg.io.tables.ids import key_columns
from geoagg.io.tables.numbers import could_be_numbers
from geoagg.statistics import roles
from geoagg.statistics.plain.keys import key_by_matches
from geoagg.statistics.records import Request, choices


def with_places_down(sheet: Sheet, request: Request) -> Sheet:
    """A table with a column for each place, as one with a row for each."""
    cells = sheet.cells
    if request.id_is_given or key_columns(cells, request.id):
        return sheet
    places = [
        title
        for title in cells.columns[1:]
        if not YEAR.fullmatch(cell_text(title))
        and not roles.is_called((*roles.YEAR, *roles.CODE), title)
        and could_be_numbers(cells[title], sheet.nodata)
    ]
    headers = pd.DataFrame({"code": list(map(cell_text, places))})
    if len(places) < 2 or not key_by_matches(headers, request) or key_by_matches(cells, request):
        return sheet
    note(f"{sheet.name} has a column for each place.")
    left = cells.drop(columns=places)
    table = stacked(left, {request.id: list(headers["code"])}, {"value": cells[places]})
    return replace(sheet, cells=table, titles=(*sheet.titles, cell_text(left.columns[0])))


def with_sections(sheet: Sheet, key: list[Any], request: Request) -> pd.DataFrame:
    """The cells, with headings below which the places are listed again made into a column."""
    cells = sheet.cells
    first = as_text(cells.iloc[:, 0])
    if len(cells.columns) < 2 or any(as_text(cells.iloc[:1, 1:].iloc[0])) or "section" in cells:
        return cells
    is_lone = cells.iloc[:, 1:].apply(as_text).eq("").all(axis=1) & first.ne("")
    is_heading = is_lone & ~first.isin([*first[~is_lone], *request.matching(first[is_lone])])
    rows = cells[~is_heading]
    if not is_heading.iloc[0] or rows.duplicated(key).mean() < 1 / 3:
        return cells
    headings = spread_down(first.where(is_heading))[~is_heading]
    title = "year" if all(map(YEAR.match, headings.unique())) and "year" not in cells else "section"
    note(f"Read the headings {choices(headings)} in {sheet.name} as a column called {title!r}.")
    return rows.assign(**{title: headings})


def filled_down(cells: pd.DataFrame, key: list[Any], sheet: Sheet) -> pd.DataFrame:
    """Repeat labels that are written once for a block of rows, as merged cells leave them."""
    stub = []
    for title in cells:
        is_key = title in key or roles.is_called((*roles.YEAR, *roles.CODE), title)
        if not is_key and could_be_numbers(cells[title], sheet.nodata):
            break
        stub.append(as_text(cells[title]))
    full = next((i for i, column in enumerate(stub) if column.ne("").all()), 0)
    outer = [column for column in stub[:full] if column.iloc[0] and column.eq("").mean() >= 1 / 3]
    if not outer:
        return cells
    filled = {column.name: column.mask(column == "").ffill() for column in outer}
    # Below an id, the inner labels recur from block to block. Names without a code do not.
    if key[-1] in filled and stub[full].duplicated().mean() < 1 / 3:
        return cells
    note(f"Filled the empty cells under {choices(filled)} in {sheet.name} from the row above.")
    return pd.DataFrame({title: filled.get(title, cells[title]) for title in cells})

"""Headers of several rows, whose merged cells stand over several columns."""

import re
from itertools import pairwise

from geoagg.io.tables.measures import is_only_measure
from geoagg.io.tables.numbers import is_figure

YEAR = re.compile(r"(18|19|20|21)\d\d")

Row = list[str]


def header_span(rows: list[Row], main: int) -> tuple[int, int]:
    """The first and last of the rows that make one header with the row `main`."""
    numeric = _numeric_columns(rows[main + 1 :])
    first = last = main
    while last + 2 < len(rows) and _continues_header(rows[last + 1], rows[main], numeric):
        last += 1
    while first and _stands_over(rows[first - 1], rows[first : last + 1], numeric):
        first -= 1
    return first, last


def header_levels(header: list[Row], body: list[Row]) -> list[tuple[str, ...]]:
    """Each column's headings, from the top down. A merged cell is written in its first column."""
    columns = [[" ".join(cell.split()) for cell in column] for column in zip(*header, strict=True)]
    numeric = _numeric_columns(body)
    for i in range(1, len(columns)):
        left = columns[i - 1]
        column_headings = columns[i]
        if i not in numeric and any(row[i] for row in body):
            continue
        for level in range(len(header) - 1):
            if column_headings[level] and column_headings[level] != left[level]:
                break
            if any(column_headings[level + 1 :]) and set(left[level + 1 :]) - {"", left[level]}:
                column_headings[level] = left[level]
    return [tuple(dict.fromkeys(filter(None, column))) for column in columns]


def misplaced_heading(header: list[Row], body: list[Row]) -> str | None:
    """A heading that is not over the first of its columns, or None if there is none.

    It would spread to the next heading's columns. It shows where the headings below it repeat, and
    it does not stand where a repeat begins.
    """
    numeric = sorted(_numeric_columns(body))
    for upper, lower in pairwise(header):
        headed = next((at for at, cell in enumerate(upper) if cell and at in numeric), None)
        if headed is None:
            continue
        bare = [at for at in numeric if at < headed and lower[at] and not upper[at]]
        later = {lower[at] for at in numeric if at >= headed}
        first = next((lower[at] for at in bare if lower[at] in later), None)
        if first and lower[headed] not in ("", first):
            return upper[headed]
    return None


def column_names(main: Row, levels: list[tuple[str, ...]], body: list[Row]) -> list[str]:
    """The main row's names, if they tell the columns apart. Otherwise all headings, joined."""
    names = [" ".join(cell.split()) for cell in main]
    numeric = _numeric_columns(body)
    headed = [name for name, headings in zip(names, levels, strict=True) if headings]
    if all(headed) and len(set(headed)) == len(headed):
        return names
    return [
        name if name and names.count(name) == 1 and i not in numeric else " ".join(levels[i])
        for i, name in enumerate(names)
    ]


def _numeric_columns(rows: list[Row]) -> set[int]:
    """The positions of the columns that hold mostly figures.

    Only rows with figures are judged, since others may be headings or notes.
    """
    data = [row for row in rows if not _has_no_data(row)] or rows[1:]
    numeric = set()
    for i, column in enumerate(zip(*data, strict=True)):
        cells = [cell for cell in column if cell]
        if cells and 2 * sum(map(is_figure, cells)) >= len(cells):
            numeric.add(i)
    return numeric


def _has_no_data(row: Row) -> bool:
    """Whether the row has no figure other than years."""
    return not any(is_figure(cell) and not YEAR.fullmatch(cell) for cell in row)


def _is_sentence(row: Row) -> bool:
    cells = [cell for cell in row if cell]
    return len(cells) == 1 and len(cells[0].split()) > 6


def numbers_columns(row: Row) -> bool:
    """Whether the row only numbers the columns, as in yearbooks: 1, 2, 3 or (1), (2), (3)."""
    numbers = [cell.strip("()-") for cell in row if cell]
    return len(numbers) > 2 and numbers == [str(i + 1) for i in range(len(numbers))]


def _continues_header(row: Row, main: Row, numeric: set[int]) -> bool:
    """Whether a row below the header's main one has headings where the data have figures."""
    over_figures = [row[i] for i in numeric if row[i]]
    if not _has_no_data(row):
        return False
    if not over_figures:  # as where the years stand a row higher than the id's name
        return main[0] == main[1] != "" and bool(row[0] and row[1])
    is_text = not any(map(is_figure, over_figures))
    are_measures = all(cell[0] in "([" or is_only_measure(cell) for cell in over_figures)
    return row[0] in ("", main[0]) or (is_text and (are_measures or not main[0]))


def _stands_over(row: Row, header: list[Row], numeric: set[int]) -> bool:
    """Whether a row above the header has headings for its figures, and is not a title."""
    over_figures = [i for i in numeric if i and row[i]]
    if not over_figures or not _has_no_data(row) or _is_sentence(row):
        return False
    names_the_unnamed = any(not any(below[i] for below in header) for i in over_figures)
    leaves_gaps = not header[0][0] and "" in row
    return row[0] in ("", header[0][0]) or names_the_unnamed or leaves_gaps

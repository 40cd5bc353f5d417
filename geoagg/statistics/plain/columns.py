"""The columns of figures, each with its name and year, melted to a row a figure."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from geoagg.errors import note, option
from geoagg.io.tables.cells import as_text, cell_text, column_key, find_column, similar_names
from geoagg.io.tables.counts import likeliest_counts
from geoagg.io.tables.headers import YEAR
from geoagg.io.tables.measures import is_only_measure, stated, subject
from geoagg.statistics import roles
from geoagg.statistics.plain.classes import named_classes, tidy_labels
from geoagg.statistics.plain.codes import check_codes
from geoagg.statistics.plain.table import Table
from geoagg.statistics.records import Request, choices, choose_years, spans_years

# 2017, Y2017, 2017年, corn_2017, 2016/17 and 31.12.2017, but not the code C2000 or "2000 ha".
_YEAR = re.compile(
    r"(?:\d\d\.\d\d\.|\b(?:[XY]|YR)|(?<![^\W_])|(?<=[^\W\d_]{3}))((?:1[89]|20)\d\d)"
    r"(?: ?[-/\u2013] ?(?:\d\d){1,2})?(?:年度?|년| ?\u0433\b|JJ00|(?![^\W_]))",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _Column:
    """A column of figures, and what its header says."""

    title: Any
    headings: tuple[str, ...]  # without the year
    year: int | None = None
    name: str = ""  # the class that it holds, in a wide table

    @classmethod
    def of(cls, title: Any, table: Table) -> Self:
        return cls(title, table.sheet.headings.get(title, (cell_text(title),)))

    @property
    def text(self) -> str:
        return " ".join(self.headings)


def melt(table: Table, request: Request) -> pd.DataFrame:
    """A row for each cell that may be wanted: the table's `rows`, and

    at       the row's position in the table
    column   the title of the cell's column
    header   what the header says, but for the year
    label    the row's class in a long table, or else empty
    written  the class in full, as the table has it
    class    its name
    """
    columns = _figure_columns(table, request)
    label = _class_column(table, columns, request)
    if label is None and "class" not in request.columns:
        _check_wide(table, columns, request)
    else:
        others = [column for column in columns if column.title != label]
        columns = _value_columns(others, request)
        _check_value_is_area(table, columns, others, request)
    if not columns:
        raise table.error(
            f"has no class with figures. Its columns are {choices(table.cells)}: "
            "check that one holds numbers, or name it with --classes."
        )
    labels = "" if label is None else tidy_labels(table, label).array
    rows = table.rows.assign(at=np.arange(len(table.rows)), label=labels)
    by_column = []
    for column in _columns_in_years(table, columns, request):
        written, name = (column.text, column.name) if label is None else (labels, labels)
        described = {
            "column": column.title,
            "header": column.text,
            "written": written,
            "class": name,
        }
        by_column.append(rows.assign(**described, year=column.year or rows["year"]))
    melted = pd.concat(by_column)
    if label is None and not any(_names_a_class(column) for column in columns):
        melted = _name_only_class(melted, table, columns, request)
    return melted


def _figure_columns(table: Table, request: Request) -> list[_Column]:
    """The columns of numbers, and any that the user names; if years run across, those with one."""
    others = list(table.cells.columns.drop(table.key))
    names = named_classes(request, others, lambda title: [cell_text(title)])
    named = [title for name in names for title in similar_names(others, name)]
    columns = [_Column.of(title, table) for title in others if title in (*table.figures, *named)]
    dated = [column for column in map(_with_year, columns) if column.year]
    are_bare = any(not column.headings for column in dated)
    if named and len(named) == len(names):  # a class may be called "corn 2017"
        is_across = bool(request.years) and set(named) <= {column.title for column in dated}
    else:
        is_heading = any(YEAR.fullmatch(h) for column in columns for h in column.headings)
        is_across = (
            bool(request.years) or are_bare or is_heading or len({c.year for c in dated}) > 1
        )
    if dated and is_across and table.year is None:
        undated = [c for c in columns if not _with_year(c).year and not stated(c.text).is_other]
        if undated and are_bare and not request.years and not request.classes:
            raise table.error(
                f"has the columns {choices(column.title for column in dated)}, which look like "
                "years and not classes. Choose with --year, or name the classes with --classes."
            )
        columns = dated
        if are_bare and len({column.year for column in dated}) == len(dated):
            # Beside 2019 and 2020, the words in "Prel. 2021" are a remark and not a class.
            columns = [c if stated(c.text) else replace(c, headings=()) for c in dated]
    if "value" in request.columns:
        columns = _named_values(table, columns, str(request.columns["value"]))
    return [replace(column, name=_class_name(column, columns)) for column in columns]


def _is_value(column: _Column) -> bool:
    """Whether the column has a generic header, such as Value."""
    return roles.is_called(roles.VALUE, column.text)


def _names_a_class(column: _Column) -> bool:
    return bool(subject(column.text)) and not (_is_value(column) or stated(column.text).is_other)


def _with_year(column: _Column) -> _Column:
    """The column with the year taken out of its headings, or unchanged if they have none."""
    headings = column.headings
    for i, heading in reversed(list(enumerate(headings))):
        if len(found := list(_YEAR.finditer(heading))) == 1 and not spans_years(heading):
            rest = re.sub(r"\(\)|\[\]", "", _YEAR.sub("", heading)).strip(" _-,.;")
            rest = re.sub(r"^(\*+|[(\[]?[perf][)\]]?)$", "", rest)  # a provisional year's flag
            kept = (
                *headings[:i],
                " ".join(re.sub(r"([_;])\1", r"\1", rest).split()),
                *headings[i + 1 :],
            )
            return _Column(column.title, tuple(filter(None, kept)), int(found[0][1]))
    return column


def _class_name(column: _Column, columns: list[_Column]) -> str:
    """The class in a wide table's column: its title, or the headings that tell it from others."""
    headings = [heading for heading in column.headings if not is_only_measure(heading)]
    if cell_text(column.title) in headings:
        return cell_text(column.title)
    distinctive = [h for h in headings if any(h not in other.headings for other in columns)]
    return " ".join(distinctive or headings[-1:] or column.headings)


def _named_values(table: Table, columns: list[_Column], wanted: str) -> list[_Column]:
    """The columns named by ``--columns value=A`` or ``A+B``; with years across, each year's."""
    chosen = []
    for name in [wanted] if similar_names(table.cells, wanted) else wanted.split("+"):
        found = [c for c in columns if column_key(name) in map(column_key, (c.text, c.title))]
        chosen += found or [
            _Column.of(find_column(table.cells, name, source=table.sheet.name), table)
        ]
    return chosen


def _class_column(table: Table, columns: list[_Column], request: Request) -> Any:
    """The title of a long table's column of classes, or None if the table is wide.

    It is the one that the user names, or that holds the classes asked for, or has a usual header,
    or alone tells a place's rows apart.
    """
    cells = table.cells
    if "class" in request.columns:
        return find_column(cells, request.columns["class"], source=table.sheet.name)
    labels = [title for title in table.labels if title not in table.summed]
    labels = [title for title in labels if all(title != column.title for column in columns)]
    usual = roles.called(roles.CLASS, labels)
    is_named = named_classes(request, columns, lambda column: [column.text, *column.headings])
    if is_named and "value" not in request.columns:
        return None
    for title in dict.fromkeys([*usual, *labels]) if request.classes else ():
        if named_classes(request, list(as_text(cells[title]).unique()), lambda text: [text]):
            return title
    values = _value_columns(columns, request)
    is_generic = all(_is_value(c) or subject(c.text) in ("", "total") for c in values)
    is_single = len({column.text for column in values}) == 1 or "value" in request.columns
    repeats = table.repeats()
    if usual:  # with one row a unit, a column called "class" may just sort rural from urban
        return usual[0] if is_generic or "value" in request.columns or repeats.any() else None
    not_classes = (*roles.SEASON, *roles.LARGER_PLACE)
    apart = [
        t for t in labels if not roles.is_called(not_classes, t) and not table.repeats(t).any()
    ]
    apart = [t for t in apart if not roles.is_called(roles.CODE, t)] or apart
    # Classes recur in unit after unit. Two places that share an id do not make a long table.
    recurs = len(apart) == 1 and (cells[apart[0]].duplicated().any() or (~repeats).sum() == 1)
    if (is_generic or is_single) and recurs and repeats.mean() > 0.25:
        note(f"{table.sheet.name} is a long table, with its classes under {apart[0]!r}.")
        return apart[0]
    return None


def _value_columns(columns: list[_Column], request: Request) -> list[_Column]:
    """Of a long table's columns of numbers, those that may hold the figures."""
    named = [column for column in columns if _is_value(column)]
    possible = [column for column in columns if not stated(column.text).is_other]
    if request.values == "count":
        counts = likeliest_counts(column.text for column in columns)
        possible = [column for column in columns if column.text in counts]
    areas = [column for column in possible if stated(column.text)]
    return named or areas or possible or columns


def _check_value_is_area(
    table: Table, chosen: list[_Column], columns: list[_Column], request: Request
) -> None:
    """Refuse to guess between a column called Value and one of areas.

    Beside a column of areas, one called Value is as likely to be money.
    """
    areas = [c.text for c in columns if stated(c.text).names_area or stated(c.text).measure]
    areas = [text for text in areas if not stated(text).is_other and not text.endswith("%")]
    is_open = not (table.stating or "value" in request.columns or request.values == "count")
    if is_open and areas and chosen and all(map(_is_value, chosen)):
        raise table.error(
            f"has figures under both {chosen[0].text!r} and {choices(areas)}. Say which are the "
            f"classes' areas, as in {option('--columns', f'value={areas[0]}')}."
        )


def _check_wide(table: Table, columns: list[_Column], request: Request) -> None:
    """Unless classes are named, refuse a wide table with years or codes that would pass for one."""
    if request.classes:
        return
    if table.year is not None and not request.years and "year" not in request.columns:
        raise table.error(
            f"has the column {table.year!r}, which looks like a year and not a class: "
            f"{choices(sorted(table.rows['year'].tolist()))}. Choose with --year, or name the "
            "classes with --classes."
        )
    check_codes(table, {column.title: column.name for column in columns})
    if table.labels:
        note(
            f"Columns of {table.sheet.name} that are not read as classes: {choices(table.labels)}."
        )


def _columns_in_years(table: Table, columns: list[_Column], request: Request) -> list[_Column]:
    """The columns of the years asked for. With no years in the table, its title may give one."""
    if present := {column.year for column in columns if column.year}:
        years = choose_years(present, request.years, table.sheet.name)
        return [column for column in columns if column.year in years]
    if not request.years or table.year is not None:
        return columns
    titles = " ".join(table.sheet.titles)
    in_titles = {int(found[1]) for found in _YEAR.finditer(titles)}
    if in_titles != {request.years[0]} or len(request.years) > 1:
        raise table.error(
            f"has no column of years among {choices(table.cells)}. Leave out --year, or name the "
            "column that holds them with --columns year=NAME."
        )
    return [replace(column, year=request.years[0]) for column in columns]


def _name_only_class(
    rows: pd.DataFrame, table: Table, columns: list[_Column], request: Request
) -> pd.DataFrame:
    """The rows of a table that names no class, under the user's name for it, or the file's."""
    if named_classes(request, columns, lambda column: [column.text]):
        return rows
    if len(request.classes) > 1:
        raise table.error(
            f"has no column of classes among {choices(table.cells)}. Give --classes one name, or "
            "name the column that holds them with --columns class=NAME."
        )
    if request.classes:
        note(f"{table.sheet.name} names no class, so its figures are read as {request.classes[0]}.")
    name = request.classes[0] if request.classes else Path(table.sheet.name).stem
    if not request.classes and all(column.text and not column.year for column in columns):
        return rows
    return rows.assign(**{"class": name}, written=name)

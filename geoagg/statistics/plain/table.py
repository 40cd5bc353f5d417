"""The rows that the user chose, and the role of each column."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import pandas as pd

from geoagg.errors import InputError, counted, listing, note, option
from geoagg.io.tables.cells import (
    Sheet,
    as_text,
    find_column,
    first_cell,
    first_column,
    folded,
    holds_objects,
)
from geoagg.io.tables.headers import YEAR
from geoagg.io.tables.measures import is_only_measure, stated
from geoagg.io.tables.numbers import could_be_numbers
from geoagg.statistics import roles
from geoagg.statistics.plain.keys import better_key, check_names, find_key, place_ids
from geoagg.statistics.plain.shapes import filled_down, with_places_down, with_sections
from geoagg.statistics.records import (
    NO_YEAR,
    Request,
    choices,
    choose_years,
    read_years,
    select,
    without_copies,
    years_in,
)

_DATE = re.compile(r"(19|20)\d\d ?[-/\u2013] ?\d\d.*|\d\d[./]\d\d[./](19|20)\d\d")

_POWERS = {"0": "units", "2": "hundreds", "3": "thousands", "6": "millions"}


@dataclass(frozen=True)
class Table:
    """A sheet's chosen rows, with its columns sorted by role.

    `rows` has the place, parent and year of each row of `cells`. The later fields name columns.
    """

    sheet: Sheet
    cells: pd.DataFrame
    rows: pd.DataFrame
    key: list[Any]
    year: Any
    figures: list[Any]  # numbers, but for codes
    labels: list[Any]  # text and codes
    measures: list[Any]  # text that says what a row's figures measure
    summed: list[Any]

    @classmethod
    def of(cls, sheet: Sheet, request: Request) -> Self:
        """Reshape the sheet, keep the rows asked for, and find the role of each column."""
        name = sheet.name
        cells = sheet.cells.drop(columns=[t for t in sheet.cells if holds_objects(sheet.cells[t])])
        sheet = with_places_down(replace(sheet, cells=cells), request)
        key = find_key(sheet.cells, request, name)
        sheet = replace(sheet, ids=(*sheet.ids, *key))
        cells = filled_down(with_sections(sheet, key, request), key, sheet)
        cells = _with_multipliers_in_words(select(cells, request.where, name), name)
        summed = [find_column(cells, title, source=name) for title in request.sum_over]
        year = _year_column(cells.drop(columns=key), request, name)
        if both := [title for title in summed if title in (*key, year)]:
            raise InputError(f"--sum-over cannot be {both[0]!r}, which holds the ids or years.")
        cells = without_copies(_rows_in_years(cells, year, request, name), name)
        parent = first_column(cells, *request.parents)
        rows = pd.DataFrame(
            {
                "place": place_ids(cells[key], request, name),
                "parent": "" if parent is None or parent in key else as_text(cells[parent]),
                "year": NO_YEAR if year is None else read_years(cells[year], name),
            }
        )
        others = [title for title in cells if title not in (*key, year)]
        named = {parent, *summed, *(find_column(cells, title) for title in request.where)}
        figures = [
            title
            for title in others
            if title not in named
            and not roles.is_called(roles.CODE, title)
            and could_be_numbers(cells[title], sheet.nodata)
        ]
        texts = [title for title in others if title not in figures]
        measures = [title for title in texts if _states_measures(cells[title])]
        labels = [title for title in texts if title not in measures]
        table = cls(sheet, cells, rows, key, year, figures, labels, measures, summed)
        table._check_key(request)
        return table

    @cached_property
    def stating(self) -> list[Any]:
        """The columns that state a measure: `measures`, and labels like ``Area - hectares``."""

        def states(title: Any) -> bool:
            said = [stated(text) for text in as_text(self.cells[title]).unique()[:20]]
            are_measures = 2 * sum(one.names_area or one.is_other for one in said) > len(said)
            return are_measures and any(one.has_unit for one in said)

        return [*self.measures, *filter(states, self.labels)]

    def error(self, message: str) -> InputError:
        """An error whose message starts with the table's name."""
        return InputError(f"{self.sheet.name} {message}")

    def repeats(self, *titles: Any) -> pd.Series:
        """The rows whose place, year, measure and cells under `titles` an earlier row has too."""
        compared = self.cells[list(dict.fromkeys([*self.measures, *self.summed, *titles]))]
        return pd.concat(
            [self.rows[["place", "year"]], compared], axis=1, ignore_index=True
        ).duplicated()

    def _check_key(self, request: Request) -> None:
        """Refuse an id column that is empty, ambiguous or not the polygons'.

        An id must be one place, which a district's name or its number in a state may not be.
        """
        if self.rows["place"].eq("").all():
            raise self.error(
                f"has nothing under {self.key[0]!r}. Name its id column with --table-id."
            )
        if len(self.key) > 1:
            return
        id = self.key[0]
        named = self.rows["place"].ne("").to_numpy()
        larger = [
            t for t in roles.called(roles.LARGER_PLACE, self.cells) if t not in (id, *self.summed)
        ]
        for title in larger:
            pairs = self.rows[["place", "year"]].assign(
                larger=as_text(self.cells[title]).map(folded).array
            )
            pairs = pairs[named & pairs["larger"].ne("")].drop_duplicates()
            pairs = pairs[pairs.duplicated(["place", "year"])]
            if places := request.matching(pairs["place"].unique()):
                fix = better_key(self.cells, id, larger, request) or (
                    f"{option('--table-id', f'{title},{id}')}, with the polygons' own two in --id"
                )
                raise self.error(
                    f"has {listing(places)} under more than one {title!r}, so {id!r} alone cannot "
                    f"be matched to the polygons. Use a key of two columns, as in {fix}."
                )
        if request.matching(self.rows["place"].unique()):
            check_names(self.cells, id, request, self.sheet.name)
        elif (fix := better_key(self.cells, id, larger, request)).startswith("--table-id"):
            raise self.error(
                f"has {listing(self.rows['place'].unique(), 3)} under {id!r}, which match no "
                f"polygon. They are parts of its ids: join them, as in {fix}."
            )


def _with_multipliers_in_words(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """The cells, with SDMX's powers of ten in words: 3 becomes "thousands"."""
    for title in roles.called(roles.MULTIPLIER, cells):
        words = as_text(cells[title]).replace(_POWERS)
        if (unknown := words.str.fullmatch(r"-?\d+")).any():
            raise InputError(
                f"{first_cell(words, unknown, name)}, which is no usual power of ten. "
                "Multiply the figures out, and remove that column."
            )
        cells = cells.assign(**{title: words})
    return cells


def _year_column(cells: pd.DataFrame, request: Request, name: str) -> Any:
    """The title of the column of years, by the user's word, its header or its cells; or None."""
    if "year" in request.columns:
        return find_column(cells, request.columns["year"], source=name)
    if plain := roles.called(roles.YEAR[:1], cells):
        return plain[0]
    for title in roles.called(roles.YEAR, cells):
        if years_in(cells[title]).notna().mean() > 0.5:
            return title
    dated = (t for t in cells if all(map(_DATE.fullmatch, as_text(cells[t].head(100)))))
    return next(dated, None) or next((t for t in cells if _is_run_of_years(cells[t])), None)


def _is_run_of_years(column: pd.Series) -> bool:
    """Whether the column holds a few consecutive years, each in several rows."""
    texts = as_text(column).unique()
    if len(column) < max(4, 2 * len(texts)) or not all(map(YEAR.fullmatch, texts)):
        return False
    years = sorted(map(int, texts))
    return years[-1] - years[0] < len(years) and any(year % 100 for year in years)


def _rows_in_years(cells: pd.DataFrame, year: Any, request: Request, name: str) -> pd.DataFrame:
    """The rows of the years asked for, or of the only year. `year` is their column, if any."""
    if year is None:
        return cells
    years = years_in(cells[year]) if request.years else read_years(cells[year], name)
    if (unread := years.isna()).all():
        read_years(cells[year], name)  # for its error
    elif unread.any():
        note(
            f"Left out {counted(unread.sum(), 'row')} of {name} with no year under {year!r}: "
            f"{choices(as_text(cells[year])[unread])}."
        )
    cells = cells[years.isin(choose_years(years.dropna(), request.years, name)).to_numpy()]
    first = as_text(cells[year]).iloc[0]
    if re.fullmatch(r"\d{4} ?[-/\u2013] ?(\d\d){1,2}", first):
        note(f"A crop year goes by its first year, so {first} in {name} is {first[:4]}.")
    return cells


def _states_measures(column: pd.Series) -> bool:
    """Whether a column says what is measured: it is called Unit, or has cells like ``tonnes``."""
    if roles.is_called(roles.UNIT, column.name):
        return True
    if stated(str(column.name)).is_other or column.nunique() > 50:
        return False
    texts = [text for text in as_text(column).unique() if text]
    said = [statement for statement in map(stated, texts) if statement]
    if roles.is_called(roles.MEASURE, column.name):
        return 2 * sum(map(is_only_measure, texts)) >= len(texts) > 0 or (
            bool(said) and not roles.is_called(roles.CLASS, column.name)
        )
    is_plain = len(texts) > 1 or any(one.names_area or one.text in ("ha", "acres") for one in said)
    return bool(texts) and is_plain and all(map(is_only_measure, texts))

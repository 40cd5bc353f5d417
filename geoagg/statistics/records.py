"""A statistics table in one layout, whichever it came in: a row a figure."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress, product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geoagg.errors import InputError, counted, listing, note, warn, worded
from geoagg.estimation.labels import bare_code, id_key
from geoagg.io.tables.cells import Sheet, as_text, find_column, first_cell, folded
from geoagg.io.tables.ids import match_ids
from geoagg.io.tables.numbers import DASH, TRACE, read_numbers, without_flags
from geoagg.settings.measures import Measure

PUBLISHED = "published"
SET_TO_ZERO = "set to zero"
CENSUS = "CENSUS"
SURVEY = "SURVEY"
NO_YEAR = 0  # None in a column of rows, where pandas would drop None from every group
_TOO_RARE = 1e-3  # the chance below which a figure of nothing but nines is questioned
OPTIONAL_COLUMNS = {"year": NO_YEAR, "pooled": False} | dict.fromkeys(
    ("parent", "district", "program", "season"), ""
)


@dataclass(frozen=True)
class Request:
    """Which figures the user asked for."""

    id: str  # the table's column of ids
    units: pd.DataFrame  # the polygons' table, with a row a unit
    unit_id: str  # its column of ids
    id_is_given: bool = False  # or else the table's ids may be under any name
    values: str | None = None
    classes: tuple[str, ...] = ()
    years: tuple[int, ...] = ()
    items: tuple[str, ...] = ()
    where: Mapping[str, Any] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)
    parents: tuple[str, ...] = ()
    combined: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    sum_over: tuple[str, ...] = ()
    blank: str = "missing"

    @cached_property
    def unit_ids(self) -> tuple[str, ...]:
        return tuple(as_text(self.units[self.unit_id]))

    def matching(self, ids: Iterable[str]) -> list[str]:
        """Those of the ids that are a polygon's."""
        ids = list(ids)
        return list(compress(ids, match_ids(ids, self.unit_ids).positions >= 0))


@dataclass(frozen=True)
class Records:
    """The chosen figures. `rows` is indexed by the file's row number, and has the columns

    place     the id as the table writes it
    class     a class, or the name of classes reported together
    value     in `measure`; NaN if withheld or blank
    source    published, trace, withheld or blank

    and, where the table gives them (`OPTIONAL_COLUMNS` stands in for the others),

    year      an integer
    parent    the id of the place's parent
    pooled    whether the figure is for the unlisted units of `place`
    district  what tells a place's pooled rows apart
    program   CENSUS or SURVEY
    season    that of the class
    """

    rows: pd.DataFrame
    name: str
    measure: Measure
    classes: tuple[str, ...]
    id: str = ""  # the table's column of ids
    nests: bool = False  # whether a place's code is known to start with its parent's
    # Of a table of transitions: place, year, origin, class, value, and the class that the origin is
    # `within`, if the user has grouped it.
    flows: pd.DataFrame | None = None
    is_fips: bool = False  # whether the places are known to be US states and counties

    def __post_init__(self) -> None:
        absent = {name: cell for name, cell in OPTIONAL_COLUMNS.items() if name not in self.rows}
        object.__setattr__(self, "rows", self.rows.assign(**absent))


def as_tuple(value: Any) -> tuple[Any, ...]:
    """One value, several or none, as a tuple."""
    if value is None:
        return ()
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return tuple(dict.fromkeys(value)) if several else (value,)


def choices(column: Iterable[Any]) -> str:
    """The distinct values, for a message that asks the user to choose."""
    return listing(map(repr, dict.fromkeys(column)), most=30)


def select(cells: pd.DataFrame, where: Mapping[str, Any], name: str) -> pd.DataFrame:
    """The rows in which each column of `where` has its value, or one of its values."""
    for title, wanted in where.items():
        column = as_text(cells[find_column(cells, title, source=name)])
        keys = column.map({cell: id_key(folded(cell)) for cell in column.unique()})
        chosen = {id_key(folded(value)): value for value in as_tuple(wanted)}
        for key, value in (chosen or {"": ""}).items():
            if not keys.eq(key).any():
                raise InputError(
                    f"No chosen row of {name} has {value!r} under {title!r}. "
                    f"Choose from {choices(column)}."
                )
        cells = cells[keys.isin(chosen)]
    return cells


def years_in(column: pd.Series) -> pd.Series:
    """The year in each cell, or NaN: ``2017``, ``2017.0``, a date, or the crop year ``2017/18``."""
    rows, distinct = pd.factorize(as_text(column))
    years = distinct.map(bare_code).str.extract(r"(?<!\d)((?:1[89]|2[01])\d\d)(?!\d)", expand=False)
    years = years.astype(float).where([not spans_years(text) for text in distinct])
    return pd.Series(years[rows], column.index)


def spans_years(text: str) -> bool:
    """``2016-2020`` is a mean or a change, where ``2019-2020`` is a crop year."""
    found = re.search(r"(?<!\d)((?:19|20)\d\d) ?[-/\u2013] ?((?:19|20)\d\d)(?!\d)", text)
    return bool(found and int(found[2]) - int(found[1]) > 1)


def read_years(column: pd.Series, name: str) -> pd.Series:
    """Years as integers, which every row must have."""
    years = years_in(column)
    if (unread := years.isna()).any():
        raise InputError(
            f"{first_cell(column, unread, name)}. Give every row a year of four digits, "
            "or choose among the others with --year."
        )
    return years.astype(int)


def choose_years(present: Iterable[int], wanted: tuple[int, ...], name: str) -> tuple[int, ...]:
    """The years asked for, or the only one there is."""
    years = sorted(set(map(int, present)))
    if not wanted and len(years) > 1:
        raise InputError(f"{name} has figures for {choices(years)}. Choose with --year.")
    if absent := [year for year in wanted if year not in years]:
        raise InputError(
            f"{name} has no figures for {listing(absent)}. Set --year to one of {choices(years)}."
        )
    return wanted or tuple(years)


def read_figures(
    column: pd.Series, sheet: Sheet, measure: Measure, blank: str = "missing"
) -> pd.DataFrame:
    """A column's `value` and `source`. Only a symbol that means zero becomes zero."""
    written = column
    column, flagged = without_flags(column)
    if flagged.any():
        note(
            f"{first_cell(written, flagged, sheet.name)}. Figures with such a flag "
            f"({flagged.sum():,} there) are used as they stand."
        )
    numbers = read_numbers(column, sheet)
    may_be_shares = sheet.hides_percent and measure.name == "percent" and not numbers.percent.any()

    def if_gap(marks: Iterable[str]) -> str:
        codes = [*sheet.nodata, *marks]
        nodata = worded(f"FILE::nodata={','.join(codes)}", steps=f'dialect={{"nodata": {codes}}}')
        return f"If it marks a gap, say so, as in {nodata}"

    def marks_in(cells: NDArray) -> Iterable[str]:
        return as_text(column[cells]).unique()[:3]

    unread = numbers.stray | np.isinf(numbers.values)
    negative = numbers.values < 0
    has_digit = as_text(column).str.contains(r"\d").to_numpy(dtype=bool)
    rules = [
        (
            unread & has_digit,
            "which is not a number. Correct it, or remove what follows the figure.",
        ),
        (unread, f"which is not a number. Correct it. {if_gap(marks_in(unread))}"),
        (negative, f"and no area is negative. {if_gap(marks_in(negative))}"),
        (numbers.percent & measure.is_area, f"not {measure.name}. Set --values percent."),
        (
            (numbers.values > 0) & may_be_shares & ~(numbers.values > 1).any(),
            "which may show as a percentage. If so, set --values share; else save it as .xlsx.",
        ),
    ]
    for broken, advice in rules:
        if broken.any():
            raise InputError(f"{first_cell(column, broken, sheet.name)}, {advice}")
    values = np.where(numbers.percent, numbers.values / measure.size, numbers.values)
    dashes = numbers.symbols == DASH
    if dashes.any():
        dash_marks = as_text(column[dashes]).unique()
        warn(
            f"{column.name!r} in {sheet.name} has a dash in {counted(dashes.sum(), 'cell')}, read "
            f"as zero, as statistical offices mean it. {if_gap(dash_marks)}"
        )
    if nines := _gap_codes(numbers.values):
        coded = np.isin(numbers.values, list(map(float, nines)))
        warn(
            f"{first_cell(column, coded, sheet.name)}, read as a figure in "
            f"{counted(coded.sum(), 'cell')}, though it looks like a code. {if_gap(nines)}"
        )
    values[dashes | (numbers.symbols == TRACE)] = 0
    sources = np.where(dashes | (numbers.symbols == ""), PUBLISHED, numbers.symbols)
    if blank == "zero":
        empty = as_text(column).eq("").to_numpy()
        values = np.where(empty, 0, values)
        sources = np.where(empty, SET_TO_ZERO, sources)
    return pd.DataFrame({"value": values, "source": sources}, index=column.index)


def _gap_codes(values: np.ndarray) -> list[str]:
    """Figures such as 99999 or 999.9 that occur more often than those of their size explain."""
    codes = []
    for digits, decimals in product(range(3, 13), range(3)):
        code = "9" * digits + ("." + "9" * decimals) * (decimals > 0)
        if count := np.count_nonzero(values == (size := float(code))):
            near = np.count_nonzero((values > size / 2) & (values < 2 * size)) - count
            expected = (near + 1) / (1.5 * 10 ** (digits + decimals))
            # This bounds a Poisson count's tail.
            if count * math.log(expected) - math.lgamma(count + 1) < math.log(_TOO_RARE):
                codes.append(code)
    return codes


def rounding_step(values: np.ndarray) -> float:
    """The largest power of ten, up to 1, of which every figure is a multiple."""
    steps = (10.0**-digits for digits in range(9))
    return next((s for s in steps if np.allclose(values / s, np.round(values / s), 0, 1e-6)), 1e-9)


def without_copies(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """Drop rows that repeat an earlier one in every cell, as overlapping exports do."""
    copies = cells.duplicated()
    if copies.any():
        warn(
            f"{name} repeats {counted(copies.sum(), 'row')} exactly, such as row "
            f"{cells.index[copies][0]}. Each is counted once."
        )
    return cells[~copies]

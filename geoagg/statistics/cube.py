"""What the offices' databases share: a figure for each place, year, unit and other dimension.

In this module a unit is one of measure, and a member is one value of a dimension.

A producer says which column is which. The areas, and the usual member of each dimension that is
not the classes', then go to the plain reader as a long table.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from geoagg.errors import InputError, counted, listing, note, option, recording
from geoagg.io.tables.cells import (
    Sheet,
    as_text,
    column_key,
    find_column,
    first_column,
    similar_names,
)
from geoagg.io.tables.counts import likeliest_counts
from geoagg.io.tables.measures import stated
from geoagg.settings.measures import MEASURES
from geoagg.statistics import roles
from geoagg.statistics.plain import read_plain
from geoagg.statistics.plain.classes import named_classes
from geoagg.statistics.records import Records, Request, choices, choose_years, select, years_in

# The columns that a producer adds.
UNIT = "stated unit"
IS_TOTAL = "is a total"

_CROPS = (*roles.CLASS[:2], r".*\b(crops?|cultures?|produtos?|land use)\b.*")


@dataclass(frozen=True)
class Cube:
    """The columns of a table with a row a figure. `UNIT` is empty where the table states none."""

    value: str
    year: str | None
    # Each dimension's column of labels, and the columns of its members' other names.
    dimensions: Mapping[str, Sequence[str]]
    # The ids of the rows that are worth keeping, named by their column.
    locate: Callable[[pd.DataFrame, Request, str], pd.Series]
    names: str | None = None  # the column of the places' names
    usual: tuple[str, ...] = ()  # patterns of the members to read, the first before the second
    contains: Callable[[pd.Series, pd.Series], bool] = lambda whole, part: False
    nests: bool = False  # as in `Records`
    spelt_as_asked: bool = False  # whether a class takes the request's spelling of its label


def read_cube(sheet: Sheet, cube: Cube, request: Request) -> Records:
    """Read the figures of the classes and years asked for, through the plain reader."""
    name = sheet.name
    numbers = sheet.cells.index
    cells = select(sheet.cells.reset_index(drop=True), request.where, name)
    cells = cells[wanted_rows(cells[UNIT], cells.get(cube.year), request, name)]
    ids = cube.locate(cells, request, name)
    if ids.empty:
        raise InputError(
            f"No place in {name} is of the polygons' level: they have "
            f"{listing(request.unit_ids, 3)}. Check --id, or name larger places with --parent."
        )
    if left_out := len(cells) - len(ids):
        note(f"Left out {counted(left_out, 'figure')} of {name} for other levels or regions.")
    cells = cells.loc[ids.index]

    label = _class_dimension(cells, cube, request, name)
    classes = cells[UNIT].str[:0] if label is None else _class_names(cells, label, cube, request)
    cells = _without_totals(cells, classes, cube, request, name)
    others = [title for title in cube.dimensions if title != label]
    summed = [find_column(cells, title, source=name) for title in request.sum_over]
    for title in others:
        cells = cells if title in summed else _usual_members(cells, title, classes, cube, name)

    copied = {"year": cube.year, "unit": UNIT}
    table = pd.DataFrame({ids.name: ids, "class": classes}).loc[cells.index]
    table = table.assign(**{title: cells.get(column, "") for title, column in copied.items()})
    # The other dimensions matter only to add figures up, or to say why there are several.
    kept = [*(others if table.duplicated().any() else summed), *request.parents]
    copied = {found: found for title in kept for found in similar_names(cells, title)}
    copied |= {"name": cube.names if cube.names != ids.name else None}
    table = table.assign(**{title: cells.get(column, "") for title, column in copied.items()})
    table = table.loc[:, table.ne("").any() | (table.columns == ids.name)]
    value = find_column(cells, request.columns.get("value", cube.value), source=name)
    table["value"] = cells[value]
    columns = {title: title for title in ("class", "value", "year") if title in table}
    columns |= {role: title for role, title in request.columns.items() if role == "season"}
    records = read_plain(
        replace(sheet, cells=table.set_axis(numbers[cells.index]), titles=(), headings={}),
        replace(request, id=str(ids.name), id_is_given=True, where={}, columns=columns),
    )
    return replace(records, nests=cube.nests)


def is_area(units: pd.Series, request: Request) -> pd.Series:
    """Which rows are in a unit of the kind asked for: areas, shares or counts.

    Failing any area or share of that kind, it marks the rows in a unit of area or in none.
    """
    if request.values == "count":
        return units.isin(likeliest_counts(units.unique()))
    wants_area = request.values is None or MEASURES[request.values].is_area
    measures = {unit: stated(unit).measure for unit in units.unique()}
    found = [unit for unit, m in measures.items() if m and m.is_area == wants_area]
    possible = [unit for unit, m in measures.items() if not unit or (m and m.is_area)]
    return units.isin(found or possible)


def wanted_rows(
    units: pd.Series, years: pd.Series | None, request: Request, name: str
) -> pd.Series:
    """Which rows are in a unit of the kind asked for, and of the years asked for."""
    wanted = is_area(units, request)
    if not wanted.any():
        kind = "counts" if request.values == "count" else "areas"
        raise InputError(
            f"The chosen figures of {name} are in {choices(units)}, and not {kind}. "
            "Choose others with --where, or download them."
        )
    if years is not None and (request.years or not request.where):
        years = years_in(years)
        wanted &= years.isin(choose_years(years[wanted].dropna(), request.years, name))
    return wanted


def id_column(cells: pd.DataFrame, titles: Iterable[Any], request: Request, name: str) -> str:
    """The column that the user names, else the one that matches most polygons, else the last."""
    if request.id_is_given:
        return find_column(cells, request.id, source=name)
    same = first_column(cells, request.id)
    fits = {title: matches(cells[title], request) for title in (same, *titles) if title in cells}
    best = max(fits, key=fits.__getitem__)
    return best if fits[best] else same or list(fits)[-1]


def matches(ids: pd.Series, request: Request) -> int:
    """How many of these ids are a polygon's."""
    with recording(silent=True):
        return len(request.matching(as_text(ids).unique()))


def at_best_level(ids: pd.Series, levels: pd.Series, request: Request, name: str) -> pd.Series:
    """Which rows are of the level whose ids match the polygons best; all, if none matches."""
    fits = ids.groupby(levels).agg(lambda level_ids: matches(level_ids, request))
    best = fits.index[fits == fits.max()]
    if len(best) > 1 and fits.max():
        raise InputError(
            f"The polygons' ids fit {choices(best)} in {name} equally well. Say which they are, "
            f"as in {option('--where', f'{levels.name}={best[0]}')}."
        )
    return levels.isin(best)


def _class_dimension(cells: pd.DataFrame, cube: Cube, request: Request, name: str) -> str | None:
    """The dimension that is named, or has the classes asked for, or is of crops, or is largest."""
    if "class" in request.columns:
        title = find_column(cells, request.columns["class"], source=name)
        return next((t for t, own in cube.dimensions.items() if title in own), title)
    sizes = {title: cells[title].nunique() for title in cube.dimensions}
    titles = sorted(sizes, key=lambda title: (not roles.is_called(_CROPS, title), -sizes[title]))
    asked = {t: len(_names_asked_for(_spellings(cells, t, cube), request)) for t in titles}
    if any(asked.values()):
        return max(asked, key=asked.__getitem__)
    for title in titles:
        has_usual = any(_is_member(cells, title, pattern, cube).any() for pattern in cube.usual)
        if roles.is_called(_CROPS, title) or (sizes[title] > 1 and not has_usual):
            return title
    return None


def _spellings(cells: pd.DataFrame, title: str, cube: Cube) -> pd.DataFrame:
    """A row for each member of a dimension, indexed by its label, with a column a kind of name.

    The last column is a short name: ``Soja (em grão)`` may also be called ``Soja``.
    """
    names = cells[[title, *cube.dimensions.get(title, ())]].drop_duplicates(title).apply(as_text)
    short = names[title].str.replace(r" \([^()]*\)|\*", "", regex=True)
    return names.assign(short=short.mask(short.duplicated(keep=False), "")).set_axis(names[title])


def _names_asked_for(spellings: pd.DataFrame, request: Request) -> dict[str, str]:
    """The names in the request that are a member's, by their keys."""
    texts = [text for text in pd.unique(spellings.to_numpy(dtype=object).ravel()) if text]
    return {column_key(name): name for name in named_classes(request, texts, lambda text: [text])}


def _class_names(cells: pd.DataFrame, title: str, cube: Cube, request: Request) -> pd.Series:
    """Each row's class, under the name by which it was asked for."""
    spellings = _spellings(cells, title, cube)
    asked = _names_asked_for(spellings, request)
    names = dict[str, str]()
    for kind, column in spellings.items():
        keeps_table_spelling = kind == title and not cube.spelt_as_asked
        found = {label: text for label, text in column.items() if column_key(text) in asked}
        for label, text in found.items():
            names.setdefault(label, text if keeps_table_spelling else asked[column_key(text)])
        asked = {k: name for k, name in asked.items() if k not in map(column_key, found.values())}
    labels = as_text(cells[title])
    return labels.map({label: names.get(label, label) for label in spellings.index})


def _without_totals(
    cells: pd.DataFrame, classes: pd.Series, cube: Cube, request: Request, name: str
) -> pd.DataFrame:
    """Drop totals that nobody asked for, and refuse classes of which one is part of another."""
    totals = cells.get(IS_TOTAL, classes.str.casefold().eq("total"))
    if not request.classes and totals.any() and not totals.all():
        note(f"Left out the totals {choices(classes[totals])} of {name}.")
        cells = cells[~totals]
        classes = classes[~totals]
    asked = set(map(column_key, named_classes(request, list(classes.unique()), lambda c: [c])))
    members = {
        label: cells.loc[row]
        for row, label in classes.drop_duplicates().items()
        if (column_key(label) in asked or not request.classes)
        and not similar_names(request.combined, label)
    }
    nested = [(a, b) for a, b in permutations(members, 2) if cube.contains(members[a], members[b])]
    if nested:
        leaves = ",".join(label for label in members if label not in dict(nested))
        raise InputError(
            f"In {name}, {listing((f'{a!r} holds {b!r}' for a, b in nested), 3)}, so that land "
            f"would count twice. Keep the parts or the whole, as in {option('--classes', leaves)}."
        )
    return cells


def _usual_members(
    cells: pd.DataFrame, title: str, classes: pd.Series, cube: Cube, name: str
) -> pd.DataFrame:
    """Keep the rows of one member of the dimension `title` for each class and year.

    It is the first of the usual members, or else the total, that has figures.
    """
    members = as_text(cells[title])
    if members.nunique() < 2:
        return cells
    usual = [_is_member(cells, title, pattern, cube) for pattern in (*cube.usual, "total")]
    rank = pd.Series(np.select(usual, range(len(usual)), np.nan), cells.index)
    keys = [classes[cells.index], *([cells[cube.year]] if cube.year else [])]
    has_figure = as_text(cells[cube.value]).str.contains(r"\d")
    best = rank.where(has_figure).groupby(keys).transform("min")
    best = best.fillna(rank.groupby(keys).transform("min"))
    used = best.isna() | (rank == best)
    if not used.all():
        note(
            f"Read {choices(members[used])} of {name}. For {choices(members[~used])}, choose as in "
            f"{option('--where', f'{title}={members[~used].iloc[0]}')}."
        )
    return cells[used]


def _is_member(cells: pd.DataFrame, title: str, pattern: str, cube: Cube) -> np.ndarray:
    """Which rows' member of the dimension `title` has a name that matches the pattern."""
    names = (as_text(cells[column]) for column in (title, *cube.dimensions[title]))
    return np.any([text.str.fullmatch(pattern, case=False) for text in names], axis=0)

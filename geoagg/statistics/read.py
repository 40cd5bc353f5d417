"""Published statistics, read from a table and laid over the units."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoagg.errors import InputError, check_choice, listing, warn, worded
from geoagg.io.polygons import is_vector_file, read_attributes
from geoagg.io.tables import TableSource, find_column
from geoagg.io.tables.cells import Sheet, as_text, cell_text
from geoagg.io.tables.ids import joined_ids, key_columns, key_name
from geoagg.io.tables.numbers import BLANK, WITHHELD
from geoagg.io.tables.reader import read_sheet, with_index_as_columns
from geoagg.limits import MAX_CLASSES
from geoagg.members import OTHER
from geoagg.settings.kinds import first_year
from geoagg.settings.measures import MEASURES
from geoagg.statistics.by_unit import Statistics
from geoagg.statistics.names import class_called, names_for
from geoagg.statistics.nesting import check_nesting
from geoagg.statistics.places import Hierarchy, match_places
from geoagg.statistics.pools import COMBINED, UNREPORTED, YearOfFigures, arrange
from geoagg.statistics.producers import narrow, read_records, unfold
from geoagg.statistics.records import (
    NO_YEAR,
    SET_TO_ZERO,
    Records,
    Request,
    as_tuple,
    rounding_step,
)
from geoagg.statistics.reports import (
    SKIPPED,
    check_unplaced,
    describe_reading,
    report_gaps,
    report_unplaced,
)

# Of the table's total. A polygon that is set to zero by mistake does more harm than one left out.
_MOST_UNMATCHED = 0.1
_MOST_UNMATCHED_IF_ZERO = 0.01


class NothingToCombine(InputError):
    """The table lacks the figure that `combined` calls `name`."""

    name: str


def read_statistics(
    source: TableSource | pd.Series,
    units: pd.DataFrame,
    *,
    id: str | Sequence[str],
    values: str | None = None,
    classes: str | Sequence[str] | None = None,
    table_id: str | Sequence[str] | None = None,
    year: int | Iterable[int] | None = None,
    item: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    columns: Mapping[str, str] | None = None,
    parent: str | Sequence[str] | None = None,
    combined: Mapping[str, Sequence[str]] | None = None,
    pooled: str = "use",
    unreported: str = "skip",
    dialect: Mapping[str, Any] | None = None,
    sum_over: str | Sequence[str] | None = None,
    blank: str = "missing",
    unmatched: str = "stop",
) -> Statistics:
    """Read areas or shares by unit from a wide or long table, or a producer's export.

    Parameters
    ----------
    source
        A CSV, TSV, Excel or Parquet file, a file of polygons, a DataFrame, or one class's Series by
        unit id.
    units
        The polygons' table, as from `read_units`.
    id
        Its column of ids, or the columns of its key.
    values
        "share", "percent", "acres", "ha", "kha", "km2", "m2" or "count", if the table does not say.
    classes
        The classes to read; by default, all. ``"corn=dry+irrigated"`` adds two up.
    table_id
        The table's columns of ids or names, if they are not called `id`.
    year
        One year, or several.
    item
        One NASS data item, or several.
    where
        The rows to keep, as ``{"Program": "CENSUS"}``.
    columns
        The ``class``, ``value`` and ``year`` columns, if not plain to see, and ``season``.
    parent
        Columns of `units` that name larger places, for which the table may have totals.
    combined
        Classes that are reported together, as ``{"cereals": ["wheat", "barley"]}``.
    pooled
        Whether to "use" or "skip" the figures that cover several units.
    unreported
        Whether to "skip", "predict" or "zero" the units of which the table says nothing.
    dialect
        The file's ``encoding``, ``decimal`` mark, ``sheet`` and ``nodata`` codes.
    sum_over
        Columns, such as a season's, whose rows are added up.
    blank
        Whether an empty cell is "missing" or "zero".
    unmatched
        Whether to "stop" or "skip", where much of the table matches no polygon.

    Returns
    -------
    Statistics
        The figures by unit, which its `to_shares` makes ready for a model.

    Examples
    --------
    >>> import geoagg
    >>> counties = geoagg.read_units("counties.gpkg", "GEOID")
    >>> statistics = geoagg.read_statistics("crops.csv", counties, id="GEOID", values="acres")
    >>> statistics.classes
    ('corn', 'soybeans')
    """
    check_choice("values", values, (None, *MEASURES))
    check_choice("pooled", pooled, ("use", "skip"))
    check_choice("unreported", unreported, ("skip", "predict", "zero"))
    check_choice("blank", blank, ("missing", "zero"))
    check_choice("unmatched", unmatched, ("stop", "skip"))
    for key in columns or ():
        check_choice("A key of columns", key, ("class", "value", "year", "season"))
    for key in dialect or ():
        check_choice("A key of dialect", key, ("encoding", "decimal", "sheet", "nodata"))
    header = key_name(table_id or id)
    units, id = _one_row_each(units, key_name(id))
    request = Request(
        id=header,
        units=units,
        unit_id=id,
        id_is_given=bool(table_id),
        values=values,
        classes=tuple(classes) if isinstance(classes, list | tuple) else as_tuple(classes),
        years=_years(year),
        items=as_tuple(item),
        where=where or {},
        columns=columns or {},
        parents=as_tuple(parent),
        combined={name: as_tuple(addends) for name, addends in (combined or {}).items()},
        sum_over=(*as_tuple(sum_over), *as_tuple((columns or {}).get("season"))),
        blank=blank,
    )
    records = read_records(_open(source, request, dialect or {}), request)
    places, nodes = match_places(records, units, id, request.parents)
    # An empty row of a larger place is a heading, whatever an empty cell means for a unit.
    is_heading = (nodes >= len(units)) & records.rows["source"].eq(SET_TO_ZERO).to_numpy()
    records = replace(records, rows=records.rows.assign(node=nodes)[~is_heading])
    return _lay_over_units(records, places, request, pooled, unreported, unmatched)


def _years(year: int | Iterable[int] | None) -> tuple[int, ...]:
    texts = [first_year(cell_text(value)) for value in as_tuple(year)]
    if not all(text.isdecimal() for text in texts):
        raise InputError(f"year cannot be {year!r}. Give a year such as 2017, or a list of years.")
    return tuple(sorted(set(map(int, texts))))


def _one_row_each(units: pd.DataFrame, id: str) -> tuple[pd.DataFrame, str]:
    if not isinstance(units, pd.DataFrame):
        raise InputError("units must be the polygons' table. Read it with geoagg.read_units.")
    units = with_index_as_columns(units)
    if len(key := key_columns(units, id)) > 1:
        units = units.assign(**{id: joined_ids(units[key])})
    id = find_column(units, id, source="The polygons' table")
    units = units[as_text(units[id]) != ""].drop_duplicates(id)
    if units.empty:
        raise InputError(f"No polygon has an id under {id!r}. Choose another column with --id.")
    return units, id


def _as_frame(figures: pd.Series, id: str) -> pd.DataFrame:
    """A Series as a table. Its name is the class, unless a level of its index gives those."""
    if figures.index.nlevels > 1:
        return figures.to_frame("value" if figures.name is None else figures.name)
    if figures.name is None:
        raise InputError("The Series has no name, to say its class. Give one: .rename('corn').")
    return figures.rename_axis(figures.index.name or id).to_frame()


def _open(source: TableSource | pd.Series, request: Request, dialect: Mapping[str, Any]) -> Sheet:
    if isinstance(source, pd.Series):
        source = _as_frame(source, request.id)
    if isinstance(source, str | os.PathLike) and is_vector_file(path := Path(source).expanduser()):
        table = read_attributes(path, request.id, dialect.get("sheet"), dialect.get("encoding"))
        return replace(_open(table, request, dialect), name=str(source))
    if isinstance(source, pd.DataFrame):
        source = with_index_as_columns(source)
        source = source.set_axis(pd.RangeIndex(1, len(source) + 1))
        if source.empty:
            raise InputError("The table has no rows of data.")
    rows = partial(narrow, request=request)
    ids = [request.id, *str(request.id).split(",")]
    return read_sheet(source, [*ids, "State ANSI"], unfold=unfold, narrow=rows, **dialect)


def _lay_over_units(
    records: Records,
    places: Hierarchy,
    request: Request,
    pooled: str,
    unreported: str,
    unmatched: str,
) -> Statistics:
    _check_unique(records, places)
    _check_fractions(records)
    classes, groups = _class_groups(records, request.combined)
    combined = [name for name, own in groups.items() if len(own) > 1]
    check_nesting(records, combined, are_chosen=bool(request.classes or request.items))
    figures = {}
    rows_of = {}
    years = request.years or tuple(int(year) for year in records.rows["year"].unique())
    for year in years:
        rows_of[year] = records.rows[records.rows["year"] == year]
        figures[year] = arrange(rows_of[year], places, groups, is_area=records.measure.is_area)
        if unmatched == "stop":
            most = _MOST_UNMATCHED_IF_ZERO if unreported == "zero" else _MOST_UNMATCHED
            check_unplaced(replace(records, rows=rows_of[year]), places, figures[year], most)
        _apply_choices(figures[year], pooled, unreported)
    for year, rows in rows_of.items():
        dated = replace(records, rows=rows, name=records.name + f" for {year}" * (len(years) > 1))
        report_unplaced(dated, places, figures[year])
        report_gaps(dated, places, figures[year], classes)
    to_map = np.any([year.to_map for year in figures.values()], axis=0)
    map_year = {year: year if len(years) > 1 else None for year in years}
    flows = _flows_in_units(records, places)
    return Statistics(
        classes=classes,
        years=() if years == (NO_YEAR,) else years,
        units=places.ids[to_map],
        values=records.measure.name,
        _places=places,
        _figures={map_year[year]: own for year, own in figures.items()},
        _key=pd.MultiIndex.from_frame(request.units[key_columns(request.units, request.unit_id)]),
        _seasons=_seasons(records, groups, classes, request),
        _combined={name: [classes[k] for k in groups[name]] for name in combined},
        _flows={} if flows is None else {map_year[y]: flows[flows["year"] == y] for y in years},
        _reading=describe_reading(records, places, figures),
        _step=rounding_step(records.rows["value"].dropna().to_numpy()),
    )


def _seasons(
    records: Records, groups: Mapping[str, Sequence[int]], classes: Sequence[str], request: Request
) -> dict[str, list[str]]:
    """The classes of each season that the table names."""
    named = records.rows[records.rows["season"] != ""].drop_duplicates("class")
    if "season" in request.columns and named.empty:
        fix = worded("--season", steps="--season in downscale")
        raise InputError(f"{records.name} has no column of seasons. Name them with {fix}.")
    by_season = named.groupby("season", sort=False)["class"]
    return {s: [classes[k] for name in own for k in groups[name]] for s, own in by_season}


def _flows_in_units(records: Records, places: Hierarchy) -> pd.DataFrame | None:
    """The flows of the units themselves. Those of larger places count only in their totals."""
    if records.flows is None:
        return None
    nodes = records.rows[["place", "parent", "node"]].drop_duplicates()
    flows = records.flows.merge(nodes[nodes["node"].between(0, len(places.ids) - 1)])
    return flows.assign(unit=places.ids[flows["node"]], area=flows["value"] * records.measure.size)


def _check_unique(records: Records, places: Hierarchy) -> None:
    """Refuse two figures for one unit and class, even under two spellings of its id."""
    rows = records.rows
    keys = ["node", "year", "class", "pooled", "district"]
    rows = rows.assign(district=rows["district"].where(rows["pooled"], ""))
    repeated = rows[rows.duplicated(keys, keep=False) & ~(rows["pooled"] & rows["district"].eq(""))]
    if len(repeated):
        same = repeated[(repeated.groupby(keys, sort=False).ngroup() == 0).to_numpy()]
        raise InputError(
            f"Rows {listing(same.index)} of {records.name} all give {same['class'].iloc[0]} for "
            f"{places.labels[same['node'].iloc[0]]}, written {listing(same['place'].unique())}. "
            "Duplicates are never summed: keep one."
        )


def _check_fractions(records: Records) -> None:
    values = records.rows["value"]
    measure = records.measure
    if values.isna().all():
        raise InputError(f"Every chosen figure in {records.name} is withheld or blank.")
    # A little over the whole is double cropping, which `cap` deals with.
    if not measure.is_area and values.max() * measure.size > 3:
        guess = "percent" if values.max() <= 100 else "an area"
        raise InputError(
            f"Row {values.idxmax()} of {records.name} has {values.max():g}, which is far more than "
            f"a whole unit as a {measure.name}. Is the table in {guess}? Set --values."
        )
    if measure.name == "percent" and 0.5 < values.max() <= 1:
        warn(f"No figure in {records.name} is over 1 percent. If they are shares, set --values.")


def _class_groups(
    records: Records, combined: Mapping[str, Sequence[str]]
) -> tuple[tuple[str, ...], dict[str, list[int]]]:
    """The classes, and the positions of those that each of the table's names stands for."""
    addends_of = {}
    for name, addends in combined.items():
        if not (found := names_for(name, records.classes)):
            error = NothingToCombine(
                f"{records.name} has no {name!r} to combine classes. "
                f"It has {listing(records.classes, 25)}."
            )
            error.name = name
            raise error
        addends_of[found[0]] = [class_called(addend, records.classes) for addend in addends]
    inside = [addend for addends in addends_of.values() for addend in addends]
    distinct = len(set(inside)) == len(inside) and not set(inside) & {*addends_of, OTHER}
    if not distinct or any(len(addends) < 2 for addends in addends_of.values()):
        raise InputError(
            f"combined cannot be {dict(combined)}. Each entry needs two classes or more, "
            f"none of them {OTHER!r} or in another entry."
        )
    names = (k for name in records.classes for k in addends_of.get(name, [name]))
    classes = tuple(dict.fromkeys(names))
    if len(classes) > MAX_CLASSES:
        raise InputError(f"{len(classes):,} classes are over the limit of {MAX_CLASSES}.")
    groups = {name: [k] for k, name in enumerate(classes)}
    return classes, groups | {n: [classes.index(p) for p in own] for n, own in addends_of.items()}


def _apply_choices(year: YearOfFigures, pooled: str, unreported: str) -> None:
    """Do, in place, what the user chose for pools and for units that have no row."""
    if unreported == "zero":  # never a unit that a pool covers, whether it is used or not
        unlisted = (year.sources == UNREPORTED) & ~year.in_remainders()
        # Zeros alone would teach the model that a class's withheld figures are zero too.
        unlisted &= year.has_figure() | ~np.isin(year.sources, (WITHHELD, BLANK)).any(axis=0)
        year.values[unlisted] = 0
        year.sources[unlisted] = SET_TO_ZERO
    remainders = year.remainders
    year.remainders = []
    for remainder in remainders:
        if pooled == "skip" and remainder.source != COMBINED:
            remainder = replace(remainder, problem=SKIPPED)
        (year.unused if remainder.problem else year.remainders).append(remainder)
    year.to_map = year.reported() | (unreported == "predict")

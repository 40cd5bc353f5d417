"""The steps from a table's cells to one figure for each place, class and year."""

import pandas as pd

from geoagg.errors import InputError, counted, warn
from geoagg.io.tables.cells import Sheet
from geoagg.io.tables.ids import key_name
from geoagg.io.tables.measures import subject
from geoagg.settings.measures import Measure
from geoagg.statistics.plain.classes import asked_for, checked
from geoagg.statistics.plain.columns import melt
from geoagg.statistics.plain.counting import in_own_unit, only_counts
from geoagg.statistics.plain.measuring import in_one_measure, only_areas
from geoagg.statistics.plain.seasons import by_season
from geoagg.statistics.plain.sums import added_up, check_unique
from geoagg.statistics.plain.table import Table
from geoagg.statistics.records import Records, Request, read_figures


def read_plain(sheet: Sheet, request: Request) -> Records:
    """Read the figures asked for from a table of no particular producer.

    Cells are chosen by what their row and column say, and only then read as numbers.
    """
    if request.items:
        raise InputError(
            f"{sheet.name} is not a NASS export, so choose with --classes, not --item."
        )
    table = Table.of(sheet, request)
    rows = melt(table, request).assign(part="")
    is_count = request.values == "count"
    if is_count:
        rows = only_counts(rows, table, request)
    if request.classes:
        rows = asked_for(rows, table, request)
    rows = checked(rows if is_count else only_areas(rows, table, request), table, request)
    rows, measure = with_figures(rows, table, request)
    rows = added_up(by_season(rows, table, request), table)
    return Records(
        rows[["place", "parent", "year", "class", "value", "source", "season"]],
        sheet.name,
        measure,
        tuple(rows["class"].unique()),
        id=key_name(table.key),
    )


def with_figures(
    rows: pd.DataFrame, table: Table, request: Request
) -> tuple[pd.DataFrame, Measure]:
    """The chosen rows with their `value` and `source`, and the measure that they are all in."""
    # "Corn planted" and "corn harvested" are one class twice, unless the user names both.
    subjects = {name: name if request.classes else subject(name) for name in rows["class"].unique()}
    rows = rows.assign(subject=rows["class"].map(subjects))
    is_count = request.values == "count"
    rows, measure = in_own_unit(rows, table) if is_count else in_one_measure(rows, table, request)
    check_unique(rows, table, request)
    return _with_ids(_as_numbers(rows, table, measure, request), table, measure), measure


def _as_numbers(
    rows: pd.DataFrame, table: Table, measure: Measure, request: Request
) -> pd.DataFrame:
    """The rows with each cell's `value`, times its `factor`, and its `source`."""
    by_column = []
    for title, of_column in rows.groupby("column", sort=False):
        cells = table.cells[title].iloc[of_column["at"]]
        figures = read_figures(cells, table.sheet, measure, request.blank)
        values = figures["value"].to_numpy() * of_column["factor"].to_numpy()
        by_column.append(of_column.assign(value=values, source=figures["source"].array))
    return pd.concat(by_column)


def _with_ids(rows: pd.DataFrame, table: Table, measure: Measure) -> pd.DataFrame:
    """The rows that have a place, with a warning if any of the others holds a figure."""
    lost = rows[(rows["place"] == "") & (rows["value"] > 0)]
    if len(lost):
        held = f", holding {measure.amount(lost['value'].sum())}" if measure.is_area else ""
        warn(
            f"Left out {counted(lost.index.nunique(), 'row')} of {table.sheet.name} with nothing "
            f"under {key_name(table.key)!r}{held}, such as row {lost.index[0]}."
        )
    return rows[rows["place"] != ""]

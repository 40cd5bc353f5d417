"""A table of land-use change: the area that went `from` one class `to` another in each unit.

Each class's figure is the sum of the flows into it, and a flow with no row is zero.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geoagg.errors import option
from geoagg.io.tables.cells import Sheet, as_text, column_key, first_column
from geoagg.io.tables.ids import key_name
from geoagg.members import OTHER
from geoagg.statistics.plain.classes import asked_for, checked, tidy_labels
from geoagg.statistics.plain.columns import melt
from geoagg.statistics.plain.measuring import only_areas
from geoagg.statistics.plain.read import read_plain, with_figures
from geoagg.statistics.plain.table import Table
from geoagg.statistics.records import PUBLISHED, Records, Request, years_in

_PLACE = ["place", "parent", "year"]


def recognises(sheet: Sheet) -> bool:
    """Whether the table has columns `from` and `to` that hold classes, not years or dates."""
    titles = _from_and_to_columns(sheet)
    return None not in titles and any(
        years_in(sheet.cells[title].head(1000)).isna().mean() > 0.5 for title in titles
    )


def read(sheet: Sheet, request: Request) -> Records:
    """Read each class's total and the flows, or a plain table if the request rules flows out."""
    source, target = _from_and_to_columns(sheet)
    named = [*request.sum_over, *request.where]
    is_taken = {"from", "to"} & set(map(column_key, named)) or "class" in request.columns
    if is_taken or request.values == "count" or request.combined or request.items:
        return read_plain(sheet, request)
    whole = replace(
        request,
        classes=(),
        columns={**request.columns, "class": target},
        sum_over=(*request.sum_over, source),
    )
    table = Table.of(sheet, whole)
    rows = only_areas(melt(table, whole).assign(part=""), table, whole)
    chosen = checked(asked_for(rows, table, request) if request.classes else rows, table, request)
    names = dict(zip(chosen["written"], chosen["class"], strict=True))
    rows, measure = with_figures(rows, table, whole)
    if not measure.is_area:
        raise table.error(
            f"has transitions, which must be areas, not {measure.name}s. Multiply them by the "
            f"land, or map the totals alone with {option('--columns', f'class={target}')} "
            f"{option('--sum-over', source)}."
        )
    origin = as_text(tidy_labels(table, source)).array[rows["at"]]
    rows = rows.assign(origin=origin, **{"class": rows["written"].map(names).fillna(OTHER).array})
    is_chosen_from = rows["origin"].map(names).fillna(OTHER if request.classes else "")
    flows = rows[[*_PLACE, "origin", "class", "value"]].assign(within=is_chosen_from.array)
    classes = tuple(dict.fromkeys(names.values()))
    totals = _totals(rows, classes)
    return Records(totals, sheet.name, measure, classes, id=key_name(table.key), flows=flows)


def _from_and_to_columns(sheet: Sheet) -> tuple[Any, Any]:
    return first_column(sheet.cells, "from"), first_column(sheet.cells, "to")


def _totals(rows: pd.DataFrame, classes: tuple[str, ...]) -> pd.DataFrame:
    """The sum of the flows into each class in each place. A sum with a gap in it is a gap."""
    keys = [*_PLACE, "class"]
    places = rows[_PLACE].drop_duplicates().rename_axis("row").reset_index()
    sums = rows.groupby(keys)["value"].sum()
    gaps = rows[rows["value"].isna()].groupby(keys)["source"].first()
    totals = (
        places.merge(pd.DataFrame({"class": classes}), "cross").join(sums, keys).join(gaps, keys)
    )
    totals["value"] = np.where(totals["source"].isna(), totals["value"].fillna(0), np.nan)
    return totals.fillna({"source": PUBLISHED}).set_index("row").rename_axis(None)

"""A table's own column of seasons, which keeps apart the figures that `sum_over` would add."""

import pandas as pd

from geoagg.errors import note
from geoagg.io.tables.cells import as_text, find_column, folded
from geoagg.io.tables.numbers import WITHHELD
from geoagg.statistics import roles
from geoagg.statistics.plain.table import Table
from geoagg.statistics.records import Request, choices


def by_season(rows: pd.DataFrame, table: Table, request: Request) -> pd.DataFrame:
    """The rows with their `season`. A crop of several becomes a class in each: Kharif rice."""
    if "season" not in request.columns:
        return rows.assign(season="")
    title = find_column(table.cells, request.columns["season"], source=table.sheet.name)
    written = as_text(table.cells[title]).iloc[rows["at"]]
    if (blank := written.eq("")).any():
        raise table.error(f"names no season under {title!r} in row {blank.idxmax()}.")
    spellings = {folded(text): text for text in written.unique()[::-1]}
    rows = rows.assign(season=written.map(lambda text: spellings[folded(text)]).array)

    is_total = rows["season"].isin(roles.called(roles.TOTAL, spellings.values())).to_numpy()
    if is_total.any() and not is_total.all():
        if len(only := rows[is_total & ~rows["class"].isin(rows["class"][~is_total])]):
            raise table.error(
                f"gives {choices(only['class'])} only as a total of the seasons. Give each its "
                "season, or leave it out with --classes."
            )
        note(f"Left out the total of the seasons under {title!r} in {table.sheet.name}.")
        rows = rows[~is_total]

    is_grown = (rows["value"] > 0) | (rows["source"] == WITHHELD)
    crop = rows["class"].to_numpy()
    season = rows["season"].to_numpy()
    in_season, ever = (is_grown.groupby(by).transform("any") for by in ([crop, season], crop))
    rows = rows[(in_season | ~ever).to_numpy()]
    has_several = rows.groupby("class")["season"].transform("nunique") > 1
    names = rows["class"].mask(has_several, (rows["season"] + " " + rows["class"]).array)
    return rows.assign(**{"class": names.array})

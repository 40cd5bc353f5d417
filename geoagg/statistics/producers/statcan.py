"""Statistics Canada: the full table and its extracts, and a table downloaded as displayed."""

import re
from dataclasses import replace

import pandas as pd

from geoagg.io.tables.cells import Sheet, as_text, column_key, first_column
from geoagg.io.tables.crossed import (
    respelt,
    spread_down,
    spread_right,
    stacked,
    text_rows,
    with_figures,
)
from geoagg.io.tables.headers import YEAR
from geoagg.io.tables.large import LargeTable
from geoagg.io.tables.measures import stated
from geoagg.statistics.cube import (
    UNIT,
    Cube,
    at_best_level,
    id_column,
    matches,
    read_cube,
    wanted_rows,
)
from geoagg.statistics.records import Records, Request

_HEADERS = {
    "REF_DATE": ("PÉRIODE DE RÉFÉRENCE", "Reference period"),
    "GEO": ("GÉO", "Geography", "Géographie"),
    "DGUID": (),
    "UOM": ("UNITÉ DE MESURE",),
    "SCALAR_FACTOR": ("FACTEUR SCALAIRE",),
    "VALUE": ("VALEUR",),
    "STATUS": ("STATUT",),
}
_TABLE = re.compile(r"Table(au)? ?: \d\d-\d\d-")
_FOOTER = (
    "Symbol legend|Table Corrections|Footnotes|How to cite|Légende|Correction|Renvoi|Comment c"
)
_FLAGGED = re.compile(r"(\.{1,3}|[xF]|\d(?:[\d,. \u00a0]*\d)?) ?([A-Eprst]*)")
_USUAL = ("Seeded area.*|Superficie ensemencée.*", "Harvested area.*|Superficie récoltée.*")
_UNIT_DIMENSION = ("Unit of measure", "Unité de mesure")
# A DGUID has a year, one of these, and the place's own code.
_LEVELS = {"PR": "A0002", "CD": "A0003", "CSD": "A0005", "CAR": "S0501", "CCS": "S0502"}
_PROVINCES = {
    "Newfoundland and Labrador": "10",
    "Prince Edward Island": "11",
    "Nova Scotia": "12",
    "New Brunswick": "13",
    "Quebec": "24",
    "Ontario": "35",
    "Manitoba": "46",
    "Saskatchewan": "47",
    "Alberta": "48",
    "British Columbia": "59",
    "Yukon": "60",
    "Northwest Territories": "61",
    "Nunavut": "62",
}
_GROUPS = r"Canada( \[.*)?|East|West|Est|Ouest|.* provinces|Provinces (de|mar).*"


def recognises(sheet: Sheet) -> bool:
    return {"REF_DATE", "GEO", "UOM", "VALUE"} <= set(_in_english(sheet.cells.head(1)))


def unfold(grid: pd.DataFrame) -> pd.DataFrame | None:
    """A table that was downloaded as displayed, with a row a figure; None for any other grid.

    Its last row of headings names the dimensions that run down.
    """
    rows = text_rows(grid.head(40))
    top = next((i for i, row in enumerate(rows) if row and _TABLE.match(row[0])), len(rows))
    full = [i for i in range(top + 1, len(rows)) if any(rows[i][1:])]
    count = _count_headings([rows[i] for i in full])
    if not 0 < count < len(full):
        return None
    head = [rows[i] for i in full[:count]]
    first = full[count]
    left = max((i + 1 for i, cell in enumerate(rows[first]) if _is_label(cell)), default=1)
    units = head.pop() if count > 1 and not any(head[-1][:left]) else [""] * grid.shape[1]
    stub = [_title(cell) for cell in head[-1]]
    if "REF_DATE" in stub:
        left = max(left, stub.index("REF_DATE") + 1)
    body = with_figures(grid.iloc[first:], left, _FOOTER)
    figures = body.iloc[:, left : 1 + max(i for i in body if body[i].ne("").any())]
    if rows[top][0].startswith("Table:"):  # in English
        figures = figures.apply(respelt, spelling=lambda cell: re.sub(r",(?=\d{3})", "", cell))

    across = slice(left, left + figures.shape[1])
    headings = spread_right([row[across] for row in head])
    titles = [_title(next(filter(None, row[:left]), "")) for row in head[:-1]]
    titles.append(_last_title(headings[-1], titles + stub[:left]))
    above = dict(zip(titles, headings, strict=True)) | {"UOM": spread_right([units[across]])[0]}
    table = stacked({stub[i]: spread_down(body[i]) for i in range(left)}, above, {"VALUE": figures})
    for title in table.columns.drop("VALUE"):
        table[title] = respelt(table[title], _without_notes)
    return table if {"GEO", "REF_DATE"} <= set(table) else None


def narrow(table: LargeTable, request: Request) -> pd.DataFrame | None:
    """The kinds of row to read of a bulk file: the areas of the years asked for."""
    titles = dict(zip(_in_english(table.head.cells), table.head.cells, strict=True))
    kinds = table.distinct([titles["UOM"], titles["REF_DATE"]])
    units, years = (column for _, column in kinds.items())
    return kinds[wanted_rows(units, years, request, table.head.name)]


def read(sheet: Sheet, request: Request) -> Records:
    """Read the seeded area, or else the harvested, in hectares if the table has acres too."""
    cells = _in_english(sheet.cells)
    titles = list(cells)
    last = titles.index("UOM") if "DGUID" in cells else len(titles)
    dimensions = [title for title in titles[:last] if title not in _HEADERS]
    values = cells["VALUE"].astype(object)
    if "STATUS" in cells:  # which says why a cell is empty
        status = as_text(cells["STATUS"])
        values = values.mask(as_text(values).eq("") | status.eq("0s"), status.array)
    cells = cells.assign(
        **{UNIT: _units(cells, dimensions), "VALUE": respelt(values, _unflagged)}, **_places(cells)
    )
    cube = Cube(
        "VALUE",
        "REF_DATE",
        {title: [] for title in dimensions if title not in _UNIT_DIMENSION},
        _locate,
        usual=_USUAL,
    )
    english = dict(zip(sheet.cells, titles, strict=True))
    columns = {role: english.get(title, title) for role, title in request.columns.items()}
    request = replace(request, id=english.get(request.id, request.id), columns=columns)
    return read_cube(replace(sheet, cells=cells), cube, request)


def _in_english(cells: pd.DataFrame) -> pd.DataFrame:
    """The cells with their standard columns under the English headers.

    French has a column in capitals for the unit, and may have a dimension of the same name.
    """
    exact = {t: [n for n in (t, *names) if n in cells] for t, names in _HEADERS.items()}
    found = {t: present[0] if present else first_column(cells, t) for t, present in exact.items()}
    return cells.rename(
        columns={present: title for title, present in found.items() if present is not None}
    )


def _without_notes(label: str) -> str:
    """A label without footnote numbers, as in ``Barley 12 13`` but not ``Division No. 12``."""
    label = re.sub(r"(?<!No\.)(?<![Rr]egion)(?<! no)( \d\d?)+$", "", label)
    return re.sub(r" \((Terminated|Terminé)\)$", "", label)


def _title(heading: str) -> str:
    """The column for a displayed heading: REF_DATE, GEO, or the heading without footnotes."""
    heading = _without_notes(heading)
    names = {column_key(n): t for t in ("REF_DATE", "GEO") for n in _HEADERS[t]}
    return names.get(column_key(heading), heading)


def _last_title(headings: list[str], others: list[str]) -> str:
    """Guess the dimension of the lowest row of headings, which the table does not name."""
    if all(map(YEAR.match, headings)):
        return "REF_DATE"
    if "GEO" not in others:
        return "GEO"
    return "Measure" if all(stated(heading).has_unit for heading in headings) else "Crop"


def _is_label(cell: str) -> bool:
    return bool(cell) and not _FLAGGED.fullmatch(cell)


def _count_headings(rows: list[list[str]]) -> int:
    """How many rows come before the first with figures. One of them may have years."""
    for i, row in enumerate(rows):
        figures = [cell for cell in row[1:] if _FLAGGED.fullmatch(cell)]
        is_dated = any(YEAR.match(c) or _title(c) == "REF_DATE" for r in rows[:i] for c in r)
        if figures and (is_dated or not all(map(YEAR.fullmatch, figures))):
            return i
    return 0


def _unflagged(cell: str) -> str:
    """A figure without its flag, or the symbol that the flag stands for.

    x is confidential, and F too unreliable to publish. Other letters only qualify a figure.
    """
    if not (found := _FLAGGED.fullmatch(cell)):
        return "" if re.fullmatch("[A-E]", cell) else cell
    if found[1] in ("x", "F"):
        return "withheld"
    return "(Z)" if found[1] == "0" and "s" in found[2] else found[1]


def _units(cells: pd.DataFrame, dimensions: list[str]) -> pd.Series:
    """Each row's unit of measure, with its scale.

    As displayed, the unit is often only in a member's name: ``Seeded area (acres)``.
    """
    units = as_text(cells["UOM"])
    for title in dimensions:
        members = as_text(cells[title])
        said = members.isin([text for text in members.unique() if stated(text).has_unit])
        if (units.eq("") & said).any():
            units = units.mask(units.eq(""), members.array)
    if "SCALAR_FACTOR" in cells:
        scales = as_text(cells["SCALAR_FACTOR"])
        units = units.mask(~scales.isin(["", "units", "unités"]), (scales + " " + units).array)
    return units


def _places(cells: pd.DataFrame) -> dict[str, pd.Series]:
    """Each place's level and own code: from its DGUID, or from ``[CD470101000]`` after its name."""

    def place(name: str, dguid: str) -> tuple[str, str]:
        if found := re.fullmatch(r"\d{4}([A-Z]\d{4})(\w+)", dguid):
            return next((k for k, v in _LEVELS.items() if v == found[1]), found[1]), found[2]
        if found := re.search(r"\[(PR|CAR|CD|CCS)(\d\d)(\d\d)(\d\d)(\d{3})\]$", name):
            level, province, region, division, subdivision = found.groups()
            rest = {"PR": "", "CAR": region, "CD": division, "CCS": division + subdivision}
            return level, province + rest[level]
        return ("PR", _PROVINCES[name]) if name in _PROVINCES else ("", name)

    dguids = as_text(cells["DGUID"]) if "DGUID" in cells else [""] * len(cells)
    rows, distinct = pd.factorize(pd.MultiIndex.from_arrays([as_text(cells["GEO"]), dguids]))
    places = pd.DataFrame([place(*one) for one in distinct], columns=["level", "UID"])
    return {title: column.array[rows] for title, column in places.items()}


def _locate(cells: pd.DataFrame, request: Request, name: str) -> pd.Series:
    """The ids of the rows at the polygons' level.

    The polygons may have DGUIDs of any year, or codes such as PRUID and CDUID.
    """
    if not (is_group := as_text(cells["GEO"]).str.fullmatch(_GROUPS)).all():
        cells = cells[~is_group | cells["GEO"].isin(request.unit_ids)]
    by_tail = {id[4:]: id for id in request.unit_ids if re.match(r"\d{4}[A-Z]\d{4}", id)}
    tails = cells["level"].replace(_LEVELS) + cells["UID"]
    dguids = as_text(cells.get("DGUID", tails))
    names = as_text(cells["GEO"])
    if not matches(names, request):
        names = names.str.replace(r" \[\w+\]$", "", regex=True)
    cells = cells.assign(DGUID=dguids.mask(tails.isin(by_tail), tails.map(by_tail)), GEO=names)
    ids = as_text(cells[id_column(cells, ("DGUID", "UID", "GEO"), request, name)])
    named = cells["level"].eq(request.unit_id.upper().removesuffix("UID"))
    if request.parents:
        return ids
    return ids[named if named.any() else at_best_level(ids, cells["level"], request, name)]

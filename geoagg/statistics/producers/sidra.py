"""IBGE's SIDRA: the site's cross tables, a block or sheet a variable, and the API's rows."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from geoagg.errors import InputError
from geoagg.io.tables.cells import Sheet, as_text, first_column, holds_text
from geoagg.io.tables.crossed import (
    respelt,
    spread_down,
    spread_right,
    stacked,
    text_rows,
    with_figures,
)
from geoagg.io.tables.headers import YEAR
from geoagg.io.tables.ids import match_ids
from geoagg.statistics.cube import UNIT, Cube, at_best_level, id_column, matches, read_cube
from geoagg.statistics.records import Records, Request

_PLACES = re.compile(r"Brasil|Município|Unidade da Federação|[Rr]egião|Território$")
_USUAL = ("Área (plantada|destinada).*", "Área colhida.*")
_STATES = dict(
    re.findall(
        r"(\d\d)(\w\w)",
        "11RO 12AC 13AM 14RR 15PA 16AP 17TO 21MA 22PI 23CE 24RN 25PB 26PE 27AL 28SE 29BA "
        "31MG 32ES 33RJ 35SP 41PR 42SC 43RS 50MS 51MT 52GO 53DF",
    )
)


def recognises(sheet: Sheet) -> bool:
    cells = _labelled(sheet.cells.head(2))
    return {"Valor", "Variável"} <= set(cells) and _place_column(cells) is not None


def unfold(grid: pd.DataFrame) -> pd.DataFrame | None:
    """The cross tables in a grid as one table in the API's columns, or None if it has none.

    Each is a block that starts with the table's title.
    """
    if grid.empty:
        return None
    header = text_rows(grid.head(1))[0]
    if {"V", "D1N"} <= set(header):
        return grid.iloc[1:].set_axis(header, axis=1)
    first = as_text(grid.iloc[:, 0])
    is_title = first.str.match(r"Tabela \d+ - ").to_numpy()
    # A further variable may follow the figures without the title.
    variables = first.str.match("Variável - ").to_numpy().nonzero()[0]
    further = [b for a, b in pairwise(variables) if is_title[:a].any() and not is_title[a:b].any()]
    starts = sorted([*is_title.nonzero()[0], *further])
    blocks = [
        _unfold_block(grid.iloc[a + is_title[a] : b]) for a, b in pairwise([*starts, len(grid)])
    ]
    blocks = [block for block in blocks if block is not None]
    return pd.concat(blocks).fillna("") if blocks else None


def read(sheet: Sheet, request: Request) -> Records:
    """Read the planted area, or else the harvested. A dash is a true zero, and X is withheld."""
    cells = _labelled(sheet.cells)
    title = first_column(cells, "Unidade de Medida") or "Variável"
    units = as_text(cells[title]).str.replace(r".*\(([^()]*)\)$", r"\1", regex=True)
    values = respelt(cells["Valor"], lambda cell: "0" if cell == "-" else cell)
    cells = cells.assign(**{UNIT: units, "Valor": values})
    place = _place_column(cells)
    others = r"Ano|Valor|Cód\.|#|Nível.*|Unidade de Medida.*|.* \(Código\)|Unnamed.*|"
    dimensions = {
        title: [code for code in [f"{title} (Código)"] if code in cells]
        for title in cells
        if title not in (place, UNIT) and not re.fullmatch(others, title)
    }
    cube = Cube(
        "Valor",
        first_column(cells, "Ano"),
        dimensions,
        _locate,
        usual=_USUAL,
        contains=lambda whole, part: any(_holds(whole[t], part[t]) for t in dimensions),
        nests=_has_towns(request),
    )
    return read_cube(replace(sheet, cells=cells), cube, request)


def _labelled(cells: pd.DataFrame) -> pd.DataFrame:
    """The API's cells under the names in their first row, in place of keys such as ``D1N``."""
    if "V" not in cells or cells.empty or cells["V"].iloc[0] != "Valor":
        return cells
    titles = text_rows(cells.head(1))[0]
    return cells.iloc[1:].set_axis(titles, axis=1).loc[:, [not t.isdecimal() for t in titles]]


def _place_column(cells: pd.DataFrame) -> str | None:
    return next((t for t in cells if _PLACES.search(str(t)) and "(Código)" not in t), None)


def _unfold_block(block: pd.DataFrame) -> pd.DataFrame | None:
    """One block of a cross table with a row a figure, or None if it has no places or figures.

    A block has lines such as ``Variável - Área colhida``, the dimensions' names, headings, and
    figures.
    """
    rows = text_rows(block.head(20))
    top = next((i for i, row in enumerate(rows) if any(row[1:])), None)
    if top is None:
        return None
    left = max(i for i, cell in enumerate(rows[top]) if cell)
    first = top + 1
    while first < len(rows) and all(
        cell in ("", title) for cell, title in zip(rows[first], rows[top][:left], strict=False)
    ):
        first += 1
    body = with_figures(block.iloc[first:], left, "Fonte:|Notas$|Legenda$")
    if body.empty:
        return None
    if first == top + 1 and body.iloc[:, left + 1 :].ne("").any(axis=None):
        left += 1  # every dimension runs down
    width = 1 + max(i for i in range(left, body.shape[1]) if body.iloc[:, i].ne("").any())
    headings = spread_right([row[left:width] for row in rows[top + 1 : first] if any(row)])
    above = _by_dimension(rows[top][left].split(" x "), headings)
    for title, _, member in (row[0].partition(" - ") for row in rows[:top] if " - " in row[0]):
        above[title] = [member] * (width - left)
    titles = [title or "Território" for title in rows[top][:left]]
    for i, (title, following) in enumerate(pairwise(titles)):
        if title == "Cód." and not _PLACES.search(following):
            titles[i] = f"{following} (Código)"
    stub = {title: spread_down(body.iloc[:, i]) for i, title in enumerate(titles)}
    if "Variável" not in stub:
        above.setdefault("Variável", [""] * (width - left))
    table = stacked(stub, above, {"Valor": body.iloc[:, left:width]})
    return table if _place_column(table) else None


def _by_dimension(titles: list[str], headings: list[list[str]]) -> dict[str, list[str]]:
    """Each row of headings, by the name of its dimension.

    A dimension that the user hid is still named, but has no row of headings.
    """
    if len(titles) == len(headings):
        return dict(zip(titles, headings, strict=True))
    others = (title for title in titles if title not in ("Ano", "Variável"))

    def title(row: list[str]) -> str:
        if all(map(YEAR.fullmatch, row)):
            return "Ano"
        is_variable = any(re.match("Área |Quantidade |Rendimento |Valor |Número ", c) for c in row)
        return "Variável" if is_variable else next(others, "Categoria")

    return {title(row): row for row in headings}


def _holds(whole: str, part: str) -> bool:
    """Whether the first label is a total that holds the second.

    ``Café (em grão) Total`` holds ``Café (em grão) Arábica``, and ``Total`` holds all.
    """
    return whole != part and whole.endswith("Total") and part.startswith(whole[: -len("Total")])


def _has_towns(request: Request) -> bool:
    """Whether the polygons are municipalities, to be placed in their states by their codes."""
    return not request.parents and all(re.fullmatch(r"\d{7}", id) for id in request.unit_ids)


def _locate(cells: pd.DataFrame, request: Request, name: str) -> pd.Series:
    """The ids of the rows to keep: one level, and the states above municipalities.

    No other codes of IBGE's nest.
    """
    place = str(_place_column(cells))
    if not (is_country := cells[place].eq("Brasil")).all():
        cells = cells[~is_country]
    code = first_column(cells, "Cód.", f"{place} (Código)")
    level = first_column(cells, "Nível", "Nível Territorial")
    if code and not matches(cells[code], request):
        short = as_text(cells[code]).str[:6]  # without a municipality's check digit
        cells = cells.assign(**{code: short}) if matches(short, request) else cells
    has_codes = code and request.unit_ids[0].isdecimal()
    id = id_column(cells, (place, code) if has_codes else (code, place), request, name)
    ids = as_text(cells[id])
    if id == code and _has_towns(request):
        return ids[ids.str.len().isin((2, 7))]
    if id == place:
        if not level and len(re.findall("Município|região|Região G", place)) > 1:
            raise InputError(
                f"{name} would be joined by name alone, and has {place}, which share names. "
                "Download one level, or the territories' codes, and give polygons with those."
            )
        return _ids_by_name(ids, request, are_towns="Município" in place)
    if request.parents or not (level or code):
        return ids
    levels = as_text(cells[level]) if level else as_text(cells[code]).str.len().rename("digits")
    return ids[at_best_level(ids, levels, request, name)]


def _ids_by_name(ids: pd.Series, request: Request, *, are_towns: bool) -> pd.Series:
    """The ids of the rows to keep, for a table of names such as ``Acari (RN)``.

    Where it can, a name becomes a polygon's id, found by the name and the state that starts the id.
    """
    codes = pd.Series(request.unit_ids)
    parts = ids.str.extract(r"(.*)(?: \(| - )([A-Z]{2})\)?$").dropna()
    names = parts[0]
    states = parts[1]
    larger = ids.drop(parts.index)
    texts = [as_text(column).array for _, column in request.units.items() if holds_text(column)]
    found = (set(match_ids(larger.unique(), own).positions) - {-1} for own in texts)
    if parts.empty or any(2 * len(own) > len(codes) for own in found):
        return larger
    ids = ids[parts.index]
    unit_states = codes.str[:2].map(_STATES)
    if matches(ids, request) or (codes.str.len().eq(7).all() and not are_towns):
        return ids
    if unit_states.isna().any():  # then only a name that one state has is safe
        return ids.where(states.groupby(names).transform("nunique") > 1, names)
    tries = [match_ids(names + " " + states, own + " " + unit_states).positions for own in texts]
    best = max(tries, key=lambda positions: (positions >= 0).sum(), default=np.full(len(ids), -1))
    return ids.mask(best >= 0, codes.to_numpy()[best])[states.isin(unit_states)]

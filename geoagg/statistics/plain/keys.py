"""Which of a table's columns say where a row lies, and the id that they make."""

import numpy as np
import pandas as pd

from geoagg.errors import InputError, listing, note, option, recording
from geoagg.estimation.labels import bare_code
from geoagg.io.tables.cells import TEXT, as_text, find_column, holds_objects, holds_text
from geoagg.io.tables.ids import (
    KEY_SEPARATOR,
    is_name,
    joined_ids,
    key_columns,
    match_ids,
    padded_codes,
)
from geoagg.statistics import roles
from geoagg.statistics.records import Request

_FEWEST_TO_JUDGE = 5


def find_key(cells: pd.DataFrame, request: Request, name: str) -> list[str]:
    """The columns that the user names, or else the one whose cells are the polygons' ids."""
    if key := key_columns(cells, request.id):
        return key
    if not request.id_is_given and (key := key_by_matches(cells, request)):
        note(f"Took {key[0]!r} for the ids of {name}, since its cells match the polygons.")
        return key
    fix = "Name its id column with --table-id."
    return [find_column(cells, title, source=name, fix=fix) for title in request.id.split(",")]


def key_by_matches(cells: pd.DataFrame, request: Request) -> list[str]:
    """The column whose cells best match the polygons, as a list of one; empty if none does.

    Codes go before names. Short or plain numbers could match by chance, so they never do.
    """
    columns = {title: _distinct(cells[title]) for title in cells if not holds_objects(cells[title])}
    for titles in ([request.unit_id], _text_columns(request.units)):
        fits = {}
        for title, ids in columns.items():
            if len(ids) and _could_be_ids(title, ids, request):
                fits[title] = max(
                    (_count_matches(ids, request.units[t]) for t in titles), default=0
                )
        enough = [
            t for t, fit in fits.items() if fit >= min(len(columns[t]), len(request.units)) / 2
        ]
        if titles != [request.unit_id]:  # a column of states matches the polygons' states
            enough = [t for t in enough if len(columns[t]) == max(len(columns[t]) for t in fits)]
        if enough:
            return [max(enough, key=fits.__getitem__)]
    # Crops are numbered too, as in "01 - Wheat", so such codes must reach nearly every polygon.
    found = [
        title
        for title, ids in columns.items()
        if len(ids)
        and _could_be_ids(title, ids, request)
        and not roles.is_called(roles.CLASS, title)
        and _as_polygon_codes(ids, request).isin(request.unit_ids).sum() >= 0.8 * len(request.units)
    ]
    return found if len(found) == 1 else []


def _could_be_ids(title: str, ids: pd.Series, request: Request) -> bool:
    """Whether a column may hold ids: it is mostly text, or its numbers look like long codes."""
    codes = ids.map(bare_code)
    is_number = codes.str.fullmatch(r"[-\d.,]+")
    if is_number.mean() < 0.5:
        return True
    is_code = str(title).startswith("Unnamed") or roles.is_called(roles.CODE, title)
    is_long = bool(np.median([len(bare_code(id)) for id in request.unit_ids]) >= 4)
    return title == "geo" or (is_long and (is_code or codes.str.match(r"0\d").any()))


def place_ids(key: pd.DataFrame, request: Request, name: str) -> pd.Series:
    """Each row's id, from the key's columns.

    Several columns make one id, which is a larger place's if the last is empty or Total.
    """
    if key.shape[1] == 1:
        return _as_polygon_codes(as_text(key.iloc[:, 0]), request)
    key = key.apply(as_text)
    last = key.iloc[:, -1]
    totals = [cell for cell in last.unique() if not cell or roles.is_called(roles.TOTAL, cell)]
    unit_key = key_columns(request.units, request.unit_id)
    if len(unit_key) == key.shape[1]:
        ids = _joined_as_polygons_spell(key, request.units[unit_key])
    elif len(unit_key) > 1 or (ids := padded_codes(key, request.unit_ids)) is None:
        raise InputError(
            f"No id in {name} matches a polygon: {listing(key)} hold "
            f"{listing(joined_ids(key).unique(), 3)}, where {request.unit_id!r} has "
            f"{listing(request.unit_ids, 3)}. Give --id as many columns, or one code made of them."
        )
    return ids.mask(last.isin(totals), joined_ids(key.iloc[:, :-1]).array)


def _as_polygon_codes(ids: pd.Series, request: Request) -> pd.Series:
    """The ids as the polygons' codes, if a column writes ``0114 Väsby`` or ``0114000`` for 0114."""
    widths = set(map(len, request.unit_ids))
    distinct = _distinct(ids)
    if len(widths) > 1 or min(widths) < 2 or not len(distinct) or is_name(request.unit_ids[0]):
        return ids
    code_and_name = distinct.str.extract(r"^\W*([A-Z]*\d+) (?:[-:] )?(\D.*)")
    if code_and_name[0].notna().mean() > 0.5:
        codes = code_and_name[0].fillna(distinct)
        if _disagreement(
            code_and_name.dropna().set_axis(["code", "name"], axis=1), "code", request
        ):
            return ids
    elif distinct.str.fullmatch(rf"\d{{{len(distinct.iloc[0])}}}").all():
        codes = distinct.str.replace(rf"^(\d{{{min(widths)}}})00+$", r"\1", regex=True)
    else:
        return ids
    fit = codes.isin(request.unit_ids).sum()
    if (
        2 * fit < min(len(codes), len(request.units))
        or fit <= distinct.isin(request.unit_ids).sum()
    ):
        return ids
    return ids.map(dict(zip(distinct, codes, strict=True)) | {"": ""})


def _joined_as_polygons_spell(key: pd.DataFrame, units: pd.DataFrame) -> pd.Series:
    """Each row's key as one id, with each of its cells spelt as the polygons spell it.

    A cell is matched only among the polygons that share the cells before it.
    """
    ids = pd.Series("", key.index, dtype=TEXT)
    unit_ids = pd.Series("", units.index, dtype=TEXT)
    for (_, column), (_, theirs) in zip(key.items(), units.apply(as_text).items(), strict=True):
        spelt = column.to_numpy(dtype=object, copy=True)
        within = theirs.groupby(unit_ids.to_numpy()).unique()
        for start, rows in ids.groupby(ids.to_numpy()).indices.items():
            if start in within:
                found = match_ids(spelt[rows], within[start]).positions
                spelt[rows[found >= 0]] = within[start][found[found >= 0]]
        ids = ids + pd.array(spelt, dtype=TEXT) + KEY_SEPARATOR
        unit_ids = unit_ids + theirs.array + KEY_SEPARATOR
    return ids.str.removesuffix(KEY_SEPARATOR)


def better_key(cells: pd.DataFrame, id: str, others: list[str], request: Request) -> str:
    """Options to advise, for a key of `id` and one of `others` that fits the polygons; or ""."""
    ids = _distinct(cells[id])
    units = request.units
    for other in others:
        pairs = cells[[other, id]].apply(as_text).drop_duplicates()
        advice = option("--table-id", f"{other},{id}")
        codes = padded_codes(pairs, request.unit_ids)
        if codes is None:
            continue
        if 2 * _count_matches(codes, units[request.unit_id]) >= min(len(codes), len(units)):
            return advice
    titles = [title for title in units if not holds_objects(units[title])]
    for other in others:
        larger = _distinct(cells[other])
        outer, inner = (
            max(titles, key=lambda t: _count_matches(values, units[t])) for values in (larger, ids)
        )
        if (
            outer != inner
            and is_name(larger.iloc[0])
            and _count_matches(larger, units[outer])
            and _count_matches(ids, units[inner])
        ):
            return f"{option('--id', f'{outer},{inner}')} {option('--table-id', f'{other},{id}')}"
    return ""


def check_names(cells: pd.DataFrame, id: str, request: Request, name: str) -> None:
    """Refuse codes that match by chance, as two offices' serial numbers do: the names disagree."""
    if found := _disagreement(cells, id, request):
        raise InputError(f"The codes under {id!r} in {name} are not the polygons': {found}")


def _disagreement(cells: pd.DataFrame, id: str, request: Request) -> str:
    """A message if the table's names and its codes point to different polygons, or else ""."""
    rows = cells[~as_text(cells[id]).duplicated().to_numpy()]
    by_code = match_ids(rows[id], request.unit_ids).positions
    rows = rows[by_code >= 0]
    by_code = by_code[by_code >= 0]
    for ours, theirs in ((a, b) for a in _name_columns(rows) for b in _name_columns(request.units)):
        by_name = match_ids(rows[ours], request.units[theirs]).positions
        differ = (by_name >= 0) & (by_name != by_code)
        if (
            differ.sum() >= max(_FEWEST_TO_JUDGE, len(rows) / 3)
            and differ.sum() > (by_name == by_code).sum()
        ):
            row = rows.iloc[differ.argmax()]
            unit = request.units.iloc[by_code[differ.argmax()]]
            return (
                f"{row[id]} is {row[ours]} in the table, but {unit[theirs]} among the polygons. "
                f"Join by name, as in {option('--table-id', ours)}."
            )
    return ""


def _name_columns(table: pd.DataFrame) -> list[str]:
    """The columns that give most rows a name of their own."""
    texts = {title: _distinct(table[title]) for title in _text_columns(table)}
    return [
        t for t, distinct in texts.items() if 2 * sum(map(is_name, distinct)) > max(len(table), 1)
    ]


def _text_columns(table: pd.DataFrame) -> list[str]:
    """The columns whose first rows hold mostly names, and not codes."""
    return [
        t
        for t in table
        if holds_text(table[t])
        and 2 * sum(map(is_name, as_text(table[t].head(50)))) > min(len(table), 50)
    ]


def _distinct(column: pd.Series) -> pd.Series:
    """A column's distinct texts, without the empty one."""
    text = as_text(column).drop_duplicates()
    return text[text != ""]


def _count_matches(ids: pd.Series, column: pd.Series) -> int:
    """How many of the ids match a value in the column."""
    with recording(silent=True):
        return int((match_ids(ids, _distinct(column)).positions >= 0).sum())

"""FAOSTAT: the web export, and the bulk files, whose years run down or across."""

import re
from dataclasses import replace

import pandas as pd

from geoagg.errors import InputError, option, warn
from geoagg.estimation.labels import id_key
from geoagg.io.tables.cells import Sheet, as_text, column_key, first_column
from geoagg.io.tables.crossed import stacked
from geoagg.io.tables.large import LargeTable
from geoagg.statistics.cube import (
    IS_TOTAL,
    UNIT,
    Cube,
    id_column,
    matches,
    read_cube,
    wanted_rows,
)
from geoagg.statistics.plain import read_plain
from geoagg.statistics.records import Records, Request, choose_years

_HEADERS = {
    "name": ("Area", "Country"),
    "FAO": ("Area Code", "Area Code (FAO)", "Country Code"),
    "M49": ("Area Code (M49)",),
    "ISO": ("Area Code (ISO3)", "Area Code (ISO2)"),
    "item": ("Item Code", "Item Code (FAO)"),
    "CPC": ("Item Code (CPC)",),
}
# China as a whole, its mainland, and its other parts.
_CHINA = {
    "FAO": ("351", "41", "96|128|214"),
    "M49": ("159", "156", "344|446|158"),
    "name": ("China", "China[,;] mainland", "China[,;] (Hong|Macao|Taiwan).*"),
}
_REGIONS = {
    "FAO": r"5\d{3,4}",
    "M49": "1|2|5|9|11|13|14|15|17|18|19|21|29|30|34|35|39|53|54|57|61|97|142|143|145|150|151|154"
    "|155|199|432|722|901|902",
    "name": r"World|(\w+ern |Middle |Central |South-eastern )?(Africa|Americas?|Asia|Europe)"
    r"|South America|Oceania|Caribbean|(Mela|Micro|Poly)nesia|Australia (and|&) New Zealand"
    r"|European Union.*|.* (Countries|States)(?<!United States)",
}
# Groups of crops: the start of their members' CPC codes, and the range of their FAO codes.
_GROUPS = {
    "1714": ("01", 15, 836),
    "1717": ("011", 15, 108),
    "1720": ("015", 116, 149),
    "1723": ("018", 156, 161),
    "1726": ("017", 176, 211),
    "1729": ("0137", 216, 234),
    **dict.fromkeys(["1730", "1732", "1841"], ("014|01921", 236, 339)),
    "1735": ("012", 358, 463),
    "1738": ("013[1-5]", 486, 619),
    "1804": ("0132", 490, 512),
    **dict.fromkeys(["1753", "17530"], ("0192", 767, 821)),
}
_GROUP_NAME = r".*\b(primary|total|equivalent)"
_GAPS = {"M": "", "O": "", "Q": "confidential"}


def recognises(sheet: Sheet) -> bool:
    """Whether the table is FAOSTAT's, or has its area codes. A country code is not enough."""
    codes = first_column(sheet.cells, "Area Code", "Area Code (FAO)", "Area Code (M49)")
    return codes is not None or _has_full_layout(sheet.cells)


def narrow(table: LargeTable, request: Request) -> pd.DataFrame | None:
    """The kinds of row to read of a bulk file: the areas of the years asked for."""
    cells = table.head.cells
    if not _has_full_layout(cells):
        return None
    unit = first_column(cells, "Unit")
    year = first_column(cells, "Year")
    kinds = table.distinct(filter(None, (unit, year)))
    return kinds[wanted_rows(kinds[unit], kinds.get(year), request, table.head.name)]


def read(sheet: Sheet, request: Request) -> Records:
    """The countries' areas, without regions, groups of crops, or China twice."""
    cells = sheet.cells
    columns = _columns(sheet.cells)
    if not _has_full_layout(cells):  # a table made from FAOSTAT's, with its codes
        if (id := first_column(cells, request.id)) is not None:
            cells = cells[_counts_china_once(cells, as_text(cells[id]), request, sheet.name)]
        return read_plain(replace(sheet, cells=cells), request)
    cells = cells.rename(columns={first_column(cells, t): t for t in ("Element", "Item", "Unit")})
    if years := _year_columns(cells):
        cells = _years_down(cells, years, request, sheet.name)
    value = first_column(cells, "Value")
    items = as_text(cells["Item"])
    if flag := first_column(cells, "Flag"):
        gaps = as_text(cells[flag]).map(_GAPS).to_numpy(dtype=object)
        cells = cells.assign(**{value: cells[value].astype(object).where(pd.isna(gaps), gaps)})
    cells = cells.assign(
        **{
            UNIT: as_text(cells["Unit"]),
            IS_TOTAL: items.str.fullmatch(_GROUP_NAME, case=False),
            "item with commas": items.str.replace(";", ","),
        }
    )
    codes = [columns[kind] for kind in ("item", "CPC") if kind in columns]
    cube = Cube(
        value,
        first_column(cells, "Year"),
        {"Item": ["item with commas", *codes], "Element": []},
        _locate,
        names=columns.get("name"),
        usual=("Area harvested", "Area"),
        contains=lambda whole, part: _contains(whole, part, columns),
    )
    return read_cube(replace(sheet, cells=cells), cube, request)


def _columns(cells: pd.DataFrame) -> dict[str, str]:
    """The title of each column in `_HEADERS` that the table has, by its kind."""
    found = {kind: first_column(cells, *names) for kind, names in _HEADERS.items()}
    return {kind: title for kind, title in found.items() if title is not None}


def _has_full_layout(cells: pd.DataFrame) -> bool:
    """Whether the table has FAOSTAT's places, elements, items, units and figures."""
    keys = set(map(column_key, cells))
    has_places = bool(set(_columns(cells)) - {"item", "CPC"})
    has_figures = "value" in keys or bool(_year_columns(cells))
    return {"element", "item", "unit"} <= keys and has_places and has_figures


def _year_columns(cells: pd.DataFrame) -> dict[int, str]:
    return {int(t[1:]): t for t in cells if re.fullmatch(r"Y\d{4}", str(t), re.IGNORECASE)}


def _years_down(
    cells: pd.DataFrame, titles: dict[int, str], request: Request, name: str
) -> pd.DataFrame:
    """A table with years across as one with a row a figure, for the years asked for.

    ``Y2020`` holds the figures, ``Y2020F`` their flags and ``Y2020N`` notes.
    """
    years = list(choose_years(titles, request.years, name))
    flags = cells.reindex(columns=[f"{titles[year]}F" for year in years], fill_value="")
    left = cells[[title for title in cells if not re.match(r"[Yy]\d{4}", str(title))]]
    figures = {"Value": cells[[titles[year] for year in years]], "Flag": flags}
    return stacked(left, {"Year": years}, figures)


def _codes(column: pd.Series) -> pd.Series:
    """The column as text, with numeric codes stripped of leading zeros and apostrophes."""
    text = as_text(column)
    return text.map(
        {code: id_key(code) if code[1:].isdecimal() else code for code in text.unique()}
    )


def _locate(cells: pd.DataFrame, request: Request, name: str) -> pd.Series:
    """The ids of the rows to keep, without regions or China twice.

    FAO's own codes are read only if named, since they look like the M49 codes of others.
    """
    columns = _columns(cells)
    titles = [columns[kind] for kind in ("M49", "ISO") if kind in columns]
    if "M49" in columns:
        import pycountry

        codes = _codes(cells[columns["M49"]])
        countries = {c: pycountry.countries.get(numeric=c.zfill(3)) for c in codes.unique()}
        for title, form in {"ISO3": "alpha_3", "ISO2": "alpha_2"}.items():
            iso = {code: getattr(found, form, f"M49 {code}") for code, found in countries.items()}
            cells = cells.assign(**{title: codes.map(iso)})
            titles = [*titles, title]
    titles += [columns["name"]] if "name" in columns else []
    id = id_column(cells, titles or [columns["FAO"]], request, name)
    fao = columns.get("FAO", id)
    if not request.id_is_given and matches(cells[fao], request) > matches(cells[id], request):
        raise InputError(
            f"The polygons' ids fit {fao!r} in {name} best. Those are FAO's own codes, which look "
            f"like M49 codes. If the polygons have them, say so, as in {option('--table-id', fao)}."
        )
    ids = as_text(cells[id])
    if id == columns.get("name") and not request.matching(ids[ids.str.endswith("mainland")]):
        ids = ids.str.replace(r"^China[,;] mainland$", "China", regex=True)
    ids = ids.mask(_is_china(cells, 1) & (id == columns.get("ISO")), "CN" if "2" in id else "CHN")
    kind = next((kind for kind in _REGIONS if kind in columns), None)
    regions = _code_matches(cells[columns[kind]], _REGIONS[kind]) if kind else ids.eq("")
    if not regions.all():
        regions &= ~ids.isin(request.matching(ids.unique()))
        cells = cells[~regions]
        ids = ids[~regions]
    return ids[_counts_china_once(cells, ids, request, name)]


def _code_matches(column: pd.Series, pattern: str) -> pd.Series:
    """Which cells match the pattern, once their codes are tidied."""
    codes = _codes(column)
    return codes.isin([code for code in codes.unique() if re.fullmatch(pattern, code)])


def _is_china(cells: pd.DataFrame, extent: int) -> pd.Series:
    """Which rows are of China: as a whole (`extent` 0), its mainland (1), or the rest (2)."""
    columns = _columns(cells)
    kind = next((kind for kind in _CHINA if kind in columns), None)
    return (
        _code_matches(cells[columns[kind]], _CHINA[kind][extent])
        if kind
        else pd.Series(False, cells.index)
    )


def _counts_china_once(
    cells: pd.DataFrame, ids: pd.Series, request: Request, name: str
) -> pd.Series:
    """The rows to keep: China's parts, unless the polygons have only the whole."""
    whole, mainland, others = (_is_china(cells, extent) for extent in range(3))
    if not (whole.any() and mainland.any()):
        return pd.Series(True, cells.index)
    has_whole, has_mainland = (matches(ids[rows], request) for rows in (whole, mainland))
    if has_whole and not has_mainland and not matches(ids[others], request):
        return ~(mainland | others)
    if has_whole and set(ids[whole]) != set(ids[mainland]):
        warn(
            f"Left out area {ids[whole].iloc[0]} (China) of {name}: its parts have their own rows."
        )
    return ~whole


def _contains(whole: pd.Series, part: pd.Series, columns: dict[str, str]) -> bool:
    """Whether one row's item is a group that holds the other's. Without codes, it holds any."""
    if not whole[IS_TOTAL]:
        return False
    title = columns.get("CPC", columns.get("item"))
    group, code = (str(row.get(title, "")).lstrip("'F") for row in (whole, part))
    if group not in _GROUPS:
        return not part[IS_TOTAL]
    start, first, last = _GROUPS[group]
    if code in _GROUPS:
        return first <= _GROUPS[code][1] and _GROUPS[code][2] <= last
    if "CPC" in columns:  # every crop's code starts with a zero, which a spreadsheet drops
        return bool(re.match(start, "0" + code.lstrip("0")))
    return code.isdecimal() and first <= int(code) <= last

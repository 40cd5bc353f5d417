"""USDA NASS Quick Stats in its four layouts: web, pivoted web, API and bulk."""

import re
from dataclasses import replace

import pandas as pd

from geoagg.errors import InputError, counted, listing, note, option, warn
from geoagg.estimation.labels import bare_code
from geoagg.io.tables.cells import Sheet, as_text, column_key, folded, is_missing
from geoagg.io.tables.large import LargeTable
from geoagg.settings.measures import ACRE, MEASURES
from geoagg.statistics.records import (
    Records,
    Request,
    choices,
    choose_years,
    read_figures,
    read_years,
    select,
    without_copies,
)

# The web export's headers, and the names that the API and the bulk files give them.
_HEADERS = {
    "Program": "source_desc",
    "Year": "year",
    "Period": "reference_period_desc",
    "Geo Level": "agg_level_desc",
    "State": "state_name",
    "State ANSI": "state_ansi",
    "Ag District Code": "asd_code",
    "County": "county_name",
    "County ANSI": "county_ansi",
    "Commodity": "commodity_desc",
    "Data Item": "short_desc",
    "Domain": "domain_desc",
    "Domain Category": "domaincat_desc",
    "Value": "value",
}
_WEB_NAMES = {column_key(name): web for web, api in _HEADERS.items() for name in (web, api)}
_DIMENSIONS = {"Domain": "TOTAL", "Period": "YEAR", "Program": None, "Domain Category": None}
_PIVOTED = re.compile(r"(.+?)\s+-\s+(?:<b>)?(VALUE|CV \(%\))(?:</b>)?", re.IGNORECASE)
_ACRES = r" - ACRES(?!.*(MEASURED IN|/|AVG|MEDIAN))| - AREA\b.*MEASURED IN ACRES$"
_SQUARE_FEET = r" - (SQ FT(?!.*(MEASURED IN|/))|AREA\b.*MEASURED IN SQ FT$)"
_RATES = r"/|\b(PCT|AVG|MEDIAN|INDEX|YIELD|PRICE|CONDITION|PROGRESS)\b"
_ACRES_PER_SQUARE_FOOT = 0.3048**2 / ACRE
_POOLED_CODE = "998"
_POOLED_NAME = "(?:OTHER|COMBINED).* COUNTIES"

_TOTAL = re.compile(r"[^,]* TOTALS\b|ORCHARDS|FARM OPERATIONS|AG LAND(?: -|, CROPLAND|, IRRIG)")
_SEPARATE_TOTAL = r"(FIELD CROP|VEGETABLE|BERRY|CITRUS|NON-CITRUS|TREE NUT) TOTALS"
_UNCROPPED = r"AG LAND, (PASTURELAND|WOODLAND)"


def recognises(sheet: Sheet) -> bool:
    """Whether the table has the columns of a Quick Stats export."""
    headers = {_web_name(name) for name in sheet.cells}
    pivoted = any(_PIVOTED.fullmatch(str(name)) for name in sheet.cells)
    return "State ANSI" in headers and (pivoted or {"Data Item", "Value"} <= headers)


def read(sheet: Sheet, request: Request) -> Records:
    """Acres or a count for each place, item and year. The units are states or counties."""
    name = sheet.name
    cells, classes, years = _choose_rows(sheet.cells, request, name)
    _warn_of_totals(list(classes), name)
    groups = cells.groupby(["Data Item", "Year"])
    cells = without_copies(pd.concat(_one_series(group, name) for _, group in groups), name)

    measure = MEASURES[request.values or "acres"]
    figures = read_figures(
        cells["Value"], _with_usual_decimal(sheet, cells), measure, request.blank
    )
    in_feet = cells["Data Item"].map(lambda item: bool(re.search(_SQUARE_FEET, item)))
    figures["value"] *= in_feet.map({True: _ACRES_PER_SQUARE_FOOT, False: 1}).to_numpy()
    rows = figures.assign(
        **_places(cells),
        **{"class": cells["Data Item"].map(classes).to_numpy()},
        year=cells["Year"].to_numpy(),
        program=cells["Program"].to_numpy(),
    )
    note(f"{name} is a NASS export. Read {choices(classes)} for {listing(years, most=30)}.")
    key = ",".join(str(t) for t in sheet.cells if _web_name(t) in ("State ANSI", "County ANSI"))
    return Records(rows, name, measure, tuple(classes.values()), id=key, is_fips=True)


def narrow(table: LargeTable, request: Request) -> pd.DataFrame | None:
    """The items and years to read of a bulk file."""
    headers = {_web_name(name): name for name in table.head.cells}
    keys = ["Data Item", "Year", "Geo Level", *map(_web_name, request.where)]
    if not set(keys) <= set(headers):
        return None
    kinds = table.distinct([headers[key] for key in keys])
    return kinds.loc[_choose_rows(kinds, request, table.head.name)[0].index]


def _choose_rows(
    cells: pd.DataFrame, request: Request, name: str
) -> tuple[pd.DataFrame, dict[str, str], tuple[int, ...]]:
    """The rows of the items and years asked for, each item's class, and the years."""
    if request.values not in (None, "acres", "count"):
        raise InputError(f"{name} is a NASS export in acres, not {request.values}. Drop --values.")
    by_state = all(len(bare_code(id)) <= 2 for id in request.unit_ids)
    cells = _in_web_layout(cells)
    cells = select(cells, {_web_name(key): value for key, value in request.where.items()}, name)
    cells = _at_levels(cells, ("STATE",) if by_state else ("COUNTY", "STATE"), name)
    cells = cells.assign(Year=read_years(cells["Year"], name))
    classes = _class_names(_choose_items(cells, request, name))
    cells = cells[cells["Data Item"].isin(classes)]
    years = choose_years(_finest(cells)["Year"], request.years, name)
    return cells[cells["Year"].isin(years)], classes, years


def _web_name(header: str) -> str:
    return _WEB_NAMES.get(column_key(header), header)


def _in_web_layout(cells: pd.DataFrame) -> pd.DataFrame:
    """The cells of any layout under all the web export's headers, with tidy labels."""
    cells = cells.rename(columns=_web_name)
    if "Data Item" not in cells:
        cells = _unpivoted(cells)
    cells = cells.assign(**{name: "" for name in _HEADERS if name not in cells})
    labels = {name: _tidy_label(cells[name]) for name in _HEADERS if name != "Value"}
    return cells.assign(**labels)


def _tidy_label(column: pd.Series) -> pd.Series:
    """A column in upper case, as NASS writes it, without the NA that R leaves in empty cells."""
    rows, distinct = pd.factorize(as_text(column))
    text = pd.Series(distinct).str.normalize("NFKC").str.upper()
    text = text.str.replace(r"\s+", " ", regex=True)
    return text.mask(is_missing(text), "").take(rows).set_axis(column.index)


def _unpivoted(cells: pd.DataFrame) -> pd.DataFrame:
    """A table with a column for each item as one with a row a figure."""
    pivoted = {name: found for name in cells if (found := _PIVOTED.fullmatch(str(name)))}
    fixed = cells.drop(columns=list(pivoted))
    by_item = (
        fixed.assign(**{"Data Item": found[1], "Value": cells[name]})[as_text(cells[name]) != ""]
        for name, found in pivoted.items()
        if found[2].upper() == "VALUE"
    )
    return pd.concat(by_item)


def _at_levels(cells: pd.DataFrame, levels: tuple[str, ...], name: str) -> pd.DataFrame:
    """The rows at these geographic levels, with a note of the others."""
    implied = cells["County"].add(cells["County ANSI"]).ne("").map({True: "COUNTY", False: "STATE"})
    level = cells["Geo Level"].where(cells["Geo Level"] != "", implied.to_numpy())
    used = level.isin(levels)
    if not used.any():
        raise InputError(
            f"{name} has figures at the level {choices(level)}. "
            f"Export them by {' or '.join(levels).lower()} instead."
        )
    if not used.all():
        note(
            f"Left out {counted((~used).sum(), 'row')} of {name} at the level "
            f"{choices(level[~used])}, which would count the same land twice."
        )
    return cells.assign(**{"Geo Level": level})[used]


def _finest(cells: pd.DataFrame) -> pd.DataFrame:
    """The county rows, if there are any: state totals follow whatever is chosen for them."""
    counties = cells[cells["Geo Level"] == "COUNTY"]
    return counties if len(counties) else cells


def _is_area(item: str) -> bool:
    return bool(re.search(f"{_ACRES}|{_SQUARE_FEET}", item))


def _is_count(item: str) -> bool:
    return not (_is_area(item) or re.search(_RATES, item.partition(" - ")[2]))


_KINDS = (
    (_is_area, "an area of land", "areas", "an item in acres"),
    (_is_count, "a count", "counts", "an item of production or inventory"),
)


def _choose_items(cells: pd.DataFrame, request: Request, name: str) -> list[str]:
    """The data items to read: those of --item or --classes, or else the only one that fits."""
    present = list(cells["Data Item"].unique())
    if request.years and len(dated := cells[cells["Year"].isin(request.years)]):
        cells = dated
    fits, kind, kinds, example = _KINDS[request.values == "count"]
    offered = [item for item in _finest(cells)["Data Item"].unique() if fits(item)]
    advice = f"Choose with --item from {choices(offered)}." if offered else f"Export {example}."
    items = [_find_item(wanted, present, offered, name, advice) for wanted in request.items]
    if refused := [item for item in items if not fits(item)] or ([] if offered else present):
        raise InputError(f"{choices(refused)} in {name} is not {kind}. {advice}")
    offered = _likeliest(offered)
    if request.classes:
        return [_item_for_class(label, items or offered, name) for label in request.classes]
    if not items and len(offered) > 1:
        raise InputError(f"{name} has {len(offered)} items that are {kinds}. {advice}")
    return list(dict.fromkeys(items)) or offered


def _likeliest(items: list[str]) -> list[str]:
    """The items other than dollars and numbers of farms, or all if there are no others."""
    return [item for item in items if not re.search(r"\$| - OPERATIONS", item)] or items


def _find_item(wanted: str, present: list[str], offered: list[str], name: str, advice: str) -> str:
    """The item of that name, or the only one that holds those words."""
    exact = [item for item in present if folded(item) == folded(wanted)]
    words = re.compile(rf"\b{re.escape(folded(wanted))}")
    similar = [item for item in present if words.search(item.lower())]
    found = exact or _likeliest([item for item in similar if item in offered]) or similar
    if len(found) != 1:
        count = "several items" if found else "no item"
        raise InputError(f"{name} has {count} called {wanted!r}. {advice}")
    return found[0]


def _item_for_class(label: str, items: list[str], name: str) -> str:
    """The one item that a class name means."""
    found = [item for item in items if column_key(label) in map(column_key, _names_for(item))]
    if len(found) != 1:
        raise InputError(
            f"The class {label!r} fits {counted(len(found), 'item')} of {name}. "
            f"Choose with --item from {choices(found or items)}."
        )
    return found[0]


def _names_for(item: str) -> tuple[str, str]:
    """An item's short and full class names, such as ``wheat`` and ``wheat_winter``."""
    crop = item.split(" - ")[0].lower()
    return crop.split(",")[0], re.sub(r"\W+", "_", crop).strip("_")


def _class_names(items: list[str]) -> dict[str, str]:
    """Each item's class: its commodity, or a fuller name where two items share one.

    Refuses items that count the same land.
    """
    names = {}
    for item in items:
        short, full = _names_for(item)
        siblings = [other for other in items if other != item and _names_for(other)[0] == short]
        for other in items:
            if other != item and _share_land(item, other):
                raise InputError(
                    f"{item!r} and {other!r} count the same land. Choose one of them with --item."
                )
        names[item] = full if siblings else short
    return names


def _share_land(item: str, other: str) -> bool:
    """Whether some land is counted under both items."""
    (crop, *kinds), (other_crop, *other_kinds) = (
        i.split(" - ")[0].split(", ") for i in (item, other)
    )
    if crop == other_crop:
        return set(kinds) <= set(other_kinds)
    apart = {"ALFALFA", "(EXCL ALFALFA)"} <= {*kinds, *other_kinds}
    return crop == "HAY & HAYLAGE" and other_crop in ("HAY", "HAYLAGE") and not apart


def _warn_of_totals(items: list[str], name: str) -> None:
    """Warn of a total that may hold other chosen items. An export does not say which it holds."""
    for total in filter(_TOTAL.match, items):
        others = [item for item in items if item != total]
        if re.match(_SEPARATE_TOTAL, total):
            others = [item for item in others if not re.match(_SEPARATE_TOTAL, item)]
        if others := [item for item in others if not re.match(_UNCROPPED, item)]:
            warn(
                f"{total!r} in {name} is a total of crops. If it includes {choices(others)}, that "
                "land is counted twice: leave one out of --item."
            )


def _one_series(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """The rows of one item and year, narrowed to one program, period and domain."""
    for dimension, usual in _DIMENSIONS.items():
        present = list(_finest(cells)[dimension].unique())
        if len(present) > 1 and usual not in present:
            raise InputError(
                f"{name} has {cells['Data Item'].iloc[0]!r} for {cells['Year'].iloc[0]} under "
                f"several values of {dimension}: {choices(present)}. They are never added up. "
                f"Choose one, as in {option('--where', f'{dimension}={present[0]}')}."
            )
        chosen = usual if usual in present else present[0]
        if len(present) > 1:
            others = choices(value for value in present if value != chosen)
            note(f"Used the {dimension} {chosen!r} of {name}, and left out {others}.")
        elif dimension == "Domain" and chosen not in (usual, ""):
            warn(f"{name} has only the Domain {chosen!r}, which is part of the crop's total area.")
        cells = cells[cells[dimension] == chosen]
    return cells


def _with_usual_decimal(sheet: Sheet, cells: pd.DataFrame) -> Sheet:
    """The sheet with a point as its usual decimal mark, unless its figures put that in doubt.

    NASS writes 87,230. Only 87.230, from a spreadsheet abroad, leaves the mark in doubt.
    """
    rewritten = as_text(cells["Value"]).str.fullmatch(r"\d{1,3}\.\d{3}").any()
    return sheet if rewritten else replace(sheet, usual_decimal=".")


def _places(cells: pd.DataFrame) -> dict[str, object]:
    """The columns `place`, `parent`, `pooled` and `district` of `Records`.

    A place goes by its FIPS code, or by its name if it has none, as Alaska's census areas do.
    """
    state, county = (cells[name].map(bare_code) for name in ("State ANSI", "County ANSI"))
    state = state.str.zfill(2).where(state != "", cells["State"])
    is_county = cells["Geo Level"] == "COUNTY"
    pooled = is_county & (county.eq(_POOLED_CODE) | cells["County"].str.contains(_POOLED_NAME))
    code = (state + county.str.zfill(3)).where(county != "", state + " " + cells["County"])
    return {
        "place": code.where(is_county & ~pooled, state).to_numpy(),
        "parent": state.where(is_county & ~pooled, "").to_numpy(),
        "pooled": pooled.to_numpy(),
        "district": cells["Ag District Code"].map(bare_code).to_numpy(),
    }

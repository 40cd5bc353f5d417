"""GENESIS, as Destatis, the Regionaldatenbank and the Länder run it: tables and flat files."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from geoagg.io.tables.cells import Sheet, as_text
from geoagg.io.tables.crossed import respelt, spread_down, spread_right, stacked, text_rows
from geoagg.io.tables.measures import is_only_measure, stated
from geoagg.io.tables.numbers import is_figure
from geoagg.statistics.cube import IS_TOTAL, UNIT, Cube, id_column, is_area, read_cube
from geoagg.statistics.records import Records, Request

_DATE = r"(?:\d\d\.\d\d\.)?(?:19|20)\d\d(?:-\d\d-\d\d.*)?"
_CODE = r"DG|\d{1,12}"
_RULE = r"_{5,}"
_REGIONAL = r"DINSG|DLAND\w*|REGBEZ\w*|KREISE\w*|GEMEIN\w*|GEO\w+"
_ALL = "Insgesamt"
_SAYS_NOTHING = r"(?i)^(insgesamt|zusammen|total|davon|darunter|(anbau|boden)?fl(ä|ae)che)$"
_FLAGS = ("", "e", "p", "r", "s", "v", "()")  # of a figure's quality, in a column of their own
# Nothing there; unknown or secret; not reliable enough; not meaningful.
_SYMBOLS = {"-": "0", ".": "confidential", "/": "withheld", "x": ".."}
_STATES = """Schleswig-Holstein Hamburg Niedersachsen Bremen Nordrhein-Westfalen Hessen
Rheinland-Pfalz Baden-Württemberg Bayern Saarland Berlin Brandenburg Mecklenburg-Vorpommern Sachsen
Sachsen-Anhalt Thüringen"""
_STATE_CODES = {name: f"{i:02}" for i, name in enumerate(_STATES.split(), 1)} | {
    "Deutschland": "DG"
}
_FLAT_HEADERS = {
    "Zeit": "time",
    "Merkmal_Code": "variable_code",
    "Auspraegung_Code": "variable_attribute_code",
    "Auspraegung_Label": "variable_attribute_label",
}


def recognises(sheet: Sheet) -> bool:
    names = set(map(_new_name, sheet.cells))
    return {"time", "1_variable_code", "1_variable_attribute_label"} <= names


def unfold(grid: pd.DataFrame) -> pd.DataFrame | None:
    """A cross table in the columns of a flat file, or None if the grid is not one.

    The table lies between its titles and a rule of underscores.
    """
    if grid.shape[1] < 2:
        return None
    starts = as_text(grid[0])
    ruled = starts.str.fullmatch(_RULE).to_numpy()
    is_titled = starts.head(3).str.match(r"(GENESIS-)?Tabelle: ?\d{5}").any()
    if not (ruled.any() or is_titled):
        return None
    grid = grid.iloc[: ruled.argmax() if ruled.any() else None]
    rows = text_rows(grid)
    first = next((i for i, row in enumerate(rows) if _is_data(row)), None)
    if first is None:
        return None
    used = [
        not all(cell in _FLAGS for cell in column) for column in zip(*rows[first:], strict=True)
    ]
    titles = " ".join(row[0] for row in rows[:first] if not any(row[1:]))
    dates = pd.Series(map("".join, rows), grid.index).str.extract(rf"^(?:\w+:? )?({_DATE})$")[0]
    grid = grid.loc[:, used]
    rows = [list(compress(row, used)) for row in rows]
    left = _first_figure_column(list(filter(_is_data, rows[first:])), rows[:first])
    head = [row for row in rows[:first] if any(row[left:])]
    # A plain table names its columns of ids in the last row of its header.
    if not left or not head or (not is_titled and (len(head) < 2 or any(head[-1][:left]))):
        return None
    body = grid.iloc[first:]
    body = body[body.iloc[:, left:].ne("").any(axis=1) & dates[body.index].isna()]
    down = {f"down {i}": spread_down(body.iloc[:, i]) for i in range(left)}
    across = spread_right([row[left:] for row in head])
    if _are_units(head[-1][left:]):  # merged over all columns, whatever stands above
        across[-1] = spread_right([head[-1][left:]])[0]
    above = {f"across {i}": row for i, row in enumerate(across)}
    dated = {"dated": spread_down(dates)[body.index]}
    table = stacked(down | dated, above, {"value": body.iloc[:, left:]})
    return _as_flat(table, [*above, *down], titles)


def read(sheet: Sheet, request: Request) -> Records:
    """Read the figures asked for from a flat file.

    A class is a path of headings, such as Vegetation, Wald, and goes by the last of them.
    """
    cells = _values_down(sheet.cells.rename(columns=_new_name))
    kinds = {t[:-5]: as_text(cells[t]) for t in cells if re.fullmatch(r"\d+_variable_code", t)}
    regional = [
        variable for variable, codes in kinds.items() if codes.str.fullmatch(_REGIONAL).all()
    ]
    place = regional[-1] if regional else next(iter(kinds))
    others = [
        f"{variable}_attribute_label" for variable in kinds if variable not in (place, *regional)
    ]
    headings = ["value_variable_label", *others]
    units = as_text(cells["value_unit"])
    cells = cells.assign(
        AGS=as_text(cells[f"{place}_attribute_code"]),
        Name=as_text(cells[f"{place}_attribute_label"]),
        value=respelt(cells["value"], lambda cell: _SYMBOLS.get(cell, cell.strip("()"))),
        **{UNIT: units},
        **_class_columns(cells[headings].apply(as_text), is_area(units, request).to_numpy()),
    )
    cube = Cube(
        "value",
        "time" if cells["time"].ne("").any() else None,
        {"class": ["path", "also called"]},
        _locate,
        contains=lambda whole, part: set(whole["steps"]) < set(part["steps"]),
        nests=True,
    )
    request = replace(
        request,
        id=_new_name(request.id),
        where={_new_name(title): wanted for title, wanted in request.where.items()},
        columns={},
    )
    return read_cube(replace(sheet, cells=cells), cube, request)


def _new_name(title: object) -> str:
    """A flat file's header as the newer, English format has it."""
    name = re.sub(r"^\d+_", "", str(title))
    return str(title).removesuffix(name) + _FLAT_HEADERS.get(name, name)


def _values_down(cells: pd.DataFrame) -> pd.DataFrame:
    """The cells with a row a figure.

    The older flat files have a column a variable, called ``CODE__Label__unit``.
    """
    if "value" in cells:
        return cells
    titles = [title for title in cells if title.count("__") >= 2 and not title.endswith("__q")]
    parts = [[part.replace("_", " ") for part in title.split("__")] for title in titles]
    above = {"value_variable_label": [p[1] for p in parts], "value_unit": [p[-1] for p in parts]}
    return stacked(cells.drop(columns=titles), above, {"value": cells[titles]})


def _is_figure(cell: str) -> bool:
    return cell in _SYMBOLS or is_figure(cell.strip("()"))


def _is_data(row: list[str]) -> bool:
    """Whether the row has a label and figures that are not all years, or a key before a name."""
    cells = [cell for cell in row if cell not in _FLAGS]
    if len(cells) < 2 or all(map(_is_figure, cells)):
        return False
    numbers = [cell for cell in cells if not re.fullmatch(_DATE, cell)]
    has_key = len(cells) > 2 and any(re.fullmatch(_CODE, cell) for cell in numbers[:1])
    return has_key or (_is_figure(cells[-1]) and any(map(_is_figure, numbers)))


def _first_figure_column(data: list[list[str]], above: list[list[str]]) -> int:
    """The position of the first column of figures: after labels, and years with no heading."""
    columns = list(zip(*data, strict=True))
    labels = [
        i
        for i, column in enumerate(columns)
        if 2 * sum(map(_is_figure, column)) < sum(map(bool, column))
    ]
    left = max(labels, default=-1) + 1
    while left < len(columns) - 1 and not any(row[left] for row in above):
        left += 1
    return left


def _are_units(cells: Iterable[str]) -> bool:
    """Whether the headings only give units: ``ha`` or ``Anbaufläche (ha)``, not ``Weizen (ha)``."""
    texts = [text for text in cells if text]
    has_unit = [text for text in texts if stated(text).has_unit]
    return bool(has_unit) and all(map(is_only_measure, has_unit))


def _as_flat(table: pd.DataFrame, headings: list[str], title: str) -> pd.DataFrame | None:
    """A stacked cross table in the columns of a flat file, or None if it has no places.

    The years, places and units are told from the other headings by their cells.
    """

    def take(fits: Callable[[pd.Series], object]) -> pd.Series | None:
        """Remove from `headings` the first whose distinct cells fit, and return its column."""
        found = (h for h in headings if fits(table[h].drop_duplicates()))
        heading = next(found, None)
        return None if heading is None else table[headings.pop(headings.index(heading))]

    years = take(lambda cells: cells.str.fullmatch(_DATE).all())
    codes = take(lambda cells: "down" in cells.name and cells.str.fullmatch(_CODE).mean() > 0.5)
    if codes is not None:
        following = table.columns[table.columns.get_loc(codes.name) + 1]
        names = take(lambda cells: cells.name == following)
    elif (names := take(lambda cells: cells.isin(_STATE_CODES).mean() >= 0.5)) is not None:
        codes = names.replace(_STATE_CODES | {"Insgesamt": "DG"})
    else:
        return None
    units = take(_are_units)
    said = {text for text in re.findall(r"\(([^()]*)\)", title) if stated(text).has_unit}
    flat = {
        "time": table["dated"] if years is None else years,
        "value": table["value"],
        "value_unit": (said.pop() if len(said) == 1 else "") if units is None else units,
        "value_variable_label": "",
        "1_variable_code": "KREISE",
        "1_variable_attribute_code": codes,
        "1_variable_attribute_label": codes if names is None else names,
    }
    for number, heading in enumerate(headings, 2):
        flat[f"{number}_variable_code"] = ""
        flat[f"{number}_variable_attribute_label"] = table[heading]
    return pd.DataFrame(flat)


def _class_columns(headings: pd.DataFrame, are_areas: np.ndarray) -> dict[str, object]:
    """The columns that describe each row's class.

    Its `steps` are the headings that tell it from the other areas, and its `path` joins them.
    """
    rows, distinct = pd.factorize(pd.MultiIndex.from_frame(headings))
    varies = headings[are_areas].nunique() > 1
    said = [[re.sub(_SAYS_NOTHING, "", text) for text in row] for row in distinct]
    steps = [tuple(dict.fromkeys(filter(None, compress(row, varies)))) for row in said]
    last = [
        (row or [_ALL, *filter(None, texts)])[-1] for row, texts in zip(steps, said, strict=True)
    ]
    table = pd.DataFrame({"class": last, "steps": steps, "path": map(" / ".join, steps)})
    is_total = table["path"].eq("")
    paths = table.iloc[np.unique(rows[are_areas])].groupby("class")["path"].nunique()
    table["class"] = table["class"].mask(table["class"].map(paths).gt(1) & ~is_total, table["path"])
    short = table["class"].str.replace(" (zusammen|insgesamt)$", "", regex=True)
    table = table.assign(**{IS_TOTAL: is_total, "also called": short.mask(is_total, _ALL)})
    return {title: column.array[rows] for title, column in table.items()}


def _locate(cells: pd.DataFrame, request: Request, name: str) -> pd.Series:
    """The ids of the rows at the polygons' level and above it.

    Codes are respelt as the polygons': Hamburg is 02 in the table, and 02000 on maps.
    """
    if not (is_country := cells["AGS"].eq("DG")).all():
        cells = cells[~is_country]
    codes = respelt(cells["AGS"], _with_zero)
    units = set(map(_with_zero, request.unit_ids))
    width = max(map(len, units))
    padded = {code.ljust(width, "0"): code for code in sorted(codes.unique(), key=len)}
    unit_of_code = {code: unit for unit, code in padded.items() if unit in units}
    # A municipality's ARS is its AGS with four more digits in the middle.
    unit_of_code |= {unit[:5] + unit[9:]: unit for unit in units if len(unit) == 12}
    codes = as_text(respelt(codes, lambda code: unit_of_code.get(code, code)))
    cells = cells.assign(AGS=codes)
    titles = ("Name", "AGS") if request.unit_ids[0].isdecimal() else ("AGS", "Name")
    if (id := id_column(cells, titles, request, name)) != "AGS":
        return as_text(cells[id])
    # Districts that were merged away stay in the table, with a dash for every figure.
    is_empty = as_text(cells["value"]).eq("0").groupby(codes).transform("all")
    return as_text(cells[id])[codes.isin(units) | ((codes.str.len() <= width) & ~is_empty)]


def _with_zero(code: str) -> str:
    """A regional key, with its leading zero if that was lost.

    Keys have 2, 3, 5, 8, 9 or 12 digits, and start with a state from 01 to 16.
    """
    is_short = len(code) in (1, 4, 7, 11) or code[:2] > "16"
    return f"0{code}" if code.isdecimal() and is_short else code

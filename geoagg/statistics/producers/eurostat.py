"""Eurostat: TSV with its packed dimensions, SDMX-CSV, and the Data Browser's workbooks."""

import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise, takewhile

import pandas as pd

from geoagg.errors import InputError, listing, note
from geoagg.io.tables.cells import Sheet, as_text, cell_text, column_key, first_column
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
from geoagg.statistics.cube import UNIT, Cube, id_column, matches, read_cube, wanted_rows
from geoagg.statistics.plain import read_plain
from geoagg.statistics.records import Records, Request, choose_years

_PACKED = re.compile(r"((?:\w+,)*\w+)\\time(?:_?period)?", re.IGNORECASE)
_FLAGGED = re.compile(r"(:|[\d.,]+)? *([bcdefimnprsuz]*)(?: ?@([A-Z]))?")
_HEADING = re.compile(r"(\w+) \((Codes|Labels)\)|TIME")
_TIME = "TIME_PERIOD"
_VALUE = "OBS_VALUE"
_FLAG = "OBS_FLAG"
_CODES = {
    "Crops": "crops",
    "Structure of production": "strucpro",
    "Unit of measure": "unit",
    "Geopolitical entity (reporting)": "geo",
    "Time": _TIME,
}
_OTHER_HEADERS = {
    **dict.fromkeys(["time", "timeperiod"], _TIME),
    **dict.fromkeys(["obsvalue", "value", "values"], _VALUE),
    **dict.fromkeys(["obsflag", "flags", "flagandfootnotes"], _FLAG),
    **{code: code for code in ("geo", "crops", "strucpro", "unit")},
}
_NO_DIMENSION = r"geo.*|time.*|obs.*|conf.*|dataflow|lastupdate|structure(id|name)?|action|.*label"
_USUAL = (r"AR(_THS_HA)?|Area \(.*", r"MA|MAR_THS_HA|Main area.*")
_STRUCPRO_UNITS = {
    "AR|MA": "1000 ha",
    "PR(_HU_EU)?": "1000 t",
    "YI(_HU_EU)?": "t/ha",
    "HU(_EU)?": "%",
}
_UNIONS = r"E[UA](\d.*|_.*)?|EFTA|EEA.*|European .*|Euro area.*"
# The letters that start the codes of the crops in each kind of land.
_LAND = {"UAA": "[A-Z]", "ARA": r"[CPRIGVSNEQ]\d|ARA9", "PECR": r"[FTWOLH]\d|PECR9"}


def recognises(sheet: Sheet) -> bool:
    names = [column_key(_without_label(title)) for title in sheet.cells]
    has_geo = bool({"geo", "geo(codes)", "geo(labels)"} & set(names))
    is_long = {"timeperiod", "obsvalue"} <= set(names) or (
        "strucpro" in names and bool({"value", "values"} & set(names))
    )
    return any(map(_PACKED.fullmatch, names)) or (
        has_geo and (is_long or any(map(YEAR.fullmatch, names)))
    )


def unfold(grid: pd.DataFrame) -> pd.DataFrame | None:
    """A sheet of the Data Browser with a row a figure, or None if the grid is not one.

    Each column of figures may be followed by one of flags.
    """
    rows = text_rows(grid.head(40))
    marked = [i for i, row in enumerate(rows) if row and _HEADING.fullmatch(row[0])]
    if len(marked) < 2:
        return None
    last = marked[-1]
    left = len(list(takewhile(_HEADING.fullmatch, rows[last])))
    body = with_figures(grid.iloc[last + 1 :], left, r"Special value|\w+ flags|:$")
    titles = [i for i in range(left, grid.shape[1]) if any(rows[j][i] for j in marked[:-1])]
    if body.empty or not titles or any(rows[last][left:]):
        return None
    headings = spread_right([[rows[j][i] for i in titles] for j in marked[:-1]])
    above = {_title(rows[j][0]): row for j, row in zip(marked, headings, strict=False)}
    for title, *cells in rows[: marked[0]]:
        if (member := next(filter(None, cells), "")) and title and not title.endswith(":"):
            above |= {
                t: [cell] * len(titles) for t, cell in _sheet_dimension(title, member).items()
            }
    flags = body.reindex(columns=[i + 1 if i + 1 not in titles else -i for i in titles])
    stub = {_title(rows[last][i]): spread_down(body[i]) for i in range(left)}
    return stacked(stub, above, {_VALUE: body[titles], _FLAG: flags.fillna("")})


def narrow(table: LargeTable, request: Request) -> pd.DataFrame | None:
    """The kinds of row to read of a bulk file: areas, of the years asked for if those run down."""
    head = table.head
    wanted = ("strucpro", "unit", _TIME)
    titles = [t for t in head.cells if _PACKED.fullmatch(t) or _without_label(t) in wanted]
    if not titles:
        return None
    kinds = table.distinct(titles)
    cells = _by_dimension(kinds, head.name)
    return kinds[wanted_rows(_units(cells), cells.get(_TIME), request, head.name)]


def read(sheet: Sheet, request: Request) -> Records:
    """Read the figures asked for, after giving each dimension a column and removing flags."""
    name = sheet.name
    is_packed = bool(_PACKED.fullmatch(str(sheet.cells.columns[0])))
    sheet = replace(sheet, decimal=sheet.decimal or ("." if is_packed else None))
    cells = _by_dimension(sheet.cells, name)
    years = {int(title): title for title in cells if YEAR.fullmatch(title)}
    if years and not ("geo" in cells and {"crops", "strucpro", "unit"} & set(cells)):
        # Hardly more than ids by years, which the plain reader has more ways to understand.
        cells = cells.copy(deep=False)
        for title in years.values():
            cells[title] = _unflagged(cells[title], name)
        return read_plain(replace(sheet, cells=cells), request)
    if years:
        chosen = list(choose_years(years, request.years, name))
        figures = cells[[years[year] for year in chosen]]
        cells = stacked(
            cells.drop(columns=list(years.values())), {_TIME: chosen}, {_VALUE: figures}
        )
    cells = cells.assign(**{UNIT: _units(cells), _VALUE: _unflagged(_flagged(cells), name)})
    dimensions = {
        title: [own for own in [f"{title} label"] if own in cells]
        for title in cells
        if title not in (UNIT, "unit") and not re.fullmatch(_NO_DIMENSION, column_key(title))
    }
    is_browser = bool({"GEO (Codes)", "GEO (Labels)"} & set(cells))
    cube = Cube(
        _VALUE,
        _TIME if _TIME in cells else None,
        dimensions,
        _locate,
        usual=_USUAL,
        contains=_contains,
        spelt_as_asked=is_browser,
    )
    columns = {role: _standard_header(title) for role, title in request.columns.items()}
    where = {
        _standard_header(title): _as_code(cells, title, cell)
        for title, cell in request.where.items()
    }
    return read_cube(
        replace(sheet, cells=cells), cube, replace(request, where=where, columns=columns)
    )


def _without_label(title: object) -> str:
    """A header without the label after its code: ``geo``, of ``geo: Geopolitical entity``."""
    return re.sub(r"^(\w+): ?[A-Z].*", r"\1", cell_text(title))


def _standard_header(title: object) -> str:
    """The name that this module uses for a column, in whichever layout it came."""
    bare = _without_label(title)
    return _OTHER_HEADERS.get(column_key(bare), bare)


def _title(heading: str) -> str:
    """The column for one of the Data Browser's headings, such as ``CROPS (Labels)``."""
    code, _, kind = heading.partition(" ")
    if code in ("GEO", "TIME"):
        return heading if code == "GEO" else _TIME
    return code.lower() + " label" * (kind == "(Labels)")


def _sheet_dimension(title: str, member: str) -> dict[str, str]:
    """The columns and cells that a line above the table gives to all its rows.

    Such a line is ``Crops [CROPS]``, ``Barley [C1300]``.
    """
    (name, _, code), (label, _, member) = (t.rstrip("]").partition(" [") for t in (title, member))
    code = _CODES.get(name, code.lower() or name)
    if code in ("geo", _TIME):
        return {"GEO (Codes)" if code == "geo" else code: member or label}
    return {code: member or label, f"{code} label": label}


def _by_dimension(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """The cells with a column for each dimension, and one of labels such as ``crops label``."""
    if packed := _PACKED.fullmatch(str(cells.columns[0])):
        dimensions = _unpacked(as_text(cells.iloc[:, 0]), packed[1].split(","), name)
        cells = pd.concat([dimensions, cells.iloc[:, 1:]], axis=1)
    titles = {t: found[1] if (found := _PACKED.fullmatch(str(t))) else t for t in cells}
    if "STRUCTURE_NAME" in cells:  # each column of codes has one of labels after it
        paired = list(cells)[list(cells).index("STRUCTURE_NAME") + 1 :]
        for code, label in pairwise(paired):
            if " " not in code and (code.islower() or code.isupper()) and label != label.upper():
                titles[label] = f"{code} label"
    cells = cells.rename(
        columns={title: _standard_header(renamed) for title, renamed in titles.items()}
    )
    for title in list(cells):
        if (code := title.removesuffix(" label")) not in cells:
            cells = cells.assign(**{code: cells[title]})
        elif (text := as_text(cells[title])).str.match(r"[\w-]+: ?\w").all():  # "C1300:Barley"
            codes, _, labels = (column for _, column in text.str.partition(":").items())
            cells = cells.assign(**{title: codes, f"{title} label": labels.str.strip()})
    return cells


def _unpacked(packed: pd.Series, names: list[str], name: str) -> pd.DataFrame:
    """Split TSV's first column, of codes joined by commas, into the columns `names`."""
    if len(broken := packed[packed.str.count(",") != len(names) - 1]):
        raise InputError(
            f"Row {broken.index[0]} of {name} starts with {broken.iloc[0]!r}, "
            f"which should hold {listing(names, most=12)}. Download the table again."
        )
    return packed.str.split(",", expand=True).set_axis(names, axis=1)


def _as_code(cells: pd.DataFrame, title: str, wanted: object) -> object:
    """The code of a value in `where`, which may be given as its label or as ``CODE:label``."""
    if (label := f"{_standard_header(title)} label") not in cells or not isinstance(wanted, str):
        return wanted
    codes = dict(cells[[label, _standard_header(title)]].drop_duplicates().to_numpy())
    return codes.get(wanted, wanted.partition(":")[0])


def _units(cells: pd.DataFrame) -> pd.Series:
    """Each row's unit of measure: from ``unit``, or in the crop tables from ``strucpro``."""
    title = first_column(cells, "unit", "strucpro")
    units = as_text(cells[title]) if title else pd.Series("", cells.index)
    for codes, unit in _STRUCPRO_UNITS.items():
        units = units.mask(units.str.fullmatch(codes), units + f" ({unit})")
    return units


def _flagged(cells: pd.DataFrame) -> pd.Series:
    """The figures, with ``: c`` or ``0 n`` as in TSV where a column of flags says so."""
    flags = pd.Series("", cells.index)
    for title in (_FLAG, "CONF_STATUS"):
        flags += " " + as_text(cells[title]).str.lower() if title in cells else ""
    letters = r" [a-z]{{0,2}}{}[a-z]{{0,2}}(?:$|[ :])".format
    figures = as_text(cells[_VALUE])
    is_withheld = figures.isin(["", ":"]) & flags.str.contains(f"confidential|{letters('c')}")
    is_trace = figures.str.fullmatch(r"0[.,]?0*") & flags.str.contains(f"signif|{letters('n')}")
    return cells[_VALUE].astype(object).mask(is_withheld, ": c").mask(is_trace, "0 n")


def _unflagged(column: pd.Series, name: str) -> pd.Series:
    """The figures without their flags, but as symbols if confidential or a trace."""
    flags: Counter[str] = Counter()
    counts = as_text(column).value_counts()

    def figure(cell: str) -> str:
        if not (found := _FLAGGED.fullmatch(cell)) or not found[1]:
            return cell
        letters = found[2] + (found[3] or "").lower()
        flags.update(dict.fromkeys(letters, counts.get(cell, 1)))
        if found[1] == ":":
            return "confidential" if "c" in letters else ":"
        return "(Z)" if "n" in letters and not found[1].strip("0.") else found[1]

    column = respelt(column, figure)
    if flags:
        listed = listing((f"{flag} ({count:,})" for flag, count in flags.most_common()), most=12)
        note(f"{name} has the Eurostat flags {listed}. Flagged figures are used as they are.")
    return column


def _locate(cells: pd.DataFrame, request: Request, name: str) -> pd.Series:
    """The ids of the rows to keep.

    Unions of countries, other countries' regions and the regions of mapped countries are left out.
    """
    titles = ("geo", "GEO (Codes)", "geo label", "GEO (Labels)")
    ids = as_text(cells[id_column(cells, titles, request, name)])
    if not matches(ids, request):  # the table may be of larger regions only
        codes = as_text(cells[first_column(cells, *titles)])
        ids = codes if codes.str[:2].isin([id[:2] for id in request.unit_ids]).any() else ids
    found = set(request.matching(ids.unique()))
    is_other = ids.str.fullmatch(_UNIONS)
    if found and ids.str.fullmatch(r"[A-Z]{2}[A-Z\d_-]*").all():
        divided = {id[:2].upper() for id in request.unit_ids if len(id) > 2}
        is_other |= ~ids.str[:2].isin(divided) & ((ids.str.len() > 2) | bool(divided))
    return ids[~is_other | ids.isin(found)].str.replace(r" \(until 1990.*", "", regex=True)


def _contains(whole: pd.Series, part: pd.Series) -> bool:
    """Whether one row's crop is a group that holds the other's.

    A crop's code starts with its group's, less the zeros: C1000, C1100, C1110.
    """
    outer, inner = (str(row.get("crops", "")) for row in (whole, part))
    if outer in _LAND:
        return bool(re.match(_LAND[outer], inner))
    groups = re.findall(r"(?<![A-Z\d])([A-Z]\d*?)0+(?:_|$)", outer)
    is_crop = inner != outer and bool(re.match(r"[A-Z]\d{4}", inner))
    return is_crop and inner.startswith(tuple(groups))

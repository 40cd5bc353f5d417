"""Invented figures, laid out as in downloads of table 33111-01-02-4 and of flat files."""

import pytest

from geoagg import InputError
from tests.statistics.producers.reading import hectares, workbook

DISTRICTS = "01001 01002 01003 02000"
PLACES = [
    ("DG", "Deutschland", "9000"),
    ("01", "  Schleswig-Holstein", "500,5"),
    ("01001", "      Flensburg, kreisfreie Stadt", "200,5"),
    ("01002", "      Kiel, kreisfreie Stadt", "."),
    ("01003", "      Lübeck, kreisfreie Stadt", "-"),
    ("01003001", "      Ein Stadtteil", "-"),
    ("02", "  Hamburg", "70"),
]
EXPECTED = {"01001": 200.5, "01002": "pool of 300", "01003": 0, "02000": 70}
TABLE = "\n".join(
    [
        "GENESIS-Tabelle: 33111-01-02-4",
        "Bodenfläche nach Art der tatsächlichen Nutzung - Stichtag;;;;;;;",
        ";;;Bodenfläche;Bodenfläche;Bodenfläche;Bodenfläche;Betriebe",
        ";;;Insgesamt;Siedlung;Vegetation;Vegetation;Vegetation",
        ";;;;Insgesamt;Insgesamt;Wald;Wald",
        ";;;ha;ha;ha;ha;Anzahl",
        *(f"31.12.2021;{code};{name};9999;5;9500;{forest};3" for code, name, forest in PLACES),
        "31.12.2021;01004;      Ein Altkreis;-;-;-;-;-",
        *(f"31.12.2020;{code};{name};9;1;8;2;3" for code, name, _ in PLACES),
        "__________",
        '"zu ""Bodenfläche"":\neine Anmerkung"',
        "Stand: 04.05.2023 / 21:08:51",
    ]
)
SHEET = [
    ["Anbau auf dem Ackerland"],
    ["Kreise und kreisfreie Städte", None, "Nutzungsarten"],
    [None, None, "Siedlung", "Vegetation"],
    [None, None, None, "zusammen", "Wald"],
    [None, None, "ha"],
    ["2020"],
    *([code, name, 1, 8, 2] for code, name, _ in PLACES),
    ["2021"],
    *([code, name, 5, 9500, forest] for code, name, forest in PLACES),
    ["______________"],
]


def flat(header, row):
    rows = (
        row.format(f"33111;Fläche;STAG;Stichtag;2021-12-31;KREISE;Kreise;{code};{name}", use, value)
        for code, name, forest in PLACES
        for use, value in [(";Insgesamt", "9999"), ("ADVN09-32;Wald", forest)]
    )
    return "\n".join([header, *rows])


def columns(*names):
    return ";".join(f"{number}_{name}" for number in (1, 2) for name in names)


OLD = flat(
    "Statistik_Code;Statistik_Label;Zeit_Code;Zeit_Label;Zeit;"
    + columns("Merkmal_Code", "Merkmal_Label", "Auspraegung_Code", "Auspraegung_Label")
    + ";BTR001__Betriebe__Anzahl;FLC005__Bodenflaeche__ha;FLC005__Bodenflaeche__q",
    "{};ADVN09;Nutzungsarten;{};3;{};e",
)
NEW = flat(
    "statistics_code;statistics_label;time_code;time_label;time;"
    + columns(*(f"variable_{s}" for s in ("code", "label", "attribute_code", "attribute_label")))
    + ";value;value_unit;value_variable_code;value_variable_label",
    "{0};ADVN09;Nutzungsarten;{1};{2};ha;FLC005;Bodenfläche\n"
    "{0};ADVN09;Nutzungsarten;{1};3;Anzahl;BTR001;Betriebe",
)
FORMS = {
    "table": lambda folder: TABLE,
    "table without its zeros": lambda folder: TABLE.replace(";0", ";"),
    "xlsx": lambda folder: workbook(folder, SHEET),
    "old flat file": lambda folder: OLD,
    "new flat file": lambda folder: NEW,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_areas(tmp_path, form):
    found = hectares(tmp_path, FORMS[form](tmp_path), DISTRICTS, classes="Wald", year=2021)
    assert found == {"Wald": EXPECTED}


def test_a_heading_is_not_read_beside_those_below_it(tmp_path):
    with pytest.raises(
        InputError, match=r"'Vegetation' holds 'Wald'.* classes=\[.Siedlung., .Wald"
    ):
        hectares(tmp_path, TABLE, DISTRICTS, year=2021)
    found = hectares(tmp_path, TABLE, DISTRICTS, year=2020, classes=["Siedlung", "Vegetation"])
    assert [own["02000"] for own in found.values()] == [1, 8]
    assert hectares(tmp_path, NEW, DISTRICTS) == {"Wald": EXPECTED}


@pytest.mark.parametrize(
    ("symbol", "source"), [("/", "withheld"), ("x", "blank"), ("...", "blank")]
)
def test_only_a_dash_is_zero(tmp_path, symbol, source):
    found = hectares(
        tmp_path, TABLE.replace(";70;", f";{symbol};"), DISTRICTS, classes="Wald", year=2021
    )
    assert found["Wald"]["02000"] == source


def test_states_may_run_across_by_name(tmp_path):
    lines = [
        "Tabelle: 41241-0010",
        "Anbaufläche: Bundesländer, Jahre, Fruchtarten;;;;;",
        "Anbaufläche (1000 ha);;;;;",
        ";;Bayern;;Hessen;",
        "2022;Winterweizen;1,5;e;2;p",
        ";Hafer;0,25;e;-;",
        "2023;Winterweizen;3;e;4;e",
        "__________",
    ]
    assert hectares(tmp_path, "\n".join(lines), "06 09", year=2022) == {
        "Winterweizen": {"06": 2000, "09": 1500},
        "Hafer": {"06": 0, "09": 250},
    }


def test_yields_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"'dt/ha'.* not areas"):
        hectares(tmp_path, TABLE.replace(";ha", ";dt/ha"), DISTRICTS, classes="Wald", year=2021)

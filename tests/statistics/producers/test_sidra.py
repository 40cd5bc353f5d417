"""Invented figures, laid out as in downloads of SIDRA's tables 1612 and 5457."""

import json
import unicodedata

import pandas as pd
import pytest

from geoagg import InputError
from tests.statistics.producers.reading import as_csv, hectares, workbook

SOY, MAIZE = "Soja (em grão)", "Milho (em grão)"
TOWNS = "2400109 2400208 2400307 2400406"
PLACES = [
    ("BR", "1", "Brasil"),
    ("UF", "24", "Rio Grande do Norte"),
    ("MI", "24001", "Açu (RN)"),  # whose code starts that of a town outside it
    ("MU", "2400109", "Acari (RN)"),
    ("MU", "2400208", "Açu (RN)"),
    ("MU", "2400307", "Bodó (RN)"),
    ("MU", "2400406", "Bom Jesus (RN)"),
]
PLANTED = ["9000", "1500", "1400", "1200", "-", "X", "0"]
EXPECTED = {"2400109": 1200, "2400208": 0, "2400307": "pool of 300", "2400406": 0}
LEGEND = [
    ["Notas"],
    ["1 - Uma nota;"],
    [""],
    ["Legenda"],
    ["Símbolo", "Significado"],
    ["-", "Zero"],
]


def block(variable, figures, stub=("Nível", "Cód.", "Brasil, Unidade da Federação e Município")):
    stub = list(stub)
    return [
        ["Tabela 1612 - Área plantada, área colhida, quantidade produzida"],
        [f"Variável - {variable}"],
        [*stub, "Ano x Produto das lavouras temporárias"],
        [*stub, "2019", "", "", "2020"],
        [*stub, *["Total", MAIZE, SOY] * 2],
        *(
            [*place[-len(stub) :], "99", "-", "-", "9999", "...", figure]
            for place, figure in zip(PLACES, figures, strict=True)
        ),
        ["Fonte: IBGE - Produção Agrícola Municipal"],
        [],
    ]


BLOCKS = [
    block("Quantidade produzida (Toneladas)", ["7"] * 7),
    block("Área plantada - percentual do total geral", ["50,25"] * 7),
    block("Área colhida (Hectares)", ["4"] * 7),
    block("Área plantada (Hectares)", PLANTED),
]


def merged(rows):
    """In a workbook the ids' headings are merged down, and figures are numbers."""
    head = [[None] * 3 + row[3:] for row in rows[3:5]]
    body = [row[:3] + [int(c) if c.isdecimal() else c for c in row[3:]] for row in rows[5:]]
    return rows[:3] + head + body


API = [
    {
        "NC": "Nível Territorial (Código)",
        "NN": "Nível Territorial",
        "V": "Valor",
        "MC": "Unidade de Medida (Código)",
        "MN": "Unidade de Medida",
        "D1C": "Município (Código)",
        "D1N": "Município",
        "D2C": "Variável (Código)",
        "D2N": "Variável",
        "D3C": "Ano (Código)",
        "D3N": "Ano",
        "D4C": "Produto das lavouras (Código)",
        "D4N": "Produto das lavouras",
    }
]
for (level, code, name), figure in zip(PLACES, PLANTED, strict=True):
    for cells in [(figure, "1006", "Hectares"), ("7", "1017", "Toneladas")]:
        variable = ("109", "Área plantada") if "Hectares" in cells else ("214", "Quantidade")
        row = ["6", level, *cells, code, name, *variable, "2020", "2020", "2713", SOY]
        API.append(dict(zip(API[0], row, strict=True)))
ROWS = [row for rows in BLOCKS for row in rows] + LEGEND
FORMS = {
    "BR": lambda folder: as_csv(ROWS, ";"),
    "US": lambda folder: as_csv(ROWS),
    "without levels": lambda folder: as_csv(
        block("Área plantada (Hectares)", PLANTED, ("Cód.", "Brasil e Município"))
    ),
    "xlsx": lambda folder: workbook(folder, *map(merged, BLOCKS), LEGEND),
    "API": lambda folder: json.dumps(API),
    "API as a frame": lambda folder: pd.DataFrame(API),
    "API through pandas": lambda folder: pd.DataFrame(API).to_csv(),
    "API through R": lambda folder: pd.DataFrame(API).to_csv(header=False, index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_planted_area(tmp_path, form):
    found = hectares(tmp_path, FORMS[form](tmp_path), TOWNS, classes="soja", year=2020)
    assert found == {"soja": EXPECTED}


def test_the_total_of_all_crops_is_left_out_or_refused(tmp_path):
    assert list(hectares(tmp_path, as_csv(ROWS), TOWNS, year=2019)) == [MAIZE, SOY]
    with pytest.raises(InputError, match="'Total' holds"):
        hectares(tmp_path, as_csv(ROWS), TOWNS, year=2019, classes=["Total", SOY])


def test_another_variable_can_be_chosen_if_it_is_an_area(tmp_path):
    def read(variable):
        where = {"Variável": variable}
        return hectares(tmp_path, as_csv(ROWS), "24", classes=SOY, year=2020, where=where)

    assert read("Área colhida (Hectares)") == {SOY: {"24": 4}}
    with pytest.raises(InputError, match="'Toneladas', and not areas"):
        read("Quantidade produzida (Toneladas)")


@pytest.mark.parametrize(
    ("units", "expected"),
    [
        ("24001", {"24001": 1400}),
        (
            "240010 240020 240030 240040",
            {"240010": 1200, "240020": 0, "240030": "withheld", "240040": 0},
        ),
    ],
)
def test_the_polygons_decide_the_level(tmp_path, units, expected):
    assert hectares(tmp_path, as_csv(ROWS), units, classes=SOY, year=2020) == {SOY: expected}


def by_name(places):
    return as_csv(
        [
            ["Tabela 5457 - Área plantada"],
            [places, "Ano x Variável x Produto das lavouras"],  # the last is hidden
            [places, "2022"],
            [places, "Área colhida (Hectares)", "Valor da produção (Mil Reais)"],
            ["Brasil", "90", "1"],
            ["Rio Grande do Norte", "30", "1"],
            ["Bom Jesus (PI)", "60", "1"],
            ["Bom Jesus (RN)", "10", "1"],
            ["Açu (RN)", "20", "1"],
        ]
    )


def test_towns_without_codes_are_found_by_name_and_state(tmp_path):
    units = {"CD_MUN": ["2401701", "2400208"], "NM_MUN": ["Bom Jesus", "ACU"]}
    table = by_name("Brasil, Unidade da Federação e Município")
    assert hectares(tmp_path, table, units, classes="all") == {
        "all": {"2401701": 10, "2400208": 20}
    }
    states = {"CD_UF": ["24"], "NM_UF": ["Rio Grande do Norte"]}
    assert hectares(tmp_path, table, states, classes="all") == {"all": {"24": 30}}
    with pytest.raises(InputError, match="by name alone"):
        hectares(tmp_path, by_name("Município e Microrregião Geográfica"), units, classes="all")
    with pytest.raises(InputError, match="No id"):
        hectares(tmp_path, by_name("Microrregião Geográfica"), units, classes="all")


def test_crops_may_run_down_and_the_year_stand_above(tmp_path):
    stub = ["Cód.", "Município", "Produto das lavouras"]
    rows = [
        ["Tabela 1613 - Área"],
        ["Ano - 2020"],
        [*stub, "Variável"],
        [*stub, "Área destinada à colheita (Hectares)"],
        ["2400109", "Acari (RN)", "Café (em grão) Total", "30"],
        ["2400109", "Acari (RN)", "Café (em grão) Arábica", "20"],
    ]
    found = hectares(tmp_path, as_csv(rows), "2400109", year=2020, classes="Café Total")
    assert found == {"Café Total": {"2400109": 30}}
    with pytest.raises(InputError, match=r"classes=\[.Café \(em grão\) Arábica"):
        hectares(tmp_path, as_csv(rows), "2400109")


def test_further_variables_may_come_without_the_title(tmp_path):
    rows = [*BLOCKS[0][:-2], *(row for own in BLOCKS[1:] for row in own[1:-2])]
    assert hectares(tmp_path, as_csv(rows), TOWNS, classes=SOY, year=2020) == {SOY: EXPECTED}


def test_accents_may_be_stored_apart_from_their_letters(tmp_path):
    text = unicodedata.normalize("NFD", as_csv(row for own in BLOCKS for row in own))
    assert hectares(tmp_path, text, TOWNS, classes=SOY, year=2020) == {SOY: EXPECTED}


def test_blocks_of_different_tables_are_refused(tmp_path):
    other = [[cell.replace("Produto das", "Tipo das") for cell in row] for row in BLOCKS[2]]
    with pytest.raises(InputError, match="names no class"):
        hectares(tmp_path, as_csv(other + BLOCKS[3]), TOWNS, year=2020, classes=SOY)


def test_the_quantity_is_a_count_and_goes_before_its_value(tmp_path):
    blocks = [block("Valor da produção (Mil Reais)", ["9"] * 7), *BLOCKS]
    blocks.append(block("Rendimento médio da produção (Quilogramas por Hectare)", ["3"] * 7))
    content = as_csv([row for rows in blocks for row in rows])
    found = hectares(tmp_path, content, TOWNS, classes="Soja", year=2020, values="count")
    assert found == {"Soja": dict.fromkeys(TOWNS.split(), 7)}

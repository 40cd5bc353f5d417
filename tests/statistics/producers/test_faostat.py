"""Invented figures, with the codes and names of FAOSTAT's own lists."""

import pandas as pd
import pytest

from geoagg import InputError
from geoagg.io.tables import large
from tests.statistics.producers.reading import hectares

AREAS = [
    ("2", "'004", "Afghanistan", "100", "A"),
    ("4", "'012", "Algeria", "0", "M"),
    ("351", "'159", "China", "730", "E"),
    ("41", "'156", "China, mainland", "700", "A"),
    ("214", "'158", "China, Taiwan Province of", "30", "I"),
    ("5000", "'001", "World", "830", "E"),
    ("5300", "'142", "Asia", "830", "E"),
]
ITEMS = [("56", "'0112", "Maize (corn)"), ("236", "'0141", "Soya beans")]
ITEMS += [("1717", "'F1717", "Cereals, primary")]
KEYS = ["Area Code", "Area Code (M49)", "Area", "Item Code", "Item Code (CPC)", "Item"]
KEYS += ["Element", "Unit"]
LONG = pd.DataFrame(
    [
        [*area[:3], *item, element, unit, year, *(area[3:] if unit == "ha" else ("5", "A"))]
        for area in AREAS
        for item in ITEMS
        for element, unit in [("Area harvested", "ha"), ("Yield", "kg/ha"), ("Production", "t")]
        for year in ("2019", "2020")
    ],
    columns=[*KEYS, "Year", "Value", "Flag"],
)
LAST = LONG[LONG["Year"] == "2020"]
WIDE = LAST[KEYS].assign(Y2019="1", Y2019F="A", Y2020=LAST["Value"], Y2020F=LAST["Flag"], Y2020N="")
WEB = (
    LONG.drop(columns=["Area Code", "Item Code"]).replace("^'", "", regex=True).assign(Domain="QCL")
)
FIGURES = [100, "blank", 700, 30]


@pytest.mark.parametrize("table", [LONG, WIDE, WEB], ids=["long", "wide", "web"])
@pytest.mark.parametrize("ids", ["4 12 156 158", "AFG DZA CHN TWN", "AF DZ CN TW"])
def test_every_form_gives_each_country_once(tmp_path, table, ids):
    found = hectares(tmp_path, table.to_csv(index=False), ids, classes="maize", year=2020)
    assert found == {"maize": dict(zip(ids.split(), FIGURES, strict=True))}


@pytest.mark.parametrize("table", [LONG, WIDE], ids=["long", "wide"])
def test_a_large_file_is_filtered(tmp_path, monkeypatch, caplog, table):
    monkeypatch.setattr(large, "_BLOCK", 1000)
    caplog.set_level("INFO", "geoagg")
    found = hectares(
        tmp_path, table.to_csv(index=False), "AFG CHN TWN DZA", classes="56", year=2020
    )
    assert found == {"56": {"AFG": 100, "CHN": 700, "TWN": 30, "DZA": "blank"}}
    assert "Read only the 21 rows" in caplog.text


def test_china_by_name_is_the_mainland(tmp_path):
    names = ["Afghanistan", "Algeria", "China", "China, Taiwan Province of"]
    found = hectares(tmp_path, LONG, {"name": names}, classes="Soya beans", year=2020)
    assert found == {"Soya beans": dict(zip(names, FIGURES, strict=True))}


def test_fao_codes_are_not_taken_for_m49_codes(tmp_path):
    with pytest.raises(InputError, match='table_id="Area Code"'):
        hectares(tmp_path, LONG, "2 4 351", classes="maize", year=2020)
    found = hectares(tmp_path, LONG, "2 4 351", classes="maize", year=2020, table_id="Area Code")
    assert found == {"maize": {"2": 100, "4": "blank", "351": 730}}


@pytest.mark.parametrize("codes", ["Item Code", "Item Code (CPC)"])
def test_a_group_is_not_read_beside_its_crops(tmp_path, codes):
    def classes(*asked):
        table = LONG.drop(columns=codes)
        return list(hectares(tmp_path, table, "AFG DZA CHN TWN", classes=asked, year=2020))

    assert classes() == ["Maize (corn)", "Soya beans"]
    with pytest.raises(InputError, match="'Cereals, primary' holds 'maize'"):
        classes("Cereals, primary", "maize")
    assert classes("Cereals, primary", "Soya beans") == ["Soya beans", "Cereals, primary"]


def test_production_is_refused(tmp_path):
    with pytest.raises(InputError, match="'t', and not areas"):
        hectares(tmp_path, LONG, "AFG", year=2020, values="ha", where={"Element": "Production"})


def test_production_is_a_count(tmp_path):
    options = {"classes": "maize", "year": 2020, "values": "count"}
    found = hectares(tmp_path, LONG.to_csv(index=False), "AFG DZA CHN TWN", **options)
    assert found == {"maize": {"AFG": 5, "DZA": 5, "CHN": 5, "TWN": 5}}

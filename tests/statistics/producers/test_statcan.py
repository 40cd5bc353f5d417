"""Invented figures, laid out as the full-table guide and a download of 32-10-0359-01 have them."""

import pandas as pd
import pytest

from geoagg import InputError
from geoagg.io.tables import large
from tests.statistics.producers.reading import as_csv, hectares, workbook

PLACES = [
    ("Canada", "2021A000011124", "9000", ""),
    ("Prairie provinces", "", "8000", ""),
    ("Quebec", "2021A000224", "1250", "E"),
    ("Ontario", "2021A000235", "", "F"),
    ("Manitoba", "2021A000246", "", "x"),
    ("Saskatchewan", "2021A000247", "", ".."),
    ("Alberta", "2021A000248", "0", ""),
]
PROVINCES = ["24", "35", "46", "47", "48"]
FIGURES = [1250, "withheld", "withheld", "blank", 0]
HEADERS = (
    "REF_DATE GEO DGUID Harvest_disposition Type_of_crop UOM UOM_ID SCALAR_FACTOR VALUE STATUS"
)
FULL = pd.DataFrame(
    [
        [year, name, dguid, variable, crop, unit, "1", "units", *(own or (value, status))]
        for year in ("2020", "2021")
        for name, dguid, value, status in PLACES
        for crop in ("Barley", "Wheat, all")
        for variable, unit, *own in [
            ("Seeded area (acres)", "Acres", "3", ""),
            ("Harvested area (hectares)", "Hectares", "4", ""),
            ("Seeded area (hectares)", "Hectares"),
            ("Average yield (kilograms per hectare)", "Kilograms per hectare", "5", ""),
        ]
    ],
    columns=[name if name.isupper() else name.replace("_", " ") for name in HEADERS.split()],
)
FRENCH = {
    "REF_DATE": "PÉRIODE DE RÉFÉRENCE",
    "GEO": "GÉO",
    "UOM": "UNITÉ DE MESURE",
    "SCALAR_FACTOR": "FACTEUR SCALAIRE",
    "VALUE": "VALEUR",
}
TITLES = [["Estimated areas 1 2"], ["Frequency: Annual"], ["Table: 32-10-0359-01"], [""], []]
NOTES = [[], ["Symbol legend:"], ["..", "not available"], [], ["Footnotes:"], ["1", "A note."]]
NAMES = ["Canada", "Prairie provinces (Terminated) 10 11", "Quebec", "Ontario", "Manitoba 5"]
NAMES += ["Saskatchewan", "Alberta"]
SHOWN = ["9,000", "..t", "1,250r", "Fr", "x", "..", "0"]
ACROSS = [
    *TITLES,
    ["Geography", *(cell for name in NAMES for cell in (name, ""))],
    ["Harvest disposition", *["Seeded area (hectares)", ""] * 7],
    ["Type of crop", *["2020", "2021"] * 7],
    ["Barley 12 13", *(cell for figure in SHOWN for cell in ("7", figure))],
    ["Wheat, all 12", *["8"] * 14],
    *NOTES,
]
DOWN = [
    *TITLES,
    ["", "Harvest disposition", "Seeded area", ""],
    ["Geography", "Reference period", "Oats", "Barley 12"],
    ["", "", "Hectares", ""],
    *(
        row
        for name, figure in zip(NAMES, SHOWN, strict=True)
        for row in ([name, "2020", "1", "2"], ["", "2021", "3", figure])
    ),
    *NOTES,
]


FORMS = {
    "full": lambda folder: FULL.to_csv(index=False),
    "French": lambda folder: FULL.rename(columns=FRENCH).to_csv(index=False, sep=";"),
    "places across": lambda folder: as_csv(ACROSS),
    "places down": lambda folder: as_csv(DOWN),
    "xlsx": lambda folder: workbook(folder, ACROSS),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("start", ["", "2016A0002"])
def test_every_form_gives_the_seeded_hectares(tmp_path, form, start):
    ids = [start + code for code in PROVINCES]
    found = hectares(tmp_path, FORMS[form](tmp_path), {"id": ids}, classes="barley", year=2021)
    assert found == {"Barley": dict(zip(ids, FIGURES, strict=True))}


def test_a_large_file_is_filtered(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(large, "_BLOCK", 1000)
    caplog.set_level("INFO", "geoagg")
    found = hectares(
        tmp_path, FULL.to_csv(index=False), {"id": PROVINCES}, classes="Wheat, all", year=2021
    )
    assert list(found["Wheat, all"].values()) == FIGURES
    assert "Read only the 42 rows" in caplog.text


def test_the_scalar_factor_counts(tmp_path):
    table = FULL[FULL["GEO"] == "Quebec"].assign(SCALAR_FACTOR="hundreds")
    assert hectares(tmp_path, table, "24", classes="Barley", year=2021) == {
        "Barley": {"24": 125_000}
    }


def test_census_regions_and_divisions_share_their_codes(tmp_path):
    places = [
        ("Saskatchewan [PR470000000]", "2021A000247", 90),
        ("Census Agricultural Region 1, Saskatchewan [CAR470100000]", "2021S05014701", 50),
        ("Division No. 1, Saskatchewan [CD470101000]", "2021A00034701", 30),
    ]
    rows = [
        {"REF_DATE": 2021, "GEO": name, "DGUID": dguid, "Field crops": "Oats"}
        | {"Unit of measure": unit, "UOM": uom, "VALUE": figure}
        for name, dguid, value in places
        for unit, uom, figure in [("Number of farms", "Number", 2), ("Hectares", "Hectares", value)]
    ]
    for table in (pd.DataFrame(rows), pd.DataFrame(rows).assign(DGUID="")):
        assert hectares(tmp_path, table, {"CDUID": ["4701"]}) == {"Oats": {"4701": 30}}
        assert hectares(tmp_path, table, "4701", where={"level": "CAR"}) == {"Oats": {"4701": 50}}
        with pytest.raises(InputError, match=r'where=\{"level": "CAR"'):
            hectares(tmp_path, table, "4701")

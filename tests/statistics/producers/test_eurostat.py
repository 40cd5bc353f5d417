"""Invented figures, with the dimensions and codes of apro_cpshr."""

import pytest

from geoagg import InputError
from geoagg.io.tables import large
from tests.statistics.producers.reading import hectares, workbook

REGIONS = "AT11 AT12 AT13"
PLACES = [
    ("EU27_2020", "European Union - 27 countries (from 2020)", "900", ""),
    ("AT", "Austria", "5.125", ""),
    ("AT1", "Ostösterreich", "5.125", "p"),
    ("AT11", "Burgenland", "1.125", "e"),
    ("AT12", "Niederösterreich", "", "c"),
    ("AT13", "Wien", "0", "n"),
    ("FR", "France", "70", ""),
    ("FR10", "Ile de France", "7", ""),
]
EXPECTED = {"AT11": 1125, "AT12": "pool of 4000", "AT13": 0}
AREA = "Area (cultivation/harvested/production) (1000 ha)"
MEASURES = {"AR": AREA, "MA": "Main area (1000 ha)", "PR_HU_EU": "Harvested production (1000 t)"}
SERIES = [
    (code, label, geo, name, *((value, flag) if code == "AR" else ("3", "")))
    for code, label in MEASURES.items()
    for geo, name, value, flag in PLACES
]
TSV = "freq,crops,strucpro,geo\\TIME_PERIOD\t2019 \t2020 \n" + "".join(
    f"A,C1300,{code},{geo}\t1 \t{value or ':'} {flag}\n" for code, _, geo, _, value, flag in SERIES
)
START = "DATAFLOW,LAST UPDATE,freq,crops,strucpro,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG"


def sdmx(header, row):
    return "\n".join([header, *(row.format(*series) for series in SERIES)])


def sheet(measure):
    return [
        ["Data extracted on 01/01/2024 from [ESTAT]"],
        ["Dataset: ", "Crop production [apro_cpshr]"],
        [],
        ["Time frequency", None, "Annual"],
        ["Crops", None, "Barley"],
        ["Structure of production", None, measure],
        [],
        ["TIME", "TIME", "2019", None, "2020", None],
        ["GEO (Codes)", "GEO (Labels)"],
        *(
            [geo, name, 1, None, float(value) if value else ":", flag]
            for _, label, geo, name, value, flag in SERIES
            if label == measure
        ),
        [],
        ["Special value"],
        [":", "not available"],
    ]


CODES = sdmx(START, "ESTAT:APRO_CPSHR(1.0),01/01/24 23:00:00,A,C1300,{0},{2},2020,{4},{5}")
FORMS = {
    "tsv": ("C1300", lambda folder: TSV),
    "tsv of the new codes": (
        "C1300",
        lambda folder: (
            TSV.replace(",AR,", ",AR_THS_HA,")
            .replace(",MA,", ",MAR_THS_HA,")
            .replace("PR_HU_EU", "YLD_HUMD_EU_T_HA")
            .replace(": c", ": @C")
        ),
    ),
    "codes": ("C1300", lambda folder: CODES),
    "both": (
        "Barley",
        lambda folder: sdmx(START, "X,,A:Annual,C1300:Barley,{0}:{1},{2}:{3},2020,{4},{5}"),
    ),
    "labels beside codes": (
        "Barley",
        lambda folder: sdmx(
            "STRUCTURE,STRUCTURE_ID,STRUCTURE_NAME,crops,Crops,strucpro,Structure of production,"
            "geo,Geopolitical entity (reporting),TIME_PERIOD,Time,OBS_VALUE,Observation value,"
            "OBS_FLAG,Observation status (Flag) V2 structure",
            "dataflow,X,Crop production,C1300,Barley,{0},{1},{2},{3},2020,,{4},,{5},",
        ),
    ),
    "browser": ("Barley", lambda folder: workbook(folder, *map(sheet, MEASURES.values()))),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_area_in_thousands_of_hectares(tmp_path, form):
    crop, write = FORMS[form]
    assert hectares(tmp_path, write(tmp_path), REGIONS, classes=crop, year=2020) == {crop: EXPECTED}


def test_countries_are_read_without_their_regions(tmp_path):
    assert hectares(tmp_path, TSV, "AT FR", year=2020) == {"C1300": {"AT": 5125, "FR": 70_000}}


def test_labels_alone_are_joined_by_name(tmp_path):
    table = sdmx(START, "X,,Annual,Barley,{1},{3},2020,{4},{5}").replace(",c\n", ",confidential\n")
    units = {"NUTS_ID": ["AT11", "AT12"], "NAME_LATN": ["Burgenland", "Niederösterreich"]}
    with pytest.warns(match="France"):
        assert hectares(tmp_path, table, units) == {"Barley": {"AT11": 1125, "AT12": "withheld"}}


def test_the_main_area_stands_in_for_a_crop_that_has_no_other(tmp_path):
    table = TSV + "A,J0000,AR,AT11\t: \t: \nA,J0000,MA,AT11\t1 \t2 \n"
    found = hectares(tmp_path, table, REGIONS, year=2020)
    assert (found["C1300"]["AT11"], found["J0000"]["AT11"]) == (1125, 2000)


@pytest.mark.parametrize("whole", ["C0000", "C1000", "ARA", "UAA"])
def test_a_group_is_not_read_beside_its_crops(tmp_path, whole):
    with pytest.raises(InputError, match=f"'{whole}' holds 'C1300'.* classes=..C1300"):
        hectares(tmp_path, TSV + f"A,{whole},AR,AT11\t9 \t9 \n", REGIONS, year=2020)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"values": "ha"}, 'values="kha"'), ({"where": {"strucpro": "PR_HU_EU"}}, "not areas")],
)
def test_another_measure_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        hectares(tmp_path, TSV, REGIONS, year=2020, **options)


@pytest.mark.parametrize("table", [TSV, CODES], ids=["tsv", "codes"])
def test_a_large_file_is_filtered(tmp_path, monkeypatch, caplog, table):
    monkeypatch.setattr(large, "_BLOCK", 300)
    caplog.set_level("INFO", "geoagg")
    assert hectares(tmp_path, table, REGIONS, year=2020) == {"C1300": EXPECTED}
    assert "Read only the 16 rows" in caplog.text


@pytest.mark.parametrize("form", ["tsv", "both", "labels beside codes", "browser"])
def test_production_is_a_count(tmp_path, form):
    crop, write = FORMS[form]
    found = hectares(tmp_path, write(tmp_path), REGIONS, classes=crop, year=2020, values="count")
    assert found == {crop: dict.fromkeys(REGIONS.split(), 3)}

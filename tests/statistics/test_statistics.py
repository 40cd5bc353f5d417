import numpy as np
import openpyxl
import pandas as pd
import pytest

from geoagg import GeoaggWarning, InputError, read_statistics
from tests.statistics.samples import ACRE, COUNTIES, LAND, acres, frame, write

WIDE = "GEOID,corn,soy 1001,100,200 19169,300,"
LONG = (
    "GEOID,year,crop,area 1001,2016,corn,1 1001,2017,corn,100 1001,2017,soy,200 19169,2017,Corn,300"
)


def read(table, units=COUNTIES, **options):
    table = frame(table) if isinstance(table, str) else table
    return read_statistics(table, units, **{"id": "GEOID", "values": "acres"} | options)


@pytest.mark.parametrize(
    ("values", "figure"),
    [
        *(("share", "0.25"), ("share", "25%"), ("percent", "25"), ("percent", "25%")),
        *(("acres", "2500"), ("ha", "1011.7141056"), ("kha", "1.0117141056")),
        *(("km2", "10.117141056"), ("m2", "10117141.056")),
    ],
)
def test_every_measure_gives_the_same_share(values, figure):
    shares = read(f"GEOID,corn 19169,{figure}", values=values).to_shares(LAND)
    assert shares.table.loc["19169", "corn"] == pytest.approx(0.25, rel=1e-12)


def test_excel_percent_cells_are_not_divided_twice(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["GEOID", "corn"])
    book.active.append([19169, 0.25])
    book.active["B2"].number_format = "0.0%"
    book.save(tmp_path / "book.xlsx")
    assert acres(read(tmp_path / "book.xlsx", values="percent").to_shares(LAND)) == {"19169": 2500}


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (WIDE, {}),
        ("geoid,name,corn,other,soy 1001,A,100,5,200 19169,B,300,5,", {}),
        ("GEOID,corn,soy,total 1001,100,200,300 19169,300,,", {"classes": ["SOY", "corn"]}),
        ("county,corn,soy AUTAUGA,100,200 Story,300,", {"table_id": "county"}),
        ("GEOID,Year,corn,soy 1001,2017,100,200 19169,2017,300, 1001,2016,1,1", {"year": 2017}),
        (LONG, {"year": 2017}),
        ("GEOID,sort,ac 1001,corn,100 1001,soy,200 19169,corn,300", {}),
        ("GEOID,crop,2016,2017 1001,corn,1,100 1001,soy,1,200 19169,corn,1,300", {"year": 2017}),
        (
            "GEOID,k,on,a,t 1001,corn,1,100,9 1001,soy,1,200,9 19169,corn,1,300,9 1001,soy,2,7,9",
            {"columns": {"class": "k", "value": "a"}, "where": {"on": 1}},
        ),
        (frame(WIDE).set_index("GEOID"), {}),
    ],
)
def test_every_layout_gives_the_same_shares(table, options):
    statistics = read(table, **options)
    assert statistics.classes == ("corn", "soy")
    assert list(statistics.units) == ["01001", "19169"]
    np.testing.assert_allclose(statistics.to_shares(LAND).table, [[0.01, 0.02], [0.03, np.nan]])


def test_a_column_that_sorts_the_units_does_not_make_a_long_table():
    assert read("GEOID,class,corn 1001,rural,1 1003,urban,2").classes == ("corn",)


def test_several_years_are_indexed_by_unit_and_year():
    statistics = read(LONG, year=[2017, 2016], classes="corn")
    assert statistics.years == (2016, 2017)
    expected = {("01001", 2016): 1, ("01001", 2017): 100, ("19169", 2017): 300}
    assert acres(statistics.to_shares(LAND)) == expected
    assert read(WIDE).years == ()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (WIDE, {"values": None}, "set values="),
        (WIDE, {"table_id": "fips"}, "no column 'fips'.*table_id="),
        (WIDE, {"classes": "rye"}, "no class called 'rye'.*'corn', 'soy'"),
        (WIDE, {"year": 2017}, "no column of years"),
        (WIDE, {"item": "corn"}, "not a NASS export"),
        (WIDE, {"dialect": {"sep": ";"}}, "'encoding', 'decimal', 'sheet'"),
        (WIDE, {"values": "share"}, "300.*Is the table in an area"),
        (WIDE, {"combined": {"corn": ["sweet"]}}, "two classes or more"),
        (LONG, {}, "2016, 2017. Choose with year="),
        (LONG, {"year": 2015}, "no figures for 2015"),
        (LONG, {"where": {"crop": "rye"}}, "Choose from 'corn', 'soy'"),
        ("GEOID,year,corn 1001,2017,5", {}, "looks like a year.*classes="),
        ("GEOID,corn,Total 1001,5,5", {}, "'Total'.*classes="),
        ("GEOID,corn,2017 1001,5,5", {}, "look like years.*classes="),
        ("GEOID,corn 1001,5 1001,6", {}, "rows 1, 2.*never summed"),
        ("GEOID,corn 1001,5 01001,6", {}, "written 1001, 01001"),
        (
            "GEOID,corn 46113,5 46102,6 1001,1",
            {"units": frame("GEOID 46102 01001")},
            "never summed",
        ),
        ("GEOID,water,corn,soy 1001,wet,5,1 1001,dry,6,1", {}, "differ in 'water'"),
        ("GEOID,corn ,5", {}, "nothing under 'GEOID'"),
        ("GEOID,corn 1001,-9999", {}, "no area is negative"),
        ("GEOID,corn 1001,5 1003,<5", {}, "Row 2 .*'<5'"),
        ("GEOID,corn 1001,5%", {}, 'values="percent"'),
        ("GEOID,corn_ha 1001,5", {}, 'Set values="ha"'),
        ("GEOID,corn 1001,(D)", {}, "withheld or blank"),
        ("GEOID,corn 77777,5", {}, "No id .* 77777, where 'GEOID' has 01001"),
        ("GEOID,corn Lee,5", {"units": frame("GEOID,name 1,Lee 2,Lee")}, "several polygons"),
        (pd.DataFrame({"GEOID": [1001]} | {f"c{i}": [1] for i in range(101)}), {}, "limit is 100"),
    ],
)
def test_doubtful_tables_are_refused(table, options, message):
    with pytest.raises(InputError, match=message):
        read(table, **options)


def test_unmatched_ids_are_listed_on_both_sides():
    units = frame("GEOID 09110 19169")
    with pytest.warns(
        GeoaggWarning, match="holding 70 acres: 09001. Polygons without a row: 09110"
    ):
        assert list(read("GEOID,corn 09001,70 19169,5", units, unmatched="skip").units) == ["19169"]


@pytest.mark.parametrize(
    ("table", "message"),
    [("GEOID,corn 1001,5 ,7", "holding 7 acres"), ("GEOID,corn 1001,5 1001,5", "counted once")],
)
def test_rows_that_are_left_out_are_reported(table, message):
    with pytest.warns(GeoaggWarning, match=message):
        assert acres(read(table).to_shares(LAND)) == {"01001": 5}


def test_states_are_not_joined_to_counties_of_the_same_name():
    units = frame("GEOID,name 19055,Delaware 19169,Story 19171,Tama")
    with pytest.raises(InputError, match="No id"):
        read("GEOID,corn Delaware,1 Maine,2 Utah,3", units)


def test_shares_given_as_percent_are_questioned():
    with pytest.warns(GeoaggWarning, match="If they are shares"):
        read("GEOID,corn 1001,0.8", values="percent")


def test_ibge_dash_is_zero_but_its_other_symbols_are_not():
    with pytest.warns(GeoaggWarning, match="dash in 1 cell"):
        shares = read("GEOID,corn 1001,- 1003,X 1005,.. 19169,... 19171,4").to_shares(LAND)
    assert acres(shares) == {"01001": 0, "19171": 4}
    assert shares.sources["corn"].tolist() == [
        "published",
        "withheld",
        "blank",
        "blank",
        "published",
    ]


def test_fao_china_is_not_counted_twice():
    table = pd.DataFrame({"Area Code": [351, 41, 214], "Item": "Rice", "Value": [30, 20, 10]})
    units = pd.DataFrame({"fao": [351, 41, 214]})
    with pytest.warns(GeoaggWarning, match=r"351 \(China\)"):
        assert list(read(table, units, id="fao", table_id="area code").units) == [41, 214]


EUROSTAT = """freq,crops,unit,geo\\TIME_PERIOD\t2019 \t2020 \r
A,C1100,THS_HA,DE1\t9 \t7.5 p\r
A,C1100,THS_HA,DE11\t1 \t1.250 ep\r
A,C1100,THS_HA,DE111\t1 \t1 \r
A,C1100,THS_HA,DE12\t: \t: c\r
A,C1100,THS_HA,DE13\t1 \t0 n\r
"""


def test_eurostat_flags_and_levels(tmp_path):
    path, units = write(tmp_path, EUROSTAT, "crops.tsv"), frame("NUTS_ID DE11 DE12 DE13")
    with pytest.raises(InputError, match='Set values="kha"'):
        read(path, units, id="NUTS_ID", values="ha", year=2020)
    with pytest.warns(GeoaggWarning, match="DE111"):
        statistics = read(path, units, id="NUTS_ID", values="kha", year=2020)
    shares = statistics.to_shares(pd.Series(1e8, index=units["NUTS_ID"]))
    np.testing.assert_allclose(shares.table["C1100"], [0.125, np.nan, 0])
    assert shares.sources["C1100"].tolist() == ["published", "parent total", "trace"]
    assert [(pool.units, pool.share) for pool in shares.pools] == [(("DE12",), 0.625)]


def test_unreported_units_are_skipped_predicted_or_zero():
    assert len(read(WIDE).to_shares(LAND).table) == 2
    predicted = read(WIDE, unreported="predict").to_shares(LAND)
    assert predicted.table.loc["01003"].isna().all()
    assert predicted.sources.loc["01003", "corn"] == "unreported"
    zeroed = read(WIDE, unreported="zero").to_shares(LAND)
    assert zeroed.table.loc["01003"].tolist() == [0, 0]
    assert zeroed.sources["soy"][["01003", "19169"]].tolist() == ["set to zero", "blank"]


def test_more_crop_than_land_is_refused_or_capped():
    statistics = read("GEOID,corn,soy 19169,9000,3000 1001,5,5")
    with pytest.raises(InputError, match=r"1 unit .* 19169 \(Story\): 12,000 acres of 10,000"):
        statistics.to_shares(LAND)
    with pytest.warns(GeoaggWarning, match="drops 2,000 acres"):
        shares = statistics.to_shares(LAND, cap=True)
    np.testing.assert_allclose(shares.table, [[0.0005, 0.0005], [0.75, 0.25]])
    assert shares.sources["corn"].tolist() == ["published", "capped"]


def test_rounding_may_take_a_sum_just_over_the_whole():
    shares = read("GEOID,a,b,c 1001,34,34,33", values="percent").to_shares(LAND)
    np.testing.assert_allclose(shares.table.iloc[0], np.array([34, 34, 33]) / 101)
    with pytest.raises(InputError, match=r"103\.0% of it"):
        read("GEOID,a,b,c 1001,35,35,33", values="percent").to_shares(LAND)


def test_shares_of_the_whole_unit_grow_under_a_mask():
    statistics = read("GEOID,corn 1001,0.2", values="share")
    assert acres(statistics.to_shares(LAND / 2, unit_area=LAND, share_of="unit")) == {"01001": 4000}
    assert acres(statistics.to_shares(LAND / 2, unit_area=LAND, share_of="mask")) == {"01001": 2000}


def test_a_unit_without_mapped_area_is_reported():
    with pytest.warns(GeoaggWarning, match=r"19169 \(Story\). That loses 300 acres, 50.0%"):
        shares = read(WIDE).to_shares(pd.Series({"01001": 10_000 * ACRE, "19169": 0}))
    assert acres(shares) == {"01001": 100}
    assert shares.sources.loc["19169", "corn"] == "no area"

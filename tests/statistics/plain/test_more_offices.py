"""Layouts of further offices, with the headers that they write. The figures are invented."""

# ruff: noqa: RUF001, E501
import pandas as pd
import pytest

from geoagg import GeoaggWarning, InputError
from tests.statistics.advice import after_advice, hectares
from tests.statistics.samples import frame, write

NORTH_SOUTH = frame("name North South")

CHINA = """\
数据库：分省年度数据
指标：{}
时间：最近3年
地区,2023年,2022年,2021年
北京市,,51.2,42.8
内蒙古自治区,,187.5,186.0
数据来源：国家统计局
"""


@pytest.mark.parametrize("names", ["北京市 内蒙古自治区", "北京 内蒙古"])
@pytest.mark.parametrize(("unit", "size"), [("千公顷", 1000), ("万亩", 10_000 / 15)])
def test_china_has_the_measure_in_a_title(tmp_path, names, unit, size):
    path = write(tmp_path, CHINA.format(f"玉米播种面积({unit})"))
    found = hectares(path, frame(f"name {names}"), year=2022, classes="corn")["corn"]
    assert list(found.values()) == pytest.approx([51.2 * size, 187.5 * size])


@pytest.mark.parametrize("title", ["玉米产量(万吨)", "玉米单位面积产量(公斤/公顷)"])
def test_chinas_output_and_yield_are_refused(tmp_path, title):
    with pytest.raises(InputError, match="not an area"):
        hectares(
            write(tmp_path, CHINA.format(title)), frame("name 北京市"), year=2022, values="kha"
        )


def test_indonesia_has_a_title_over_the_figures_and_no_header_for_the_ids(tmp_path):
    text = """\
38 Provinsi,,,
,"Luas Panen, Produksi, dan Produktivitas Padi Menurut Provinsi",,
,Luas Panen (ha),Produktivitas (ku/ha),Produksi (ton)
,2024,2024,2024
ACEH,300.5,55.1,1655.8
RIAU,56,39.4,220.6
"""
    found = hectares(write(tmp_path, text), frame("NAME_1 Aceh Riau"), classes="rice")
    assert found == {"rice": {"Aceh": 300.5, "Riau": 56}}


def test_the_philippines_have_quarters_halves_and_years_side_by_side(tmp_path):
    text = """\
"Palay and Corn: Area Harvested in Hectares by Ecosystem/Croptype, Quarter, Semester"

"Ecosystem/Croptype","Geolocation","2020 Semester 1","2020 Semester 2","2020 Annual"
"Palay","....Abra",10,20,30
"Palay","....Sulu c/",1,2,3
"Corn","....Abra",4,5,9
"Corn","....Sulu c/",..,..,..
"""
    found = after_advice("Annual", write(tmp_path, text), frame("name Abra Sulu"), year=2020)
    assert found == {"Palay": {"Abra": 30, "Sulu": 3}, "Corn": {"Abra": 9}}


def test_italy_has_the_measure_after_each_kind_of_figure(tmp_path):
    text = """\
ITTER107,TIPO_DATO5,Tipo dato,Tipo di coltivazione,TIME,Value
ITC11,ART,superficie totale - ettari,mais,2020,100
ITC11,PA_EXT,superficie in produzione - ettari,mais,2020,90
ITC11,TP_QUIN_EXT,produzione totale - quintali,mais,2020,7000
"""
    found = after_advice("Tipo dato", write(tmp_path, text), frame("NUTS_ID ITC11"))
    assert found == {"mais": {"ITC11": 100}}


def test_spain_has_codes_before_names_and_figures_under_total(tmp_path):
    text = """\
Provincias;Cultivos;Superficie/Explotaciones;Periodo;Total
02 Albacete;Trigo;Superficie (ha.);2020;12.345
02 Albacete;Trigo;Nº explotaciones;2020;1.200
03 Alicante;Trigo;Superficie (ha.);2020;980
03 Alicante;Trigo;Nº explotaciones;2020;85
"""
    found = after_advice("decimal", write(tmp_path, text), frame("CPRO 02 03"))
    assert found == {"Trigo": {"02": 12345, "03": 980}}


def test_numbered_crops_are_not_taken_for_places():
    table = pd.DataFrame({"place": "far", "what": ["01 - Wheat", "02 - Rye"], "ha": [5, 6]})
    with pytest.raises(InputError, match="no column 'code'"):
        hectares(table, frame("code 01 02 03"))


def test_poland_pads_its_codes_with_zeros(tmp_path):
    text = """\
"Kod";"Nazwa";"Uprawy";"Rok";"Wartosc";"Jednostka miary";"Atrybut";
0201000;"Powiat a";"żyto";"2020";10,5;"ha";"";
0202000;"Powiat b";"żyto";"2020";20;"ha";"";
"""
    found = hectares(write(tmp_path, text), frame("JPT_KOD_JE 0201 0202"))
    assert found == {"żyto": {"0201": 10.5, "0202": 20}}


@pytest.mark.parametrize(
    "text",
    [
        "name,作付面積(ha),10a当たり収量(kg),収穫量(t)\nNorth,2000,531,9\n",
        "name,2020,2020\nname,재배면적 (ha),10a당 생산량 (kg)\nNorth,2000,500\n",
        "name,เนื้อที่เพาะปลูก (ไร่),ผลผลิต (ตัน),ผลผลิตต่อไร่ (กก.)\nNorth,12500,9,500\n",
        "name,Ekilen Alan (Dekar),Üretim (Ton),Verim (Kg/Dekar)\nNorth,20000,9,400\n",
        "name,Area (ha),Hasil (ku/ha),Holdings,Rank\nNorth,2000,50,7,1\n",
        "name,rice_ha,rice_t,rice_yld,rice_qty\nNorth,2000,9,4,9\n",
        "Посевные площади\n(тысяч гектаров)\nname,rice\nNorth,2\n",
        "Diện tích lúa (Nghìn ha)\nname,rice\nNorth,2\n",
        '"Area in hectares, production in 000 tonnes"\nname,Rice area,Rice production\nNorth,2000,9',
        ",Area in '000 Hectares; Production in '000 Tonnes,\nname,Area,Production\nNorth,2,9\n",
        "name (1000 ha),rice\nNorth,2\n",
        "name,rice\nNorth,2\nNote: figures are in thousand hectares.\n",
        "name,Indicator Name,2020\nNorth,Land under cereal production (hectares),2000\n",
    ],
)
def test_the_area_is_found_among_other_figures(tmp_path, text):
    found = hectares(write(tmp_path, text), frame("name North"), classes="rice")
    assert found == {"rice": {"North": 2000}}


def test_an_unknown_word_before_a_unit_may_be_a_scale():
    table = pd.DataFrame({"name": ["North"], "ngano (elfu ha)": [2]})
    with pytest.raises(InputError, match="Say what the figures"):
        hectares(table, NORTH_SOUTH)
    assert hectares(table, NORTH_SOUTH, values="kha") == {"ngano (elfu ha)": {"North": 2000}}


@pytest.mark.parametrize(
    ("text", "values", "message"),
    [
        ("Maize production by district\nname,maize\nNorth,1\n", "ha", "Check that its figures"),
        ("name,wheat_ha,wheat_menge\nNorth,1,2\n", "ha", "none for 'wheat_menge'"),
        ("name,Wheat (% of arable land)\nNorth,20\n", None, 'share_of="mask"'),
        ("name,soja\nNorth,1.200\nSouth,350\n", "ha", '"decimal": ","'),
    ],
)
def test_figures_that_may_not_be_what_they_seem_are_questioned(tmp_path, text, values, message):
    with pytest.raises(GeoaggWarning, match=message):
        hectares(write(tmp_path, text), NORTH_SOUTH, values=values)


@pytest.mark.parametrize(
    "text",
    [
        "Crop (ha),Year,North,South\nrye,2020,1,2\noats,2020,3,4\nrye,2019,9,9\n",
        "Area (ha)\nname,2019,2020\nrye,,\nNorth,9,1\nSouth,9,2\noats,,\nNorth,9,3\nSouth,9,4\n",
        "Area (ha)\nname,rye,oats\n2019,,\nNorth,9,9\nSouth,9,9\n2020,,\nNorth,1,3\nSouth,2,4\n",
        "2020\nname,rye,oats\nArea (ha),,\nNorth,1,3\nSouth,2,4\nYield,,\nNorth,9,9\nSouth,9,9\n",
        "Area (ha) 2020\nname,rye,oats\n1,2,3\nNorth,1,3\nSouth,2,4\n",
        "Area (ha)\nname,crop,2019,Prel. 2020\nNorth,rye,9,1\nSouth,rye,9,2\nNorth,oats,9,3\nSouth,oats,9,4",
        "Area (ha)\nname,crop,2020,2020-2024\nNorth,rye,1,9\nSouth,rye,2,9\nNorth,oats,3,9\nSouth,oats,4,9",
        "Area (ha)\nname,vuosi,rye,oats\nNorth,2020,1,3\nSouth,2020,2,4\nNorth,2021,9,9\nSouth,2021,9,9",
        "Area (ha) 2020\nDistrict,rye,oats\nNorth District,1,3\nSouth District*,2,4\n",
    ],
)
def test_tables_laid_out_for_the_eye(tmp_path, text):
    found = hectares(write(tmp_path, text), NORTH_SOUTH, year=2020)
    assert found == {"rye": {"North": 1, "South": 2}, "oats": {"North": 3, "South": 4}}


def test_a_mean_of_several_years_is_no_crop_year():
    with pytest.raises(InputError, match="no figures for 2016"):
        hectares(frame("name,year,rye_ha North,2016-2020,5 North,2020,7"), NORTH_SOUTH, year=2016)


@pytest.mark.parametrize(
    ("rows", "names"),
    [
        (["Kano Province", "Bale", "Arsi"], ["Kano", "Bale", "Arsi"]),
        (["吉林省", "长春", "四平"], ["吉林市", "长春市", "四平市"]),
    ],
)
def test_a_province_is_not_taken_for_the_district_of_its_name(rows, names):
    table = pd.DataFrame({"name": rows, "rye_ha": [30, 10, 20]})
    with pytest.raises(GeoaggWarning, match=f"No polygon matches 1 id.*{rows[0]}"):
        hectares(table, pd.DataFrame({"name": names}))


def test_subtotals_that_close_each_block_are_no_duplicates():
    table = frame("region,name,rye_ha A,North,1 A,Sub-total,1 B,South,2 B,Sub-total,2")
    with pytest.raises(GeoaggWarning, match="holding 3 ha: Sub-total"):
        hectares(table, NORTH_SOUTH)


def test_districts_are_added_up_to_states_and_not_taken_for_classes():
    table = frame("name,district,rye_ha North,Hill,1 North,Ford,2 South,Bay,4 South,Cove,8")
    assert after_advice("district", table, NORTH_SOUTH) == {"rye_ha": {"North": 3, "South": 12}}


def test_two_sources_are_chosen_between_and_not_added():
    table = frame("name,crop,source,ha North,rye,census,30 North,rye,survey,31")
    assert after_advice("source", table, NORTH_SOUTH) == {"rye": {"North": 30}}
    rows = [(f"u{i}", kind, 50 + i + k) for i in range(5) for k, kind in enumerate("xy")]
    table = pd.DataFrame(rows, columns=["id", "kind", "rye_ha"])
    with pytest.raises(GeoaggWarning, match="nearly equal"):
        hectares(table, table[["id"]], sum_over="kind")


@pytest.mark.parametrize(("whole_year", "area"), [(55, 55), (2, 57)])
def test_the_whole_year_is_a_total_or_a_season_by_its_size(whole_year, area):
    seasons = {"season": ["Kharif", "Rabi", "Whole Year"], "rice_ha": [50, 5, whole_year]}
    table = pd.DataFrame({"name": "North", **seasons})
    assert hectares(table, NORTH_SOUTH, sum_over="season") == {"rice_ha": {"North": area}}


def test_a_total_among_columns_to_add_is_found_by_its_figures_alone():
    table = frame("id,dry,wet,all,rye a,1,20,21,1 b,5,7,12,2 c,30,4,34,1")
    for parts, areas in {"dry+wet+all": [21, 12, 34], "all+rye": [22, 14, 35]}.items():
        found = hectares(table, table[["id"]], values="ha", classes=f"grain={parts}")
        assert list(found["grain"].values()) == areas

"""Tables with the headers that their producers give them. The figures are invented."""

import geopandas as gpd
import openpyxl
import pandas as pd
import pytest
import shapely

from geoagg import GeoaggWarning, InputError, read_statistics
from tests.statistics.advice import after_advice, hectares
from tests.statistics.samples import frame, write

AB = frame("id 10001 10002")
DISTRICTS = frame("name,state Durg,Chhattisgarh Bastar,Chhattisgarh")

ICRISAT = """\
Dist Code,Year,State Code,State Name,Dist Name,RICE AREA (1000 ha),RICE PRODUCTION (1000 tons),\
RICE YIELD (Kg per ha),KHARIF SORGHUM AREA (1000 ha),RABI SORGHUM AREA (1000 ha),\
SORGHUM AREA (1000 ha)
1,2000,14,Chhattisgarh,Durg,7.5,4.6,613.3,0.4,0.2,0.6
1,2001,14,Chhattisgarh,Durg,8,9,1125,0.3,0.1,0.4
2,2000,14,Chhattisgarh,Bastar,6.25,5,800,5,1,6
"""


def test_icrisat_has_a_crops_area_production_and_yield_across(tmp_path):
    path = write(tmp_path, ICRISAT)
    found = hectares(path, DISTRICTS, year=2000, classes=["rice", "sorghum"])
    assert found == {
        "rice": {"Durg": 7500, "Bastar": 6250},
        "sorghum": {"Durg": 600, "Bastar": 6000},
    }
    every = after_advice("count twice", path, DISTRICTS, year=2000)
    assert [own["Durg"] for own in every.values()] == [7500, 400, 200]
    with pytest.raises(InputError, match=r"1000 tons.*not an area"):
        hectares(path, DISTRICTS, year=2000, values="kha", classes="RICE PRODUCTION (1000 tons)")


APY = """\
State,District,Crop,Year,Season,Area,Area Units,Production,Production Units,Yield
Bihar,AURANGABAD,Rice,2019-20,Kharif,600,Hectare,1500,Tonnes,2.5
Bihar,AURANGABAD,Rice,2019-20,Summer,40,Hectare,80,Tonnes,2
Bihar,AURANGABAD,Coconut,2019-20,Whole Year,3,Hectare,9000,Nuts,3000
Maharashtra,AURANGABAD,Rice,2019-20,Kharif,70,Hectare,70,Tonnes,1
Maharashtra,PUNE,Rice,2019-20,Kharif,50,Hectare,100,Tonnes,2
Maharashtra,PUNE,Rice,2020-21,Kharif,55,Hectare,110,Tonnes,2
"""
INDIA = frame("NAME_2,NAME_1 Aurangabad,Bihar Aurangabad,Maharashtra Pune,Maharashtra")
RICE = {"Bihar / Aurangabad": 640, "Maharashtra / Aurangabad": 70, "Maharashtra / Pune": 50}


@pytest.mark.parametrize("year", [2019, "2019-20", "2019/20", "2019/2020"])
def test_india_has_seasons_crop_years_and_names_that_recur(tmp_path, year):
    options = {"id": ["NAME_1", "NAME_2"], "table_id": "State,District", "classes": "Rice"}
    found = after_advice("'Season'", write(tmp_path, APY), INDIA, year=year, **options)
    assert found == {"Rice": RICE}


def test_districts_of_one_name_are_never_added_up(tmp_path):
    options = {"table_id": "District", "year": 2019, "classes": "Rice", "sum_over": "Season"}
    found = after_advice("more than one 'State'", write(tmp_path, APY), INDIA, **options)
    assert found == {"Rice": RICE}


def test_indias_report_has_merged_cells_above_and_beside(tmp_path):
    area, amount = "Area (Hectare)", "Production (Tonnes)"
    rows = [
        ["State", "District", "Year", "Rice", *[None] * 3, "Wheat", None],
        [None, None, None, "Kharif", None, "Summer", None, "Rabi", None],
        [None, None, None, *[area, amount] * 3],
        ["1. Bihar", "1. Aurangabad", "2019 - 2020", 600, 1500, 40, 80, 7, 9],
        [None, None, "2020 - 2021", 1, 1, 1, 1, 1, 1],
        ["2. Maharashtra", "1. Aurangabad", "2019 - 2020", 70, 70, 0, 0, 8, 9],
        [None, None, "2020 - 2021", 1, 1, 1, 1, 1, 1],
        [None, "2. Pune", "2019 - 2020", 45, 90, 5, 10, 9, 9],
        [None, None, "2020 - 2021", 1, 1, 1, 1, 1, 1],
    ]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.active.merge_cells("D1:G1")
    book.save(path := tmp_path / "report.xlsx")
    options = {"id": "NAME_1,NAME_2", "table_id": "State,District", "year": 2019}
    found = after_advice("Rice Kharif", path, INDIA, classes=["Rice", "Wheat"], **options)
    assert found["Rice"] == RICE
    assert list(found["Wheat"].values()) == [7, 8, 9]


ARGENTINA = """\
Cultivo;Campaña;Provincia;Departamento;idProvincia;idDepartamento;Sup. Sembrada;Sup. Cosechada;\
Producción;Rendimiento
Girasol;2020/21;"BUENOS AIRES";"25 DE MAYO";6;854;500;480;960;2000
Girasol;2020/21;"BUENOS AIRES";"ADOLFO ALSINA";6;7;300;SD;SD;SD
Girasol;2020/21;CHACO;"ALMIRANTE BROWN";22;7;90;80;160;2000
"""


def test_argentina_has_codes_in_parts_and_two_kinds_of_area(tmp_path):
    path, units = write(tmp_path, ARGENTINA), frame("in1 06854 06007 22007")
    sown = {"Girasol": {"06854": 500, "06007": 300, "22007": 90}}
    key = ["idProvincia", "idDepartamento"]
    assert after_advice("Sup. Cosechada", path, units, values="ha", table_id=key) == sown
    options = {"values": "ha", "columns": {"value": "Sup. Sembrada"}}
    assert after_advice("match no polygon", path, units, table_id=key[1], **options) == sown


SIAP = """\
Anio,Idestado,Nomestado,Idcader,Nomcader,Idmunicipio,Nommunicipio,Idciclo,Nomcicloproductivo,\
Idmodalidad,Nommodalidad,Idunidadmedida,Nomunidad,Idcultivo,Nomcultivo,Sembrada,Cosechada,\
Siniestrada,Volumenproduccion,Rendimiento,Precio,Valorproduccion
2022,1,Aguascalientes,1,Norte,1,Aguascalientes,1,Otoño-Invierno,1,Riego,2,Tonelada,7,Maíz grano,\
10,9,1,50,5,3,150
2022,1,Aguascalientes,1,Norte,1,Aguascalientes,2,Primavera-Verano,1,Riego,2,Tonelada,7,Maíz grano,\
200,200,0,900,4,3,2700
2022,1,Aguascalientes,1,Norte,1,Aguascalientes,2,Primavera-Verano,2,Temporal,2,Tonelada,7,\
Maíz grano,3000,2000,1000,900,1,3,2700
2022,1,Aguascalientes,1,Norte,2,Asientos,2,Primavera-Verano,2,Temporal,2,Tonelada,7,Maíz grano,\
40,40,0,90,2,3,270
"""


def test_mexico_needs_a_choice_and_two_sums_which_one_message_gives(tmp_path):
    path, units = write(tmp_path, SIAP), frame("CVEGEO 01001 01002 02001 02002")
    options = {"values": "ha", "table_id": "Idestado,Idmunicipio"}
    found = after_advice("Nommodalidad", path, units, **options)
    assert found == {"Maíz grano": {"01001": 3210, "01002": 40}}
    with pytest.raises(InputError, match='table_id="Idestado,Idmunicipio"'):
        hectares(path, units, values="ha", table_id="Idmunicipio")  # 1 and 2 are states too


AGRESTE = """\
Statistique agricole annuelle;;;;;;;;
Surfaces en ha, rendements en q/ha, productions en q;;;;;;;;
LIB_REG2;LIB_DEP;LIB_SAA;SURF_2019;SURF_2020;REND_2019;REND_2020;PROD_2019;PROD_2020
84 - Auvergne;001 - Ain;01 - Blé tendre d'hiver;310;290;70,5;68;21855;19720
84 - Auvergne;001 - Ain;10 - Avoine;31;29;40;38;1240;1102
84 - Auvergne;003 - Allier;01 - Blé tendre d'hiver;500;480;60;55;30000;26400
84 - Auvergne;003 - Allier;10 - Avoine;5;4;40;38;200;152
"""


def test_france_has_measures_by_years_across_and_codes_before_names(tmp_path):
    path, units = write(tmp_path, AGRESTE), frame("code,nom 01,Ain 03,Allier")
    assert hectares(path, units, year=2020, classes="avoine") == {"avoine": {"01": 29, "03": 4}}
    assert hectares(path, units, year=2019)["01 - Blé tendre d'hiver"] == {"01": 310, "03": 500}


ABS = """\
Australian Bureau of Statistics
"Agricultural Commodities, Australia, 2020-21"
Region code,Region label,Commodity code,Commodity description,Estimate,\
Estimate - Relative Standard Error (Percent),Number of agricultural businesses
0,Australia,AHAWHT,Cereal crops - Wheat for grain - Area (ha),900,1,30
1,A state,AHAWHT,Cereal crops - Wheat for grain - Area (ha),900,1,30
101,A region,AHAWHT,Cereal crops - Wheat for grain - Area (ha),900,1,30
101021007,A,AHAWHT,Cereal crops - Wheat for grain - Area (ha),650,^,20
101021007,A,ATOWHT,Cereal crops - Wheat for grain - Production (t),2000,^,20
101021007,A,YLDWHT,Cereal crops - Wheat for grain - Yield (t/ha),3.1,,
101021007,A,SHEEP,Livestock - Sheep and lambs - Total (no.),7000,,12
101021008,B,AHAWHT,Cereal crops - Wheat for grain - Area (ha),np,,np
© Commonwealth of Australia
"""


def test_australia_has_the_measure_in_the_class(tmp_path):
    units = frame("SA2_CODE21 101021007 101021008")
    with pytest.warns(GeoaggWarning, match="No polygon matches"):
        statistics = read_statistics(
            write(tmp_path, ABS), units, id="SA2_CODE21", classes="wheat for grain", year=2020
        )
    shares = statistics.to_shares(pd.Series(1e7, units["SA2_CODE21"]))
    assert shares.table["wheat for grain"].dropna().to_dict() == {"101021007": 0.65}
    assert [(pool.units, pool.share) for pool in shares.pools] == [(("101021008",), 0.25)]


def test_harveststat_has_two_years_and_a_system_that_is_the_total(tmp_path):
    text = """\
fnid,country,admin_1,product,season_name,planting_year,planting_month,harvest_year,\
crop_production_system,qc_flag,area,production,yield
KE1,Kenya,A,Maize,Long,2019,3,2019,All (PS),0,100,200,2
KE1,Kenya,A,Maize,Long,2019,3,2019,irrigated,0,30,90,3
KE1,Kenya,A,Maize,Short,2018,10,2019,All (PS),1,20,20,1
KE2,Kenya,B,Maize,Long,2019,3,2019,All (PS),0,7,7,1
"""
    found = after_advice("season_name", write(tmp_path, text), frame("fnid KE1 KE2"), values="ha")
    assert found == {"Maize": {"KE1": 120, "KE2": 7}}


@pytest.mark.parametrize(
    "text",
    [
        "id,2019,,2020,\n,corn,soy,corn,soy\n10001,1,2,30,40\n10002,5,6,70,80\n",
        ",2019,,2020,\nid,corn,soy,corn,soy\n10001,1,2,30,40\n10002,5,6,70,80\n",
        "id,corn,,soy,\nid,2019,2020,2019,2020\n10001,1,30,2,40\n10002,5,70,6,80\n",
        "id,corn_2019,corn_2020,soy_2019,soy_2020\n10001,1,30,2,40\n10002,5,70,6,80\n",
        "id,crop,2019/20,2020/21\n10001,corn,1,30\n10001,soy,2,40\n10002,corn,5,70\n10002,soy,6,80",
        "id,crop,Y2019,Y2020\n10001,corn,1,30\n,soy,2,40\n10002,corn,5,70\n,soy,6,80\n",
        "Crops in 2020\n,corn,soy\n10001,30,40\n10002,70,80\n",
        "id,year,corn,soy\n10001,2020,30,40\n10001,Most recent,1,1\n10002,2020,70,80\n",
        "Crops 2020\nid,corn,,soy,\n,ha,t,ha,t\n10001,30,99,40,99\n10002,70,99,80,99\n",
        "id,year,variable,corn,soy\n10001,2020,Area,30,40\n10001,2020,Yield,9,3\n10002,2020,Area,70,80",
    ],
)
@pytest.mark.parametrize("classes", [None, ["corn", "soy"]])
def test_every_way_to_lay_out_years_and_crops(tmp_path, text, classes):
    found = hectares(write(tmp_path, text), AB, values="ha", year=2020, classes=classes)
    assert found == {"corn": {"10001": 30, "10002": 70}, "soy": {"10001": 40, "10002": 80}}


def test_years_in_headers_are_not_classes_unless_named():
    table = frame("id,corn_2019,corn_2020 10001,1,30")
    with pytest.raises(InputError, match="Choose with year="):
        hectares(table, AB, values="ha")
    assert hectares(table, AB, values="ha", classes="corn_2019") == {"corn_2019": {"10001": 1}}


@pytest.mark.parametrize("name", ["units.gpkg", "units.shp", "units.geojson", "units.parquet"])
def test_figures_in_the_polygons_own_columns(tmp_path, name):
    columns = {"id": AB["id"], "corn_ha": [5, 6], "Shape_Area": [9e9, 8e9], "ALAND": [7, 7]}
    units = gpd.GeoDataFrame(columns, geometry=shapely.box([0, 1], 0, [1, 2], 1), crs=4326)
    units.to_parquet(tmp_path / name) if "parquet" in name else units.to_file(tmp_path / name)
    assert hectares(tmp_path / name, AB) == {"corn_ha": {"10001": 5, "10002": 6}}

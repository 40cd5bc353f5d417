import warnings
import zipfile

import geopandas as gpd
import pytest
import shapely
from geopandas.testing import assert_geodataframe_equal
from shapely import box

from geoagg import GeoaggWarning, InputError, read_statistics, read_units
from tests.adapters.inputs import units

SQUARE = box(0, 0, 2, 2)


def named():
    return units(SQUARE, box(2, 0, 3, 2)).assign(GEOID=["09", "01"], name=["Doña Ana", "Köln"])


@pytest.mark.parametrize("name", ["a.gpkg", "a.geojson", "a.shp", "a.parquet"])
def test_every_format_gives_the_same_units(tmp_path, name):
    path = tmp_path / name
    named().to_parquet(path) if path.suffix == ".parquet" else named().to_file(path)
    found = read_units(path, "GEOID")
    assert_geodataframe_equal(found, named(), check_like=True, check_dtype=False)
    assert found["GEOID"].tolist() == ["09", "01"]
    assert_geodataframe_equal(read_units(found, "GEOID"), found)


def test_a_shapefile_may_be_in_a_folder_in_a_zip(tmp_path):
    named().to_file(tmp_path / "a.shp")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for part in tmp_path.glob("a.*"):
            archive.write(part, f"data/{part.name}")
        archive.writestr("__MACOSX/data/._a.shp", "")
    assert read_units(tmp_path / "all.zip", "GEOID")["name"].tolist() == ["Doña Ana", "Köln"]


@pytest.mark.parametrize(
    ("stored", "stated"), [("utf-8", None), ("cp1252", None), ("cp850", "cp850")]
)
def test_names_survive_a_missing_cpg(tmp_path, stored, stated):
    named().to_file(tmp_path / "a.shp", encoding=stored)
    (tmp_path / "a.cpg").unlink()
    found = read_units(tmp_path / "a.shp", "GEOID", encoding=stated)
    assert found["name"].tolist() == ["Doña Ana", "Köln"]


def test_a_wrong_cpg_points_to_the_encoding(tmp_path):
    named().to_file(tmp_path / "a.shp", encoding="cp1252")
    (tmp_path / "a.cpg").write_text("UTF-8")
    with pytest.raises(InputError, match="encoding="):
        read_units(tmp_path / "a.shp", "GEOID")


def test_the_only_layer_of_polygons_is_chosen_and_several_are_listed(tmp_path):
    path = tmp_path / "a.gpkg"
    units(shapely.Point(0, 0)).to_file(path, layer="towns")
    named().to_file(path, layer="counties")
    assert len(read_units(path, "GEOID")) == 2
    units(SQUARE).to_file(path, layer="states")
    with pytest.raises(InputError, match=r"several layers.*counties, states"):
        read_units(path, "GEOID")
    assert len(read_units(path, "GEOID", layer="states")) == 1


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (shapely.force_3d(SQUARE, 5), 4),
        (shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]), 2),
        (shapely.MultiPolygon([SQUARE, box(1, 1, 3, 3)]), 7),
        (shapely.GeometryCollection([shapely.MultiPolygon([SQUARE]), SQUARE.boundary]), 4),
        (shapely.Polygon([(179, 0), (-179, 0), (-179, 1), (179, 1)]), 2),
        (box(260, 0, 262, 1), 2),
        (box(-180, -90, 180, -80), 3600),
    ],
    ids=["3D", "bow tie", "overlapping parts", "collection", "antimeridian", "0-360", "polar cap"],
)
def test_shapes_come_out_flat_valid_and_whole(shape, area):
    given = units(shape)
    (found,) = read_units(given, "GEOID").geometry
    assert (found.area, found.is_valid, found.has_z) == (area, True, False)
    assert found.geom_type.endswith("Polygon")
    assert box(-180, -90, 180, 90).covers(found)
    assert given.geometry[0] is shape


def test_rows_without_a_polygon_stay_and_are_named():
    with pytest.warns(GeoaggWarning, match="no polygon in 2 rows.*u1, u2"):
        found = read_units(units(SQUARE, None, SQUARE.boundary), "GEOID")
    assert found.is_empty.tolist() == [False, True, True]


def test_a_unit_in_several_rows_is_joined():
    frame = units(SQUARE, box(5, 5, 6, 6), box(1, 0, 3, 2)).assign(GEOID=[7.0, 3.0, 7.0])
    found = read_units(frame, "GEOID")
    assert (found["GEOID"].tolist(), found["GEOID"].dtype) == ([7, 3], "int64")
    assert shapely.area(found.geometry.to_numpy()).tolist() == [6, 1]


def test_the_id_may_be_the_index_and_the_crs_may_be_given():
    found = read_units(units(SQUARE, crs=None).set_index("GEOID"), "GEOID", crs=3035)
    assert (found["GEOID"].tolist(), found.crs) == (["u0"], "EPSG:3035")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (units(SQUARE).rename(columns={"GEOID": "fips"}), "no id column 'GEOID'.*fips"),
        (named().assign(GEOID=["1", None]), "blank in 1 row"),
        (named().assign(GEOID=[" ", "1"]), "blank in 1 row"),
        (units(SQUARE, crs=None), "no CRS.*crs="),
        (units(SQUARE, box(40, -100, 41, -99)), "Unit u1.*swapped"),
        (units(shapely.Point(0, 0)), "no polygons.*Point"),
        (named()[:0], "no rows"),
        (gpd.GeoSeries([SQUARE]), "not GeoSeries"),
        ("absent.gpkg", "no file absent.gpkg"),
        (__file__, "cannot be read as polygons"),
    ],
)
def test_bad_units_are_explained(source, message):
    with pytest.raises(InputError, match=message):
        read_units(source, "GEOID")


def test_padding_makes_no_second_unit_and_is_no_id():
    assert read_units(named().assign(GEOID=["09", "09 "]), "GEOID").geometry.item().area == 6
    with pytest.raises(InputError, match="blank in 1 row"):
        read_units(named().assign(GEOID=["09", "\u200b"]), "GEOID")


def districts(ids, gap):
    shapes = units(SQUARE, box(2 + gap, 0, 4 + gap, 2))
    return shapes.assign(GEOID=ids, province=["North", "South"])


def test_far_apart_parts_are_questioned_and_a_key_tells_them_apart():
    with warnings.catch_warnings(action="error"):
        assert len(read_units(districts("Hill", gap=1), "GEOID")) == 1
    with pytest.warns(GeoaggWarning, match="Hill lie far apart.*id=.province,GEOID"):
        read_units(districts("Hill", gap=9), "GEOID")
    found = read_units(districts("Hill", gap=9), "province,GEOID")
    assert found["province,GEOID"].tolist() == ["North / Hill", "South / Hill"]


@pytest.mark.parametrize("id", [-99, "-99", "NULL", 0])
def test_a_placeholder_on_several_polygons_is_questioned(id):
    with pytest.warns(GeoaggWarning, match="placeholder"):
        read_units(districts(id, gap=0), "GEOID")


@pytest.mark.parametrize("id", ["GEOID", "geoid", "name,GEOID"])
def test_the_id_may_be_a_geopackage_s_primary_key(tmp_path, id):
    columns = {"GEOID": [19169, 19171], "name": ["a", "b"], "corn": [0.25, 0.5]}
    frame = gpd.GeoDataFrame(columns, geometry=[box(0, 0, 1, 1), box(1, 0, 2, 1)], crs=4326)
    frame.to_file(path := tmp_path / "units.gpkg", FID="GEOID")
    units = read_units(path, id)
    assert [str(code)[-5:] for code in units[id]] == ["19169", "19171"]
    figures = read_statistics(path, units, id=id, values="share", classes=["corn"])
    assert list(figures.units) == list(units[id])

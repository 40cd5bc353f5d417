"""Wherever a setting names a file, the object that the file holds gives the same result."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely

import geoagg
from tests.adapters.inputs import EQUAL_AREA, NORTH, WEST, km_grid, km_units, write

pytestmark = [
    pytest.mark.usefixtures("in_folder"),
    pytest.mark.filterwarnings("ignore::geoagg.errors.GeoaggWarning"),
]

SIDE = 24
CROPS = ["corn", "soy"]
PLAIN = {
    "units": "units.gpkg",
    "id": "GEOID",
    "table": "crops.csv",
    "values": "ha",
    "rasters": "layers.tif",
    "model": "linear",
    "calibrate": "unit",
}
RASTER_FORMS = {
    "array": rioxarray.open_rasterio,
    "dataset": lambda path: rioxarray.open_rasterio(path, band_as_variable=True),
    "layer": geoagg.Layer,
    "layer of an array": lambda path: geoagg.Layer(rioxarray.open_rasterio(path, masked=True)),
}


def squares(side):
    corners = range(0, SIDE, side)
    return km_units(*(shapely.box(x, y, x + side, y + side) for y in corners for x in corners))


def hectares(shares, side):
    blocks = shares.reshape(2, SIDE // side, side, SIDE // side, side).sum(axis=(2, 4))
    table = pd.DataFrame(100 * blocks.reshape(2, -1).T, squares(side)["GEOID"], CROPS)
    return table.round(1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("objects")
    random = np.random.default_rng(0)
    layers = random.normal(size=(2, 6, 6)).repeat(4, 1).repeat(4, 2)
    layers += random.normal(0, 0.3, layers.shape)
    shares = np.exp(layers - 1) / (1 + np.exp(layers - 1).sum(0))
    write(folder / "layers.tif", layers, tags={"descriptions": ["rain", "heat"]})
    write(folder / "changed.tif", layers + 1, tags={"descriptions": ["rain", "heat"]})
    write(folder / "shares.tif", shares, tags={"descriptions": CROPS})
    write(folder / "fraction.tif", random.uniform(0.9, 1, (SIDE, SIDE)))
    write(folder / "closed.tif", np.eye(SIDE))
    write(folder / "harvests.tif", 1 + np.eye(SIDE))
    write(folder / "soil.tif", random.integers(1, 3, (6, 6)).repeat(4, 0).repeat(4, 1))
    for name, side in {"units": 4, "fine": 2}.items():
        squares(side).to_file(folder / f"{name}.gpkg")
    hectares(shares, 4).to_csv(folder / "crops.csv")
    hectares(shares, 4)["corn"].to_csv(folder / "corn.csv")
    hectares(shares, 2).to_csv(folder / "fine.csv")
    (3 * hectares(shares, 4)).to_csv(folder / "tonnes.csv")
    x, y = random.uniform(0, 1000 * SIDE, (2, 200))
    places = gpd.points_from_xy(WEST + x, NORTH - y, crs=EQUAL_AREA)
    labels = {"crop": random.choice([*CROPS, "other"], 200)}
    gpd.GeoDataFrame(labels, geometry=places).to_file(folder / "points.gpkg")
    return folder


@pytest.fixture
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setattr("geoagg.jobs.downscale.validate.MODELS", ("uniform",))
    return lambda **given: geoagg.downscale(**PLAIN | given)


def assert_same(one, other):
    np.testing.assert_allclose(one.map.shares, other.map.shares, rtol=1e-4, atol=1e-7)
    pd.testing.assert_series_equal(one.fit.params, other.fit.params, rtol=1e-3, atol=1e-5)
    for name in ("validation", "zones", "scenario", "production", "flows"):
        table = getattr(one, name)
        if isinstance(table, pd.DataFrame):
            pd.testing.assert_frame_equal(table, getattr(other, name), rtol=1e-3, atol=1e-4)
        else:
            assert (table is None) == (getattr(other, name) is None)


RASTER_SETTINGS = {
    "rasters": lambda read: {"rasters": read("layers.tif")},
    "rasters in a list": lambda read: {"rasters": [read("layers.tif")]},
    "categorical": lambda read: {"categorical": {"soil": read("soil.tif")}},
    "mask": lambda read: {"mask": read("fraction.tif")},
    "grid": lambda read: {"grid": read("layers.tif")},
    "prior": lambda read: {"prior": {"soy": read("shares.tif")}},
    "exclude": lambda read: {"exclude": {"corn": read("closed.tif")}},
    "harvests": lambda read: {"harvests": read("harvests.tif")},
    "exposure": lambda read: {"exposure": read("fraction.tif"), "values": "count"},
    "exposure of shares": lambda read: {"exposure": read("shares.tif"), "values": "count"},
    "start": lambda read: {"start": read("shares.tif")},
    "start in groups": lambda read: {"start": read("shares.tif"), "start_class": {"corn": "soy"}},
    "rule_out_in": lambda read: {
        "start": "shares.tif",
        "rule_out_in": {"corn:soy": read("closed.tif")},
    },
    "scenario": lambda read: {"scenario": {"heat": read("changed.tif")}},
    "reference": lambda read: {"reference": read("shares.tif")},
}


@pytest.mark.parametrize("setting", RASTER_SETTINGS)
def test_a_raster_may_be_an_object(run, setting):
    from_file = run(**RASTER_SETTINGS[setting](str))
    # Every setting opens a `Layer` alike, so one setting stands for all in those forms.
    for form in RASTER_FORMS if setting == "start" else ("array", "dataset"):
        assert_same(run(**RASTER_SETTINGS[setting](RASTER_FORMS[form])), from_file)


@pytest.mark.parametrize("setting", ["start", "exposure of shares", "reference", "prior"])
def test_a_map_from_to_raster_is_read_as_its_file_is(run, setting, tmp_path):
    shares = run().map.shares.astype("float32")  # as the file holds them
    geoagg.write_geotiff(shares, tmp_path / "shares.tif")
    settings = RASTER_SETTINGS[setting]
    from_file = run(**settings(lambda _: tmp_path / "shares.tif"))
    assert_same(run(**settings(lambda _: geoagg.to_raster(shares))), from_file)


def test_one_class_of_a_map_is_known_by_its_name(run):
    raster = geoagg.to_raster(run().map.shares)
    scores = run(reference=raster.sel({"class": "soy"})).validation
    assert set(scores.reset_index()["class"]) & set(CROPS) == {"soy"}


def test_a_layer_may_say_that_shares_are_totals(run):
    stated = run(exposure=geoagg.Layer("shares.tif", counts=True), values="count")
    assert_same(stated, run(exposure="shares.tif::counts", values="count"))


OTHER_SETTINGS = {
    "units": lambda: ({}, {"units": gpd.read_file("units.gpkg")}),
    "grid": lambda: ({}, {"grid": km_grid(SIDE, SIDE)}),
    "table": lambda: ({}, {"table": pd.read_csv("crops.csv")}),
    "table by index": lambda: ({}, {"table": pd.read_csv("crops.csv", index_col="GEOID")}),
    "table with polygons": lambda: ({}, {"table": squares(4).merge(pd.read_csv("crops.csv"))}),
    "table as a series": lambda: (
        {"table": "corn.csv"},
        {"table": pd.read_csv("corn.csv", index_col="GEOID")["corn"]},
    ),
    "table as a series with a bare index": lambda: (
        {"table": "corn.csv"},
        {"table": pd.read_csv("corn.csv", index_col="GEOID")["corn"].rename_axis(None)},
    ),
    "table as a long series": lambda: (
        {},
        {"table": pd.read_csv("crops.csv", index_col="GEOID").rename_axis(columns="crop").stack()},
    ),
    "members": lambda: (
        {},
        {"members": geoagg.overlay("layers.tif", "units.gpkg"), "rasters": None},
    ),
    "zones": lambda: (
        {"zones": "fine.gpkg", "zone_id": "GEOID"},
        {"zones": gpd.read_file("fine.gpkg")},
    ),
    "labels": lambda: (
        {"labels": "points.gpkg", "label": "crop", "model": "spatial"},
        {"labels": gpd.read_file("points.gpkg")},
    ),
    "reference_points": lambda: (
        {"reference_points": "points.gpkg", "reference_label": "crop"},
        {"reference_points": gpd.read_file("points.gpkg")},
    ),
    "reference_units": lambda: (
        {"reference_units": "fine.gpkg", "reference_id": "GEOID", "reference_table": "fine.csv"},
        {"reference_units": gpd.read_file("fine.gpkg"), "reference_table": pd.read_csv("fine.csv")},
    ),
    "production": lambda: ({"production": "tonnes.csv"}, {"production": pd.read_csv("tonnes.csv")}),
}


@pytest.mark.parametrize("setting", OTHER_SETTINGS)
def test_polygons_points_and_tables_may_be_objects(run, setting):
    files, objects = OTHER_SETTINGS[setting]()
    assert_same(run(**files | objects), run(**files))


def test_a_series_must_name_its_class(run):
    with pytest.raises(geoagg.InputError, match="no name"):
        run(table=pd.read_csv("corn.csv", index_col="GEOID")["corn"].rename(None))


def test_a_formula_may_still_call_a_band_by_its_number(run):
    bands = rioxarray.open_rasterio("layers.tif", band_as_variable=True)
    numbered = run(rasters=bands, formula="band_2").fit.params
    np.testing.assert_allclose(numbered, run(rasters=bands, formula="heat").fit.params)

from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import colormaps

from geoagg.grid.grid import Grid, Window
from geoagg.models.quantity import SHARE
from geoagg.plots.scales import Scale, percent
from geoagg.report.charts import response_chart
from geoagg.report.frame import Frame
from geoagg.report.panels import Panel, Shading
from geoagg.report.stills import Stills
from geoagg.report.text import number, without_folders
from tests.report.runs import UTM, pixels, write_raster


@pytest.mark.parametrize(
    ("message", "shortened"),
    [
        ("No rows in /home/ann/data/crops.csv, so stop.", "No rows in crops.csv, so stop."),
        (r"C:\Users\Ann Lee\My Data\crops.csv is empty.", "crops.csv is empty."),
        (r"See \\server\share\a.tif.", "See a.tif."),
        ("Both /a/b.tif and /c/d.tif differ by 3/4.", "Both b.tif and d.tif differ by 3/4."),
        ("Read data/us/a.tif (../b/c.tif, ~/d/e.zarr).", "Read a.tif (c.tif, e.zarr)."),
        ("/data/Smith, Ann/v1.2 final/a.tif has gaps.", "a.tif has gaps."),
        ("Read https://ann:pw@example.org/x/a.tif?key=1/2.", "Read a.tif."),
        ("Corn/soy is in BU / ACRE and/or 0.5/1.5 t/ha.", None),
    ],
)
def test_folders_are_cut_from_messages(message, shortened):
    assert without_folders(message) == (shortened or message)


@pytest.mark.parametrize(
    "folder",
    [
        "/home/ann/OneDrive - University of X - Campus/",
        "C:\\Users\\Ann\\OneDrive - St. Mary's College (Dept. of Ag.)\\GIS\\",
        "my data/ann.lee; final/",
    ],
)
def test_any_folder_of_an_input_is_cut(folder):
    message = f"In {folder}crops.csv, corn/soy is 3/4 ({folder}tiles/a.tif, {folder}m.zarr)."
    paths = [folder + name for name in ("crops.csv", "tiles", "m.zarr")]
    assert without_folders(message, paths) == "In crops.csv, corn/soy is 3/4 (a.tif, m.zarr)."


def test_numbers_read_well():
    assert [number(v) for v in (84592130.2, -0.0123456, np.nan, np.int64(12))] == [
        "84,592,130",
        "−0.01235",
        "–",
        "12",
    ]
    assert [percent(v) for v in (1e-6, 0.125, -0.0, 1.5)] == ["0.0001%", "12.5%", "0%", "150%"]


@given(st.lists(st.floats(0, 5, width=32) | st.just(np.nan), max_size=30))
def test_a_scale_holds_its_values_under_distinct_labels(values):
    values = np.array(values, np.float32)
    scale = Scale.from_zero(values, covering=1)
    assert not scale.is_exceeded
    assert len(set(scale.labels)) == len(scale.ticks)
    np.testing.assert_allclose(scale.position(scale.ticks), np.linspace(0, 1, len(scale.ticks)))
    assert np.array_equal(np.isnan(scale.position(values)), np.isnan(values))


def test_a_few_outliers_do_not_set_the_scale():
    scale = Scale.from_zero(np.r_[np.linspace(0, 0.1, 10_000), 0.9])
    assert scale.labels == ["0%", "2%", "4%", "6%", "8%", "≥10%"]


def test_an_enclave_a_lake_and_a_large_grid():
    grid = Grid("EPSG:5070", Affine(10, 0, 0, 0, -10, 20_000), (2000, 2000))
    enclave, lake = shapely.box(1000, 4000, 3000, 6000), shapely.box(7000, 4000, 9000, 6000)
    around = shapely.box(0, 0, 10_000, 10_000) - enclave - lake
    units = gpd.GeoDataFrame({"unit": ["a", "b"]}, geometry=[enclave, around], crs="EPSG:5070")
    frame = Frame.of(SimpleNamespace(grid=grid, polygons=units, units=units, id="unit"))
    assert frame.window == (985, 0, 2000, 1015)
    shading = Shading("", SHARE.legend, Scale.from_zero([1.0]), np.array([1.0, 0.0]))
    picture = pixels(Stills(frame, 1).by_unit(shading, Panel("", [], [], pd.Series([None] * 2))))
    assert picture[450, [180, 450, 720]].tolist() == [[8, 29, 88], [255, 255, 217], [255] * 3]
    assert picture[450, 610:630].min() < 200  # the shore


@pytest.mark.parametrize("step", [1, 3, 40])
def test_blocks_are_means_of_the_cells_that_have_a_value(tmp_path, monkeypatch, step):
    monkeypatch.setattr("geoagg.report.frame._PIECE", 16)
    values = np.random.default_rng(0).random((50, 70))
    values[(values < 0.3) | (np.arange(70) < 12)] = np.nan
    path = write_raster(tmp_path / "a.tif", values, *UTM)
    means = Frame(None, Window(2, 5, 49, 70), None, None, None).block_means(path, [1], step)
    expected = xr.DataArray(values[2:49, 5:]).coarsen(dim_0=step, dim_1=step, boundary="pad").mean()
    np.testing.assert_allclose(means[0], expected, rtol=1e-6)


def test_levels_that_a_chart_has_no_room_for_are_numbered():
    levels = [f"土壤 ${n}" for n in range(1000)]
    curve = pd.DataFrame({"value": levels, "class": "a", "share": 0.2, "lower": 0.1, "upper": 0.3})
    chart = response_chart("soil", curve)
    assert (chart.key, chart.levels_shown, chart.levels) == (levels[:20], 20, 1000)


@pytest.mark.parametrize("colours", ["YlGnBu", "RdPu", "Greens", "Reds", "RdBu_r"])
def test_the_colours_are_those_of_matplotlib(colours):
    expected = colormaps[colours](np.linspace(0, 1, 256))[:, :3] * 255
    np.testing.assert_allclose(Scale(np.arange(2), colours).rgb(256), expected, atol=0.51)


def test_a_curve_passes_through_the_ticks_of_its_values():
    curve = pd.DataFrame({"value": [100.0, 300, 500], "class": "a", "share": [0.1, 0.4, 0.2]})
    chart = response_chart("rain", curve.assign(lower=np.nan, upper=np.nan)).chart
    x, y = ({label: at for at, label in axis.marks} for axis in (chart.x, chart.y))
    line = next(shape.path for shape in chart.shapes if shape.kind == "line")
    expected = [x["100"], y["10%"], x["300"], y["40%"], x["500"], y["20%"]]
    assert list(map(float, line.removeprefix("M").split())) == expected
    assert y["40%"] < y["10%"] < y["0%"] == 0 < x["100"] < x["500"]

"""Ordinary faults in a user's files: the right map, and each thing said once."""

import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose

from geoagg import InputError
from tests.commands import command
from tests.landscape import CRS, Landscape, raster

INPUTS = "--units units.gpkg --id geoid --table crops.csv --values ha --raster slope.tif"


@pytest.fixture(autouse=True)
def land(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("geoagg.jobs.downscale.write.write_report", lambda *_: None)
    land = Landscape.simulate(across=6, side=8)
    land.write(tmp_path)
    (land.shares * 6400).to_csv("crops.csv")
    return land


def downscale(options="", model="linear"):
    return command(*f"downscale {INPUTS} --model {model} --out map {options}".split())


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read().astype(float)


@pytest.mark.parametrize("model", ["linear", "spatial"])
def test_units_off_the_grid_or_masked_away_are_named_once(land, model):
    far = gpd.GeoDataFrame({"GEOID": ["09999"]}, geometry=[shapely.box(0, 0, 8e3, 8e3)], crs=CRS)
    pd.concat([land.units, far]).to_file("units.gpkg")
    table = land.shares * 6400
    table.loc["09999"] = 100
    table.to_csv("crops.csv")
    raster(np.kron(np.arange(36).reshape(6, 6) > 0, np.ones((8, 8)))).rio.to_raster("mask.tif")
    (warning,) = downscale("--mask mask.tif", model)["warnings"]
    assert f"01000, 09999. That loses {table.iloc[0].sum() + 200:,.0f} ha" in warning
    assert_allclose(land.unit_means(read("map/shares.tif"))[1:], land.shares[1:], rtol=1e-6)


def test_a_gap_in_a_layer_is_reported_once(land):
    land.layers["wet"][20, 20:24] = np.nan
    land.layers["wet"].rio.to_raster("wet.tif")
    summary = downscale("--raster wet.tif")
    assert sum("of the area" in text for text in summary["warnings"] + summary["notes"]) == 1
    hectares = read("map/shares.tif") * read("map/area.tif") / 1e4
    assert np.isnan(hectares[0]).sum() == 4
    assert_allclose(np.nansum(hectares, (1, 2)), land.shares.sum() * 6400, rtol=1e-6)


@pytest.mark.parametrize("unreported", ["skip", "zero"])
def test_a_class_that_is_withheld_everywhere_is_not_invented(land, unreported):
    (land.shares[3:] * 6400).assign(rice="(D)").to_csv("crops.csv")
    summary = downscale(f"--unreported {unreported}")
    assert summary["classes"] == ["corn", "soy"]
    assert any("of rice, so that is not mapped" in text for text in summary["warnings"])


def test_a_layer_may_be_called_c():
    downscale("--raster C=wet.tif --categorical soil.tif")
    terms = pd.read_csv("map/coefficients.csv")["term"].unique()
    assert list(terms) == ["Intercept", "slope", "C", "soil[T.2]", "soil[T.3]"]


def test_a_layer_called_year_gives_way_to_several_years(land):
    pd.concat({2020: land.shares, 2021: land.shares}, names=["year"]).to_csv("crops.csv")
    with pytest.raises(InputError, match="--raster NAME=FILE"):
        downscale("--year 2020-2021 --raster year=wet.tif")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--zones gone.gpkg --zone-id name", "gone.gpkg"),
        ("--reference wet.tif", "none is named as a class"),
        ("--scenario rain=wet.tif", "changes rain"),
        ("--prior rice=corn.tif", "names rice"),
        ("--values km2", "than they have land"),
        ("--mask soil.tif", "FILE::codes="),
    ],
)
def test_inspect_finds_what_would_stop_the_run(options, message):
    with pytest.raises(InputError, match=message):
        command(*f"inspect {INPUTS} {options}".split())


def test_predict_leaves_new_categories_blank_and_ignores_other_layers(land):
    downscale("--categorical soil.tif --calibrate none")
    land.layers["soil"][:12] = 9
    land.layers["soil"].rio.to_raster("soil.tif")
    layers = "--raster slope.tif --raster soil.tif --raster wet.tif"
    summary = command(*f"predict --model map/model.json {layers} --out wider".split())
    assert summary["layers"] == ["slope", "soil (categorical)"]
    assert summary["warnings"][0].startswith("25.0% of the area is left blank")
    assert np.isnan(read("wider/shares.tif")[:, :12]).all()
    assert_allclose(read("wider/shares.tif")[:, 12:], read("map/shares.tif")[:, 12:], rtol=1e-6)


def test_predict_never_replaces_the_run_that_it_reads(tmp_path):
    files = downscale()["files"]
    with pytest.raises(InputError, match="holds the fit"):
        command(
            "predict", "--model=map/model.json", "--raster=slope.tif", "--out=map", "--overwrite"
        )
    assert all((tmp_path / "map" / name).exists() for name in files)


def test_a_key_of_two_columns_gives_the_same_map_from_the_polygons_own_figures(land):
    downscale()
    expected = read("map/shares.tif")
    units = land.units.join(land.shares * 6400, on="GEOID").drop(columns="GEOID")
    units = units.assign(row=np.repeat(list("ABCDEF"), 6), column=np.tile(list("uvwxyz"), 6))
    units.to_file("units.gpkg", layer="districts")
    line = "--units units.gpkg::layer=districts --id row,column --table units.gpkg --values ha"
    command(*f"downscale {line} --raster slope.tif --model linear --out keyed".split())
    assert_allclose(read("keyed/shares.tif"), expected, atol=1e-6)
    assert "A / u" in Path("keyed/units.csv").read_text(encoding="utf-8")
    command("run", "keyed/job.toml", "--out", "again")
    assert_allclose(read("again/shares.tif"), expected, atol=1e-6)


def test_inspect_shows_how_the_table_was_understood(land):
    table = (land.shares * 6400).round()
    table.loc["09999"] = 70
    table.add_suffix(" (ha)").rename_axis(None).to_csv("crops.csv")
    found = command("inspect", *INPUTS.replace(" --values ha", "").split())
    assert found["table_id"] == "Unnamed: 0"
    assert (found["table_measure"], found["ids_matched"]) == ("ha", "36 of 37")
    corn = {"in units": table["corn"].sum() - 70, "in pools": 0, "unmatched": 70}
    assert found["table_totals"][0] == {"class": "corn (ha)"} | corn


@pytest.mark.parametrize("run", [downscale, lambda: command("inspect", *INPUTS.split())])
def test_a_crop_that_covers_almost_nothing_or_everything_is_questioned(land, run):
    (land.shares * 6.4).to_csv("crops.csv")
    (warning,) = run()["warnings"]
    assert "really in ha" in warning
    (6400 - land.shares[["corn"]] * 100).to_csv("crops.csv")
    shutil.rmtree("map", ignore_errors=True)
    assert any("corn covers over 95%" in warning for warning in run()["warnings"])

"""Objects in and objects out: a run with no folder, against the command's files."""

import html
import re
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import geoagg
from geoagg import GeoaggWarning, InputError
from tests.change import read, write
from tests.commands import command
from tests.landscape import CLASSES, CRS, Landscape, raster

LAND = Landscape.simulate(across=4, side=8)
HECTARES = LAND.shares * 6400
COUNTIES = LAND.units.join(HECTARES, on="GEOID")
LAYERS = {name: LAND.layers[name] for name in ("slope", "wet")}
JOB = {"units": COUNTIES, "classes": CLASSES, "values": "ha", "rasters": LAYERS, "model": "linear"}


@pytest.fixture(scope="module")
def run():
    return geoagg.downscale(**JOB)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """The same inputs as files, in a working folder that is also the temporary one."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    COUNTIES.to_file("counties.gpkg")
    for name, layer in LAYERS.items():
        write(f"{name}.tif", layer.to_numpy())
    write("old.tif", LAND.truth**1.1, CLASSES)
    words = "--units counties.gpkg --classes corn,soy --raster slope.tif --raster wet.tif"
    return [*words.split(), "--model", "linear", "--resolution", "2km"]


@pytest.mark.parametrize(
    ("settings", "words", "name"),
    [
        ({}, "--values ha", "shares"),
        ({"values": "count"}, "--values count", "counts"),
        ({"season": {"late": ["soy"]}}, "--values ha --season late=soy", "shares"),
        ({"start": "old.tif"}, "--values ha --start old.tif", "shares"),
    ],
)
def test_nothing_is_written_until_asked_and_then_what_the_command_writes(
    files, settings, words, name
):
    before = set(Path().rglob("*"))
    run = geoagg.downscale(**JOB | settings, resolution="2km")
    assert run.to_raster().sel({"class": "corn"}).rio.reproject(4326).rio.crs == 4326
    assert "<iframe" in run._repr_html_()
    assert (run.out, set(Path().rglob("*"))) == (None, before)

    written = run.write("python")
    summary = command("downscale", *files, *words.split(), "--out", "shell")
    assert set(summary["files"]) - set(written.summary["files"]) == {"job.toml"}
    assert_array_equal(read(written.out / f"{name}.tif"), read(f"shell/{name}.tif"))
    assert_allclose(run.to_raster(), read(f"shell/{name}.tif"), rtol=1e-6)
    assert run.summary["totals"] == pytest.approx(summary["totals"], rel=1e-6)


def test_a_run_of_files_is_repeated_by_the_job_that_it_writes_later(files, tmp_path, monkeypatch):
    with pytest.warns(GeoaggWarning, match="much finer"):
        run = geoagg.downscale(
            **JOB | {"units": "counties.gpkg", "rasters": "wet.tif"}, resolution="200m", crs=5070
        )
    monkeypatch.chdir(tmp_path.parent)
    out = run.write(tmp_path / "later").out
    assert "much finer" in (out / "report.html").read_text(encoding="utf-8")
    with pytest.warns(GeoaggWarning, match="much finer"):
        again = geoagg.downscale(out / "job.toml", out=tmp_path / "again")
    assert_array_equal(again.to_raster(), run.to_raster())


def test_other_rasters_by_name(run):
    assert_allclose(run.to_raster("wet"), LAYERS["wet"])
    assert_allclose(run.to_raster("area"), 1e6, rtol=1e-6)
    assert (run.to_raster("lower") <= run.to_raster()).all()
    with pytest.raises(InputError, match="Did you mean 'std_error'"):
        run.to_raster("stderror")


def test_a_year_is_chosen_by_its_number():
    table = pd.concat({2001: HECTARES, 2002: HECTARES / 2}, names=["year"]).reset_index()
    run = geoagg.downscale(**JOB | {"units": LAND.units}, table=table, year=[2001, 2002])
    assert float(run.to_raster(year=2001).sum() / run.to_raster().sum()) == pytest.approx(2)
    with pytest.raises(InputError, match="Its years are 2001, 2002"):
        run.plot(year=2003)


def test_zones_are_summed_after_the_run(run):
    west = gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 12_500, 2e6)], index=["west"], crs=CRS)
    totals = run.totals(west)
    assert list(totals["zone"]) == ["west", "west"]
    inside = np.clip(12.5 - np.arange(32), 0, 1)
    assert_allclose(totals["hectares"], 100 * (run.to_raster().values @ inside).sum(1))


def test_a_run_shows_itself_briefly_and_its_names_stay_text():
    name = '"><script>alert(1)</script>'
    run = geoagg.downscale(
        **JOB | {"units": COUNTIES.rename(columns={"soy": name}), "classes": None}
    )
    assert max(map(len, repr(run).splitlines())) < 100
    assert f"{HECTARES['corn'].sum():,.0f}" in repr(run)
    view = run._repr_html_()
    (page,) = re.findall(r'srcdoc="([^"<]*)"', view)
    assert name not in view
    assert name not in html.unescape(page)


def test_an_extra_that_fails_does_not_cost_the_map():
    with pytest.warns(GeoaggWarning, match="needs 16 units"):
        run = geoagg.downscale(**JOB | {"units": COUNTIES[:12]}, validate=True)
    assert run.validation is None
    assert run.summary["units_mapped"] == 12


@pytest.mark.parametrize("index", [None, "GEOID", ["GEOID", "state"]])
def test_the_index_identifies_units_with_figures_of_their_own(run, index):
    counties = COUNTIES.assign(state="x")[::-1]
    found = geoagg.downscale(**JOB | {"units": counties.set_index(index) if index else counties})
    assert_allclose(found.to_raster(), run.to_raster(), atol=1e-6)
    assert str(found.units["unit"].iloc[0]).startswith("01015" if index else "15")


def test_the_id_is_the_one_column_that_matches_the_table(run):
    units = LAND.units.assign(
        fid=np.arange(16)[::-1], name=[f"Place {k}" for k in "abcdefghijklmnop"]
    )
    table = HECTARES.set_axis(units["name"].rename("county")).assign(rank=range(16)).reset_index()
    assert_allclose(
        geoagg.downscale(**JOB | {"units": units}, table=table).to_raster(), run.to_raster()
    )
    table["GEOID"] = np.roll(units["GEOID"], 1)
    with pytest.raises(InputError, match="pair its rows with different polygons"):
        geoagg.inspect(**JOB | {"units": units}, table=table)
    with pytest.raises(InputError, match="No column of the polygons matches"):
        geoagg.inspect(**JOB | {"units": units[["fid", "geometry"]]}, table=table)


def test_inspect_gives_the_commands_summary(files):
    facts = geoagg.inspect(**JOB | {"units": "counties.gpkg"}, resolution="2km")
    printed = command("inspect", *files, "--values", "ha")
    assert facts == {key: printed[key] for key in facts}
    assert facts["grid"] == {"rows": 16, "columns": 16}


def test_predict_takes_a_fit_and_writes_what_the_command_does(run, files):
    prediction = geoagg.predict(model=run.fit, rasters=LAYERS, units=COUNTIES)
    fitted = run.units["fitted_share"].to_numpy().reshape(16, 2)
    assert_allclose(LAND.unit_means(prediction.to_raster().to_numpy()), fitted, rtol=1e-6)
    geoagg.save_model(run.fit, "model.json")
    layers = "--raster", "slope.tif", "--raster", "wet.tif"
    summary = command("predict", "--model", "model.json", *layers, "--out", "shell")
    written = prediction.write("python")
    assert written.summary["files"] == summary["files"]
    assert_allclose(read(written.out / "shares.tif"), read("shell/shares.tif"), rtol=1e-6)
    coarse = geoagg.predict(model="model.json", rasters=LAYERS, resolution="4km")
    assert coarse.to_raster().shape == (2, 8, 8)


@pytest.mark.parametrize("size", [1e-3, 1e3])  # far under one on a hectare, and far over
@pytest.mark.parametrize("model", [geoagg.FractionalLogit, geoagg.SpatialLogit])
def test_step_by_step_counts_are_fitted_as_the_run_fits_them(model, size):
    table = (size * HECTARES).reset_index()
    exposure = raster(np.exp(0.3 * LAYERS["wet"].to_numpy()))
    job = JOB | {"units": LAND.units, "values": "count", "formula": "slope", "exposure": exposure}
    job["model"] = "linear" if model is geoagg.FractionalLogit else "spatial"
    run = geoagg.downscale(**job, table=table)

    ds = geoagg.overlay({"slope": LAYERS["slope"], "exposure": exposure}, LAND.units)
    ds["exposure"] = ds["exposure"] / 100  # on a hectare
    statistics = geoagg.read_statistics(table, LAND.units, id="GEOID", values="count")
    counts = statistics.to_shares(geoagg.area_report(ds)["mapped_area"]).table
    fit = model("slope", ds, counts).fit()
    assert_allclose(fit.params, run.fit.params, rtol=1e-4)
    assert_allclose(
        geoagg.to_raster(geoagg.calibrate(fit, ds, counts).counts), run.to_raster(), rtol=1e-4
    )
    with pytest.raises(InputError, match="holds counts"):
        geoagg.calibrate(model("slope", ds, LAND.shares).fit(), ds, counts)

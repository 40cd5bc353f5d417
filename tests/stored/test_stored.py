"""Files in each format version, as geoagg wrote them from simulated data. Never remake them."""

import json
from pathlib import Path

import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose

import geoagg
from geoagg.jobs.downscale.job_file import read_job
from tests.commands import command

STORED = Path(__file__).parent


@pytest.fixture
def folder():
    return STORED / "1"


def expected(folder, name):
    return json.loads((folder / "expected.json").read_text())[name]


def test_a_member_dataset_opens(folder):
    ds, rows = (
        geoagg.load_members(folder / "members.zarr"),
        pd.read_csv(folder / "members.csv", index_col=0),
    )
    for name in rows:
        assert_allclose(ds[name].values[rows.index], rows[name], rtol=1e-6)
    assert (ds.indexes["unit_id"][-1], geoagg.Grid.of(ds).shape) == ("02035", (24, 24))


@pytest.mark.parametrize("model", ["fractional", "spatial", "grouped", "broad_choice", "cohort"])
def test_a_model_opens_and_predicts_as_it_did(folder, model):
    fit, then = geoagg.load_model(folder / f"{model}.json"), expected(folder, model)
    assert_allclose(fit.params, then["params"])
    assert_allclose(fit.bse, then["bse"])
    assert fit.formula in fit.summary()
    if "predicted" in then:
        prediction = fit.predict(geoagg.load_members(folder / "members.zarr"))
        assert_allclose(prediction.values[::37], then["predicted"], rtol=1e-6)


def test_a_job_and_its_catalog_run(folder, tmp_path):
    run = geoagg.downscale(folder / "job.toml", out=tmp_path)
    assert_allclose(run.fit.params, expected(folder, "job"), rtol=1e-5)


def test_a_job_of_version_1_that_names_no_model_stays_spatial(folder, tmp_path):
    text = (folder / "job.toml").read_text().replace('model = "linear"\n', "")
    (tmp_path / "job.toml").write_text(text)
    assert read_job(tmp_path / "job.toml")["model"] == "spatial"


@pytest.mark.parametrize(
    ("version", "kind"),
    [
        *(("2", kind) for kind in ["blend", "joined", "counts", "start"]),
        ("3", "counts"),
        ("3", "start"),
    ],
)
@pytest.mark.filterwarnings("ignore::geoagg.GeoaggWarning")
def test_a_run_opens_and_predicts_as_it_did(folder, version, kind, tmp_path):
    run = STORED / version
    fit, then = geoagg.load_model(run / f"{kind}.json"), expected(run, kind)
    assert_allclose(fit.params, then["params"])
    assert_allclose(fit.bse, then["bse"])

    words = ["--raster", folder / "slope.tif", "--raster", folder / "wet.tif", "--id", "GEOID"]
    words += ["--units", folder / "units.geojson", "--out", tmp_path / "predicted"]
    if kind == "start":
        words += ["--start", STORED / "2" / "earlier.tif"]
        words += ["--start-class", "corn=1", "--start-class", "soy=2"]
    command("predict", "--model", run / f"{kind}.json", *words)
    name = "counts.tif" if kind == "counts" else "shares.tif"
    with rasterio.open(tmp_path / "predicted" / name) as written:
        assert_allclose(written.read().ravel()[::37], then["predicted"], rtol=1e-5)

    again = geoagg.downscale(run / f"{kind}.toml", out=tmp_path / "again").fit
    assert type(again) is type(fit)
    assert again.params.index.equals(fit.params.index)


def test_a_job_of_version_3_has_a_cell_size_and_needs_no_id():
    run = geoagg.downscale(STORED / "3" / "job.toml")
    assert run.to_raster().rio.resolution() == (2000, -2000)
    assert run.units["unit"].iloc[-1] == "02035"

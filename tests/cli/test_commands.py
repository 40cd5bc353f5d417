import json
import subprocess
import sys

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from geoagg.cli.app import app
from tests.landscape import Landscape

SOURCES = "--units units.gpkg --id GEOID --table crops.csv --values share"
LAYERS = "--raster slope.tif --raster wet.tif --categorical soil.tif"


@pytest.fixture(autouse=True)
def land(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    land = Landscape.simulate()
    land.write(tmp_path)
    return land


def geoagg(line):
    return json.loads(CliRunner().invoke(app, f"{line} --json", catch_exceptions=False).stdout)


def in_process(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read()


@pytest.mark.parametrize("model", ["linear", "spatial"])
def test_a_saved_model_predicts_the_uncalibrated_map(land, model):
    summary = geoagg(f"downscale {SOURCES} {LAYERS} --model {model} --calibrate none --out fit")
    assert (summary["units_mapped"], summary["classes"]) == (64, ["corn", "soy"])
    layers = LAYERS.replace("--categorical", "--raster")  # the model knows its categories
    geoagg(f"predict --model fit/model.json {layers} --units units.gpkg --id GEOID --out same")
    assert_allclose(read("same/shares.tif"), read("fit/shares.tif"))
    geoagg(f"predict --model fit/model.json {layers} --out everywhere")
    assert np.corrcoef(read("everywhere/shares.tif").ravel(), land.truth.ravel())[0, 1] > 0.85


def test_a_saved_overlay_and_a_job_file_give_the_same_map():
    geoagg(f"downscale {SOURCES} {LAYERS} --model linear --out direct")
    assert (
        geoagg(f"overlay --units units.gpkg --id GEOID {LAYERS} --out m.zarr")["members"] == 96**2
    )
    geoagg(f"downscale {SOURCES} --members m.zarr --model linear --out saved")
    first = read("saved/shares.tif")
    geoagg("run saved/job.toml --overwrite")
    assert_allclose(first, read("direct/shares.tif"), atol=1e-7)
    assert_allclose(read("saved/shares.tif"), first)


def test_catalog_names_work_as_inputs(tmp_path):
    entry = '[sources.steepness]\nplace = "slope.tif"\nkind = "continuous"\nlicence = "CC0"'
    (tmp_path / "mine.toml").write_text(f"version = 1\n{entry}")
    geoagg(f"downscale {SOURCES} --raster catalog:steepness --catalog mine.toml --out a")
    assert geoagg("run a/job.toml --out b")["layers"] == ["steepness"]
    assert "CC0" in (tmp_path / "b/model.json").read_text()


def test_inspect_writes_nothing(tmp_path):
    before = set(tmp_path.iterdir())
    summary = geoagg(f"inspect {SOURCES} {LAYERS} --memory 1kB --out map")
    assert (summary["members"], summary["grid"]) == (96**2, {"rows": 96, "columns": 96})
    assert "disk" in summary["members_kept_in"]
    assert set(tmp_path.iterdir()) == before


def test_validate_prints_a_table():
    line = f"validate {SOURCES} --raster slope.tif --classes corn --reference corn.tif"
    rows = CliRunner().invoke(app, line, catch_exceptions=False).stdout.splitlines()
    assert rows[1].split()[1:] == ["model", "class", "rmse", "mae", "correlation", "skill", "count"]
    assert [row.split()[0] for row in rows[-2:]] == ["spatial", "blend"]


def test_bad_input_gets_one_message_and_no_traceback():
    done = in_process("-m", "geoagg", *f"downscale {SOURCES} --raster gone.tif --out x".split())
    assert done.returncode == 1
    assert done.stderr.startswith("Error: ")
    assert "gone.tif" in done.stderr
    assert len(done.stderr.splitlines()) == 1


@pytest.mark.parametrize("words", ["", "downscale", "catalog", "catalog list"])
def test_help_shows_no_value_after_a_flag(words):
    text = CliRunner().invoke(app, f"{words} --help").stdout
    assert "--help" in text
    assert "bool" not in text.lower()


def test_a_console_with_a_code_page_takes_any_name(land, monkeypatch):
    land.shares.rename(columns={"corn": "kukuřice", "soy": "maïs"}).to_csv("crops.csv")
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    line = f"inspect {SOURCES} --raster slope.tif"
    done = subprocess.run([sys.executable, "-m", "geoagg", *line.split()], capture_output=True)
    assert done.returncode == 0, done.stderr
    assert "kuku\\u0159ice, maïs" in done.stdout.decode("cp1252")


HANG_UP = """
import os, signal
from geoagg.cli.app import main
from geoagg.jobs.downscale import stages

def hang_up(*_):
    assert os.listdir("scratch")
    os.kill(os.getpid(), signal.SIGHUP)

stages.fit_model = hang_up
signal.signal(signal.SIGHUP, signal.SIG_DFL)
main()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="there the next run clears the scratch folder")
def test_closing_the_terminal_leaves_nothing(tmp_path):
    before = set(tmp_path.iterdir())
    line = f"downscale {SOURCES} --raster slope.tif --memory 1kB --scratch scratch --out map"
    done = in_process("-c", HANG_UP, *line.split())
    assert done.returncode == 129, done.stderr
    assert set(tmp_path.iterdir()) == before


def test_a_plain_run_imports_only_what_it_uses():
    line = f"downscale {SOURCES} {LAYERS} --out map"
    done = in_process("-X", "importtime", "-m", "geoagg", *line.split())
    imported = {line.rsplit("|", 1)[-1].strip() for line in done.stderr.splitlines()}
    assert "report.html" in done.stdout
    assert "rasterio" in imported
    unused = "distributed matplotlib netCDF4 openpyxl pooch pycountry requests zarr"
    assert not imported & {*unused.split(), "scipy.interpolate", "scipy.optimize", "scipy.stats"}


def test_help_imports_nothing_heavy():
    done = in_process("-X", "importtime", "-m", "geoagg", "downscale", "--help")
    imported = {line.rsplit("|", 1)[-1].strip() for line in done.stderr.splitlines()}
    assert "--categorical" in done.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "xarray", "dask", "numba", "rasterio"}

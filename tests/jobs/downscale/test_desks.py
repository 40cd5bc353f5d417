"""Whole runs among the folders, disks and other programs of a real desk."""

import errno
import os
import shutil
import sqlite3
import subprocess
import sys
import traceback
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import psutil
import pytest

import geoagg
from geoagg import GeoaggError, GeoaggWarning, InputError
from geoagg.jobs.downscale import write
from tests.commands import command
from tests.landscape import Landscape

LAND = Landscape.simulate(across=4, side=6)


def settings_in(folder):
    return LAND.write(folder) | {"model": "linear", "categorical": None}


def test_a_run_works_in_any_folder_and_its_report_names_none(tmp_path):
    odd = "!GIS [José] 100% {a}" + " a;b?c#d=e::f\\g" * (sys.platform != "win32")
    folder = tmp_path / "OneDrive - University of X - Campus" / odd
    (plain := tmp_path / "plain").mkdir()
    settings = settings_in(plain)
    LAND.units.iloc[[0, *range(16)]].to_file(plain / "units.gpkg")  # a note names this file
    shutil.copytree(plain, folder)
    settings |= {"units": folder / "units.gpkg", "table": folder / "crops.csv"}
    settings |= {"rasters": [f"steep={folder / 'slope.tif'}::band=1", folder / "wet.tif"]}
    out = folder / "run"
    large = {"memory": "1kB", "scratch": out / "tmp"}
    geoagg.downscale(**settings, **large, export=["netcdf", "zarr"], out=out)
    run = geoagg.downscale(out / "job.toml", overwrite=True)
    assert {"shares.nc", "shares.zarr", "units.gpkg"} <= set(run.summary["files"])
    assert len(geoagg.read_units(out / "units.gpkg", "unit")) == 16
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "that units.gpkg lists more than once" in page
    assert not [word for word in ("OneDrive", "Campus", "José") if word in page]


def test_edits_left_open_in_qgis_do_not_reach_the_next_run(tmp_path):
    settings, out = settings_in(tmp_path), tmp_path / "run"
    geoagg.downscale(**settings, out=tmp_path / "first")
    with closing(sqlite3.connect(tmp_path / "first" / "units.gpkg", isolation_level=None)) as qgis:
        qgis.execute("PRAGMA journal_mode=WAL")
        qgis.execute("DELETE FROM units")
        shutil.copytree(tmp_path / "first", out)
    assert (out / "units.gpkg-wal").stat().st_size
    geoagg.downscale(**settings, out=out, overwrite=True)
    assert len(gpd.read_file(out / "units.gpkg")) == 32


def test_no_file_is_open_when_the_results_are_moved(tmp_path, monkeypatch):
    """Windows would refuse to move or delete it."""

    def checked(act):
        def after_checking(source, *arguments, **options):
            files = [Path(file.path) for file in psutil.Process().open_files()]
            moved.append(Path(source).name)
            held.extend(file for file in files if file.is_relative_to(source))
            return act(source, *arguments, **options)

        return after_checking

    settings, moved, held = settings_in(tmp_path), [], []
    monkeypatch.setattr(os, "replace", checked(os.replace))
    monkeypatch.setattr(Path, "unlink", checked(Path.unlink))
    monkeypatch.setattr(shutil, "rmtree", checked(shutil.rmtree))
    settings |= {"memory": "1kB", "scratch": tmp_path / "tmp", "export": "netcdf"}
    geoagg.downscale(**settings, out=tmp_path / "run", overwrite=True)
    assert {"new", "draft.nc", "shares.tif.plain"} <= set(moved)
    assert not held


def test_a_disk_that_fills_is_foreseen_and_named(tmp_path, monkeypatch):
    def full(path, data, write=Path.write_bytes):
        if path.name == "units.gpkg":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(path, data)

    settings, usage = settings_in(tmp_path), shutil.disk_usage(tmp_path)
    monkeypatch.setattr(Path, "write_bytes", full)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=2000))
    with (
        pytest.warns(GeoaggWarning, match="has 1.95 kiB free"),
        pytest.raises(GeoaggError, match=r"Could not write .*run: No space.*Free some space"),
    ):
        geoagg.downscale(**settings, out=tmp_path / "run")
    assert not list(tmp_path.glob("*run*"))


def test_results_outlive_a_report_or_an_export_that_fails(tmp_path, monkeypatch):
    def half_written(_, path):
        path.write_text("half")
        raise RuntimeError("no room")

    monkeypatch.setattr("geoagg.jobs.downscale.write.write_report", half_written)
    monkeypatch.setitem(write._EXPORTS, "netcdf", (half_written, ".nc"))
    out = tmp_path / "run"
    with pytest.warns(GeoaggWarning, match="is missing.*RuntimeError: no room") as said:
        run = geoagg.downscale(**settings_in(tmp_path), export=["netcdf", "csv"], out=out)
    missing = [str(one.message).split()[0] for one in said if one.category is GeoaggWarning]
    assert missing == ["shares.nc", "report.html"]
    files = {file.name for file in out.iterdir()}
    assert {"shares.tif", "shares.csv", "units.csv", "model.json"} <= files
    assert not {"shares.nc", "report.html"} & {*files, *run.summary["files"]}


def test_the_map_outlives_validation_zones_and_errors_that_fail(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    def time_out(*_):
        raise OSError("wet.tif?token=sesame, band 1: IReadBlock failed")

    settings, out = settings_in(tmp_path), tmp_path / "run"
    settings |= {"zones": settings["units"], "zone_id": settings["id"]}
    monkeypatch.setattr("geoagg.jobs.downscale.validate.Validation.table", fail)
    monkeypatch.setattr("geoagg.jobs.downscale.zones.Zones.table", time_out)
    # The last of the errors' files, so that the others are there to be taken back.
    monkeypatch.setattr("geoagg.models.shares.results.ShareResults.outside_range", fail)
    said = r"(?s)validation.csv.*Lower memory=.*zones.csv.*maps of errors.*whole, and are in .*run"
    with pytest.raises(geoagg.GeoaggError, match=said):
        geoagg.downscale(**settings, validate=True, uncertainty=True, out=out)
    assert {file.name for file in out.glob("*.tif")} == {"shares.tif", "area.tif"}
    assert {file.name for file in out.glob("*.csv")} == {"units.csv", "coefficients.csv"}
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "zones.csv could not be made" in page
    assert "sesame" not in page


def test_units_off_the_rasters_count_as_left_out(tmp_path):
    settings = settings_in(tmp_path)
    LAND.layers["slope"][:18].where(LAND.layers["slope"].x > 6000).rio.to_raster(tmp_path / "a.tif")
    with pytest.warns(GeoaggWarning, match="7 units cannot be mapped|area is left out"):
        run = geoagg.downscale(**settings | {"rasters": tmp_path / "a.tif"}, out=tmp_path / "run")
    assert (run.summary["units_mapped"], run.summary["units_left_out"]) == (9, 7)


SERVER = """
import http.server
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler)
print(server.server_port, flush=True)
server.serve_forever()
"""


@pytest.fixture
def host(tmp_path, monkeypatch):
    """In a process of its own, since GDAL may hold the GIL while it waits."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", SERVER], cwd=tmp_path, **pipes) as server:
        yield f"127.0.0.1:{int(server.stdout.readline())}"
        server.kill()


def test_a_secret_in_an_address_reaches_no_output(tmp_path, host):
    settings, out = settings_in(tmp_path), tmp_path / "run"
    slope, wet, gone = (
        f"http://me:SECRET@{host}/{name}.tif?sig=SECRET.SECRET{'0' * 300}"
        for name in ("slope", "wet", "gone")
    )
    sources = [
        word for key in ("units", "id", "table", "values") for word in (f"--{key}", settings[key])
    ]
    layers = "--raster", slope, "--raster", f"damp={wet}::crs=EPSG:6350"  # a note names this one
    summary = command("downscale", *sources, *layers, "--model", "linear", "--out", out)
    command("overlay", *sources[:4], *layers, "--out", out / "members")
    assert summary["layers"] == ["slope", "damp"]
    assert any(f"...@{host}/wet.tif?..." in note for note in summary["notes"])
    assert "SECRET" not in str(summary)
    assert not [f for f in out.rglob("*") if f.is_file() and b"SECRET" in f.read_bytes()]
    with pytest.raises(InputError, match="Put the whole address"):
        geoagg.downscale(out / "job.toml", overwrite=True)
    for role in "rasters", "units", "table":
        with pytest.raises(InputError, match=r"gone\.tif") as caught:
            geoagg.downscale(**settings | {role: gone}, out=tmp_path / "other")
        assert "SECRET" not in "".join(traceback.format_exception(caught.value))


def test_tiles_at_signed_addresses_are_not_named_after_the_secret(tmp_path, host):
    slope = LAND.layers["slope"]
    slope[:12].rio.to_raster(tmp_path / "1.tif")
    slope[12:].rio.to_raster(tmp_path / "2.tif")
    tiles = [f"http://me:SECRET@{host}/{number}.tif?sig=SECRET" for number in (1, 2)]
    (name,) = set(geoagg.overlay(geoagg.Layer(tiles), LAND.units)) - {"unit", "area"}
    assert "SECRET" not in name

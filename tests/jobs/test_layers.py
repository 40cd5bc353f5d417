"""Rasters as commands and job files name them."""

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from shapely import box

import geoagg
from geoagg.jobs.layers import describe_members, offset_name, overlay_layers
from geoagg.members import EXCLUDED, covariates
from geoagg.settings.table import LayerSettings
from tests.adapters.inputs import as_map, degrees, km_grid, km_units, metres, units, write
from tests.commands import command
from tests.landscape import Landscape


def odds(**settings):
    """What a prior or an exclusion does to the odds of corn, in 2 × 8 cells of 1 km."""
    job = LayerSettings.of({name: {"corn": raster} for name, raster in settings.items()})
    ds = overlay_layers(job, km_units(box(0, 0, 8, 2)), "GEOID", km_grid(2, 8))
    offset = as_map(ds, offset_name("corn"))[0]
    return np.where(offset <= EXCLUDED, 0, np.exp(offset))


def test_coarse_exclusions_and_priors_keep_their_edges(tmp_path):
    path = write(tmp_path / "a.tif", np.float32([[0, 1, 0, 0.5]]), metres(2000))
    assert_allclose(odds(exclude=path), [1, 1, 0, 0, 1, 1, 0.5, 0.5], rtol=1e-6)
    assert_allclose(odds(prior=path), [0, 0, 1, 1, 0, 0, 0.5, 0.5], rtol=1e-6)


@pytest.mark.parametrize("option", ["", "::codes=1"])
def test_an_exclusion_closes_only_the_ground_where_it_has_a_value(tmp_path, option):
    parks = np.full((4, 8), 255, np.uint8)
    parks[0, 0] = parks[:2, 2:4] = 1
    path = write(tmp_path / "a.tif", parks, metres(500), nodata=255)
    assert_allclose(odds(exclude=f"{path}{option}"), [0.75, 0, 1, 1, 1, 1, 1, 1], rtol=1e-6)


def test_an_exclusion_in_percent_is_refused_before_the_work(tmp_path):
    job = LayerSettings.of({"exclude": {"corn": write(tmp_path / "a.tif", [[0.0, 100]])}})
    with pytest.raises(geoagg.InputError, match=r"exclusion .*a\.tif holds 100.*closed"):
        overlay_layers(job, km_units(box(0, 0, 2, 1)), "GEOID", km_grid(1, 2))


@pytest.mark.parametrize(
    ("words", "names"),
    [
        ("--raster dem-a.tif dem-b.tif", ["dem"]),
        ("--raster z=dem-*.tif", ["z"]),
        ("--raster z=dem-a.tif dem-b.tif", ["z"]),
        ("--raster z=dem-a.tif --raster z=dem-b.tif", ["z"]),
        ("--raster heat.tif rain.tif", ["heat", "rain"]),
        ("--raster a=heat.tif b=rain.tif --mask dem-a.tif dem-b.tif", ["a", "b"]),
    ],
)
def test_a_command_takes_what_a_shell_makes_of_a_glob(tmp_path, monkeypatch, words, names):
    monkeypatch.chdir(tmp_path)
    for name, west, values in [
        ("dem-a", 0, [1.0]),
        ("dem-b", 1, [0.5]),
        ("heat", 0, [1, 0.5]),
        ("rain", 0, [1, 0.5]),
    ]:
        write(f"{name}.tif", [values], metres(west=west))
    km_units(box(0, 0, 2, 1)).to_file("units.gpkg")
    command("overlay", *words.split(), "--units", "units.gpkg", "--id", "GEOID", "--out", "m")
    ds = geoagg.load_members("m")
    assert covariates(ds) == names
    assert_array_equal(ds[names].to_dataarray(), [[1, 0.5]] * len(names))
    assert_allclose(ds["area"], [1e6, 5e5 if "--mask" in words else 1e6], rtol=1e-6)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("crs", "name"),
    [(2056, "EPSG:2056"), ("+proj=aea +lat_1=40 +lat_2=50", "a custom Albers Equal Area")],
)
def test_an_unusual_crs_is_named_and_mapped_without_a_warning(tmp_path, crs, name):
    path = write(tmp_path / "a.tif", np.ones((2, 2)), degrees(1000, 2_600_000, 1_200_000), crs)
    ds = geoagg.overlay(path, units(box(2_600_000, 1_198_000, 2_602_000, 1_200_000), crs=crs))
    assert describe_members(ds)["crs"] == name
    assert_array_equal(geoagg.to_raster(ds["a"]), np.ones((2, 2)))


def test_a_job_file_repeats_a_run_on_tiles(tmp_path, monkeypatch):
    files = Landscape.simulate().write(tmp_path)
    monkeypatch.chdir(tmp_path)
    with rasterio.open("slope.tif") as file:
        values, (size, _, west, _, _, north), crs = file.read(1), file.transform[:6], file.crs
    for left in 0, 48:
        place = rasterio.Affine(size, 0, west + left * size, 0, -size, north)
        write(f"dem_{left}.tif", values[:, left : left + 48], place, crs)
    tiles = ["dem_0.tif", "dem_48.tif"]
    rasters = [tiles, {"glob": "dem_*.tif::derive=slope"}, geoagg.Layer(tiles, derive="relief")]
    job = files | {"rasters": rasters, "grid": tiles, "categorical": None, "model": "linear"}
    first = geoagg.downscale(**job, out="first")
    monkeypatch.chdir(tmp_path.parent)
    again = geoagg.downscale(tmp_path / "first" / "job.toml", out=tmp_path / "again")
    assert first.summary["layers"] == ["dem", "glob", "dem_relief"]
    assert_array_equal(again.fit.params, first.fit.params)
    assert {"dem_0.tif", "dem_*.tif"} <= {each["name"] for each in first.fit.provenance["inputs"]}

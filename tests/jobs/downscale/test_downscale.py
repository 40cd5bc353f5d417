import shutil

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from rio_cogeo import cog_validate

import geoagg
from geoagg import GeoaggWarning, InputError
from tests.landscape import CRS, Landscape, raster


@pytest.fixture(scope="module")
def land():
    return Landscape.simulate()


@pytest.fixture(scope="module")
def files(land, tmp_path_factory):
    return land.write(tmp_path_factory.mktemp("inputs"))


@pytest.fixture(scope="module")
def run(files, tmp_path_factory):
    folder = files["units"].parent
    zones = [shapely.box(-5e3, 1.9e6, 18.5e3, 2.1e6), shapely.box(18.5e3, 1.9e6, 2e5, 2.1e6)]
    gpd.GeoDataFrame({"name": ["=west", "east"]}, geometry=zones, crs=CRS).to_file(
        folder / "z.gpkg"
    )
    with rasterio.open(folder / "slope.tif") as slope:
        raster(slope.read(1) - 0.5).rio.to_raster(folder / "flatter.tif")
    return geoagg.downscale(
        **files,
        out=tmp_path_factory.mktemp("run"),
        uncertainty=True,
        reference=[folder / "corn.tif", folder / "soy.tif"],
        zones=folder / "z.gpkg",
        zone_id="name",
        scenario={"slope": folder / "flatter.tif"},
        export=["netcdf"],
    )


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read()


def test_the_map_holds_the_published_shares(land, run):
    shares = read(run.out / "shares.tif")
    assert_allclose(land.unit_means(shares.astype(float)), land.shares, rtol=1e-6)
    assert_allclose(read(run.out / "area.tif"), 1e6, rtol=1e-6)
    assert cog_validate(run.out / "shares.tif")[0]
    with rasterio.open(run.out / "shares.tif") as dataset:
        assert (dataset.descriptions, dataset.dtypes[0]) == (("corn", "soy"), "float32")
    with xr.open_dataset(run.out / "shares.nc") as exported:
        assert_allclose(exported["share"], shares)


def test_the_tables(land, run):
    units = pd.read_csv(run.out / "units.csv", dtype={"unit": str})
    assert list(units) == [
        *("unit", "class", "area", "observed_share", "fitted_share", "mapped_share", "source")
    ]
    assert_allclose(units["mapped_share"], land.shares.stack(), rtol=1e-6)
    assert list(pd.read_csv(run.out / "coefficients.csv"))[:4] == [
        *("class", "term", "estimate", "std_error")
    ]
    assert gpd.read_file(run.out / "units.gpkg").geometry[2].equals(land.units.geometry[1])
    assert str(run.out.parent) not in (run.out / "model.json").read_text()


def test_scores_against_a_reference(land, run):
    shares, scores = read(run.out / "shares.tif"), run.validation.set_index(["model", "class"])
    assert_allclose(scores.loc[("blend", "all"), "skill"], land.skill(shares), rtol=1e-4)
    errors = shares[0] - land.truth[0]
    correlation = np.corrcoef(shares[0].ravel(), land.truth[0].ravel())[0, 1]
    expected = np.sqrt(np.mean(errors**2)), np.abs(errors).mean(), correlation
    assert_allclose(scores.loc[("blend", "corn")][["rmse", "mae", "correlation"]], expected, 1e-4)
    skills = scores["skill"][:, "all"]
    assert list(skills.index) == ["uniform", "smoothing", "averaged", "linear", "spatial", "blend"]
    assert skills["uniform"] == 0 < skills["smoothing"] < skills["blend"]


def test_the_report_says_what_was_scored(run):
    assert "against a reference" in (run.out / "report.html").read_text(encoding="utf-8")


def test_scores_without_a_reference(files):
    scores = geoagg.validate(**files | {"categorical": ()})
    assert (scores["count"][:, "corn"] == 64).all()
    assert scores["skill"]["linear", "all"] > scores["skill"]["smoothing", "all"] > 0


def test_zones_split_cells_exactly(land, run):
    shares = read(run.out / "shares.tif").astype(float)
    west = 100 * (shares[..., :18].sum((1, 2)) + shares[..., 18].sum(1) / 2)
    zones = run.zones.set_index(["zone", "class"])
    assert_allclose(zones["hectares"]["=west"], west, rtol=1e-5)
    assert_allclose(zones["hectares"].groupby("class").sum(), 100 * shares.sum((1, 2)), rtol=1e-5)
    true_west = 100 * (land.truth[..., :18].sum((1, 2)) + land.truth[..., 18].sum(1) / 2)
    errors = zones["std_error"]["=west"].to_numpy()
    assert ((abs(west - true_west) < 3 * errors) & (errors < 0.02 * west)).all()
    assert "'=west" in (run.out / "zones.csv").read_text()


def test_a_scenario_is_near_the_true_change(land, run):
    odds = land.truth / (1 - land.truth.sum(0)) * np.exp([0.45, 0.2])[:, None, None]
    true_change = 100 * (odds / (1 + odds.sum(0)) - land.truth)[0].sum()
    assert run.scenario["change"][0] == pytest.approx(true_change, rel=0.2)


def test_uncertainty_rasters_match_the_true_errors(land, run):
    lower, shares, upper = (read(run.out / f"{name}.tif") for name in ("lower", "shares", "upper"))
    assert 0.85 < np.mean((lower < land.truth) & (land.truth < upper)) < 0.98
    assert 0.7 < np.std((shares - land.truth) / read(run.out / "std_error.tif")) < 1.3
    assert read(run.out / "outside_range.tif").max() == 0


def test_the_job_file_repeats_the_run_from_anywhere(files, tmp_path, monkeypatch):
    home = shutil.copytree(files["units"].parent, tmp_path / "project")
    monkeypatch.chdir(home)
    settings = {"rasters": ["steep=slope.tif", geoagg.Layer("soil.tif", categorical=True)]}
    settings |= {"units": "units.gpkg", "table": "crops.csv::decimal=.", "categorical": ()}
    first = geoagg.downscale(**files | settings, model="linear", out="first")
    monkeypatch.chdir(tmp_path)
    again = geoagg.downscale(home / "first" / "job.toml", out="again")
    pd.testing.assert_series_equal(again.fit.params, first.fit.params)
    assert (read("again/shares.tif") == read(home / "first/shares.tif")).all()


def test_a_failed_run_harms_no_earlier_one(files, run, monkeypatch):
    before = {path.name: path.read_bytes() for path in run.out.iterdir()}
    with pytest.raises(InputError, match="overwrite=True"):
        geoagg.downscale(**files, out=run.out)

    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr("geoagg.jobs.downscale.write.write_report", interrupt)
    with pytest.raises(KeyboardInterrupt):
        geoagg.downscale(**files, model="linear", out=run.out, overwrite=True)
    assert {path.name: path.read_bytes() for path in run.out.iterdir()} == before


@pytest.mark.parametrize("model", ["linear", "spatial"])
def test_several_years_in_one_fit(land, files, tmp_path, model):
    years = {2020: land.shares, 2021: (land.shares * [0.6, 1.0])[1:]}
    table = pd.concat(years, names=["year"]).reset_index()
    settings = {"table": table, "year": [2020, 2021], "model": model}
    run = geoagg.downscale(**files | settings, out=tmp_path)
    for year, shares in years.items():
        found = land.unit_means(read(tmp_path / f"shares_{year}.tif").astype(float))
        assert_allclose(found.dropna(), shares, rtol=1e-6)
    assert_allclose(read(tmp_path / "area.tif"), 1e6, rtol=1e-6)
    assert run.units.groupby("year").size().to_dict() == {2020: 128, 2021: 126}


def test_a_mask_needs_to_know_what_shares_are_of(land, files, tmp_path):
    settings = files | {"mask": raster(np.full((96, 96), 0.95)), "model": "linear"}
    with pytest.raises(InputError, match="share_of="):
        geoagg.downscale(**settings, out=tmp_path)
    for share_of, factor in (("mask", 1), ("unit", 1 / 0.95)):
        geoagg.downscale(**settings, share_of=share_of, out=tmp_path / share_of)
        found = land.unit_means(read(tmp_path / share_of / "shares.tif").astype(float))
        assert_allclose(found, land.shares * factor, rtol=1e-5)


@pytest.mark.parametrize("fills_the_land", [False, True])
def test_exclusions_and_priors(land, files, tmp_path, fills_the_land):
    closed = np.arange(96 * 96).reshape(96, 96) % 7 == 0
    shares = (
        land.shares.assign(forest=1 - land.shares.sum(axis=1)) if fills_the_land else land.shares
    )
    known = {
        "exclude": {"corn": raster(closed)},
        "prior": {"soy": files["units"].parent / "soy.tif"},
    }
    geoagg.downscale(**files | {"table": shares}, **known, out=tmp_path)
    mapped = read(tmp_path / "shares.tif").astype(float)
    assert ((mapped[0] == 0) == closed).all()
    assert_allclose(land.unit_means(mapped[:2]), land.shares, rtol=1e-6)


def test_the_default_formula_survives_awkward_layers(land, files):
    soil = land.layers["soil"].values.copy()
    soil[:12, :24], soil[50, 50] = 8, 9  # no corn grows in the first; the second is one cell
    shares = land.shares
    shares.iloc[:2, 0] = 0
    settings = files | {"table": shares, "categorical": {"soil": raster(soil)}, "model": "linear"}
    fit = geoagg.downscale(**settings).fit
    assert fit.converged
    assert_allclose(fit.params[:, "slope"], [-0.9, -0.4], atol=0.1)  # the simulation's
    assert -10 < fit.params["corn", "C(soil)[T.8]"] < -3
    assert (fit.params[:, "C(soil)[T.9]"].abs() < 0.5).all()

    twins = {"rasters": {"a": files["rasters"][0], "b": files["rasters"][0]}, "categorical": ()}
    with pytest.warns(GeoaggWarning, match="b is a combination of a"):
        both = geoagg.downscale(**settings | twins).fit
    alone = twins | {"rasters": {"a": files["rasters"][0]}}
    one = geoagg.downscale(**settings | alone).fit
    assert both.converged
    for name in twins["rasters"]:
        assert_allclose(both.params[:, name], one.params[:, "a"] / 2, rtol=1e-3)


def test_threads_disk_and_a_cluster_give_the_same_map(files, run, tmp_path):
    from distributed import Client, LocalCluster

    geoagg.downscale(**files, memory="1kB", out=tmp_path / "disk")
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster):
        geoagg.downscale(**files, uncertainty=True, out=tmp_path / "cluster")
    for other in ("disk", "cluster"):
        assert_allclose(
            read(tmp_path / other / "shares.tif"), read(run.out / "shares.tif"), atol=1e-6
        )
    assert_allclose(
        read(tmp_path / "cluster/std_error.tif"), read(run.out / "std_error.tif"), atol=1e-5
    )

"""Modes in pairs, each against the same thing reached in a simpler way, or against the truth."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import geoagg
from geoagg import GeoaggWarning, InputError
from tests.change import read, write
from tests.commands import command
from tests.landscape import CLASSES, CRS, Landscape, raster

pytestmark = pytest.mark.usefixtures("without_report")
LAND = Landscape.simulate(across=5, side=8)
WET = LAND.layers["wet"].to_numpy().astype(float)
ZONES = gpd.GeoDataFrame({"zone": ["w"]}, geometry=[shapely.box(0, 0, 19_500, 2e6)], crs=CRS)
IN_ZONE = np.clip(19.5 - np.arange(40), 0, 1)
SEASONS = {"summer": ["corn"], "winter": ["soy"]}


def hectares(shares):
    return LAND.unit_means(np.nan_to_num(shares)) * 6400


def on_grid(prediction):
    return geoagg.to_raster(prediction).to_numpy()


def by_year(tables):
    return pd.concat(tables, names=["year"]).reset_index()


@pytest.fixture
def job():
    table = hectares(LAND.truth).reset_index()
    layers = {name: LAND.layers[name] for name in ("slope", "wet")}
    return {"units": LAND.units, "id": "GEOID", "table": table, "values": "ha", "rasters": layers}


@pytest.fixture
def run(job):
    return lambda **changes: geoagg.downscale(**job | {"model": "linear"} | changes)


@pytest.fixture
def greenness(tmp_path):
    """A layer that is new in each year, and the shares that follow it."""
    truth = {}
    for year, green in {2001: WET, 2002: WET[::-1].T}.items():
        write(tmp_path / f"green_{year}.tif", green)
        odds = np.exp([green - 1, -0.5 * green - year % 2])
        truth[year] = odds / (1 + odds.sum(0))
        write(tmp_path / f"truth_{year}.tif", truth[year], CLASSES)
    table = by_year({year: hectares(shares) for year, shares in truth.items()})
    rasters = {"green": tmp_path / "green_{year}.tif"}
    return truth, {"table": table, "year": list(truth), "rasters": rasters}


def test_each_year_has_its_own_layers_in_one_fit(run, greenness):
    truth, dated = greenness
    found = run(**dated, zones=ZONES, zone_id="zone")
    assert_allclose(found.fit.params.xs("green", level="term"), [1, -0.5], atol=1e-4)
    for year, shares in truth.items():
        assert_allclose(found.to_raster(year=year), shares, atol=1e-4)
        in_zone = found.zones.query("year == @year")["hectares"]
        assert_allclose(in_zone, 100 * (shares @ IN_ZONE).sum(1), rtol=1e-4)


def test_a_cloud_in_one_year_takes_land_from_that_year_alone(run, greenness, tmp_path):
    truth, dated = greenness
    write(
        tmp_path / "green_2001.tif", np.where(np.eye(40, k=3) * (np.arange(40) < 20), np.nan, WET)
    )
    out = run(**dated, out=tmp_path / "out").out
    assert [np.isnan(read(out / f"area{end}.tif")).sum() for end in ("_2001", "_2002", "")] == [
        17,
        0,
        0,
    ]
    assert_allclose(hectares(read(out / "shares_2001.tif")), hectares(truth[2001]), rtol=1e-5)


@pytest.mark.parametrize("against", ["merged units", "a raster a year"])
def test_validation_scores_each_year(job, greenness, against, tmp_path, monkeypatch):
    monkeypatch.setattr("geoagg.jobs.downscale.validate.MODELS", ("uniform", "linear"))
    settings = job | greenness[1]
    if against == "a raster a year":
        settings["reference"] = tmp_path / "truth_{year}.tif"
    scores = geoagg.validate(**settings).xs("all", level="class")
    assert list(scores.loc["linear", "year"]) == [2001, 2002]
    assert (scores.loc["linear", "skill"] > 0.999).all()
    alone = geoagg.validate(**settings | {"year": 2002}).xs("all", level="class")
    assert "year" not in alone
    assert scores.loc["uniform", "rmse"].iloc[1] == pytest.approx(alone.loc["uniform", "rmse"])


def test_a_reference_of_one_year_scores_the_latest(job, greenness, tmp_path, monkeypatch):
    monkeypatch.setattr("geoagg.jobs.downscale.validate.MODELS", ("uniform",))
    with pytest.warns(GeoaggWarning, match="taken to be 2002"):
        scores = geoagg.validate(**job | greenness[1], reference=tmp_path / "truth_2002.tif")
    assert set(scores["year"]) == {2002}


@pytest.fixture
def two_seasons(tmp_path):
    """Each crop has a season of its own, and together they take more than the land."""
    old = 0.97 * LAND.truth / LAND.truth.max((1, 2), keepdims=True)
    old[1] = 0.9 * old[0][::-1] + 0.05
    assert old.sum(0).max() > 1.3
    table = hectares(0.9 * old).reset_index()
    start = write(tmp_path / "old.tif", old, CLASSES)
    return old, {"table": table, "start": start, "season": SEASONS, "formula": "slope"}


def test_each_season_follows_its_own_earlier_map(run, two_seasons, tmp_path):
    old, settings = two_seasons
    both = run(**settings, out=tmp_path / "out")
    shares, gain, loss = (read(both.out / f"{name}.tif") for name in ("shares", "gain", "loss"))
    assert_allclose(old + gain - loss, shares, atol=1e-6)
    assert np.abs(shares - 0.9 * old).mean() < 0.02
    assert list(both.fit.transitions.index.unique("season")) == list(SEASONS)
    assert_allclose(both.flows.groupby("season")["hectares"].sum(), 160_000)

    words = ["--raster", write(tmp_path / "slope.tif", LAND.layers["slope"].to_numpy())]
    words += ["--start", settings["start"], "--out", tmp_path / "p"]
    command("predict", "--model", both.out / "model.json", *words)
    assert np.abs(read(tmp_path / "p" / "shares.tif") - shares).mean() < 0.02

    alone = {"start": f"{settings['start']}::band=soy", "season": None, "classes": "soy"}
    assert_allclose(run(**settings | alone).to_raster()[0], shares[1], atol=1e-6)


def test_a_rule_holds_in_its_own_season(run, two_seasons):
    settings = two_seasons[1]
    gain = on_grid(run(**settings, rule_out="other:soy").map.gain)
    assert gain[1].max() == 0 < gain[0].max()
    with pytest.raises(InputError, match="in different seasons"):
        run(**settings, rule_out="corn:soy")


def test_a_series_has_seasons_validation_and_production(run, two_seasons, monkeypatch):
    monkeypatch.setattr("geoagg.jobs.downscale.validate.MODELS", ("uniform", "linear"))
    old, settings = two_seasons
    areas = {2001: hectares(0.9 * old), 2002: hectares(0.8 * old)}
    tonnes = by_year({year: (year - 1998) * table for year, table in areas.items()})
    dated = {"table": by_year(areas), "year": list(areas), "production": tonnes}
    found = run(**settings | dated, validate=True)
    for year, table in areas.items():
        assert_allclose(hectares(on_grid(found.maps[year].shares)), table, rtol=1e-6)
        assert_allclose(found.production.maps[year].rates, year - 1998, rtol=1e-4)
    skill = found.validation.set_index(["model", "class", "year"])["skill"]
    assert (skill["linear", "all"] > skill["unchanged", "all"]).tolist() == [True, True]


def test_saved_members_take_zones_a_scenario_and_an_earlier_map(run, job, tmp_path):
    """They are saved in small tiles, and with one more unit, so their order is not the job's."""
    mask = raster(np.where(WET > 1.5, 0.9, 1))
    geoagg.save_members(
        geoagg.overlay(job["rasters"], LAND.units, mask=mask, tile=16), tmp_path / "m"
    )
    more = {"zones": ZONES, "zone_id": "zone", "scenario": {"wet": raster(WET + 0.5)}}
    more |= {
        "table": job["table"][1:],
        "start": write(tmp_path / "s.tif", LAND.truth**1.2, CLASSES),
    }
    more |= {"exclude": {"soy": raster(np.eye(40))}, "grid": None}
    direct = run(**more, mask=mask)
    saved = run(**more, members=tmp_path / "m", rasters=None)
    shares = on_grid(saved.map.shares)
    assert_allclose(shares, on_grid(direct.map.shares), atol=1e-6)
    assert_allclose(
        saved.zones["hectares"], 100 * np.nansum(shares * mask.values * IN_ZONE, (1, 2))
    )
    assert_allclose(saved.scenario["change"], direct.scenario["change"], rtol=1e-4)


YIELDS = np.array([9 * np.exp(0.2 * WET), 3 * np.exp(-0.1 * WET)])
IS_COMBINED = np.arange(25) % 3 == 0


def partly_combined(table, suffix):
    """Every third unit reports only the sum of its two crops."""
    own = table.mask(np.c_[IS_COMBINED, IS_COMBINED])
    return own.assign(crops=table.sum(axis=1).where(IS_COMBINED)).add_suffix(suffix)


@pytest.mark.parametrize("is_production_combined", [True, False])
def test_combined_figures_with_production(run, is_production_combined):
    tonnes = hectares(LAND.truth * YIELDS)
    published = partly_combined(tonnes, "_t") if is_production_combined else tonnes.add_suffix("_t")
    found = run(
        table=partly_combined(hectares(LAND.truth), "_ha").reset_index(),
        production=published.reset_index(),
        combined={"crops_ha": ["corn_ha", "soy_ha"]},
    )
    mapped = hectares(on_grid(found.production.map.counts) / 100)
    assert_allclose(mapped[~IS_COMBINED], tonnes[~IS_COMBINED], rtol=1e-6)
    assert_allclose(mapped.sum(axis=1), tonnes.sum(axis=1), rtol=1e-6)
    assert_allclose(mapped[IS_COMBINED].sum(), tonnes[IS_COMBINED].sum(), rtol=0.15)


def test_a_combined_figure_may_span_seasons(run, two_seasons):
    truth = hectares(two_seasons[0])
    table = partly_combined(truth, "").reset_index()
    found = run(table=table, season=SEASONS, combined={"crops": CLASSES}, model="spatial")
    shares = on_grid(found.map.shares)
    assert shares.max() <= 1
    assert_allclose(hectares(shares).sum(axis=1), truth.sum(axis=1), rtol=1e-6)
    assert_allclose(hectares(shares)[IS_COMBINED].sum(), truth[IS_COMBINED].sum(), rtol=0.15)


def test_classes_that_no_figure_tells_apart_are_mapped_as_one(run):
    table = hectares(LAND.truth).sum(axis=1).rename("crops").reset_index()
    with pytest.warns(GeoaggWarning, match="No figure tells corn, soy apart"):
        found = run(table=table, combined={"crops": CLASSES})
    assert found.fit.classes == ["crops"]
    assert_allclose(on_grid(found.map.shares), on_grid(run(table=table).map.shares), atol=1e-6)


def test_production_of_a_whole_year_lies_on_all_its_seasons(run):
    areas = hectares(LAND.truth).set_axis(["Wet", "Dry"], axis=1).rename_axis(columns="season")
    rows = areas.stack().rename("Area (ha)").reset_index().assign(crop="rice")
    tonnes = (4 * areas.sum(axis=1)).rename("rice_t").reset_index()
    found = run(table=rows, columns={"season": "season"}, production=tonnes).production
    assert found.fit.classes == ["rice"]
    assert_allclose(found.map.rates, 4, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:production= has no figures for Dry rice")
def test_production_of_one_season_lies_on_that_season_alone(run):
    areas = hectares(LAND.truth).set_axis(["Wet", "Dry"], axis=1).rename_axis(columns="season")
    rows = areas.stack().rename("Area (ha)").reset_index().assign(crop="rice")
    rows["Production (t)"] = (4 * rows["Area (ha)"]).where(rows["season"] == "Wet")
    found = run(table=rows, columns={"season": "season"}, production=rows).production
    assert found.fit.classes == ["Wet rice"]
    assert_allclose(found.map.rates, 4, rtol=1e-5)


def test_production_with_no_row_of_area_is_named_for_that(run, job):
    tonnes = hectares(LAND.truth * YIELDS).reset_index()
    with pytest.warns(GeoaggWarning, match="no row in the table of areas: 01003"):
        found = run(table=job["table"].drop(3), production=tonnes)
    assert_allclose(list(found.summary["production"].values()), tonnes.drop(3)[CLASSES].sum())


@pytest.mark.parametrize("mode", [{}, {"season": SEASONS}, {"values": "count"}, {"harvests": 2}])
def test_every_mode_gives_the_same_kind_of_fit_and_map(run, mode):
    found = run(**mode, model="spatial")
    assert (type(found.fit).__name__, type(found.map).__name__) == ("Fit", "Map")
    assert list(found.fit.layer_gain.index) == CLASSES
    assert hasattr(found.map, "counts") == ("values" in mode)
    assert not hasattr(found.map, "gain")

"""More crop than land: seasons and several harvests, each with all else that a run offers."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import geoagg
from geoagg import GeoaggWarning, InputError
from tests.commands import command
from tests.landscape import CRS, Landscape, raster

pytestmark = pytest.mark.usefixtures("without_report")
CLASSES = ["corn", "wheat", "soy"]  # wheat follows both of the others on their land


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read().astype(float)


def by_unit(cells):
    """Hectares by (unit, class), from shares of cells of 1 km² in units of 8 × 8."""
    return 100 * cells.reshape(len(cells), 5, 8, 5, 8).sum((2, 4)).reshape(len(cells), -1).T


@pytest.fixture(scope="module")
def truth():
    land = Landscape.simulate(across=5, side=8)
    return land, np.array([land.truth[0], 0.95 * land.truth.sum(0), land.truth[1]])


@pytest.fixture(scope="module")
def table(truth):
    land, shares = truth
    return pd.DataFrame(by_unit(shares), land.units["GEOID"], CLASSES)


@pytest.fixture(scope="module")
def files(truth, table, tmp_path_factory):
    (land, shares), folder = truth, tmp_path_factory.mktemp("inputs")
    files = land.write(folder) | {"values": "ha", "model": "linear", "categorical": []}
    table.to_csv(folder / "crops.csv")
    raster(shares[1]).rio.to_raster(folder / "wheat.tif")
    halves = [shapely.box(0, 1.9e6, 16e3, 2e6), shapely.box(16e3, 1.9e6, 1e5, 2e6)]
    zones = gpd.GeoDataFrame({"name": ["west", "east"]}, geometry=halves, crs=CRS)
    zones.to_file(folder / "zones.gpkg")
    (land.layers["slope"] - 0.5).rio.to_raster(folder / "flatter.tif")
    limits = np.ceil(shares.sum(0))
    limits[:2, :3] = 0
    raster(limits).rio.to_raster(folder / "harvests.tif")
    return files


@pytest.fixture(scope="module", params=["season", "number", "raster"])
def run(request, files, tmp_path_factory):
    folder = files["units"].parent
    way = {
        "season": {"season": {"winter": ["Wheat"]}, "model": "blend"},
        "number": {"harvests": 2},
        "raster": {"harvests": folder / "harvests.tif", "memory": 1},
    }[request.param]
    return geoagg.downscale(
        **files | way,
        out=tmp_path_factory.mktemp(request.param),
        uncertainty=True,
        zones=folder / "zones.gpkg",
        zone_id="name",
        scenario={"slope": folder / "flatter.tif"},
        export="netcdf",
    )


def limit_of(run, files):
    given = run.fit.provenance["settings"]
    return (
        None if "season" in given else given.get("harvests", files["units"].parent / "harvests.tif")
    )


def test_the_error_leads_to_seasons_and_harvests_before_the_cap(files):
    with pytest.raises(InputError, match=r"than they have land.*season=.*harvests=.*cap=True"):
        geoagg.downscale(**files)


def test_every_hectare_is_mapped_and_no_cell_is_over_its_limit(run, files, table):
    shares, limit = read(run.out / "shares.tif"), limit_of(run, files)
    assert_allclose(by_unit(shares), table, rtol=1e-6)
    assert_allclose(read(run.out / "area.tif"), 1e6, rtol=1e-6)
    assert shares.min() >= 0
    assert shares.sum(0).max() > 1.3
    if limit is None:
        assert max(shares[1].max(), (shares[0] + shares[2]).max()) <= 1
    else:
        assert (shares.sum(0) <= (limit if limit == 2 else read(limit)[0]) + 1e-6).all()
    with xr.open_dataset(run.out / "shares.nc") as exported:
        assert list(exported["class"]) == CLASSES
        assert_allclose(exported["share"], shares)


def test_the_map_is_near_the_truth(run, truth, table):
    uniform = np.kron(table.to_numpy().T.reshape(3, 5, 5) / 6400, np.ones((8, 8)))
    errors = [np.mean((m - truth[1])[:, 2:] ** 2) for m in (read(run.out / "shares.tif"), uniform)]
    assert errors[0] < 0.6 * errors[1]


def test_the_tables_are_in_hectares_of_land(run, table):
    units = pd.read_csv(run.out / "units.csv")
    assert list(units["class"][:3]) == CLASSES
    assert_allclose(units["area"], 64e6)
    for shares in (units["observed_share"], units["mapped_share"], run.map.units["mapped_share"]):
        assert_allclose(shares * 6400, table.stack(), rtol=1e-6)
    assert np.corrcoef(units["fitted_share"], units["observed_share"])[0, 1] > 0.9
    assert_allclose(list(run.summary["totals"].values()), table.sum(), rtol=1e-6)
    west = run.zones.set_index(["zone", "class"]).loc["west"]
    assert_allclose(west["hectares"], table[np.arange(25) % 5 < 2].sum(), rtol=1e-6)
    assert (west["std_error"] < 1e-3 * west["hectares"]).all()


def test_a_scenario_is_the_change_in_the_map(run, files):
    ds = geoagg.overlay(files["rasters"], files["units"])
    ds = ds.assign_coords(harvests=("member", harvests_of(files, ds)))
    change = run.map.predict(ds.assign(slope=ds["slope"] - 0.5)) - run.map.shares
    assert list(run.scenario["class"]) == CLASSES
    assert_allclose(run.scenario["change"], 100 * change.sum("member"), rtol=1e-4)
    assert (run.scenario["change"] > 0)[:2].all()


def harvests_of(files, ds):
    return read(files["units"].parent / "harvests.tif").ravel()[ds["cell"]]


def test_intervals_hold_the_map(run):
    lower, shares, upper = (read(run.out / f"{name}.tif") for name in ("lower", "shares", "upper"))
    assert (lower <= shares + 1e-6).all()
    assert (shares <= upper + 1e-6).all()
    assert 0.5 < np.mean(upper - lower) / np.mean(3.29 * read(run.out / "std_error.tif")) < 1.5


def test_the_saved_model_and_the_job_file_give_the_same(run, files, tmp_path):
    limit = limit_of(run, files)
    extra = [] if limit in (None, 2) else ["--harvests", limit]
    layers = [word for path in files["rasters"] for word in ("--raster", path)]
    words = ["predict", "--model", run.out / "model.json", *layers, "--out", tmp_path / "new"]
    command(*words, "--units", files["units"], "--id", "GEOID", *extra)
    fitted = run.units["fitted_share"].to_numpy().reshape(25, 3) * 6400
    assert_allclose(by_unit(read(tmp_path / "new" / "shares.tif")), fitted, rtol=0.05)
    loaded = geoagg.load_model(run.out / "model.json")
    pd.testing.assert_frame_equal(loaded.coefficients(), run.fit.coefficients())
    assert list(loaded.response_curves()["class"].unique()) == CLASSES
    plain = {"uncertainty": False, "zones": None, "zone_id": None, "scenario": None}
    again = geoagg.downscale(run.out / "job.toml", out=tmp_path / "again", **plain)
    assert_allclose(read(again.out / "shares.tif"), read(run.out / "shares.tif"))


def test_the_report_says_why_shares_pass_the_whole(run):
    assert "may add up to more than" in (run.out / "report.html").read_text(encoding="utf-8")


def test_a_season_is_the_run_of_its_classes_alone(files, tmp_path):
    both = geoagg.downscale(**files, season={"winter": "wheat"}, out=tmp_path / "both")
    alone = geoagg.downscale(**files, classes=["corn", "soy"], out=tmp_path / "alone")
    assert_allclose(read(both.out / "shares.tif")[[0, 2]], read(alone.out / "shares.tif"))
    assert list(both.fit.parts) == ["the rest", "winter"]
    effects = both.fit.marginal_effects().loc[["corn", "soy"]]
    pd.testing.assert_frame_equal(effects, alone.fit.marginal_effects())


@pytest.mark.parametrize("way", [{"season": {"winter": "wheat"}}, {"harvests": "harvests.tif"}])
def test_with_years_pools_a_mask_and_an_exclusion(way, files, table, tmp_path):
    if "harvests" in way:
        way = {"harvests": raster(np.full((40, 40), 2.5))}
    first = table.assign(year=2001) * [0.6, 0.6, 0.6, 1]
    rows = pd.concat([first, table.assign(year=2002) * [0.5, 0.7, 0.5, 1]])
    states = rows.groupby([rows.index.str[:2], "year"]).sum().reset_index("year")
    published = rows.copy()
    published.iloc[[0, 1, 2, 30, 31], 1] = np.nan
    units = gpd.read_file(files["units"]).assign(state=lambda frame: frame["GEOID"].str[:2])
    closed = np.zeros((40, 40))
    closed[::8] = 1
    settings = {
        "units": units,
        "table": pd.concat([published, states]).rename_axis("GEOID").reset_index(),
        "parent": "state",
        "year": [2001, 2002],
        "mask": raster(np.full((40, 40), 0.9)),
        "exclude": {"wheat": raster(closed)},
    }
    run = geoagg.downscale(**files | way | settings, out=tmp_path)
    for year, own in rows.groupby("year"):
        shares = read(tmp_path / f"shares_{year:.0f}.tif")
        mapped, known = 0.9 * by_unit(shares), published[published["year"] == year].notna()
        assert_allclose(mapped[known[CLASSES]], own[CLASSES].to_numpy()[known[CLASSES]], rtol=1e-6)
        assert_allclose(mapped.sum(0), own[CLASSES].sum(), rtol=1e-6)
        assert shares[1, ::8].max() == 0 < shares[0, ::8].min()
    assert (run.units["source"] == "parent total").sum() == 5


@pytest.mark.parametrize("scored", ["merged units", "a raster"])
def test_validation_is_that_of_an_ordinary_map(scored, files, table, truth, monkeypatch):
    monkeypatch.setattr("geoagg.jobs.downscale.validate.MODELS", ("uniform", "linear"))

    def error(scale=1.0, **settings):
        if scored == "a raster":
            settings["reference"] = {"wheat": raster(scale * truth[1][1])}
        settings["table"] = (scale * table).reset_index()
        return geoagg.validate(**files | settings).loc[("linear", "wheat"), "rmse"]

    assert error(season={"winter": "wheat"}) == pytest.approx(error(classes="wheat"))
    assert error(harvests=2) == pytest.approx(2 * error(scale=0.5), rel=1e-5)


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_a_tables_own_column_supplies_the_seasons(layout, files, table, tmp_path):
    wet = table[["corn", "soy"]].assign(Season="Wet")
    dry = pd.DataFrame({"corn": table["wheat"], "Season": "Dry"})
    total = pd.concat([wet, dry]).groupby("GEOID").sum().assign(Season="Total")
    rows = pd.concat([wet, dry, total]).reset_index()
    if layout == "long":
        rows = rows.melt(["GEOID", "Season"], var_name="crop", value_name="Area (ha)").dropna()
        rows["Production (t)"] = rows["Area (ha)"] * rows["Season"].map({"Wet": 4, "Dry": 2})
    settings = files | {"table": rows, "production": rows if layout == "long" else None}
    with pytest.raises(InputError, match=r'columns=\{"season": "Season"'):
        geoagg.downscale(**settings, out=tmp_path)
    run = geoagg.downscale(**settings, columns={"season": "Season"}, out=tmp_path)
    assert run.fit.classes == ["Wet corn", "Dry corn", "soy"]
    assert run.fit.parts["Wet"].classes == ["Wet corn", "soy"]
    assert_allclose(by_unit(read(tmp_path / "shares.tif")), table, rtol=1e-6)
    if layout == "long":
        assert_allclose(
            read(tmp_path / "production/rates.tif").T, np.tile([4, 2, 4], (40, 40, 1)), 1e-4
        )


def test_shares_of_more_than_the_whole(files, table, tmp_path):
    shares = {"table": (table / 64).reset_index(), "values": "percent", "harvests": 2}
    geoagg.downscale(**files | shares, out=tmp_path)
    assert_allclose(by_unit(read(tmp_path / "shares.tif")), table, rtol=1e-6)


def test_saved_members_keep_their_harvests(files, table, tmp_path):
    layers = [word for path in files["rasters"] for word in ("--raster", path)]
    limits = files["units"].parent / "harvests.tif"
    words = ["overlay", "--units", files["units"], "--id", "GEOID", *layers, "--harvests", limits]
    command(*words, "--out", tmp_path / "members")
    geoagg.downscale(**files | {"rasters": []}, members=tmp_path / "members", out=tmp_path / "out")
    shares = read(tmp_path / "out" / "shares.tif")
    assert_allclose(by_unit(shares), table, rtol=1e-6)
    assert (shares.sum(0) <= read(limits)[0] + 1e-6).all()


def test_the_cap_holds_figures_to_the_harvests(files, table, tmp_path):
    with pytest.warns(GeoaggWarning, match="land in 1.2 harvests"):
        geoagg.downscale(**files, harvests=1.2, cap=True, out=tmp_path)
    totals = by_unit(read(tmp_path / "shares.tif")).sum(1)
    assert_allclose(totals, table.sum(axis=1).clip(upper=1.2 * 6400), rtol=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"season": {"winter": "rye"}}, "names 'rye', but the classes are corn, wheat, soy"),
        ({"season": {"a": "wheat", "b": ["wheat", "soy"]}}, "wheat is in the seasons 'a' and 'b'"),
        ({"season": {"one": CLASSES}}, "than they have land in the season 'one'"),
        ({"season": {"winter": "wheat"}, "harvests": 2}, "Choose one of the two"),
        ({"harvests": 0.5}, "must be 1 to 12"),
        ({"harvests": raster(np.full((40, 40), 150))}, "holds 150.*Divide a percentage"),
        ({"harvests": raster(np.ones((40, 40)))}, "land in all harvests"),
        ({"harvests": 2, "reference_points": "a.csv", "reference_label": "a"}, "A point holds one"),
        (
            {"season": {"winter": "rye"}, "combined": {"wheat": ["rye", "oats"]}},
            "rye, oats have one figure together",
        ),
    ],
)
def test_what_cannot_be_mapped_is_refused(settings, message, files):
    with pytest.raises(InputError, match=message):
        geoagg.downscale(**files | settings)

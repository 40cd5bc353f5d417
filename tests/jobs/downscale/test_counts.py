"""Counts, their exposure, and yields from areas and production."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import statsmodels.api as sm
import xarray as xr
from numpy.testing import assert_allclose

import geoagg
from geoagg import GeoaggWarning, InputError
from tests.commands import command
from tests.landscape import CRS, Landscape, raster, squares

pytestmark = pytest.mark.usefixtures("without_report")
CROPS = ["corn", "soy"]
SHAPE = 48, 48


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read().astype(float)


def by_unit(cells):
    """Sums by (unit, class), in units of 8 × 8 cells."""
    return np.nansum(cells.reshape(len(cells), 6, 8, 6, 8), (2, 4)).reshape(len(cells), -1).T


@pytest.fixture(scope="module")
def land():
    return Landscape.simulate(across=6, side=8)


@pytest.fixture(scope="module")
def yields(land):
    """Tonnes on a hectare of each crop."""
    slope, wet = (land.layers[name].to_numpy().astype(float) for name in ("slope", "wet"))
    return np.array([9 * np.exp(0.2 * wet - 0.1 * slope), 3 * np.exp(0.15 * slope)])


@pytest.fixture(scope="module")
def table(land, yields):
    hectares = 100 * land.truth
    figures = np.c_[by_unit(hectares), by_unit(hectares * yields)]
    return pd.DataFrame(figures, land.units["GEOID"], ["corn_ha", "soy_ha", "corn_t", "soy_t"])


@pytest.fixture(scope="module")
def files(land, table, tmp_path_factory):
    files = land.write(folder := tmp_path_factory.mktemp("inputs"))
    table.set_axis([*CROPS, "corn_t", "soy_t"], axis=1).to_csv(folder / "crops.csv")
    halves = [shapely.box(0, 1.9e6, 19e3, 2e6), shapely.box(19e3, 1.9e6, 30e3, 2e6)]
    gpd.GeoDataFrame({"name": ["west", "middle"]}, geometry=halves, crs=CRS).to_file(
        folder / "zones.gpkg"
    )
    (land.layers["wet"] + 0.5).rio.to_raster(folder / "wetter.tif")
    return files | {"categorical": [], "values": "count", "model": "linear"}


@pytest.fixture(scope="module")
def run(files, tmp_path_factory):
    folder = files["units"].parent
    return geoagg.downscale(
        **files | {"values": "ha", "model": None},
        production=files["table"],
        out=tmp_path_factory.mktemp("yields"),
        uncertainty=True,
        zones=folder / "zones.gpkg",
        zone_id="name",
        scenario={"wet": folder / "wetter.tif"},
        export="netcdf",
    )


def test_area_times_yield_gives_back_each_units_production(run, table):
    hectares = read(run.out / "shares.tif") * read(run.out / "area.tif") / 1e4
    out = run.out / "production"
    for tonnes in (hectares * read(out / "rates.tif"), read(out / "counts.tif")):
        assert_allclose(by_unit(tonnes), table[["corn_t", "soy_t"]], rtol=1e-6)
    assert_allclose(read(out / "exposure.tif"), hectares, rtol=1e-6)
    assert_allclose(list(run.summary["production"].values()), table.sum()[2:], rtol=1e-6)
    with xr.open_dataset(out / "rates.nc") as rates, xr.open_dataset(out / "counts.nc") as counts:
        assert_allclose(rates["rate"], read(out / "rates.tif"))
        assert_allclose(counts["count"], read(out / "counts.tif"))


def test_the_yield_surface_is_recovered(run, yields, table):
    rates = read(run.production.out / "rates.tif")
    by_units = (table.to_numpy()[:, 2:] / table.to_numpy()[:, :2]).T.reshape(2, 6, 6)
    errors = [((m - yields) ** 2).mean((1, 2)) for m in (rates, np.kron(by_units, np.ones((8, 8))))]
    assert (errors[0] < 0.1 * errors[1]).all()


def test_the_tables_hold_counts(run, table):
    units = pd.read_csv(run.production.out / "units.csv")
    assert list(units)[2:] == [
        *("area", "exposure", "observed_count", "fitted_count", "mapped_count", "source")
    ]
    for rows in (units, run.production.units, run.production.map.units):
        assert_allclose(rows["exposure"], table[["corn_ha", "soy_ha"]].stack(), rtol=1e-6)
        assert_allclose(rows["mapped_count"], table[["corn_t", "soy_t"]].stack(), rtol=1e-6)
        assert_allclose(rows["observed_count"], rows["mapped_count"], rtol=1e-6)
        assert_allclose(rows["fitted_count"], rows["mapped_count"], rtol=0.05)


def test_zones_sum_the_counts(run):
    counts, zones = read(run.production.out / "counts.tif"), run.production.zones
    expected = [counts[..., :19].sum((1, 2)), counts[..., 19:30].sum((1, 2))]
    assert_allclose(zones["count"], np.ravel(expected), rtol=1e-6)
    assert ((zones["lower"] < zones["count"]) & (zones["count"] < zones["upper"])).all()


def test_a_scenario_moves_both_the_area_and_the_yield(run):
    area, tonnes = (each.scenario.set_index("class") for each in (run, run.production))
    growth = (1 + tonnes["change"] / tonnes["baseline"]) / (1 + area["change"] / area["baseline"])
    assert area.loc["soy", "change"] < -0.1 * area.loc["soy", "baseline"]
    assert_allclose(growth, [np.exp(0.2 * 0.5), 1], atol=0.04)


def test_intervals_are_of_counts(run):
    lower, counts, upper, error = (
        read(run.production.out / f"{name}.tif")
        for name in ("lower", "counts", "upper", "std_error")
    )
    assert ((lower <= counts * 1.000001) & (counts <= upper * 1.000001)).all()
    assert 0.001 < np.median(error / counts) < 0.2
    assert np.median((upper - lower) / error) == pytest.approx(3.29, rel=0.1)


def test_the_style_and_the_report_speak_of_no_shares(run):
    assert "%" not in (run.production.out / "rates.qml").read_text(encoding="utf-8")
    page = (run.production.out / "report.html").read_text(encoding="utf-8")
    assert "Production on a hectare of the crop" in page
    assert "Share of the mapped area" not in page


def test_the_saved_model_predicts_over_the_mapped_crops(run, files, tmp_path):
    layers = [word for path in files["rasters"] for word in ("--raster", path)]
    words = ["predict", "--model", run.production.out / "model.json", *layers, "--out", tmp_path]
    words += ["--units", files["units"], "--id", "GEOID"]
    with pytest.raises(InputError, match="Give --exposure FILE"):
        command(*words)
    command(*words, "--exposure", run.out / "shares.tif")
    for name in ("counts.tif", "rates.tif"):
        ratio = read(tmp_path / name) / read(run.production.out / name)
        assert_allclose(np.quantile(ratio, [0.05, 0.95]), 1, atol=0.06)


@pytest.mark.filterwarnings("ignore:Weakly identified")
def test_yields_stay_plausible_where_there_is_next_to_no_crop(land, files, tmp_path):
    slope = land.layers["slope"].to_numpy().astype(float)
    slope[4::8, 4::8] = 40  # cliffs, on which the yield's trend would give a thousandfold
    hectares = 60 / (1 + np.exp(2 * slope))[None]
    tonnes = hectares * 3 * np.exp(0.2 * slope.clip(max=3))
    table = pd.DataFrame(np.c_[by_unit(hectares), by_unit(tonnes)], columns=["area_ha", "prod_t"])
    settings = {"rasters": {"slope": raster(slope)}, "values": "ha", "model": None}
    table = table.assign(GEOID=land.units["GEOID"])
    geoagg.downscale(**files | settings | {"table": table}, production=table, out=tmp_path)
    rates = read(tmp_path / "production" / "rates.tif")
    assert 1.2 < rates.min() < rates.max() < 7


def test_smoothing_does_not_overshoot_beside_units_with_far_more_crop(land, files):
    random = np.random.default_rng(0)
    exposure = np.exp(4 * land.layers["slope"].to_numpy() + 2 * random.standard_normal(SHAPE))
    yields = random.uniform(4, 6, 36)
    table = pd.DataFrame(
        {"GEOID": land.units["GEOID"], "t": by_unit(exposure[None])[:, 0] * yields}
    )
    settings = {"table": table, "exposure": raster(exposure), "formula": "1"}
    rates = geoagg.downscale(**files | settings).map.rates
    assert 3 < rates.min() < rates.max() < 8


@pytest.mark.parametrize("has_exposure", [False, True])
def test_with_one_member_a_unit_it_is_poisson_regression(has_exposure, tmp_path):
    random, units = np.random.default_rng(1), squares(12, 1)
    x, z, size = random.standard_normal((3, 12, 12)).astype(np.float32).astype(float)
    exposure = np.round(np.exp(4 + size)) if has_exposure else np.full((12, 12), 100.0)
    counts = random.poisson(exposure * np.exp(-1 + x - 0.5 * z) * random.gamma(5, 0.2, x.shape))
    fit = geoagg.downscale(
        units=units,
        id="GEOID",
        table=pd.DataFrame({"GEOID": units["GEOID"], "cattle": counts.ravel()}),
        values="count",
        exposure=raster(exposure) if has_exposure else None,
        rasters={"x": raster(x), "z": raster(z)},
        model="linear",
        out=tmp_path,
    ).fit
    terms = sm.add_constant(np.c_[x.ravel(), z.ravel()])
    peer = sm.GLM(counts.ravel(), terms, sm.families.Poisson(), exposure=exposure.ravel())
    peer = peer.fit(cov_type="HC0")
    assert_allclose(fit.params, peer.params, rtol=1e-6)
    assert_allclose(fit.bse, peer.bse, rtol=1e-6)
    effects = peer.params[1:] * counts.sum() / exposure.sum()
    assert_allclose(fit.marginal_effects()["estimate"], effects, rtol=1e-5)
    assert_allclose(read(tmp_path / "counts.tif")[0], counts, rtol=1e-6)


def test_an_exposure_is_a_total_by_cell_on_any_grid(land, files, table, tmp_path):
    fine = np.kron(25 * land.truth[0], np.ones((2, 2)))
    fine[:2, :2] = np.nan
    coords = {"y": 2e6 - 500 * (np.arange(96) + 0.5), "x": 500 * (np.arange(96) + 0.5)}
    xr.DataArray(fine, coords).rio.write_crs(CRS).rio.to_raster(tmp_path / "ha.tif")
    settings = {"classes": "corn", "exposure": tmp_path / "ha.tif", "memory": 1}
    run = geoagg.downscale(**files | settings, out=tmp_path / "out")
    counts, exposure, rates = (read(run.out / f"{n}.tif") for n in ("counts", "exposure", "rates"))
    assert_allclose(exposure.ravel()[1:], 100 * land.truth[0].ravel()[1:], rtol=1e-6)
    assert counts[0, 0, 0] == 0
    assert np.isnan(rates).sum() == 1
    assert_allclose(by_unit(counts)[:, 0], table["corn_t"], rtol=1e-6)
    assert_allclose(run.fit.params[1:], [-0.1, 0.2], atol=0.005)
    again = geoagg.downscale(run.out / "job.toml", out=tmp_path / "again")
    assert_allclose(read(again.out / "counts.tif"), counts)


def test_counts_of_any_size_with_pools_a_mask_and_a_prior(land, files, tmp_path):
    prior = np.ones(SHAPE)
    prior[::4] = 0
    people = np.round(np.exp(5 * land.layers["wet"].to_numpy().astype(float) + 8) * prior)[None]
    figures = pd.DataFrame({"people": by_unit(people)[:, 0]}, land.units["GEOID"])
    figures["people"] = figures["people"].mask(np.arange(36) == 9, 0)
    assert figures["people"].max() > 1e5 * figures["people"].nsmallest(2).max()
    pooled = np.isin(range(36), np.argsort(figures["people"].to_numpy()[:24])[-3:])
    published = figures["people"].mask(pooled)
    totals = figures.groupby(figures.index.str[:2]).sum()
    settings = {
        "units": land.units.assign(state=land.units["GEOID"].str[:2]),
        "table": pd.concat([published.to_frame(), totals]).reset_index(),
        "parent": "state",
        "mask": raster(np.full(SHAPE, 0.5)),
        "prior": {"people": raster(prior)},
        "model": "spatial",
    }
    run = geoagg.downscale(**files | settings, out=tmp_path)
    counts = read(tmp_path / "counts.tif")
    assert_allclose(by_unit(counts)[~pooled], figures[~pooled], rtol=1e-6)
    assert by_unit(counts)[pooled].sum() == pytest.approx(figures["people"][pooled].sum(), rel=1e-6)
    assert counts[0, ::4].max() == 0
    assert not (tmp_path / "rates.tif").exists()
    assert_allclose(geoagg.to_raster(run.map.counts), counts, rtol=1e-6)


def test_yields_by_year_and_season_from_a_long_table(files, table, tmp_path):
    rows = [
        {"GEOID": unit, "year": year, "crop": crop, "Area (ha)": size * own[f"{crop}_ha"]}
        | {"Production (t)": gain * size * own[f"{crop}_t"], "Yield (t/ha)": 1}
        for year, size, gain in ((2001, 1, 1), (2002, 0.5, 1.2))
        for unit, own in table.iterrows()
        for crop in CROPS
    ]
    long, closed = pd.DataFrame(rows), np.zeros(SHAPE)
    closed[0] = 1
    settings = {"table": long, "production": long, "values": None, "year": "2001-2002"}
    settings |= {"season": {"late": "soy"}, "exclude": {"soy": raster(closed)}}
    run = geoagg.downscale(**files | settings, out=tmp_path)
    for year, own in long.groupby("year"):
        hectares = 100 * read(tmp_path / f"shares_{year}.tif")
        tonnes = by_unit(hectares * read(tmp_path / "production" / f"rates_{year}.tif"))
        assert_allclose(tonnes.ravel(), own["Production (t)"], rtol=1e-6)
    gains = run.production.fit.params.xs("C(year)[T.2002]", level="term")
    assert_allclose(gains, np.log(1.2), atol=0.01)


def test_validation_by_units_cells_and_finer_polygons(land, files, yields, monkeypatch):
    monkeypatch.setattr("geoagg.jobs.downscale.validate.MODELS", ("uniform", "linear"))
    cattle, small = 50 * yields[0], squares(12, 4)
    figures = pd.DataFrame({"GEOID": land.units["GEOID"], "cattle": by_unit(cattle[None])[:, 0]})
    finer = small.assign(cattle=cattle.reshape(12, 4, 12, 4).sum((1, 3)).ravel())
    polygons = {"reference_units": small, "reference_id": "GEOID", "reference_table": finer}
    for truth in ({}, {"reference": {"cattle": raster(cattle)}}, polygons):
        scores = geoagg.validate(**files | truth | {"table": figures})
        assert scores.loc[("linear", "cattle"), "skill"] > 0.99


def test_a_count_with_no_exposure_is_never_dropped_unasked(land, files, table, tmp_path):
    exposure = np.ones(SHAPE)
    exposure[:8, :16] = 0
    figures = table[["corn_t"]].mask(table.index.to_frame().eq("01001").to_numpy(), 0)
    settings = files | {"exposure": raster(exposure), "table": figures}
    with pytest.raises(InputError, match="1 unit reports corn_t though it has no exposure"):
        geoagg.downscale(**settings, out=tmp_path)
    with pytest.warns(GeoaggWarning, match="which drops"):
        geoagg.downscale(**settings, cap=True, out=tmp_path)
    assert_allclose(by_unit(read(tmp_path / "counts.tif"))[1:], figures[1:], rtol=1e-6)


@pytest.mark.parametrize("years", [[2002], [2001, 2002]])
@pytest.mark.filterwarnings("ignore::geoagg.errors.GeoaggWarning")
def test_a_crop_that_is_not_grown_has_no_yield(years, files, table):
    rows = pd.concat([table.assign(year=2001), table.assign(year=2002, soy_ha=0, soy_t=0)])
    settings = {"table": rows, "production": rows, "values": "ha", "year": years}
    mapped = geoagg.downscale(**files | settings).production.map
    assert_allclose(mapped.counts.sum("member"), [table["corn_t"].sum(), 0], rtol=1e-6)
    assert len(mapped.fit.plot_response("year" if years[1:] else "wet").lines) == 2
    assert list(mapped.rates.notnull().sum(["x", "y"])) == [48 * 48, 0]


def test_a_choice_of_rows_holds_for_production_unless_it_chose_the_areas(files, table):
    elements = {"Area harvested": "corn_ha", "Area planted": "soy_ha", "Production": "corn_t"}
    rows = pd.concat(
        (part * table[column]).rename("value").reset_index().assign(element=element, zone=zone)
        for element, column in elements.items()
        for zone, part in (("Irrigated area", 0.25), ("Dry area", 0.75))
    ).assign(crop="corn")
    where = {"element": "Area harvested", "zone": "Irrigated area"}
    settings = {"table": rows, "production": rows, "values": "ha", "where": where}
    summary = geoagg.downscale(**files | settings).summary
    found = [summary[name]["corn"] for name in ("totals", "production")]
    assert_allclose(found, 0.25 * table[["corn_ha", "corn_t"]].sum(), rtol=1e-6)


def test_an_outlandish_yield_is_named(files, table):
    odd = table[["corn_ha", "corn_t"]].copy()
    odd.loc["01003"] = 1, 900
    with pytest.warns(GeoaggWarning, match="over 5 times the usual yield of corn_ha.*01003"):
        geoagg.downscale(**files | {"table": odd, "values": "ha"}, production=odd)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"harvests": 2}, "harvests= goes with a table of areas"),
        ({"values": "ha", "exposure": "a.tif"}, 'Set values="count"'),
        ({"exposure": raster(np.full(SHAPE, -2))}, "cannot be negative"),
        ({"formula": "0 + slope"}, "needs an intercept"),
        ({"values": "ha", "production": pd.DataFrame({"GEOID": ["01000"], "rye_t": 1})}, "has rye"),
    ],
)
@pytest.mark.filterwarnings("ignore::geoagg.errors.GeoaggWarning")
def test_what_cannot_be_mapped_is_refused(settings, message, files):
    with pytest.raises(InputError, match=message):
        geoagg.downscale(**files | settings)

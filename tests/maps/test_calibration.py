import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import geoagg
from geoagg import FractionalLogit, GeoaggWarning, InputError, Pool, calibrate
from tests.landscape import Landscape, as_grid


@pytest.fixture(scope="module")
def land():
    return Landscape.simulate(unseen=0.8)


@pytest.fixture(scope="module")
def ds(land):
    return land.members().compute()


@pytest.fixture(scope="module")
def fit(land, ds):
    return FractionalLogit("slope + wet", ds, land.shares).fit()


def by_unit(prediction, ds):
    amounts = pd.DataFrame(prediction.to_numpy() * ds["area"].to_numpy()[:, None])
    sums = amounts.groupby(ds["unit"].to_numpy()).sum().to_numpy()
    return sums / np.bincount(ds["unit"], ds["area"])[:, None]


def test_unit_calibration_is_one_offset_to_the_log_odds(land, ds):
    shares = land.shares[["corn"]]
    fit = FractionalLogit("slope", ds, shares).fit()
    odds, inside = special.logit(fit.predict(ds).values[:, 0]), ds["unit"].values == 7
    offset = optimize.brentq(
        lambda d: special.expit(odds[inside] + d).mean() - shares.corn.iloc[7], -9, 9
    )
    mapped = calibrate(fit, ds, shares, method="unit").shares
    assert_allclose(mapped[inside, 0], special.expit(odds[inside] + offset), rtol=1e-6)


@given(
    seed=st.integers(0, 10**6),
    side=st.sampled_from([1, 2, 7]),
    steepness=st.sampled_from([1, 8, 30]),
    method=st.sampled_from(["smooth", "unit"]),
)
def test_totals_are_exact_and_shares_valid_whatever_the_figures(fit, seed, side, steepness, method):
    random = np.random.default_rng(seed)
    land = Landscape.simulate(seed, across=4, side=side)
    land.layers = {name: layer.copy(data=layer * steepness) for name, layer in land.layers.items()}
    ds = land.members().compute()
    figures = random.dirichlet([0.3] * 3, 16)[:, 1:].round(random.choice([2, 9]))
    figures /= np.maximum(figures.sum(1, keepdims=True), 1)
    figures[random.choice(16, 5, replace=False)] = [0, 0], [1, 0], [0, 1], [0.5, 0.5], [1e-8, 0]
    shares = pd.DataFrame(figures, land.units["GEOID"], ["corn", "soy"])
    mapped = calibrate(fit, ds, shares, method=method).shares
    assert_allclose(by_unit(mapped, ds), figures, rtol=1e-6, atol=0)
    assert mapped.min() >= 0
    assert mapped.sum("class").max() <= 1 + 1e-12


def test_smooth_calibration_leaves_no_steps_at_borders(land, ds, fit):
    def border_step(method):
        """Neighbouring cells' differences across borders, over those inside units."""
        odds = special.logit(as_grid(calibrate(fit, ds, land.shares, method=method).shares)[0])
        steps = np.abs(np.diff(odds - special.logit(as_grid(fit.predict(ds))[0]), axis=1))
        return steps[:, land.side - 1 :: land.side].mean() / steps.mean()

    assert border_step("unit") > 8
    assert border_step("smooth") < 1.5


@pytest.mark.parametrize("memory", ["1GiB", "1kB"])
def test_tiles_and_memory_leave_no_trace_in_the_map(land, ds, fit, memory):
    whole = as_grid(calibrate(fit, ds, land.shares).shares)
    with dask.config.set({"geoagg.memory": memory}):
        tiled = as_grid(calibrate(fit, land.members(tile=40), land.shares).shares)
    assert_allclose(tiled, whole, atol=1e-6)


@pytest.mark.parametrize("method", ["smooth", "unit", "ratio"])
def test_pools_are_met_and_what_has_no_figure_is_predicted(land, ds, fit, method):
    true, table = land.shares / 2, land.shares / 2
    ids = table.index
    table.loc[ids[:6], "corn"] = table.loc[ids[6:8]] = table.loc[ids[3:5], "soy"] = np.nan
    pools = [
        Pool(ids[:6], ["corn"], true.corn[:6].mean()),
        Pool([ids[6]], ["corn", "soy"], true.iloc[6].sum()),
    ]
    mapped = calibrate(fit, ds, table, method=method, pools=pools)
    found = by_unit(mapped.shares, ds)
    assert_allclose(found[table.notna()], table.to_numpy()[table.notna()], rtol=1e-6)
    assert_allclose([found[:6, 0].mean(), found[6].sum()], [pool.share for pool in pools], 1e-6)
    assert_allclose(found[7], by_unit(fit.predict(ds), ds)[7], rtol=0.02)
    assert_allclose(mapped.units["mapped_share"], found.ravel(), rtol=1e-6)
    assert mapped.units["observed_share"].isna().sum() == table.isna().sum().sum()


def test_ratio_multiplies_and_warns_when_shares_pass_one(land, ds, fit):
    shares = land.shares.assign(corn=0.9, soy=0.05)
    with pytest.warns(GeoaggWarning, match="sum to more than 1"):
        mapped = calibrate(fit, ds, shares, method="ratio").shares
    ratios = shares.to_numpy() / by_unit(fit.predict(ds), ds)
    assert_allclose(mapped, fit.predict(ds) * ratios[ds["unit"]])
    assert_allclose(calibrate(fit, ds, shares, method="none").shares, fit.predict(ds))


def test_classes_that_fill_the_land(land, ds):
    shares = land.shares.assign(forest=1 - land.shares.sum(axis=1))
    fit = FractionalLogit("slope", ds, shares).fit()
    mapped = calibrate(fit, ds, shares[["forest", "soy", "corn"]]).shares
    assert_allclose(by_unit(mapped, ds), shares, rtol=1e-6)


@pytest.mark.parametrize("method", ["smooth", "unit"])
def test_exclusions_hold_and_totals_that_cannot_fit_are_named(land, ds, method):
    closed = (ds["cell"] % 12 == 0) * 1.0
    ds = ds.assign(open=geoagg.prior_offset(exclude=closed))
    fit = FractionalLogit("slope", ds, land.shares, offset={"corn": "open"}).fit()
    mapped = calibrate(fit, ds, land.shares, method=method).shares
    assert (mapped[closed.values == 1, 0] == 0).all()
    assert_allclose(by_unit(mapped, ds), land.shares, rtol=1e-6)
    too_much = land.shares.copy()
    too_much.iloc[5] = 0.95, 0.01
    with pytest.raises(InputError, match=r"1 unit cannot fit.*01005 \(corn\)"):
        calibrate(fit, ds, too_much, method=method)


@pytest.mark.parametrize("is_pooled", [False, True])
def test_ratio_refuses_a_figure_with_no_open_land(land, ds, is_pooled):
    ds = ds.assign(open=geoagg.prior_offset(exclude=(ds["unit"] < 2) * 1.0))
    shares, ids = land.shares, land.shares.index
    fit = FractionalLogit("slope", ds, shares[2:], offset={"corn": "open"}).fit()
    pools = [Pool(ids[:2], ["corn"], 0.1)] * is_pooled
    with pytest.raises(InputError, match=r"2 units cannot fit.*01000 \(corn\)"):
        calibrate(fit, ds, shares[2 * is_pooled :], method="ratio", pools=pools)


def test_a_prior_multiplies_the_odds(land, ds):
    ds = ds.assign(known=geoagg.prior_offset(np.exp(ds["wet"])))
    fit = FractionalLogit("1", ds, land.shares[["corn"]], offset="known").fit()
    odds = special.logit(fit.predict(ds).values[:, 0])
    assert_allclose(odds - ds["wet"], fit.params.item(), atol=1e-6)
    with pytest.raises(InputError, match="must be 0 or more"):
        geoagg.prior_offset(ds["wet"])


def test_members_without_a_grid_calibrate_by_unit_only(land, ds, fit):
    frame = ds[["slope", "wet"]].to_dataframe().assign(id=land.shares.index[ds["unit"].values])
    points = geoagg.from_frame(frame[["slope", "wet", "id"]].sample(frac=1, random_state=0), "id")
    mapped = calibrate(fit, points, land.shares, method="unit").shares
    assert_allclose(by_unit(mapped, points), land.shares.loc[points["unit_id"].values], rtol=1e-6)
    with pytest.raises(InputError, match='method="unit"'):
        calibrate(fit, points, land.shares)


def test_predicting_is_lazy(land, fit):
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    lazy = land.members(tile=40)
    with dask.config.set(scheduler=refuse):
        assert fit.predict(lazy).shape == (96 * 96, 2)


@pytest.mark.parametrize("method", ["smooth", "unit"])
def test_a_wild_pixel_does_not_stop_calibration(land, ds, fit, method):
    wild = ds.assign(slope=ds["slope"].where(ds["cell"] > 0, -9999))
    shares = land.shares
    shares.iloc[0] = 1e-4, 0.5
    mapped = calibrate(fit, wild, shares, method=method).shares
    assert_allclose(by_unit(mapped, ds), shares, rtol=1e-6)


def test_crops_may_happen_to_fill_every_unit(land, ds, fit):
    full = land.shares.div(land.shares.sum(axis=1), axis=0)
    assert_allclose(by_unit(calibrate(fit, ds, full).shares, ds), full, rtol=1e-6)


def test_smoothing_unrelated_neighbours_is_noted(land, ds, fit, caplog):
    caplog.set_level("INFO", "geoagg")
    calibrate(fit, ds, land.shares)
    assert "no more alike" not in caplog.text
    unrelated = 0 * land.shares + np.random.default_rng(0).uniform(0.02, 0.5, (64, 2))
    calibrate(FractionalLogit("1", ds, unrelated).fit(), ds, unrelated)
    assert "no more alike" in caplog.text


@pytest.mark.filterwarnings("ignore:Calibration by ratio")
def test_ratio_meets_a_units_figure_beside_its_gap(land, ds, fit):
    shares = land.shares.assign(corn=lambda table: table["corn"].mask(np.arange(len(table)) < 20))
    mapped = calibrate(fit, ds, shares, method="ratio").units["mapped_share"]
    assert_allclose(mapped.xs("soy", level="class"), shares["soy"])

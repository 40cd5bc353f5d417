"""Errors of the expected shares, on tables as they come."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import geoagg
from geoagg import Blend, FractionalLogit, GeoaggWarning, Map, Pool, SpatialLogit, calibrate
from geoagg.maps.logit_map import LogitMap
from geoagg.maps.uncertainty import draws
from tests.landscape import Landscape, as_grid, raster, surface

UNIT_HECTARES = 64 * 100


@pytest.fixture(scope="module")
def land():
    return Landscape.simulate(across=10, side=8)


@pytest.fixture(scope="module")
def ds(land):
    ds = land.members().compute()
    return ds.assign(strip=ds["cell"] % 80 // 5)


def linear_map(ds, shares, method="smooth", pools=()):
    fit = FractionalLogit("slope + wet", ds, shares, pools=pools).fit(ridge=0.01)
    return calibrate(fit, ds, shares, method=method, pools=pools)


def check_possible(mapped):
    """No error is greater than a share can have, and each interval holds the map."""
    bounds, share = mapped.uncertainty(), mapped.shares
    assert (bounds["std_error"] <= np.sqrt(share * (1 - share)) + 1e-12).all()
    assert ((bounds["lower"] >= 0) & (bounds["lower"] <= share)).all()
    assert ((share <= bounds["upper"]) & (bounds["upper"] <= 1)).all()
    totals = mapped.totals("strip")
    for prefix in ("", "predictive_"):
        assert totals[f"{prefix}lower"].between(0, totals["hectares"]).all()
        assert totals[f"{prefix}upper"].between(totals["hectares"], 400 * 100 + 1e-6).all()
    return totals


@pytest.mark.parametrize("method", ["smooth", "unit"])
def test_units_that_crops_fill_leave_the_others_errors_alone(land, ds, method):
    full = land.shares
    full.iloc[-10:] = full.iloc[-10:].div(full.iloc[-10:].sum(axis=1) * (1 + 1e-16), axis=0)
    mapped = linear_map(ds, full, method)
    check_possible(mapped)
    errors = as_grid(mapped.uncertainty()["std_error"])[:, :48]
    real = (as_grid(mapped.shares) - land.truth)[:, :48]
    assert 0.4 < np.std(real / errors) < 1.5


def test_no_row_need_be_complete(land, ds):
    totals = check_possible(linear_map(ds, land.shares.mask(np.eye(2, dtype=bool)[[0, 1] * 50])))
    assert (totals["std_error"] > 0).all()


@pytest.mark.filterwarnings("ignore::geoagg.GeoaggWarning")
def test_an_absent_crop_has_no_error_and_changes_no_other(land, ds):
    totals = check_possible(linear_map(ds, land.shares.assign(rice=0.0)))
    assert not totals.xs("rice", level="class").any(axis=None)
    without = linear_map(ds, land.shares).totals("strip")
    assert_allclose(
        totals["std_error"][:, "corn"].mean(), without["std_error"][:, "corn"].mean(), 0.1
    )


@pytest.mark.parametrize("elsewhere", [0, np.nan])
def test_a_class_with_three_figures_is_named_and_gets_its_bounds(land, ds, elsewhere):
    shares = land.shares.assign(rice=[0.01, 0.02, 0.03] + [elsewhere] * 97)
    mapped = calibrate(SpatialLogit("slope", ds, shares).fit(members_per_unit=16), ds, shares)
    with pytest.warns(GeoaggWarning, match="Fewer than 4 units.* for rice,"):
        totals = check_possible(mapped)
    rice = totals.loc[0, "rice"]  # the strip has 5/8 of the first unit, and of nine below it
    left = 0 if elsewhere == 0 else (1 - land.shares.sum(axis=1))[10::10].clip(upper=5 / 8).sum()
    assert rice["std_error"] > 0 == rice["predictive_lower"]
    assert_allclose(rice["predictive_upper"], (0.01 + left) * UNIT_HECTARES, rtol=1e-5)


@pytest.mark.parametrize("model", ["linear", "spatial"])
def test_withheld_units_have_errors_of_the_true_size(model):
    """A spatial fit takes a withheld unit's level from its neighbours. A linear one does not."""
    ratios = []
    for seed in range(3):
        land = Landscape.simulate(seed, across=9, side=6, unseen=0.5)
        ds, is_hidden = land.members().compute(), np.arange(81) % 4 == 2
        shown = land.shares[~is_hidden]
        if model == "linear":
            mapped = linear_map(ds, shown, "unit")
        else:
            mapped = calibrate(SpatialLogit(None, ds, shown).fit(), ds, shown)
        totals = mapped.totals("unit")[is_hidden.repeat(2)]
        real = totals["hectares"] - 3600 * land.shares[is_hidden].to_numpy().ravel()
        ratios.extend(real / totals["std_error"])
    assert 0.7 < np.sqrt(np.mean(np.square(ratios))) < 1.3


def test_a_pool_is_exact_and_its_units_are_not(land, ds):
    shares, ids = land.shares, land.shares.index
    pools = [
        Pool(ids[:10], ["corn"], shares["corn"][:10].mean()),
        Pool([ids[50]], ["corn", "soy"], shares.iloc[50].sum()),
    ]
    shares.iloc[:10, 0] = shares.iloc[50] = np.nan
    mapped = linear_map(ds, shares, pools=pools)
    row = mapped.totals("row", ds.assign(row=ds["unit"] // 10)).loc[0, "corn"]
    assert row["std_error"] == 0
    assert (row.drop("std_error") == row["hectares"]).all()
    units = mapped.totals("unit")
    assert (units["std_error"][:, "corn"][:10] > 0).all()
    assert_allclose(*units["std_error"][50], rtol=1e-4)  # what one gains, the other loses
    assert (units["predictive_upper"][50] <= pools[1].share * UNIT_HECTARES).all()


def test_the_last_class_of_those_that_fill_the_land_is_known(land, ds):
    shares = land.shares.assign(forest=1 - land.shares.sum(axis=1))
    shares.iloc[7, 2] = np.nan
    assert not linear_map(ds, shares).totals("unit")["std_error"].any()


def test_a_saturated_linear_fit_is_not_trusted():
    land, random = Landscape.simulate(across=4, side=8), np.random.default_rng(3)
    layers = {f"x{i}": surface(random, (32, 32), 3) for i in range(24)}
    land.truth = (
        special.expit(np.tensordot(random.normal(0, 0.2, (2, 24)), [*layers.values()], 1)) / 2
    )
    ds = geoagg.overlay({name: raster(x) for name, x in layers.items()}, land.units).compute()
    fit = FractionalLogit(" + ".join(layers), ds, land.shares).fit(ridge=0.01)
    mapped = calibrate(fit, ds, land.shares)
    with pytest.warns(GeoaggWarning, match="cannot be checked against the figures of corn, soy"):
        errors = as_grid(mapped.uncertainty()["std_error"])
    assert 0.4 < np.std((as_grid(mapped.shares) - land.truth) / errors) < 1.3


def test_errors_are_in_proportion_however_rare_the_class(land, ds):
    rare, rarer = (linear_map(ds, land.shares * k).totals("strip") / k for k in (1e-4, 1e-7))
    assert_allclose(rare, rarer, rtol=0.02)


def test_components_that_disagree_add_their_spread(land, ds):
    fit = Blend("slope", ds, land.shares).fit(members_per_unit=16)
    flat = SpatialLogit("1", ds, land.shares).fit(members_per_unit=16)
    first, second, _ = fit.components
    fit.components[second], fit.weights[:] = flat, [0.5, 0.5, 0]
    one, other = (calibrate(each, ds, land.shares).shares for each in (fit.components[first], flat))
    errors = calibrate(fit, ds, land.shares).uncertainty()["std_error"]
    spread = abs(one - other).values / 2
    assert (errors.values >= 0.9 * spread).all()
    assert np.corrcoef(errors.values.ravel(), spread.ravel())[0, 1] > 0.7


def test_members_that_are_not_pixels_have_errors_where_withheld(land, ds):
    points = ds.drop_vars(["cell", "unit_lon", "unit_lat"])
    totals = linear_map(points, land.shares[1::2], "unit").totals("unit")
    real = totals["hectares"] - UNIT_HECTARES * land.shares.to_numpy().ravel()
    assert 0.7 < np.std((real / totals["std_error"])[np.arange(200) // 2 % 2 == 0]) < 1.3


def test_a_small_budget_takes_fewer_draws_to_the_same_errors(land, ds, monkeypatch):
    usual = linear_map(ds, land.shares[::2]).totals("strip")["std_error"]
    monkeypatch.setattr(draws, "_LATTICE_VALUES", 2**14)
    monkeypatch.setattr(draws, "_BATCH_VALUES", 2**14)
    small = linear_map(ds.chunk(member=999), land.shares[::2])
    assert small._maps[0].logit._draws.field.values.size < 2**15
    assert_allclose(small.totals("strip")["std_error"].mean(), usual.mean(), rtol=0.2)


@pytest.mark.parametrize("is_pooled", [False, True])
def test_no_member_may_hold_more_than_its_figure(is_pooled):
    """Units of four cells differ wildly, so the draws alone would put more in one cell."""
    land = Landscape.simulate(across=6, side=2)
    ds = land.members().compute()
    shares = land.shares[["corn"]] * 10 ** np.random.default_rng(0).uniform(-6, -1, (36, 1))
    most = 4 * shares["corn"].to_numpy()  # a figure, as a share of one cell
    pools = []
    if is_pooled:
        pools = [Pool(shares.index[:2], ["corn"], shares["corn"][:2].mean())]
        most[:2] = most[:2].sum()
        shares = shares[2:]
    mapped = linear_map(ds, shares, pools=pools)
    share = mapped.shares.values[:, 0]
    bounds = mapped.uncertainty(alpha=0.01).isel({"class": 0})
    most = most[ds["unit"]]
    assert_allclose((bounds["upper"] / most).max(), 1, rtol=1e-6)
    assert_allclose((bounds["upper"] / most)[:8].max(), 1, rtol=1e-6)
    assert (bounds["std_error"] ** 2 <= share * (most - share) * (1 + 1e-5)).all()


def test_a_map_without_any_figure_is_bounded_by_its_land(land, ds):
    fit = FractionalLogit("slope + wet", ds, land.shares).fit()
    usual = calibrate(fit, ds, land.shares)
    (whole,) = usual._maps
    nothing = whole.logit._observed.select(np.zeros(100, bool))
    blind = replace(whole, logit=LogitMap(fit, ds, nothing, whole.logit._calibrations))
    with pytest.warns(GeoaggWarning, match="Fewer than 4 units.* for corn, soy"):
        totals = check_possible(Map(fit, ds, usual._figures, [blind]))
    assert (totals["std_error"] > 0).all()
    assert_allclose(totals[["predictive_lower", "predictive_upper"]], [[0, 400 * 100]] * 32)

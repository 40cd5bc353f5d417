"""Intervals for what a zone really holds."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import geoagg
from geoagg.estimation.observations import Observations
from geoagg.maps.uncertainty.bounds import Bounds, ZonePieces
from geoagg.maps.uncertainty.merged import Splits
from geoagg.maps.uncertainty.split_model import SkewLogistic
from tests.landscape import Landscape, raster, squares, surface


@pytest.fixture(scope="module")
def case():
    """Corn is everywhere. Soy comes in patches, and most zones have none."""
    random, shape = np.random.default_rng(0), (14 * 9, 14 * 9)
    slope, *unseen = (sum(surface(random, shape, w) for w in (1, 3, 9)) / 2 for _ in range(3))
    corn = special.expit(unseen[0] - slope - 1) / 2
    soy = np.tanh((unseen[1] - slope / 2 - 0.8).clip(0) ** 2) / 2
    land = Landscape(squares(14, 9), {"slope": raster(slope)}, np.array([corn, soy]), 9)
    ds = geoagg.overlay(land.layers, land.units).compute()
    fit = geoagg.SpatialLogit("slope", ds, land.shares).fit(members_per_unit=30)
    return land, ds, geoagg.calibrate(fit, ds, land.shares)


def in_blocks(case, side, alpha=0.1):
    land, ds, mapped = case
    row, column = np.divmod(ds["cell"].values, 14 * 9)
    block = row // side * 1000 + column // side
    true = pd.DataFrame(100 * land.truth[:, row, column].T).groupby(block).sum()
    totals = mapped.totals("block", ds.assign(block=("member", block)), alpha=alpha)
    return totals.assign(true=true.to_numpy().ravel())


@pytest.mark.parametrize(("side", "alpha"), [(3, 0.1), (7, 0.1), (3, 0.5)])
def test_intervals_hold_their_part_of_the_zones_with_the_crop(case, side, alpha):
    totals = in_blocks(case, side, alpha)
    lower, upper = totals["predictive_lower"], totals["predictive_upper"]
    held = totals["true"].between(lower * (1 - 1e-6), upper * (1 + 1e-6))
    with_crop = held[totals["true"] > 0].groupby("class").mean()
    assert_allclose(with_crop, 1 - alpha, atol=0.08 if alpha < 0.5 else 0.2)
    assert held[(totals["true"] == 0) & (upper > 0)].mean() > 1 - alpha


def test_a_zone_holds_no_more_than_its_land_and_its_unit(case):
    totals, shares = in_blocks(case, 3), case[0].shares
    row, column = np.divmod(totals.index.unique("block"), 1000)
    figures = 8100 * shares.to_numpy()[row // 3 * 14 + column // 3].ravel()
    assert (totals["predictive_upper"] <= np.minimum(900, figures) * (1 + 1e-6)).all()
    assert totals["predictive_lower"].between(0, totals["lower"] * (1 + 1e-9)).all()
    assert (totals["upper"] <= totals["predictive_upper"] * (1 + 1e-9))[:, "corn"].all()


@pytest.mark.parametrize("side", [9, 27])
def test_a_zone_of_whole_units_is_exact(case, side):
    totals = in_blocks(case, side)
    assert not totals.pop("std_error").any()
    assert_allclose(totals, np.tile(totals[["true"]], 6), rtol=1e-6, atol=1e-6)


def test_members_without_a_label_are_in_no_zone(case):
    land, ds, mapped = case
    names = np.where(ds["unit"] == 0, "first", None)
    totals = mapped.totals("name", ds.assign(name=("member", names)).chunk(member=5000))
    assert_allclose(totals["hectares"]["first"], 8100 * land.shares.iloc[0], rtol=1e-6)
    assert len(totals) == 2


@pytest.mark.parametrize("seed", range(10))
def test_bounds_are_those_of_a_linear_program(seed):
    """Of five units of land 1, the first has a figure, three share one, and the last has none."""
    random, ids = np.random.default_rng(seed), pd.Index(list("abcde"))
    share, inside = random.random(5), random.random(5) ** 0.3
    table = pd.DataFrame({"corn": [share[0]]}, ids[:1])
    observed = Observations.of(table, ids, [geoagg.Pool(ids[1:4], ["corn"], share[1:4].mean())])
    mapped, land = np.c_[1 - share, share], np.ones((5, 2))
    areas = mapped * inside[:, None], land * inside[:, None], 0 * land
    found = Bounds.of(observed, mapped, land).of_zones(
        ZonePieces(np.zeros(5, int), np.arange(5), *areas), 1
    )
    figures = np.tile([[1, 0, 0, 0, 0], [0, 1, 1, 1, 0]], 2)
    program = {"A_eq": figures, "b_eq": figures[:, :5] @ share}
    program["bounds"] = [(0, most) for most in np.r_[inside, 1 - inside]]
    extremes = [s * optimize.linprog(s * np.repeat([1, 0], 5), **program).fun for s in (1, -1)]
    assert_allclose(np.ravel(found), extremes, atol=1e-9)


@pytest.mark.parametrize("piece", [(30, 70), (3, 10**9), (99, 1)])
def test_a_contrast_is_the_log_odds_ratio_of_piece_and_rest(piece):
    table = np.array([piece, (500, 2 * piece[1])], float)
    splits = Splits(table[0, 0], table[:, 0].sum(), *table.sum(1))
    ratio = stats.contingency.odds_ratio(table.astype(int), kind="sample").statistic
    assert_allclose(splits.contrast, np.log(ratio))
    assert_allclose(splits.piece_at(np.log(ratio)), piece[0])


@pytest.mark.parametrize("p", [0.02, 0.5, 0.9])
def test_the_skewed_logistic_quantiles_match_its_density(p):
    law = SkewLogistic(*np.array([1.0, 2.0, 0.5]))
    area = integrate.quad(lambda x: np.exp(law.log_density(x)), -80, law.quantile(np.array(p)))[0]
    assert_allclose(area, p, rtol=1e-6)

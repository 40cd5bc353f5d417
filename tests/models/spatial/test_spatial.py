import warnings

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import geoagg
from geoagg import FractionalLogit, GeoaggWarning, InputError, Pool, SpatialLogit, calibrate
from geoagg.estimation.basis import Basis
from geoagg.models.spatial.penalties import Reduced, WorkingModel, neighbour_precision
from geoagg.models.spatial.saddle_point import SaddlePoint
from tests.landscape import Landscape, as_grid, raster, surface


@pytest.fixture(scope="module")
def land():
    return Landscape.simulate(across=12, side=10)


@pytest.fixture(scope="module")
def ds(land):
    return land.members().compute()


@pytest.fixture(scope="module")
def fit(land, ds):
    return SpatialLogit(None, ds, land.shares).fit(members_per_unit=40)


def skill(land, fit, ds):
    return land.skill(as_grid(calibrate(fit, ds, land.shares).shares))


def test_the_map_recovers_most_of_what_unit_means_hide(land, ds, fit):
    smoothing = skill(land, FractionalLogit("1", ds, land.shares).fit(), ds)
    assert fit.converged
    assert skill(land, fit, ds) > max(0.93, smoothing + 0.2)


def test_coefficients_come_from_local_contrasts():
    """A regional trend that the layers miss, and that one of them happens to share."""
    land = Landscape.simulate(across=14, side=6, unseen=0)
    random, trend = np.random.default_rng(1), np.linspace(-1.5, 1.5, 84)[:, None]
    wet = trend + 0.5 * surface(random, (84, 84), 3)
    land.layers["wet"] = raster(wet)
    land.truth[0] = 1 / (1 + np.exp(1 - 0.5 * wet + 1.5 * trend))
    ds, shares = land.members(), land.shares[["corn"]]
    assert FractionalLogit("wet", ds, shares).fit().params["corn", "wet"] < -0.4
    assert 0.2 < SpatialLogit("wet", ds, shares).fit().params["corn", "wet"] < 0.6


def test_layers_of_noise_fall_back_to_smoothing(land):
    random = np.random.default_rng(2)
    noise = {f"n{width}": raster(surface(random, (120, 120), width)) for width in (0, 1, 3, 9)}
    ds = geoagg.overlay(noise, land.units).compute()
    with pytest.warns(GeoaggWarning, match="Weakly identified.*n0"):
        fit = SpatialLogit(None, ds, land.shares).fit()
    smoothing = skill(land, FractionalLogit("1", ds, land.shares).fit(), ds)
    assert skill(land, fit, ds) == pytest.approx(smoothing, abs=0.01)


def test_the_sample_depends_on_the_seed_and_not_on_tiles(land, fit):
    tiled = SpatialLogit(None, land.members(tile=50), land.shares)
    assert_allclose(tiled.fit(members_per_unit=40).params, fit.params, atol=1e-7)
    assert not np.allclose(tiled.fit(members_per_unit=40, seed=1).params, fit.params, atol=1e-4)


def test_the_fit_and_its_map_are_the_same_on_any_number_of_threads(land, ds, fit):
    maps = []
    for threads in (1, 5):
        with dask.config.set(num_workers=threads):
            again = SpatialLogit(None, ds, land.shares).fit(members_per_unit=40)
            maps.append(calibrate(again, ds, land.shares).shares.values)
        np.testing.assert_array_equal(again.params, fit.params)
    np.testing.assert_array_equal(*maps)


def test_predictions_follow_the_units_figures(land, ds, fit):
    assert_allclose(land.unit_means(as_grid(fit.predict(ds))), land.shares, atol=0.05)


@pytest.mark.parametrize("formula", [None, "bs(slope, df=4) + wet + soil"])
def test_a_saved_model_makes_the_same_map(land, ds, tmp_path, formula):
    fit = SpatialLogit(formula, ds, land.shares).fit(members_per_unit=20)
    geoagg.save_model(fit, tmp_path / "model.json")
    loaded = geoagg.load_model(tmp_path / "model.json")
    assert_allclose(
        calibrate(loaded, ds, land.shares).shares, calibrate(fit, ds, land.shares).shares
    )
    pd.testing.assert_frame_equal(loaded.response_curves(), fit.response_curves())


def test_effects_and_curves_have_the_true_signs(fit):
    effects, curves = fit.marginal_effects(), fit.response_curves()
    assert effects.loc[("corn", "slope"), "upper"] < 0 < effects.loc[("corn", "wet"), "lower"]
    curve = curves[(curves["variable"] == "slope") & (curves["class"] == "corn")]
    assert curve["share"][::4].is_monotonic_decreasing
    assert ((curve["lower"] < curve["share"]) & (curve["share"] < curve["upper"])).all()


def test_hidden_units_are_recovered_better_than_by_area(land, ds):
    table, hidden = land.shares, land.shares.index[::3]
    table.loc[hidden] = np.nan
    means = land.shares.loc[hidden].mean()
    pools = [Pool(hidden, [name], share) for name, share in means.items()]
    fit = SpatialLogit(None, ds, table, pools=pools).fit(members_per_unit=40)
    found = calibrate(fit, ds, table, pools=pools).units["mapped_share"].unstack().loc[hidden]
    true = land.shares.loc[hidden]
    assert ((found - true).std() < 0.3 * (means - true).std()).all()


AWKWARD = {
    "absent": lambda s: s.assign(soy=0.0),
    "rare": lambda s: s * 1e-6,
    "no other": lambda s: s.assign(forest=1 - s.sum(axis=1)),
    "never together": lambda s: s.assign(corn=s.corn[::2], soy=s.soy[1::2]),
    "all or nothing": lambda s: (s[["corn"]] > s.corn.median()) * 1.0,
    "one": lambda s: s[:1],
    "three": lambda s: s[:3],
}


def within_units(values, side):
    blocks = values.reshape(len(values) // side, side, -1, side)
    return (blocks - blocks.mean((1, 3), keepdims=True)).ravel()


@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.filterwarnings("ignore:Weakly identified")
def test_awkward_tables_still_give_a_good_map(kind):
    land = Landscape.simulate(across=7 if kind == "never together" else 5, side=8)
    ds, shares = land.members().compute(), AWKWARD[kind](land.shares)
    mapped = calibrate(SpatialLogit(None, ds, shares).fit(), ds, shares)
    units = mapped.units
    known = units.dropna()
    assert len(known) == shares.count().sum()
    assert_allclose(known["mapped_share"], known["observed_share"], rtol=1e-6)
    assert units["mapped_share"].between(0, 1 + 1e-9).all()
    # Calibration forces the totals, but neither the fit before it nor the pattern inside units.
    assert_allclose(known["fitted_share"], known["observed_share"], atol=0.15 * np.nanmax(shares))
    found, true = (within_units(corn, 8) for corn in (as_grid(mapped.shares)[0], land.truth[0]))
    if kind in ("all or nothing", "one", "three"):  # these say nothing of a pattern
        assert found.std() < 0.1 * true.std()
    else:
        assert np.corrcoef(found, true)[0, 1] > 0.9


def test_constant_binary_and_repeated_layers_do_no_harm(land, ds):
    extra = {"flat": 0 * ds["wet"] + 7, "again": ds["slope"], "flag": (ds["wet"] > 1) * 1.0}
    with warnings.catch_warnings(action="error"):
        fit = SpatialLogit(None, ds.assign(extra), land.shares).fit(members_per_unit=40)
    assert skill(land, fit, ds.assign(extra)) > 0.93


def test_units_need_places():
    ds = geoagg.from_frame(pd.DataFrame({"county": [1, 2], "x": [0.0, 1.0]}))
    with pytest.raises(InputError, match="unit_lon and unit_lat"):
        SpatialLogit(None, ds, pd.DataFrame({"corn": [0.1, 0.2]}, [1, 2]))


def test_the_quick_index_equals_the_matrix():
    random = np.random.default_rng(0)
    columns = {
        "a": random.lognormal(size=999),
        "b": random.normal(size=999),
        "c": random.random(999),
    }
    columns["soil"] = random.integers(4, size=999)
    basis = Basis.of(columns, {"soil": [0, 1, 2]})
    coefficients = random.normal(size=(2, len(basis.terms)))
    assert_allclose(
        basis.index(columns, 999, coefficients), coefficients @ basis.matrix(columns, 999)
    )


def test_an_island_has_weak_neighbours_and_a_row_of_units_is_a_chain():
    lon = np.radians(np.r_[np.arange(6) / 10, 20])
    places = 6371 * np.column_stack([np.cos(lon), np.sin(lon), 0 * lon])
    weights = -neighbour_precision(places, np.full(7, 11.2)).toarray()
    assert_allclose(np.diag(weights, 1)[:5], 1)
    assert 0 < weights[6, :6].sum() < 1e-3
    assert np.linalg.eigvalsh(-weights).min() > 0


def test_the_sparse_restricted_likelihood_equals_a_dense_normal_density():
    random = np.random.default_rng(0)
    terms, response = np.c_[np.ones(30), random.normal(size=(30, 3))], random.normal(size=30)
    effects = sparse.random_array((30, 12), density=0.2, rng=random).tocsr()
    precision = neighbour_precision(6371 + random.normal(size=(12, 3)), None)
    model = WorkingModel(terms, effects, response, SaddlePoint(precision, effects))

    def dense(smoothing, ridge):
        prior = effects @ np.linalg.inv(smoothing * precision.toarray()) @ effects.T
        covariance = np.eye(30) + prior + terms[:, 1:] / ridge[1:] @ terms[:, 1:].T
        contrasts = np.linalg.svd(terms[:, :1])[0][:, 1:].T  # free of the intercept
        z, covariance = contrasts @ response, contrasts @ covariance @ contrasts.T
        scale = z @ np.linalg.solve(covariance, z) / 29
        return -2 * stats.multivariate_normal(cov=scale * covariance).logpdf(z)

    cases = (0.3, np.array([0, 1, 2, 3.0])), (4.0, np.array([0, 9, 0.1, 0.5]))
    ours = [Reduced(model, smoothing).deviance(ridge) for smoothing, ridge in cases]
    assert_allclose(np.diff(ours), np.diff([dense(*case) for case in cases]), rtol=1e-6)


def test_a_unit_with_no_usable_member_is_left_out(land, ds):
    holed = ds.assign(wet=ds["wet"].where(ds["unit"] != 3))
    with pytest.warns(GeoaggWarning, match="no usable member: 01003"):
        fit = SpatialLogit(None, holed, land.shares).fit(members_per_unit=20)
    assert fit.nobs == len(land.shares) - 1
    without = SpatialLogit(None, holed, land.shares.drop("01003")).fit(members_per_unit=20)
    assert_allclose(fit.params, without.params, atol=1e-9)


def test_unit_effects_find_ids_that_lost_their_zeros(ds, fit):
    numbered = ds.assign_coords(unit_id=ds.indexes["unit_id"].astype(int))
    assert_allclose(fit.predict(numbered), fit.predict(ds))

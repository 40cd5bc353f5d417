import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geoagg
from geoagg import Blend, FractionalLogit, Pool, SpatialLogit, calibrate
from geoagg.errors import recording
from geoagg.models.blend.weights import stacking_weights
from geoagg.models.spatial.held_out import HeldOut
from tests.landscape import Landscape, as_grid, raster, surface


@pytest.fixture(scope="module")
def land():
    return Landscape.simulate(across=7, side=8)


@pytest.fixture(scope="module")
def ds(land):
    return land.members().compute()


@pytest.fixture(scope="module")
def fit(land, ds):
    return Blend(None, ds, land.shares).fit()


def map_of(fit, ds, shares, **options):
    return as_grid(calibrate(fit, ds, shares, **options).shares)


def test_the_map_is_the_weighted_mean_of_calibrated_maps(land, ds, fit):
    maps = [map_of(component, ds, land.shares) for component in fit.components.values()]
    blended = map_of(fit, ds, land.shares)
    assert_allclose(blended, np.tensordot(fit.weights, maps, 1), atol=1e-6)
    assert_allclose(land.unit_means(blended), land.shares, rtol=1e-5)
    assert land.skill(blended) > 0.9
    assert (fit.layer_gain > 0.7).all()


def test_the_first_component_is_the_spatial_model(land, ds, fit):
    assert list(fit.components) == ["spatial", "local", "regional"]
    assert_allclose(fit.params, SpatialLogit(None, ds, land.shares).fit().params)


def test_a_saved_blend_makes_the_same_map(land, ds, fit, tmp_path):
    geoagg.save_model(fit, path := tmp_path / "model.json")
    loaded = geoagg.load_model(path)
    assert_allclose(map_of(loaded, ds, land.shares), map_of(fit, ds, land.shares))
    assert_allclose(loaded.predict(ds), fit.predict(ds))
    assert_allclose(loaded.cov_params(), fit.cov_params(), atol=1e-12)
    pd.testing.assert_series_equal(loaded.layer_gain, fit.layer_gain)
    assert json.loads(path.read_text())["format_version"] == 3


def test_a_saved_model_grows_with_the_classes_and_not_their_square(land, ds, tmp_path):
    sizes = []
    for parts in (2, 8):
        split = {f"{k}{i}": land.shares[k] / parts for k in land.shares for i in range(parts)}
        model = SpatialLogit(None, ds, pd.DataFrame(split))
        geoagg.save_model(model.fit(members_per_unit=16), path := tmp_path / f"{parts}.json")
        sizes.append(path.stat().st_size)
    assert sizes[1] < 4 * sizes[0]


def test_weights_are_equal_until_the_errors_say_otherwise():
    plain, good, bad = np.random.default_rng(0).normal(size=(3, 200)) * [[1], [0.3], [1]]

    def weights(*errors):
        return stacking_weights([[HeldOut(each, plain, np.arange(200)) for each in errors]])

    assert_allclose(weights(good, good, good), 1 / 3)
    assert 0.75 < weights(good, bad, bad)[0] < 1


@pytest.mark.filterwarnings("ignore:Weakly identified")
@pytest.mark.parametrize(("across", "seed"), [(3, 0), (4, 1), (4, 2), (5, 3)])
def test_a_dozen_layers_of_noise_fade_among_few_units(across, seed):
    land, random = Landscape.simulate(seed, across, side=8), np.random.default_rng(seed + 10)
    noise = {f"n{i}": raster(surface(random, land.truth.shape[1:], 4)) for i in range(12)}
    ds = geoagg.overlay(noise, land.units).compute()
    with recording(silent=True) as said:
        fit = Blend(None, ds, land.shares).fit()
    smoothing = FractionalLogit("1", ds, land.shares).fit()
    skills = [land.skill(map_of(each, ds, land.shares)) for each in (fit, smoothing)]
    assert skills[0] == pytest.approx(skills[1], abs=0.03)
    assert any("add nothing to smoothing" in text for text in said.notes)


def test_a_priors_scale_and_the_order_of_units_change_nothing(land):
    def mapped(units, scale):
        ds = geoagg.overlay(land.layers, units, categorical=["soil"]).compute()
        ds["prior"] = geoagg.prior_offset(scale * np.exp(ds["wet"]))
        fit = Blend(None, ds, land.shares, offset={"corn": "prior"}).fit()
        return map_of(fit, ds, land.shares)

    shuffled = land.units.sample(frac=1, random_state=0)
    assert_allclose(mapped(shuffled, 1e4), mapped(land.units, 1), atol=1e-4)


def test_withheld_units_under_a_pool_are_recovered(land, ds):
    hidden = land.shares.index[::3]
    true, table = land.shares.loc[hidden], land.shares.drop(hidden)
    pools = [Pool(hidden, [name], share) for name, share in true.mean().items()]
    fit = Blend(None, ds, table, pools=pools).fit()
    found = land.unit_means(map_of(fit, ds, table, pools=pools)).loc[hidden]
    assert_allclose(found.mean(), true.mean(), rtol=1e-5)
    assert ((found - true).std() < 0.4 * true.std()).all()


def test_a_few_complete_rows_do_not_let_the_base_class_steer(land, ds):
    gaps = np.arange(len(land.shares))[:, None] % 2 == [0, 1]
    errors = []
    for complete in ([10, 31], [10, 31, 44]):
        gaps[complete] = False
        table = land.shares.mask(gaps)
        found = land.unit_means(map_of(Blend(None, ds, table).fit(), ds, table))
        errors.append((found - land.shares).to_numpy()[gaps].std())
    assert errors[1] < 1.15 * errors[0]


@pytest.mark.filterwarnings("ignore:Weakly identified")
def test_softening_keeps_a_crop_where_good_land_comes_in_small_patches():
    """In half of each unit every fourth cell is good. The rest is even, and as good in all."""
    land = Landscape.simulate(across=4, side=24)
    row, column = np.indices(land.truth.shape[1:])
    quality = np.where(column % 24 < 12, 3.7 * (row % 2 * (column % 2)) + 0.1, 1.025)
    ds = geoagg.overlay({"x": raster(np.log(quality))}, land.units).compute()
    shares = land.shares[["corn"]] * 0 + 1e-3
    fit = SpatialLogit("x", ds, shares).fit()
    fit._logit, fit.unexplained = replace(fit._logit, coefficients=np.array([[-7.0, 1]])), 0.5
    mapped = map_of(fit, ds, shares)[0]
    assert mapped[column % 24 < 12].mean() == pytest.approx(1e-3, rel=0.02)
    assert mapped[1::2, 5].mean() / 1e-3 == pytest.approx((3.8 + 1.025) / 2 / 1.025, rel=0.03)

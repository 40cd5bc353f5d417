"""Where exclusions settle a class's share in a unit, its figure tells nothing of its effect."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from geoagg import SpatialLogit
from geoagg.members import EXCLUDED
from tests.landscape import Landscape


@pytest.fixture(scope="module")
def ds():
    return Landscape.simulate(across=6, side=8).members().compute()


def true_shares(ds, offsets=0):
    """(class, member), with the base first."""
    index = np.outer([0, -0.8, 0.5], ds["slope"]) + np.c_[[0, -0.5, -1]]
    return special.softmax(index + offsets, axis=0)


def fit_with(ds, is_closed):
    """Fit crops that follow slope alone, given where (base, corn, soy) are closed by member."""
    closed = EXCLUDED * is_closed
    truth = pd.DataFrame(true_shares(ds, closed)[1:].T, columns=["corn", "soy"])
    shares = truth.groupby(ds["unit"].values).mean()
    ds = ds.assign(corn=("member", closed[1] - closed[0]), soy=("member", closed[2] - closed[0]))
    offset = {"corn": "corn", "soy": "soy"}
    model = SpatialLogit("slope", ds, shares.set_axis(ds.indexes["unit_id"]), offset=offset)
    return model.fit(members_per_unit=32), ds


@pytest.mark.parametrize(
    ("closed", "n_units"),
    [([0, 1, 0], 2), ([0, 1, 0], 20), ([0, 1, 1], 2), ([1, 0, 1], 2), ([1, 0, 0], 2)],
    ids=["corn", "corn in most units", "all but the base", "all but corn", "the base"],
)
def test_a_closed_unit_is_ordinary_once_opened(ds, closed, n_units):
    is_inside = ds["unit"].values < n_units
    fit, ds = fit_with(ds, np.outer(closed, is_inside))
    opened = fit.predict(ds.assign(corn=0 * ds["corn"], soy=0 * ds["soy"])).values
    truth = true_shares(ds)[1:].T
    assert_allclose(opened[is_inside].mean(0), truth[is_inside].mean(0), atol=0.05)


def test_a_class_that_is_closed_everywhere_has_no_effects(ds):
    fit, _ = fit_with(ds, np.outer([0, 1, 0], np.ones(ds.sizes["member"])))
    assert not fit.unit_effects["corn"].any()
    assert np.isfinite(fit.params).all()

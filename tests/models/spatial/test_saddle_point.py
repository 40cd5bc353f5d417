import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from geoagg.models.spatial.penalties import Reduced, WorkingModel, neighbour_precision
from geoagg.models.spatial.saddle_point import SaddlePoint


@pytest.mark.parametrize(("n_places", "n_observations"), [(1, 0), (1, 3), (2, 1), (60, 45)])
def test_the_factors_equal_dense_algebra_with_pools_and_a_place_that_comes_twice(
    n_places, n_observations
):
    random = np.random.default_rng(0)
    precision = neighbour_precision(6371 + random.normal(size=(n_places, 3)), None)
    starts = np.r_[0, random.choice([1, 1, 1, 30], n_observations).cumsum()]
    entries = random.random(starts[-1]), random.integers(n_places, size=starts[-1]), starts
    effects = sparse.csr_array(entries, (n_observations, n_places))
    data, z = random.normal(size=(n_observations, 3)), effects.toarray()
    system = SaddlePoint(precision, effects)
    for smoothing in (1e-3, 7.0):
        factors = system.factorise(smoothing, effects.data, data)
        normal = z.T @ z + smoothing * precision.toarray()
        solved = np.linalg.solve(normal, z.T @ data)
        assert_allclose(factors.effects(np.array([1, 0, -2.0])), solved @ [1, 0, -2], atol=1e-8)
        assert_allclose(factors.products(), data.T @ (data - z @ solved), atol=1e-8)
        assert_allclose(factors.log_determinant(), np.linalg.slogdet(normal)[1])


def test_observations_that_are_not_kept_count_as_if_they_were_not_there():
    random = np.random.default_rng(1)
    precision = neighbour_precision(6371 + random.normal(size=(12, 3)), None)
    effects = sparse.random_array((30, 12), density=0.2, rng=random).tocsr()
    arrays, kept = (
        (random.normal(size=(30, 3)), effects, random.normal(size=30)),
        np.r_[:30] % 4 > 0,
    )
    whole = WorkingModel(*arrays, SaddlePoint(precision, effects))
    part = WorkingModel(*(array[kept] for array in arrays), SaddlePoint(precision, effects[kept]))
    ours, theirs = Reduced(whole.rows(kept), 0.3), Reduced(part, 0.3)
    assert_allclose(ours.deviance(np.ones(3)), theirs.deviance(np.ones(3)))
    assert_allclose(ours.contrast_weight(), theirs.contrast_weight())
    assert_allclose(ours.effects(np.ones(3)), theirs.effects(np.ones(3)), atol=1e-10)

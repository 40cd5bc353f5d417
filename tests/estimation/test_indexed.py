import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from geoagg.estimation import chunks
from geoagg.estimation.chunks import Chunks
from geoagg.estimation.indexed import Indexed, measure


@pytest.mark.parametrize("piece", [1, 50, 10_000])
@pytest.mark.parametrize("size", [0, 1, 2_000])
def test_sums_by_unit_equal_a_softmax_whatever_the_pieces(monkeypatch, piece, size):
    monkeypatch.setattr(chunks, "_PIECE_ROWS", (piece, piece))
    random = np.random.default_rng(0)
    unit, area = random.choice(5, size, p=[0.7, 0.01, 0, 0.2, 0.09]), random.random(size)
    index, offsets = random.normal(size=(2, size)), random.normal(size=(5, 3))
    index[:, 5::7] = np.nan
    members = Indexed.of(index, area, unit)

    def areas(offsets):
        shares = special.softmax(np.pad(index, ((1, 0), (0, 0))).T + offsets[unit], 1)
        return np.eye(5)[unit].T @ np.nan_to_num(shares * area[:, None])

    found = measure(Chunks([members, members]), offsets)
    assert_allclose(found.area, 2 * areas(offsets))
    for k, step in enumerate(1e-6 * np.eye(3)):
        slopes = (areas(offsets + step) - areas(offsets - step)) / 1e-6
        assert_allclose(found.slopes[:, k], slopes, rtol=1e-6)

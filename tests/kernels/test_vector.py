import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from geoagg.kernels.fractional import member_shares
from geoagg.kernels.vector import (
    TILE,
    add_products,
    add_squares,
    addresses,
    linear_index,
    padded,
    symmetric,
    vector_exp,
)

random = np.random.default_rng(0)


def test_the_vectorised_exp_is_good_to_rounding():
    x = np.r_[-np.geomspace(1e-12, 699, 5000), 0, np.geomspace(1e-12, 699, 5000)]
    assert_allclose(numba.vectorize(lambda v: vector_exp(v))(x), np.exp(x), rtol=5e-16)
    assert vector_exp(-np.inf) == 0


@pytest.mark.parametrize("n_rows", range(1, 14))
def test_sums_of_products_of_any_number_of_rows(n_rows):
    tile, weight = random.normal(size=(padded(n_rows), 90)), random.random(90)
    rows, products, squares = tile[:n_rows, :77], *np.zeros((2, n_rows, n_rows))
    add_products(tile[:n_rows] * weight, tile, 0, 77, products)
    add_squares(weight, tile, 77, squares)
    assert_allclose(products, rows * weight[:77] @ rows.T)
    assert_allclose(symmetric(squares), products)


def test_terms_of_mixed_precision_are_read_where_they_lie():
    size = 2 * TILE + 5
    ones = np.broadcast_to(np.float32(1), size)
    terms = [ones, random.random(size), random.random(size, np.float32)]
    coefficients, index = random.normal(size=(2, 3)), np.zeros((2, size))
    linear_index(addresses(terms, size), size, coefficients, 0, index)
    assert_allclose(index, coefficients @ terms)


@pytest.mark.parametrize("term", [np.ones(8)[::2], np.ones(3), np.ones(4, int), np.ones(4, ">f8")])
def test_what_a_kernel_would_misread_has_no_address(term):
    with pytest.raises(TypeError, match="cannot read"):
        addresses([term], 4)


def test_extreme_indices_neither_overflow_nor_disturb_their_neighbours():
    usual = random.normal(0, 5, (2, 40))
    extreme = np.array([[599, 601, 1e6, 1e6, -1e6, 900], [598, 602, 1e6 + 1, 0, -1e6, -900]])
    shares = member_shares(index := np.hstack([usual, extreme]))
    assert_allclose(shares, softmax(np.pad(index, ((1, 0), (0, 0))), 0), rtol=1e-13, atol=1e-300)
    assert_array_equal(shares[:, :40], member_shares(usual))

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import ndimage

from geoagg.kernels.fields import add_field, gather
from geoagg.kernels.tables import add_curves, as_lines, guide_to
from geoagg.maps.lattice import Lattice

factors = st.integers(1, 7)


def some_cells(random):
    cell = np.flatnonzero(random.random(40 * 50) < 0.9)
    return np.r_[cell, cell[::-1]]


@given(down=factors, across=factors, top=st.integers(0, 2), left=st.integers(0, 2))
def test_a_field_is_bilinear_and_holds_beyond_its_edges(down, across, top, left):
    random = np.random.default_rng(0)
    cell, field = some_cells(random), random.random((5, 6, 1), np.float32)
    index = np.zeros((1, len(cell)))
    add_field(index, cell, np.array([50, down, across, top, left]), field)
    places = (cell // 50 + 0.5) / down - 0.5 - top, (cell % 50 + 0.5) / across - 0.5 - left
    expected = ndimage.map_coordinates(field[..., 0], places, float, order=1, mode="nearest")
    assert_allclose(index[0], expected, atol=1e-12)


@given(down=factors, across=factors)
def test_members_are_gathered_by_run_and_lattice_cell(down, across):
    random = np.random.default_rng(0)
    cell = some_cells(random)
    shares, area, starts = (
        random.random((2, len(cell))),
        random.random(len(cell)),
        [0, 333, len(cell)],
    )
    layout, shape = np.array([50, down, across, 0, 0]), np.array([40, 50])
    runs, places, sums = gather(shares, area, cell, np.array(starts), layout, shape)
    keys = [np.arange(len(cell)) >= 333, cell // 50 // down * 50 + cell % 50 // across]
    expected = pd.DataFrame((shares * area).T).groupby(keys).sum()
    assert_allclose(sums[np.lexsort((places, runs))], expected)


def test_a_long_run_keeps_its_sums_when_lattice_cells_share_a_slot():
    cell, ones = np.tile(np.arange(0, 2**16, 2**10), 3), np.ones((1, 192))
    layout, shape = np.array([2**8, 1, 1, 0, 0]), np.array([2**8, 2**8])
    _, places, sums = gather(ones, cell + 1.0, cell, np.array([0, 192]), layout, shape)
    assert_allclose(np.bincount(places, sums[:, 0]), np.bincount(cell, cell + 1.0))


@given(down=st.floats(0, 40), across=st.floats(0, 40), rows=st.integers(2, 70))
def test_a_blur_equals_scipys(down, across, rows):
    images = np.random.default_rng(0).lognormal(0, 30, (2, rows, 65))
    images[:, :, 20:] = 0
    lattice = Lattice(np.array([65, 1, 1, 0, 0]), (rows, 65), np.array([down, across]))
    expected = ndimage.gaussian_filter(images, (0, down, across), mode="constant", truncate=3)
    assert_allclose(lattice.blur(images.reshape(2, -1), 1), expected.reshape(2, -1), rtol=1e-12)


@given(skew=st.floats(0.1, 6))
def test_a_table_is_read_as_numpy_interpolates(skew):
    random = np.random.default_rng(0)
    knots, table = np.sort(random.lognormal(0, skew, 65)), random.random((1, 65))
    values = np.r_[knots, random.lognormal(0, 1.5 * skew, 2000)]
    out = np.zeros((1, len(values)))
    tables = knots[None], guide_to(knots)[None], as_lines(knots, table)[None]
    add_curves(values[None], *tables, np.empty((1, 0)), out)
    assert_allclose(out[0], np.interp(values, knots, table[0]), atol=1e-12)

import numpy as np
import pytest
import shapely
from scipy import ndimage

import geoagg
from geoagg.grid.neighbours import in_same_place, surroundings
from tests.landscape import raster, squares

VALUES = np.random.default_rng(0).random((20, 20)).astype(np.float32)


@pytest.mark.parametrize("tile", [2, 7, 1024])
def test_surroundings_are_a_blur_without_the_cell_whatever_the_tiles(tile):
    mask = np.random.default_rng(1).random(VALUES.shape).astype(np.float32)
    ds = geoagg.overlay(raster(VALUES, "x"), squares(2, 10), mask=raster(mask), tile=tile)
    kernel = np.exp(-0.5 * np.sum((np.indices((7, 7)) - 3) ** 2, axis=0))
    kernel[3, 3] = 0
    amount, land = (ndimage.convolve(v, kernel, mode="constant") for v in (mask * VALUES, mask))
    expected = (amount / (land + 0.05 * mask)).ravel()[ds["cell"].values]
    assert surroundings(ds, ["x"])[0].values == pytest.approx(expected, rel=1e-4)


def test_members_of_another_overlay_find_their_own_unit_and_cell():
    units = squares(2, 10).assign(geometry=lambda t: t.translate(300, -300))
    ds = geoagg.overlay(raster(VALUES, "x"), units, tile=7)
    ds = ds.assign(x=ds["x"] + ds["unit"])
    smaller = units.assign(geometry=units.intersection(shapely.box(0, 0, 12_500, 2e6)))
    part = geoagg.overlay(raster(VALUES, "x"), smaller, grid=geoagg.Grid.of(ds), tile=5)
    assert in_same_place(ds, ["x"], part)["x"].values == pytest.approx(part["x"] + part["unit"])

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import geoagg
from geoagg.estimation.blocks import Block, FittedMembers
from geoagg.estimation.design import Design
from geoagg.models.fractional.thinning import thinned


def test_a_thinned_copy_keeps_the_area_and_mean_of_every_unit_however_small():
    random = np.random.default_rng(0)
    county = np.repeat(np.arange(90), np.tile([1, 7, 5000], 30))
    x, size = random.random((2, len(county)))
    frame = pd.DataFrame({"county": county, "x": x, "size": size})
    ds = geoagg.from_frame(frame, "county", "size").chunk(member=40_000)
    members = FittedMembers(Design.from_frame("x", frame), ds, np.ones(90, bool))
    sample = Block.join(list(thinned(members)))
    assert len(sample.area) < len(frame) / 30
    assert_allclose(np.bincount(sample.unit, sample.area), np.bincount(county, size))
    moments = np.bincount(sample.unit, sample.area * sample.design[1])
    assert_allclose(moments, np.bincount(county, size * x))

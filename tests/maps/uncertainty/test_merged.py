"""Groups of neighbours, and how merged-unit validation splits them again."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from geoagg.maps.merging import neighbourhoods, nested_groups
from geoagg.maps.uncertainty.evidence import ClassEvidence
from geoagg.maps.uncertainty.merged import validation_splits


def test_clusters_of_four_along_a_road_are_found():
    random = np.random.default_rng(0)
    cluster = random.permutation(np.arange(28) // 4)
    places = 10 * np.outer(cluster, [1, 2]) + random.random((28, 2))
    groups = neighbourhoods(places, np.flatnonzero(cluster != 2), 4)
    assert sorted(list(cluster[units]) for units in groups) == [[k] * 4 for k in (0, 1, 3, 4, 5, 6)]


@pytest.mark.parametrize("count", [1, 2, 13])
def test_nested_groups_are_halved_down_to_single_units(count):
    order, divisions = nested_groups(np.random.default_rng(0).random((count, 2)))
    assert sorted(order) == list(range(count))
    assert len(divisions) == 1 + np.ceil(np.log2(count))
    for depth, group in enumerate(divisions):
        assert np.abs(np.bincount(group) - count / 2**depth).max() < 1
    assert list(divisions[-1]) == list(range(count))


def evidence_of(share, by_layers):
    random = np.random.default_rng(1)
    land = random.uniform(1, 5, len(share))
    places = np.column_stack([np.arange(len(share)), random.random(len(share))])
    return ClassEvidence(land, share, np.ones(len(share), bool), by_layers, places, 1.0)


def test_layers_that_explain_everything_split_each_group_exactly():
    odds = np.random.default_rng(0).normal(-2, 1, 50)
    splits, true = validation_splits(evidence_of(special.expit(odds), odds))
    assert_allclose(splits.piece, true, rtol=1e-8)


def test_smoothing_recovers_most_of_a_trend_that_the_layers_miss():
    share = special.expit(np.linspace(-4, 1, 128))
    splits, true = validation_splits(evidence_of(share, np.zeros(128)))
    uniform = splits.total * splits.piece_land / splits.land
    assert np.std(splits.piece - true) < 0.5 * np.std(uniform - true)

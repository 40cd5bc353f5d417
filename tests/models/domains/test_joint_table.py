import numpy as np
import pytest

from geoagg.models.domains.joint import joint_table
from geoagg.models.domains.origins import homes, parse_rule, ruled_out
from tests.change import NAMES, RATES

RANDOM = np.random.default_rng(0)
OLD = RANDOM.dirichlet(np.ones(4), 300)


def rates(old, new, staying=None, outcome=None):
    outcome = np.indices(new.shape)[1] if outcome is None else outcome
    staying = np.eye(4, dtype=bool) if staying is None else staying
    joint, _ = joint_table(old, new, outcome, np.ones(len(old)), staying)
    return joint / joint.sum(1, keepdims=True)


def test_exact_totals_give_the_matrix():
    assert rates(OLD, OLD @ RATES) == pytest.approx(RATES, abs=1e-4)


def test_totals_of_cells_that_change_at_random_give_the_matrix():
    random = np.random.default_rng(1)
    cells = np.array([random.multinomial(2000, row) for row in OLD])
    new = sum(random.multinomial(cells[:, o], RATES[o]) for o in range(4))
    assert rates(cells / 2000, new / 2000) == pytest.approx(RATES, abs=0.01)


def test_a_foreign_legend_gives_its_matrix():
    foreign = np.array([[0.2, 0.7, 0.1], [0.9, 0.0, 0.1], [0.5, 0.1, 0.4], [1.0, 0.0, 0.0]])
    found = rates(OLD, OLD @ foreign, np.ones((4, 3), bool))
    assert found == pytest.approx(foreign, abs=1e-3)


def test_classes_that_half_the_units_report_together_give_the_matrix():
    new, outcome = OLD @ RATES, np.indices(OLD.shape)[1]
    new[::2, 1] += new[::2, 2]
    new[::2, 2], outcome[::2, 2] = 0, 1
    assert rates(OLD, new, outcome=outcome) == pytest.approx(RATES, abs=1e-3)


@pytest.mark.parametrize("wrong", [0.1, 0.5, 0.9])
def test_shuffled_cells_are_found_out(wrong):
    mean = OLD.mean(0)
    expected = (1 - wrong) * np.eye(4) + wrong * mean
    assert rates((1 - wrong) * OLD + wrong * mean, OLD) == pytest.approx(expected, abs=0.01)


def test_one_unit_changes_no_more_than_its_totals_need():
    old, new = np.array([[0.4, 0.3, 0.2, 0.1]]), np.array([[0.4, 0.25, 0.2, 0.15]])
    found = rates(old, new)
    assert old @ found == pytest.approx(new, abs=1e-3)
    assert (old @ np.diag(found)).item() > 0.9


def test_classes_that_one_map_lacks_go_with_other():
    found = homes(["crops", "swamp", "other"], ["other", "crops", "town"])
    assert found.tolist() == [[False, True, False], [True, False, True], [True, False, True]]


def test_a_star_leaves_land_as_it_is():
    assert ruled_out("Forest:*", NAMES, NAMES)[2].tolist() == [True, True, False, True]
    assert ruled_out("*:town", NAMES, NAMES)[:, 3].tolist() == [True, True, True, False]
    assert ruled_out("crops:crops", NAMES, NAMES).sum() == 1
    assert ruled_out("swamp:*", ["swamp"], NAMES).tolist() == [[False, True, True, True]]


def test_a_name_may_hold_a_colon():
    assert parse_rule("1: wood:2: town", ["1: wood"], ["2: town"]) == ("1: wood", "2: town")

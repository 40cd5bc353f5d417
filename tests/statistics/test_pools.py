import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geoagg import GeoaggWarning, InputError, read_statistics
from tests.statistics.samples import ACRE, COUNTIES, acres, frame, pooled_acres

NUTS = frame("GEOID DE111 DE112 DE121 DE122 DE211 DE212")
CEREALS = {"combined": {"cereals": ["wheat", "rye"]}}


def shares_of(table, units=COUNTIES, cap=False, **options):
    table = frame(table) if isinstance(table, str) else table
    statistics = read_statistics(table, units, id="GEOID", **{"values": "acres"} | options)
    return statistics.to_shares(pd.Series(10_000 * ACRE, index=units["GEOID"]), cap=cap)


@pytest.mark.parametrize("state", ["01", "1", "01000"])
def test_a_state_total_leaves_its_remainder_to_the_withheld(state):
    shares = shares_of(f"GEOID,corn {state},900 1001,300 1003,(D)")
    assert pooled_acres(shares) == {("01003", "corn"): 600}
    assert shares.sources["corn"].to_dict() == {"01001": "published", "01003": "parent total"}


def test_mixed_levels_pool_the_units_without_figures():
    assert pooled_acres(shares_of("GEOID,corn 1,900 19,500 19169,100 19171,150")) == {
        ("01001", "01003", "01005", "corn"): 900,
        ("19173", "19175", "corn"): 250,
    }


def test_a_stripped_state_is_not_the_prefix_of_another():
    with pytest.warns(GeoaggWarning, match="holding 900 acres: 1"):
        assert not shares_of("GEOID,corn 1,900 19169,100", COUNTIES[3:]).pools


def test_parents_can_be_named_by_a_column():
    units = frame("GEOID,province,land a,North,X b,North,X c,South,X d,East,X")
    shares = shares_of("GEOID,corn X,100 north,30 a,10 d,5", units, parent=["land", "province"])
    assert pooled_acres(shares) == {("b", "corn"): 20, ("c", "corn"): 65}


def test_parent_columns_must_nest():
    units = frame("GEOID,p,q a,N,X b,N,Y c,S,Y d,E,Y")
    with pytest.raises(InputError, match="N lies partly in"):
        shares_of("GEOID,corn X,10 Y,10 N,3", units, parent=["p", "q"])


def test_a_parent_share_is_a_share_of_all_its_units():
    shares = shares_of("GEOID,corn 01,0.3 01001,0.5", values="share")
    assert pooled_acres(shares) == {("01003", "01005", "corn"): 4000}


def test_a_unit_without_a_polygon_is_taken_off_the_total():
    with pytest.warns(GeoaggWarning, match="holding 200 acres: 1007"):
        shares = shares_of("GEOID,corn 1,900 1001,300 1003, 1007,200", unmatched="skip")
    assert pooled_acres(shares) == {("01003", "corn"): 400}


def test_a_total_shared_with_a_withheld_unit_off_the_map_is_not_used():
    with pytest.warns(GeoaggWarning) as caught:
        assert not shares_of("GEOID,corn 1,900 1001,300 1003,(D) 1007,(D)").pools
    assert "a withheld row has no polygon" in str(caught[-1].message)


@pytest.mark.parametrize(("gap", "left"), [("(D)", 0.5), ("", 0)])
def test_a_remainder_lost_to_rounding(gap, left):
    shares = shares_of(f"GEOID,corn 1,10 1001,6 1003,5 1005,{gap}")
    assert pooled_acres(shares) == {("01005", "corn"): left}


def test_a_total_below_its_parts_is_not_used():
    with pytest.warns(GeoaggWarning, match="less than its published parts"):
        shares = shares_of("GEOID,corn 1,10 1001,60 1005,(D)")
    assert not shares.pools
    assert shares.sources.loc["01005", "corn"] == "withheld"


def test_classes_reported_together():
    table = "GEOID,corn,wheat,cereals 1001,1,,50 1003,1,20,50 1005,1,20, 19,,,80"
    shares = shares_of(table, **CEREALS)
    assert list(shares.table) == ["corn", "wheat", "rye"]
    assert pooled_acres(shares) == {
        ("01001", "wheat", "rye"): 50,
        ("01003", "rye"): 30,
        ("19169", "19171", "19173", "19175", "wheat", "rye"): 80,
    }


def test_a_class_lies_in_one_pool_only():
    with pytest.warns(GeoaggWarning, match="other sets of classes"):
        shares = shares_of("GEOID,wheat,cereals 1,90, 1001,,50 1003,,", **CEREALS)
    assert pooled_acres(shares) == {("01001", "wheat", "rye"): 50}


def test_pools_must_fit_the_land_that_is_left():
    table = "GEOID,corn,soy,oats 1,6000,6000, 1001,,,2000"
    with pytest.raises(InputError, match=r"1 pool .* 12,000 acres of 8,000"):
        shares_of(table, COUNTIES[:1])
    with pytest.warns(GeoaggWarning, match="drops 4,000 acres"):
        shares = shares_of(table, COUNTIES[:1], cap=True)
    assert pooled_acres(shares) == {("01001", "corn"): 4000, ("01001", "soy"): 4000}


@given(
    truth=st.lists(st.integers(1, 998), min_size=6, max_size=6),
    hidden=st.sets(st.sampled_from([*NUTS["GEOID"], "DE11", "DE12", "DE21", "DE1", "DE2"])),
)
def test_nested_totals_give_each_pool_its_true_sum(truth, hidden):
    truth = pd.Series(truth, index=NUTS["GEOID"])
    totals = pd.concat(truth.groupby(truth.index.str[:width]).sum() for width in (2, 3, 4, 5))
    table = totals.mask(totals.index.isin(hidden)).rename("corn").reset_index()
    shares = shares_of(table, NUTS)
    pools = pooled_acres(shares)
    for (*units, _), area in pools.items():
        assert area == truth[units].sum()
    placed = [*acres(shares), *(unit for pool in shares.pools for unit in pool.units)]
    assert sorted(placed) == list(truth.index)

import pandas as pd
import pytest

from geoagg import GeoaggWarning, InputError, read_statistics
from tests.statistics.advice import after_advice, hectares
from tests.statistics.samples import frame

COUNTIES = frame("GEOID,STATEFP,COUNTYFP 19017,19,017 19031,19,031 17001,17,001 31001,31,001")
DISTRICTS = frame("province,district North,Hill North,Ford South,Hill South,Bay")
KEY = ["province", "district"]


def pools(table, units, **options):
    statistics = read_statistics(frame(table), units, id=units.columns[0], values="ha", **options)
    found = statistics.to_shares(pd.Series(1e10, statistics.units)).pools
    return {pool.units: round(pool.share * 1e6 * len(pool.units)) for pool in found}


def test_county_numbers_are_not_taken_for_states():
    table = frame("state,county,corn 19,17,500 19,31,300")
    found = after_advice("match no polygon", table, COUNTIES, values="ha", table_id="county")
    assert found == {"corn": {"19017": 500, "19031": 300}}
    with pytest.raises(InputError, match="No id"):
        hectares(table.drop(columns="state"), COUNTIES, values="ha", table_id="county")


def test_a_table_of_states_is_read_when_it_says_so():
    assert pools("state,corn 19,500", COUNTIES, table_id="state") == {("19017", "19031"): 500}


def test_one_code_matches_the_polygons_parts():
    found = hectares(
        frame("fips,corn_ha 19017,5 17001,6"), COUNTIES, id="STATEFP,COUNTYFP", table_id="fips"
    )
    assert found == {"corn_ha": {"19 / 017": 5, "17 / 001": 6}}


def test_a_key_gives_its_parents_totals_and_takes_areas_by_its_parts():
    table = frame("province,district,corn north,HILL,10 North,Ford,(D) North,Total,50 South,Hill,1")
    statistics = read_statistics(table, DISTRICTS, id=KEY, values="ha")
    shares = statistics.to_shares(pd.Series(1e6, DISTRICTS.set_index(KEY).index))
    assert shares.table["corn"].dropna().to_dict() == {
        ("North", "Hill"): 0.1,
        ("South", "Hill"): 0.01,
    }
    assert [(pool.units, pool.share) for pool in shares.pools] == [((("North", "Ford"),), 0.4)]


TOWNS = frame("code 3106200 3106309 3170206 3550308 3550407")
TOWN_ROWS = "3106200,... 3106309,50 3170206,18960 3550308,900 3550407,40"


def test_a_code_that_happens_to_start_anothers_is_no_parent():
    with pytest.warns(GeoaggWarning, match="No polygon matches 3 ids"):
        assert not pools(f"code,coffee 31062,19000 31063,10 35001,940 {TOWN_ROWS}", TOWNS)


def test_a_level_that_fits_the_whole_table_is_of_parents():
    table = f"code,coffee 3106,80 3170,18960 3550,940 {TOWN_ROWS}"
    assert pools(table, TOWNS) == {("3106200",): 30}


MISSPELT = "province,district,corn Nord,Hill,400 Nord,Ford,500 South,Hill,30 South,Bay,60"


def test_a_table_of_which_much_has_no_polygon_stops_unless_the_user_insists():
    with pytest.raises(InputError, match=r"91% .* Nord / Ford.* North / Hill.*unmatched=.skip"):
        hectares(frame(MISSPELT), DISTRICTS, id=KEY, values="ha")
    with pytest.warns(GeoaggWarning, match="holding 900 ha"):
        kept = read_statistics(frame(MISSPELT), DISTRICTS, id=KEY, values="ha", unmatched="skip")
    assert list(kept.units) == ["South / Hill", "South / Bay"]


def test_a_small_slip_stops_only_where_it_would_become_zero():
    table, units = frame("id,corn_ha a,500 b,500 cc,30"), frame("id a b c")
    with pytest.warns(GeoaggWarning, match="holding 30 ha"):
        read_statistics(table, units, id="id")
    with pytest.raises(InputError, match="No polygon matches 3%"):
        read_statistics(table, units, id="id", unreported="zero")


def test_merged_districts_are_not_mapped_as_zero():
    table = frame("AGS,rye_ha 03151,100 03152,0 03156,0 03159,700")
    with pytest.raises(InputError, match=r"03159.*03152, 03156"):
        hectares(table, frame("AGS 03151 03152 03156"))


@pytest.mark.parametrize(
    "table",
    ["id,corn_ha a,5 b,6 c,7 far,900", "id,corn_ha a,5 b,6 Land,11", "id,corn_ha a,5 All,90 b,1"],
)
def test_rows_beyond_the_map_and_totals_do_not_stop_a_run(table):
    with pytest.warns(GeoaggWarning, match="No polygon matches 1 id"):
        assert "a" in read_statistics(frame(table), frame("id a b c"), id="id").units


@pytest.mark.parametrize(
    ("table", "units"),
    [
        ("id,corn_ha Tama,500 Union,600 Stroy,1100", "id Tama Union Story"),
        ("id,corn_ha Tama,500 Union,600 Stroy,2210", "id,name 1,Tama 2,Union 3,Story"),
        ("id,corn_ha 19171,500 19175,600 19196,1095", "id 19171 19175 19169"),
        ("id,corn_ha,soy_ha a,400,100 b,500,100 renamed,600,500", "id a b c"),
    ],
)
def test_a_place_that_equals_the_rest_by_chance_is_no_total(table, units):
    with pytest.raises(InputError, match=r"No polygon matches (50|67)%"):
        hectares(frame(table), frame(units))


@pytest.mark.parametrize(
    ("table", "units"),
    [
        ("id,corn_ha,soy_ha Tama,400,100 Union,500,100 Iowa,905,203", "id Tama Union Story"),
        ("id,corn_ha 1101,500 1102,600 1100,1105", "id 1101 1102 1103"),
    ],
)
def test_a_total_may_hold_a_little_of_places_without_a_row(table, units):
    with pytest.warns(GeoaggWarning, match="No polygon matches 1 id"):
        assert len(read_statistics(frame(table), frame(units), id="id").units) == 2


def test_serial_numbers_that_match_by_chance_are_refused():
    names = ["Ash", "Birch", "Cedar", "Elm", "Fir", "Oak"]
    units = pd.DataFrame({"code": range(1, 7), "name": names})
    table = pd.DataFrame(
        {"code": range(1, 7), "district": names[::-1], "corn_ha": range(10, 70, 10)}
    )
    found = after_advice("1 is Oak in the table, but Ash", table, units)
    assert found["corn_ha"] == dict(zip(range(6, 0, -1), range(10, 70, 10), strict=True))


def test_figures_are_never_taken_for_the_ids():
    with pytest.raises(InputError, match="no column 'code'"):
        hectares(frame("No,corn_ha 1,2 2,3 3,1"), frame("code 1 2 3"))

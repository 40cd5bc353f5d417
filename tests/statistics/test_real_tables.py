import geopandas as gpd
import pandas as pd
import pytest

from geoagg import GeoaggWarning, read_statistics
from tests.statistics.samples import ACRE


@pytest.fixture(scope="module")
def counties(real_data):
    counties = gpd.read_file(real_data / "us" / "counties.gpkg").to_crs(5070)
    return counties, counties.set_index("GEOID").area


def test_every_year_of_corn_keeps_every_acre(real_data, counties):
    units, area = counties
    path = real_data / "us" / "nass_corn.csv"
    statistics = read_statistics(path, units, id="GEOID", year=range(2012, 2022))
    assert statistics.describe()["table_id"] == "State ANSI,County ANSI"
    shares = statistics.to_shares(area)
    published = shares.table["corn"].mul(area / ACRE, level="GEOID").dropna()
    totals = published.groupby("year").sum()
    assert totals[[2012, 2021]].tolist() == pytest.approx([84_592_130, 68_575_620])
    assert published["19169", 2012] == pytest.approx(171_900)
    for pool in shares.pools:
        ids, years = zip(*pool.units, strict=True)
        totals[years[0]] += pool.share * area[list(ids)].sum() / ACRE
    expected = pd.read_csv(path, thousands=",").groupby("Year")["Value"].sum()
    assert totals.tolist() == pytest.approx(expected.tolist(), rel=1e-12)


def test_withheld_strawberries_share_their_states_remainder(real_data, counties):
    units, area = counties
    path = real_data / "us" / "nass_strawberries.csv"
    with pytest.warns(GeoaggWarning, match="holding 24 acres"):  # Alaska and Hawaii
        shares = read_statistics(path, units, id="GEOID", item="acres grown").to_shares(area)
    assert shares.table["strawberries"].isna().sum() == 912
    assert sum(len(pool.units) for pool in shares.pools) == 912
    assert min(pool.share for pool in shares.pools) > 0
    total = (shares.table["strawberries"] * area).sum()
    total += sum(pool.share * area[list(pool.units)].sum() for pool in shares.pools)
    rows = pd.read_csv(path).query("`Geo Level` == 'STATE' and Domain == 'TOTAL'")
    states = rows.loc[rows["Data Item"] == "STRAWBERRIES - ACRES GROWN", "Value"]
    assert total / ACRE == pytest.approx(states.str.replace(",", "").astype(int).sum() - 24, abs=3)


def test_blanks_and_a_retired_code(real_data, counties):
    units, area = counties
    path = real_data / "us" / "crops_m2_2017.csv"
    table = read_statistics(path, units, id="GEOID", values="m2").to_shares(area).table
    assert len(table) == 1175
    assert table.isna().sum().to_dict() == {"corn": 4, "soy": 8, "wheat": 49}
    assert table.loc["46102", "corn"] * area["46102"] == pytest.approx(41_489_009)


@pytest.mark.parametrize(
    ("polygons", "id", "table"),
    [
        ("us/counties.gpkg", "GEOID", "us/farmland_share.csv"),
        ("germany/districts.gpkg", "AGS", "germany/land_use_share.csv"),
        ("switzerland/districts.gpkg", "BZNR", "switzerland/land_use_share.csv"),
    ],
)
def test_shares_come_through_unchanged(real_data, polygons, id, table):
    units = gpd.read_file(real_data / polygons, ignore_geometry=True)
    statistics = read_statistics(real_data / table, units, id=id, values="share")
    shares = statistics.to_shares(pd.Series(1e9, index=units[id])).table
    expected = pd.read_csv(real_data / table, dtype={id: units[id].dtype}).set_index(id)
    assert (shares - expected).abs().max(skipna=False).max(skipna=False) < 2e-6

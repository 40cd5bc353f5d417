"""Runs from an earlier map with a table of transitions, or over several years."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoagg
from tests.change import CLASSES, HECTARES, Change, advanced, read, shares, write
from tests.landscape import CRS

pytestmark = pytest.mark.usefixtures("without_report")
LAND = Change.simulate(across=4)
LATER = advanced(LAND.new, np.random.default_rng(5))
KEY = ["GEOID", "from", "to"]
ZONES = gpd.GeoDataFrame({"id": ["w"]}, geometry=[shapely.box(0, 0, 17_000, 2e6)], crs=CRS)


@pytest.fixture
def run(tmp_path):
    job = LAND.write(tmp_path) | {"model": "linear", "formula": "1"}
    return lambda **changes: geoagg.downscale(**job | changes, out=tmp_path / "o", overwrite=True)


def flows_on(values, old):
    """The flows into each class, from the written map alone."""
    return np.array([HECTARES * LAND.sums(values * (old == o)) for o in range(4)])


def by_year(tables):
    return pd.concat(tables, names=["year"]).reset_index(level="year")


@pytest.mark.parametrize("rows", ["all", "but other to other", "changes"])
def test_every_flow_is_met(run, rows):
    table = LAND.flows()
    is_same = table["from"] == table["to"]
    dropped = {"all": is_same & False, "changes": is_same}.get(
        rows, is_same & (table["to"] == "other")
    )
    found = run(table=table[~dropped])
    expected = flows_on(shares(LAND.new), LAND.old)
    assert flows_on(read(found.out / "shares.tif"), LAND.old) == pytest.approx(expected, rel=1e-6)
    assert found.summary["start_disagreement"] < 1e-6
    assert found.flows["hectares"].to_numpy() == pytest.approx(found.flows["published"], rel=1e-6)


def test_flows_are_met_by_the_blend_with_errors_and_zones(run):
    more = {"uncertainty": True, "zones": ZONES, "zone_id": "id"}
    found = run(table=LAND.flows(), model=None, formula=None, **more)
    values, expected = read(found.out / "shares.tif"), flows_on(shares(LAND.new), LAND.old)
    assert flows_on(values, LAND.old) == pytest.approx(expected, rel=1e-6)
    zones = found.zones.set_index("class").loc[CLASSES]
    assert zones["hectares"].to_numpy() == pytest.approx(HECTARES * values[..., :17].sum((1, 2)))
    assert not read(found.out / "std_error.tif")[:, LAND.old == 3].any()  # all towns stay


def test_a_map_that_disagrees_keeps_its_areas_and_the_table_its_totals(run, tmp_path):
    old = LAND.old.copy()
    old[::4, ::2] = 2
    with pytest.warns(geoagg.GeoaggWarning, match="disagree on the old class"):
        found = run(table=LAND.flows(), start=write(tmp_path / "s.tif", shares(old), CLASSES))
    assert found.summary["start_disagreement"] == pytest.approx(np.mean(old != LAND.old))
    flows = found.flows
    assert flows["hectares"].to_numpy() == pytest.approx(flows["reconciled"], rel=1e-6, abs=1e-6)
    for side, codes in (("from", old), ("to", LAND.new)):
        sums = flows.groupby(["unit", side])["reconciled"].sum().unstack(fill_value=0)[CLASSES]
        assert sums.to_numpy() == pytest.approx(LAND.totals(codes).to_numpy(), abs=0.01)


def test_flows_that_the_map_or_the_rules_cannot_hold_are_refused(run):
    with pytest.raises(geoagg.InputError, match="flows from 'wood'"):
        run(table=LAND.flows().replace({"from": {"forest": "wood"}}))
    with pytest.raises(geoagg.InputError, match="the table has such flows"):
        run(table=LAND.flows(), rule_out="crops:town")


def test_changes_alone_are_not_taken_for_totals(run):
    with pytest.raises(geoagg.InputError, match="only the gains"):
        run(table=LAND.flows().query("`from` != to"), start=None)


def test_a_withheld_flow_is_what_the_others_leave(run):
    table = LAND.flows()
    row = table.query("`from` == 'crops' and to == 'town'")["ha"].idxmax()
    found = run(table=table.assign(ha=table["ha"].astype(str).mask(table.index == row, "(D)")))
    expected = flows_on(shares(LAND.new), LAND.old)
    assert flows_on(read(found.out / "shares.tif"), LAND.old) == pytest.approx(expected, abs=0.01)
    assert found.flows["published"].isna().sum() == 1


def test_a_larger_place_gives_its_totals_to_units_without_flows(run):
    table, units = LAND.flows(), LAND.units.assign(state="01")
    state = table.groupby(["from", "to"], as_index=False)["ha"].sum().assign(GEOID="01")
    table = pd.concat([table[table["GEOID"] > "01001"], state], ignore_index=True)
    sums = LAND.sums(read(run(table=table, units=units, parent="state").out / "shares.tif"))
    assert HECTARES * sums[2:] == pytest.approx(LAND.totals()[2:].to_numpy(), abs=0.01)
    assert HECTARES * sums[:2].sum(0) == pytest.approx(LAND.totals()[:2].sum().to_numpy(), abs=0.01)


@pytest.mark.filterwarnings("ignore:The fit has no finite estimate")
def test_a_class_may_vanish_and_return_where_the_classes_fill_the_land(run, tmp_path):
    old, new = (np.maximum(codes, 1) for codes in (LAND.old, LAND.new))
    totals = {2010: LAND.totals(np.minimum(new, 2)), 2011: LAND.totals(new)}
    start = write(tmp_path / "full.tif", shares(old), CLASSES)
    found = run(table=by_year(totals), year=list(totals), start=start, model="spatial")
    for year, table in totals.items():
        values = read(found.out / f"shares_{year}.tif")
        assert HECTARES * LAND.sums(values) == pytest.approx(table.to_numpy(), abs=0.01)


def test_a_series_does_not_flicker(run):
    totals = {2010: LAND.totals(), 2011: LAND.totals(), 2012: LAND.totals(LATER)}
    found = run(
        table=by_year(totals),
        year="2010-2012",
        zones=ZONES,
        zone_id="id",
        model="spatial",
        formula=None,
    )
    maps = {year: read(found.out / f"shares_{year}.tif") for year in totals}
    for year, values in maps.items():
        assert HECTARES * LAND.sums(values) == pytest.approx(totals[year].to_numpy(), abs=0.01)
        in_zone = found.zones.query("year == @year")["hectares"].to_numpy()
        assert in_zone == pytest.approx(HECTARES * values[..., :17].sum((1, 2)))
    assert np.abs(maps[2011] - maps[2010]).max() < 0.01
    change = read(found.out / "gain_2012.tif") - read(found.out / "loss_2012.tif")
    assert maps[2011] + change == pytest.approx(maps[2012], abs=1e-6)
    assert {"model_2010.json", "model.json", "area.tif"} <= set(found.summary["files"])
    assert found.units["year"].unique().tolist() == list(totals)


def test_a_series_from_a_foreign_legend_has_the_same_maps_in_every_year(run, tmp_path, monkeypatch):
    monkeypatch.undo()
    table = by_year({2010: LAND.totals(), 2020: LAND.totals(LATER)})
    found = run(table=table, year=[2010, 2020], start=write(tmp_path / "codes.tif", LAND.old + 1))
    assert np.isnan(read(found.out / "gain_2010.tif")).all()
    assert (read(found.out / "gain_2020.tif") >= 0).all()
    assert "Gain, by cell" in (found.out / "report.html").read_text()


def test_each_year_meets_its_own_flows(run):
    tables = {2010: LAND.flows(), 2020: LAND.flows(LAND.new, LATER)}
    flows = run(table=by_year(tables).reset_index(drop=True), year=[2010, 2020]).flows
    for year, table in tables.items():
        own = flows[flows["year"] == year].set_index(["unit", "from", "to"])["hectares"]
        assert own[table.set_index(KEY).index].to_numpy() == pytest.approx(table["ha"], rel=1e-5)


def test_a_unit_that_misses_a_year_starts_from_the_one_before(run):
    totals = {2010: LAND.totals().iloc[1:], 2011: LAND.totals()}
    found = run(table=by_year(totals), year=[2010, 2011])
    assert np.isnan(read(found.out / "shares_2010.tif")[:, :12, :12]).all()
    change = read(found.out / "gain_2011.tif") - read(found.out / "loss_2011.tif")
    before = read(found.out / "shares_2011.tif") - change
    assert before[:, :12, :12] == pytest.approx(shares(LAND.old)[:, :12, :12], abs=1e-6)


def test_rasters_change_by_year(run, tmp_path):
    parks = {2010: (LAND.new != 3) & (LAND.slope < 0), 2020: (LATER != 3) & (LAND.slope > 0)}
    for year, park in parks.items():
        write(tmp_path / f"park_{year}.tif", 1.0 * park)
        write(tmp_path / f"rain_{year}.tif", LAND.slope + year)
    job = {
        "table": by_year({2010: LAND.totals(), 2020: LAND.totals(LATER)}),
        "exclude": {"town": tmp_path / "park_{year}.tif"},
        "rasters": {"rain": tmp_path / "rain_{year}.tif"},
        "formula": "rain",
        "model": "spatial",
    }
    found = run(**job, year=[2010, 2020])
    for year, park in parks.items():
        assert not read(found.out / f"shares_{year}.tif")[2][park].any()
        curves = geoagg.load_model(found.out / f"model_{year}.json").response_curves()
        assert curves["value"].mean() == pytest.approx(year, abs=1)
    assert read(found.out / "shares_2020.tif")[2][parks[2010]].any()
    assert "rain_2020.tif" in [file["name"] for file in found.fit.provenance["inputs"]]
    with pytest.raises(geoagg.InputError, match="Give year="):
        run(**job | {"table": LAND.totals()})


@pytest.mark.filterwarnings("ignore::geoagg.errors.GeoaggWarning")
def test_the_swiss_flows_are_met_on_the_written_map(real_data, tmp_path):
    data = real_data / "switzerland"
    job = {"units": data / "districts.gpkg", "id": "BZNR", "start": data / "land_use_1985.tif"}
    found = geoagg.downscale(**job, table=data / "transitions_ha.csv", out=tmp_path / "o")
    flows = found.flows
    assert flows["hectares"].to_numpy() == pytest.approx(flows["reconciled"], rel=1e-6)
    published = pd.read_csv(data / "transitions_ha.csv").query("to == 'settlement'")
    gained = published.loc[published["from"] != "settlement", "ha"].sum()
    band = found.fit.classes.index("settlement")
    on_map = read(found.out / "gain.tif")[band] * read(found.out / "area.tif")[0] / 1e4
    assert np.nansum(on_map) == pytest.approx(gained, rel=0.02)

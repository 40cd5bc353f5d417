"""Runs from an earlier map and the new totals."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import geoagg
from geoagg.jobs.predict import run_predict
from geoagg.settings.table import Destination, PredictJob
from tests.change import CLASSES, HECTARES, NAMES, RATES, Change, read, shares, write
from tests.commands import command
from tests.landscape import CRS, raster

pytestmark = pytest.mark.usefixtures("without_report")
LAND = Change.simulate()
OLD = shares(LAND.old)


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return LAND.write(tmp_path_factory.mktemp("inputs"))


@pytest.fixture(scope="module")
def whole(job, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    halves = shapely.box([0, 30_400], 0, [30_400, 1e5], 2e6)
    gpd.GeoDataFrame({"side": ["w", "e"]}, geometry=halves, crs=CRS).to_file(folder / "z.gpkg")
    more = {"zones": folder / "z.gpkg", "zone_id": "side", "scenario": {"slope": job["rasters"][0]}}
    return geoagg.downscale(**job, **more, uncertainty=True, out=folder / "out")


@pytest.fixture
def run(job, tmp_path):
    def run(**changes):
        settings = job | {"model": "linear", "formula": "1"} | changes
        return geoagg.downscale(**settings, out=tmp_path / "out", overwrite=True)

    return run


def mapped(run):
    return read(run.out / "shares.tif")


def test_the_map_adds_up_and_beats_the_old_one(whole):
    assert HECTARES * LAND.sums(mapped(whole)) == pytest.approx(LAND.totals().to_numpy(), abs=0.01)
    assert LAND.skill(mapped(whole)) > LAND.skill(OLD)


def test_a_known_matrix_is_recovered_from_totals(tmp_path):
    land = Change.simulate(across=12, side=20)
    found = geoagg.downscale(
        **land.write(tmp_path), model="linear", formula="1", out=tmp_path / "o"
    )
    flows = found.flows.groupby(["from", "to"])["hectares"].sum().unstack().loc[NAMES, NAMES]
    assert found.fit.transitions.loc[NAMES, NAMES].to_numpy() == pytest.approx(RATES, abs=0.03)
    assert flows.div(flows.sum(axis=1), axis=0).to_numpy() == pytest.approx(RATES, abs=0.05)


def test_gain_and_loss_lead_from_the_old_map_to_the_new(whole):
    gain, loss = read(whole.out / "gain.tif"), read(whole.out / "loss.tif")
    assert OLD + gain - loss == pytest.approx(mapped(whole), abs=1e-6)
    assert not gain[OLD == 1].any()
    assert not loss[OLD == 0].any()


def test_flows_add_up_to_both_maps(whole):
    flows = pd.read_csv(whole.out / "flows.csv", dtype={"unit": str})
    for side, codes in (("from", LAND.old), ("to", LAND.new)):
        sums = flows.groupby(["unit", side])["hectares"].sum().unstack(fill_value=0)[CLASSES]
        assert sums.to_numpy() == pytest.approx(LAND.totals(codes).to_numpy(), abs=0.01)


def test_zones_errors_and_scenarios_are_of_the_same_map(whole):
    values, in_west = mapped(whole), np.clip(30.4 - np.arange(72), 0, 1)
    west = whole.zones.query("zone == 'w'")
    assert west["hectares"].to_numpy() == pytest.approx(HECTARES * (values @ in_west).sum(1))
    assert (west["std_error"] > 0).all()
    assert (read(whole.out / "lower.tif") <= values + 1e-6).all()
    assert (read(whole.out / "upper.tif") >= values - 1e-6).all()
    assert whole.scenario["change"].abs().max() < 1e-6


def test_the_report_shows_the_change(whole):
    page = (whole.out / "report.html").read_text()
    assert 'id="change"' in page
    assert "came into the class" in page


def test_the_job_file_repeats_the_run_in_little_memory(whole, tmp_path):
    again = geoagg.downscale(
        whole.out / "job.toml", memory=0, uncertainty=False, out=tmp_path / "o"
    )
    assert mapped(again) == pytest.approx(mapped(whole), abs=1e-6)


def test_a_saved_model_gives_the_fitted_shares(whole, job, tmp_path):
    words = (
        "predict",
        "--model",
        whole.out / "model.json",
        "--raster",
        job["rasters"][0],
        "--out",
        tmp_path / "p",
    )
    command(*words, "--start", job["start"], "--units", job["units"], "--id", "GEOID")
    predicted = read(tmp_path / "p" / "shares.tif")
    assert predicted == pytest.approx(geoagg.to_raster(whole.fit.predict(whole.map._ds)), abs=1e-6)
    assert LAND.skill(predicted) > LAND.skill(OLD) - 0.01

    command(*words, "--start", job["start"], "--rule-out", "*:town", "--overwrite")
    assert not read(tmp_path / "p" / "shares.tif")[2][LAND.old != 3].any()
    with pytest.raises(geoagg.InputError, match="Give one with start="):
        run_predict(
            PredictJob.of({"model": whole.out / "model.json"}), Destination(out=tmp_path / "q")
        )


def test_a_noisy_map_is_trusted_less_and_outvoted(run, tmp_path):
    random, codes = np.random.default_rng(1), LAND.old.copy()
    wrong = random.random(codes.shape) < 1 / 3
    codes[wrong] = random.permutation(codes[wrong])
    noisy = write(tmp_path / "noisy.tif", shares(codes), CLASSES)
    as_layers = LAND.skill(mapped(run(start=None, rasters=[noisy], model=None, formula=None)))
    found = run(start=noisy)
    assert LAND.skill(mapped(found)) > max(as_layers, LAND.skill(shares(codes)))
    assert found.fit.transitions.loc["town", "town"] < 0.85


def test_codes_on_a_finer_grid_give_the_same_map(run, tmp_path):
    fine = raster(np.kron(LAND.old + 10, np.ones((2, 2))))
    fine = fine.assign_coords(x=fine["x"] / 2, y=1e6 + fine["y"] / 2).astype(np.uint8)
    fine.rio.to_raster(tmp_path / "codes.tif", recalc_transform=True)
    names = {"Crops": [11], "forest": [12], "town": [13]}
    assert mapped(run(start=tmp_path / "codes.tif", start_class=names)) == pytest.approx(
        mapped(run()), abs=1e-5
    )


def test_an_attribute_table_names_the_codes(run):
    codes = raster(LAND.old).astype(np.uint8)
    flags = {"flag_values": [0, 1, 2, 3], "flag_meanings": "other Crops Forest Town"}
    assert mapped(run(start=codes.assign_attrs(flags))) == pytest.approx(mapped(run()), abs=1e-5)


def test_bare_codes_are_learned_and_have_no_gain(run, tmp_path):
    found = run(start=write(tmp_path / "codes.tif", LAND.old + 1), rasters=None)
    assert found.fit.transitions.idxmax(axis=1)[["1", "2", "3", "4"]].tolist() == NAMES
    assert LAND.skill(mapped(found)) > LAND.skill(OLD) - 0.02
    assert "gain.tif" not in found.summary["files"]


def test_a_map_that_says_little_is_used_as_layers_too(run, tmp_path):
    """Its trees are forest in the north, and towns in the south."""
    trees = LAND.new == np.where(np.indices(LAND.new.shape)[0] < 36, 2, 3)
    start = write(tmp_path / "cover.tif", np.array([LAND.new == 0, trees]), ["bare", "trees"])
    as_layers = LAND.skill(mapped(run(start=None, rasters=[start], model="spatial", formula=None)))
    found = run(start=start, model="spatial", formula=None)
    assert "earlier trees" in found.fit.within_unit_variation()
    assert LAND.skill(mapped(found)) > as_layers - 0.02
    saved, ds = geoagg.load_model(found.out / "model.json"), found.map._ds
    assert saved.predict(ds).values == pytest.approx(found.fit.predict(ds).values)


def test_a_class_that_the_old_map_lacks_has_no_gain(job, tmp_path, monkeypatch):
    monkeypatch.undo()  # the report must bear a blank map
    start = write(tmp_path / "two.tif", OLD[:2], CLASSES[:2])
    found = geoagg.downscale(**job | {"start": start}, model="linear", out=tmp_path / "o")
    gain = read(found.out / "gain.tif")
    assert np.isfinite(gain[:2]).all()
    assert np.isnan(gain[2]).all()


def test_land_that_the_old_map_lacks_is_still_mapped(run, tmp_path):
    holed = OLD.copy()
    holed[:, :12, :18] = np.nan
    with pytest.warns(geoagg.GeoaggWarning, match="lacks 4.17% of the area"):
        found = run(start=write(tmp_path / "holed.tif", holed, CLASSES))
    assert HECTARES * LAND.sums(mapped(found)) == pytest.approx(LAND.totals().to_numpy(), abs=0.01)
    assert np.array_equal(np.isnan(read(found.out / "gain.tif")), np.isnan(holed))
    unknown = found.flows.loc[found.flows["from"] == "not mapped", "hectares"]
    assert unknown.sum() == pytest.approx(12 * 18 * HECTARES)


def test_transitions_are_ruled_out_everywhere_or_by_a_raster(run, tmp_path):
    park = np.zeros(LAND.old.shape)
    park[(LAND.old == 2) & (LAND.new == 2) & (LAND.slope > 0)] = 1
    rules = {"rule_out": ["forest:town", "town:*"]}
    found = run(**rules, rule_out_in={"forest:*": write(tmp_path / "park.tif", park)})
    values = mapped(found)
    assert not values[2][LAND.old == 2].any()
    assert (values[2][LAND.old == 3] == 1).all()
    assert (values[1][park == 1] == 1).all()
    assert found.summary["largest_relative_error"] < 1e-6
    assert mapped(
        geoagg.downscale(found.out / "job.toml", out=tmp_path / "again")
    ) == pytest.approx(values)


def test_a_rule_that_the_figures_break_is_refused(run):
    with pytest.raises(geoagg.InputError, match="Rule out less"):
        run(rule_out="*:town", calibrate="unit")


def test_pools_masks_and_exclusions_hold(run, tmp_path):
    mask = np.where((LAND.new == 0) & (LAND.slope > 0), 0.0, 1.0)
    closed = 1.0 * ((LAND.new != 3) & (LAND.slope > 1))
    table, units = LAND.totals(), LAND.units.assign(state=lambda t: t["GEOID"].str[:2])
    states = table.groupby(table.index.str[:2]).sum()
    table.iloc[[3, 4, 20], :2] = np.nan
    found = run(
        units=units,
        table=pd.concat([table, states]).rename_axis("GEOID"),
        parent="state",
        mask=raster(mask),
        exclude={"town": raster(closed)},
    )
    values = mapped(found)
    sums = pd.DataFrame(HECTARES * LAND.sums(values), table.index, CLASSES)
    assert sums.groupby(sums.index.str[:2]).sum().to_numpy() == pytest.approx(states, rel=1e-6)
    assert np.abs(sums - LAND.totals()).to_numpy().max() < 0.1 * 144 * HECTARES
    assert np.isnan(values[:, mask == 0]).all()
    assert not np.nansum(values[2][closed == 1])


def test_validation_learns_from_the_merged_units_alone(job, monkeypatch):
    import geoagg.models.domains.transitions as module

    seen, learn = [], module.joint_table
    monkeypatch.setattr(module, "joint_table", lambda *a: seen.append(len(a[0])) or learn(*a))
    skill = geoagg.validate(**job)["skill"].xs("all", level="class")
    assert set(seen) == {9}
    assert skill["blend"] > skill["unchanged"] > skill["smoothing"]


def test_yields_lie_on_the_mapped_crop(run):
    found = run(production=(3 * LAND.totals()).add_suffix("_t"))
    with rasterio.open(found.production.out / "counts.tif") as file:
        assert file.read(1) == pytest.approx(3 * HECTARES * mapped(found)[0], rel=1e-3, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"values": "count"}, 'values="count" does not'),
        ({"harvests": 2}, "harvests= does not"),
        ({"calibrate": "ratio"}, '"ratio" does not'),
        ({"season": {"late": ["crops"]}, "table": LAND.flows()}, "Give the totals by class"),
        ({"start": None, "rule_out": "a:b"}, "rule_out= needs an earlier map"),
        ({"rule_out": "wood:town"}, "FROM one of crops, forest, town, other"),
        ({"start_class": {"a": ["wood"]}}, "names 'wood'"),
        ({"start": raster(np.round(50 + 15 * LAND.slope))}, "divide them by 100"),
        ({"start": raster(1.5 * OLD[0])}, "sum to 1 at most"),
        ({"start": raster(OLD[0] * np.nan)}, "no value in any unit"),
    ],
)
def test_what_makes_no_sense_is_refused(run, changes, message):
    with pytest.raises(geoagg.InputError, match=message):
        run(**changes)

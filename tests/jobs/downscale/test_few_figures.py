"""A class with few figures or none falls back on what is known, and says so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import geoagg
from geoagg import GeoaggWarning, InputError
from tests.change import read, write
from tests.landscape import CLASSES, Landscape

pytestmark = [
    pytest.mark.usefixtures("without_report"),
    pytest.mark.filterwarnings("ignore:.*has no figure for corn in any polygon"),
]
LAND = Landscape.simulate(across=5, side=8)
TRUTH = LAND.truth * np.reshape([0.05, 1], (2, 1, 1))  # so that an even split would be far off
HECTARES = LAND.unit_means(TRUTH) * 6400


@pytest.fixture
def run():
    def run(years, **settings):
        layers = {name: LAND.layers[name] for name in ("slope", "wet")}
        table = pd.concat(years, names=["year"]).reset_index()
        job = {"units": LAND.units, "id": "GEOID", "values": "ha", "rasters": layers}
        job |= {"table": table, "year": list(years), "model": "spatial"}
        return geoagg.downscale(**job | settings)

    return run


@pytest.mark.parametrize("mode", [{}, {"season": {"second": "corn"}}, {"values": "count"}])
def test_a_year_with_no_figures_follows_the_others(run, mode):
    with pytest.warns(
        GeoaggWarning, match="corn has no figure of its own in 2020.*follows other years"
    ):
        found = run({2019: HECTARES, 2020: HECTARES.assign(corn=np.nan)}, **mode)
    corn = found.units.query("`class` == 'corn'").set_index("year")
    mapped = corn.filter(like="mapped_").squeeze()
    assert_allclose(mapped[2020], mapped[2019], rtol=0.15)
    assert set(corn.loc[2020, "source"]) == {"blank"}
    assert corn.filter(like="observed_").loc[2020].isna().all(axis=None)


def test_a_few_figures_carry_their_growth_to_the_rest(run):
    later = HECTARES.assign(corn=2 * HECTARES["corn"].where(np.arange(25) % 3 == 1))
    with pytest.warns(GeoaggWarning, match="corn has 8 figures of its own in 2020"):
        totals = run({2019: HECTARES, 2020: later}).summary["totals"]
    assert totals["corn 2020"] / totals["corn 2019"] == pytest.approx(2, rel=0.1)


def test_a_class_with_no_figure_keeps_its_earlier_map(run, tmp_path):
    start = write(tmp_path / "old.tif", TRUTH, CLASSES)
    with pytest.warns(GeoaggWarning, match="follows the earlier map"):
        found = run({2020: HECTARES.assign(corn="(D)")}, start=start)
    assert_allclose(found.to_raster(), TRUTH, atol=0.003)


@pytest.mark.filterwarnings("ignore:Fewer than 4 units")
def test_what_stands_in_is_not_taken_for_exact(run):
    years = {2019: HECTARES, 2020: HECTARES.assign(corn=np.nan)}
    with pytest.warns(GeoaggWarning, match="follows other years"):
        maps = run(years, season={"second": "corn"}).maps
    known, unknown = (maps[year].totals("unit").xs("corn", level="class") for year in years)
    assert (known["std_error"] < 1e-4 * known["hectares"]).all()
    assert (unknown["std_error"] > 0.1 * unknown["hectares"]).all()


def test_the_area_of_all_years_has_a_unit_that_the_last_one_lacks(run, tmp_path):
    start = write(tmp_path / "old.tif", TRUTH, CLASSES)
    found = run({2019: HECTARES, 2020: HECTARES[5:]}, start=start, out=tmp_path / "out")
    assert np.isnan(read(found.out / "area_2020.tif")).sum() == 5 * 64
    assert_allclose(read(found.out / "area.tif"), 1e6, rtol=1e-6)


@pytest.mark.parametrize("model", [geoagg.FractionalLogit, geoagg.SpatialLogit])
def test_a_model_refuses_a_class_of_which_nothing_is_known(model):
    with pytest.raises(InputError, match="no figure for corn"):
        model("slope", LAND.members(), LAND.shares.assign(corn=np.nan))


BOTH = HECTARES.sum(axis=1).to_frame("both")


@pytest.mark.parametrize("mode", [{}, {"season": {"second": "corn"}}, {"values": "count"}])
@pytest.mark.filterwarnings("ignore:.* of its own in 2020")
def test_a_year_of_combined_figures_is_divided_as_the_others_are(run, mode):
    totals = run({2019: HECTARES, 2020: 0.9 * BOTH}, combined={"both": CLASSES}, **mode).summary[
        "totals"
    ]
    assert_allclose([totals["corn 2020"], totals["soy 2020"]], 0.9 * HECTARES.sum(), rtol=0.03)


@pytest.mark.parametrize("held", [["corn", "soy"], ["corn"]])
@pytest.mark.filterwarnings("ignore:.* of its own")
def test_combined_figures_are_divided_as_the_earlier_map_is(run, held, tmp_path):
    start = write(tmp_path / "old.tif", TRUTH[: len(held)], held)
    totals = run({2020: BOTH}, combined={"both": CLASSES}, start=start).summary["totals"]
    assert_allclose(list(totals.values()), HECTARES.sum(), rtol=0.03)


def test_one_zero_among_gaps_is_not_a_map_of_zeros(run):
    with pytest.warns(GeoaggWarning, match="shares of corn, so that is not mapped"):
        found = run({2020: HECTARES.assign(corn=[0] + 24 * [np.nan])})
    assert found.fit.classes == ["soy"]

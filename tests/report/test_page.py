import copy
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from affine import Affine
from matplotlib import colormaps

from geoagg.errors import Messages
from geoagg.grid.grid import Grid
from geoagg.report.page import write_report
from tests.report import runs
from tests.report.runs import centre, maps, words

pytestmark = pytest.mark.filterwarnings(
    "error:Glyph", "error::RuntimeWarning:geoagg.report", "error::UserWarning:geoagg.report"
)
RISING = np.linspace(0.05, 0.8, 16)


@pytest.fixture
def page_of(tmp_path):
    def page(record=None, **settings):
        write_report(record or runs.record_of(tmp_path, **settings), tmp_path / "report.html")
        return (tmp_path / "report.html").read_text(encoding="utf-8")

    return page


def test_every_part_of_a_full_run_is_there(record, report):
    page = report.read_text(encoding="utf-8")
    sections = "maps caveats fit validation layers zones scenario methods provenance"
    assert re.findall(r'<section id="(\w+)"', page) == sections.split()
    assert len(maps(page)) == 2 * 4
    for phrase in ("include each unit's own effect", "merged in fours", "Besag", "Tobler"):
        assert phrase in words(page)
    assert record.fit.provenance["inputs"][0]["sha256"] in page


def test_names_stay_text(record, report):
    page = report.read_text(encoding="utf-8")
    assert page.count("<script") == page.count("</script") == 2  # the viewer and its data
    assert page.count("</title>") == 1
    for name in (*record.fit.classes, record.title, "坡度"):
        assert name in words(page)


def test_both_maps_show_a_share_in_the_legends_colour(tmp_path, page_of):
    page = page_of(**runs.settings(tmp_path, {"corn": RISING}) | {"formula": "1"})
    assert "0% 20% 40% 60% 80% Share of the mapped area" in words(page)
    expected = 255 * colormaps["YlGnBu"](RISING / 0.8)[:, :3]
    for picture in maps(page)[:2]:
        np.testing.assert_allclose([centre(picture, n) for n in range(16)], expected, atol=7)
    assert "uses no layers" in words(page)
    assert "corn 16 16 17,01" in words(page)  # 42.5% of 400 km², a little more on the ground
    assert "Besag" not in page


def test_residuals_are_red_where_the_model_is_too_low(tmp_path, page_of):
    page = page_of(**runs.settings(tmp_path, {"corn": RISING}) | {"formula": "1"})
    low, high = (centre(maps(page)[2], unit) for unit in (0, 15))
    assert low[2] > low[0] + 50
    assert high[0] > high[2] + 50
    assert f"root mean squared error {100 * RISING.std():.3g}%" in words(page)


def test_a_withheld_unit_does_not_look_like_zero(tmp_path, page_of):
    corn = [0, "(D)", *RISING[2:]]
    page = page_of(**runs.settings(tmp_path, {"corn": corn, "oats": np.full(16, 0.1)}))
    picture = maps(page)[0]
    side = len(picture) // 4
    inside = picture[20 : side - 20, side + 20 : 2 * side - 20].reshape(-1, 3)
    assert np.unique(inside, axis=0).tolist() == [[148] * 3, [227] * 3]
    assert centre(picture, 0).tolist() == [255, 255, 217]
    assert "No figure of its own (1 withheld)" in words(page)


def test_a_class_that_is_zero_everywhere(tmp_path, page_of):
    text = words(page_of(**runs.settings(tmp_path, {"corn": RISING, "rice": np.zeros(16)})))
    assert "rice This class is zero wherever it is mapped" in text
    assert "nothing to compare" in text


def test_a_rare_crop_gets_a_logarithmic_scale(tmp_path, page_of):
    page = page_of(**runs.settings(tmp_path, {"berries": [*np.geomspace(1e-6, 2e-5, 15), 0.02]}))
    assert "logarithmic scale" in words(page)
    assert np.abs(centre(maps(page)[0], 0) - centre(maps(page)[0], 14)).sum() > 10


def test_one_unit(tmp_path, page_of):
    page = page_of(**runs.settings(tmp_path, {"corn": [0.3]}, side=1) | {"model": "spatial"})
    assert "Statistics for 1 unit," in words(page)
    assert not re.search(r"\bnan\b", words(page))


def test_ratio_calibration_may_pass_one(tmp_path, page_of):
    settings = runs.settings(tmp_path, {"corn": [0.05, 0.99, *RISING[2:]]})
    text = words(page_of(**settings | {"calibrate": "ratio"}))
    assert "nothing holds a share under 100%" in text
    assert max(map(int, re.findall(r"(\d+)% Share of the mapped area", text))) > 100


def test_degrees_east_of_180_keep_their_place_and_shape(tmp_path, page_of):
    place = "EPSG:4326", Affine(0.1, 0, 260, 0, -0.1, 61)
    settings = runs.settings(tmp_path, {"corn": RISING}, place=place) | {"formula": "1"}
    settings["units"].geometry = settings["units"].translate(-360)
    units, cells, _ = maps(page_of(**settings))
    assert units.shape[1] / units.shape[0] == pytest.approx(np.cos(np.radians(60)), abs=0.01)
    for unit in range(16):
        np.testing.assert_allclose(centre(units, unit), centre(cells, unit), atol=7)


def test_many_classes_and_years_are_bounded(tmp_path, page_of):
    rng = np.random.default_rng(0)
    shares = {f"crop{k}": rng.uniform(0.005, 0.006, 4) * (k + 1) for k in range(10)}
    settings = runs.settings(tmp_path, shares, side=2) | {"formula": "1", "year": [2020, 2021]}
    settings["table"] = pd.concat([settings["table"].assign(year=y) for y in (2020, 2021)])
    page = page_of(**settings)
    assert len(maps(page)) == 8 * 3
    assert "The run also has crop0, crop1." in words(page)
    assert "There are also maps for 2020." in words(page)
    assert "crop9, 2021" in words(page)
    assert page.count("<template>") == 10 * 2  # all of them can be explored


def test_a_fit_that_failed_and_a_long_table(record, page_of):
    fit = copy.copy(record.fit)
    fit._estimate = replace(fit._estimate, covariance=fit._estimate.covariance * np.nan)
    fit.converged = False
    messages = Messages(["/home/ann/secret plans/crops.csv has <b>gaps</b>."], ["A repair."])
    zones = pd.concat([record.zones] * 1000)
    text = words(page_of(replace(record, fit=fit, messages=messages, zones=zones)))
    assert "The fit did not converge." in text
    assert not re.search(r"\bnan\b|secret", text)
    assert "Warnings crops.csv has <b>gaps</b>." in text
    assert "8,000 rows" in text
    assert "Only the first 300 rows are shown. For all, see zones.csv" in text


def test_a_model_too_large_to_describe_says_so(record, page_of, monkeypatch):
    monkeypatch.setattr("geoagg.report.page._MOST_CURVES", 1)
    monkeypatch.setattr("geoagg.report.page._MOST_EFFECT_WORK", 1)
    text = words(page_of(record))
    assert "no room to draw soil here" in text
    assert "too large to work them out here" in text


def test_a_page_that_would_be_too_large_holds_coarser_cells(tmp_path, page_of, monkeypatch):
    record = runs.record_of(tmp_path, **runs.settings(tmp_path, {"corn": RISING}))
    noise = np.random.default_rng(0).random((400, 400))
    place = runs.UTM[0], runs.UTM[1] * Affine.scale(1 / 20)
    runs.write_raster(record.cell_maps[None][0].cells, noise, *place)
    record = replace(record, grid=Grid(*place, noise.shape))
    whole = page_of(record)
    assert "every cell of the GeoTIFF, of 50 × 50 m" in words(whole)
    monkeypatch.setattr("geoagg.report.page._MOST_BYTES", room := len(whole) - 10_000)
    assert len(page := page_of(record)) < room
    assert "each block of 2 × 2 cells of the GeoTIFF, or 100 × 100 m" in words(page)

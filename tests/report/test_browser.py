"""The page in Chromium, worked with a mouse, fingers and keys."""

import re
import shutil
from base64 import b64decode
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import rasterio
from matplotlib import colormaps
from playwright.sync_api import expect, sync_playwright

import geoagg
from geoagg.errors import recording
from geoagg.plots.legend import Legend
from geoagg.report.page import write_report
from geoagg.report.record import CellMap
from tests.report import runs

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
WIDE, NARROW = 1280, 390
UNITS, CELLS = 0, 1

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")


class Reader:
    """A place on a screen is given as fractions of its width and height."""

    def __init__(self, page):
        self.page = page

    def spot(self, screen, across, down):
        found = self.page.locator(".screen").nth(screen)
        found.scroll_into_view_if_needed()
        box = found.bounding_box()
        return box["x"] + across * box["width"], box["y"] + down * box["height"]

    def settle(self):
        self.page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")

    def read(self, screen):
        self.settle()
        return self.page.locator("output").nth(screen).locator("b, data").all_text_contents()

    def point(self, screen, across, down):
        self.page.mouse.move(*self.spot(screen, across, down))
        return self.read(UNITS), self.read(CELLS)

    def cell_at(self, screen, across, down):
        return [int(n) for n in re.findall(r"\d+", self.point(screen, across, down)[CELLS][0])]

    def picture(self, screen):
        self.settle()
        url = self.page.locator("canvas.map").nth(screen).evaluate("canvas => canvas.toDataURL()")
        return runs.pixels(b64decode(url.partition(",")[2]))

    def choose(self, menu, index):
        legend = self.page.locator(".viewer .legend").first.element_handle()
        self.page.locator(menu).select_option(index=index)
        legend.wait_for_element_state("hidden")  # it is replaced once the maps are unpacked


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-quic"])


@pytest.fixture
def opened(browser):
    """Opens a report, which must then neither fail, break its policy nor fetch anything."""
    faults, pages = [], []

    def open_report(path, width=WIDE, **options):
        pages.append(page := browser.new_page(viewport={"width": width, "height": 900}, **options))
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda request: request.url == path.as_uri() or faults.append(request))
        page.goto(path.as_uri())
        if options.get("java_script_enabled", True):
            page.wait_for_selector(".live")
        return Reader(page)

    yield open_report
    for page in pages:
        page.close()
    assert not faults


def number(text):
    return float(text.replace(",", "").replace("%", "e-2"))


def assert_reads(text, value):
    assert number(text) == pytest.approx(float(f"{value:.3g}"), rel=1e-9, abs=0)


def band(path, index=1):
    with rasterio.open(path) as dataset:
        return dataset.read(index)


@pytest.mark.parametrize("width", [WIDE, NARROW])
def test_a_county_of_the_corn_run_reads_as_the_geotiff(opened, corn, width):
    reader = opened(corn / "report.html", width)
    expect(reader.page.locator(".resolution")).to_contain_text("every cell of the GeoTIFF")
    reader.page.fill("[name=find]", "19169")
    reader.page.press("[name=find]", "Enter")
    units = pd.read_csv(corn / "units.csv", dtype={"unit": str}).set_index("unit")
    for place in (0.4, 0.4), (0.5, 0.6), (0.62, 0.45):
        (name, published, *_), (where, estimated) = reader.point(CELLS, *place)
        assert name == "19169 (Story)"
        assert_reads(published, units.loc["19169", "observed_share"])
        row, column = map(int, re.findall(r"\d+", where))
        assert_reads(estimated, band(corn / "shares.tif")[row, column])
        with rasterio.open(corn / "shares.tif") as dataset:  # Story County's middle, in EPSG:5070
            assert np.hypot(*np.subtract(dataset.xy(row, column), (208_000, 2_117_000))) < 20_000


@pytest.fixture(scope="module")
def corn(real_data, tmp_path_factory):
    us, out = real_data / "us", tmp_path_factory.mktemp("corn") / "out"
    settings = {"units": us / "counties.gpkg", "id": "GEOID", "table": us / "nass_corn.csv"}
    with recording(silent=True):
        geoagg.downscale(
            **settings,
            year=2012,
            rasters=us / "terrain.tif",
            model="linear",
            calibrate="unit",
            out=out,
        )
    return out


def test_the_pointer_reads_the_chosen_class_in_either_panel(opened, report, record):
    reader, (shares, errors) = opened(report), record.cell_maps[None]
    reader.choose("[name=class]", 1)
    expected = record.units.set_index(["unit", "class"]).loc["u9", record.fit.classes[1]]
    for screen in UNITS, CELLS:
        (name, published, mapped, residual), cell = reader.point(screen, 7.5 / 20, 11.5 / 20)
        assert name == "u9 (</script><!-- <img src=x> 県 9)"
        assert_reads(published, expected["observed_share"])
        assert_reads(mapped, expected["mapped_share"])
        assert_reads(residual, expected["observed_share"] - expected["fitted_share"])
        assert cell[0] == "Row 11, column 7"
        assert_reads(cell[1], band(shares.cells, 2)[11, 7])
        assert_reads(cell[2], band(errors.cells, 2)[11, 7])


def test_the_mouse_moves_both_panels(opened, report):
    reader = opened(report)
    assert reader.cell_at(UNITS, 0.22, 0.22) == [4, 4]
    reader.page.mouse.wheel(0, -200)  # twice as close, about the pointer
    reader.settle()
    assert [reader.cell_at(CELLS, at, at) for at in (0.22, 0.73)] == [[4, 4], [9, 9]]
    reader.page.mouse.down()
    reader.page.mouse.move(*reader.spot(CELLS, 0.23, 0.73), steps=3)
    reader.page.mouse.up()
    assert reader.cell_at(UNITS, 0.23, 0.73) == [9, 9]
    reader.page.get_by_text("Whole map").click()
    assert reader.cell_at(UNITS, 0.23, 0.73) == [14, 4]


def test_keys_move_the_view_and_read_its_centre(opened, report):
    reader = opened(report)
    screen = reader.page.locator(".screen").first
    for key in "+", "+", "ArrowRight", "ArrowUp", "ArrowUp", "ArrowUp", "ArrowUp", "ArrowUp":
        screen.press(key)
    assert reader.read(CELLS)[0] == "Row 8, column 10"  # a cell is now about 115 pixels wide
    screen.press("0")
    assert reader.read(CELLS)[0] == "Row 10, column 10"


def test_fingers_pinch_drag_and_tap(opened, report):
    reader = opened(report, NARROW, has_touch=True)
    device = reader.page.context.new_cdp_session(reader.page)

    def gesture(*moments):
        for n, fingers in enumerate([*moments, []]):
            spots = [dict(zip("xy", reader.spot(CELLS, *at), strict=True)) for at in fingers]
            kind = "touchEnd" if not fingers else "touchMove" if n else "touchStart"
            device.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": spots})
        reader.settle()

    def tap(*at):
        gesture([at])
        return reader.read(CELLS)[0]

    assert tap(0.12, 0.12) == "Row 2, column 2"
    gesture(*([(0.5 - reach, 0.5), (0.5 + reach, 0.5)] for reach in (0.15, 0.25, 0.3)))
    assert tap(0.15, 0.15) == "Row 6, column 6"
    gesture([(0.85, 0.85)], [(0.7, 0.7)], [(0.55, 0.55)])
    assert tap(0.15, 0.15) == "Row 9, column 9"


def test_colours_years_and_borders(opened, tmp_path):
    rising = np.linspace(0.05, 0.8, 16)
    settings = runs.settings(tmp_path, {"corn": rising}) | {"formula": "1", "year": [2020, 2021]}
    early = settings["table"].assign(year=2020, corn=["(D)", *rising[1:] / 2])
    settings["table"] = pd.concat([early, settings["table"].assign(year=2021)])
    write_report(runs.record_of(tmp_path, **settings), tmp_path / "report.html")
    reader = opened(tmp_path / "report.html")
    for year, shares in (1, rising), (0, rising / 2):
        reader.choose("[name=year]", year)
        expected = 255 * colormaps["YlGnBu"](shares[1:] / 0.8)[:, :3]
        for picture in map(reader.picture, (UNITS, CELLS)):
            colours = [runs.centre(picture, unit) for unit in range(1, 16)]
            np.testing.assert_allclose(colours, expected, atol=7)
    assert reader.point(UNITS, 0.1, 0.1)[UNITS][:2] == ["u0", "withheld"]

    def darkest_between_two_pale_units():
        picture = reader.picture(CELLS)
        return picture[len(picture) // 8, 3 * len(picture) // 8 : 5 * len(picture) // 8].min()

    assert darkest_between_two_pale_units() < 150
    reader.page.uncheck("[name=borders]")
    assert darkest_between_two_pale_units() > 150


def test_any_quantity_is_read_at_the_resolution_that_is_stated(
    opened, record, tmp_path, monkeypatch
):
    monkeypatch.setattr("geoagg.report.viewer._MOST_VALUES", 100)
    values = 10 ** np.random.default_rng(0).uniform(-6, 9, (20, 20)).astype(np.float32)
    values[:3, :3], values[:3, 3:6], values[3:6, :3], values[6, 6] = 0, np.nan, -999.7, np.nan
    with rasterio.open(record.cell_maps[None][0].cells) as shares:
        profile = shares.profile
    with rasterio.open(tmp_path / "counts.tif", "w", **profile) as counts:
        counts.write(np.stack([values, values]))
    heads = CellMap("Heads", tmp_path / "counts.tif", Legend("Head a cell", is_fraction=False))
    write_report(replace(record, cell_maps={None: [heads]}), tmp_path / "report.html")
    reader = opened(tmp_path / "report.html")
    expect(reader.page.locator(".resolution")).to_contain_text("3 × 3 cells")
    expect(reader.page.locator(".resolution")).to_contain_text("3,000 × 3,000 m")
    assert reader.point(CELLS, 0.22, 0.05)[CELLS] == ["Rows 0–2, columns 3–5", "–"]
    for row, column in (0, 0), (3, 0), (6, 6), (9, 15), (18, 18):
        where, value = reader.point(CELLS, (column + 0.5) / 20, (row + 0.5) / 20)[CELLS]
        assert where == f"Rows {row}–{min(row + 2, 19)}, columns {column}–{min(column + 2, 19)}"
        assert_reads(value, np.nanmean(values[row : row + 3, column : column + 3]))


def test_names_stay_text(opened, report, record):
    page = opened(report).page
    assert page.title() == record.title
    assert page.locator("[name=class] option").all_text_contents() == record.fit.classes
    assert page.locator("datalist option").last.text_content().endswith("<img src=x> 県 15)")
    assert page.locator("img[src=x], h1 b").count() == 0


def test_the_policy_stops_any_other_script(browser, report, tmp_path):
    intruder = "<script>document.title = 'ran'</script></body>"
    text = report.read_text(encoding="utf-8")
    (tmp_path / "page.html").write_text(text.replace("</body>", intruder), encoding="utf-8")
    page = browser.new_page()
    page.goto((tmp_path / "page.html").as_uri())
    page.wait_for_selector(".live")
    assert page.title() != "ran"
    assert "unsafe" not in page.locator("meta[http-equiv]").get_attribute("content")


@pytest.mark.parametrize(("scripts", "media"), [(False, "screen"), (True, "print")])
def test_pictures_stand_in_without_scripts_and_in_print(opened, report, scripts, media):
    page = opened(report, java_script_enabled=scripts).page
    page.emulate_media(media=media)
    expect(page.locator(".viewer")).to_be_hidden()
    expect(page.locator("img.still:visible")).to_have_count(2 * 4)  # four a class


@pytest.mark.parametrize(("width", "side_by_side"), [(NARROW, False), (WIDE, True)])
def test_the_page_is_whole_and_fits_the_screen(opened, report, width, side_by_side):
    page = opened(report, width).page
    page.locator("details").evaluate_all("folds => folds.forEach(fold => fold.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") == width
    left, right = (screen.bounding_box() for screen in page.locator(".screen").all())
    assert (left["y"] == right["y"]) == side_by_side
    assert all(page.locator("img").evaluate_all("images => images.map(i => i.naturalWidth)"))
    links = page.locator("a").evaluate_all("links => links.map(link => link.hash)")
    assert [page.locator(link).count() for link in links] == [1] * len(links)


@pytest.fixture(scope="module")
def notebook(tmp_path_factory):
    """A long page with two runs' views on it, as in a notebook."""
    folder = tmp_path_factory.mktemp("notebook")
    views = []
    for name in "corn", '"></iframe><script>alert(1)</script>':
        settings = runs.settings(folder, {name: np.linspace(0.05, 0.5, 16)})
        with recording(silent=True):
            views.append(geoagg.downscale(**settings)._repr_html_())
    head = '<!doctype html><meta charset="utf-8"><link rel="icon" href="data:,">'
    path = folder / "notebook.html"
    path.write_text(f'{head}<body class="live">{"".join(views)}', encoding="utf-8")
    return path


@pytest.mark.parametrize("width", [WIDE, NARROW])
def test_two_views_share_a_page(opened, notebook, width):
    page = opened(notebook, width).page
    first, second = page.main_frame.child_frames
    for frame in first, second:
        frame.wait_for_selector(".live")
        assert frame.evaluate("document.documentElement.scrollHeight <= innerHeight")
        assert frame.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert page.locator("script").count() == 0

    # With Ctrl, the wheel zooms the map under the pointer, and no other.
    first.locator(".screen").nth(CELLS).hover()
    page.keyboard.down("Control")
    page.mouse.wheel(0, -200)
    page.keyboard.up("Control")
    expect(first.locator(".zoomed")).to_have_count(1)
    expect(second.locator(".zoomed")).to_have_count(0)

    # Without it, the wheel scrolls the notebook, even over a map that is zoomed.
    page.mouse.wheel(0, 200)
    page.wait_for_function("scrollY > 0")

    second.fill("[name=find]", "u5")
    second.press("[name=find]", "Enter")
    expect(second.locator(".zoomed")).to_have_count(1)


def test_a_view_without_scripts_shows_a_picture(opened, notebook):
    page = opened(notebook, java_script_enabled=False).page
    frame = page.frame_locator("iframe").first
    expect(frame.locator(".still")).to_be_visible()
    expect(frame.locator(".viewer")).to_be_hidden()

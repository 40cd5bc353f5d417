"""Tiles against the raster that they were cut from."""

import numpy as np
import pytest
import rasterio.shutil
from numpy.testing import assert_allclose, assert_array_equal
from shapely import box

from geoagg import GeoaggWarning, Grid, InputError, Layer, overlay
from geoagg.adapters.layers import describe_layers
from geoagg.grid.grid import Window
from tests.adapters.inputs import degrees, km_grid, km_units, metres, on_cells, write
from tests.io.rasters.files import layers_of, values_of

WHOLE = np.random.default_rng(0).uniform(1, 9, (12, 16)).astype("f4")


def cut(folder, values=WHOLE, side=4, margin=0):
    folder.mkdir(exist_ok=True)
    return [
        write(
            folder / f"dem-{top:03}-{left:03}.tif",
            values[top : top + side + margin, left : left + side + margin],
            metres(west=left, north=top),
        )
        for top in range(0, values.shape[0], side)
        for left in range(0, values.shape[1], side)
    ]


@pytest.mark.parametrize("margin", [0, 1])
def test_a_glob_a_folder_and_a_list_are_one_raster(tmp_path, margin):
    tiles = cut(folder := tmp_path / "tiles [1]", margin=margin)
    (folder / "dem-000-000.tif.aux.xml").write_text("<PAMDataset/>")
    (folder / "README.txt").write_text("Tiles")
    for source in folder, folder / "*", tmp_path / "**" / "*.tif", Layer(tiles[::-1]):
        np.testing.assert_equal(layers_of(source), {"dem": WHOLE})
    grid = Grid(4326, degrees(0.02, 5.5, 50), (6, 9))
    expected = on_cells(write(tmp_path / "whole.tif", WHOLE), grid)
    assert np.isfinite(expected).sum() > 20
    assert_allclose(on_cells(tiles, grid), expected, rtol=1e-6)


def test_gaps_are_missing_and_each_tile_has_its_own_nodata(tmp_path):
    tiles = [
        write(tmp_path / "a.tif", np.uint8([[1, 0, 2]]), nodata=0),
        write(tmp_path / "b.tif", np.int16([[-1, 0, -300]]), metres(west=2), nodata=-1),
        write(tmp_path / "c.tif", np.float32([[0.5]]), metres(west=6)),
    ]
    assert_array_equal(values_of(tiles), [[1, np.nan, 2, 0, -300, np.nan, 0.5]])


def bordered(folder, border):
    """Two tiles of WHOLE, each of which ends in two columns of `border` on its neighbour."""
    west, east = WHOLE[:, :10].copy(), WHOLE[:, 6:].copy()
    west[:, -2:] = east[:, :2] = border
    return [write(folder / "west.tif", west), write(folder / "east.tif", east, metres(west=6))]


def test_a_border_of_zeros_does_not_hide_its_neighbour(tmp_path):
    tiles = bordered(tmp_path, 0)
    for order in tiles, tiles[::-1]:
        with pytest.warns(GeoaggWarning, match="some hold 0.*nodata=0"):
            assert_array_equal(on_cells(order, km_grid(12, 16), tile=5), WHOLE)
    assert_array_equal(values_of(Layer(tiles, nodata=0)), WHOLE)


def test_tiles_that_disagree_are_warned_of_unless_by_a_fill_value(tmp_path):
    with pytest.warns(GeoaggWarning, match="disagree where they overlap"):
        values_of(bordered(tmp_path, 4.5))
    with pytest.warns(GeoaggWarning, match="holds -9999") as said:
        assert_array_equal(values_of(bordered(tmp_path, -9999)), WHOLE)
    assert len(said) == 1


def test_a_block_opens_only_its_own_tiles(tmp_path, monkeypatch):
    values = np.arange(16 * 26, dtype="f4").reshape(16, 26)
    cut(tmp_path, values, side=2)
    (layer,) = describe_layers(tmp_path)
    opened, real = [], rasterio.open
    monkeypatch.setattr(rasterio, "open", lambda path, **k: opened.append(path) or real(path, **k))
    assert_array_equal(layer.read(Window(11, 21, 13, 23)), values[11:13, 21:23])
    assert len(opened) == 4


def test_countries_may_lie_within_each_other_s_bounds(tmp_path):
    around = np.float32([[1, 1, 1], [1, -1, 1], [1, 1, 1]])
    write(tmp_path / "zaf.tif", around, nodata=-1)
    write(tmp_path / "lso.tif", np.float32([[5]]), metres(west=1, north=1), nodata=-1)
    assert_array_equal(values_of(tmp_path), np.where(around < 0, 5, 1))


def test_tiles_that_are_listed_as_layers_are_pointed_out(tmp_path):
    with pytest.warns(GeoaggWarning, match="hardly overlap.*a list under one name"):
        describe_layers(cut(tmp_path))


def test_files_on_the_same_ground_are_layers(tmp_path):
    write(tmp_path / "rain.tif", WHOLE)
    write(tmp_path / "heat.tif", -WHOLE[:6], metres(500))
    np.testing.assert_equal(layers_of(tmp_path), {"heat": -WHOLE[:6], "rain": WHOLE})
    rasterio.shutil.copy(tmp_path / "rain.tif", tmp_path / "snow.vrt", driver="VRT")
    assert list(layers_of(Layer([tmp_path / "heat.tif", tmp_path / "snow.vrt"]))) == [
        "heat",
        "snow",
    ]


@pytest.mark.parametrize(
    ("values", "place", "message"),
    [
        (WHOLE, {}, "cover the same ground"),
        (-WHOLE[:6], {}, "cover the same ground"),
        (WHOLE, {"transform": metres(west=16.5)}, "do not line up.*gdalbuildvrt"),
        (WHOLE, {"transform": metres(1500, west=16)}, "do not line up"),
        (WHOLE, {"transform": metres(west=16), "crs": 32632}, "UTM zone 32N.*gdalwarp"),
        ([WHOLE] * 2, {"transform": metres(west=16)}, "differ in their bands"),
    ],
)
def test_what_is_no_tile_is_refused(tmp_path, values, place, message):
    files = write(tmp_path / "a.tif", WHOLE), write(tmp_path / "b.tif", values, **place)
    with pytest.raises(InputError, match=message):
        values_of(files)


def test_a_mask_and_a_grid_may_be_tiled_and_a_changed_tile_is_refused(tmp_path):
    tiles = cut(tmp_path, WHOLE / 10)
    ds = overlay(None, km_units(box(0, 0, 16, 12)), grid=tiles, mask=tmp_path)
    assert Grid.of(ds).shape == km_grid(12, 16).shape
    assert float(ds["area"].sum()) == pytest.approx(1e5 * WHOLE.sum(), rel=1e-5)
    write(tiles[5], np.ones((5, 5)))
    with pytest.raises(InputError, match="has changed"):
        ds.compute()


def test_a_mask_that_lacks_a_tile_is_warned_of(tmp_path):
    tiles = cut(tmp_path / "tiles", np.ones_like(WHOLE))
    layer = write(tmp_path / "whole.tif", WHOLE)
    units = km_units(box(0, 0, 4, 4), box(12, 0, 16, 4), box(0, 8, 4, 12))
    overlay(layer, units, mask=Layer(tiles))
    with pytest.warns(GeoaggWarning, match="does not reach all of 1 unit"):
        overlay(layer, units, mask=Layer(tiles[1:]))


@pytest.mark.parametrize(("west", "options"), [(4, {}), (0, {"mean": "file"})])
def test_files_in_different_units_are_not_joined_in_silence(tmp_path, west, options):
    for unit, left in ("K", 0), ("degC", west):
        path = write(tmp_path / f"{unit}.tif", WHOLE[:4, :4], metres(west=left))
        with rasterio.open(path, "r+") as file:
            file.units = (unit,)
    with pytest.warns(GeoaggWarning, match="is in 'K'.*is in 'degC'"):
        describe_layers(Layer(tmp_path, **options))

from itertools import product

import numpy as np
import pyproj
import pytest
import shapely
from affine import Affine
from shapely import box

from geoagg import Grid, InputError, Layer, overlay
from geoagg.adapters.pixels import resampling
from geoagg.grid.grid import apply
from geoagg.io.rasters.gdal import GdalRaster
from tests.adapters.inputs import (
    NORTH,
    WEST,
    degrees,
    km_grid,
    km_units,
    metres,
    on_cells,
    write,
)

NAN = np.nan


def centres(transform, shape):
    return apply(transform, *np.meshgrid(np.arange(shape[1]) + 0.5, np.arange(shape[0]) + 0.5))


@pytest.mark.parametrize("factor", [2, 5, 1000])
def test_going_coarser_gives_exact_block_means(tmp_path, factor):
    values = np.random.default_rng(0).integers(0, 255, (factor, 3 * factor), np.uint8)
    raster = write(tmp_path / "a.tif", values, metres(1000 / factor))
    expected = values.reshape(1, factor, 3, factor).mean(axis=(1, 3))
    np.testing.assert_allclose(on_cells(Layer(raster, nodata=NAN), km_grid(1, 3)), expected, 1e-6)


def test_means_under_a_rotated_raster_weigh_by_true_overlap(tmp_path):
    values = np.random.default_rng(1).random((20, 20))
    transform = Affine(320, 240, WEST - 4000, 240, -320, NORTH - 500)
    x, y = apply(transform, *np.meshgrid(np.arange(21), np.arange(21)))
    corners = np.stack([x, y], axis=-1)
    rings = [corners[:-1, :-1], corners[1:, :-1], corners[1:, 1:], corners[:-1, 1:]]
    cell = box(WEST + 1000, NORTH - 2000, WEST + 2000, NORTH - 1000)
    weights = shapely.area(shapely.intersection(shapely.polygons(np.stack(rings, axis=2)), cell))
    found = on_cells(write(tmp_path / "a.tif", values, transform), km_grid(2, 2))
    assert found[1, 1] == pytest.approx(np.average(values, weights=weights))


def test_a_rotated_first_raster_gives_a_north_up_grid(tmp_path):
    transform = Affine(800, 600, WEST - 10_000, 600, -800, NORTH - 3000)
    raster = write(tmp_path / "east.tif", centres(transform, (20, 20))[0], transform)
    ds = overlay(raster, km_units(box(1, 2, 5, 6)))
    grid = Grid.of(ds)
    assert (grid.transform.b, grid.transform.a) == (0, pytest.approx(1000))
    np.testing.assert_allclose(
        ds["east"], centres(grid.transform, grid.shape)[0].flat[ds["cell"].values]
    )


def test_going_finer_across_crss_reproduces_a_plane(tmp_path):
    lon, lat = centres(degrees(0.5, 0, 55), (20, 20))
    raster = write(tmp_path / "a.tif", 3 * lon - lat, degrees(0.5, 0, 55), 4326)
    grid = km_grid(150, 150)
    to_degrees = pyproj.Transformer.from_crs(3035, 4326, always_xy=True)
    lon, lat = to_degrees.transform(*centres(grid.transform, grid.shape))
    np.testing.assert_allclose(on_cells(raster, grid), 3 * lon - lat, atol=5e-6)


def test_a_cell_is_missing_only_if_it_overlaps_no_data(tmp_path):
    raster = write(tmp_path / "a.tif", [[7, NAN]], metres(2200))
    np.testing.assert_allclose(on_cells(raster, km_grid(1, 6)), [[7, 7, 7, NAN, NAN, NAN]])
    coded = on_cells(raster, km_grid(1, 6), categorical=["v"])
    np.testing.assert_array_equal(coded, [[7, 7, 7, NAN, NAN, NAN]])


def test_means_leave_out_missing_cells_and_the_world_beyond_the_edge(tmp_path):
    raster = write(tmp_path / "a.tif", [[0, 10, NAN], [0, 10, 300]], metres(400, 0.2))
    np.testing.assert_allclose(on_cells(raster, km_grid(1, 3)), [[5, 300, NAN]])


def test_codes_are_never_averaged_nor_rounded(tmp_path):
    big = 123_456_789
    codes = np.int32([[big, big, 1, 5], [big + 2, 3, 5, 1]])
    raster = write(tmp_path / "a.tif", codes, metres(500))
    assert on_cells(raster, km_grid(1, 2), categorical=["v"]).tolist() == [[big, 1]]
    finer = on_cells(Layer(raster, categorical=True), Grid(3035, metres(250), (4, 8)))
    np.testing.assert_array_equal(finer, codes.repeat(2, axis=0).repeat(2, axis=1))


def test_the_mode_goes_by_area(tmp_path):
    raster = write(tmp_path / "a.tif", np.uint8([[1, 2, 1]] * 2), metres(700, -0.55))
    assert on_cells(raster, km_grid(1, 1), categorical="v").item() == 2


def test_integers_are_not_taken_for_categories(tmp_path):
    raster = write(tmp_path / "a.tif", np.uint8([[0, 0], [0, 1]]), metres(500))
    assert on_cells(raster, km_grid(1, 1)).item() == 0.25


@pytest.mark.parametrize("size", [0.004, 0.05])
def test_counts_keep_their_total(tmp_path, size):
    people = np.random.default_rng(2).integers(0, 200, (6, 6), np.uint8)
    raster = write(tmp_path / "a.tif", people, degrees(size, 5.7, 49.9), 4326)
    found = on_cells(Layer(raster, counts=True), km_grid(60, 60))
    assert np.nansum(found) == pytest.approx(people.sum(), rel=1e-6)


def test_land_cover_gives_class_fractions_and_a_mask(tmp_path):
    cover = np.uint8([[81, 82, 11, 0], [82, 41, 82, 0]])
    raster = write(tmp_path / "cover.tif", cover, metres(500), nodata=0)
    ds = overlay(
        [Layer(raster, fractions=[81, 82]), {"crop": Layer(raster, codes=[81, 82])}],
        km_units(box(0, 0, 2, 1)),
        grid=km_grid(1, 2),
        mask=Layer(raster, codes=[81, 82]),
    )
    assert ds["cover_81"].values.tolist() == [0.25, 0]
    assert ds["cover_82"].values.tolist() == [0.5, 0.5]
    assert ds["crop"].values.tolist() == [0.75, 0.5]
    np.testing.assert_allclose(ds["area"], [750_000, 250_000], rtol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "parts"), [("uint8", 1), ("uint8", 20), ("int16", 20), ("float32", 20)]
)
def test_fractions_of_many_classes_in_two_bands_are_block_means(tmp_path, dtype, parts):
    codes = list(range(-5, 35) if dtype != "uint8" else range(40))
    cover = np.random.default_rng(6).choice([*codes, 50, 99], (2, 280, 280)).astype(dtype)
    raster = write(tmp_path / "a.tif", cover, metres(1000 / parts), nodata=99)
    side = 280 // parts
    ds = overlay(
        Layer(raster, fractions=codes[::-1]), km_units(box(0, 0, 14, 14)), grid=km_grid(14, 14)
    ).compute()
    blocks = cover.reshape(2, side, parts, side, parts)[:, :14, :, :14]
    for band, code in product([0, 1], codes):
        with np.errstate(invalid="ignore"):
            expected = (blocks[band] == code).sum((1, 3)) / (blocks[band] != 99).sum((1, 3))
        np.testing.assert_allclose(ds[f"a_{band + 1}_{code}"], expected.ravel(), atol=1e-7)


def test_fractions_in_another_crs_are_means_of_ones_and_zeros(tmp_path, monkeypatch):
    cover = np.random.default_rng(7).integers(0, 6, (150, 150), np.uint8)
    place = degrees(0.002, 5.55, 50), 4326
    ones = write(tmp_path / "ones.tif", np.where(cover, np.isin(cover, [2, 5]), NAN), *place)
    expected = on_cells(ones, km_grid(30, 30))
    monkeypatch.setattr(resampling, "_TASK_CELLS", 5000)
    monkeypatch.setattr(resampling, "_WARP_VALUES", 500)
    coded = Layer(write(tmp_path / "cover.tif", cover, *place, nodata=0), codes=[2, 5])
    np.testing.assert_allclose(on_cells(coded, km_grid(30, 30), tile=17), expected, atol=1e-7)
    assert 400 < np.isfinite(expected).sum() < 900


@pytest.mark.filterwarnings("ignore:The mask .* does not reach")
@pytest.mark.parametrize("size", [1000, 2000])
def test_where_a_mask_is_missing_nothing_is_available(tmp_path, size):
    mask = write(tmp_path / "mask.tif", [[0.5, NAN]], metres(size))
    expected = np.repeat([5e5, 0, 0, 0, 0, 0], size // 1000)[:6]
    np.testing.assert_allclose(on_cells(None, km_grid(1, 6), "area", mask=mask)[0], expected, 1e-6)


@pytest.mark.parametrize("value", [-0.5, 100])
def test_a_mask_beyond_0_to_1_is_refused(tmp_path, value):
    mask = write(tmp_path / "mask.tif", [[0.5, value]])
    with pytest.raises(InputError, match=f"mask.tif holds {value}"):
        overlay(None, km_units(box(0, 0, 1, 1)), grid=mask, mask=mask)


def test_a_bad_mask_value_that_the_sample_misses_is_still_refused(tmp_path):
    values = np.ones((1100, 1100), np.uint8)
    values[2, 900] = 2
    mask = write(tmp_path / "mask.tif", values, compress="zstd")
    ds = overlay(None, km_units(box(890, 0, 910, 5)), grid=mask, mask=mask)
    with pytest.raises(InputError, match="holds 2"):
        ds.compute()


@pytest.mark.parametrize("size", [0.003, 0.04])
@pytest.mark.parametrize("options", [{}, {"categorical": ["v"]}, {"fill_gaps": 3}], ids=str)
def test_values_do_not_depend_on_tiles_or_read_sizes(tmp_path, monkeypatch, size, options):
    rng = np.random.default_rng(3)
    values = rng.integers(0, 5, (100, 100)).astype(float)
    values[rng.random(values.shape) < 0.4] = NAN
    raster = write(tmp_path / "a.tif", values, degrees(size, 5.55, 50), 4326)
    whole = on_cells(raster, km_grid(30, 30), **options)
    monkeypatch.setattr(resampling, "_TASK_CELLS", 1000)
    monkeypatch.setattr(resampling, "_WARP_VALUES", 500)
    pieces = on_cells(raster, km_grid(30, 30), tile=13, **options)
    np.testing.assert_allclose(pieces, whole, atol=1e-9)
    assert np.isfinite(whole).sum() > 400


def test_gaps_are_filled_from_the_nearest_cell_within_reach(tmp_path):
    raster = write(tmp_path / "a.tif", [[1, NAN, NAN, NAN, NAN, NAN, 2]])
    filled = on_cells(raster, km_grid(1, 7), fill_gaps=2, tile=2)
    np.testing.assert_array_equal(filled, [[1, 1, 1, NAN, 2, 2, 2]])


@pytest.mark.parametrize("west", [0, -180, -0.5])
@pytest.mark.parametrize(
    "grid",
    [
        Grid(4326, degrees(1, -5, 5), (3, 10)),
        Grid(4326, degrees(0.7, 175, 5), (3, 15)),
        Grid(4326, degrees(2, -180, 4), (1, 180)),
        Grid(3832, degrees(50_000, 3e6, 3e5), (3, 15)),
        Grid(3857, degrees(50_000, -4e5, 3e5), (3, 15)),
        Grid(3413, degrees(200_000, -1_950_000, 1_950_000), (20, 20)),
    ],
)
def test_global_rasters_continue_across_their_seam(tmp_path, west, grid):
    def wave(lon, lat):
        return np.sin(np.radians(lon + 30)) * np.cos(np.radians(lat))

    transform = degrees(1, west, 90)
    raster = write(tmp_path / "a.tif", wave(*centres(transform, (180, 360))), transform, 4326)
    to_degrees = pyproj.Transformer.from_crs(grid.crs, 4326, always_xy=True)
    expected = wave(*to_degrees.transform(*centres(grid.transform, grid.shape)))
    tolerance = 0.02 if grid.shape == (20, 20) else 0.002
    np.testing.assert_allclose(on_cells(raster, grid), expected, atol=tolerance)


def test_grids_that_differ_by_rounding_are_read_without_warping(tmp_path):
    values = np.random.default_rng(4).random((4, 4))
    raster = write(tmp_path / "a.tif", values, metres(1000 + 1e-7, -1 + 1e-7, -1))
    np.testing.assert_array_equal(on_cells(raster, km_grid(3, 3)), values[1:, 1:])


def test_each_strip_of_a_file_is_read_once(tmp_path, monkeypatch):
    values = np.random.default_rng(5).random((8, 64))
    raster = write(tmp_path / "a.tif", values, blockysize=1)
    ds = overlay(raster, km_units(box(0, 0, 64, 8)), tile=4)
    reads, read = [], GdalRaster._read
    monkeypatch.setattr(GdalRaster, "_read", lambda r, *at: reads.append(at) or read(r, *at))
    np.testing.assert_array_equal(ds["a"], values.flat[ds["cell"].values])
    assert len(reads) == 2

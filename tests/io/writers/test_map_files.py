import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import dask
import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from distributed import Client, LocalCluster
from rio_cogeo.cogeo import cog_validate

import geoagg
from geoagg.io.writers.geotiff import write_geotiff_and_sum
from geoagg.io.writers.qgis import write_qgis_style
from geoagg.progress import listening
from tests.io.writers.predictions import TRANSFORM, assert_same_map, expected_map, random_prediction

WRITERS = {"tif": geoagg.write_geotiff, "nc": geoagg.write_netcdf, "zarr": geoagg.write_zarr}


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read()


def test_geotiff_is_a_valid_cog_from_one_pass(tmp_path):
    prediction, calls, stages = random_prediction(), [], []
    lazy = prediction.chunk(member=1000)
    lazy.data = lazy.data.map_blocks(lambda x: calls.append(1) or x, meta=np.eye(0))
    with listening(lambda *stage: stages.append(stage)):
        sums = write_geotiff_and_sum(lazy, tmp_path / "s.tif", area_path=tmp_path / "a.tif")

    assert len(calls) == 6
    assert ("Writing the map", 5, 5) in stages
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tif", "s.tif"]
    shares, area = expected_map(prediction)
    assert_same_map(read(tmp_path / "s.tif"), shares)
    assert_same_map(read(tmp_path / "a.tif")[0], area)
    assert cog_validate(tmp_path / "s.tif", strict=True, quiet=True)[0]
    with rasterio.open(tmp_path / "s.tif") as dataset:
        assert dataset.descriptions == ("corn", "maïs & <b>")
        assert (dataset.crs.to_epsg(), dataset.transform) == (5070, TRANSFORM)
        assert dataset.dtypes[0] == "float32"
        assert np.isnan(dataset.nodata)
        assert dataset.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    weight = prediction["area"].values * prediction.notnull().values[:, 0]
    np.testing.assert_allclose(sums.area, np.bincount(prediction["unit"], weight))
    amount = weight * prediction.fillna(0).values[:, 1]
    np.testing.assert_allclose(sums.amounts[:, 1], np.bincount(prediction["unit"], amount))


def test_each_of_many_classes_has_tiles_of_its_own(tmp_path):
    prediction = random_prediction((40, 1100), classes="abcde")
    prediction[:, 3] = np.nan
    geoagg.write_geotiff(prediction, path := tmp_path / "s.tif")
    assert cog_validate(path, strict=True, quiet=True)[0]
    with rasterio.open(path) as dataset:
        assert (dataset.profile["interleave"], dataset.overviews(5)) == ("band", [2, 4])
        assert_same_map(dataset.read(), geoagg.to_raster(prediction).values)
    with rasterio.open(path, overview_level=0) as dataset:
        assert (dataset.block_shapes[0], dataset.compression.name) == ((512, 512), "deflate")


def test_overviews_average_the_cells_that_have_a_value(tmp_path):
    prediction = random_prediction((8, 1024))
    geoagg.write_geotiff(prediction, tmp_path / "s.tif")
    expected = geoagg.to_raster(prediction).compute().coarsen(y=2, x=2).mean()
    with rasterio.open(tmp_path / "s.tif", overview_level=0) as dataset:
        assert_same_map(dataset.read(), expected.values)


def test_a_cluster_writes_the_same_map(tmp_path):
    prediction = random_prediction((40, 2100))
    cluster = LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None, processes=True)
    with cluster, Client(cluster):
        geoagg.write_geotiff(prediction.chunk(member=2000), tmp_path / "s.tif")
    assert_same_map(read(tmp_path / "s.tif"), expected_map(prediction)[0])


@pytest.mark.parametrize("scheduler", ["sync", lambda graph, keys, **_: dask.get(graph, keys)])
def test_other_schedulers_write_the_same_map(tmp_path, scheduler):
    prediction = random_prediction((40, 2100))
    with dask.config.set(scheduler=scheduler):
        geoagg.write_geotiff(prediction, tmp_path / "s.tif")
    assert_same_map(read(tmp_path / "s.tif"), expected_map(prediction)[0])


@pytest.mark.parametrize(
    ("change", "moved"),
    [
        (lambda r: r, Affine.identity()),
        (lambda r: r.isel(x=slice(3, None), y=slice(2, 9)), Affine.translation(3, 2)),
        (lambda r: r.coarsen(x=2, y=2).mean(), Affine.scale(2)),
    ],
)
@pytest.mark.parametrize("flip", [1, -1])
def test_a_raster_is_written_where_its_coordinates_say(tmp_path, change, moved, flip):
    raster = change(geoagg.to_raster(random_prediction((20, 1100))).compute())
    geoagg.write_geotiff(raster.isel(y=slice(None, None, flip)), tmp_path / "s.tif")
    assert_same_map(read(tmp_path / "s.tif"), raster.values)
    with rasterio.open(tmp_path / "s.tif") as dataset:
        assert dataset.transform.almost_equals(TRANSFORM * moved)


def test_bad_arguments_are_refused(tmp_path):
    prediction, path = random_prediction((5, 9)), tmp_path / "s.tif"
    raster = geoagg.to_raster(prediction)
    with pytest.raises(geoagg.InputError, match="evenly spaced"):
        geoagg.write_geotiff(raster.isel(x=[0, 1, 7]), path)
    with pytest.raises(geoagg.InputError, match="prediction itself"):
        geoagg.write_geotiff(raster, path, area_path=tmp_path / "a.tif")
    with pytest.raises(geoagg.InputError, match="both"):
        geoagg.write_geotiff(prediction, path, area_path=path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
@pytest.mark.parametrize("epsg", [5070, 4326])
def test_multidimensional_files_reopen_with_their_grid(tmp_path, suffix, epsg):
    prediction = random_prediction((1030, 1100), epsg=epsg)
    paths = tmp_path / f"s.{suffix}", tmp_path / f"a.{suffix}"
    WRITERS[suffix](prediction.chunk(member=2000), paths[0], area_path=paths[1])
    for path, expected in zip(paths, expected_map(prediction), strict=True):
        with xr.open_dataarray(path, decode_coords="all") as raster:
            assert_same_map(raster, expected)
            assert (raster.rio.crs.to_epsg(), raster.rio.transform()) == (epsg, TRANSFORM)
    with xr.open_dataset(paths[0]) as dataset:
        assert list(dataset["share"]["class"].values) == ["corn", "maïs & <b>"]
        assert dataset["share"].rio.crs.to_epsg() == epsg


def test_netcdf_keeps_to_cf_and_names_its_bands_for_gdal(tmp_path):
    prediction = random_prediction((5, 9))
    geoagg.write_netcdf(prediction, path := tmp_path / "s.nc")
    with netCDF4.Dataset(path) as dataset:
        types = {name: np.dtype(one.dtype).str[1:] for name, one in dataset.variables.items()}
        assert types == {"y": "f8", "x": "f8", "spatial_ref": "i4", "class": "S1", "share": "f4"}
        assert (dataset["share"].units, dataset["share"].long_name) == ("1", "share")
    for address in path, f'NETCDF:"{path}":share':
        with rasterio.open(address) as dataset:
            assert dataset.descriptions == ("corn", "maïs & <b>")
            assert dataset.tags()["NETCDF_DIM_EXTRA"] == "{}"  # so QGIS shows the descriptions
            assert_same_map(dataset.read(), expected_map(prediction)[0])


def test_netcdf_is_written_below_a_name_that_its_library_garbles(tmp_path, monkeypatch):
    def as_on_windows(path, mode):
        return create(str(path).encode().decode("cp1252"), mode)

    create, path, here = netCDF4.Dataset, tmp_path / "José" / "maïs.nc", Path.cwd()
    with monkeypatch.context() as patch:
        patch.setattr(netCDF4, "Dataset", as_on_windows)
        geoagg.write_netcdf(random_prediction((5, 9)), path)
    assert Path.cwd() == here
    assert sorted(file.name for file in path.parent.iterdir()) == ["maïs.nc", "maïs.nc.aux.xml"]
    assert_same_map(read(path), expected_map(random_prediction((5, 9)))[0])


def test_a_map_and_its_area_are_both_kept_if_one_cannot_be_placed(tmp_path, hold_open):
    prediction = random_prediction((5, 9))
    with (
        listening(lambda *_: hold_open("a.tif")),
        pytest.raises(geoagg.GeoaggError, match=r"a\.tif.*geoagg-results\. s\.tif.*results-2"),
    ):
        geoagg.write_geotiff(prediction, tmp_path / "s.tif", area_path=tmp_path / "a.tif")
    assert_same_map(read(tmp_path / "geoagg-results-2" / "s.tif"), expected_map(prediction)[0])
    assert_same_map(read(tmp_path / "geoagg-results" / "a.tif")[0], expected_map(prediction)[1])


@pytest.mark.parametrize("suffix", WRITERS)
def test_an_earlier_map_is_replaced_only_on_request_and_success(tmp_path, suffix):
    def content():
        return {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    def fail(values):
        raise ZeroDivisionError

    prediction, path = random_prediction((5, 9)).chunk(member=3000), tmp_path / f"s.{suffix}"
    WRITERS[suffix](prediction, path)
    before = content()
    with pytest.raises(geoagg.InputError, match="overwrite"):
        WRITERS[suffix](prediction, path)
    broken = prediction.copy(data=prediction.data.map_blocks(fail, meta=np.eye(0)))
    with pytest.raises(ZeroDivisionError):
        WRITERS[suffix](broken, path, overwrite=True)
    assert content() == before
    WRITERS[suffix](prediction / 2, path, overwrite=True)
    assert content() != before
    assert set(tmp_path.iterdir()) - {tmp_path / "s.nc.aux.xml"} == {path}


FULL_DISK = """
import json, resource, sys
from pathlib import Path
import geoagg
from geoagg.progress import listening
from predictions import random_prediction

def limit(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))

prediction, outcomes = random_prediction((300, 600), 300_000), []
for writer, name, stage, size in json.loads(sys.argv[2]):
    path = Path(sys.argv[1], name)
    getattr(geoagg, writer)(prediction, path, overwrite=True)
    size = size or max(file.stat().st_size for file in [path, *path.glob("*/*")])
    before = path.stat().st_ino
    for fraction in 0.001, 0.3, 0.7, 0.99:
        with listening(lambda now, *_: now.startswith(stage) and limit(int(size * fraction))):
            try:
                getattr(geoagg, writer)(prediction, path, overwrite=True)
            except geoagg.GeoaggError as error:
                outcomes.append("disk full" in str(error) and path.stat().st_ino == before)
        limit(resource.getrlimit(resource.RLIMIT_FSIZE)[1])
print(json.dumps(outcomes))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_full_disk_is_an_error_at_every_stage(tmp_path):
    cases = [
        ("write_geotiff", "s.tif", "Writing", None),
        ("write_geotiff", "s.tif", "Compressing", None),
        ("write_geotiff", "s.tif", "Compressing", 4_500_000),  # runs out among the overviews
        ("write_netcdf", "s.nc", "Writing", None),
        ("write_zarr", "s.zarr", "Writing", None),
    ]
    command = [sys.executable, "-c", FULL_DISK, tmp_path, json.dumps(cases)]
    run = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parent)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout) == [True] * 20
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "s.nc",
        "s.nc.aux.xml",
        "s.tif",
        "s.zarr",
    ]


def test_qgis_style_spans_the_first_class_and_keeps_its_name_as_text(tmp_path):
    prediction = random_prediction((40, 40), classes=['"><x/>&', "b"]) * 0.38
    geoagg.write_geotiff(prediction, tmp_path / "shares.tif")
    assert write_qgis_style(tmp_path / "shares.tif") == tmp_path / "shares.qml"
    items = ElementTree.parse(tmp_path / "shares.qml").findall("pipe/rasterrenderer/*/*/item")
    assert [float(item.get("value")) for item in items] == [0, 0.1, 0.2, 0.3, 0.4]
    assert items[-1].get("label") == '40% "><x/>&'

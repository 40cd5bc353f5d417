import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Geod, Transformer

import geoagg
from geoagg import GeoaggWarning, InputError, overlay_points

BOXES = {"01003": (-94, 40, -93, 41), "01001": (-95, 40, -94, 41), "01005": (-93, 40, -92, 41)}


@pytest.fixture
def units():
    shapes = [shapely.box(*bounds) for bounds in BOXES.values()]
    return gpd.GeoDataFrame({"GEOID": list(BOXES)}, geometry=shapes, crs=4326)


@pytest.fixture
def table():
    columns = {"lon": [-94.5, -93.5, -93.25], "lat": [40.5, 40.25, 40.75], "size": [1.5, 2, 4]}
    return pd.DataFrame(columns)


def unit_of(ds):
    return list(ds.indexes["unit_id"][ds["unit"].values])


def write_raster(path, values, transform, crs, **options):
    count, height, width = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, values.dtype, **options
    ) as raster:
        raster.write(values)
    return path


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "fgb", "parquet", "shp.zip"])
def test_any_vector_file_in_any_crs(tmp_path, units, table, suffix):
    shapes = gpd.points_from_xy(table.lon, table.lat, z=table["size"])
    points = gpd.GeoDataFrame(table[["size"]], geometry=shapes, crs=4326).to_crs(5070)
    path = tmp_path / f"points.{suffix}"
    points.to_parquet(path) if suffix == "parquet" else points.to_file(path)
    ds = overlay_points(path, units)
    assert dict(zip(ds["size"].values, unit_of(ds), strict=True)) == {
        1.5: "01001",
        2: "01003",
        4: "01003",
    }


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_table_with_longitude_and_latitude(tmp_path, units, table, suffix):
    path = tmp_path / f"points.{suffix}"
    table = table.rename(columns={"lon": "Longitude", "lat": "LAT"})
    getattr(table, f"to_{suffix.replace('xlsx', 'excel')}")(path, index=False)
    ds = overlay_points(path, units, area="size")
    assert unit_of(ds) == ["01001", "01003", "01003"]
    assert_array_equal(ds["area"], [1.5, 2, 4])
    assert list(ds.indexes["unit_id"]) == list(BOXES)
    assert_allclose(ds["unit_lon"], [-93.5, -94.5, -92.5])


def test_projected_coordinates_need_their_crs(units, table):
    x, y = Transformer.from_crs(4326, 5070, always_xy=True).transform(table.lon, table.lat)
    named, usual = pd.DataFrame({"E": x, "N": y}), pd.DataFrame({"x": x, "y": y})
    for ds in (
        overlay_points(named, units, coordinates=("E", "N"), crs=5070),
        overlay_points(usual, units, crs=5070),
    ):
        assert unit_of(ds) == ["01001", "01003", "01003"]
    with pytest.raises(InputError, match="no CRS for E, N"):
        overlay_points(named, units, coordinates=("E", "N"))
    with pytest.raises(InputError, match=r"Nor has it coordinates.*crs="):
        overlay_points(usual, units)


def test_a_point_on_a_border_has_one_unit_whatever_the_order_of_the_polygons(units):
    points = pd.DataFrame({"lon": [-94, -93, -94, -92, 266], "lat": [40.5, 40.5, 41, 40, 40.5]})
    expected = ["01001", "01003", "01001", "01005", "01001"]
    assert unit_of(overlay_points(points, units)) == expected
    assert unit_of(overlay_points(points, units[::-1])) == expected


def test_points_outside_are_reported_or_snapped_by_ground_distance(units, table):
    # One point 900 m west of the first box, and one 1,100 m north of the last.
    lon, lat, _ = Geod(ellps="WGS84").fwd([-95, -92.5], [40.5, 41], [270, 0], [900, 1100])
    points = pd.concat([pd.DataFrame({"lon": lon, "lat": lat}), table])
    with pytest.warns(GeoaggWarning, match=r"2 points outside every unit \(counting from 0: 0, 1"):
        assert_array_equal(overlay_points(points, units)["member"], [2, 3, 4])
    with pytest.warns(GeoaggWarning, match=r"1 point outside .* a larger snap"):
        assert_array_equal(overlay_points(points, units, snap=1000)["member"], [0, 2, 3, 4])
    assert unit_of(overlay_points(points, units, snap=1110))[:2] == ["01001", "01005"]


def test_a_point_without_coordinates_is_reported(units, table):
    table.loc[1, "lat"] = np.nan
    with pytest.warns(GeoaggWarning, match="1 point without coordinates"):
        assert_array_equal(overlay_points(table, units)["size"], [1.5, 4])


def test_slips_in_coordinates_are_diagnosed(units, table):
    with pytest.raises(InputError, match="look swapped"):
        overlay_points(table.assign(lon=table.lat, lat=table.lon), units)
    # Here both orders are places on earth.
    eastern = units.set_geometry(units.translate(xoff=104))
    with pytest.raises(InputError, match="100% would with x and y swapped"):
        overlay_points(table.assign(lon=table.lat, lat=table.lon + 104), eastern)
    with pytest.raises(InputError, match="west of Greenwich"):
        overlay_points(table.assign(lon=-table.lon), units)
    with pytest.raises(InputError, match=r"No point lies in a unit.*x -95 to -92"):
        overlay_points(table.assign(lat=5), units)
    with pytest.raises(InputError, match="'40 30 N' for point 0"):
        overlay_points(table.assign(lat="40 30 N"), units)
    with pytest.raises(InputError, match="hold Polygon and not one point each"):
        overlay_points(units, units)


def test_a_code_is_enough(units):
    records = pd.DataFrame({"geoid": [1005, 1001, 1005], "size": [1, 2, 3]})
    assert unit_of(overlay_points(records, None)) == [1005, 1001, 1005]
    assert unit_of(overlay_points(records, units)) == ["01005", "01001", "01005"]
    with pytest.warns(GeoaggWarning, match="1 point whose geoid is no unit's: 9999"):
        assert overlay_points(records.replace(1001, 9999), units).sizes["member"] == 2


def test_a_code_that_contradicts_the_place_is_reported(units, table):
    table["GEOID"] = ["01001", "01005", "01003"]
    with pytest.warns(GeoaggWarning, match="point 1: in 01003, not 01005.*assign=.code"):
        assert unit_of(overlay_points(table, units))[1] == "01003"
    assert unit_of(overlay_points(table, units, assign="place"))[1] == "01003"
    assert unit_of(overlay_points(table, units, assign="code"))[1] == "01005"


def test_further_columns_split_a_polygon(units, table):
    ds = overlay_points(
        table.assign(Crop=["oats", "rye", "oats"], year=1997), units, by=["crop", "year"]
    )
    assert ds.indexes["unit_id"].names == ["GEOID", "crop", "year"]
    assert unit_of(ds) == [("01001", "oats", 1997), ("01003", "rye", 1997), ("01003", "oats", 1997)]
    assert_allclose(ds["unit_lon"], [-94.5, -93.5, -93.5])
    with pytest.raises(InputError, match="List each column once"):
        overlay_points(table, units, by="geoid")


def test_rasters_are_sampled_as_rasterio_samples_them(tmp_path, units):
    random = np.random.default_rng(0)
    values = random.integers(1, 200, (2, 1100, 2100)).astype("uint8")
    north_up = Affine(140, 0, 70_000, 0, -140, 2_020_000)
    rotated = Affine(300, 30, 40_000, 30, -300, 2_020_000)
    rasters = {
        "a": write_raster(tmp_path / "a.tif", values, north_up, 5070),
        "tilted": write_raster(tmp_path / "b.tif", values[:1], rotated, 5070),
        "world": write_raster(
            tmp_path / "c.tif", values[1:, :720, :1440], Affine(0.25, 0, 0, 0, -0.25, 90), 4326
        ),
    }
    points = pd.DataFrame(
        {"lon": random.uniform(-95, -92, 200), "lat": random.uniform(40, 41, 200)}
    )
    ds = overlay_points(points, units, rasters=rasters, categorical=["world"])
    for name, layers in {"a": ["a_1", "a_2"], "tilted": ["tilted"], "world": ["world"]}.items():
        with rasterio.open(rasters[name]) as raster:
            project = Transformer.from_crs(4326, raster.crs, always_xy=True)
            x, y = project.transform(points.lon % 360, points.lat)
            expected = np.array(list(raster.sample(zip(x, y, strict=True))))
        assert_array_equal(ds[layers].to_dataarray().T, expected)
    assert ds["world"].attrs["kind"] == "categorical"


def test_points_off_a_raster_or_on_nodata_stay_as_nan(tmp_path, units, table):
    values = np.array([[[7, -1], [8, 9]]], "int16")
    path = write_raster(
        tmp_path / "r.tif", values, Affine(0.5, 0, -94, 0, -0.5, 41), 4326, nodata=-1
    )
    with pytest.warns(GeoaggWarning, match="no value at 2 points, of which 1 lie off it"):
        assert_array_equal(overlay_points(table, units, rasters=path)["r"], [np.nan, 9, np.nan])
    with pytest.raises(InputError, match="Both a layer and a column"):
        overlay_points(table, units, rasters={"size": path})
    with pytest.raises(InputError, match="No point lies on"):
        overlay_points(table[:1], units, rasters=path)


def test_points_serve_the_fractional_logit():
    random = np.random.default_rng(0)
    points = pd.DataFrame({"GEOID": np.arange(400) // 10, "acres": random.uniform(1, 5, 400)})
    points["slope"] = random.normal(points.GEOID / 10)
    crop = points.acres / (1 + np.exp(points.slope - 2))
    shares = crop.groupby(points.GEOID).sum() / points.acres.groupby(points.GEOID).sum()
    ds = overlay_points(points, None, area="acres")
    fit = geoagg.FractionalLogit("slope", ds, shares.to_frame("corn")).fit()
    assert_allclose(fit.params, [2, -1], atol=1e-7)

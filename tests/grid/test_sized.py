"""Grids from a cell size, against the geodesic size of their cells and of the polygons."""

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
from affine import Affine

import geoagg
from geoagg.jobs.layers import overlay_layers
from geoagg.settings.table import LayerSettings
from tests.adapters.inputs import write

GEOD = pyproj.Geod(ellps="WGS84")
PLACES = {
    "Kenya": [shapely.box(36, -1, 38, 1)],
    "Norway": [shapely.box(10, 62, 20, 64)],
    "Fiji": [shapely.box(178, -18, 180, -16), shapely.box(-180, -18, -179, -16)],
    "the world": [
        shapely.box(-100, 30, -95, 35),
        shapely.box(20, -5, 25, 0),
        shapely.box(140, -35, 145, -30),
    ],
}


def members(place, **settings):
    shapes = shapely.segmentize(PLACES[place], 0.05)
    units = gpd.GeoDataFrame({"id": range(len(shapes))}, geometry=shapes, crs=4326)
    return overlay_layers(LayerSettings.of(settings), units, "id")


@pytest.mark.parametrize("place", PLACES)
def test_with_no_raster_the_cells_have_the_stated_area_and_cover_the_units(place):
    ds = members(place, resolution="20km")
    assert float(ds["area"].max()) == pytest.approx(400e6, rel=1e-4)
    areas = [
        GEOD.geometry_area_perimeter(shapely.segmentize(shape, 0.05))[0] for shape in PLACES[place]
    ]
    assert float(ds["area"].sum()) == pytest.approx(np.abs(areas).sum(), rel=1e-3)


@pytest.mark.parametrize("place", ["Kenya", "Fiji"])
@pytest.mark.parametrize(("size", "degrees"), [("0.25deg", 0.25), ("900s", 0.25), ("30min", 0.5)])
def test_an_angle_gives_a_grid_of_degrees(place, size, degrees):
    ds = members(place, resolution=size)
    assert geoagg.Grid.of(ds).transform.a == pytest.approx(degrees)
    assert ds.sizes["member"] == round(shapely.area(PLACES[place]).sum() / degrees**2)


@pytest.mark.parametrize(("crs", "is_kept"), [(32633, True), (3857, False), (4326, False)])
def test_the_first_rasters_crs_is_kept_if_its_metres_are_true(tmp_path, crs, is_kept):
    west, south, east, north = gpd.GeoSeries(PLACES["Norway"], crs=4326).to_crs(crs).total_bounds
    transform = Affine((east - west) / 100, 0, west, 0, (south - north) / 100, north)
    path = write(tmp_path / "a.tif", np.ones((100, 100)), transform, crs)
    grid = geoagg.Grid.of(members("Norway", resolution="10km", rasters=path))
    assert (pyproj.CRS(grid.crs).to_epsg() == crs) == is_kept
    if is_kept:
        assert round((grid.transform.c - west) / 10_000, 6) % 1 == 0


def test_a_crs_in_feet_still_has_cells_of_the_stated_metres():
    grid = geoagg.Grid.of(members("Kenya", resolution="5km", crs="+proj=laea +lon_0=37 +units=ft"))
    assert grid.transform.a == pytest.approx(5000 / 0.3048)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"resolution": 1000}, "with its unit"),
        ({"resolution": "1 mile"}, "with its unit"),
        ({"resolution": "1km", "crs": "EPSG:4326"}, "such as 30s"),
        ({"resolution": "30s", "crs": 3857}, "such as 1km"),
        ({"crs": 3857}, "no raster to take a cell size from"),
    ],
)
def test_a_size_that_cannot_be_had_is_refused(settings, message):
    with pytest.raises(geoagg.InputError, match=message):
        members("Kenya", **settings)

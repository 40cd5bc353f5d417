import numpy as np
import pytest
import rioxarray
import shapely

import geoagg
from tests.adapters.inputs import km_units, write
from tests.io.writers.predictions import TRANSFORM, assert_same_map, expected_map, random_prediction

ARRANGEMENTS = {
    "in memory": lambda p: p,
    "shuffled chunks": lambda p: p.chunk(member=700),
    "sorted": lambda p: p.sortby("cell").chunk(member=500),
    "class first": lambda p: p.T.chunk({"member": 2500, "class": 1}),
    "empty chunk": lambda p: p.chunk(member=(1, 0, 5999)),
    "only the values lazy": lambda p: p.copy(data=p.chunk(member=999).data),
    "cells cut elsewhere": lambda p: p.chunk(member=999).assign_coords(
        cell=p["cell"].variable.chunk(member=1700)
    ),
}


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_cells_hold_weighted_means_however_members_are_arranged(arrangement):
    prediction = random_prediction()
    raster = geoagg.to_raster(ARRANGEMENTS[arrangement](prediction))
    assert raster.dims == ("class", "y", "x")
    assert_same_map(raster, expected_map(prediction)[0], rtol=1e-12)


def test_share_times_area_is_the_class_area():
    prediction = random_prediction()
    mapped = geoagg.to_raster(prediction) * geoagg.to_raster(prediction, area=True)
    expected = (prediction * prediction["area"]).sum("member")
    np.testing.assert_allclose(mapped.sum(["y", "x"]), expected, rtol=1e-12)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (7, 5)])
def test_rioxarray_reads_the_grid(shape):
    raster = geoagg.to_raster(random_prediction(shape, 60).sel({"class": "corn"}))
    assert raster.dims == ("y", "x")
    assert raster.rio.crs.to_epsg() == 5070
    assert raster.rio.transform() == TRANSFORM
    assert (raster["x"][0], raster["y"][0]) == TRANSFORM * (0.5, 0.5)


@pytest.mark.parametrize("value", [0, 1, 0.1, 123_456_789])
def test_members_that_agree_give_their_value_exactly(value):
    prediction = random_prediction((5, 5))
    assert (geoagg.to_raster(prediction.copy(data=np.full((6000, 2), value))) == value).all()


@pytest.fixture
def members(tmp_path):
    """Two units that share the middle column of a layer, and cover half of its last one."""
    layer = write(tmp_path / "slope.tif", [[1.0, 2, 3], [4, np.nan, 6]])
    return geoagg.overlay(layer, km_units(shapely.box(0, 0, 1.3, 2), shapely.box(1.3, 0, 2.5, 2)))


@pytest.mark.parametrize("is_lazy", [True, False])
@pytest.mark.parametrize(
    ("name", "expected"), [("slope", [[1, 2, 3], [4, np.nan, 6]]), ("area", [[1e6, 1e6, 5e5]] * 2)]
)
def test_a_layer_is_mapped_as_it_was_and_area_is_summed(members, tmp_path, name, expected, is_lazy):
    values = members[name] if is_lazy else members[name].compute()
    np.testing.assert_allclose(geoagg.to_raster(values), expected, rtol=1e-6)
    geoagg.write_geotiff(values, tmp_path / "map.tif")
    with rioxarray.open_rasterio(tmp_path / "map.tif") as written:
        np.testing.assert_allclose(written[0], expected, rtol=1e-6)


def test_values_without_an_area_cannot_give_one(members, tmp_path):
    with pytest.raises(geoagg.InputError, match="no area"):
        geoagg.to_raster(members["slope"], area=True)
    with pytest.raises(geoagg.InputError, match="no area"):
        geoagg.write_geotiff(members["slope"], tmp_path / "a.tif", area_path=tmp_path / "b.tif")


def test_no_members_give_an_empty_map():
    assert geoagg.to_raster(random_prediction((5, 5)).isel(member=[])).isnull().all()


def test_values_are_not_computed_until_asked_for():
    def fail(values):
        raise ZeroDivisionError

    prediction = random_prediction((5, 5)).chunk(member=999)
    raster = geoagg.to_raster(
        prediction.copy(data=prediction.data.map_blocks(fail, meta=np.eye(0)))
    )
    with pytest.raises(ZeroDivisionError):
        raster.compute()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.to_dataset(), "Expected a prediction"),
        (lambda p: p.drop_vars("cell"), "not pixels"),
        (lambda p: p.expand_dims(year=2), "year"),
        (lambda p: p.astype(str), "Only numbers"),
        (lambda p: p.assign_coords(cell=p["cell"] + 1), "outside a grid"),
    ],
)
def test_what_cannot_be_mapped_is_refused(spoil, message):
    with pytest.raises(geoagg.InputError, match=message):
        geoagg.to_raster(spoil(random_prediction((5, 5))))

"""Arrays and Datasets give layers that are named for what they hold."""

import numpy as np
import pytest
import rioxarray
import shapely
import xarray as xr

import geoagg
from geoagg import GeoaggWarning, InputError, Layer
from geoagg.adapters.layers import describe_layers
from tests.adapters.inputs import km_units, write

HELD = {"rain": 1, "heat": 2, "soil": 3}
UNITS = km_units(shapely.box(2, 2, 6, 6))


@pytest.fixture
def path(tmp_path):
    values = np.multiply.outer(list(HELD.values()), np.ones((8, 8)))
    return write(tmp_path / "a.tif", values, tags={"descriptions": list(HELD)})


def held(rasters, **options):
    """The value of each layer, by its name."""
    ds = geoagg.overlay(rasters, UNITS, **options).drop_vars(["unit", "area"])
    return {name: round(float(values.mean()), 6) for name, values in ds.items()}


def names_in_a_run(rasters, *categorical):
    return [layer.name for layer in describe_layers(rasters, categorical)]


@pytest.mark.parametrize("opening", [{}, {"masked": True}, {"chunks": 4}], ids=str)
@pytest.mark.parametrize(
    ("change", "names"),
    [
        (lambda a: a, "rain heat soil"),
        (lambda a: a.sel(band=2), "heat"),
        (lambda a: a.sel(band=[3]), "soil"),
        (lambda a: a.isel(band=[0, 2]), "rain soil"),
        (lambda a: a.isel(band=[2, 1]), "soil heat"),
        (lambda a: a.isel(band=[2, 1]).rio.reproject(3857), "soil heat"),
        (lambda a: a.isel(band=[0, 2]).assign_attrs(long_name=("rain", "soil")), "rain soil"),
        (lambda a: a.assign_coords(band=list(HELD)).isel(band=[2, 0, 1]), "soil rain heat"),
        (lambda a: a.assign_coords(band=list(HELD)).sel(band="heat"), "heat"),
        (lambda a: a.rename(band="class").assign_coords({"class": list(HELD)})[1:], "heat soil"),
    ],
)
def test_an_arrays_bands_keep_their_names(path, opening, change, names):
    array = change(rioxarray.open_rasterio(path, **opening))
    assert held(array) == {name: HELD[name] for name in names.split()}


def test_reordered_bands_are_named_by_their_numbers(path):
    with pytest.warns(GeoaggWarning, match="reordered"):
        assert held(rioxarray.open_rasterio(path).isel(band=[2, 0, 1])) == HELD


def test_names_that_cannot_be_traced_are_not_used(path):
    array = rioxarray.open_rasterio(path)
    with pytest.raises(InputError, match="needs a name"):
        held(array.sel(band=2, drop=True))
    joined = xr.concat([array[:1], array[:2]], "band")
    assert held({"a": joined}) == {"a_1": 1, "a_2": 1, "a_3": 2}


def test_a_name_that_the_user_gave_comes_first(path):
    assert held(rioxarray.open_rasterio(path).sel(band=2).rename("warmth")) == {"warmth": 2}
    bands = rioxarray.open_rasterio(path, band_as_variable=True)
    assert held({"band_1": bands["band_2"]}) == {"band_1": 2}
    assert names_in_a_run(bands.rename(band_1="wet")) == ["wet", "heat", "soil"]


def test_a_picked_band_keeps_its_own_scale(tmp_path):
    path = write(tmp_path / "a.tif", np.ones((2, 8, 8), "int16"), tags={"scales": (2, 5)})
    assert held({"a": rioxarray.open_rasterio(path).sel(band=2)}) == {"a": 5}


def test_a_datasets_bands_keep_their_names(path):
    bands = rioxarray.open_rasterio(path, band_as_variable=True)
    for form in (bands, [bands], list(bands.values()), bands.assign(days=("time", [1]))):
        assert names_in_a_run(form) == list(HELD)
    assert names_in_a_run({"a": bands}) == [f"a_{name}" for name in HELD]
    assert names_in_a_run(Layer(bands, variable="heat")) == ["heat"]


def test_a_copied_description_names_neither_variable(path):
    bands = rioxarray.open_rasterio(path, band_as_variable=True)
    bands["band_4"] = bands["band_1"].copy(data=np.full((8, 8), 4.0))
    assert names_in_a_run(bands) == ["band_1", "heat", "soil", "band_4"]


def test_numbered_names_stay_for_a_program_that_uses_them(path):
    bands = rioxarray.open_rasterio(path, band_as_variable=True)
    numbered = {"band_1": 1, "band_2": 2, "band_3": 3}
    assert held(bands) == held(list(bands.values())) == held(dict(bands)) == numbered
    assert names_in_a_run(bands, "band_3") == list(numbered)
    assert names_in_a_run(bands, "soil") == list(HELD)


def test_datasets_with_the_same_names_are_not_mistaken_for_each_other(path):
    one = rioxarray.open_rasterio(path, band_as_variable=True)[["band_1"]].load()
    assert held({"a": one, "b": one + 1}) == {"a": 1, "b": 2}

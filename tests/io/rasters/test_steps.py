"""Picking and averaging times and levels, against xarray."""

import numpy as np
import pandas as pd
import pytest
import rasterio.shutil
import xarray as xr
from numpy.testing import assert_allclose

from geoagg import GeoaggWarning, InputError, Layer
from geoagg.jobs.inputs import as_layer, as_written
from geoagg.settings.sources import RASTER_OPTIONS, Input
from tests.adapters.inputs import write
from tests.io.rasters.files import LON_LAT, VALUES, layers_of, values_of

AXES = {"latitude": [49.5, 48.5], "longitude": [10.5, 11.5, 12.5]}


@pytest.fixture(scope="module")
def cube():
    steps = {"valid_time": pd.date_range("2019", periods=24, freq="MS"), "level": [500, 700, 850]}
    values = np.random.default_rng(0).uniform(250, 300, (24, 3, 2, 3))
    values[3, :, 0, 0] = np.nan
    return xr.DataArray(values, steps | AXES, [*steps, *AXES], name="t")


@pytest.fixture(scope="module")
def era5(cube, tmp_path_factory):
    path = tmp_path_factory.mktemp("era5") / "era5.nc"
    packing = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 275, "_FillValue": -32767}
    cube.to_netcdf(path, encoding={"t": packing})
    return path


def in_months(cube, *months):
    return cube.sel(valid_time=cube["valid_time"].dt.month.isin(months))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("select=level=850,time=2020-07", lambda t: t[18, 2]),
        ("select=level=..600,time=2020-11..::mean=time", lambda t: (t[22, 0] + t[23, 0]) / 2),
        ("select=level=500::mean=time", lambda t: t[:, 0].mean("valid_time")),
        (
            "select=time=2019-11..2020-2::select=level=700::mean=time",
            lambda t: t[10:14, 1].mean("valid_time"),
        ),
        ("select=year=2020,level=500,850::mean=time,level", lambda t: t[12:, ::2].mean(t.dims[:2])),
        (
            "select=month=12..2,level=800..900::mean=valid_time",
            lambda t: in_months(t, 12, 1, 2)[:, 2].mean("valid_time"),
        ),
    ],
)
def test_steps_are_picked_and_averaged_as_xarray_does(cube, era5, options, expected):
    layer = as_layer(Input.parse(f"{era5}::{options}", RASTER_OPTIONS))
    assert_allclose(values_of(layer), expected(cube), atol=1e-3)
    assert as_layer(Input.parse(str(as_written(Input(layer))), RASTER_OPTIONS)) == layer
    in_memory = Layer(cube, select=layer.select, mean=layer.mean)
    assert_allclose(values_of(in_memory), expected(cube))


def test_the_steps_that_remain_name_the_layers(cube, era5):
    found = layers_of(Layer(era5, mean="time", select={"level": slice(700, 850)}))
    assert list(found) == ["t_700", "t_850"]
    assert_allclose(list(found.values()), cube[:, 1:].mean("valid_time"), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {},
            r"along valid_time, level.*2019-01-01 to 2020-12-01"
            r".*select=.*level.*500.*mean=.*valid_time",
        ),
        ({"select": {"level": [500, 925]}}, r"no level 925.*level \(500, 700, 850\)"),
        ({"select": {"time": "July"}}, "no time July"),
        ({"mean": "depth"}, "no dimension 'depth'"),
        ({"mean": "month"}, "no dimension 'month'"),
        ({"mean": "time", "categorical": True}, "cannot be averaged"),
    ],
)
def test_what_cannot_be_picked_is_explained(era5, options, message):
    with pytest.raises(InputError, match=message):
        layers_of(Layer(era5, **options))


def test_a_range_beyond_the_file_s_dates_is_pointed_out(cube, era5):
    with pytest.warns(GeoaggWarning, match="only 2019-01-01 to 2020-12-01"):
        values_of(Layer(era5, select={"time": "1991..2020", "level": 500}, mean="time"))


def test_era5_s_final_and_early_values_are_one_series(cube):
    series = cube[:, 0].drop_vars("level")
    is_final = series["valid_time"].dt.year == 2019
    split = xr.concat(
        [series.where(is_final), series.where(~is_final)], pd.Index([1, 5], name="expver")
    )
    assert_allclose(values_of(Layer(split, mean="time")), series.mean("valid_time"))
    assert_allclose(values_of(Layer(split, select={"time": "2020-12"})), series[-1])


def test_a_model_s_own_calendar_has_dates():
    time = ("time", [0, 359, 360], {"units": "days since 2000-01-01", "calendar": "360_day"})
    array = xr.DataArray([VALUES, VALUES + 1, VALUES + 2], {"time": time} | AXES, ["time", *AXES])
    assert_allclose(values_of(Layer(array, select={"time": "2000-12-30"})), VALUES + 1)


def test_files_by_year_or_month_are_a_series(cube, tmp_path):
    for year in "2019", "2020":
        cube.sel(valid_time=year).to_netcdf(tmp_path / f"{year}.nc")
    summers = Layer(tmp_path / "*.nc", select={"month": "6..8", "level": 850}, mean="time")
    assert_allclose(values_of(summers), in_months(cube, 6, 7, 8)[:, 2].mean("valid_time"))
    for month in range(1, 13):
        write(tmp_path / f"rain_{month}.tif", VALUES + month)
    summer = Layer(tmp_path / "*.tif", select={"file": "6..8"}, mean="file")
    np.testing.assert_equal(layers_of(summer), {"rain": VALUES + 7})


@pytest.mark.parametrize("mean", ["time", ["time", "file"]])
def test_a_date_in_two_files_counts_once(cube, tmp_path, mean):
    series = cube[:, 0].drop_vars("level")
    first, second = series[:16], series[10:].copy()
    second[0, 1, 1] = np.nan
    first.to_netcdf(tmp_path / "a.nc")
    second.to_netcdf(tmp_path / "b.nc")
    joined = xr.concat([first, second], "valid_time")
    for layer in Layer(tmp_path, mean=mean), Layer(joined, mean="time"):
        with pytest.warns(GeoaggWarning, match="has 2019-11-01, .* more than once"):
            assert_allclose(values_of(layer), series.mean("valid_time"))
    summers = Layer(tmp_path, select={"month": "6..8"}, mean=mean)
    assert_allclose(values_of(summers), in_months(series, 6, 7, 8).mean("valid_time"))


def test_files_with_the_same_dates_stay_apart(cube, tmp_path):
    for member in 0, 1:
        cube[:, member].drop_vars("level").to_netcdf(tmp_path / f"{member}.nc")
    means = layers_of(Layer(tmp_path, mean="time"))
    assert_allclose(list(means.values()), cube[:, :2].mean("valid_time"))


def test_bands_are_a_dimension_too(tmp_path):
    path = write(tmp_path / "a.tif", [VALUES, VALUES + 1, VALUES + 5])
    assert_allclose(values_of(Layer(path, select={"band": [2, 3]}, mean="band")), VALUES + 3)


def test_grib_fields_go_by_their_element_and_time(tmp_path):
    fields = [(day, category, number) for day in (1, 2) for category, number in [(1, 1), (2, 2)]]
    options = {}
    for band, (day, category, number) in enumerate(fields, 1):
        options[f"BAND_{band}_IDS"] = f"REF_TIME=2020-07-0{day}T00:00:00Z"
        options[f"BAND_{band}_PDS_PDTN"] = 0
        values = f"{category} {number} 2 0 96 0 0 1 0 103 0 10 255 0 0"
        options[f"BAND_{band}_PDS_TEMPLATE_ASSEMBLED_VALUES"] = values
    stack = write(tmp_path / "a.tif", [VALUES + n for n in range(4)], LON_LAT.transform, 4326)
    rasterio.shutil.copy(stack, path := tmp_path / "a.grib2", driver="GRIB", **options)
    assert list(layers_of(path))[:2] == ["RH_2020-07-01", "UGRD_2020-07-01"]
    np.testing.assert_equal(
        layers_of(Layer(path, mean="time")), {"RH": VALUES + 1, "UGRD": VALUES + 2}
    )
    wind = Layer(path, variable="UGRD", select={"time": "2020-07-02"})
    assert_allclose(values_of(wind), VALUES + 3)

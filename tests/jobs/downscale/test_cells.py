"""A table of cells, or a raster of ids, gives the map of polygons that follow those cells."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose

import geoagg
from geoagg import GeoaggWarning, InputError
from tests.commands import command
from tests.landscape import CRS, Landscape, raster

pytestmark = pytest.mark.usefixtures("without_report")


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read()


@pytest.fixture(scope="module")
def land():
    return Landscape.simulate(across=5, side=6)


@pytest.fixture(scope="module")
def files(land, tmp_path_factory):
    return land.write(tmp_path_factory.mktemp("inputs")) | {"model": "linear"}


@pytest.fixture(scope="module")
def expected(files, tmp_path_factory):
    return geoagg.downscale(**files, out=tmp_path_factory.mktemp("run"), export="csv")


@pytest.fixture(scope="module")
def cells(land):
    """In no order, and with each unit's area and figures repeated, as FLAT's users have them."""
    layers = {name: layer.to_series() for name, layer in land.layers.items()}
    table = pd.DataFrame(layers).reset_index()
    unit = np.kron(np.arange(25).reshape(5, 5), np.ones((6, 6), int)).ravel()
    figures = land.shares.reset_index().iloc[unit].reset_index(drop=True)
    table = table.join(figures).assign(alloc_key=table.index + 7, statearea=3600 + unit, area=100)
    return table.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def table(cells, files):
    cells.to_csv(path := files["units"].with_name("cells.csv"), index=False)
    return f"{path}::crs={CRS}"


@pytest.mark.parametrize("way", ["alone", "with figures", "with polygons", "as units only"])
def test_a_table_of_cells_gives_the_same_map(way, files, table, expected, tmp_path):
    settings = {
        "alone": {"units": table, "rasters": []},
        "with figures": {"units": table, "rasters": [], "table": table.split("::")[0]},
        "with polygons": {"rasters": table},
        "as units only": {"units": table, "categorical": files["categorical"]},
    }[way]
    settings = files | {"categorical": "soil", "classes": ["corn", "soy"]} | settings
    run = geoagg.downscale(**settings, out=tmp_path)
    assert run.summary["layers"] == ["slope", "wet", "soil (categorical)"]
    assert list(run.units["unit"].sort_values()) == list(expected.units["unit"])
    assert_allclose(read(tmp_path / "shares.tif"), read(expected.out / "shares.tif"), atol=1e-6)


def test_the_result_as_the_tables_own_rows(files, table, cells, expected, tmp_path):
    settings = files | {"units": table, "rasters": [], "categorical": "soil", "export": "csv"}
    run = geoagg.downscale(**settings, out=tmp_path / "first")
    again = geoagg.downscale(run.out / "job.toml", out=tmp_path / "again")
    result = pd.read_csv(again.out / "shares.csv", dtype={"GEOID": str})
    assert list(result) == ["y", "x", "GEOID", "alloc_key", "area", "corn", "soy"]
    assert list(result["GEOID"]) == list(cells["GEOID"])
    shares = read(expected.out / "shares.tif").reshape(2, -1).T
    assert_allclose(result[["corn", "soy"]], shares[result["alloc_key"] - 7], atol=1e-6)


def test_the_result_of_any_run_as_a_table(land, expected, monkeypatch, tmp_path):
    from geoagg.io.writers import cell_table

    monkeypatch.setattr(cell_table, "_STRIP_VALUES", 700)
    cell_table.write_cell_table(
        expected.out / "shares.tif", expected.out / "area.tif", tmp_path / "a"
    )
    for path in (expected.out / "shares.csv", tmp_path / "a"):
        result = pd.read_csv(path).set_index(["y", "x"])
        assert result.index.equals(land.layers["wet"].to_series().index)
        assert_allclose(
            result.T, [[1e6] * 900, *read(expected.out / "shares.tif").reshape(2, -1)], 1e-6
        )


@pytest.mark.parametrize(
    ("classes", "columns"),
    [(["Area", "x"], ["Area_2", "x_2"]), (["y", "Y_2"], ["y_3", "Y_2"])],
)
def test_a_class_named_like_a_column_gets_a_number(
    classes, columns, land, files, expected, tmp_path
):
    land.shares.set_axis(classes, axis=1).to_csv(tmp_path / "crops.csv")
    settings = files | {"table": tmp_path / "crops.csv", "classes": classes, "export": "csv"}
    with pytest.warns(GeoaggWarning, match=f"shares.csv.* the class {classes[0]} is {columns[0]}"):
        run = geoagg.downscale(**settings, out=tmp_path / "out")
    result = pd.read_csv(run.out / "shares.csv")
    assert list(result) == ["x", "y", "area", *columns]
    assert_allclose(result, pd.read_csv(expected.out / "shares.csv"), atol=1e-6)


def test_the_columns_of_a_table_of_cells_keep_their_names(land, files, cells, tmp_path):
    cells.drop(columns=["area", "corn", "soy"]).rename(columns={"GEOID": "AREA"}).to_csv(
        tmp_path / "cells.csv", index=False
    )
    figures = land.shares.rename(columns={"soy": "Alloc_Key"}).rename_axis("AREA")
    figures.to_csv(tmp_path / "crops.csv")
    settings = files | {"units": f"{tmp_path / 'cells.csv'}::crs={CRS}", "id": "AREA"}
    settings |= {"table": tmp_path / "crops.csv", "export": "csv"}
    with pytest.warns(GeoaggWarning, match="mapped area is area_2, the class Alloc_Key is"):
        run = geoagg.downscale(**settings, out=tmp_path / "out")
    result = pd.read_csv(run.out / "shares.csv")
    assert list(result) == ["y", "x", "AREA", "alloc_key", "area_2", "corn", "Alloc_Key_2"]
    assert_allclose(result["area_2"], 1e6, rtol=1e-6)


def test_a_saved_model_predicts_on_a_table(expected, files, table, tmp_path):
    words = ["predict", "--model", expected.out / "model.json", "--out"]
    command(*words, tmp_path / "table", "--raster", table)
    ds = geoagg.overlay(
        [*files["rasters"], *files["categorical"]], files["units"], categorical="soil"
    )
    assert_allclose(
        read(tmp_path / "table/shares.tif"), geoagg.to_raster(expected.fit.predict(ds)), 1e-6
    )


def test_a_raster_of_ids_gives_the_same_map(land, files, expected, tmp_path):
    ids = np.kron(land.units["GEOID"].astype(int).to_numpy().reshape(5, 5), np.ones((6, 6)))
    raster(ids).astype("int32").rio.to_raster(tmp_path / "ids.tif")
    run = geoagg.downscale(**files | {"units": tmp_path / "ids.tif"}, out=tmp_path / "out")
    assert_allclose(read(run.out / "shares.tif"), read(expected.out / "shares.tif"), atol=1e-6)


def test_ragged_units_are_outlined_exactly_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("geoagg.io.unit_cells._SIDE", 7)
    ids = np.random.default_rng(0).choice([0, 3, 2**25 + 1, 2**25 + 2], (20, 20))
    codes = raster(ids).copy(data=ids.astype("int32")).rio.write_nodata(0)
    codes.rio.to_raster(tmp_path / "ids.tif")
    units = geoagg.read_units(tmp_path / "ids.tif", "code").set_index("code")
    assert list(units.index) == [3, 2**25 + 1, 2**25 + 2]
    x, y = np.meshgrid(codes["x"], codes["y"])
    for code, outline in units.geometry.items():
        assert outline.area == 1e6 * (ids == code).sum()
        assert (shapely.contains_xy(outline, x, y) == (ids == code)).all()


def test_degrees_are_placed_on_the_grid_of_a_stated_crs(cells, land, tmp_path):
    lon, lat = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True).transform(cells.x, cells.y)
    cells.assign(lon=lon, lat=lat).drop(columns=["x", "y"])[5:].to_csv(
        tmp_path / "a.csv", index=False
    )
    ds = geoagg.overlay(geoagg.Layer(tmp_path / "a.csv", crs=CRS, band="wet"), land.units)
    wet = geoagg.to_raster(ds["wet"]).to_numpy()
    assert np.isnan(wet).sum() == 5
    assert_allclose(wet[~np.isnan(wet)], land.layers["wet"].to_numpy()[~np.isnan(wet)], 1e-6)


@pytest.mark.parametrize(
    ("change", "crs", "message"),
    [
        (lambda t: t, None, "no CRS for x and y"),
        (lambda t: t.drop(columns="x"), CRS, "has no coordinates among"),
        (lambda t: t.rename(columns={"x": "lon", "y": "lat"}), None, "are not degrees"),
        (lambda t: pd.concat([t, t[:2]]), CRS, "2 rows for a cell.*data rows 1, 901"),
        (lambda t: t.assign(x=t["x"].mask(t.index == 3)), CRS, "no number under x, y in 1 row"),
        (lambda t: t.assign(x=t["x"] + 700 * t["wet"]), CRS, "not the centres of a regular grid"),
        (lambda t: t.drop(columns="GEOID"), CRS, "no id column 'GEOID'"),
    ],
)
def test_a_table_that_cannot_be_placed_is_refused(change, crs, message, cells, tmp_path):
    change(cells).to_csv(tmp_path / "cells.csv", index=False)
    with pytest.raises(InputError, match=message):
        geoagg.read_units(tmp_path / "cells.csv", "GEOID", crs=crs)


def test_a_word_among_numbers_does_not_lose_a_layer_quietly(cells, land, tmp_path):
    wet = cells["wet"].astype(object).mask(cells.index == 3, "dry")
    cells.assign(wet=wet).to_csv(tmp_path / "cells.csv", index=False)
    with pytest.warns(GeoaggWarning, match="has 'dry' among numbers"):
        geoagg.overlay(geoagg.Layer(tmp_path / "cells.csv", crs=CRS), land.units)


def test_units_may_be_named_in_a_stated_encoding(cells, tmp_path):
    cells.assign(GEOID="Вода").to_csv(tmp_path / "cells.csv", index=False, encoding="cp1251")
    units = geoagg.read_units(tmp_path / "cells.csv", "GEOID", crs=CRS, encoding="cp1251")
    assert list(units["GEOID"]) == ["Вода"]


def test_a_raster_of_quantities_is_no_raster_of_ids(files):
    with pytest.raises(InputError, match="which is no unit's id"):
        geoagg.read_units(files["rasters"][0], "GEOID")

"""Scores against each kind of reference, worked out again with NumPy from the written map."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose

import geoagg
from geoagg import GeoaggWarning, InputError
from tests.landscape import CLASSES, CRS, Landscape, raster, squares

LAND = Landscape.simulate(across=4, side=12)
UNIFORM = np.kron(LAND.shares.to_numpy().T.reshape(2, 4, 4), np.ones((12, 12)))


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr("geoagg.jobs.downscale.validate.MODELS", ("uniform", "linear"))
    return LAND.write(tmp_path) | {"categorical": (), "model": "linear"}


def blocks(values, side):
    across = values.shape[-1] // side
    return values.reshape(-1, across, side, across, side).sum((2, 4))


def test_finer_polygons_weigh_as_their_land_in_the_mask(files, tmp_path):
    mask = np.random.default_rng(0).uniform(0.2, 1, (48, 48)).astype(np.float32)
    towns = squares(13, 4)  # the last row and column lie off the map

    def hectares(units, side, pad=0):
        amounts = np.pad(100 * blocks(LAND.truth * mask, side), ((0, 0), (0, pad), (0, pad)))
        return pd.DataFrame(amounts.reshape(2, -1).T, units["GEOID"], CLASSES)

    run = geoagg.downscale(
        **files | {"table": hectares(LAND.units, 12), "values": "ha", "mask": raster(mask)},
        reference_units=towns,
        reference_id="GEOID",
        reference_table=hectares(towns, 4, pad=1),
        out=tmp_path / "run",
    )
    with rasterio.open(run.out / "shares.tif") as written:
        errors = blocks((written.read() - LAND.truth) * mask, 4) / (land := blocks(mask, 4))
    scores = run.validation.set_index(["model", "class"]).loc["linear"].loc[CLASSES]
    assert_allclose(scores["rmse"] ** 2, (errors**2 * land).sum((1, 2)) / land.sum(), rtol=1e-3)
    assert scores["count"].tolist() == [144, 144]
    page = (run.out / "report.html").read_text(encoding="utf-8")
    assert "figures of finer polygons" in page
    assert "leaves out 25 reference polygons" in page


def test_labelled_points_give_brier_scores(files, tmp_path):
    random = np.random.default_rng(1)
    row, column = random.integers(0, 48, (2, 500))
    label = (random.random(500) > LAND.truth[:, row, column].cumsum(0)).sum(0)
    points = {"E": 1000 * column + 500, "N": 2e6 - 1000 * row - 500}
    points = pd.DataFrame(points | {"crop": np.array(["Corn", "soy ", "forest"])[label]})
    points.loc[500], points.loc[501] = (-9e4, 2e6, "soy"), (500, 1999500, None)
    points.to_csv(tmp_path / "points.csv", index=False)
    source = f"{tmp_path / 'points.csv'}::coordinates=E,N::crs={CRS}"
    with pytest.warns(GeoaggWarning, match="1 point with no label"):
        scores = geoagg.validate(**files, reference_points=source, reference_label="crop")
    brier = np.mean((UNIFORM[:, row, column] - (label == np.c_[[0, 1]])) ** 2, axis=1)
    assert_allclose(scores["rmse"]["uniform"][CLASSES] ** 2, brier, rtol=1e-5)
    assert scores["count"]["uniform", "corn"] == 500
    assert scores["skill"]["linear", "corn"] > 0.03


@pytest.mark.parametrize("keeps_to_mask", [True, False])
def test_points_under_a_mask_are_scored_on_the_land_that_they_sample(files, keeps_to_mask):
    random = np.random.default_rng(2)
    mask = random.uniform(0.1, 1, (48, 48)).astype(np.float32)
    row, column = random.integers(0, 48, (2, 1000))
    part = 1 if keeps_to_mask else mask[row, column]
    label = (random.random(1000) > (part * LAND.truth[:, row, column]).cumsum(0)).sum(0)
    places = gpd.points_from_xy(1000 * column + 500, 2e6 - 1000 * row - 500, crs=CRS)
    points = gpd.GeoDataFrame({"crop": np.array([*CLASSES, "forest"])[label]}, geometry=places)
    amounts = blocks(LAND.truth * mask, 12)
    table = pd.DataFrame(100 * amounts.reshape(2, -1).T, LAND.units["GEOID"], CLASSES)
    settings = files | {"table": table, "values": "ha", "mask": raster(mask)}
    scores = geoagg.validate(**settings, reference_points=points, reference_label="crop")
    uniform = (amounts / blocks(mask, 12))[:, row // 12, column // 12]
    brier = np.mean((part * uniform - (label == np.c_[[0, 1]])) ** 2, axis=1)
    assert_allclose(scores["rmse"]["uniform"][CLASSES] ** 2, brier, rtol=1e-3)


def test_labels_that_name_no_class_are_refused(files):
    points = gpd.GeoDataFrame(
        {"crop": [1, 5]}, geometry=gpd.points_from_xy([1, 2], [1, 2]), crs=CRS
    )
    with pytest.raises(InputError, match=r"No point has corn, soy under 'crop', which holds 1, 5"):
        geoagg.validate(**files, reference_points=points, reference_label="crop")


def test_the_proportional_baseline_follows_each_class_own_layer(files, tmp_path):
    layers = {"a": raster(7 * LAND.truth[1]), "b": raster(LAND.truth[0] / 2)}
    truth = {name: tmp_path / f"{name}.tif" for name in CLASSES}
    settings = files | {"rasters": [*files["rasters"], layers], "reference": truth}
    assert_allclose(geoagg.validate(**settings)["skill"]["proportional"], 1, atol=1e-6)

    scores = geoagg.validate(**settings, proportional_to="a")
    corn = UNIFORM[0] * LAND.truth[1] / UNIFORM[1]
    rmse = np.sqrt(np.mean((corn - LAND.truth[0]) ** 2))
    assert_allclose(scores["rmse"]["proportional", "corn"], rmse, rtol=1e-4)


def test_a_unit_with_none_of_the_layer_keeps_its_figure(files):
    cropland = np.ones((48, 48))
    cropland[:12, :12] = 0
    settings = files | {"rasters": [*files["rasters"], {"cropland": raster(cropland)}]}
    scores = geoagg.validate(**settings, reference={"corn": raster(LAND.truth[0])})
    assert_allclose(scores.loc["proportional"], scores.loc["uniform"], atol=1e-9)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"proportional_to": "slope"}, "never negative, but slope goes down to -"),
        ({"proportional_to": "rain"}, "quantities are slope, wet"),
        ({"reference_units": "a.gpkg"}, "reference_id= and reference_table= go together"),
        ({"reference_label": "crop"}, "reference_points= and reference_label= go together"),
        ({"reference": "a.tif", "reference_points": "a.csv"}, "Give one of reference=,"),
    ],
)
def test_mistakes_are_named(files, settings, message):
    with pytest.raises(InputError, match=message):
        geoagg.validate(**files, **settings)

import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from affine import Affine
from numpy.testing import assert_allclose
from scipy.special import expit

import geoagg
from tests.commands import command
from tests.models.grouped.oracles import simulate_adoption

TRANSFORM = Affine(100, 0, 0, 0, -100, 2_000_000)


@pytest.fixture
def slope(tmp_path, monkeypatch):
    """36 square counties of 10 × 10 cells, as files in the working folder, with a point a cell."""
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    row, column = np.indices((60, 60))
    county = row // 10 * 6 + column // 10
    slope = random.normal(random.normal(size=36)[county]).astype("float32")
    with rasterio.open("slope.tif", "w", "GTiff", 60, 60, 1, 5070, TRANSFORM, "float32") as raster:
        raster.write(slope, 1)
    x, y = 100 * column.ravel() + 50.0, 2_000_000 - 100 * row.ravel() - 50.0
    pd.DataFrame({"x": x, "y": y}).to_csv("points.csv", index=False)
    west, north = np.arange(36) % 6 * 1000, 2_000_000 - np.arange(36) // 6 * 1000
    shapes = shapely.box(west, north - 1000, west + 1000, north)
    ids = [f"{1001 + 2 * i:05}" for i in range(36)]
    gpd.GeoDataFrame({"GEOID": ids}, geometry=shapes, crs=5070).to_file("units.gpkg")
    adopters = np.bincount(county[random.random(slope.shape) < expit(0.5 - slope)], minlength=36)
    table = pd.DataFrame(
        {"GEOID": map(int, ids), "adopters": adopters, "state": np.arange(36) // 3}
    )
    table.to_csv("counts.csv", index=False)
    return slope


def run(*arguments):
    return command("grouped", *arguments)


def estimates(summary, column="estimate"):
    return {term: row[column] for term, row in summary["coefficients"].items()}


FILES = "--points points.csv --crs EPSG:5070 --counts counts.csv --units units.gpkg --id GEOID"
USUAL = (*FILES.split(), "--raster", "slope.tif", "--out", "run")


def test_from_files_to_a_map(slope):
    summary = run(*USUAL, "--cluster", "state")
    b, errors = estimates(summary), estimates(summary, "std_error")
    assert (summary["units"], summary["members"], summary["cov_type"]) == (36, 3600, "cluster")
    assert abs(b["slope"] + 1) < 3 * errors["slope"] < 0.4
    expected = expit(b["Intercept"] + b["slope"] * slope.astype(float))
    with rasterio.open("run/probability.tif") as raster:
        assert raster.descriptions == ("probability",)
        assert_allclose(raster.read(1), expected, rtol=1e-6)
    predictions = pd.read_csv("run/predictions.csv", dtype={"unit": str})
    assert_allclose(predictions["probability"], expected.ravel())
    sums = predictions.groupby("unit")["probability_given_count"].sum()
    assert sums.index[0] == "01001"
    assert_allclose(sums, pd.read_csv("counts.csv")["adopters"])
    with pytest.raises(geoagg.InputError, match="--overwrite"):
        run(*USUAL)


def test_pixels_give_the_same_fit_as_a_point_in_each(slope):
    run(*USUAL, "--count", "adopters", "--cutoff-km", "2")
    on_points = geoagg.load_model("run/model.json")
    pixels = geoagg.overlay("slope.tif", "units.gpkg", tile=25)
    shares = pd.read_csv("counts.csv", index_col="GEOID")["adopters"] / 100
    model = geoagg.GroupedLogit("slope", pixels, shares, proportions=True)
    assert_allclose(model.fit("conley", cutoff_km=2).coefficients(), on_points.coefficients(), 1e-6)
    geoagg.write_geotiff(on_points.predict(pixels, shares, proportions=True), "given.tif")
    with rasterio.open("given.tif") as raster:
        assert_allclose(raster.read(1).reshape(6, 10, 6, 10).mean((1, 3)).ravel(), shares, 1e-6)


def test_the_saved_model_predicts_the_same_map(slope):
    run(*USUAL, "--count", "adopters")
    command("predict", "--model", "run/model.json", "--raster", "slope.tif", "--out", "again")
    with rasterio.open("run/probability.tif") as a, rasterio.open("again/probability.tif") as b:
        assert_allclose(b.read(), a.read(), rtol=1e-6)


def test_the_saved_model_predicts_with_its_offset(slope):
    known = np.linspace(0, 1, 3600, dtype="float32").reshape(60, 60)
    with rasterio.open("known.tif", "w", "GTiff", 60, 60, 1, 5070, TRANSFORM, "float32") as raster:
        raster.write(known, 1)
    b = estimates(run(*USUAL, "--count=adopters", "--raster=known.tif", "--offset=known"))
    again = "predict", "--model=run/model.json", "--raster=slope.tif", "--raster=known.tif"
    command(*again, "--out=again")
    with rasterio.open("again/probability.tif") as raster:
        assert_allclose(raster.read(1), expit(b["Intercept"] + b["slope"] * slope + known), 1e-5)
    with pytest.raises(geoagg.InputError, match="has no classes"):
        command(*again, "--exclude=adopters=known.tif", "--out=excluded")


def test_the_saved_model_predicts_for_one_years_regime(slope):
    frame, counts = simulate_adoption(300)
    ds = geoagg.from_frame(frame.rename(columns={"lost return": "cost"}), ["county", "year"])
    fit = geoagg.GroupedLogit("slope", ds, counts, cost="cost", regime="year").fit()
    geoagg.save_model(fit, "model.json")
    again = "predict", "--model=model.json", "--raster=slope.tif", "--raster=cost=slope.tif"
    with pytest.raises(geoagg.InputError, match="Choose one with --year"):
        command(*again, "--out=again")
    command(*again, f"--year={(year := frame['year'].max())}", "--out=again")
    b = fit.params
    expected = expit((b["Intercept"] + (b["slope"] - 1) * slope) / b[f"sigma[{year}]"])
    with rasterio.open("again/probability.tif") as raster:
        assert_allclose(raster.read(1), expected, 1e-5)


def test_every_input_takes_options_and_only_its_name_is_kept(slope, tmp_path):
    usual = run(*USUAL, "--count", "adopters")
    pd.read_csv("points.csv").to_csv("points.csv", sep=";", decimal=",", index=False)
    with pd.ExcelWriter("counts.xlsx") as book:
        pd.read_csv("counts.csv")[:9].to_excel(book, sheet_name="1992", index=False)
        pd.read_csv("counts.csv").to_excel(book, sheet_name="1997", index=False)
    gpd.read_file("units.gpkg")[:3].to_file("units.gpkg", layer="few")
    files = {
        "points": "points.csv::decimal=,",
        "counts": "counts.xlsx::sheet=1997",
        "units": "units.gpkg::layer=units",
        "raster": "slope.tif::band=1",
        "grid": "slope.tif::crs=EPSG:5070",
    }
    words = [f"--{flag}={tmp_path / text}" for flag, text in files.items()]
    summary = run(*words, "--id=GEOID", "--crs=EPSG:5070", "--count=adopters", "--out=again")
    assert estimates(summary) == pytest.approx(estimates(usual))
    saved = Path("again/model.json").read_text()
    names = [entry["name"] for entry in json.loads(saved)["provenance"]["inputs"]]
    assert names == [text.split("::")[0] for text in files.values()]
    assert tmp_path.name not in saved


def test_a_column_of_the_points_may_be_categorical(slope):
    points = pd.read_csv("points.csv")
    points.assign(zone=points["x"] // 2000).to_csv("points.csv", index=False)
    options = *USUAL, "--count", "adopters", "--categorical", "zone", "--overwrite"
    assert len(run(*options, "--formula", "slope + zone")["coefficients"]) == 4
    assert "probability.tif" in run(*options)["files"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--cov-type cluster", "needs --cluster"),
        ("--cov-type conley", "needs --cutoff-km"),
        ("--cov-type HC0 --cluster state", "--cluster is for cluster errors, not HC0"),
        ("--cluster state --cutoff-km 2", "--cutoff-km is for conley errors, not cluster"),
    ],
)
def test_options_for_errors_must_agree(slope, options, message):
    with pytest.raises(geoagg.InputError, match=message):
        run(*USUAL, *options.split())


def test_faults_in_the_table_of_counts(slope):
    with pytest.raises(geoagg.InputError, match=r"--count .*'adopters', 'state'"):
        run(*USUAL)
    text = pd.read_csv("counts.csv").drop(columns="state").to_csv(index=False, lineterminator="\n")
    for row, message in {"1999,3": "does not have: 1999", ",2000": "row of totals"}.items():
        Path("counts.csv").write_text(f"{text}{row}\n")
        with pytest.raises(geoagg.InputError, match=message):
            run(*USUAL)


def test_subsidies_from_confidential_records(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame, counts = simulate_adoption(300)
    frame.to_csv("records.csv", index=False)
    (counts / frame.groupby(["county", "year"]).size()).round(3).to_csv("rates.csv")
    text = "--points records.csv --counts rates.csv --proportions --id county --by year --out run"
    options = "--formula", "slope", "--cost", "lost return", "--regime", "year", "--area", "acres"
    summary = run(*text.split(), *options)

    ds = geoagg.from_frame(frame, ["county", "year"], "acres")
    fit = geoagg.GroupedLogit("slope", ds, counts, cost="lost return", regime="year").fit()
    assert estimates(summary) == pytest.approx(fit.params.to_dict())
    assert "probability.tif" not in summary["files"]
    assert_allclose(pd.read_csv("run/subsidy.csv")["estimate"], fit.mean_subsidy()["estimate"])
    assert pd.read_csv("run/adoption.csv")["estimate"].is_monotonic_increasing
    assert list(pd.read_csv("run/units.csv"))[:4] == ["unit", "year", "members", "observed_count"]

"""Small simulated runs: square units of 5 × 5 cells, in a row or a square."""

import base64
import io
import re
from dataclasses import replace
from html import unescape
from unittest import mock

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from affine import Affine
from PIL import Image

import geoagg
from geoagg.errors import recording

UTM = "EPSG:32615", Affine(1000, 0, 400_000, 0, -1000, 4_700_000)


def write_raster(path, values, crs, transform):
    height, width = values.shape
    options = {"crs": crs, "transform": transform, "dtype": "float32"}
    with rasterio.open(path, "w", "GTiff", width, height, 1, **options) as dataset:
        dataset.write(values.astype("float32"), 1)
    return path


def squares(side, crs, transform, cells=5):
    corners = [(cells * (n % side), cells * (n // side)) for n in range(side**2)]
    a, _, west, _, e, north = transform[:6]
    boxes = [
        shapely.box(west + a * x, north + e * (y + cells), west + a * (x + cells), north + e * y)
        for x, y in corners
    ]
    return gpd.GeoDataFrame({"id": [f"u{n}" for n in range(side**2)]}, geometry=boxes, crs=crs)


def settings(folder, shares, side=4, place=UTM, layer="slope"):
    """`shares` maps each class to its figures by unit."""
    values = np.random.default_rng(0).normal(size=(5 * side, 5 * side))
    values += np.linspace(0, 3, 5 * side)[:, None]
    units = squares(side, *place)
    return {
        "units": units,
        "id": "id",
        "table": pd.DataFrame({"id": units["id"]} | shares),
        "values": "share",
        "rasters": {layer: write_raster(folder / "layer.tif", values, *place)},
        "model": "linear",
        "calibrate": "unit",
    }


def record_of(folder, **settings):
    """Run a job, and return what its report would be made from."""
    with mock.patch("geoagg.jobs.downscale.write.write_report") as write, recording(silent=True):
        geoagg.downscale(out=folder / "out", **settings)
    record = write.call_args.args[0]
    for maps in record.cell_maps.values():  # they have left the staging folder
        maps[:] = [replace(own, cells=folder / "out" / own.cells.name) for own in maps]
    return record


def words(page):
    """The text that a reader sees."""
    return " ".join(
        unescape(re.sub(r"(?s)<(style|script|template).*?</\1>|<[^>]*>", " ", page)).split()
    )


def maps(page):
    """The still maps in order, as (row, column, RGB) arrays."""
    found = re.findall(r'class="still" src="data:image/png;base64,([^"]*)"', page)
    return [pixels(base64.b64decode(unescape(text))) for text in found]


def pixels(png):
    return np.asarray(Image.open(io.BytesIO(png)).convert("RGB")).astype(int)


def centre(picture, unit, side=4):
    """The colour in the middle of a unit."""
    row, column = (np.array(divmod(unit, side)) + 0.5) / side * picture.shape[:2]
    return picture[int(row), int(column)]

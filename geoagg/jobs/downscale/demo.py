"""The demo's inputs: real counties, with a simulated landscape and simulated crops."""

import os
from io import BytesIO
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from numpy.typing import NDArray
from pyproj import Transformer
from rasterio.features import rasterize
from scipy import fft, ndimage, sparse, special

from geoagg.io.catalog.catalog import bundled_folder
from geoagg.io.vectors import write_geopackage

Field = NDArray[Any]

_CRS = "EPSG:5070"
_TRANSFORM = Affine(1000, 0, -70_000, 0, -1000, 2_310_000)
_SHAPE = 860, 700
_CLIMATE_TRANSFORM = Affine(1 / 24, 0, -97.5, 0, -1 / 24, 44.5)
_CLIMATE_SHAPE = 9 * 24, 10 * 24
_ACRES_PER_CELL = 1e6 / 4046.8564224
_POINTS_PER_COUNTY = 30
_SEED = 7

_README = """\
Inputs for the geoagg demo. Only the county boundaries are real. EVERYTHING ELSE IS SIMULATED,
and says nothing about Iowa or Missouri.

counties.gpkg  counties of Iowa and Missouri: US Census Bureau, 2017 (public domain), through
               us-atlas (ISC licence, below)
terrain.tif    simulated elevation (m) and slope (degrees); 1 km, equal-area
climate.tif    simulated precip (mm a year) and tmax (degrees C in summer); 1/24 degree
soil.tif       simulated soil classes: 1 alluvium, 2 loess, 3 till, 4 claypan, 5 stony
crops.csv      simulated acres of corn and soybeans in each county
truth.tif      the simulated shares that crops.csv sums, to compare with your map. They depend on
               the layers, not linearly, and on a smooth field that is in no file
points.csv     simulated farms, with their size in hectares and their slope
counts.csv     how many of each county's farms adopt a practice, each with the probability
               expit(-2.5 + 0.6 log(size) - 0.25 slope)

"""


def write_demo_inputs(folder: str | os.PathLike[str]) -> None:
    """Write the files that their README.txt describes, the same each time."""
    folder = Path(folder)
    source = bundled_folder() / "demo"
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(_SEED)
    counties = gpd.read_file(BytesIO((source / "counties.geojson").read_bytes()))
    write_geopackage(counties, folder / "counties.gpkg")
    shapes = zip(counties.to_crs(_CRS).geometry, range(len(counties)), strict=True)
    county = rasterize(shapes, _SHAPE, fill=-1, transform=_TRANSFORM, dtype="int16")

    lon, lat = _lon_lat()
    terrain, soil = _land(random, lon, lat)
    climate = _climate(random)
    row = (lat - _CLIMATE_TRANSFORM.f) * -24
    column = (lon - _CLIMATE_TRANSFORM.c) * 24
    local_climate = {
        name: ndimage.map_coordinates(layer, [row - 0.5, column - 0.5], order=1)
        for name, layer in climate.items()
    }
    shares = _crop_shares(random, terrain | local_climate, soil)
    truth = {name: np.where(county >= 0, share, np.nan) for name, share in shares.items()}
    _write_raster(folder / "terrain.tif", terrain)
    _write_raster(folder / "climate.tif", climate, "EPSG:4326", _CLIMATE_TRANSFORM)
    _write_raster(folder / "soil.tif", {"soil": soil})
    _write_raster(folder / "truth.tif", truth)

    crops = counties[["GEOID"]].copy()
    for name, share in shares.items():
        cells = np.bincount(county[county >= 0], share[county >= 0])
        crops[name] = np.rint(cells * _ACRES_PER_CELL).astype(int)
    crops.to_csv(folder / "crops.csv", index=False)

    farms = _farms(random, county, {"lon": lon, "lat": lat, "slope": terrain["slope"]})
    farms.insert(2, "GEOID", counties["GEOID"].to_numpy()[farms.pop("county")])
    farms.groupby("GEOID")["adopters"].sum().to_csv(folder / "counts.csv")
    farms.drop(columns="adopters").round(5).to_csv(folder / "points.csv", index=False)
    licence = (source / "LICENSE-us-atlas").read_text(encoding="utf-8")
    (folder / "README.txt").write_text(_README + licence, encoding="utf-8")


def _noise(
    random: np.random.Generator, size: float, roughness: float, shape: tuple[int, int] = _SHAPE
) -> Field:
    """A standardised random field with features of about `size` cells; 1 is rough, 4 smooth."""
    frequency = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])).astype("f4")
    spectrum = fft.rfft2(random.standard_normal(shape, dtype=np.float32))
    field = fft.irfft2(spectrum * (1 + (size * frequency) ** 2) ** (-(1 + roughness) / 2), shape)
    return (field - field.mean()) / field.std()


def _lon_lat() -> tuple[Field, Field]:
    """The longitude and latitude of each cell's centre, interpolated to within a few metres."""
    row, column = (np.linspace(0.5, size - 0.5, 80) for size in _SHAPE)
    x, y = np.meshgrid(_TRANSFORM.c + _TRANSFORM.a * column, _TRANSFORM.f + _TRANSFORM.e * row)
    lon, lat = Transformer.from_crs(_CRS, 4326, always_xy=True).transform(x, y)
    zoom = [size / 80 for size in _SHAPE]
    return ndimage.zoom(lon, zoom, order=1), ndimage.zoom(lat, zoom, order=1)


def _land(random: np.random.Generator, lon: Field, lat: Field) -> tuple[dict[str, Field], Field]:
    """Simulate the terrain's layers and the soil classes.

    The land is a plain that falls to the south-east, with hills in the south, cut by branching
    valleys.
    """
    region = _noise(random, 220, 1.6)
    hills = special.expit(1.6 * (38.3 - lat) + 0.6 * region)
    hills *= special.expit(-3 * (lon + 90.2 - 0.9 * (lat - 36.8)))  # a delta in the far corner
    hills += 0.25 * special.expit(1.5 * region + 0.8 * (41 - lat))
    drained = _catchments(random)
    river, stream = (ndimage.distance_transform_edt(drained < size) for size in (9000, 250))
    upland = special.expit(river - 4) * (1 - 0.7 * np.exp(-stream / 3))
    elevation = 240 + 22 * (lat - 40) - 20 * (lon + 93) + 8 * region
    elevation += upland * (35 + hills * (190 + 30 * _noise(random, 40, 0.8)))
    # A kilometre's rise understates the slopes within a cell.
    slope = np.degrees(np.arctan(6 * np.hypot(*np.gradient(elevation, 1000))))
    slope = ndimage.gaussian_filter(slope, 0.8)

    parent = lat + 0.9 * _noise(random, 130, 1.2)
    kinds = [river < 3, hills + 0.1 * (parent - lat) > 0.55, parent < 39.8, parent - lon > 135.6]
    soil = np.select(kinds, [1, 5, 4, 2], default=3).astype(np.uint8)
    return {"elevation": elevation.round(1), "slope": slope.round(2)}, soil


def _catchments(random: np.random.Generator) -> Field:
    """The km² draining through each cell, as water takes the easiest way to the south-east."""
    shape = _SHAPE[0] // 2, _SHAPE[1] // 2
    cost = np.exp(1.3 * _noise(random, 25, 0.6, shape)).ravel()
    node = np.arange(cost.size).reshape(shape)
    start = np.r_[node[1:].flat, node[:, 1:].flat]
    end = np.r_[node[:-1].flat, node[:, :-1].flat]
    graph = sparse.csr_matrix((cost[start] + cost[end], (start, end)), (cost.size, cost.size))
    distance, downstream = sparse.csgraph.dijkstra(
        graph, directed=False, indices=node[-1, -20], return_predecessors=True
    )
    drained = [4.0] * cost.size
    sources_first = np.argsort(-distance)[:-1]
    for here, below in zip(sources_first.tolist(), downstream[sources_first].tolist(), strict=True):
        drained[below] += drained[here]
    return np.reshape(drained, shape).repeat(2, axis=0).repeat(2, axis=1)


def _climate(random: np.random.Generator) -> dict[str, Field]:
    """Simulate precipitation and summer heat, on the climate's own grid."""
    row, column = np.indices(_CLIMATE_SHAPE) + 0.5
    lon = _CLIMATE_TRANSFORM.c + column / 24
    lat = _CLIMATE_TRANSFORM.f - row / 24
    wet, warm = (_noise(random, 70, 2.2, _CLIMATE_SHAPE) for _ in range(2))
    precip = 1000 - 48 * (lat - 40) + 26 * (lon + 93) + 30 * wet
    tmax = 30 - 0.62 * (lat - 40) - 0.15 * (lon + 93) + 0.4 * warm
    return {"precip": precip.round(), "tmax": tmax.round(2)}


def _crop_shares(
    random: np.random.Generator, layers: dict[str, Field], soil: Field
) -> dict[str, Field]:
    """Simulate each crop's share of each cell.

    It is a multinomial logit, curved in slope and heat, with one field that no layer reveals.
    """
    slope = layers["slope"]
    heat = layers["tmax"] - 29
    rain = (layers["precip"] - 950) / 100
    fertility = np.array([np.nan, 0.5, 0.4, 0.1, -0.3, -0.7])[soil]
    common = fertility - 1.3 * np.log1p(slope) + 0.25 * _noise(random, 250, 3)
    corn = common + 1.2 - 0.12 * heat - 0.06 * heat**2 - 0.1 * rain
    soybeans = common + 1.0 - 0.02 * heat - 0.03 * heat**2 + 0.05 * rain
    total = 1 + np.exp(corn) + np.exp(soybeans)
    return {"corn": np.exp(corn) / total, "soybeans": np.exp(soybeans) / total}


def _farms(random: np.random.Generator, county: Field, layers: dict[str, Field]) -> pd.DataFrame:
    """Farms at cell centres well inside their counties, and whether each adopts."""
    inside = (ndimage.minimum_filter(county, 3) == ndimage.maximum_filter(county, 3)) & (
        county >= 0
    )
    cells = pd.Series(np.flatnonzero(inside)).groupby(county[inside])
    cell = cells.sample(_POINTS_PER_COUNTY, random_state=random).to_numpy()
    farms = pd.DataFrame({name: layer.ravel()[cell] for name, layer in layers.items()})
    farms["county"] = county.ravel()[cell]
    typical = random.normal(4.6, 0.6, county.max() + 1)[farms["county"]]
    farms["size"] = random.lognormal(typical, 0.7).round(1)
    chance = special.expit(-2.5 + 0.6 * np.log(farms["size"]) - 0.25 * farms["slope"])
    farms["adopters"] = random.random(len(farms)) < chance
    return farms


def _write_raster(
    path: Path, bands: dict[str, Field], crs: str = _CRS, transform: Affine = _TRANSFORM
) -> None:
    values = np.stack(list(bands.values()))
    dtype, nodata = ("uint8", 0) if values.dtype == np.uint8 else ("float32", np.nan)
    count, height, width = values.shape
    options = {"nodata": nodata, "tiled": True, "compress": "DEFLATE", "zlevel": 1}
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, dtype, **options
    ) as dataset:
        dataset.write(values.astype(dtype))
        dataset.descriptions = list(bands)
        dataset.update_tags(TIFFTAG_IMAGEDESCRIPTION="Simulated for the geoagg demo; not real data")

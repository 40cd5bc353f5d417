"""Class fractions of a simulated 30 m land cover in 1 km cells: 40 classes, one, and exactextract.

An overlay is timed from the file to members in memory. exactextract's `frac` is timed on a corner
of the grid and scaled up, and the answers are compared there.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from affine import Affine
from exactextract import exact_extract

import geoagg

CRS, WEST, NORTH = "EPSG:5070", 0, 2_400_000
CODES = list(range(1, 41))
COMPARED = 150  # km a side


def write_land_cover(path, side):
    """Fields of 16 × 16 cells, in which a twentieth of the cells are of any class or missing."""
    rng = np.random.default_rng(0)
    profile = {"width": side, "height": side, "count": 1, "dtype": "uint8", "nodata": 0, "crs": CRS}
    profile |= {"transform": Affine(30, 0, WEST, 0, -30, NORTH), "compress": "deflate", "zlevel": 1}
    profile |= {"tiled": True, "blockxsize": 512, "blockysize": 512}
    with rasterio.Env(GDAL_CACHEMAX=2**26), rasterio.open(path, "w", **profile) as file:
        for top in range(0, side, 512):
            fields = rng.choice(np.uint8(CODES), (32, side // 16 + 1))
            cells = fields.repeat(16, axis=0).repeat(16, axis=1)[: side - top, :side].copy()
            strays = rng.integers(cells.size, size=cells.size // 20)
            cells.ravel()[strays] = rng.integers(len(CODES) + 1, size=len(strays))
            file.write(cells, 1, window=((top, top + len(cells)), (0, side)))


def grids(side):
    """In UTM the land cover is turned by 10°, so the grid that fits on it is smaller."""
    km = side * 30 // 1000 - 1
    centre = gpd.points_from_xy([WEST + 500 * km], [NORTH - 500 * km], crs=CRS).to_crs(32617)[0]
    turned = int(0.8 * km)
    places = {
        "the same origin": (CRS, WEST, NORTH, km),
        "another origin": (CRS, WEST + 417.3, NORTH - 231.9, km),
        "another CRS": (32617, centre.x - 500 * turned, centre.y + 500 * turned, turned),
    }
    return {
        name: geoagg.Grid(crs, Affine(1000, 0, west, 0, -1000, north), (size, size))
        for name, (crs, west, north, size) in places.items()
    }


def squares(grid, rows, columns, size=1):
    west, north = grid.transform.c + 1000 * columns, grid.transform.f - 1000 * rows
    boxes = shapely.box(west, north - 1000 * size, west + 1000 * size, north)
    return gpd.GeoDataFrame({"GEOID": range(len(boxes))}, geometry=boxes, crs=grid.crs)


def with_geoagg(path, grid, codes):
    """Seconds, and the fractions in the compared corner."""
    started = time.perf_counter()
    whole = squares(grid, np.zeros(1), np.zeros(1), grid.shape[0])
    ds = geoagg.overlay(geoagg.Layer(path, fractions=codes), whole, grid=grid).compute()
    seconds = time.perf_counter() - started
    corner = np.maximum(*np.divmod(ds["cell"].values, grid.shape[1])) < COMPARED
    return seconds, np.column_stack([ds[f"cover_{code}"].values[corner] for code in codes])


def with_exactextract(path, grid):
    """The same, with the seconds scaled to the grid. Its default strategy takes twice as long."""
    side = min(COMPARED, grid.shape[0])
    cells = squares(grid, *np.divmod(np.arange(side**2), side)).to_crs(CRS)
    started = time.perf_counter()
    options = {"strategy": "raster-sequential", "output": "pandas"}
    found = exact_extract(str(path), cells, ["unique", "frac"], **options)
    seconds = (time.perf_counter() - started) * grid.shape[0] ** 2 / len(cells)
    fractions = np.zeros((len(cells), len(CODES)))
    for row, codes, parts in zip(fractions, found["unique"], found["frac"], strict=True):
        row[codes - 1] = parts
    return seconds, fractions


def measure(path, side):
    on = grids(side)
    with_geoagg(path, grids(200)["another CRS"], CODES)  # compiles the kernels, or loads them
    ours = {name: [with_geoagg(path, on[name], c) for c in (CODES[:1], CODES)] for name in on}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{side**2:,} cells; {peak / (2**20 if sys.platform == 'darwin' else 2**10):,.0f} MiB")
    for name, ((one, first), (forty, fractions)) in ours.items():
        theirs, expected = with_exactextract(path, on[name])
        np.testing.assert_array_equal(first, fractions[:, :1])
        np.testing.assert_allclose(fractions, expected, atol=1e-5)
        yield {
            "grid": name,
            "seconds for 1": one,
            "for 40": forty,
            "40 over 1": forty / one,
            "faster than exactextract": theirs / forty,
            "difference": f"{np.abs(fractions - expected).max():.0e}",
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small problem, to see that it runs")
    side = 1_000 if parser.parse_args().quick else 31_700
    with tempfile.TemporaryDirectory() as folder:
        write_land_cover(path := Path(folder, "cover.tif"), side)
        print(pd.DataFrame(measure(path, side)).round(2).to_string(index=False))


if __name__ == "__main__":
    main()

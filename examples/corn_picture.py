"""The README's picture: US corn in 2012 as NASS published it, beside geoagg's map of it.

The whole country is above, and a few dozen counties below. Copy corn.png to docs/images.
"""

import argparse
from pathlib import Path

import geopandas as gpd
import matplotlib.pyplot as plt
import rioxarray
import shapely
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import PercentFormatter
from PIL import Image

import geoagg

# West, south, east and north, in the map's metres (EPSG:5070).
WHOLE = -2_380_000, 250_000, 2_280_000, 3_190_000
CLOSE = -400_000, 1_915_000, -20_000, 2_125_000
GREENS = ["#fbf8e3", "#e3eba0", "#a5cf6f", "#4fa65a", "#16744b", "#06392f"]
COLOURS = {"cmap": LinearSegmentedColormap.from_list("corn", GREENS), "vmin": 0, "vmax": 0.7}
POOLED, INK, FRAME = "#dcdcdc", "#333333", "#c2410c"


def make_map(us, out, quick):
    layers = {"rasters": [us / "terrain.tif"], "model": "linear"}
    if not quick:
        rasters = [us / name for name in ("terrain.tif", "climate.tif", "soil_water.tif")]
        layers = {"rasters": rasters, "categorical": [us / "soil_texture.tif"]}
    figures = {"table": us / "nass_corn.csv", "year": 2012}
    geoagg.downscale(
        units=us / "counties.gpkg", id="GEOID", **figures, **layers, out=out, overwrite=True
    )


def draw(us, out):
    cells = rioxarray.open_rasterio(out / "shares.tif").squeeze()
    units = gpd.read_file(out / "units.gpkg").to_crs(cells.rio.crs)
    counties = geoagg.read_units(us / "counties.gpkg", "GEOID").to_crs(cells.rio.crs)
    states = counties.make_valid().to_frame("geometry").dissolve(counties["GEOID"].str[:2])
    west, south, east, north = cells.rio.bounds()

    plt.rcParams.update({"font.size": 12, "text.color": INK, "xtick.color": INK})
    figure, axes = plt.subplots(2, 2, figsize=(11, 7.6), height_ratios=(8, 7), layout="constrained")
    for row, view in zip(axes, (WHOLE, CLOSE), strict=True):
        units.plot("observed_share", ax=row[0], missing_kwds={"color": POOLED}, aa=False, **COLOURS)
        image = row[1].imshow(cells, extent=(west, east, south, north), **COLOURS)
        for axis in row:
            borders, width = (states, 0.3) if view is WHOLE else (counties, 0.5)
            borders.boundary.plot(ax=axis, color=INK, linewidth=width, alpha=0.6)
            frame = shapely.box(*CLOSE).exterior.xy
            axis.plot(*frame, color=FRAME, linewidth=1.5 if view is WHOLE else 4)
            axis.set(xlim=view[::2], ylim=view[1::2])
            axis.set_axis_off()
    axes[0, 0].set_title("As published, by county", y=1, size=16, weight="bold")
    axes[0, 1].set_title("geoagg's map, with the same totals", y=1, size=16, weight="bold")
    axes[1, 0].set_title("Central Nebraska: one figure a county")
    axes[1, 1].set_title("The same counties, in cells of about 4 km")
    bar = figure.colorbar(
        image, ax=axes, location="bottom", extend="max", shrink=0.5, aspect=45, pad=0.02
    )
    bar.ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
    bar.outline.set_visible(False)
    legend = "Grey: published only as a sum of counties. White: no figure."
    bar.set_label(f"Share of the land in corn, 2012. {legend}", color=INK)
    figure.savefig(path := out / "corn.png", dpi=150)
    small = Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.save(path, optimize=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of real data")
    parser.add_argument("--out", type=Path, default=Path("corn"), help="for the run and picture")
    parser.add_argument("--quick", action="store_true", help="the linear model, on terrain alone")
    args = parser.parse_args()
    make_map(args.data / "us", args.out, args.quick)
    draw(args.data / "us", args.out)


if __name__ == "__main__":
    main()

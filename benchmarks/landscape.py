"""Simulated inputs of any size for `geoagg downscale`: units, compressed layers and a table."""

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from affine import Affine
from scipy import ndimage, special

_EXTENT, _COARSE = 3e6, 500


def write_inputs(folder, side, n_units, n_layers=4, n_classes=1):
    """Write units.gpkg, shares.csv and layers of `side` cells a side, whose paths are returned."""
    random, size = np.random.default_rng(0), _EXTENT / side
    centres = random.uniform(0, _EXTENT, (n_units, 2))
    cells = shapely.voronoi_polygons(shapely.multipoints(centres), ordered=True).geoms
    cells = shapely.intersection(cells, shapely.box(0, 0, _EXTENT, _EXTENT))
    units = gpd.GeoDataFrame({"id": range(n_units)}, geometry=cells, crs=6933)
    units.to_file(folder / "units.gpkg")

    # After the layers' fields come those that no layer shows, one for each class.
    fields = random.normal(size=(n_layers + n_classes, _COARSE, _COARSE))
    fields = ndimage.gaussian_filter(fields, (0, 4, 4))
    fields = (fields / fields.std()).astype(np.float32)
    x, y = (centres * _COARSE / _EXTENT).astype(int).T
    seen, unseen = np.split(fields[:, _COARSE - 1 - y, x], [n_layers])
    slopes = np.resize([0.8, -0.5, 0.3, 0], n_layers)
    slopes = [slopes, *(np.random.default_rng(k).permutation(slopes) for k in range(1, n_classes))]
    index = slopes @ seen + 0.5 * unseen - 1 - np.log(n_classes)
    shares = special.softmax(np.pad(index, ((1, 0), (0, 0))), 0)[1:]
    pd.DataFrame(shares.T).add_prefix("crop").rename_axis("id").to_csv(folder / "shares.csv")

    profile = {"width": side, "height": side, "count": 1, "dtype": "float32", "crs": "EPSG:6933"}
    profile |= {"transform": Affine(size, 0, 0, 0, -size, _EXTENT), "tiled": True}
    nearest = np.arange(side) * _COARSE // side
    paths = [folder / f"layer{number}.tif" for number in range(n_layers)]
    for path, field in zip(paths, fields, strict=False):
        with rasterio.open(path, "w", compress="deflate", zlevel=1, **profile) as out:
            for top in range(0, side, 512):
                rows = field[nearest[top : top + 512]][:, nearest]
                rows += 0.3 * random.standard_normal(rows.shape, np.float32)
                out.write(rows.round(3), 1, window=((top, top + len(rows)), (0, side)))
    return paths

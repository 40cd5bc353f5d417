"""Maps as Cloud Optimized GeoTIFFs.

GDAL makes a COG only by copying, so blocks first go to an uncompressed, sparse GeoTIFF.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from dask.system import CPU_COUNT
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.enums import Resampling
from rasterio.errors import RasterioError
from rasterio.io import DatasetWriter
from rasterio.windows import Window

from geoagg.grid.gridding import BlockMap, Corner
from geoagg.io.staging import PathLike, staged_file
from geoagg.io.staging.disk import with_sidecars
from geoagg.io.writers.streaming import BlockWriter, Format, UnitSums, write_map, writing
from geoagg.progress import advance

_Tile = tuple[int, int, int]  # its band, row and column

_TILE = 512
_GDAL_FAILURES = RasterioError, CPLE_BaseError
_CACHE_BYTES = 64 * 2**20  # GDAL's default is a share of the machine's memory
_THREADS = min(CPU_COUNT, 8)
# ZSTD is quicker, but optional in GDAL's builds. Higher levels cost time and save next to nothing.
_COMPRESSION = {"compress": "DEFLATE", "zlevel": 1, "predictor": 3, "bigtiff": "IF_SAFER"}
_TILING = {"driver": "GTiff", "tiled": True, "blockxsize": _TILE, "blockysize": _TILE}
_MOST_INTERLEAVED = 4  # more bands get tiles of their own, so that one can be read alone


def write_geotiff(
    prediction: xr.DataArray,
    path: PathLike,
    *,
    overwrite: bool = False,
    area_path: PathLike | None = None,
) -> None:
    """Write a prediction, a variable of members or a raster as a float32 Cloud Optimized GeoTIFF.

    Each class is a band, described by its name; cells with no value are NaN.

    The prediction is computed once, a block at a time, and the file appears only when it is
    whole. Until then an uncompressed copy lies beside it.

    Parameters
    ----------
    prediction
        Anything that `to_raster` takes, or a raster that it returned.
    path
        The file to write.
    overwrite
        Replace a file that is already there.
    area_path
        Where to write each cell's mapped area in m² too, so that share × area is the class's area.

    Examples
    --------
    >>> import rasterio
    >>> import geoagg
    >>> ds = geoagg.overlay("climate.tif", "counties.gpkg")
    >>> geoagg.write_geotiff(ds["tmax"], "tmax.tif")
    >>> with rasterio.open("tmax.tif") as file:
    ...     print(file.descriptions, file.crs)
    ('tmax',) EPSG:4326
    """
    write_geotiff_and_sum(prediction, path, overwrite=overwrite, area_path=area_path)


def write_geotiff_and_sum(
    prediction: xr.DataArray,
    path: PathLike,
    *,
    overwrite: bool = False,
    area_path: PathLike | None = None,
) -> UnitSums:
    """`write_geotiff`, returning the map's sums by unit from the same pass."""
    return write_map(prediction, path, Format(staged_file, _cog_writer), overwrite, area_path)


@contextmanager
def _cog_writer(path: Path, mapped: BlockMap) -> Iterator[BlockWriter]:
    """Give a function that writes one block, and afterwards make the COG at `path`."""
    plain = path.with_name(f"{path.name}.plain")
    filled: list[_Tile] = []

    def write(corner: Corner, values: NDArray[np.float32]) -> None:
        top, left = corner
        _, rows, columns = values.shape
        with writing(path, *_GDAL_FAILURES):
            dataset.write(values, window=Window(left, top, columns, rows))
        for row, column in product(range(0, rows, _TILE), range(0, columns, _TILE)):
            is_empty = np.isnan(values[:, row : row + _TILE, column : column + _TILE]).all((1, 2))
            place = (top + row) // _TILE, (left + column) // _TILE
            filled.extend((band + 1, *place) for band in np.flatnonzero(~is_empty).tolist())

    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with writing(path, *_GDAL_FAILURES):
            dataset = _create_plain(plain, mapped)
        with dataset:
            yield write
        advance(f"Compressing {path.name}")
        with rasterio.Env(GDAL_NUM_THREADS=str(_THREADS)), writing(path, *_GDAL_FAILURES):
            _add_overviews(plain)
            _check_whole(plain, filled)
            _compress(plain, path, len(mapped.classes or ()))
            _check_whole(path)
    for name in with_sidecars(plain.name):
        plain.with_name(name).unlink(missing_ok=True)


def _create_plain(path: Path, mapped: BlockMap) -> DatasetWriter:
    """Open the uncompressed, sparse GeoTIFF that blocks are first written to."""
    bands = mapped.classes or [mapped.name]
    dataset = rasterio.open(
        path,
        "w",
        height=mapped.grid.shape[0],
        width=mapped.grid.shape[1],
        count=len(bands),
        dtype="float32",
        nodata=np.nan,
        crs=mapped.grid.crs,
        transform=mapped.grid.transform,
        interleave="band",  # or the tiles of many classes outgrow GDAL's cache, and are reread
        sparse_ok=True,
        bigtiff="YES",
        **_TILING,
    )
    dataset.descriptions = bands
    # update_tags has arguments of these names.
    dataset.update_tags(**{k: v for k, v in mapped.attrs.items() if k not in ("bidx", "ns")})
    return dataset


def _compress(plain: Path, path: Path, bands: int) -> None:
    """Copy the plain file, with its overviews, to a compressed one at `path`.

    Copying overviews gives a COG's layout. The COG driver interleaves all bands, until 3.11.
    """
    layout = _TILING | {"interleave": "pixel" if bands <= _MOST_INTERLEAVED else "band"}
    rasterio.shutil.copy(plain, path, copy_src_overviews=True, **layout, **_COMPRESSION)


def _add_overviews(path: Path) -> None:
    with rasterio.open(path, "r+") as dataset:
        factors = [2 << level for level in _overview_levels(dataset.shape)]
        dataset.build_overviews(factors, Resampling.average)


def _overview_levels(shape: tuple[int, int]) -> range:
    """The levels of overview needed, each half the last, until the map fits in one tile."""
    return range(((max(shape) - 1) // _TILE).bit_length())


def _check_whole(path: Path, filled: list[_Tile] | None = None) -> None:
    """Raise OSError unless the `filled` tiles, or all, and every overview's are in the file.

    GDAL can close a file that it could not finish without raising.
    """
    with rasterio.open(path) as dataset:
        levels = _overview_levels(dataset.shape)
    _check_tiles(path, filled)
    for level in levels:
        _check_tiles(path, None, overview_level=level)


def _check_tiles(path: Path, tiles: Iterable[_Tile] | None, **options: int) -> None:
    """Raise OSError unless these tiles, or all, lie within the file's length."""
    length = path.stat().st_size
    with rasterio.open(path, **options) as dataset:
        if tiles is None:
            tiles = ((band, *at) for band in dataset.indexes for at, _ in dataset.block_windows(1))
        for band, row, column in tiles:
            offset, size = (
                int(dataset.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", band) or 0)
                for item in ("OFFSET", "SIZE")
            )
            if not (offset and size and offset + size <= length):
                raise OSError("part of the file did not reach the disk")

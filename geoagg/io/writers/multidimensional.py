"""Maps as NetCDF and Zarr, following the CF conventions."""

import re
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

import geoagg
from geoagg.grid.gridding import BLOCK_SIDE, BlockMap, Corner, grid_coords
from geoagg.io.staging import PathLike, staged_file, staged_store
from geoagg.io.staging.disk import move
from geoagg.io.writers.spreadsheet import safe_file_name
from geoagg.io.writers.streaming import BlockWriter, Format, write_map, writing

_FRACTIONS = "share", "probability"


def write_netcdf(
    prediction: xr.DataArray,
    path: PathLike,
    *,
    overwrite: bool = False,
    area_path: PathLike | None = None,
) -> None:
    """Write a prediction, a variable of members or a raster as compressed float32 NetCDF-4.

    ``PATH.aux.xml`` names its bands in QGIS.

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
    >>> import xarray as xr
    >>> import geoagg
    >>> ds = geoagg.overlay("climate.tif", "counties.gpkg")
    >>> geoagg.write_netcdf(ds["tmax"], "tmax.nc")
    >>> heat = xr.load_dataarray("tmax.nc", decode_coords="all")
    >>> heat.name, heat.dims
    ('tmax', ('y', 'x'))
    """
    write_map(prediction, path, Format(staged_file, _netcdf_writer), overwrite, area_path)


def write_zarr(
    prediction: xr.DataArray,
    path: PathLike,
    *,
    overwrite: bool = False,
    area_path: PathLike | None = None,
) -> None:
    """Write a prediction, a variable of members or a raster as a float32 Zarr store (format 2).

    Parameters
    ----------
    prediction
        Anything that `to_raster` takes, or a raster that it returned.
    path
        The store's folder.
    overwrite
        Replace a store that is already there.
    area_path
        Where to write each cell's mapped area in m² too, so that share × area is the class's area.

    Examples
    --------
    >>> import xarray as xr
    >>> import geoagg
    >>> ds = geoagg.overlay("climate.tif", "counties.gpkg")
    >>> geoagg.write_zarr(ds["tmax"], "tmax.zarr")
    >>> heat = xr.open_dataarray("tmax.zarr", engine="zarr", decode_coords="all")
    >>> heat.name, heat.dims
    ('tmax', ('y', 'x'))
    """
    write_map(prediction, path, Format(staged_store, _zarr_writer), overwrite, area_path)


@contextmanager
def _netcdf_writer(path: Path, mapped: BlockMap) -> Iterator[BlockWriter]:
    """Give a function that writes one block to a NetCDF file, and finish the file afterwards."""
    name, template = _template(mapped)
    array = template[name]

    @contextmanager
    def guarded() -> Iterator[None]:
        # HDF5 is not thread-safe, and a task may be reading a NetCDF layer through xarray.
        with NETCDF4_PYTHON_LOCK, writing(path, RuntimeError):
            yield

    def write(corner: Corner, values: NDArray[np.float32]) -> None:
        with guarded():
            _write_block(variable, corner, values)

    with guarded():
        dataset, draft = _create_netcdf(path)
    try:
        with guarded():
            _write_coordinates(dataset, template)
            variable = dataset.createVariable(
                name,
                "f4",
                tuple(map(str, array.dims)),
                compression="zlib",
                complevel=1,
                chunksizes=array.data.chunksize,
                fill_value=np.nan,
            )
            variable.setncatts(array.attrs)
        yield write
    finally:
        with guarded():
            dataset.close()
    move(draft, path)
    if mapped.classes:
        _name_bands(path, name, mapped.classes)


def _create_netcdf(path: Path) -> tuple[Any, Path]:
    """Open a draft NetCDF file beside `path`, and return it with its own path.

    netCDF garbles accents on Windows, so it is told no name that has any.
    """
    import netCDF4

    draft = path.with_name("draft.nc")
    if re.fullmatch(r"[\w .:/-]+", draft.as_posix(), re.ASCII):
        return netCDF4.Dataset(draft, "w"), draft
    with chdir(draft.parent):
        return netCDF4.Dataset(draft.name, "w"), draft


def _write_coordinates(dataset: Any, template: xr.Dataset) -> None:
    dataset.setncatts(template.attrs | {"coordinates": "spatial_ref"})  # for xarray
    for dimension, size in template.sizes.items():
        dataset.createDimension(dimension, size)
    for name, coordinate in template.coords.items():
        values = coordinate.values
        dimensions = coordinate.dims
        attrs = coordinate.attrs
        if name == "class":
            # CF has labels as rows of characters, which xarray reads as the coordinate. Under any
            # other name for their width, GDAL would take them for a second raster.
            labels = np.array([label.encode() for label in values])
            values = labels.view("S1").reshape(len(labels), -1)
            dimensions = (name, "class_max_width")
            dataset.createDimension("class_max_width", values.shape[1])
            attrs = attrs | {"_Encoding": "utf-8"}
        variable = dataset.createVariable(name, values.dtype, dimensions)
        variable[...] = values
        variable.setncatts(attrs)


def _name_bands(path: Path, variable: str, classes: list[str]) -> None:
    """Write the classes as band names to PATH.aux.xml.

    GDAL reads no text from a NetCDF file's dimensions, but does from its own sidecar.
    """
    root = Element("PAMDataset")
    for holder in (root, SubElement(SubElement(root, "Subdataset", name=variable), "PAMDataset")):
        # QGIS would name a band by its place along the dimensions listed here.
        SubElement(SubElement(holder, "Metadata"), "MDI", key="NETCDF_DIM_EXTRA").text = "{}"
        for number, name in enumerate(classes, 1):
            band = SubElement(holder, "PAMRasterBand", band=str(number))
            SubElement(band, "Description").text = "".join(filter(str.isprintable, name))
    ElementTree(root).write(f"{path}.aux.xml", encoding="utf-8")


@contextmanager
def _zarr_writer(path: Path, mapped: BlockMap) -> Iterator[BlockWriter]:
    """Make a Zarr store, and give a function that writes one block to it."""
    import zarr
    from zarr.storage import LocalStore

    def write(corner: Corner, values: NDArray[np.float32]) -> None:
        with writing(path):
            _write_block(array, corner, values)

    name, template = _template(mapped)
    store: Any = LocalStore(path)  # as text, a path with :: would be an address
    with writing(path):
        # Format 2 is the one that most GDAL installations read.
        template.to_zarr(store, compute=False, zarr_format=2, consolidated=True)
    array = zarr.open_array(store, path=name, mode="r+", zarr_format=2)
    yield write


def _template(mapped: BlockMap) -> tuple[str, xr.Dataset]:
    """The name of the file's one variable, and a dataset of its layout that is never computed."""
    coords = grid_coords(mapped.grid)
    coords["x"].encoding = coords["y"].encoding = {"_FillValue": None}
    coords["spatial_ref"] = _grid_mapping(coords["spatial_ref"].attrs)
    chunks = {"y": BLOCK_SIDE, "x": BLOCK_SIDE}
    if mapped.classes is not None:
        coords["class"] = xr.Variable(
            "class", np.array(mapped.classes, object), {"long_name": "class"}
        )
        chunks = {"class": 1} | chunks
    shape = [coords[dimension].size for dimension in chunks]
    data = da.empty(shape, chunks=tuple(chunks.values()), dtype=np.float32)
    attrs = {
        key: str(value) if isinstance(value, bool) else value for key, value in mapped.attrs.items()
    }
    name = safe_file_name(mapped.name)
    if name.lower() in coords:  # in a store each is a folder, and Windows ignores case
        name += "_value"
    implied = {"long_name": mapped.name} | ({"units": "1"} if mapped.name in _FRACTIONS else {})
    variable = xr.Variable(tuple(chunks), data, implied | attrs | {"grid_mapping": "spatial_ref"})
    about = {
        "Conventions": "CF-1.8",
        "title": str(attrs.get("title", mapped.name)),
        "history": f"Written by geoagg {geoagg.__version__}",
    }
    return name, xr.Dataset({name: variable}, coords, about)


def _grid_mapping(attrs: dict[str, Any]) -> xr.Variable:
    """The variable that holds the CRS, as CF 1.8 requires it."""
    if attrs.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in attrs:
        # CF asks which pole, and pyproj leaves that out.
        attrs = {
            "latitude_of_projection_origin": np.copysign(90, attrs["standard_parallel"])
        } | attrs
    return xr.Variable((), np.int32(0), attrs)  # CF 1.8 has no int64


def _write_block(array: Any, corner: Corner, values: NDArray[np.float32]) -> None:
    """Write a (class, row, column) block into the file's array, a chunk at a time.

    If one of several chunks failed, zarr would go on writing the others after the tidying.
    """
    top, left = corner
    _, rows, columns = values.shape
    for k, band in enumerate(values):
        array[k if array.ndim == 3 else ..., top : top + rows, left : left + columns] = band

"""From members back to their grid, a square block at a time."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from numpy.typing import DTypeLike, NDArray
from pyproj import CRS

from geoagg.errors import InputError, listing
from geoagg.grid.grid import Grid
from geoagg.kernels.gridding import add_members, block_numbers, block_positions
from geoagg.members import SUMMED

BLOCK_SIDE = 1024  # the side of overlay's tiles, so that one chunk makes one block

Corner = tuple[int, int]


class MapBlock(NamedTuple):
    """One square of a map, and what its members add to their units."""

    values: NDArray[Any]  # (class, row, column)
    area: NDArray[Any] | None = None  # (1, row, column)
    units: NDArray[np.intp] | None = None
    unit_sums: NDArray[np.float64] | None = None  # (unit, area and then area × value by class)


@dataclass(frozen=True)
class BlockMap:
    """A lazy map. `blocks` are found by their first row and column; empty ones are absent."""

    grid: Grid
    name: str
    classes: list[str] | None
    attrs: dict[str, Any]
    blocks: dict[Corner, Delayed]


class _Members(NamedTuple):
    """The arrays of some members. `values` is (member, class), and the others (member,)."""

    values: NDArray[Any]
    area: NDArray[Any]
    cell: NDArray[Any]
    unit: NDArray[Any]


def to_raster(prediction: xr.DataArray, *, area: bool = False) -> xr.DataArray:
    """Put a prediction, or any variable of a member dataset, on its whole grid.

    A cell holds the area-weighted mean of its members that have a value, and NaN if none has.
    Values with no `area` coordinate, such as ``ds["slope"]``, weigh a cell's members equally, which
    is exact for a layer. Counts, location probabilities and ``ds["area"]`` are summed instead.

    Only the members' cell numbers are read now, to learn which blocks of the grid each chunk
    touches.

    Parameters
    ----------
    prediction
        Values along ``member``, and perhaps ``class``.
    area
        Map the area in m² of the prediction's members that have a value, so that share × area is a
        class's area.

    Returns
    -------
    DataArray
        A lazy ``(class, y, x)`` or ``(y, x)`` array that rioxarray accepts.

    Examples
    --------
    >>> import geoagg
    >>> ds = geoagg.overlay("climate.tif", "counties.gpkg")
    >>> heat = geoagg.to_raster(ds["tmax"])
    >>> heat.dims
    ('y', 'x')
    >>> round(float(heat.sel(x=-93.6, y=41.6, method="nearest")))
    29
    """
    _check_prediction(prediction)
    dtype = np.float64 if area else np.result_type(prediction.dtype, np.float32)
    mapped = grid_members(prediction, dtype, with_area=area)
    if area:
        data = _mosaic(mapped, "area", 1, dtype)[0]
        return xr.DataArray(data, grid_coords(mapped.grid), ("y", "x"), "area", {"units": "m2"})
    data = _mosaic(mapped, "values", prediction.sizes.get("class", 1), dtype)
    raster = xr.DataArray(
        data, grid_coords(mapped.grid), ("class", "y", "x"), prediction.name, mapped.attrs
    )
    if "class" in prediction.coords:
        raster = raster.assign_coords({"class": np.atleast_1d(prediction["class"].values)})
    return raster if "class" in prediction.dims else raster.squeeze("class")


def grid_coords(grid: Grid) -> dict[str, xr.Variable]:
    """Cell centres and the grid mapping, with their CF attributes."""
    crs = CRS.from_wkt(grid.crs)
    transform = grid.transform
    axes = {axis.get("axis"): axis for axis in crs.cs_to_cf()}
    y = transform.f + transform.e * (np.arange(grid.shape[0]) + 0.5)
    x = transform.c + transform.a * (np.arange(grid.shape[1]) + 0.5)
    # CF's own terms cannot hold every projection, such as the Swiss one, but its crs_wkt does.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        mapping = crs.to_cf() | grid.spatial_ref().attrs
    del mapping["grid_shape"]  # cropping would make it false
    return {
        "y": xr.Variable("y", y, axes.get("Y")),
        "x": xr.Variable("x", x, axes.get("X")),
        "spatial_ref": xr.Variable((), 0, mapping),
    }


def describe(array: xr.DataArray) -> tuple[str, list[str] | None, dict[str, Any]]:
    """The name, classes and plain attributes that a map keeps."""
    name = "value" if array.name is None else str(array.name)
    attrs = {
        str(key): value.item() if isinstance(value, np.generic) else value
        for key, value in array.attrs.items()
        if isinstance(value, str | int | float | np.number)
        and key not in ("_FillValue", "grid_mapping", "coordinates", "scale_factor", "add_offset")
    }
    if "class" not in array.coords and "class" not in array.dims:
        return name, None, attrs
    classes = [str(label) for label in np.atleast_1d(array["class"].values)]
    return (name, classes, attrs) if "class" in array.dims else (classes[0], None, attrs)


def grid_members(prediction: xr.DataArray, dtype: DTypeLike, *, with_area: bool) -> BlockMap:
    """Plan the blocks of a prediction's map, whatever the order and chunks of its members."""
    _check_prediction(prediction)
    prediction = _with_weights(prediction, with_area)
    grid = Grid.of(prediction)
    values, area, cell, unit = _aligned_chunks(prediction)
    touched = (delayed(_blocks_touched)(cells, grid.shape) for cells in cell)
    touched = dask.compute(*touched, optimize_graph=False)  # or each would search the whole graph

    pieces = defaultdict(list)
    for numbers, *arrays in zip(touched, values, area, cell, unit, strict=True):
        chunk = delayed(_Members)(*arrays)
        if len(numbers) == 1:
            pieces[numbers[0]].append(chunk)
        elif numbers:
            split = delayed(_split_by_block)(chunk, grid.shape[1])
            for number in numbers:
                pieces[number].append(split[number])

    blocks = {}
    is_summed = SUMMED.keys() <= prediction.coords.keys()
    for number, block_pieces in sorted(pieces.items()):
        row, column = divmod(number, -(-grid.shape[1] // BLOCK_SIDE))
        corner = row * BLOCK_SIDE, column * BLOCK_SIDE
        blocks[corner] = delayed(_make_block)(
            block_pieces, corner, grid.shape, np.dtype(dtype), with_area, is_summed
        )
    return BlockMap(grid, *describe(prediction), blocks)


def _check_prediction(prediction: object) -> None:
    if not isinstance(prediction, xr.DataArray):
        raise InputError(
            f"Expected a prediction, got {type(prediction).__name__}. "
            "Pass fit.predict(ds), or one covariate such as ds['slope']."
        )
    if set(prediction.dims) - {"class"} != {"member"}:
        raise InputError(
            "A prediction lies along member, and perhaps class, but this one has the dimensions "
            f"({listing(prediction.dims)}). Select along the others first."
        )
    Grid.of(prediction)
    if prediction.dtype.kind not in "biuf":
        raise InputError(f"Only numbers can be mapped, but these values are {prediction.dtype}.")
    if prediction.sizes.get("class") == 0:
        raise InputError("This prediction has no classes, so there is nothing to map.")


def _with_weights(values: xr.DataArray, with_area: bool) -> xr.DataArray:
    """The values with the coordinates that say how a cell's members are combined."""
    if values.name == "area" and values.ndim == 1:
        values = values.assign_coords(SUMMED)
        return values if "area" in values.coords else values.assign_coords(area=values.variable)
    if "area" in values.coords:
        return values
    if with_area:
        raise InputError(
            "These values carry no area, so there is none to map. "
            "For the area of all the members, map ds['area'] itself."
        )
    # A layer has one value in a cell, so equal weights are exact for it.
    return values.assign_coords(area=xr.ones_like(values["cell"].variable, dtype=np.float32))


def _aligned_chunks(prediction: xr.DataArray) -> Iterator[NDArray[np.object_]]:
    """The chunks of values, area, cell and unit, all cut where the values are."""
    values = prediction.variable.transpose("member", ...).data
    values = values if values.ndim == 2 else values[:, None]
    lengths = values.chunks[0] if isinstance(values, da.Array) else BLOCK_SIDE**2
    coords = prediction.coords.variables
    area = coords["area"].data
    cell = coords["cell"].data
    unit = coords["unit"].data if "unit" in coords else np.broadcast_to(np.int32(0), cell.shape)
    for array in (values, area, cell, unit):
        chunks = (lengths, -1)[: array.ndim]
        if isinstance(array, da.Array):
            lazy = array.rechunk(chunks)
        else:
            lazy = da.from_array(array, chunks, name=False)
        # Optimising each array apart would fuse a copy of their common work into each.
        yield lazy.to_delayed(optimize_graph=False).ravel()


def _blocks_touched(cell: NDArray[Any], shape: tuple[int, int]) -> list[int]:
    """The numbers of the blocks in which these cells lie."""
    if cell.size == 0:
        return []
    if not 0 <= cell.min() <= cell.max() < shape[0] * shape[1]:
        raise InputError(
            f"Cell numbers run from {cell.min()} to {cell.max()}, outside a grid of {shape[0]} × "
            f"{shape[1]} cells. Keep the cell and spatial_ref coordinates that overlay gave."
        )
    numbers = block_numbers(np.ascontiguousarray(cell, np.int64), shape[1], BLOCK_SIDE)
    return np.union1d(numbers[:1], numbers[1:][numbers[1:] != numbers[:-1]]).tolist()


def _split_by_block(members: _Members, width: int) -> dict[int, _Members]:
    """A chunk's members, by the number of the block that they lie in."""
    numbers = block_numbers(np.ascontiguousarray(members.cell, np.int64), width, BLOCK_SIDE)
    order = np.argsort(numbers, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
    return {
        int(numbers[group[0]]): _Members(*(array[group] for array in members)) for group in groups
    }


def _make_block(
    pieces: list[_Members],
    corner: Corner,
    shape: tuple[int, int],
    dtype: np.dtype,
    with_area: bool,
    is_summed: bool,
) -> MapBlock:
    """The block at `corner`: each cell's area-weighted mean of its members, or their sum."""
    rows, columns = (min(BLOCK_SIDE, size - at) for size, at in zip(shape, corner, strict=True))
    values, area, cell, unit = (
        arrays[0] if len(pieces) == 1 else np.concatenate(arrays)
        for arrays in zip(*pieces, strict=True)
    )
    first = corner[0] * shape[1] + corner[1]
    position = block_positions(np.ascontiguousarray(cell, np.int64), shape[1], first, columns)
    area = np.ascontiguousarray(area, np.float64)
    lowest = int(unit.min())
    unit = (unit - lowest).astype(np.int32, copy=False)

    means = np.empty((values.shape[1], rows * columns), dtype)
    cells = np.empty((2, rows * columns))
    mapped = np.zeros(rows * columns, dtype)
    sums = np.zeros((values.shape[1], 2, unit.max() + 1))
    for k, column in enumerate(values.T / area.clip(1e-300) if is_summed else values.T):
        cells[0] = np.nan
        cells[1] = 0
        add_members(np.ascontiguousarray(column, np.float64), area, position, unit, cells, sums[k])
        means[k] = cells[0] * cells[1] if is_summed else cells[0]
        if with_area:
            np.maximum(mapped, cells[1], out=mapped)
    if with_area:
        mapped[mapped == 0] = np.nan

    unit_sums = np.column_stack([sums[:, 1].max(axis=0), sums[:, 0].T])
    present = np.flatnonzero(unit_sums[:, 0])
    return MapBlock(
        means.reshape(-1, rows, columns),
        mapped.reshape(1, rows, columns) if with_area else None,
        present + lowest,
        unit_sums[present],
    )


def _mosaic(mapped: BlockMap, field: str, depth: int, dtype: DTypeLike) -> da.Array:
    """One field of all the blocks, as an array that is NaN where there is no block."""

    def tile(top: int, left: int) -> da.Array:
        shape = depth, min(BLOCK_SIDE, height - top), min(BLOCK_SIDE, width - left)
        if (top, left) not in mapped.blocks:
            return da.full(shape, np.nan, dtype=dtype, chunks=shape)
        return da.from_delayed(getattr(mapped.blocks[top, left], field), shape, dtype)

    height, width = mapped.grid.shape
    lefts = range(0, width, BLOCK_SIDE)
    return da.block([[tile(top, left) for left in lefts] for top in range(0, height, BLOCK_SIDE)])

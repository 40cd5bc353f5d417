"""Members that read from other members by their cell: the same one, or those around it."""

from collections.abc import Callable, Sequence
from operator import getitem

import dask
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage

from geoagg.estimation.chunks import Chunks, Columns, row_chunks
from geoagg.grid.grid import Grid, Window

_REACH = 3
_KERNEL = np.exp(-0.5 * np.arange(-_REACH, _REACH + 1) ** 2)
_EMPTY_CELLS = 0.05  # how much land with no value is taken to lie around every member


def surroundings(ds: xr.Dataset, names: Sequence[str]) -> list[xr.Variable]:
    """Each variable's mean around each member, by area and a Gaussian of one cell, lazily.

    The member's own cell is left out. Where little else is near, the means fall to 0.
    """
    return _read_across(ds, ds, ["area", *names], _blurred, _REACH, [np.float32] * len(names))


def in_same_place(
    source: xr.Dataset, names: Sequence[str], ds: xr.Dataset
) -> dict[str, xr.Variable]:
    """For each member of `ds`, the values of the member of `source` with its unit and cell.

    Where there is none, floats are NaN and other values are those of any member.
    """
    dtypes = [source[name].dtype for name in names]
    found = _read_across(source, ds, ["unit", *names], _looked_up, 0, dtypes)
    return {
        name: xr.Variable("member", values.data, source[name].attrs)
        for name, values in zip(names, found, strict=True)
    }


def _read_across(
    source: xr.Dataset, ds: xr.Dataset, names: list[str], read: Callable, reach: int, dtypes: list
) -> list[xr.Variable]:
    """Call `read` on each chunk of `ds`, with the members of `source` within `reach` cells.

    `read` is given the first of `names` from both datasets, and returns all the others.
    """
    width = Grid.of(ds).shape[1]
    own = {name: ds[name].data for name in ("cell", names[0])}
    arrays = {name: source[name].data for name in ("cell", *names)}
    given = Chunks.of(arrays)
    cells = Chunks.cut({"cell": arrays["cell"]}, row_chunks([*arrays.values()]))
    extents = np.array(list(cells.map(_extent, width)))
    targets = Chunks.of(own)
    results = []
    for part, extent in zip(targets.parts, targets.map(_extent, width), strict=True):
        window = extent.grown(reach)
        overlaps = (extents[:, :2] < window[2:]).all(1) & (extents[:, 2:] > window[:2]).all(1)
        near = [given.parts[at] for at in np.flatnonzero(overlaps)] or given.parts[:1]
        pieces = [dask.delayed(_inside)(chunk, tuple(window), width) for chunk in near]
        results.append(dask.delayed(read)(part, pieces, tuple(window), width))
    sizes = row_chunks(list(own.values()))
    columns = Chunks(results)
    return [
        xr.Variable("member", columns.map(getitem, name).to_array(sizes, (), dtype))
        for name, dtype in zip(names[1:], dtypes, strict=True)
    ]


def _extent(columns: Columns, width: int) -> Window:
    row, column = np.divmod(columns["cell"], width)
    return Window.around(column + 0.5, row + 0.5) if len(row) else Window(0, 0, 0, 0)


def _inside(columns: Columns, window: tuple[int, ...], width: int) -> Columns:
    top, left, bottom, right = window
    row, column = np.divmod(columns["cell"], width)
    is_inside = (top <= row) & (row < bottom) & (left <= column) & (column < right)
    return columns if is_inside.all() else {k: v[is_inside] for k, v in columns.items()}


def _joined(pieces: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}


def _blurred(own: Columns, pieces: list[Columns], edges: tuple[int, ...], width: int) -> Columns:
    """The mean of each column of `pieces` around each own member, but for its own cell."""
    near = _joined(pieces)
    window = Window(*edges)

    def position(cell: NDArray) -> NDArray:
        row, column = np.divmod(cell, width)
        return (row - window.top) * window.shape[1] + column - window.left

    at = position(near.pop("cell"))
    wanted = position(own["cell"])
    area = near.pop("area")

    def around(amounts: NDArray) -> tuple[NDArray, NDArray]:
        image = np.bincount(at, amounts, window.size).reshape(window.shape).astype(float)
        down = ndimage.correlate1d(image, _KERNEL, 0, mode="constant")
        blurred = ndimage.correlate1d(down, _KERNEL, 1, mode="constant")
        return (blurred - image).ravel()[wanted].clip(0), image.ravel()[wanted]

    land, in_cell = around(area)
    total = (land + _EMPTY_CELLS * in_cell).clip(1e-300)
    return {k: (around(area * v)[0] / total).astype(np.float32) for k, v in near.items()}


def _looked_up(own: Columns, pieces: list[Columns], edges: tuple[int, ...], width: int) -> Columns:
    """The values in `pieces` of the member that has each own member's unit and cell."""
    given = _joined(pieces)
    n_units = 1 + max(int(columns["unit"].max(initial=0)) for columns in (own, given))
    keys = pd.Index(given.pop("cell") * n_units + given.pop("unit"))
    rows = keys.get_indexer(own["cell"] * n_units + own["unit"])
    return {name: _with_a_last_value(values)[rows] for name, values in given.items()}


def _with_a_last_value(values: NDArray) -> NDArray:
    """Append what the row -1 stands for: NaN if the type has it, or else any valid value."""
    last = np.full(1, np.nan, values.dtype) if values.dtype.kind == "f" else np.resize(values, 1)
    return np.concatenate([values, last])

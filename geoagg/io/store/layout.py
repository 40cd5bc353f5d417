"""The layout of a member store, and how it is written and read.

The root group's attributes hold the plan: the format, the tiles' sizes, the variables, and whether
the store is complete. The arrays lie in a group that is named after the inputs, so that no task can
read or write tiles that belong to other inputs. Until the end, each finished tile has a marker.
"""

import json
import re
import shutil
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from geoagg.errors import InputError, listing, note
from geoagg.io.store.columns import Column, chunk_length, first_chunks, plain
from geoagg.io.store.tiles import from_tiles, write_tiles
from geoagg.members import unit_coordinates

FORMAT = 1


def write_store(ds: xr.Dataset, folder: Path) -> None:
    """Write a store, or finish the one that the same inputs began."""
    import zarr

    ds = ds.unify_chunks() if any(v.chunks for v in ds.variables.values()) else ds
    ds = ds.chunk(member=ds.chunksizes.get("member", 2**20))
    plan, values = _plan(ds)
    columns = [_column(folder, plan, number) for number in range(len(values))]
    starts = first_chunks(plan["tiles"], plan["chunk"])
    markers = folder / plan["token"] / "finished"
    if plan_in(folder) == plan | {"complete": True} and not markers.exists():
        return  # only the move into place is left
    if plan_in(folder) != plan or not markers.is_dir():
        remove_store(folder)
        zarr.create_group(folder, attributes={"geoagg_members": plan}, zarr_format=3)
        zarr.create_group(folder / plan["token"], zarr_format=3)
        for column, array in zip(columns, values, strict=True):
            if isinstance(array, da.Array):
                column.create(starts[-1])
            else:
                column.create(-(-array.size // column.length))
                column.write(0, array.ravel())
        markers.mkdir()
    by_member = {c: a for c, a in zip(columns, values, strict=True) if isinstance(a, da.Array)}
    _write_tiles(by_member, starts, markers)
    zarr.open_group(folder).attrs["geoagg_members"] = plan | {"complete": True}
    shutil.rmtree(markers)


def _write_tiles(arrays: dict[Column, da.Array], starts: list[int], markers: Path) -> None:
    """Write each tile that has no marker yet. `starts` has each tile's first chunk."""
    tiles = len(starts) - 1
    to_do = [tile for tile in range(tiles) if not (markers / str(tile)).exists()]
    if len(to_do) < tiles:
        note(f"Resuming an interrupted save: {tiles - len(to_do):,} of {tiles:,} tiles were done.")
    writers = {t: partial(_write_tile, list(arrays), starts[t], markers / str(t)) for t in to_do}
    if writers:
        write_tiles(list(arrays.values()), writers)


def _write_tile(columns: list[Column], first: int, marker: Path, *chunks: Any) -> None:
    for column, values in zip(columns, chunks, strict=True):
        column.write(first, values)
    marker.touch()


def _plan(ds: xr.Dataset) -> tuple[dict[str, Any], list[Any]]:
    """The store's description, as it reads back from JSON, and the values of each variable."""
    ids = ds.indexes["unit_id"]
    levels = list(ids.names) if isinstance(ids, pd.MultiIndex) else []
    variables = {str(k): v for k, v in ds.variables.items() if not (levels and k == "unit_id")}
    if wide := [name for name, v in variables.items() if "member" in v.dims and v.ndim > 1]:
        raise InputError(f"A store takes one value a member, but {listing(wide)} has more.")
    values = [v.data if v.chunks and "member" in v.dims else v.values for v in variables.values()]
    described = [
        {"name": name, "dims": v.dims, "shape": v.shape, "attrs": v.attrs}
        | {"dtype": "O" if array.dtype.kind == "T" else array.dtype.str, "coord": name in ds.coords}
        for (name, v), array in zip(variables.items(), values, strict=True)
    ]
    tiles = ds.chunksizes["member"]
    plan = {"format": FORMAT, "complete": False, "tiles": tiles, "chunk": chunk_length(tiles)}
    plan |= {"variables": described, "levels": levels, "attrs": ds.attrs}
    text = json.dumps(plan, default=plain)
    return json.loads(text, parse_constant=str) | {"token": tokenize(text, values)}, values


def _column(folder: Path, plan: dict[str, Any], number: int) -> Column:
    """The array of the plan's variable at position `number`.

    Arrays are numbered, since a covariate's name need not be a legal file name.
    """
    described = plan["variables"][number]
    size = int(np.prod(described["shape"]))
    length = plan["chunk"] if described["dims"] == ["member"] else chunk_length([size])
    return Column(folder / plan["token"] / str(number), np.dtype(described["dtype"]), length)


def read_store(folder: Path) -> xr.Dataset:
    """Open a whole store lazily."""
    plan = _complete_plan(folder)
    data: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    values: np.ndarray | da.Array
    for number, described in enumerate(plan["variables"]):
        column = _column(folder, plan, number)
        shape = described["shape"]
        if described["dims"] == ["member"]:
            values = _lazy_array(column, plan["tiles"])
        else:
            values = column.read(0, int(np.prod(shape))).reshape(shape)
        variable = xr.Variable(described["dims"], values, described["attrs"], fastpath=True)
        (coords if described["coord"] else data)[described["name"]] = variable
    if plan["levels"]:
        levels = [coords.pop(level).values for level in plan["levels"]]
        ids = pd.MultiIndex.from_arrays(levels, names=plan["levels"])
    else:
        ids = pd.Index(coords.pop("unit_id").values)
    return xr.Dataset(data, unit_coordinates(ids), plan["attrs"]).assign_coords(coords)


def _complete_plan(folder: Path) -> dict[str, Any]:
    """The store's plan. Refuses a store that is absent, incomplete or of another format."""
    plan = plan_in(folder)
    if plan is not None and plan.get("format") != FORMAT:
        raise InputError(
            f"{folder} is a member store of format {plan.get('format')}, and this geoagg reads "
            f"format {FORMAT}. Upgrade geoagg, or save the members again."
        )
    if plan and plan.get("complete") and re.fullmatch("[0-9a-f]+", str(plan.get("token"))):
        return plan
    if plan or (folder.name and plan_in(beside(folder, "partial"))):
        raise InputError(
            f"The member store {folder} is incomplete: its save was interrupted or is still "
            "running. Repeat the save with the same inputs, and it will resume."
        )
    raise InputError(
        f"There is no member store at {folder}. Make one with save_members or `geoagg overlay`."
    )


def _lazy_array(column: Column, tiles: list[int]) -> da.Array:
    each = zip(first_chunks(tiles, column.length), tiles, strict=False)
    readers = [partial(column.read, first, size) for first, size in each]
    return from_tiles(column.folder, readers, tiles, column.dtype)


def plan_in(folder: Path) -> dict[str, Any] | None:
    """The plan of the member store in `folder`, or None if there is none."""
    try:
        return json.loads((folder / "zarr.json").read_bytes())["attributes"]["geoagg_members"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def remove_store(folder: Path) -> None:
    """Delete a store, its plan last, so that what an interruption leaves is still known as ours."""
    if not folder.exists():
        return
    check_ours(folder)
    for child in folder.iterdir():
        if child.is_dir():
            shutil.rmtree(child)
    shutil.rmtree(folder)


def beside(path: Path, suffix: str) -> Path:
    """The path with a further suffix: PATH.SUFFIX."""
    return path.with_name(f"{path.name}.{suffix}")


def check_ours(folder: Path) -> None:
    """Refuse to touch anything but a member store or an empty folder."""
    vacant = not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))
    if not vacant and plan_in(folder) is None:
        raise InputError(f"{folder} exists and is not a member store. Choose another path.")

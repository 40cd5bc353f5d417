"""Keep a member dataset: for good in a Zarr store, or for one run in memory or a temporary store.

A store is built in ``PATH.partial``, and renamed once it is whole.
"""

import tempfile
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.utils import parse_bytes

from geoagg.errors import InputError
from geoagg.estimation.blocks import memory_budget
from geoagg.estimation.chunks import active_client
from geoagg.io.staging import OVERWRITE, PathLike
from geoagg.io.staging.checks import absolute, check_name, check_replaceable
from geoagg.io.staging.disk import move
from geoagg.io.store.layout import (
    beside,
    check_ours,
    plan_in,
    read_store,
    remove_store,
    write_store,
)
from geoagg.io.store.scratch import spill
from geoagg.io.store.tiles import reporting
from geoagg.limits import DEFAULT_MEMORY
from geoagg.members import check_members


def save_members(ds: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Compute a member dataset into a Zarr store, a tile at a time.

    A save that was interrupted resumes when it is repeated with the same inputs. An earlier store
    at `path` is replaced only once the new one is whole.

    Parameters
    ----------
    ds
        A member dataset.
    path
        The store's folder.
    overwrite
        Replace a store that is already there.

    Examples
    --------
    >>> import geoagg
    >>> ds = geoagg.overlay("climate.tif", "counties.gpkg")
    >>> geoagg.save_members(ds, "members.zarr")
    >>> geoagg.load_members("members.zarr").sizes == ds.sizes
    True
    """
    check_members(ds)
    check_name(path)
    target = _recovered_path(path)
    check_ours(target)
    if plan_in(target) and not overwrite:
        raise InputError(f"{target} already exists. {OVERWRITE}")
    staging = beside(target, "partial")
    replaced = beside(target, "replaced")
    try:
        check_replaceable(target.parent, [target.name])
        write_store(ds, staging)
        if target.exists():
            remove_store(replaced)
            move(target, replaced)
        move(staging, target)
        remove_store(replaced)
    except OSError as error:
        raise InputError(
            f"The members cannot be saved in {target}: {error}. "
            "Mend that and repeat the call, which will carry on where it stopped."
        ) from error


def load_members(path: PathLike) -> xr.Dataset:
    """Open a store from `save_members`, lazily and with the chunks that it was saved with.

    Parameters
    ----------
    path
        The store's folder.

    Returns
    -------
    Dataset
        The members, as they were saved.

    Examples
    --------
    >>> import geoagg
    >>> geoagg.save_members(geoagg.overlay("climate.tif", "counties.gpkg"), "climate.zarr")
    >>> geoagg.load_members("climate.zarr").sizes["unit_id"]
    214
    """
    return read_store(_recovered_path(path))


def cache_members(
    ds: xr.Dataset, *, memory: int | str | None = None, folder: PathLike | None = None
) -> xr.Dataset:
    """Compute a lazy member dataset once, for use in several passes.

    Parameters
    ----------
    ds
        A member dataset.
    memory
        The most to hold in memory, as bytes or as text such as "2GB". The default is 512 MiB, or a
        third of a cluster's memory.
    folder
        Where a larger dataset goes, in a temporary store. That is removed when nothing refers to
        the result any more.

    Returns
    -------
    Dataset
        The same members, whose rasters will not be read again.

    Examples
    --------
    >>> import geoagg
    >>> ds = geoagg.cache_members(geoagg.overlay("climate.tif", "counties.gpkg"))
    >>> round(float(ds["tmax"].mean()))
    30
    """
    check_members(ds)
    client = active_client()
    budget = _budget(memory, client)
    lazy = [variable.data for variable in ds.variables.values() if variable.chunks]
    if not lazy:
        return ds
    if sum(array.nbytes for array in lazy) <= budget:
        with reporting(lazy[0].name, lazy[0].npartitions):
            return ds.persist()
    scratch = dask.config.get("geoagg.scratch", None)
    return spill(
        ds, Path(folder or scratch or tempfile.gettempdir()).expanduser().absolute(), client
    )


def keep_members(ds: xr.Dataset) -> xr.Dataset:
    """Cache members within the memory that is in force: the job's, or else a cluster's."""
    return cache_members(ds, memory=None if active_client() else memory_budget())


def _budget(memory: int | str | None, client: Any) -> float:
    """The bytes that members may take in memory: `memory`, or else the default."""
    if memory is None:
        workers = client.scheduler_info(n_workers=-1)["workers"].values() if client else ()
        return sum(worker["memory_limit"] or 0 for worker in workers) / 3 or DEFAULT_MEMORY
    try:
        budget = parse_bytes(memory) if isinstance(memory, str) else float(memory)
    except (TypeError, ValueError):
        budget = np.nan
    if not budget >= 0:
        raise InputError(f"memory cannot be {memory!r}. Give bytes, or a size such as '2GB'.")
    return budget


def _recovered_path(path: PathLike) -> Path:
    """The absolute path, with its store put back if a save was killed while replacing it."""
    target = absolute(path)
    if not target.exists() and target.name and plan_in(beside(target, "replaced")):
        beside(target, "replaced").rename(target)
    return target

"""Members kept on disk for one run, in the form that is quickest to read again and again.

A file holds one variable of one tile, in NumPy's format. Units, cells and most areas come in long
runs, and are stored as those. Measurements hardly shrink, and are stored as they are.
"""

import os
import tempfile
import weakref
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError
from geoagg.io.staging.claims import Claim, is_abandoned, local_owner
from geoagg.io.staging.disk import missing_folders, remove_empty, remove_folder
from geoagg.io.store.tiles import from_tiles, write_tiles

_TEMPORARY = "geoagg-members-"
_SHORTEST_RUNS = 6  # on average; shorter ones save too little
_TRIED = 2**12  # values


def spill(ds: xr.Dataset, parent: Path, client: Any) -> xr.Dataset:
    """`ds`, with its lazy variables computed into a temporary folder in `parent`."""
    ds = ds.unify_chunks()
    lazy = {name: v for name, v in ds.variables.items() if v.chunks and v.dims == ("member",)}
    if not lazy:
        return ds
    tiles = ds.chunksizes["member"]
    try:
        lease = _TemporaryFolder(parent)
        try:
            if client and not all(client.run(os.path.isdir, str(lease.folder)).values()):
                raise FileNotFoundError("not every worker can see that folder")
            writers = {tile: partial(_write, lease.folder, tile) for tile in range(len(tiles))}
            write_tiles([variable.data for variable in lazy.values()], writers)
        except BaseException:
            lease.end()
            raise
    except OSError as error:
        raise InputError(
            f"The members do not fit in memory, and cannot be kept in {parent}: {error}. "
            "Choose another folder (--scratch), or allow more memory (--memory)."
        ) from error
    stored = {}
    for number, (name, variable) in enumerate(lazy.items()):
        readers = [partial(_read, lease.folder, tile, number, lease) for tile in range(len(tiles))]
        values = from_tiles(lease.folder / str(number), readers, tiles, variable.dtype)
        stored[name] = xr.Variable(variable.dims, values, variable.attrs)
    return ds.assign(stored)


def _write(folder: Path, tile: int, *columns: NDArray) -> None:
    for number, values in enumerate(columns):
        with (folder / f"{number}-{tile}").open("wb") as file:
            for array in _packed(np.ascontiguousarray(values)):
                np.save(file, array)


def _packed(values: NDArray) -> list[NDArray]:
    """The values, or else their runs: the lengths, the first values, and the step within each."""
    if values.dtype.kind in "fiub" and values.itemsize <= 8 and len(values):
        bits = values.view(f"u{values.itemsize}")  # so that NaN equals NaN
        for step in (0, 1) if values.dtype.kind in "iu" and values.itemsize >= 4 else (0,):
            tried = bits[len(bits) // 2 :][:_TRIED]
            if np.count_nonzero(np.diff(tried) != step) * _SHORTEST_RUNS < len(tried):
                starts = np.r_[0, np.flatnonzero(np.diff(bits) != step) + 1]
                if len(starts) * _SHORTEST_RUNS < len(values):
                    return [values[starts], np.diff(starts, append=len(values)), np.array(step)]
    return [values]


def _read(folder: Path, tile: int, number: int, lease: object) -> NDArray:
    """`lease` is an argument so that the folder outlives every graph that reads it."""
    try:
        with (folder / f"{number}-{tile}").open("rb") as file:
            values = np.load(file, allow_pickle=True)  # only this process's user can write here
            if not file.peek(1):
                return values
            lengths, step = np.load(file), np.load(file)
    except (OSError, EOFError, ValueError) as error:
        raise InputError(
            f"The members that were kept in {folder} cannot be read ({error}). Does something "
            "clear that folder? Choose another (--scratch), and run again."
        ) from error
    if not step:
        return values.repeat(lengths)
    values = (values - (lengths.cumsum() - lengths).astype(values.dtype)).repeat(lengths)
    values += np.arange(len(values), dtype=values.dtype)
    return values


class _TemporaryFolder:
    """A temporary folder that lasts as long as the task graphs that hold this object."""

    def __init__(self, parent: Path) -> None:
        made = missing_folders(parent)
        parent.mkdir(parents=True, exist_ok=True)
        # Closing a Windows console leaves no time to tidy up. A lock may hold on one machine only.
        for earlier in parent.glob(f"{_TEMPORARY}*"):
            if local_owner(earlier) and is_abandoned(earlier):
                remove_folder(earlier)
        self.folder = Path(tempfile.mkdtemp(prefix=_TEMPORARY, dir=parent))
        claim = Claim(self.folder)
        self.end = weakref.finalize(self, _remove_if_owner, self.folder, claim, made, os.getpid())

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self.folder),)  # a worker's copy owns nothing

    def __deepcopy__(self, memo: dict) -> "_TemporaryFolder":
        return self


def _remove_if_owner(folder: Path, claim: Claim, made: list[Path], owner: int) -> None:
    if os.getpid() == owner:
        claim.release()
        remove_folder(folder)
        remove_empty(made)

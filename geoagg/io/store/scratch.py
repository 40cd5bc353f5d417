"""Members kept on disk for one run, in the form that is quickest to read again and again.

A file holds one variable of one tile. Units, cells and most areas come in long runs, and are stored
as those. Measurements hardly shrink, and are stored as they lie in memory.
"""

import os
import pickle
import tempfile
import weakref
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, worded
from geoagg.io.staging.claims import Claim, is_abandoned, local_owner
from geoagg.io.staging.disk import missing_folders, remove_empty, remove_folder
from geoagg.io.store.tiles import STORED, from_tiles, write_tiles
from geoagg.kernels.runs import expand_runs

_TEMPORARY = "geoagg-members-"
_SHORTEST_RUNS = 6  # on average; shorter ones save too little
_TRIED = 2**12  # values


def spill(ds: xr.Dataset, parent: Path, client: Any) -> xr.Dataset:
    """Write the lazy variables to a temporary folder in `parent`, and read them from there.

    Returns the dataset with those variables replaced. Any that are on disk already stay as they
    are.
    """
    ds = ds.unify_chunks()
    lazy = {
        name: v
        for name, v in ds.variables.items()
        if v.chunks and v.dims == ("member",) and not v.data.name.startswith(STORED)
    }
    if not lazy:
        return ds
    tiles = ds.chunksizes["member"]
    try:
        lease = _TemporaryFolder(parent)
        try:
            if client and not all(client.run(os.path.isdir, str(lease.folder)).values()):
                raise FileNotFoundError("not every worker can see that folder")
            dtypes = [variable.dtype for variable in lazy.values()]
            writers = {t: partial(_write_tile, lease.folder, t, dtypes) for t in range(len(tiles))}
            write_tiles([variable.data for variable in lazy.values()], writers)
        except BaseException:
            lease.end()
            raise
    except OSError as error:
        raise InputError(
            f"The members do not fit in memory, and cannot be kept in {parent}: {error}. "
            f"Choose another folder ({_folder_option()}), or allow more memory (--memory)."
        ) from error
    stored = {}
    for number, (name, variable) in enumerate(lazy.items()):
        files = (lease.folder / f"{number}-{tile}" for tile in range(len(tiles)))
        sized = zip(files, tiles, strict=True)
        readers = [partial(_read_tile, file, size, variable.dtype, lease) for file, size in sized]
        values = from_tiles(lease.folder / str(number), readers, tiles, variable.dtype)
        stored[name] = xr.Variable(variable.dims, values, variable.attrs)
    return ds.assign(stored)


def _write_tile(folder: Path, tile: int, dtypes: list[np.dtype], *columns: NDArray) -> None:
    for number, (column, dtype) in enumerate(zip(columns, dtypes, strict=True)):
        values = np.ascontiguousarray(column, dtype)
        with (folder / f"{number}-{tile}").open("wb") as file:
            if dtype.hasobject:
                pickle.dump(values, file)
            else:
                file.write(_packed(values).view(np.uint8).data)


def _packed(values: NDArray) -> NDArray:
    """The values, or, if that is much shorter, their runs: the step, lengths and first values."""
    if values.itemsize in (4, 8):
        bits = values.view(f"i{values.itemsize}")  # so that NaN equals NaN
        tried = np.diff(bits[len(bits) // 2 :][:_TRIED])
        for step in (0, 1):
            if np.count_nonzero(tried != step) * _SHORTEST_RUNS < len(tried):
                starts = np.r_[0, np.flatnonzero(np.diff(bits) != step) + 1]
                if len(starts) * _SHORTEST_RUNS < len(values):
                    return np.r_[step, np.diff(starts, append=len(bits)), bits[starts]]
    return values


def _read_tile(file: Path, size: int, dtype: np.dtype, lease: object) -> NDArray:
    """Read one variable of one tile, and expand any runs.

    `lease` is an argument so that the folder outlives every graph that reads it.
    """
    try:
        stored = np.fromfile(file, np.uint8)
        if dtype.hasobject:
            return pickle.loads(stored.data)  # nobody but this user can write in the folder
        if len(stored) == size * dtype.itemsize:
            return stored.view(dtype)
        numbers = stored.view(np.int64)
        lengths, firsts = numbers[1:].reshape(2, -1)
        if lengths.sum() != size:
            raise ValueError("a file is cut short")
    except (OSError, EOFError, ValueError, pickle.UnpicklingError) as error:
        raise InputError(
            f"The members that were kept in {file.parent} cannot be read ({error}). Does something "
            f"clear that folder? Choose another ({_folder_option()}), and run again."
        ) from error
    values = np.empty(size, f"i{dtype.itemsize}")
    expand_runs(firsts, lengths, numbers[0], values)
    return values.view(dtype)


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
    """Delete the temporary folder, and the parents `made` for it, but not in a forked process."""
    if os.getpid() == owner:
        claim.release()
        remove_folder(folder)
        remove_empty(made)


def _folder_option() -> str:
    return worded("--scratch", steps="folder= of cache_members")

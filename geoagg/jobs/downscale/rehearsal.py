"""On a first run, a second process maps a few simulated cells, to fill numba's cache.

numba compiles on one core. So the kernels from the fit onwards are compiled there, while the run
reads its inputs and compiles the overlay's. If that process fails, the run compiles them itself.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from affine import Affine

import geoagg
from geoagg.estimation.chunks import thread_count
from geoagg.kernels.compile import awaits_caching
from geoagg.kernels.gridding import add_members
from geoagg.members import unit_coordinates
from geoagg.models.shares.results import ShareResults
from geoagg.progress import advance

_UNITS_A_SIDE = 6
_CELLS_A_SIDE = 48
_MOST_SECONDS = 120
_ORPHANED = 3  # an exit status that no exception gives

# The second process ends when its stdin closes, as it does however the run ends. The watch is set
# before the imports, which take seconds. It reads a copy of stdin, since on Windows a read that
# waits on stdin itself can block the loading of libraries.
_PROGRAM = f"""
import os, sys, threading

def watch(pipe):
    os.read(pipe, 1)
    os._exit({_ORPHANED})

threading.Thread(target=watch, args=[os.dup(0)], daemon=True).start()
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

from {__name__} import rehearse
rehearse(sys.argv[1])
"""


@contextmanager
def rehearsing(model: str) -> Iterator[None]:
    """Rehearse beside the block, and then wait: two processes must not cache one kernel at once."""
    if not (process := _start(model)):
        yield
        return
    try:
        yield
        advance("Compiling, for the first run only")
        with suppress(subprocess.TimeoutExpired):
            process.wait(_MOST_SECONDS)
    finally:
        process.kill()
        process.communicate()  # closes its pipe, and waits


def _start(model: str) -> subprocess.Popen | None:
    is_python = Path(sys.executable or "").name.lower().startswith("python")  # QGIS's is QGIS
    if not (is_python and thread_count() > 1 and awaits_caching(add_members)):  # the last kernel
        return None
    command = sys.executable, "-P", "-c", _PROGRAM, model  # -P keeps the user's folder off the path
    quiet = subprocess.DEVNULL
    try:
        return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet)
    except OSError:
        return None


def rehearse(model: str) -> None:
    ds = _members()
    shares = pd.DataFrame({"crop": 0.1 + 0.5 * np.random.default_rng(1).random(_UNITS_A_SIDE**2)})
    fit: ShareResults
    if model in ("blend", "spatial"):
        fit = (geoagg.Blend if model == "blend" else geoagg.SpatialLogit)(None, ds, shares).fit()
    else:
        fit = geoagg.FractionalLogit("a + b", ds, shares).fit()
    geoagg.to_raster(geoagg.calibrate(fit, ds, shares).shares).compute()


def _members() -> xr.Dataset:
    """In the types that an overlay gives, since a kernel is compiled for its arguments' types."""
    side = _CELLS_A_SIDE // _UNITS_A_SIDE
    rows, columns = np.indices((_CELLS_A_SIDE, _CELLS_A_SIDE)).reshape(2, -1) // side
    cell = np.argsort(unit := (rows * _UNITS_A_SIDE + columns).astype(np.int32), kind="stable")
    a, b = np.random.default_rng(0).random((2, len(cell)), np.float32)
    arrays = {"unit": unit[cell], "area": np.full(len(cell), 1e6), "a": a, "b": b}
    south, east = np.divmod(ids := np.arange(_UNITS_A_SIDE**2), _UNITS_A_SIDE)
    grid = geoagg.Grid("EPSG:4326", Affine.scale(0.01, -0.01), (_CELLS_A_SIDE, _CELLS_A_SIDE))
    ds = xr.Dataset({k: ("member", v) for k, v in arrays.items()}, unit_coordinates(pd.Index(ids)))
    return ds.assign_coords(
        cell=("member", cell),
        spatial_ref=grid.spatial_ref(),
        unit_lon=("unit_id", (east + 0.5) * side / 100),
        unit_lat=("unit_id", (south + 0.5) * side / -100),
    )

"""The rasters that give members more or less room than their land: harvests and exposure."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, note
from geoagg.grid.grid import Grid, Window
from geoagg.grid.ground import cell_areas
from geoagg.jobs.inputs import as_layer
from geoagg.jobs.sampler import Sampler
from geoagg.limits import MAX_HARVESTS
from geoagg.members import EXPOSURE, HARVESTS, M2_PER_HECTARE
from geoagg.models.domains.domain import Domain
from geoagg.models.quantity import SHARE
from geoagg.settings.sources import Input
from geoagg.settings.table import LayerSettings

_TILE = 2048


def with_room(ds: xr.Dataset, job: LayerSettings, sampler: Sampler) -> xr.Dataset:
    """Add the job's harvests or exposure as coordinates, which no model takes for layers."""
    if isinstance(job.harvests, Input):
        bands = _bands(HARVESTS, as_layer(job.harvests), ds, sampler, job.fill_gaps)
        if len(bands) > 1:
            raise InputError(f"--harvests has {len(bands)} bands. Choose one, as in FILE::band=1.")
        ds = ds.assign_coords({HARVESTS: _for_each_member(_checked_harvests, bands[HARVESTS])})
    if job.exposure:
        layer = as_layer(job.exposure)
        is_amount = _holds_amounts(job.exposure)
        bands = _bands(EXPOSURE, replace(layer, counts=is_amount), ds, sampler, fill_gaps=0)
        per = cell_hectares(ds) if is_amount else 1
        checked = {
            name: _for_each_member(_checked_exposure, band) / per for name, band in bands.items()
        }
        ds = ds.assign_coords(checked)
    return ds


def cell_hectares(ds: xr.Dataset) -> xr.Variable:
    """The ground area of each member's whole cell."""
    return _for_each_member(partial(hectares_of_cells, Grid.of(ds)), ds["cell"].variable)


def check_room(domains: Collection[Domain], ds: xr.Dataset) -> None:
    """Refuse members whose harvests or exposure are not those that a fit's domains read."""
    for domain in domains:
        domain.scale(ds)
    given = {str(name).partition(":")[0] for name in ds.coords} & {HARVESTS, EXPOSURE}
    if unread := given - {getattr(domain, "variable", None) for domain in domains}:
        raise InputError(f"The model was fitted without a raster of {unread.pop()}. Leave it out.")


def _holds_amounts(exposure: Input) -> bool:
    """Whether an exposure holds totals by cell, and not fractions of the land."""
    layer = as_layer(exposure)
    is_share = _is_map_of_shares(layer.source) or layer.codes or layer.fractions
    if exposure.options.get("counts", layer.counts or not is_share):
        return True
    note(
        "The exposure is read as a share of each cell's land, inside any --mask, so rates are by "
        "the hectare. For totals by cell, give FILE::counts."
    )
    return False


def _is_map_of_shares(source: Any) -> bool:
    """Whether a raster is a run's shares: its file, that file opened, or from `to_raster`."""
    if isinstance(source, xr.Dataset):
        return any(map(_is_map_of_shares, source.data_vars.values()))
    if isinstance(source, xr.DataArray):
        return source.name == SHARE.name or _is_map_of_shares(source.encoding.get("source"))
    return bool(re.search(r"(^|[/\\])shares(_\d{4})?\.tif$", str(source)))


def _bands(
    name: str, layer: Any, ds: xr.Dataset, sampler: Sampler, fill_gaps: int
) -> dict[str, xr.Variable]:
    """A raster's bands on the members: called `name` if there is one, or else ``name:BAND``."""
    if name in ds.data_vars:
        raise InputError(
            f"A layer is called {name!r}, which --{name} needs for itself. "
            "Rename it, as in --raster NAME=FILE."
        )
    sampled = sampler.sample({name: layer}, fill_gaps)
    return {band.replace("_", ":", 1): values for band, values in sampled.items()}


def _for_each_member(function: Callable[..., NDArray], *arguments: Any) -> xr.Variable:
    return xr.apply_ufunc(function, *arguments, dask="parallelized", output_dtypes=[float])


def _checked_harvests(values: NDArray) -> NDArray:
    if (wrong := (values < 0) | (values > MAX_HARVESTS)).any():
        raise InputError(
            f"--harvests holds {values[wrong][0]:g}, but a cell gives 0 to {MAX_HARVESTS} harvests "
            "a year. Divide a percentage by 100, or declare a fill value with FILE::nodata=255."
        )
    return values.astype(float)


def _checked_exposure(values: NDArray) -> NDArray:
    if (values < 0).any():
        raise InputError(
            f"--exposure holds {np.nanmin(values):g}, but cannot be negative. If that marks a gap, "
            "say so, as in FILE::nodata=-9999."
        )
    return values.astype(float)


def hectares_of_cells(grid: Grid, cell: NDArray) -> NDArray:
    """The ground area of flat cells, a tile at a time, since they may lie far apart."""
    row, column = np.divmod(cell, grid.shape[1])
    tile = row // _TILE * grid.shape[1] + column // _TILE
    areas = np.empty(len(cell))
    for number in pd.unique(tile):
        rows = row[own := tile == number]
        columns = column[own]
        window = Window.around(columns + 0.5, rows + 0.5)
        areas[own] = cell_areas(grid, window)[rows - window.top, columns - window.left]
    return areas / M2_PER_HECTARE

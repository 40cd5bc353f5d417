"""Several years from an earlier map: one map a year, each of which starts the next."""

from collections.abc import Iterator
from dataclasses import replace

import dask
import xarray as xr

from geoagg.errors import InputError
from geoagg.estimation.blocks import memory_budget
from geoagg.grid.grid import Grid
from geoagg.jobs.downscale.fit import Stage
from geoagg.jobs.downscale.prepare import Inputs, Prepared
from geoagg.jobs.start import with_origins
from geoagg.jobs.years import has_year, in_year
from geoagg.models.start.origins import START, origins_of, with_prefix
from geoagg.settings.sources import Input
from geoagg.settings.table import DownscaleJob
from geoagg.statistics.parts import only_year


def series(job: DownscaleJob, inputs: Inputs) -> Iterator[Stage]:
    """`job` is as it was given, with {year} in its paths. Every year's members are kept."""
    years = inputs.statistics.years
    last = None
    memory = memory_budget() // len(years)
    for year in years:
        own = replace(inputs, statistics=only_year(inputs.statistics, year))
        if last and has_year(job):
            own = _with_layers_of(job, year, own)
        own = replace(own, job=replace(own.job, memory=memory))
        try:
            with dask.config.set({"geoagg.memory": memory}):
                prepared = Prepared.of(replace(own, ds=_after(last, own.ds)) if last else own)
                last = Stage.of(prepared)
        except InputError as error:
            raise InputError(f"In {year}: {error}") from None
        yield replace(last, maps={year: last.maps[None]})


def check_series(job: DownscaleJob, inputs: Inputs) -> None:
    """Open every year's rasters now, rather than when their turn comes."""
    for year in inputs.statistics.years[1:] if has_year(job) else ():
        _with_layers_of(job, year, inputs)


def _with_layers_of(job: DownscaleJob, year: int, first: Inputs) -> Inputs:
    dated = replace(in_year(job, year), grid=Input(Grid.of(first.ds)))
    inputs = Inputs.of(replace(dated, start=None), first.polygons, first.statistics)
    return replace(inputs, job=dated, labels=first.labels)


def _after(last: Stage, ds: xr.Dataset) -> xr.Dataset:
    """The members with last year's map. Where there is none, the one before it still holds."""
    before = last.prepared.ds
    shares = last.maps[None].shares
    classes = list(shares["class"].values)
    bands = [shares.variable[:, k] for k in range(len(classes))]
    if set(classes) <= set(origins_of(before)):
        is_known = sum(before[name].variable for name in with_prefix(before, START)) > 0
        earlier = (before[START + name].variable.where(is_known) for name in classes)
        bands = [band.fillna(old) for band, old in zip(bands, earlier, strict=True)]
    return with_origins(ds, bands, classes)

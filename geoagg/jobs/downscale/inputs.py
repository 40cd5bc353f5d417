"""A job's files, opened and checked: its polygons, its table, its plan and its lazy members."""

from dataclasses import dataclass, replace
from typing import Self

import geopandas as gpd
import pandas as pd
import xarray as xr

from geoagg.errors import InputError, listing
from geoagg.estimation.design import check_variables
from geoagg.estimation.formula import parse_formula
from geoagg.io.store.members import load_members
from geoagg.jobs.cell_tables import figures_in_cells, without_unit_columns
from geoagg.jobs.downscale.labels import LabelledCells
from geoagg.jobs.downscale.plan import Plan
from geoagg.jobs.downscale.start import check_start
from geoagg.jobs.ids import with_id
from geoagg.jobs.inputs import as_units, local_source
from geoagg.jobs.layers import check_offsets, lay_over, layer_names, members_of, with_guides
from geoagg.jobs.sampler import OwnSampler, Sampler, SavedSampler
from geoagg.jobs.start import EarlierMap, with_closed
from geoagg.jobs.years import has_year, in_year
from geoagg.members import OTHER, Year, only_units
from geoagg.progress import advance
from geoagg.settings.measures import MEASURES
from geoagg.settings.sources import Input
from geoagg.settings.table import DownscaleJob, ReadingSettings
from geoagg.statistics.by_unit import Statistics
from geoagg.statistics.read import read_statistics


@dataclass(frozen=True, eq=False)
class Inputs:
    """No raster has been read through yet."""

    job: DownscaleJob
    polygons: gpd.GeoDataFrame  # all of them, mapped or not
    id: str  # their column of ids
    plan: Plan
    sampler: Sampler
    members: dict[Year, xr.Dataset]  # lazy. Years whose rasters are the same share one dataset
    earlier: EarlierMap | None = None
    labels: LabelledCells | None = None

    @classmethod
    def read(cls, job: DownscaleJob) -> Self:
        advance("Reading the inputs")
        if job.formula is not None:
            parse_formula(job.formula)  # a mistake in it is found before the table is read
        units, id = with_id(job.units, job.id, job.table)
        job = replace(job, units=units, id=id, table=job.table or _own_columns(units))
        polygons = as_units(units, id)
        statistics = read_table(job, polygons)
        saved = None if job.members is None else _saved_members(job.members, statistics.units)
        plan = Plan.of(job, statistics, saved)
        first = job_of_year(job, statistics.map_years[0])
        earlier = EarlierMap.of(first, statistics.classes)
        plan = plan.of_known_classes(earlier.names if earlier else (), {**job.prior, **job.exclude})

        mapped = polygons[polygons[id].isin(statistics.units)]
        sampler: Sampler
        if saved is None:
            sampler, ds = lay_over(first, mapped, id)
        else:
            sampler = SavedSampler(saved, mapped, id)
            ds = with_guides(saved, first, sampler)
        members = dict.fromkeys(statistics.map_years, _checked(ds, first, plan, sampler))
        for year in statistics.map_years[1:] if has_year(job) else ():
            dated = job_of_year(job, year)
            if isinstance(sampler, OwnSampler):
                ds = members_of(dated, sampler)
            else:
                ds = with_guides(sampler.ds, dated, sampler)
            members[year] = _checked(ds, dated, plan, sampler)
        check_start(job, plan, earlier)
        labels = LabelledCells.of(job, plan.statistics.classes, ds)
        return cls(job, polygons, id, plan, sampler, members, earlier, labels)

    @property
    def statistics(self) -> Statistics:
        return self.plan.statistics

    @property
    def ds(self) -> xr.Dataset:
        """The first year's members, whose grid, units and names of layers all years share."""
        return next(iter(self.members.values()))

    @property
    def mapped_polygons(self) -> gpd.GeoDataFrame:
        return self.polygons[self.polygons[self.id].isin(self.statistics.units)]


def job_of_year(job: DownscaleJob, year: Year) -> DownscaleJob:
    """The job with {year} filled in: by this year, or by the only one that was asked for."""
    return in_year(job, year or job.year[0]) if has_year(job) else job


def read_table(job: DownscaleJob, polygons: gpd.GeoDataFrame) -> Statistics:
    """Read the figures of a job whose table and id are settled."""
    assert job.table is not None
    assert job.id is not None
    table = local_source(job.table)
    dialect = dict(job.table.options)
    if (by_unit := figures_in_cells(job, job.table_id or job.id, job.table)) is not None:
        table = by_unit
    is_own = isinstance(table, str) and table == str(job.units.source)  # the polygons' columns
    if is_own and "layer" in job.units.options:
        dialect.setdefault("sheet", job.units.options["layer"])
    options = job.of_group(ReadingSettings)
    return read_statistics(table, polygons, id=job.id, dialect=dialect, **options)


def is_masked(ds: xr.Dataset) -> bool:
    return bool(ds["area"].attrs.get("masked"))


def _own_columns(units: Input) -> Input:
    """The polygons as a table of figures."""
    if isinstance(units.source, gpd.GeoDataFrame):
        return Input(pd.DataFrame(units.source.select_dtypes(exclude="geometry")))
    return Input(units.source, {k: v for k, v in units.options.items() if k == "encoding"})


def _saved_members(given: Input, units: pd.Index) -> xr.Dataset:
    source = local_source(given)
    ds = source if isinstance(source, xr.Dataset) else load_members(source)
    if len(absent := units.difference(ds.indexes["unit_id"])):
        raise InputError(
            f"The saved members lack the units {listing(absent)}. Were they made from the same "
            "--units and --id?"
        )
    return only_units(ds, ds.indexes["unit_id"].isin(units))


def _checked(ds: xr.Dataset, job: DownscaleJob, plan: Plan, sampler: Sampler) -> xr.Dataset:
    """One year's members with just the layers that the model uses, once they suit the table."""
    statistics = plan.statistics
    if is_masked(ds) and job.share_of is None and not MEASURES[statistics.values].is_area:
        raise InputError(
            "With a mask, a share could be of the whole unit or of its land inside the mask. "
            "Say which: --share-of unit or --share-of mask."
        )
    check_offsets(ds, [*statistics.classes, OTHER])
    for room in plan.rooms:
        room.scale(ds)  # refuses a class that has no band
    has_years = len(statistics.years) > 1
    if job.formula is None:
        ds = without_unit_columns(ds, job, str(job.id))
    if has_years and "year" in ds:
        raise InputError(
            "A layer is called 'year', which a fit to several years needs for itself. "
            "Rename it, as in --raster NAME=FILE."
        )
    if job.formula is not None:
        formula = parse_formula(job.formula)
        check_variables(formula, [*layer_names(ds), *["year"] * has_years])
        ds = ds.drop_vars(set(layer_names(ds)) - set(formula.variables))
    return with_closed(ds, job, sampler)

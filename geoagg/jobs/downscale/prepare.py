"""From a job's files to members and the shares that they must add up to."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import geopandas as gpd
import pandas as pd
import xarray as xr

from geoagg.adapters.losses import area_report, warn_of_losses, without_lost_members
from geoagg.adapters.pixels.overlay import NO_MEMBERS
from geoagg.adapters.years import stack_years
from geoagg.errors import InputError, listing, recording, warn
from geoagg.estimation.design import check_variables
from geoagg.estimation.formula import parse_formula
from geoagg.estimation.observations import Observations, Pool
from geoagg.io.store.members import cache_members, load_members
from geoagg.jobs.cell_tables import figures_in_cells, without_unit_columns
from geoagg.jobs.downscale.labels import LabelledCells
from geoagg.jobs.downscale.parts import plan_parts, rooms_at_most, rooms_of
from geoagg.jobs.downscale.start import Start, check_start
from geoagg.jobs.inputs import as_units, local_source
from geoagg.jobs.layers import check_offsets, layer_names, overlay_layers, with_offsets
from geoagg.jobs.start import on_grid_of_start, with_closed, with_start, with_surroundings
from geoagg.jobs.years import in_first_year
from geoagg.maps.calibration import calibrate
from geoagg.maps.change import calibrate_change
from geoagg.maps.share_map import ShareMap
from geoagg.members import OTHER, only_units
from geoagg.models.joined.parts import EXPOSURE, Part
from geoagg.models.shares.results import ShareResults
from geoagg.models.start.results import StartResults
from geoagg.progress import advance
from geoagg.settings.measures import MEASURES
from geoagg.settings.sources import Input
from geoagg.settings.table import DownscaleJob, ReadingSettings, ShareSettings
from geoagg.statistics.parts import shares_by_part
from geoagg.statistics.pools import UNREPORTED
from geoagg.statistics.read import Statistics, read_statistics
from geoagg.statistics.shares import Shares

Maps = dict[int | None, ShareMap]  # by year

# Thousands of hectares that are read as hectares cover at most this much.
_ALMOST_NOTHING = 0.001
_ALMOST_ALL = 0.95


@dataclass(frozen=True, eq=False)
class Inputs:
    """A job's files, opened and checked. No raster has been read through yet."""

    job: DownscaleJob
    polygons: gpd.GeoDataFrame  # all of them, mapped or not
    statistics: Statistics
    ds: xr.Dataset  # lazy, with only the layers that the model uses
    parts: tuple[Part, ...] = ()  # if the classes do not simply share the land
    labels: LabelledCells | None = None

    @classmethod
    def read(cls, job: DownscaleJob) -> Self:
        advance("Reading the inputs")
        if job.formula is not None:
            parse_formula(job.formula)  # a mistake in it is found before the table is read
        job, polygons = in_first_year(job), as_units(job.units, job.id)
        inputs = cls.of(job, polygons, read_table(job, polygons))
        check_start(job, inputs.statistics, inputs.ds)
        return replace(
            inputs, labels=LabelledCells.of(job, inputs.statistics, inputs.ds, inputs.parts)
        )

    @classmethod
    def of(cls, job: DownscaleJob, polygons: gpd.GeoDataFrame, statistics: Statistics) -> Self:
        formula = None if job.formula is None else parse_formula(job.formula)
        if job.members is None:
            mapped = polygons[polygons[job.id].isin(statistics.units)]
            ds = _new_members(on_grid_of_start(job, mapped, job.id), mapped)
            ds = with_start(
                with_closed(ds, job, mapped, job.id), job, mapped, job.id, statistics.classes
            )
        else:
            ds = _saved_members(job.members, statistics.units)
        ds = ds if formula else without_unit_columns(ds, job, job.id)
        _check_share_of(job, statistics, ds)
        check_offsets(ds, [*statistics.classes, OTHER])
        if len(statistics.years) > 1 and "year" in ds:
            raise InputError(
                "A layer is called 'year', which a fit to several years needs for itself. "
                "Rename it, as in --raster NAME=FILE."
            )
        if formula:
            check_variables(formula, [*layer_names(ds), *["year"] * (len(statistics.years) > 1)])
            ds = ds.drop_vars(set(layer_names(ds)) - set(formula.variables))
        return cls(job, polygons, statistics, ds, plan_parts(job, statistics, ds))

    @property
    def has_exposure(self) -> bool:
        return any(part.variable == EXPOSURE for part in self.parts)

    @property
    def mapped_polygons(self) -> gpd.GeoDataFrame:
        return self.polygons[self.polygons[self.job.id].isin(self.statistics.units)]

    def check_against_polygons(self) -> None:
        """Find the figures that have too little land, as far as the geometry alone can tell."""
        area = self.ds["unit_area"].where(self.ds["unit_on_grid"] > 0, 0).to_series()
        rooms = rooms_at_most(self.parts, area)
        self.question(shares_by_part(self.statistics, rooms, area, cap=self.job.cap))

    def question(self, shares: Shares) -> None:
        """Warn of areas that cover almost none of the land, or almost all of it."""
        values = self.statistics.values
        table = shares.table
        if not MEASURES[values].is_area or MEASURES[values].is_count:
            return
        most = max([table.sum(axis=1).max(), *(pool.share for pool in shares.pools)])
        if 0 < most < _ALMOST_NOTHING:
            warn(
                f"Nowhere do the classes cover more than {100 * most:.2g}% of a unit. That suits a "
                f"rare crop. If this is not one, is the table really in {values}? Set --values."
            )
        full = table.columns[table.median() > _ALMOST_ALL]
        if len(full) and not (self.job.harvests or _is_masked(self.job, self.ds)):
            warn(
                f"{full[0]} covers over {_ALMOST_ALL:.0%} of most units. If it should not, is it "
                f"a total, or is the table not in {values}? Set --classes or --values."
            )


@dataclass(frozen=True, eq=False)
class Problem:
    """Members with their shares: what a model is fitted to, or a map calibrated to."""

    ds: xr.Dataset
    shares: pd.DataFrame
    pools: tuple[Pool, ...]
    offset: dict[str, str]
    parts: tuple[Part, ...] = ()
    start: Start | None = None

    def calibrate(self, fit: ShareResults, method: str) -> ShareMap:
        if self.start and isinstance(fit, StartResults):
            each = partial(calibrate, method=method)
            return calibrate_change(fit, self.ds, self.shares, self.pools, each, self.start.flows)
        return calibrate(fit, self.ds, self.shares, method=method, pools=self.pools)


@dataclass(frozen=True, eq=False)
class Prepared:
    """The overlay, computed once, and the statistics as shares of what it can map."""

    inputs: Inputs
    ds: xr.Dataset
    areas: pd.DataFrame  # `area_report`
    shares: Shares
    start: Start | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        job = inputs.job
        ds = cache_members(inputs.ds, memory=job.memory)
        areas = area_report(ds).loc[lambda report: report.index.isin(inputs.statistics.units)]
        warn_of_losses(areas[areas["area"] > 0])  # the others are named with their figures, next
        ds = without_lost_members(ds, areas)
        options = job.part(ShareSettings)
        rooms = rooms_of(inputs.parts, ds)
        land = areas["mapped_area"]
        shares = shares_by_part(
            inputs.statistics, rooms, land, unit_area=areas["unit_area"], **options
        )
        inputs.question(shares)
        if job.start is None:
            return cls(inputs, ds, areas, shares)
        ds = only_units(ds, ds.indexes["unit_id"].isin(shares.table.index))  # this year's
        ds = with_surroundings(ds, job.memory)
        start, shares = Start.of(job, inputs.statistics, ds, shares)
        return cls(inputs, ds, areas, shares, start=start)

    @property
    def years(self) -> tuple[int | None, ...]:
        """What tells the maps apart: the years if there are several, or else just None."""
        years = self.inputs.statistics.years
        return years if len(years) > 1 else (None,)

    @cached_property
    def whole(self) -> Problem:
        """All years at once."""
        ds, offset = with_offsets(self.ds, self.classes)
        ds = ds if self.years == (None,) else stack_years(ds, self.inputs.statistics.years)
        return Problem(
            ds, self.shares.table, self.shares.pools, offset, self.inputs.parts, self.start
        )

    def of_year(self, year: int | None, members: xr.Dataset | None = None) -> Problem:
        """One map's problem, on the job's members or on another overlay of the same layers."""
        ds, offset = with_offsets(self.ds if members is None else members, self.classes)
        table = self.shares.table
        pools = self.shares.pools
        if year is not None and self.years != (None,):
            ds = stack_years(ds, [year])
            table = table.xs(year, level="year", drop_level=False)
            pools = tuple(pool for pool in pools if pool.units[0] in table.index)
            spoken_for = (self.shares.sources.loc[table.index] != UNREPORTED).any(axis=1)
            if self.inputs.job.unreported != "predict":
                ds = only_units(ds, ds.indexes["unit_id"].isin(table.index[spoken_for]))
        return Problem(ds, table, pools, offset, self.inputs.parts, self.start)

    @cached_property
    def classes(self) -> list[str]:
        """With the base first."""
        if self.inputs.parts:
            return [OTHER, *self.shares.table]
        return Observations.classes_of(self.shares.table)


def read_table(job: DownscaleJob, polygons: gpd.GeoDataFrame) -> Statistics:
    table = local_source(job.table)
    options = job.part(ReadingSettings)
    dialect = dict(job.table.options)
    if (by_unit := figures_in_cells(job, job.table_id or job.id, job.table)) is not None:
        table = by_unit
    is_own = isinstance(table, str) and table == str(job.units.source)  # the polygons' columns
    if is_own and "layer" in job.units.options:
        dialect.setdefault("sheet", job.units.options["layer"])
    return read_statistics(table, polygons, id=job.id, dialect=dialect, **options)


def by_year(tables: dict[int | None, pd.DataFrame]) -> pd.DataFrame:
    """One table with its index as columns, and a column `year` if there are several."""
    if None in tables:
        return tables[None].reset_index()
    return pd.concat(tables, names=["year"]).reset_index()


def _new_members(job: DownscaleJob, polygons: gpd.GeoDataFrame) -> xr.Dataset:
    with recording(silent=True) as said:
        ds = overlay_layers(job, polygons, job.id)
    # Units off the grid are named later, with the figures that they take along.
    said.warnings = [text for text in said.warnings if not text.startswith(NO_MEMBERS)]
    said.repeat()
    return ds


def _saved_members(given: Input, units: pd.Index) -> xr.Dataset:
    source = local_source(given)
    ds = source if isinstance(source, xr.Dataset) else load_members(source)
    if len(absent := units.difference(ds.indexes["unit_id"])):
        raise InputError(
            f"The saved members lack the units {listing(absent)}. Were they made from the same "
            "--units and --id?"
        )
    return only_units(ds, ds.indexes["unit_id"].isin(units))


def _is_masked(job: DownscaleJob, ds: xr.Dataset) -> bool:
    return job.mask is not None or bool(ds["area"].attrs.get("masked"))


def _check_share_of(job: DownscaleJob, statistics: Statistics, ds: xr.Dataset) -> None:
    if _is_masked(job, ds) and job.share_of is None and not MEASURES[statistics.values].is_area:
        raise InputError(
            "With a mask, a share could be of the whole unit or of its land inside the mask. "
            "Say which: --share-of unit or --share-of mask."
        )

"""Production over each crop's mapped area, which gives a map of yields."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.errors import InputError, counted, listing, recording, warn
from geoagg.estimation.blocks import memory_budget
from geoagg.io.store.members import cache_members
from geoagg.io.tables.counts import may_be_count
from geoagg.io.tables.measures import is_only_measure, stated, subject
from geoagg.jobs.downscale.crop_pairs import crops_under
from geoagg.jobs.downscale.inputs import Inputs, read_table
from geoagg.jobs.downscale.plan import Plan
from geoagg.jobs.downscale.prepare import Measured, Prepared
from geoagg.jobs.downscale.stages import MappedYear
from geoagg.jobs.layers import offsets_in
from geoagg.members import EXPOSURE, Year, covariates, only_units
from geoagg.progress import advance
from geoagg.settings.kinds import as_list
from geoagg.settings.table import DownscaleJob, ReferenceSettings
from geoagg.statistics.by_unit import Statistics
from geoagg.statistics.read import NothingToCombine

_PLAUSIBLE = 5  # a unit's yield is questioned beyond this many times the typical one
_NO_AREA_ROW = "having production but no row in the table of areas"


@dataclass(frozen=True, eq=False)
class Production:
    """A job's second map: counts, of those crops whose production is published."""

    inputs: Inputs
    lies_on: dict[str, list[str]]  # for each of its classes, those of the map of areas

    @classmethod
    def read(cls, crops: Inputs) -> Self:
        job = _production_job(crops.job)
        statistics = _read_production(job, crops)
        grown = crops.statistics
        if statistics.years != grown.years and (
            len(grown.years) > 1 or (statistics.years and grown.years)
        ):
            raise InputError(
                f"--production is for {listing(statistics.years) or 'no year'}, but the areas are "
                f"for {listing(grown.years)}. Give figures of the same years."
            )
        addends = statistics.combined
        statistics = Plan.of_production(statistics).of_known_classes().statistics
        found = crops_under(statistics, addends, grown)
        names = {
            own: under[0] if len(under) == 1 else subject(own) or own
            for own, under in found.items()
        }
        plan = Plan.of_production(statistics.renamed(names))
        inputs = replace(crops, job=job, plan=plan, earlier=None, labels=None)
        return cls(inputs, {names[own]: under for own, under in found.items()})

    def exposures(self, shares: xr.DataArray) -> dict[str, xr.Variable]:
        """Each class's exposure. A crop's share is its hectares on a hectare of land."""
        return {
            f"{EXPOSURE}:{name}": shares.sel({"class": crops}).variable.sum("class")
            for name, crops in self.lies_on.items()
        }

    def over(
        self, prepared: Mapping[Year, Prepared], crops: Mapping[Year, MappedYear]
    ) -> dict[Year, Prepared]:
        """Each year's members with its mapped crops as their exposure, and its figures."""
        advance("Laying production over the crops")
        memory = memory_budget() // len(crops)
        return {
            year: self._over_one_year(prepared[year].members, mapped, memory)
            for year, mapped in crops.items()
        }

    def _over_one_year(self, members: Measured, crops: MappedYear, memory: int) -> Prepared:
        statistics = self.inputs.statistics
        ids = members.ds.indexes["unit_id"]
        exposures = self.exposures(crops.map.shares)
        bare = members.ds.drop_vars(covariates(members.ds))
        computed = cache_members(bare.assign_coords(exposures), memory=memory)
        # Priors and exclusions have done their work on the areas.
        ds = members.ds.drop_vars(offsets_in(members.ds).values())
        ds = ds.assign_coords({name: computed[name].variable for name in exposures})
        with_area = crops.shares.table.index
        ds = only_units(ds, ids.isin(statistics.units) & ids.isin(with_area))
        land = members.land.where(members.land.index.isin(with_area), 0)
        measured = Measured.of(ds, land, members.unit_area, self.inputs.plan)

        limits = {k: replace(limit, name="area of it") for k, limit in measured.limits.items()}
        why = pd.Series(_NO_AREA_ROW, statistics.units.difference(with_area))
        cap = self.inputs.job.cap
        shares = statistics.shares_in(crops.year, land, limits, cap=cap, why_unmapped=why)
        shares = replace(shares, table=shares.table[shares.table.index.isin(with_area)])
        for room, area in measured.scaled.items():
            _question_yields(shares.table[room.name] * land / area, room.name, crops.year)
        return Prepared(measured, shares)


def _production_job(job: DownscaleJob) -> DownscaleJob:
    """The settings that chose the areas, turned to choose the production of the same classes."""
    classes = [_without_measures(str(entry)) for entry in job.classes or ()]
    items = [re.sub(" - .*", " - PRODUCTION", item) for item in job.item or ()]
    changes: dict[str, Any] = {
        "table": job.production,
        "values": "count",
        "classes": classes if classes and all(classes) else None,
        "item": items or None,
        "where": {k: v for k, v in (job.where or {}).items() if not _chooses_areas(v)},
        "columns": {role: name for role, name in (job.columns or {}).items() if role != "value"},
    }
    changes.update(dict.fromkeys(ReferenceSettings.declared))
    return replace(job, **changes)


def _read_production(job: DownscaleJob, crops: Inputs) -> Statistics:
    """Read the table, which need not have the seasons or the combined figures of the areas'."""
    try:
        with recording(silent=True) as said:
            statistics = read_table(job, crops.polygons)
    except NothingToCombine as error:
        combined = {k: v for k, v in (job.combined or {}).items() if k != error.name}
        return _read_production(replace(job, combined=combined), crops)
    except InputError as error:
        columns = dict(job.columns or {})
        if not columns.pop("season", None):
            raise
        # A table that does have seasons cannot be read without them, so none is lost this way.
        with suppress(InputError):
            return _read_production(replace(job, columns=columns), crops)
        raise error
    said.repeat()
    return statistics


def _chooses_areas(wanted: object) -> bool:
    """Whether a value of --where picks the rows of areas, as ``Area harvested`` does.

    Any other choice of rows holds for the production too.
    """
    return all(
        is_only_measure(text) and not may_be_count(text) for text in map(str, as_list(wanted))
    )


def _without_measures(entry: str) -> str:
    """Turn ``corn=dry_ha+wet_ha`` into ``corn=dry+wet``. A mere ``area_ha`` becomes empty."""
    name, equals, addends = entry.rpartition("=")
    crops = [subject(addend) if stated(addend) else addend for addend in addends.split("+")]
    return name + equals + "+".join(crops) if all(crops) else ""


def _question_yields(yields: pd.Series, name: str, year: Year) -> None:
    """Name the units whose yield is far too high, as rounding or a withheld area can make it."""
    yields = yields[yields > 0]
    if len(yields) and np.allclose(yields, 1, rtol=1e-4):
        raise InputError(
            f"The production of {name} equals its area in every unit. Give --production "
            "a table that names it, as in the columns corn_ha and corn_t."
        )
    if len(high := yields[yields > _PLAUSIBLE * yields.median()]):
        warn(
            f"The figures give {counted(len(high), 'unit')} over {_PLAUSIBLE} times the usual "
            f"yield of {name}{f' in {year}' * bool(year)}, {yields.median():.3g} a "
            f"hectare: {listing(high.nlargest(len(high)).index)}. The map follows them. "
            "Is the area there tiny, or withheld?"
        )

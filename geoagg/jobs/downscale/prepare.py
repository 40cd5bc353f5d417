"""Each year's members, computed once, and its figures as densities of what they can map."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.adapters.losses import area_report, warn_of_losses, without_lost_members
from geoagg.errors import note, warn
from geoagg.estimation.blocks import memory_budget
from geoagg.io.store.members import cache_members
from geoagg.jobs.downscale.inputs import Inputs, is_masked
from geoagg.jobs.downscale.plan import Plan
from geoagg.members import EXPOSURE, HARVESTS, Year, with_prefix
from geoagg.models.domains.domain import Domain
from geoagg.settings.measures import MEASURES
from geoagg.settings.table import ShareSettings
from geoagg.statistics.shares import Limit, Shares

# Thousands of hectares that are read as hectares cover at most this much.
_ALMOST_NOTHING = 0.001
_ALMOST_ALL = 0.95
_MUCH_MISSING = 0.02


@dataclass(frozen=True, eq=False)
class Measured:
    """Computed members, and their sums by unit id in m²."""

    ds: xr.Dataset
    land: pd.Series  # that can be mapped
    unit_area: pd.Series  # of the whole polygon
    scaled: dict[Domain, pd.Series]  # the land times each room's harvests or exposure

    @classmethod
    def of(cls, ds: xr.Dataset, land: pd.Series, unit_area: pd.Series, plan: Plan) -> Self:
        ids = ds.indexes["unit_id"]
        known = land.reindex(ids, fill_value=0).to_numpy()
        scaled = {room: pd.Series(room.sizes(ds, known)[1], ids) for room in plan.rooms}
        return cls(ds, land, unit_area, scaled)

    @property
    def limits(self) -> dict[tuple[str, ...], Limit]:
        """The most that each room's classes can take together."""
        return {
            room.classes: Limit((scaled * room.factor).where(scaled > 0, 0), room.limit_name)
            for room, scaled in self.scaled.items()
        }


@dataclass(frozen=True, eq=False)
class Prepared:
    """One year's members and figures."""

    members: Measured
    shares: Shares


def prepare(inputs: Inputs) -> dict[Year, Prepared]:
    """Read the rasters through: once, unless they change by year."""
    distinct = {id(ds): ds for ds in inputs.members.values()}
    memory = inputs.job.memory if len(distinct) == 1 else memory_budget() // len(distinct)
    measured = {
        key: _measured(cache_members(ds, memory=memory), inputs) for key, ds in distinct.items()
    }
    options = inputs.job.of_group(ShareSettings)
    years = {}
    for year, ds in inputs.members.items():
        own = measured[id(ds)]
        shares = inputs.statistics.shares_in(
            year, own.land, own.limits, unit_area=own.unit_area, **options
        )
        years[year] = Prepared(own, shares)
    _question({year: own.shares for year, own in years.items()}, inputs)
    return years


def check_against_polygons(inputs: Inputs) -> None:
    """Find the figures that have too little land, as far as the geometry alone can tell."""
    ds = inputs.ds
    land = ds["unit_area"].where(ds["unit_on_grid"] > 0, 0).to_series()
    limits = {
        room.classes: Limit(land * room.most if np.isfinite(room.most) else None, room.limit_name)
        for room in inputs.plan.rooms
    }
    statistics = inputs.statistics
    cap = inputs.job.cap
    _question({y: statistics.shares_in(y, land, limits, cap=cap) for y in inputs.members}, inputs)


def _measured(ds: xr.Dataset, inputs: Inputs) -> Measured:
    """Sum computed members by unit, and say what of their land is lost."""
    areas = area_report(ds)
    areas = areas[areas.index.isin(inputs.statistics.units)]
    warn_of_losses(areas[areas["area"] > 0])  # the others are named with their figures, next
    ds = without_lost_members(ds, areas)
    _tell_of_gaps_in_room(ds)
    return Measured.of(ds, areas["mapped_area"], areas["unit_area"], inputs.plan)


def _tell_of_gaps_in_room(ds: xr.Dataset) -> None:
    area = ds["area"].variable
    for name in with_prefix(ds, HARVESTS, EXPOSURE):
        if missing := float((area * np.isnan(ds[name].variable)).sum() / area.sum()):
            tell = warn if missing > _MUCH_MISSING and name == HARVESTS else note
            tell(f"{missing:.2%} of the mapped area has no value for {name}, which counts as 0.")


def _question(years: Mapping[Year, Shares], inputs: Inputs) -> None:
    """Warn of areas that cover almost none of the land, or almost all of it."""
    values = inputs.statistics.values
    if not MEASURES[values].is_area or MEASURES[values].is_count:
        return
    table = pd.concat(shares.table for shares in years.values())
    pooled = (pool.share for shares in years.values() for pool in shares.pools)
    most = max([table.sum(axis=1).max(), *pooled])
    if 0 < most < _ALMOST_NOTHING:
        warn(
            f"Nowhere do the classes cover more than {100 * most:.2g}% of a unit. That suits a "
            f"rare crop. If this is not one, is the table really in {values}? Set --values."
        )
    full = table.columns[table.median() > _ALMOST_ALL]
    if len(full) and not (inputs.job.harvests or is_masked(inputs.ds)):
        warn(
            f"{full[0]} covers over {_ALMOST_ALL:.0%} of most units. If it should not, is it "
            f"a total, or is the table not in {values}? Set --classes or --values."
        )

"""Production over each crop's mapped area, which gives a map of yields."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.errors import InputError, counted, listing, note, warn
from geoagg.estimation.blocks import memory_budget
from geoagg.io.store.members import cache_members
from geoagg.io.tables.cells import column_key
from geoagg.io.tables.counts import may_be_count
from geoagg.io.tables.measures import is_only_measure, stated, subject
from geoagg.jobs.downscale.parts import rooms_of
from geoagg.jobs.downscale.prepare import Inputs, Maps, Prepared, Problem, read_table
from geoagg.maps.joined import shares_on
from geoagg.members import covariates, only_units
from geoagg.models.joined.parts import EXPOSURE, Part
from geoagg.progress import advance
from geoagg.settings.kinds import as_list
from geoagg.settings.table import DownscaleJob, ReferenceSettings
from geoagg.statistics.parts import in_year, renamed, shares_by_part
from geoagg.statistics.shares import Shares

Exposures = dict[str, xr.Variable]

_PLAUSIBLE = 5  # a unit's yield is questioned beyond this many times the typical one


def read_production(inputs: Inputs) -> Inputs:
    """The inputs of the second map: counts, of those classes whose production is published."""
    job = _production_job(inputs.job)
    statistics = read_table(job, inputs.polygons)
    if statistics.years != inputs.statistics.years and statistics.years and inputs.statistics.years:
        raise InputError(
            f"--production is for {listing(statistics.years)}, but the areas are for "
            f"{listing(inputs.statistics.years)}. Give figures of the same years."
        )
    names = _same_classes(statistics.classes, inputs.statistics.classes)
    if not names:
        raise InputError(
            f"--production has {listing(statistics.classes, 20)}, but the areas are of "
            f"{listing(inputs.statistics.classes, 20)}. Name them alike, as in corn_ha and corn_t."
        )
    if lacking := [name for name in inputs.statistics.classes if name not in names.values()]:
        warn(f"--production has no figures for {listing(lacking, 20)}, so there are no yields.")
    if strays := [name for name in statistics.classes if name not in names]:
        note(f"Production with no area to lie on is left out: {listing(strays, 20)}.")
    statistics = renamed(statistics, names)
    parts = tuple(Part(name, (name,), math.inf, EXPOSURE) for name in statistics.classes)
    return replace(inputs, job=job, statistics=statistics, parts=parts, labels=None)


@dataclass(frozen=True, eq=False)
class OverCrops(Prepared):
    """The crops' own members, whose exposure is each crop's area as `maps` has it in each year."""

    crops: Prepared
    maps: Maps
    exposures: dict[int | None, Exposures]

    @classmethod
    def over(cls, inputs: Inputs, crops: Prepared, maps: Maps) -> Self:
        advance("Laying production over the crops")
        exposures = {}
        each = []
        memory = memory_budget() // len(maps)
        for year, mapped in maps.items():
            lazy = _as_exposures(mapped.shares, inputs.statistics.classes)
            ds = crops.ds.drop_vars(covariates(crops.ds))
            ds = cache_members(ds.assign_coords(lazy), memory=memory)
            exposures[year] = {name: ds[name].variable for name in lazy}
            statistics = in_year(inputs.statistics, year)
            rooms = rooms_of(inputs.parts, ds)
            rooms = {part: replace(room, name="area of it") for part, room in rooms.items()}
            land = crops.areas["mapped_area"]
            each.append(shares_by_part(statistics, rooms, land, cap=inputs.job.cap))
            _question_yields(each[-1], inputs.parts, ds, year)
        table = pd.concat(one.table for one in each)
        shares = Shares(
            table[table.index.get_level_values(0).isin(crops.areas.index)],
            pd.concat(one.sources for one in each),
            tuple(pool for one in each for pool in one.pools),
        )
        return cls(inputs, crops.ds, crops.areas, shares, crops, maps, exposures)

    @cached_property
    def whole(self) -> Problem:
        years = list(self.exposures.values())
        stacked = {k: xr.Variable.concat([year[k] for year in years], "member") for k in years[0]}
        return self._exposed(super().whole, stacked)

    def of_year(self, year: int | None, members: xr.Dataset | None = None) -> Problem:
        """On a scenario's members the crops move too. On the zones' they stay as mapped."""
        exposures = self.exposures[year]
        if members is not None:
            ds = self.crops.of_year(year, members).ds
            mapped = self.maps[year]
            shares = shares_on(mapped, ds) if "zone_number" in ds else mapped.predict(ds)
            exposures = _as_exposures(shares, self.inputs.statistics.classes)
        return self._exposed(super().of_year(year, members), exposures)

    def _exposed(self, problem: Problem, exposures: Exposures) -> Problem:
        """Priors and exclusions have done their work on the areas."""
        ds = problem.ds.drop_vars(problem.offset.values()).assign_coords(exposures)
        places = ds.indexes["unit_id"].get_level_values(0)
        ds = only_units(ds, places.isin(self.inputs.statistics.units))
        return replace(problem, ds=ds, offset={})

    @cached_property
    def classes(self) -> list[str]:
        return self.crops.classes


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
        "season": {},
        "harvests": None,
        "start": None,
        "labels": None,
    }
    changes.update(dict.fromkeys(ReferenceSettings.declared))
    return replace(job, **changes)


def _chooses_areas(wanted: object) -> bool:
    """As ``Area harvested`` does. Any other choice of rows holds for the production too."""
    return all(
        is_only_measure(text) and not may_be_count(text) for text in map(str, as_list(wanted))
    )


def _without_measures(entry: str) -> str:
    """``corn=dry+wet``, of ``corn=dry_ha+wet_ha``. It is empty for a mere ``area_ha``."""
    name, equals, parts = entry.rpartition("=")
    crops = [subject(part) if stated(part) else part for part in parts.split("+")]
    return name + equals + "+".join(crops) if all(crops) else ""


def _same_classes(produced: Sequence[str], grown: Sequence[str]) -> dict[str, str]:
    """From the production's names to the areas'. Words of measure do not tell them apart."""
    if len(produced) == len(grown) == 1 and not (subject(produced[0]) and subject(grown[0])):
        return {produced[0]: grown[0]}
    names: dict[str, str] = {}
    for name in grown:
        alike = [own for own in produced if column_key(subject(own)) == column_key(subject(name))]
        if found := [name] if name in produced else alike:
            if len(found) > 1 or found[0] in names:
                raise InputError(
                    f"It is not clear whether {listing(found)} is the production of {name}. "
                    "Name each class once with --classes."
                )
            names[found[0]] = name
    return names


def _as_exposures(shares: xr.DataArray, classes: Sequence[str]) -> Exposures:
    """A crop's share is its hectares on a hectare of land."""
    return {f"{EXPOSURE}:{k}": shares.sel({"class": k}).variable.fillna(0) for k in classes}


def _question_yields(
    production: Shares, parts: Sequence[Part], ds: xr.Dataset, year: int | None
) -> None:
    """Rounding, or an area that was withheld, can give a small unit any yield."""
    table = production.table if year is None else production.table.droplevel("year")
    for part in parts:
        land, area = (pd.Series(m2, ds.indexes["unit_id"]) for m2 in part.sizes(ds))
        yields = (table[part.name] * land / area).where(table[part.name] > 0).dropna()
        if len(yields) and np.allclose(yields, 1, rtol=1e-4):
            raise InputError(
                f"The production of {part.name} equals its area in every unit. Give --production "
                "a table that names it, as in the columns corn_ha and corn_t."
            )
        if len(high := yields[yields > _PLAUSIBLE * yields.median()]):
            warn(
                f"The figures give {counted(len(high), 'unit')} over {_PLAUSIBLE} times the usual "
                f"yield of {part.name}{f' in {year}' * bool(year)}, {yields.median():.3g} a "
                f"hectare: {listing(high.nlargest(len(high)).index)}. The map follows them. "
                "Is the area there tiny, or withheld?"
            )

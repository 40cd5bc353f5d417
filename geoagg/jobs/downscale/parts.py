"""How a job's classes fall into parts, and how much room each part has."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.errors import InputError, listing, note, warn
from geoagg.io.tables.cells import similar_names
from geoagg.models.joined.parts import EXPOSURE, HARVESTS, Part
from geoagg.settings.table import DownscaleJob
from geoagg.statistics.parts import seasons_of
from geoagg.statistics.read import Statistics
from geoagg.statistics.shares import Room

REST = "the rest"
_MUCH_MISSING = 0.02


def plan_parts(job: DownscaleJob, statistics: Statistics, ds: xr.Dataset) -> tuple[Part, ...]:
    """The parts, or none if all classes share the land once."""
    classes = statistics.classes
    has_raster = HARVESTS in ds.coords
    if statistics.values == "count":
        return _counts(classes, ds)
    if job.season and seasons_of(statistics):
        raise InputError("Give the seasons once: with --season, or with --columns season=COLUMN.")
    seasons = job.season or seasons_of(statistics)
    if seasons and (job.harvests or has_raster):
        raise InputError(
            "Seasons give each class a harvest of its own season, and --harvests lets any class "
            "take any harvest. Choose one of the two."
        )
    if seasons:
        return _seasons(seasons, classes)
    if isinstance(job.harvests, float):
        return (Part("all", classes, ceiling=job.harvests),)
    return (Part("all", classes, variable=HARVESTS),) if has_raster else ()


def rooms_of(parts: Sequence[Part], ds: xr.Dataset) -> dict[Part, Room]:
    """What each part's figures must fit in, by unit."""
    _tell_of_gaps(parts, ds)
    rooms = {}
    for part in parts:
        scaled = pd.Series(part.sizes(ds)[1], ds.indexes["unit_id"])
        rooms[part] = Room((scaled * part.ceiling).where(scaled > 0, 0), _name(part))
    return rooms


def rooms_at_most(parts: Sequence[Part], land: pd.Series) -> dict[Part, Room]:
    """The same without reading a raster, so one of harvests sets no limit."""
    return {
        part: Room(None if part.variable or part.is_unbounded else land * part.ceiling, _name(part))
        for part in parts
    }


def _name(part: Part) -> str:
    if part.is_unbounded:
        return "exposure"
    if part.variable == HARVESTS:
        return "land in all the harvests of --harvests"
    if part.ceiling != 1:
        return f"land in {part.ceiling:g} harvests"
    return "land" if part.name in ("all", REST) else f"land in the season {part.name!r}"


def _counts(classes: Sequence[str], ds: xr.Dataset) -> tuple[Part, ...]:
    has_exposure = any(str(name).startswith(EXPOSURE) for name in ds.coords)
    parts = tuple(Part(k, (k,), math.inf, EXPOSURE if has_exposure else None) for k in classes)
    for part in parts:
        part.scale(ds)  # refuses a class with no band
    return parts


def _seasons(seasons: Mapping[str, Sequence[object]], classes: Sequence[str]) -> tuple[Part, ...]:
    season_of: dict[str, str] = {}
    for season, names in seasons.items():
        for name in map(str, names):
            if len(found := [name] if name in classes else similar_names(classes, name)) != 1:
                raise InputError(
                    f"The season {season!r} names {name!r}, but the classes are "
                    f"{listing(classes, 20)}. Spell it as one of those."
                )
            if season_of.setdefault(found[0], season) != season:
                raise InputError(
                    f"{found[0]} is in the seasons {season_of[found[0]]!r} and {season!r}, but has "
                    "one figure. Keep it in one, or use --harvests, which needs no seasons."
                )
    if rest := [name for name in classes if name not in season_of]:
        note(f"The classes that no season names share one of their own: {listing(rest, 20)}.")
    grouped: dict[str, list[str]] = {}
    for name in classes:
        grouped.setdefault(season_of.get(name, REST), []).append(name)
    return tuple(Part(season, tuple(own)) for season, own in grouped.items())


def _tell_of_gaps(parts: Sequence[Part], ds: xr.Dataset) -> None:
    area = ds["area"].variable
    for name in dict.fromkeys(part.variable_in(ds) for part in parts if part.variable):
        if missing := float((area * np.isnan(ds[name].variable)).sum() / area.sum()):
            (warn if missing > _MUCH_MISSING and name == HARVESTS else note)(
                f"{missing:.2%} of the mapped area has no value for {name}, which counts as 0."
            )

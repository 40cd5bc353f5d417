"""What a job maps, in which domains, and which years it fits together.

The plan is made once the table is read. Every refusal of a combination is here, and the steps
after it follow its values.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import pandas as pd
import xarray as xr

from geoagg.errors import InputError, listing, note, option, warn
from geoagg.estimation.observations import Observations
from geoagg.io.tables.cells import similar_names
from geoagg.jobs.years import YEAR, has_year
from geoagg.members import EXPOSURE, HARVESTS, OTHER, Year, with_prefix
from geoagg.models.domains.by_origin import ByOrigin
from geoagg.models.domains.domain import Domain, WholeLand
from geoagg.models.domains.room import REST, Room, rooms_of_counts
from geoagg.models.quantity import COUNT, PRODUCTION, SHARE, Quantity
from geoagg.settings.table import CellSettings, DownscaleJob
from geoagg.statistics.by_unit import Statistics

# Modes that have no meaning together: any of the first with any of the second, and why.
_CLASHES = (
    (
        ("counts",),
        ("seasons", "harvests", "production"),
        "{other} goes with a table of areas, not {one}.",
    ),
    (
        ("seasons",),
        ("harvests",),
        "Seasons give each class a harvest of its own season, and --harvests lets any class take "
        "any harvest. Choose one of the two.",
    ),
    (
        ("start",),
        ("counts", "harvests", "ratio"),
        "--start follows each piece of land from one class to one other, which {other} does not. "
        "Give the earlier map as a --raster or a --prior instead.",
    ),
    (
        ("flows",),
        ("seasons",),
        "A table of transitions gives each piece of land one new class, and {other} gives it one "
        "in each season. Give the totals by class instead.",
    ),
    (
        ("labels",),
        ("counts", "seasons", "harvests"),
        "A point holds one class, so --labels cannot inform seasons, harvests or counts. "
        "Map one season's classes alone, or leave the points out.",
    ),
    (
        ("reference points",),
        ("counts", "seasons", "harvests"),
        "A point holds one class, so it cannot score seasons, harvests or counts. "
        "Give --reference-units, or leave the reference out to merge units.",
    ),
    (
        ("errors",),
        ("ratio", "uncalibrated"),
        "Uncertainty, zones and scenarios need --calibrate smooth or --calibrate unit, since "
        "their errors are those of a logit that meets the figures.",
    ),
    (
        ("members",),
        ("overlay",),
        "--members holds a finished overlay, so {other} cannot be used with it. "
        "Give the rasters instead of --members.",
    ),
)


@dataclass(frozen=True, eq=False)
class Plan:
    statistics: Statistics  # of the classes that can be mapped
    quantity: Quantity
    rooms: tuple[Domain, ...]  # what each group of classes must fit in
    rules: tuple[str, ...] | None = None  # what is ruled out, if there is an earlier map

    @classmethod
    def of(cls, job: DownscaleJob, statistics: Statistics, saved: xr.Dataset | None = None) -> Self:
        """Plan a job, or refuse it. `saved` is the dataset of --members."""
        modes = _modes(job, statistics, saved)
        _refuse_clashes(job, modes)
        if "counts" in modes:
            variable = EXPOSURE if "exposure" in modes else None
            return cls(statistics, COUNT, rooms_of_counts(statistics.classes, variable))
        rooms: tuple[Domain, ...] = (WholeLand.of(statistics.classes),)
        if "seasons" in modes:
            rooms = _seasons(job.season or statistics.seasons, statistics.classes)
        elif isinstance(job.harvests, float):
            rooms = (Room("all", statistics.classes, ceiling=job.harvests),)
        elif "harvests" in modes:
            rooms = (Room("all", statistics.classes, variable=HARVESTS),)
        return cls(statistics, SHARE, rooms, tuple(job.rule_out) if job.start else None)

    @classmethod
    def of_production(cls, statistics: Statistics) -> Self:
        """Counts, whose exposure is each crop's mapped area."""
        return cls(statistics, PRODUCTION, rooms_of_counts(statistics.classes, EXPOSURE))

    @property
    def has_earlier_map(self) -> bool:
        return self.rules is not None

    @property
    def domains(self) -> tuple[Domain, ...]:
        """What is fitted: the rooms, each split by any earlier map."""
        if self.rules is None:
            return self.rooms
        return tuple(ByOrigin.of(room, self.rules) for room in self.rooms)

    @property
    def stages(self) -> list[tuple[Year, ...]]:
        """The years of each fit. From an earlier map, each year's map starts the next."""
        years = self.statistics.map_years
        return [(year,) for year in years] if self.has_earlier_map else [years]

    def with_base_first(self, table: pd.DataFrame) -> list[str]:
        """The classes, after the one that their priors are relative to."""
        if isinstance(self.rooms[0], WholeLand):  # where the classes may leave nothing to `other`
            return Observations.classes_of(table)
        return [OTHER, *table]

    def of_known_classes(self, earlier: Collection[str] = (), guided: Collection[str] = ()) -> Self:
        """The plan without what could only be guessed. It says what it leaves out.

        `earlier` are the classes of an earlier map, which stands in for their figures. `guided`
        are those that have a prior or an exclusion, which can tell them from others.
        """
        statistics = self.statistics
        unknown = [name for name in statistics.without_figures() if name not in earlier]
        if len(unknown) == len(statistics.classes):
            raise InputError(
                f"There is no figure above zero for {listing(unknown)} in any polygon, so that "
                "cannot be mapped. Check that the ids match."
            )
        if unknown:
            warn(
                f"Nothing is known of the {self.quantity.plural} of {listing(unknown)}, "
                "so that is not mapped."
            )
        names = {name: name for name in statistics.classes if name not in unknown}
        for label, classes in statistics.combined.items():
            names |= self._told_apart(label, classes, earlier, guided)
        if names == {name: name for name in statistics.classes}:
            return self
        return type(self)(
            statistics.renamed(names), self.quantity, self._rooms_of(names), self.rules
        )

    def _told_apart(
        self, label: str, classes: Sequence[str], earlier: Collection[str], guided: Collection[str]
    ) -> dict[str, str]:
        """One new name for those classes of a combined figure that nothing tells apart."""
        shared = [name for name in self.statistics.never_alone() if name in classes]
        is_one_room = any(set(classes) <= set(room.classes) for room in self.rooms)
        if is_one_room:
            unmeasured = [name for name in shared if name not in earlier]
            shared = [name for name in unmeasured if name not in guided]
            if len(shared) < 2 <= len(unmeasured):
                warn(
                    f"No figure tells {listing(unmeasured)} apart, so how {label} divides among "
                    "them rests on the priors and exclusions alone."
                )
            if len(shared) < 2:
                return {}
        elif not shared:
            return {}
        elif self.quantity is SHARE or len(shared) < len(classes):
            raise InputError(
                f"{listing(classes)} have one figure together, and {listing(shared)} none alone. "
                "But each season, and each class of counts, is fitted alone. Put them in one "
                "season, or leave out --combined."
            )
        name = label if len(shared) == len(classes) else "+".join(shared)
        warn(f"No figure tells {listing(shared)} apart, so they are mapped together, as {name}.")
        return dict.fromkeys(shared, name)

    def _rooms_of(self, names: Mapping[str, str]) -> tuple[Domain, ...]:
        """The rooms, with only these classes, under their new names."""
        if self.quantity is not SHARE:
            variable = getattr(self.rooms[0], "variable", None)
            return rooms_of_counts(list(dict.fromkeys(names.values())), variable)
        kept = {room: [names[k] for k in room.classes if k in names] for room in self.rooms}
        return tuple(
            replace(room, classes=tuple(dict.fromkeys(own))) for room, own in kept.items() if own
        )


def _modes(job: DownscaleJob, statistics: Statistics, saved: xr.Dataset | None) -> dict[str, str]:
    """Each mode that the job is in, with what a message calls it."""
    is_count = statistics.values == "count"
    held = [] if saved is None else with_prefix(saved, HARVESTS, EXPOSURE)
    overlay = [job.declared[name].flag for name in CellSettings.declared if name in job.given()]
    has_flows = any(statistics.flows_in(year) is not None for year in statistics.map_years)
    modes = {
        "counts": is_count and "--values count",
        "exposure": (job.exposure or set(held) - {HARVESTS}) and "--exposure",
        "seasons": (job.season and "--season")
        or (statistics.seasons and option("--columns", "season")),
        "harvests": (job.harvests or (HARVESTS in held and not is_count)) and "--harvests",
        "production": job.production and "--production",
        "start": job.start and "--start",
        "flows": job.start and has_flows and "a table of transitions",
        "labels": job.labels and "--labels",
        "reference points": job.reference_points and "--reference-points",
        "errors": (job.uncertainty or job.zones or job.scenario) and "errors",
        "ratio": job.calibrate == "ratio" and "--calibrate ratio",
        "uncalibrated": job.calibrate == "none" and "--calibrate none",
        "members": job.members and "--members",
        "overlay": ", ".join(overlay),
    }
    return {mode: str(words) for mode, words in modes.items() if words}


def _refuse_clashes(job: DownscaleJob, modes: Mapping[str, str]) -> None:
    for ones, others, reason in _CLASHES:
        for one, other in product(ones, others):
            if one in modes and other in modes:
                raise InputError(reason.format(one=modes[one], other=modes[other]))
    if job.exposure and "counts" not in modes:
        raise InputError("--exposure is what counts are in proportion to. Set --values count.")
    if job.season and job.columns and "season" in job.columns:
        raise InputError("Give the seasons once: with --season, or with --columns season=COLUMN.")
    if has_year(job) and not job.year:
        raise InputError(f"A raster is named with {YEAR}. Give --year.")


def _seasons(seasons: Mapping[str, Sequence[object]], classes: Sequence[str]) -> tuple[Room, ...]:
    """A room for each season, and one more for the classes that none of them names."""
    season_of: dict[str, str] = {}
    for season, names in seasons.items():
        for name in map(str, names):
            if len(found := similar_names(classes, name)) != 1:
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
    return tuple(Room(season, tuple(own)) for season, own in grouped.items())

"""From published figures to shares of the mapped area, which can never exceed the land."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geoagg.errors import InputError, counted, listing, note, warn, worded
from geoagg.estimation.observations import Pool
from geoagg.members import Year
from geoagg.settings.measures import Measure, rounded
from geoagg.statistics.places import Hierarchy
from geoagg.statistics.pools import COMBINED, Figure, Remainder, YearOfFigures

CAPPED = "capped"
NO_AREA = "no area"
OFF_THE_MAP = "being off the rasters, wholly masked or without a layer's values"
_MOST_ROUNDING = 0.03  # of a unit's land: figures such as 1 and 1 are not rounded halves
_ARITHMETIC = 1e-6


@dataclass(frozen=True, eq=False)
class Shares:
    """Shares of each unit's mapped area, ready to fit and to calibrate to.

    Attributes
    ----------
    table
        A row a unit and a column a class. It is NaN where the unit has no figure of its own.
    sources
        Where each figure came from, or why there is none.
    pools
        The figures for several units or classes together.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> units = pd.DataFrame({"county": ["A", "B"]})
    >>> table = pd.DataFrame({"county": ["A", "B"], "corn": [60, 50]})
    >>> statistics = geoagg.read_statistics(table, units, id="county", values="ha")
    >>> shares = statistics.to_shares(pd.Series({"A": 1e6, "B": 2e6}))
    >>> shares.table["corn"].round(2).to_dict()
    {'A': 0.6, 'B': 0.25}
    """

    table: pd.DataFrame  # a column a class; NaN where the unit has no figure of its own
    sources: pd.DataFrame  # where each figure came from, or why there is none
    pools: tuple[Pool, ...]  # figures for several units or classes together


@dataclass(frozen=True, eq=False)
class Limit:
    """The most that some classes' figures may add up to, and what messages call that."""

    area: pd.Series | None  # m² by unit id; None for no limit
    name: str = "land"


@dataclass(frozen=True)
class Land:
    """What it takes to turn the table's figures into m²."""

    places: Hierarchy
    classes: tuple[str, ...]
    measure: Measure
    step: float  # to which the figures are rounded
    mapped: np.ndarray
    base: np.ndarray  # the area of which the table's shares are shares
    room: np.ndarray  # the most that the classes may take together
    room_name: str
    why_unmapped: np.ndarray  # what a message says of each unit, should it have no mapped area

    def size(self, units: Sequence[int]) -> float:
        """The m² for which a figure of 1 stands."""
        return self.measure.size * (1 if self.measure.is_area else self.base[list(units)].sum())

    def area(self, figure: Figure) -> float:
        return figure.value * self.size(figure.units)

    def compare(self, area: float, room: float) -> str:
        """``402,000 acres of 367,000``."""
        if not self.measure.is_area:
            return f"{area / room:.1%} of it" if room else "none is free"
        size = self.measure.size
        if self.measure.is_count:
            return f"{self.measure.amount(area / size)} on none"
        return f"{self.measure.amount(area / size)} of {rounded(room / size)}"


@dataclass
class _PoolArea:
    """A pool's area in m², and how far rounding may have moved it."""

    remainder: Remainder
    units: list[int]
    area: float
    rounding: float
    source: str


def shares_of_year(figures: YearOfFigures, land: Land, year: Year, *, cap: bool) -> Shares:
    """One year's densities by unit id: its figures over the mapped area, within the limits."""
    when = f" in {year}" if year else ""
    sizes = np.array([land.size([unit]) for unit in range(len(land.mapped))])
    areas = figures.values * sizes[:, None]
    sources = figures.sources.copy()
    pools = _pool_areas(figures.remainders, land, when)
    pools = _on_mapped_land(areas, sources, pools, figures.to_map, land, when)
    _cap_units(areas, sources, sizes * land.step / 2, land, when, cap)
    _cap_pools(pools, land.room - np.nansum(areas, axis=1), land, when, cap)

    index = land.places.ids
    results = []
    for pool in pools:
        remainder = pool.remainder
        area = min(pool.area, land.room[pool.units].sum())
        sources[np.ix_(pool.units, remainder.classes)] = pool.source
        results.append(
            Pool(
                units=tuple(index[pool.units].tolist()),
                classes=tuple(land.classes[k] for k in remainder.classes),
                share=float(area / land.mapped[pool.units].sum()),
                name=f"{remainder.name} ({remainder.source}){when}",
            )
        )
    areas = np.minimum(areas, land.room[:, None])
    shares = areas / np.where(land.mapped > 0, land.mapped, np.nan)[:, None]
    table, origins = (pd.DataFrame(a, index, list(land.classes)) for a in (shares, sources))
    return Shares(table[figures.to_map], origins[figures.to_map], tuple(results))


def _pool_areas(remainders: list[Remainder], land: Land, when: str) -> list[_PoolArea]:
    """What each total leaves for its pool. One that is less than its addends is not used."""
    pools = []
    exceeded = []
    for remainder in remainders:
        total = remainder.total
        parts = remainder.parts
        area = land.area(total) - sum(map(land.area, parts))
        rounding = sum(land.size(figure.units) for figure in (total, *parts)) * land.step / 2
        if area < -rounding - _ARITHMETIC * land.area(total):
            exceeded.append(remainder.name)
            continue
        if area <= _ARITHMETIC * land.area(total):
            # Withheld units have some of the class, though less than rounding can show.
            hidden = remainder.withheld and total.value > 0
            area = land.size(remainder.units) * land.step / 2 if hidden else 0
        pools.append(_PoolArea(remainder, list(remainder.units), area, rounding, remainder.source))
    if exceeded:
        warn(
            f"The total of {listing(dict.fromkeys(exceeded))}{when} is less than its published "
            "parts, so it is not used and the model predicts the rest. Check the table."
        )
    return pools


def _on_mapped_land(
    areas: np.ndarray,
    sources: np.ndarray,
    pools: list[_PoolArea],
    to_map: np.ndarray,
    land: Land,
    when: str,
) -> list[_PoolArea]:
    """Drop the units that have no mapped area, and say what is lost with them."""
    unmapped = to_map & ~(land.mapped > 0)
    if not unmapped.any():
        return pools
    kept = [replace(pool, units=[u for u in pool.units if not unmapped[u]]) for pool in pools]
    lost = np.nansum(areas[unmapped]) + sum(pool.area for pool in kept if not pool.units)
    whole = np.nansum(areas) + sum(pool.area for pool in pools)
    names = listing(land.places.labels[unit] for unit in np.flatnonzero(unmapped))
    why = ", or ".join(dict.fromkeys(land.why_unmapped[unmapped]))
    message = f"{counted(unmapped.sum(), 'unit')}{when} cannot be mapped, {why}: {names}."
    if lost:
        amount = f"{land.measure.amount(lost / land.measure.size)}, " * land.measure.is_area
        message += f" That loses {amount}{lost / whole:.1%} of the statistics."
    pairs = zip(kept, pools, strict=True)
    if cut := sum(0 < len(new.units) < len(old.units) for new, old in pairs):
        message += f" Their part of {counted(cut, 'pool')} goes to the pool's other units."
    warn(message)
    areas[unmapped] = np.nan
    sources[unmapped] = NO_AREA
    return [pool for pool in kept if pool.units]


def _cap_units(
    areas: np.ndarray, sources: np.ndarray, rounding: np.ndarray, land: Land, when: str, cap: bool
) -> None:
    """Scale down, in place, the units whose classes add up to more than their land."""
    used = np.nansum(areas, axis=1)
    room = land.room
    over = used > room
    rounding = np.minimum(rounding * (areas > 0).sum(axis=1), _MOST_ROUNDING * room)
    far_over = used > room * (1 + _ARITHMETIC) + rounding
    if far_over.any():
        worst = np.flatnonzero(far_over)[(room[far_over] / used[far_over]).argmin()]
        classes = [name for name, area in zip(land.classes, areas[worst], strict=True) if area > 0]
        example = f"{land.places.labels[worst]}: {land.compare(used[worst], room[worst])}"
        excess = (used - room)[far_over].sum()
        subject = _subject(far_over.sum(), "unit", classes, land)
        _report_excess(subject + when, example, excess, land, cap)
        sources[far_over[:, None] & (areas > 0)] = CAPPED
    if barely := (~far_over & (used > room * (1 + _ARITHMETIC))).sum():
        note(f"Scaled down {counted(barely, 'unit')} whose rounded figures just exceed the land.")
    areas[over] *= (room[over] / used[over])[:, None]


def _cap_pools(pools: list[_PoolArea], free: np.ndarray, land: Land, when: str, cap: bool) -> None:
    """Scale down, in place, pools that need more land than their units' own figures leave."""
    far_over = []
    for units, inside in _nested(pools):
        area = sum(pool.area for pool in inside)
        room = max(free[units].sum(), 0)
        if area <= room:
            continue
        mapped = land.room[units].sum()
        rounding = min(sum(pool.rounding for pool in inside), _MOST_ROUNDING * mapped)
        beyond_rounding = area > room + rounding + _ARITHMETIC * mapped
        if beyond_rounding:
            far_over.append((area - room, area, room, inside))
        for pool in inside:
            pool.area *= room / area
            pool.source = CAPPED if beyond_rounding else pool.source
    if far_over:
        _, area, room, inside = max(far_over, key=lambda case: case[0])
        classes = dict.fromkeys(land.classes[k] for p in inside for k in p.remainder.classes)
        last = inside[-1].remainder
        example = f"{last.name} ({last.source}): {land.compare(area, room)}"
        noun = "unit" if last.source == COMBINED else "pool"
        excess = sum(case[0] for case in far_over)
        subject = _subject(len(far_over), noun, list(classes), land)
        _report_excess(subject + when, example, excess, land, cap)


def _nested(pools: list[_PoolArea]) -> list[tuple[list[int], list[_PoolArea]]]:
    """Each pool's units, smallest first, with all the pools that lie within them."""
    by_first_unit: dict[int, list[_PoolArea]] = {}
    for pool in pools:
        by_first_unit.setdefault(pool.units[0], []).append(pool)
    groups = []
    for units in sorted(dict.fromkeys(frozenset(pool.units) for pool in pools), key=len):
        near = (pool for unit in sorted(units) for pool in by_first_unit.get(unit, ()))
        inside = [pool for pool in near if units.issuperset(pool.units)]
        groups.append((sorted(units), sorted(inside, key=lambda pool: len(pool.units))))
    return groups


def _subject(count: int, noun: str, classes: list[str], land: Land) -> str:
    """The start of a message, such as ``3 units report more corn than they have land``."""
    what = " and ".join(classes) if len(classes) <= 2 else "of the classes together"
    verb, have = ("reports", "it has") if count == 1 else ("report", "they have")
    if land.measure.is_count:
        return f"{counted(count, noun)} {verb} {what} though {have} no {land.room_name}"
    return f"{counted(count, noun)} {verb} more {what} than {have} {land.room_name}"


def _report_excess(subject: str, example: str, excess: float, land: Land, cap: bool) -> None:
    """Refuse figures that exceed their room or, under `cap`, warn that they were scaled down."""
    measure = land.measure
    if measure.is_count and not cap:
        raise InputError(
            f"{subject}, such as {example}. A count needs somewhere to lie: check the exposure or "
            "the areas there. --cap leaves those counts out."
        )
    if not cap:
        fixes = worded(
            "Set --values, or loosen --mask. If land is cropped more than once a year,",
            steps="Set --values in read_statistics, or loosen --mask in overlay. If land is "
            "cropped more than once a year, use downscale, and",
        )
        raise InputError(
            f"{subject}, such as {example}. Is the table in {measure.name}? {fixes} name the later "
            "crops with --season second=A,B, or allow more with --harvests N: both map all of the "
            "area. Failing those, --cap scales the figures down."
        )
    lost = f", which drops {measure.amount(excess / measure.size)}" if measure.is_area else ""
    warn(f"{subject}, such as {example}. Scaled down to fit{lost}.")

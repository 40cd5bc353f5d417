"""Which units and classes each pooled row, parent total and combined figure covers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from geoagg.io.tables.numbers import BLANK, WITHHELD
from geoagg.statistics.places import Hierarchy
from geoagg.statistics.records import CENSUS, SURVEY

POOLED = "pooled"
PARENT_TOTAL = "parent total"
COMBINED = "combined"
UNREPORTED = "unreported"
# Where more of a parent's listed units than this lack a polygon, so will many of its unlisted.
_MOST_WITHOUT_POLYGON = 0.1


@dataclass(frozen=True)
class Figure:
    """A published number, and the units that it covers: none, if the place has no polygon."""

    value: float
    units: Sequence[int]


@dataclass(frozen=True)
class Remainder:
    """What `total`, less its published `parts`, leaves for some units and classes."""

    name: str
    source: str
    units: Sequence[int]
    classes: Sequence[int]
    total: Figure
    parts: Sequence[Figure] = ()
    withheld: bool = False  # whether the units are known to hold something
    problem: str = ""  # why it cannot be used
    label: str = ""  # the table's name for its classes

    @property
    def value(self) -> float:
        """What is left, for a table of areas."""
        return max(self.total.value - sum(part.value for part in self.parts), 0)


@dataclass
class YearOfFigures:
    """One year's figures. The arrays have a row a unit and a column a class."""

    values: np.ndarray
    sources: np.ndarray
    remainders: list[Remainder] = field(default_factory=list)
    unused: list[Remainder] = field(default_factory=list)
    to_map: np.ndarray = field(init=False)  # by unit

    def in_remainders(self) -> np.ndarray:
        """The cells that some figure for several covers."""
        covered = np.zeros(self.values.shape, dtype=bool)
        for remainder in self.remainders:
            covered[np.ix_(remainder.units, remainder.classes)] = True
        return covered

    def reported(self) -> np.ndarray:
        """The units that have a row, or lie in a pool."""
        return ((self.sources != UNREPORTED) | self.in_remainders()).any(axis=1)

    def has_figure(self) -> np.ndarray:
        """The classes of which something is known, in some unit or pool."""
        return (self.in_remainders() | ~np.isnan(self.values)).any(axis=0)

    def has_figure_alone(self) -> np.ndarray:
        """The classes that have a figure which no other class shares, in some unit or pool."""
        is_alone = ~np.isnan(self.values).all(axis=0)
        is_alone[[own.classes[0] for own in self.remainders if len(own.classes) == 1]] = True
        return is_alone

    def only(self, columns: Sequence[int]) -> Self:
        """The figures of these classes. Those that they share with other classes are left out."""
        return self.moved({old: new for new, old in enumerate(columns)})

    def moved(self, position: Mapping[int, int]) -> Self:
        """With the classes that `position` lists in its columns, where several may become one."""
        source = {new: old for old, new in position.items()}
        columns = [source[new] for new in range(len(source))]
        remainders = [
            replace(own, classes=list(dict.fromkeys(position[k] for k in own.classes)))
            for own in self.remainders
            if set(own.classes) <= set(position)
        ]
        year = type(self)(self.values[:, columns], self.sources[:, columns], remainders)
        year.to_map = self.to_map
        return year

    def pools_of(self, columns: Sequence[int]) -> Self:
        """A copy that has nothing but the combined figures of exactly these classes."""
        year = self.only(columns)
        year.remainders = [own for own in year.remainders if len(own.classes) == len(columns)]
        year.values = np.full(year.values.shape, np.nan)
        year.sources = np.full(year.values.shape, None)
        return year


@dataclass
class _Subtotal:
    """The published and unpublished figures below one place."""

    known: list[Figure] = field(default_factory=list)
    withheld: list[int] = field(default_factory=list)
    unlisted: list[int] = field(default_factory=list)
    listed: int = 0  # rows below, with a polygon or without
    without_polygon: int = 0
    problem: str = ""  # why a total above cannot be used

    def add(self, other: "_Subtotal") -> None:
        self.known += other.known
        self.withheld += other.withheld
        self.unlisted += other.unlisted
        self.listed += other.listed
        self.without_polygon += other.without_polygon
        self.problem = self.problem or other.problem


def arrange(
    rows: pd.DataFrame, places: Hierarchy, groups: Mapping[str, Sequence[int]], *, is_area: bool
) -> YearOfFigures:
    """Lay one year's records over the units. `groups` has each name's classes, singles first."""
    shape = len(places.ids), 1 + max(max(classes) for classes in groups.values())
    year = YearOfFigures(np.full(shape, np.nan), np.full(shape, UNREPORTED, dtype=object))
    by_class = {
        name: _ClassRows(rows[rows["class"] == name], places, year, classes, is_area)
        for name, classes in groups.items()
    }
    # The finest figures go first, since a unit's class can lie in one pool only.
    for of_class in by_class.values():
        of_class.fill_units()
    for of_class in by_class.values():
        of_class.find_pools()
    return year


class _ClassRows:
    """The rows of one class, or of classes reported together."""

    def __init__(
        self,
        rows: pd.DataFrame,
        places: Hierarchy,
        year: YearOfFigures,
        classes: Sequence[int],
        is_area: bool,
    ) -> None:
        self.places = places
        self.year = year
        self.classes = list(classes)
        self.is_area = is_area
        self.own = rows[~rows["pooled"]].set_index("node")
        self.values: dict[int, float] = self.own["value"].to_dict()
        self.pooled: dict[int, list[float]] = {
            place: group.tolist() for place, group in rows[rows["pooled"]].groupby("node")["value"]
        }
        self.label = rows["class"].iloc[0] if len(rows) else ""
        self.program = rows["program"].iloc[0] if len(rows) else ""

    def fill_units(self) -> None:
        year = self.year
        rows = self.own[self.own.index < len(self.places.ids)]
        if len(self.classes) == 1:
            year.values[rows.index, self.classes[0]] = rows["value"]
            year.sources[rows.index, self.classes[0]] = rows["source"]
            return
        for unit, value, source in zip(rows.index, rows["value"], rows["source"], strict=True):
            unknown = [k for k in self.classes if np.isnan(year.values[unit, k])]
            for k in unknown:
                if year.sources[unit, k] == UNREPORTED:
                    year.sources[unit, k] = source if np.isnan(value) else BLANK
            if unknown and not np.isnan(value):
                parts = [
                    Figure(year.values[unit, k], [unit]) for k in self.classes if k not in unknown
                ]
                name = self.places.labels[unit]
                total = Figure(value, [unit])
                year.remainders.append(Remainder(name, COMBINED, [unit], unknown, total, parts))

    def find_pools(self) -> None:
        if not self.values and not self.pooled:
            return
        self.taken = self.year.in_remainders()[:, self.classes]
        for root in sorted(self.places.children.keys() - self.places.parents.keys()):
            self._add_up(root)

    def _add_up(self, place: int) -> _Subtotal:
        if self.places.is_unit(place):
            return self._of_unit(place)
        below = _Subtotal()
        for child in self.places.children.get(place, ()):
            below.add(self._add_up(child))
        if place in self.pooled:
            self._pool_of_pooled_rows(place, below)
        return self._pool_of_total(place, below) if place in self.values else below

    def _of_unit(self, unit: int) -> _Subtotal:
        values = self.year.values[unit, self.classes]
        whole = self.values.get(unit, np.nan)
        if np.isnan(whole):
            whole = values.sum()
        if not np.isnan(whole):
            return _Subtotal(known=[Figure(whole, [unit])], listed=1)
        if self.taken[unit].any() or not np.isnan(values).all():
            return _Subtotal(listed=1, problem="some of its units report other sets of classes")
        if (self.year.sources[unit, self.classes] == UNREPORTED).all():
            return _Subtotal(unlisted=[unit])
        return _Subtotal(withheld=[unit], listed=1)

    def _pool_of_pooled_rows(self, place: int, below: _Subtotal) -> None:
        """All of a state's pooled rows are one figure for its unlisted counties."""
        units = below.unlisted
        below.unlisted = []
        total = Figure(sum(self.pooled[place]), units)
        if np.isnan(total.value) and units:
            self._mark_withheld(units, below)
            total = Figure(np.nansum(self.pooled[place]), units)
            if total.value:
                problem = "another of its pooled rows is withheld"
                self._add_pool(place, POOLED, [], total, problem=problem)
        elif np.isnan(total.value):
            below.problem = "a withheld row has no polygon"
        else:
            problem = self._too_few_polygons(below) if units else "no unlisted unit has a polygon"
            self._add_pool(place, POOLED, units, total, problem=problem)
            below.known.append(total)

    def _pool_of_total(self, place: int, below: _Subtotal) -> _Subtotal:
        total = Figure(self.values[place], self.places.units_in(place))
        if not total.units:
            below.listed = below.without_polygon = max(below.listed, 1)
        above = _Subtotal(listed=max(below.listed, 1), without_polygon=below.without_polygon)
        if np.isnan(total.value):
            if not total.units:
                below.problem = "a withheld row has no polygon"
            elif not below.withheld:
                self._mark_withheld(below.unlisted, below)
                below.unlisted = []
            return below
        absent = below.unlisted if self._reaches_unlisted(below) else []
        if units := sorted(below.withheld + absent):
            problem = below.problem or (self._too_few_polygons(below) if absent else "")
            if below.without_polygon and not self.is_area:
                problem = "the area of its rows without a polygon is not known"
            self._add_pool(place, PARENT_TOTAL, units, total, below.known, problem)
        above.known = [total]
        return above

    def _reaches_unlisted(self, below: _Subtotal) -> bool:
        """A census lists every unit that has any of the class. A survey may leave some out."""
        if self.program == CENSUS:
            return not below.listed
        return self.program == SURVEY or not below.withheld

    def _mark_withheld(self, units: list[int], below: _Subtotal) -> None:
        self.year.sources[np.ix_(units, self.classes)] = WITHHELD
        below.withheld += units

    @staticmethod
    def _too_few_polygons(below: _Subtotal) -> str:
        partial = below.without_polygon > _MOST_WITHOUT_POLYGON * below.listed
        return "the polygons cover only part of it" if partial else ""

    def _add_pool(
        self,
        place: int,
        source: str,
        units: list[int],
        total: Figure,
        parts: Sequence[Figure] = (),
        problem: str = "",
    ) -> None:
        withheld = bool((self.year.sources[np.ix_(units, self.classes)] == WITHHELD).any())
        name = self.places.labels[place]
        self.year.remainders.append(
            Remainder(
                name, source, units, self.classes, total, parts, withheld, problem, self.label
            )
        )

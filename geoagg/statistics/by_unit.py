"""What a table says of each unit, class and year, and the shares that follow from it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from geoagg.errors import InputError, check_choice, listing
from geoagg.estimation.observations import OF_COUNTS
from geoagg.members import Year
from geoagg.models.domains.domain import Figures, with_year_level
from geoagg.settings.measures import MEASURES
from geoagg.statistics.places import Hierarchy
from geoagg.statistics.pools import YearOfFigures
from geoagg.statistics.shares import OFF_THE_MAP, Land, Limit, Shares, shares_of_year

FEWEST_FIGURES = 5  # from which a model can say anything of the units that lack one


@dataclass(frozen=True, eq=False)
class Statistics:
    """What a table says of the units, before their mapped areas are known.

    Attributes
    ----------
    classes
        The names of the classes that were read.
    years
        The years that were read. It is empty if the table names none.
    units
        The ids of the polygons to map.
    values
        What the figures measure, such as "acres".

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> units = pd.DataFrame({"county": ["A", "B"]})
    >>> table = pd.DataFrame({"county": ["A", "B"], "corn": [60, 50]})
    >>> statistics = geoagg.read_statistics(table, units, id="county", values="ha")
    >>> statistics.classes, statistics.units.tolist(), statistics.values
    (('corn',), ['A', 'B'], 'ha')
    """

    classes: tuple[str, ...]
    years: tuple[int, ...]
    units: pd.Index  # the polygons to map
    values: str  # what the figures measure
    _places: Hierarchy = field(repr=False)
    _figures: dict[Year, YearOfFigures] = field(repr=False)
    _step: float = field(repr=False)
    _key: pd.Index = field(repr=False)  # the ids, with a level for each column of the key
    _reading: dict[str, Any] = field(repr=False)
    _seasons: dict[str, list[str]] = field(repr=False)
    _combined: dict[str, list[str]] = field(repr=False)
    _flows: dict[Year, pd.DataFrame] = field(repr=False)

    def to_shares(
        self,
        mapped_area: pd.Series,
        *,
        unit_area: pd.Series | None = None,
        share_of: str | None = None,
        cap: bool = False,
    ) -> Shares:
        """Turn the figures into shares of each unit's mapped area, or counts into counts a hectare.

        Parameters
        ----------
        mapped_area
            In m² by unit id, as from `area_report`.
        unit_area
            The whole polygons' areas, in m² by unit id.
        share_of
            "unit" if the table's shares are of `unit_area`. Otherwise they are of the mapped area
            already.
        cap
            Scale down figures that exceed the land. Without it, more crop than land is an error.
        """
        most = None if MEASURES[self.values].is_count else mapped_area
        limits = {self.classes: Limit(most)}
        options: dict[str, Any] = {"unit_area": unit_area, "share_of": share_of, "cap": cap}
        years = {
            year: self.shares_in(year, mapped_area, limits, **options) for year in self._figures
        }
        figures = Figures.of_years({y: Figures(s.table, s.pools) for y, s in years.items()})
        sources = pd.concat(with_year_level(s.sources, year) for year, s in years.items())
        if MEASURES[self.values].is_count:
            figures.table.attrs.update(OF_COUNTS)
        return Shares(figures.table, sources, figures.pools)

    def shares_in(
        self,
        year: Year,
        mapped_area: pd.Series,
        limits: Mapping[tuple[str, ...], Limit],
        *,
        unit_area: pd.Series | None = None,
        share_of: str | None = None,
        cap: bool = False,
        why_unmapped: pd.Series | None = None,
    ) -> Shares:
        """Internal: one year's densities by unit id. Each group of classes has its own limit.

        `why_unmapped` gives, by unit id, any cause of having no area other than the usual one.
        """
        land = self._land(mapped_area, unit_area, share_of, why_unmapped)
        figures = self._figures[year]
        most = {classes: self._most(limit, land) for classes, limit in limits.items()}
        each = []
        for classes, limit in limits.items():
            own = replace(land, classes=classes, room=most[classes], room_name=limit.name)
            each.append(shares_of_year(figures.only(self._columns(classes)), own, year, cap=cap))
        table = pd.concat([shares.table for shares in each], axis=1)[list(self.classes)]
        sources = pd.concat([shares.sources for shares in each], axis=1)[list(self.classes)]
        pools = [pool for shares in each for pool in shares.pools]

        for classes in self.pooled_across(limits, year):
            spanned = [group for group in limits if set(group) & set(classes)]
            taken = table[[name for group in spanned for name in group]].sum(axis=1)
            free = sum(most[group] for group in spanned) - self._along(taken, land) * land.mapped
            own = replace(
                land, classes=classes, room=free.clip(0), room_name=limits[spanned[0]].name
            )
            shared = shares_of_year(figures.pools_of(self._columns(classes)), own, year, cap=cap)
            sources.update(shared.sources)
            pools += shared.pools
        return Shares(table, sources, tuple(pools))

    @property
    def map_years(self) -> tuple[Year, ...]:
        """Internal: the year of each map to make, which is None if there is only one."""
        return tuple(self._figures)

    @property
    def seasons(self) -> dict[str, list[str]]:
        """Internal: the classes of each season, if the table has a column of seasons."""
        return self._seasons

    @property
    def combined(self) -> dict[str, list[str]]:
        """Internal: the table's names for classes that it reports together, with those classes."""
        return self._combined

    def flows_in(self, year: Year) -> pd.DataFrame | None:
        """Internal: a table of transitions' rows, as in `Records`, with `unit` and `area` in m²."""
        return self._flows.get(year)

    def describe(self) -> dict[str, Any]:
        """Internal: how the table was understood, and how much of it lies on the polygons."""
        return dict(self._reading)

    def without_figures(self) -> list[str]:
        """Internal: the classes of which nothing is known, in any unit, pool or year.

        A few zeros among many gaps say nothing of the gaps, which are often withheld.
        """
        years = self._figures.values()
        values = np.vstack([year.values[year.to_map] for year in years])
        is_pooled = np.any([year.in_remainders().any(0) for year in years], axis=0)
        is_gap = np.isnan(values)
        has_enough = (~is_gap).sum(0) >= np.clip(is_gap.sum(0), 1, FEWEST_FIGURES)
        is_known = is_pooled | (values > 0).any(0) | has_enough
        return [name for name, known in zip(self.classes, is_known, strict=True) if not known]

    def never_alone(self) -> list[str]:
        """Internal: the classes whose every figure is shared with some other class."""
        is_alone = np.any([year.has_figure_alone() for year in self._figures.values()], axis=0)
        shared = (name for name, alone in zip(self.classes, is_alone, strict=True) if not alone)
        return [name for name in shared if name not in self.without_figures()]

    def pooled_across(self, groups: Collection[Sequence[str]], year: Year) -> list[tuple[str, ...]]:
        """Internal: the sets of classes that have one figure together, but lie in no one group."""
        pooled = dict.fromkeys(
            tuple(self.classes[k] for k in remainder.classes)
            for remainder in self._figures[year].remainders
        )
        return [names for names in pooled if not any(set(names) <= set(own) for own in groups)]

    def renamed(self, names: Mapping[str, str]) -> Self:
        """Internal: only these classes, under their new names.

        Classes that get one name become one. They must have no figures but those that they share.
        """
        classes = tuple(dict.fromkeys(names.values()))
        position = {self.classes.index(old): classes.index(new) for old, new in names.items()}

        def in_groups(groups: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
            kept = {key: [names[k] for k in own if k in names] for key, own in groups.items()}
            return {key: list(dict.fromkeys(own)) for key, own in kept.items() if own}

        return replace(
            self,
            classes=classes,
            _figures={year: own.moved(position) for year, own in self._figures.items()},
            _seasons=in_groups(self._seasons),
            _combined=in_groups(self._combined),
        )

    def _columns(self, classes: Sequence[str]) -> list[int]:
        return [self.classes.index(name) for name in classes]

    def _land(
        self,
        mapped_area: pd.Series,
        unit_area: pd.Series | None,
        share_of: str | None,
        why_unmapped: pd.Series | None,
    ) -> Land:
        """The units' land, with all the classes and no limit but itself."""
        check_choice("share_of", share_of, (None, "unit", "mask"))
        measure = MEASURES[self.values]
        places = replace(self._places, ids=self._ids_like(mapped_area))
        mapped = base = self._by_unit(mapped_area, "mapped_area")
        if share_of == "unit" and not measure.is_area:
            if unit_area is None:
                raise InputError("share_of='unit' needs unit_area, each whole polygon's area.")
            base = self._by_unit(unit_area, "unit_area")
        causes = pd.Series(why_unmapped, dtype=object).reindex(places.ids.to_flat_index())
        why = causes.fillna(OFF_THE_MAP).to_numpy()
        return Land(places, self.classes, measure, self._step, mapped, base, mapped, "land", why)

    def _most(self, limit: Limit, land: Land) -> np.ndarray:
        return land.mapped + np.inf if limit.area is None else self._along(limit.area, land)

    @staticmethod
    def _along(values: pd.Series, land: Land) -> np.ndarray:
        """Values by unit id in the order of the table's units, with 0 for any that is lacking."""
        return values.reindex(land.places.ids).fillna(0).to_numpy(dtype=float)

    def _ids_like(self, area: pd.Series) -> pd.Index:
        """The units' ids, with a level for each column of their key if `area` has those."""
        return self._key if area.index.nlevels == self._key.nlevels > 1 else self._places.ids

    def _by_unit(self, area: pd.Series, name: str) -> np.ndarray:
        """A user's areas in the order of the table's units, once their ids are checked."""
        ids = self._ids_like(area)
        used = ids[self._places.ids.astype(object).isin(self.units)]  # Arrow's text is slow at this
        if not area.index.is_unique or not used.astype(object).isin(area.index).any():
            raise InputError(
                f"{name} must have one entry for each unit id, such as {listing(self.units, 3)}. "
                f"It has {listing(area.index, 3)}."
            )
        return area.reindex(ids).fillna(0).to_numpy(dtype=float)

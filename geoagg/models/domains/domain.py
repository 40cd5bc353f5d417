"""A domain is what a logit's shares are shares of.

Seasons, harvests, counts and an earlier map all do one thing. They cut the members anew, fit an
ordinary logit there, and carry its answer back. What comes back is a density: a class's share of
the land, or its count on a hectare. Density times area is the same before the cut and after it.
"""

import pkgutil
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.estimation.observations import Pool
from geoagg.members import Keep, Year, as_it_is
from geoagg.models.interface import key_of

# By each kind's name in a saved model.
KINDS = {
    "whole land": "geoagg.models.domains.domain:WholeLand",
    "room": "geoagg.models.domains.room:Room",
    "by origin": "geoagg.models.domains.by_origin:ByOrigin",
}


@dataclass(frozen=True, eq=False)
class Flows:
    """The m² that went from each earlier class to each new one, by (unit, origin, class)."""

    published: NDArray
    reconciled: NDArray  # scaled to the earlier map's areas and the published totals
    disagreement: float  # the fraction of the land on whose earlier class the two differ


@dataclass(frozen=True, eq=False)
class Figures:
    """What a model is fitted to, and a map adds up to."""

    table: pd.DataFrame  # densities by unit id and class, NaN where a unit has none of its own
    pools: tuple[Pool, ...] = ()
    flows: Flows | None = None

    @classmethod
    def of_years(cls, years: Mapping[Year, Self]) -> Self:
        """Join the years' figures, with a unit for each place and year, as `join_years` has it."""
        if None in years:
            return years[None]
        table = pd.concat(with_year_level(own.table, year) for year, own in years.items())
        pools = (
            replace(pool, units=tuple(_dated(unit, year) for unit in pool.units))
            for year, own in years.items()
            for pool in own.pools
        )
        return cls(table, tuple(pools))


def with_year_level(table: pd.DataFrame, year: Year) -> pd.DataFrame:
    """The table with any year as the last level of its index."""
    return (
        table
        if year is None
        else table.set_index(pd.Index([year] * len(table), name="year"), append=True)
    )


def _dated(unit: Hashable, year: Year) -> tuple[Hashable, ...]:
    return (*unit, year) if isinstance(unit, tuple) else (unit, year)


class Cut(NamedTuple):
    """Members as a domain's logit sees them."""

    original: xr.Dataset
    members: xr.Dataset
    back: Callable[[xr.DataArray], xr.DataArray]  # from shares of `members` to densities


@dataclass(frozen=True)
class Domain:
    """Some classes, and the land that they share. Each kind overrides what it changes."""

    name: str
    classes: tuple[str, ...]

    def cut(self, ds: xr.Dataset, keep: Keep = as_it_is) -> Cut:
        """Cut the members for the logit. `keep` stores them, if they are costly to make again."""
        return Cut(ds, ds, as_it_is)

    def figures(self, figures: Figures, ds: xr.Dataset, variables: Sequence[str] = ()) -> Figures:
        """The figures as shares of the cut members. Only members with all `variables` count."""
        return figures

    def learn(self, ds: xr.Dataset, figures: Figures, headroom: float) -> Self:
        """Settle what the domain takes from the figures, before its logit is fitted.

        `headroom` is how far a ceiling that counts must not feel lies above their highest rate.
        """
        return self

    def suited_to(self, ds: xr.Dataset, figures: Figures) -> Self:
        """The domain whose cut can meet these figures."""
        return self

    def without_earlier_map(self) -> "Domain":
        return self

    def uncut(self, ds: xr.Dataset) -> xr.Dataset:
        """The members as they are, with every variable that the logit reads."""
        return ds

    @property
    def factor(self) -> float:
        """The density that a share of 1 stands for, where `scale` is 1."""
        return 1.0

    @property
    def most(self) -> float:
        """The greatest density that the classes can have together, whatever any raster holds."""
        return 1.0

    @property
    def limit_name(self) -> str:
        """What a message calls the room that the figures must fit in."""
        return "land"

    def scale(self, ds: xr.Dataset) -> xr.Variable:
        """Each member's harvests, or its exposure on a hectare. With neither, it is 1."""
        return xr.ones_like(ds["area"].variable)

    def sizes(
        self, ds: xr.Dataset, land: NDArray, variables: Sequence[str] = ()
    ) -> tuple[NDArray, NDArray]:
        """Each unit's m² of land, and the same weighted by `scale`.

        `land` is the first, as the caller knows it. It may lack members whose scale is 0.
        """
        return land, land

    def change(self, cut: Cut, shares: xr.DataArray) -> dict[str, xr.DataArray]:
        """Each member's "gain" and "loss" of each class, given the logit's `shares`."""
        raise AttributeError("This map did not begin from an earlier one, so it has no change.")

    def flow_table(self, cut: Cut, shares: xr.DataArray, figures: Figures) -> pd.DataFrame | None:
        """Hectares by unit, earlier class and new class, if there is an earlier map."""
        return None

    def transition_table(self) -> pd.DataFrame | None:
        """The fraction of each earlier class that goes to each new one, if there is any."""
        return None

    @property
    def prefix(self) -> str:
        """What begins the names of those coordinates of an earlier map that are this domain's."""
        return ""

    @property
    def rasters(self) -> tuple[str, ...]:
        """The rasters that a map offers because of this domain, besides its own values."""
        return ()

    @property
    def remarks(self) -> list[str]:
        """Sentences that tell a report's reader what the domain means for the map."""
        return []

    @property
    def advice(self) -> str:
        """What else a user may loosen, if the figures cannot be met."""
        return ""

    def stored(self) -> dict[str, Any]:
        """The domain as JSON types, with its key in `KINDS` under "kind"."""
        return {"kind": key_of(self, KINDS), **self.state()}

    @staticmethod
    def restored(entry: dict[str, Any]) -> "Domain":
        """The domain that `stored` made this entry from."""
        return pkgutil.resolve_name(KINDS[entry["kind"]]).from_state(entry)

    def state(self) -> dict[str, Any]:
        """All that `from_state` needs, as JSON types."""
        return {"name": self.name, "classes": list(self.classes)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(str(state["name"]), tuple(state["classes"]))


class WholeLand(Domain):
    """All classes share the land once, so the members stay as they are."""

    @classmethod
    def of(cls, classes: Sequence[str]) -> Self:
        return cls("all", tuple(classes))

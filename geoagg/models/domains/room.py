"""Classes that are mapped apart from the others, with more or less room than the land.

The logit sees members whose area is their room, A c v, where c is the ceiling and v is the
variable, or 1. If G is the logit's share, then the class's density is

    c v G

For a season, c = v = 1. For several harvests, c or v is their number. For counts, v is the exposure
on a hectare, and c is so far above any rate that c G = exp(index + log c): a log link.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, listing, worded
from geoagg.estimation.chunks import Chunks, Columns, Rows
from geoagg.estimation.labels import locate
from geoagg.estimation.scan import complete, member_arrays
from geoagg.members import (
    EXPOSED_AREA,
    EXPOSURE,
    IN_SEASON,
    Keep,
    as_it_is,
    as_prediction,
    with_prefix,
)
from geoagg.models.domains.domain import Cut, Domain, Figures

REST = "the rest"  # the season of the classes that no other names
_LEAST_SHARE = 1e-10
_LEAST_HEADROOM = 100


@dataclass(frozen=True)
class Room(Domain):
    """A season's land, the land in all its harvests, or what a class of counts is exposed to."""

    ceiling: float = 1.0  # infinite for counts, until `learn` has seen them
    variable: str | None = None  # HARVESTS or EXPOSURE

    def cut(self, ds: xr.Dataset, keep: Keep = as_it_is) -> Cut:
        members = self._with_own_coordinates(ds)
        if self.variable is None and self.ceiling == 1:
            return Cut(ds, members, as_it_is)
        area = ds["area"].variable
        room = area * self.scale(ds) * self.ceiling
        if self.variable == EXPOSURE:
            members = members.assign_coords({EXPOSED_AREA: area * (room > 0)})
        members = members.assign(area=members["area"].copy(deep=False, data=room.data))
        return Cut(ds, members, partial(self._as_density, ds))

    def figures(self, figures: Figures, ds: xr.Dataset, variables: Sequence[str] = ()) -> Figures:
        if absent := [name for name in self.classes if name not in figures.table]:
            raise InputError(f"The table lacks {absent[0]}. Give a table of the model's classes.")
        ids = ds.indexes["unit_id"]
        land, scaled = self.sizes(ds, np.ones(len(ids)), variables)
        room = scaled * self.ceiling
        factors = np.divide(land, room, np.full(len(ids), np.nan), where=room > 0)
        rows = locate(figures.table.index, ids, "shares")
        by_row = np.where(rows >= 0, factors[rows], np.nan)
        pools = []
        for pool in figures.pools:
            if set(pool.classes) <= set(self.classes):
                units = locate(pd.Index(list(pool.units)), ids, pool.name)
                if total := room[units].sum():
                    pools.append(replace(pool, share=pool.share * land[units].sum() / total))
        own = figures.table[list(self.classes)]
        if (
            is_lost := (own > 0).any(axis=1) & (rows >= 0) & (land[rows] > 0) & (room[rows] == 0)
        ).any():
            raise InputError(
                f"{listing(own.index[is_lost])} report {listing(self.classes)}, but have no "
                f"{self.variable}. Mend that, or leave those figures out."
            )
        shares = own.mul(by_row, axis=0)
        shares.attrs = {}  # they are no longer counts
        return Figures(shares, tuple(pools))

    def learn(self, ds: xr.Dataset, figures: Figures, headroom: float) -> Self:
        """Give counts a ceiling `headroom` times their highest rate.

        It is lower where the lowest rate would otherwise be too small a share to fit.
        """
        if math.isfinite(self.ceiling):
            return self
        own = replace(self, ceiling=1.0).figures(figures, ds)
        rates = np.r_[own.table.to_numpy().ravel(), [pool.share for pool in own.pools]]
        rates = rates[rates > 0] if (rates > 0).any() else np.ones(1)
        ceiling = min(headroom * rates.max(), rates.min() / _LEAST_SHARE)
        return replace(self, ceiling=max(ceiling, _LEAST_HEADROOM * rates.max()))

    def suited_to(self, ds: xr.Dataset, figures: Figures) -> Self:
        """With no room anywhere, the figures are all zero, and are met on the land itself."""
        _, scaled = self.sizes(ds, np.ones(ds.sizes["unit_id"]))
        return self if scaled.any() else replace(self, variable=None)

    @property
    def factor(self) -> float:
        return self.ceiling

    @property
    def most(self) -> float:
        return math.inf if self.variable else self.ceiling

    @property
    def limit_name(self) -> str:
        if math.isinf(self.ceiling):
            return "exposure"
        if self.variable:
            return worded("land in all the harvests of --harvests", python="land in all harvests")
        if self.ceiling != 1:
            return f"land in {self.ceiling:g} harvests"
        return "land" if self.name == REST else f"land in the season {self.name!r}"

    def scale(self, ds: xr.Dataset) -> xr.Variable:
        if self.variable is None:
            return super().scale(ds)
        return ds[self.variable_in(ds)].variable.fillna(0).astype(float)

    def sizes(
        self, ds: xr.Dataset, land: NDArray, variables: Sequence[str] = ()
    ) -> tuple[NDArray, NDArray]:
        if self.variable is None:
            return land, land
        arrays = member_arrays(ds, variables) | {"": self.scale(ds).data}
        sums = Chunks.of(arrays).reduce(_sum_by_unit, variables, ds.sizes["unit_id"])
        return sums[:, 0], sums[:, 1]

    def variable_in(self, ds: xr.Dataset) -> str:
        """The name of the class's own variable, as ``exposure:corn``, or else the common one."""
        present = {str(name).lower(): str(name) for name in ds.variables}
        for wanted in (f"{self.variable}:{self.name}".lower(), str(self.variable)):
            if wanted in present:
                return present[wanted]
        if bands := [name.partition(":")[2] for name in present if f"{self.variable}:" in name]:
            raise InputError(
                f"--{self.variable} has the bands {listing(bands, 20)}, and none is named "
                f"{self.name}. Choose one for all classes, as in FILE::band=1."
            )
        fix = worded(f"--{self.variable} FILE", steps="the members a variable of that name")
        raise InputError(f"The model needs each member's {self.variable}. Give {fix}.")

    @property
    def prefix(self) -> str:
        return f"{IN_SEASON}{self.name}/"

    @property
    def rasters(self) -> tuple[str, ...]:
        return ("rates", "exposure") if self.variable == EXPOSURE else ()

    @property
    def remarks(self) -> list[str]:
        if self.variable is None and self.ceiling == 1:
            return [
                "Each season has a logit of its own, and its classes compete for land only with "
                "each other. So across seasons, a cell's shares may add up to more than 100%.",
                f"The season “{self.name}” has {listing(self.classes, 10)}.",
            ]
        number = "its own number of" if self.variable else f"{self.ceiling:g}"
        return [
            f"A cell gives up to {number} harvests a year, and its area counts once for each. "
            "So its shares may add up to more than 100%."
        ]

    def state(self) -> dict[str, Any]:
        return super().state() | {"ceiling": self.ceiling, "variable": self.variable}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        if not (ceiling := float(state["ceiling"])) > 0:
            raise ValueError("a ceiling is not above zero")
        return cls(str(state["name"]), tuple(state["classes"]), ceiling, state["variable"])

    def _with_own_coordinates(self, ds: xr.Dataset) -> xr.Dataset:
        """Drop the other seasons' coordinates, and take the prefix from this one's."""
        own = {name: name.removeprefix(self.prefix) for name in with_prefix(ds, self.prefix)}
        others = [name for name in with_prefix(ds, IN_SEASON) if name not in own]
        return ds.drop_vars(others).rename(own)

    def _as_density(self, ds: xr.Dataset, shares: xr.DataArray) -> xr.DataArray:
        """Turn shares of the room into densities. Land with no room holds nothing."""
        scale = self.scale(ds)
        has_no_room = (scale <= 0) & (ds["area"].variable > 0)
        density = (shares.variable * scale * self.ceiling).where(~has_no_room, 0)
        return as_prediction(density.data, ds, str(shares.name), shares["class"].values.tolist())


def rooms_of_counts(classes: Sequence[str], variable: str | None) -> tuple[Room, ...]:
    """Classes of counts do not compete, so each has a room of its own, with no ceiling."""
    return tuple(Room(name, (name,), math.inf, variable) for name in classes)


def _sum_by_unit(columns: Columns, variables: Sequence[str], n_units: int) -> Rows:
    """Each unit's area, and its area times the scale in the column ""."""
    unit, units = pd.factorize(columns["unit"])
    area = columns["area"] * complete(columns, variables)
    sums = [np.bincount(unit, amounts) for amounts in (area, area * columns[""])]
    return Rows(units, np.column_stack(sums), n_units)

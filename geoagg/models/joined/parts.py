"""Classes that are mapped apart from the others, with more or less room than the land.

A part is an ordinary logit on members whose area is their room, A c v, with c the part's ceiling
and v its variable, or 1. If G is that logit's share, then per m² of land the class has

    c v G

For a season, c = v = 1. For several harvests, c or v is their number. For counts, v is the exposure
on a hectare, and c is so far above any rate that c G = exp(index + log c): a log link.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, listing
from geoagg.estimation.chunks import Chunks, Columns, Rows
from geoagg.estimation.labels import locate
from geoagg.estimation.observations import Pool
from geoagg.estimation.scan import complete, member_arrays
from geoagg.members import as_prediction, by_unit

HARVESTS = "harvests"
EXPOSURE = "exposure"  # coordinates along `member`
LAND = "exposed land"  # the same, on a part's members: the area of those with any exposure
_LEAST_SHARE = 1e-10
_LEAST_HEADROOM = 100


@dataclass(frozen=True)
class Part:
    name: str
    classes: tuple[str, ...]
    ceiling: float = 1.0  # infinite for counts, until `under_ceiling` has seen them
    variable: str | None = None

    @property
    def is_unbounded(self) -> bool:
        return math.isinf(self.ceiling)

    def under_ceiling(self, rates: NDArray, headroom: float) -> Self:
        """With a ceiling `headroom` times the highest rate, or less to keep the lowest from 0."""
        rates = rates[rates > 0] if (rates > 0).any() else np.ones(1)
        highest = rates.max()
        most = rates.min() / _LEAST_SHARE
        return replace(self, ceiling=max(min(headroom * highest, most), _LEAST_HEADROOM * highest))

    def scale(self, ds: xr.Dataset) -> xr.Variable:
        """v for each member. Where it is missing, there is no room."""
        if self.variable is None:
            return by_unit(ds, np.ones(ds.sizes["unit_id"]))
        return ds[self.variable_in(ds)].variable.fillna(0).astype(float)

    def variable_in(self, ds: xr.Dataset) -> str:
        """The class's own, ``exposure:corn``, or else the one for all classes."""
        present = {str(name).lower(): str(name) for name in ds.variables}
        if name := present.get(f"{self.variable}:{self.name}".lower()) or present.get(
            str(self.variable)
        ):
            return name
        if bands := [name.partition(":")[2] for name in present if f"{self.variable}:" in name]:
            raise InputError(
                f"--{self.variable} has the bands {listing(bands, 20)}, and none is named "
                f"{self.name}. Choose one for all classes, as in FILE::band=1."
            )
        raise InputError(
            f"The model needs each member's {self.variable}. Give --{self.variable} FILE, or in "
            "Python a variable of that name."
        )

    def members(self, ds: xr.Dataset) -> xr.Dataset:
        """The members, with their room as their area."""
        if self.variable is None and self.ceiling == 1:
            return ds
        room = ds["area"].variable * self.scale(ds) * self.ceiling
        if self.variable == EXPOSURE:
            ds = ds.assign_coords({LAND: ds["area"].variable * (room > 0)})
        return ds.assign(area=ds["area"].copy(deep=False, data=room.data))

    def of_land(self, shares: xr.DataArray, ds: xr.Dataset) -> xr.DataArray:
        """A prediction on `members(ds)` as one on `ds`. Land with no room holds nothing."""
        scale = self.scale(ds)
        area = ds["area"].variable
        values = (shares.variable * scale * self.ceiling).where((scale > 0) | (area <= 0), 0)
        return as_prediction(values.data, ds, str(shares.name), shares["class"].values.tolist())

    def sizes(self, ds: xr.Dataset, variables: Sequence[str] = ()) -> tuple[NDArray, NDArray]:
        """Each unit's sums of A and of A v, over the members that have all `variables`."""
        arrays = member_arrays(ds, variables) | {"": self.scale(ds).data}
        land, scaled = Chunks.of(arrays).reduce(_sum_by_unit, variables, ds.sizes["unit_id"]).T
        return land, scaled

    def with_some_room(self, land: NDArray, scaled: NDArray) -> tuple[Self, NDArray]:
        """The part and `scaled`. With no room anywhere, its figures are zeros on the land."""
        return (self, scaled) if scaled.any() else (replace(self, variable=None), land)

    def figures(
        self,
        table: pd.DataFrame,
        pools: Sequence[Pool],
        ids: pd.Index,
        land: NDArray,
        room: NDArray,
    ) -> tuple[pd.DataFrame, tuple[Pool, ...]]:
        """The part's own figures, from shares of the units' land to shares of their room."""
        if absent := [name for name in self.classes if name not in table]:
            raise InputError(f"The table lacks {absent[0]}. Give a table of the model's classes.")
        factors = np.r_[np.divide(land, room, np.full(len(ids), np.nan), where=room > 0), np.nan]
        own = table[list(self.classes)].mul(factors[locate(table.index, ids, "shares")], axis=0)
        rescaled = []
        for pool in (pool for pool in pools if pool.classes[0] in self.classes):
            units = locate(pd.Index(list(pool.units)), ids, pool.name)
            if total := room[units].sum():
                rescaled.append(replace(pool, share=pool.share * land[units].sum() / total))
        return own, tuple(rescaled)


def _sum_by_unit(columns: Columns, variables: Sequence[str], n_units: int) -> Rows:
    area = columns["area"] * complete(columns, variables)
    sums = pd.DataFrame({"land": area, "scaled": area * columns[""]}).groupby(columns["unit"]).sum()
    return Rows(sums.index.to_numpy(), sums.to_numpy(), n_units)

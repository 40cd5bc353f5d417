"""Land that is split by the class that it held on an earlier map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import note
from geoagg.estimation.chunks import Chunks, Columns, Rows
from geoagg.estimation.observations import Observations
from geoagg.members import (
    M2_PER_HECTARE,
    ORIGIN,
    OTHER,
    PIECE_ORIGIN,
    Keep,
    as_it_is,
    offset_name,
    unit_coordinates,
)
from geoagg.models.domains.domain import Cut, Domain, Figures
from geoagg.models.domains.origins import UNKNOWN
from geoagg.models.domains.split import Split
from geoagg.models.domains.transitions import Transitions


@dataclass(frozen=True, kw_only=True)
class ByOrigin(Domain):
    """Each member of the domain `within` is cut into a piece for each class that it held.

    The transitions give each piece an offset, so the layers explain what the earlier map does not.
    """

    within: Domain
    rules: tuple[str, ...] = ()  # transitions that are ruled out everywhere
    learned: Transitions | None = None
    meets_flows: bool = False  # if so, each origin's land in a unit is a unit of its own

    @classmethod
    def of(cls, within: Domain, rules: Sequence[str] = ()) -> Self:
        return cls(within.name, within.classes, within=within, rules=tuple(rules))

    @property
    def transitions(self) -> Transitions:
        assert self.learned, "learn comes first"
        return replace(self.learned, rules=list(self.rules))

    def cut(self, ds: xr.Dataset, keep: Keep = as_it_is) -> Cut:
        outer = self.within.cut(ds)
        split = Split.of(outer.members, self.transitions)
        split = replace(split, pieces=keep(split.pieces))
        pieces = (
            self._with_a_unit_for_each_origin(split.pieces) if self.meets_flows else split.pieces
        )
        return Cut(ds, pieces, lambda shares: outer.back(split.merged(shares)))

    def figures(self, figures: Figures, ds: xr.Dataset, variables: Sequence[str] = ()) -> Figures:
        if not (self.meets_flows and figures.flows):
            return self.within.figures(figures, ds, variables)
        classes = self.transitions.classes
        areas = figures.flows.reconciled.reshape(-1, len(classes))
        table = pd.DataFrame(areas, self._unit_ids(ds), classes)
        return Figures(table.div(table.sum(axis=1), axis=0).dropna())

    def learn(self, ds: xr.Dataset, figures: Figures, headroom: float) -> Self:
        """Learn the rates of transition: from the published flows, or else from the totals."""
        own = self.within.figures(figures, ds)
        observations = Observations.of(own.table, ds.indexes["unit_id"], own.pools)
        flows = figures.flows.reconciled if figures.flows else None
        members = self.within.cut(ds).members
        learned = Transitions.learn(members, observations, self.rules, flows)
        if learned.layers:
            note(
                "No one table of transitions leads from the earlier map to the figures, so it is "
                "trusted only in part. Unless there is a formula, its classes are layers too."
            )
        return replace(self, learned=learned)

    def suited_to(self, ds: xr.Dataset, figures: Figures) -> Self:
        return replace(self, meets_flows=figures.flows is not None)

    def without_earlier_map(self) -> Domain:
        return self.within

    def uncut(self, ds: xr.Dataset) -> xr.Dataset:
        ds = self.transitions.with_layers(self.within.cut(ds).members)
        absent = [name for name in map(offset_name, self.transitions.classes) if name not in ds]
        return ds.assign(dict.fromkeys(absent, xr.zeros_like(ds["area"].variable)))

    def change(self, cut: Cut, shares: xr.DataArray) -> dict[str, xr.DataArray]:
        """Both are NaN for a class, and on land, that the earlier map lacks."""
        origins = self.transitions.origins
        positions = [origins.index(k) if k in origins else np.nan for k in shares["class"].values]
        position = xr.Variable("class", np.array(positions, float))
        origin = cut.members[PIECE_ORIGIN].variable
        held = (origin == position).where(position.notnull() & (origin < len(origins)))
        return {
            "gain": cut.back((shares * (1 - held)).rename("gain")),
            "loss": cut.back(((1 - shares) * held).rename("loss")),
        }

    def flow_table(self, cut: Cut, shares: xr.DataArray, figures: Figures) -> pd.DataFrame:
        """A table's own flows, and the reconciled ones, stand beside the map's `hectares`."""
        areas = {"hectares": self._flow_areas(cut, shares)}
        if flows := figures.flows:
            has_rows = (flows.published != 0).any((1, 2), keepdims=True)
            areas["published"] = np.where(has_rows, flows.published, np.nan)
            areas["reconciled"] = flows.reconciled
        labels = cut.original.indexes["unit_id"], self._origins, self.transitions.classes
        index = pd.MultiIndex.from_product(labels, names=["unit", "from", "to"])
        return pd.DataFrame({k: m2.ravel() / M2_PER_HECTARE for k, m2 in areas.items()}, index)

    def transition_table(self) -> pd.DataFrame:
        return self.transitions.table()

    @property
    def prefix(self) -> str:
        return self.within.prefix

    @property
    def rasters(self) -> tuple[str, ...]:
        has_a_common_class = set(self.classes) & set(self.transitions.origins)
        return ("gain", "loss") if has_a_common_class else ()

    @property
    def remarks(self) -> list[str]:
        return self.within.remarks

    @property
    def advice(self) -> str:
        has_rules = self.rules or self.transitions.local_rules
        return " Or rule out fewer transitions." if has_rules else ""

    def state(self) -> dict[str, Any]:
        return {"within": self.within.stored(), "transitions": self.transitions.state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        learned = Transitions.from_state(state["transitions"])
        domain = cls.of(Domain.restored(state["within"]), learned.rules)
        if set(learned.classes) - {OTHER} != set(domain.classes):
            raise ValueError("the transitions do not match the classes")
        return replace(domain, learned=learned)

    @property
    def _origins(self) -> list[str]:
        return [*self.transitions.origins, UNKNOWN]

    def _unit_ids(self, ds: xr.Dataset) -> pd.MultiIndex:
        labels = ds.indexes["unit_id"], self._origins
        return pd.MultiIndex.from_product(labels, names=["place", ORIGIN])

    def _with_a_unit_for_each_origin(self, pieces: xr.Dataset) -> xr.Dataset:
        count = len(self._origins)
        repeated = {
            name: ("unit_id", np.repeat(values.values, count))
            for name, values in pieces.coords.items()
            if values.dims == ("unit_id",) and name not in ("unit_id", "unit_position")
        }
        unit = pieces["unit"].variable * np.int32(count) + pieces[PIECE_ORIGIN].variable
        members = pieces.drop_dims("unit_id").assign(unit=unit)
        return members.assign_coords(unit_coordinates(self._unit_ids(pieces))).assign_coords(
            repeated
        )

    def _flow_areas(self, cut: Cut, shares: xr.DataArray) -> NDArray:
        """The map's m² by (unit, origin, class), from the pieces' shares of the listed classes."""
        classes = self.transitions.classes
        pieces = cut.members if self.meets_flows else self._with_a_unit_for_each_origin(cut.members)
        arrays = {"shares": shares.data, "area": pieces["area"].data, "unit": pieces["unit"].data}
        sums = Chunks.of(arrays).reduce(_sum_by_unit, pieces.sizes["unit_id"])
        areas = pd.DataFrame(sums, columns=[*shares["class"].values, OTHER])[classes]
        return areas.to_numpy().reshape(-1, len(self._origins), len(classes))


def _sum_by_unit(columns: Columns, n_units: int) -> Rows:
    """Each unit's area of each listed class, and last of what they leave."""
    unit, units = pd.factorize(columns["unit"])
    rest = 1 - columns["shares"].sum(1)
    shares = np.vstack([columns["shares"].T, rest * (rest > 1e-14)])
    amounts = np.nan_to_num(shares * columns["area"])
    return Rows(units, np.column_stack([np.bincount(unit, row) for row in amounts]), n_units)

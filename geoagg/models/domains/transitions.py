"""What an earlier map says of a member's class today, as an offset to its index.

For land of origin o, whose surroundings held the classes n, Bayes' rule gives

    offset_k = A_ok + log (n T)_k

T holds the rates from each origin to each class, so n T is what the surroundings hold today. A is
about log P(o | k), and is adjusted until the offsets give the rates T over all the land. So change
goes next to where the class already is, and a lone cell that is wrong is outvoted.

A map that one T does not fit, such as land cover for crops, is given to the model as layers too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError
from geoagg.estimation.chunks import Columns
from geoagg.estimation.observations import Observations
from geoagg.estimation.sampling import sample_members
from geoagg.members import CLOSED, EXCLUDED, NEAR, START, with_prefix
from geoagg.models.domains.joint import joint_table
from geoagg.models.domains.origins import (
    fractions,
    homes,
    ruled_out,
    start_areas,
)

_LEAST_RATE = 1e-5  # of a class's share, so that no figure is out of reach
_MUCH_DOUBT = 0.25
_MOST_LAYERS = 8
_SAMPLE_VALUES = 2**21
_ADJUSTMENTS = 25
_REGRESSION_WORK = 2**23
_FEWEST_UNITS = 200


@dataclass(frozen=True, eq=False)
class Transitions:
    """Arrays are (origin, class), with a last row for land that the earlier map lacks."""

    origins: list[str]
    classes: list[str]  # the base first
    rates: NDArray
    log_odds: NDArray
    rules: list[str]  # transitions that are ruled out everywhere
    local_rules: list[str]  # and those that rasters ruled out in the fit
    layers: dict[str, float]  # the origins that are layers too, with the mean that fills their gaps

    @classmethod
    def learn(
        cls,
        ds: xr.Dataset,
        observations: Observations,
        rules: Sequence[str] = (),
        flows: NDArray | None = None,
    ) -> Self:
        """Learn from (unit, origin, class) `flows` if there are any, or else from the figures."""
        by_unit = start_areas(ds)
        classes = observations.classes
        areas = by_unit.to_numpy()
        origins = list(by_unit)[:-1]
        if flows is None:
            joint, doubt = _joint_from_totals(areas, observations, homes(origins, classes))
        else:
            joint = np.nansum(flows, axis=0)[:-1] + 1e-100
            doubt = 0.0
        mean = np.maximum(joint.sum(0) / joint.sum(), 1e-9)
        rates = np.vstack([joint / joint.sum(1, keepdims=True), mean]) + _LEAST_RATE * mean
        for rule in rules:
            rates[:-1][ruled_out(rule, origins, classes)] *= 1e-9
        rates /= rates.sum(1, keepdims=True)
        local = [name.removeprefix(CLOSED) for name in with_prefix(ds, CLOSED)]
        held = by_unit[origins].sum() / areas[:, :-1].sum()
        largest = held[held > 0].nlargest(_MOST_LAYERS + 1)[1:]  # the first is what they leave
        layers = largest.to_dict() if doubt > _MUCH_DOUBT else {}
        learned = cls(origins, classes, rates, np.log(rates / mean), list(rules), local, layers)
        return learned._adjusted(ds, areas.sum(1))

    def offsets(self, columns: Columns, member: NDArray, origin: NDArray) -> NDArray:
        """(row, class) offsets against the base, for the land of these origins in these members."""
        offsets = self.log_odds[origin] + np.log(self._expected(columns))[member]
        closed = np.zeros(offsets.shape)
        rasters = {
            k.removeprefix(CLOSED): v[member] for k, v in columns.items() if k.startswith(CLOSED)
        }
        for rule, log_open in (rasters | dict.fromkeys(self.rules, EXCLUDED)).items():
            pairs = np.pad(ruled_out(rule, self.origins, self.classes), ((0, 1), (0, 0)))
            closed += pairs[origin] * np.reshape(log_open, (-1, 1))
        if (is_stuck := (closed <= EXCLUDED).all(1)).any():
            raise InputError(
                f"Every class is ruled out for some land that was "
                f"{self.origins[origin[is_stuck][0]]}. Leave it one."
            )
        offsets += closed.clip(EXCLUDED)
        return offsets[:, 1:] - offsets[:, :1]

    def with_layers(self, ds: xr.Dataset) -> xr.Dataset:
        """Add a layer ``earlier NAME`` for each origin that the model is given as a layer too."""
        if not self.layers:
            return ds
        held = {name: ds[START + name].variable for name in self.origins if START + name in ds}
        lacking = (1 - sum(held.values(), xr.zeros_like(ds["area"].variable))).clip(0)
        layers = {k: held.get(k, 0) + mean * lacking.round(5) for k, mean in self.layers.items()}
        return ds.assign({f"earlier {k}": v.astype(np.float32) for k, v in layers.items()})

    def table(self) -> pd.DataFrame:
        index = pd.Index(self.origins, name="from")
        columns = pd.Index(self.classes, name="to")
        return pd.DataFrame(self.rates[:-1], index, columns)

    def state(self) -> dict[str, Any]:
        return vars(self) | {"rates": self.rates.tolist(), "log_odds": self.log_odds.tolist()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        origins, classes, rules = (list(state[key]) for key in ("origins", "classes", "rules"))
        shape = len(origins) + 1, len(classes)
        rates, odds = (np.array(state[key], float).reshape(shape) for key in ("rates", "log_odds"))
        if not ((rates > 0).all() and np.isfinite(odds).all()):
            raise ValueError("a transition has no rate")
        layers = {str(name): float(mean) for name, mean in state["layers"].items()}
        return cls(origins, classes, rates, odds, rules, list(state["local_rules"]), layers)

    def _expected(self, columns: Columns) -> NDArray:
        """The (member, class) shares that each member's surroundings should hold today."""
        return fractions(columns, self.origins, NEAR) @ self.rates

    def _adjusted(self, ds: xr.Dataset, unit_area: NDArray) -> Self:
        """Adjust the log odds until they give the rates, by proportional fitting on a sample."""
        names = with_prefix(ds, START, NEAR)
        per_unit = max(_SAMPLE_VALUES // (self.rates.size * int((unit_area > 0).sum())), 2)
        sample = sample_members(ds, names, unit_area, per_unit, seed=0)
        columns = {name: sample[name].values for name in ("area", *names)}
        land = fractions(columns, self.origins) * columns["area"][:, None]
        expected = self._expected(columns)
        odds = np.exp(self.log_odds)
        seen = np.flatnonzero(land[:, :-1].any(0))
        for _ in range(_ADJUSTMENTS):
            flows = odds[seen] * ((land[:, seen] / (expected @ odds[seen].T)).T @ expected)
            odds[seen] *= self.rates[seen] * flows.sum(1, keepdims=True) / flows
        return replace(self, log_odds=np.log(odds))


def _joint_from_totals(
    areas: NDArray, observations: Observations, staying: NDArray
) -> tuple[NDArray, float]:
    """`joint_table` for the units that have figures.

    A unit weighs as the root of its area, and less if the earlier map lacks some of it.
    """
    observed = observations.units @ areas
    land = observed.sum(1)
    known = observed[:, :-1].sum(1)
    if not len(used := np.flatnonzero(known > 0)):
        raise InputError(
            "The earlier map covers no unit that has a figure. Check the CRS of --start."
        )
    most = max(_REGRESSION_WORK // (staying.size * max(staying.shape)), _FEWEST_UNITS)
    used = used[:: -(-len(used) // most)]
    weights = np.sqrt(land[used]) * (known[used] / land[used]) ** 8
    old = observed[used, :-1] / known[used, None]
    return joint_table(old, observations.shares[used], observations.outcome[used], weights, staying)

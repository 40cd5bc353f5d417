"""A calibrated map that began from an earlier one, and how the two differ."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, recording, warn
from geoagg.estimation.blocks import memory_budget
from geoagg.estimation.chunks import Chunks, Columns, Rows, active_client
from geoagg.estimation.observations import Observations, Pool
from geoagg.grid.neighbours import in_same_place
from geoagg.io.store.members import cache_members
from geoagg.maps.share_map import ShareMap
from geoagg.members import M2_PER_HECTARE, OTHER, STRATUM, unit_coordinates
from geoagg.models.start.origins import CLOSED, NEAR, START, UNKNOWN, with_prefix
from geoagg.models.start.results import StartResults, transitions_of
from geoagg.models.start.split import Split
from geoagg.models.start.transitions import Transitions

ORIGIN = "origin"  # the last level of the ids of units that are split too


def cached_split(ds: xr.Dataset, transitions: Transitions) -> Split:
    split = Split.of(ds, transitions)
    memory = None if active_client() else memory_budget()
    return replace(split, parts=cache_members(split.parts, memory=memory))


def calibrate_change(
    fit: StartResults,
    ds: xr.Dataset,
    shares: pd.DataFrame,
    pools: Sequence[Pool],
    calibrate: Callable[..., ShareMap],
    flows: NDArray | None = None,
) -> "ChangeMap":
    """Calibrate the members' parts: to the units' shares, or to (unit, origin, class) `flows`."""
    transitions = transitions_of(fit)
    split = cached_split(ds, transitions)
    classes = transitions.classes
    observed = Observations.of(shares, ds.indexes["unit_id"], pools, classes)
    try:
        if flows is None:
            mapped = calibrate(fit.model, split.parts, shares, pools=pools)
        else:
            parts = _by_origin(split.parts, transitions)
            rows = pd.DataFrame(flows.reshape(-1, len(classes)), parts.indexes["unit_id"], classes)
            with recording(silent=True) as said:  # its notes are of whole units
                mapped = calibrate(fit.model, parts, rows.div(rows.sum(axis=1), axis=0).dropna())
            for message in said.warnings:
                warn(message)
    except InputError as error:
        if transitions.rules or with_prefix(ds, CLOSED):
            raise InputError(f"{error} Or rule out fewer transitions.") from None
        raise
    return ChangeMap(fit, split, observed, mapped, flows is not None)


class ChangeMap(ShareMap):
    """A map with its `gain` and `loss` in each member, and its `flows` in each unit."""

    fit: StartResults

    def __init__(
        self,
        fit: StartResults,
        split: Split,
        observed: Observations,
        mapped: ShareMap,
        meets_flows: bool,
    ) -> None:
        self.fit = fit
        self.method = mapped.method
        self._ds = split.members
        self._observed = observed
        self._split = split
        self._of_parts = mapped
        self._meets_flows = meets_flows
        self._transitions = transitions_of(fit)
        self._predictor = mapped._predictor

    @cached_property
    def shares(self) -> xr.DataArray:
        """Each member's share of each class, for `write_geotiff` or `to_raster`."""
        return self._split.merged(self._of_parts.shares)

    @cached_property
    def gain(self) -> xr.DataArray:
        """The share of each member that came into each class. NaN if the earlier map lacks it."""
        held = self._held
        return self._split.merged((self._of_parts.shares * (1 - held)).rename("gain"))

    @cached_property
    def loss(self) -> xr.DataArray:
        """The share of each member that left each class. NaN if the earlier map lacks it."""
        held = self._held
        return self._split.merged(((1 - self._of_parts.shares) * held).rename("loss"))

    @cached_property
    def flows(self) -> pd.Series:
        """Hectares by unit, old class and new class, for every class that a unit held."""
        areas = self._areas(self._of_parts.shares)
        transitions = self._transitions
        labels = self._ds.indexes["unit_id"], [*transitions.origins, UNKNOWN], transitions.classes
        index = pd.MultiIndex.from_product(labels, names=["unit", "from", "to"])
        was_held = np.broadcast_to(areas.any(2, keepdims=True), areas.shape)
        return pd.Series(areas.ravel() / M2_PER_HECTARE, index, name="hectares")[was_held.ravel()]

    @cached_property
    def units(self) -> pd.DataFrame:
        """A row for each unit and class: its mapped area, and its share at each step."""
        if not self._meets_flows:
            return self._of_parts.units
        steps = self.fit.model.predict(self._split.parts), self._of_parts.shares
        fitted, mapped = (self._areas(shares).sum(1) for shares in steps)
        area = mapped.sum(1, keepdims=True)
        land = np.where(area > 0, area, np.nan)
        columns = {
            "area": np.broadcast_to(area, mapped.shape),
            "observed_share": self._observed.own_shares(),
            "fitted_share": fitted / land,
            "mapped_share": mapped / land,
        }
        index = self._by_class(self._ds.indexes["unit_id"].rename("unit"))
        return pd.DataFrame({k: v[:, self._listed].ravel() for k, v in columns.items()}, index)

    def predict(self, ds: xr.Dataset) -> xr.DataArray:
        """The shares under other layers, with each unit's calibration kept as it is."""
        split = self._split_of(ds)
        return split.merged(self._of_parts.predict(split.parts))

    def uncertainty(self, alpha: float = 0.1) -> xr.Dataset:
        """`std_error`, `lower` and `upper` for each member's expected share, given the totals.

        They are the means of those of the member's parts, as if these erred together.
        """
        of_parts = self._of_parts.uncertainty(alpha)
        return xr.Dataset({name: self._split.merged(of_parts[name]) for name in of_parts})

    def totals(self, by: str, ds: xr.Dataset | None = None, *, alpha: float = 0.1) -> pd.DataFrame:
        """Hectares of each class for each value of the variable `by`, with intervals."""
        parts = None if ds is None else self._split_of(ds).parts
        return self._of_parts.totals(by, parts, alpha=alpha)

    def scenario(self, changed: xr.Dataset, *, alpha: float = 0.1) -> pd.DataFrame:
        """The change in each class's hectares if the layers were those of `changed`."""
        return self._of_parts.scenario(self._split_of(changed).parts, alpha=alpha)

    def _shares(self, ds: xr.Dataset, predictor: Any) -> xr.DataArray:
        split = self._split_of(ds)
        return split.merged(self._of_parts._shares(split.parts, predictor))

    def _split_of(self, ds: xr.Dataset) -> Split:
        """Other members, such as the zones', take the earlier map from the map's own."""
        if not with_prefix(ds, NEAR):
            names = with_prefix(self._ds, START, NEAR, CLOSED)
            ds = ds.assign_coords(dict(zip(names, in_same_place(self._ds, names, ds), strict=True)))
        split = Split.of(ds, self._transitions)
        if self._meets_flows:
            return replace(split, parts=_by_origin(split.parts, self._transitions))
        return split

    @property
    def _listed(self) -> list[int]:
        return [self._transitions.classes.index(name) for name in self.fit.classes]

    @property
    def _held(self) -> xr.Variable:
        """(part, class): 1 if it held the class, 0 if not, NaN if the earlier map cannot say."""
        origins = self._transitions.origins
        origin = self._split.parts[STRATUM].variable
        own = [origins.index(name) if name in origins else np.nan for name in self.fit.classes]
        position = xr.Variable("class", np.array(own, float))
        return (origin == position).where(position.notnull() & (origin < len(origins)))

    def _areas(self, shares: xr.DataArray) -> NDArray:
        """(unit, origin, class) m² from the parts' shares of the listed classes."""
        parts = self._split.parts
        transitions = self._transitions
        shape = parts.sizes["unit_id"], *transitions.rates.shape
        arrays = {"shares": shares.data, "area": parts["area"].data}
        arrays["key"] = parts["unit"].data * shape[1] + parts[STRATUM].data
        sums = Chunks.of(arrays).reduce(_sum_by_key, shape[0] * shape[1])
        areas = np.zeros((len(sums), shape[2]))
        areas[:, self._listed] = sums[:, :-1]
        if OTHER in transitions.classes:
            areas[:, transitions.classes.index(OTHER)] = sums[:, -1]
        return areas.reshape(shape)


def _sum_by_key(columns: Columns, size: int) -> Rows:
    """Each class's area, and then that of the rest."""
    shares = columns["shares"]
    (key, keys) = pd.factorize(columns["key"])
    rest = 1 - shares.sum(1)
    amounts = np.nan_to_num(np.vstack([shares.T, rest * (rest > 1e-14)]) * columns["area"])
    return Rows(keys, np.column_stack([np.bincount(key, row) for row in amounts]), size)


def _by_origin(parts: xr.Dataset, transitions: Transitions) -> xr.Dataset:
    """With a unit for each polygon and origin."""
    origins = [*transitions.origins, UNKNOWN]
    ids = pd.MultiIndex.from_product([parts.indexes["unit_id"], origins], names=["place", ORIGIN])
    by_unit = {
        name: ("unit_id", np.repeat(values.values, len(origins)))
        for name, values in parts.coords.items()
        if values.dims == ("unit_id",) and name not in ("unit_id", "unit_position")
    }
    unit = parts["unit"].variable * np.int32(len(origins)) + parts[STRATUM].variable
    members = parts.drop_dims("unit_id").assign(unit=unit)
    return members.assign_coords(unit_coordinates(ids)).assign_coords(by_unit)

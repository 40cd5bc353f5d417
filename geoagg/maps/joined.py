"""The calibrated maps of several parts, as one: seasons, several harvests, or counts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.estimation.observations import Pool
from geoagg.grid.gridding import to_raster
from geoagg.maps.share_map import ShareMap
from geoagg.members import M2_PER_HECTARE, as_prediction
from geoagg.models.joined.parts import Part
from geoagg.models.joined.results import (
    CountResults,
    JoinedResults,
    as_counts,
    parts_of,
    side_by_side,
)
from geoagg.models.shares.results import ShareResults

SHARE_COLUMNS = ["observed_share", "fitted_share", "mapped_share"]


@dataclass(frozen=True, eq=False)
class _PartMap:
    part: Part
    map: ShareMap  # of shares of the room
    land: NDArray  # m², by unit
    room: NDArray


def calibrate_parts(
    fit: JoinedResults,
    ds: xr.Dataset,
    shares: pd.DataFrame,
    pools: Sequence[Pool],
    calibrate: Callable[..., ShareMap],
) -> "JoinedMap":
    """Calibrate each part alone, to figures that are per m² of land."""
    maps = []
    for part, own in parts_of(fit).items():
        land, scaled = part.sizes(ds, own.predictor.variables)
        room = scaled * part.ceiling
        ids = ds.indexes["unit_id"]
        part, scaled = part.with_some_room(land, scaled)
        table, own_pools = part.figures(shares, pools, ids, land, scaled * part.ceiling)
        mapped = calibrate(own, part.members(ds), table, pools=own_pools)
        maps.append(_PartMap(part, mapped, land, room))
    return (CountMap if isinstance(fit, CountResults) else JoinedMap)(fit, ds, maps)


class JoinedMap(ShareMap):
    """A map with seasons or several harvests. Shares are of the land, and may sum to over 1."""

    def __init__(self, fit: JoinedResults, ds: xr.Dataset, maps: Sequence[_PartMap]) -> None:
        self.fit = fit
        self.method = maps[0].map.method
        self._ds = ds
        self._maps = tuple(maps)

    @cached_property
    def shares(self) -> xr.DataArray:
        """Each member's share of each class, for `write_geotiff` or `to_raster`."""
        return self._of_land([each.map.shares for each in self._maps], self._ds)

    @cached_property
    def units(self) -> pd.DataFrame:
        """A row for each unit and class: its mapped area, and its share at each step."""
        return self._unit_shares.drop(columns="exposure")

    def predict(self, ds: xr.Dataset) -> xr.DataArray:
        """The shares under other layers, with each unit's calibration kept as it is."""
        return self._of_land([each.map.predict(each.part.members(ds)) for each in self._maps], ds)

    def uncertainty(self, alpha: float = 0.1) -> xr.Dataset:
        """`std_error`, `lower` and `upper` for each member's expected share, given the totals."""
        each = [one.map.uncertainty(alpha) for one in self._maps]
        return xr.Dataset({v: self._of_land([one[v] for one in each], self._ds) for v in each[0]})

    def totals(self, by: str, ds: xr.Dataset | None = None, *, alpha: float = 0.1) -> pd.DataFrame:
        """Hectares of each class for each value of the variable `by`, with intervals."""
        ds = self._ds if ds is None else ds
        table = pd.concat(
            each.map.totals(by, each.part.members(ds), alpha=alpha) for each in self._maps
        )
        labels = table.index.unique(0).sort_values()
        rows = pd.MultiIndex.from_product([labels, self.fit.classes], names=table.index.names)
        return table.reindex(rows, fill_value=0)

    def scenario(self, changed: xr.Dataset, *, alpha: float = 0.1) -> pd.DataFrame:
        """The change in each class's hectares if the layers were those of `changed`."""
        tables = (each.map.scenario(each.part.members(changed), alpha=alpha) for each in self._maps)
        return pd.concat(tables).loc[self.fit.classes]

    @cached_property
    def _unit_shares(self) -> pd.DataFrame:
        tables = []
        for each in self._maps:
            land, room = (np.repeat(v, len(each.part.classes)) for v in (each.land, each.room))
            per_land = np.divide(room, land, np.full(len(land), np.nan), where=land > 0)
            table = each.map.units[SHARE_COLUMNS].mul(per_land, axis=0)
            table.loc[per_land == 0, SHARE_COLUMNS[1:]] = 0
            table.insert(0, "area", land)
            table.insert(1, "exposure", room / each.part.ceiling / M2_PER_HECTARE)
            tables.append(table)
        table = pd.concat(tables)
        unit = np.concatenate([np.arange(len(t)) // t.index.levshape[-1] for t in tables])
        rank = table.index.get_level_values("class").map(self.fit.classes.index)
        return table.iloc[np.lexsort((rank, unit))]

    def _of_land(self, shares: Sequence[xr.DataArray], ds: xr.Dataset) -> xr.DataArray:
        pieces = [m.part.of_land(own, ds) for m, own in zip(self._maps, shares, strict=True)]
        return side_by_side(pieces, ds, self.fit.classes)


class CountMap(JoinedMap):
    """A map of `counts`, with their `exposure` and `rates`. `shares` is the count on a hectare."""

    @cached_property
    def counts(self) -> xr.DataArray:
        """Each member's count of each class. `write_geotiff` and `to_raster` sum them by cell."""
        return as_counts(self.shares)

    @cached_property
    def exposure(self) -> xr.DataArray:
        """Each member's exposure for each class, or else its hectares. They too are summed."""
        return exposure_of(self.fit, self._ds)

    @cached_property
    def rates(self) -> xr.DataArray:
        """A raster of each cell's count over its exposure. It is NaN where there is none."""
        return rates_of(self.counts, self.exposure)

    @cached_property
    def units(self) -> pd.DataFrame:
        """A row for each unit and class: its area and exposure, and its count at each step."""
        return with_counts(self._unit_shares)

    def predict(self, ds: xr.Dataset) -> xr.DataArray:
        """The counts under other layers, with each unit's calibration kept as it is."""
        return as_counts(super().predict(ds))

    def uncertainty(self, alpha: float = 0.1) -> xr.Dataset:
        """`std_error`, `lower` and `upper` for each member's expected count, given the totals."""
        intervals = super().uncertainty(alpha)
        return xr.Dataset({v: as_counts(intervals[v], str(v)) for v in intervals})

    def totals(self, by: str, ds: xr.Dataset | None = None, *, alpha: float = 0.1) -> pd.DataFrame:
        """The count of each class for each value of the variable `by`, with intervals."""
        return super().totals(by, ds, alpha=alpha).rename(columns={"hectares": "count"})

    def plot(self, name: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw a class's counts, by default the first's, and return the matplotlib axes."""
        from geoagg.maps.plot import plot_shares

        return plot_shares(self.counts, name, ax=ax, **options)


def exposure_of(fit: ShareResults, ds: xr.Dataset) -> xr.DataArray:
    """Each member's exposure by class, to be summed in a cell."""
    is_mapped = ds["area"].variable > 0
    pieces = [
        as_prediction(part.scale(ds).where(is_mapped).data[:, None], ds, "exposure", part.classes)
        for part in parts_of(fit)
    ]
    return as_counts(side_by_side(pieces, ds, fit.classes), "exposure")


def rates_of(counts: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    """A raster of each cell's count over the exposure of the members that have one."""
    counted = to_raster(exposure.where(counts.notnull().variable))
    return (to_raster(counts) / counted.where(counted > 0)).rename("rate")


def shares_on(mapped: ShareMap, ds: xr.Dataset) -> xr.DataArray:
    """The map as it stands, on another overlay of the same layers, such as that of its zones."""
    if not isinstance(mapped, JoinedMap):
        return mapped._shares(ds, mapped._predictor)
    return mapped._of_land([shares_on(m.map, m.part.members(ds)) for m in mapped._maps], ds)


def unit_shares(mapped: ShareMap) -> pd.DataFrame:
    """`units` of any map as shares. Counts are by the hectare, with the column `exposure`."""
    return mapped._unit_shares if isinstance(mapped, CountMap) else mapped.units


def with_counts(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of `unit_shares`, with counts in place of the counts on a hectare."""
    hectares = rows["area"] / M2_PER_HECTARE
    counts = rows.assign(**{name: rows[name] * hectares for name in SHARE_COLUMNS})
    return counts.rename(columns={name: name.replace("share", "count") for name in SHARE_COLUMNS})

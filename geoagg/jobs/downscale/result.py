"""What `downscale` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geoagg.jobs.downscale import summary
from geoagg.jobs.downscale.by_year import by_year
from geoagg.jobs.downscale.outcome import Outcome
from geoagg.jobs.downscale.stages import MappedYear
from geoagg.maps.map import Map
from geoagg.members import Year
from geoagg.models.fit import Fit
from geoagg.statistics.pools import UNREPORTED
from geoagg.statistics.records import SET_TO_ZERO


@dataclass(frozen=True, eq=False)
class Run:
    """What `downscale` made. `maps` is by year; `map` is the only one, or the latest."""

    out: Path | None
    summary: dict[str, Any]
    fit: Fit = field(repr=False)
    maps: dict[Year, Map] = field(repr=False)
    units: gpd.GeoDataFrame = field(repr=False)
    validation: pd.DataFrame | None = field(default=None, repr=False)
    zones: pd.DataFrame | None = field(default=None, repr=False)
    scenario: pd.DataFrame | None = field(default=None, repr=False)
    production: "Run | None" = field(default=None, repr=False)  # the counts, and their yields
    flows: pd.DataFrame | None = field(default=None, repr=False)  # from an earlier map

    @property
    def map(self) -> Map:
        return list(self.maps.values())[-1]

    def as_written(self, written: Mapping[str, Any], production: Self | None) -> Self:
        """Internal: the run with its folder and files, and with its run of production."""
        produced = {"production": production.summary["totals"]} if production else {}
        facts = self.summary | produced | dict(written)
        return replace(self, out=Path(written["out"]), summary=facts, production=production)


def run_of(outcome: Outcome, sums: Mapping[Year, NDArray]) -> Run:
    """`sums` has what a writer found in each year's map, by (unit, class)."""
    inputs = outcome.inputs
    rows = by_year({y: _unit_rows(own, sums[y]) for y, own in outcome.years.items()}, position=1)
    shapes = inputs.polygons.set_index(inputs.job.id).geometry
    units = gpd.GeoDataFrame(rows, geometry=shapes.loc[rows["unit"]].to_numpy(), crs=shapes.crs)
    maps = {year: mapped.map for year, mapped in outcome.years.items()}
    facts = summary.describe_run(outcome, units)
    return Run(None, facts, outcome.fit, maps, units, **outcome.tables)


def _unit_rows(mapped: MappedYear, sums: NDArray) -> pd.DataFrame:
    """One year's rows of units.csv, with a row for each class of each unit in the table."""
    quantity = mapped.fit.quantity
    classes = mapped.fit.classes
    ids = mapped.ds.indexes["unit_id"].get_level_values(0)
    rows = mapped.map.units.reset_index(drop=True)
    rows.insert(0, "unit", ids.repeat(len(classes)))
    rows.insert(1, "class", classes * len(ids))
    rows["source"] = mapped.shares.sources.reindex(ids)[classes].to_numpy().ravel()
    observed = quantity.column("observed")
    rows[observed] = rows[observed].mask(rows["source"] == SET_TO_ZERO)
    sums = np.pad(sums, ((0, len(ids) - len(sums)), (0, 0)))
    area = rows["area"].where(rows["area"] > 0)
    rows[quantity.column("mapped")] = quantity.of_sums(sums.ravel(), area)
    is_left_out = rows["source"].isna() | (rows["source"].eq(UNREPORTED) & rows["area"].eq(0))
    return rows[~is_left_out]

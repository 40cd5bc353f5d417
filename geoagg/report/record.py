"""What a report is made from."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import xarray as xr

from geoagg.errors import Messages
from geoagg.grid.grid import Grid
from geoagg.members import Year
from geoagg.models.fit import Fit
from geoagg.models.quantity import STEPS
from geoagg.plots.legend import Legend

Cells = Path | xr.DataArray  # a GeoTIFF, or a lazy (class, y, x) raster


@dataclass(frozen=True)
class CellMap:
    """A raster with a band a class. `remark` tells the reader what to make of it."""

    title: str
    cells: Cells
    legend: Legend
    remark: str = ""


@dataclass(frozen=True)
class UnitMap:
    """A column of `RunRecord.rows`, or an expression in several."""

    title: str
    expression: str
    legend: Legend


@dataclass(frozen=True, kw_only=True)
class RunRecord:
    """A finished run. `fit.provenance` holds its settings, inputs and software versions."""

    title: str
    fit: Fit
    calibration: str
    # The first map by cell is shown beside the first by unit.
    cell_maps: dict[Year, list[CellMap]]
    unit_maps: Sequence[UnitMap]
    units: gpd.GeoDataFrame  # the rows of units.csv, each with its polygon
    polygons: gpd.GeoDataFrame  # all of them, mapped or not
    id: str  # their column of ids
    grid: Grid
    summary: dict[str, Any]
    messages: Messages
    rate: str = ""  # what the rates of counts are, if they have an exposure
    validation: pd.DataFrame | None = None
    scored: str = "units"  # by validation: "cells", "polygons", "points" or merged "units"
    zones: pd.DataFrame | None = None
    scenario: pd.DataFrame | None = None
    flows: pd.DataFrame | None = None  # hectares from each class of an earlier map, a row each

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The rows of `units`, under the same names for shares and counts.

        Each of `STEPS` has a column of shares or rates, and one such as ``mapped_total``.
        """
        quantity = self.fit.quantity
        labels = pd.DataFrame(self.units).filter(["unit", "year", "class", "source"])
        rates = {step: quantity.rates(self.units, step) for step in STEPS}
        totals = {f"{step}_total": quantity.totals(self.units, step) for step in STEPS}
        return labels.assign(**rates, **totals)

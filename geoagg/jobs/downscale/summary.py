"""The few facts that a command prints when it ends."""

import math
from typing import Any

import pandas as pd

from geoagg.grid.grid import Grid
from geoagg.jobs.downscale.prepare import Inputs
from geoagg.jobs.layers import describe_members
from geoagg.settings.measures import MEASURES

_BYTES_A_VALUE = 4 * 4 / 3  # float32, and a third more for overviews


def describe_inputs(inputs: Inputs) -> dict[str, Any]:
    statistics = inputs.statistics
    on_grid = inputs.ds["unit_on_grid"].to_series()
    return {
        "classes": list(statistics.classes),
        "years": list(statistics.years),
        **_count_units(int((on_grid.reindex(statistics.units) > 0).sum()), inputs),
    } | describe_members(inputs.ds)


def describe_map(units: pd.DataFrame, inputs: Inputs) -> dict[str, Any]:
    """Each class's total in the table's own measure, and how well the published figures are met."""
    name = inputs.statistics.values if MEASURES[inputs.statistics.values].is_area else "ha"
    labels = units["class"] + (" " + units["year"].astype(str) if "year" in units else "")
    amounts = units["area"] * units["mapped_share"] / MEASURES[name].size
    published = units[units["observed_share"] > 0]
    errors = (published["mapped_share"] / published["observed_share"] - 1).abs()
    return {
        **_count_units(units.loc[units["area"] > 0, "unit"].nunique(), inputs),
        "measure": name,
        "totals": amounts.groupby(labels, sort=False).sum().to_dict(),
        "largest_relative_error": float(errors.max()) if len(errors) else 0.0,
        "figures": units["source"].value_counts().to_dict(),
    }


def describe_size(inputs: Inputs, budget: int) -> dict[str, Any]:
    """What a run would take, from the geometry alone."""
    ds = inputs.ds
    output = output_bytes(inputs)
    return {
        "members_mib": math.ceil(ds.nbytes / 2**20),
        "members_kept_in": "memory" if ds.nbytes <= budget else "a temporary store on disk",
        "output_mib_at_most": math.ceil(output / 2**20) + 1,  # 1 for the tables and the report
    }


def output_bytes(inputs: Inputs) -> float:
    """The size of the rasters before they are compressed."""
    ds = inputs.ds
    statistics = inputs.statistics
    cells = min(math.prod(Grid.of(ds).shape), ds.sizes["member"])
    bands = (
        len(statistics.classes) * (1 + 3 * inputs.job.uncertainty + 2 * bool(inputs.job.start)) + 1
    )
    return cells * bands * max(len(statistics.years), 1) * _BYTES_A_VALUE


def _count_units(mapped: int, inputs: Inputs) -> dict[str, int]:
    return {"units_mapped": mapped, "units_left_out": len(inputs.polygons) - mapped}


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A table as JSON types."""
    return table.astype(object).where(table.notna(), None).to_dict("records")

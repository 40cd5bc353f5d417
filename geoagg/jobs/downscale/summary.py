"""The few facts that a command prints when it ends."""

import math
from typing import Any

import pandas as pd

from geoagg.grid.grid import Grid
from geoagg.jobs.downscale.computed import Computed
from geoagg.jobs.downscale.inputs import Inputs
from geoagg.jobs.layers import describe_members
from geoagg.members import M2_PER_HECTARE, OTHER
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


def describe_run(computed: Computed, units: pd.DataFrame) -> dict[str, Any]:
    """The facts of a finished run, whose table of units is `units`."""
    job = computed.inputs.job
    converged = all(mapped.fit.converged for mapped in computed.years.values())
    facts = describe_inputs(computed.inputs)
    facts |= {"model": job.model, "calibration": job.calibrate, "converged": converged}
    facts |= _describe_change(computed) | _describe_map(units, computed.inputs)
    printed = [name for name in ("validation", "scenario") if name in computed.tables]
    return facts | {name: records(computed.tables[name]) for name in printed}


def _describe_change(computed: Computed) -> dict[str, Any]:
    """The earlier map's classes, and how far a table's flows disagree with it."""
    if not (earlier := computed.inputs.earlier):
        return {}
    classes = [name for name in dict.fromkeys(earlier.names) if name != OTHER]
    facts: dict[str, Any] = {"start_classes": [*classes, OTHER]}
    flows = [own.stage.problems[year].figures.flows for year, own in computed.years.items()]
    gaps = [own.disagreement for own in flows if own]
    return facts | ({"start_disagreement": max(gaps)} if gaps else {})


def _describe_map(units: pd.DataFrame, inputs: Inputs) -> dict[str, Any]:
    """Each class's total in the table's own measure, and how well the published figures are met."""
    quantity = inputs.plan.quantity
    name = inputs.statistics.values if MEASURES[inputs.statistics.values].is_area else "ha"
    labels = units["class"] + (" " + units["year"].astype(str) if "year" in units else "")
    mapped = quantity.totals(units, "mapped")
    observed = quantity.totals(units, "observed")
    errors = (mapped / observed - 1)[observed > 0].abs()
    amounts = mapped * M2_PER_HECTARE / MEASURES[name].size
    return {
        **_count_units(units.loc[units["area"] > 0, "unit"].nunique(), inputs),
        "measure": name,
        "totals": amounts.groupby(labels, sort=False).sum().to_dict(),
        "largest_relative_error": float(errors.max()) if len(errors) else 0.0,
        "figures": units["source"].value_counts().to_dict(),
    }


def describe_size(inputs: Inputs, budget: int) -> dict[str, Any]:
    """What a run would take, from the geometry alone."""
    size = sum({id(ds): ds.nbytes for ds in inputs.members.values()}.values())
    output = output_bytes(inputs)
    return {
        "members_mib": math.ceil(size / 2**20),
        "members_kept_in": "memory" if size <= budget else "a temporary store on disk",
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

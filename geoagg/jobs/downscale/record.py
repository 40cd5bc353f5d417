"""What the report of a run is made from."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from geoagg.errors import Messages, listing
from geoagg.grid.grid import Grid, Window
from geoagg.grid.ground import cell_areas
from geoagg.jobs.downscale.computed import Computed
from geoagg.jobs.downscale.findings import Findings
from geoagg.maps.rasters import captions
from geoagg.members import Year
from geoagg.report.record import CellMap, Cells, RunRecord, UnitMap


def record_of(
    computed: Computed,
    findings: Findings,
    files: Mapping[Year, Mapping[str, Cells]],
    messages: Messages,
) -> RunRecord:
    """The record of a run, whose rasters are in `files` by year and name."""
    job = computed.inputs.job
    flows = computed.tables.get("flows")
    quantity = computed.fit.quantity
    caption = captions(quantity)
    common = [name for name in caption if all(name in own for own in files.values())]
    cell_maps = {
        year: [
            CellMap(caption[k].title, own[k], caption[k].legend, caption[k].remark) for k in common
        ]
        for year, own in files.items()
    }
    return RunRecord(
        title=job.title or f"{quantity.heading} of {listing(computed.fit.classes)}",
        fit=computed.fit,
        calibration=job.calibrate,
        cell_maps=cell_maps,
        unit_maps=_unit_maps(computed, common[0]),
        units=findings.units,
        polygons=computed.inputs.polygons,
        id=computed.inputs.id,
        grid=Grid.of(computed.inputs.ds),
        summary=findings.summary,
        messages=messages,
        rate=quantity.rate_legend.name if "rates" in common else "",
        scored=job.scored,
        validation=computed.tables.get("validation"),
        zones=computed.tables.get("zones"),
        scenario=computed.tables.get("scenario"),
        flows=None if flows is None else _flow_matrix(flows, computed.fit.classes),
    )


def _unit_maps(computed: Computed, beside: str) -> list[UnitMap]:
    """The maps by unit, on the scale of the raster that they are shown `beside`."""
    quantity = computed.fit.quantity
    legend = captions(quantity)[beside].legend
    factor = 1 if beside == "rates" else quantity.of_units(1, _typical_cell_area(computed))
    per = " per cell" * (factor != 1)
    residual = replace(legend, name=f"Published less fitted {legend.name.lower()}", is_signed=True)
    return [
        UnitMap(f"Published{per}", f"observed * {factor}", legend),
        UnitMap(f"Mapped{per}", f"mapped * {factor}", legend),
        UnitMap(f"Residual{per}", f"(observed - fitted) * {factor}", residual),
    ]


def _typical_cell_area(computed: Computed) -> float:
    """The m² of the cell in the middle of the grid."""
    grid = Grid.of(computed.inputs.ds)
    centre = Window(0, 0, 1, 1).moved(grid.shape[0] // 2, grid.shape[1] // 2)
    return cell_areas(grid, centre).item()


def _flow_matrix(flows: pd.DataFrame, classes: list[str]) -> pd.DataFrame:
    """The hectares over all units, with a row for each earlier class and a column a new one."""
    keys = [name for name in ("year", "season", "from", "to") if name in flows]
    # Both sides are in one order, so that the land that stayed is on the diagonal.
    order = pd.unique(np.r_[classes, flows["from"], flows["to"]])
    sides = {side: pd.Categorical(flows[side], order) for side in ("from", "to")}
    sums = flows.assign(**sides).groupby(keys, observed=True)["hectares"].sum()
    table = sums.round().astype(int).unstack(fill_value=0)
    table.columns = list(table.columns)
    return table.reset_index(allow_duplicates=True)

"""What a map that began from an earlier one writes and shows besides: gain, loss and flows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.io.writers.geotiff import write_geotiff
from geoagg.io.writers.qgis import write_qgis_style
from geoagg.io.writers.spreadsheet import write_csv
from geoagg.jobs.downscale.fit import Stage
from geoagg.jobs.downscale.prepare import Prepared, by_year
from geoagg.maps.change import ChangeMap
from geoagg.maps.share_map import ShareMap
from geoagg.members import M2_PER_HECTARE
from geoagg.models.start.origins import UNKNOWN, origins_of
from geoagg.models.start.results import StartResults
from geoagg.report.record import CellMap, Quantity, RunRecord

_GAIN = Quantity("Share of the mapped area that came into the class", colours="Greens")
_LOSS = Quantity("Share of the mapped area that left the class", colours="Reds")
_ON_CHANGE = (
    "Gain and loss are against the map before. They are expected, not observed, and include the "
    "cells that it had wrong. They are blank for a class that it lacks."
)


def write_change(
    mapped: ChangeMap, path: Callable[[str], Path], year: int | None
) -> tuple[dict[str, xr.DataArray], list[CellMap]]:
    """Write gain and loss, and return them, to export and to show.

    Maps with no class in common have none, unless in a series, whose years have the same files.
    """
    if year is None and not set(mapped.fit.classes) & set(mapped.fit.transitions.index):
        return {}, []
    rasters = {"gain": mapped.gain, "loss": mapped.loss}
    for name, values in rasters.items():
        write_geotiff(values, path(name))
        write_qgis_style(path(name))
    gain = CellMap("Gain", path("gain"), _GAIN, _ON_CHANGE)
    return rasters, [gain, CellMap("Loss", path("loss"), _LOSS)]


def write_flows(stages: Sequence[Stage], folder: Path) -> pd.DataFrame:
    """Write flows.csv, and return its rows."""
    flows = by_year(
        {
            year: _flows(mapped, stage.prepared)
            for stage in stages
            for year, mapped in stage.maps.items()
        }
    )
    flows.insert(0, "unit", flows.pop("unit"))
    write_csv(flows, folder / "flows.csv")
    return flows


def describe_change(stages: Sequence[Stage]) -> dict[str, Any]:
    starts = [stage.prepared.start for stage in stages]
    gaps = [start.disagreement for start in starts if start and start.disagreement is not None]
    facts: dict[str, Any] = {"start_classes": origins_of(stages[0].prepared.ds)}
    return facts | ({"start_disagreement": max(gaps)} if gaps else {})


def as_record_of_change(record: RunRecord, flows: pd.DataFrame) -> RunRecord:
    """The page describes the fit to the members' parts, and the flows over all units."""
    assert isinstance(record.fit, StartResults)
    record.fit.model.provenance = record.fit.provenance
    keys = [name for name in ("year", "from", "to") if name in flows]
    # Both sides in one order, so that the land that stayed is on the diagonal.
    order = pd.unique(np.r_[record.fit.classes, flows["from"], flows["to"]])
    sides = {side: pd.Categorical(flows[side], order) for side in ("from", "to")}
    sums = flows.assign(**sides).groupby(keys, observed=True)["hectares"].sum()
    table = sums.round().astype(int).unstack(fill_value=0)
    table.columns = list(table.columns)
    return replace(record, fit=record.fit.model, flows=table.reset_index(allow_duplicates=True))


def _flows(mapped: ShareMap, prepared: Prepared) -> pd.DataFrame:
    """A table's own flows, and the reconciled ones, stand beside the map's."""
    start = prepared.start
    ds = prepared.ds
    assert isinstance(mapped, ChangeMap)
    if start is None or start.published is None or start.flows is None:
        return mapped.flows[mapped.flows > 0].to_frame()
    labels = ds.indexes["unit_id"], [*origins_of(ds), UNKNOWN], mapped.fit.transitions.columns
    index = pd.MultiIndex.from_product(labels, names=mapped.flows.index.names)
    has_rows = (start.published != 0).any((1, 2), keepdims=True)
    columns = {
        "hectares": mapped.flows.reindex(index, fill_value=0),
        "published": np.where(has_rows, start.published, np.nan).ravel() / M2_PER_HECTARE,
        "reconciled": start.flows.ravel() / M2_PER_HECTARE,
    }
    table = pd.DataFrame(columns, index)
    return table[(table > 0).any(axis=1)]

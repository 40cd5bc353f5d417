"""What a map is scored against: a raster of true shares, finer polygons or labelled points.

Each is opened before the long work, and then turns a map's shares into the sums behind its scores.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.adapters.layer_options import Layer
from geoagg.adapters.layers import describe_layers
from geoagg.adapters.losses import area_report
from geoagg.adapters.pixels.overlay import overlay
from geoagg.adapters.points.overlay import overlay_points
from geoagg.errors import InputError, counted, listing, note, option, recording, warn
from geoagg.estimation.blocks import can_keep
from geoagg.grid.grid import Grid
from geoagg.grid.gridding import to_raster
from geoagg.io.store.members import cache_members
from geoagg.jobs.downscale.inputs import Inputs, is_masked, job_of_year
from geoagg.jobs.downscale.labels import cell_area_at
from geoagg.jobs.inputs import as_layer, as_units, layer_arguments, local_source
from geoagg.jobs.labels import read_labels
from geoagg.jobs.room import cell_hectares
from geoagg.jobs.years import YEAR, has_year
from geoagg.maps.unit_means import mean_by_unit
from geoagg.maps.validation import score_cells, score_rows
from geoagg.members import Year, as_prediction
from geoagg.models.domains.domain import WholeLand
from geoagg.settings.sources import Input
from geoagg.settings.table import REFERENCES, ReadingSettings, ReferenceSettings, ShareSettings
from geoagg.statistics.read import read_statistics
from geoagg.statistics.shares import Limit

Scorer = Callable[[xr.DataArray], pd.DataFrame]

_LEAST_MAPPED = 0.9  # of a polygon; beyond that, its figure may lie on land that the map lacks


def open_references(inputs: Inputs) -> dict[Year, Scorer] | None:
    """What scores each year's map. It is None if the job is scored on its own units."""
    if (scored := inputs.job.scored) not in REFERENCES:
        return None
    years = inputs.statistics.map_years
    truth = ReferenceSettings(**inputs.job.of_group(ReferenceSettings))
    if len(years) > 1 and scored != "polygons" and not has_year(truth):
        years = years[-1:]
        warn(
            f"The reference is of one year, which is taken to be {years[0]}. "
            f"For each year's raster, put {YEAR} in its name."
        )
    opener: Any = {
        "cells": _against_raster,
        "polygons": _against_polygons,
        "points": _against_points,
    }[scored]
    return {
        year: opener(
            inputs, year, *(getattr(job_of_year(inputs.job, year), k) for k in REFERENCES[scored])
        )
        for year in years
    }


def _against_raster(inputs: Inputs, year: Year, reference: Sequence[Input]) -> Scorer:
    """Score each cell against a raster of true shares or counts."""
    classes = list(inputs.statistics.classes)
    if is_count := inputs.statistics.values == "count":
        reference = [replace(one, options={"counts": True, **one.options}) for one in reference]
    rasters, _ = layer_arguments(reference)
    bands = [layer.name for layer in describe_layers(rasters)]
    if len(bands) == len(classes) == 1:
        names = {bands[0]: classes[0]}
    else:
        names = {band: name for band in bands for name in classes if band.lower() == name.lower()}
    if not names:
        example = option("--reference", f"{classes[0]}=FILE::band=1")
        raise InputError(
            f"The reference has the bands {listing(bands, 20)}, and none is named as a class: "
            f"{listing(classes, 20)}. Name each, as in {example}."
        )
    ds = inputs.members[year]
    sampled = inputs.sampler.sample(rasters)
    values = xr.Variable.concat([sampled[band] for band in names], "class").transpose()
    truth = as_prediction(values.data, ds, "truth", list(names.values()))
    truth = truth / cell_hectares(ds) if is_count else truth
    most = max(room.most for room in inputs.plan.rooms)
    return lambda shares: score_cells(shares, truth, most)


def _against_polygons(inputs: Inputs, year: Year, units: Input, id: str, table: Input) -> Scorer:
    """Score the map's mean in each finer polygon, as zonal statistics would give it."""
    job = inputs.job
    classes = inputs.statistics.classes
    polygons = as_units(units, id)
    own = {"id": id, "dialect": table.options, "table_id": None, "parent": None, "pooled": "skip"}
    options: dict[str, Any] = job.of_group(ReadingSettings) | own | {"classes": classes}
    options["year"] = year or job.year
    statistics = read_statistics(local_source(table), polygons, **options)
    polygons = polygons[polygons[id].isin(statistics.units)]

    mask = as_layer(job_of_year(job, year).mask)

    def score(shares: xr.DataArray) -> pd.DataFrame:
        layers = _as_layers(shares, classes)
        with recording(silent=True):
            ds = cache_members(overlay(layers, polygons, id, Grid.of(shares), mask))
        areas = area_report(ds)
        mapped_fraction = areas["mapped_area"] / areas["area"] * ds["unit_on_grid"].to_numpy()
        if not (kept := (mapped_fraction >= _LEAST_MAPPED).to_numpy()).any():
            raise InputError("No reference polygon lies within the map. Check --reference-units.")
        if not kept.all():
            note(
                f"Validation leaves out {counted((~kept).sum(), 'reference polygon')} of which "
                f"under {_LEAST_MAPPED:.0%} is mapped: {listing(areas.index[~kept])}."
            )
        land = areas["mapped_area"].where(kept, np.fmax(areas["area"], areas["unit_area"]))
        # In seasons or harvests, a finer polygon may well hold more than its room.
        is_plain = isinstance(inputs.plan.rooms[0], WholeLand)
        limits = {statistics.classes: Limit(land if is_plain else None)}
        shares_of = job.of_group(ShareSettings)
        truth = statistics.shares_in(None, land, limits, unit_area=areas["unit_area"], **shares_of)
        mapped = mean_by_unit(ds.set_coords("area")[list(layers)].to_dataarray("class"), ds["unit"])
        return score_rows(
            mapped.reindex(np.flatnonzero(kept)),
            truth.table.reindex(areas.index[kept], columns=classes),
            weights=land[kept].to_numpy(),
        )

    return score


def _against_points(inputs: Inputs, year: Year, source: Input, label: str) -> Scorer:
    """Score against labelled points, whose true share is 1 or 0. So the MSE is Brier's score."""
    classes = list(inputs.statistics.classes)
    points = read_labels(source, label, classes)
    truth = pd.DataFrame({name: points["class"] == name for name in classes}, dtype=float)
    scale = None  # settled on the first map, the uniform one, so that all are scored alike

    def at_points(layers: dict[str, Layer]) -> pd.DataFrame:
        with recording(silent=True):
            ds = overlay_points(points, None, "class", layers)
        return ds[list(layers)].to_dataframe()[list(layers)]

    def fraction_in_mask(shares: xr.DataArray) -> pd.Series:
        area = at_points({"land": Layer(to_raster(shares, area=True), nodata=np.nan)})["land"]
        return (area / cell_area_at(points, Grid.of(shares))[area.index]).clip(upper=1)

    def score(shares: xr.DataArray) -> pd.DataFrame:
        nonlocal scale
        mapped = at_points(_as_layers(shares, classes))
        if (off := mapped.isna().any(axis=1)).all():
            raise InputError("No reference point lies on the map. Check their coordinates and CRS.")
        if off.any():
            note(f"Validation leaves out {counted(off.sum(), 'point')} off the map.")
        labels = truth.loc[mapped.index]
        if scale is None:
            scale = (
                _scale_of_survey(mapped, labels, fraction_in_mask(shares))
                if is_masked(inputs.ds)
                else 1.0
            )
        return score_rows(mapped.mul(scale, axis=0), labels)

    return score


def _scale_of_survey(
    mapped: pd.DataFrame, labels: pd.DataFrame, inside: pd.Series
) -> pd.Series | float:
    """The factor from the map's shares to those that the points sample.

    It is 1 if they keep to the mask's land, and else the fraction of their cells `inside` it.
    """
    of_land, of_cells = (
        np.nansum((mapped.mul(scale, axis=0).to_numpy() - labels.to_numpy()) ** 2)
        for scale in (1.0, inside)
    )
    if of_cells < of_land:
        note("The reference points fit shares of whole cells best, and are scored against those.")
        return inside
    note("The reference points fit shares of the mask's land best, and are scored against those.")
    return 1.0


def _as_layers(shares: xr.DataArray, classes: Sequence[str]) -> dict[str, Layer]:
    """The map as rasters, under names that no class can make clash with a reserved one."""
    raster = to_raster(shares)
    raster = raster.persist() if can_keep(raster.nbytes) else raster
    return {
        f"share:{name}": Layer(raster.sel({"class": name}, drop=True), nodata=np.nan)
        for name in classes
    }

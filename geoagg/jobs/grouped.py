"""The grouped logit from files to files: points and counts in, probabilities and a map out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.adapters.layers import describe_layers
from geoagg.adapters.pixels.overlay import overlay
from geoagg.adapters.points.overlay import overlay_points
from geoagg.errors import InputError, counted, listing, note
from geoagg.estimation.formula import quote
from geoagg.io.tables import find_column, match_ids, read_table
from geoagg.jobs.inputs import as_layer, as_units, layer_arguments, local_source
from geoagg.jobs.runner import staged_run
from geoagg.members import covariates
from geoagg.models.grouped.model import GroupedLogit
from geoagg.models.grouped.results import GroupedResults
from geoagg.settings.table import Destination, GroupedJob, IndexSettings, PointSettings

_CURVE_STEPS = 21


def run_grouped(job: GroupedJob, to: Destination) -> dict[str, Any]:
    """Fit the job's model, write its results and any map, and return their summary."""
    with staged_run(job, to) as runner:
        polygons = None if job.units is None else as_units(job.units, job.id)
        rasters, declared = layer_arguments(job.rasters, job.categorical)
        layers = [layer.name for layer in describe_layers(rasters, ())]
        placing = job.of_group(PointSettings)
        ds = overlay_points(
            _points(job), polygons, job.id, rasters, categorical=declared, **placing
        )
        counts, clusters = _read_counts(job, ds.indexes["unit_id"])

        formula = job.formula or _every_layer(job, layers, ds)
        index = job.of_group(IndexSettings)
        model = GroupedLogit(formula, ds, counts, proportions=job.proportions, **index)
        fit = model.fit(method=job.method, clusters=clusters, **job.covariance())
        members = int(fit.fitted_counts()["members"].sum())
        facts = {"method": fit.method, "units": fit.nobs, "members": members}

        probability = None
        if _can_map(job, fit, layers):
            coded = [name for name in declared if name in layers]
            grid = as_layer(job.grid)
            mask = as_layer(job.mask)
            probability = fit.predict(overlay(rasters, polygons, job.id, grid, mask, coded))
        return runner.write_results(fit, facts, _result_tables(job, fit, ds, counts), probability)


def _points(job: GroupedJob) -> str | pd.DataFrame:
    """The points as a table if the job gives options for reading one, and otherwise their path.

    Without such options, the file may hold geometry.
    """
    path = local_source(job.points)
    dialect = job.points.options
    return read_table(path, text=job.id, **dialect) if dialect else path


def _every_layer(job: GroupedJob, layers: Sequence[str], ds: xr.Dataset) -> str:
    """The default formula: every layer that is not the offset, cost or regime.

    The points' own columns may hold ids and outcomes, so they are never used unasked.
    """
    taken = job.offset, job.cost, job.regime
    if not (free := [name for name in layers if name not in taken]):
        columns = listing(covariates(ds), 30) or "none"
        raise InputError(f"Give a --formula. The points have these columns: {columns}.")
    return " + ".join(map(quote, free))


def _can_map(job: GroupedJob, fit: GroupedResults, layers: Sequence[str]) -> bool:
    """Whether there are polygons, and the model reads nothing but layers."""
    if job.units is None or not layers:
        obstacle = "it takes --units and rasters"
    elif unmapped := [name for name in fit.predictor.variables if name not in layers]:
        obstacle = f"no raster holds {listing(unmapped)}"
    else:
        return True
    if job.grid or job.mask:
        raise InputError(f"--grid and --mask are for the map, but there is none: {obstacle}.")
    note(f"There is no map: {obstacle}.")
    return False


def _result_tables(
    job: GroupedJob, fit: GroupedResults, ds: xr.Dataset, counts: pd.Series
) -> dict[str, pd.DataFrame]:
    """The tables to write, by name: units, predictions, and any effects and subsidies."""
    ids = ds.indexes["unit_id"]
    names = ["unit", *ids.names[1:]]
    given = fit.predict(ds, counts, proportions=job.proportions)
    values = {"probability": fit.predict(ds).values, "probability_given_count": given.values}
    tables = {"units": fit.fitted_counts().rename_axis(names)}
    if fit.predictor.design.variables:
        tables["marginal_effects"] = fit.marginal_effects()
    if job.cost:
        values["required_subsidy"] = fit.required_subsidy(ds).values
        most = 2 * np.nanquantile(values["required_subsidy"], 0.9)
        tables["subsidy"] = fit.mean_subsidy()
        tables["adoption"] = fit.adoption_curve(np.linspace(0, most, _CURVE_STEPS))
    unit = ids[ds["unit"].values].to_frame(index=False).set_axis(names, axis=1)
    by_point = pd.concat([unit, pd.DataFrame(values)], axis=1)
    tables["predictions"] = by_point.set_axis(pd.Index(ds["member"].values, name="point"))
    return tables


def _read_counts(job: GroupedJob, unit_ids: pd.Index) -> tuple[pd.Series, pd.Series | None]:
    """The counts and any clusters, by unit id. An id that is no unit's stays as it was written."""
    path = local_source(job.counts)
    column = job.count
    cluster = job.cluster
    names = [job.table_id or job.id, *unit_ids.names[1:]]
    table = read_table(path, text=[*names, *filter(None, [cluster])], **job.counts.options)
    keys = [find_column(table, names[0], source=path, fix="Name its ids with --table-id.")]
    keys += [find_column(table, name, source=path) for name in names[1:]]
    grouping = None if cluster is None else find_column(table, cluster, source=path)
    if column is None:
        figures = _only_figures(table.drop(columns=[*keys, grouping], errors="ignore"), path)
    else:
        figures = find_column(table, column, source=path)

    table = table[table[figures].notna()]
    if (blank := table[keys].isna().any(axis=1)).any():
        raise InputError(
            f"{path} has {counted(blank.sum(), 'count')} with no {listing(keys)}, such as "
            f"{table.loc[blank, figures].iloc[0]}. Fill in the unit, or delete a row of totals."
        )
    levels = [
        _spelled_as_known(table[key], unit_ids.unique(level)) for level, key in enumerate(keys)
    ]
    ids = pd.MultiIndex.from_arrays(levels, names=unit_ids.names) if keys[1:] else levels[0]
    return table[figures].set_axis(ids), None if grouping is None else table[grouping].set_axis(ids)


def _only_figures(table: pd.DataFrame, path: str) -> str:
    """The name of the one column that could hold the counts. None or several is an error."""
    numeric = [name for name in table if pd.api.types.is_numeric_dtype(table[name])]
    candidates = [name for name in numeric if table[name].notna().any()] or list(table)
    if len(candidates) != 1:
        raise InputError(
            f"Say with --count which column of {path} holds the counts. Besides the ids it has: "
            f"{listing(map(repr, table), 20) or 'nothing'}."
        )
    return str(candidates[0])


def _spelled_as_known(written: pd.Series, known: pd.Index) -> pd.Index:
    """The ids as `known` spells them. One that matches none stays as it was written."""
    found = match_ids(written, known).positions
    labels = np.where(found >= 0, known.to_numpy(object)[found], written.to_numpy(object))
    return pd.Index(labels).infer_objects()

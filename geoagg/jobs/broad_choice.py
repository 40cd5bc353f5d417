"""A broad-choice logit, from tables (or a table and rasters) to a folder of results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.errors import InputError
from geoagg.estimation.formula import parse_formula
from geoagg.io.tables import find_column, match_ids, read_table
from geoagg.io.tables.cells import similar_names
from geoagg.jobs.inputs import as_units, local_source
from geoagg.jobs.layers import overlay_layers
from geoagg.jobs.runner import staged_run
from geoagg.members import covariates
from geoagg.models.broad_choice.model import BroadChoiceLogit
from geoagg.models.broad_choice.results import BroadChoiceResults
from geoagg.settings.sources import Input
from geoagg.settings.table import (
    BroadChoiceJob,
    Destination,
    LayerSettings,
    RasterSettings,
    RoleSettings,
)

_MARKS = {"1": 1, "1.0": 1, "true": 1, "yes": 1, "0": 0, "0.0": 0, "false": 0, "no": 0}


def run_broad_choice(job: BroadChoiceJob, to: Destination) -> dict[str, Any]:
    """Fit the job's model, write its results, and return their summary."""
    with staged_run(job, to) as runner:
        model = BroadChoiceLogit(job.formula, *_read(job), **job.of_group(RoleSettings))
        fit = model.fit(method=job.method, clusters=job.cluster, **job.covariance())
        tables = _result_tables(job, model, fit)
        facts = {"method": fit.method, "choosers": fit.nobs, "groups": len(tables["groups"])}
        probability = None if job.units is None else xr.DataArray(fit.predict())
        return runner.write_results(fit, facts, tables, probability)


def _read(job: BroadChoiceJob) -> tuple[pd.DataFrame, Any]:
    """Read the choosers and any alternatives, with choices spelled as the alternatives are."""
    variables = parse_formula(job.formula).variables
    chooser_columns = [job.choice, job.chooser_id, job.cluster]
    label_columns = [job.group, job.alternative_id]
    alternatives: pd.DataFrame | xr.Dataset | None = None
    if job.units and job.id:
        people = _read_table(job, job.choosers, chooser_columns, [job.weights])
        layers = LayerSettings(**job.of_group(RasterSettings))
        alternatives = overlay_layers(layers, as_units(job.units, job.id), job.id)
        _respell(variables, [people], taken=covariates(alternatives))
        known = alternatives.indexes["unit_id"].to_series()
    elif job.alternatives is None:
        people = _read_table(
            job, job.choosers, chooser_columns + label_columns, [job.weights, job.market_share]
        )
        _respell(variables, [people])
        known = _labels(people, label_columns)
    else:
        people = _read_table(job, job.choosers, chooser_columns, [job.weights])
        alternatives = _read_table(job, job.alternatives, label_columns, [job.market_share])
        _respell(variables, [people, alternatives])
        known = _labels(alternatives, label_columns)
    people[job.choice] = _choices(people, job, known)
    return people, alternatives


def _read_table(
    job: BroadChoiceJob, source: Input, labels: Sequence[str | None], numbers: Sequence[str | None]
) -> pd.DataFrame:
    """Read a table, with the named columns under the job's spelling and rows counted from 1."""
    variables = parse_formula(job.formula).variables
    text = [name for name in labels if name and name not in variables]
    path = local_source(source)
    table = read_table(path, text=text, **source.options)
    for name in filter(None, [*labels, *numbers]):
        table = table.rename(columns={find_column(table, name, source=path): name})
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name="row"))


def _result_tables(
    job: BroadChoiceJob, model: BroadChoiceLogit, fit: BroadChoiceResults
) -> dict[str, pd.DataFrame]:
    """The tables to write, by name: the groups' shares, and those that the job asks for."""
    shares = {"observed_share": fit.observed_shares(), "fitted_share": fit.predict(by="group")}
    tables = {"groups": pd.DataFrame(shares).rename_axis("group")}
    if job.alternative_id and job.method == "exact":
        tables["alternatives"] = pd.DataFrame({"fitted_share": fit.predict()})
        tables["alternatives"].index.name = "alternative"
    if job.compare:
        both = model.compare(clusters=job.cluster, **job.covariance())
        by_method = {name: both.xs(name, axis=1, level="method") for name in both["estimate"]}
        tables["comparison"] = pd.concat(by_method, names=["method"]).dropna(how="all")
    if job.price:
        terms = [term for term in fit.params.index if term not in job.price]
        worth = [fit.willingness_to_pay(term, job.price) for term in terms or job.price]
        tables["willingness_to_pay"] = pd.concat(worth).rename_axis("term")
    if job.elasticity:
        matrices = {name: fit.elasticities(name).stack() for name in job.elasticity}
        stacked = pd.concat(matrices).rename_axis(["variable", "share_of", "change_in"])
        tables["elasticities"] = stacked.to_frame("elasticity")
    return tables


def _respell(
    variables: Sequence[str], tables: Sequence[pd.DataFrame], taken: Sequence[str] = ()
) -> None:
    """Give a column the formula's spelling of its name, unless something has that very name."""
    for name in variables:
        if name not in taken and not any(name in table for table in tables):
            for table in tables:
                if similar_names(table.columns, name):
                    table[name] = table[find_column(table, name)]


def _labels(table: pd.DataFrame, names: Sequence[str | None]) -> pd.Series:
    """The distinct values in the named columns."""
    return pd.Series(table[list(filter(None, names))].to_numpy().ravel()).dropna().drop_duplicates()


def _choices(people: pd.DataFrame, job: BroadChoiceJob, known: pd.Series) -> pd.Series:
    """The choices as `known` spells them; or, where they vary within a chooser, as 0 and 1."""
    written = people[job.choice]
    if job.chooser_id and (written.groupby(people[job.chooser_id]).nunique(False) > 1).any():
        return written.map(lambda cell: _MARKS.get(str(cell).lower(), cell))
    match = match_ids(written, known)
    if match.ambiguous:
        raise InputError(
            f"The choice {match.ambiguous[0]!r} could mean several groups, whose labels differ "
            "only in case or punctuation. Spell it exactly as one of them."
        )
    spelled = np.array([*known, None], object)[match.positions]
    return written.astype(object).mask(match.positions >= 0, spelled)

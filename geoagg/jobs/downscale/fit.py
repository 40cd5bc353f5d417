"""The model that a job fits."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import dask
import numpy as np

from geoagg.errors import EstimationError, note, recording, warn
from geoagg.estimation.blocks import memory_budget
from geoagg.estimation.formula import parse_formula, quote
from geoagg.estimation.observations import Observations
from geoagg.jobs.downscale.prepare import Maps, Prepared, Problem
from geoagg.jobs.downscale.start import Start
from geoagg.jobs.layers import layer_names
from geoagg.maps.change import cached_split
from geoagg.members import is_categorical, offset_name
from geoagg.models.blend.model import Blend
from geoagg.models.fractional.model import FractionalLogit
from geoagg.models.joined.parts import Part
from geoagg.models.joined.poisson import PoissonRegression
from geoagg.models.joined.results import CountResults, JoinedResults
from geoagg.models.shares.inputs import check_size
from geoagg.models.shares.results import ShareResults
from geoagg.models.spatial.model import SpatialLogit
from geoagg.models.start.results import StartResults
from geoagg.models.start.transitions import Transitions
from geoagg.progress import advance

_SPATIAL = {"blend": Blend, "spatial": SpatialLogit}
_LIGHT_RIDGE = 0.01
# How far counts' ceiling lies above their highest rate, in the linear model and in the spatial
# ones. The logit differs from a log link by the inverse.
_HEADROOM = 1e8, 1e4


@dataclass(frozen=True, eq=False)
class Stage:
    """One fit and its maps. A run has one stage, or in a series one for each year."""

    prepared: Prepared
    fit: ShareResults
    maps: Maps

    @classmethod
    def of(cls, prepared: Prepared) -> Self:
        job = prepared.inputs.job
        fit = fit_model(prepared.whole, job.chosen_model, job.formula, job.seed)
        if labels := prepared.inputs.labels:
            latest = prepared.of_year(prepared.years[-1])
            fit = labels.improve(latest.calibrate(fit, job.calibrate), latest.ds)
        maps = {
            year: prepared.of_year(year).calibrate(fit, job.calibrate) for year in prepared.years
        }
        return cls(prepared, fit, maps)


def fit_model(problem: Problem, model: str, formula: str | None, seed: int = 0) -> ShareResults:
    """Fit "blend", "spatial", "linear" or "averaged". With no formula, every layer is used."""
    advance("Fitting")
    if problem.start:
        return _fit_from_start(problem, problem.start, model, formula, seed)
    if not problem.parts:
        return _fit_logit(problem, model, formula, seed, FractionalLogit)
    is_count = problem.parts[0].is_unbounded
    fits = {}
    linear = PoissonRegression if is_count else FractionalLogit
    # Every part's fit is kept, so they share the memory.
    with dask.config.set({"geoagg.memory": memory_budget() // len(problem.parts)}):
        for planned in problem.parts:
            part, own = _of_part(problem, planned, _HEADROOM[model in _SPATIAL])
            fits[part] = _fit_logit(own, model, formula, seed, linear)
            check_size(len(problem.shares.columns), len(fits[part].predictor.design.terms))
    return (CountResults if is_count else JoinedResults)(fits, list(problem.shares))


def _fit_from_start(
    problem: Problem, start: Start, model: str, formula: str | None, seed: int
) -> StartResults:
    """The transitions come first. The model then fits the members' parts, with those as offsets."""
    observations = Observations.of(problem.shares, problem.ds.indexes["unit_id"], problem.pools)
    transitions = Transitions.learn(problem.ds, observations, start.rules, start.flows)
    if transitions.layers:
        note(
            "No one table of transitions leads from the earlier map to the figures, so it is "
            + ("trusted only in part." if formula else "trusted in part, and used as layers too.")
        )
    offset = {name: offset_name(name) for name in transitions.classes[1:]}
    parts = replace(
        problem, ds=cached_split(problem.ds, transitions).parts, offset=offset, start=None
    )
    return StartResults(fit_model(parts, model, formula, seed), transitions, list(problem.offset))


def _fit_logit(
    problem: Problem,
    model: str,
    formula: str | None,
    seed: int,
    kind_of_linear: type[FractionalLogit],
) -> ShareResults:
    ds = problem.ds
    shares = problem.shares
    has_years = ds.indexes["unit_id"].nlevels > 1
    if formula is not None and has_years and "year" not in parse_formula(formula).variables:
        formula = f"{formula} + C(year)"
    if kind := _SPATIAL.get(model):
        return kind(formula, ds, shares, pools=problem.pools, offset=problem.offset).fit(seed=seed)

    layers = layer_names(ds)
    categories = [name for name in layers if is_categorical(ds[name])]
    marked = [] if "C" in layers else categories  # a layer C would hide C(), which is optional
    terms = [f"C({quote(name)})" if name in marked else quote(name) for name in layers]
    text = formula or " + ".join(terms) or "1"
    linear = kind_of_linear(text, ds, shares, pools=problem.pools, offset=problem.offset)
    method = "averaged" if model == "averaged" else "exact"
    if formula is not None:
        return linear.fit(method=method)
    if set(categories) - {"year"}:
        note("The fit has a light ridge, in case a category lacks a class. --formula fits without.")
    elif fit := _plain_fit(linear, method):
        return fit
    return linear.fit(method=method, ridge=_LIGHT_RIDGE)


def _of_part(problem: Problem, part: Part, headroom: float) -> tuple[Part, Problem]:
    """The part with a ceiling, and its classes as shares of their room."""
    ds = problem.ds
    ids = problem.ds.indexes["unit_id"]
    land, scaled = part.sizes(ds)
    fitted, scaled = part.with_some_room(land, scaled)
    figures = partial(part.figures, problem.shares, problem.pools, ids, land)
    if part.is_unbounded:
        rates, pools = figures(scaled)
        part = part.under_ceiling(np.r_[rates[part.name], [pool.share for pool in pools]], headroom)
    shares, pools = figures(scaled * part.ceiling)
    offset = {name: value for name, value in problem.offset.items() if name in part.classes}
    ds = ds.drop_vars(set(problem.offset.values()) - set(offset.values()))
    ds = replace(fitted, ceiling=part.ceiling).members(ds)
    return part, replace(problem, ds=ds, shares=shares, pools=pools, offset=offset, parts=())


def _plain_fit(model: FractionalLogit, method: str) -> ShareResults | None:
    """The published estimator, or None with a warning if these layers do not determine it."""
    try:
        with recording(silent=True) as said:
            fit = model.fit(method=method)
    except EstimationError as error:
        reason = str(error)
    else:
        if fit.converged:
            said.repeat()
            return fit
        reason = said.warnings[0]
    warn(f"{reason} Meanwhile, a light ridge keeps this fit finite.")
    return None

"""Fit a model to members and their figures: one logit for each domain."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import xarray as xr

from geoagg.adapters.years import join_years
from geoagg.errors import EstimationError, note, recording, warn
from geoagg.estimation.formula import parse_formula, quote
from geoagg.io.store.members import keep_members
from geoagg.jobs.layers import layer_names, offsets_in
from geoagg.members import Year, is_categorical
from geoagg.models.blend.model import Blend
from geoagg.models.domains.domain import Domain, Figures
from geoagg.models.domains.fitting import LINEAR_HEADROOM, SPATIAL_HEADROOM, fit_domains
from geoagg.models.fit import Fit
from geoagg.models.fractional.model import FractionalLogit
from geoagg.models.quantity import Quantity
from geoagg.models.shares.results import ShareResults
from geoagg.models.spatial.model import SpatialLogit
from geoagg.progress import advance

_SPATIAL = {"blend": Blend, "spatial": SpatialLogit}
_LIGHT_RIDGE = 0.01


@dataclass(frozen=True, eq=False)
class Problem:
    """What a model is fitted to, or a map calibrated to."""

    ds: xr.Dataset
    figures: Figures
    quantity: Quantity
    domains: tuple[Domain, ...]
    to_fit: Figures  # the same with any stand-ins, which only the fit sees

    @classmethod
    def of_years(cls, years: Mapping[Year, Self]) -> Self:
        """Join the years' problems, with a unit for each place and year."""
        if None in years:
            return years[None]
        return replace(
            next(iter(years.values())),
            ds=join_years({year: own.ds for year, own in years.items() if year}),
            figures=Figures.of_years({year: own.figures for year, own in years.items()}),
            to_fit=Figures.of_years({year: own.to_fit for year, own in years.items()}),
        )


def fit_model(problem: Problem, model: str, formula: str | None, seed: int = 0) -> Fit:
    """Fit "blend", "spatial", "linear" or "averaged". With no formula, every layer is used."""
    advance("Fitting")
    figures = replace(problem.to_fit, flows=problem.figures.flows)
    offsets = offsets_in(problem.ds)
    logits = fit_domains(
        problem.ds,
        figures,
        problem.domains,
        partial(_fit_logit, model=model, formula=formula, seed=seed, quantity=problem.quantity),
        offsets=offsets,
        headroom=SPATIAL_HEADROOM if model in _SPATIAL else LINEAR_HEADROOM,
        keep=keep_members,
    )
    return Fit(problem.quantity, logits, list(figures.table), offsets)


def _fit_logit(
    ds: xr.Dataset, figures: Figures, model: str, formula: str | None, seed: int, quantity: Quantity
) -> ShareResults:
    """Fit one ordinary logit, whose figures are shares of these members."""
    has_years = ds.indexes["unit_id"].nlevels > 1
    if formula is not None and has_years and "year" not in parse_formula(formula).variables:
        formula = f"{formula} + C(year)"
    data = ds, figures.table
    offset = offsets_in(ds)
    if kind := _SPATIAL.get(model):
        return kind(formula, *data, pools=figures.pools, offset=offset).fit(seed=seed)

    layers = layer_names(ds)
    categories = [name for name in layers if is_categorical(ds[name])]
    marked = [] if "C" in layers else categories  # a layer C would hide C(), which is optional
    terms = [f"C({quote(name)})" if name in marked else quote(name) for name in layers]
    text = formula or " + ".join(terms) or "1"
    linear = quantity.linear_model(text, *data, pools=figures.pools, offset=offset)
    method = "averaged" if model == "averaged" else "exact"
    if formula is not None:
        return linear.fit(method=method)
    if set(categories) - {"year"}:
        note("The fit has a light ridge, in case a category lacks a class. --formula turns it off.")
    elif fit := _fit_without_ridge(linear, method):
        return fit
    return linear.fit(method=method, ridge=_LIGHT_RIDGE)


def _fit_without_ridge(model: FractionalLogit, method: str) -> ShareResults | None:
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

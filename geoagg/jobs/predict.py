"""A fitted model applied to other rasters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from rasterio.transform import array_bounds

from geoagg.adapters.layers import describe_layers, grid_of
from geoagg.adapters.losses import area_report, warn_of_losses
from geoagg.adapters.years import stack_years
from geoagg.errors import InputError, listing, note, warn
from geoagg.estimation.design import Design
from geoagg.estimation.results import Results
from geoagg.grid.grid import Grid
from geoagg.io.store.members import cache_members
from geoagg.io.store.models import load_model
from geoagg.jobs.cell_tables import rasters_of
from geoagg.jobs.ids import with_id
from geoagg.jobs.inputs import as_layer, as_units, layer_arguments, local_source
from geoagg.jobs.layers import describe_members, lay_over, layer_names, offsets_in, with_offsets
from geoagg.jobs.prediction import Prediction, check_apart_from_model
from geoagg.jobs.room import check_room
from geoagg.jobs.runner import running, staged_run
from geoagg.jobs.start import EarlierMap, check_rule, for_saved_fit, with_closed
from geoagg.jobs.years import YEAR, has_year, in_year
from geoagg.maps.rasters import exposure_of, rates_of
from geoagg.maps.unit_means import sum_by_unit
from geoagg.models.domains.by_origin import ByOrigin
from geoagg.models.domains.domain import Domain
from geoagg.models.fit import Fit
from geoagg.models.interface import Predictor
from geoagg.models.shares.results import ShareResults
from geoagg.settings.sources import Input
from geoagg.settings.table import Destination, OptionalDestination, PredictJob


def run_predict(job: PredictJob, to: OptionalDestination) -> Prediction:
    """Apply a model, and write its map if there is a folder. Nothing is calibrated."""
    fit = _model_of(job)
    if to.out is None:
        with running(job):
            return _predicted(fit, job)
    check_apart_from_model(job, to.out)
    with staged_run(job, Destination(out=to.out, overwrite=to.overwrite)) as runner:
        return _predicted(fit, job).written_by(runner)


def _model_of(job: PredictJob) -> Any:
    """The job's fit, which must be one that predicts on rasters."""
    given = local_source(job.model)
    fit = load_model(given) if isinstance(given, str) else given
    if not isinstance(fit, Results):
        raise InputError(
            f"model is a {type(fit).__name__}, but must be a fit, such as run.fit, or a path."
        )
    if not hasattr(fit, "predictor"):
        holder = f"{job.model} holds" if isinstance(given, str) else "This is"
        raise InputError(f"{holder} a {fit.title.lower()}, which does not predict on rasters.")
    return Fit.of(fit) if isinstance(fit, ShareResults) else fit


def _predicted(fit: Any, given: PredictJob) -> Prediction:
    """Read the rasters through, and make the lazy map on them."""
    job = given
    if is_dated := has_year(job):
        if job.year is None:
            raise InputError(f"A raster is named with {YEAR}. Give --year.")
        job = in_year(job, job.year)
    predictor = fit.predictor
    fit = _with_rules(fit, job)
    domains = list(getattr(fit, "logits", ()))
    ds = _overlay(_with_categories(job, predictor.design), domains)
    check_room(domains, ds)
    ds = ds.drop_vars(set(layer_names(ds)) - set(predictor.variables))
    facts = describe_members(ds)
    ds = cache_members(ds)
    if job.units is not None:
        warn_of_losses(area_report(ds))
    if job.start:
        ds = for_saved_fit(ds, domains, has_units=job.units is not None)
    if not predictor.accepts_new_levels:
        ds = _without_unknown_categories(ds, predictor.design)
    others = {}
    if predictor.classes:
        ds = _as_in_fit(ds, predictor, job.year, is_dated)
        others["outside_range"] = fit.outside_range(ds)
        facts["outside_range"] = _fraction_outside(others["outside_range"])
    else:
        ds = _without_classes(ds, predictor, job)
    if predictor.unit_effects is not None:
        _tell_of_unit_effects(predictor, ds, job)
    values = fit.predict(ds)
    if job.exposure:
        others["rates"] = rates_of(values, exposure_of(fit, ds))
    return Prediction(None, facts, _rasters={predictor.output: values} | others, _ds=ds, _job=given)


def _overlay(job: PredictJob, domains: Sequence[Domain]) -> xr.Dataset:
    """The members of the given polygons, or else of the whole grid."""
    if job.units:
        units, id = with_id(job.units, job.id)
        sampler, ds = lay_over(job, as_units(units, id), id)
        sampler.overlay.warn_of_absent_units()
    else:
        described = describe_layers(*layer_arguments(job.rasters, job.categorical))
        if not (job.grid or described or job.start):
            raise InputError("There is no raster. Give the model's layers with --raster.")
        is_first = described and job.grid is None
        grid = described[0].grid if is_first else grid_of(as_layer(job.grid or job.start))
        sampler, ds = lay_over(
            job, _outline(grid), "id", None if job.resolution or job.crs else grid
        )
    earlier = EarlierMap.of(job, [name for domain in domains for name in domain.classes])
    return earlier.laid_on(with_closed(ds, job, sampler), sampler, domains) if earlier else ds


def _with_rules(fit: Any, job: PredictJob) -> Any:
    """The fit with the job's rules added. It needs an earlier map if it had one, and only then."""
    logits = {d: own for d, own in getattr(fit, "logits", {}).items() if isinstance(d, ByOrigin)}
    if bool(logits) == (job.start is None):
        raise InputError(
            "The model was fitted without an earlier map. Leave out --start."
            if job.start
            else "The model was fitted from an earlier map. Give one with --start."
        )
    if not logits:
        return fit
    for rule in (*job.rule_out, *job.rule_out_in):
        check_rule(rule, [(d.transitions.origins, d.transitions.classes) for d in logits])
    return fit.with_logits(
        {replace(d, rules=(*d.rules, *job.rule_out)): own for d, own in logits.items()}
    )


def _with_categories(job: PredictJob, design: Design) -> PredictJob:
    """The job, with each layer that the fit took for categories declared so."""
    names = {layer.name for layer in describe_layers(*layer_arguments(rasters_of(job)))}
    declared = [Input(None, name=name) for name in design.declared if name in names]
    return replace(job, categorical=[*job.categorical, *declared])


def _without_unknown_categories(ds: xr.Dataset, design: Design) -> xr.Dataset:
    """Leave blank the land of categories that the fit never saw, which a wider map often has."""
    for name in (name for name in design.levels if name in ds):
        layer = ds[name].variable
        area = ds["area"].variable
        known = [*design.levels[name], *design.merged.get(name, ())]
        codes = pd.to_numeric(np.array(known, object), errors="coerce").astype(layer.dtype)
        is_new = layer.notnull() & ~ds[name].isin(codes).variable
        if (lost := float((area * is_new).sum())) > 0:
            warn(
                f"{lost / float(area.sum()):.1%} of the area is left blank, because {name} has a "
                f"category there that the fit never saw. It knows {listing(known, 20)}."
            )
            ds = ds.assign({name: ds[name].copy(data=layer.where(~is_new).data)})
    return ds


def _as_in_fit(
    ds: xr.Dataset, predictor: Predictor, year: int | None, is_dated: bool
) -> xr.Dataset:
    """The members with the offsets and the year that the fit reads."""
    ds = with_offsets(ds, predictor.classes)
    if differing := predictor.offset_of.keys() ^ offsets_in(ds).keys():
        raise InputError(
            f"The fit and this command differ in whether {listing(differing)} has a prior or an "
            "exclusion. Give --prior and --exclude for the same classes as in the fit."
        )
    years = [] if "year" in ds else predictor.design.levels.get("year", [])
    if not years and is_dated:
        return ds
    if year not in (years or [None]):
        raise InputError(
            f"The model was fitted to the years {listing(years, 20)}. Choose one with --year."
            if years
            else "The model does not tell years apart. Leave out --year."
        )
    return ds if year is None else stack_years(ds, [year])


def _without_classes(ds: xr.Dataset, predictor: Predictor, job: PredictJob) -> xr.Dataset:
    """The members for a model of one probability, which reads the year as any variable."""
    if job.prior or job.exclude:
        raise InputError(
            "The model has no classes. Leave out --prior and --exclude, or use --mask."
        )
    if "year" not in predictor.variables or "year" in ds:
        return ds
    if job.year is None:
        raise InputError("The model tells years apart. Choose one with --year.")
    return ds.assign(year=job.year)


def _tell_of_unit_effects(predictor: Predictor, ds: xr.Dataset, job: PredictJob) -> None:
    if job.units is None:
        note("The map shows the layers alone. Give --units and --id to add the unit effects.")
    else:
        known = np.any(predictor.effects_of(ds.indexes["unit_id"]), axis=1)
        note(f"The fitted unit effects apply in {known.sum():,} of {len(known):,} units, by id.")


def _fraction_outside(flags: xr.DataArray) -> float:
    """The fraction of the area that has a layer beyond what the fit saw, with a warning."""
    area, outside = sum_by_unit(flags.expand_dims("class"), flags["unit"]).sum()
    if not area:
        raise InputError("No cell has a value for every layer. Do the rasters overlap?")
    if (fraction := float(outside / area)) > 0.01:
        warn(
            f"{fraction:.1%} of the area has a layer beyond what the fit saw: "
            "see the raster outside_range."
        )
    return fraction


def _outline(grid: Grid) -> gpd.GeoDataFrame:
    box = shapely.box(*array_bounds(*grid.shape, grid.transform))
    outline = shapely.segmentize(box, box.length / 400)
    return gpd.GeoDataFrame({"id": ["the grid"]}, geometry=[outline], crs=grid.crs)

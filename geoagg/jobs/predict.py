"""A saved model applied to other rasters."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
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
from geoagg.grid.grid import Grid
from geoagg.io.staging.checks import absolute
from geoagg.io.store.members import cache_members
from geoagg.io.store.models import load_model
from geoagg.io.writers.geotiff import write_geotiff, write_geotiff_and_sum
from geoagg.io.writers.qgis import write_qgis_style
from geoagg.jobs.cell_tables import rasters_of
from geoagg.jobs.inputs import as_layer, as_units, layer_arguments, local_source
from geoagg.jobs.layers import describe_members, lay_over, layer_names, offsets_in, with_offsets
from geoagg.jobs.room import check_room
from geoagg.jobs.runner import staged_run
from geoagg.jobs.start import EarlierMap, check_rule, for_saved_fit, with_closed
from geoagg.jobs.years import YEAR, has_year, in_year
from geoagg.maps.rasters import exposure_of, rates_of
from geoagg.members import SUMMED
from geoagg.models.domains.by_origin import ByOrigin
from geoagg.models.domains.domain import Domain
from geoagg.models.fit import Fit
from geoagg.models.interface import Predictor
from geoagg.models.shares.results import ShareResults
from geoagg.settings.sources import Input
from geoagg.settings.table import Destination, PredictJob


def run_predict(job: PredictJob, to: Destination) -> dict[str, Any]:
    """Write a saved model's predictions. There are no statistics, so nothing is calibrated."""
    path = local_source(job.model)
    fit = load_model(path)
    fit = Fit.of(fit) if isinstance(fit, ShareResults) else fit
    if not hasattr(fit, "predictor"):
        raise InputError(
            f"{job.model} holds a {fit.title.lower()}, which does not predict on rasters."
        )
    predictor = fit.predictor
    if absolute(path).parent == absolute(to.out):
        raise InputError(
            f"{to.out} holds the fit, whose files would be lost. Choose another --out."
        )
    with staged_run(job, to) as runner:
        if is_dated := has_year(job):
            if job.year is None:
                raise InputError(f"A raster is named with {YEAR}. Give --year.")
            job = in_year(job, job.year)
        fit = _with_rules(fit, job)
        domains = list(getattr(fit, "logits", ()))
        ds = _overlay(_with_categories(job, predictor.design), domains)
        check_room(domains, ds)
        ds = ds.drop_vars(set(layer_names(ds)) - set(predictor.variables))
        facts = describe_members(ds)
        ds = cache_members(ds)
        folder = runner.folder
        if job.units is not None:
            warn_of_losses(area_report(ds))
        if job.start:
            ds = for_saved_fit(ds, domains, has_units=job.units is not None)
        if not predictor.accepts_new_levels:
            ds = _without_unknown_categories(ds, predictor.design)
        if predictor.classes:
            ds = _as_in_fit(ds, predictor, job.year, is_dated)
            facts["outside_range"] = _write_flags(fit.outside_range(ds), folder)
        else:
            ds = _without_classes(ds, predictor, job)
        if predictor.unit_effects is not None:
            _tell_of_unit_effects(predictor, ds, job)
        output = folder / f"{predictor.output}.tif"
        write_geotiff(prediction := fit.predict(ds), output, area_path=folder / "area.tif")
        write_qgis_style(output, is_fraction=not SUMMED.keys() <= prediction.coords.keys())
        if job.exposure:
            write_geotiff(rates_of(prediction, exposure_of(fit, ds)), folder / "rates.tif")
            write_qgis_style(folder / "rates.tif", is_fraction=False)
        return facts | runner.written()


def _overlay(job: PredictJob, domains: Sequence[Domain]) -> xr.Dataset:
    """The members of the given polygons, or else of the whole grid."""
    if job.units and job.id:
        sampler, ds = lay_over(job, as_units(job.units, job.id), job.id)
        sampler.overlay.warn_of_absent_units()
    else:
        described = describe_layers(*layer_arguments(job.rasters, job.categorical))
        if not (job.grid or described or job.start):
            raise InputError("There is no raster. Give the model's layers with --raster.")
        is_first = described and job.grid is None
        grid = described[0].grid if is_first else grid_of(as_layer(job.grid or job.start))
        sampler, ds = lay_over(job, _outline(grid), "id", grid)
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


def _write_flags(outside: xr.DataArray, folder: Path) -> float:
    """Write outside_range.tif, and return the fraction of the area that it flags."""
    sums = write_geotiff_and_sum(outside, folder / "outside_range.tif")
    if not sums.area.sum():
        raise InputError("No cell has a value for every layer. Do the rasters overlap?")
    if (fraction := float(sums.amounts.sum() / sums.area.sum())) > 0.01:
        warn(
            f"{fraction:.1%} of the area has a layer beyond what the fit saw: "
            "see outside_range.tif."
        )
    return fraction


def _outline(grid: Grid) -> gpd.GeoDataFrame:
    box = shapely.box(*array_bounds(*grid.shape, grid.transform))
    outline = shapely.segmentize(box, box.length / 400)
    return gpd.GeoDataFrame({"id": ["the grid"]}, geometry=[outline], crs=grid.crs)

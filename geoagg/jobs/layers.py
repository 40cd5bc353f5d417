"""A job's rasters over its polygons: the layers, and the priors and references beside them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import geopandas as gpd
import xarray as xr

from geoagg.adapters.layers import describe_layers
from geoagg.adapters.pixels.overlay import overlay
from geoagg.errors import InputError, listing
from geoagg.grid.crs import crs_name, crs_of
from geoagg.grid.grid import Grid
from geoagg.io.store.members import save_members
from geoagg.jobs.cell_tables import rasters_of, without_unit_columns
from geoagg.jobs.inputs import as_layer, as_units, layer_arguments
from geoagg.jobs.room import with_room
from geoagg.members import covariates, is_categorical, offset_name
from geoagg.models.shares.inputs import prior_offset
from geoagg.settings.sources import Input
from geoagg.settings.table import Destination, LayerSettings, OverlayJob


def run_overlay(job: OverlayJob, to: Destination) -> dict[str, Any]:
    """Save the members for many fits. The store stages itself, so that it can be resumed."""
    ds = overlay_layers(job, as_units(job.units, job.id), job.id)
    ds = without_unit_columns(ds, job, job.id)
    save_members(ds, to.out, overwrite=to.overwrite)
    return {"units": ds.sizes["unit_id"]} | describe_members(ds) | {"out": str(to.out)}


def overlay_layers(
    job: LayerSettings, polygons: gpd.GeoDataFrame, id: str, grid: Grid | None = None
) -> xr.Dataset:
    """The lazy members, with a variable `offset_name(class)` for each prior or exclusion."""
    layers, names = layer_arguments(rasters_of(job), job.categorical)
    if not (grid or job.grid or layers):
        raise InputError("There is no raster. Give --raster, or --grid for a map without layers.")
    extras = {
        f"{kind}:{name}": replace(one_layer(source, f"--{kind} {name}", band=name), role=role)
        for kind, role in (("prior", "prior"), ("exclude", "exclusion"))
        for name, source in getattr(job, kind).items()
    }
    options = {"mask": as_layer(job.mask), "categorical": names, "fill_gaps": job.fill_gaps}
    ds = overlay([*layers, extras], polygons, id, grid or as_layer(job.grid), **options)
    offsets = {
        offset_name(name): prior_offset(ds.get(f"prior:{name}"), exclude=ds.get(f"exclude:{name}"))
        for name in {**job.prior, **job.exclude}
    }
    return with_room(ds.drop_vars(extras).assign(offsets), job, polygons, id)


def one_layer(source: Input, role: str, categorical: bool = False, band: str = "") -> Any:
    """A raster that must have a single band, or else one that is described as `band`."""
    layer = as_layer(source, categorical)
    if len(bands := describe_layers({"band": layer})) == 1:
        return layer
    if len(named := [each for each in bands if each.name == f"band_{band}"]) != 1:
        raise InputError(f"{role} has {len(bands)} bands. Choose one, as in FILE::band=1.")
    is_band = named[0].band.description == band
    return replace(layer, band=band) if is_band else replace(layer, variable=band)


def describe_members(ds: xr.Dataset) -> dict[str, Any]:
    grid = Grid.of(ds)
    return {
        "layers": [name + " (categorical)" * is_categorical(ds[name]) for name in layer_names(ds)],
        "grid": dict(zip(("rows", "columns"), grid.shape, strict=True)),
        "crs": ":".join(crs_of(grid.crs).to_authority() or [crs_name(grid.crs)]),
        "members": ds.sizes["member"],
    }


def layer_names(ds: xr.Dataset) -> list[str]:
    """The covariates that are layers, not offsets."""
    return [name for name in covariates(ds) if not name.startswith(offset_name(""))]


def check_offsets(ds: xr.Dataset, classes: Sequence[str]) -> None:
    if strays := set(covariates(ds)) - {*layer_names(ds), *map(offset_name, classes)}:
        names = sorted(name.removeprefix(offset_name("")) for name in strays)
        raise InputError(
            f"--prior or --exclude names {listing(names)}, but the classes are "
            f"{listing(classes, 20)}. Spell it as one of those."
        )


def with_offsets(ds: xr.Dataset, classes: Sequence[str]) -> tuple[xr.Dataset, dict[str, str]]:
    """Offsets against the base class, `classes[0]`, whose own prior counts against all others."""
    check_offsets(ds, classes)
    base = offset_name(classes[0])
    names = {name: offset_name(name) for name in classes[1:]}
    if base in ds:
        relative = {name: ds.get(name, 0) - ds[base] for name in names.values()}
        ds = ds.assign(relative).drop_vars(base)
    return ds, {name: variable for name, variable in names.items() if variable in ds}

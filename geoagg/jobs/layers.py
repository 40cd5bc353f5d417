"""A job's rasters over its polygons: the layers, and the priors and references beside them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import geopandas as gpd
import xarray as xr

from geoagg.adapters.layers import RasterLayer, describe_layers, grid_of
from geoagg.adapters.pixels.overlay import Overlay
from geoagg.errors import InputError, listing, option, recording, warn
from geoagg.grid.crs import crs_name, crs_of
from geoagg.grid.grid import Grid
from geoagg.grid.ground import cell_size
from geoagg.grid.sized import sized_grid
from geoagg.io.store.members import save_members
from geoagg.jobs.cell_tables import rasters_of, without_unit_columns
from geoagg.jobs.inputs import as_layer, as_units, layer_arguments, names_in_use
from geoagg.jobs.room import with_room
from geoagg.jobs.sampler import OwnSampler, Sampler
from geoagg.members import covariates, is_categorical, offset_name
from geoagg.models.shares.inputs import prior_offset
from geoagg.settings.sources import Input
from geoagg.settings.table import Destination, LayerSettings, OverlayJob

_MUCH_FINER = 4  # times, along a cell's side


def run_overlay(job: OverlayJob, to: Destination) -> dict[str, Any]:
    """Save the members for many fits. The store stages itself, so that it can be resumed."""
    ds = overlay_layers(job, as_units(job.units, job.id), job.id)
    ds = without_unit_columns(ds, job, job.id)
    save_members(ds, to.out, overwrite=to.overwrite)
    return {"units": ds.sizes["unit_id"]} | describe_members(ds) | {"out": str(to.out)}


def overlay_layers(
    job: LayerSettings, polygons: gpd.GeoDataFrame, id: str, grid: Grid | None = None
) -> xr.Dataset:
    """The job's lazy members, with a warning for any unit that has none."""
    sampler, ds = lay_over(job, polygons, id, grid)
    sampler.overlay.warn_of_absent_units()
    return ds


def lay_over(
    job: LayerSettings, polygons: gpd.GeoDataFrame, id: str, grid: Grid | None = None
) -> tuple[OwnSampler, xr.Dataset]:
    """The job's lazy members, and what reads more rasters on them."""
    layers = _layers_of(job)
    first = _earlier_map_alone(job) or layers
    if is_sized := grid is None and bool(job.resolution or job.crs):
        grid = sized_grid(polygons, job.resolution, job.crs, first[0].grid if first else None)
        _warn_if_too_fine(grid, [*layers, *first], job)
    elif not (grid or job.grid or first):
        raise InputError(
            "There is no raster. Give --raster, or --resolution for a map without layers."
        )
    sampler = OwnSampler(
        Overlay.of(polygons, id, grid or as_layer(job.grid), first, is_cropped=is_sized)
    )
    sampler.overlay.warn_of_overlaps()
    return sampler, members_of(job, sampler, layers)


def members_of(
    job: LayerSettings, sampler: OwnSampler, layers: Sequence[RasterLayer] | None = None
) -> xr.Dataset:
    """The members with all the job's rasters. `layers` are its layers, if they are already open."""
    overlay = sampler.overlay
    sampled = overlay.sample(_layers_of(job) if layers is None else layers, job.fill_gaps)
    return with_guides(overlay.members(as_layer(job.mask)).assign(sampled), job, sampler)


def with_guides(ds: xr.Dataset, job: LayerSettings, sampler: Sampler) -> xr.Dataset:
    """Add the rasters that are not layers: priors and exclusions, harvests and exposure.

    A class's prior and exclusion make one variable, `offset_name(class)`.
    """
    rasters = {
        f"{kind}:{name}": replace(
            one_layer(source, option(f"--{kind}", name), band=name), role=role
        )
        for kind, role in (("prior", "prior"), ("exclude", "exclusion"))
        for name, source in getattr(job, kind).items()
    }
    found = xr.Dataset(sampler.sample(rasters, job.fill_gaps) if rasters else {})
    for name in {**job.prior, **job.exclude}:
        offset = prior_offset(found.get(f"prior:{name}"), exclude=found.get(f"exclude:{name}"))
        saved = ds.variables.get(offset_name(name))
        ds = ds.assign(
            {offset_name(name): offset.variable if saved is None else offset.variable + saved}
        )
    return with_room(ds, job, sampler)


def _warn_if_too_fine(grid: Grid, layers: Sequence[RasterLayer], job: LayerSettings) -> None:
    """Say so if no raster has anything like the detail that the grid suggests."""
    others = [getattr(job, "start", None), job.mask, job.exposure, *job.prior.values()]
    grids = [layer.grid for layer in layers] + [grid_of(as_layer(one)) for one in others if one]
    finest = min(map(cell_size, grids), default=0)
    if finest > _MUCH_FINER * cell_size(grid):
        warn(
            f"The grid's cells, of about {cell_size(grid):,.0f} m, are much finer than those of "
            f"every layer, of {finest:,.0f} m or more. The map will be no more detailed than the "
            "layers. Add a finer one, or give a coarser --resolution."
        )


def _layers_of(job: LayerSettings) -> list[RasterLayer]:
    return describe_layers(*layer_arguments(rasters_of(job), job.categorical), names_in_use(job))


def _earlier_map_alone(job: LayerSettings) -> list[RasterLayer]:
    """The earlier map, if the job has no other raster to take its grid from."""
    start = getattr(job, "start", None)
    if start is None or job.grid or job.rasters or job.categorical:
        return []
    with recording(silent=True):  # its values are spoken of once its classes are known
        return describe_layers({"start": as_layer(start)})


def one_layer(source: Input, role: str, categorical: bool = False, band: str = "") -> Any:
    """The raster's only band, or else the one that is described as `band`, as a `Layer`."""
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
    """Refuse a prior or an exclusion for a class that is not one of these."""
    if names := sorted(set(offsets_in(ds)) - set(classes)):
        raise InputError(
            f"--prior or --exclude names {listing(names)}, but the classes are "
            f"{listing(classes, 20)}. Spell it as one of those."
        )


def with_offsets(ds: xr.Dataset, classes: Sequence[str]) -> xr.Dataset:
    """Make the offsets relative to the base class, `classes[0]`, whose own is then dropped."""
    check_offsets(ds, classes)
    base, *others = map(offset_name, classes)
    if base not in ds:
        return ds
    return ds.assign({name: ds.get(name, 0) - ds[base] for name in others}).drop_vars(base)


def offsets_in(ds: xr.Dataset) -> dict[str, str]:
    """The variable that holds the offset, for each class that has one."""
    prefix = offset_name("")
    return {name.removeprefix(prefix): name for name in covariates(ds) if name.startswith(prefix)}

"""Opening what a job's settings name, as the library takes it."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import geopandas as gpd

from geoagg.adapters.layer_options import InMemory, Layer, paths_of
from geoagg.io.catalog.catalog import resolve
from geoagg.io.polygons import read_units
from geoagg.settings.sources import RASTER_OPTIONS, Input


def local_source(given: Input) -> Any:
    """The file, fetched first if it is ``catalog:NAME``; or the object in memory."""
    if isinstance(given.source, tuple):
        return [local_source(tile) for tile in given.tiles()]
    return resolve(given.source).path if given.in_catalog else given.source


def as_units(given: Input, id: str) -> gpd.GeoDataFrame:
    return read_units(local_source(given), id, **given.options)


def as_layer(given: Input | None, categorical: bool = False) -> Any:
    """One raster as `overlay` takes it. None and a `Grid` pass as they are."""
    if given is None:
        return None
    layer = given.source
    options = dict(given.options)
    if given.in_catalog and (entry := resolve(layer).source):
        options = {"band": entry.band, "counts": entry.kind == "counts"} | options
        categorical = categorical or entry.kind == "categorical"
    if isinstance(layer, str | tuple | InMemory):
        layer = Layer(local_source(given), **options)
    elif isinstance(layer, Layer) and options:
        layer = replace(layer, **options)
    if categorical and not (layer.codes or layer.fractions):
        return replace(layer, categorical=True)
    return layer


def layer_arguments(
    rasters: Iterable[Input], categorical: Iterable[Input] = ()
) -> tuple[list[Any], list[str]]:
    """--raster and --categorical as `overlay`'s two arguments."""
    layers = []
    names = []
    for entries, is_categorical in ((rasters, False), (categorical, True)):
        for given in _tiles_joined(entries):
            if given.source is None:
                names.append(str(given.name))
            else:
                layer = as_layer(given, is_categorical)
                layers.append(layer if given.name is None else {given.name: layer})
    return layers, names


def names_in_use(job: Any) -> set[str]:
    """The words of a job's settings that may be the names of layers."""
    texts = [getattr(job, setting, None) or "" for setting in ("formula", "proportional_to")]
    return {*re.findall(r"\w+", " ".join(texts)), *getattr(job, "scenario", ())}


def _tiles_joined(inputs: Iterable[Input]) -> list[Input]:
    """Files that are given one by one, with the same name and options, are a list."""
    alike = defaultdict(list)
    for given in inputs:
        is_named_file = given.name and isinstance(given.source, str | tuple)
        alike[(given.name, repr(given.options)) if is_named_file else given].append(given)
    return [Input.joined(tiles) for tiles in alike.values()]


def as_written(given: Input) -> Input:
    """A `Layer` of a file as a command would name it, but for `categorical`."""
    layer = given.source
    if not isinstance(layer, Layer) or isinstance(layer.source, InMemory):
        return given
    options = {key: getattr(layer, key) for key in RASTER_OPTIONS}
    stated = {key: value for key, value in options.items() if not (value is None or value is False)}
    return Input.joined([Input(path, stated, given.name) for path in paths_of(layer)])

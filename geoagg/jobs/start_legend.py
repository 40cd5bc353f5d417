"""Which class each band or code of an earlier map stands for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from geoagg.adapters.layer_options import Layer
from geoagg.adapters.layers import RasterLayer, describe_layers
from geoagg.errors import InputError, counted, listing, note, option
from geoagg.io.rasters.legends import held_values
from geoagg.io.tables.cells import cell_text, column_key, similar_names
from geoagg.jobs.inputs import as_layer
from geoagg.limits import MAX_CLASSES
from geoagg.members import OTHER
from geoagg.settings.sources import RASTER_OPTIONS
from geoagg.settings.table import StartSettings
from geoagg.statistics.names import class_called

_MOST_BARE_CODES = 50  # more are likelier to be a quantity


def legend_of(job: StartSettings, classes: Sequence[str]) -> tuple[Layer, list[str]]:
    """The earlier map as layers of fractions, and the class of each."""
    layer = as_layer(job.start)
    groups = job.start_class
    if not isinstance(layer, Layer):
        raise InputError(f"--start must be a raster, not {type(layer).__name__}.")
    bands = describe_layers({"start": layer})
    if layer.fractions:
        return layer, _classes_of([cell_text(code) for code in layer.fractions], groups, classes)
    if layer.codes or len(bands) > 1 or not _holds_codes(layer, bands[0]):
        names = [band.band.description or f"band {band.band.index + 1}" for band in bands]
        if layer.codes or not bands[0].band.description:
            names = _names_of_bare_bands(names, bands, classes, groups)
        return replace(layer, role="prior"), _classes_of(names, groups, classes)
    if groups:
        listed = [(name, cell_text(code)) for name, codes in groups.items() for code in codes]
        codes = RASTER_OPTIONS["codes"](",".join(code for _, code in listed))
        _check_once([code for _, code in listed])
        return replace(layer, fractions=codes), [
            class_called(name, [*classes, OTHER]) for name, _ in listed
        ]
    codes, names = _codes_in(bands[0], classes)
    return replace(layer, fractions=codes), _classes_of(names, {}, classes)


def _holds_codes(layer: Layer, band: RasterLayer) -> bool:
    """Whether a band holds class codes: whole numbers, and not just 0 and 1."""
    if layer.categorical or band.raster.attribute_table(band.band) is not None:
        return True
    values = held_values(band.raster, band.band, most=MAX_CLASSES)
    return bool((values > 1).any() and (values % 1 == 0).all())


def _names_of_bare_bands(
    names: list[str],
    bands: Sequence[RasterLayer],
    classes: Sequence[str],
    groups: Mapping[str, Sequence[Any]],
) -> list[str]:
    """Names for bands that have no description. A lone band is the table's lone class."""
    variables = [band.raster.variable or "" for band in bands]
    entries = [cell_text(entry) for listed in groups.values() for entry in listed]
    if entries and all(similar_names(variables, entry) for entry in entries):
        return variables
    if groups:
        return [str(at + 1) for at in range(len(bands))]
    if len(bands) == len(classes) == 1:
        note(f"--start names no class, so it is read as the earlier share of {classes[0]}.")
        return list(classes)
    return [band.raster.variable or name for band, name in zip(bands, names, strict=True)]


def _codes_in(band: RasterLayer, classes: Sequence[str]) -> tuple[list[Any], list[str]]:
    """The codes that cells hold, named by the column of the attribute table that fits best."""
    codes = held_values(band.raster, band.band, most=MAX_CLASSES).tolist()
    table = band.raster.attribute_table(band.band)
    bare = [cell_text(code) for code in codes]
    texts = pd.DataFrame() if table is None else table.select_dtypes(exclude="number")
    if texts.columns.empty:
        if len(codes) > _MOST_BARE_CODES:
            raise InputError(
                f"--start holds over {_MOST_BARE_CODES} whole numbers, up to {max(codes):g}. "
                "If they are percentages, divide them by 100. If they are class codes, name or "
                "group those that matter, as in --start-class forest=41,42,43."
            )
        return codes, bare
    texts = texts[~texts.index.duplicated()].reindex(codes).map(cell_text)
    matches = texts.map(lambda name: class_called(name, [*classes, OTHER]) in classes).sum()
    return codes, [name or code for name, code in zip(texts[matches.idxmax()], bare, strict=True)]


def _classes_of(
    names: Sequence[str], groups: Mapping[str, Sequence[Any]], classes: Sequence[str]
) -> list[str]:
    """The class of each band or code: its group's, or else its own name as the table spells it."""
    group_of: dict[str, str] = {}
    _check_once([column_key(cell_text(entry)) for listed in groups.values() for entry in listed])
    for group, listed in groups.items():
        for entry in map(cell_text, listed):
            if not (found := similar_names(names, entry)):
                raise InputError(
                    f"{option('--start-class', group)} names {entry!r}, "
                    f"but --start has {listing(names, 20)}."
                )
            group_of |= dict.fromkeys(found, group)
    called = [class_called(group_of.get(name, name), [*classes, OTHER]) for name in names]
    if lacking := [name for name in classes if name not in called]:
        note(
            f"The earlier map, of {listing(dict.fromkeys(called), 12)}, lacks "
            f"{counted(len(lacking), 'class', 'classes')} of the table: {listing(lacking, 12)}. "
            "Where those lie is learned from the figures, and they have no gain or loss. If it has "
            "them under other names or codes, say so with --start-class NAME=A,B."
        )
    return called


def _check_once(entries: Sequence[str]) -> None:
    if twice := [entry for entry in dict.fromkeys(entries) if entries.count(entry) > 1]:
        raise InputError(f"--start-class lists {listing(twice)} twice. Give each to one class.")

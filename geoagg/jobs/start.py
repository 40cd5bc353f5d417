"""The earlier map that a job begins from, laid on its members with the rules for its change."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.adapters.layer_options import Layer
from geoagg.adapters.layers import RasterLayer, describe_layers
from geoagg.adapters.pixels.overlay import NO_MEMBERS, overlay
from geoagg.errors import InputError, counted, listing, note, recording, warn
from geoagg.estimation.chunks import map_rows
from geoagg.grid.grid import Grid
from geoagg.grid.neighbours import surroundings
from geoagg.io.rasters.legends import held_values
from geoagg.io.store.members import cache_members
from geoagg.io.tables.cells import cell_text, column_key, similar_names
from geoagg.io.tables.measures import subject
from geoagg.jobs.inputs import as_layer
from geoagg.jobs.layers import one_layer
from geoagg.limits import MAX_CLASSES
from geoagg.members import OTHER, covariates
from geoagg.models.shares.inputs import prior_offset
from geoagg.models.start.origins import (
    CLOSED,
    NEAR,
    START,
    UNKNOWN,
    origins_of,
    parse_rule,
    start_areas,
    with_prefix,
)
from geoagg.models.start.results import StartResults, transitions_of
from geoagg.settings.sources import RASTER_OPTIONS, Input
from geoagg.settings.table import StartSettings

_MOST_BARE_CODES = 50  # more are likelier to be a quantity
_ROUNDING = 0.02  # by which shares may pass 1, as whole percentages do
_NEGLIGIBLE = 1e-6
_MUCH_MISSING = 0.02


def with_start(
    ds: xr.Dataset, job: Any, polygons: gpd.GeoDataFrame, id: str, classes: Sequence[str]
) -> xr.Dataset:
    """Add the job's earlier map, under the names of `classes` where it has them."""
    if job.start is None:
        return ds
    layer, names = _legend(job, classes)
    if UNKNOWN in names or len(set(names)) > MAX_CLASSES:
        raise InputError(
            f"--start has the classes {listing(dict.fromkeys(names))}, but may have up to "
            f"{MAX_CLASSES}, and none called {UNKNOWN!r}. Group them with --start-class NAME=A,B."
        )
    with recording(silent=True) as said:
        own = overlay({"start": layer}, polygons, id, Grid.of(ds), fill_gaps=job.fill_gaps)
    said.warnings = [text for text in said.warnings if not text.startswith(NO_MEMBERS)]
    said.repeat()
    bands = [own[name].variable for name in covariates(own)]
    return with_origins(ds, bands, names)


def with_origins(ds: xr.Dataset, bands: Sequence[xr.Variable], names: Sequence[str]) -> xr.Dataset:
    """Replace the earlier map. Bands with one name are added up, and what all leave is `other`."""
    origins = [*(name for name in dict.fromkeys(names) if name != OTHER), OTHER]
    arrays = {str(at): band.data for at, band in enumerate(bands)}
    belongs = np.array([[name == origin for origin in origins] for name in names], np.float32)
    held = map_rows(_as_fractions, arrays, belongs, tail=(len(origins),), dtype=np.float32)
    coords = {START + name: ("member", held[:, o]) for o, name in enumerate(origins)}
    return ds.drop_vars(with_prefix(ds, START, NEAR)).assign_coords(coords)


def with_closed(
    ds: xr.Dataset, job: StartSettings, polygons: gpd.GeoDataFrame, id: str
) -> xr.Dataset:
    """Add the rasters that say where transitions are ruled out."""
    for rule, source in job.rule_out_in.items():
        layer = replace(one_layer(source, f"--rule-out-in {rule}"), role="exclusion")
        with recording(silent=True):
            closed = overlay({"closed": layer}, polygons, id, Grid.of(ds))["closed"]
        ds = ds.assign_coords({CLOSED + rule: prior_offset(exclude=closed).variable})
    return ds


def with_surroundings(ds: xr.Dataset, memory: int | str | None = None) -> xr.Dataset:
    """Add what the earlier map has around each member, and compute the members."""
    near = surroundings(ds, with_prefix(ds, START))
    coords = {NEAR + name: values for name, values in zip(origins_of(ds), near, strict=True)}
    return cache_members(ds.assign_coords(coords), memory=memory)


def on_grid_of_start(job: Any, polygons: gpd.GeoDataFrame, id: str) -> Any:
    """A job with no other raster works on the earlier map's cells."""
    if job.start is None or job.grid or job.rasters or job.categorical:
        return job
    with recording(silent=True):
        return replace(
            job, grid=Input(Grid.of(overlay({"start": as_layer(job.start)}, polygons, id)))
        )


def for_saved_fit(ds: xr.Dataset, fit: StartResults, has_units: bool) -> xr.Dataset:
    """The members of another earlier map, whose classes must be those that the fit knows."""
    known = transitions_of(fit)
    areas = start_areas(ds)
    new = areas.drop(columns=[*known.origins, UNKNOWN], errors="ignore").sum()
    lacking = [name for name in known.origins if name not in areas]
    if new.any() and (lacking or new.sum() > _MUCH_MISSING * areas.to_numpy().sum()):
        raise InputError(
            f"--start has {listing(new.index[new > 0], 20)}, but the model began from a map of "
            f"{listing(known.origins, 20)}. Name the classes so, with --start-class NAME=A,B."
        )
    if new.any():
        warn(f"The model never saw {listing(new.index[new > 0])}, which counts as {UNKNOWN}.")
    if lacking:
        warn(f"--start lacks {listing(lacking, 20)}, which the model's own earlier map had.")
    if dropped := [rule for rule in known.local_rules if CLOSED + rule not in ds.coords]:
        warn(f"The fit had --rule-out-in {listing(dropped)}, but this command does not.")
    for name in with_prefix(ds, CLOSED):
        parse_rule(name.removeprefix(CLOSED), known.origins, known.classes)
    if has_units:
        tell_of_gaps(areas)
        return with_surroundings(ds)
    # Without polygons, what lies off the earlier map is left blank.
    is_known = sum(ds[name].variable for name in with_prefix(ds, START)) > 0
    return with_surroundings(ds.assign(area=ds["area"].variable * is_known))


def tell_of_gaps(areas: pd.DataFrame) -> None:
    """`areas` are by unit and origin."""
    missing = areas[UNKNOWN].sum() / areas.to_numpy().sum()
    if missing > 1 - _NEGLIGIBLE:
        raise InputError("The earlier map has no value in any unit. Check --start and its CRS.")
    if missing > 0:
        (warn if missing > _MUCH_MISSING else note)(
            f"The earlier map lacks {missing:.2%} of the area, most of all in "
            f"{listing(areas[UNKNOWN][areas[UNKNOWN] > 0].nlargest(3).index)}. That land is mapped "
            f"from its surroundings and the layers, and its flows are from {UNKNOWN!r}."
        )


def class_called(name: str, classes: Sequence[str]) -> str:
    """The class that a name stands for, whatever its case or measure, or else the name itself."""
    known = [*classes, OTHER]
    alike = [k for k in known if subject(k) and column_key(subject(k)) == column_key(subject(name))]
    found = similar_names(known, name) or alike
    return found[0] if len(found) == 1 else name


def _legend(job: Any, classes: Sequence[str]) -> tuple[Layer, list[str]]:
    """The earlier map as layers of fractions, and the class of each."""
    layer = as_layer(job.start)
    groups = job.start_class
    if not isinstance(layer, Layer):
        raise InputError(f"--start must be a raster, not {type(layer).__name__}.")
    bands = describe_layers({"start": layer})
    if layer.fractions:
        return layer, _named([cell_text(code) for code in layer.fractions], groups, classes)
    if layer.codes or len(bands) > 1 or not _holds_codes(layer, bands[0]):
        names = [band.band.description or f"band {band.band.index + 1}" for band in bands]
        if layer.codes or not bands[0].band.description:
            names = _unnamed(names, bands, classes, bool(groups))
        return replace(layer, role="prior"), _named(names, groups, classes)
    if groups:
        listed = [(name, cell_text(code)) for name, codes in groups.items() for code in codes]
        codes = RASTER_OPTIONS["codes"](",".join(code for _, code in listed))
        _check_once([code for _, code in listed])
        return replace(layer, fractions=codes), [class_called(name, classes) for name, _ in listed]
    codes, names = _codes_in(bands[0], classes)
    return replace(layer, fractions=codes), _named(names, {}, classes)


def _holds_codes(layer: Layer, band: RasterLayer) -> bool:
    """Whole numbers, unless they are just 0 and 1."""
    if layer.categorical or band.raster.attribute_table(band.band) is not None:
        return True
    values = held_values(band.raster, band.band, most=MAX_CLASSES)
    return bool((values > 1).any() and (values % 1 == 0).all())


def _unnamed(
    names: list[str], bands: Sequence[RasterLayer], classes: Sequence[str], is_grouped: bool
) -> list[str]:
    """A lone band is the table's lone class. A file's variables have names of their own."""
    if is_grouped:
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
    matches = texts.map(lambda name: class_called(name, classes) in classes).sum()
    return codes, [name or code for name, code in zip(texts[matches.idxmax()], bare, strict=True)]


def _named(
    names: Sequence[str], groups: Mapping[str, Sequence[Any]], classes: Sequence[str]
) -> list[str]:
    """With groups, a band that none of them lists keeps its own name."""
    group_of: dict[str, str] = {}
    _check_once([column_key(cell_text(part)) for parts in groups.values() for part in parts])
    for group, parts in groups.items():
        for part in map(cell_text, parts):
            if not (found := similar_names(names, part)):
                raise InputError(
                    f"--start-class {group} names {part!r}, but --start has {listing(names, 20)}."
                )
            group_of |= dict.fromkeys(found, group)
    called = [class_called(group_of.get(name, name), classes) for name in names]
    if lacking := [name for name in classes if name not in called]:
        note(
            f"The earlier map, of {listing(dict.fromkeys(called), 12)}, lacks "
            f"{counted(len(lacking), 'class', 'classes')} of the table: {listing(lacking, 12)}. "
            "Where those lie is learned from the figures, and they have no gain or loss. If it has "
            "them under other names or codes, say so with --start-class NAME=A,B."
        )
    return called


def _check_once(parts: Sequence[str]) -> None:
    if twice := [part for part in dict.fromkeys(parts) if parts.count(part) > 1]:
        raise InputError(f"--start-class lists {listing(twice)} twice. Give each to one class.")


def _as_fractions(columns: dict[str, NDArray], belongs: NDArray) -> NDArray:
    """(member, origin). A band that is missing where others are not counts as 0."""
    bands = np.column_stack(list(columns.values()))
    held = np.nan_to_num(bands) @ belongs
    is_known = ~np.isnan(bands).all(1)
    total = held.sum(1)
    if (is_wrong := (total > 1 + _ROUNDING) | (bands < -_NEGLIGIBLE).any(1)).any():
        raise InputError(
            f"A cell of --start holds {listing(f'{value:g}' for value in bands[is_wrong][0])}, "
            "but shares are 0 or more and sum to 1 at most. Divide percentages by 100, leave out "
            "bands that overlap, or declare a fill value with FILE::nodata=255."
        )
    held[:, -1] += (1 - total).clip(0) * is_known
    held[held < _NEGLIGIBLE / 10] = 0
    held[held[:, -1] < _NEGLIGIBLE, -1] = 0  # float32 shares that fill a cell leave this much
    return held / held.sum(1, keepdims=True).clip(0.5)

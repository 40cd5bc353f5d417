"""The rasters that a user names, as a list of layers."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import xarray as xr

from geoagg.adapters.layer_options import Layer, Source, paths_of
from geoagg.errors import InputError, listing, note, warn
from geoagg.grid.grid import Grid, Window
from geoagg.io.rasters import steps
from geoagg.io.rasters.arrays import open_array, open_dataset, without_generic_name
from geoagg.io.rasters.legends import stored_codes
from geoagg.io.rasters.mosaic import lie_side_by_side
from geoagg.io.rasters.opening import open_rasters
from geoagg.io.rasters.raster import Band, Raster
from geoagg.io.rasters.terrain import MEASURES, terrain_of
from geoagg.io.rasters.values import (
    MISSING,
    float_type,
    read_classes,
    read_values,
    with_fill_values,
)
from geoagg.kernels.warp import look_up
from geoagg.limits import MAX_TERMS
from geoagg.members import CATEGORICAL, as_fraction, check_covariate_name

# How values are resampled. In a "mask", which an exclusion is too, a missing value is 0.
Kind: TypeAlias = Literal["continuous", "categorical", "counts", "fraction", "mask", "bearing"]
_AS_TILES = "Give the tiles of one raster as a glob, a folder, or a list under one name."
RasterLike: TypeAlias = Source | Layer
Rasters: TypeAlias = (
    RasterLike | Mapping[str, RasterLike] | Sequence[RasterLike | Mapping[str, RasterLike]] | None
)


@dataclass(frozen=True)
class RasterLayer:
    """One covariate: a band of a raster, and what its values mean. It can be pickled."""

    name: str
    raster: Raster
    band: Band
    kind: Kind = "continuous"
    codes: tuple[float, ...] = ()
    role: str | None = None

    @property
    def attrs(self) -> dict[str, str]:
        return dict(CATEGORICAL) if self.kind == "categorical" else {}

    @property
    def grid(self) -> Grid:
        """The raster's own grid, which is north-up unless the raster is rotated."""
        return self.raster.grid

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float32) if self.codes else float_type(self.band)

    def read(self, window: Window) -> np.ndarray:
        """Values on the layer's own grid, NaN where they are missing or the window leaves it."""
        return next(read_layers([self], window))

    def components(self) -> list[Self]:
        """The layers that are resampled in its place: for a bearing, its parts east and north."""
        if self.kind != "bearing":
            return [self]
        bands = (self.raster.bands[MEASURES.index(name)] for name in ("eastness", "northness"))
        return [replace(self, band=band, kind="continuous") for band in bands]

    def __dask_tokenize__(self) -> object:
        return self.raster.__dask_tokenize__(), repr(self.band), self.kind, self.codes


def read_layers(layers: Sequence[RasterLayer], window: Window) -> Iterator[np.ndarray]:
    """Read layers of one raster, which is decompressed once for all of them."""
    read: Iterator[np.ndarray]
    if layers[0].codes:
        read = (values for band in read_coded(layers, window) for values in band.expanded())
    else:
        read = iter(read_values(layers[0].raster, [layer.band for layer in layers], window))
    for layer, values in zip(layers, read, strict=True):
        if layer.kind == "mask":
            meaning = "closed" if layer.role == "exclusion" else "available"
            values = as_fraction(values, f"The {layer.role} {layer.raster.label}", meaning)
        yield values


class CodedBand(NamedTuple):
    """A band's class numbers, and for each of its layers, whether that holds each class."""

    classes: np.ndarray
    holds: np.ndarray

    def expanded(self) -> Iterator[np.ndarray]:
        """Each layer as ones and zeros."""
        for table in self.holds.astype(np.float32):
            table[MISSING] = np.nan
            look_up(table, self.classes, values := np.empty(self.classes.shape, table.dtype))
            yield values


def read_coded(layers: Sequence[RasterLayer], window: Window) -> Iterator[CodedBand]:
    """Read the bands behind layers that have codes, in the layers' order."""
    codes = sorted({code for layer in layers for code in layer.codes})
    groups = [list(alike) for _, alike in groupby(layers, lambda layer: layer.band.index)]
    read = read_classes(layers[0].raster, [alike[0].band for alike in groups], window, codes)
    for classes, alike in zip(read, groups, strict=True):
        holds = [[False, False, *(code in layer.codes for code in codes)] for layer in alike]
        yield CodedBand(classes, np.array(holds))


def by_raster(layers: Sequence[RasterLayer]) -> Iterator[list[RasterLayer]]:
    """The layers in groups that `read_layers` takes."""
    for raster in dict.fromkeys(layer.raster for layer in layers):
        yield [layer for layer in layers if layer.raster is raster]


def describe_layers(
    rasters: Rasters, categorical: Iterable[str] = (), in_use: Collection[str] | None = ()
) -> list[RasterLayer]:
    """Name and check every layer in `overlay`'s arguments, reading only a sample of each.

    An array keeps a name such as ``band_1`` if `categorical` or `in_use` calls it so.
    `in_use` is None where the user gets the members, and may call a layer by any such name.
    """
    declared = [categorical] if isinstance(categorical, str) else list(categorical)
    layers: list[RasterLayer] = []
    known: set[str | None] = set()
    for name, layer in _entries(rasters):
        kept = _own_names(layer) if in_use is None else in_use
        layers += _describe(name, layer, declared, known, {*declared, *kept})
    names = [layer.name for layer in layers]
    if unknown := [name for name in declared if name not in known]:
        raise InputError(
            f"categorical lists {listing(map(repr, unknown))}, but the layers are called "
            f"{listing(names, 20) or 'nothing: there are none'}. List layers by name."
        )
    for name, count in Counter(names).items():
        check_covariate_name(name)
        if count > 1:
            sources = listing(layer.raster.label for layer in layers if layer.name == name)
            raise InputError(
                f"{count} layers are called {name!r}, from {sources}. "
                "Name each raster, as in --raster NAME=FILE. " + _AS_TILES
            )
    read = list(dict.fromkeys(layer.raster for layer in layers))
    if len(read) > 1 and lie_side_by_side(*read[:2]):
        warn(f"{read[0].label} and {read[1].label} hardly overlap. {_AS_TILES}")
    return layers


def describe_mask(mask: RasterLike) -> RasterLayer:
    """The one layer that says how much of each cell is available."""
    layers = _describe("mask", replace(_as_layer(mask), role="mask"), [], set())
    if len(layers) > 1:
        raise InputError(_not_fractions("mask", layers))
    return layers[0]


def _not_fractions(role: str, layers: Sequence[RasterLayer]) -> str:
    return (
        f"The {role} must be one layer of fractions, but {layers[0].raster.label} gives "
        f"{listing(f'{layer.name} ({layer.kind})' for layer in layers)}. "
        "Pick a band with FILE::band=1, or classes with FILE::codes=81,82."
    )


def grid_of(raster: RasterLike) -> Grid:
    """A raster's own grid."""
    return _open(None, _as_layer(raster))[0].grid


def _as_layer(raster: RasterLike) -> Layer:
    return raster if isinstance(raster, Layer) else Layer(raster)


def _entries(rasters: Any) -> Iterator[tuple[str | None, Layer]]:
    if isinstance(rasters, Mapping) and not isinstance(rasters, xr.Dataset):
        for name, raster in rasters.items():
            if not (isinstance(name, str) and name.strip()):
                raise InputError(f"A layer cannot be called {name!r}. Name it with some text.")
            yield name, _as_layer(raster)
    elif isinstance(rasters, list | tuple | Iterator):
        for item in rasters:
            yield from _entries(item)
    elif rasters is not None:
        yield None, _as_layer(rasters)


def _own_names(layer: Layer) -> list[str]:
    """The names that an array, or a Dataset's variables, came with."""
    if isinstance(layer.source, xr.Dataset):
        return list(map(str, layer.source.data_vars))
    if isinstance(layer.source, xr.DataArray):
        return [str(layer.source.name)]
    return []


def _open(name: str | None, layer: Layer, in_use: Collection[str] = ()) -> Sequence[Raster]:
    if isinstance(layer.source, xr.Dataset):
        label = f"Dataset {name}" if name else "The Dataset"
        return open_dataset(layer.source, label, layer.variable, layer.crs, in_use)
    if isinstance(layer.source, xr.DataArray):
        label = f"DataArray {name or layer.source.name or 'without a name'}"
        return [open_array(without_generic_name(layer.source, in_use), label, layer.crs)]
    use = {"is_named": name is not None, "in_steps": bool(layer.select or layer.mean)}
    return open_rasters(paths_of(layer), layer.variable, layer.crs, **use)


def _describe(
    given: str | None,
    layer: Layer,
    declared: list[str],
    known: set[str | None],
    in_use: Collection[str] = (),
) -> list[RasterLayer]:
    """The layers of one entry. Adds to `known` each name by which `declared` may mean them."""
    rasters = _open(given, layer, in_use)
    steps.check_dimensions(rasters, layer.select or (), layer.mean or ())
    layers = []
    for whole in rasters:
        prefix = f"{given}_{whole.stem}" if given and len(rasters) > 1 and whole.variable else given
        if given is None and isinstance(layer.source, xr.Dataset):
            prefix = whole.stem  # as in a dict of its variables
        raster, bands = _chosen(whole, layer)
        is_mean = isinstance(raster, steps.MeanRaster)
        names = _names(prefix, raster, bands, by_step=is_mean or bool(layer.select))
        known.update([given, prefix, *names])
        all_coded = layer.categorical or given in declared or prefix in declared
        coded = [all_coded or name in declared for name in names]
        has_codes = any([*coded, layer.codes, layer.fractions])
        if has_codes and (is_mean or layer.derive):
            raise InputError(
                f"{raster.label} is said to hold class codes, which cannot be averaged and have "
                "no terrain. Leave out mean and derive, and pick one step with select."
            )
        if not is_mean:
            bands = _with_nodata(raster, bands, layer.nodata, has_codes)
        for name, band, categorical in zip(names, bands, coded, strict=True):
            plain = RasterLayer(name, raster, band)
            made = (
                _derived(plain, layer, given)
                if layer.derive
                else _read_as(plain, layer, categorical)
            )
            layers += [_in_role(each, layer.role) for each in made]
    return layers


def _chosen(raster: Raster, layer: Layer) -> tuple[Raster, Sequence[Band]]:
    """The bands that are asked for, and the raster that has them: the file's, or one of means."""
    label = raster.label
    wanted = layer.band
    bands: Sequence[Band] = [
        b for b in raster.bands if wanted in (None, b.index + 1, b.description)
    ]
    if not bands:
        choices = (f"{band.index + 1} {band.description or ''}".strip() for band in raster.bands)
        raise InputError(f"{label} has no band {wanted!r}. It has {listing(choices, 20)}.")
    bands = steps.selected(bands, layer.select or {}, label)
    if odd := [band.dtype for band in bands if band.dtype.kind not in "biuf"]:
        raise InputError(f"{label} holds {odd[0]}. A layer must hold real numbers.")
    over = {key for name in layer.mean or () if (key := steps.dimension(bands[0], name))}
    if "expver" in steps.varying(bands):
        note(f"The final and the early values of {label}, which expver tells apart, were joined.")
        over.add("expver")
    if over:
        raster = steps.averaged(raster, bands, over, partial(_with_nodata, nodata=layer.nodata))
        bands = raster.bands
    _check_count(bands, label)
    return raster, bands


def _check_count(bands: Sequence[Band], label: str) -> None:
    along = steps.varying(bands)
    if len(along) > 1 and bands[0].description is None:
        problem = f"varies along {listing(along)} as well as in space"
    elif len(bands) > MAX_TERMS:
        problem = f"has {len(bands):,} bands, and a model takes at most {MAX_TERMS:,} terms"
    else:
        return
    name = along[-1] if along else "band"
    example = f"{name}={steps.step_text(bands[0].steps.get(name, 1))}"
    raise InputError(
        f"{label} {problem}. It has {steps.choices(bands)}. Pick with FILE::select={example}, or "
        f"average with FILE::mean={[*along, name][0]}."
    )


def _with_nodata(
    raster: Raster, bands: Sequence[Band], nodata: float | None, has_codes: bool = False
) -> list[Band]:
    if nodata is None:
        return with_fill_values(raster, bands, has_codes)
    return [replace(band, nodata=(*band.nodata, nodata)) for band in bands]


def _names(given: str | None, raster: Raster, bands: Sequence[Band], by_step: bool) -> list[str]:
    if given and len(bands) == 1:
        return [given]
    descriptions = [(band.description or "").strip() for band in bands]
    counts = Counter(descriptions)
    along = steps.varying(bands)
    names = []
    for band, description in zip(bands, descriptions, strict=True):
        ends = [steps.step_text(band.steps[key]) for key in along] if by_step else [band.index + 1]
        if description:
            parts = [given, description, *(ends if counts[description] > 1 else ())]
        elif given or raster.stem is not None:
            parts = [given or raster.stem, *(ends if len(raster.bands) > 1 else ())]
        else:
            raise InputError("A DataArray needs a name to be a layer. Pass it as {'NAME': array}.")
        names.append("_".join(str(part) for part in parts if part))
    return names


def _read_as(plain: RasterLayer, layer: Layer, categorical: bool) -> list[RasterLayer]:
    if not (wanted := layer.fractions or layer.codes):
        kind: Kind = "categorical" if categorical else "counts" if layer.counts else "continuous"
        return [replace(plain, kind=kind)]
    stored = stored_codes(plain.raster, plain.band, wanted)
    if layer.codes:
        return [replace(plain, kind="fraction", codes=sum(stored.values(), ()))]
    return [
        replace(plain, name=f"{plain.name}_{code}", kind="fraction", codes=values)
        for code, values in stored.items()
    ]


def _derived(elevation: RasterLayer, layer: Layer, given: str | None) -> list[RasterLayer]:
    terrain = terrain_of(elevation.raster, elevation.band)
    measures = layer.derive or ()
    keeps_name = elevation.name == given and len(measures) == 1
    return [
        RasterLayer(
            elevation.name if keeps_name else f"{elevation.name}_{measure}",
            terrain,
            terrain.bands[MEASURES.index(measure)],
            "bearing" if measure == "aspect" else "continuous",
        )
        for measure in measures
    ]


def _in_role(layer: RasterLayer, role: str | None) -> RasterLayer:
    """Masks, exclusions and priors say where things may be, so they are never interpolated."""
    if role is None:
        return layer
    if role == "prior":
        return replace(layer, kind="fraction") if layer.kind == "continuous" else layer
    if layer.kind not in ("continuous", "fraction"):
        raise InputError(_not_fractions(role, [layer]))
    layer = replace(layer, kind="mask", role=role)
    for window in layer.raster.sample_windows():
        layer.read(window)  # refuses impossible values now, rather than in mid-run
    return layer

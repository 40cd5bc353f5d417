"""`Layer`: a raster, and what a user may say of it."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias

import xarray as xr

from geoagg.errors import InputError, check_choice
from geoagg.io.rasters.terrain import MEASURES
from geoagg.settings.kinds import as_list
from geoagg.settings.sources import split_subdataset

InMemory: TypeAlias = xr.DataArray | xr.Dataset
Source: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | InMemory


@dataclass(frozen=True)
class Layer:
    """A raster that needs more than its path.

    Parameters
    ----------
    source
        A path, a DataArray or a Dataset; or the tiles of one raster, as a glob, a folder or a list.
    band
        One band, by number (from 1) or description. The default is all of them.
    variable
        One variable of a Dataset, or of a NetCDF, HDF5, GRIB or Zarr file. The default is all maps.
    crs
        For a source that states none, or the wrong one.
    nodata
        A stored value that means missing, besides any that the source declares. Giving it, even as
        NaN, stops the search for undeclared fill values.
    categorical
        The values are class codes, never to be averaged.
    fractions
        Class codes or names. Each gives a layer: the fraction of the cell in it.
    codes
        Class codes or names that give one layer: the fraction of the cell in any of them.
    counts
        The values are totals by cell, such as people, which resampling must conserve.
    select
        The steps to keep along other dimensions: ``{"level": 850, "time": "2001..2020"}``.
    mean
        The dimensions to average over, such as "time".
    derive
        What to make of an elevation: "slope", "aspect", "eastness", "northness", "relief",
        "position", or a list of those.
    role
        "mask", "exclusion" or "prior", for a raster whose zeros and ones must stay so.

    Examples
    --------
    >>> import geoagg
    >>> heat = geoagg.Layer("climate.tif", band="tmax")
    >>> soils = geoagg.Layer("soil.tif", fractions=[1, 2])
    >>> list(geoagg.overlay([heat, soils], "counties.gpkg"))
    ['unit', 'area', 'tmax', 'soil_1', 'soil_2']
    """

    source: Source
    _: KW_ONLY
    band: int | str | None = None
    variable: str | None = None
    crs: Any = None
    nodata: float | None = None
    categorical: bool = False
    fractions: Sequence[int | str] | None = None
    codes: Sequence[int | str] | None = None
    counts: bool = False
    select: Mapping[str, Any] | None = None
    mean: str | Sequence[str] | None = None
    derive: str | Sequence[str] | None = None
    role: Literal["mask", "exclusion", "prior"] | None = None

    def __post_init__(self) -> None:
        for name, value in self._tidied().items():
            object.__setattr__(self, name, value)
        if not isinstance(self.nodata, Real | None):
            raise InputError(f"nodata cannot be {self.nodata!r}. Give one number.")
        for measure in self.derive or ():
            check_choice("derive", measure, MEASURES)
        check_choice("role", self.role, [None, "mask", "exclusion", "prior"])
        uses = [self.fractions, self.codes, self.counts, self.derive]
        if sum(map(bool, uses)) > 1 or (self.categorical and (self.counts or self.derive)):
            raise InputError(
                "A raster takes only one of categorical, fractions, codes, counts and derive. "
                "To use a raster in two ways, list it twice."
            )

    def _tidied(self) -> dict[str, Any]:
        """The options that may be given in several forms, each in its standard form."""
        tidied: dict[str, Any] = _tidied_source(self.source)
        for option in ("fractions", "codes"):
            if (codes := getattr(self, option)) is not None:
                tidied[option] = _class_codes(option, codes)
        for option in ("mean", "derive"):
            if (names := getattr(self, option)) is not None:
                tidied[option] = tuple(dict.fromkeys(as_list(names))) or None
        if isinstance(self.select, Mapping) and all(map(as_list, self.select.values())):
            tidied["select"] = {
                k: [*map(_step_text, as_list(v))] for k, v in self.select.items()
            } or None
        elif self.select is not None:
            raise InputError(
                f"select cannot be {self.select!r}. Give one such as {{'level': 850}}."
            )
        return tidied


def paths_of(layer: Layer) -> list[str]:
    """The paths, globs or addresses of a layer that is not in memory."""
    return [os.fspath(path) for path in as_list(layer.source)]


def _tidied_source(source: Any) -> dict[str, Any]:
    """The options to replace: a subdataset split into file and variable, or tiles as a tuple."""
    if isinstance(source, str) and (split := split_subdataset(source))[1]:
        return {"source": split[0], "variable": split[1]}
    if isinstance(source, str | os.PathLike | InMemory):
        return {}
    is_list = isinstance(source, list | tuple | Iterator)
    tiles = tuple(source) if is_list else ()
    if tiles and all(isinstance(tile, str | os.PathLike) for tile in tiles):
        return {"source": tiles}
    given = "an empty list" if is_list and not tiles else type(source).__name__
    raise InputError(
        f"A raster must be a path, a list of paths, a DataArray or a Layer, not {given}."
    )


def _step_text(step: Any) -> str:
    """One entry of `select` as text. A slice becomes ``A..B``."""
    if isinstance(step, slice):
        return "..".join("" if end is None else str(end) for end in (step.start, step.stop))
    return str(step).strip()


def _class_codes(option: str, codes: Any) -> tuple[float | str, ...]:
    """The distinct class codes or names given for `option`, as a tuple. Refuses anything else."""

    def is_code(code: Any) -> bool:
        return (
            code.strip() != ""
            if isinstance(code, str)
            else isinstance(code, Real) and math.isfinite(code)
        )

    listed = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    if not listed or not all(map(is_code, listed)):
        raise InputError(f"{option} cannot be {codes!r}. List class codes, such as [81, 82].")
    tidy = (c.strip() if isinstance(c, str) else int(c) if c % 1 == 0 else float(c) for c in listed)
    return tuple(dict.fromkeys(tidy))

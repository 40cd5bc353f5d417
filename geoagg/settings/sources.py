"""How commands and job files name an input: ``[NAME=]FILE[::OPTION=VALUE]...``, parsed once."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from geoagg.errors import InputError, listing

CATALOG_PREFIX = "catalog:"

_OPTION = re.compile(r"::(?![^=:]*[/\\])")  # and not in a folder's name

Options = Mapping[str, Callable[[str], Any]]

_SUBDATASET = re.compile(r'(?i:NETCDF|HDF5|ZARR|GPKG):"?(.+?)"?:/*([^:"\\]+)')


def is_address(source: str) -> bool:
    """Whether it is a URL or a name in GDAL's own syntax, and so no path on this machine."""
    return (
        source.startswith("/vsi") or "://" in source or bool(re.match(r"[A-Z][A-Z\d_]+:\S", source))
    )


def split_subdataset(source: str) -> tuple[str, str | None]:
    """The file and the variable in a name such as ``NETCDF:"f.nc":rain``, which QGIS shows."""
    found = _SUBDATASET.fullmatch(source)
    return (found[1], found[2]) if found else (source, None)


def _texts(text: str) -> list[str]:
    return text.split(",")


def _codes(text: str) -> list[float | str]:
    """Parse a list of class codes, each a number or a name."""
    return [float(code) if re.fullmatch(r"\s*-?[\d.]+\s*", code) else code for code in _texts(text)]


def _steps(text: str) -> dict[str, list[str]]:
    """Parse ``level=500,850,time=2020`` into the steps to select along each dimension."""
    before, *fields = re.split(r"(?:^|,)([^,=]+)=", text)
    if before or not fields:
        raise ValueError(text)
    return {
        name.strip(): _texts(steps) for name, steps in zip(fields[::2], fields[1::2], strict=True)
    }


TABLE_OPTIONS: Options = {"encoding": str, "decimal": str, "sheet": str, "nodata": _texts}
POINT_OPTIONS: Options = {**TABLE_OPTIONS, "crs": str, "coordinates": _texts}
POLYGON_OPTIONS: Options = {"layer": str, "crs": str, "encoding": str}
RASTER_OPTIONS: Options = {
    "band": lambda text: int(text) if text.isdecimal() else text,
    "variable": str,
    "crs": str,
    "nodata": float,
    "select": _steps,
    "mean": _texts,
    "derive": _texts,
    "role": str,
    "codes": _codes,
    "fractions": _codes,
    "counts": lambda text: {"true": True, "false": False}[text.lower() or "true"],
}


@dataclass(frozen=True, eq=False)
class Input:
    """One input of a job, with its options and any name.

    `source` is a path, an address, ``catalog:NAME`` or an object in memory. A raster's may be a
    tuple of paths: its tiles. It is None where a list only names a layer that another input holds.
    """

    source: Any
    options: Mapping[str, Any] = field(default_factory=dict)
    name: str | None = None

    @classmethod
    def parse(cls, given: Any, known: Options) -> Self:
        """Parse ``FILE::band=2::crs=EPSG:4326``. A file that takes no options is not split."""
        if isinstance(given, cls):
            return given
        if known is RASTER_OPTIONS and _is_paths(given):
            return cls.joined([cls.parse(tile, known) for tile in given])
        if not isinstance(given, str | os.PathLike):
            return cls(given)
        source, *settings = _OPTION.split(os.fspath(given)) if known else [os.fspath(given)]
        options: dict[str, Any] = {}
        if known is RASTER_OPTIONS and (split := split_subdataset(source))[1]:
            source, options["variable"] = split
        for key, _, value in (setting.partition("=") for setting in settings):
            try:
                read = known[key](value)
                options[key] = options.get(key, {}) | read if isinstance(read, dict) else read
            except (KeyError, ValueError):
                raise InputError(
                    f"In {given}, {key}={value} is not understood. After :: come "
                    f"{listing(known, most=20)}, each as OPTION=VALUE."
                ) from None
        return cls(source, options)

    @classmethod
    def joined(cls, tiles: Sequence[Self]) -> Self:
        """Join tiles into one raster's input. The first's name, and any options, hold for all."""
        if len(tiles) == 1:
            return tiles[0]
        stated = [tile.options for tile in tiles if tile.options] or [{}]
        if any(options != stated[0] for options in stated):
            raise InputError(f"The tiles {listing(tiles)} differ in their options. Give them once.")
        sources = tuple(single.source for tile in tiles for single in tile.tiles())
        return cls(sources, stated[0], tiles[0].name)

    def tiles(self) -> list[Self]:
        """An input for each path."""
        is_tiled = isinstance(self.source, tuple)
        return [replace(self, source=path) for path in self.source] if is_tiled else [self]

    @property
    def in_catalog(self) -> bool:
        return isinstance(self.source, str) and self.source.startswith(CATALOG_PREFIX)

    def moved(self, convert: Callable[[Path], str]) -> Self:
        """A copy with `convert` applied to its path, if it has one on this machine."""
        if isinstance(self.source, tuple):
            return self.joined([tile.moved(convert) for tile in self.tiles()])
        if not isinstance(self.source, str) or self.in_catalog or is_address(self.source):
            return self
        return replace(self, source=convert(expanded(self.source)))

    def __str__(self) -> str:
        """The text that reads back as this input."""
        options = (f"::{key}={_option_text(value)}" for key, value in self.options.items())
        return "=".join(filter(None, [self.name, self.source])) + "".join(options)


def expanded(path: str | os.PathLike[str]) -> Path:
    """A path with ``~`` as the home folder. pathlib would refuse a name such as ``~draft``."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def parse_rasters(given: Any, folder: Path, bare_names: bool = False) -> Iterator[Input]:
    """Each raster in a text, path, object, dict or list of them. Paths start from `folder`."""
    is_dataset = hasattr(given, "data_vars")  # xarray is too slow to import here
    if isinstance(given, Mapping) and not is_dataset:
        for name, source in given.items():
            yield replace(Input.parse(source, RASTER_OPTIONS), name=name)
    elif isinstance(given, list | tuple):
        for entry in given:
            inputs = list(parse_rasters(entry, folder, bare_names))
            yield from [Input.joined(inputs)] if _is_paths(entry) and _are_alike(inputs) else inputs
    elif isinstance(given, str):
        yield _parse_named(given, folder, bare_names)
    elif given is not None:
        yield Input.parse(given, RASTER_OPTIONS)


def _is_paths(given: Any) -> bool:
    """Whether it is a list or tuple of one or more paths."""
    is_list = isinstance(given, list | tuple) and len(given) > 0
    return is_list and all(isinstance(item, str | os.PathLike) for item in given)


def _are_alike(inputs: Sequence[Input]) -> bool:
    """Whether an inner list may be of tiles: files with one name and the same options."""
    return all(
        isinstance(given.source, str)
        and not given.in_catalog
        and given.name in (None, inputs[0].name)
        and given.options == inputs[0].options
        for given in inputs
    )


def _parse_named(text: str, folder: Path, bare_names: bool) -> Input:
    """Parse a raster as ``[NAME=]FILE`` or a layer's bare name, unless a file has that name."""
    named = re.fullmatch(r"([^=/\\:]+)=(.+)", text, re.DOTALL)
    if named and not os.path.lexists(folder / _OPTION.split(text)[0]):
        return replace(Input.parse(named[2], RASTER_OPTIONS), name=named[1].strip())
    if bare_names and not re.search(r"[./\\=:]", text) and not (folder / text).exists():
        return Input(None, name=text)
    raster = Input.parse(text, RASTER_OPTIONS)
    name = raster.source.removeprefix(CATALOG_PREFIX) if raster.in_catalog else None
    return replace(raster, name=name)


def _option_text(value: Any) -> str:
    """An option's value as it is written after ``::``."""
    if isinstance(value, Mapping):
        return ",".join(f"{name}={_option_text(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return ",".join(map(_option_text, value))
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)

"""The kinds of value that settings take: how each is checked, read and typed as an option."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

from geoagg.errors import InputError
from geoagg.settings.resolution import Resolution
from geoagg.settings.sources import (
    POINT_OPTIONS,
    POLYGON_OPTIONS,
    RASTER_OPTIONS,
    TABLE_OPTIONS,
    Input,
    Options,
    parse_rasters,
)

# Joins the files that follow one option. No argument of a command can hold it.
TILE_SEPARATOR = "\0"


@dataclass(frozen=True)
class Kind:
    """One kind of value.

    Attributes:
        description: What a value must be, for an error.
        fits: Whether a value in a job file is one.
        metavar, option_type: How the command line shows it, and what it takes.
        from_option: From what the command line took, and its flag, to the value.
        convert: From any form of the value to the one that jobs use. Paths start from a folder.
        fits_in_python: A wider test, where objects in memory may stand for files.
        names_files: Whether `convert` gives an `Input`, or a list or dict of them.
        takes_tiles: Whether several files may follow the option, as after a shell's glob.
        holds: What such a file is in a GIS: "polygons", "points", "table" or "raster".
        is_by_name: Whether the value is a dict.
        python_type: The annotation of a keyword, in the names that `api.pyi` defines.
    """

    description: str
    fits: Callable[[Any], bool]
    metavar: str | None = None
    option_type: Any = str
    choices: tuple[str, ...] = ()
    from_option: Callable[[Any, str], Any] = lambda value, flag: value
    convert: Callable[[Any, Path], Any] = lambda value, folder: value
    fits_in_python: Callable[[Any], bool] = lambda value: False
    names_files: bool = False
    takes_tiles: bool = False
    holds: str | None = None
    is_by_name: bool = False
    python_type: str = "str"


def is_list(value: object) -> bool:
    """Whether a value is a collection, other than text or a mapping."""
    return isinstance(value, Collection) and not isinstance(value, str | bytes | Mapping)


def as_list(value: Any) -> list[Any]:
    return list(value) if is_list(value) else [value]


def _is_flag(value: object) -> bool:
    return type(value).__name__ == "bool"  # NumPy's too, without importing it


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not _is_flag(value) and int(value) >= 0


def _is_text(value: object) -> bool:
    return isinstance(value, str) and bool(value.strip()) and "\0" not in value


def first_year(text: str) -> str:
    """The first year of a crop year such as ``2020/21`` or ``2020-21``. Other text is unchanged."""
    found = re.fullmatch(r"([0-9]{4})(?:/[0-9]{2}|[/-])([0-9]{2})", text.strip())
    return found[1] if found and (int(found[1]) + 1) % 100 == int(found[2]) else text


def _years(entries: Any) -> Iterator[int]:
    """Yield each year that numbers, or text such as ``2012,2015-2017``, stand for."""
    for entry in as_list(entries):
        for text in str(entry).split(","):
            span = re.fullmatch(r"\s*([0-9]{1,4})\s*(?:-\s*([0-9]{1,4})\s*)?", first_year(text))
            if not (span and (years := range(int(span[1]), int(span[2] or span[1]) + 1))):
                raise InputError(f"year cannot be {entry!r}. Give 2017, 2012,2017 or 2012-2017.")
            yield from years


def choice(*choices: str) -> Kind:
    """The kind whose value is one of these words."""
    return replace(
        TEXT,
        metavar=None,
        option_type=Literal[choices],
        choices=choices,
        python_type=f"Literal{list(choices)}",
    )


def repeated(kind: Kind) -> Kind:
    """The kind that takes one value of `kind`, or a list. A command repeats the option."""
    return replace(
        kind,
        description=f"{kind.description} or a [list] of such",
        fits=lambda value: all(map(kind.fits, as_list(value))),
        metavar="|".join(kind.choices) or kind.metavar,
        option_type=list[str],
        python_type=f"OneOrMore[{kind.python_type}]",
        convert=lambda value, folder: [kind.convert(one, folder) for one in as_list(value)],
    )


def by_name(kind: Kind) -> Kind:
    """The kind that takes a dict of `kind`. A command takes NAME=VALUE for each entry."""

    def from_option(texts: list[str], flag: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for text in texts:
            name, equals, value = text.partition("=")
            if not (name.strip() and equals) or name.strip() in found:
                raise InputError(
                    f"{flag} takes NAME=VALUE, each name once, but was given {text!r}."
                )
            found[name.strip()] = kind.from_option(value, flag)
        return found

    def each(fits: Callable[[Any], bool]) -> Callable[[Any], bool]:
        return lambda value: isinstance(value, Mapping) and all(map(fits, value.values()))

    return replace(
        kind,
        description=f"a table in which each name has {kind.description}",
        fits=each(kind.fits),
        fits_in_python=each(kind.fits_in_python),
        option_type=list[str],
        is_by_name=True,
        python_type=f"Mapping[str, {kind.python_type}]",
        from_option=from_option,
        convert=lambda value, folder: {k: kind.convert(v, folder) for k, v in value.items()},
    )


def _file(options: Options, python_type: str, holds: str | None = None) -> Kind:
    """The kind of an input file that takes these options after ``::``."""
    return replace(
        PATH,
        holds=holds,
        python_type=python_type,
        convert=lambda value, _: Input.parse(value, options),
        fits_in_python=lambda _: True,  # it is judged when it is opened
    )


def _tiles(text: str, flag: str) -> str | list[str]:
    """Split the files that followed one option into a list. A single file stays text."""
    return text.split(TILE_SEPARATOR) if TILE_SEPARATOR in text else text


def _rasters(bare_names: bool) -> Kind:
    """The kind of a list of rasters. With `bare_names`, an entry may only name a layer."""
    return replace(
        repeated(RASTER),
        description='a "path" or a [list] of such',
        from_option=lambda texts, flag: [_tiles(text, flag) for text in texts],
        metavar="[NAME=]FILE",
        python_type="Rasters",
        convert=lambda value, folder: list(parse_rasters(value, folder, bare_names)),
    )


def _number_or_input(value: Any, folder: Path) -> float | Input:
    """A value as a number if it is or spells one, and otherwise as a raster."""
    is_number = isinstance(value, str) and re.fullmatch(r"\s*-?\d+(\.\d*)?\s*", value)
    return float(value) if is_number or isinstance(value, Real) else RASTER.convert(value, folder)


def _crs_text(crs: Any) -> str:
    """A CRS as text, which a job file can hold."""
    if isinstance(crs, Integral):
        return f"EPSG:{crs}"
    return crs if isinstance(crs, str) else crs.to_string()


TEXT = Kind('some "text"', _is_text, "TEXT")
ANY_TEXT = replace(TEXT, fits=lambda value: isinstance(value, str))
COLUMN = replace(TEXT, metavar="COLUMN")
KEY = replace(
    repeated(COLUMN),
    metavar="COLUMN[,COLUMN]",
    option_type=str,
    convert=lambda value, _: ",".join(as_list(value)),
)
NAME = Kind('a "name"', lambda value: _is_text(value) or _is_count(value), python_type="str | int")
NAMES = replace(
    repeated(NAME),
    metavar="A,B",
    option_type=str,
    from_option=lambda text, _: [name.strip() for name in text.split(",")],
)
CELLS = replace(
    repeated(
        Kind(
            "a value",
            lambda value: not (is_list(value) or isinstance(value, Mapping)),
            python_type="object",
        )
    ),
    python_type="object",
    convert=lambda value, _: value,
)
FLAG = Kind("true or false", _is_flag, option_type=bool, python_type="bool")
COUNT = Kind("a whole number, 0 or more", _is_count, "N", int, python_type="int")
NUMBER = Kind("a number", lambda value: isinstance(value, Real), "X", float, python_type="float")
FLAG_OR_CELLS = replace(
    FLAG,
    description="true, false or a number of cells",
    fits=lambda v: _is_flag(v) or _is_count(v),
    python_type="bool | int",
)
SIZE = Kind('a size such as "2GB"', NAME.fits, "SIZE", python_type="str | int")
RESOLUTION = replace(
    SIZE,
    description='a size such as "1km"',
    fits=lambda v: _is_text(v) or isinstance(v, Real | Resolution),
    python_type="str",
    convert=lambda value, _: Resolution.parse(value),
)
CRS = replace(
    TEXT,
    metavar="CRS",
    python_type="str | int | CRS",
    fits=NAME.fits,
    fits_in_python=lambda value: hasattr(value, "to_wkt"),
    convert=lambda value, _: _crs_text(value),
)
YEARS = replace(
    repeated(Kind("a year", NAME.fits, "Y", python_type="int | str")),
    convert=lambda value, _: list(_years(value)),
)

PATH = Kind(
    'a "path"',
    lambda value: _is_text(value) or isinstance(value, os.PathLike | Input),
    "FILE",
    convert=lambda value, _: Input.parse(value, {}),
    names_files=True,
    python_type="Path",
)
OUTPUT = Kind(
    PATH.description, PATH.fits, "DIR", convert=lambda value, _: Path(value), python_type="Path"
)
MEMBERS = _file({}, "Path | Dataset")
MODEL = _file({}, "Path | Results")
POINTS = _file(POINT_OPTIONS, "Path | DataFrame", "points")
POLYGONS = _file(POLYGON_OPTIONS, "Path | GeoDataFrame", "polygons")
TABLE = _file(TABLE_OPTIONS, "Path | DataFrame | Series", "table")
RASTER = replace(
    _file(RASTER_OPTIONS, "Raster", "raster"),
    fits=lambda value: all(map(PATH.fits, as_list(value) or [None])),
    from_option=_tiles,
    takes_tiles=True,
)
RASTERS = _rasters(bare_names=False)
RASTERS_OR_NAMES = _rasters(bare_names=True)
NUMBER_OR_RASTER = replace(
    RASTER,
    description='a number or a "path"',
    fits=lambda value: NUMBER.fits(value) or RASTER.fits(value),
    metavar="N|FILE",
    python_type="float | Raster",
    convert=_number_or_input,
)

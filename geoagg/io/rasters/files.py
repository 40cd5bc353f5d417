"""From a path, glob, folder, archive or address to the files that hold rasters."""

import glob
import gzip
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, Literal

from geoagg.addresses import file_name, without_secrets
from geoagg.errors import InputError, listing, note
from geoagg.settings.sources import expanded, is_address

_RASTERS = (
    *(".tif", ".tiff", ".img", ".jp2", ".asc", ".bil", ".bip", ".bsq", ".flt", ".hgt", ".dem"),
    *(".dt1", ".dt2", ".grd", ".rst", ".sdat", ".nc", ".nc4", ".h5", ".hdf5", ".he5", ".hdf"),
    *(".grib", ".grib2", ".grb", ".grb2", "hdr.adf"),
)
_COMPANIONS = (
    *(".xml", ".aux", ".ovr", ".rrd", ".msk", ".tfw", ".prj", ".hdr", ".stx", ".clr", ".dbf"),
    *(".cpg", ".qml", ".gri", ".idx", ".json", ".md", ".pdf"),
)
# Rasters if they are asked for by name, but seldom when a glob finds them among others.
_BYSTANDERS = ".vrt", ".txt", ".csv", ".png"
_NETCDF = ".nc", ".nc4", ".cdf", ".netcdf"
# Of a folder that is one dataset.
_MARKERS = "zarr.json", ".zgroup", ".zarray", "hdr.adf"
_SLOW_TO_SEEK = 2**28  # bytes


@dataclass(frozen=True)
class RasterFile:
    """A file on disk or at an address, or the `member` of one that is a zip."""

    path: str
    label: str
    member: str | None = None

    @property
    def name(self) -> str:
        """The file's name, without the folder, a ``.gz``, or the query of an address."""
        return re.sub(r"(?i)\.gz$", "", file_name(self.member or self.path))

    @property
    def stem(self) -> str:
        return PurePath(self.name).stem

    @property
    def is_gzipped(self) -> bool:
        return (self.member or self.path).lower().endswith(".gz")

    @property
    def is_plain(self) -> bool:
        """Whether any library can open `path`."""
        return not (self.member or self.is_gzipped or is_address(self.path))

    @property
    def for_gdal(self) -> str:
        """The path by which GDAL opens it, through any zip or gzip."""
        if self.path.startswith("/vsi") or not (self.member or self.is_gzipped):
            return self.path
        path = f"/vsicurl/{self.path}" if is_address(self.path) else self.path
        if self.member:
            archive = path if path.lower().endswith(".zip") else f"{{{path}}}"
            path = f"/vsizip/{archive}/{self.member}"
        return f"/vsigzip/{path}" if self.is_gzipped else path

    @contextmanager
    def unpacked(self, path: str | Path | None = None) -> Iterator[Any]:
        """Open the unpacked content as a stream, from the disk or a downloaded copy at `path`."""
        with _unpacking(self.label), ExitStack() as stack:
            stream: Any
            stream = stack.enter_context(Path(path or self.path).open("rb"))
            if self.member:
                stream = stack.enter_context(zipfile.ZipFile(stream).open(self.member))
            if self.is_gzipped:
                stream = stack.enter_context(gzip.open(stream))
            yield stream

    def format(self) -> Literal["NetCDF", "HDF4", "Zarr"] | None:
        """The file's format if it needs a reader other than GDAL, or else None.

        It is told by the content where that is at hand, since downloads are often misnamed.
        """
        if self.path.startswith("HDF4_"):
            return "HDF4"
        if is_address(self.path):
            is_on_web = self.path.removeprefix("/vsicurl/").startswith(("http://", "https://"))
            return "NetCDF" if is_on_web and self.name.lower().endswith(_NETCDF) else None
        if (folder := Path(self.path)).is_dir():
            return "Zarr" if any((folder / name).exists() for name in _MARKERS[:2]) else None
        with self.unpacked() as stream:
            start = stream.read(4)
        if start == b"\x0e\x03\x13\x01":
            return "HDF4"
        is_netcdf = start.startswith((b"CDF", b"\x89HDF")) or self.name.lower().endswith(_NETCDF)
        return "NetCDF" if is_netcdf else None


def find_files(sources: Sequence[str]) -> list[RasterFile]:
    """The raster files that paths, globs, folders, zips or addresses stand for, each once."""
    found = (file for source in _without_suffixes(_COMPANIONS, sources) for file in _expand(source))
    return list({(file.path, file.member): file for file in found}.values())


def files_behind(source: str) -> list[Path]:
    """The files on this machine that a glob, or a path into an archive, stands for."""
    try:
        paths = dict.fromkeys(file.path for file in find_files([source]))
    except (InputError, OSError):
        return []
    return [Path(path) for path in paths if not is_address(path)]


def _expand(source: str) -> list[RasterFile]:
    """The raster files that one path, glob, folder, zip or address stands for."""
    if is_address(source):
        label = without_secrets(source)
        inside = re.fullmatch(r"(https?://[^?]+\.zip)/([^?]+)", source)
        return [RasterFile(inside[1], label, inside[2]) if inside else RasterFile(source, label)]
    path = expanded(source).absolute()
    if path.is_dir():
        is_dataset = any((path / name).exists() for name in _MARKERS)
        listed = () if is_dataset else (file for file in path.rglob("*") if file.is_file())
        names = _rasters_among([file.relative_to(path).as_posix() for file in listed])
        files = [file for name in names for file in _expand(str(Path(source, name)))]
        return files or [RasterFile(str(path), source)]
    if path.exists():
        if path.name.lower().endswith((".tar.gz", ".tgz", ".7z", ".rar", ".bz2")):
            raise InputError(f"{source} is an archive, but not a zip. Unpack it first.")
        return (_is_zip(path) and _files_in_zip(path, source)) or [RasterFile(str(path), source)]
    if archive := next((place for place in path.parents if _is_zip(place)), None):
        wanted = path.relative_to(archive)
        return _files_in_zip(archive, str(Path(source).parents[len(wanted.parts) - 1]), wanted)
    if matches := _naturally_sorted(glob.glob(_glob_pattern(source), recursive=True)):  # noqa: PTH207
        return find_files(_without_suffixes(_BYSTANDERS, matches))
    raise InputError(f"There is no file {source}. Check the path to the raster.")


def _glob_pattern(source: str) -> str:
    """The source as a glob, with the folder that exists escaped, such as ``data [old]``."""
    path = expanded(source)
    folder = next((place for place in path.parents if place.is_dir()), Path())
    return str(Path(glob.escape(str(folder)), os.path.relpath(path, folder)))


def _is_zip(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(4) == b"PK\x03\x04"


def _files_in_zip(archive: Path, label: str, wanted: PurePath | None = None) -> list[RasterFile]:
    """The rasters in a zip, or those of its files that a name or a glob asks for."""
    with _unpacking(label), zipfile.ZipFile(archive) as zipped:
        sizes = {entry.filename: entry.compress_size for entry in zipped.infolist()}
    names = _rasters_among([name for name in sizes if not name.lower().endswith(".zip")])
    if wanted:
        pattern = wanted.as_posix()
        shown = (name for name in sizes if not (_is_hidden(name) or name.endswith("/")))
        matches = [name for name in shown if name == pattern or fnmatchcase(name, pattern)]
        if not matches:
            raise InputError(f"{label} holds no {pattern}. It has {listing(names or sizes, 20)}.")
        names = _without_suffixes(_COMPANIONS + _BYSTANDERS, _naturally_sorted(matches))
    if any(sizes[name] > _SLOW_TO_SEEK for name in names):
        note(f"{label} is large, and would be read much faster if you unzipped it.")
    return [RasterFile(str(archive), f"{label}/{name}", name) for name in names]


def _is_raster(name: str) -> bool:
    name = name.lower().removesuffix(".gz")
    return name.endswith((*_RASTERS, ".zip")) and not _is_hidden(name)


def _is_hidden(name: str) -> bool:
    return PurePosixPath(name).name.startswith(".")  # such as the twins that a Mac adds


def _rasters_among(names: Sequence[str]) -> list[str]:
    return _naturally_sorted(filter(_is_raster, names))


def _naturally_sorted(names: Iterable[str]) -> list[str]:
    """Sort names with their numbers by value: rain_9 comes before rain_10."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda found: found[0].zfill(20), name))


def _without_suffixes(suffixes: tuple[str, ...], names: Sequence[str]) -> list[str]:
    """Drop the names that end in one of `suffixes`, if there is a raster among the names.

    A glob such as ``tiles/*`` also finds the rasters' headers, statistics and styles.
    """
    if not any(map(_is_raster, names)):
        return list(names)
    return [name for name in names if not name.lower().endswith(suffixes)]


@contextmanager
def _unpacking(label: str) -> Iterator[None]:
    """Turn the errors of a damaged or locked archive into an InputError."""
    damaged = zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, KeyError
    try:
        yield
    except (*damaged, RuntimeError) as error:  # the last is for a password or a rare method
        raise InputError(
            f"{label} cannot be unpacked: {error}. Download it again, or unpack it yourself."
        ) from error

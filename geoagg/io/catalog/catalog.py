"""Named data sources: those that ship with geoagg, and users' own."""

import hashlib
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from geoagg.addresses import without_secrets
from geoagg.errors import InputError, check_choice, check_keys, note, suggestion
from geoagg.io.catalog import downloads
from geoagg.io.staging import PathLike
from geoagg.io.toml_files import check_version, read_toml, stated_path
from geoagg.io.writers.spreadsheet import safe_file_name
from geoagg.settings.sources import CATALOG_PREFIX

_VERSION = 1
_KINDS = "units", "table", "continuous", "categorical", "counts", "mask"
_DIGITS = {"md5": 32, "sha1": 40, "sha256": 64, "sha512": 128}


@dataclass(frozen=True)
class Source:
    """One entry of a catalog.

    Attributes
    ----------
    name
        What follows ``catalog:`` where a file is named.
    place
        The address or path. It is safe to show, since it has no password or query.
    kind
        "units", "table", or for a raster "continuous", "categorical", "counts" or "mask".
    member
        The file to take from a zip or tar archive.
    file_name
        What to call a download whose address does not end in a file name.
    band
        One band, by number (from 1) or description.
    measure
        What the values are in, such as "mm" or "acres".
    description, licence, citation
        What the source is, on what terms it may be used, and how to credit it.
    checksum
        Of the file at `place`, such as ``sha256:`` and its digits.

    Examples
    --------
    >>> import geoagg
    >>> source = geoagg.Catalog().show("soilgrids_clay")
    >>> source.kind, source.licence
    ('continuous', 'CC BY 4.0')
    """

    name: str
    place: str
    kind: str
    description: str | None = None
    member: str | None = None
    file_name: str | None = None
    band: int | str | None = None
    measure: str | None = None
    licence: str | None = None
    citation: str | None = None
    checksum: str | None = None
    _url: str | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The keys that are set, for display or provenance."""
        return {key: getattr(self, key) for key in ("name", *_KEYS) if getattr(self, key)}


_KEYS = [item.name for item in fields(Source) if item.name not in ("name", "_url")]


class Catalog:
    """The built-in sources, then those in ``GEOAGG_CATALOG``, then those in `files`.

    Parameters
    ----------
    files
        Catalog files, or folders of them. A later source replaces one of the same name.
    cache
        Where downloads are kept. The default is ``GEOAGG_CACHE``, or else geoagg's folder in the
        user's cache.

    Examples
    --------
    >>> import geoagg
    >>> geoagg.Catalog().show("cdl_2022").kind
    'categorical'
    """

    def __init__(
        self, files: PathLike | Iterable[PathLike] = (), *, cache: PathLike | None = None
    ) -> None:
        given = [files] if isinstance(files, str | os.PathLike) else files
        listed = filter(None, os.environ.get("GEOAGG_CATALOG", "").split(os.pathsep))
        self._cache = cache or os.environ.get("GEOAGG_CACHE")
        self._sources: dict[str, Source] = {}
        for file in _catalog_files([bundled_folder(), *listed, *given]):
            for source in _read_catalog(file):
                if self._sources.get(source.name, source) != source:
                    note(f"The source {source.name} in {file} replaces an earlier one.")
                self._sources[source.name] = source

    def list(self) -> Sequence[Source]:
        """Every source, in order of name."""
        return [self._sources[name] for name in sorted(self._sources)]

    def show(self, name: str) -> Source:
        """The source of this name.

        Parameters
        ----------
        name
            A source's name, with or without ``catalog:`` before it.
        """
        name = name.removeprefix(CATALOG_PREFIX)
        if name not in self._sources:
            raise InputError(
                f"The catalog has no source {name!r}. {suggestion(name, self._sources)} "
                "To add your own, list their file in GEOAGG_CATALOG."
            )
        return self._sources[name]

    def fetch(self, name: str) -> Path:
        """The source's local file, downloaded and unpacked if that has not been done.

        Parameters
        ----------
        name
            A source's name, with or without ``catalog:`` before it.
        """
        source = self.show(name)
        path = self._download(source, source._url) if source._url else _local_file(source)
        if source.member is None:
            return path
        status = path.stat()
        folder = self._cache_folder(path, status.st_size, status.st_mtime_ns, source.member)
        try:
            return downloads.unpack(path, source.member, folder)
        except downloads.DamagedArchiveError:
            if source._url:  # or the next attempt would find the same file
                path.unlink()
                path.parent.rmdir()
            raise

    def _download(self, source: Source, url: str) -> Path:
        """The path of the source's file in the cache, downloaded unless a sound copy is there."""
        name = source.file_name or unquote(source.place.partition("?")[0].rpartition("/")[2])
        path = self._cache_folder(url, source.checksum, name) / safe_file_name(name)
        if not downloads.is_sound(path, source.checksum):
            downloads.download(url, path, source.checksum, f"{source.name} ({source.place})")
        return path

    def _cache_folder(self, *identity: object) -> Path:
        """The folder in the cache that is named by a hash of `identity`."""
        import pooch

        cache = Path(self._cache or pooch.os_cache("geoagg")).expanduser().absolute()
        return cache / hashlib.sha256("\n".join(map(str, identity)).encode()).hexdigest()[:16]


active_catalogs: ContextVar[tuple[str, ...]] = ContextVar("active_catalogs", default=())


@contextmanager
def using_catalogs(files: Iterable[PathLike]) -> Iterator[None]:
    """Let `resolve` find the sources of these catalog files too."""
    added = (str(Path(file).absolute()) for file in files)
    token = active_catalogs.set(tuple(dict.fromkeys([*active_catalogs.get(), *added])))
    try:
        yield
    finally:
        active_catalogs.reset(token)


class Resolved(NamedTuple):
    """An input's local path, and its entry if it came from the catalog."""

    path: str
    source: Source | None


def resolve(text: PathLike, catalog: Catalog | None = None) -> Resolved:
    """Fetch ``catalog:NAME``, and pass any other path through as it is."""
    path = os.fspath(text)
    if not path.startswith(CATALOG_PREFIX):
        return Resolved(path, None)
    catalog = catalog or Catalog(active_catalogs.get())
    return Resolved(str(catalog.fetch(path)), catalog.show(path))


def bundled_folder() -> Path:
    """The folder of built-in catalogs: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    inside = package / "data_catalog"
    return inside if inside.is_dir() else package.parent / "data_catalog"


def _local_file(source: Source) -> Path:
    """The path of a source on this machine, checked against its checksum."""
    path = Path(source.place)
    if not path.exists():
        raise InputError(f"The source {source.name} is not at {path}. Mend its place.")
    if path.is_dir() and (source.checksum or source.member):
        raise InputError(f"The source {source.name} is a folder, so has no checksum or member.")
    downloads.check_checksum(path, source.checksum, f"{source.name} ({path})")
    return path


def _catalog_files(places: Iterable[PathLike]) -> Iterator[Path]:
    for place in places:
        path = Path(place).expanduser()
        yield from sorted(path.glob("[!.]*.[tT][oO][mM][lL]")) if path.is_dir() else [path]


def _read_catalog(file: Path) -> Iterator[Source]:
    document = read_toml(file)
    check_version(document, _VERSION, file)
    check_keys(document, ["version", "sources"], file)
    entries = document.get("sources", {})
    if not (isinstance(entries, dict) and all(isinstance(e, dict) for e in entries.values())):
        raise InputError(f"In {file}, each source needs a heading of its own: [sources.NAME]")
    for name, entry in entries.items():
        try:
            yield _parse_source(name, entry, file.absolute().parent)
        except InputError as error:
            raise InputError(f"{file}, source {name!r}: {error}") from None


def _parse_source(name: str, entry: dict[str, Any], folder: Path) -> Source:
    """Check one entry of a catalog file, and make its `Source`. Paths start from `folder`."""
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError("A name holds only letters, digits, _, . and -. Rename it.")
    check_keys(entry, _KEYS, "It")
    values = {key: _checked_value(key, value) for key, value in entry.items()}
    for key in ("place", "kind"):
        if not values.get(key):
            raise InputError(f'It needs a {key}. Add {key} = "...".')
    values["kind"] = values["kind"].lower()
    check_choice("kind", values["kind"], _KINDS)
    if values.get("checksum"):
        values["checksum"] = _parse_checksum(values["checksum"])

    place = values.pop("place")
    if "://" not in place:
        return Source(name, str(stated_path(folder, place)), **values)
    if not place.lower().startswith(("http://", "https://")):
        raise InputError("Its place must be a path, or an address that starts http:// or https://.")
    shown = place if folder == bundled_folder() else without_secrets(place)
    return Source(name, shown, _url=place, **values)


def _checked_value(key: str, value: object) -> Any:
    """The value of an entry's key: a band's number or trimmed text, and None if it is empty."""
    if key == "band" and isinstance(value, str) and value.strip().isdecimal():
        value = int(value)
    if key == "band" and not isinstance(value, str):
        if type(value) is not int or value < 1:
            raise InputError(f"band cannot be {value!r}. Give a number from 1, or a description.")
        return value
    if not isinstance(value, str):
        raise InputError(f"{key} must be text, in quotes.")
    text = " ".join(value.split()) if key in ("description", "licence", "citation") else value
    if re.search(r"[\x00-\x1f\x7f-\x9f]", text.strip()):
        raise InputError(f"{key} holds a control character. Write paths with / or in '...'.")
    return text.strip() or None


def _parse_checksum(text: str) -> str:
    """The checksum as ``algorithm:digits``. The default algorithm is sha256."""
    algorithm, _, digits = text.lower().rpartition(":")
    algorithm = algorithm or "sha256"
    if not (re.fullmatch("[0-9a-f]+", digits) and len(digits) == _DIGITS.get(algorithm)):
        raise InputError(
            f"checksum cannot be {text!r}. Write sha256: and 64 hexadecimal digits, "
            "or likewise md5:, sha1: or sha512:."
        )
    return f"{algorithm}:{digits}"

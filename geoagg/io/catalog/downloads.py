"""Downloads and archives: whole, checked and inside the cache, or not there at all."""

import hashlib
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING

from geoagg.errors import InputError, listing
from geoagg.io.staging import staged_file, staged_folder
from geoagg.progress import advance

if TYPE_CHECKING:
    import requests

_TIMEOUT = 60  # seconds of silence
_CHUNK = 2**20
_XML_ROOT = re.compile(rb"(?:<\?[^>]*>\s*|<!--[^>]*>\s*)*<(?:!doctype\s+)?([a-z][\w:.-]*)[\s/>]")
_JSON_ERROR = re.compile(rb'"(errors?|message|detail|fault)"\s*:\s*(?!null|false|\s)')
_NEVER_MARKUP = {".csv", ".tsv", ".tif", ".tiff", ".nc", ".zip", ".gz", ".gpkg", ".xlsx"}
_Entries = dict[str, tuple[int, Callable[[], IO[bytes] | None]]]  # name: size, and how to open


class DamagedArchiveError(InputError):
    """The file cannot be unpacked, whichever member is asked for."""


def download(url: str, path: Path, checksum: str | None, label: str) -> None:
    """Fetch `url` to `path`. Messages use `label`, since the address may hold a secret."""
    import requests

    with staged_file(path, overwrite=True) as draft:
        try:
            with requests.get(url, stream=True, timeout=_TIMEOUT) as answer:
                answer.raise_for_status()
                _receive(answer, draft)
        except (requests.RequestException, EOFError, ValueError) as error:
            # Their own text holds the address.
            refusal = getattr(error, "response", None)
            cause = type(error).__name__ if refusal is None else f"HTTP {refusal.status_code}"
            if isinstance(error, EOFError | requests.exceptions.ChunkedEncodingError):
                cause = "it was cut short"
            raise InputError(
                f"Could not download {label}: {cause}. Check the address and your connection, "
                "or download the file yourself and give its path."
            ) from None
        if instead := _instead_of_data(draft):
            raise InputError(
                f"{label} gave {instead}, not data. It may have moved or need a login. "
                "Download the file yourself and give its path."
            )
        check_checksum(draft, checksum, label)


def is_sound(path: Path, checksum: str | None) -> bool:
    """Whether an earlier download can be used."""
    if not path.is_file() or _instead_of_data(path):
        return False
    return not checksum or _checksum_of(path, checksum) == checksum


def check_checksum(path: Path, checksum: str | None, label: str) -> None:
    """Refuse a file that is not the one that its checksum describes."""
    if checksum and (found := _checksum_of(path, like=checksum)) != checksum:
        raise InputError(
            f"{label} has the checksum {found}, not {checksum}. The file is damaged or has "
            "changed. Try again, or update the catalog if you trust the change."
        )


def unpack(archive: Path, member: str, folder: Path) -> Path:
    """Copy out one member and its companions, such as a shapefile's .dbf, unless that is done.

    Only the bytes of ordinary files are taken, under their last names, so nothing in an archive
    can choose where it is written.
    """
    wanted = PurePosixPath(member.replace("\\", "/"))
    if (folder / wanted.name).is_file():
        return folder / wanted.name
    with _open_archive(archive) as entries, staged_folder(folder, overwrite=True) as draft:
        if str(wanted) not in entries:
            raise InputError(
                f"{archive.name} holds no file {member!r}. Set member to one of its files: "
                f"{listing(map(repr, entries), most=20)}."
            )
        prefix = f"{wanted.parent / wanted.stem}."
        family = [
            name
            for name in entries
            if name == str(wanted) or (name.startswith(prefix) and "/" not in name[len(prefix) :])
        ]
        size = sum(entries[name][0] for name in family)
        if size > shutil.disk_usage(draft).free:
            raise InputError(
                f"{member} in {archive.name} takes {size:,} bytes, more than is free in "
                f"{folder.parent}. Free some space, or set GEOAGG_CACHE to another folder."
            )
        for name in family:
            source = entries[name][1]()
            assert source is not None
            with source, (draft / Path(name).name).open("wb") as target:
                shutil.copyfileobj(source, target, _CHUNK)
    return folder / wanted.name


@contextmanager
def _open_archive(archive: Path) -> Iterator[_Entries]:
    """Open a tar or zip, and give each file's size and a function that opens it, by name."""

    def plain(name: str) -> str:
        return str(PurePosixPath(name.replace("\\", "/")))

    try:
        if tarfile.is_tarfile(archive):  # first, since a tar that holds a zip passes for one
            with tarfile.open(archive) as tar:
                yield {
                    plain(entry.name): (entry.size, partial(tar.extractfile, entry))
                    for entry in tar
                    if entry.isfile()
                }
        else:
            with zipfile.ZipFile(archive) as zipped:
                yield {
                    plain(entry.filename): (entry.file_size, partial(zipped.open, entry))
                    for entry in zipped.infolist()
                    if not entry.is_dir()
                }
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError) as error:
        raise DamagedArchiveError(
            f"{archive.name} is not a whole zip or tar archive ({error}). "
            "Try again, or take member out of the source if the file is no archive."
        ) from None
    except RuntimeError as error:  # a password, or a compression that Python lacks
        raise InputError(
            f"Cannot unpack {archive}: {error}. Unpack it yourself, and give the file's path."
        ) from None


def _checksum_of(path: Path, like: str) -> str:
    """The file's checksum, by the same algorithm as the checksum `like`."""
    algorithm = like.partition(":")[0]
    with path.open("rb") as stream:
        return f"{algorithm}:{hashlib.file_digest(stream, algorithm).hexdigest()}"


def _receive(answer: "requests.Response", path: Path) -> None:
    """Write a response's body to `path`, with progress. Raises EOFError if it is cut short."""
    stated = answer.headers.get("Content-Length", "")
    length = int(stated) if stated.isdecimal() and not answer.raw.chunked else 0
    with path.open("wb") as stream:
        for chunk in answer.iter_content(_CHUNK):
            stream.write(chunk)
            done = answer.raw.tell() or stream.tell()
            advance(f"Downloading {path.name}", done // _CHUNK, length // _CHUNK or None)
    if answer.raw.tell() < length:  # urllib3 checks this itself only from version 2
        raise EOFError


def _instead_of_data(path: Path) -> str | None:
    """Words for what a server sent in place of data, such as "a web page"; None if it is data."""
    with path.open("rb") as stream:
        start = stream.read(4096).lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    if not start:
        return "an empty file"
    if root := _XML_ROOT.match(start):
        if root[1] in (b"html", b"head", b"body"):
            return "a web page"
        if re.search(b"error|exception|fault", root[1]) or path.suffix.lower() in _NEVER_MARKUP:
            return "an XML message"
    is_json = start.startswith(b"{") and b'"features"' not in start
    if is_json and (_JSON_ERROR.search(start) or path.suffix.lower() in _NEVER_MARKUP):
        return "a JSON message"
    return None

"""From a file to its bytes, and from bytes to text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from geoagg.errors import InputError, listing, warn

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DAMAGE = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
# Real tables shrink some tenfold. A small file that unpacks to gigabytes would fill the memory.
_MOST_GROWTH = 200
_ALWAYS_UNPACKED = 2**28  # bytes, whatever the growth
# The code lists and notes that Statistics Canada and FAOSTAT pack beside a table.
_COMPANION = re.compile(
    r"_(metadata|flags|symboles|(area|item)codes|elements|noflag)\.csv$", re.IGNORECASE
)


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is compressed."""
    return b"".join(read_blocks(path))


def read_blocks(path: Path, size: int = 2**22) -> Iterator[bytes]:
    """The file's content a block at a time, unpacked if it is compressed."""
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {cause}. Give the path of a CSV, TSV, Excel or Parquet file.")
    limit = max(_MOST_GROWTH * path.stat().st_size, _ALWAYS_UNPACKED)
    try:
        with path.open("rb") as file, _unpacked(file, limit, path) as stream:
            while block := stream.read(size):
                _check_size(stream.tell(), limit, path)
                yield block
    except _DAMAGE as error:
        raise InputError(f"{path} cannot be read: {error}. Save or download it again.") from error


def _unpacked(file: io.BufferedReader, limit: int, path: Path) -> IO[bytes] | io.BufferedIOBase:
    """A stream of the content of a gzip, bzip2, xz or zip; or the file itself if it is none.

    A workbook is a zip too, but is left packed.
    """
    start = file.peek(10)
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        return bz2.BZ2File(file)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(file)
    if not start.startswith(b"PK\x03\x04"):
        return file
    archive = zipfile.ZipFile(file)
    _check_size(sum(entry.file_size for entry in archive.infolist()), limit, path)
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
    if {"[Content_Types].xml", "mimetype"} & set(names):  # a workbook
        file.seek(0)
        return file
    tables = [name for name in names if not _COMPANION.search(name)] or names
    if len(tables) != 1:
        raise InputError(f"{path} holds the files {listing(names)}. Unzip the one you mean.")
    return archive.open(tables[0])


def _check_size(size: int, limit: int, path: Path) -> None:
    if size > limit:
        raise InputError(
            f"{path} unpacks to over {limit / 2**20:,.0f} MiB, far more than a table of its size "
            "would. If it is one, unpack it yourself, or save it as CSV."
        )


def decode(data: bytes, name: str, encoding: str | None) -> str:
    """Decode by the file's own mark, else as `encoding`, else as UTF-8, else as Windows-1252."""
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    codec = marked or encoding or _unmarked_utf16(data)
    try:
        text = data.decode(codec or "utf-8")
    except LookupError as error:
        raise InputError(f"{encoding!r} is not an encoding. Try cp1252 or utf-16.") from error
    except UnicodeDecodeError as error:
        if codec:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"Line {line} of {name} is not {codec} text. Set another encoding, "
                "as in FILE::encoding=cp1252, or save the file as UTF-8."
            ) from error
        text = _decode_by_guess(data, name)
    text = text.rstrip("\0")
    if "\0" in text:
        raise InputError(
            f"{name} holds zero bytes, so it is damaged or not a table. "
            "Give a CSV, TSV, Excel (.xlsx) or Parquet file."
        )
    return unicodedata.normalize("NFC", text.replace("\ufeff", ""))  # macOS writes ü as u and ¨


def _unmarked_utf16(data: bytes) -> str | None:
    """The codec of UTF-16 that has no byte order mark, told by its zero bytes; or None."""
    head = data[:2000]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_by_guess(data: bytes, name: str) -> str:
    """Decode bytes that are not valid UTF-8, as damaged UTF-8 or as Windows-1252, and warn.

    Digits and codes are alike in every code page, so only names are in doubt.
    """
    text = data.decode("utf-8", errors="replace")
    if text.count("\ufffd") < len(re.findall(r"[^\x00-\x7f\ufffd]", text)) / 2:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        warn(
            f"Line {line} of {name} has a byte that is not UTF-8, as the rest is. Check that line."
        )
        return text
    try:
        text = data.decode("cp1252")
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    if "\0" not in text and (word := re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)):
        warn(
            f"{name} is not UTF-8, so it was read as Windows-1252, which gives {word[0]!r}. "
            "If that is garbled, set the encoding, as in FILE::encoding=cp1250."
        )
    return text

"""TOML files as editors save them, with errors that say what to mend."""

import codecs
import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from geoagg.errors import InputError
from geoagg.settings.sources import expanded

_MAX_BYTES = 10 * 2**20
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BACKSLASH = "A backslash within double quotes is an escape. Write paths with / or in '...'."
_HINTS = {
    "^```": "Delete the ``` lines that were copied with it.",
    r'"[^"]*\\': _BACKSLASH,
    "[\u201c\u201d\u2018\u2019]": 'Use straight quotes ("), not curly ones.',
    "[\u00a0\u200b]": "The line holds a no-break or zero-width space. Type it again.",
    r"^[^=]+=\s*[^\s\"'\[{]": 'Text needs quotes, as in key = "text", and true is in lower case.',
}


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a TOML file in UTF-8, UTF-16 or UTF-32. Errors never quote it: it may hold a secret."""
    try:
        with Path(path).open("rb") as stream:
            data = stream.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(data) > _MAX_BYTES:
        raise InputError(f"{path} is too large to be a TOML file. Check the path.")
    text = re.sub(r"\r+\n|\r", "\n", _decode(data, path)).lstrip("\ufeff").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_hint(error, text)}") from None


def check_version(document: dict[str, Any], newest: int, path: str | os.PathLike[str]) -> None:
    """Refuse a document whose ``version`` this geoagg does not read."""
    version = str(document.get("version"))
    if not re.fullmatch("[1-9][0-9]{0,8}", version):
        raise InputError(f"{path} must begin with its format's version: version = {newest}")
    if int(version) > newest:
        raise InputError(
            f"{path} has format version {version}, but this geoagg reads up to {newest}. "
            "Upgrade geoagg."
        )


def stated_path(folder: Path, path: str | os.PathLike[str]) -> Path:
    """Resolve a path written in a file in `folder`, trying other systems' spellings too.

    Windows has its backslashes, and macOS stores an accent apart from its letter.
    """
    text = os.fspath(path)
    texts = text, text.replace("\\", "/")
    forms = [unicodedata.normalize(form, one) for one in texts for form in ("NFC", "NFD")]
    paths = [folder / expanded(one) for one in (*texts, *forms)]
    if found := next(filter(os.path.lexists, paths), None):
        return found
    if re.search("[\b\t\n\f\r]", text):
        raise InputError(f"The path {text!r} holds a control character. {_BACKSLASH}")
    return paths[0]


def _decode(data: bytes, path: object) -> str:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8")
    try:
        return data.decode(next(marked, unmarked))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} of {path} is not UTF-8. Save the file as UTF-8.") from None


def _hint(error: Exception, text: str) -> str:
    """Advice on a TOML error, guessed from the line at fault."""
    if str(error).startswith("Cannot"):  # overwrite a value, or declare a table twice
        return "Give each key and each [table] only once."
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1 if number else -1]
    hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line[:1000]))
    return next(hints, "Check its quotes and brackets.")

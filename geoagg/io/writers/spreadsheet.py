"""Users' text stays text in a spreadsheet and in a file name."""

import os
import re
import unicodedata
from typing import TYPE_CHECKING

from geoagg.io.staging.checks import WINDOWS_DEVICE

if TYPE_CHECKING:  # the catalog's commands need safe_file_name, and should start quickly
    import pandas as pd

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")  # with full-width forms
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_MAX_NAME_BYTES = 120


def write_csv(frame: "pd.DataFrame", path: str | os.PathLike[str], append: bool = False) -> None:
    """Write a frame's columns, without its index, as UTF-8.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    safe = frame.rename(columns=_escape_formula)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biuf":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_escape_formula))
    # With this line ending, a lone carriage return is quoted too, and cannot start a new row.
    text = {"encoding": "utf-8", "lineterminator": "\r\n"}
    safe.to_csv(path, mode="a" if append else "w", header=not append, index=False, **text)


def safe_file_name(text: object) -> str:
    """A name that any system takes for one ordinary file. Different texts may give the same."""
    name = re.sub(r"[^\w.-]+", "_", unicodedata.normalize("NFC", str(text)))
    name = name.encode()[:_MAX_NAME_BYTES].decode(errors="ignore").strip("._-") or "unnamed"
    return f"_{name}" if WINDOWS_DEVICE.match(name) else name


def _escape_formula(value: object) -> object:
    """The value, with an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return value

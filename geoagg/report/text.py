"""Numbers, tables and messages formatted for the page."""

import math
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Self

import pandas as pd

from geoagg.settings.sources import expanded

_MOST_ROWS = 300
_HEADINGS = {"std_error": "Std. error", "p_value": "p", "z": "z", "rmse": "RMSE", "mae": "MAE"}
_LABELS = "year", "zone", "model", "class", "term", "variable"

_ADDRESS = re.compile(r"\b[a-z][a-z0-9+]*://\S*[^\s.,;:)]")
# A folder's name may hold a few spaces, but does not run on past the end of a file's name.
_WORD = r"[^\s/\\]+"
_FOLDER = rf"(?:(?![^\s/\\]*(?:\.[A-Za-z]\w+[,;:)'\"]*|[.;:])\s){_WORD} ){{0,4}}{_WORD}[/\\]+"
_ROOTED = re.compile(rf"(?<![^\s('\"=])(?:[A-Za-z]:|~|\.\.?)?[/\\]+(?:{_FOLDER})+")
_RELATIVE = re.compile(r"(?<![^\s('\"=])(?:[\w.-]+[/\\])+(?=[\w.-]+\.[A-Za-z]\w+)")


@dataclass(frozen=True)
class TextTable:
    """The first rows of a table, as text. `count` is how many there were."""

    headings: list[str]
    is_label: list[bool]
    rows: list[list[str]]
    count: int

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Self:
        is_label = [name in _LABELS for name in frame]
        shown = frame.head(_MOST_ROWS)
        columns = [
            map(str if label else p_value if name == "p_value" else number, shown[name])
            for name, label in zip(frame, is_label, strict=True)
        ]
        headings = [_HEADINGS.get(name, name.replace("_", " ").capitalize()) for name in frame]
        rows = [list(row) for row in zip(*columns, strict=True)]
        return cls(headings, is_label, rows, len(frame))


def number(value: object) -> str:
    """Format a value, as in ``84,592,130`` or ``0.01235``, with a dash for NaN."""
    if not isinstance(value, Real):
        return str(value)
    if math.isnan(value):
        return "–"
    is_whole = isinstance(value, Integral) or 1e3 <= abs(float(value)) < 1e15
    return format(float(value) + 0.0, ",.0f" if is_whole else ".4g").replace("-", "−")


def p_value(value: float) -> str:
    return "–" if math.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def without_folders(message: str, paths: Iterable[str] = ()) -> str:
    """Cut each path or address down to its file's name: a shared page must not reveal the rest.

    The end of a path in a sentence can only be guessed, unless the path is among `paths`.
    """
    message = _ADDRESS.sub(_file_name, message)
    for folder, name in sorted(_spellings(paths), key=lambda spelling: -len(spelling[0])):
        below = rf"(?:{re.escape(name)}[/\\]+)?(?={re.escape(name)}|\S*\.\w)"
        message = re.sub(rf"(?<![^\s('\"=]){re.escape(folder)}{below}", "", message)
    return _RELATIVE.sub("", _ROOTED.sub("", message))


def _spellings(paths: Iterable[str]) -> set[tuple[str, str]]:
    """The folder and the name in each way that a message may spell these paths."""
    whole = [(path, expanded(path)) for path in paths]
    texts = [
        str(one) for path, at in whole for one in (path, at, at.absolute(), os.path.realpath(at))
    ]
    found = (re.fullmatch(r"(.*[/\\])([^/\\]+)[/\\]*", text, re.DOTALL) for text in texts)
    return {(match[1], match[2]) for match in found if match}


def _file_name(address: re.Match[str]) -> str:
    """The last segment of an address, without the query or login, which may be secret."""
    return re.split("[/@]", address[0].split("?")[0].rstrip("/"))[-1]

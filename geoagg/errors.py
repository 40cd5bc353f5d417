"""How geoagg speaks up: errors stop a run, warnings may change a result, notes record a repair.

Write a message for the shell, as in ``Set --year 2020``. Python's users read ``Set year=2020``.
Give a value that comes from the data with `option`, and the user's own names with ``!r`` or
`listing`, since text in quotes is never rewritten.
"""

import logging
import re
import shlex
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import islice
from typing import Any

from geoagg.addresses import censored

logger = logging.getLogger("geoagg")

OUT_OF_MEMORY = "Memory ran out. Lower --memory, or use fewer classes or layers."


class GeoaggError(ValueError):
    """Something the user can mend. The message gives the value, the rule and the likely fix.

    Examples
    --------
    It is the base of the other errors, so one clause catches them all:

    >>> import geoagg
    >>> try:
    ...     geoagg.read_units("no such file.gpkg", "GEOID")
    ... except geoagg.GeoaggError as error:
    ...     print(type(error).__name__)
    InputError
    """

    summary: dict[str, Any] | None = None  # of the results that were kept all the same

    def __init__(self, *args: object) -> None:
        super().__init__(*(spoken(arg) if isinstance(arg, str) else arg for arg in args))
        self._written = tuple(_as_written(arg) if isinstance(arg, str) else arg for arg in args)

    def __reduce__(self) -> tuple[Any, ...]:
        """Travel as written, since a dask worker does not know its caller's language."""
        return type(self), self._written, vars(self)


def _as_written(message: str) -> str:
    """A message in which the error that it cites, if any, has its flags again."""
    cited = sys.exception()
    if isinstance(cited, GeoaggError) and len(cited._written) == 1:
        message = message.replace(str(cited), str(cited._written[0]))
    return censored(message)


class InputError(GeoaggError):
    """A file, table, formula or argument cannot be used as it stands.

    Examples
    --------
    >>> import geoagg
    >>> try:
    ...     geoagg.Layer("terrain.tif", nodata="none")
    ... except geoagg.InputError as error:
    ...     print(type(error).__name__)
    InputError
    """


class EstimationError(GeoaggError):
    """The data do not determine the model.

    Examples
    --------
    No farm adopts, so nothing can be learned of the slope's effect:

    >>> import pandas as pd
    >>> import geoagg
    >>> ds = geoagg.from_frame(pd.DataFrame({"county": list("AABB"), "slope": [0, 2, 1, 3]}))
    >>> try:
    ...     geoagg.GroupedLogit("slope", ds, pd.Series({"A": 0, "B": 0})).fit()
    ... except geoagg.EstimationError as error:
    ...     print(type(error).__name__)
    EstimationError
    """


class GeoaggWarning(UserWarning):
    """Data were left out, or a result deserves less trust than usual.

    Examples
    --------
    Stop at any such warning, here that some counties lie off the grid:

    >>> import warnings
    >>> from affine import Affine
    >>> import geoagg
    >>> grid = geoagg.Grid("EPSG:4326", Affine(0.1, 0, -94, 0, -0.1, 42), (10, 10))
    >>> with warnings.catch_warnings(action="error", category=geoagg.GeoaggWarning):
    ...     geoagg.overlay(None, "counties.gpkg", grid=grid)
    Traceback (most recent call last):
    geoagg.errors.GeoaggWarning: There are no members for ...
    """


@dataclass
class Messages:
    """What a run said, each thing once, for its summary and report."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    silent: bool = False
    in_job: bool = False  # as opposed to a step that Python calls, such as `overlay`

    def include(self, earlier: "Messages") -> None:
        """Put first what was said earlier, without saying it again."""
        self.warnings = list(dict.fromkeys([*earlier.warnings, *self.warnings]))
        self.notes = list(dict.fromkeys([*earlier.notes, *self.notes]))

    def repeat(self) -> None:
        """Say aloud what was recorded in silence."""
        for message in self.warnings:
            warn(message)
        for message in self.notes:
            note(message)


_messages: ContextVar[Messages | None] = ContextVar("messages", default=None)


@contextmanager
def recording(silent: bool = False) -> Iterator[Messages]:
    """Keep the warnings and notes of the block. If `silent`, nobody else hears them.

    Only a job records aloud, so its messages may advise any setting.
    """
    outer = _messages.get()
    in_job = _in_job() or not silent
    messages = outer if outer and not silent else Messages(silent=silent, in_job=in_job)
    token = _messages.set(messages)
    try:
        yield messages
    finally:
        _messages.reset(token)


def _in_job() -> bool:
    messages = _messages.get()
    return messages is not None and messages.in_job


# Not a context variable: a command has its process to itself, and every thread must see this.
_in_shell = False


@contextmanager
def in_shell() -> Iterator[None]:
    """Have the messages of the block name flags, and not Python's keywords."""
    global _in_shell
    before = _in_shell
    _in_shell = True
    try:
        yield
    finally:
        _in_shell = before


def spoken(message: str) -> str:
    """A message as its reader gets it: without secrets, and in the caller's language."""
    message = censored(message)
    if _in_shell or not ("--" in message or "::" in message):
        return message
    from geoagg.settings.keywords import with_keywords  # the settings import this module

    return with_keywords(message, _in_job())


def worded(written: str, *, python: str | None = None, steps: str | None = None) -> str:
    """Choose the words for advice that Python cannot follow under the flag's own name.

    `python` is for all of Python. `steps` is for functions such as `overlay`, but not `downscale`.
    """
    if _in_shell:
        return written
    if steps is not None and not _in_job():
        return steps
    return written if python is None else python


def _should_say(kind: str, message: str) -> bool:
    if (messages := _messages.get()) is None:
        return True
    if is_new := message not in getattr(messages, kind):
        getattr(messages, kind).append(message)
    return is_new and not messages.silent


def warn(message: str) -> None:
    """Issue a `GeoaggWarning` that points at the user's line, not at ours."""
    if not _should_say("warnings", message := spoken(message)):
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("geoagg."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, GeoaggWarning, stacklevel=level)


def note(message: str) -> None:
    """Record something that had one sensible reading, for the run's summary and report."""
    if _should_say("notes", message := spoken(message)):
        logger.info("%s", message)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Name the first few items: ``19001, 19003, 19005 and 96 more``."""
    remaining = iter(items)
    shown = ", ".join(_quoted_if_flag(str(item)) for item in islice(remaining, most))
    hidden = sum(1 for _ in remaining)
    return f"{shown} and {hidden:,} more" if hidden else shown


def _quoted_if_flag(name: str) -> str:
    """Quote a user's name that would be taken for one of our flags."""
    return repr(name) if re.match(r"""([^'"]*[\s(])?--[a-z]""", name) else name


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """``1 unit``, ``1,686 units``."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def option(flag: str, value: object) -> str:
    """``--where "Season=Whole Year"``: an option that can be pasted, whatever its value."""
    text = str(value)
    if not _in_shell:
        return f"{flag} {text!r}"  # so that `spoken` knows where the value ends
    quoted = shlex.quote(text)
    special = "" if sys.platform == "win32" else '"$`\\!'  # cmd knows no single quotes
    is_plain = quoted == text or any(character in text for character in special)
    return f"{flag} {quoted}" if is_plain else '{} "{}"'.format(flag, text.replace('"', '""'))


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an argument that is not one of its choices."""
    allowed = list(choices)
    if value not in allowed:
        options = listing(map(repr, allowed), most=20)
        raise InputError(f"{name} cannot be {value!r}. Choose one of {options}.")


def check_keys(keys: Iterable[str], known: Collection[str], where: object) -> None:
    """Refuse a misspelt key, which would otherwise be ignored."""
    for key in keys:
        if key not in known:
            raise InputError(f"{where} has an unknown key {key!r}. {suggestion(key, known)}")


def suggestion(word: str, known: Collection[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    if close := get_close_matches(word.lower(), known, n=1):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {listing(known, most=40)}."

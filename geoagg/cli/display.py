"""What the command line prints. Results go to stdout; progress and messages to stderr."""

import functools
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import typer

from geoagg.addresses import censored
from geoagg.progress import listening

if TYPE_CHECKING:
    from rich.console import Console

_COLOURS = {"Progress": "dim", "Note": "dim", "Warning": "yellow", "Error": "bold red"}


def say(kind: str, message: str) -> None:
    """Print a progress line, note, warning or error to stderr, without any address's secrets."""
    from rich.text import Text

    text = Text.assemble((f"{kind}: ", _COLOURS[kind]), _printable(censored(message)))
    _stderr().print(text, soft_wrap=True)


@contextmanager
def progress_bar() -> Iterator[None]:
    """Show the stage that the library is in: on a terminal, or in lines for a program that asks."""
    if os.environ.get("GEOAGG_PROGRESS"):
        with listening(lambda stage, done, total: say("Progress", f"{done}/{total or 0} {stage}")):
            yield
        return
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn()
    progress = Progress(
        *columns, TimeElapsedColumn(), console=_stderr(), transient=True, redirect_stdout=False
    )
    if not _stderr().is_terminal:
        yield
        return
    task = progress.add_task("Starting", total=None)

    def show(stage: str, done: int, total: int | None) -> None:
        progress.tasks[0].total = total and total + 1  # a full bar would stop the clock
        progress.update(task, description=stage, completed=done)

    with progress, listening(show):
        yield


def print_summary(summary: Mapping[str, Any]) -> None:
    """Print a line for each fact, or a small table for a fact that has rows."""
    shown = {key: value for key, value in summary.items() if value not in (None, [], {})}
    width = max(map(len, shown), default=0) + 2
    for key, value in shown.items():
        first, *rest = _lines(value)
        typer.echo(_printable(f"{key.replace('_', ' '):<{width}}{first}"))
        for line in rest:
            typer.echo(_printable(" " * width + line))


def _lines(value: Any) -> list[str]:
    """A fact as lines of text: an aligned table if it has rows, and otherwise one line."""
    if isinstance(value, Mapping) and all(isinstance(row, Mapping) for row in value.values()):
        value = [{"": name, **row} for name, row in value.items()]
    if not (isinstance(value, list) and isinstance(value[0], Mapping)):
        return [_text(value)]
    rows = [list(value[0]), *([_text(cell) for cell in row.values()] for row in value)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _text(value: Any) -> str:
    """A value as text for one line of the summary."""
    match value:
        case bool():
            return "yes" if value else "no"
        case int() if not 1800 <= value <= 2200:  # a year takes no comma
            return f"{value:,}"
        case float():
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
        case Mapping():
            return "; ".join(f"{key} {_text(item)}" for key, item in value.items())
        case list() | tuple():
            return ", ".join(map(_text, value))
    return "" if value is None else str(value)


def _printable(text: str) -> str:
    """Replace control characters by "?", so that names from files cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


@functools.cache
def _stderr() -> "Console":
    from rich.console import Console

    return Console(stderr=True, highlight=False)

"""What every command has around it: shared options, progress, a summary, and plain errors."""

import functools
import gc
import importlib
import inspect
import json
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import MISSING
from typing import Annotated, Any

import typer

from geoagg.cli.display import print_summary, progress_bar, say
from geoagg.cli.help import Command
from geoagg.errors import GeoaggError, GeoaggWarning, InputError, Messages, logger, recording
from geoagg.settings.base import Setting, Settings, required_first
from geoagg.settings.kinds import TILE_SEPARATOR
from geoagg.settings.table import ConsoleSettings

Summarising = Callable[..., dict[str, Any]]


def as_command(app: typer.Typer) -> Callable[[Summarising], None]:
    """Add a function that returns a summary. A parameter of `Settings` becomes their options."""

    def add(function: Summarising) -> None:
        own = inspect.signature(function).parameters.values()
        groups = {p.name: p.annotation for p in own if hasattr(p.annotation, "declared")}
        settings: dict[str, Setting] = {}
        for group in (*groups.values(), ConsoleSettings):
            settings |= group.declared

        @functools.wraps(function)
        def command(**values: Any) -> None:
            console = _from_options(ConsoleSettings, values)
            given = {name: _from_options(group, values) for name, group in groups.items()}
            arguments = {p.name: given.get(p.name) or values[p.name] for p in own}
            try:
                with recording() as messages, _surroundings(console):
                    summary = function(**arguments)
            except GeoaggError as error:
                if error.summary:
                    _print(error.summary, messages, console)
                raise
            _print(summary, messages, console)

        options = (_option(*named) for named in required_first(settings).items())
        parameters = [*(p for p in own if p.name not in groups), *options]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in parameters}
        flags = {setting.flag for setting in settings.values() if setting.kind.takes_tiles}
        app.command(cls=_gathering_tiles(flags))(command)

    return add


def _print(summary: dict[str, Any], messages: Messages, console: ConsoleSettings) -> None:
    if console.json:
        said = {"warnings": messages.warnings, "notes": messages.notes}
        typer.echo(json.dumps(_finite(summary | said), indent=2))
    else:
        print_summary(summary)


def _gathering_tiles(flags: set[str]) -> type[Command]:
    """A command in which each of `flags` takes all the files that a shell makes of a glob."""

    class Gathering(Command):
        def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
            gathered: list[str] = []
            for argument in args:
                if len(gathered) > 1 and gathered[-2] in flags and not argument.startswith("-"):
                    gathered[-1] += TILE_SEPARATOR + argument
                else:
                    gathered.append(argument)
            return super().parse_args(ctx, gathered)

    return Gathering


def _option(name: str, setting: Setting) -> inspect.Parameter:
    option = typer.Option(
        setting.flag,
        metavar=setting.metavar,
        help=setting.help,
        rich_help_panel=setting.panel,
    )
    default = None if setting.default in ((), {}) else setting.default
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        annotation=Annotated[setting.kind.option_type, option],
        default=inspect.Parameter.empty if default is MISSING else default,
    )


def _from_options(group: type[Settings], values: dict[str, Any]) -> Any:
    return group.of(
        {
            name: setting.kind.from_option(values[name], setting.flag)
            for name, setting in group.declared.items()
            if values[name] not in (None, [])
        }
    )


@contextmanager
def _surroundings(console: ConsoleSettings) -> Iterator[None]:
    _import_libraries()
    from geoagg.io.catalog.catalog import using_catalogs

    with ExitStack() as stack:
        stack.enter_context(_messages_on_stderr())
        stack.enter_context(progress_bar())
        stack.enter_context(using_catalogs(file.source for file in console.catalog))
        if console.scheduler:
            stack.enter_context(_connect(console.scheduler))
        yield


@functools.cache
def _import_libraries() -> None:
    """Modules are never garbage, and searching them for some would take a third of the time."""
    gc.disable()
    try:
        importlib.import_module("geoagg.jobs.runner")
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _messages_on_stderr() -> Iterator[None]:
    class Notes(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say("Note", record.getMessage())

    logger.addHandler(handler := Notes())
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings(action="always", category=GeoaggWarning):
            warnings.showwarning = lambda message, *_: say("Warning", str(message))  # type: ignore[assignment]
            yield
    finally:
        logger.removeHandler(handler)


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=10)
    except (OSError, ValueError):
        raise InputError(
            f"No dask scheduler answers at {address}. Start one with 'dask scheduler', and give "
            "its address, such as tcp://HOST:8786."
        ) from None


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    return json.loads(json.dumps(value, default=str), parse_constant=lambda _: None)

"""Names, signatures and options are kept for good. `public.txt` may gain lines, never lose them.

Run this file as a script to add new names to it.
"""

import inspect
from pathlib import Path
from typing import Literal, get_args, get_origin

import typer

import geoagg
from geoagg.cli.app import app
from geoagg.models.interface import RESULTS
from geoagg.settings.table import DownscaleJob

PINNED = Path(__file__).with_name("public.txt")
# Defaults that have moved on. Giving the old one still does what it did.
NEW_DEFAULTS = {
    "setting(model='spatial'): keyword": "setting(model=None): keyword",
    "geoagg cohort --cohort (required)": "geoagg cohort --cohort",
    "setting(id): keyword": "setting(id=None): keyword",
    "setting(table): keyword": "setting(table=None): keyword",
    # Each setting is now a keyword of its own.
    "downscale(**settings): keyword": "downscale(units=None): keyword",
    "validate(**settings): keyword": "validate(units=None): keyword",
} | {
    f"geoagg {command} {flag} (required)": f"geoagg {command} {flag}"
    for command in ("downscale", "inspect", "validate")
    for flag in ("--id", "--table")
}
# Classes that were returned under these names, whose members the later class has.
SUCCESSORS = dict.fromkeys(["JoinedResults", "CountResults", "StartResults"], "Fit")
SUCCESSORS["ShareMap"] = "Map"
# Users receive these, and do not make them.
RETURNED = {
    *(place.partition(":")[2] for place in RESULTS.values()),
    *["ChiSquareTest", "Map", "Prediction", "Run", "Shares", "Source", "Statistics"],
}


def parameters(name, function):
    """A line for each, so that a new optional argument changes no old line."""
    yield f"{name}()"
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(given):
        place = "keyword" if parameter.kind >= parameter.KEYWORD_ONLY else f"position {position}"
        yield f"{name}({parameter.replace(annotation=parameter.empty)}): {place}"


def is_internal(kind, name):
    """Other packages of ours use such a member, and its docstring tells users not to."""
    docstrings = (getattr(parent, name).__doc__ for parent in kind.__mro__ if name in vars(parent))
    return any(str(text).startswith("Internal:") for text in docstrings)


def members(kind):
    annotated = (name for parent in kind.__mro__ for name in inspect.get_annotations(parent))
    for name in sorted({*dir(kind), *annotated}):
        member, label = getattr(kind, name, None), f"{kind.__name__}.{name}"
        if not (name.startswith("_") or is_internal(kind, name)):
            yield from (
                parameters(label, member)
                if inspect.isroutine(member) and callable(member)
                else [label]
            )


def choices(annotation):
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return [choice for inner in get_args(annotation) for choice in choices(inner)]


def commands(name, command):
    yield name
    own = inspect.signature(command.callback).parameters if command.callback else {}
    for option in command.params:
        if option.name in own and "completion" not in option.name:
            flag = f"{name} {option.opts[0] if option.opts[0].startswith('-') else 'ARGUMENT'}"
            yield flag + " (required)" * option.required
            yield from (f"{flag} {choice}" for choice in choices(own[option.name].annotation))
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(f"{name} {word}", inner)


def interface():
    for name in sorted(geoagg.__all__):
        value = getattr(geoagg, name)
        if inspect.isclass(value) and issubclass(value, Exception):
            yield name
            continue
        yield from [name] if name in RETURNED else parameters(name, value)
        if inspect.isclass(value):
            yield from members(value)
    yield from parameters("setting", DownscaleJob)
    yield from commands("geoagg", typer.main.get_command(app))


def as_it_is_today(line):
    owner, dot, member = NEW_DEFAULTS.get(line, line).partition(".")
    return SUCCESSORS.get(owner, owner) + dot + member


def test_the_interface_is_the_pinned_one():
    pinned = set(map(as_it_is_today, PINNED.read_text().splitlines()))
    present = set(interface())
    assert not pinned - present, "These were public, and must keep working"
    assert not present - pinned, "Run this file to pin these, or make them private"


if __name__ == "__main__":
    lines = PINNED.read_text().splitlines()
    pinned = set(map(as_it_is_today, lines))
    lines += [line for line in dict.fromkeys(interface()) if line not in pinned]
    PINNED.write_text("".join(f"{line}\n" for line in lines))

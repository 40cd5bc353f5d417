"""The settings as the keywords of a function, which `help()` and editors can see."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import MISSING
from typing import Any, TypeVar

from geoagg.settings.base import Setting, Settings, required_first

Function = TypeVar("Function", bound=Callable[..., Any])

_WIDTH = 88


class _Written(str):
    """A type that a signature shows as it is written, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def taking(*groups: type[Settings]) -> Callable[[Function], Function]:
    """Show a function's ``**settings`` as the keywords of these groups.

    Their help takes the place of ``{settings}`` in its docstring. The function still receives
    only those that were given, so that a default never overrides a job file.
    """
    settings = required_first({k: v for group in groups for k, v in group.declared.items()})

    def describe(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        keywords = [
            _keyword(name, setting, has_job_file=bool(own)) for name, setting in settings.items()
        ]
        function.__signature__ = signature.replace(parameters=[*own, *keywords])  # type: ignore[attr-defined]
        function.__doc__ = (inspect.getdoc(function) or "").replace("{settings}", _listed(settings))
        return function

    return describe


def _keyword(name: str, setting: Setting, has_job_file: bool) -> inspect.Parameter:
    """A setting as a parameter. None asks for its default, and a job file may give any."""
    is_required = setting.default is MISSING
    default: Any = None if is_required or setting.default in ((), {}) else setting.default
    if is_required and not has_job_file:
        annotation = setting.kind.python_type
        default = inspect.Parameter.empty
    else:
        annotation = f"{setting.kind.python_type} | None"
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=_Written(annotation))


def _listed(settings: Mapping[str, Setting]) -> str:
    """The settings' entries in a docstring's list of parameters."""
    indent = " " * 4
    return "\n".join(
        f"{name}\n"
        + textwrap.fill(
            setting.python_help, _WIDTH, initial_indent=indent, subsequent_indent=indent
        )
        for name, setting in settings.items()
    )

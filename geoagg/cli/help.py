"""Commands whose help shows a flag bare. typer adds ``<bool>``, as if it took a value.

Their messages name flags, where Python's name keywords.
"""

from typing import Any

from typer.core import TyperCommand, TyperGroup

from geoagg.errors import in_shell


class Command(TyperCommand):
    def invoke(self, ctx: Any) -> Any:
        with in_shell():
            return super().invoke(ctx)

    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_flags(super().get_params(ctx))


def _with_bare_flags(parameters: list[Any]) -> list[Any]:
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters

"""The tools' dialogs, from the table of settings. QGIS runs this as it starts, and reads JSON."""

import json
from dataclasses import MISSING
from typing import Any, get_origin

from geoagg.settings import kinds, table
from geoagg.settings.base import Setting, Settings

_TOOLS: dict[str, tuple[str, type[Settings]]] = {
    "downscale": ("Downscale statistics to a map", table.DownscaleJob),
    "predict": ("Apply a saved model", table.PredictJob),
    "grouped": ("Map a probability from counts by unit", table.GroupedJob),
}
_EVERYDAY = (
    "units",
    "id",
    "table",
    "rasters",
    "categorical",
    "resolution",
    "mask",
    "values",
    "classes",
    "year",
    "overwrite",
)
_WIDGETS = {bool: "flag", int: "integer", float: "number"}


def forms() -> list[dict[str, Any]]:
    """Each tool's command, title and fields."""
    destination = table.Destination.declared
    return [
        {"command": command, "title": title, "fields": fields(job.declared | destination)}
        for command, (title, job) in _TOOLS.items()
    ]


def fields(settings: dict[str, Setting]) -> list[dict[str, Any]]:
    """A field for each setting. A column that follows a file of shapes is one of that file's."""
    found: list[dict[str, Any]] = []
    for name, setting in settings.items():
        field = _field(name, setting)
        is_column = (setting.metavar or "").startswith("COLUMN") and not field["repeats"]
        if is_column and found and found[-1]["widget"] in ("polygons", "points"):
            field |= {"widget": "column", "parent": found[-1]["name"]}
        found.append(field)
    return sorted(found, key=lambda field: field["advanced"])


def _field(name: str, setting: Setting) -> dict[str, Any]:
    """What the plugin needs to know of one setting, as plain values for JSON."""
    kind = setting.kind
    is_required = setting.default is MISSING
    has_default = isinstance(setting.default, str | int | float)
    return {
        "name": name,
        "flag": setting.flag,
        "help": setting.help.replace(" Repeat for more.", "").replace(" Repeatable.", ""),
        "form": setting.metavar,
        "widget": _widget(setting),
        "holds": kind.holds,
        "choices": kind.choices,
        "repeats": get_origin(kind.option_type) is list and kind is not kinds.YEARS,
        "default": setting.default if has_default else None,
        "required": is_required,
        "advanced": not (is_required or name in _EVERYDAY),
    }


def _widget(setting: Setting) -> str:
    """The kind of input that a setting gets in the dialog, such as "choice" or "raster"."""
    kind = setting.kind
    if kind.choices:
        return "choice"
    if kind.is_by_name or (kind.holds and kind.fits(1)):  # a number may stand for a file
        return "text"
    if kind.holds:
        return kind.holds
    if setting.metavar in ("DIR", "STORE"):
        return "folder"
    return "file" if kind.names_files else _WIDGETS.get(kind.option_type, "text")


if __name__ == "__main__":
    print(json.dumps(forms()))

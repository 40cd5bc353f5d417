"""A run as one HTML page that needs no other file and no network."""

import math
from base64 import b64encode
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from geoagg.errors import counted, listing, recording
from geoagg.models.blend.results import BlendResults
from geoagg.models.joined.results import parts_of
from geoagg.models.shares.results import ShareResults
from geoagg.models.spatial.results import SpatialResults
from geoagg.plots.scales import CLASS_COLOURS, percent
from geoagg.report.charts import Agreement, Chart, response_chart
from geoagg.report.frame import Frame
from geoagg.report.panels import Selection, read_panels, rows_of
from geoagg.report.record import RunRecord
from geoagg.report.stills import Stills
from geoagg.report.text import TextTable, number, without_folders
from geoagg.report.viewer import Viewer
from geoagg.settings.measures import MEASURES

_MOST_BYTES = 9_500_000
_MOST_CURVES = 18
# Beyond these, as with a hundred classes or hundreds of categories, effects take many seconds.
_MOST_EFFECT_WORK = 45_000
_MOST_EFFECT_CLASSES = 25


def write_report(record: RunRecord, path: Path) -> None:
    """Write the page. Its size is bounded, and it says what it has no room for."""
    with recording(silent=True):  # the run has said all that there is to say about its data
        frame = Frame.of(record)
        noun = "rate" if record.rate else "share"
        offered = Selection.to_explore(record)
        printed = Selection.to_print(record)
        parts = _layers(record.fit, printed.classes) | _tables(record)
        parts |= {
            "run": record,
            "fit": record.fit,
            "summary": record.summary,
            "provenance": record.fit.provenance,
            "is_spatial": any(isinstance(f, SpatialResults) for f in parts_of(record.fit).values()),
            "seasons": [] if record.rate else list(parts_of(record.fit)),
            "offered": offered,
            "printed": printed,
            "stills": Stills(frame, len(printed.keys)),
            "agreements": {key: Agreement.of(rows_of(record, *key), noun) for key in printed.keys},
            "noun": noun,
        }
    viewer = Viewer(frame)
    step = viewer.first_step(record, offered, printed)
    while True:
        panels = read_panels(record, offered, frame, step)
        page = _render(parts, panels=panels, viewer=viewer, step=step, frame=frame)
        if len(page) <= _MOST_BYTES or step >= frame.coarsest_step:
            break
        step = math.ceil(step * len(page) / _MOST_BYTES)
    path.write_bytes(page)


def _render(parts: dict[str, Any], **maps: Any) -> bytes:
    page = _environment().get_template("report.html").render(parts, **maps)
    return page.encode(errors="replace")  # a file's name may hold bytes that are no text


def _layers(fit: ShareResults, classes: list[str]) -> dict[str, Any]:
    design = fit.predictor.design
    size = len(fit.params)
    contrasts = len(design.variables) + sum(map(len, design.levels.values()))
    curves = fit.response_curves()
    effects = None
    curves = curves[curves["class"].isin(classes)]
    charts = [
        response_chart(name, curves[curves["variable"] == name])
        for name in design.variables[:_MOST_CURVES]
    ]
    if 0 < contrasts * size <= _MOST_EFFECT_WORK and len(fit.classes) <= _MOST_EFFECT_CLASSES:
        effects = TextTable.of(fit.average_effects(sampled=True).reset_index())
    return {
        "variables": design.variables,
        "curves": charts,
        "class_colours": dict(zip(classes, CLASS_COLOURS, strict=False)),
        "effects": effects,
        "coefficients": TextTable.of(fit.coefficients().reset_index()),
    }


def _tables(record: RunRecord) -> dict[str, TextTable | None]:
    scores = record.validation
    frames = {
        "totals": _totals(record),
        "gains": _gains(record.fit),
        "validation": None if scores is None else scores.round({"correlation": 3, "skill": 3}),
        "zones": record.zones,
        "scenario": record.scenario,
        "flows": record.flows,
    }
    return {name: None if frame is None else TextTable.of(frame) for name, frame in frames.items()}


def _gains(fit: ShareResults) -> pd.DataFrame | None:
    """By class, what the layers add to smoothing, and the weights of a blend's components."""
    tables = [
        part.layer_gain.to_frame("gain over smoothing").assign(
            **part.weights.add_prefix("weight of ") if isinstance(part, BlendResults) else {}
        )
        for part in parts_of(fit).values()
        if isinstance(part, SpatialResults)
    ]
    return pd.concat(tables).round(2).reset_index() if tables else None


def _totals(record: RunRecord) -> pd.DataFrame:
    """Each class's area on the map, beside the part of it that units' own figures state."""
    units = record.units
    measure = record.summary["measure"]
    area = units["area"] / MEASURES[measure].size
    what, unit = ("count", "") if record.rate else ("area", f" ({measure})")
    columns = {
        "units": units["mapped_share"].notna(),
        "with own figure": units["observed_share"].notna(),
        f"{what} in those figures{unit}": area * units["observed_share"],
        f"{what} on the map{unit}": area * units["mapped_share"],
    }
    keys = [units[name] for name in ("class", "year") if name in units]
    return pd.DataFrame(columns).groupby(keys, sort=False).sum().reset_index()


def _svg(chart: Chart) -> bytes:
    return _environment().get_template("chart.svg").render(chart=chart).encode(errors="replace")


def _data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{b64encode(content).decode()}"


def _digest(source: str) -> str:
    """What the content security policy knows a script or a style sheet by."""
    return f"sha256-{b64encode(sha256(source.encode()).digest()).decode()}"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("geoagg.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    helpers = counted, listing, number, percent, without_folders
    environment.filters |= {helper.__name__: helper for helper in helpers}
    environment.filters |= {"data_uri": _data_uri, "digest": _digest, "svg": _svg}
    return environment

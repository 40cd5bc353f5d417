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
from geoagg.members import M2_PER_HECTARE
from geoagg.models.blend.results import BlendResults
from geoagg.models.fit import Fit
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
_MOST_NOTEBOOK_BYTES = 3_000_000  # a notebook keeps every view that it shows
_MOST_CURVES = 18
# Beyond these, as with a hundred classes or hundreds of categories, effects take many seconds.
_MOST_EFFECT_WORK = 45_000
_MOST_EFFECT_CLASSES = 25


def write_report(record: RunRecord, path: Path) -> None:
    """Write the page. Its size is bounded, and it says what it has no room for."""
    with recording(silent=True):  # the run has said all that there is to say about its data
        frame = Frame.of(record)
        noun = record.fit.quantity.rate
        offered = Selection.to_explore(record)
        printed = Selection.to_print(record)
        sections = _layers(record.fit, printed.classes) | _tables(record)
        sections |= {
            "run": record,
            "fit": record.fit,
            "summary": record.summary,
            "provenance": record.fit.provenance,
            "is_spatial": hasattr(record.fit, "layer_gain"),
            "remarks": _remarks(record.fit),
            "offered": offered,
            "printed": printed,
            "stills": Stills(frame, len(printed.keys)),
            "agreements": {key: Agreement.of(rows_of(record, *key), noun) for key in printed.keys},
            "noun": noun,
        }
    path.write_bytes(_fitted_in(_MOST_BYTES, "report.html", record, frame, sections))


def notebook_view(record: RunRecord) -> str:
    """A summary, and the report's viewer in a frame, so that several runs can share a page."""
    with recording(silent=True):
        frame = Frame.of(record)
        offered = Selection.to_explore(record)
    sections = {
        "run": record,
        "fit": record.fit,
        "summary": record.summary,
        "offered": offered,
        "printed": Selection([], []),
        "totals": TextTable.of(_totals(record)),
        "stills": Stills(frame, 1),
    }
    return _fitted_in(_MOST_NOTEBOOK_BYTES, "notebook.html", record, frame, sections).decode()


def _fitted_in(
    most_bytes: int, template: str, record: RunRecord, frame: Frame, sections: dict[str, Any]
) -> bytes:
    """A page whose maps are averaged in blocks that are just large enough for it to fit."""
    viewer = Viewer(frame)
    offered = sections["offered"]
    step = viewer.first_step(record, offered, sections["printed"], min(most_bytes / _MOST_BYTES, 1))
    while True:
        panels = read_panels(record, offered, frame, step)
        maps = {"panels": panels, "viewer": viewer, "step": step, "frame": frame}
        text = _environment().get_template(template).render(sections, **maps)
        page = text.encode(errors="replace")  # a file's name may hold bytes that are no text
        if len(page) <= most_bytes or step >= frame.coarsest_step:
            return page
        step = math.ceil(step * len(page) / most_bytes)


def _remarks(fit: Fit) -> list[str]:
    """What the fit's domains mean for the map, with each sentence once."""
    remarks = (text for domain in fit.logits for text in fit.quantity.remarks(domain))
    return list(dict.fromkeys(remarks))


def _layers(fit: Fit, classes: list[str]) -> dict[str, Any]:
    """The section on the layers: the curves of these classes, the effects and the coefficients."""
    design = fit.predictor.design
    size = len(fit.params)
    contrasts = len(design.variables) + sum(map(len, design.levels.values()))
    curves = fit.response_curves()
    effects = None
    variables = list(curves["variable"].unique())
    curves = curves[curves["class"].isin(classes)]
    charts = [
        response_chart(name, curves[curves["variable"] == name])
        for name in variables[:_MOST_CURVES]
    ]
    if 0 < contrasts * size <= _MOST_EFFECT_WORK and len(fit.classes) <= _MOST_EFFECT_CLASSES:
        effects = TextTable.of(fit.average_effects(sampled=True).reset_index())
    return {
        "variables": variables,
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


def _gains(fit: Fit) -> pd.DataFrame | None:
    """By class, what the layers add to smoothing, and the weights of a blend's components."""
    tables = [
        logit.layer_gain.to_frame("gain over smoothing").assign(
            **logit.weights.add_prefix("weight of ") if isinstance(logit, BlendResults) else {}
        )
        for logit in fit.parts.values()
        if isinstance(logit, SpatialResults)
    ]
    return pd.concat(tables).round(2).reset_index() if tables else None


def _totals(record: RunRecord) -> pd.DataFrame:
    """Each class's total on the map, beside what the units' own figures state of it."""
    units = record.rows
    measure = record.summary["measure"]
    in_measure = M2_PER_HECTARE / MEASURES[measure].size
    what = "count" if MEASURES[measure].is_count else "area"
    unit = f" ({measure})" * (what == "area")
    columns = {
        "units": units["mapped_total"].notna(),
        "with own figure": units["observed_total"].notna(),
        f"{what} in those figures{unit}": in_measure * units["observed_total"],
        f"{what} on the map{unit}": in_measure * units["mapped_total"],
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

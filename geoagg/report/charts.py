"""The report's charts, laid out for templates/chart.svg."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from geoagg.plots.curves import Response, levels_of
from geoagg.plots.scales import CLASS_COLOURS, Scale, amount, percent, round_step

_MOST_LEVELS = 20
_LONGEST_LEVEL = 4
_CHARACTER = 7  # dots wide
_DOT = "M{:g} {:g}h0"
_MOST_LARGE_DOTS = 500
_MOST_EXACT_DOTS = 10_000
_DOT_LAYERS = 8  # one path's dots do not darken each other, so they are dealt out to several


class Axis(NamedTuple):
    """It runs from `low` to `high` over `length` dots; a vertical one's length is negative."""

    length: int
    low: float
    high: float
    ticks: NDArray
    labels: list[str]
    title: str = ""

    @classmethod
    def of_numbers(cls, length: int, low: float, high: float, is_share: bool = False) -> Self:
        step = round_step(high - low, 5)
        ticks = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
        labels = list(map(percent if is_share else amount, ticks))
        skip = 2 if length > 0 and _are_crowded(labels, length) else 1
        return cls(length, low, high, ticks[::skip], labels[::skip])

    def place(self, values: ArrayLike) -> NDArray:
        return self.length * (np.asarray(values) - self.low) / (self.high - self.low)

    @property
    def marks(self) -> list[tuple[float, str]]:
        return list(zip(self.place(self.ticks).round(1).tolist(), self.labels, strict=True))


class Shape(NamedTuple):
    """An SVG path. The template has a style for each `kind`."""

    kind: str
    colour: str
    path: str


class Chart(NamedTuple):
    x: Axis
    y: Axis
    shapes: list[Shape]

    @property
    def has_upright_labels(self) -> bool:
        return len(self.x.labels) > 6 and _are_crowded(self.x.labels, self.x.length)

    @property
    def left(self) -> int:
        """The margin that the labels on the left need."""
        return max(_CHARACTER * max(map(len, self.y.labels)) + 10, 44) + 20 * bool(self.y.title)

    @property
    def right(self) -> int:
        """The margin into which half of the last label may reach."""
        return max(_CHARACTER * len(self.x.labels[-1]) // 2, 20)

    def path(self, x: ArrayLike, y: ArrayLike, each: str = "{:g} {:g} ") -> str:
        """The points that are known, in dots from the lower left corner."""
        points = np.c_[self.x.place(x), self.y.place(y).clip(10 * self.y.length, 0)].round(1)
        return "".join(each.format(*point) for point in points[~np.isnan(points).any(1)].tolist())


@dataclass(frozen=True)
class ResponseChart:
    """`key` names the levels, where the chart can only number them."""

    variable: str
    chart: Chart
    key: list[str]
    levels_shown: int
    levels: int


@dataclass(frozen=True)
class Agreement:
    """How the fitted shares compare with the published ones, before calibration."""

    scatter: Chart
    count: int
    rmse: float
    correlation: float | None

    @classmethod
    def of(cls, units: pd.DataFrame, noun: str = "share") -> Self | None:
        pairs = units[["observed", "fitted"]].dropna()
        observed = pairs["observed"]
        fitted = pairs["fitted"]
        if not (observed > 0).any():
            return None
        varies = len(pairs) > 2 and (pairs.std() > 1e-6 * pairs.mean()).all()
        return cls(
            scatter=_scatter_chart(observed, fitted, noun),
            count=len(pairs),
            rmse=((observed - fitted) ** 2).mean() ** 0.5,
            correlation=observed.corr(fitted) if varies else None,
        )


def response_chart(variable: str, curve: pd.DataFrame) -> ResponseChart:
    levels = levels_of(curve)
    key = []
    labels = [str(level) for level in levels[:_MOST_LEVELS]]
    if not all(label.isprintable() and len(label) <= _LONGEST_LEVEL for label in labels):
        key = labels
        labels = [str(number + 1) for number in range(len(labels))]
    response = Response.of(curve[curve["value"].isin(levels[:_MOST_LEVELS])] if levels else curve)
    if levels:
        x_axis = Axis(240, -0.5, len(labels) - 0.5, np.arange(len(labels)), labels)
    else:
        low = curve["value"].min()
        high = curve["value"].max()
        margin = 0.03 * ((high - low) or abs(low) or 1)
        x_axis = Axis.of_numbers(240, low - margin, high + margin)
    chart = Chart(x_axis, Axis.of_numbers(-160, 0, response.top, response.quantity == "share"), [])
    for colour, x, y, lower, upper in response.series:
        if levels or len(x) == 1:
            bars = (chart.path([at, at], ends) for at, *ends in zip(x, lower, upper, strict=True))
            paths = {
                "bar": "".join(f"M{bar}" for bar in bars if bar),
                "dot": chart.path(x, y, _DOT),
            }
        else:
            band = chart.path(np.r_[x, x[::-1]], np.r_[lower, upper[::-1]])
            paths = {"band": f"M{band}", "line": f"M{chart.path(x, y)}"}
        chart.shapes.extend(Shape(kind, colour, path) for kind, path in paths.items())
    return ResponseChart(variable, chart, key, len(labels), len(levels))


def _scatter_chart(observed: pd.Series, fitted: pd.Series, noun: str) -> Chart:
    scale = replace(Scale.from_zero(observed, fitted, covering=1), is_fraction=noun == "share")
    axis = Axis(340, -0.02, 1.02, scale.position(scale.ticks), scale.labels, f"Fitted {noun}")
    chart = Chart(axis, axis._replace(length=-290, title=f"Published {noun}"), [])
    chart.shapes.append(Shape("rule", "#4a5560", f"M{chart.path([0, 1], [0, 1])}"))
    points = scale.position(np.c_[fitted, observed])
    kind = "disc" if len(points) <= _MOST_LARGE_DOTS else "speck"
    for layer in (points[first::_DOT_LAYERS] for first in range(_DOT_LAYERS)):
        if len(points) > _MOST_EXACT_DOTS:  # those within a dot's width of each other become one
            layer = np.unique(layer.round(2), axis=0)
        chart.shapes.append(
            Shape(kind, CLASS_COLOURS[0], chart.path(layer[:, 0], layer[:, 1], _DOT))
        )
    return chart


def _are_crowded(labels: list[str], length: int) -> bool:
    return _CHARACTER * len(labels) * (max(map(len, labels)) + 0.5) > length

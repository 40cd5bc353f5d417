"""Coefficients and response curves."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from geoagg.errors import InputError, check_choice
from geoagg.plots.curves import Response
from geoagg.plots.scales import CLASS_COLOURS, percent

_MOST_LEVEL_LABELS = 24
_LABEL_ROOM = 32  # characters that fit side by side under a small plot


def plot_response(
    curves: pd.DataFrame, variable: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw one variable of `response_curves()`, by default the first, with each class's band."""
    if curves.empty:
        raise InputError("The model has no variable, so there is no response curve to draw.")
    variables = curves["variable"].unique().tolist()
    if variable is None:
        variable = variables[0]
    check_choice("variable", variable, variables)
    ax = axes_or_new(ax)
    curve = curves[curves["variable"] == variable]
    response = Response.of(curve)
    legend = ax.legend(_draw_response(response, ax), curve["class"].unique(), frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    ax.set_xlabel(str(variable), parse_math=False)
    ax.set_ylabel(response.quantity)
    return ax


def plot_coefficients(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the estimates and intervals of `coefficients()` or `marginal_effects()`, top down."""
    ax = axes_or_new(ax)
    rows = np.arange(len(table))
    labels = [": ".join(map(str, key)) if isinstance(key, tuple) else key for key in table.index]
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(rows, table["lower"], table["upper"], color=CLASS_COLOURS[0])
    ax.plot(table["estimate"], rows, "o", color=CLASS_COLOURS[0], markersize=4)
    ax.set_yticks(rows, labels, parse_math=False)
    ax.set(xlabel="estimate", ylim=(len(table) - 0.5, -0.5))
    return ax


def _draw_response(response: Response, ax: Axes) -> list[Any]:
    """Draw one variable's lines, or its levels' points. Returns a legend handle for each class."""
    levels = response.levels
    handles = []
    for colour, x, y, lower, upper in response.series:
        if levels:
            ax.vlines(x, lower, upper, color=colour, alpha=0.4, linewidth=1.5)
            handles += ax.plot(x, y, "o", color=colour, markersize=3)
        else:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.16, linewidth=0)
            handles += ax.plot(x, y, color=colour, marker="o" if len(x) == 1 else "")
    if levels:
        ticks = range(0, len(levels), -(-len(levels) // _MOST_LEVEL_LABELS))
        labels = [str(levels[tick]) for tick in ticks]
        rotation = 90 if len(labels) * max(map(len, labels)) > _LABEL_ROOM else 0
        ax.set_xticks(ticks, labels, rotation=rotation, parse_math=False)
    ax.set_ylim(0, response.top)
    if response.quantity == "share":
        ax.yaxis.set_major_formatter(as_percent())
    return handles


def as_percent() -> FuncFormatter:
    """A formatter that labels an axis of shares in percent."""
    return FuncFormatter(lambda share, _: percent(share))


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # only its figures show in a notebook or a window

    return pyplot.subplots(layout="constrained")[1]

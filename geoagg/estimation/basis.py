"""The terms that are made of the layers when there is no formula.

A quantity gives a straight line and a cubic spline's departures from it; each pair of quantities
gives a product; a category gives an effect for every level. Terms come in groups that share a
penalty, and groups in families whose penalties are shrunk toward each other.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from geoagg.errors import InputError
from geoagg.estimation.chunks import Chunks, piece_size, pieces
from geoagg.estimation.design import Design, level_positions
from geoagg.estimation.formula import parse_formula, quote
from geoagg.kernels.tables import add_curves, as_lines, guide_to
from geoagg.limits import MAX_TERMS

_SPLINES = 6
_INTERVALS = 64  # a curve is stored piecewise linear, which is quick to evaluate
_RANK_WEIGHT = 0.3  # knots are spaced this much by rank, and the rest by value
_TAILS = 0.002  # beyond these quantiles a layer's effect is constant
_MOST_INTERACTING = 16


@dataclass(frozen=True)
class Curve:
    """The basis functions of one quantity.

    `heights` is (function, knot), and holds a line, the splines, and tanh of the line.
    """

    knots: NDArray
    heights: NDArray

    @classmethod
    def through(cls, values: NDArray) -> Self:
        """Place knots among a layer's sampled values, and standardise the functions on those."""
        knots = _knots(values.astype(float))
        steps = np.linspace(0, 1, _INTERVALS + 1)
        position = np.interp(values, knots, steps)
        span = -0.5 / _INTERVALS, 1 + 0.5 / _INTERVALS
        weight = np.histogram(position, _INTERVALS + 1, span)[0]
        weight = weight / weight.sum()
        line = _standardised(steps[None], weight)
        splines = _splines(steps)
        splines = _standardised(splines - np.outer(splines @ (weight * line[0]), line), weight)
        return cls(knots, np.vstack([line, splines, np.tanh(0.8 * line)]))

    @property
    def n_splines(self) -> int:
        return len(self.heights) - 2

    @cached_property
    def guide(self) -> NDArray:
        """A table that finds a value's knot quickly."""
        return guide_to(self.knots)

    @cached_property
    def lines(self) -> NDArray:
        """The functions as straight segments, with shape (function, interval, [height, slope])."""
        return as_lines(self.knots, self.heights)


class Basis(Design):
    """A design of curves, their pairs and categories. An unseen level has no effect."""

    def __init__(self, curves: Mapping[str, Curve], levels: Mapping[str, list]) -> None:
        formula = parse_formula(" + ".join(map(quote, [*curves, *levels])) or "1")
        super().__init__(formula, levels, levels)
        self.curves = dict(curves)
        self.is_straight = not any(curve.n_splines for curve in curves.values())
        has_pairs = len(curves) <= _MOST_INTERACTING and not self.is_straight
        interacting = range(len(curves) if has_pairs else 0)
        self._pairs = list(combinations(interacting, 2))
        names = list(curves)
        self.groups: list[tuple[str, list[str]]] = []  # (family, terms)
        for name in curves:
            self.groups.append(("line", [f"line({name})"]))
            if not self.is_straight:
                self.groups.append(("spline", [f"s({name})[{k + 1}]" for k in range(_SPLINES)]))
        if self._pairs:
            self.groups.append(("pair", [f"{names[a]}:{names[b]}" for a, b in self._pairs]))
        for name, known in levels.items():
            self.groups.append(("category", [f"C({name})[{level}]" for level in known]))
        self.terms = ["Intercept", *(term for _, terms in self.groups for term in terms)]
        if len(self.terms) > MAX_TERMS:
            raise InputError(
                f"The layers make {len(self.terms):,} terms; the limit is {MAX_TERMS:,}. "
                "Use fewer layers, or merge categories."
            )

    @classmethod
    def of(cls, sample: Mapping[str, NDArray], levels: Mapping[str, list]) -> Self:
        """Fit a curve to each sampled variable that has no `levels`."""
        names = [name for name in sample if name not in levels]
        curves = Chunks([sample[name] for name in names]).map(Curve.through)
        return cls(dict(zip(names, curves, strict=True)), levels)

    def straightened(self) -> Self:
        """A basis of this one's lines and categories, without splines or pairs."""
        lines = {name: Curve(c.knots, c.heights[[0, -1]]) for name, c in self.curves.items()}
        return type(self)(lines, self.levels)

    def matrix(self, columns: Mapping[str, NDArray], size: int) -> NDArray:
        is_single = all(columns[name].dtype == np.float32 for name in self.curves)
        matrix = np.zeros((len(self.terms), size), np.float32 if is_single else np.float64)
        matrix[0] = 1
        row = 1
        bounded = []
        for name, curve in self.curves.items():
            functions = np.zeros((len(curve.heights), size))
            _add_curves([curve], [columns[name]], [curve.lines], np.empty((0, 0)), functions)
            width = 1 + curve.n_splines
            matrix[row : row + width] = functions[:-1]
            row += width
            bounded.append(functions[-1].copy())
        for a, b in self._pairs:
            matrix[row] = bounded[a] * bounded[b]
            row += 1
        for name, levels in self.levels.items():
            codes = level_positions(columns[name], levels)
            matrix[row + codes[codes >= 0], np.flatnonzero(codes >= 0)] = 1
            row += len(levels)
        return matrix

    def index(self, columns: Mapping[str, NDArray], size: int, coefficients: NDArray) -> NDArray:
        """The members' indices under (row, term) coefficients, with shape (row, member).

        It equals coefficients times `matrix`, but sums each curve into one table beforehand.
        """
        if self.curves and size > piece_size(1):
            each = pieces({name: columns[name] for name in self.variables}, 1)
            return np.hstack([self.index(p, at.stop - at.start, coefficients) for at, p in each])
        widths = [1, *(1 + curve.n_splines for curve in self.curves.values()), len(self._pairs)]
        widths += [len(levels) for levels in self.levels.values()]
        intercept, *by_group = np.split(coefficients, np.cumsum(widths)[:-1], axis=1)
        of_curves = by_group[: len(self.curves)]
        of_pairs, *of_levels = by_group[len(self.curves) :]
        lines = [
            np.vstack([np.tensordot(of_curve, curve.lines[:-1], 1), curve.lines[-1:]])
            for of_curve, curve in zip(of_curves, self.curves.values(), strict=True)
        ]
        index = np.empty((len(coefficients), size))
        index[:] = intercept
        if lines:
            values = [columns[name] for name in self.curves]
            _add_curves(list(self.curves.values()), values, lines, of_pairs, index)
        for (name, levels), effects in zip(self.levels.items(), of_levels, strict=True):
            index += np.pad(effects, ((0, 0), (0, 1)))[:, level_positions(columns[name], levels)]
        return index

    def is_dummy(self) -> NDArray:
        flags = [family == "category" for family, terms in self.groups for _ in terms]
        return np.array([False, *flags])

    def state(self) -> dict[str, Any]:
        curves = {
            name: {"knots": curve.knots.tolist(), "heights": curve.heights.tolist()}
            for name, curve in self.curves.items()
        }
        return {"curves": curves, "levels": self.levels}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        curves = {
            name: Curve(
                np.array(curve["knots"], float).reshape(_INTERVALS + 1),
                np.array(curve["heights"], float).reshape(-1, _INTERVALS + 1),
            )
            for name, curve in state["curves"].items()
        }
        return cls(curves, state["levels"])


def _add_curves(
    curves: Sequence[Curve],
    values: list[NDArray],
    lines: list[NDArray],
    pairs: NDArray,
    out: NDArray,
) -> None:
    """Stack the curves' tables, and call the kernel `add_curves` to add them to `out`."""
    knots = np.array([c.knots for c in curves])
    guides = np.array([c.guide for c in curves])
    tables = knots, guides, np.array(lines), np.array(pairs, order="C")
    add_curves(np.array(values, float), *tables, out)


def _knots(values: NDArray) -> NDArray:
    """Place a layer's knots evenly on a scale between its values and ranks, to allow for skew."""
    low, high = np.quantile(values, [_TAILS, 1 - _TAILS])
    clipped = values.clip(low, high) if high > low else values
    distinct, counts = np.unique(clipped, return_counts=True)
    if len(distinct) == 1:
        return distinct + np.linspace(0, 1, _INTERVALS + 1) * max(abs(distinct[0]), 1)
    weight = counts / counts.sum()
    ranks = np.cumsum(weight) - weight / 2
    by_rank, by_value = (_standardised(x[None], weight)[0] for x in (ranks, distinct - distinct[0]))
    scale = _RANK_WEIGHT * by_rank + (1 - _RANK_WEIGHT) * by_value
    return np.interp(np.linspace(scale[0], scale[-1], _INTERVALS + 1), scale, distinct)


def _splines(steps: NDArray) -> NDArray:
    """Cubic splines of rising frequency, scaled so that one ridge penalises roughness."""
    size = 2 * _SPLINES
    centres = np.arange(-1, size - 1) / (size - 3)
    distance = np.abs(steps - centres[:, None]) * (size - 3)
    b_splines = ((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6
    frequency = np.arange(1, _SPLINES + 1)
    coefficients = np.cos(np.pi * np.outer(centres, frequency)) / frequency**1.5
    return coefficients.T @ b_splines


def _standardised(functions: NDArray, weight: NDArray) -> NDArray:
    """Centre (function, point) values, and scale them so that their variances sum to one.

    They become zero if they do not vary under `weight`.
    """
    centred = functions - (functions @ weight)[:, None]
    variance = (centred**2 @ weight).sum()
    return centred / np.sqrt(variance) if variance > 1e-12 * (functions**2).max() else 0 * centred

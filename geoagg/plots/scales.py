"""Colour scales with round ends, which suit a crop that covers half the land or a millionth."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

CLASS_COLOURS = (
    "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#555555",
)  # fmt: skip
SHARE_COLOURS = "YlGnBu"
# Cynthia Brewer's schemes (colorbrewer.org, Apache 2.0), by their names in matplotlib.
_SCHEMES = {
    "YlGnBu": "ffffd9 edf8b1 c7e9b4 7fcdbb 41b6c4 1d91c0 225ea8 253494 081d58",
    "RdPu": "fff7f3 fde0dd fcc5c0 fa9fb5 f768a1 dd3497 ae017e 7a0177 49006a",
    "Greens": "f7fcf5 e5f5e0 c7e9c0 a1d99b 74c476 41ab5d 238b45 006d2c 00441b",
    "Reds": "fff5f0 fee0d2 fcbba1 fc9272 fb6a4a ef3b2c cb181d a50f15 67000d",
    "RdBu_r": "053061 2166ac 4393c3 92c5de d1e5f0 f7f7f7 fddbc7 f4a582 d6604d b2182b 67001f",
}
_ROUND_STEPS = 1, 2, 2.5, 5, 10
_SKEW = 100  # a scale is logarithmic where its top is this many times the typical value
_MOST_DECADES = 5


@dataclass(frozen=True)
class Scale:
    """A colour scale from its first tick to its last.

    `is_exceeded` says that some values lie beyond the ends, and take the ends' colours.
    """

    ticks: NDArray
    colours: str
    is_log: bool = False
    is_exceeded: bool = False
    is_fraction: bool = True

    @classmethod
    def from_zero(
        cls, *samples: ArrayLike, colours: str = SHARE_COLOURS, covering: float = 0.998
    ) -> Self:
        """One scale for all the samples, which holds the fraction `covering` of each."""
        positive = [values[values > 0] for values in map(_finite, samples) if (values > 0).any()]
        if not positive:
            return cls(np.linspace(0, 1, 5), colours)
        largest = max(values.max() for values in positive)
        top = max(np.quantile(values, covering) for values in positive)
        typical = max(np.median(values) for values in positive)
        is_log = bool(top > _SKEW * typical)
        if is_log:
            highest = (np.ceil if covering == 1 else np.round)(np.log10(top))
            decades = min(highest - np.floor(np.log10(typical)) + 1, _MOST_DECADES)
            ticks = 10 ** np.arange(highest - decades, highest + 1)
        else:
            ticks = _round_ticks(top, 5)
        return cls(ticks, colours, is_log, bool(largest > ticks[-1] * (1 + 1e-6)))

    @classmethod
    def around_zero(cls, sample: ArrayLike, least: float) -> Self:
        """A scale for differences. It reaches `least`, so that rounding errors stay pale."""
        sizes = np.abs(_finite(sample))
        ticks = _round_ticks(max(np.quantile(sizes, 0.98) if sizes.size else 0, least), 2)
        return cls(np.r_[-ticks[:0:-1], ticks], "RdBu_r", False, bool((sizes > ticks[-1]).any()))

    def position(self, values: ArrayLike) -> NDArray:
        """Where values lie on the scale, from 0 at the first tick to 1 at the last, or NaN."""
        low = float(self.ticks[0])
        high = float(self.ticks[-1])
        clipped = np.clip(values, low, high)
        if self.is_log:
            return np.log(clipped / low) / np.log(high / low)
        return (clipped - low) / (high - low)

    def rgb(self, steps: int) -> NDArray[np.uint8]:
        """Evenly spaced colours along the scale, with shape (steps, 3)."""
        stops = np.frombuffer(bytes.fromhex(_SCHEMES[self.colours]), np.uint8).reshape(-1, 3)
        at = np.linspace(0, len(stops) - 1, steps)
        channels = [np.interp(at, range(len(stops)), channel) for channel in stops.T]
        return np.rint(np.column_stack(channels)).astype(np.uint8)

    @property
    def labels(self) -> list[str]:
        """The ticks as text, with ≤ or ≥ at an end that stands for values beyond it."""
        labels = list(map(percent if self.is_fraction else amount, self.ticks))
        if self.is_log or (self.is_exceeded and self.ticks[0] < 0):
            labels[0] = "≤" + labels[0]
        if self.is_exceeded:
            labels[-1] = "≥" + labels[-1]
        return labels


def percent(share: float) -> str:
    """Format a share in percent, such as ``0.0001%`` or ``12.5%``."""
    if 0 < abs(share) < 1e-8:
        return f"{100 * share:.2g}%".replace("-", "−")
    text = np.format_float_positional(round(100 * share, 12) + 0.0, 3, fractional=False, trim="-")
    return text.replace("-", "−") + "%"


def amount(value: float) -> str:
    """Format a number with commas and a true minus sign."""
    return f"{value + 0.0:,.10g}".replace("-", "−")


def _finite(sample: ArrayLike) -> NDArray:
    values = np.ravel(sample)
    return values[np.isfinite(values)]


def _round_ticks(top: float, most_steps: int) -> NDArray:
    """Ticks at round steps from zero to `top` or just beyond."""
    top = float(top) * (1 - 1e-6)  # float32 puts a round number just above itself
    step = round_step(top, most_steps)
    return step * np.arange(np.ceil(top / step) + 1)


def round_step(span: float, most_steps: int) -> float:
    """The smallest round step that covers `span` in at most `most_steps`."""
    power = 10 ** np.floor(np.log10(span / most_steps))
    return next(step * power for step in _ROUND_STEPS if step * power * most_steps >= span)

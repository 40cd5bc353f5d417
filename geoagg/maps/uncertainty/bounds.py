"""The least and the most that the figures and the land allow a zone to hold."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from geoagg.estimation.observations import Observations

_WHOLE = 1 - 1e-6  # of a unit's land: two overlays agree no better
_TOLERANCE = 1e-5
_MOST_LEANING = 1.5  # in log odds; beyond it, a greater error would lower an upper limit


@dataclass(frozen=True, eq=False)
class ZonePieces:
    """The parts of units that lie in each zone, in order of zone. Areas are (piece, class), m²."""

    zone: NDArray
    unit: NDArray
    mapped: NDArray
    open_land: NDArray
    spread: NDArray  # the standard deviation of `mapped` among the map's components

    def by_zone(self, values: NDArray) -> NDArray:
        return np.bincount(self.zone, values)


@dataclass(frozen=True, eq=False)
class Bounds:
    """Arrays are (unit, class), with the base class first, and areas are m²."""

    figure: NDArray  # a number, which the cells of one pool share
    total: NDArray  # of that figure, or NaN where there is none
    most: NDArray  # that the cell can hold
    open_land: NDArray
    is_own: NDArray  # whether the figure is the cell's alone

    @classmethod
    def of(cls, observed: Observations, mapped: NDArray, open_land: NDArray) -> Self:
        outcome, cell = observed.cells.nonzero()
        is_published = observed.published.ravel()[outcome]
        # The only class that a unit's row lacks is given by the others.
        is_given = is_published | (observed.cells.sum(1)[outcome] == 1)
        figure: NDArray = np.arange(mapped.size)
        pooled = is_published & (observed.cells.sum(1)[outcome] > 1)
        figure[cell[pooled]] = mapped.size + outcome[pooled]
        has_figure = np.isin(range(mapped.size), cell[is_given])
        total = np.where(has_figure, np.bincount(figure, mapped.ravel())[figure], np.nan)

        figure = figure.reshape(mapped.shape)
        total = total.reshape(mapped.shape)
        is_own = (figure < mapped.size) & ~np.isnan(total)
        left = (mapped * ~is_own).sum(1, keepdims=True)
        most = np.where(is_own, mapped, np.fmin(np.minimum(left, open_land), total))
        return cls(figure, total, most, open_land, is_own)

    def rest_of_unit(self, pieces: ZonePieces, k: int) -> NDArray:
        """The land that is open to class k in each piece's unit, but not in the piece."""
        whole = self.open_land[pieces.unit, k]
        inside = pieces.open_land[:, k]
        return np.where(inside >= _WHOLE * whole, 0, whole - inside)

    def of_zones(self, pieces: ZonePieces, k: int) -> tuple[NDArray, NDArray]:
        """A zone holds at least what its figures cannot put elsewhere."""
        figure, total, most = (v[pieces.unit, k] for v in (self.figure, self.total, self.most))
        capacity = np.bincount(self.figure.ravel(), self.most.ravel())[figure]
        columns = {
            "inside": np.minimum(pieces.open_land[:, k], most),
            "not_outside": most - np.minimum(self.rest_of_unit(pieces, k), most),
            "total": total,
            "capacity": capacity,
        }
        groups = pd.DataFrame(columns).groupby([pieces.zone, figure])
        sums = groups[["inside", "not_outside"]].sum()
        common = groups[["total", "capacity"]].max()
        least = np.fmax(common["total"] - common["capacity"] + sums["not_outside"], 0)
        zone = sums.index.get_level_values(0)
        floor = np.bincount(zone, least)
        ceiling = np.bincount(zone, np.fmin(sums["inside"], common["total"]))

        mapped, land = (pieces.by_zone(v[:, k]) for v in (pieces.mapped, pieces.open_land))
        # Under other layers than its own, a map no longer keeps to the figures.
        is_free = (mapped < 0.999 * floor) | (0.999 * mapped > ceiling)
        floor = np.where(is_free, 0, floor)
        ceiling = np.where(is_free, land, ceiling)
        is_exact = ceiling - floor <= _TOLERANCE * mapped
        return (
            np.where(is_exact, mapped, np.minimum(floor, mapped)),
            np.where(is_exact, mapped, np.maximum(ceiling, mapped)),
        )


def quantile(
    mean: NDArray,
    error: NDArray,
    floor: NDArray | float,
    ceiling: NDArray | float,
    z: NDArray | float,
) -> NDArray:
    """At `z` deviations, of a value whose log odds between its bounds are normal.

    While the error is small beside the bounds, this is ``mean + z * error``.
    """
    below = np.maximum(mean - floor, 0)
    above = np.maximum(ceiling - mean, 0)
    with np.errstate(all="ignore"):
        deviation = error / below + error / above
        room = below + above
        # The median lies nearer to the near bound than the mean does.
        lean = (above - below) / room * np.minimum(deviation, _MOST_LEANING) / 2
        moved = floor + room * special.expit(np.log(below / above) + deviation * (z - lean))
    return np.where((error > 0) & np.isfinite(deviation), moved.clip(floor, ceiling), mean)


def interval(
    mean: NDArray, error: NDArray, floor: NDArray | float, ceiling: NDArray | float, reach: float
) -> tuple[NDArray, NDArray, NDArray]:
    """The standard error, no greater than such bounds allow, and `reach` errors to either side."""
    greatest = np.sqrt(np.maximum((mean - floor) * (ceiling - mean), 0))
    lower, upper = (quantile(mean, error, floor, ceiling, z) for z in (-reach, reach))
    return np.minimum(error, greatest), np.minimum(lower, mean), np.maximum(upper, mean)

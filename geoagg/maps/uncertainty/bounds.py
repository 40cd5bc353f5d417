"""The least and the most that the figures and the land allow a zone to hold.

This is the method of bounds. A piece of a unit holds no more than its land or the unit's figure,
and no less than what the rest of the unit has no room for. Here it is extended to pools, to units
without a figure, and to land that is closed to a class.

Duncan and Davis (1953), "An alternative to ecological correlation", American Sociological Review
18, 665-666.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse, special

from geoagg.estimation.balance import Targets
from geoagg.estimation.observations import Observations

_WHOLE = 1 - 1e-6  # of a unit's land: two overlays agree no better
_TOLERANCE = 1e-5  # of a zone's area; bounds that are this close make it exact
_MOST_LEANING = 1.5  # in log odds; beyond it, a greater error would lower an upper limit


@dataclass(frozen=True, eq=False)
class ZonePieces:
    """The piece of each unit in each zone, in order of zone. Areas are (piece, class), in m²."""

    zone: NDArray
    unit: NDArray
    mapped: NDArray
    open_land: NDArray
    spread: NDArray  # the standard deviation of `mapped` among the map's components

    def by_zone(self, values: NDArray) -> NDArray:
        """Sum a value of each piece by zone."""
        return np.bincount(self.zone, values)


@dataclass(frozen=True, eq=False)
class Bounds:
    """What the figures fix of each entry, which is one class in one unit.

    Arrays are (unit, class), with the base class first, and areas are m².
    """

    figure: NDArray  # a number for each entry, which the entries of one pool share
    total: NDArray  # of that figure, or NaN where there is none
    most: NDArray  # that the entry can hold
    open_land: NDArray
    is_own: NDArray  # whether the entry has a figure to itself

    @classmethod
    def of(cls, observed: Observations, mapped: NDArray, open_land: NDArray) -> Self:
        """Find the bounds of a map that meets the figures, of which there may be none."""
        outcome, entry = observed.cells.nonzero()
        n_entries = observed.cells.sum(1)[outcome]
        is_published = observed.published.ravel()[outcome]
        is_pooled = is_published & (n_entries > 1)
        figure: NDArray = np.arange(mapped.size)
        figure[entry[is_pooled]] = mapped.size + outcome[is_pooled]

        has_figure = np.zeros(mapped.size, bool)
        # The only class that a unit's row lacks is given by the others.
        has_figure[entry[is_published | (n_entries == 1)]] = True
        total = np.where(has_figure, np.bincount(figure, mapped.ravel())[figure], np.nan)

        figure = figure.reshape(mapped.shape)
        total = total.reshape(mapped.shape)
        is_own = (figure < mapped.size) & ~np.isnan(total)
        unclaimed = (mapped * ~is_own).sum(1, keepdims=True)
        most = np.where(is_own, mapped, np.fmin(np.minimum(unclaimed, open_land), total))
        return cls(figure, total, most, open_land, is_own)

    def targets(self) -> Targets:
        """The figures in the form that calibration takes, with even those that others imply."""
        entry = np.flatnonzero(~np.isnan(self.total))
        _, first, row = np.unique(self.figure.flat[entry], return_index=True, return_inverse=True)
        cells = sparse.csr_array((np.ones(len(entry)), (row, entry)), (len(first), self.total.size))
        return Targets(cells, self.total.flat[entry[first]], self.total == 0)

    def rest_of_unit(self, pieces: ZonePieces, k: int) -> NDArray:
        """The land that is open to class k in each piece's unit, but not in the piece."""
        whole = self.open_land[pieces.unit, k]
        inside = pieces.open_land[:, k]
        return np.where(inside >= _WHOLE * whole, 0, whole - inside)

    def of_zones(self, pieces: ZonePieces, k: int) -> tuple[NDArray, NDArray]:
        """The least and the most of class k that each zone can hold. The map lies between them."""
        floor, ceiling = self._allowed_by_figures(pieces, k)
        mapped = pieces.by_zone(pieces.mapped[:, k])
        land = pieces.by_zone(pieces.open_land[:, k])
        # Under other layers than its own, a map no longer keeps to the figures.
        is_free = (mapped < 0.999 * floor) | (0.999 * mapped > ceiling)
        floor = np.where(is_free, 0, floor)
        ceiling = np.where(is_free, land, ceiling)
        is_exact = ceiling - floor <= _TOLERANCE * mapped
        return (
            np.where(is_exact, mapped, np.minimum(floor, mapped)),
            np.where(is_exact, mapped, np.maximum(ceiling, mapped)),
        )

    def _allowed_by_figures(self, pieces: ZonePieces, k: int) -> tuple[NDArray, NDArray]:
        """Each zone's floor and ceiling: the sums of those that each figure sets in it."""
        figure = self.figure[pieces.unit, k]
        most = self.most[pieces.unit, k]
        columns = {
            "fits_inside": np.minimum(pieces.open_land[:, k], most),
            "fits_only_inside": most - np.minimum(self.rest_of_unit(pieces, k), most),
            "total": self.total[pieces.unit, k],
            "capacity": np.bincount(self.figure.ravel(), self.most.ravel())[figure],
        }
        groups = pd.DataFrame(columns).groupby([pieces.zone, figure])
        sums = groups[["fits_inside", "fits_only_inside"]].sum()
        of_figure = groups[["total", "capacity"]].max()
        spare = of_figure["capacity"] - of_figure["total"]
        floor = np.fmax(sums["fits_only_inside"] - spare, 0)
        ceiling = np.fmin(sums["fits_inside"], of_figure["total"])
        zone = sums.index.get_level_values(0)
        return np.bincount(zone, floor), np.bincount(zone, ceiling)


def quantile(
    mean: NDArray,
    error: NDArray,
    floor: NDArray | float,
    ceiling: NDArray | float,
    z: NDArray | float,
) -> NDArray:
    """The quantile at `z` normal deviations, of a value that is logit-normal between its bounds.

    While the error is small beside the bounds, this is ``mean + z * error``.
    """
    below = np.maximum(mean - floor, 0)
    above = np.maximum(ceiling - mean, 0)
    with np.errstate(all="ignore"):
        deviation = error / below + error / above  # of the log odds
        span = below + above
        # The median lies nearer to the near bound than the mean does.
        lean = (above - below) / span * np.minimum(deviation, _MOST_LEANING) / 2
        moved = floor + span * special.expit(np.log(below / above) + deviation * (z - lean))
    return np.where((error > 0) & np.isfinite(deviation), moved.clip(floor, ceiling), mean)


def greatest_error(mean: NDArray, floor: NDArray | float, ceiling: NDArray | float) -> NDArray:
    """The greatest standard deviation of a bounded value: that of one always at either bound."""
    return np.sqrt(np.maximum((mean - floor) * (ceiling - mean), 0))


def interval(
    mean: NDArray, error: NDArray, floor: NDArray | float, ceiling: NDArray | float, reach: float
) -> tuple[NDArray, NDArray, NDArray]:
    """Return a bounded value's standard error, and its quantiles `reach` errors below and above."""
    lower = quantile(mean, error, floor, ceiling, -reach)
    upper = quantile(mean, error, floor, ceiling, reach)
    error = np.minimum(error, greatest_error(mean, floor, ceiling))
    return error, np.minimum(lower, mean), np.maximum(upper, mean)

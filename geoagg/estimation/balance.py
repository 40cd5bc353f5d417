"""The offsets, by unit and class, that make a map add up to the published figures.

Adding an offset to a class's index is the least change, in cross-entropy, that meets a total.
The problem is convex, and falls into small independent groups: a unit, or the units of a pool.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from geoagg.estimation.chunks import Chunks, slices
from geoagg.estimation.observations import Observations, is_zero

ABSENT = -1e4  # the offset of a class whose figure is zero; its share comes out as exactly 0

_SOLVED_VALUES = 2**17  # in one task
_FARTHEST = 2e3
_FAR = 0.7  # in log ratio; further off, proportional fitting is safer than Newton's step
_SAFE_STEP = 0.8  # no Newton step this short can overshoot enough to do harm


class Measurement(NamedTuple):
    """A map's sums by unit."""

    area: NDArray  # (unit, class)
    slopes: NDArray  # (unit, class, class): how the areas move with each class's offset


@dataclass(frozen=True, eq=False)
class Targets:
    """The totals to meet. A unit's class counts toward one total at most."""

    cells: sparse.csr_array  # (figure, flat unit and class) of ones
    totals: NDArray  # m²
    absent: NDArray  # (unit, class): known to be zero

    @classmethod
    def of(cls, observations: Observations, unit_area: NDArray) -> Self:
        """The totals that the published shares imply for units of these areas."""
        shares = observations.shares
        area = observations.units @ unit_area
        wanted = observations.published & ~is_zero(shares) & (area > 0)[:, None]
        # Where the figures fill a unit, the largest follows from the others.
        full = np.flatnonzero(is_zero(1 - (shares * wanted).sum(1)))
        wanted[full, shares[full].argmax(1)] = False
        totals = (shares * area[:, None])[wanted]
        absent = observations.spread(is_zero(shares) * 1.0) > 0
        return cls(observations.cells[wanted.ravel()], totals, absent)

    @classmethod
    def of_table(cls, areas: NDArray) -> Self:
        """The totals that a (unit, class) table of areas states."""
        total = areas.sum(1, keepdims=True)
        absent = is_zero(areas / np.where(total > 0, total, np.nan))
        wanted = ~absent & (total > 0)
        wanted[np.arange(len(areas)), areas.argmax(1)] = False
        return cls(
            sparse.eye_array(areas.size, format="csr")[wanted.ravel()], areas[wanted], absent
        )

    def sums(self, areas: NDArray) -> NDArray:
        """Sum (unit, class, ...) values into the figures that they count toward: (figure, ...)."""
        return self.cells @ areas.reshape(self.absent.size, *areas.shape[2:])

    def spread(self, values: NDArray) -> NDArray:
        """Give each figure's value to its units and classes, with shape (unit, class, ...)."""
        return (self._transposed @ values).reshape(*self.absent.shape, *values.shape[1:])

    def solver(self, slopes: NDArray) -> Callable[[NDArray], NDArray]:
        """A function that finds the offsets which change the figures by given amounts.

        It solves the linear model with these (unit, class, class) slopes.
        """
        if not len(self.totals):
            return np.zeros_like
        if self.cells.nnz == len(self.totals):
            return self._solver_by_unit(slopes)
        positions = np.arange(len(slopes) + 1)
        by_unit = sparse.bsr_array((slopes, positions[:-1], positions)).tocsr()
        system = self.cells @ by_unit @ self.cells.T + sparse.diags_array(1e-13 * self.totals)
        return splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve

    def _solver_by_unit(self, slopes: NDArray) -> Callable[[NDArray], NDArray]:
        """`solver` where there are no pools, so that each unit has its own small dense system."""
        totals = self.spread(self.totals)
        identity = np.eye(slopes.shape[1])
        pieces = Chunks(slices(len(totals), max(_SOLVED_VALUES // identity.size, 1)))

        def solve_for(units: slice, sides: NDArray) -> NDArray:
            wanted = totals[units] > 0
            systems = slopes[units] * (wanted[:, :, None] & wanted[:, None])
            systems += np.where(wanted, 1e-13 * totals[units], 1)[:, :, None] * identity
            return np.linalg.solve(systems, sides[units])

        def solve(changes: NDArray) -> NDArray:
            sides = self.spread(changes).reshape(*totals.shape, -1)
            return self.sums(np.vstack(list(pieces.map(solve_for, sides)))).reshape(changes.shape)

        return solve

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.cells.T.tocsr()

    @cached_property
    def groups(self) -> NDArray:
        """The number of each figure's group. Figures that a unit links are in one group."""
        figure, cell = self.cells.nonzero()
        shape = len(self.totals), len(self.absent)
        touches = sparse.csr_array(
            (np.ones(len(cell)), (figure, cell // self.absent.shape[1])), shape
        )
        return connected_components(touches @ touches.T, directed=False)[1]

    def largest_in_group(self, values: NDArray) -> NDArray:
        """For each figure, the largest absolute value in its group of linked figures."""
        largest = np.zeros(len(self.totals))
        np.maximum.at(largest, self.groups, np.abs(values))
        return largest[self.groups]


def against_base(offsets: NDArray) -> NDArray:
    """Turn (unit, class) offsets into differences from the base class, which is left out."""
    return offsets[:, 1:] - offsets[:, :1]


def balance(
    figures: Targets,
    measure: Callable[[NDArray], Measurement],
    start: NDArray,
    last_step: float,
    max_iterations: int = 1_500,
) -> tuple[NDArray, NDArray]:
    """(unit, class) offsets that meet the figures, and the areas that they give.

    `measure` sums the map under given offsets. The search ends with a Newton step shorter than
    `last_step`, which leaves a relative error of about half its square.
    """
    offsets = np.where(figures.absent, ABSENT, start)
    step = np.zeros(len(figures.totals))
    boost = np.ones(len(step))
    most_boost = np.full(len(step), 64.0)
    for _ in range(max_iterations):
        area, slopes = measure(offsets)
        current = figures.sums(area)
        gap = figures.totals - current
        log_ratio = np.log(figures.totals) - np.log(np.maximum(current, 1e-9 * figures.totals))
        is_met = figures.largest_in_group(log_ratio) < last_step**2 / 2
        # An offset that has gone this far is asking for more land than there is.
        is_met |= figures.largest_in_group(figures.sums(1.0 * (np.abs(offsets) >= _FARTHEST))) > 0
        newton = np.where(is_met, 0, figures.solver(slopes)(gap))
        if np.abs(newton).max(initial=0) < last_step:
            change = figures.spread(newton)
            return offsets + change, area + np.einsum("jkl,jl->jk", slopes, change)

        # Safe steps can be slow, so they double until one overshoots, and less boldly after that.
        is_far = ~is_met & (figures.largest_in_group(log_ratio) > _FAR)
        overshot = np.bincount(figures.groups, gap * step)[figures.groups] < 0
        most_boost = np.where(overshot & (boost > 1), boost / 2, most_boost)
        boost = np.where(overshot | (step == 0), 1, np.minimum(2 * boost, most_boost))
        step_length = np.minimum(
            1, boost * _SAFE_STEP / figures.largest_in_group(newton).clip(1e-300)
        )
        far_step = log_ratio * np.maximum(
            1, boost * _FAR / figures.largest_in_group(log_ratio).clip(_FAR)
        )
        is_near = figures.largest_in_group(newton) < _SAFE_STEP
        halley = _halley(newton, current, figures.sums(np.einsum("jkk->jk", slopes)))
        step = np.where(is_far, far_step, np.where(is_near, halley, newton * step_length))
        offsets = np.where(
            figures.absent, ABSENT, (offsets + figures.spread(step)).clip(-_FARTHEST, _FARTHEST)
        )
    return offsets, measure(offsets).area


def _halley(newton: NDArray, area: NDArray, slope: NDArray) -> NDArray:
    """Newton's step, allowing for the bend of a logistic curve with this area and slope."""
    bend = 2 * slope / area.clip(1e-300) - 1
    return newton / (1 + bend * newton.clip(-_SAFE_STEP, _SAFE_STEP) / 2)

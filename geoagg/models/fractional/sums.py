"""A multinomial logit's area in each class, by unit, with its derivatives: one pass over blocks."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geoagg.estimation.blocks import Block
from geoagg.estimation.chunks import Chunks, Rows
from geoagg.estimation.scaling import Scaling
from geoagg.kernels.fractional import share_sums
from geoagg.kernels.vector import addresses, symmetric


@dataclass(frozen=True)
class ShareSums:
    """Each unit's area in each class, with the sums that make its derivatives.

    Class 0 is the base. Coefficients are those of the other classes, flat by (class, term).
    """

    area: NDArray  # (unit, class)
    pair_terms: NDArray  # (unit, pair of classes, term)
    second: NDArray  # as the kernel returns it, if multipliers were given

    def by_coefficient(self) -> NDArray:
        """The areas' derivatives in the coefficients, with shape (unit, class, coefficient)."""
        n_units, n_classes = self.area.shape
        size = (n_classes - 1) * self.pair_terms.shape[2]
        signs = _pair_signs(n_classes)[:, 1:].reshape(n_classes * (n_classes - 1), -1)
        return (signs @ self.pair_terms).reshape(n_units, n_classes, size)

    def curvature(self) -> NDArray:
        """The Hessian in the coefficients of sum(multipliers * area)."""
        by_class = symmetric(self.second)[_pair_numbers(self.area.shape[1] - 1)]
        size = len(by_class) * self.pair_terms.shape[2]
        return by_class.swapaxes(1, 2).reshape(size, size)


def sum_shares(
    blocks: Chunks[Block],
    n_units: int,
    scaling: Scaling,
    coefficients: NDArray,
    multipliers: NDArray | None = None,
) -> ShareSums:
    """Sum each class's area and its derivatives by unit, over all the blocks.

    `coefficients` are (class, term), and standardised.
    """
    model = scaling, np.array(coefficients, float, order="C"), multipliers
    return blocks.reduce(_sums_by_unit, n_units, *model, finalise=ShareSums)


def _sums_by_unit(
    block: Block, n_units: int, scaling: Scaling, coefficients: NDArray, multipliers: NDArray | None
) -> tuple[Any, ...]:
    *by_run, second = share_sums(
        addresses(block.terms, len(block.area)),
        block.area,
        block.offset,
        block.starts,
        scaling.center,
        scaling.scale,
        coefficients,
        np.zeros((0, len(coefficients) + 1)) if multipliers is None else multipliers[block.units],
    )
    tables = (Rows(block.units, values, n_units) for values in by_run)
    return *tables, second if len(block.units) else np.zeros(())


@cache
def _pair_signs(n_classes: int) -> NDArray:
    """The (k, l, pair) signs that turn pair weights into the derivatives dG_k/d(index l).

    A derivative is minus the weight of that pair or, for k = l, the sum of k's pairs.
    """
    identity = np.eye(n_classes)
    first, second = np.triu_indices(n_classes, 1)
    difference = identity[:, first] - identity[:, second]
    return difference[:, None, :] * difference[None, :, :]


@cache
def _pair_numbers(size: int) -> NDArray:
    """The (k, l) table of where the kernel keeps the second derivatives by classes k and l."""
    numbers = np.zeros((size, size), int)
    upper = np.triu_indices(size)
    numbers[upper] = numbers.T[upper] = np.arange(len(upper[0]))
    return numbers

"""The grouped logit's log likelihood, score and information, as `model.py` states them.

The optimiser's point holds a standardised coefficient for each term, and then, for each regime
but the first, the log of the factor by which its index exceeds the first regime's.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from geoagg.estimation.chunks import Chunks
from geoagg.estimation.optimiser import Evaluation
from geoagg.kernels.poisson_binomial import count_derivatives, unit_sums
from geoagg.models.grouped.blocks import CountBlock
from geoagg.models.grouped.links import Link


@dataclass(frozen=True)
class CountEvaluation(Evaluation):
    scores: NDArray  # by (unit, parameter), in the blocks' order; no rows unless asked for


@dataclass(frozen=True)
class CountLikelihood:
    blocks: Chunks[CountBlock]
    link: Link
    with_scores: bool = False

    def __call__(self, point: NDArray) -> CountEvaluation:
        sums = self.blocks.reduce(_derivatives, self.link, point, self.with_scores)
        value, gradient, information, scores = sums
        return CountEvaluation(value, gradient, information, np.concatenate(scores))

    def count_moments(self, point: NDArray) -> tuple[NDArray, ...]:
        """The units in the blocks' order, with the mean and variance of each one's count."""
        by_block = self.blocks.map(_count_moments, self.link, point)
        return tuple(map(np.concatenate, zip(*by_block, strict=True)))


def _derivatives(
    block: CountBlock, link: Link, point: NDArray, with_scores: bool
) -> tuple[float, NDArray, NDArray, list[NDArray]]:
    """A block's log likelihood, gradient and information, and its units' scores if asked for."""
    index, jacobian = index_and_jacobian(block, point)
    log_odds, slope, curvature = link.log_odds(index)
    slopes = jacobian if slope is None else jacobian * slope
    value, residual, weight, coupling = count_derivatives(
        log_odds, slopes, block.starts, block.counts
    )
    if slope is not None and curvature is not None:  # the chain rule, from log odds to index
        weight = weight * slope**2 - residual * curvature
        residual = residual * slope
    information = _weighted_products(jacobian, weight) - coupling
    information -= _regime_curvature(block, jacobian, residual)
    scores = unit_sums(jacobian, residual, block.starts if with_scores else block.starts[:1])
    return value.sum(), jacobian @ residual, information, [scores]


def _count_moments(block: CountBlock, link: Link, point: NDArray) -> tuple[NDArray, ...]:
    p = link.probability(index_and_jacobian(block, point)[0])
    return block.units, block.by_unit(p), block.by_unit(p * (1 - p))


def index_and_jacobian(block: CountBlock, point: NDArray) -> tuple[NDArray, NDArray]:
    """Each member's index, and its (parameter, member) Jacobian."""
    coefficients, log_factors = np.split(point, [len(block.design)])
    index = coefficients @ block.design + block.offset
    if not len(log_factors):
        return index, block.design
    factor = np.exp(np.r_[0.0, log_factors])[block.regime]
    in_regime = block.regime == np.arange(1, len(log_factors) + 1)[:, None]
    return index * factor, np.vstack([block.design, index * in_regime]) * factor


def _regime_curvature(block: CountBlock, jacobian: NDArray, residual: NDArray) -> NDArray:
    """The residuals times the index's second derivatives, which only the regimes have."""
    curvature = np.zeros((len(jacobian), len(jacobian)))
    for regime, row in enumerate(range(len(block.design), len(jacobian)), start=1):
        curvature[row] = curvature[:, row] = jacobian @ (residual * (block.regime == regime))
    return curvature


def _weighted_products(rows: NDArray, weight: NDArray) -> NDArray:
    """rows * weight @ rows.T, in pieces that stay in the cache."""
    step = max(2**16 // len(rows), 256)
    pieces = (slice(start, start + step) for start in range(0, len(weight), step))
    return np.asarray(sum(rows[:, at] * weight[at] @ rows[:, at].T for at in pieces))

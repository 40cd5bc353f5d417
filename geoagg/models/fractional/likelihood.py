"""The fractional logit's quasi-likelihood, with its score and Hessian.

Member i has area A, terms x and shares G_ik = exp(x'b_k) / Σ_l exp(x'b_l), with b = 0 for the base
class. H_jk is the mean of G_ik over unit j, weighted by A, and y_jk is the published share.

    objective   L = Σ_jk w_j y_jk log H_jk
    score       Σ_jk w_j (y_jk / H_jk) ∂H_jk,  with ∂G_ik/∂b_l = G_ik (1[k = l] - G_il) x_i
    Hessian     Σ_jk w_j (y_jk / H_jk) (∂²H_jk - ∂H_jk ∂H_jk' / H_jk)
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from geoagg.estimation.blocks import Block
from geoagg.estimation.chunks import Chunks
from geoagg.estimation.observations import Observations
from geoagg.estimation.optimiser import Evaluation
from geoagg.estimation.scaling import Scaling
from geoagg.models.fractional.sums import ShareSums, sum_shares

# Of 1 - leverage: an observation that alone decides a coefficient has leverage 1 and no residual.
_LEAST_REST = 0.01


@dataclass(frozen=True)
class ShareEvaluation(Evaluation):
    point: NDArray
    area: NDArray  # (observation, 1)
    fitted: NDArray  # H, by (observation, outcome)
    slopes: NDArray  # its derivatives, by (observation, outcome, coefficient)


@dataclass(frozen=True)
class ShareLikelihood:
    """The objective L as a function of the standardised coefficients, flat by (class, term)."""

    observations: Observations
    weights: NDArray  # by observation
    blocks: Chunks[Block]
    scaling: Scaling
    start: NDArray
    ridge: NDArray  # a penalty on each coefficient's squared distance from `start`

    def __call__(
        self, point: NDArray, multipliers: NDArray | None = None, sample: Chunks | None = None
    ) -> ShareEvaluation:
        """Evaluate L, its score and its information at a point.

        Summing ∂²H takes `multipliers`, w y / H. If they are not given, it takes a second pass:
        over the `sample` if there is one, and otherwise over all members.
        """
        sums = self._sums(self.blocks, point, multipliers)
        at = self._without_curvature(point, sums)
        if multipliers is None:
            sums = self._sums(sample or self.blocks, point, self.multipliers(at.fitted, at.area))
        return replace(at, information=at.information - sums.curvature())

    def scoring(self, point: NDArray) -> ShareEvaluation:
        """Evaluate L without the Hessian's ∂²H, whose sum is zero on average.

        It takes one light pass, and is good for first steps.
        """
        return self._without_curvature(point, self._sums(self.blocks, point))

    def multipliers(self, fitted: NDArray, area: NDArray) -> NDArray:
        """The derivative of L in each class's area, with shape (unit, class)."""
        observed = self.weights[:, None] * self.observations.shares
        return self.observations.spread(divide(observed, fitted) / area)

    def scores(self, at: ShareEvaluation, leverage_power: float = 0.0) -> NDArray:
        """Each observation's score, its residuals divided by (1 - leverage) to some power."""
        root = np.sqrt(divide(self.weights[:, None], at.fitted))
        residuals = root * (self.observations.shares - at.fitted)
        slopes = root[..., None] * at.slopes
        if leverage_power:
            flat = slopes.reshape(-1, slopes.shape[2])
            inverse = np.linalg.pinv(self.expected_information(at), hermitian=True)
            leverage = (flat @ inverse).reshape(slopes.shape) @ slopes.mT
            residuals = _inflated(residuals[..., None], leverage, leverage_power)[..., 0]
        return np.einsum("ok,okp->op", residuals, slopes)

    def expected_information(self, at: ShareEvaluation) -> NDArray:
        root = np.sqrt(divide(self.weights[:, None], at.fitted))
        weighted = (root[..., None] * at.slopes).reshape(-1, len(self.ridge))
        return weighted.T @ weighted + np.diag(self.ridge)

    def _without_curvature(self, point: NDArray, sums: ShareSums) -> ShareEvaluation:
        """L, its score, and its information without ∂²H, from the units' sums."""
        area = (self.observations.units @ sums.area.sum(1))[:, None]
        fitted = self.observations.total(sums.area) / area
        slopes = self.observations.total(sums.by_coefficient()) / area[..., None]
        observed = self.weights[:, None] * self.observations.shares
        flat = slopes.reshape(-1, len(point))
        weighted = flat * divide(np.sqrt(observed), fitted).reshape(-1, 1)
        pull = self.ridge * (point - self.start)  # the ridge penalty's gradient
        return ShareEvaluation(
            value=np.vdot(observed, _log_shares(fitted)) - pull @ (point - self.start) / 2,
            gradient=divide(observed, fitted).ravel() @ flat - pull,
            information=weighted.T @ weighted + np.diag(self.ridge),
            point=point,
            area=area,
            fitted=fitted,
            slopes=slopes,
        )

    def _sums(
        self, blocks: Chunks[Block], point: NDArray, multipliers: NDArray | None = None
    ) -> ShareSums:
        coefficients = point.reshape(len(self.observations.classes) - 1, -1)
        n_units = self.observations.units.shape[1]
        return sum_shares(blocks, n_units, self.scaling, coefficients, multipliers)


def _inflated(residuals: NDArray, leverage: NDArray, power: float) -> NDArray:
    """Each observation's column of residuals, divided by its matrix (1 - leverage) ** power."""
    rest = np.eye(leverage.shape[1]) - leverage
    if power == 1 and np.trace(leverage, axis1=1, axis2=2).max() < 1 - _LEAST_REST:
        return np.linalg.solve(rest, residuals)  # the same, several times sooner
    values, axes = np.linalg.eigh(rest)
    return axes @ (np.maximum(values, _LEAST_REST)[..., None] ** -power * (axes.mT @ residuals))


def _log_shares(shares: NDArray) -> NDArray:
    """A share near 1 is taken from the others, or rounding would hide a very rare class."""
    others = np.where(shares > 0.9, 0, shares).sum(1, keepdims=True)
    return np.where(shares > 0.9, np.log1p(-others.clip(max=0.1)), np.log(shares.clip(1e-300)))


def divide(top: NDArray, bottom: NDArray) -> NDArray:
    """top / bottom, and 0 for an outcome that has no fitted share."""
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 1e-150)

"""The first step: what a cohort's sample means say about the history of one of its people.

A person's terms are her cohort's true means plus noise of covariance Sigma. Given the stacked
sample means, whose deviations e have covariance V, her whole history is normal with mean m and
covariance Omega. Everything here is in terms that are centred by period and scaled.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from geoagg.errors import EstimationError, listing
from geoagg.models.cohort.records import Cells


class Moments:
    """The moments mu, Sigma and each cohort's V. Without `corrected`, Sigma is taken to be zero.

    mu is the mean of the cohorts' sample means, and Sigma* the covariance of their true means.
    """

    def __init__(self, cells: Cells, corrected: bool) -> None:
        self.mu = cells.means.mean(0)
        self.scale = (cells.means - self.mu).std((0, 1))
        self.deviations = (cells.means - self.mu) / self.scale  # (cohort, period, term)
        self.e = self.deviations.reshape(len(cells.cohorts), -1)
        self._per_person = 1 / cells.size
        self._freedom = (cells.size - 1).sum(1)
        if corrected and not self._freedom.any():
            raise EstimationError(
                "Every cell holds one record, so the spread within cells is unknown. Give "
                "individual records, not cohort means, or widen the cohorts."
            )
        self._squares = corrected * cells.squares / np.outer(self.scale, self.scale)
        self._sigma = self._squares.sum(0) / max(self._freedom.sum(), 1)
        noise = _block_diagonal(self._per_person, self._sigma)
        self._v = self.e.T @ self.e / len(self.e) - noise.mean(0) + noise
        if (indefinite := np.linalg.eigvalsh(self._v)[:, 0] <= 0).any():
            raise EstimationError(
                "The cohorts' means differ by less than their sampling noise implies, which "
                f"leaves no valid covariance for cohort {listing(cells.cohorts[indefinite])}. "
                "Merge small cohorts or leave them out with min_cell_size, use fewer periods, "
                "or remove terms that hardly change over time."
            )
        self._v_inverse = np.linalg.inv(self._v)
        self._v_inverse_e = _times(self._v_inverse, self.e)

    def history(self, period: int) -> tuple[NDArray, NDArray]:
        """The mean m and covariance Omega, by cohort, of a person who was sampled in `period`."""
        s11, s12 = (_block_diagonal(factors, self._sigma) for factors in self._factors(period))
        return self.e + _times(s12, self._v_inverse_e), s11 - s12 @ self._v_inverse @ s12

    def index_slopes(self, period: int, pi: NDArray, z: NDArray, s: NDArray) -> NDArray:
        """How each cohort's z = (a + pi'm) / s moves with mu, Sigma and Sigma*, side by side."""
        shape = self.deviations.shape
        in_s11, in_s12 = self._factors(period)
        pi = np.broadcast_to(pi.reshape(shape[1:]), shape)
        h = _times(self._v_inverse, (in_s12[..., None] * (pi @ self._sigma)).reshape(len(z), -1))
        # z = mean / s, so dz = d(mean) / s - by_variance * d(s²).
        by_variance = (z / (2 * s**2))[:, None]
        pull = self._v_inverse_e / s[:, None] + by_variance * h
        by_v = -h[:, :, None] * pull[:, None, :]
        by_sigma = (
            _block_sum(in_s12, (pull + by_variance * h).reshape(shape), pi)
            - _block_sum(in_s11 * by_variance, pi, pi)
            - _block_sum(self._per_person, h.reshape(shape), pull.reshape(shape))
        )
        return _side_by_side(-h / s[:, None], by_sigma, by_v)

    @cached_property
    def influence(self) -> NDArray:
        """Each cohort's influence on mu, Sigma and Sigma*, laid out as in `index_slopes`."""
        excess = self._squares - self._freedom[:, None, None] * self._sigma
        on_sigma = excess / (self._freedom.mean() or 1)
        on_noise = _block_diagonal(self._per_person.mean(0, keepdims=True), on_sigma)
        products = self.e[:, :, None] * self.e[:, None, :]
        return _side_by_side(self.e, on_sigma, products - self._v - on_noise)

    def _factors(self, period: int) -> tuple[NDArray, NDArray]:
        """The (cohort, period) multiples of Sigma in the diagonal blocks of S11 and S12.

        A person who was sampled in `period` counts in that period's mean only.
        """
        own = np.arange(self._per_person.shape[1]) == period
        return 1 + np.where(own, -1, 1) * self._per_person, np.where(own, 0, -self._per_person)


def _block_diagonal(factors: NDArray, block: NDArray) -> NDArray:
    """diag(factors) ⊗ block for each cohort, where either may be shared by all."""
    diagonal = factors[:, :, None] * np.eye(factors.shape[1])
    product = diagonal[:, :, None, :, None] * block[..., None, :, None, :]
    return product.reshape(len(product), -1, factors.shape[1] * block.shape[-1])


def _block_sum(factors: NDArray, left: NDArray, right: NDArray) -> NDArray:
    """For each cohort, the sum over periods of factor × left × right'."""
    return (factors[..., None] * left).swapaxes(1, 2) @ right


def _times(matrices: NDArray, vectors: NDArray) -> NDArray:
    """Each cohort's matrix times its vector."""
    return np.einsum("cij,cj->ci", matrices, vectors)


def _side_by_side(*arrays: NDArray) -> NDArray:
    """Flatten each cohort's values in every array, and join them into one row a cohort."""
    return np.hstack([array.reshape(len(array), -1) for array in arrays])

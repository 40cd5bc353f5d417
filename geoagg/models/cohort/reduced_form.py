"""The second step: for each period, P(y = 1) = Phi((a + pi'm) / s), with s² = 1 + pi'Omega pi."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from geoagg.errors import EstimationError, listing, warn, worded
from geoagg.estimation.covariance import invert_information
from geoagg.estimation.optimiser import Evaluation, maximise
from geoagg.models.cohort.moments import Moments
from geoagg.models.cohort.records import Cells


@dataclass(frozen=True)
class PeriodLikelihood:
    """One period's likelihood in (a, pi). `x` and `omega` begin with the intercept's place."""

    size: NDArray
    share: NDArray
    x: NDArray
    omega: NDArray

    def __call__(self, point: NDArray) -> Evaluation:
        with np.errstate(invalid="ignore", divide="ignore"):
            z, s, slopes = self.index(point)
        if not np.isfinite(z).all():
            return Evaluation(-np.inf, np.zeros_like(point), np.full(self.omega.shape[1:], np.nan))
        logs, (up, down) = _tails(z)
        ones = self.size * self.share
        zeros = self.size * (1 - self.share)
        residual = ones * up - zeros * down
        curvature = ones * up * (up + z) + zeros * down * (down - z)
        # z is not linear in the point, so its second derivatives enter the Hessian too.
        growth = self.omega @ point / s[:, None] ** 2
        cross = (slopes - z[:, None] * growth / 2).T * residual @ growth
        second_order = cross + cross.T + np.einsum("c,cij->ij", residual * z / s**2, self.omega)
        information = slopes.T * curvature @ slopes + second_order
        return Evaluation(ones @ logs[0] + zeros @ logs[1], residual @ slopes, information)

    def index(self, point: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """By cohort, the index z = (a + pi'm) / s, its divisor s, and the gradient of z."""
        spread = self.omega @ point
        s = np.sqrt(1 + spread @ point)
        z = self.x @ point / s
        return z, s, (self.x - spread * (z / s)[:, None]) / s[:, None]


@dataclass(frozen=True)
class ReducedForm:
    """Every period's (a, pi) in standardised terms, with each cohort's influence on them."""

    moments: Moments
    points: NDArray  # (period, parameter)
    influence: NDArray  # (cohort, period, parameter)
    value: float
    converged: bool
    iterations: int

    @classmethod
    def fit(cls, cells: Cells, corrected: bool, max_iterations: int) -> Self:
        moments = Moments(cells, corrected)
        fits = [_fit_period(cells, moments, t, max_iterations) for t in range(len(cells.periods))]
        points, influence, values, converged, iterations = map(np.array, zip(*fits, strict=True))
        if not converged.all():
            warn(
                f"The probit for {listing(cells.periods[~converged])} did not converge, so the "
                "estimates and errors are unreliable. Use fewer terms, or raise max_iterations."
            )
        done = bool(converged.all())
        return cls(moments, points, influence.swapaxes(0, 1), values.sum(), done, iterations.max())

    @property
    def pi(self) -> NDArray:
        """The slopes, period after period."""
        return self.points[:, 1:].ravel()

    @property
    def pi_influence(self) -> NDArray:
        """Each cohort's influence on `pi`, with shape (cohort, slope)."""
        return self.influence[:, :, 1:].reshape(len(self.influence), -1)

    def to_raw(self) -> NDArray:
        """The matrix from a period's standardised (a, pi) to the user's."""
        mu = self.moments.mu
        scale = self.moments.scale
        matrix = np.diag(np.r_[1, np.tile(1 / scale, len(mu))])
        matrix[0, 1:] = -(mu / scale).ravel()
        return matrix


def _fit_period(
    cells: Cells, moments: Moments, t: int, max_iterations: int
) -> tuple[NDArray, NDArray, float, bool, int]:
    """Fit period t's probit. Returns (a, pi), influences, value, convergence and iterations.

    The search is over g = (a, pi) / s at the mean Omega, in which an infinite pi is a finite point.
    With equal cells, what is left is an ordinary probit.
    """
    m, omega = moments.history(t)
    x = np.ones((len(m), m.shape[1] + 1))
    padded = np.zeros(np.add(omega.shape, (0, 1, 1)))
    x[:, 1:] = m
    padded[:, 1:, 1:] = omega
    probit = PeriodLikelihood(cells.size[:, t], cells.share[:, t], x, padded)
    typical = padded.mean(0)
    optimum = maximise(
        replace(probit, omega=padded - typical), _start(probit), max_iterations=max_iterations
    )
    if (q := optimum.point @ typical @ optimum.point) >= 1:
        raise EstimationError(
            f"There is no finite estimate for the period {cells.periods[t]}: the outcome differs "
            f"between cohorts by more than any effect of {listing(cells.terms)} could make it "
            f"(q = {q:.3g}, and must be under 1). Either the cohorts differ in something that the "
            "formula lacks, a term persists in a person, or there are too few cohorts. Try two "
            "periods (--max-periods 2), narrower cohorts, or people who are more alike, such as "
            f"one sex. {worded('--uncorrected', python='corrected=False')} has no such limit, but "
            "is biased towards zero."
        )
    if optimum.drift is not None:
        raise EstimationError(
            f"There is no finite estimate for the period {cells.periods[t]}: "
            f"{listing(optimum.drifting(['Intercept', *cells.history]))} separate the cohorts "
            "with ones from those without. Widen the cohorts, or drop that period or a term."
        )
    point = optimum.point / np.sqrt(1 - q)
    influence = _influence(probit, point, moments, t)
    return point, influence, optimum.evaluation.value, optimum.converged, optimum.iterations


def _start(probit: PeriodLikelihood) -> NDArray:
    """A starting point with no slopes, whose intercept gives the period's share of ones."""
    start = np.zeros(probit.x.shape[1])
    start[0] = special.ndtri(probit.size @ probit.share / probit.size.sum())
    return start


def _influence(probit: PeriodLikelihood, point: NDArray, moments: Moments, t: int) -> NDArray:
    """Each cohort's influence on period t's (a, pi), with shape (cohort, parameter).

    It comes from the cohort's own score, less what it does to all scores through the first step.
    """
    z, s, slopes = probit.index(point)
    _, (up, down) = _tails(z)
    scores = slopes * (probit.size * (probit.share * up - (1 - probit.share) * down))[:, None]
    weighted = slopes * (probit.size * up * down)[:, None]
    first_step = moments.index_slopes(t, point[1:], z, s).T @ weighted / len(z)
    return (scores - moments.influence @ first_step) @ invert_information(slopes.T @ weighted)


def _tails(z: NDArray) -> tuple[NDArray, NDArray]:
    """log Phi and phi / Phi, at z and at -z."""
    logs = special.log_ndtr(np.array([z, -z]))
    return logs, np.exp(-(z**2) / 2 - logs) / np.sqrt(2 * np.pi)

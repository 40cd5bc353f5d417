"""The third step: beta from the reduced form, where pi_ts = lambda_s + 1[s = t] beta.

Each estimator is linear in the stacked pi, so each is given as its (term, pi) matrix.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from geoagg.errors import EstimationError
from geoagg.estimation.covariance import Dependence
from geoagg.estimation.results import ChiSquareTest
from geoagg.models.cohort.reduced_form import ReducedForm


def within_groups(reduced: ReducedForm) -> NDArray:
    """Regress each cell's fitted index on its means, both less the cohort's mean over time."""
    x = reduced.moments.deviations
    e = reduced.moments.e
    moves = x - x.mean(1, keepdims=True)
    products = np.einsum("cti,ctj->ij", moves, moves)
    return np.linalg.solve(products, np.einsum("cti,cs->its", moves, e).reshape(len(products), -1))


def minimum_distance(reduced: ReducedForm, dependence: Dependence, weighting: str) -> NDArray:
    """Fit (beta, lambda) to pi, weighing by its inverse covariance: whole, or period by period."""
    _, n_periods, n_terms = reduced.moments.deviations.shape
    pattern = _pattern(reduced)
    n_blocks = 1 if weighting == "optimal" else n_periods
    weighted = []
    for rows, influence in zip(
        np.vsplit(pattern, n_blocks), np.hsplit(reduced.pi_influence, n_blocks), strict=True
    ):
        if (covariance := _full_rank_covariance(influence, dependence)) is None:
            other = "--weighting block_diagonal" if weighting == "optimal" else "--method within"
            raise EstimationError(
                f"The {weighting} weight inverts the covariance of {len(rows):,} coefficients, "
                f"which {_n_independent(influence, dependence):,} independent cohorts or clusters "
                f"do not determine. Use {other}, fewer periods or fewer terms."
            )
        weighted.append(np.linalg.solve(covariance, rows))
    weighted_pattern = np.vstack(weighted).T
    return np.linalg.solve(weighted_pattern @ pattern, weighted_pattern)[:n_terms]


def overidentification(reduced: ReducedForm, dependence: Dependence) -> ChiSquareTest | None:
    """Test that pi has the model's pattern, if there are cohorts enough.

    The Wald test of what no (beta, lambda) can reach equals the least optimally weighted distance.
    """
    influence = reduced.pi_influence
    pattern = _pattern(reduced)
    df = pattern.shape[0] - pattern.shape[1]
    if df >= _n_independent(influence, dependence):
        return None
    contrasts = linalg.null_space(pattern.T)
    if (covariance := _full_rank_covariance(influence @ contrasts, dependence)) is None:
        return None
    gap = reduced.pi @ contrasts
    return ChiSquareTest(float(gap @ np.linalg.solve(covariance, gap)), df)


def covariance_of(influence: NDArray, dependence: Dependence) -> NDArray:
    """The covariance of estimates whose error is the sum of these (cohort, estimate) rows."""
    return dependence.covariance(np.eye(influence.shape[1]), influence)


def _pattern(reduced: ReducedForm) -> NDArray:
    """The matrix D such that pi = D (beta, lambda)."""
    _, n_periods, n_terms = reduced.moments.deviations.shape
    own_period = np.kron(np.eye(n_periods).reshape(-1, 1), np.eye(n_terms))
    return np.hstack([own_period, np.tile(np.eye(n_periods * n_terms), (n_periods, 1))])


def _full_rank_covariance(influence: NDArray, dependence: Dependence) -> NDArray | None:
    """The covariance of these influences, or None if it cannot be inverted."""
    if influence.shape[1] >= _n_independent(influence, dependence):
        return None
    covariance = covariance_of(influence, dependence)
    if not np.isfinite(covariance).all():
        return None
    return (
        covariance if np.linalg.matrix_rank(covariance, hermitian=True) == len(covariance) else None
    )


def _n_independent(influence: NDArray, dependence: Dependence) -> int:
    """The number of independent cohorts or clusters."""
    return len(influence) if dependence.clusters is None else dependence.clusters.max() + 1

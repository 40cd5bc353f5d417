"""The spatial model's penalties, and their choice by restricted maximum likelihood (REML).

Near the current fit the model is linear: z = X b + Z u + e, with noise e of variance φ, effects u
of precision λ Q / φ, and each group of coefficients of variance v φ.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

from geoagg.estimation.chunks import Chunks
from geoagg.models.spatial.saddle_point import SaddlePoint

_LOG_SMOOTHING_RANGE = -7.0, 5.0
_VARIANCE_RANGE = 1e-8, 1e8
_POOLING = 5.0  # a group's variance is shrunk to its family's, with the weight of so many terms
# Added to each family's degrees of freedom, so that the variance of mere noise goes to zero.
_PRIOR_FREEDOM = {"line": 0.5, "spline": 4.0, "pair": 4.0, "category": 1.0}
INTERCEPT_PENALTY = 1e-6
_RIDGE = 0.01  # on the effects, so that a remote island's falls back to zero


@dataclass(frozen=True)
class Groups:
    """Which terms share a penalty.

    Each term but the intercept is in a group, and each group in a family.
    """

    of_term: NDArray
    family: NDArray
    prior_freedom: NDArray  # by family

    @classmethod
    def of(cls, families: list[str], sizes: list[int]) -> Self:
        names, family = np.unique(families, return_inverse=True)
        prior_freedom = np.array([_PRIOR_FREEDOM[name] for name in names])
        return cls(np.repeat(np.arange(len(sizes)), sizes), family, prior_freedom)


@dataclass(frozen=True)
class Penalties:
    smoothing: float  # λ, the smoothing parameter of the effects
    variances: NDArray  # v, by group

    def ridge(self, groups: Groups) -> NDArray:
        """The penalty on each term's squared coefficient, the intercept first."""
        return np.r_[INTERCEPT_PENALTY, 1 / self.variances[groups.of_term]]

    def with_smoothing(self, log_smoothing: float) -> Self:
        """A copy with another λ, whose variances keep their proportion to the effects'."""
        smoothing = np.exp(log_smoothing)
        return type(self)(smoothing, self.variances * self.smoothing / smoothing)


@dataclass(frozen=True)
class WorkingModel:
    """The linear model, with rows scaled to equal noise."""

    terms: NDArray  # X, (observation, term)
    effects: sparse.csr_array  # Z, (observation, place)
    response: NDArray  # z
    system: SaddlePoint
    kept: NDArray | bool = True  # the observations that count

    def rows(self, kept: NDArray) -> Self:
        """A copy in which only the observations flagged in `kept` count."""
        return replace(self, kept=kept)

    def residuals(self, b: NDArray, u: NDArray) -> NDArray:
        return self.response - self.terms @ b - self.effects @ u


class Reduced:
    """A linear model with its unit effects solved out, which leaves a small dense problem."""

    def __init__(self, model: WorkingModel, smoothing: float) -> None:
        self.model = model
        self.smoothing = smoothing
        kept = np.broadcast_to(model.kept, model.response.shape)
        self._entries = model.effects.data * kept.repeat(np.diff(model.effects.indptr))
        data = np.column_stack([model.terms, model.response])
        data[~kept] = 0
        self._factors = model.system.factorise(smoothing, self._entries, data)
        products = self._factors.products()
        self.information = products[:-1, :-1]
        self.score = products[:-1, -1]
        self._squares = products[-1, -1]
        self._freedom = max(kept.sum() - 1, 1)

    def coefficients(self, penalty: NDArray) -> NDArray:
        """The coefficients b that solve the model under a (term, term) penalty."""
        return np.linalg.solve(self._penalised(penalty), self.score)

    def effects(self, coefficients: NDArray) -> NDArray:
        """The places' effects u that fit best, given the coefficients."""
        return self._factors.effects(np.append(-coefficients, 1))

    def dispersion(self, ridge: NDArray) -> float:
        """The noise variance φ, estimated under a ridge penalty on each term."""
        return self.dispersion_at(self.coefficients(np.diag(ridge)))

    def dispersion_at(self, coefficients: NDArray) -> float:
        """The noise variance φ, given the coefficients that solve the model under some penalty."""
        left = self._squares - self.score @ coefficients
        return max(left, 1e-10 * self._squares, 1e-100) / self._freedom

    def inverse(self, penalty: NDArray) -> NDArray:
        """The inverse of the penalised information: the coefficients' covariance over φ."""
        return np.linalg.inv(self._penalised(penalty))

    def unexplained(self, ridge: NDArray) -> float:
        """The fraction of the differences between neighbours that the terms do not account for."""
        without_terms = self._squares - self.score[0] ** 2 / self.information[0, 0]
        return min(self.dispersion(ridge) * self._freedom / max(without_terms, 1e-100), 1.0)

    def deviance(self, ridge: NDArray) -> float:
        """Minus twice the restricted log likelihood, but for a constant."""
        coefficients = np.linalg.slogdet(self._penalised(np.diag(ridge)))[1]
        fit = self._freedom * np.log(self.dispersion(ridge))
        prior = self.model.effects.shape[1] * np.log(self.smoothing) + np.log(ridge[1:]).sum()
        return fit + self._factors.log_determinant() + coefficients - prior

    def contrast_weight(self) -> float:
        """The approximate total precision of the differences between neighbours."""
        prior = self.smoothing * self.model.system.precision.diagonal()
        data = np.bincount(self.model.effects.indices, self._entries**2, len(prior))
        return float((data * prior / (data + prior)).sum())

    def _penalised(self, penalty: NDArray) -> NDArray:
        """The information plus a penalty, with a tiny ridge against rounding."""
        rounding = 1e-11 * np.diag(self.information).max() * np.eye(len(penalty))
        return self.information + penalty + rounding


def reml_step(model: WorkingModel, old: Penalties, groups: Groups) -> tuple[Penalties, Reduced]:
    """Update the variances, take a Newton step in log λ, and update them again."""
    here = Reduced(model, old.smoothing)
    penalties = update_variances(here, old, groups)
    log_smoothing = np.log(old.smoothing)

    def deviance(shift: float) -> float:
        trial = penalties.with_smoothing(log_smoothing + shift)
        return (Reduced(model, trial.smoothing) if shift else here).deviance(trial.ridge(groups))

    below, above, middle = Chunks([-0.7, 0.7, 0.0]).map(deviance)
    shift = 0.35 * (below - above) / max(below + above - 2 * middle, 1e-9)
    log_smoothing += np.clip(shift, -1.5, 1.5)
    penalties = penalties.with_smoothing(np.clip(log_smoothing, *_LOG_SMOOTHING_RANGE))
    there = Reduced(model, penalties.smoothing)
    return update_variances(there, penalties, groups), there


def update_variances(reduced: Reduced, penalties: Penalties, groups: Groups) -> Penalties:
    """Re-estimate the groups' variances by Fellner-Schall steps.

    In each step, a variance is a sum of squares over its degrees of freedom.
    """
    for _ in range(8 if len(groups.family) else 0):
        ridge = penalties.ridge(groups)
        inverse = reduced.inverse(np.diag(ridge))
        coefficients = inverse @ reduced.score
        squares = coefficients[1:] ** 2 / reduced.dispersion_at(coefficients)
        freedom = (1 - ridge * np.diag(inverse))[1:].clip(0)
        squares, freedom = (np.bincount(groups.of_term, values) for values in (squares, freedom))
        family_freedom = np.bincount(groups.family, freedom) + groups.prior_freedom
        typical = np.bincount(groups.family, squares) / family_freedom
        variances = (squares + _POOLING * typical[groups.family]) / (freedom + _POOLING)
        penalties = replace(penalties, variances=variances.clip(*_VARIANCE_RANGE))
    return penalties


def neighbour_precision(places: NDArray, widths: NDArray | None) -> sparse.csc_array:
    """The sparse matrix Q such that u'Qu sums the squared differences between neighbours.

    Neighbours are joined in the Delaunay triangulation of the (unit, 3) `places`, so a gap or an
    island needs no special case. An edge's weight falls once it is longer than the units are wide.
    """
    identity = sparse.eye_array(len(places), format="csc")
    if len(places) < 2:
        return _RIDGE * identity
    if widths is None:
        widths = KDTree(places).query(places, 2)[0][:, 1]
    # Four units on a circle can be joined either way. Their order on the ground decides which.
    order = ground_order(places)
    first, second = order[_edges(places[order])]
    length = np.linalg.norm(places[first] - places[second], axis=1)
    reach = (widths[first] + widths[second]) / 2
    strength = np.divide(reach, length, out=np.ones(len(length)), where=length > reach) ** 2
    weights = sparse.coo_array((strength, (first, second)), identity.shape)
    weights = weights + weights.T
    return (sparse.diags_array(weights.sum(1) + _RIDGE) - weights).tocsc()


def ground_order(places: NDArray) -> NDArray:
    """An order of the (unit, 3) `places`, in km, that owes nothing to the order of their rows."""
    return np.lexsort(places.round(6).T)


def _edges(places: NDArray) -> NDArray:
    """The pairs of neighbouring places in the Delaunay triangulation, with shape (2, edge)."""
    if len(places) < 4:
        return np.array(list(combinations(range(len(places)), 2))).T
    # A stereographic projection keeps circles, and so the triangulation, on any part of the globe.
    directions = places / np.linalg.norm(places, axis=1, keepdims=True)
    middle, *axes = np.linalg.svd(directions.mean(0)[None]).Vh
    height = directions @ middle * np.sign(directions.mean(0) @ middle)
    plane = directions @ np.transpose(axes) / (1 + 1e-9 + height[:, None])
    plane /= np.abs(plane).max() or 1
    # Units in a line, or on one spot, have no triangulation until they are jittered.
    plane += np.random.default_rng(0).normal(0, 1e-6, plane.shape)
    starts, second = Delaunay(plane).vertex_neighbor_vertices
    first = np.repeat(np.arange(len(places)), np.diff(starts))
    return np.array([first, second])[:, first < second]

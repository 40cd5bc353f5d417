"""The fit of one class against the rest: its penalties, its optimum, and how far to trust it."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from geoagg.estimation.optimiser import Optimum, maximise
from geoagg.models.spatial.held_out import SMOOTHING, Estimator, HeldOut
from geoagg.models.spatial.likelihood import ClassLikelihood, Linearised, Scoring, Structure
from geoagg.models.spatial.penalties import (
    INTERCEPT_PENALTY,
    Penalties,
    Reduced,
    reml_step,
    update_variances,
)

_ROUNDS = 5
_FIRST_VARIANCE = 0.2
# Unit means say nothing of contrasts inside units, and overstate them when a layer is only a proxy.
# So those are penalised too, by this much times the fraction of the signal left unexplained.
_CONTRAST_PENALTY = 0.015
_FULL_TRUST = 0.999


@dataclass(frozen=True)
class Candidate:
    """A class's optimum, before it is shrunk as far as held-out units fail to bear it out."""

    held_out: HeldOut
    optimum: Optimum[Scoring] | None = None  # None if the figures say nothing of a pattern
    dispersion: float = 0.0
    smoothing: float = SMOOTHING  # for the final effects


@dataclass(frozen=True, kw_only=True)
class ClassFit:
    """One class's final fit, after its slopes are shrunk by the trust in the layers."""

    coefficients: NDArray  # standardised
    covariance: NDArray
    unit_shares: NDArray
    weight: float  # of all its observations
    held_out: HeldOut
    smoothing: float = SMOOTHING
    value: float = 0.0
    converged: bool = True
    iterations: int = 0


@dataclass(frozen=True)
class ClassSearch:
    """The ways to fit one class. `steps` limits each optimiser."""

    likelihood: ClassLikelihood
    steps: int

    def by_reml(self) -> Candidate:
        """Fit under penalties that REML chooses.

        REML steps alternate with scoring steps, and only the last round is run to convergence.
        """
        likelihood = self.likelihood
        structure = self.likelihood.structure
        if not likelihood.is_informative:
            return Candidate(HeldOut(*np.zeros((3, len(likelihood.shares)), int)))
        first = Penalties(SMOOTHING, np.full(len(structure.groups.family), _FIRST_VARIANCE))
        penalties = first
        point = likelihood.start()
        here = likelihood.linearise(point)
        for steps in [1] * (_ROUNDS - 1) + [self.steps]:
            penalties, reduced = reml_step(here.model, penalties, structure.groups)
            penalty = _penalty(reduced, penalties, structure)
            optimum = _maximise(likelihood, point, penalties.smoothing, penalty, steps, here)
            point = optimum.point
            here = optimum.evaluation.linearised
        afresh = first.with_smoothing(np.log(min(penalties.smoothing, SMOOTHING)))

        def estimate(rows: NDArray) -> NDArray:
            kept = Reduced(here.model.rows(rows), afresh.smoothing)
            chosen = update_variances(kept, afresh, structure.groups)
            return kept.coefficients(_penalty(kept, chosen, structure))

        dispersion = reduced.dispersion(penalties.ridge(structure.groups))
        held_out = self._judge(optimum, estimate, self._held_out_without_layers())
        return Candidate(held_out, optimum, dispersion, penalties.smoothing)

    def by_ridge(self, smoothing: float, ridge: float, by_reml: ClassFit) -> Candidate:
        """Fit under fixed penalties: each term is drawn to zero with the weight of `ridge` units.

        The effects are then found again, with the smoothing parameter that REML chose.
        """
        likelihood = self.likelihood
        if not likelihood.is_informative:
            return Candidate(by_reml.held_out)
        n_terms = len(likelihood.structure.within)
        start = likelihood.start()
        start[n_terms:] /= 1 + smoothing
        penalty = np.diag(np.r_[INTERCEPT_PENALTY, np.full(n_terms - 1, ridge)])
        optimum = _maximise(likelihood, start, smoothing, penalty, self.steps)
        last = optimum.evaluation

        def estimate(rows: NDArray) -> NDArray:
            return Reduced(last.model.rows(rows), smoothing).coefficients(penalty)

        dispersion = last.reduced.dispersion(np.diag(penalty))
        held_out = self._judge(optimum, estimate, by_reml.held_out)
        return Candidate(held_out, optimum, dispersion, by_reml.smoothing)

    def finish(self, candidate: Candidate, trust: float) -> ClassFit:
        """The fit whose slopes are the candidate's times `trust`."""
        likelihood = self.likelihood
        optimum = candidate.optimum
        n_terms = len(likelihood.structure.within)
        fit = partial(
            ClassFit, weight=likelihood.weights.sum(), held_out=candidate.held_out.shrunk(trust)
        )
        if optimum is None:
            point = likelihood.start()
            shares = likelihood.unit_shares(point)
            covariance = np.zeros((n_terms, n_terms))
            return fit(coefficients=point[:n_terms], covariance=covariance, unit_shares=shares)
        point = optimum.point
        last = optimum.evaluation
        covariance = candidate.dispersion * last.reduced.inverse(last.penalty)
        covariance = _shrunk(covariance, point[:n_terms], trust)
        # Layers that fit by chance leave the effects too little to do.
        smoothing = candidate.smoothing**trust * min(candidate.smoothing, SMOOTHING) ** (1 - trust)
        if trust < _FULL_TRUST or candidate.smoothing != last.smoothing:
            point = self._with_effects(trust * point[:n_terms], smoothing)
        return fit(
            coefficients=point[:n_terms],
            covariance=covariance,
            unit_shares=likelihood.unit_shares(point),
            smoothing=smoothing,
            value=last.value,
            converged=optimum.converged,
            iterations=optimum.iterations,
        )

    def _judge(self, optimum: Optimum[Scoring], estimate: Estimator, plain: HeldOut) -> HeldOut:
        """The held-out errors of an optimum, beside those of smoothing alone in `plain`."""
        last = optimum.evaluation
        at = optimum.evaluation.linearised
        if last.smoothing != SMOOTHING:
            b = optimum.point[: len(last.penalty)]
            at = self.likelihood.linearise(self._with_effects(b, SMOOTHING))
        return plain.with_layers(self.likelihood, at, estimate)

    def _held_out_without_layers(self) -> HeldOut:
        best = self._effects_given(np.zeros(len(self.likelihood.structure.within)), SMOOTHING)
        return HeldOut.plain(self.likelihood, best.evaluation.linearised)

    def _with_effects(self, b: NDArray, smoothing: float) -> NDArray:
        """The point whose slopes are those of `b`, with the best intercept and effects for them."""
        level, effects = np.split(self._effects_given(b, smoothing).point, [1])
        return np.r_[level, b[1:], effects]

    def _effects_given(self, b: NDArray, smoothing: float) -> Optimum[Scoring]:
        """The optimum of the intercept and the effects, with the slopes held at those of `b`."""
        given = self.likelihood.given(b)
        penalty = np.array([[INTERCEPT_PENALTY]])
        return _maximise(given, given.start(), smoothing, penalty, self.steps)


def _penalty(reduced: Reduced, penalties: Penalties, structure: Structure) -> NDArray:
    """The (term, term) penalty P: the groups' ridges, plus that on contrasts inside units."""
    ridge = penalties.ridge(structure.groups)
    contrast = _CONTRAST_PENALTY * reduced.unexplained(ridge) * reduced.contrast_weight()
    return np.diag(ridge) + contrast * structure.within


def _maximise(
    likelihood: ClassLikelihood,
    start: NDArray,
    smoothing: float,
    penalty: NDArray,
    steps: int,
    known: Linearised | None = None,
) -> Optimum[Scoring]:
    """Maximise the penalised likelihood in at most `steps` scoring steps.

    `known` spares a pass over the sample if the search starts there.
    """

    def objective(point: NDArray) -> Scoring:
        here = (
            known if known and np.array_equal(known.point, point) else likelihood.linearise(point)
        )
        return likelihood.scoring(here, smoothing, penalty)

    return maximise(objective, start, tolerance=1e-2, max_iterations=steps)


def _shrunk(covariance: NDArray, b: NDArray, trust: float) -> NDArray:
    """The covariance of slopes that are as fitted with probability `trust`, and otherwise zero."""
    shrunk = trust * covariance + trust * (1 - trust) * np.outer(np.r_[0, b[1:]], np.r_[0, b[1:]])
    shrunk[0, 0] = covariance[0, 0]
    return shrunk

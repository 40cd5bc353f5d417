"""What the layers explain of units that a fit has not seen.

Each fold of places is left out in turn. The coefficients and their penalties are found afresh, and
the fold's shares are predicted from those and from its neighbours. Errors are in arcsin √share,
which weighs a rare crop's small figures neither as nothing nor as much as its large ones. If their
squares sum to S₁ with the layers and to S₀ without, over n places, the evidence for the layers is

    e = (n - _FEWEST_PLACES) / 2 · log(S₀ / S₁)

A fit's own residuals cannot tell this: with a dozen smooth layers and as many units, any figures
are fitted well.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from geoagg.estimation.chunks import Chunks
from geoagg.models.spatial.likelihood import ClassLikelihood, Linearised
from geoagg.models.spatial.penalties import INTERCEPT_PENALTY, Reduced

# Predictions always lean on neighbours this much, as layers that fit by chance would say not to.
SMOOTHING = 0.2
_PRIOR_ODDS_AGAINST = 6.0  # log odds, set on simulated noise alone
_MANY_PLACES = 60
_FOLDS_OF_FEW = 10
_FOLDS_OF_MANY = 5
_FEWEST_PLACES = 4

Estimator = Callable[[NDArray], NDArray]  # coefficients, from the observations that are kept


@dataclass(frozen=True)
class HeldOut:
    """Each observation's weighted error when its fold is left out, with and without the layers."""

    errors: NDArray
    without_layers: NDArray
    place: NDArray

    @classmethod
    def plain(cls, likelihood: ClassLikelihood, at: Linearised) -> Self:
        """The errors of smoothing alone, with no layers. `at` is that model's optimum."""
        place = np.unique(likelihood.rank, return_inverse=True)[1]
        errors = _errors(likelihood, at, place, lambda _: np.zeros(1))
        return cls(errors, errors, place)

    def with_layers(self, likelihood: ClassLikelihood, at: Linearised, estimate: Estimator) -> Self:
        """A copy with the errors of a fit to the layers, whose coefficients `estimate` finds."""
        return replace(self, errors=_errors(likelihood, at, self.place, estimate))

    def shrunk(self, trust: float) -> Self:
        """A copy with the errors after multiplying the layers' coefficients by `trust`."""
        return replace(self, errors=trust * self.errors + (1 - trust) * self.without_layers)

    @cached_property
    def gain(self) -> float:
        """The fraction of smoothing's squared error that the layers remove."""
        without = self.without_layers @ self.without_layers
        return float(1 - self.errors @ self.errors / without) if without else 0.0

    @property
    def evidence(self) -> float:
        """The log of the factor by which the figures favour the layers."""
        squares = np.bincount(self.place, self.without_layers**2)
        if not squares.any():
            return 0.0
        # Normal errors give their number; a few places that stand out count as those few.
        count = min(len(squares), 3 * squares.sum() ** 2 / (squares @ squares))
        return -max(count - _FEWEST_PLACES, 0) / 2 * np.log(max(1 - self.gain, 1e-12))


def trust_by_class(judged: Sequence[HeldOut]) -> NDArray:
    """The probability that the layers bear on each class.

    They must first beat long odds of being noise, on evidence halfway between the best class's
    and the average one's: one class in several may be fitted by chance. Then each class
    starts from even odds.
    """
    evidence = np.array([each.evidence for each in judged])
    best = special.logsumexp(evidence) - np.log(len(evidence))
    together = (best + evidence.clip(-_PRIOR_ODDS_AGAINST).mean()) / 2
    return special.expit(together - _PRIOR_ODDS_AGAINST) * special.expit(evidence)


def _errors(
    likelihood: ClassLikelihood, at: Linearised, place: NDArray, estimate: Estimator
) -> NDArray:
    """Each observation's weighted error when its fold is left out of the fit.

    `place` is in order on the ground, so that the folds are interleaved.
    """
    count = place.max(initial=-1) + 1
    model = at.model
    if count < _FEWEST_PLACES:
        return np.zeros(len(place))
    fold = place % (_FOLDS_OF_MANY if count > _MANY_PLACES else _FOLDS_OF_FEW)

    def left_out(kept: NDArray) -> NDArray:
        """The residuals of the observations that are not `kept`, and zero for the others."""
        response = model.response - model.terms @ estimate(kept)
        rest = replace(model, terms=model.terms[:, :1], response=response)
        reduced = Reduced(rest.rows(kept), SMOOTHING)
        level = reduced.coefficients(np.array([[INTERCEPT_PENALTY]]))
        return np.where(kept, 0, rest.residuals(level, reduced.effects(level)))

    residuals = Chunks(list(np.unique(fold)[:, None] != fold)).reduce(left_out)
    observed, predicted = np.arcsin(np.sqrt([likelihood.shares, at.shares_given(residuals)]))
    return np.sqrt(likelihood.weights) * (observed - predicted)

"""How much land goes from each old class to each new one, judged from the units' shares alone.

With x and y a unit's old and new shares, two ecological regressions (Goodman 1953) are fitted,
each with rows that sum to 1:

    y = x T    T is P(new | old). It shows land that changed.
    x = y R    R is P(old | new). It shows cells that the old map has wrong, since their errors
               make units look more alike than they are. T cannot: it would have to be negative.

Each gives a joint table. They are weighed by how well they fit, and then mixed with independence
in proportion to what the better one leaves unexplained.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# Chosen on simulated change and noise. Skill moved by 0.01 or less at a third or thrice these.
_PRIOR_PER_MISFIT = 0.3
_INDEPENDENCE_PER_MISFIT = 10.0
_PRIOR_CHANGE = 0.03
_LEAST_MISFIT = 1e-8
_ROUNDS = 6
_STEPS = 40
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class _Regression:
    joint: NDArray  # (explaining class, explained class)
    explained: NDArray  # each unit's shares, with those that were not published filled in
    misfit: float  # the units' divergence from the fit, over the entropy of a cell's class
    unexplained: float  # the same, over their divergence from their mean


def joint_table(
    old: NDArray, new: NDArray, outcome: NDArray, weights: NDArray, homes: NDArray
) -> tuple[NDArray, float]:
    """The (old class, new class) shares of the land, and how much of that is independence.

    `old` and `new` are (unit, class) shares; classes with one `outcome` have one figure together,
    as in `Observations`. `homes` flags the (old, new) pairs in which land would not have changed.
    """
    weights = weights / weights.sum()
    forward = _regress(old, new, outcome, weights, homes)
    each_alone = np.broadcast_to(np.arange(old.shape[1]), old.shape)
    backward = _regress(forward.explained, old, each_alone, weights, homes.T)
    trust = backward.misfit**2 / (forward.misfit**2 + backward.misfit**2)
    joint = trust * forward.joint + (1 - trust) * backward.joint.T
    # Units that are much alike leave nearly all of their small differences unexplained.
    doubt = min(
        _INDEPENDENCE_PER_MISFIT * min(forward.misfit, backward.misfit), forward.unexplained, 1
    )
    return (1 - doubt) * joint + doubt * np.outer(joint.sum(1), joint.sum(0)), doubt


def _regress(
    x: NDArray, figures: NDArray, outcome: NDArray, weights: NDArray, homes: NDArray
) -> _Regression:
    """Regress the units' `figures` on their shares `x` of other classes.

    The prior is that land stays as it is. It counts for more, the worse the units fit.
    """
    x_mean = (weights @ x).clip(1e-12)
    unchanged = x @ (homes / homes.sum(1, keepdims=True).clip(1))
    y = _completed(figures, outcome, unchanged + _LEAST_MISFIT)
    rates = None
    for _ in range(_ROUNDS):
        y_mean = (weights @ y).clip(1e-12)
        staying = np.where(homes.any(1, keepdims=True), homes, 1) * y_mean
        prior = (1 - _PRIOR_CHANGE) * staying / staying.sum(1, keepdims=True)
        prior += _PRIOR_CHANGE * y_mean
        rates = prior if rates is None else rates
        strength = _PRIOR_PER_MISFIT * _divergence(y, x @ rates, weights)
        rates = _maximise(x, figures, outcome, weights, strength * x_mean[:, None] * prior, rates)
        y = _completed(figures, outcome, x @ rates)
    entropy = max(-y_mean @ np.log(y_mean), _LEAST_MISFIT)
    left = _divergence(y, x @ rates, weights)
    spread = _divergence(y, y_mean, weights)
    return _Regression(x_mean[:, None] * rates, y, left / entropy, left / spread)


def _maximise(
    x: NDArray, figures: NDArray, outcome: NDArray, weights: NDArray, prior: NDArray, rates: NDArray
) -> NDArray:
    """Newton's method on sum w y log(x T) + sum prior log T. EM would take thousands of steps."""
    diagonal = np.arange(len(rates))

    def value(trial: NDArray, amounts: NDArray) -> float:
        return float(np.sum(amounts * np.log(x @ trial)) + np.sum(prior * np.log(trial)))

    for _ in range(_STEPS):
        fitted = x @ rates
        amounts = weights[:, None] * _completed(figures, outcome, fitted)
        slope = x.T @ (amounts / fitted)
        multiplier = np.sum(rates * slope + prior, axis=1, keepdims=True)
        curvature = np.array([x.T * column @ x for column in (amounts / fitted**2).T])
        # A rate that is heading for zero gets the curvature that it will have there.
        curvature[:, diagonal, diagonal] += (
            np.maximum(prior / rates, multiplier - slope) / rates
        ).T
        inverse = np.linalg.inv(curvature)
        free = (slope + prior / rates - multiplier).T[..., None]
        step = (inverse @ (free - np.linalg.solve(inverse.sum(0), (inverse @ free).sum(0))))[..., 0]
        before = rates
        least = value(rates, amounts)
        for length in 0.5 ** np.arange(12):
            rates = np.maximum(before + length * step.T, before / 50)
            rates /= rates.sum(1, keepdims=True)
            if value(rates, amounts) >= least:
                break
        if np.abs(rates - before).max() < _TOLERANCE:
            break
    return rates


def _completed(figures: NDArray, outcome: NDArray, fitted: NDArray) -> NDArray:
    """Each outcome's figure, shared among its classes as `fitted` shares it."""
    flat = (np.arange(len(figures))[:, None] * figures.shape[1] + outcome).ravel()
    together = np.bincount(flat, fitted.ravel(), figures.size)
    return (figures.ravel()[flat] / together[flat]).reshape(figures.shape) * fitted


def _divergence(y: NDArray, fitted: NDArray, weights: NDArray) -> float:
    """The units' mean Kullback-Leibler divergence of their shares from the fitted ones."""
    return max(weights @ np.sum(y * np.log(y.clip(1e-300) / fitted), axis=1), _LEAST_MISFIT)

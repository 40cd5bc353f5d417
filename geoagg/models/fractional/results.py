"""A fitted fractional logit, with intervals by refitting for when Wald's are too narrow."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg

from geoagg.errors import EstimationError, InputError, check_choice, warn
from geoagg.estimation.chunks import serial_blas
from geoagg.estimation.covariance import Dependence
from geoagg.estimation.design import Design
from geoagg.estimation.optimiser import Evaluation, Optimum, maximise
from geoagg.estimation.results import critical_value
from geoagg.models.fractional.likelihood import ShareEvaluation, ShareLikelihood
from geoagg.models.shares.results import ShareResults

_FARTHEST = 64  # standard errors from the estimate; a bound beyond that is reported as infinite


@dataclass(frozen=True)
class Refitter:
    """A fit's likelihood and maximum, and the search that found it."""

    likelihood: ShareLikelihood
    optimum: Optimum[ShareEvaluation]
    dependence: Dependence
    search: Callable[..., Optimum]


class FractionalResults(ShareResults):
    """A fitted `FractionalLogit`.

    Attributes
    ----------
    params
        The estimates, by (class, term). Each adds to a class's log odds against `base`.
    bse, tvalues, pvalues
        Each estimate's standard error, and its test against zero.
    classes, base
        The table's classes, and the one that the others are compared with.
    method
        "exact" or "averaged", as given to `fit`.
    formula, cov_type, llf, nobs, converged, iterations
        The facts of the fit, named as in statsmodels.
    provenance
        A dict that is saved with the model.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> plots = pd.DataFrame({"county": list("AABBCCDD"), "slope": [0, 2, 1, 3, 4, 6, 5, 9]})
    >>> ds = geoagg.from_frame(plots)
    >>> shares = pd.DataFrame({"corn": [0.6, 0.5, 0.3, 0.1]}, index=list("ABCD"))
    >>> fit = geoagg.FractionalLogit("slope", ds, shares).fit()
    >>> fit.marginal_effects().iloc[:, 0].round(3).to_dict()
    {('corn', 'slope'): -0.078}
    """

    _title = "Fractional logit"
    _refitter: Refitter | None = None
    method: str

    @serial_blas
    def conf_int(
        self, alpha: float = 0.05, *, method: str = "wald", replications: int = 499, seed: int = 0
    ) -> pd.DataFrame:
        """Intervals for the parameters, as columns `lower` and `upper`.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        method
            "wald"; "bootstrap", over units or clusters; or "score". The last two refit many times.
            Score intervals hold up for weakly identified terms, and are infinite on a side where
            the data set no bound.
        replications
            How many samples the bootstrap draws.
        seed
            Picks the bootstrap's samples.
        """
        check_choice("method", method, ("wald", "bootstrap", "score"))
        wald = super().conf_int(alpha)
        if method == "wald":
            return wald
        if self._refitter is None:
            raise InputError("A saved model cannot refit. Use method='wald', or fit it again.")
        if not self._refitter.optimum.converged:
            raise EstimationError(
                "The fit did not converge, so it has no intervals. See its warning."
            )
        if method == "score":
            bounds = _score_intervals(self._refitter, alpha)
        else:
            bounds = _bootstrap_intervals(self._refitter, alpha, replications, seed)
        return pd.DataFrame(bounds, wald.index, wald.columns)

    def facts(self) -> dict[str, object]:
        return {"Method": self.method} | super().facts()

    def state(self) -> dict[str, Any]:
        return super().state() | {"method": self.method}

    @classmethod
    def from_state(cls, state: Mapping[str, Any], kind: type[Design] = Design) -> Self:
        results = super().from_state(state, kind)
        results.method = str(state["method"])
        return results


def _bootstrap_intervals(fit: Refitter, alpha: float, replications: int, seed: int) -> NDArray:
    """Percentiles of refits on units, or clusters, drawn with replacement."""
    if fit.dependence.cov_type == "conley":
        raise InputError("The bootstrap cannot follow Conley's dependence. Fit with clusters.")
    if replications * alpha < 2:
        raise InputError(f"alpha={alpha} needs at least {int(np.ceil(2 / alpha))} replications.")
    likelihood = fit.likelihood
    random = np.random.default_rng(seed)
    groups = fit.dependence.clusters
    groups = np.arange(len(likelihood.weights)) if groups is None else groups
    count = groups.max() + 1
    refits = []
    for _ in range(replications):
        drawn = np.bincount(random.integers(count, size=count), minlength=count)
        resampled = replace(likelihood, weights=likelihood.weights * drawn[groups])
        refits.append(fit.search(resampled, 100, fit.optimum.point))
    if failed := sum(not refit.converged for refit in refits):
        warn(
            f"{failed} of {replications} bootstrap fits did not converge. They count where they "
            "stopped, so the intervals may be too narrow."
        )
    draws = np.array([refit.point for refit in refits]) @ _to_raw(fit).T
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0).T


def _score_intervals(fit: Refitter, alpha: float) -> NDArray:
    """For each parameter, the values around its estimate that a robust score test accepts."""
    at = fit.optimum.evaluation
    covariance = fit.dependence.covariance(at.information, fit.likelihood.scores(at))
    return np.array(
        [
            [_bound(fit, row, side * covariance @ row, critical_value(alpha)) for side in (-1, 1)]
            for row in _to_raw(fit)
        ]
    )


def _bound(fit: Refitter, row: NDArray, path: NDArray, critical: float) -> float:
    """One end of the score interval of ``row @ point``, in the direction of `path`.

    It walks out from the estimate until the test rejects, and then bisects.
    """
    stride = path / np.sqrt(abs(row @ path))  # moves the parameter by one standard error
    point = fit.optimum.point
    accepted = 0.0
    rejected = np.inf
    while rejected - accepted > 0.01 * max(accepted, 1):
        if accepted >= _FARTHEST:
            return float(np.sign(row @ stride) * np.inf)
        distance = min(accepted + max(1, accepted / 2), (accepted + rejected) / 2)
        restricted, statistic = _score_test(fit, row, point + (distance - accepted) * stride)
        if statistic > critical:
            rejected = distance
        else:
            point = restricted
            accepted = distance
    return float(row @ (point + (rejected - accepted) / 2 * stride))


def _score_test(fit: Refitter, row: NDArray, start: NDArray) -> tuple[NDArray, float]:
    """Refit with ``row @ point`` held where `start` has it, and test the score along `row`.

    Returns the refitted point and the absolute z statistic.
    """
    free = linalg.null_space(row[None])
    last: list[ShareEvaluation] = []

    def restricted(shift: NDArray) -> Evaluation:
        at = fit.likelihood(start + free @ shift)
        last[:] = [at]
        return Evaluation(at.value, free.T @ at.gradient, free.T @ at.information @ free)

    shift = maximise(restricted, np.zeros(free.shape[1]), tolerance=1e-3, max_iterations=30).point
    at = last[0]
    # Take out of the score what the free parameters would absorb.
    expected = fit.likelihood.expected_information(at)
    direction = row - free @ np.linalg.lstsq(free.T @ expected @ free, free.T @ expected @ row)[0]
    scores = (fit.likelihood.scores(at) @ direction)[:, None]
    variance = fit.dependence.covariance(np.eye(1), scores).item()
    return start + free @ shift, abs(at.gradient @ direction) / np.sqrt(variance)


def _to_raw(fit: Refitter) -> NDArray:
    """The matrix from the fit's standardised coefficients to the user's."""
    return fit.likelihood.scaling.to_raw(len(fit.likelihood.observations.classes) - 1)

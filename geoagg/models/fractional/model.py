"""The fractional logit of Song, Preckel and Delgado (2020): shares known by unit.

It maximises L = Σ_jk w_j y_jk log H_jk, whose terms and derivatives are in `likelihood`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import EstimationError, InputError, check_choice, counted
from geoagg.estimation.blocks import Block, FittedMembers
from geoagg.estimation.chunks import Chunks, serial_blas
from geoagg.estimation.covariance import Dependence
from geoagg.estimation.formula import parse_formula
from geoagg.estimation.observations import Observations, Pool
from geoagg.estimation.optimiser import Optimum, maximise
from geoagg.estimation.results import Estimate
from geoagg.estimation.scaling import Scaling
from geoagg.estimation.scan import fit_design
from geoagg.members import check_members
from geoagg.models.fractional.likelihood import ShareEvaluation, ShareLikelihood, divide
from geoagg.models.fractional.results import FractionalResults, Refitter
from geoagg.models.fractional.thinning import thinned
from geoagg.models.shares.inputs import (
    NEARLY_ALL_WITHIN,
    Offset,
    observation_weights,
    offsets_by_class,
    parameter_index,
    report_weak_terms,
    share_predictor,
    with_members,
)
from geoagg.models.shares.model import ShareModel
from geoagg.models.shares.results import FittedData

_LEVERAGE_POWER = {"HC3": 1.0, "HC2": 0.5, "HC0": 0.0, "cluster": 0.0, "conley": 0.0}
_MOST_SIGN_FLIPS = 4
_ROUGH_STEPS = 3  # with the sample's curvature. Where more are needed, it is a poor guide
_HUGE = 2_000_000  # members; beyond this, errors are found to four digits, which saves a pass
_WEAK_ADVICE = "Its intervals may be too narrow; in Python, conf_int(method='score') holds up."


class FractionalLogit(ShareModel):
    """Each member's shares follow a multinomial logit; only their mean by unit is seen.

    Parameters
    ----------
    formula
        The right-hand side, such as ``"slope + bs(tmax, df=5) + C(soil)"``.
    ds
        A member dataset.
    shares
        A row a unit id and a column a class. NaN is unknown, not zero.
    pools
        Figures that were published for several units or classes together.
    weights
        By unit id. Without them, every unit weighs the same.
    offset
        A variable to add to every class's index, or a dict of class to variable.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> plots = pd.DataFrame({"county": list("AABBCCDD"), "slope": [0, 2, 1, 3, 4, 6, 5, 9]})
    >>> ds = geoagg.from_frame(plots)
    >>> shares = pd.DataFrame({"corn": [0.6, 0.5, 0.3, 0.1]}, index=list("ABCD"))
    >>> fit = geoagg.FractionalLogit("slope", ds, shares).fit()
    >>> fit.params.round(2).to_dict()
    {('corn', 'Intercept'): 0.86, ('corn', 'slope'): -0.41}
    """

    def __init__(
        self,
        formula: str,
        ds: xr.Dataset,
        shares: pd.DataFrame,
        *,
        pools: Sequence[Pool] = (),
        weights: pd.Series | None = None,
        offset: Offset = None,
    ) -> None:
        check_members(ds)
        parsed = parse_formula(formula)
        self._ds = ds
        observations = Observations.of(shares, ds.indexes["unit_id"], pools)
        observations.check_each_class()
        offsets = offsets_by_class(offset, observations.classes, ds)
        design = fit_design(parsed, ds, observations.covered)
        self._index = parameter_index(observations, design)
        self._members = FittedMembers(design, ds, observations.covered, offsets)
        observations = with_members(observations, self._members.unit_area)
        by_observation = observation_weights(weights, observations, ds.indexes["unit_id"])
        self._observations = observations.select(by_observation > 0)
        self._weights = by_observation[by_observation > 0]

    @serial_blas
    def fit(
        self,
        cov_type: str = "HC3",
        *,
        method: str = "exact",
        clusters: pd.Series | None = None,
        cutoff_km: float | None = None,
        ridge: float = 0.0,
        max_iterations: int = 200,
    ) -> FractionalResults:
        """Maximise the quasi-likelihood.

        Parameters
        ----------
        cov_type
            "HC3", "HC2" or "HC0"; "cluster"; or "conley", for errors that are correlated in space.
        method
            "exact", or "averaged" for the traditional logit on each unit's mean terms.
        clusters
            For "cluster" errors, a label by unit id.
        cutoff_km
            For "conley" errors, the distance up to which they are correlated.
        ridge
            Shrinks coefficients as this many units' worth of data at zero would. A small value
            such as 0.01 keeps them finite where a class never occurs in a category.
        max_iterations
            The most steps that the optimiser may take.
        """
        check_choice("cov_type", cov_type, _LEVERAGE_POWER)
        check_choice("method", method, ("exact", "averaged"))
        first_units = self._observations.first_units
        dependence = Dependence.of_units(cov_type, self._ds, first_units, clusters, cutoff_km)
        likelihood = self._likelihood(ridge)
        members = self._members
        if method == "exact":
            search = partial(_search, sample=thinned(members), n_members=members.unit_count.sum())
        else:
            likelihood = self._averaged(likelihood, ridge)
            search = partial(_search)

        optimum = search(likelihood, max_iterations)
        if method == "exact":
            dummies = np.compress(members.design.is_dummy(), members.design.terms)
            within = members.within_unit_variation().drop(dummies, errors="ignore")
            report_weak_terms(within, _WEAK_ADVICE)
            for term in within[within > NEARLY_ALL_WITHIN].nlargest(_MOST_SIGN_FLIPS).index:
                # Unit means reveal the size of such a term's effect, but hardly its sign. So the
                # opposite sign has a local maximum too, which may be the higher.
                sign = np.where(self._index.get_level_values("term") == term, -1, 1)
                flipped = search(likelihood, max_iterations, sign * optimum.point)
                optimum = max(optimum, flipped, key=lambda o: (o.converged, o.evaluation.value))
        optimum.warn_if_unfinished([f"{name}: {term}" for name, term in self._index])

        at = optimum.evaluation
        to_raw = likelihood.scaling.to_raw(self._index.levshape[0])
        scores = likelihood.scores(at, _LEVERAGE_POWER[cov_type])
        shrinkage = likelihood.ridge @ (optimum.point - likelihood.start) ** 2 / 2
        estimate = Estimate(
            params=pd.Series(to_raw @ optimum.point, self._index),
            covariance=to_raw @ dependence.covariance(at.information, scores) @ to_raw.T,
            llf=at.value + shrinkage,
            nobs=len(self._observations),
            cov_type=cov_type,
            converged=optimum.converged,
            iterations=optimum.iterations,
        )
        predictor = share_predictor(estimate.params, self._members, self._observations)
        results = FractionalResults(estimate, predictor, FittedData(self._ds, self._members))
        results.method = method
        results._refitter = Refitter(likelihood, optimum, dependence, search)
        return results

    def _likelihood(self, ridge: float) -> ShareLikelihood:
        """Build the likelihood, with its ridge penalty and its starting point.

        The search starts with the intercepts, if any, at the mean shares, and the rest at 0.
        """
        if not ridge >= 0:
            raise InputError(f"ridge is {ridge}, but cannot be negative.")
        members = self._members
        mean = self._observations.mean_shares()
        terms = members.design.terms
        if ridge:  # which makes collinear terms harmless
            scaling = Scaling.unchecked(terms, members.mean, members.covariance)
        else:
            self._check_enough_figures()
            scaling = members.scaling
        start = np.zeros((len(mean) - 1, len(terms)))
        # A dummy is shrunk by the size of its own effect, so that rare categories feel it most.
        strength = np.where(self._members.design.is_dummy(), scaling.scale**-2.0, 1.0).clip(1)
        if terms[0] == "Intercept":
            start[:, 0] = np.log(mean[1:] / mean[0]) - self._members.typical_offsets()
        one_unit = self._weights.mean() * mean[1:] * mean[0] / (mean[1:] + mean[0])
        penalty: NDArray = ridge * np.outer(one_unit, strength).ravel()
        return ShareLikelihood(
            self._observations, self._weights, self._members.blocks, scaling, start.ravel(), penalty
        )

    def _averaged(self, likelihood: ShareLikelihood, ridge: float) -> ShareLikelihood:
        """The likelihood with each unit as one member that holds its mean terms."""
        means = self._members.means_block()
        if not ridge:  # terms that differ only within units are now collinear
            spread = np.atleast_2d(np.cov(means.design, bias=True))
            Scaling.of(self._members.design.terms, means.design.mean(1), spread)
        return replace(likelihood, blocks=Chunks([means]))

    def _check_enough_figures(self) -> None:
        n_terms = len(self._members.design.terms)
        figures = self._observations.published.sum(0)
        for name, count in zip(self._observations.classes[1:], figures[1:], strict=True):
            if count <= n_terms:
                raise EstimationError(
                    f"{name} has figures for {counted(count, 'unit')}, too few for "
                    f"{counted(n_terms, 'term')}. Use fewer terms, a ridge, or the spatial model."
                )


def _search(
    likelihood: ShareLikelihood,
    max_iterations: int,
    start: NDArray | None = None,
    sample: Chunks[Block] | None = None,
    n_members: int = 0,
) -> Optimum[ShareEvaluation]:
    """Maximise by Newton's method. With a `sample` to start on, two full passes often do."""
    newton = partial(maximise, max_iterations=max_iterations)
    point = likelihood.start if start is None else start
    if sample is None:
        return newton(likelihood, point)
    if start is None:
        guess = maximise(replace(likelihood, blocks=sample).scoring, point, tolerance=0.1)
        point = guess.point if guess.converged else point
    steps = min(max_iterations, _ROUGH_STEPS)
    rough = maximise(
        partial(likelihood, sample=sample), point, tolerance=0.03, max_iterations=steps
    )
    last = rough.evaluation

    def in_one_pass(point: NDArray) -> ShareEvaluation:
        """Evaluate with H extrapolated from the last point, which spares a second pass."""
        nonlocal last
        growth = np.exp(divide(last.slopes @ (point - last.point), last.fitted).clip(-5, 5))
        last = likelihood(point, likelihood.multipliers(last.fitted * growth, last.area))
        return last

    # The last step is taken, so the estimate is good to the square of the tolerance and its
    # errors to the tolerance itself.
    return newton(in_one_pass, rough.point, tolerance=1e-7 if n_members < _HUGE else 3e-4)

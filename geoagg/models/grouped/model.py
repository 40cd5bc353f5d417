"""The grouped logit of Kurkalova and Rabotyagov (2005): counts known by unit.

Member i is a yes, y_i = 1, with probability p_i = F(b'x_i + offset_i). With t_i its log odds,
g_i = dt_i/db, and r_i = E[y_i | its unit's count] - p_i,

    L       = sum_u log P(sum_{i in u} y_i = count_u)
    score   = sum_i r_i g_i
    Hessian = sum_u Cov[sum_{i in u} y_i g_i | count_u] - sum_i p_i (1 - p_i) g_i g_i'
              + sum_i r_i dg_i/db'

For the logit with one sigma, g_i = x_i and the last sum is zero.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import chdtrc, xlogy

from geoagg.errors import EstimationError, InputError, check_choice, counted, listing, warn
from geoagg.estimation.blocks import FittedMembers
from geoagg.estimation.chunks import serial_blas
from geoagg.estimation.covariance import Dependence
from geoagg.estimation.formula import Formula, parse_formula, quote
from geoagg.estimation.optimiser import Evaluation, Optimum, maximise
from geoagg.estimation.results import Estimate
from geoagg.estimation.scaling import Scaling
from geoagg.estimation.scan import fit_design, scan
from geoagg.kernels.poisson_binomial import unit_sums
from geoagg.models.grouped.adoption import in_money
from geoagg.models.grouped.blocks import CountBlock, whole_units
from geoagg.models.grouped.counts import Counts
from geoagg.models.grouped.index import MemberIndex, check_quantity, with_member_variables
from geoagg.models.grouped.likelihood import CountEvaluation, CountLikelihood, index_and_jacobian
from geoagg.models.grouped.links import LINKS, Link
from geoagg.models.grouped.results import FitContext, GroupedResults

_COV_TYPES = ("hessian", "HC0", "cluster", "conley")
_RUNAWAY = 100  # a standardised coefficient so large that it makes every member certain
_LARGE = 200_000  # members, beyond which exact passes are worth saving
_TOLERANCE = 1e-6  # a Newton step this small is still taken, and leaves about its square
_TOLERANCE_IF_LARGE = 1e-5


class GroupedLogit:
    """Each member is a one or a zero by its own logit; only the number of ones by unit is seen.

    Parameters
    ----------
    formula
        The right-hand side, such as ``"slope + log(size) + C(year)"``.
    ds
        A member dataset. Its `area` weighs averages, and does not enter the likelihood.
    counts
        By unit id. NaN is unknown. A unit whose count includes a member with a missing covariate
        is left out, with a warning.
    proportions
        The figures are proportions. Each times the unit's usable members, rounded, is its count.
    link
        "logit" or "probit".
    offset
        A variable to add to the index.
    cost
        A variable that holds the cost of adopting. The index becomes (b'x - cost) / sigma, so
        that b is in money.
    regime
        With `cost`, a variable, such as the survey's year, whose levels each have a sigma.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> farms = pd.DataFrame({"county": list("AABBCCDD"), "slope": [0, 2, 1, 3, 4, 6, 5, 9]})
    >>> ds = geoagg.from_frame(farms)
    >>> adopters = pd.Series({"A": 2, "B": 1, "C": 0, "D": 1})
    >>> fit = geoagg.GroupedLogit("slope", ds, adopters).fit()
    >>> fit.params.round(2).to_dict()
    {'Intercept': 2.13, 'slope': -0.59}
    """

    @serial_blas
    def __init__(
        self,
        formula: str,
        ds: xr.Dataset,
        counts: pd.Series,
        *,
        proportions: bool = False,
        link: str = "logit",
        offset: str | None = None,
        cost: str | None = None,
        regime: str | None = None,
    ) -> None:
        check_choice("link", link, LINKS)
        parsed = _with_cost(parse_formula(formula), cost, offset, regime)
        variables = list(dict.fromkeys([*parsed.variables, *filter(None, (offset, regime))]))
        flat = with_member_variables(ds, variables)
        check_quantity(flat, "offset", offset)
        check_quantity(flat, "cost", cost)
        self._formula = formula
        self._ds = ds
        self._counts = Counts.of(counts, flat, ds.indexes["unit_id"], variables, proportions)

        fitted = self._counts.fitted
        self._index = MemberIndex(fit_design(parsed, flat, fitted), LINKS[link], offset, cost)
        if regime is not None:
            levels = scan(flat, variables, [regime], fitted).levels[regime]
            self._index = replace(self._index, regime=regime, regimes=levels)
        self._prepared = self._index.prepare(flat, fitting=True)
        self._members = FittedMembers(
            self._index.design, self._prepared, fitted, self._index.offsets
        )
        self._blocks = whole_units(self._members, self._counts.count, self._members.scaling)

    @serial_blas
    def fit(
        self,
        cov_type: str = "hessian",
        *,
        method: str = "exact",
        clusters: pd.Series | None = None,
        cutoff_km: float | None = None,
        max_iterations: int = 200,
    ) -> GroupedResults:
        """Maximise the likelihood of the counts.

        Parameters
        ----------
        cov_type
            "hessian"; "HC0", robust to anything that a unit's members share; "cluster"; or
            "conley", for errors that are correlated in space.
        method
            "exact", or "averaged" for the binomial logit on each unit's mean terms.
        clusters
            For "cluster" errors, a label by unit id.
        cutoff_km
            For "conley" errors, the distance up to which they are correlated.
        max_iterations
            The most steps that the optimiser may take.
        """
        check_choice("cov_type", cov_type, _COV_TYPES)
        check_choice("method", method, ("exact", "averaged"))
        units = np.flatnonzero(self._counts.fitted)
        dependence = Dependence.of_units(cov_type, self._ds, units, clusters, cutoff_km)
        self._check_identified(sandwich=cov_type != "hessian")
        likelihood = self._likelihood(method, with_scores=cov_type != "hessian")

        optimum = self._maximise(likelihood, max_iterations)
        positions, expected, variance = likelihood.count_moments(optimum.point)
        order = np.argsort(positions)
        at = optimum.evaluation
        table = self._unit_table(expected[order], variance[order])
        if cov_type == "hessian" and method == "exact" and optimum.converged:
            _report_overdispersion(table)

        scores = at.scores[order] if likelihood.with_scores else at.scores
        params, jacobian = self._to_params(optimum.point)
        estimate = Estimate(
            params=pd.Series(params, self._index.names),
            covariance=jacobian @ dependence.covariance(at.information, scores) @ jacobian.T,
            llf=float(at.value),
            nobs=len(units),
            cov_type=cov_type,
            converged=optimum.converged,
            iterations=optimum.iterations,
        )
        facts = {"formula": self._formula, "link": self._index.link.name, "method": method}
        totals = {"members": int(self._counts.size.sum()), "ones": int(self._counts.count.sum())}
        context = FitContext(self._prepared, self._members, self._blocks, table)
        return GroupedResults(estimate, self._index, facts | totals, context)

    def _likelihood(self, method: str, with_scores: bool = False) -> CountLikelihood:
        blocks = self._blocks
        if method == "averaged":  # terms that differ only within units are now collinear
            means = np.hstack(list(blocks.map(_mean_terms))).round(12)
            spread = np.atleast_2d(np.cov(means, bias=True))
            Scaling.of(self._index.design.terms, means.mean(1), spread)
            blocks = blocks.map(CountBlock.averaged)
        return CountLikelihood(blocks, self._index.link, with_scores)

    def _maximise(
        self, likelihood: CountLikelihood, max_iterations: int
    ) -> Optimum[CountEvaluation]:
        """Find the optimum, and warn if the search did not finish.

        It starts from the mean probability if there is an intercept, and otherwise from zero.
        """
        terms = self._index.design.terms
        n_members = self._counts.size.sum()
        start = np.zeros(len(terms))
        later_sigmas = self._index.names[len(terms) :]
        if terms[0] == "Intercept":
            offset = np.ravel(self._members.typical_offsets())[0]
            start[0] = self._index.link.quantile(self._counts.count.sum() / n_members) - offset
        optimum = _search(likelihood, start, len(later_sigmas), n_members, max_iterations)
        if not optimum.converged and optimum.drift is None and abs(optimum.point).max() > _RUNAWAY:
            optimum = replace(optimum, drift=optimum.point)
        optimum.warn_if_unfinished([*terms, *later_sigmas])
        return optimum

    def _to_params(self, point: NDArray) -> tuple[NDArray, NDArray]:
        """The parameters as the user reads them, and their Jacobian in the optimiser's."""
        to_raw = np.eye(len(point))
        n_terms = len(self._index.design.terms)
        to_raw[:n_terms, :n_terms] = self._members.scaling.to_raw()
        if not self._index.cost:
            return to_raw @ point, to_raw
        params, jacobian = in_money(self._index, to_raw @ point)
        return params, jacobian @ to_raw

    def _unit_table(self, expected: NDArray, variance: NDArray) -> pd.DataFrame:
        """The table that `fitted_counts` returns, from each count's mean and variance."""
        fitted = self._counts.fitted
        columns = {
            "members": self._counts.size[fitted],
            "observed_count": self._counts.count[fitted],
        }
        columns |= {"fitted_count": expected, "sd": np.sqrt(variance)}
        return pd.DataFrame(columns, self._ds.indexes["unit_id"][fitted])

    def _check_identified(self, sandwich: bool) -> None:
        """Refuse repeated names, counts of all members or none, and too few units."""
        counts = self._counts
        names = self._index.names
        if names.has_duplicates:
            raise InputError(f"A term cannot be called {listing(names[names.duplicated()])}.")
        if counts.count.sum() in (0, counts.size.sum()):
            raise EstimationError(
                f"The counts include {'every' if counts.count.any() else 'no'} member, so nothing "
                "tells ones from zeros. Is it the right column?"
            )
        if (n_units := counts.fitted.sum()) < len(names) + sandwich:
            raise EstimationError(
                f"There are counts for {counted(n_units, 'unit')}, which is too few for "
                f"{counted(len(names), 'parameter')}{' with robust errors' * sandwich}. "
                "Use fewer terms, or smaller units."
            )


def _with_cost(
    formula: Formula, cost: str | None, offset: str | None, regime: str | None
) -> Formula:
    """The formula with the cost as one more term, whose coefficient will give the scale."""
    for role, name in (("offset", offset), ("cost", cost), ("regime", regime)):
        if not isinstance(name, str | None):
            raise InputError(f"{role} must be a variable's name, not a {type(name).__name__}.")
    if cost is None:
        if regime is not None:
            raise InputError("--regime gives each level a sigma in money, so it needs --cost too.")
        return formula
    if offset is not None:
        raise InputError("Give offset or cost, not both. Subtract a known gain from the cost.")
    if cost in formula.variables:
        raise InputError(f"The cost {cost} has the coefficient -1. Take it out of the formula.")
    return parse_formula(f"{formula.text} + {quote(cost)}")


def _search(
    exact: CountLikelihood, start: NDArray, n_factors: int, n_members: int, max_iterations: int
) -> Optimum[CountEvaluation]:
    """Maximise from `start`, freeing the regimes' factors once there is an index to scale."""

    def binomial(point: NDArray) -> Evaluation:
        return exact.blocks.reduce(_binomial, exact.link, point, finalise=Evaluation)

    is_large = n_members >= _LARGE
    if is_large:
        rough = maximise(binomial, start, tolerance=0.01, max_iterations=15)
        start = rough.point if rough.converged else start
    if n_factors:
        common = maximise(exact, start, tolerance=0.01, max_iterations=30)
        start = np.r_[common.point, np.zeros(n_factors)]
    tolerance = _TOLERANCE_IF_LARGE if is_large else _TOLERANCE
    optimum = maximise(exact, start, tolerance=tolerance, max_iterations=max_iterations)
    return optimum if is_large else replace(optimum, evaluation=exact(optimum.point))


def _binomial(block: CountBlock, link: Link, point: NDArray) -> tuple[float, NDArray, NDArray]:
    """A block's log likelihood, gradient and information, with counts taken to be binomial.

    Each member gets its unit's mean probability, which is cheap, and consistent too.
    """
    index, jacobian = index_and_jacobian(block, point)
    size = np.diff(block.starts)
    count = block.counts
    mean = block.unit_means(link.probability(index)).clip(1e-15, 1 - 1e-15)
    slopes = unit_sums(jacobian, link.density(index), block.starts).T
    variance = size * mean * (1 - mean)
    value = xlogy(count, mean).sum() + xlogy(size - count, 1 - mean).sum()
    return value, slopes @ ((count - size * mean) / variance), slopes / variance @ slopes.T


def _mean_terms(block: CountBlock) -> NDArray:
    return block.unit_means(block.design)


def _report_overdispersion(units: pd.DataFrame) -> None:
    """Warn if the counts vary about the fit far more than independent members' would.

    Hessian errors take members to be independent, which large units can refute.
    """
    large = units[units["sd"] >= 1]
    squares = ((large["observed_count"] - large["fitted_count"]) / large["sd"]) ** 2
    if squares.mean() > 2 and chdtrc(len(squares), squares.sum()) < 1e-4:
        warn(
            f"The counts vary about the fit {squares.mean():,.1f} times as much as independent "
            "members' would, so these errors are too small. Use --cov-type HC0, or add what the "
            "members of a unit share."
        )

"""The broad-choice logit of Wong, Brownstone and Bunch (2018): choices known only by group.

Chooser n takes j with probability P_nj = exp(x_nj'b) / sum_k exp(x_nk'b). With means and
covariances under P_n, over all the alternatives or given the group G_n that n chose,

    L       = sum_n w_n log sum_{j in G_n} P_nj
    score   = sum_n w_n (E[x_n | G_n] - E[x_n])
    Hessian = sum_n w_n (Cov[x_n | G_n] - Cov[x_n])

The first covariance is the information that grouping loses, and is why L need not be concave.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import EstimationError, InputError, check_choice, listing, note, warn
from geoagg.estimation.chunks import serial_blas
from geoagg.estimation.covariance import Dependence, check_option, cluster_codes
from geoagg.estimation.design import check_variables
from geoagg.estimation.formula import parse_formula
from geoagg.estimation.optimiser import Optimum, maximise
from geoagg.estimation.results import Estimate
from geoagg.estimation.scaling import collinearity_error, dependent_terms
from geoagg.members import covariates
from geoagg.models.broad_choice.choosers import (
    Choosers,
    Roles,
    by_chooser,
    check_table,
    chooser_variables,
    choosers_of_long,
)
from geoagg.models.broad_choice.comparators import (
    method_scale,
    method_terms,
    pooled,
)
from geoagg.models.broad_choice.likelihood import ChoiceEvaluation, ChoiceLikelihood
from geoagg.models.broad_choice.locations import LocationMarket
from geoagg.models.broad_choice.results import BroadChoiceResults
from geoagg.models.broad_choice.tables import TableMarket
from geoagg.models.broad_choice.terms import ChoiceDesign
from geoagg.settings.table import CHOICE_METHODS, MARKET_SHARE_METHODS

_LITTLE_INFORMATION = 1e-3
_RIVAL_GAP = 1.92  # half the 95% point of chi-square: a likelihood ratio that does not reject


class BroadChoiceLogit:
    """Each chooser takes one alternative by a conditional logit; only its group is seen.

    Parameters
    ----------
    formula
        Over the columns of both tables, such as ``"price + price:rich"``. There is no intercept.
    choosers
        A row for each chooser; or, with `chooser_id` and no `alternatives`, a long table with a
        row for each chooser and available alternative.
    alternatives
        A row for each alternative, where an outside good is a row of zeros with a group of its
        own; or a member dataset, whose groups are its units.
    choice
        The choosers' column that holds the chosen group or, where it is known, the chosen
        `alternative_id`. A long table may instead mark the chosen rows with 1.
    group
        The alternatives' column that holds their group.
    alternative_id
        The alternatives' column that labels each one.
    chooser_id
        The column of a long table that says whose each row is.
    weights
        A column of the choosers, or a Series by their labels.
    market_share
        The alternatives' column of sales or shares, which some of the comparators need.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> cars = pd.DataFrame({"make": ["A", "A", "B", "C"], "price": [20, 24, 22, 26]})
    >>> buyers = pd.DataFrame({"bought": ["A"] * 6 + ["B"] * 3 + ["C"]})
    >>> model = geoagg.BroadChoiceLogit("price", buyers, cars, choice="bought", group="make")
    >>> model.fit().params.round(2).to_dict()
    {'price': -0.24}
    """

    @serial_blas
    def __init__(
        self,
        formula: str,
        choosers: pd.DataFrame,
        alternatives: pd.DataFrame | xr.Dataset | None = None,
        *,
        choice: str,
        group: str | None = None,
        alternative_id: str | None = None,
        chooser_id: str | None = None,
        weights: str | pd.Series | None = None,
        market_share: str | None = None,
    ) -> None:
        parsed = parse_formula(formula)
        by_name = weights if isinstance(weights, str) else None
        self._roles = Roles(choice, group, alternative_id, chooser_id, market_share, by_name)
        _check_layout(alternatives, self._roles)
        check_table(choosers, "choosers", [choice])
        if alternatives is None:
            alternatives = choosers
            choosers = choosers_of_long(choosers, str(chooser_id))
        is_map = isinstance(alternatives, xr.Dataset)
        attributes: list = covariates(alternatives) if is_map else list(alternatives)
        check_variables(parsed, list(dict.fromkeys([*choosers, *attributes])))
        of_chooser = chooser_variables(parsed.variables, choosers, [] if chooser_id else attributes)
        if len(of_chooser) == len(parsed.variables):
            raise InputError(f"The formula {formula!r} needs an attribute of the alternatives.")
        people = Choosers.of(choosers, of_chooser, weights, [choice] * (choice in choosers))

        self._market: TableMarket | LocationMarket
        if is_map:
            self._market = LocationMarket(people, alternatives, parsed)
            cases = self._market.cases(choice)
        else:
            variables = [name for name in parsed.variables if name in attributes]
            self._market = TableMarket(people, alternatives, variables, self._roles)
            cases = self._market.cases()
        self._design = ChoiceDesign.of(parsed, self._market.sample(parsed), of_chooser)
        chunks = self._market.blocks(self._design, cases)
        terms = self._design.names
        n_types = self._market.choosers.n_types
        self._exact = ChoiceLikelihood(chunks, cases, n_types, np.eye(len(terms)), is_map)
        spread = _term_covariance(self._exact)
        if dependent := dependent_terms(terms, np.zeros(len(terms)), spread):
            raise _collinear_choice_error(dependent)
        self._scale = np.sqrt(np.diag(spread))

    @serial_blas
    def fit(
        self,
        cov_type: str = "hessian",
        *,
        method: str = "exact",
        clusters: str | pd.Series | None = None,
        starts: int = 4,
        max_iterations: int = 200,
    ) -> BroadChoiceResults:
        """Maximise the likelihood.

        Parameters
        ----------
        cov_type
            "hessian", for which weights are counts of choosers; "HC0", for which they may be
            sampling weights; or "cluster".
        method
            "exact", or a logit over groups: "averaged", "mcfadden", "mcfadden_free",
            "representative", "weighted" or "weighted_log_size".
        clusters
            For "cluster" errors, a column or Series of the choosers.
        starts
            How many starting points to try where the likelihood may have several local maxima. The
            first is zero, and the rest are drawn with a fixed seed.
        max_iterations
            The most steps that the optimiser may take.
        """
        check_choice("method", method, CHOICE_METHODS)
        if not isinstance(starts, int | np.integer) or starts < 1:
            raise InputError(f"starts is {starts!r}, but must be a whole number of at least 1.")
        dependence = self._dependence(cov_type, clusters)
        likelihood, terms = self._likelihood(method)
        cases = likelihood.cases
        choosers = self._market.choosers
        broad = method == "exact" and (likelihood.spans_chunks or max(cases.stop - cases.start) > 1)
        tries = starts if broad or method == "mcfadden" else 1  # the rest are concave
        optimum = _best_of_starts(likelihood, terms, tries, max_iterations)
        optimum.warn_if_unfinished(terms)

        at = optimum.evaluation
        to_raw = np.diag(likelihood.to_raw.sum(0))
        retained = np.ones(len(terms)) if method == "exact" else None
        if broad:
            retained = _retained(at.information, likelihood.full_information(optimum.point))
            _report_weak_terms(pd.Series(retained, terms))
        scores = at.scores[cases.of_chooser] * choosers.weight[:, None]
        estimate = Estimate(
            params=pd.Series(to_raw @ optimum.point, pd.Index(terms, name="term")),
            covariance=to_raw @ dependence.covariance(at.information, scores) @ to_raw,
            llf=at.value,
            nobs=len(choosers),
            cov_type=cov_type,
            converged=optimum.converged,
            iterations=optimum.iterations,
        )
        model = self._design, self._roles, method
        return BroadChoiceResults(estimate, *model, retained, (self._market, cases))

    def compare(
        self,
        cov_type: str = "hessian",
        *,
        methods: Sequence[str] | None = None,
        clusters: str | pd.Series | None = None,
    ) -> pd.DataFrame:
        """Estimates and errors by term, with columns (estimate or std_error, method).

        Parameters
        ----------
        cov_type
            As for `fit`.
        methods
            Those of `fit` to compare. The default is every method that the data allow. One that has
            no estimate is left blank.
        clusters
            For "cluster" errors, a column or Series of the choosers.
        """
        if not methods:
            methods = [
                m
                for m in CHOICE_METHODS
                if self._roles.market_share or m not in MARKET_SHARE_METHODS
            ]
        columns = {}
        for method in [methods] if isinstance(methods, str) else methods:
            try:
                fit = self.fit(cov_type, method=method, clusters=clusters)
            except EstimationError as error:
                warn(f"{method} is left blank. {error}")
                columns[method] = pd.DataFrame(
                    np.nan, self._design.names, ["estimate", "std_error"]
                )
            else:
                columns[method] = fit.coefficients()[["estimate", "std_error"]]
        table = pd.concat(columns, axis=1, names=["method", None]).swaplevel(axis=1)
        return table[["estimate", "std_error"]].rename_axis("term")

    def _likelihood(self, method: str) -> tuple[ChoiceLikelihood, list[str]]:
        """A method's likelihood in standardised coefficients, and the terms that it identifies."""
        if method == "exact":
            return self._exact.scaled(self._scale), self._design.names
        if not isinstance(self._market, TableMarket):
            raise InputError(
                f"A member dataset is fitted by the exact method, not {method!r}. "
                "For that, give the alternatives as a table."
            )
        terms = method_terms(method, self._design.names)
        natural = method_scale(method, self._scale)
        chunks = pooled(self._exact.chunks, self._market, method)
        likelihood = replace(self._exact, chunks=chunks).scaled(natural)
        spread = _term_covariance(likelihood)
        varies = np.diag(spread) > 1e-12
        spread *= np.outer(varies, varies)
        dependent = dependent_terms(terms, np.zeros(len(terms)), spread)
        if lost := {term: dependent[term] for term in self._design.names if term in dependent}:
            raise EstimationError(
                f"{method!r} sees only differences between groups. {collinearity_error(lost)}"
            )
        _report_unused_terms(method, dependent)
        free = np.flatnonzero([term not in dependent for term in terms])
        scale = natural * np.sqrt(np.diag(spread))
        return likelihood.scaled(scale, free), [terms[k] for k in free]

    def _dependence(self, cov_type: str, clusters: str | pd.Series | None) -> Dependence:
        check_choice("cov_type", cov_type, ("hessian", "HC0", "cluster"))
        check_option(cov_type, "cluster", "clusters", clusters)
        if clusters is None:
            return Dependence(cov_type)
        labels = by_chooser(self._market.choosers.frame, clusters, "clusters")
        labels = labels if labels.index.is_unique else labels.reset_index(drop=True)
        return Dependence(cov_type, cluster_codes(labels, labels.index))


def _check_layout(alternatives: object, roles: Roles) -> None:
    """Refuse column roles that do not suit the form in which the alternatives are given."""
    if (alternatives is None) == (roles.chooser_id is None):
        raise InputError(
            "Give either a table of alternatives, or one long table and its chooser_id column."
        )
    if isinstance(alternatives, xr.Dataset):
        if roles.group or roles.alternative_id or roles.market_share:
            raise InputError(
                "The groups of a member dataset are its units. "
                "Leave out group, alternative_id and market_share."
            )
        return
    if roles.group is None:
        raise InputError(
            "Name the alternatives' group column. If every choice is exact, that is their id."
        )
    if alternatives is not None:
        check_table(alternatives, "alternatives", [roles.market_share])


def _term_covariance(likelihood: ChoiceLikelihood) -> NDArray:
    """The terms' covariance among a chooser's alternatives, at coefficients of zero."""
    origin = np.zeros(likelihood.to_raw.shape[1])
    return likelihood.full_information(origin) / likelihood.cases.weight.sum()


def _collinear_choice_error(dependent: dict[str, list[str]]) -> EstimationError:
    hint = " For a chooser's effect on each category, write income * C(mode)." * any(
        ":" in term and "[" in term for term in dependent
    )
    return EstimationError(
        f"{collinearity_error(dependent)} Only differences between alternatives count.{hint}"
    )


def _best_of_starts(
    likelihood: ChoiceLikelihood, terms: Sequence[str], starts: int, max_iterations: int
) -> Optimum[ChoiceEvaluation]:
    """Maximise from several starting points, and return the best. Any other peak is reported."""
    points = np.random.default_rng(0).normal(0, 2 / np.sqrt(len(terms)), (starts, len(terms)))
    points[0] = 0
    points[2::2] = -points[1:-1:2]  # the rest come in opposite pairs
    optima = [maximise(likelihood, point, max_iterations=max_iterations) for point in points]
    best = max(optima, key=lambda o: o.evaluation.value * (1 - 1e-11 * o.converged))
    for rival in sorted(optima, key=lambda optimum: -optimum.evaluation.value):
        apart = np.abs(rival.point - best.point) > 1e-3
        if rival.converged and best.converged and apart.any():
            gap = max(best.evaluation.value - rival.evaluation.value, 0)
            (warn if gap < _RIVAL_GAP else note)(
                f"The likelihood has another peak, lower by {gap:.3g}, with other values of "
                f"{listing(np.compress(apart, terms))}. The higher is reported, and its errors "
                "ignore the other. Finer groups, or some exact choices, would settle it."
            )
            break
    return best


def _retained(information: NDArray, full: NDArray) -> NDArray:
    """Each coefficient's variance had the choices been exact, as a fraction of what it is."""

    def variances(matrix: NDArray) -> NDArray:
        curvatures, directions = np.linalg.eigh(matrix)
        return directions**2 @ (1 / np.maximum(curvatures, 1e-15 * np.abs(full).max() + 1e-300))

    return np.minimum(variances(full) / variances(information), 1)


def _report_weak_terms(retained: pd.Series) -> None:
    if len(weak := retained[retained < _LITTLE_INFORMATION]):
        warn(
            f"The groups leave {listing(weak.index)} poorly identified: they keep under "
            f"{_LITTLE_INFORMATION:.1%} of the information that exact choices would give, so "
            "estimates and errors are unreliable. Use finer groups, some exact choices or fewer "
            "terms."
        )


def _report_unused_terms(method: str, dependent: dict[str, list[str]]) -> None:
    if constant := [term for term, others in dependent.items() if not others]:
        note(f"{method} leaves out {listing(constant)}, as it is the same in every group.")
    if confounded := [term for term, others in dependent.items() if others]:
        warn(
            f"{method} leaves out {listing(confounded)}, which these groups cannot tell from "
            f"{listing(dependent[confounded[0]])}. Those coefficients take up its effect."
        )

"""Whether the cells can determine a cohort probit, and how far to trust it."""

import numpy as np
from numpy.typing import NDArray

from geoagg.errors import EstimationError, InputError, counted, listing, warn
from geoagg.estimation.scaling import collinearity_error, dependent_terms
from geoagg.limits import MAX_PARAMETERS
from geoagg.models.cohort.grouping import FEW_COHORTS
from geoagg.models.cohort.records import Cells

_MAX_MOMENTS = 10**8  # each cohort holds a few square matrices as wide as its stacked means
_MOSTLY_NOISE = 0.5


def check_cells(cells: Cells) -> None:
    """Refuse cells that leave the model undetermined, and warn where they nearly do."""
    _check_counts(cells)
    _check_outcome(cells)
    _check_movement(cells)
    _check_history(cells)
    n_cohorts = len(cells.cohorts)
    width = len(cells.history) + 1
    if n_cohorts < FEW_COHORTS * width:
        warn(
            f"With {n_cohorts} cohorts for {width} parameters a period, standard errors are "
            "likely too small. Use narrower cohorts, fewer periods or fewer terms."
        )
    _report_noise(cells)


def _check_counts(cells: Cells) -> None:
    """Refuse too few periods or cohorts, and a model too large to fit."""
    n_cohorts, n_periods, n_terms = cells.means.shape
    width = n_periods * n_terms + 1
    terms = f"{counted(n_terms, 'term')} ({listing(cells.terms, 3)})"
    sizes = f"{n_periods:,} periods of {terms}"
    if n_periods < 2:
        raise EstimationError(
            f"All records are from the period {cells.periods[0]}. Individual effects can be "
            "removed only with two or more: add another period's records."
        )
    if n_cohorts <= width:
        raise EstimationError(
            f"{sizes} need at least {width + 1:,} cohorts, but the records hold {n_cohorts:,}: "
            f"{listing(cells.cohorts)}. Use narrower cohorts, fewer periods or fewer terms."
        )
    if n_periods * width > MAX_PARAMETERS or n_cohorts * width**2 > _MAX_MOMENTS:
        raise InputError(
            f"{sizes} are too many to fit on {n_cohorts:,} cohorts. Merge periods or drop terms."
        )


def _check_outcome(cells: Cells) -> None:
    """Refuse a period in which every record has the same outcome."""
    for value in (0, 1):
        if (constant := (cells.share == value).all(0)).any():
            raise EstimationError(
                f"The outcome is {value} for every record in {listing(cells.periods[constant])}, "
                "so there is no finite estimate. Drop that period, or merge it with another."
            )


def _check_movement(cells: Cells) -> None:
    """Refuse terms whose `_movement` is zero or collinear: it alone determines the slopes."""
    moves = _movement(cells)
    still = moves.std(0) <= 1e-10 * np.abs(cells.means).max((0, 1))
    if still.any():
        raise EstimationError(
            f"{listing(np.compress(still, cells.terms))} changes alike in every cohort, or not at "
            "all, as age or the year of birth would. The individual effects and the periods' "
            "intercepts absorb it: remove it from the formula."
        )
    if dependent := dependent_terms(cells.terms, moves.mean(0), moves.T @ moves / len(moves)):
        raise collinearity_error(dependent)


def _check_history(cells: Cells) -> None:
    """Refuse cohort means that are collinear once all periods are stacked."""
    stacked = np.insert(cells.means.reshape(len(cells.cohorts), -1), 0, 1, axis=1)
    names = ["Intercept", *cells.history]
    if dependent := dependent_terms(names, stacked.mean(0), np.cov(stacked.T, bias=True)):
        name, others = next(iter(dependent.items()))
        others = [other for other in others if other != "Intercept"]
        fault = f"follows exactly from {listing(others)}" if others else "is the same in all"
        raise EstimationError(
            f"Each period's probit uses the cohorts' means in every period, but {name} {fault}. "
            "Remove that term, or drop that period."
        )


def _report_noise(cells: Cells) -> None:
    """Warn of terms whose `_movement` is mostly sampling noise."""
    n_cohorts, n_periods = cells.size.shape
    within = np.diag(cells.squares.sum(0)) / max((cells.size - 1).sum(), 1)
    seen = (_movement(cells) ** 2).sum(0) / ((n_cohorts - 1) * (n_periods - 1))
    noise = np.minimum(within * (1 / cells.size).mean() / seen, 1)
    if weak := [
        f"{term} ({fraction:.0%})"
        for term, fraction in zip(cells.terms, noise, strict=True)
        if fraction > _MOSTLY_NOISE
    ]:
        warn(
            f"Most of the movement in the cohorts' means of {listing(weak)} is sampling noise, so "
            "the estimates are fragile. Widen the cohorts, and remove traits that do not change "
            "in a person's life."
        )


def _movement(cells: Cells) -> NDArray:
    """The (cell, term) means, less their cohort's and their period's."""
    centred = cells.means - cells.means.mean(0)
    return (centred - centred.mean(1, keepdims=True)).reshape(-1, len(cells.terms))

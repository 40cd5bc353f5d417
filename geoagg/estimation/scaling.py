"""Standardised terms, in which the optimiser works whatever the covariates' units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from geoagg.errors import EstimationError, listing


@dataclass(frozen=True)
class Scaling:
    """Each term's centre and scale, so that kernels see (x - center) / scale.

    Terms are centred only where there is an intercept.
    """

    center: NDArray
    scale: NDArray

    @classmethod
    def of(cls, terms: Sequence[str], mean: NDArray, covariance: NDArray) -> Self:
        """Standardise terms with these moments, refusing any that repeat the others."""
        if dependent := dependent_terms(terms, mean, covariance):
            raise collinearity_error(dependent)
        return cls.unchecked(terms, mean, covariance)

    @classmethod
    def unchecked(cls, terms: Sequence[str], mean: NDArray, covariance: NDArray) -> Self:
        """Standardise terms even if they are collinear. A constant one becomes zero."""
        return cls(*_center_and_scale(terms, mean, covariance))

    @classmethod
    def none(cls, n_terms: int) -> Self:
        """The scaling that leaves terms as they are."""
        return cls(np.zeros(n_terms), np.ones(n_terms))

    def to_raw(self, repeats: int = 1) -> NDArray:
        """The matrix from standardised coefficients to the user's, for `repeats` sets of them."""
        matrix = np.diag(1 / self.scale)
        matrix[0] -= self.center / self.scale
        return np.kron(np.eye(repeats), matrix)

    def apply(self, design: NDArray) -> NDArray:
        """Standardise a (term, member) matrix."""
        return (design - self.center[:, None]) / self.scale[:, None]


def dependent_terms(
    terms: Sequence[str], mean: NDArray, covariance: NDArray
) -> dict[str, list[str]]:
    """Map each term that is a linear combination of earlier terms to those terms."""
    center, scale = _center_and_scale(terms, mean, covariance)
    products = (covariance + np.outer(mean - center, mean - center)) / np.outer(scale, scale)
    # Cholesky a column at a time, passing over the columns that leave nothing.
    factor = np.zeros_like(products)
    kept = []
    dependent = {}
    for j, term in enumerate(terms):
        rest = products[:, j] - factor[:, :j] @ factor[j, :j]
        if rest[j] > 1e-11:
            factor[:, j] = rest / np.sqrt(rest[j])
            kept.append(j)
        else:
            weights = np.linalg.solve(products[np.ix_(kept, kept)], products[kept, j])
            dependent[term] = [terms[i] for i in np.compress(np.abs(weights) > 1e-4, kept)]
    return dependent


def collinearity_error(dependent: dict[str, list[str]]) -> EstimationError:
    faults = [
        f"{term} is a combination of {listing(others)}" if others else f"{term} does not vary"
        for term, others in dependent.items()
    ]
    hint = " Give cr() and cc() constraints='center'." * any(
        term.startswith(("cr(", "cc(")) for term in dependent
    )
    return EstimationError(
        f"The terms are collinear: {'; '.join(faults[:5])}{'; and more' * (len(faults) > 5)}. "
        f"Remove {listing(dependent)} from the formula.{hint}"
    )


def _center_and_scale(
    terms: Sequence[str], mean: NDArray, covariance: NDArray
) -> tuple[NDArray, NDArray]:
    center = mean * (np.arange(len(terms)) > 0) * (terms[0] == "Intercept")
    spread = np.sqrt(np.maximum(np.diag(covariance), 0) + (mean - center) ** 2)
    # What is left of a constant after rounding must not be blown up into a term.
    return center, np.where(spread > 1e-12 * np.abs(mean), spread, np.inf)

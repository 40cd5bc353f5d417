"""The broad-choice likelihood, as a weighted sum of log sums over sets of alternatives.

Choosers who are alike make a type, and those of a type who chose alike make a case. A case's set
is what it may have chosen, with a positive weight; a type's set is all that it could choose, with
a negative one. Then

    L = sum_s w_s log sum_{j in s} exp(x_j'b),   score = sum_s w_s E_s[x],   H = sum_s w_s Cov_s[x]
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from geoagg.estimation.chunks import Chunks, Rows
from geoagg.estimation.optimiser import Evaluation
from geoagg.kernels.choice import log_sums
from geoagg.models.broad_choice.blocks import Cases, ChoiceBlock


@dataclass(frozen=True)
class ChoiceEvaluation(Evaluation):
    scores: NDArray  # (case, parameter), for one chooser of weight one


@dataclass(frozen=True)
class ChoiceLikelihood:
    """The log likelihood as a function of a point, which `to_raw` turns into coefficients."""

    chunks: Chunks[Iterable[ChoiceBlock]]
    cases: Cases
    n_types: int
    to_raw: NDArray
    spans_chunks: bool = False  # whether a set may lie in several chunks

    def __call__(self, point: NDArray) -> ChoiceEvaluation:
        logs, means, hessian = self._sums(point, self.cases.weight)
        scores = means[self.n_types :] - means[self.cases.type]
        value = self.cases.weight @ (logs[self.n_types :] - logs[self.cases.type])
        return ChoiceEvaluation(value, self.cases.weight @ scores, -hessian, scores)

    def full_information(self, point: NDArray) -> NDArray:
        """The information had every choice been seen exactly: the sum of Cov[x]."""
        return -self._sums(point, np.zeros_like(self.cases.weight))[2]

    def scaled(self, scale: NDArray, free: NDArray | slice = slice(None)) -> Self:
        """This likelihood in standardised coefficients, with all but the `free` ones at zero."""
        return replace(self, to_raw=np.eye(len(scale))[:, free] / scale[free])

    def _sums(self, point: NDArray, case_weights: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Each set's log sum and mean terms, and the Hessian, given the cases' weights."""
        weight = np.r_[-np.bincount(self.cases.type, self.cases.weight, self.n_types), case_weights]
        coefficients = self.to_raw @ point
        known = (
            whole_log_sums(self.chunks, coefficients, len(weight)) if self.spans_chunks else None
        )
        logs, means, products = self.chunks.reduce(_chunk_moments, coefficients, weight, known)
        logs = logs if known is None else known
        hessian = products - means.T * weight @ means
        return logs, means @ self.to_raw, self.to_raw.T @ hessian @ self.to_raw


def whole_log_sums(
    chunks: Chunks[Iterable[ChoiceBlock]], coefficients: NDArray, n_sets: int
) -> NDArray:
    """Each set's log of the sum of exp(index), over all the chunks."""
    return chunks.reduce(_chunk_log_sums, coefficients, n_sets, combine=np.logaddexp)


def _chunk_log_sums(blocks: Iterable[ChoiceBlock], coefficients: NDArray, n_sets: int) -> Rows:
    local = (block.at(coefficients) for block in blocks)
    by_set = [(at.sets.number, log_sums(at.index(coefficients), *at.sets[1:])) for at in local]
    number, logs = map(np.concatenate, zip(*by_set, strict=True))
    return Rows(number, logs, n_sets)


def _chunk_moments(
    blocks: Iterable[ChoiceBlock], coefficients: NDArray, weight: NDArray, known: NDArray | None
) -> tuple[Rows, Rows, NDArray]:
    """A chunk's log sums and mean terms by set, and its weighted sum of the terms' products.

    `known` holds the log sums over all chunks, where sets span several.
    """
    products = np.zeros((len(coefficients),) * 2)
    by_set = []
    for block in blocks:
        at = block.at(coefficients)
        index = at.index(coefficients)
        number = at.sets.number
        logs = log_sums(index, *at.sets[1:]) if known is None else known[number]
        means, its_products = at.moments(index, logs, weight[number])
        products += its_products
        by_set.append((number, logs, means))
    number, logs, means = map(np.concatenate, zip(*by_set, strict=True))
    return Rows(number, logs, len(weight)), Rows(number, means, len(weight)), products

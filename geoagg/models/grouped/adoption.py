"""The adoption-cost form, P(adopt) = F((b'x - cost) / sigma): estimates and subsidies in money."""

import numpy as np
from numpy.typing import NDArray

from geoagg.errors import EstimationError
from geoagg.estimation.blocks import Block
from geoagg.estimation.chunks import Chunks, Columns
from geoagg.estimation.scaling import Scaling
from geoagg.kernels.poisson_binomial import given_count, unit_spectra
from geoagg.models.grouped.blocks import CountBlock
from geoagg.models.grouped.index import MemberIndex
from geoagg.models.grouped.links import Link, Logit

MEASURES = ("expected", "even_odds")


def in_money(index: MemberIndex, raw: NDArray) -> tuple[NDArray, NDArray]:
    """Turn the terms' coefficients and the regimes' log factors into (b, sigmas) and a Jacobian.

    The cost's own coefficient is -1 / sigma of the first regime, which gives the scale.
    """
    n_terms = len(index.design.terms)
    cost = index.cost_term
    if not raw[cost] < 0:
        raise EstimationError(
            f"Adoption does not fall as {index.cost} rises (its coefficient is {raw[cost]:.3g}), "
            "so there is no scale in money. Is it a cost of adopting, and not a gain? Otherwise "
            "use it as an ordinary term of the formula."
        )
    sigma = -1 / raw[cost]
    sigmas = sigma * np.exp(-np.r_[0.0, raw[n_terms:]])
    params = np.r_[np.delete(raw[:n_terms], cost) * sigma, sigmas]
    jacobian = np.zeros((len(raw), len(raw)))
    jacobian[: n_terms - 1, :n_terms] = sigma * np.delete(np.eye(n_terms), cost, axis=0)
    jacobian[n_terms:, n_terms:] = -np.diag(sigmas[1:])
    jacobian[:, cost] = params * sigma
    return params, jacobian


def member_subsidy(columns: Columns, index: MemberIndex, params: NDArray, measure: str) -> NDArray:
    """The subsidy that each member of a chunk needs, in money, by one of `MEASURES`."""
    values, sigma = index.of_columns(columns, params)
    return sigma * _subsidy_in_sigmas(index.link, values, measure)


def mean_subsidies(
    params: NDArray, blocks: Chunks[CountBlock], index: MemberIndex, scaling: Scaling
) -> NDArray:
    """The mean subsidy over the area that does not adopt, with shape (regime, measure).

    With regimes, a last row is for all of them together.
    """
    sums = blocks.reduce(_subsidy_sums, index, params, scaling)
    if index.regime:
        sums = np.vstack([sums, sums.sum(0)])
    with np.errstate(invalid="ignore"):  # a regime may have no non-adopter
        return sums[:, 1:] / sums[:, :1]


def adoption_sums(block: Block, index: MemberIndex, params: NDArray, subsidies: NDArray) -> NDArray:
    """For each subsidy, the adopting area followed by its gradient."""
    return np.array([np.r_[index.adoption(block, params, subsidy)] for subsidy in subsidies])


def _subsidy_in_sigmas(link: Link, index: NDArray, measure: str) -> NDArray:
    """The subsidy that members with this index need, by one of `MEASURES`."""
    return link.shortfall(index) if measure == "expected" else np.maximum(-index, 0)


def _subsidy_sums(
    block: CountBlock, index: MemberIndex, params: NDArray, scaling: Scaling
) -> NDArray:
    """By regime: the area that does not adopt, given the counts, and each measure's sum over it."""
    coefficients, sigmas = index.split(params)
    sigma = sigmas[block.regime]
    values = (coefficients * scaling.scale @ block.design + coefficients @ scaling.center) / sigma
    weight = block.area * (1 - _adopts(block, index.link.log_odds(values)[0]))
    columns = [
        weight,
        *(weight * sigma * _subsidy_in_sigmas(index.link, values, name) for name in MEASURES),
    ]
    return np.column_stack([np.bincount(block.regime, each, len(sigmas)) for each in columns])


def _adopts(block: CountBlock, log_odds: NDArray) -> NDArray:
    """Each member's probability of adopting, given its unit's count."""
    tilts, lengths, spectrum = unit_spectra(log_odds, block.starts, block.counts)
    ends = np.cumsum(lengths)
    tilt, first, last = (np.repeat(v, np.diff(block.starts)) for v in (tilts, ends - lengths, ends))
    return given_count(Logit.probability(log_odds + tilt), first, last, spectrum)

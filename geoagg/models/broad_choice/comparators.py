"""The usual shortcuts, each of which is a logit over groups in place of their alternatives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geoagg.errors import InputError, listing
from geoagg.estimation.chunks import Chunks
from geoagg.kernels.choice import group_sums
from geoagg.models.broad_choice.blocks import ChoiceBlock, Sets, TermBlock
from geoagg.models.broad_choice.choosers import check_table
from geoagg.models.broad_choice.tables import TableMarket
from geoagg.settings.table import MARKET_SHARE_METHODS

_WITH_SIZE = ("mcfadden", "mcfadden_free", "weighted_log_size")


def method_terms(method: str, terms: Sequence[str]) -> list[str]:
    """The formula's terms, followed by those that the method adds."""
    variances = [f"variance[{term}]" for term in terms if method == "mcfadden_free"]
    return [*terms, *["log[group size]"] * (method in _WITH_SIZE), *variances]


def method_scale(method: str, scale: NDArray) -> NDArray:
    """The natural size of each of `method_terms`, given that of the formula's."""
    variances = scale**2 if method == "mcfadden_free" else []
    return np.r_[scale, [1.0] * (method in _WITH_SIZE), variances]


def pooled(
    chunks: Chunks[Iterable[ChoiceBlock]], market: TableMarket, method: str
) -> Chunks[Iterable[ChoiceBlock]]:
    """Give the blocks a column for each group, unless the method is "exact".

    Exact choices then count as choices of their group.
    """
    if method == "exact":
        return chunks
    return chunks.map(_pool_block, method, market.run, _within_group_weights(market, method))


def _within_group_weights(market: TableMarket, method: str) -> NDArray:
    """What each alternative counts for in its group's attributes."""
    run = market.run
    name = market.roles.market_share
    size = np.bincount(run)[run]
    if method not in MARKET_SHARE_METHODS:
        return 1 / size
    if name is None:
        raise InputError(
            f"The method {method!r} needs the alternatives' sales or market shares. "
            "Name their column with market_share."
        )
    check_table(market.table, "alternatives", [name])
    share = np.where(size == 1, 1, pd.to_numeric(market.table[name], errors="coerce").astype(float))
    total = np.bincount(run, share)[run]
    if (wrong := ~((share >= 0) & (total > 0) & np.isfinite(total))).any():
        raise InputError(
            f"{name} is missing, negative or all zero in "
            f"{listing(market.groups[np.unique(market.group[wrong])])}. Give each alternative's."
        )
    if method != "representative":
        return share / total
    weight = np.zeros(len(run))
    weight[pd.Series(share).groupby(run).idxmax()] = 1
    return weight


class _Grouping:
    """Where a block's columns fall among its groups, and what each weighs there."""

    def __init__(self, source: NDArray, run: NDArray, weight: NDArray) -> None:
        present = source >= 0
        self.place = np.where(present, run[source] - run[source[:, :1]], 0)
        self.weight = weight[source] * present
        self.count = int(self.place.max()) + 1
        ones = np.ones((1, *source.shape))
        self.size = group_sums(ones, 1.0 * present, self.place, self.count)[0]
        self.source = np.full(self.size.shape, -1)
        self.source[np.nonzero(present)[0], self.place[present]] = source[present]

    def means(self, values: NDArray, times: NDArray | float = 1.0) -> NDArray:
        """Average (term, row, column) values, multiplied by `times`, into (term, row, group)."""
        return group_sums(np.ascontiguousarray(values), self.weight * times, self.place, self.count)

    def spread(self, values: NDArray) -> NDArray:
        """Give each column its group's value: (term, row, group) becomes (term, row, column)."""
        return np.take_along_axis(values, self.place[None], axis=2)

    def averaged(self, block: TermBlock) -> TermBlock:
        """The block with a column for each group, which holds its alternatives' mean terms."""
        sets = block.sets
        rows = block.sets.row % len(self.place)
        is_type = np.arange(len(rows)) < len(block.types)
        start = self.place[rows, sets.start]
        return replace(
            block,
            sets=Sets(sets.number, sets.row, start, np.where(is_type, self.count, start + 1)),
            shared=np.ascontiguousarray(self.means(block.shared[:, None])[:, 0]),
            pair=self.means(block.pair),
            offset=np.where(self.size > 0, 0, -np.inf),
            source=self.source,
        )

    def deviations(self, block: TermBlock, means: TermBlock) -> TermBlock:
        """The block with each alternative's terms less its group's `means`."""
        shared = block.shared - means.shared[:, self.place[0]]
        pair = block.pair - self.spread(means.pair)
        return replace(block, shared=shared, pair=pair, offset=np.zeros((1, 1)))


def _pool_block(
    blocks: Iterable[TermBlock], method: str, run: NDArray, weight: NDArray
) -> list[ChoiceBlock]:
    """Turn a chunk's one block into a block over groups, with the terms that `method` adds."""
    (block,) = blocks
    grouping = _Grouping(block.source, run, weight)
    means = groups = grouping.averaged(block)
    if method in _WITH_SIZE:
        log_size = np.broadcast_to(np.log(np.maximum(grouping.size, 1)), (1, *means.pair.shape[1:]))
        pair = np.concatenate([means.pair, log_size])
        groups = replace(means, factored=np.r_[means.factored, False], pair=pair)
    if method == "mcfadden":
        return [_McFadden(groups, grouping.deviations(block, means), grouping)]
    if method == "mcfadden_free":
        deviations = grouping.deviations(block, means)
        variances = grouping.averaged(
            replace(deviations, shared=deviations.shared**2, pair=deviations.pair**2)
        )
        groups = replace(
            groups,
            factored=np.r_[groups.factored, block.factored],
            scales=np.hstack([block.scales, block.scales**2]),
            which=np.r_[block.which, block.which + block.scales.shape[1]],
            shared=np.concatenate([groups.shared, variances.shared]),
            pair=np.concatenate([groups.pair, variances.pair]),
        )
    return [groups]


@dataclass(frozen=True, eq=False)
class _McFadden:
    """The index mean'b + b'Omega b / 2 + d log(size), for Omega the covariance in the group."""

    groups: TermBlock
    deviations: TermBlock
    grouping: _Grouping

    def at(self, coefficients: NDArray) -> TermBlock:
        """The block whose terms are the slopes of the index at these coefficients.

        The slopes are mean + Omega b, and the offset takes back half of b'Omega b.
        """
        groups = self.groups
        deviations = self.deviations
        factored = self.deviations.factored
        departure = deviations.index(coefficients[:-1])
        scales = deviations.scales[:, deviations.which].T[..., None]
        slopes = np.zeros((len(coefficients), *groups.pair.shape[1:]))
        slopes[:-1][factored] = scales * self.grouping.means(deviations.shared[:, None], departure)
        slopes[:-1][~factored] = self.grouping.means(deviations.pair, departure)
        offset = groups.offset - np.tensordot(coefficients, slopes, 1) / 2
        slopes[groups.factored] += scales * groups.shared[:, None]
        slopes[~groups.factored] += groups.pair
        unfactored = replace(
            groups,
            factored=np.zeros(len(slopes), bool),
            which=groups.which[:0],
            shared=groups.shared[:0],
            pair=slopes,
            offset=offset,
        )
        return _Curved(**vars(unfactored), model=self)


@dataclass(frozen=True, eq=False)
class _Curved(TermBlock):
    """A block of McFadden's index, which is quadratic in b and so adds Omega to the Hessian."""

    model: _McFadden

    def products(self, mass: NDArray) -> NDArray:
        products = super().products(mass)
        grouping = self.model.grouping
        by_alternative = grouping.spread(mass[None])[0] * grouping.weight
        products[:-1, :-1] += self.model.deviations.products(by_alternative)
        return products

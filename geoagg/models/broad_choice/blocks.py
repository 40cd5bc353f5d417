"""Terms and sets of alternatives, in blocks that keep a product of two factors unmultiplied."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from geoagg.kernels.choice import set_means

BLOCK_PAIRS = 2**18


class Sets(NamedTuple):
    """Sets of alternatives, each the columns start:stop in one row of a block.

    `number` is a set's position among all sets, which count the types first and then the cases.
    """

    number: NDArray
    row: NDArray
    start: NDArray
    stop: NDArray


@dataclass(frozen=True)
class Cases:
    """The distinct choices, each a type of chooser and the range of alternatives that it chose.

    They are sorted by (type, start, stop). `of_chooser` gives each chooser's case.
    """

    type: NDArray
    start: NDArray
    stop: NDArray
    weight: NDArray
    of_chooser: NDArray

    @classmethod
    def of(cls, types: NDArray, start: NDArray, stop: NDArray, weight: NDArray) -> Self:
        """Merge the choosers who have the same type and choice, and add up their weights."""
        keys = np.stack([types, start, stop]).astype(np.int64)
        flat = np.ravel_multi_index(tuple(keys), tuple(keys.max(1, initial=0) + 1))
        _, first, of_chooser = np.unique(flat, return_index=True, return_inverse=True)
        types, start, stop = keys[:, first]
        return cls(types, start, stop, np.bincount(of_chooser, weight), of_chooser)

    @classmethod
    def none(cls) -> Self:
        """No cases, for predictions, which need no choices."""
        nothing = np.zeros(0, np.int64)
        return cls.of(nothing, nothing, nothing, nothing)

    def sets(self, types: NDArray, n_types: int, width: int) -> Sets:
        """The sets of a block of consecutive types: each type's whole row, and then its cases."""
        cases = np.arange(*self.type.searchsorted([types[0], types[-1] + 1]))
        return Sets(
            np.r_[types, n_types + cases],
            np.r_[types, self.type[cases]] - types[0],
            np.r_[np.zeros_like(types), self.start[cases]],
            np.r_[np.full_like(types, width), self.stop[cases]],
        )


@dataclass(frozen=True, eq=False)
class TermBlock:
    """The terms of some types (rows) and alternatives (columns), split as `Factoring` does."""

    types: NDArray
    sets: Sets
    factored: NDArray  # a flag for each term
    scales: NDArray  # (row, distinct scale)
    which: NDArray  # each factored term's scale
    shared: NDArray  # (factored term, column)
    pair: NDArray  # (other term, row, column)
    offset: NDArray  # (row or 1, column); -inf where there is no alternative
    source: NDArray  # (row or 1, column): the row of the table of alternatives, or -1

    def at(self, coefficients: NDArray) -> "TermBlock":
        """The block whose terms are the slopes of the index at this point."""
        return self

    def index(self, coefficients: NDArray) -> NDArray:
        """The index of each type and alternative, with shape (row, column)."""
        index = (self.scales[:, self.which] * coefficients[self.factored]) @ self.shared
        if len(self.pair):
            index += np.tensordot(coefficients[~self.factored], self.pair, 1)
        index += self.offset
        return index

    def moments(self, index: NDArray, logs: NDArray, weight: NDArray) -> tuple[NDArray, NDArray]:
        """The (set, term) means E_s[x], and the (term, term) sum of w_s E_s[xx'] over the sets."""
        runs = self.sets.row, self.sets.start, self.sets.stop
        of_shared, of_pair, mass = set_means(index, runs, logs, weight, self.shared, self.pair)
        means = np.empty((len(logs), len(self.factored)))
        means[:, self.factored] = of_shared * self.scales[:, self.which][self.sets.row]
        means[:, ~self.factored] = of_pair
        return means, self.products(mass)

    def products(self, mass: NDArray) -> NDArray:
        """The sum of mass times xx' over rows and columns."""
        n_factored = len(self.shared)
        order = np.argsort(~self.factored, kind="stable").argsort()
        products = np.zeros((len(order), len(order)))
        products[:n_factored, :n_factored] = self._factored_products(mass)
        if len(self.pair):
            weighted = self.pair * mass
            flat = (len(self.pair), -1)
            products[n_factored:, n_factored:] = weighted.reshape(flat) @ self.pair.reshape(flat).T
            cross = (weighted @ self.shared.T * self.scales[:, self.which]).sum(1)
            products[n_factored:, :n_factored] = cross
            products[:n_factored, n_factored:] = cross.T
        return products[order][:, order]

    def _factored_products(self, mass: NDArray) -> NDArray:
        """`products` among the factored terms alone.

        Summing over the rows first leaves one number for each two scales and each column.
        """
        products = np.zeros((len(self.shared),) * 2)
        for scale in set(self.which.tolist()):
            these = self.which == scale
            later = self.which >= scale
            by_column = (self.scales[:, scale:] * self.scales[:, scale, None]).T @ mass
            weighted = self.shared[later] * by_column[self.which[later] - scale]
            products[these[:, None] & later] = (self.shared[these] @ weighted.T).ravel()
        return np.where(self.which[:, None] <= self.which, products, products.T)


class ChoiceBlock(Protocol):
    """A block that gives its terms at any coefficients, as the index need not be linear."""

    def at(self, coefficients: NDArray) -> TermBlock: ...


def type_runs(n_types: int, width: int) -> list[NDArray]:
    """Runs of types that make blocks of a workable size, with `width` values for each type."""
    step = max(1, BLOCK_PAIRS // max(width, 1))
    return [np.arange(start, min(start + step, n_types)) for start in range(0, n_types, step)]

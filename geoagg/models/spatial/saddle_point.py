"""The system [[λQ, Z'], [Z, -I]], which solves the unit effects out of a linear model.

Unlike Z'Z + λQ, it stays sparse when a pool joins thousands of units. It is quasi-definite and
needs no pivoting, so one ordering for sparsity serves every λ and Z of a fit.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from geoagg.kernels.triangular import eliminate, fill, substitute_back


class SaddlePoint:
    """The pattern of the system and of its factors, for any Z with entries where `effects` has."""

    def __init__(self, precision: sparse.csc_array, effects: sparse.csr_array) -> None:
        self.precision = precision
        n_observations, n_places = effects.shape
        ones = sparse.csr_array(
            (np.ones(effects.nnz), effects.indices, effects.indptr), effects.shape
        )
        noise = -sparse.eye_array(n_observations)
        system = sparse.block_array([[precision, ones.T], [ones, noise]], format="csc")
        options = {"SymmetricMode": True}
        rank = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).perm_c
        self._places, self._observations = np.split(rank.astype(np.int64), [n_places])

        links = sparse.tril(precision, -1, "coo")
        self._size = len(rank)
        of_links = self._in_lower_triangle(self._places[links.row], self._places[links.col])
        observation = self._observations.repeat(np.diff(effects.indptr))
        of_effects = self._in_lower_triangle(observation, self._places[effects.indices])
        row, column = self._filled(*np.hstack([of_links, of_effects]))
        order = np.argsort(column, kind="stable")
        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        self._starts = self._starts_of(column)
        self._rows = row[order].astype(np.uint32)
        self._by_row = self._starts_of(row), np.column_stack([column, position])

        keys = (column * self._size + row)[order]
        self._of_effects = np.searchsorted(keys, [1, self._size] @ of_effects)
        self._links = np.zeros(len(keys))
        self._links[np.searchsorted(keys, [1, self._size] @ of_links)] = links.data
        self._precision_diagonal = precision.diagonal()

    def factorise(self, smoothing: float, effects: NDArray, data: NDArray) -> "Factors":
        """Factorise the system for a λ and Z's entries, with (observation, column) data.

        The data are the right-hand sides.
        """
        values = smoothing * self._links
        np.add.at(values, self._of_effects, effects)
        diagonal = np.full(self._size, -1.0)
        sides = np.zeros((self._size, data.shape[1]))
        diagonal[self._places] = smoothing * self._precision_diagonal
        sides[self._observations] = data
        eliminate(self._starts, self._rows, *self._by_row, values, diagonal, sides)
        return Factors((self._starts, self._rows, values), diagonal, sides, self._places)

    def _filled(self, row: NDArray, column: NDArray) -> NDArray:
        """The rows and columns of L's entries below the diagonal, row after row."""
        given = self._starts_of(row), column[np.argsort(row)]
        count = fill(*given, np.empty((0, 2), np.int64))
        entries = np.empty((count, 2), np.int64)
        fill(*given, entries)
        return entries.T

    def _starts_of(self, groups: NDArray) -> NDArray:
        """Where each row or column starts once entries are sorted by `groups`, and then the end."""
        return np.r_[0, np.bincount(groups, minlength=self._size).cumsum()]

    @staticmethod
    def _in_lower_triangle(row: NDArray, column: NDArray) -> NDArray:
        """The (2, entry) rows and columns of these entries, mirrored to below the diagonal."""
        return np.array([np.maximum(row, column), np.minimum(row, column)])


@dataclass(frozen=True, eq=False)
class Factors:
    """The system's factors L D L', with L⁻¹ times the data in `sides`."""

    triangle: tuple[NDArray, NDArray, NDArray]
    diagonal: NDArray
    sides: NDArray
    places: NDArray  # their rows

    def products(self) -> NDArray:
        """The data's (column, column) products, less what the effects account for."""
        return -(self.sides.T / self.diagonal) @ self.sides

    def effects(self, weights: NDArray) -> NDArray:
        """The places' effects that best fit a weighted sum of the data's columns."""
        solution = self.sides @ weights / self.diagonal
        substitute_back(*self.triangle, solution)
        return solution[self.places]

    def log_determinant(self) -> float:
        return float(np.log(np.abs(self.diagonal)).sum())

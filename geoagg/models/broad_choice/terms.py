"""A formula over choosers and alternatives, without a row for every pair of them.

Most terms are a chooser's number times an alternative's, and are held as those two.
"""

import ast
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.utils.code import sanitize_variable_names
from numpy.typing import NDArray

from geoagg.errors import InputError, listing, note
from geoagg.estimation.chunks import Columns
from geoagg.estimation.design import Design
from geoagg.estimation.formula import Formula

SAMPLE_ROWS = 20_000
_PIECE_VALUES = 2**21


class ChoiceDesign(Design):
    """A design less its intercept and its terms of the chooser alone, which cancel in a choice.

    They are left out after categories are coded, so ``income * C(mode)`` has a reference mode.
    """

    of_chooser: list[str]  # the variables that describe a chooser

    @classmethod
    def of(cls, formula: Formula, sample: pd.DataFrame, of_chooser: Collection[str]) -> Self:
        """Fit a formula to a sample, refusing a variable that could not sway the choice."""
        for name in set(formula.variables) - formula.categorised:
            _refuse_numbers_as_text(sample[name])
        design = cls.from_frame(formula, sample)
        design.of_chooser = [name for name in formula.variables if name in of_chooser]
        used = set().union(*(design._reads[column] for column in design.kept))
        if idle := [name for name in formula.variables if name not in used]:
            raise InputError(
                f"{listing(idle)} is the same for all of a chooser's alternatives, so alone it "
                f"cannot sway the choice. Interact it with an attribute, as in price:{idle[0]}."
            )
        if cancelled := [term for term in design.terms if term not in ("Intercept", *design.names)]:
            note(f"{listing(cancelled)} cancels between alternatives, and has no coefficient.")
        return design

    @property
    def of_alternative(self) -> list[str]:
        """The variables that describe an alternative."""
        return [name for name in self.variables if name not in self.of_chooser]

    @cached_property
    def kept(self) -> NDArray:
        """The positions among `terms` of those that have a coefficient."""
        return np.flatnonzero([bool(reads - set(self.of_chooser)) for reads in self._reads])

    @property
    def names(self) -> list[str]:
        """The names of the terms that have a coefficient."""
        return [self.terms[column] for column in self.kept]

    def reads_chooser(self) -> NDArray:
        """Which kept terms read a variable of the chooser."""
        return np.array([not self._reads[k].isdisjoint(self.of_chooser) for k in self.kept])

    def is_product(self) -> NDArray:
        """Which kept terms are, by their very form, a chooser's number times an alternative's."""
        return np.array([all(map(self._separates, self._factors[k])) for k in self.kept])

    def values(self, terms: NDArray, *sides: tuple[Columns, NDArray]) -> NDArray:
        """The (term, row) values of some kept terms.

        Each side, such as the choosers or the alternatives, is its columns and the rows to take.
        """
        size = len(sides[0][1])
        step = _PIECE_VALUES // len(self.terms)
        values = np.empty((len(self.kept[terms]), size))
        for start in range(0, size if len(values) else 0, step):
            piece = slice(start, start + step)
            columns = {name: v[rows[piece]] for side, rows in sides for name, v in side.items()}
            values[:, piece] = self.matrix(columns, min(step, size - start))[self.kept[terms]]
        return values

    def state(self) -> dict[str, Any]:
        return super().state() | {"of_chooser": self.of_chooser}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        design = super().from_state(state)
        design.of_chooser = list(state["of_chooser"])
        return design

    @cached_property
    def _factors(self) -> list[list[ast.expr]]:
        """For each column, the factors that are multiplied to make it."""
        factors = []
        for term in self.formula.parsed:
            width = len(self._spec.term_indices[term]) if self._spec else 1
            factors += [[_syntax(factor) for factor in term.factors]] * width
        return factors

    @cached_property
    def _reads(self) -> list[set[str]]:
        """For each column, the variables that it reads."""
        return [set().union(*map(self._variables_in, factors)) for factors in self._factors]

    def _variables_in(self, node: ast.AST) -> set[str]:
        found = set()
        for child in ast.walk(node):
            match child:
                case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                    found.add(name)
                case ast.Name(id=name):
                    found.add(name)
        return found & set(self.variables)

    def _separates(self, node: ast.AST) -> bool:
        """Whether an expression is a product of factors that each read one table only."""
        if len({name in self.of_chooser for name in self._variables_in(node)}) < 2:
            return True
        match node:
            case ast.Call(func=ast.Name(id="I"), args=[inner]):
                return self._separates(inner)
            case ast.BinOp(left=left, op=ast.Mult() | ast.Div(), right=right):
                return self._separates(left) and self._separates(right)
        return False


class Factoring:
    """Splits terms for some types of chooser: ``scales[type, which[k]] * shared[k, alternative]``.

    Terms that do not split are evaluated pair by pair. All are measured from the first of the
    `sample` of alternatives, which changes no probability and keeps large values from cancelling.
    """

    def __init__(self, design: ChoiceDesign, types: Columns, n_types: int, sample: Columns) -> None:
        self.design = design
        self.types = types
        self.factored = design.is_product()
        scales = [np.ones(n_types)]
        self.which = np.zeros(len(self.factored), int)
        for term, scale in self._chooser_scales(n_types, sample).items():
            if scale is None:
                self.factored[term] = False
                continue
            same = (q for q, known in enumerate(scales) if np.allclose(scale, known, 1e-14, 0))
            self.which[term] = next(same, len(scales))
            scales += [scale] * int(self.which[term] == len(scales))
        self.scales = np.column_stack(scales)
        self.which = self.which[self.factored]
        self._origin = {name: values[:1] for name, values in sample.items()}

    def shared(self, alternatives: Columns) -> NDArray:
        """The alternatives' factors of the terms, with shape (factored term, alternative).

        They are the terms of a type whose scale is one.
        """
        columns, size = self._with_origin_first(alternatives)
        terms = np.flatnonzero(self.factored)
        pivots = self.scales.argmax(0)[self.which]
        values = np.empty((len(terms), size))
        for pivot in np.unique(pivots):
            sides = (self.types, np.full(size, pivot)), (columns, np.arange(size))
            values[pivots == pivot] = self.design.values(terms[pivots == pivot], *sides)
        return values[:, 1:] - values[:, :1]

    def pairs(self, types: NDArray, alternatives: Columns) -> NDArray:
        """The values of the terms that do not factor, with shape (term, type, alternative)."""
        if self.factored.all():
            return np.empty((0, len(types), _length(alternatives)))
        columns, size = self._with_origin_first(alternatives)
        sides = (self.types, types.repeat(size)), (columns, np.tile(np.arange(size), len(types)))
        values = self.design.values(~self.factored, *sides).reshape(-1, len(types), size)
        return values[..., 1:] - values[..., :1]

    def _chooser_scales(self, n_types: int, sample: Columns) -> dict[int, NDArray | None]:
        """The types' factors of each product that reads the chooser, scaled to a largest of one.

        They are its values at an alternative where it is not zero, or None if none is found.
        """
        terms = np.flatnonzero(self.factored & self.design.reads_chooser())
        types, alternatives = sample_pairs(n_types, _length(sample))
        sizes = np.abs(self.design.values(terms, (self.types, types), (sample, alternatives)))
        scales: dict[int, NDArray | None] = {}
        for term, size in zip(terms.tolist(), sizes, strict=True):
            if term in scales:
                continue
            scales[term] = None
            sides = (
                (self.types, np.arange(n_types)),
                (sample, alternatives[[size.argmax()] * n_types]),
            )
            for other, values in zip(
                terms.tolist(), self.design.values(terms, *sides), strict=True
            ):
                if scales.get(other) is None and values.any():
                    scales[other] = values / values[np.abs(values).argmax()]
        return scales

    def _with_origin_first(self, alternatives: Columns) -> tuple[Columns, int]:
        """The alternatives' columns with the origin as an extra first row, and their length."""
        columns = {name: np.r_[first, alternatives[name]] for name, first in self._origin.items()}
        return columns, _length(columns)


def sample_pairs(n_choosers: int, n_alternatives: int) -> tuple[NDArray, NDArray]:
    """The choosers' and the alternatives' rows for a sample of pairs.

    It has all pairs if they are few; else some, in which each side's rows appear equally often.
    """
    each = min(n_alternatives, -(-max(SAMPLE_ROWS, n_alternatives) // n_choosers))
    return np.arange(n_choosers).repeat(each), np.arange(n_choosers * each) % n_alternatives


def paired_sample(choosers: pd.DataFrame, alternatives: pd.DataFrame) -> pd.DataFrame:
    """Rows of both tables side by side, from which a design learns levels, knots and centres."""
    pairs = zip(
        (choosers, alternatives), sample_pairs(len(choosers), len(alternatives)), strict=True
    )
    return pd.concat([table.iloc[rows].reset_index(drop=True) for table, rows in pairs], axis=1)


def _refuse_numbers_as_text(column: pd.Series) -> None:
    """Refuse a column of text that mostly holds numbers.

    One stray cell makes a column text, and each of its numbers would become a category.
    """
    if not pd.api.types.is_string_dtype(column.dtype):
        return
    cells = pd.Series(column.unique()).astype(str)
    if cells.str.fullmatch(r"\W*\d[\d.,]*\W*").mean() > 0.5:
        odd = cells[pd.to_numeric(cells, errors="coerce").isna()]
        raise InputError(
            f"{column.name} looks like numbers but is text, such as "
            f"{listing(map(repr, odd if len(odd) else cells), 3)}. Make it numeric or, if these "
            f"are categories, write C({column.name})."
        )


def _length(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def _syntax(factor: Factor) -> ast.expr:
    """A factor's syntax tree, with variables under their own names."""
    if factor.eval_method != Factor.EvalMethod.PYTHON:
        is_variable = factor.eval_method == Factor.EvalMethod.LOOKUP
        return ast.Name(factor.expr) if is_variable else ast.Constant(1)
    aliases: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(factor.expr, {}, aliases).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = aliases.get(node.id, node.id)
    return tree

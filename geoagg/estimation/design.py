"""A formula fitted once, so that every chunk, and every later dataset, gets the same terms."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import basis_spline, stateful_transform
from numpy.typing import NDArray

from geoagg.errors import InputError, listing
from geoagg.estimation.formula import Formula, parse_formula
from geoagg.kernels.vector import Terms, addresses, linear_index
from geoagg.limits import MAX_LEVELS, MAX_TERMS

_PIECE_VALUES = 2**21


class Design:
    """Turns columns of covariates into a (term, member) matrix.

    `levels` holds the categories of each categorical variable; those in `declared` are categories
    even without C(). Levels in `merged` had no members in the fit, and count as the first.
    """

    def __init__(
        self,
        formula: Formula,
        levels: Mapping[str, list] | None = None,
        declared: Collection[str] = (),
        merged: Mapping[str, list] | None = None,
    ) -> None:
        self.formula = formula
        self.variables = formula.variables
        self.levels = dict(levels or {})
        self.declared = sorted(declared)
        self.merged = dict(merged or {})
        self.terms: list[str] = formula.bare_names or []
        self._spec: formulaic.ModelSpec | None = None  # None: the variables are the terms
        self._example: dict[str, Any] = {}

    @classmethod
    def from_frame(cls, formula: str | Formula, frame: pd.DataFrame) -> Self:
        """Fit a formula to a table that holds every level and no missing value."""
        formula = parse_formula(formula) if isinstance(formula, str) else formula
        check_variables(formula, frame.columns)
        used = frame[formula.variables]
        declared = [name for name in used if not pd.api.types.is_numeric_dtype(used[name])]
        levels = {name: find_levels(used[name]) for name in {*declared, *formula.categorised}}
        return cls(formula, levels, declared).fit({name: used[name].to_numpy() for name in used})

    def fit(self, sample: Mapping[str, NDArray]) -> Self:
        """Learn knots, centres and column names from a sample that spans every variable."""
        if self.formula.bare_names is None or self.levels:
            self._check_size()
            self._example = {
                name: self.levels[name][0] if name in self.levels else float(np.median(values))
                for name, values in sample.items()
                if name in self.variables
            }
            self._materialise(formulaic.ModelSpec(self.formula.parsed, **_OPTIONS), sample)
        if not self.terms:
            raise InputError(f"The formula {self.formula.text!r} has no terms.")
        return self

    def rows(self, columns: Mapping[str, NDArray], size: int) -> Terms:
        """The terms as `matrix` gives them, or as uncopied columns if all are plain variables."""
        if self._spec is not None or self.terms != self.formula.bare_names:
            return self.matrix(columns, size)
        ones = np.broadcast_to(np.float32(1), size)
        return [_floats(columns[term]) if term in self.variables else ones for term in self.terms]

    def matrix(self, columns: Mapping[str, NDArray], size: int) -> NDArray:
        """The (term, member) matrix of `size` complete members. Plain float32 stays float32."""
        if self._spec is None:
            is_single = all(columns[name].dtype == np.float32 for name in self.variables)
            matrix = np.empty((len(self.terms), size), np.float32 if is_single else np.float64)
            for row, term in zip(matrix, self.terms, strict=True):
                row[:] = columns[term] if term in self.variables else 1
            return matrix
        if not size:
            return np.empty((len(self.terms), 0))
        matrix = np.ascontiguousarray(np.asarray(self._evaluate(self._spec, columns), float).T)
        if not (finite := np.isfinite(matrix).all(1)).all():
            raise InputError(
                f"{listing(np.compress(~finite, self.terms))} is not a finite number for every "
                "row. Is it the log or root of zero or less, or the scale of a constant? "
                "Shift the variable, as in log(x + 1), or leave those out."
            )
        return matrix

    @property
    def piece_rows(self) -> int:
        """How many members to lay out at once: few for memory, but worth a formula's start-up."""
        return _PIECE_VALUES // len(self.terms)

    def index(self, columns: Mapping[str, NDArray], size: int, coefficients: NDArray) -> NDArray:
        """The members' indices under (row, term) coefficients, with shape (row, member).

        The matrix of terms is never held whole.
        """
        index = np.zeros((len(coefficients), size))
        most = self.piece_rows
        for start in range(0, size, most):
            piece = {name: columns[name][start : start + most] for name in self.variables}
            count = min(most, size - start)
            rows = self.rows(piece, count)
            linear_index(addresses(rows, count), count, coefficients, start, index)
        return index

    def is_dummy(self) -> NDArray:
        """Which terms are made of categories alone."""
        flags = np.zeros(len(self.terms), bool)
        if self._spec is not None:
            categorical = self._categories()
            for term, columns in self._spec.term_indices.items():
                flags[columns] = all(factor.expr in categorical for factor in term.factors)
        return flags

    def term_widths(self) -> list[int]:
        """How many columns each of the formula's terms makes."""
        if self._spec is None:
            return [1] * len(self.terms)
        return [len(columns) for columns in self._spec.term_indices.values() if columns]

    def state(self) -> dict[str, Any]:
        """All that `from_state` needs, as JSON types."""
        return {
            "formula": self.formula.text,
            "terms": self.terms,
            "levels": self.levels,
            "declared": self.declared,
            "merged": self.merged,
            "example": self._example,
            "categories": self._categories(),
            "transforms": _to_json(dict(self._spec.transform_state)) if self._spec else None,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        design = cls(
            parse_formula(state["formula"]), state["levels"], state["declared"], state["merged"]
        )
        if state["transforms"] is not None:
            design._check_size()
            design._example = dict(state["example"])
            encoders = {
                expression: (Factor.Kind.CATEGORICAL, {"categories": categories})
                for expression, categories in state["categories"].items()
            }
            spec = formulaic.ModelSpec(
                design.formula.parsed,
                transform_state=_from_json(state["transforms"]),
                encoder_state=encoders,
                **_OPTIONS,
            )
            design._materialise(spec, {k: np.array([v]) for k, v in design._example.items()})
        if len(design.terms) != len(state["terms"]):
            raise InputError(f"The saved terms do not fit the formula {state['formula']!r}.")
        design.terms = list(state["terms"])
        return design

    def _materialise(self, spec: formulaic.ModelSpec, sample: Mapping[str, NDArray]) -> None:
        """Evaluate `spec` on a sample, and keep the fitted spec and its column names."""
        self._spec = self._evaluate(spec, sample).model_spec
        self.terms = list(self._spec.column_names)

    def _evaluate(self, spec: formulaic.ModelSpec, columns: Mapping[str, NDArray]) -> Any:
        """formulaic's model matrix of these columns, with its errors raised as InputError."""
        frame = pd.DataFrame({name: self._column(name, columns[name]) for name in self.variables})
        try:
            with np.errstate(all="ignore"):  # `matrix` names terms that are not finite
                return spec.get_model_matrix(frame, context={"bs": _held_spline})
        except (FormulaicError, ValueError, TypeError) as error:
            raise InputError(f"The formula {self.formula.text!r} fails: {error}") from None

    def _column(self, name: str, values: NDArray) -> Any:
        """A variable as formulaic should see it: floats, or the fit's levels."""
        if name not in self.levels:
            return values.astype(float, copy=False)
        levels = self.levels[name]
        codes = level_codes(name, values, levels, self.merged.get(name, []))
        if name in self.declared:
            return pd.Categorical.from_codes(codes, levels)
        return np.asarray(levels)[codes]

    def _categories(self) -> dict[str, list]:
        """The levels of each categorical factor, by its expression."""
        encoders = self._spec.encoder_state.items() if self._spec else ()
        return {
            expression: pd.Index(state["categories"]).tolist()
            for expression, (kind, state) in encoders
            if kind == Factor.Kind.CATEGORICAL
        }

    def _check_size(self) -> None:
        """Refuse a formula that would make too many terms."""
        size = self.formula.most_columns({name: len(v) for name, v in self.levels.items()})
        if size > MAX_TERMS:
            raise InputError(
                f"The formula {self.formula.text!r} makes about {size:,} terms; the limit is "
                f"{MAX_TERMS:,}. Merge categories, or drop an interaction."
            )


def check_variables(formula: Formula, available: Collection[Any]) -> None:
    """Refuse a formula that reads something the data lack."""
    if missing := [name for name in formula.variables if name not in available]:
        raise InputError(
            f"The formula {formula.text!r} needs {listing(missing)}, but the data hold only: "
            f"{listing(available, most=30) or 'nothing'}. Check the spelling, and put a name "
            "with spaces or signs in `backticks`."
        )


def find_levels(values: pd.Series | pd.Index) -> list:
    """The categories that occur, in order, with whole numbers as integers."""
    levels = pd.Categorical(values).remove_unused_categories().categories.tolist()
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"{values.name} has over {MAX_LEVELS:,} categories. If it is a quantity, do not "
            "declare it categorical; otherwise merge its categories."
        )
    if not all(isinstance(level, int | float) for level in levels):
        return list(dict.fromkeys(map(str, levels)))  # intervals and dates are kept as text
    whole = all(isinstance(level, float) and level.is_integer() for level in levels)
    return [int(level) for level in levels] if whole else levels


def level_positions(values: NDArray, levels: Sequence) -> NDArray:
    """Each value's position among the levels, or -1."""
    known = pd.Index(levels)
    positions = known.get_indexer(values)
    if not pd.api.types.is_numeric_dtype(known) and (unmatched := positions < 0).any():
        positions[unmatched] = known.get_indexer(pd.Index(values[unmatched]).map(str))
    return positions


def level_codes(name: str, values: NDArray, levels: Sequence, merged: Sequence = ()) -> NDArray:
    """Each value's position among the levels. One that the fit never saw is an error."""
    codes = level_positions(values, [*levels, *merged])
    if (codes < 0).any():
        raise InputError(
            f"{name} has categories that the model never saw: "
            f"{listing(pd.unique(values[codes < 0]))}. It knows {listing(levels, most=20)}. "
            "Recode or mask them, or fit on data that hold them."
        )
    return np.where(codes < len(levels), codes, 0)


def _floats(values: NDArray) -> NDArray:
    """The values as contiguous floats, in single precision if that holds them exactly."""
    dtype = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
    return np.require(values, dtype, ["C_CONTIGUOUS", "ALIGNED"])


_OPTIONS: dict[str, Any] = {"output": "numpy", "na_action": "ignore"}


@stateful_transform
def _held_spline(x: Any, *args: Any, _state: dict | None = None, **options: Any) -> Any:
    """formulaic's bs, holding its end value beyond the fitted range where that one raises."""
    return basis_spline(x, *args, _state=_state, **{"extrapolation": "clip", **options})


def _to_json(value: Any) -> Any:
    """A transform's state, with its arrays and integer keys marked so that they come back."""
    if isinstance(value, dict):
        return {"items": [[key, _to_json(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    return np.asarray(value).tolist()


def _from_json(value: Any) -> Any:
    """Undo `_to_json`."""
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"])
    return {key: _from_json(item) for key, item in value["items"]}

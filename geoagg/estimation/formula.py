"""Formulas, checked before anything evaluates them.

formulaic runs a formula's factors as Python, and formulas arrive in job files and saved models.
So each factor's syntax tree must be made only of what is listed here.
"""

import ast
import keyword
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor
from formulaic.utils.code import sanitize_variable_names

from geoagg.errors import InputError, listing
from geoagg.limits import MAX_FORMULA_LENGTH, MAX_TERMS

_BASES = {"bs", "cr", "cc", "poly"}
_CONTRASTS = {"treatment", "sum", "helmert", "diff", "poly", "SAS"}
_NUMPY = {"abs", "sqrt", "square", "log", "log1p", "log2", "log10", "exp", "sin", "cos", "tanh"}
_NUMPY |= {"radians", "minimum", "maximum", "clip", "where", "floor", "ceil"}
FUNCTIONS = frozenset(
    {"C", "I", "Q", "center", "scale", "log", "log2", "log10", "exp", "Treatment", "Sum", *_BASES}
    | {f"np.{name}" for name in _NUMPY}
    | {f"contr.{name}" for name in _CONTRASTS}
)
_OPERATORS = ast.Add | ast.Sub | ast.Mult | ast.Div | ast.Mod | ast.Pow | ast.BitAnd | ast.BitOr
_COMPARISONS = ast.Lt | ast.LtE | ast.Gt | ast.GtE | ast.Eq | ast.NotEq
_LARGEST_BASIS = 100
_MOST_FACTORS = 6


@dataclass
class Formula:
    """A right-hand side that is safe to evaluate, and the variables that it reads."""

    text: str
    parsed: formulaic.SimpleFormula
    variables: list[str] = field(default_factory=list)
    categorised: set[str] = field(default_factory=set)  # the variables written as C(name)
    functions: set[str] = field(default_factory=set)
    widths: dict[str, int | str] = field(default_factory=dict)  # columns, or whose levels set them

    def most_columns(self, level_counts: Mapping[str, int]) -> int:
        """About how many columns the formula makes, found without making them."""

        def columns(factor: Factor) -> int:
            width = self.widths.get(factor.expr, factor.expr)
            return width if isinstance(width, int) else level_counts.get(width, 1)

        return sum(math.prod(map(columns, term.factors)) for term in self.parsed)

    @property
    def bare_names(self) -> list[str] | None:
        """The terms' names if each is the intercept or a plain variable, and otherwise None."""
        names = []
        for term in self.parsed:
            factor, *others = term.factors
            if others or not (factor.expr == "1" or factor.eval_method == Factor.EvalMethod.LOOKUP):
                return None
            names.append("Intercept" if factor.expr == "1" else factor.expr)
        return names


def parse_formula(text: str) -> Formula:
    """Parse a right-hand side, refusing all that could run code or take unbounded memory."""
    if not isinstance(text, str) or len(text) > MAX_FORMULA_LENGTH:
        raise InputError(f"A formula is text of at most {MAX_FORMULA_LENGTH:,} characters.")
    try:
        if _most_terms(DefaultFormulaParser().get_ast(text)) > MAX_TERMS:
            raise InputError(f"The formula expands to over {MAX_TERMS:,} terms. Use fewer.")
        parsed = formulaic.Formula(text)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise InputError(
                f"The formula {text!r} has several parts. Give the right-hand side alone, "
                "such as 'slope + C(soil)': the outcome comes from the table."
            )
        if any(len(term.factors) > _MOST_FACTORS for term in parsed):
            raise InputError(f"A term may multiply at most {_MOST_FACTORS} factors. Use fewer.")
        formula = Formula(text, parsed)
        for factor in (factor for term in parsed for factor in term.factors):
            _read_factor(factor, formula)
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The formula {text!r} cannot be read: {reason}") from None
    formula.variables = list(dict.fromkeys(formula.variables))
    if hidden := formula.functions & set(formula.variables):
        raise InputError(f"The variable {listing(hidden)} hides a function in {text!r}. Rename it.")
    return formula


def quote(name: str) -> str:
    """Write a variable's name so that a formula reads it as a name, whatever it holds."""
    if name.isidentifier() and name.isascii() and not keyword.iskeyword(name):
        return name
    if "`" in name or "\\" in name:
        raise InputError(f"A formula cannot name {name!r}. Rename it without ` and \\.")
    return f"`{name}`"


def _most_terms(node: Any) -> float:
    """An upper bound on the terms that a parsed formula expands to."""
    if not isinstance(node, ASTNode):
        return 1
    sizes = [min(_most_terms(argument), MAX_TERMS + 1) for argument in node.args]
    match node.operator.symbol:
        case "**" | "^":
            power = str(node.args[1])
            return sizes[0] ** int(power) if power.isdigit() and int(power) < 12 else math.inf
        case "*":
            return math.prod(sizes) + sum(sizes)
        case ":":
            return math.prod(sizes)
    return sum(sizes)


def _read_factor(factor: Factor, formula: Formula) -> None:
    """Check that a factor is safe, and record in `formula` what it reads."""
    if factor.eval_method == Factor.EvalMethod.LOOKUP:
        formula.variables.append(factor.expr)
    elif factor.eval_method == Factor.EvalMethod.PYTHON:
        aliases: dict[str, str] = {}
        code = sanitize_variable_names(factor.expr, {}, aliases)
        _Reader(formula, factor.expr, aliases).visit(ast.parse(code.strip(), mode="eval").body)


class _Reader(ast.NodeVisitor):
    """Walks one factor, collecting its variables and refusing every node that it does not know."""

    def __init__(self, formula: Formula, factor: str, aliases: dict[str, str]) -> None:
        self.formula = formula
        self.factor = factor
        self.aliases = aliases

    def generic_visit(self, node: ast.AST) -> None:
        raise InputError(
            f"A formula may not hold {ast.unparse(node)!r}. It may use variables, numbers, "
            f"arithmetic, comparisons and these functions: {', '.join(sorted(FUNCTIONS))}."
        )

    def visit_Constant(self, node: ast.Constant) -> None:
        """Literals do nothing."""

    def visit_Name(self, node: ast.Name) -> None:
        self.formula.variables.append(self.aliases.get(node.id, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> None:
        if ast.unparse(node) not in {f"contr.{name}" for name in _CONTRASTS}:
            self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> None:
        self.visit(node.operand)

    def visit_Compare(self, node: ast.Compare) -> None:
        if not all(isinstance(operator, _COMPARISONS) for operator in node.ops):
            self.generic_visit(node)
        for side in (node.left, *node.comparators):
            self.visit(side)

    def visit_BinOp(self, node: ast.BinOp) -> None:
        # 'a' * 10**12 and 9**9**9 would take all memory without touching the data.
        literals = [child.value for child in ast.walk(node) if isinstance(child, ast.Constant)]
        sides = (node.left, node.right)
        repeats = any(isinstance(getattr(side, "value", 0), str | bytes) for side in sides)
        towers = isinstance(node.op, ast.Pow) and not _reads_data(node)
        towers = towers and (len(literals) > 2 or not _is_small(node.right))
        if repeats or towers or not isinstance(node.op, _OPERATORS):
            self.generic_visit(node)
        for side in sides:
            self.visit(side)

    def visit_Call(self, node: ast.Call) -> None:
        name = ast.unparse(node.func)
        options = {option.arg: option.value for option in node.keywords}
        if name not in FUNCTIONS or any(key is None or key.startswith("_") for key in options):
            self.generic_visit(node)
        self.formula.functions.add(name.split(".")[0])
        if name == "Q":
            return self._read_quoted(node)
        if name in _BASES:
            self._check_basis(node, [*node.args[1:], options.get("df"), options.get("degree")])
        arguments = [*node.args, *options.values()]
        # Only a transform's first argument is data: knots or levels made of data have no bound.
        if name in {"I", "C", *_BASES} and [*map(_reads_data, arguments)] != [True] + [False] * (
            len(arguments) - 1
        ):
            self.generic_visit(node)
        for argument in arguments:
            for element in (
                argument.elts if isinstance(argument, ast.List | ast.Tuple) else [argument]
            ):
                self.visit(element)
        if name == "C":
            self._read_category(node, arguments[0])
        return None

    def _read_category(self, node: ast.Call, values: ast.expr) -> None:
        """Record how many columns a call of C() makes, and which variable it makes categorical."""
        match values:
            case ast.Name() | ast.Call(func=ast.Name(id="Q")):
                variable = self.formula.widths[self.factor] = self.formula.variables[-1]
                self.formula.categorised.add(variable)
            case ast.Compare():
                self.formula.widths[self.factor] = 2
            case _:
                raise InputError(
                    f"In {ast.unparse(node)}, C() takes a variable or a comparison. "
                    "Add other categories to the data as a variable of their own."
                )

    def _read_quoted(self, node: ast.Call) -> None:
        """Record the variable that a call of Q("name") reads."""
        match node:
            case ast.Call(args=[ast.Constant(value=str(name))], keywords=[]):
                self.formula.variables.append(name)
            case _:
                self.generic_visit(node)

    def _check_basis(self, node: ast.Call, sizes: list[ast.expr | None]) -> None:
        """Refuse a spline or polynomial that may be huge, and record about how wide it is."""
        if not all(size is None or _is_small(size) for size in sizes):
            raise InputError(
                f"In {ast.unparse(node)}, df and degree must be plain numbers "
                f"of at most {_LARGEST_BASIS}."
            )
        knots = [
            len(child.elts) + 3
            for child in ast.walk(node)
            if isinstance(child, ast.List | ast.Tuple)
        ]
        given = knots + [int(ast.literal_eval(size)) for size in sizes if size is not None]
        self.formula.widths[self.factor] = max(given, default=3)


def _reads_data(node: ast.AST) -> bool:
    """Whether an expression names any variable."""
    functions = {name.split(".")[0] for name in FUNCTIONS} - {"Q"}
    called = {id(child.func) for child in ast.walk(node) if isinstance(child, ast.Call)}
    return any(
        isinstance(child, ast.Name)
        and not (child.id in functions and (id(child) in called or child.id in ("np", "contr")))
        for child in ast.walk(node)
    )


def _is_small(node: ast.expr) -> bool:
    """Whether an expression is a literal number of at most `_LARGEST_BASIS`, whatever its sign."""
    value = getattr(node.operand if isinstance(node, ast.UnaryOp) else node, "value", None)
    return isinstance(value, int | float) and value <= _LARGEST_BASIS

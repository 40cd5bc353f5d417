"""What every fit can say about its parameters, under statsmodels' names."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from geoagg.errors import InputError, listing


@dataclass(frozen=True)
class MixedCovariance:
    """The covariance of coefficients that mix independent fits. It is small as these factors."""

    mixing: NDArray  # (class, fit)
    blocks: NDArray  # (fit, term, term), symmetric

    def matrix(self) -> NDArray:
        pairs = self.mixing[:, None] * self.mixing
        size = len(self.mixing) * self.blocks.shape[1]
        return np.tensordot(pairs, self.blocks, 1).swapaxes(1, 2).reshape(size, size)

    def state(self) -> dict[str, Any]:
        """The factors as JSON types, with only the upper triangle of each block."""
        row, column = np.triu_indices(self.blocks.shape[1])
        return {"mixing": self.mixing.tolist(), "triangles": self.blocks[:, row, column].tolist()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        triangles = np.array(state["triangles"], float)
        size = int(np.sqrt(2 * triangles.shape[1]))
        blocks = np.empty((len(triangles), size, size))
        row, column = np.triu_indices(size)
        blocks[:, row, column] = blocks[:, column, row] = triangles
        return cls(np.array(state["mixing"], float), blocks)


@dataclass(frozen=True)
class Estimate:
    """The numbers that a fit leaves behind."""

    params: pd.Series
    covariance: NDArray
    llf: float
    nobs: int
    cov_type: str
    converged: bool
    iterations: int
    factors: MixedCovariance | None = None  # of the covariance, which are stored in its place

    def state(self) -> dict[str, Any]:
        return {
            "index": self.params.index.to_frame().to_dict("list"),
            "params": self.params.tolist(),
            "covariance": self.factors.state() if self.factors else self.covariance.tolist(),
            "llf": float(self.llf),
            "nobs": int(self.nobs),
            "cov_type": self.cov_type,
            "converged": bool(self.converged),
            "iterations": int(self.iterations),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        labels = pd.DataFrame(state["index"])
        params = pd.Series(state["params"], labels.set_index(list(labels)).index, dtype=float)
        stored = state["covariance"]
        factors = MixedCovariance.from_state(stored) if isinstance(stored, Mapping) else None
        covariance = factors.matrix() if factors else np.array(stored, float)
        covariance = covariance.reshape(len(params), len(params))
        facts = {key: state[key] for key in ("nobs", "cov_type", "converged", "iterations")}
        return cls(
            params, covariance, np.array(state["llf"], float).item(), **facts, factors=factors
        )


@dataclass(frozen=True)
class ChiSquareTest:
    """The result of a Wald, likelihood-ratio or overidentification test.

    Attributes
    ----------
    statistic
        It has a chi-square distribution if the hypothesis holds.
    df
        The degrees of freedom.
    pvalue
        The chance of a statistic at least as large, if the hypothesis holds.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> farms = pd.DataFrame({"county": list("AABBCCDD"), "slope": [0, 2, 1, 3, 4, 6, 5, 9]})
    >>> ds = geoagg.from_frame(farms)
    >>> adopters = pd.Series({"A": 2, "B": 1, "C": 0, "D": 1})
    >>> test = geoagg.GroupedLogit("slope", ds, adopters).fit().wald_test("slope")
    >>> test.df, round(test.pvalue, 2)
    (1, 0.28)
    """

    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        return float(special.chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        return f"chi2({self.df}) = {self.statistic:.4g}, p = {self.pvalue:.4g}"


class Summary(str):
    """Text that a console or notebook shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self)}</pre>"


class Results:
    """A fitted model's estimates, errors and tests. Each model adds its own predictions.

    A subclass extends `state` and `from_state`, so that it can be saved.
    """

    formula: str
    params: pd.Series
    llf: float
    nobs: int
    cov_type: str
    converged: bool
    iterations: int
    provenance: dict[str, Any]

    _title: ClassVar[str]
    _observation: ClassVar[str] = "Units"
    _has_likelihood: ClassVar[bool] = True

    def __init__(self, estimate: Estimate, formula: str) -> None:
        self._estimate = estimate
        self.formula = formula
        self.params = estimate.params.rename("estimate")
        self.llf = estimate.llf
        self.nobs = estimate.nobs
        self.cov_type = estimate.cov_type
        self.converged = estimate.converged
        self.iterations = estimate.iterations
        self.provenance = {}

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self.coefficients()["std_error"]

    @property
    def tvalues(self) -> pd.Series:
        return self.coefficients()["z"]

    @property
    def pvalues(self) -> pd.Series:
        return self.coefficients()["p_value"]

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._estimate.covariance, self.params.index, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, as columns `lower` and `upper`.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        return self.coefficients(alpha)[["lower", "upper"]]

    def coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each parameter's estimate, standard error, test against zero and interval.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        return inference_table(self.params, np.diag(self._estimate.covariance), alpha)

    def wald_test(self, hypothesis: Any, value: Any = 0.0) -> ChiSquareTest:
        """Test that parameters equal `value`.

        Parameters
        ----------
        hypothesis
            A term or a list of terms, such as "slope", "C(soil)" for all its columns, or ("corn",
            "slope") for one class; or a matrix R, to test R @ params = value.
        value
            One number for all that is tested, or a number for each.
        """
        matrix = self._restrictions(hypothesis)
        gap = matrix @ self.params.to_numpy() - value
        covariance = matrix @ self._estimate.covariance @ matrix.T
        spread = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(spread, spread)
        if not np.isfinite(correlation).all() or np.linalg.matrix_rank(correlation) < len(gap):
            raise InputError(
                "The restrictions have no joint covariance. Do some repeat others, are there "
                "more of them than clusters, or did the fit not converge?"
            )
        return ChiSquareTest(gap / spread @ np.linalg.solve(correlation, gap / spread), len(gap))

    def lr_test(self, restricted: "Results") -> ChiSquareTest:
        """The likelihood-ratio test against a fit with fewer terms on the same data.

        Parameters
        ----------
        restricted
            The fit with fewer parameters.
        """
        if not self._has_likelihood:
            raise InputError(f"{self.title} has no true likelihood. Use wald_test.")
        df = len(self.params) - len(restricted.params)
        gain = self.llf - restricted.llf
        same_data = type(restricted) is type(self) and restricted.nobs == self.nobs
        if not same_data or df < 1 or gain < -1e-8 * abs(self.llf):
            raise InputError(
                "lr_test needs a restricted fit of the same model to the same data, with fewer "
                "terms and so a lower likelihood. Call it on the larger fit."
            )
        return ChiSquareTest(2 * max(gain, 0.0), df)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit's facts and its table of coefficients, as text.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        facts = "\n".join(f"{name + ':':<18}{value}" for name, value in self.facts().items())
        table = self.coefficients(alpha).to_string(float_format="{:.4g}".format)
        return Summary(f"{self.title}\n{facts}\n\n{table}")

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the coefficients with their intervals, and return the matplotlib axes.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. The default is new ones.
        """
        from geoagg.plots.estimates import plot_coefficients

        return plot_coefficients(self.coefficients(), ax=ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        facts = "<br>".join(escape(f"{name}: {value}") for name, value in self.facts().items())
        table = self.coefficients().to_html(float_format="{:.4g}".format)
        return f"<p><b>{self.title}</b><br>{facts}</p>{table}"

    @property
    def title(self) -> str:
        """Internal: the model's name, which heads its summary."""
        return self._title

    @property
    def has_likelihood(self) -> bool:
        """Internal: whether `llf` is a true log likelihood, and not some other objective."""
        return self._has_likelihood

    def facts(self) -> dict[str, object]:
        """Internal: the lines above the summary's table."""
        return {
            "Formula": self.formula,
            self._observation: f"{self.nobs:,}",
            "Log likelihood" if self._has_likelihood else "Objective": f"{self.llf:.6g}",
            "Covariance": self.cov_type,
            "Converged": f"{'yes' if self.converged else 'NO'}, {self.iterations} iterations",
        }

    def _delta(self, values: pd.Series, jacobian: NDArray, alpha: float = 0.05) -> pd.DataFrame:
        """Inference on functions of the parameters, given their (value, parameter) Jacobian."""
        variance = np.einsum("ip,ip->i", jacobian @ self._estimate.covariance, jacobian)
        return inference_table(values, variance, alpha)

    def _odds_ratios(self, alpha: float) -> pd.DataFrame:
        """exp of the coefficients, with delta-method errors and the intervals' own ends."""
        table = self.coefficients(alpha)
        with np.errstate(over="ignore"):
            table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
        table["std_error"] *= table["estimate"]
        return table

    def _restrictions(self, hypothesis: Any) -> NDArray:
        labels = [hypothesis] if isinstance(hypothesis, str | tuple) else list(hypothesis)
        if not labels or not all(isinstance(label, str | tuple) for label in labels):
            matrix = np.atleast_2d(np.asarray(hypothesis, float))
            if matrix.shape[1] != len(self.params):
                raise InputError(
                    f"A restriction needs {len(self.params)} numbers, one a parameter."
                )
            return matrix
        chosen = np.zeros(len(self.params), bool)
        for label in labels:
            matches = [_names(label, parameter) for parameter in self.params.index]
            if not any(matches):
                raise InputError(
                    f"No term is {label!r}. There are {listing(self.params.index, 20)}."
                )
            chosen |= matches
        return np.eye(len(chosen))[chosen]

    def state(self) -> dict[str, Any]:
        """Internal: all that `from_state` needs, as JSON types."""
        return {"estimate": self._estimate.state(), "formula": self.formula}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """Internal: the fit that `state` describes."""
        return cls(Estimate.from_state(state["estimate"]), state["formula"])


def inference_table(values: pd.Series, variance: NDArray, alpha: float = 0.05) -> pd.DataFrame:
    """Estimates with their errors, normal tests against zero, and 1 - alpha intervals."""
    estimate = values.to_numpy(float)
    error = np.sqrt(np.maximum(variance, 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        z = estimate / error
    half_width = critical_value(alpha) * error
    columns = {"estimate": estimate, "std_error": error, "z": z}
    columns["p_value"] = 2 * special.ndtr(-np.abs(z))
    columns |= {"lower": estimate - half_width, "upper": estimate + half_width}
    return pd.DataFrame(columns, values.index)


def critical_value(alpha: float) -> float:
    """How many standard errors a 1 - alpha interval reaches to each side."""
    if not 0 < alpha < 1:
        raise InputError(f"alpha is {alpha}, but must lie between 0 and 1: 0.05 gives 95%.")
    return float(special.ndtri(1 - alpha / 2))


def numerical_jacobian(function: Callable[[NDArray], Any], point: NDArray, scale: Any) -> NDArray:
    """Central differences of a smooth function, in steps that are a small part of `scale`."""
    steps = np.diag(1e-5 * np.broadcast_to(scale, point.shape))
    slopes = [
        (np.asarray(function(point + step)) - function(point - step)) / (2 * step.sum())
        for step in steps
    ]
    return np.stack(slopes, axis=-1)


def _names(label: str | Sequence[str], parameter: str | Sequence[str]) -> bool:
    """Whether a label names a parameter: as its term, as the factor it is a column of, in full."""
    *wanted_class, wanted = [label] if isinstance(label, str) else label
    *its_class, term = [parameter] if isinstance(parameter, str) else parameter
    whole = ":".join(factor.split("[")[0] for factor in term.split(":"))
    return wanted in (term, whole) and wanted_class in ([], its_class)

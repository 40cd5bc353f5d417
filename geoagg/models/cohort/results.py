"""A fitted cohort probit: its slopes, its reduced form and the test that links them."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from geoagg.errors import EstimationError, warn
from geoagg.estimation.results import ChiSquareTest, Estimate, Results, inference_table

_FEW_COHORTS = 50  # for each degree of freedom of the overidentification test


@dataclass(frozen=True)
class CohortDetails:
    """What a cohort fit knows beyond its slopes, as JSON types."""

    method: str
    weighting: str | None
    corrected: bool
    n_records: int
    smallest_cell: int
    periods: list[str]
    reduced_terms: list[str]
    reduced_params: list[float]
    reduced_variances: list[float]


class CohortResults(Results):
    """A fitted `CohortProbit`.

    Attributes
    ----------
    params
        The estimates, by term, in standard deviations of the error.
    bse, tvalues, pvalues
        Each estimate's standard error, and its test against zero.
    formula, cov_type, llf, nobs, converged, iterations
        The facts of the fit. `nobs` counts cohorts.
    provenance
        A dict that is saved with the model.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import geoagg
    >>> random = np.random.default_rng(0)
    >>> cells = pd.DataFrame({"born": np.arange(200) // 2, "year": [1990, 2000] * 100})
    >>> people = cells.loc[cells.index.repeat(100)].reset_index(drop=True)
    >>> people["income"] = random.normal(random.normal(size=200).repeat(100))
    >>> people["owns"] = 0.5 * people["income"] > random.normal(size=20_000)
    >>> model = geoagg.CohortProbit("owns ~ income", people, cohort="born", period="year")
    >>> fit = model.fit()
    >>> fit.nobs, fit.params.round(1).to_dict()
    (100, {'income': 0.4})
    """

    _title = "Cohort probit"
    _observation = "Cohorts"
    _has_likelihood = False

    def __init__(
        self, estimate: Estimate, formula: str, details: CohortDetails, test: ChiSquareTest | None
    ) -> None:
        super().__init__(estimate, formula)
        self.method = details.method
        self._details = details
        self._test = test

    def reduced_form(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each period's intercept, and its slopes on the terms of every period.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        details = self._details
        index = pd.MultiIndex.from_product(
            [details.periods, details.reduced_terms], names=["period", "term"]
        )
        params = pd.Series(details.reduced_params, index, dtype=float)
        return inference_table(params, np.array(details.reduced_variances, float), alpha)

    def overidentification_test(self) -> ChiSquareTest:
        """Test that the slopes, and the effects' link to the terms, are the same in all periods."""
        if self._test is None:
            raise EstimationError(
                "The overidentification test needs more independent cohorts or clusters than it "
                "has restrictions. Use fewer periods or fewer terms."
            )
        if self.nobs < _FEW_COHORTS * self._test.df:
            warn(
                f"With {self.nobs:,} cohorts for {self._test.df:,} restrictions, the "
                "overidentification test rejects a true model too often."
            )
        return self._test

    def facts(self) -> dict[str, object]:
        details = self._details
        weighting = details.weighting and f"{details.weighting} weight"
        method = details.method, weighting, "corrected" if details.corrected else "UNCORRECTED"
        return super().facts() | {
            "Periods": len(details.periods),
            "Records": f"{details.n_records:,}, at least {details.smallest_cell:,} a cell",
            "Method": ", ".join(filter(None, method)),
        }

    def state(self) -> dict[str, Any]:
        test = self._test and asdict(self._test)
        return super().state() | {"details": asdict(self._details), "overidentification": test}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        estimate = Estimate.from_state(state["estimate"])
        test = state["overidentification"]
        details = CohortDetails(**state["details"])
        return cls(estimate, state["formula"], details, test and ChiSquareTest(**test))

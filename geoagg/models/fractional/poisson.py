"""The linear model of counts: Poisson regression through the aggregation.

Unit j has the count n_j, and the expected count m_j = Σ_i e_i exp(x_i'b) over its members'
exposures. With N_j as its room, y = n / N and H = m / N, the fractional logit's objective is

    Σ_j N_j [y_j log H_j + (1 - y_j) log(1 - H_j)]  →  Σ_j n_j log m_j - m_j + a constant

as N grows. So the logit is fitted with each unit weighing as its room.
"""

from typing import Any

from geoagg.errors import InputError
from geoagg.members import M2_PER_HECTARE
from geoagg.models.fractional.model import FractionalLogit
from geoagg.models.fractional.results import FractionalResults


class PoissonRegression(FractionalLogit):
    """The linear model with a log link.

    Errors are White's sandwich, since counts vary far more than a Poisson's would.
    """

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        if self._members.design.terms[0] != "Intercept":  # which takes up the ceiling
            raise InputError("A model of counts needs an intercept, which the formula lacks.")
        self._weights = (
            self._weights * (self._observations.units @ self._members.unit_area) / M2_PER_HECTARE
        )

    def fit(self, cov_type: str = "HC0", **options: Any) -> FractionalResults:
        return super().fit(cov_type, **options)

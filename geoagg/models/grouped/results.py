"""A fitted grouped logit: members' probabilities, marginal effects and subsidies."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from geoagg.errors import InputError, check_choice
from geoagg.estimation.blocks import FittedMembers
from geoagg.estimation.chunks import Chunks, map_rows, serial_blas
from geoagg.estimation.effects import average_effects
from geoagg.estimation.results import ChiSquareTest, Estimate, Results, numerical_jacobian
from geoagg.members import as_prediction
from geoagg.models.grouped import adoption
from geoagg.models.grouped.blocks import CountBlock
from geoagg.models.grouped.index import MemberIndex
from geoagg.models.grouped.links import Logit
from geoagg.models.grouped.members import probabilities_given
from geoagg.models.interface import Predictor


@dataclass(frozen=True)
class FitContext:
    """The data behind a fit, which a saved model does not keep."""

    ds: xr.Dataset
    members: FittedMembers
    blocks: Chunks[CountBlock]
    units: pd.DataFrame


class GroupedResults(Results):
    """A fitted `GroupedLogit`.

    Attributes
    ----------
    params
        The estimates, by term. With a cost they are in money, and end with each regime's sigma.
    bse, tvalues, pvalues
        Each estimate's standard error, and its test against zero.
    formula, cov_type, llf, nobs, converged, iterations
        The facts of the fit, named as in statsmodels.
    provenance
        A dict that is saved with the model.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> farms = pd.DataFrame({"county": list("AABBCCDD"), "slope": [0, 2, 1, 3, 4, 6, 5, 9]})
    >>> ds = geoagg.from_frame(farms)
    >>> adopters = pd.Series({"A": 2, "B": 1, "C": 0, "D": 1})
    >>> fit = geoagg.GroupedLogit("slope", ds, adopters).fit()

    One of county B's two farms adopts, and it is likelier to be the flatter one:

    >>> fit.predict(ds, adopters).values[2:4].round(2)
    array([0.77, 0.23])
    """

    _title = "Grouped logit"

    def __init__(
        self,
        estimate: Estimate,
        index: MemberIndex,
        facts: Mapping[str, Any],
        context: FitContext | None = None,
    ) -> None:
        super().__init__(estimate, facts["formula"])
        self._index = index
        self._fit_facts = dict(facts)
        self._context = context
        self._design = index.design
        self._point = self.params.to_numpy()
        self.method: str = facts["method"]

    @property
    def predictor(self) -> Predictor:
        """Internal: what `predict` reads and gives."""
        others = self._index.offset, self._index.regime
        return Predictor(design=self._design, offsets=others, output="probability")

    def predict(
        self, ds: xr.Dataset, counts: pd.Series | None = None, *, proportions: bool = False
    ) -> xr.DataArray:
        """Each member's probability, lazily if `ds` is lazy.

        Parameters
        ----------
        ds
            A member dataset with the fit's variables.
        counts
            By unit id. With them, it is the probability given the unit's count, so that a unit's
            members sum to that count. It is NaN in a unit without a usable one.
        proportions
            The `counts` are proportions, as for `GroupedLogit`.
        """
        if counts is None:
            values = map_rows(self._index.probability, self._index.arrays(ds), self._point)
        else:
            values = probabilities_given(ds, self._index, self._point, counts, proportions)
        return as_prediction(values, ds, "probability")

    def coefficients(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each parameter's estimate, standard error, test against zero and interval.

        A sigma's interval is Fieller's, symmetric in 1 / sigma, which is what the likelihood is
        nearly quadratic in. It has no upper end if the cost may have no effect.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        table = super().coefficients(alpha)
        if self._index.cost:
            sigmas = table.iloc[len(self._design.terms) - 1 :]
            sigma = sigmas["estimate"]
            half_width = _relative_half_width(sigmas)
            table.loc[sigmas.index, "lower"] = sigma / (1 + half_width)
            table.loc[sigmas.index, "upper"] = sigma / (1 - half_width).clip(lower=0)
        return table

    def fitted_counts(self) -> pd.DataFrame:
        """By fitted unit: `members`, `observed_count`, and the model's `fitted_count` and `sd`."""
        return self._fitted_data().units.copy()

    @serial_blas
    def marginal_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The change in probability per unit of each variable, averaged with `area` as weight.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        context = self._fitted_data()
        labels, effects, jacobian = average_effects(
            context.members, context.ds, self._index.adoption, self._point
        )
        return self._delta(pd.Series(effects, labels), jacobian, alpha)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """By how much one more of a term multiplies a member's odds.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        if self._index.link is not Logit or self._index.cost:
            raise InputError(
                "Only the logit without a cost has coefficients that are log odds ratios. "
                "Use marginal_effects."
            )
        return self._odds_ratios(alpha)

    def lr_test(self, restricted: Results) -> ChiSquareTest:
        """The likelihood-ratio test against a fit with fewer terms, or one sigma for all.

        Parameters
        ----------
        restricted
            The fit with fewer parameters.
        """
        if isinstance(restricted, GroupedResults):
            mine = self._fit_facts
            its = restricted._fit_facts
            for key in ("link", "method", "members", "ones"):
                if mine[key] != its[key]:
                    raise InputError(
                        f"The fits differ in their {key} ({mine[key]} and {its[key]}), so neither "
                        "restricts the other. Fit both alike, to the same units."
                    )
        return super().lr_test(restricted)

    def required_subsidy(self, ds: xr.Dataset, *, measure: str = "expected") -> xr.DataArray:
        """What each member would have to be paid to adopt, in the cost's money.

        Parameters
        ----------
        ds
            A member dataset with the fit's variables and its cost.
        measure
            "expected" is the mean payment that a member needs if it does not adopt now. "even_odds"
            is max(0, cost - b'x), which lifts its probability to a half.
        """
        self._check_has_cost()
        check_choice("measure", measure, adoption.MEASURES)
        model = self._index, self._point, measure
        values = map_rows(adoption.member_subsidy, self._index.arrays(ds), *model)
        return as_prediction(values, ds, "subsidy")

    @serial_blas
    def mean_subsidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Both measures of `required_subsidy`, averaged over those who do not adopt.

        A member weighs its area times the probability, given its unit's count, that it is one of
        them. With regimes there are rows for each, and for "all". Intervals are symmetric in the
        logarithm, since the error grows with the subsidy.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        self._check_has_cost()
        context = self._fitted_data()
        means = partial(
            adoption.mean_subsidies,
            blocks=context.blocks,
            index=self._index,
            scaling=context.members.scaling,
        )
        labels = pd.Index(adoption.MEASURES, name="measure")
        if self._index.regime:
            regimes = pd.Index([*self._index.regimes, "all"], name="regime")
            labels = pd.MultiIndex.from_product([regimes, labels])
        steps = np.fmin(self.bse.to_numpy(), 1e3 * np.abs(self._point))
        jacobian = numerical_jacobian(means, self._point, steps).reshape(len(labels), -1)
        table = self._delta(pd.Series(means(self._point).ravel(), labels), jacobian, alpha)
        with np.errstate(over="ignore"):
            factor = np.exp(_relative_half_width(table).mask(table["estimate"] == 0, 0))
        return table.assign(lower=table["estimate"] / factor, upper=table["estimate"] * factor)

    @serial_blas
    def adoption_curve(self, subsidies: ArrayLike, alpha: float = 0.05) -> pd.DataFrame:
        """The share of the fitted area that adopts when every member is offered each subsidy.

        Parameters
        ----------
        subsidies
            The payments to offer, in the cost's money.
        alpha
            The intervals' level is 1 - alpha.
        """
        self._check_has_cost()
        members = self._fitted_data().members
        offered = pd.to_numeric(np.ravel(subsidies), errors="coerce").astype(float)
        if not len(offered) or not np.isfinite(offered).all():
            raise InputError(f"subsidies cannot be {subsidies!r}. List amounts, as in [0, 5, 10].")
        sums = members.blocks.reduce(adoption.adoption_sums, self._index, self._point, offered)
        sums = sums / members.unit_area.sum()
        shares = pd.Series(sums[:, 0], pd.Index(offered, name="subsidy"))
        return self._delta(shares, sums[:, 1:], alpha)

    def _check_has_cost(self) -> None:
        if not self._index.cost:
            raise InputError("Subsidies need a model in money. Fit GroupedLogit(..., cost=NAME).")

    def _fitted_data(self) -> FitContext:
        """The data behind the fit. A saved model has none, which is an error."""
        if self._context is None:
            raise InputError("A saved model does not hold the data that this needs. Fit it again.")
        return self._context

    def facts(self) -> dict[str, object]:
        shown = {key: self._fit_facts[key] for key in ("link", "method")}
        shown |= {key: getattr(self._index, key) for key in ("offset", "cost", "regime")}
        members = "{members:,}, of which {ones:,} are counted".format_map(self._fit_facts)
        stated = {key.capitalize(): value for key, value in shown.items() if value}
        return super().facts() | {"Members": members} | stated

    def state(self) -> dict[str, Any]:
        estimate = self._estimate.state()
        return {"estimate": estimate, "index": self._index.state(), "facts": self._fit_facts}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        estimate = Estimate.from_state(state["estimate"])
        return cls(estimate, MemberIndex.from_state(state["index"]), state["facts"])


def _relative_half_width(table: pd.DataFrame) -> pd.Series:
    """Half the width of each Wald interval, as a fraction of its estimate."""
    return table["upper"] / table["estimate"] - 1

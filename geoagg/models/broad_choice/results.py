"""A fitted broad-choice logit: shares, elasticities, willingness to pay and discount rates."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse, special

from geoagg.errors import EstimationError, InputError, check_choice, listing, note
from geoagg.estimation.chunks import serial_blas
from geoagg.estimation.results import ChiSquareTest, Estimate, Results
from geoagg.models.broad_choice.blocks import Cases, ChoiceBlock
from geoagg.models.broad_choice.choosers import Choosers, Roles, choosers_of_long
from geoagg.models.broad_choice.comparators import method_terms, pooled
from geoagg.models.broad_choice.locations import LocationMarket
from geoagg.models.broad_choice.tables import TableMarket
from geoagg.models.broad_choice.terms import ChoiceDesign
from geoagg.settings.table import CHOICE_METHODS

Market = TableMarket | LocationMarket
Terms = str | Sequence[str] | Mapping[str, float]

_STEP = 1e-5


class BroadChoiceResults(Results):
    """A fitted `BroadChoiceLogit`.

    Attributes
    ----------
    params
        The estimates, by term. The comparators add terms for groups' sizes and variances.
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
    >>> cars = pd.DataFrame({"make": ["A", "A", "B", "C"], "price": [20, 24, 22, 26]})
    >>> buyers = pd.DataFrame({"bought": ["A"] * 6 + ["B"] * 3 + ["C"]})
    >>> model = geoagg.BroadChoiceLogit("price", buyers, cars, choice="bought", group="make")
    >>> model.fit().predict(by="group").round(2).to_dict()
    {'A': 0.62, 'B': 0.28, 'C': 0.1}
    """

    _title = "Broad-choice logit"
    _observation = "Choosers"

    def __init__(
        self,
        estimate: Estimate,
        design: ChoiceDesign,
        roles: Roles,
        method: str,
        retained: NDArray | None,
        data: tuple[Market, Cases] | None = None,
    ) -> None:
        super().__init__(estimate, design.formula.text)
        self.method = method
        self._design = design
        self._roles = roles
        self._retained = retained
        self._data = data
        terms = method_terms(method, design.names)
        self._coefficients = self.params.reindex(terms, fill_value=0.0).to_numpy()

    @serial_blas
    def predict(
        self,
        alternatives: pd.DataFrame | xr.Dataset | None = None,
        choosers: pd.DataFrame | None = None,
        *,
        by: str = "alternative",
    ) -> pd.Series | xr.DataArray:
        """The choosers' weighted shares of each alternative or group. They sum to one.

        For a member dataset the result lies along ``member``, and `write_geotiff` adds it up in
        each cell.

        Parameters
        ----------
        alternatives, choosers
            Either table may be new. The default is the fitted one.
        by
            "alternative" or "group".
        """
        market = self._market(alternatives, choosers, by)
        if isinstance(market, LocationMarket):
            predict = market.unit_shares if by == "group" else market.probabilities
            return predict(self._design, self._coefficients)
        weight = market.choosers.type_shares
        shares = sum(weight[types] @ chance for types, chance in self._chances(market, by))
        return pd.Series(shares, market.labels(by)[1], name="share")

    @serial_blas
    def probabilities(
        self,
        alternatives: pd.DataFrame | None = None,
        choosers: pd.DataFrame | None = None,
        *,
        by: str = "alternative",
    ) -> pd.DataFrame:
        """Each chooser's probability of each alternative or group.

        Parameters
        ----------
        alternatives, choosers
            Either table may be new. The default is the fitted one.
        by
            "alternative" or "group".
        """
        market = _as_table(self._market(alternatives, choosers, by), "probabilities")
        by_type = sparse.vstack([chance for _, chance in self._chances(market, by)], "csr")
        rows = market.choosers
        return pd.DataFrame(by_type[rows.type].toarray(), rows.frame.index, market.labels(by)[1])

    def observed_shares(self) -> pd.Series:
        """The fitted choosers' weighted shares of each group, to set beside `predict`."""
        market, cases = self._fitted_data()
        group = market.chosen_groups(cases) if isinstance(market, TableMarket) else cases.start
        weight = np.bincount(group, cases.weight, len(market.groups))
        return pd.Series(weight / weight.sum(), market.groups, name="share")

    @serial_blas
    def elasticities(self, variable: str, *, by: str = "group") -> pd.DataFrame:
        """The percent change in each row's share when `variable` rises 1% in each column.

        It rises for all of a group's alternatives at once, and in every term that reads it.

        Parameters
        ----------
        variable
            A column of the alternatives, such as "price".
        by
            Whether the rows and columns are each a "group" or an "alternative".
        """
        market = _as_table(self._market(None, None, by), "elasticities")
        quantities = [v for v in self._design.of_alternative if v not in self._design.levels]
        check_choice("variable", variable, quantities)
        codes, labels = market.labels(by)
        up, down = (self._indices(market.with_scaled(variable, 1 + s)) for s in (_STEP, -_STEP))
        shares = np.zeros(len(labels))
        slopes = np.zeros((len(labels), len(labels)))
        for (types, source, index), high, low in zip(self._indices(market), up, down, strict=True):
            chance = special.softmax(index, 1)
            weight = market.choosers.type_shares[types]
            rise = np.subtract(high[2], low[2], out=np.zeros_like(index), where=source >= 0)
            taken, drawn = (
                _by_label(values, source, codes, len(labels)).toarray()
                for values in (chance, chance * rise / (2 * _STEP))
            )
            shares += weight @ taken
            slopes += np.diag(weight @ drawn) - taken.T * weight @ drawn
        return pd.DataFrame(slopes, labels, labels).div(shares, axis=0)

    def willingness_to_pay(
        self, attribute: Terms, price: Terms = "price", alpha: float = 0.05
    ) -> pd.DataFrame:
        """What one more of an attribute is worth in the price's units, with delta-method errors.

        Parameters
        ----------
        attribute, price
            Each is a term; a list of terms whose coefficients add up, such as ``["price",
            "price:rich"]`` for the rich; or a dict of terms to their multipliers.
        alpha
            The intervals' level is 1 - alpha.
        """
        ratio, slopes = self._ratio(attribute, price)
        label = " + ".join([attribute] if isinstance(attribute, str) else attribute)
        return self._delta(pd.Series([-ratio], [label]), -slopes[None], alpha)

    def discount_rate(
        self, cost: Terms, price: Terms = "price", *, yearly: float, years: int, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The interest rate at which choosers trade a running cost against the price.

        Parameters
        ----------
        cost, price
            The terms of each, in any form that `willingness_to_pay` takes.
        yearly
            What one unit of `cost` comes to at the end of each year, in the price's units.
        years
            For how many years it is paid.
        alpha
            The intervals' level is 1 - alpha.
        """
        if not (0 < yearly < np.inf and years in range(1, 1001)):
            raise InputError(
                f"yearly is {yearly} and years is {years}, but yearly must be above zero and "
                "years a whole number from 1 to 1,000."
            )
        ratio, slopes = self._ratio(cost, price)
        if not ratio > 0:
            raise EstimationError(
                "The coefficients of the cost and the price differ in sign, so no interest rate "
                "makes one worth the other."
            )
        ages = np.arange(1, years + 1)
        worth = np.log(ratio / yearly)
        bound = abs(worth) + np.log(years) + 1
        force = scipy.optimize.brentq(lambda f: special.logsumexp(-f * ages) - worth, -bound, bound)
        by_ratio = -np.exp(force) / (ratio * ages @ special.softmax(-force * ages))
        rate = pd.Series([np.expm1(force)], ["discount_rate"])
        return self._delta(rate, by_ratio * slopes[None], alpha)

    def information_retained(self) -> pd.Series:
        """Each coefficient's variance had every choice been exact, as a fraction of what it is."""
        if self._retained is None:
            raise InputError(f"This needs the exact method, not {self.method!r}.")
        return pd.Series(self._retained, self.params.index, name="retained")

    def lr_test(self, restricted: Results) -> ChiSquareTest:
        """The likelihood-ratio test against a fit with fewer terms to the same choices.

        Parameters
        ----------
        restricted
            The fit with fewer parameters.
        """
        methods = {self.method, getattr(restricted, "method", self.method)}
        if "exact" in methods and len(methods) > 1:
            raise InputError(
                f"The fits differ in their method ({listing(sorted(methods))}), so neither "
                "restricts the other. Fit both alike."
            )
        return super().lr_test(restricted)

    def _ratio(self, above: Terms, below: Terms) -> tuple[float, NDArray]:
        """A ratio of two sums of coefficients, and its gradient in the parameters."""
        numerator = self._multipliers(above)
        denominator = self._multipliers(below)
        ratio = (numerator @ self.params) / (denominator @ self.params)
        return ratio, (numerator - ratio * denominator) / (denominator @ self.params)

    def _multipliers(self, terms: Terms) -> NDArray:
        """Each parameter's multiplier in the sum that `terms` describes."""
        if not isinstance(terms, Mapping):
            terms = dict.fromkeys([terms] if isinstance(terms, str) else terms, 1.0)
        if (unknown := [term for term in terms if term not in self.params.index]) or not terms:
            raise InputError(
                f"No term is {listing(map(repr, unknown)) or 'given'}. "
                f"There are {listing(self.params.index, 20)}."
            )
        return np.array([terms.get(term, 0.0) for term in self.params.index], float)

    def _market(self, alternatives: Any, choosers: pd.DataFrame | None, by: str) -> Market:
        """The market to predict for: the fitted one, with any new tables in place of its own."""
        check_choice("by", by, ("alternative", "group"))
        if self.method != "exact" and by != "group":
            raise InputError(f"{self.method!r} is a model of groups. Use by='group'.")
        if alternatives is None and choosers is None:
            return self._fitted_data()[0]
        if self._roles.chooser_id is not None:
            if alternatives is None or choosers is not None:
                raise InputError("This model was fitted on a long table. Give one such table.")
            people = self._new_choosers(choosers_of_long(alternatives, self._roles.chooser_id))
            return TableMarket(people, alternatives, self._design.variables, self._roles)
        if alternatives is None:
            fitted = self._fitted_data()[0]
            alternatives = fitted.ds if isinstance(fitted, LocationMarket) else fitted.given
        people = self._new_choosers(choosers)
        if self._roles.group is None:
            return LocationMarket(people, alternatives, self._design.formula)
        return TableMarket(people, alternatives, self._design.of_alternative, self._roles)

    def _new_choosers(self, choosers: pd.DataFrame | None) -> Choosers:
        """The choosers to predict for: those given, else those fitted, else one with no traits."""
        variables = self._design.of_chooser
        weights = self._roles.weights
        if choosers is None:
            if self._data is not None:
                return self._data[0].choosers
            if variables:
                raise InputError(
                    f"A saved model holds no choosers. Give some, with {listing(variables)}."
                )
            return Choosers(pd.DataFrame(index=[0]), np.ones(1), [])
        if weights is not None and weights not in choosers:
            note(f"These choosers have no column {weights}, so they weigh the same.")
            weights = None
        return Choosers.of(choosers, variables, weights)

    def _indices(self, market: TableMarket) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """Each block's types, the table's row behind each of its columns, and its index."""
        chunks = pooled(market.blocks(self._design, Cases.none()), market, self.method)
        return iter(chunks.map(_block_index, self._coefficients))

    def _chances(self, market: TableMarket, by: str) -> Iterator[tuple[NDArray, sparse.csr_array]]:
        """Yield each block's types, and their (type, alternative or group) probabilities."""
        codes, labels = market.labels(by)
        for types, source, index in self._indices(market):
            yield types, _by_label(special.softmax(index, 1), source, codes, len(labels))

    def _fitted_data(self) -> tuple[Market, Cases]:
        """The fitted market and cases. A saved model has none, which is an error."""
        if self._data is None:
            raise InputError(
                "A saved model does not hold the data that this needs. "
                "Give it alternatives to predict, or fit it again."
            )
        return self._data

    def facts(self) -> dict[str, object]:
        return super().facts() | {"Method": self.method}

    def state(self) -> dict[str, Any]:
        return {
            "estimate": self._estimate.state(),
            "design": self._design.state(),
            "columns": asdict(self._roles),
            "method": self.method,
            "retained": None if self._retained is None else self._retained.tolist(),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        check_choice("method", state["method"], CHOICE_METHODS)
        retained = None if state["retained"] is None else np.array(state["retained"], float)
        design = ChoiceDesign.from_state(state["design"])
        roles = Roles(**state["columns"])
        return cls(Estimate.from_state(state["estimate"]), design, roles, state["method"], retained)


def _as_table(market: Market, what: str) -> TableMarket:
    """Return the market, refusing one of members, for which `what` is not available."""
    if not isinstance(market, TableMarket):
        raise InputError(f"{what} needs a table of alternatives. For members, use predict.")
    return market


def _block_index(
    blocks: Iterable[ChoiceBlock], coefficients: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    (block,) = (block.at(coefficients) for block in blocks)
    return block.types, block.source, block.index(coefficients)


def _by_label(values: NDArray, source: NDArray, codes: NDArray, count: int) -> sparse.csr_array:
    """Sum each row's values by the label of their alternative."""
    source = np.broadcast_to(source, values.shape)
    rows, columns = np.nonzero(source >= 0)
    places = rows, codes[source[rows, columns]]
    return sparse.csr_array((values[rows, columns], places), (len(values), count))

"""The fit behind any map: a logit for each domain, and the quantity that they give."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from geoagg.errors import InputError, check_choice, listing
from geoagg.estimation.results import Estimate, Results
from geoagg.members import OTHER, as_prediction, side_by_side
from geoagg.models.domains.domain import Domain, WholeLand
from geoagg.models.fractional.results import FractionalResults
from geoagg.models.interface import Predictor, restored, stored
from geoagg.models.quantity import QUANTITIES, SHARE, Quantity
from geoagg.models.shares.results import ShareResults

_IN_SHARES = "estimate", "std_error", "share", "lower", "upper"


class Fit(Results):
    """The fit of a run, whether it has seasons, harvests, counts, an earlier map or none of them.

    With a raster of harvests, curves and effects are those of one harvest. Seasons, and classes of
    counts, are taken to err independently.

    Attributes
    ----------
    params
        The estimates, by (class, term). For shares, each adds to a class's log odds against `base`.
        For counts, each adds to its log rate, for a unit of exposure or else for a hectare.
    bse, tvalues, pvalues
        Each estimate's standard error, and its test against zero.
    classes, base
        The table's classes, and the one that the others are compared with.
    parts
        The logit of each season, or of each class of counts, by name.
    model
        The logit, where there is just one. After an earlier map, it explains what is left.
    transitions
        After an earlier map, the rates of change that were learned.
    method
        Of the linear model, as in `FractionalResults`.
    unit_effects, unexplained, layer_gain
        Of the spatial model and the blend, as in `SpatialResults`.
    components, weights
        Of the blend, as in `BlendResults`.
    formula, cov_type, llf, nobs, converged, iterations
        The facts of the fit, named as in statsmodels.
    provenance
        A dict that is saved with the model.

    Examples
    --------
    >>> import geoagg
    >>> run = geoagg.downscale(
    ...     units="counties.gpkg",
    ...     id="GEOID",
    ...     table="crops.csv",
    ...     values="acres",
    ...     rasters="climate.tif",
    ...     model="linear",
    ...     out="linear",
    ... )
    >>> run.fit.classes, run.fit.base
    (['corn', 'soybeans'], 'other')
    >>> round(float(run.fit.params["corn", "tmax"]), 1)
    -0.7
    """

    base: str
    classes: list[str]

    _has_likelihood = False

    def __init__(
        self,
        quantity: Quantity,
        logits: Mapping[Domain, ShareResults],
        classes: Sequence[str],
        offsets: Mapping[str, str],
    ) -> None:
        """`offsets` names, by class, the members' variable that holds its prior or exclusion."""
        self._quantity = quantity
        self._logits = dict(logits)
        self._offsets = dict(offsets)
        each = list(logits.values())
        self.classes = list(classes)
        self.base = each[0].base if len(each) == 1 else OTHER
        estimate = Estimate(
            params=pd.concat(self._linked(domain, one.params) for domain, one in logits.items()),
            covariance=linalg.block_diag(*(one.cov_params() for one in each)),
            llf=sum(one.llf for one in each),
            nobs=max(one.nobs for one in each),
            cov_type=each[0].cov_type,
            converged=all(one.converged for one in each),
            iterations=max(one.iterations for one in each),
        )
        super().__init__(estimate, each[0].formula)

    def predict(self, ds: xr.Dataset) -> xr.DataArray:
        """Each member's share or count of each class, lazily if `ds` is lazy. Not calibrated.

        Parameters
        ----------
        ds
            A member dataset with the fit's layers.
        """
        return self._quantity.of_members(self.density(ds))

    def outside_range(self, ds: xr.Dataset) -> xr.DataArray:
        """1 for each member with a layer beyond what the fit saw, 0 for others, NaN if unmapped.

        Parameters
        ----------
        ds
            A member dataset with the fit's layers.
        """
        first, *others = (
            logit.outside_range(domain.uncut(ds)).data for domain, logit in self._logits.items()
        )
        for flags in others:
            first = np.maximum(first, flags)
        return as_prediction(first, ds, "outside_range")

    def within_unit_variation(self) -> pd.Series:
        """The fraction of each variable's variance that lies within units, unseen by any figure."""
        each = [logit.within_unit_variation() for logit in self._logits.values()]
        return pd.concat(each, axis=1).max(axis=1).rename("within_units")

    def response_curves(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each class's mean predicted share or rate among the members at each value of a variable.

        The other variables are as they are found there: see `marginal_effects` for one variable's
        own effect. The band is the coefficients' error.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        curves = pd.concat(
            _scaled(logit.response_curves(alpha), domain) for domain, logit in self._logits.items()
        )
        order = np.lexsort(
            (curves["class"].map(self.classes.index), pd.factorize(curves["variable"])[0])
        )
        curves = curves.iloc[order].reset_index(drop=True)
        return curves.rename(columns={"share": self._quantity.rate})

    def plot_response(self, variable: str | None = None, *, ax: Any = None) -> Any:
        """Draw a variable's response curves, and return the matplotlib axes.

        Parameters
        ----------
        variable
            The variable's name. The default is the first.
        ax
            The matplotlib axes to draw on. The default is new ones.
        """
        from geoagg.plots.estimates import plot_response

        return plot_response(self.response_curves(), variable, ax=ax)

    def marginal_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean change in each class's share or rate, per unit of each variable.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        return self.average_effects(alpha)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """By how much one more of a term multiplies a class's odds, or for counts its rate.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        return self._odds_ratios(alpha)

    def conf_int(
        self, alpha: float = 0.05, *, method: str = "wald", replications: int = 499, seed: int = 0
    ) -> pd.DataFrame:
        """Intervals for the parameters, as columns `lower` and `upper`.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        method
            "wald" or, for the linear model, "bootstrap" or "score".
        replications
            How many samples the bootstrap draws.
        seed
            Picks the bootstrap's samples.
        """
        check_choice("method", method, ("wald", "bootstrap", "score"))
        if method == "wald":
            return super().conf_int(alpha)
        tables = []
        for domain, logit in self._logits.items():
            if not isinstance(logit, FractionalResults):
                raise InputError(f"method={method!r} needs the linear model. Use method='wald'.")
            bounds = logit.conf_int(alpha, method=method, replications=replications, seed=seed)
            tables.append(self._linked(domain, bounds))
        return pd.concat(tables)

    @property
    def parts(self) -> dict[str, ShareResults]:
        """The logit of each season, or of each class of counts, by name."""
        return {domain.name: logit for domain, logit in self._logits.items()}

    @property
    def model(self) -> ShareResults:
        """The logit, where there is just one. After an earlier map, it explains what is left."""
        if len(self._logits) > 1:
            raise AttributeError(
                f"This fit has a logit for each of {listing(self.parts)}: see parts."
            )
        return next(iter(self._logits.values()))

    @property
    def transitions(self) -> pd.DataFrame:
        """The fraction of each earlier class that goes to each new one, over all units."""
        table = by_season({domain.name: domain.transition_table() for domain in self._logits})
        if table is None:
            raise AttributeError("This fit did not begin from an earlier map.")
        return table

    @property
    def unit_effects(self) -> pd.DataFrame:
        """Each unit's addition to each class's index, in the spatial model and the blend."""
        effects = pd.concat(self._from_each_logit("unit_effects"), axis=1)
        return effects[[name for name in self.classes if name in effects]]

    @property
    def layer_gain(self) -> pd.Series:
        """By class, the fraction of smoothing's squared error that the layers remove."""
        return pd.concat(self._from_each_logit("layer_gain")).loc[self.classes]

    @property
    def unexplained(self) -> float:
        """The fraction of the differences between neighbouring units that the layers miss."""
        return float(np.mean(self._from_each_logit("unexplained")))

    @property
    def components(self) -> dict[str, ShareResults]:
        """The fits that a blend averages, by name."""
        return self.model.components  # type: ignore[attr-defined]

    @property
    def weights(self) -> pd.Series:
        """The weights of a blend's components."""
        return self.model.weights  # type: ignore[attr-defined]

    @property
    def method(self) -> str:
        """How the linear model was fitted: "exact" or "averaged"."""
        return self._from_each_logit("method")[0]

    @classmethod
    def of(cls, fit: Self | ShareResults) -> Self:
        """Internal: the fit itself, or a model's own results as a fit of the whole land."""
        if not isinstance(fit, ShareResults):
            return fit
        logits = {WholeLand.of(fit.classes): fit}
        return cls(SHARE, logits, fit.classes, fit.predictor.offset_of)  # type: ignore[arg-type]

    @property
    def quantity(self) -> Quantity:
        """Internal: whether the fit gives shares or counts."""
        return self._quantity

    @property
    def logits(self) -> dict[Domain, ShareResults]:
        """Internal: each domain, with the logit that was fitted on its members."""
        return dict(self._logits)

    def with_logits(self, logits: Mapping[Domain, ShareResults]) -> Self:
        """Internal: a fit of the same classes, with other domains or logits."""
        return type(self)(self._quantity, logits, self.classes, self._offsets)

    def density(self, ds: xr.Dataset) -> xr.DataArray:
        """Internal: each member's share of each class, or its count on a hectare."""
        densities = []
        for domain, logit in self._logits.items():
            cut = domain.cut(ds)
            densities.append(cut.back(logit.predict(cut.members)))
        return side_by_side(densities, ds, self.classes)

    def average_effects(self, alpha: float = 0.05, sampled: bool = False) -> pd.DataFrame:
        """Internal: the marginal effects. If `sampled`, from few enough members to be quick."""
        effects = pd.concat(
            _scaled(logit.average_effects(alpha, sampled), domain)
            for domain, logit in self._logits.items()
        )
        return effects.loc[self.classes] if len(effects) else effects

    @property
    def predictor(self) -> Predictor:
        """Internal: what `predict` reads of members that are not yet cut, and what it gives."""
        first = next(iter(self._logits.values())).predictor
        others = [name for name in self.classes if name != self.base]
        return Predictor(
            design=first.design,
            offsets=[self._offsets.get(name) for name in others],
            output=self._quantity.plural,
            classes=[self.base, *others],
            accepts_new_levels=first.accepts_new_levels,
            unit_effects=None
            if first.unit_effects is None
            else self.unit_effects.reindex(columns=others).fillna(0),
        )

    @property
    def title(self) -> str:
        return next(iter(self._logits.values())).title

    def facts(self) -> dict[str, object]:
        common = {"Gives": self._quantity.plural}
        if len(self._logits) == 1:
            return common | self.model.facts()
        return common | {"Fitted apart": ", ".join(self.parts)} | super().facts()

    def state(self) -> dict[str, Any]:
        logits = [
            {"domain": domain.stored(), **stored(logit)} for domain, logit in self._logits.items()
        ]
        return {
            "quantity": self._quantity.name,
            "classes": self.classes,
            "offsets": self._offsets,
            "logits": logits,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        logits = {Domain.restored(entry["domain"]): restored(entry) for entry in state["logits"]}
        listed = sorted(name for logit in logits.values() for name in logit.classes)
        if listed != sorted(state["classes"]):
            raise ValueError("the logits do not match the classes")
        return cls(QUANTITIES[state["quantity"]], logits, state["classes"], state["offsets"])

    def _linked(self, domain: Domain, coefficients: Any) -> Any:
        """A logit's coefficients, or their bounds, on the scale of the quantity's link."""
        is_intercept = coefficients.index.get_level_values("term") == "Intercept"
        return coefficients.add(self._quantity.intercept_shift(domain) * is_intercept, axis=0)

    def _from_each_logit(self, name: str) -> list[Any]:
        """An attribute of each logit. It is an AttributeError if the model has no such thing."""
        return [getattr(logit, name) for logit in self._logits.values()]


def by_season(tables: Mapping[str, pd.DataFrame | None]) -> pd.DataFrame | None:
    """Join the domains' tables, if they have any. With several, the index gains `season`."""
    first, *others = tables.values()
    return pd.concat(tables, names=["season"]) if others and first is not None else first


def _scaled(table: pd.DataFrame, domain: Domain) -> pd.DataFrame:
    """A table of a logit's shares, as densities."""
    return table.assign(**{key: table[key] * domain.factor for key in _IN_SHARES if key in table})

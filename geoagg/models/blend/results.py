"""A fitted blend."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.estimation.design import Design
from geoagg.estimation.results import inference_table
from geoagg.members import as_prediction
from geoagg.models.shares.labels import LabelEffects
from geoagg.models.shares.results import ShareResults
from geoagg.models.spatial.results import SpatialResults


class BlendResults(SpatialResults):
    """A fitted `Blend`.

    Predictions, response curves and marginal effects are the components' weighted means, and so
    are their errors, as if the components erred together. The coefficients, their tests,
    `unit_effects` and `unexplained` are those of the first component, which is `SpatialLogit`'s.

    Attributes
    ----------
    components
        The fits that are averaged, by name.
    weights
        The weight of each component. They sum to 1.
    unit_effects, unexplained, layer_gain
        As in `SpatialResults`.
    params
        The estimates, by (class, term).
    bse, tvalues, pvalues
        Each estimate's standard error, and its test against zero.
    classes, base
        The table's classes, and the one that the others are compared with.
    formula, cov_type, llf, nobs, converged, iterations
        The facts of the fit, named as in statsmodels.
    provenance
        A dict that is saved with the model.

    Examples
    --------
    >>> import geoagg
    >>> ds = geoagg.overlay("climate.tif", "counties.gpkg")
    >>> counties = geoagg.read_units("counties.gpkg", "GEOID")
    >>> statistics = geoagg.read_statistics("crops.csv", counties, id="GEOID", values="acres")
    >>> shares = statistics.to_shares(geoagg.area_report(ds)["mapped_area"])
    >>> fit = geoagg.Blend("tmax", ds, shares.table).fit()
    >>> list(fit.components)
    ['spatial', 'local', 'regional']
    """

    _title = "Blend of spatial logits"
    components: dict[str, SpatialResults]
    weights: pd.Series

    @classmethod
    def _of(
        cls, components: dict[str, SpatialResults], weights: pd.Series, layer_gain: pd.Series
    ) -> Self:
        first = next(iter(components.values()))
        converged = all(component.converged for component in components.values())
        estimate = replace(first._estimate, converged=converged)
        results = cls(estimate, first._logit, first._kept_data, first._profile)
        results.unit_effects = first.unit_effects
        results.unexplained = first.unexplained
        results.components = components
        results.layer_gain = layer_gain
        results.weights = weights.rename("weight").rename_axis("component")
        return results

    def predict(self, ds: xr.Dataset) -> xr.DataArray:
        """Each member's share of each listed class, lazily if `ds` is lazy. Not calibrated.

        Parameters
        ----------
        ds
            A member dataset with the fit's layers.
        """
        mean = self._mean(lambda component: component.predict(ds).data)
        return as_prediction(mean, ds, "share", self.classes)

    def response_curves(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each class's mean predicted share among the members at each value of each variable.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        numbers = ["share", "lower", "upper"]
        curves = self.weighted_components()[0][1].response_curves(alpha)
        curves[numbers] = self._mean(lambda component: component.response_curves(alpha)[numbers])
        return curves

    def average_effects(self, alpha: float = 0.05, sampled: bool = False) -> pd.DataFrame:
        mean = self._mean(lambda component: component.average_effects(alpha, sampled))
        return inference_table(mean["estimate"], mean["std_error"].to_numpy() ** 2, alpha)

    def _mean(self, of: Callable[[ShareResults], Any]) -> Any:
        return sum(weight * of(component) for weight, component in self.weighted_components())

    def weighted_components(self) -> list[tuple[float, ShareResults]]:
        return [(float(self.weights[name]), fit) for name, fit in self.components.items()]

    def with_labels(self, effects: LabelEffects, shifts: pd.DataFrame) -> Self:
        each = {name: fit.with_labels(effects, shifts) for name, fit in self.components.items()}
        return self._of(each, self.weights, self.layer_gain)

    def facts(self) -> dict[str, object]:
        weights = ", ".join(f"{name} {weight:.0%}" for name, weight in self.weights.items())
        return {"Weights": weights, "Shown below": self.weights.index[0]} | super().facts()

    def state(self) -> dict[str, Any]:
        return {
            "components": {name: fit.state() for name, fit in self.components.items()},
            "weights": self.weights.tolist(),
            "layer_gain": self.layer_gain.tolist(),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any], kind: type[Design] = Design) -> Self:
        components = {
            name: SpatialResults.from_state(part) for name, part in state["components"].items()
        }
        weights = pd.Series(state["weights"], list(components), float)
        if not ((weights >= 0).all() and np.isclose(weights.sum(skipna=False), 1)):
            raise ValueError("the weights do not sum to 1")
        classes = next(iter(components.values())).layer_gain.index
        return cls._of(components, weights, pd.Series(state["layer_gain"], classes, float))

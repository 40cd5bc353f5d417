"""A fitted spatial model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from geoagg.estimation.basis import Basis
from geoagg.estimation.design import Design
from geoagg.models.shares.labels import LabelEffects
from geoagg.models.shares.results import SharePredictor, ShareResults

_MOST_SOFTENING = 0.6


class SpatialResults(ShareResults):
    """A fitted `SpatialLogit`. Read it through `response_curves` and `marginal_effects`.

    Attributes
    ----------
    unit_effects
        Each unit's addition to each class's index. `predict` applies them by unit id, and none to a
        unit that it does not know.
    unexplained
        The part of the differences between neighbouring units that the layers do not account for.
        It is measured on units that were left out of the fit.
    layer_gain
        By class, the part of smoothing's squared error that the layers remove. It is measured in
        the same way.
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
    >>> fit = geoagg.SpatialLogit("tmax", ds, shares.table).fit()
    >>> fit.unit_effects.shape
    (214, 2)
    """

    _title = "Spatial logit"
    unit_effects: pd.DataFrame
    unexplained: float
    layer_gain: pd.Series

    @property
    def predictor(self) -> SharePredictor:
        softening = min(self.unexplained, _MOST_SOFTENING)
        effects = self.unit_effects
        return replace(
            self._logit, accepts_new_levels=True, unit_effects=effects, softening=softening
        )

    def with_labels(self, effects: LabelEffects, shifts: pd.DataFrame) -> Self:
        other = super().with_labels(effects, shifts)
        own = shifts.reindex(self.unit_effects.index.get_level_values(0), fill_value=0)
        other.unit_effects = self.unit_effects - own.to_numpy()
        return other

    def facts(self) -> dict[str, object]:
        return super().facts() | {"Unexplained": f"{self.unexplained:.0%} of local differences"}

    def state(self) -> dict[str, Any]:
        ids = self.unit_effects.index.to_frame(index=False)
        return super().state() | {
            "unexplained": self.unexplained,
            "layer_gain": self.layer_gain.tolist(),
            "offset_levels": np.asarray(self._logit.offset_levels).tolist(),
            "unit_ids": [ids[level].tolist() for level in ids],
            "unit_effects": self.unit_effects.to_numpy().tolist(),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any], kind: type[Design] = Design) -> Self:
        results = super().from_state(state, Basis if "curves" in state["design"] else kind)
        levels = state["unit_ids"]
        ids = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else pd.Index(levels[0])
        effects = np.array(state["unit_effects"], float)
        results.unit_effects = pd.DataFrame(effects, ids, state["classes"][1:])
        results.unexplained = float(state["unexplained"])
        # Format 1 has neither of these.
        classes = pd.Index(results.classes, name="class")
        typical = state.get("offset_levels", 0)
        results.layer_gain = pd.Series(state.get("layer_gain"), classes, float)
        results._logit = replace(results._logit, offset_levels=np.array(typical, float))
        return results

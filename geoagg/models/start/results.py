"""A fit that begins from an earlier map."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd
import xarray as xr

from geoagg.estimation.design import Design
from geoagg.estimation.results import Results
from geoagg.members import offset_name
from geoagg.models.interface import restored, stored
from geoagg.models.shares.labels import LabelEffects
from geoagg.models.shares.results import SharePredictor, ShareResults
from geoagg.models.start.split import Split
from geoagg.models.start.transitions import Transitions


class StartResults(ShareResults):
    """`transitions` has the part of each old class that goes to each new one, over all units.

    `model` is the fit to the members' parts, in which the layers explain what the earlier map does
    not. The coefficients, curves and effects are its own.
    """

    _title = "Logit from an earlier map"
    model: ShareResults
    transitions: pd.DataFrame

    def __init__(
        self, model: ShareResults, transitions: Transitions, priors: Sequence[str]
    ) -> None:
        """`priors` are the classes that have a prior or an exclusion as well."""
        Results.__init__(self, model._estimate, model.formula)
        self.model = model
        self.transitions = transitions.table()
        self.base = model.base
        self.classes = model.classes
        self._transitions = transitions
        self._priors = list(priors)

    def predict(self, ds: xr.Dataset) -> xr.DataArray:
        """Each member's share of each listed class, lazily if `ds` is lazy. Not calibrated."""
        split = Split.of(ds, self._transitions)
        return split.merged(self.model.predict(split.parts))

    def outside_range(self, ds: xr.Dataset) -> xr.DataArray:
        """1 for each member with a layer beyond what the fit saw, 0 for others, NaN if unmapped."""
        absent = [name for name in self.model.predictor.offsets if name not in ds]
        stand_ins = dict.fromkeys(absent, xr.zeros_like(ds["area"].variable))
        return self.model.outside_range(self._transitions.with_layers(ds).assign(stand_ins))

    def within_unit_variation(self) -> pd.Series:
        """The part of each variable's variance that lies within units, where no figure sees it."""
        return self.model.within_unit_variation()

    def response_curves(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each class's mean predicted share among the members at each value of each variable."""
        return self.model.response_curves(alpha)

    def average_effects(self, alpha: float = 0.05, sampled: bool = False) -> pd.DataFrame:
        return self.model.average_effects(alpha, sampled)

    def with_labels(self, effects: LabelEffects, shifts: pd.DataFrame) -> Self:
        return type(self)(self.model.with_labels(effects, shifts), self._transitions, self._priors)

    @property
    def predictor(self) -> SharePredictor:
        """What the fit reads of whole members, besides the earlier map."""
        own = self.model.predictor
        offsets = [offset_name(k) if k in self._priors else None for k in own.classes[1:]]
        return replace(own, offsets=offsets)

    def facts(self) -> dict[str, object]:
        earlier = {"Earlier classes": ", ".join(self._transitions.origins)}
        return earlier | {"Fitted by": self.model._title} | self.model.facts()

    def state(self) -> dict[str, Any]:
        transitions = self._transitions.state()
        return {"transitions": transitions, "priors": self._priors, **stored(self.model)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any], kind: type[Design] = Design) -> Self:
        model: Any = restored(state)
        transitions = Transitions.from_state(state["transitions"])
        if transitions.classes != list(model.predictor.classes):
            raise ValueError("the transitions do not match the classes")
        return cls(model, transitions, state["priors"])


def with_rules(fit: StartResults, rules: Sequence[str]) -> StartResults:
    """With more transitions ruled out everywhere."""
    own = fit._transitions
    return StartResults(fit.model, replace(own, rules=[*own.rules, *rules]), fit._priors)


def transitions_of(fit: StartResults) -> Transitions:
    return fit._transitions

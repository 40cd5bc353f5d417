"""What every model has in common: a way to be saved and, if it makes a map, a `Predictor`."""

import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geoagg.estimation.design import Design
from geoagg.estimation.labels import locate
from geoagg.estimation.results import Results

# By each model's name in a saved file.
RESULTS = {
    "fractional": "geoagg.models.fractional.results:FractionalResults",
    "spatial": "geoagg.models.spatial.results:SpatialResults",
    "blend": "geoagg.models.blend.results:BlendResults",
    "fit": "geoagg.models.fit:Fit",
    "grouped": "geoagg.models.grouped.results:GroupedResults",
    "broad_choice": "geoagg.models.broad_choice.results:BroadChoiceResults",
    "cohort": "geoagg.models.cohort.results:CohortResults",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictor:
    """What a fit's `predict` reads and gives. It holds no coefficients, so it suits any model."""

    design: Design  # the layers, and the levels of those that are categories
    offsets: Sequence[str | None] = ()  # other variables; with classes, one for each but the base
    output: str = "shares"  # the name of the map's file
    classes: Sequence[str] = ()  # the base first
    accepts_new_levels: bool = False
    unit_effects: pd.DataFrame | None = None

    @property
    def variables(self) -> list[str]:
        return [*self.design.variables, *filter(None, self.offsets)]

    @property
    def offset_of(self) -> dict[str, str]:
        """The variable that is added to the index, for each class that has one."""
        pairs = zip(self.classes[1:], self.offsets, strict=False)
        return {name: variable for name, variable in pairs if variable}

    def effects_of(self, unit_ids: pd.Index) -> NDArray:
        """The (unit, class) effects on the index, without the base. An unknown unit has none."""
        effects = np.zeros((len(unit_ids), len(self.classes) - 1))
        known = self.unit_effects
        if known is not None and unit_ids.nlevels == known.index.nlevels:
            rows = locate(known.index, unit_ids, "The fit", required=False)
            effects[rows[rows >= 0]] = known.to_numpy()[rows >= 0]
        return effects


def key_of(value: object, classes: Mapping[str, str]) -> str:
    """The key under which `classes` has the value's class, as ``module:name``."""
    keys = {place: key for key, place in classes.items()}
    return keys[f"{type(value).__module__}:{type(value).__name__}"]


def stored(fit: Results) -> dict[str, Any]:
    """A fit as JSON types: its key in `RESULTS` under "model", and the rest under "state"."""
    return {"model": key_of(fit, RESULTS), "state": fit.state()}


def restored(entry: Mapping[str, Any]) -> Any:
    """The fit that `stored` made this entry from."""
    return pkgutil.resolve_name(RESULTS[entry["model"]]).from_state(entry["state"])

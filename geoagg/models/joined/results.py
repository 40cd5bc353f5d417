"""The fits of several parts, as one."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from geoagg.estimation.design import Design
from geoagg.estimation.results import Estimate, Results
from geoagg.members import M2_PER_HECTARE, OTHER, SUMMED, as_prediction
from geoagg.models.interface import restored, stored
from geoagg.models.joined.parts import Part
from geoagg.models.shares.results import SharePredictor, ShareResults

_IN_SHARES = "estimate", "std_error", "share", "lower", "upper"


class JoinedResults(ShareResults):
    """A fit with seasons or several harvests. `parts` has each season's own fit, by name.

    Shares are of the land, so they may sum to more than 1. With a raster of harvests, response
    curves and marginal effects are those of one harvest. Seasons are taken to err independently.
    """

    _title = "Logits by season or harvest"
    _output = "shares"
    parts: dict[str, ShareResults]

    def __init__(self, fits: Mapping[Part, ShareResults], classes: Sequence[str]) -> None:
        self._fits = dict(fits)
        self.parts = {part.name: fit for part, fit in fits.items()}
        self.base = OTHER
        self.classes = list(classes)
        each = list(fits.values())
        estimate = Estimate(
            params=pd.concat([self._params(part, fit) for part, fit in fits.items()]),
            covariance=linalg.block_diag(*(fit.cov_params() for fit in each)),
            llf=sum(fit.llf for fit in each),
            nobs=max(fit.nobs for fit in each),
            cov_type=each[0].cov_type,
            converged=all(fit.converged for fit in each),
            iterations=max(fit.iterations for fit in each),
        )
        Results.__init__(self, estimate, each[0].formula)

    def predict(self, ds: xr.Dataset) -> xr.DataArray:
        """Each member's share of each listed class, lazily if `ds` is lazy. Not calibrated."""
        pieces = [p.of_land(fit.predict(p.members(ds)), ds) for p, fit in self._fits.items()]
        return side_by_side(pieces, ds, self.classes)

    def outside_range(self, ds: xr.Dataset) -> xr.DataArray:
        """1 for each member with a layer beyond what a part saw, 0 for others, NaN if unmapped."""
        flags = [fit.outside_range(ds).variable for fit in self.parts.values()]
        highest = xr.Variable.concat(flags, "part").max("part", skipna=False)
        return as_prediction(highest.data, ds, "outside_range")

    def within_unit_variation(self) -> pd.Series:
        """The part of each variable's variance that lies within units: the parts' largest."""
        each = [fit.within_unit_variation() for fit in self.parts.values()]
        return pd.concat(each, axis=1).max(axis=1).rename("within_units")

    def response_curves(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each class's mean predicted share among the members at each value of each variable."""
        curves = self._stacked([fit.response_curves(alpha) for fit in self.parts.values()])
        rank = curves["class"].map(self.classes.index)
        return curves.iloc[np.argsort(rank, kind="stable")].reset_index(drop=True)

    def average_effects(self, alpha: float = 0.05, sampled: bool = False) -> pd.DataFrame:
        each = [fit.average_effects(alpha, sampled) for fit in self.parts.values()]
        effects = self._stacked(each)
        return effects.loc[self.classes] if len(effects) else effects

    def _stacked(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """The parts' tables, with each share times its ceiling."""
        return pd.concat(
            table.assign(**{key: table[key] * part.ceiling for key in _IN_SHARES if key in table})
            for part, table in zip(self._fits, tables, strict=True)
        )

    def _params(self, part: Part, fit: ShareResults) -> pd.Series:
        return fit.params

    @property
    def predictor(self) -> SharePredictor:
        """What the parts read. Only their own predictors have coefficients."""
        each = [fit.predictor for fit in self.parts.values()]
        offsets = {k: v for one in each for k, v in zip(one.classes[1:], one.offsets, strict=False)}
        effects = [one.unit_effects for one in each if one.unit_effects is not None]
        joined = pd.concat(effects, axis=1).reindex(columns=self.classes) if effects else None
        return replace(
            each[0],
            coefficients=np.empty((len(self.classes), 0)),
            classes=[OTHER, *self.classes],
            listed=list(range(1, len(self.classes) + 1)),
            offsets=[offsets.get(name) for name in self.classes] if offsets else [],
            unit_effects=None if joined is None else joined.fillna(0),
            output=self._output,
        )

    def facts(self) -> dict[str, object]:
        title = next(iter(self.parts.values()))._title
        return {"Parts": ", ".join(self.parts), "Each part": title} | Results.facts(self)

    def state(self) -> dict[str, Any]:
        parts = [asdict(part) | stored(fit) for part, fit in self._fits.items()]
        return {"classes": self.classes, "parts": parts}

    @classmethod
    def from_state(cls, state: Mapping[str, Any], kind: type[Design] = Design) -> Self:
        fits: dict[Part, Any] = {
            Part(
                str(part["name"]), tuple(part["classes"]), float(part["ceiling"]), part["variable"]
            ): restored(part)
            for part in state["parts"]
        }
        listed = sorted(name for fit in fits.values() for name in fit.classes)
        if listed != sorted(state["classes"]) or not all(part.ceiling > 0 for part in fits):
            raise ValueError("the parts do not match the classes")
        return cls(fits, state["classes"])


class CountResults(JoinedResults):
    """A fit to counts, with a log link. `parts` has each class's own fit.

    A member's rate is exp(x'b), for each unit of exposure or else for each hectare. `params` is b,
    `odds_ratios` are ratios of rates, and marginal effects are changes in the rate.
    """

    _title = "Log-linear model of counts"
    _output = "counts"

    def predict(self, ds: xr.Dataset) -> xr.DataArray:
        """Each member's count of each class, lazily if `ds` is lazy. Not calibrated."""
        return as_counts(super().predict(ds))

    def response_curves(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each class's mean predicted rate among the members at each value of each variable."""
        return super().response_curves(alpha).rename(columns={"share": "rate"})

    def _params(self, part: Part, fit: ShareResults) -> pd.Series:
        is_intercept = fit.params.index.get_level_values("term") == "Intercept"
        return fit.params + np.log(part.ceiling) * is_intercept


def parts_of(fit: ShareResults) -> dict[Part, ShareResults]:
    """Each part with its fit. An ordinary fit is its own only part."""
    return fit._fits if isinstance(fit, JoinedResults) else {Part("all", tuple(fit.classes)): fit}


def side_by_side(
    pieces: Sequence[xr.DataArray], ds: xr.Dataset, classes: Sequence[str]
) -> xr.DataArray:
    """The parts' predictions as one, with its classes in this order."""
    columns = {
        name: piece.variable[:, k : k + 1]
        for piece in pieces
        for k, name in enumerate(piece["class"].values)
    }
    values = xr.Variable.concat([columns[name] for name in classes], "class")
    values = values.chunk({"class": -1}) if values.chunks else values
    return as_prediction(values.data, ds, str(pieces[0].name), classes)


def as_counts(per_hectare: xr.DataArray, name: str = "count") -> xr.DataArray:
    """What each member holds, which adds up in a cell."""
    counts = per_hectare.variable * per_hectare["area"].variable / M2_PER_HECTARE
    return per_hectare.copy(deep=False, data=counts.data).assign_coords(SUMMED).rename(name)

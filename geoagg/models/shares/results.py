"""What a fitted model of shares can do, whether it is linear or spatial."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, note
from geoagg.estimation.blocks import Block, DesignedMembers, member_index, prediction_arrays
from geoagg.estimation.chunks import Columns, map_rows
from geoagg.estimation.design import Design, level_positions
from geoagg.estimation.effects import average_effects
from geoagg.estimation.results import Estimate, Results, critical_value
from geoagg.estimation.scan import Profile, Scan, scan, uniform_by_key
from geoagg.kernels.fractional import member_shares
from geoagg.members import EXCLUDED, as_prediction
from geoagg.models.interface import Predictor
from geoagg.models.shares.curves import ResponseCurves, ValueGroups
from geoagg.models.shares.labels import LabelEffects

_MAX_INDEX = 300.0
_SAMPLED_VALUES = 20_000_000
_STORED_FIELDS = "offsets", "classes", "listed"


@dataclass(frozen=True, eq=False, kw_only=True)
class SharePredictor(Predictor):
    """The predictor of a multinomial logit, whose index is what `calibrate` adjusts."""

    coefficients: NDArray  # (class, term), without the base
    listed: list[int]  # where the table's classes are among `classes`
    softening: float = 0.0  # the part of the shares that smooth calibration takes from a blur
    offset_levels: NDArray | float = 0.0  # (class, 1): typical offsets, which the intercepts undo
    labels: LabelEffects | None = None

    def arrays(self, ds: xr.Dataset) -> dict[str, Any]:
        return prediction_arrays(ds, self.design, self.offsets)

    def index(self, columns: Columns) -> NDArray:
        index = member_index(columns, self.design, self.coefficients, self.offsets)
        # Cap the index, or calibration would take an extreme covariate for an exclusion.
        if np.fmax.reduce(size := np.abs(index), axis=None, initial=0) > _MAX_INDEX:
            np.clip(index, -_MAX_INDEX, _MAX_INDEX, out=index, where=size < -EXCLUDED / 2)
        if self.labels:
            self.labels.add_to(index, columns)
        return index

    @classmethod
    def of(cls, params: pd.Series, design: Design, **fields: Any) -> Self:
        coefficients = params.to_numpy().reshape(len(fields["classes"]) - 1, len(design.terms))
        return cls(design=design, coefficients=coefficients, **fields)


@dataclass(frozen=True, eq=False)
class FittedData:
    """The members behind a fit, which a saved model does not keep."""

    ds: xr.Dataset
    members: DesignedMembers


class ShareResults(Results):
    """`params` is by (class, term), and compares each class with `base`."""

    base: str
    classes: list[str]

    _has_likelihood = False
    _of_totals: "ShareResults | None" = None  # the fit before labelled points corrected it

    def __init__(
        self,
        estimate: Estimate,
        predictor: SharePredictor,
        data: FittedData | None = None,
        profile: Profile | None = None,
    ) -> None:
        super().__init__(estimate, predictor.design.formula.text)
        self._logit = predictor
        self._kept_data = data
        self.base = predictor.classes[0]
        self.classes = [predictor.classes[k] for k in predictor.listed]
        if profile:
            self._profile = profile

    def predict(self, ds: xr.Dataset) -> xr.DataArray:
        """Each member's share of each listed class, lazily if `ds` is lazy. Not calibrated.

        Parameters
        ----------
        ds
            A member dataset with the fit's layers.
        """
        arrays = self._logit.arrays(ds)
        effects = self.predictor.effects_of(ds.indexes["unit_id"])
        tail = (len(self.classes),)
        shares = map_rows(_predict_chunk, arrays, self._logit, effects, tail=tail)
        return as_prediction(shares, ds, "share", self.classes)

    def outside_range(self, ds: xr.Dataset) -> xr.DataArray:
        """1 for each member with a layer beyond what the fit saw, 0 for others, NaN if unmapped.

        Parameters
        ----------
        ds
            A member dataset with the fit's layers.
        """
        flags = map_rows(_flag_chunk, self._logit.arrays(ds), self._profile, dtype=np.float32)
        return as_prediction(flags, ds, "outside_range")

    def marginal_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The change in each class's share per unit of each variable, averaged over the area.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        return self.average_effects(alpha)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """By how much one more of a term multiplies a class's share relative to the base's.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        return self._odds_ratios(alpha)

    def within_unit_variation(self) -> pd.Series:
        """The part of each variable's variance that lies within units, where no figure sees it."""
        return pd.Series(self._profile.within, name="within_units", dtype=float)

    def response_curves(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each class's mean predicted share among the members at each value of each variable.

        The other variables are as they are found there, so a curve holds their part too: see
        `marginal_effects` for one variable's own. The band is the coefficients' error.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        if not self._logit.design.variables:
            return pd.DataFrame(columns=["variable", "value", "class", "share", "lower", "upper"])
        listed = dict(zip(self.classes, self._logit.listed, strict=True))
        return (self._curves or self._typical_curves()).table(listed, critical_value(alpha))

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

    def weighted_components(self) -> list[tuple[float, "ShareResults"]]:
        """Internal: the single logits whose maps, with these weights, make this fit's."""
        return [(1.0, self)]

    def with_labels(self, effects: LabelEffects, shifts: pd.DataFrame) -> Self:
        """Internal: a copy of the fit that adds what labelled points showed.

        `shifts` are the means of `effects` by unit id, which any unit effects take back.
        """
        other = copy(self)
        other._logit = replace(self._logit, labels=effects)
        other._of_totals = self
        vars(other).pop("_curves", None)
        return other

    def average_effects(self, alpha: float = 0.05, sampled: bool = False) -> pd.DataFrame:
        """Internal: the marginal effects. If `sampled`, from few enough members to be quick."""
        if self._of_totals is not None:  # the unit effects here make room for the correction
            return self._of_totals.average_effects(alpha, sampled)
        data = _few_members(self) if sampled else self._data
        ds = data.ds
        listed = self._logit.listed
        model = self._logit.coefficients, self.predictor.effects_of(ds.indexes["unit_id"])
        labels, effects, jacobians = average_effects(data.members, ds, _class_areas, *model)
        index = pd.MultiIndex.from_product([self.classes, labels], names=["class", "variable"])
        values = pd.Series(effects[:, listed].T.ravel(), index)
        jacobian = jacobians[:, listed].swapaxes(0, 1).reshape(len(index), -1)
        return self._delta(values, jacobian, alpha)

    @cached_property
    def _curves(self) -> ResponseCurves | None:
        predictor = self.predictor
        if self._kept_data is None or not predictor.design.variables:
            return None
        members = self._scan.sample
        effects = predictor.effects_of(self._data.ds.indexes["unit_id"])
        shares = member_shares(predictor.index(members) + effects[members["unit"]].T)
        design = predictor.design
        covariance = self._estimate.covariance
        groups = ValueGroups.by_value(members, design)
        return ResponseCurves.of(groups, members, shares, design, covariance, bool(effects.any()))

    def _typical_curves(self) -> ResponseCurves:
        note(
            "This model was saved without its response curves, so these hold the other layers at "
            "typical values, which may not occur together. Fit it again for means of real members."
        )
        design = self._logit.design
        groups, members = ValueGroups.typical(self._profile, design)
        shares = member_shares(design.index(members, len(groups.values), self._logit.coefficients))
        return ResponseCurves.of(groups, members, shares, design, self._estimate.covariance)

    @property
    def predictor(self) -> SharePredictor:
        """Internal: what `predict` reads and gives."""
        return self._logit

    @property
    def _data(self) -> FittedData:
        if self._kept_data is None:
            raise InputError("A saved model does not hold the data that this needs. Fit it again.")
        return self._kept_data

    @cached_property
    def _scan(self) -> Scan:
        members = self._data.members
        return scan(self._data.ds, members.variables, members.design.levels, members.fitted)

    @cached_property
    def _profile(self) -> Profile:
        return self._scan.profile(self._logit.design.variables)

    def facts(self) -> dict[str, object]:
        return super().facts() | {"Base class": self.base}

    def state(self) -> dict[str, Any]:
        numbers = {"estimate": self._estimate.state(), "profile": vars(self._profile)}
        numbers["response_curves"] = self._curves.state() if self._curves else {}
        if self._logit.labels:
            numbers["labels"] = self._logit.labels.state()
        fields = {name: getattr(self._logit, name) for name in _STORED_FIELDS}
        return fields | {"design": self._logit.design.state()} | numbers

    @classmethod
    def from_state(cls, state: Mapping[str, Any], kind: type[Design] = Design) -> Self:
        estimate = Estimate.from_state(state["estimate"])
        design = kind.from_state(state["design"])
        fields = {name: list(state[name]) for name in _STORED_FIELDS}
        labels = LabelEffects.from_state(state["labels"]) if "labels" in state else None
        predictor = SharePredictor.of(estimate.params, design, labels=labels, **fields)
        results = cls(estimate, predictor, profile=Profile(**state["profile"]))
        if curves := state.get("response_curves"):  # not in format 1
            results._curves = ResponseCurves.from_state(curves)
        return results


def _few_members(fit: ShareResults) -> FittedData:
    members = fit._data.members
    sample = fit._scan.sample
    contrasts = len(members.variables) + sum(map(len, members.design.levels.values()))
    size = np.clip(_SAMPLED_VALUES // (contrasts * len(fit.params) + 1), 2_000, 20_000)
    rows = np.argsort(uniform_by_key(np.arange(len(sample["unit"]))))[:size]
    kept = {name: ("member", sample[name][rows]) for name in ("unit", "area", *members.variables)}
    ds = fit._data.ds.drop_dims("member").assign(kept)
    few = DesignedMembers(members.design, ds, members.fitted, members.offsets)
    return FittedData(ds, few)


def _predict_chunk(columns: Columns, predictor: SharePredictor, effects: NDArray) -> NDArray:
    index = predictor.index(columns)
    if effects.any():
        index += effects[columns["unit"]].T
    return member_shares(index)[predictor.listed].T


def _class_areas(block: Block, coefficients: NDArray, effects: NDArray) -> tuple[NDArray, NDArray]:
    """Each class's area, and its derivatives by the flat (class, term) coefficients."""
    design = block.design.astype(float, copy=False)
    index = coefficients @ design + effects[block.unit].T
    shares = member_shares(index + block.offset if len(block.offset) else index)
    areas = shares * block.area
    slopes = np.zeros((len(shares), len(shares), len(design)))
    for k in range(1, len(shares)):
        slopes[k, :k] = slopes[:k, k] = -(areas[k] * shares[:k]) @ design.T
    slopes[np.diag_indices(len(shares))] = -slopes.sum(1)
    return areas.sum(1), slopes[:, 1:].reshape(len(shares), -1)


def _flag_chunk(columns: Columns, profile: Profile) -> NDArray:
    outside = np.zeros(len(columns["unit"]), bool)
    mapped = columns["area"] > 0
    for name, values in columns.items():
        mapped &= pd.notna(values)
        if name in profile.levels:
            outside |= level_positions(values, profile.levels[name]) < 0
        elif name in profile.quantiles:
            low = profile.quantiles[name][0]
            high = profile.quantiles[name][-1]
            outside |= (values < low) | (values > high)
    return np.where(mapped, outside, np.nan).astype(np.float32)

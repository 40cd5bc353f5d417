"""The inputs of a model of shares: its offsets, priors, observations and weights."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, listing, note, warn
from geoagg.estimation.blocks import DesignedMembers, units_without_members
from geoagg.estimation.design import Design
from geoagg.estimation.labels import locate
from geoagg.estimation.observations import Observations
from geoagg.limits import MAX_PARAMETERS
from geoagg.members import EXCLUDED, as_fraction
from geoagg.models.shares.results import SharePredictor

Offset = str | Mapping[str, str] | None

_MOSTLY_WITHIN = 0.5
NEARLY_ALL_WITHIN = 0.95


def prior_offset(
    prior: xr.DataArray | None = None, *, exclude: xr.DataArray | None = None
) -> xr.DataArray:
    """A variable for a model's `offset`, from variables of the member dataset.

    Parameters
    ----------
    prior
        What the class's odds are proportional to, such as a suitability or an earlier map. Where it
        is 0, the class is absent.
    exclude
        The fraction of each member that is closed to the class. 1 closes it, and a missing value
        closes nothing.

    Returns
    -------
    DataArray
        What to add to each member's log odds.

    Examples
    --------
    A member that is twice as suitable gains log 2:

    >>> import xarray as xr
    >>> import geoagg
    >>> offset = geoagg.prior_offset(xr.DataArray([0.4, 0.8], dims="member"))
    >>> round(float(offset[1] - offset[0]), 2)
    0.69
    """
    pairs = (prior, _log_of_prior), (exclude, _log_of_open)
    parts = [
        xr.apply_ufunc(function, values, dask="parallelized", output_dtypes=[np.float32])
        for values, function in pairs
        if values is not None
    ]
    if not parts:
        raise InputError("prior_offset needs a prior, an exclusion or both.")
    return sum(parts[1:], parts[0]).clip(min=EXCLUDED).drop_attrs()


def _log_of_prior(prior: NDArray) -> NDArray:
    if (prior < 0).any():
        raise InputError(f"A prior holds {np.nanmin(prior):g}, but must be 0 or more everywhere.")
    with np.errstate(divide="ignore"):
        return np.log(prior, dtype=np.float32)


def _log_of_open(closed: NDArray) -> NDArray:
    closed = as_fraction(closed, "An exclusion", "closed")
    return _log_of_prior(np.where(closed > 1 - 1e-6, 0, 1 - closed))


def offsets_by_class(offset: Offset, classes: Sequence[str], ds: xr.Dataset) -> list[str | None]:
    """The variable added to the index of each class but the base; empty if there is none."""
    if not offset:
        return []
    if isinstance(offset, str):
        offset = dict.fromkeys(classes[1:], offset)
    if missing := [name for name in offset.values() if name not in ds]:
        raise InputError(f"The offset {missing[0]!r} is not a variable of the member dataset.")
    if unknown := [name for name in offset if name not in classes[1:]]:
        raise InputError(
            f"{listing(unknown)} cannot take an offset, prior or exclusion. These classes can: "
            f"{listing(classes[1:], most=20)}. ({classes[0]} is the base class.)"
        )
    return [offset.get(name) for name in classes[1:]]


def parameter_index(observations: Observations, design: Design) -> pd.MultiIndex:
    classes = observations.classes[1:]
    check_size(len(classes), len(design.terms))
    return pd.MultiIndex.from_product([classes, design.terms], names=["class", "term"])


def check_size(n_classes: int, n_terms: int) -> None:
    if (size := n_classes * n_terms) > MAX_PARAMETERS:
        raise InputError(
            f"Classes times terms make {size:,} parameters; the limit is {MAX_PARAMETERS:,}. "
            "Use fewer of either."
        )


def share_predictor(
    params: pd.Series, members: DesignedMembers, observations: Observations
) -> SharePredictor:
    listed = [observations.classes.index(name) for name in observations.listed]
    return SharePredictor.of(
        params, members.design, offsets=members.offsets, classes=observations.classes, listed=listed
    )


def with_members(observations: Observations, unit_area: NDArray) -> Observations:
    """Leave out, with a warning, the figures of units that have no usable member."""
    has_area = observations.units @ unit_area > 0
    units_without_members(observations.names[~has_area])
    observations = observations.select(has_area)
    observations.check_each_class()
    return observations


def observation_weights(
    weights: pd.Series | None, observations: Observations, unit_ids: pd.Index
) -> NDArray:
    """Weights by unit id as weights by observation. A pool weighs as its average unit."""
    if weights is None:
        return np.ones(len(observations))
    if not isinstance(weights, pd.Series):
        raise InputError("weights must be a pandas Series indexed by unit id.")
    rows = locate(weights.index, unit_ids, "weights")
    by_unit = np.full(len(unit_ids), np.nan)
    by_unit[rows[rows >= 0]] = weights.to_numpy(float)[rows >= 0]
    if (wrong := observations.covered & ~(np.isfinite(by_unit) & (by_unit >= 0))).any():
        raise InputError(
            f"weights is missing or negative for {listing(unit_ids[wrong])}. "
            "Give every unit with statistics a weight; 0 leaves it out."
        )
    return observations.units @ np.nan_to_num(by_unit) / observations.units.sum(1)


def report_weak_terms(within: pd.Series, advice: str) -> None:
    """Only differences between units inform a fit, so say which terms have few."""
    if len(weak := within[within > NEARLY_ALL_WITHIN]):
        warn(
            f"Weakly identified, as {weak.min():.1%} or more of the variation is within "
            f"units: {listing(weak.index)}. {advice}"
        )
    if len(weak := within[within.between(_MOSTLY_WITHIN, NEARLY_ALL_WITHIN)]):
        note(
            f"Weakly identified, as most of the variation is within units: {listing(weak.index)}. "
            "Only differences between units inform the fit, so such an effect is less certain."
        )

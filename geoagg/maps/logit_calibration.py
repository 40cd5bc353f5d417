"""Make one logit's shares add up to the figures, by any of the methods of calibration."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

from geoagg.errors import InputError, counted, listing, note, warn, worded
from geoagg.estimation.balance import Targets, against_base, balance
from geoagg.estimation.covariance import unit_places
from geoagg.estimation.observations import Observations
from geoagg.maps.adjusted_index import Adjustment, IndexedMembers, MapPredictor, balanced
from geoagg.maps.lattice import Extent, Lattice
from geoagg.maps.logit_map import Calibration, LogitMap
from geoagg.maps.smoothing import smooth_adjustment, soften
from geoagg.members import EXPOSED_AREA, ORIGIN, PIECE_ORIGIN
from geoagg.models.domains.domain import Figures
from geoagg.models.shares.results import ShareResults
from geoagg.progress import advance

_LAST_STEP = 3e-4  # leaves totals within 5e-8
_ROUGH_STEP = 0.1
_TOLERANCE = 1e-6
_ENOUGH_TO_JUDGE = 50
_LATTICE_PER_UNIT = 8
_LATTICE_CELLS = 2_000_000


def calibrate_logit(fit: ShareResults, ds: xr.Dataset, figures: Figures, method: str) -> LogitMap:
    """Adjust each of a logit's components on `ds` until it meets the figures."""
    ids = ds.indexes["unit_id"]
    observations = Observations.of(figures.table, ids, figures.pools, fit.predictor.classes)
    if method == "smooth":
        each = partial(_smoothly, extent=_extent(ds))
    else:
        each = partial(_by_unit, method=method)
    calibrations = [
        each(one, weight, ds, observations) for weight, one in fit.weighted_components()
    ]
    result = LogitMap(fit, ds, observations, calibrations)
    if method == "smooth":
        _note_if_unrelated(calibrations[0].residuals, observations, ds)
    elif method == "ratio":
        _warn_of_excess(result.shares)
    return result


def _by_unit(
    fit: ShareResults, weight: float, ds: xr.Dataset, observations: Observations, method: str
) -> Calibration:
    """Calibrate one component by the method "unit", "ratio" or "none"."""
    advance("Calibrating")
    ids = ds.indexes["unit_id"]
    predictor = fit.predictor
    members = IndexedMembers(predictor, ds)
    offsets = _unit_effects(fit, ids)
    ratios = None
    mapped = fitted = members.measure(offsets).area
    advance("Calibrating")
    if method == "unit":
        targets = Targets.of(observations, fitted.sum(1))
        offsets, mapped = balance(targets, members.measure, offsets, _LAST_STEP)
        _check_met(observations, mapped, ids, _TOLERANCE)
    elif method == "ratio":
        ratios = _ratios(observations, fitted)
        mapped = fitted * ratios
        _check_met(observations, mapped, ids, _TOLERANCE, before_ratios=fitted)
    calibrated = MapPredictor(predictor, Adjustment(offsets), ratios)
    return Calibration(fit, weight, method, calibrated, offsets, fitted, mapped)


def _smoothly(
    fit: ShareResults, weight: float, ds: xr.Dataset, observations: Observations, extent: Extent
) -> Calibration:
    """Calibrate one component with a smooth field, and a small offset for each unit."""
    advance("Calibrating")
    ids = ds.indexes["unit_id"]
    predictor = soften(fit.predictor, ds, extent)
    lattice = Lattice.over(extent, _LATTICE_PER_UNIT, _LATTICE_CELLS)
    members = IndexedMembers(predictor, ds)
    effects = _unit_effects(fit, ids)
    patches = members.patches(lattice, Adjustment(effects))
    fitted = np.column_stack([np.bincount(patches.unit, a, len(ids)) for a in patches.areas.T])
    advance("Calibrating")
    targets = Targets.of(observations, fitted.sum(1))
    if PIECE_ORIGIN in ds.coords:
        # Land that keeps its class barely answers to an offset, so a fitted effect may be
        # wild. Patches do answer, and would turn it into a false field.
        effects = balance(targets, members.measure, effects.clip(-2, 2), _ROUGH_STEP)[0]
        effects[targets.absent] = 0
        patches = members.patches(lattice, Adjustment(effects))
    offsets, totals = balanced(patches.indexed(), targets, _LAST_STEP)
    _check_met(observations, totals, ids, 0.01)
    residuals = effects + offsets
    smoothed = members
    if EXPOSED_AREA in ds.coords:
        # Weighted by a very uneven exposure, the field would run wild where there is little.
        smoothed = IndexedMembers(predictor, ds.assign(area=ds[EXPOSED_AREA].variable))
        patches = smoothed.patches(lattice, Adjustment(effects))
        totals = smoothed.measure(residuals).area
    rough = smooth_adjustment(smoothed, lattice, patches, effects, totals)
    exactly = partial(members.measure, field=rough.field)
    offsets, mapped = balance(targets, exactly, rough.offsets, _LAST_STEP)
    _check_met(observations, mapped, ids, _TOLERANCE)
    calibrated = MapPredictor(predictor, Adjustment(offsets, rough.field))
    return Calibration(fit, weight, "smooth", calibrated, residuals, fitted, mapped)


def _unit_effects(fit: ShareResults, ids: pd.Index) -> NDArray:
    """The fit's (unit, class) effects, with zeros for the base class."""
    return np.pad(fit.predictor.effects_of(ids), ((0, 0), (1, 0)))


def _extent(ds: xr.Dataset) -> Extent:
    ids = ds.indexes["unit_id"]
    if "cell" not in ds or not (ids.get_level_values(0).is_unique or ids.names[-1] == ORIGIN):
        fix = worded("--calibrate unit", steps='method="unit"')
        raise InputError(
            "Smooth calibration needs the pixels of one map: a dataset from geoagg.overlay, and "
            f"one year at a time. Otherwise use {fix}."
        )
    return Extent.of(ds)


def _note_if_unrelated(residuals: NDArray, observations: Observations, ds: xr.Dataset) -> None:
    """Say so if neighbours are not alike in what the layers miss, as smoothing assumes."""
    if ds.indexes["unit_id"].names[-1] == ORIGIN:  # the origins of one polygon are no neighbours
        return
    known = (observations.own_shares() > 0).all(1)
    if known.sum() < _ENOUGH_TO_JUDGE or "unit_lon" not in ds.coords:
        return
    places = unit_places(ds)[known]
    values = against_base(residuals)[known]
    values = values - values.mean(0)
    neighbours = KDTree(places).query(places, 5)[1][:, 1:]
    if np.sum(values * values[neighbours].mean(1)) < 0.1 * np.sum(values**2) and values.std() > 0.1:
        note(
            "Neighbouring units are no more alike than others in what the layers miss. If units "
            "really differ at their borders, calibration by 'unit' gives the better map."
        )


def _ratios(observations: Observations, fitted: NDArray) -> NDArray:
    """Each figure over its fitted value, and 1 where there is no figure."""
    wanted = observations.shares * (observations.units @ fitted.sum(1))[:, None]
    found = observations.total(fitted)
    ratios = np.divide(wanted, found, out=np.zeros_like(found), where=found > 1e-250)
    has_figure = observations.spread(1.0 * observations.published) > 0
    return np.where(has_figure, observations.spread(ratios * observations.published), 1)


def _check_met(
    observations: Observations,
    areas: NDArray,
    ids: pd.Index,
    tolerance: float,
    before_ratios: NDArray | None = None,
) -> None:
    """Name the classes that fall short of their figures, or of what the figures leave to them."""
    # Ratios leave the classes without a figure as they were, so the areas no longer fill the land.
    filling = areas if before_ratios is None else before_ratios
    land = observations.units @ filling.sum(1, keepdims=True)
    slack = tolerance * np.where(observations.published, observations.shares + 1e-5, 1)
    short = observations.total(areas) < (observations.shares - slack) * land
    short &= observations.published | (before_ratios is None)
    missed = observations.spread(short * 1.0) > 0
    if missed.any():
        faults = (
            f"{unit} ({listing(np.compress(row, observations.classes))})"
            for unit, row in zip(ids, missed, strict=True)
            if row.any()
        )
        raise InputError(
            f"The figures of {counted(missed.any(1).sum(), 'unit')} cannot fit on the land that "
            f"is open to them: {listing(faults)}. Loosen the exclusions, priors or mask, or check "
            "that pools leave room for the units' own figures."
        )


def _warn_of_excess(shares: xr.DataArray) -> None:
    total = shares.sum("class", skipna=False)
    found = xr.Dataset({"over": (total > 1 + 1e-9).sum(), "all": total.count()}).compute()
    if found["over"]:
        warn(
            f"Calibration by ratio gives {float(found['over'] / found['all']):.2%} of the members "
            "shares that sum to more than 1. Calibrate by 'smooth' or 'unit' to keep them valid."
        )

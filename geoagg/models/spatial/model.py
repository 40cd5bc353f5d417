"""The spatial model: penalised splines of the layers, plus spatially smoothed unit effects.

Each class is fitted against the rest, by maximising the penalised quasi-likelihood that
`likelihood` states. The fits are then joined into one multinomial logit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse, special

from geoagg.errors import InputError, listing, note, warn
from geoagg.estimation.balance import Targets, against_base, balance
from geoagg.estimation.basis import Basis
from geoagg.estimation.blocks import DesignedMembers
from geoagg.estimation.chunks import Chunks, serial_blas
from geoagg.estimation.covariance import unit_places
from geoagg.estimation.design import Design
from geoagg.estimation.formula import parse_formula
from geoagg.estimation.indexed import measure
from geoagg.estimation.observations import Observations, Pool
from geoagg.estimation.results import Estimate, MixedCovariance
from geoagg.estimation.sampling import sample_members
from geoagg.estimation.scaling import Scaling
from geoagg.estimation.scan import Profile, fit_design, scan
from geoagg.members import EXCLUDED, PERIOD, check_members, covariates, is_categorical
from geoagg.models.shares.inputs import (
    Offset,
    observation_weights,
    offsets_by_class,
    parameter_index,
    report_weak_terms,
    share_predictor,
    with_members,
)
from geoagg.models.shares.model import ShareModel
from geoagg.models.shares.results import FittedData
from geoagg.models.spatial.held_out import trust_by_class
from geoagg.models.spatial.likelihood import ClassLikelihood, Structure
from geoagg.models.spatial.penalties import Groups, ground_order, neighbour_precision
from geoagg.models.spatial.results import SpatialResults
from geoagg.models.spatial.sample import Sample
from geoagg.models.spatial.search import Candidate, ClassFit, ClassSearch

Fits = dict[int, ClassFit]  # by the number of the class

_SAMPLE_SIZE = 300_000
_FEWEST_PER_UNIT = 16
_MOST_PER_UNIT = 1_000
_LEAST_GAIN = 0.05  # below this, the layers are said to add nothing
_MOST_EFFECT = 30.0
_UNSEEN = 1e-6  # the coverage of a class with no figures


@dataclass(frozen=True)
class Sampled:
    """A design on the sampled members, with the likelihood of each class that is fitted."""

    data: FittedData
    sample: Sample
    structure: Structure
    likelihoods: dict[int, ClassLikelihood]
    offset_levels: NDArray  # taken off each class's offset, but the base's

    def fit_each(self, method: Callable[[int, ClassSearch], Candidate], steps: int) -> Fits:
        """Fit each class by `method`, which is given its number and its search."""
        searches = {k: ClassSearch(each, steps) for k, each in self.likelihoods.items()}
        classes = Chunks(list(searches))
        found = dict(zip(searches, classes.map(lambda k: method(k, searches[k])), strict=True))
        held_out = [candidate.held_out for candidate in found.values()]
        trusts = dict(zip(found, trust_by_class(held_out), strict=True))
        fits = classes.map(lambda k: searches[k].finish(found[k], trusts[k]))
        return dict(zip(searches, fits, strict=True))


class SpatialLogit(ShareModel):
    """A fractional logit for making maps, whose coefficients come from local contrasts.

    Units differ for reasons that the layers miss. Here each has an effect of its own, close to
    its neighbours', so those differences are not blamed on the layers. Every penalty is chosen
    from the unit figures.

    Parameters
    ----------
    formula
        None for a penalised spline of every layer, their pairs, and every category. A formula's
        terms are used as written, each with a penalty.
    ds
        A member dataset.
    shares
        A row a unit id and a column a class. NaN is unknown, not zero.
    pools
        Figures that were published for several units or classes together.
    weights
        By unit id. Without them, a unit weighs as the root of its area.
    offset
        A variable to add to every class's index, or a dict of class to variable.

    Examples
    --------
    >>> import geoagg
    >>> ds = geoagg.overlay("climate.tif", "counties.gpkg")
    >>> counties = geoagg.read_units("counties.gpkg", "GEOID")
    >>> statistics = geoagg.read_statistics("crops.csv", counties, id="GEOID", values="acres")
    >>> shares = statistics.to_shares(geoagg.area_report(ds)["mapped_area"])
    >>> fit = geoagg.SpatialLogit("tmax", ds, shares.table).fit()
    >>> fit.predict(ds).dims
    ('member', 'class')
    """

    def __init__(
        self,
        formula: str | None,
        ds: xr.Dataset,
        shares: pd.DataFrame,
        *,
        pools: Sequence[Pool] = (),
        weights: pd.Series | None = None,
        offset: Offset = None,
    ) -> None:
        check_members(ds)
        self._ds = ds
        self._weights = weights
        self._centres = unit_places(ds)
        observations = Observations.of(shares, ds.indexes["unit_id"], pools)
        observations.check_each_class()
        self._offsets = offsets_by_class(offset, observations.classes, ds)
        offset_names = list(filter(None, self._offsets))
        self._design: Design | None = None
        if formula is None:
            self._layers = [name for name in covariates(ds) if name not in offset_names]
            categorical = {name for name in self._layers if is_categorical(ds[name])}
        else:
            self._design = fit_design(parse_formula(formula), ds, observations.covered)
            self._layers = self._design.variables
            categorical = set(self._design.levels)
            if self._design.terms[0] != "Intercept":
                raise InputError(f"The spatial model needs an intercept, which {formula!r} lacks.")
        self._variables = list(dict.fromkeys([*self._layers, *offset_names]))
        self._scan = scan(ds, self._variables, categorical, observations.covered)
        self._observations = with_members(observations, self._scan.unit_area)

    @serial_blas
    def fit(
        self, *, members_per_unit: int | None = None, seed: int = 0, max_iterations: int = 200
    ) -> SpatialResults:
        """Fit on a seeded sample of each unit's members.

        Parameters
        ----------
        members_per_unit
            The size of each unit's sample. The default is 16 to 1,000.
        seed
            Picks the sample.
        max_iterations
            The most steps that the optimiser may take.
        """
        sample = self._sample(members_per_unit, seed)
        sampled = self._sampled(sample, self._design_for(sample))
        fits = sampled.fit_each(lambda _, search: search.by_reml(), max_iterations)
        results = self._joined(sampled, fits)
        report_faults(results)
        return results

    def _design_for(self, sample: xr.Dataset) -> Design:
        """The formula's design, or else splines whose knots suit the sample."""
        layers = {name: sample[name].values for name in self._layers}
        return self._design or Basis.of(layers, self._scan.levels)

    def _sampled(self, ds: xr.Dataset, design: Design) -> Sampled:
        """Evaluate the design on the sampled members `ds`, and set up each class's likelihood."""
        parameter_index(self._observations, design)  # refuses too many before the work
        members = DesignedMembers(design, ds, np.ones(ds.sizes["unit_id"], bool), self._offsets)
        sample = Sample.of(ds, design, self._offsets)
        n_classes = len(self._observations.classes)
        structure = self._structure(design, sample)
        levels = _offset_levels(sample) if self._offsets else np.zeros(n_classes - 1)
        # Two classes need one fit. With more, each is fitted against the rest, the base too.
        fitted = range(n_classes) if n_classes > 2 else [1]
        likelihoods = {k: self._likelihood(k, structure, sample, levels) for k in fitted}
        return Sampled(FittedData(ds, members), sample, structure, likelihoods, levels)

    def _joined(self, sampled: Sampled, fits: Fits) -> SpatialResults:
        """Return the multinomial logit that is nearest to the classes' fits against the rest."""
        members = sampled.data.members
        observations = self._observations
        to_raw = sampled.structure.scaling.to_raw()
        coverage = _coverage(fits)
        areas = self._unit_areas(fits, coverage)
        mixing = _to_multinomial(coverage, areas)
        params = mixing @ np.array([to_raw @ fit.coefficients for fit in fits.values()])
        params[:, 0] -= sampled.offset_levels
        has_effect = self._has_effect(sampled.sample, areas)
        effects = _calibrated_effects(areas, has_effect, params, sampled.sample)
        median_effect, effects = _centred(effects, has_effect)
        params[:, 0] += median_effect

        blocks = np.array([to_raw @ fit.covariance @ to_raw.T for fit in fits.values()])
        covariance = MixedCovariance(mixing, (blocks + blocks.swapaxes(1, 2)) / 2)
        estimate = Estimate(
            params=pd.Series(params.ravel(), parameter_index(observations, members.design)),
            covariance=covariance.matrix(),
            llf=sum(fit.value for fit in fits.values()),
            nobs=len(observations),
            cov_type="posterior",
            converged=all(fit.converged for fit in fits.values()),
            iterations=max(fit.iterations for fit in fits.values()),
            factors=covariance,
        )
        predictor = share_predictor(estimate.params, members, observations)
        predictor = replace(predictor, offset_levels=sampled.offset_levels[:, None])
        results = SpatialResults(estimate, predictor, sampled.data, self._profile)
        results.unit_effects = pd.DataFrame(
            effects, self._ds.indexes["unit_id"], observations.classes[1:]
        )
        gains = {k: fit.held_out.gain for k, fit in fits.items()}
        mean_gain = np.average(np.clip(list(gains.values()), 0, 1), weights=list(coverage.values()))
        results.unexplained = float(1 - mean_gain)
        results.layer_gain = self._by_class(gains)
        return results

    def _has_effect(self, sample: Sample, areas: NDArray) -> NDArray:
        """Whether each (unit, class) effect moves a sampled share, so that a figure tells of it."""
        has_land = areas.sum(1) > 0
        has_effect = np.broadcast_to(has_land[:, None], areas.shape)
        if not self._offsets:
            return has_effect
        in_sample = _contested_area(sample.offsets, sample.area, sample.unit, len(areas))
        return has_effect & (in_sample > 0)

    def _by_class(self, values: dict[int, float]) -> pd.Series:
        """Name values that are given by class number. Two classes share one fit."""
        classes = self._observations.classes
        listed = self._observations.listed
        found = [values.get(classes.index(name), values[1]) for name in listed]
        return pd.Series(found, pd.Index(listed, name="class"), float)

    @cached_property
    def _profile(self) -> Profile:
        return self._scan.profile(self._layers)

    def _sample(self, per_unit: int | None, seed: int) -> xr.Dataset:
        """Draw about `per_unit` members of each unit."""
        area = self._scan.unit_area
        if per_unit is None:
            even = _SAMPLE_SIZE / (area > 0).sum()
            per_unit = int(np.clip(even, _FEWEST_PER_UNIT, _MOST_PER_UNIT))
        if not per_unit >= _FEWEST_PER_UNIT:
            raise InputError(
                f"members_per_unit is {per_unit}, but must be {_FEWEST_PER_UNIT} or more."
            )
        return sample_members(self._ds, self._variables, area, per_unit, seed)

    def _structure(self, design: Design, sample: Sample) -> Structure:
        """What the classes' fits share: the terms' scales and penalties, and the neighbours."""
        weight = np.sqrt(sample.unit_area) * self._observations.covered
        mean, variance, within = sample.moments(weight / weight.sum())
        scaling, groups = _scaling_and_groups(design, mean, variance)
        within /= np.outer(scaling.scale, scaling.scale)
        return Structure(scaling, groups, within, *self._places)

    @cached_property
    def _places(self) -> tuple[NDArray, sparse.csc_array, NDArray]:
        """Each unit's place, the precision between places, and their order on the ground."""
        ids = self._ds.indexes["unit_id"]
        place = np.arange(len(ids))
        if ids.names[-1] == PERIOD:  # the years of one unit share a place
            place = pd.factorize(ids.get_level_values(0))[0]
        first = np.unique(place, return_index=True)[1]
        has_areas = "unit_area" in self._ds.coords
        widths = np.sqrt(self._ds["unit_area"].values[first]) / 1000 if has_areas else None
        centres = self._centres[first]
        return place, neighbour_precision(centres, widths), np.argsort(ground_order(centres))

    def _likelihood(
        self, k: int, structure: Structure, sample: Sample, offset_levels: NDArray
    ) -> ClassLikelihood:
        """The likelihood of class k against the rest, on the observations that tell of it."""
        observations = self._observations
        if self._weights is None:
            weights = np.sqrt(observations.units @ self._scan.unit_area)
        else:
            weights = observation_weights(self._weights, observations, self._ds.indexes["unit_id"])
        shares, portion = observations.of_class(k)
        used = portion * weights > 0
        if self._offsets:
            offsets = sample.offsets - offset_levels[:, None]
            sample = replace(sample, offsets=_against_rest(offsets, k, observations.mean_shares()))
        units = observations.units[used]
        weights = (weights * portion)[used]
        return ClassLikelihood.of(structure, sample, units, shares[used], weights)

    def _unit_areas(self, fits: Fits, coverage: dict[int, float]) -> NDArray:
        """The fitted (unit, class) areas. A base with few figures takes what the others leave."""
        shares = np.column_stack([fit.unit_shares for k, fit in fits.items() if k])
        base = (1 - shares.sum(1)).clip(1e-6)
        if 0 in fits:
            base += coverage[0] * (fits[0].unit_shares - base)
        shares = np.column_stack([base, shares])
        return shares / shares.sum(1, keepdims=True).clip(1e-300) * self._scan.unit_area[:, None]


def report_faults(results: SpatialResults) -> None:
    """Tell the user of a fit that did not converge, of weak terms, and of useless layers."""
    if not results.converged:
        warn("The spatial model did not quite converge. Use fewer layers.")
    report_weak_terms(results.within_unit_variation(), "The model shrinks its effect.")
    idle = results.layer_gain.index[results.layer_gain < _LEAST_GAIN]
    if len(idle) and results.predictor.design.variables:
        note(
            f"The layers add nothing to smoothing for {listing(idle)}, as judged on units left out "
            "of the fit. Look for layers that bear on where each is found, or use smaller units."
        )


def _coverage(fits: Fits) -> dict[int, float]:
    """How much of the table each class's fit has seen, beside the class that has seen most."""
    seen = {k: fit.weight for k, fit in fits.items()}
    return {k: total / max(seen.values()) if total else _UNSEEN for k, total in seen.items()}


def _to_multinomial(coverage: dict[int, float], areas: NDArray) -> NDArray:
    """The matrix from one-against-the-rest coefficients to the nearest multinomial ones.

    With the base there is one fit too many, and the class with the fewest figures gives way.
    """
    shares = areas / areas.sum(1, keepdims=True).clip(1e-300)
    # How much each pair of classes is found in the same units.
    pairs = (shares.T * np.sqrt(areas.sum(1))) @ shares + 1e-30
    np.fill_diagonal(pairs, 0)
    # Row k: how class k's log odds against the rest move with each class's index.
    slopes = (np.eye(len(pairs)) - pairs / pairs.sum(1, keepdims=True))[list(coverage), 1:]
    weight = np.sqrt(pairs.sum(1) / pairs.sum()).clip(1e-3)[list(coverage)]
    weight *= list(coverage.values())
    return np.linalg.pinv(weight[:, None] * slopes) * weight


def _offset_levels(sample: Sample) -> NDArray:
    """The log of each class's mean prior on its open land, to take out the prior's scale."""
    area = sample.area * (np.abs(sample.offsets) < -EXCLUDED / 2)
    levels = [
        special.logsumexp(row, b=weights / weights.sum()) if weights.any() else 0.0
        for row, weights in zip(sample.offsets, area, strict=True)
    ]
    return np.array(levels)


def _scaling_and_groups(design: Design, mean: NDArray, variance: NDArray) -> tuple[Scaling, Groups]:
    """The terms' scaling, and the groups of terms that share a penalty.

    A basis is scaled for its penalties already. A formula's terms each get one variance.
    """
    scaling = Scaling.unchecked(design.terms, mean, np.diag(variance))
    if isinstance(design, Basis):
        families = [family for family, _ in design.groups]
        sizes = [len(terms) for _, terms in design.groups]
        scale = np.ones(len(design.terms))
    else:
        sizes = design.term_widths()[1:]
        families = ["line" if size == 1 else "spline" for size in sizes]
        widths = np.repeat([1, *sizes], [1, *sizes])
        scale = np.where(design.is_dummy(), 1, scaling.scale * np.sqrt(widths))
    return replace(scaling, scale=scale), Groups.of(families, sizes)


def _against_rest(offsets: NDArray, k: int, mean_shares: NDArray) -> NDArray:
    """Turn offsets against the base into class k's offset against all other classes together."""
    offsets = np.pad(offsets, ((1, 0), (0, 0)))
    others = np.arange(len(mean_shares)) != k
    weights = mean_shares[others, None] / mean_shares[others].sum()
    return offsets[k : k + 1] - special.logsumexp(offsets[others], axis=0, b=weights)


def _contested_area(offsets: NDArray, area: NDArray, unit: NDArray, n_units: int) -> NDArray:
    """The (unit, class) m² from which neither the class nor all its rivals are excluded.

    `offsets` are (class, member) against the base, so where that is closed they are huge.
    """
    offsets = np.pad(offsets, ((1, 0), (0, 0)))
    is_open = offsets - offsets.max(0) > EXCLUDED / 2
    is_contested = is_open & (is_open.sum(0) > 1)
    return np.column_stack([np.bincount(unit, area * row, n_units) for row in is_contested])


def _calibrated_effects(
    areas: NDArray, has_effect: NDArray, coefficients: NDArray, sample: Sample
) -> NDArray:
    """The (unit, class) effects, the base's too, with which the multinomial gives these areas."""
    # An area that no effect can change is not sought, or the search would run away.
    wanted = areas.clip(1e-10 * areas.sum(1, keepdims=True)) * has_effect
    summing = partial(measure, sample.indexed(coefficients))
    start = np.zeros(areas.shape)
    effects, _ = balance(
        Targets.of_table(wanted), summing, start, last_step=0.05, max_iterations=12
    )
    return effects


def _centred(effects: NDArray, has_effect: NDArray) -> tuple[NDArray, NDArray]:
    """Return each class's median effect against the base, and the units' departures from it.

    Both arguments are (unit, class), with the base. Where a class has no effect, it departs by 0.
    """
    has_base = has_effect[:, :1]
    is_known = has_effect[:, 1:]
    relative = against_base(effects).clip(-_MOST_EFFECT, _MOST_EFFECT)
    median = np.ma.median(np.ma.array(relative, mask=~(is_known & has_base)), axis=0).filled(0)
    # Where the base is closed, only the differences between the other classes are known.
    among_others = (effects[:, 1:] - median) * is_known
    among_others -= (among_others.sum(1) / is_known.sum(1).clip(1))[:, None]
    among_others = among_others.clip(-_MOST_EFFECT, _MOST_EFFECT)
    departures = np.where(has_base, relative - median, among_others)
    return median, np.where(is_known, departures, 0)

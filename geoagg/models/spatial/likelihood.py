"""The spatial model's objective for one class against the rest, with its score and Hessian.

Member i of unit j has the share G_i = logistic(x_i'b + u_j), where x'b is f(layers). H_j is the
mean of G over the unit, weighted by area, and y_j is the published share. With θ = (b, u):

    objective   L = Σ_j w_j [y_j log H_j + (1 - y_j) log(1 - H_j)] - b'Pb / 2 - λ u'Qu / 2
    score       Σ_j w_j (y_j - H_j) ∂H_j / V_j - (Pb, λQu),  with V = H (1 - H)
    Hessian     -Σ_j w_j ∂H_j ∂H_j' / V_j - diag(P, λQ),  in expectation

u'Qu sums the squared differences between neighbours. P is a ridge on each group of terms, plus a
multiple of the terms' covariance inside units. L is reported less the value of a perfect fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

from geoagg.estimation.scaling import Scaling
from geoagg.members import EXCLUDED
from geoagg.models.spatial.penalties import Groups, Reduced, WorkingModel
from geoagg.models.spatial.saddle_point import SaddlePoint
from geoagg.models.spatial.sample import Sample


@dataclass(frozen=True)
class Structure:
    """What the classes' fits share."""

    scaling: Scaling
    groups: Groups
    within: NDArray  # the standardised terms' covariance inside units
    place: NDArray  # of each unit; the years of one county share a place
    precision: sparse.csc_array  # Q, between places
    rank: NDArray  # of each place, in an order that the ground alone decides


@dataclass(frozen=True)
class Linearised:
    """L without its penalties at a point, and the working model there."""

    point: NDArray
    value: float
    model: WorkingModel
    shares: NDArray  # y
    fitted: NDArray  # H
    rest: NDArray  # 1 - H
    root: NDArray  # √(w / V)

    def shares_given(self, residuals: NDArray) -> NDArray:
        """The shares that leave these residuals of the working response, through the log odds."""
        step = (self.shares - self.fitted - residuals / self.root) / (self.fitted * self.rest)
        return special.expit(np.log(self.fitted / self.rest) + step)


@dataclass(frozen=True)
class Scoring:
    """L at a point, and the Fisher scoring step from there."""

    value: float
    linearised: Linearised
    smoothing: float
    penalty: NDArray

    @property
    def model(self) -> WorkingModel:
        return self.linearised.model

    @cached_property
    def reduced(self) -> Reduced:
        return Reduced(self.model, self.smoothing)

    def step(self, damping: float) -> NDArray:
        """The Fisher scoring step. It always points uphill, so damping need only shorten it."""
        b = self.reduced.coefficients(self.penalty)
        full = np.r_[b, self.reduced.effects(b)] - self.linearised.point
        return full / np.sqrt(1 + 3e6 * damping)


@dataclass(frozen=True)
class ClassLikelihood:
    """One class's objective L, in θ: the standardised coefficients, then the places' effects."""

    structure: Structure
    sample: Sample
    units: sparse.csr_array  # (observation, unit) of ones
    shares: NDArray
    weights: NDArray
    system: SaddlePoint

    @classmethod
    def of(
        cls,
        structure: Structure,
        sample: Sample,
        units: sparse.csr_array,
        shares: NDArray,
        weights: NDArray,
    ) -> Self:
        system = SaddlePoint(structure.precision, _by_place(units, units.data, structure))
        return cls(structure, sample, units, shares, weights, system)

    def scoring(self, here: Linearised, smoothing: float, penalty: NDArray) -> Scoring:
        """Subtract the penalties from L at a linearised point, ready for a scoring step."""
        b, u = np.split(here.point, [len(penalty)])
        cost = b @ penalty @ b + smoothing * u @ (self.structure.precision @ u)
        return Scoring(here.value - cost / 2, here, smoothing, penalty)

    def linearise(self, point: NDArray) -> Linearised:
        """Evaluate L without penalties at a point, and build the working linear model there.

        With (X, Z) = √(w / V) ∂H, a scoring step is that model's least squares.
        """
        unit_areas, by_term = self._sums(point)
        areas = self.units @ unit_areas
        scaling = self.structure.scaling
        total = areas.sum(1)
        rest, fitted = (areas / total[:, None]).clip(1e-30).T
        weights = self.weights / self.weights.mean() / (self._mean_share * (1 - self._mean_share))
        # V has a floor, or a unit whose figure cannot be reached would outweigh all others.
        root = np.sqrt(weights / np.maximum(fitted * rest, 1e-3 * np.abs(self.shares - fitted)))
        per_area = root / total
        units = self.units
        terms = units @ by_term
        terms = (terms - terms[:, :1] * scaling.center) * (per_area[:, None] / scaling.scale)
        slopes = per_area.repeat(np.diff(units.indptr)) * by_term[units.indices, 0]
        effects = _by_place(units, slopes, self.structure)
        b, u = np.split(point, [terms.shape[1]])
        response = root * (self.shares - fitted) + terms @ b + effects @ u
        loss = special.rel_entr(self.shares, fitted) + special.rel_entr(1 - self.shares, rest)
        model = WorkingModel(terms, effects, response, self.system)
        return Linearised(point, -weights @ loss, model, self.shares, fitted, rest, root)

    def given(self, b: NDArray) -> Self:
        """The likelihood of the intercept and the effects alone, with the slopes of `b`."""
        raw = self.structure.scaling.to_raw() @ np.r_[0, b[1:]]
        sample = self.sample
        offsets = sample.index(raw[None]) if raw.any() else sample.offsets
        sample = replace(sample, terms=np.ones_like(sample.terms[:, :1]), offsets=offsets)
        structure = replace(self.structure, scaling=Scaling.none(1), within=np.zeros((1, 1)))
        return replace(self, structure=structure, sample=sample)

    @property
    def is_informative(self) -> bool:
        """Whether there are at least three figures, and they are not all the same."""
        return len(self.shares) >= 3 and bool(np.ptp(self.shares))

    @cached_property
    def rank(self) -> NDArray:
        """Each observation's place in the order on the ground. A pool takes its units' first."""
        by_unit = self.structure.rank[self.structure.place]
        return np.minimum.reduceat(by_unit[self.units.indices], self.units.indptr[:-1])

    def start(self) -> NDArray:
        """A starting point with no effect of the layers, and each place near its own figure."""
        level = special.logit(self._mean_share)
        touched = (self.units @ self._unit_places).T
        departure = special.logit(0.9 * self.shares + 0.1 * self._mean_share) - level
        effects = touched @ departure / touched.sum(1).clip(1)
        offsets = self.sample.offsets[np.abs(self.sample.offsets) < -EXCLUDED / 2]
        level -= np.median(offsets) if len(offsets) else 0
        return np.r_[level, np.zeros(len(self.structure.within) - 1), effects]

    def unit_shares(self, point: NDArray) -> NDArray:
        """Each unit's fitted share of the class at a point."""
        area = self._sums(point)[0]
        return area[:, 1] / area.sum(1).clip(1e-300)

    @cached_property
    def _mean_share(self) -> float:
        mean = self.shares.mean() if len(self.shares) else 0.5
        return float(np.clip(mean, 1e-9, 1 - 1e-9))

    @cached_property
    def _unit_places(self) -> sparse.csr_array:
        """The (unit, place) matrix with a one at each unit's place."""
        place = self.structure.place
        return sparse.csr_array((np.ones(len(place)), (np.arange(len(place)), place)))

    def _sums(self, point: NDArray) -> tuple[NDArray, NDArray]:
        """`Sample.sums` at a point: the (unit, 2) areas and their (unit, term) slopes."""
        b, u = np.split(point, [len(self.structure.within)])
        return self.sample.sums(self.structure.scaling.to_raw() @ b, u[self.structure.place])


def _by_place(units: sparse.csr_array, values: NDArray, structure: Structure) -> sparse.csr_array:
    """An (observation, place) matrix of `values`, one for each entry of (observation, unit)."""
    entries = values, structure.place[units.indices], units.indptr
    return sparse.csr_array(entries, (units.shape[0], len(structure.rank)))

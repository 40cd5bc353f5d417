"""Random surfaces that vary between units as a class's residuals do.

Nothing published shows how residuals vary inside a unit. They are taken to be one continuous
surface, whose smoothness, range and size are read off how each unit differs from its neighbours.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse, special
from scipy.spatial import KDTree

from geoagg.maps.lattice import Lattice
from geoagg.maps.uncertainty.evidence import ClassEvidence, log_odds

# Candidate Matérn covariances, as (smoothness, range in unit widths).
_CANDIDATES = list(product((0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.5), (0.5, 1.0, 2.0, 8.0)))
_NEAR = 7
_FAR = 30  # counts of neighbours
_TRIALS = 8
_SAMPLING_VARIANCE = 0.15  # of the log spreads that are compared, times the number of units
_NUGGET = 0.05  # in distances to a near neighbour; it lets units share a centre
_OUTLIER = 4.0  # times the mean absolute error; a greater one counts as so much
# Errors in the log odds go as p (1 - p) to such a power: 0 if it is their natural scale, and
# -1/2 if a class comes in clumps of one size.
_POWERS = np.linspace(-0.5, 0, 51)


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The candidate surfaces on a lattice."""

    lattice: Lattice
    mean: sparse.csr_array  # takes a surface's mean in each unit

    def simulate(self, residuals: NDArray, draws: int, random: np.random.Generator) -> NDArray:
        """(draw, flat cell) surfaces of any size, as rough as `residuals`, which may be NaN."""
        spectra, trials = self._candidates
        places = np.column_stack(np.divmod(np.arange(self.lattice.size), self.lattice.shape[1]))
        weights = _weights(residuals, trials, self.mean @ (places / self.lattice.unit_width))
        white = random.standard_normal((draws, *self.lattice.shape), np.float32)
        return _filtered(white, np.tensordot(weights, spectra, 1))

    @cached_property
    def _candidates(self) -> tuple[list[NDArray], list[NDArray]]:
        spectra = [_spectrum(self.lattice, *matern) for matern in _CANDIDATES]
        shape = _TRIALS, *self.lattice.shape
        white = np.random.default_rng(1).standard_normal(shape, np.float32)
        return spectra, [self.mean @ _filtered(white, spectrum).T for spectrum in spectra]


@dataclass(frozen=True, eq=False)
class Surprise:
    """How far each unit's residual is from what the other units' would lead one to expect."""

    expectation: sparse.csr_array  # (unit, unit): from residuals to those expected
    size: NDArray  # by unit, in log odds
    known: NDArray  # the units on which that was measured

    @classmethod
    def of(cls, evidence: ClassEvidence, from_neighbours: bool) -> Self:
        """With too few figures, units are taken to differ from their neighbours by 1."""
        n_units = len(evidence.land)
        known = np.isfinite(evidence.residuals)
        nothing = sparse.csr_array((n_units, n_units))
        if not evidence.is_enough:
            known = evidence.land > 0
            near = _kriging(evidence.places, known) if known.sum() > 1 else nothing
            return cls(near, np.ones(n_units), known)
        expectation = _kriging(evidence.places, known) if from_neighbours else nothing
        expected = expectation @ np.nan_to_num(evidence.residuals)
        errors = np.abs(evidence.residuals - expected)[known] + 1e-9
        # A unit's own figure would not do here: a low one is a large error and a small share.
        levels = _level(evidence.by_layers + expected)[known]
        centred = levels - levels.mean()
        scales = np.mean(errors * np.exp(-np.outer(_POWERS, centred)), axis=1)
        power = special.softmax(-len(errors) * np.log(scales)) @ _POWERS  # under Laplace's law
        errors *= np.exp(-power * centred)
        size = np.sqrt(np.mean(np.minimum(errors, _OUTLIER * errors.mean()) ** 2))
        level = _level(log_odds(evidence.share)).clip(levels.min(), levels.max()) - levels.mean()
        return cls(expectation, evidence.optimism * size * np.exp(power * level), known)

    def in_(self, values: NDArray) -> NDArray:
        """The surprise in (unit, draw) values."""
        return values - self.expectation @ values

    def optimism(self, shifts: NDArray) -> float:
        """Coefficients that err by these (unit, draw) shifts have also fitted as much noise."""
        ratios = np.mean(self.in_(shifts) ** 2, axis=1) / self.size**2
        return float(np.sqrt(1 + 2 * min(np.mean(ratios[self.known]), 1)))

    def factors(self, means: NDArray) -> NDArray:
        """By unit, what gives surfaces with these (unit, draw) means surprises of the real size."""
        return self.size / np.sqrt(np.mean(self.in_(means)[self.known] ** 2)).clip(1e-30)


def _level(odds: NDArray) -> NDArray:
    """log p (1 - p)."""
    return special.log_expit(odds) + special.log_expit(-odds)


def _kriging(places: NDArray, known: NDArray) -> sparse.csr_array:
    """Ordinary kriging of each unit from the nearest known others, with a linear variogram."""
    sources = np.flatnonzero(known)
    units = np.arange(len(places))
    count = min(2 * _NEAR, len(sources) - 1)
    near = sources[KDTree(places[sources]).query(places, count + 1)[1]]
    others_first = np.argsort(near == units[:, None], axis=1, kind="stable")
    near = np.take_along_axis(near, others_first, axis=1)[:, :count]
    offsets = places[near] - places[:, None]
    offsets /= np.linalg.norm(offsets, axis=2).mean(1).clip(1e-9)[:, None, None]
    system = np.ones((len(places), count + 1, count + 1))
    for i in range(count):
        system[:, i, :count] = np.linalg.norm(offsets - offsets[:, [i]], axis=2) + _NUGGET
    system *= 1 - np.eye(count + 1)
    target = np.c_[np.linalg.norm(offsets, axis=2) + _NUGGET, np.ones(len(places))]
    weights = np.linalg.solve(system, target[..., None])[:, :count, 0]
    entries = weights.ravel(), (units.repeat(count), near.ravel())
    return sparse.csr_array(entries, (len(places),) * 2)


def _weights(values: NDArray, trials: list[NDArray], centres: NDArray) -> NDArray:
    """Each candidate's weight, by how nearly its trials vary between units as `values` do."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) < 3:
        return np.eye(len(trials))[_CANDIDATES.index((0.5, 2.0))]
    others = KDTree(centres[known]).query(centres[known], min(_FAR + 1, len(known)))[1][:, 1:]
    offsets = centres[known][others[:, :_NEAR]] - centres[known][:, None]
    plane = np.linalg.pinv(np.dstack([np.ones(offsets.shape[:2]), offsets]), rtol=0.05)[:, 0]
    plane /= plane.sum(1, keepdims=True)

    def spreads(sample: NDArray) -> NDArray:
        """Log mean distances from a plane through near neighbours, from them, and from far ones.

        Absolute differences are used, which a few outliers sway less than squares.
        """
        differences = sample[known][others] - sample[known][:, None]
        off_plane = np.einsum("un,un...->u...", plane, differences[:, :_NEAR])
        parts = off_plane, differences[:, :_NEAR], differences
        return np.log([np.abs(part).mean() + 1e-12 for part in parts])

    simulated = np.array([spreads(trial) for trial in trials])
    misfit = (spreads(values) - simulated).var(axis=1)
    plausibility = special.softmax(-len(known) * misfit / (2 * _SAMPLING_VARIANCE))
    return plausibility * np.exp(2 * (simulated[:, 0].min() - simulated[:, 0]))


def _spectrum(lattice: Lattice, smoothness: float, range_: float) -> NDArray:
    """A Matérn surface's variance at each frequency. Its mean is zero."""
    down, across = (
        np.pi * np.arange(size) / size * width
        for size, width in zip(lattice.shape, lattice.unit_width, strict=True)
    )
    spectrum = (down[:, None] ** 2 + across**2 + range_**-2) ** -(1 + smoothness)
    spectrum[0, 0] = 0
    return spectrum


def _filtered(white: NDArray, spectrum: NDArray) -> NDArray:
    """Give white noise a spectrum. A cosine transform does not wrap around the edges."""
    amplitudes = white * np.sqrt(spectrum, dtype=np.float32)
    return fft.idctn(amplitudes, axes=(1, 2), norm="ortho").reshape(len(white), -1)

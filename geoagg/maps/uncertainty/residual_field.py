"""Random surfaces that vary between units as a class's residuals do.

Nothing published shows how residuals vary inside a unit. They are taken to be one continuous
Gaussian surface, whose covariance is a mix of Matérn covariances (Stein). One of smoothness v and
range r has, at frequency w, the spectral density

    (|w|² + 1 / r²) ^ -(1 + v)

Surfaces are simulated by giving white noise that spectrum. The mix favours the candidates whose
unit means differ between neighbours as the residuals do. The surface's size comes from the errors
of ordinary kriging (Chilès and Delfiner), as each unit's residual is predicted from the others'.

Stein (1999), "Interpolation of Spatial Data: Some Theory for Kriging", Springer.
Chilès and Delfiner (1999), "Geostatistics: Modeling Spatial Uncertainty", Wiley.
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
_DEFAULT_CANDIDATE = 0.5, 2.0  # where there are too few residuals to choose by
_NEAR_NEIGHBOURS = 7
_FAR_NEIGHBOURS = 30
_TRIALS = 8  # surfaces simulated from each candidate, to compare with the residuals
_SAMPLING_VARIANCE = 0.15  # of the log roughness that is compared, times the number of units
_NUGGET = 0.05  # in distances to a near neighbour; it lets units share a centre
_OUTLIER = 4.0  # times the mean absolute error; a greater one counts as so much
# Errors in the log odds go as p (1 - p) to such a power: 0 if it is their natural scale, and
# -1/2 if a class comes in clumps of one size.
_POWERS = np.linspace(-0.5, 0, 51)


@dataclass(frozen=True, eq=False)
class Surfaces:
    """A source of random surfaces on a lattice."""

    lattice: Lattice
    unit_means: sparse.csr_array  # (unit, lattice cell): takes a surface's mean in each unit

    def simulate(self, residuals: NDArray, draws: int, random: np.random.Generator) -> NDArray:
        """Return (draw, lattice cell) surfaces as rough as `residuals`, but of arbitrary size.

        `residuals` are by unit, and may be NaN.
        """
        lattice = self.lattice
        spectra, trials = self._candidates
        cells = np.column_stack(np.divmod(np.arange(lattice.size), lattice.shape[1]))
        centres = self.unit_means @ (cells / lattice.unit_width)
        weights = _candidate_weights(residuals, trials, centres)
        white = random.standard_normal((draws, *lattice.shape), np.float32)
        return _filtered(white, np.tensordot(weights, spectra, 1))

    @cached_property
    def _candidates(self) -> tuple[list[NDArray], list[NDArray]]:
        """Each candidate's spectrum, and the (unit, trial) means of a few of its surfaces."""
        spectra = [_spectrum(self.lattice, *matern) for matern in _CANDIDATES]
        shape = _TRIALS, *self.lattice.shape
        white = np.random.default_rng(1).standard_normal(shape, np.float32)
        trials = [self.unit_means @ _filtered(white, spectrum).T for spectrum in spectra]
        return spectra, trials


@dataclass(frozen=True, eq=False)
class Surprise:
    """How far each unit's residual is from what the other units' would lead one to expect."""

    expectation: sparse.csr_array  # (unit, unit): from residuals to those expected
    size: NDArray  # the typical surprise in each unit, in log odds
    known: NDArray  # whether each unit was among those on which that was measured

    @classmethod
    def of(cls, evidence: ClassEvidence, from_neighbours: bool) -> Self:
        """Measure the surprise against kriging `from_neighbours`, or else against a residual of 0.

        With too few figures, units are taken to differ from their neighbours by 1.
        """
        n_units = len(evidence.land)
        zero = sparse.csr_array((n_units, n_units))
        if not evidence.is_enough:
            known = evidence.land > 0
            expectation = _kriging(evidence.places, known) if known.sum() > 1 else zero
            return cls(expectation, np.ones(n_units), known)
        known = np.isfinite(evidence.residuals)
        expectation = _kriging(evidence.places, known) if from_neighbours else zero
        expected = expectation @ np.nan_to_num(evidence.residuals)
        return cls(expectation, _typical_surprise(evidence, expected, known), known)

    def within(self, values: NDArray) -> NDArray:
        """The surprise in (unit, draw) values: each less what the other units' predict."""
        return values - self.expectation @ values

    def optimism(self, shifts: NDArray) -> float:
        """The optimism of residuals from coefficients whose errors make these (unit, draw) shifts.

        Such coefficients add that error in a new unit, and took as much noise out of a fitted one.
        """
        ratios = np.mean(self.within(shifts) ** 2, axis=1) / self.size**2
        return float(np.sqrt(1 + 2 * min(np.mean(ratios[self.known]), 1)))

    def factors(self, means: NDArray) -> NDArray:
        """Each unit's factor that gives surfaces of these (unit, draw) means the real surprise."""
        simulated = np.sqrt(np.mean(self.within(means)[self.known] ** 2))
        return self.size / simulated.clip(1e-30)


def _typical_surprise(evidence: ClassEvidence, expected: NDArray, known: NDArray) -> NDArray:
    """Each unit's typical gap between its residual and `expected`, as a power of p (1 - p)."""
    errors = np.abs(evidence.residuals - expected)[known] + 1e-9
    # A unit's own figure would not do for p here: a low one is a large error and a small share.
    log_variances = _log_variance(evidence.by_layers + expected)[known]
    centred = log_variances - log_variances.mean()
    scales = np.mean(errors * np.exp(-np.outer(_POWERS, centred)), axis=1)
    # The posterior mean of the power, if the errors have Laplace's distribution.
    power = special.softmax(-len(errors) * np.log(scales)) @ _POWERS
    errors *= np.exp(-power * centred)
    size = np.sqrt(np.mean(np.minimum(errors, _OUTLIER * errors.mean()) ** 2))
    mapped = _log_variance(log_odds(evidence.share))
    mapped = mapped.clip(log_variances.min(), log_variances.max())
    return evidence.optimism * size * np.exp(power * (mapped - log_variances.mean()))


def _log_variance(odds: NDArray) -> NDArray:
    """log p (1 - p), of the share p that has these log odds."""
    return special.log_expit(odds) + special.log_expit(-odds)


def _kriging(places: NDArray, known: NDArray) -> sparse.csr_array:
    """The (unit, unit) weights that predict each unit from the nearest other `known` ones.

    They are those of ordinary kriging, with a linear variogram.
    """
    sources = np.flatnonzero(known)
    units = np.arange(len(places))
    count = min(2 * _NEAR_NEIGHBOURS, len(sources) - 1)
    near = sources[KDTree(places[sources]).query(places, count + 1)[1]]
    others_first = np.argsort(near == units[:, None], axis=1, kind="stable")
    near = np.take_along_axis(near, others_first, axis=1)[:, :count]
    offsets = places[near] - places[:, None]
    offsets /= np.linalg.norm(offsets, axis=2).mean(1).clip(1e-9)[:, None, None]

    # The last row and column make the weights sum to 1.
    system = np.ones((len(places), count + 1, count + 1))
    for i in range(count):
        system[:, i, :count] = np.linalg.norm(offsets - offsets[:, [i]], axis=2) + _NUGGET
    system *= 1 - np.eye(count + 1)
    target = np.c_[np.linalg.norm(offsets, axis=2) + _NUGGET, np.ones(len(places))]
    weights = np.linalg.solve(system, target[..., None])[:, :count, 0]
    entries = weights.ravel(), (units.repeat(count), near.ravel())
    return sparse.csr_array(entries, (len(places),) * 2)


def _candidate_weights(residuals: NDArray, trials: list[NDArray], centres: NDArray) -> NDArray:
    """Each candidate's weight, by how nearly its trials vary between units as `residuals` do."""
    known = np.flatnonzero(np.isfinite(residuals))
    if len(known) < 3:
        return np.eye(len(trials))[_CANDIDATES.index(_DEFAULT_CANDIDATE)]
    centres = centres[known]
    others = KDTree(centres).query(centres, min(_FAR_NEIGHBOURS + 1, len(known)))[1][:, 1:]
    offsets = centres[others[:, :_NEAR_NEIGHBOURS]] - centres[:, None]
    # Weights that give the height, at each unit, of a plane through its near neighbours.
    plane = np.linalg.pinv(np.dstack([np.ones(offsets.shape[:2]), offsets]), rtol=0.05)[:, 0]
    plane /= plane.sum(1, keepdims=True)

    def roughness(values: NDArray) -> NDArray:
        """The log of the mean gap to that plane, to near neighbours, and to far ones too."""
        to_all = values[known][others] - values[known][:, None]
        to_near = to_all[:, :_NEAR_NEIGHBOURS]
        to_plane = np.einsum("un,un...->u...", plane, to_near)
        # A few outliers sway absolute differences less than squares.
        return np.log([np.abs(gaps).mean() + 1e-12 for gaps in (to_plane, to_near, to_all)])

    simulated = np.array([roughness(trial) for trial in trials])
    misfit = (roughness(residuals) - simulated).var(axis=1)  # a variance ignores the size
    plausibility = special.softmax(-len(known) * misfit / (2 * _SAMPLING_VARIANCE))
    # The spectra differ in size, so each is scaled to the same gap to the plane.
    return plausibility * np.exp(2 * (simulated[:, 0].min() - simulated[:, 0]))


def _spectrum(lattice: Lattice, smoothness: float, range_: float) -> NDArray:
    """A Matérn surface's variance at each of the lattice's frequencies. Its mean is zero."""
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

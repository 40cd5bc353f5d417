"""The errors of a map's expected shares, by conditional simulation.

A draw adds three things to each class's log odds against all others: an error in the coefficients,
a surface for what the layers miss, and a mix of the components' departures from their mean. It is
then conditioned on the figures: calibrated as the map was, so that it keeps every published total.
A unit without a figure keeps only the change that its neighbours do not give away.

Draws are taken to first order. So calibrating one needs no search, and one pass carries them all.

Journel (1974), "Geostatistics for conditional simulation of ore bodies", Economic Geology 69,
673-687.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from geoagg.estimation.chunks import Chunks, Columns, Rows
from geoagg.maps.adjusted_index import IndexedMembers, MeanPredictor, map_arrays
from geoagg.maps.lattice import Extent, Field, Lattice
from geoagg.maps.smoothing import LinearSmoother
from geoagg.maps.uncertainty.bounds import ZonePieces, greatest_error, interval
from geoagg.maps.uncertainty.evidence import Evidence, has_covariance
from geoagg.maps.uncertainty.residual_field import Surfaces, Surprise
from geoagg.models.shares.results import ShareResults
from geoagg.progress import advance

_FEWEST_DRAWS = 20
_MOST_DRAWS = 100
_LATTICE_PER_UNIT = 4
_LATTICE_VALUES = 2**25
_BATCH_VALUES = 2**22
_LEAST_RESPONSE = 0.2  # of a unit's log odds to its members'; less would make the surface absurd
_SIZE_BLUR = 0.5  # in unit widths; a surface's size passes from one unit's to the next over this


@dataclass(frozen=True, eq=False)
class UnitErrors:
    """What the draws of one class come to by unit."""

    changes: NDArray  # (unit, draw), in area
    optimism: float  # the size of a new unit's residual, over that of a fitted one


@dataclass(frozen=True, eq=False)
class Draws:
    """Simulated errors in the log odds of the listed classes, which any chunk can evaluate."""

    predictor: MeanPredictor
    coefficients: list[NDArray]  # (class, draw, term) for each component, which has some draws
    mixing: NDArray  # (draw, component) weights of their departures from the mean
    most: NDArray  # (unit, class): the greatest area that the figures allow
    offsets: NDArray  # (unit, flat class and draw)
    field: Field | None = None  # with a row for each class and draw

    @classmethod
    def of(
        cls,
        fits: Sequence[ShareResults],
        ds: xr.Dataset,
        predictor: MeanPredictor,
        evidence: Evidence,
    ) -> tuple[Self, list[UnitErrors]]:
        """Simulate a map's errors. Returns the draws, and each listed class's sums by unit."""
        advance("Simulating errors")
        random = np.random.default_rng(0)
        listed = predictor.first.model.listed
        chunks = Chunks.of(map_arrays(ds, predictor.first.model))
        slopes = evidence.slopes[:, listed, None]

        draws = cls._of_fits(fits, predictor, evidence, random)
        shifts = chunks.reduce(_change_by_unit, draws)
        shifts /= slopes.clip(1e-300)

        simulator = _Simulator(ds, predictor, evidence, len(draws.mixing))
        fields = []
        optimisms = []
        changes = np.empty(shifts.shape)
        for i, k in enumerate(listed):
            local = Surprise.of(evidence.classes[i], from_neighbours=True)
            field, changes[:, i] = simulator.simulate(i, k, local, shifts[:, i], random)
            fields.append(field)
            optimisms.append(local.optimism(shifts[:, i]))
        if simulator.surfaces:
            draws = replace(draws, field=simulator.surfaces.lattice.field(np.concatenate(fields)))

        # Offsets make up the difference between each unit's change so far and the one it is due.
        changes = _keeping_figures(changes, evidence, listed)
        offsets = (changes - chunks.reduce(_change_by_unit, draws)) / slopes.clip(1e-300)
        offsets *= slopes > 0
        draws = replace(draws, offsets=offsets.reshape(len(offsets), -1))
        by_class = changes.swapaxes(0, 1).astype(np.float32)
        return draws, list(map(UnitErrors, by_class, optimisms))

    @classmethod
    def _of_fits(
        cls,
        fits: Sequence[ShareResults],
        predictor: MeanPredictor,
        evidence: Evidence,
        random: np.random.Generator,
    ) -> Self:
        """Draws of the coefficients and of the components' mix alone, not yet calibrated."""
        listed = predictor.first.model.listed
        n_units = len(evidence.land)
        affordable = _LATTICE_VALUES // (_LATTICE_PER_UNIT * n_units * len(listed))
        n_draws = int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))
        # Each component supplies the coefficients of as many draws as its weight earns.
        weights = np.array(predictor.weights)
        counts = np.diff(np.round(n_draws * np.r_[0, weights.cumsum()])).astype(int)
        to_log_odds = _against_rest(evidence)[listed]
        coefficients = [
            np.tensordot(to_log_odds, _coefficient_draws(fit, count, random), 1)
            for fit, count in zip(fits, counts, strict=True)
        ]
        mixing = _white_noise(len(weights), n_draws, random).T * np.sqrt(weights)
        offsets = np.zeros((n_units, n_draws * len(listed)))
        return cls(predictor, coefficients, mixing, evidence.bounds.most[:, listed], offsets)

    def batches(self, columns: Columns) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """Evaluate the draws on a chunk's mapped members, a batch at a time.

        Yields the members' rows in the chunk, their (component, class, member) shares, and the
        (listed class, draw, member) changes in the map's shares.
        """
        listed = self.predictor.first.model.listed
        components = self.predictor.parts
        for rows, batch in self._mapped_members(columns):
            by_component = np.array([component.shares(batch) for component in components])
            shares = self.predictor.mean(by_component)[listed]
            change = self._shifts(batch) * (shares * (1 - shares))[:, None]
            if len(components) > 1:
                change += self.mixing @ (by_component[:, listed] - shares).swapaxes(0, 1)
            yield rows, by_component, change

    def _mapped_members(self, columns: Columns) -> Iterator[tuple[NDArray, Columns]]:
        """Yield the rows and columns of the mapped members, in batches whose draws fit memory."""
        mapped = np.flatnonzero(~np.isnan(self.predictor.first.shares(columns)[0]))
        widest = max(self.offsets.shape[1], *(each.shape[2] for each in self.coefficients))
        size = max(_BATCH_VALUES // widest, 256)
        for start in range(0, len(mapped), size):
            rows = mapped[start : start + size]
            yield rows, {name: values[rows] for name, values in columns.items()}

    def _shifts(self, batch: Columns) -> NDArray:
        """The changes in the log odds, with shape (listed class, draw, member)."""
        n_members = len(batch["unit"])
        by_component = [
            coefficients @ component.model.design.matrix(batch, n_members)
            for coefficients, component in zip(self.coefficients, self.predictor.parts, strict=True)
        ]
        shifts = np.concatenate(by_component, axis=1).reshape(-1, n_members)
        shifts += self.offsets[batch["unit"]].T
        if self.field:
            self.field.add_to(shifts, batch["cell"])
        return shifts.reshape(-1, len(self.mixing), n_members)


class _Simulator:
    """Simulates what the layers miss. Members that are not pixels get no surface."""

    def __init__(
        self, ds: xr.Dataset, predictor: MeanPredictor, evidence: Evidence, n_draws: int
    ) -> None:
        first = predictor.first
        self._evidence = evidence
        self._is_smooth = first.adjustment.field is not None
        self.surfaces = None
        if "cell" in ds:
            most_cells = _LATTICE_VALUES // (n_draws * len(evidence.classes))
            lattice = Lattice.over(Extent.of(ds), _LATTICE_PER_UNIT, most_cells)
            patches = IndexedMembers(first.model, ds).patches(lattice, first.adjustment)
            self._area = patches.area_matrix(len(evidence.land), lattice)
            unit_means = sparse.diags_array(1 / self._area.sum(1).clip(1e-300)) @ self._area
            self.surfaces = Surfaces(lattice, unit_means)

    def simulate(
        self, i: int, k: int, local: Surprise, shifts: NDArray, random: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """Return one class's (draw, lattice cell) field, and its (unit, draw) changes in area.

        The class is number i of those listed, and k of all. `shifts` are the (unit, draw) changes
        that the coefficients make to its log odds. The changes are those of units without figures.
        """
        evidence = self._evidence.classes[i]
        slopes = self._evidence.slopes[:, k]
        # The slopes that the units would have if each had one share throughout.
        uniform_slopes = evidence.land * evidence.share * (1 - evidence.share)
        if self.surfaces:
            field = self.surfaces.simulate(evidence.residuals, shifts.shape[1], random)
            means = self.surfaces.unit_means @ field.T
            response = (slopes / uniform_slopes.clip(1e-300)).clip(_LEAST_RESPONSE, 1)
            field = self._inside_units(field, local.factors(means) / response, shifts, slopes)
        else:
            field = np.empty(0)
            means = random.standard_normal(shifts.shape)
        surprise = local
        if not self._evidence.follows_neighbours:
            surprise = Surprise.of(evidence, from_neighbours=False)
        by_surface = (uniform_slopes * surprise.factors(means))[:, None] * surprise.within(means)
        by_coefficients = slopes[:, None] * surprise.within(shifts)
        return field, by_surface + by_coefficients

    def _inside_units(
        self, field: NDArray, factors: NDArray, shifts: NDArray, slopes: NDArray
    ) -> NDArray:
        """Scale the field by each unit's factor, and take out what smooth calibration would."""
        assert self.surfaces
        responds = slopes > 0
        if not (self._is_smooth and responds.any()):
            # One size for all, or the field's level would turn into slopes where sizes meet.
            return field * np.float32(slopes @ factors / slopes.sum().clip(1e-300))
        area = self._area.T @ sparse.diags_array(1.0 * responds)
        smoother = LinearSmoother(self.surfaces.lattice, area, self.surfaces.unit_means)
        # The field is scaled last, so the shifts are brought to its present scale.
        smoother.smooth(field, (shifts - shifts[responds].mean(0)) / factors[:, None])
        size = np.exp(smoother.local_mean(np.log(factors)[:, None], _SIZE_BLUR))
        return (field * size).astype(np.float32)


def intervals_of_chunk(columns: Columns, draws: Draws, reach: float) -> NDArray:
    """Each member's standard error, and its interval of `reach` errors to either side.

    The shape is (member, [error, lower, upper], listed class).
    """
    listed = draws.predictor.first.model.listed
    result = np.full((len(columns["unit"]), 3, len(listed)), np.nan)
    for rows, by_component, change in draws.batches(columns):
        shares = draws.predictor.mean(by_component)[listed]
        error = np.sqrt(np.einsum("kdn,kdn->kn", change, change) / change.shape[1])
        error, lower, upper = interval(shares, error, 0, 1, reach)
        # Draws are linear, so they may give a member more than all that its unit can hold.
        ceiling = draws.most[columns["unit"][rows]].T / columns["area"][rows]
        ceiling = ceiling.clip(shares, 1)
        error = np.minimum(error, greatest_error(shares, 0, ceiling))
        upper = np.minimum(upper, ceiling)
        result[rows] = np.transpose([error, lower, upper], (2, 0, 1))
    return result


def sum_by_zone(chunks: Chunks[Columns], draws: Draws) -> tuple[pd.Index, ZonePieces, NDArray]:
    """Sum the map and its draws by the label in the column "", or as one zone if there is none.

    Returns the zones' labels, their pieces, and the (zone, listed class, draw) changes in area.
    """
    predictor = draws.predictor
    areas, changes = zip(*chunks.map(_sum_by_zone, draws), strict=True)
    by_piece = pd.concat(areas).groupby(level=[0, 1]).sum()
    by_zone = pd.concat(changes).groupby(level=0).sum()
    zone = by_zone.index.get_indexer(by_piece.index.get_level_values(0))
    unit = by_piece.index.get_level_values(1).to_numpy(int)
    open_land, *by_component = np.split(by_piece.to_numpy(), 1 + len(predictor.weights), axis=1)
    mapped = predictor.mean(by_component)
    spread = np.sqrt(np.tensordot(predictor.weights, (by_component - mapped) ** 2, 1))
    pieces = ZonePieces(zone, unit, mapped, open_land, spread)
    shape = len(by_zone), len(predictor.first.model.listed), len(draws.mixing)
    return by_zone.index, pieces, by_zone.to_numpy().reshape(shape)


def _sum_by_zone(columns: Columns, draws: Draws) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One chunk's open land and components' areas by piece, and its changes in area by zone."""
    zone, labels = pd.factorize(columns.get("", np.zeros(len(columns["unit"]))))
    has_label = zone >= 0
    columns = {name: values[has_label] for name, values in columns.items()}
    zone = zone[has_label]
    n_units = len(draws.offsets)
    n_classes = len(draws.predictor.first.model.classes)
    piece, keys = pd.factorize(zone * n_units + columns["unit"])
    areas = np.zeros((len(keys), n_classes * (1 + len(draws.predictor.weights))))
    changes = np.zeros((len(labels), draws.offsets.shape[1]))
    for rows, by_component, change in draws.batches(columns):
        area = columns["area"][rows]
        is_open = by_component.any(0)
        _add_by_group(areas, piece[rows], area, np.concatenate([[is_open], by_component]))
        _add_by_group(changes, zone[rows], area, change)
    index = pd.MultiIndex.from_arrays([labels[keys // n_units], keys % n_units])
    return pd.DataFrame(areas, index), pd.DataFrame(changes.astype(np.float32), labels)


def _change_by_unit(columns: Columns, draws: Draws) -> Rows:
    """One chunk's changes in area, with shape (unit, listed class, draw)."""
    unit, units = pd.factorize(columns["unit"])
    sums = np.zeros((len(units), draws.offsets.shape[1]))
    for rows, _, change in draws.batches(columns):
        _add_by_group(sums, unit[rows], columns["area"][rows], change)
    shape = len(units), len(draws.predictor.first.model.listed), len(draws.mixing)
    return Rows(units, sums.reshape(shape), len(draws.offsets))


def _add_by_group(sums: NDArray, group: NDArray, area: NDArray, values: NDArray) -> None:
    """Add (..., member) `values`, times the members' areas, to their groups' rows of `sums`."""
    present, position = np.unique(group, return_inverse=True)
    weights = sparse.csr_array((area, (position, np.arange(len(group)))))
    sums[present] += weights @ values.reshape(-1, len(group)).T


def _keeping_figures(changes: NDArray, evidence: Evidence, listed: list[int]) -> NDArray:
    """Calibrate (unit, listed class, draw) changes in area, so that no figure's total changes.

    A figure has one offset, so its entries give back its change in proportion to their slopes.
    """
    figures = evidence.bounds.targets()
    slopes = evidence.slopes * ~np.isnan(evidence.bounds.total)
    portion = slopes / figures.spread(figures.sums(slopes)).clip(1e-300)
    of_all = np.zeros((*slopes.shape, changes.shape[2]))
    of_all[:, listed] = changes
    excess = figures.spread(figures.sums(of_all))
    return changes - portion[:, listed, None] * excess[:, listed]


def _against_rest(evidence: Evidence) -> NDArray:
    """How each class's log odds move with the index of each class but the base, on average."""
    pairs = evidence.mapped.T @ (evidence.mapped / evidence.land.clip(1e-300)[:, None])
    np.fill_diagonal(pairs, 0)
    return (np.eye(len(pairs)) - pairs / pairs.sum(1, keepdims=True).clip(1e-300))[:, 1:]


def _coefficient_draws(fit: ShareResults, count: int, random: np.random.Generator) -> NDArray:
    """Errors with the coefficients' covariance, of shape (class, draw, term), without the base."""
    n_classes, n_terms = fit.predictor.coefficients.shape
    if not (count and has_covariance(fit)):
        return np.zeros((n_classes, count, n_terms))
    covariance = fit.cov_params().to_numpy()
    errors = np.sqrt(np.diag(covariance).clip(1e-300))
    # The root is taken of the correlations, since the terms' scales may differ vastly.
    variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    root = errors[:, None] * (axes * np.sqrt(variances.clip(0))) @ axes.T
    drawn = root @ _white_noise(len(root), count, random)
    return drawn.reshape(-1, n_terms, count).swapaxes(1, 2)


def _white_noise(size: int, count: int, random: np.random.Generator) -> NDArray:
    """Orthogonal (size, count) noise, whose covariance is as exact as `count` draws allow."""
    left, _, right = np.linalg.svd(random.standard_normal((size, count)), full_matrices=False)
    return left @ right * np.sqrt(max(size, count))

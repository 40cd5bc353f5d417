"""The errors of a map's expected shares, by conditional simulation.

A draw adds three things to each class's log odds against all others: an error in the coefficients,
a surface for what the layers miss, and a mix of the components' departures from their mean. It is
then calibrated as the map was, so that it keeps every published total. A unit without a figure
keeps only what its neighbours do not give away. Draws are linear, so one pass carries them all.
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
from geoagg.maps.smoothing import SWEEPS
from geoagg.maps.uncertainty.bounds import ZonePieces, interval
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


@dataclass(frozen=True, eq=False)
class UnitErrors:
    """What the draws of one class come to by unit."""

    changes: NDArray  # (unit, draw), in area
    optimism: float  # the size of a new unit's residual, over that of a fitted one


@dataclass(frozen=True, eq=False)
class Draws:
    """Perturbations of the listed classes' log odds. Their rows are flat by (class, draw)."""

    predictor: MeanPredictor
    coefficients: list[NDArray]  # (class, draw, term) for each component, which has some draws
    mixing: NDArray  # (draw, component) weights of their departures from the mean
    offsets: NDArray  # (unit, row)
    field: Field | None = None

    @classmethod
    def of(
        cls,
        fits: Sequence[ShareResults],
        ds: xr.Dataset,
        predictor: MeanPredictor,
        evidence: Evidence,
    ) -> tuple[Self, list[UnitErrors]]:
        advance("Simulating errors")
        random = np.random.default_rng(0)
        listed = predictor.first.model.listed
        n_units = len(evidence.land)
        weights = np.array(predictor.weights)
        affordable = _LATTICE_VALUES // (_LATTICE_PER_UNIT * n_units * len(listed))
        n_draws = int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))
        counts = np.diff(np.round(n_draws * np.r_[0, weights.cumsum()])).astype(int)
        contrasts = _against_rest(evidence)[listed]
        coefficients = [
            np.tensordot(contrasts, _coefficient_draws(fit, count, random), 1)
            for fit, count in zip(fits, counts, strict=True)
        ]
        mixing = _white(len(weights), n_draws, random).T * np.sqrt(weights)
        draws = cls(predictor, coefficients, mixing, np.zeros((n_units, n_draws * len(listed))))

        chunks = Chunks.of(map_arrays(ds, predictor.first.model))
        shifts = chunks.reduce(_change_by_unit, draws)
        slopes = evidence.slopes[:, listed, None]
        shifts /= slopes.clip(1e-300)
        simulator = _Simulator(ds, predictor, evidence, n_draws)
        fields = []
        optimism = []
        changes = np.empty(shifts.shape)
        for i, k in enumerate(listed):
            local = Surprise.of(evidence.classes[i], from_neighbours=True)
            field, changes[:, i] = simulator.simulate(i, k, local, shifts[:, i], random)
            fields.append(field)
            optimism.append(local.optimism(shifts[:, i]))
        changes = _keeping_figures(changes, evidence, listed)
        if simulator.surfaces:
            draws = replace(draws, field=simulator.surfaces.lattice.field(np.concatenate(fields)))
        offsets = (changes - chunks.reduce(_change_by_unit, draws)) / slopes.clip(1e-300)
        offsets = (offsets * (slopes > 0)).reshape(n_units, -1)
        by_class = map(UnitErrors, changes.swapaxes(0, 1).astype(np.float32), optimism)
        return replace(draws, offsets=offsets), list(by_class)

    def batches(self, columns: Columns) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """Mapped rows, their (component, class, row) shares, and (listed, draw, row) changes."""
        listed = self.predictor.first.model.listed
        parts = self.predictor.parts
        for rows, batch in self._batches_of(columns):
            each = np.array([part.shares(batch) for part in parts])
            shares = self.predictor.mean(each)[listed]
            change = self._shifts(batch) * (shares * (1 - shares))[:, None]
            if len(parts) > 1:
                change += self.mixing @ (each[:, listed] - shares).swapaxes(0, 1)
            yield rows, each, change

    def _batches_of(self, columns: Columns) -> Iterator[tuple[NDArray, Columns]]:
        mapped = np.flatnonzero(~np.isnan(self.predictor.first.shares(columns)[0]))
        widest = max(self.offsets.shape[1], *(each.shape[2] for each in self.coefficients))
        most = max(_BATCH_VALUES // widest, 256)
        for start in range(0, len(mapped), most):
            rows = mapped[start : start + most]
            yield rows, {name: values[rows] for name, values in columns.items()}

    def _shifts(self, batch: Columns) -> NDArray:
        """(class, draw, row) changes in the log odds."""
        n_rows = len(batch["unit"])
        pairs = zip(self.coefficients, self.predictor.parts, strict=True)
        terms = [draws @ part.model.design.matrix(batch, n_rows) for draws, part in pairs]
        index = np.concatenate(terms, axis=1).reshape(-1, n_rows)
        index += self.offsets[batch["unit"]].T
        if self.field:
            self.field.add_to(index, batch["cell"])
        return index.reshape(-1, len(self.mixing), n_rows)


class _Simulator:
    """What the layers miss, a class at a time. Members that are not pixels have no surface."""

    def __init__(
        self, ds: xr.Dataset, predictor: MeanPredictor, evidence: Evidence, n_draws: int
    ) -> None:
        self._evidence = evidence
        first = predictor.first
        self._is_smooth = first.adjustment.field is not None
        self.surfaces = None
        if "cell" in ds:
            most_cells = _LATTICE_VALUES // (n_draws * len(evidence.classes))
            lattice = Lattice.over(Extent.of(ds), _LATTICE_PER_UNIT, most_cells)
            patches = IndexedMembers(first.model, ds).patches(lattice, first.adjustment)
            self._area = patches.area_matrix(len(evidence.land), lattice)
            mean = sparse.diags_array(1 / self._area.sum(1).clip(1e-300)) @ self._area
            self.surfaces = Surfaces(lattice, mean)

    def simulate(
        self, i: int, k: int, local: Surprise, shifts: NDArray, random: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """Listed class i's (draw, flat cell) field, and its (unit, draw) changes in area.

        `shifts` are the (unit, draw) changes in its log odds that the coefficients make.
        """
        evidence = self._evidence.classes[i]
        slopes = self._evidence.slopes[:, k]
        whole_slopes = evidence.land * evidence.share * (1 - evidence.share)
        if self.surfaces:
            field = self.surfaces.simulate(evidence.residuals, shifts.shape[1], random)
            means = self.surfaces.mean @ field.T
            response = (slopes / whole_slopes.clip(1e-300)).clip(_LEAST_RESPONSE, 1)
            field = self._inside_units(field, local.factors(means) / response, shifts, slopes)
        else:
            field = np.empty(0)
            means = random.standard_normal(shifts.shape)
        level = local if self._evidence.follows_neighbours else Surprise.of(evidence, False)
        unseen = whole_slopes * level.factors(means)
        return field, unseen[:, None] * level.in_(means) + slopes[:, None] * level.in_(shifts)

    def _inside_units(
        self, field: NDArray, factors: NDArray, shifts: NDArray, slopes: NDArray
    ) -> NDArray:
        """The field at its real size, less what calibration would take out of it."""
        assert self.surfaces
        if not (self._is_smooth and (is_used := slopes > 0).any()):
            # One size for all, or the field's level would turn into slopes where sizes meet.
            return field * np.float32(slopes @ factors / slopes.sum().clip(1e-300))
        lattice = self.surfaces.lattice
        mean = self.surfaces.mean
        area = self._area.T @ sparse.diags_array(1.0 * is_used)

        def spread(values: NDArray, width: float) -> NDArray:
            cover = lattice.blur(area.sum(1), width).clip(1e-30)
            return lattice.blur((area @ values).T.astype(np.float32), width) / cover

        relative = (shifts - shifts[is_used].mean(0)) / factors[:, None]
        for width in (width for sweep in SWEEPS for width in sweep[::2]):
            field -= spread(mean @ field.T + relative, width)
        return (field * np.exp(spread(np.log(factors)[:, None], 0.5))).astype(np.float32)


def intervals_of_chunk(columns: Columns, draws: Draws, reach: float) -> NDArray:
    """(member, [error, lower, upper], listed class)."""
    listed = draws.predictor.first.model.listed
    result = np.full((len(columns["unit"]), 3, len(listed)), np.nan)
    for rows, each, change in draws.batches(columns):
        shares = draws.predictor.mean(each)[listed]
        error = np.sqrt(np.einsum("kdn,kdn->kn", change, change) / change.shape[1])
        result[rows] = np.transpose(interval(shares, error, 0, 1, reach), (2, 0, 1))
    return result


def sum_by_zone(chunks: Chunks[Columns], draws: Draws) -> tuple[pd.Index, ZonePieces, NDArray]:
    """By the label in the column "", or for all: labels, pieces, (zone, class, draw) changes."""
    areas, changes = zip(*chunks.map(_sum_by_zone, draws), strict=True)
    by_piece = pd.concat(areas).groupby(level=[0, 1]).sum()
    by_zone = pd.concat(changes).groupby(level=0).sum()
    zone, unit = (by_piece.index.get_level_values(level) for level in (0, 1))
    open_land, *each = np.split(by_piece.to_numpy(), 1 + len(draws.predictor.parts), axis=1)
    mapped = draws.predictor.mean(each)
    spread = np.sqrt(np.tensordot(draws.predictor.weights, (each - mapped) ** 2, 1))
    pieces = ZonePieces(
        by_zone.index.get_indexer(zone), unit.to_numpy(int), mapped, open_land, spread
    )
    shape = len(by_zone), len(draws.predictor.first.model.listed), len(draws.mixing)
    return by_zone.index, pieces, by_zone.to_numpy().reshape(shape)


def _sum_by_zone(columns: Columns, draws: Draws) -> tuple[pd.DataFrame, pd.DataFrame]:
    zone, labels = pd.factorize(columns.get("", np.zeros(len(columns["unit"]))))
    columns = {name: values[zone >= 0] for name, values in columns.items()}
    zone = zone[zone >= 0]
    n_units = len(draws.offsets)
    predictor = draws.predictor
    piece, keys = pd.factorize(zone * n_units + columns["unit"])
    areas = np.zeros((len(keys), len(predictor.first.model.classes) * (1 + len(predictor.parts))))
    changes = np.zeros((len(labels), draws.offsets.shape[1]))
    for rows, each, change in draws.batches(columns):
        area = columns["area"][rows]
        _add_by_group(areas, piece[rows], area, np.concatenate([[each.any(0)], each]))
        _add_by_group(changes, zone[rows], area, change)
    index = pd.MultiIndex.from_arrays([labels[keys // n_units], keys % n_units])
    return pd.DataFrame(areas, index), pd.DataFrame(changes.astype(np.float32), labels)


def _change_by_unit(columns: Columns, draws: Draws) -> Rows:
    unit, units = pd.factorize(columns["unit"])
    sums = np.zeros((len(units), draws.offsets.shape[1]))
    for rows, _, change in draws.batches(columns):
        _add_by_group(sums, unit[rows], columns["area"][rows], change)
    shape = len(units), len(draws.predictor.first.model.listed), len(draws.mixing)
    return Rows(units, sums.reshape(shape), len(draws.offsets))


def _add_by_group(sums: NDArray, group: NDArray, area: NDArray, values: NDArray) -> None:
    present, position = np.unique(group, return_inverse=True)
    weights = sparse.csr_array((area, (position, np.arange(len(group)))))
    sums[present] += weights @ values.reshape(-1, len(group)).T


def _keeping_figures(changes: NDArray, evidence: Evidence, listed: list[int]) -> NDArray:
    """One offset for each figure undoes its change. For a unit's own, that leaves none."""
    bounds = evidence.bounds
    figure = bounds.figure[:, listed].ravel()
    has_figure = ~np.isnan(bounds.total[:, listed])
    slopes = np.bincount(bounds.figure.ravel(), evidence.slopes.ravel())[figure]
    portion = (evidence.slopes[:, listed] * has_figure).ravel() / slopes.clip(1e-300)
    cells = sparse.csr_array((np.ones(len(figure)), (figure, np.arange(len(figure)))))
    flat = changes.reshape(len(figure), -1)
    return (flat - portion[:, None] * (cells.T @ (cells @ flat))).reshape(changes.shape)


def _against_rest(evidence: Evidence) -> NDArray:
    """How each class's log odds move with the index of each class but the base, on average."""
    pairs = evidence.mapped.T @ (evidence.mapped / evidence.land.clip(1e-300)[:, None])
    np.fill_diagonal(pairs, 0)
    return (np.eye(len(pairs)) - pairs / pairs.sum(1, keepdims=True).clip(1e-300))[:, 1:]


def _coefficient_draws(fit: ShareResults, count: int, random: np.random.Generator) -> NDArray:
    """(class, draw, term), without the base."""
    n_classes, n_terms = fit.predictor.coefficients.shape
    if not (count and has_covariance(fit)):
        return np.zeros((n_classes, count, n_terms))
    covariance = fit.cov_params().to_numpy()
    errors = np.sqrt(np.diag(covariance).clip(1e-300))
    variances, axes = np.linalg.eigh(covariance / np.outer(errors, errors))
    root = errors[:, None] * (axes * np.sqrt(variances.clip(0))) @ axes.T
    return (root @ _white(len(root), count, random)).reshape(-1, n_terms, count).swapaxes(1, 2)


def _white(size: int, count: int, random: np.random.Generator) -> NDArray:
    """Orthogonal noise, whose draws have the exact covariance as far as their number allows."""
    left, _, right = np.linalg.svd(random.standard_normal((size, count)), full_matrices=False)
    return left @ right * np.sqrt(max(size, count))

"""What labelled points tell of a map that already meets its totals.

Point i has the label y_i, and the map gives its cell the shares p_i. A survey oversamples some
classes and mislabels some points, so its labels are taken to follow

    q_ik ∝ exp(a_k + s log p̄_k + t log(p_ik / p̄_k)),    p̄ the mean of p in the point's unit.

a, s ≤ 1 and t ≤ 1 belong to the survey, and never reach the map. What the residuals y - q still
show is added to the index: first through the layers, and then around the points. Each step offers
a few corrections, made without the cell that they are judged on, and weighs them by least
squares. Labels that tell nothing therefore leave the map as it is, even if points are repeated.

Under a mask, p is of the land inside it, and the survey may or may not keep to that land. So a
third slope, 0 to 1, leads from p to the shares of the whole cell, whose rest is `other`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage, special

from geoagg.errors import InputError, counted, note
from geoagg.estimation.balance import against_base
from geoagg.estimation.basis import Basis
from geoagg.estimation.chunks import Chunks, Columns, serial_blas
from geoagg.estimation.sampling import sample_members
from geoagg.estimation.scan import member_arrays
from geoagg.maps.lattice import Extent, Field, Lattice
from geoagg.maps.map import Map
from geoagg.members import OTHER
from geoagg.models.fit import Fit
from geoagg.models.shares.labels import LabelEffects
from geoagg.progress import advance

_FEWEST_POINTS = 20
_FOLDS = 5
_RIDGES = 3.0, 30.0, 300.0  # the precision of a standardised term's coefficient
_WIDTHS = 0.7, 1.5, 4.0, 12.0  # of the blurs, in lattice cells
_PRECISIONS = 0.3, 3.0  # of the field's log odds
_LEAST_Z = 2.5  # a step's evidence, below which it is taken for chance
_LEAST_SHARE = 1e-4
_LATTICE_VALUES = 2**23
_SAMPLE_SIZE = 100_000


@dataclass(frozen=True, eq=False)
class _Survey:
    """The labels as 0 or 1 and the index that predicts them, both by (point, class)."""

    labels: NDArray
    index: NDArray
    site: NDArray  # numbers the cells that hold points

    @classmethod
    def of(cls, labels: NDArray, cell: NDArray, shares: NDArray) -> Self:
        """Fit the survey's own biases to its labels.

        `shares` are by (scope, point, class): in the unit, the member and the whole cell.
        """
        terms = np.diff(np.log(np.maximum(shares, _LEAST_SHARE)), axis=0, prepend=0)

        def index(point: NDArray) -> NDArray:
            return point[3:] + np.tensordot(point[:3], terms, 1)

        def loss(point: NDArray) -> tuple[float, NDArray]:
            logs = special.log_softmax(index(point), 1)
            gaps = np.exp(logs) - labels
            return -(labels * logs).sum(), np.r_[np.tensordot(terms, gaps, 2), gaps.sum(0)]

        start = np.r_[1.0, 1.0, 0.0, np.zeros(labels.shape[1])]
        bounds = [(None, 1), (None, 1), (0, 1)] + [(None, None)] * labels.shape[1]
        best = scipy.optimize.minimize(loss, start, jac=True, bounds=bounds).x
        return cls(labels, index(best), np.unique(cell, return_inverse=True)[1])

    @property
    def shares(self) -> NDArray:
        """The (point, class) probability of each label."""
        return special.softmax(self.index, 1)

    @property
    def residuals(self) -> NDArray:
        return self.labels - self.shares

    @property
    def information(self) -> NDArray:
        """The (point, class) variance of each label, which weighs it in a scoring step."""
        return self.shares * (1 - self.shares)

    @property
    def error(self) -> float:
        """The sum of the labels' squared errors, which is Brier's score."""
        return float(np.sum(self.residuals**2))

    def weigh(self, corrections: NDArray) -> tuple[NDArray, Self]:
        """Weights for (correction, point, class) changes to the index, and the survey with them."""
        shares = self.shares
        residuals = self.residuals
        moves = shares * (corrections - (shares * corrections).sum(2, keepdims=True))
        weights = scipy.optimize.nnls(moves.reshape(len(moves), -1).T, residuals.ravel())[0]
        scores = np.bincount(self.site, (residuals * np.tensordot(weights, moves, 1)).sum(1))
        z_squared = scores.sum() ** 2 / max(scores @ scores, 1e-300)
        weights *= 1 - _LEAST_Z**2 / max(z_squared, _LEAST_Z**2)
        # Least squares were linear in the change. In a rare class a full step may overshoot.
        change = np.tensordot(weights, corrections, 1)
        steps = np.linspace(0, 1, 9)
        trials = [replace(self, index=self.index + step * change) for step in steps]
        best = np.argmin([trial.error for trial in trials])
        return steps[best] * weights, trials[best]


@serial_blas
def learn_from_labels(
    mapped: Map, ds: xr.Dataset, cells: NDArray, labels: NDArray, cell_area: NDArray | None
) -> tuple[Fit, dict[str, float]]:
    """The map's fit with what the points add, and the fraction of error each step removes.

    `cells` holds each point's flat cell on the grid of `ds`, or -1. Under a mask, `cell_area` has
    that whole cell's m². The fit needs calibrating.
    """
    advance("Learning from the points")
    fit = Fit.of(mapped.fit)
    predictor = fit.model.predictor
    units = mapped.units
    variables = [name for name in predictor.design.variables if name in ds and name != "year"]
    arrays = member_arrays(ds, variables, keyed=True) | {"": mapped.shares.data}
    points, found = _members_at(Chunks.of(arrays), cells)
    if len(found) < _FEWEST_POINTS:
        raise InputError(
            f"Only {counted(len(found), 'labelled point')} of {len(cells):,} lie on the map, and "
            f"{_FEWEST_POINTS} are needed. Check their coordinates and CRS."
        )
    if len(set(labels[found])) == 1:
        raise InputError(
            f"Every labelled point on the map is {labels[found[0]]}, which shows only where the "
            "survey went. Add points of other classes, or leave out --labels."
        )
    if len(found) < len(cells):
        note(f"Left out {counted(len(cells) - len(found), 'labelled point')} off the map.")

    def with_base(listed: NDArray) -> NDArray:
        shares = np.repeat(1 - listed.sum(1, keepdims=True), len(predictor.classes), 1)
        shares[:, predictor.listed] = listed
        return shares

    unit_shares = units["mapped_share"].to_numpy().reshape(ds.sizes["unit_id"], -1)
    is_class = labels[found, None] == np.array(predictor.classes)
    shares = whole = with_base(points[""])
    if cell_area is not None and OTHER in predictor.classes:
        inside = np.minimum(points["area"] / cell_area[found], 1)[:, None]
        whole = inside * shares + (1 - inside) * (np.array(predictor.classes) == OTHER)
    scopes = np.array([with_base(unit_shares[points["unit"]]), shares, whole])
    before = _Survey.of(1.0 * is_class, points["cell"], scopes)

    levels = {name: v for name, v in predictor.design.levels.items() if name in variables}
    design = Basis.of({name: points[name] for name in variables}, levels)
    area = units["area"].to_numpy()[:: len(predictor.listed)]
    means = _unit_means(design, ds, area)
    contrasts = design.matrix(points, len(found)).T - means[points["unit"]]
    coefficients, by_layers = _through_layers(before, contrasts, points["unit"])
    field, after = _around_points(by_layers, ds, points["cell"])

    coefficients = against_base(coefficients).T
    coefficients[:, 0] -= np.average(means @ coefficients.T, 0, area)
    add_field = field.add_to if field else None
    effects = LabelEffects(design, coefficients, add_field, ds["spatial_ref"].attrs)
    shifts = pd.DataFrame(means @ coefficients.T, ds.indexes["unit_id"].get_level_values(0))
    gains = {
        "layers": before.error - by_layers.error,
        "surroundings": by_layers.error - after.error,
    }
    gains = {step: gain / max(before.error, 1e-300) for step, gain in gains.items()}
    logits = {domain: logit.with_labels(effects, shifts) for domain, logit in fit.logits.items()}
    return fit.with_logits(logits), gains


def _members_at(chunks: Chunks[Columns], cells: NDArray) -> tuple[Columns, NDArray]:
    """Each point's largest mapped member, with its cell's mapped area, and the points found."""
    parts = list(chunks.map(_in_cells, np.unique(cells)))
    members = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.lexsort((-members["area"], members["cell"]))
    held, first = np.unique(members["cell"][order], return_index=True)
    found = np.flatnonzero(np.isin(cells, held))
    site = np.searchsorted(held, cells[found])
    area = np.bincount(np.searchsorted(held, members["cell"]), members["area"])[site]
    rows = order[first[site]]
    return {name: values[rows] for name, values in members.items()} | {"area": area}, found


def _in_cells(columns: Columns, cells: NDArray) -> Columns:
    rows = np.isin(columns["cell"], cells) & ~np.isnan(columns[""][:, 0])
    return {name: values[rows] for name, values in columns.items()}


def _unit_means(design: Basis, ds: xr.Dataset, area: NDArray) -> NDArray:
    """The (unit, term) means. Calibration undoes them, so the points speak only of the rest."""
    per_unit = max(_SAMPLE_SIZE // int(np.count_nonzero(area)), 16)
    sample = sample_members(ds, design.variables, area, per_unit, seed=0)
    columns = {name: sample[name].values for name in (*design.variables, "unit", "area")}
    terms = design.matrix(columns, sample.sizes["member"])
    sums = [np.bincount(columns["unit"], term * columns["area"], len(area)) for term in terms]
    return np.transpose(sums) / area.clip(1e-300)[:, None]


def _through_layers(survey: _Survey, terms: NDArray, unit: NDArray) -> tuple[NDArray, _Survey]:
    """(term, class) coefficients: a scoring step for each class, under the best mix of ridges.

    Whole units are left out where there are enough, as the effects must hold far from the points.
    """
    distinct, place = np.unique(unit, return_inverse=True)
    fold = (place if len(distinct) >= _FOLDS else survey.site) % _FOLDS
    folds = np.arange(_FOLDS)[:, None] == fold
    ridges = np.multiply.outer(_RIDGES, np.eye(terms.shape[1]))
    corrections = np.zeros((len(ridges), *survey.index.shape))
    whole = np.zeros((len(ridges), terms.shape[1], survey.index.shape[1]))
    for k, (residuals, weights) in enumerate(
        zip(survey.residuals.T, survey.information.T, strict=True)
    ):
        products = np.array([terms[rows].T * weights[rows] @ terms[rows] for rows in folds])
        scores = (folds * residuals) @ terms
        whole[..., k] = np.linalg.solve(products.sum(0) + ridges, scores.sum(0))
        for rows, product, score in zip(folds, products, scores, strict=True):
            kept = np.linalg.solve(products.sum(0) - product + ridges, scores.sum(0) - score)
            corrections[:, rows, k] = kept @ terms[rows].T
    weights, corrected = survey.weigh(corrections)
    return np.tensordot(weights, whole, 1), corrected


def _around_points(survey: _Survey, ds: xr.Dataset, cell: NDArray) -> tuple[Field | None, _Survey]:
    """The best mix of blurred residuals over blurred information, each point's cell left out."""
    lattice = Lattice.over(Extent.of(ds), np.inf, _LATTICE_VALUES // survey.index.shape[1])
    place = lattice.places(cell)
    parts = (survey.residuals.T, survey.information.T)
    sums = np.array([[np.bincount(place, row, lattice.size) for row in p] for p in parts], "f4")
    own = np.array([[np.bincount(survey.site, row)[survey.site] for row in p] for p in parts])

    def blurs() -> Iterator[tuple[NDArray, float]]:
        """The sums under each kernel, in which a point counts once in its own cell."""
        for width in _WIDTHS:
            peak = ndimage.gaussian_filter1d([1.0], width, mode="constant", truncate=3)[0] ** 2
            blurred = lattice.blur(sums, width / lattice.unit_width) / np.float32(peak)
            yield from ((blurred, precision) for precision in _PRECISIONS)

    def step(blurred: NDArray, precision: float) -> NDArray:
        return blurred[0] / (blurred[1] + precision)

    corrections = [step(blurred[..., place] - own, precision).T for blurred, precision in blurs()]
    weights, corrected = survey.weigh(np.array(corrections))
    if not weights.any():
        return None, survey
    field = sum(weight * step(*blur) for weight, blur in zip(weights, blurs(), strict=True))
    return lattice.field(against_base(np.transpose(field)).T), corrected

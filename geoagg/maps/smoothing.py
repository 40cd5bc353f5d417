"""Smooth calibration: soften the index, then move the units' offsets into one smooth field.

Softening. A layer's detail from one cell to the next is partly error, in the layer or in where it
lies. Unit means average that away, so a fit takes the detail at face value. Softening mixes the
shares with their local mean, the more so the less the layers explain between units. It mixes shares
and not their log odds, since a mean of logs would wipe out a crop whose good land is scattered.

Smoothing. As in pycnophylactic interpolation, blurring alternates with restoring the units' totals.
Here only the correction is blurred, so the layers' detail stays. Each round calibrates the map by
unit, and adds to each class's index

    log(blur(area after calibration) / blur(area before))

Tobler (1979), "Smooth pycnophylactic interpolation for geographical regions", Journal of the
American Statistical Association 74, 519-530.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from geoagg.estimation.balance import Targets, against_base
from geoagg.estimation.blocks import offset_matrix
from geoagg.estimation.chunks import Chunks, Columns, Rows, pieces
from geoagg.estimation.indexed import Indexed
from geoagg.kernels.fractional import member_shares
from geoagg.maps.adjusted_index import (
    Adjustment,
    IndexedMembers,
    Patches,
    balanced,
    map_arrays,
    task_rows,
)
from geoagg.maps.lattice import Extent, Field, Lattice
from geoagg.models.shares.results import SharePredictor

# From (class, member) areas and a width, to (class, place) sums of the areas around each place.
Blur = Callable[[NDArray, float], NDArray]

# The width of each round's blur, in typical unit widths. Wide ones carry trends across large units,
# and narrow ones finish the borders. Merging members into patches is approximate, so the rounds
# come in two sweeps, and the second merges them afresh.
_SWEEPS = (2.0, 1.0, 0.6, 0.6, 0.4, 0.3), (0.3, 0.2, 0.2, 0.15, 0.15, 0.12, 0.12)

_LEAST_RATIO = 0.02  # a round may lower a share this far; a zero would send the field to -inf
# The least areas that each precision can blur, as fractions of the largest member's.
_LEAST_SINGLE = 1e-20
_LEAST_DOUBLE = 1e-100
_ROUGH_STEP = 0.05  # at which a round's calibration stops
_ROUGH_ITERATIONS = 30
_LATTICE_PER_UNIT = 25
_LATTICE_VALUES = 2**23


@dataclass(frozen=True, eq=False, kw_only=True)
class SoftPredictor(SharePredictor):
    """A predictor that mixes each member's shares with the mean of those around it."""

    surroundings: Field  # that mean, times `softening`

    def index(self, columns: Columns) -> NDArray:
        shares = member_shares(_index_by_layers(self, columns))
        shares *= 1 - self.softening
        self.surroundings.add_to(shares, columns["cell"])
        np.maximum(shares, 1e-300, out=shares)
        odds = shares[1:] / shares[0]
        index = np.log(odds, out=odds)
        index -= self.offset_levels
        if any(self.offsets):
            index += offset_matrix(columns, self.offsets, index.shape[1])
            index[:, np.isnan(index).any(0)] = np.nan
        if self.labels:
            self.labels.add_to(index, columns)
        return index


def soften(predictor: SharePredictor, ds: xr.Dataset, extent: Extent) -> SharePredictor:
    """Return a predictor that takes the fraction `softening` of its shares from their local mean.

    That mean is a blur of one lattice cell's width.
    """
    if not predictor.softening or not predictor.design.variables:
        return predictor
    most_cells = _LATTICE_VALUES // (len(predictor.classes) + 1)
    lattice = Lattice.over(extent, _LATTICE_PER_UNIT, most_cells)
    chunks = Chunks.of(map_arrays(ds, predictor), task_rows(predictor))
    areas = chunks.reduce(_area_by_place, predictor, lattice)
    blurred = lattice.blur(areas.T, 1 / lattice.unit_width)
    surroundings = lattice.field(blurred * (predictor.softening / blurred.sum(0).clip(1e-300)))
    return SoftPredictor(**vars(predictor), surroundings=surroundings)


def _index_by_layers(predictor: SharePredictor, columns: Columns) -> NDArray:
    """The (class, member) log odds that the layers alone give.

    Each prior is held at its typical level, so that its scale does not matter.
    """
    index = SharePredictor.index(replace(predictor, offsets=[], labels=None), columns)
    index += predictor.offset_levels
    return index


def _area_by_place(columns: Columns, predictor: SharePredictor, lattice: Lattice) -> Rows:
    """The area that the layers give each class, with shape (lattice cell, class)."""
    no_adjustment = Adjustment(np.zeros((1, len(predictor.classes))))
    by_piece = []
    for _, piece in pieces(columns, len(predictor.classes)):
        index = _index_by_layers(predictor, piece)
        one_unit = np.zeros_like(piece["unit"])  # so that no border divides a patch
        members = Indexed.of(index, piece["area"], one_unit, piece["cell"])
        by_piece.append(Patches.of(members, lattice, no_adjustment))
    patches = Patches.merge(by_piece, lattice)
    return Rows(patches.place, patches.areas, lattice.size)


def smooth_adjustment(
    members: IndexedMembers, lattice: Lattice, patches: Patches, start: NDArray, totals: NDArray
) -> Adjustment:
    """Find a field, and small offsets beside it, that nearly give the (unit, class) `totals`.

    `patches` are the members under the offsets `start`.
    """
    figures = Targets.of_table(totals)
    field = np.zeros((totals.shape[1] - 1, lattice.size))
    adjustment = Adjustment(start)
    for sweep, widths in enumerate(_SWEEPS):
        if sweep:
            patches = members.patches(lattice, adjustment)
        merged = _without_offsets(patches, adjustment.offsets)
        blur = partial(_blur_on_lattice, lattice, patches.place)
        field += smooth_index(merged, patches.place, figures, blur, widths)
        offsets, _ = balanced(merged, figures, _ROUGH_STEP / 10, max_iterations=_ROUGH_ITERATIONS)
        adjustment = Adjustment(np.where(figures.absent, 0, offsets), lattice.field(field))
    return adjustment


def smooth_index(
    members: Indexed, place: NDArray, figures: Targets, blur: Blur, widths: Sequence[float]
) -> NDArray:
    """Run a round of smoothing for each of `widths`, changing the members' index in place.

    `place` is where each member lies among the places that `blur` gives values for. Returns what
    was added to the index, with shape (class, place) and without the base class.
    """
    weights = members.area / members.area.max(initial=1e-300)

    def blurred(offsets: NDArray, width: float) -> NDArray:
        areas = members.shares(offsets)
        areas *= weights
        return blur(areas, width)

    field: NDArray = np.zeros(1)
    for width in widths:
        offsets, _ = balanced(members, figures, _ROUGH_STEP, max_iterations=_ROUGH_ITERATIONS)
        before, after = Chunks([np.zeros_like(offsets), offsets]).map(blurred, width)
        ratio = np.ones(after.shape, np.result_type(after, before))
        np.divide(after, before, out=ratio, where=before > _LEAST_DOUBLE)
        np.maximum(ratio, _LEAST_RATIO, out=ratio)
        logs = np.log(ratio, out=ratio)
        change = logs[1:] - logs[0]
        field = field + change
        for row, added in zip(members.index, change, strict=True):
            row += added.take(place)
    return field


def _without_offsets(patches: Patches, offsets: NDArray) -> Indexed:
    """The patches as members, with the (unit, class) `offsets` taken out of their index."""
    members = patches.indexed()
    for row, by_unit in zip(members.index, against_base(offsets).T, strict=True):
        row -= by_unit[patches.unit]
    return members


def _blur_on_lattice(lattice: Lattice, place: NDArray, areas: NDArray, width: float) -> NDArray:
    """Sum (class, member) areas by lattice cell, and give them a Gaussian blur."""
    # Single precision is twice as fast, where it has the range.
    needs_double = ((areas > 0) & (areas < _LEAST_SINGLE)).any()
    sums = [np.bincount(place, row, lattice.size) for row in areas]
    return lattice.blur(np.array(sums, np.float64 if needs_double else np.float32), width)


@dataclass(frozen=True, eq=False)
class LinearSmoother:
    """The rounds of `smooth_index` to first order, for many small changes to one map at once.

    A small change needs no search: calibration undoes its mean in each unit, and the log ratio of
    the blurred maps is the local mean of those corrections.
    """

    lattice: Lattice
    area: sparse.csr_array  # (lattice cell, unit), of the units that are calibrated
    unit_means: sparse.csr_array  # (unit, lattice cell): takes a field's mean in each unit

    def local_mean(self, values: NDArray, width: float) -> NDArray:
        """Blur (unit, draw) values into (draw, lattice cell) means, weighted by area."""
        cover = self.lattice.blur(self.area.sum(1), width).clip(1e-30)
        sums = (self.area @ values).T.astype(np.float32)
        return self.lattice.blur(sums, width) / cover

    def smooth(self, fields: NDArray, shifts: NDArray) -> None:
        """Take from (draw, lattice cell) `fields`, in place, what smooth calibration would undo.

        `shifts` are further (unit, draw) changes to the index, which it works against too.
        """
        for widths in _SWEEPS:
            for width in widths[::2]:  # half of the rounds, since each blurs every draw
                fields -= self.local_mean(self.unit_means @ fields.T + shifts, width)

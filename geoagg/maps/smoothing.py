"""Smooth calibration: soften the index, then move the units' offsets into one smooth field.

A layer's detail from one cell to the next is partly error, in the layer or in where it lies. Unit
means average that away, so a fit takes the detail at face value. Softening mixes the shares with
their local mean, the more so the less the layers explain between units. It mixes shares and not
their log odds, since a mean of logs would wipe out a crop where good land comes in small patches.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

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

# Blurs in typical unit widths. Wide ones carry trends across large units; narrow ones finish the
# borders. Merging members into patches is approximate, so the second sweep merges them afresh.
SWEEPS = (2.0, 1.0, 0.6, 0.6, 0.4, 0.3), (0.3, 0.2, 0.2, 0.15, 0.15, 0.12, 0.12)

LEAST_RATIO = 0.02  # a round may lower a share this far; a zero would send the field to -inf
_LEAST_SINGLE = 1e-20
_LEAST_DOUBLE = 1e-100  # of the largest patch's area
_ROUGH_TOLERANCE = 0.05
_LATTICE_PER_UNIT = 25
_LATTICE_VALUES = 2**23


@dataclass(frozen=True, eq=False, kw_only=True)
class SoftPredictor(SharePredictor):
    """The layers give a member's own part of its shares, and a field the rest."""

    surroundings: Field

    def index(self, columns: Columns) -> NDArray:
        shares = member_shares(_index_by_layers(self, columns))
        shares *= 1 - self.softening
        self.surroundings.add_to(shares, columns["cell"])
        np.maximum(shares, 1e-300, out=shares)
        index = np.log(odds := shares[1:] / shares[0], out=odds)
        index -= self.offset_levels
        if any(self.offsets):
            index += offset_matrix(columns, self.offsets, index.shape[1])
            index[:, np.isnan(index).any(0)] = np.nan
        if self.labels:
            self.labels.add_to(index, columns)
        return index


def soften(predictor: SharePredictor, ds: xr.Dataset, extent: Extent) -> SharePredictor:
    """Take the part `softening` of the shares from a blur of one lattice cell. The rest stays."""
    if not predictor.softening or not predictor.design.variables:
        return predictor
    most_cells = _LATTICE_VALUES // (len(predictor.classes) + 1)
    lattice = Lattice.over(extent, _LATTICE_PER_UNIT, most_cells)
    chunks = Chunks.of(map_arrays(ds, predictor), task_rows(predictor))
    sums = chunks.reduce(_sum_shares, predictor, lattice)
    totals = lattice.blur(sums.T, 1 / lattice.unit_width)
    surroundings = lattice.field(totals * (predictor.softening / totals.sum(0).clip(1e-300)))
    return SoftPredictor(**vars(predictor), surroundings=surroundings)


def _index_by_layers(predictor: SharePredictor, columns: Columns) -> NDArray:
    """With the offsets at their typical levels, so that a prior's scale does not matter."""
    index = SharePredictor.index(replace(predictor, offsets=[], labels=None), columns)
    index += predictor.offset_levels
    return index


def _sum_shares(columns: Columns, predictor: SharePredictor, lattice: Lattice) -> Rows:
    """By lattice cell, the area of each class. The members count as one unit."""
    plain = Adjustment(np.zeros((1, len(predictor.classes))))
    parts = []
    for _, piece in pieces(columns, len(predictor.classes)):
        index = _index_by_layers(predictor, piece)
        unit = np.zeros_like(piece["unit"])
        members = Indexed.of(index, piece["area"], unit, piece["cell"])
        parts.append(Patches.of(members, lattice, plain))
    patches = Patches.merge(parts, lattice)
    return Rows(patches.place, patches.areas, lattice.size)


def smooth_adjustment(
    members: IndexedMembers, lattice: Lattice, patches: Patches, start: NDArray, totals: NDArray
) -> Adjustment:
    """A field, and the small offsets left beside it, that nearly give (unit, class) `totals`.

    `patches` are the members under the offsets `start`.
    """
    figures = Targets.of_table(totals)
    field = np.zeros((totals.shape[1] - 1, lattice.size))
    adjustment = Adjustment(start)
    for sweep, widths in enumerate(SWEEPS):
        if sweep:
            patches = members.patches(lattice, adjustment)
        change, offsets = _sweep(patches, adjustment.offsets, figures, lattice, widths)
        field += change
        adjustment = Adjustment(np.where(figures.absent, 0, offsets), lattice.field(field))
    return adjustment


def _sweep(
    patches: Patches, start: NDArray, figures: Targets, lattice: Lattice, widths: Sequence[float]
) -> tuple[NDArray, NDArray]:
    """Each round calibrates, and adds the log ratio of the blurred maps after and before."""
    members = patches.indexed()
    for row, offsets in zip(members.index, against_base(start).T, strict=True):
        row -= offsets[patches.unit]
    field = np.zeros((len(members.index), lattice.size))
    weights = members.area / members.area.max(initial=1e-300)

    def blurred(offsets: NDArray, width: float) -> NDArray:
        shares = members.shares(offsets)
        shares *= weights
        # Single precision is twice as fast, where it has the range.
        kind = np.float64 if ((shares > 0) & (shares < _LEAST_SINGLE)).any() else np.float32
        areas = [np.bincount(patches.place, share, lattice.size) for share in shares]
        return lattice.blur(np.array(areas, kind), width)

    for width in widths:
        offsets, _ = balanced(members, figures, _ROUGH_TOLERANCE, max_iterations=30)
        before, after = Chunks([np.zeros_like(offsets), offsets]).map(blurred, width)
        ratio = np.ones(after.shape, np.result_type(after, before))
        np.divide(after, before, out=ratio, where=before > _LEAST_DOUBLE)
        logs = np.log(np.maximum(ratio, LEAST_RATIO, out=ratio), out=ratio)
        change = logs[1:] - logs[0]
        field += change
        for row, added in zip(members.index, change, strict=True):
            row += added.take(patches.place)
    return field, balanced(members, figures, _ROUGH_TOLERANCE / 10, max_iterations=30)[0]

"""Merged-unit validation of one class: merge neighbours, split their sum again, and compare.

The groups are those of `maps.merging`, and the sum is split by the pycnophylactic rounds of
`maps.smoothing` (Tobler 1979), as in a map. But here each unit stands as a single member. So no
second fit and no pass over the members is needed, and each class can merge just those units that
have its figure.
"""

from dataclasses import dataclass, fields
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from geoagg.estimation.balance import Targets
from geoagg.estimation.indexed import Indexed
from geoagg.estimation.observations import is_zero
from geoagg.maps.adjusted_index import balanced
from geoagg.maps.merging import nested_groups
from geoagg.maps.smoothing import smooth_index
from geoagg.maps.uncertainty.evidence import ClassEvidence, log_odds

_LARGEST_GROUP = 24
_NEIGHBOURS = 80  # that a blur reaches
_WIDTHS = 1.0, 0.6, 0.4, 0.3, 0.2  # of the blurs, in groups' widths
_LAST_STEP = 1e-5  # a rest is found by subtraction, so the totals must be met closely


@dataclass(frozen=True, eq=False)
class Splits:
    """Totals of one class, each divided between a piece of land and the rest. All are areas."""

    piece: NDArray  # of the class in the piece
    total: NDArray  # of the class in the piece and the rest together
    piece_land: NDArray  # that is open to the class
    rest_land: NDArray

    def __getitem__(self, rows: NDArray | tuple) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def rest(self) -> NDArray:
        """The class's area outside the piece."""
        return self.total - self.piece

    @property
    def land(self) -> NDArray:
        """The land of the piece and the rest together."""
        return self.piece_land + self.rest_land

    @property
    def contrast(self) -> NDArray:
        """The class's log odds in the piece, less those in the rest: a log odds ratio."""
        return log_odds(self.piece / self.piece_land) - log_odds(self.rest / self.rest_land)

    @property
    def slope(self) -> NDArray:
        """How fast the contrast rises as area moves from the rest to the piece."""
        table = [self.piece, self.piece_land - self.piece, self.rest, self.rest_land - self.rest]
        return (1 / np.clip(table, 1e-100, None)).sum(0)

    def piece_at(self, contrast: NDArray) -> NDArray:
        """The area in the piece that gives this contrast. It is a root of a quadratic."""
        odds = np.exp(contrast.clip(-30, 30))
        total = self.total
        land = self.piece_land
        spare = self.rest_land - total
        root = np.sqrt((spare - odds * (land - total)) ** 2 + 4 * odds * land * self.rest_land)
        return 2 * odds * land * total / (spare + odds * (land + total) + root).clip(1e-300)


def validation_splits(evidence: ClassEvidence) -> tuple[Splits, NDArray]:
    """Return how a map would split groups of 2 to 24 units, and what each piece really holds.

    A group's pieces are its halves, their halves, and so on down to its units.
    """
    known = np.flatnonzero(evidence.has_figure)
    order, divisions = nested_groups(evidence.places[known])
    units = known[order]
    land = evidence.land[units]
    share = evidence.share[units]
    real = np.where(is_zero(share), 0, share) * land
    places = evidence.places[units]
    _, nearest = KDTree(places).query(places, min(_NEIGHBOURS, len(units)))

    batches = []
    for depth, group in enumerate(divisions[:-1]):
        if np.bincount(group).mean() > _LARGEST_GROUP:
            continue
        total = np.bincount(group, real)
        group_land = np.bincount(group, land)
        mapped = _split_again(total, group, land, evidence.by_layers[units], nearest)
        for piece in divisions[depth + 1 :]:
            _, first_unit = np.unique(piece, return_index=True)
            parent = group[first_unit]
            piece_land = np.bincount(piece, land)
            rest_land = group_land[parent] - piece_land
            columns = np.bincount(piece, mapped), total[parent], piece_land, rest_land
            batches.append([*columns, np.bincount(piece, real)])
    *joined, true = np.concatenate(batches, axis=1)
    splits = Splits(*joined)
    # An empty or a full group can be split in only one way, and a whole group is not split at all.
    is_test = (splits.total > 0) & (splits.total < splits.land)
    is_test &= splits.rest_land > 1e-9 * splits.land
    return splits[is_test], true[is_test]


def _split_again(
    total: NDArray, group: NDArray, land: NDArray, by_layers: NDArray, nearest: NDArray
) -> NDArray:
    """The area that smooth calibration to each group's `total` gives each of its units.

    The units are in order of `group`, and `by_layers` are their log odds before calibration.
    """
    members = Indexed.of(np.array([by_layers]), land, group)
    figures = Targets.of_table(np.column_stack([np.bincount(group, land) - total, total]))
    blur = partial(_blur_by_rank, nearest, np.bincount(group).mean())
    smooth_index(members, np.arange(len(land)), figures, blur, _WIDTHS)
    offsets, _ = balanced(members, figures, _LAST_STEP)
    return land * members.shares(offsets)[1]


def _blur_by_rank(nearest: NDArray, group_size: float, areas: NDArray, width: float) -> NDArray:
    """Blur (class, unit) areas over each unit's `nearest` units, which are in order of distance.

    A circle of radius r, in groups' widths, holds π r² `group_size` units. So these weights are a
    Gaussian's, whose reach follows the local size of the units.
    """
    rank = np.arange(nearest.shape[1])
    weights = np.exp(-rank / (2 * np.pi * width**2 * group_size))
    return areas.take(nearest, axis=1) @ weights

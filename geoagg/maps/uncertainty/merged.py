"""Merged-unit validation of one class: merge neighbours, split their sum again, and compare.

It works on the units' sums alone, so it needs no second fit and no pass over the members, and
each class can merge just those units that have its figure.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import special
from scipy.spatial import KDTree

from geoagg.estimation.observations import is_zero
from geoagg.maps.smoothing import LEAST_RATIO
from geoagg.maps.uncertainty.evidence import ClassEvidence, log_odds

_LARGEST_GROUP = 24
_NEIGHBOURS = 80
_WIDTHS = 1.0, 0.6, 0.4, 0.3, 0.2  # of the blurs, in groups' widths, as in smooth calibration


@dataclass(frozen=True, eq=False)
class Splits:
    """Wholes, each cut into a part and the rest. All are areas of one class, or land open to it."""

    part: NDArray
    total: NDArray
    part_land: NDArray
    rest_land: NDArray

    def __getitem__(self, rows: NDArray | tuple) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def contrast(self) -> NDArray:
        """The class's log odds in the part, less those in the rest."""
        rest = self.total - self.part
        return log_odds(self.part / self.part_land) - log_odds(rest / self.rest_land)

    @property
    def slope(self) -> NDArray:
        """Of the contrast, as area moves from the rest to the part."""
        rest = self.total - self.part
        cells = np.array([self.part, self.part_land - self.part, rest, self.rest_land - rest])
        return (1 / cells.clip(1e-100)).sum(0)

    def part_at(self, contrast: NDArray) -> NDArray:
        """The part that has this contrast with the rest: a root of a quadratic."""
        odds = np.exp(contrast.clip(-30, 30))
        total = self.total
        land = self.part_land
        spare = self.rest_land - total
        root = np.sqrt((spare - odds * (land - total)) ** 2 + 4 * odds * land * self.rest_land)
        return 2 * odds * land * total / (spare + odds * (land + total) + root).clip(1e-300)


def validation_splits(evidence: ClassEvidence) -> tuple[Splits, NDArray]:
    """How a map would split groups of 2 to 24 units, and the real parts."""
    known = evidence.has_figure
    land = evidence.land[known]
    places = evidence.places[known]
    by_layers = evidence.by_layers[known]
    real = np.where(is_zero(evidence.share[known]), 0, evidence.share[known]) * land
    near = KDTree(places).query(places, min(_NEIGHBOURS, len(land)))[1]
    partitions = _halvings(places)
    rows = []
    for depth, group in enumerate(partitions[:-1]):
        if np.bincount(group).mean() > _LARGEST_GROUP:
            continue
        total, whole = (np.bincount(group, values)[group] for values in (real, land))
        mapped = land * _smoothed(by_layers, land, group, total / whole, near)
        for part in partitions[depth + 1 :]:
            first = np.unique(part, return_index=True)[1]
            found, true, area = (np.bincount(part, v)[part[first]] for v in (mapped, real, land))
            rows.append([found, total[first], area, whole[first] - area, true])
    *columns, true = np.concatenate(rows, axis=1)
    splits = Splits(*columns)
    whole = splits.part_land + splits.rest_land
    is_open = (splits.total > 0) & (splits.total < whole) & (splits.rest_land > 1e-9 * whole)
    return splits[is_open], true[is_open]


def _halvings(places: NDArray) -> list[NDArray]:
    """Each unit's group, as all are halved across their longest direction, down to single units."""
    partitions = [group := np.zeros(len(places), int)]
    while (sizes := np.bincount(group)).max() > 1:
        centres = np.column_stack([np.bincount(group, axis) / sizes for axis in places.T])
        offsets = places - centres[group]
        moments = np.zeros((len(sizes), places.shape[1], places.shape[1]))
        np.add.at(moments, group, offsets[:, :, None] * offsets[:, None])
        along = np.sum(offsets * np.linalg.eigh(moments).eigenvectors[group, :, -1], axis=1)
        rank = np.argsort(np.lexsort((along, group))) - (sizes.cumsum() - sizes)[group]
        group = np.unique(2 * group + (2 * rank >= sizes[group]), return_inverse=True)[1]
        partitions.append(group)
    return partitions


def _smoothed(
    odds: NDArray, land: NDArray, group: NDArray, share: NDArray, near: NDArray
) -> NDArray:
    """Smooth calibration to each unit's group's `share`, with `near` units in order of distance."""
    size = np.bincount(group).mean()
    rank = np.arange(near.shape[1])
    for width in _WIDTHS:
        weights = land[near] * np.exp(-rank / (2 * np.pi * width**2 * size))
        weights /= weights.sum(1, keepdims=True)
        before = special.expit(odds)
        after = _calibrated(odds, land, group, share)
        change = log_odds((weights * after[near]).sum(1)) - log_odds(
            (weights * before[near]).sum(1)
        )
        odds = odds + np.maximum(change, np.log(LEAST_RATIO))
    return _calibrated(odds, land, group, share)


def _calibrated(odds: NDArray, land: NDArray, group: NDArray, share: NDArray) -> NDArray:
    whole = np.bincount(group, land)
    for _ in range(20):
        found = np.bincount(group, land * special.expit(odds)) / whole
        odds = odds + log_odds(share) - log_odds(found)[group]
    return special.expit(odds)

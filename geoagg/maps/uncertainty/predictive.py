"""Intervals for what a zone really holds, from draws of its piece of each unit."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from geoagg.maps.uncertainty.bounds import ZonePieces, quantile
from geoagg.maps.uncertainty.evidence import Evidence
from geoagg.maps.uncertainty.merged import Splits
from geoagg.maps.uncertainty.split_model import SplitModel

_MOST_SPREAD = 3.0  # between components, in log odds
_DRAWS_OUTSIDE = 40
_FEWEST_DRAWS = 400
_MOST_DRAWS = 10_000
_BATCH_VALUES = 2**19

Interval = tuple[NDArray, NDArray]


@dataclass(frozen=True, eq=False)
class Realisations:
    """What pieces of units may really hold of one class."""

    model: SplitModel
    evidence: Evidence
    k: int  # the class
    changes: NDArray  # (unit, draw), in the units' expected areas

    def intervals(
        self, pieces: ZonePieces, limits: Interval, error: NDArray, alpha: float
    ) -> Interval:
        """They hold 1 - alpha of the zones that have the class, and reach 0 where it may be absent.

        `limits` are the zones' bounds, and `error` is that of their expected areas.
        """
        k = self.k
        unit = pieces.unit
        bounds = self.evidence.bounds
        mapped = pieces.mapped[:, k]
        rest_land = bounds.rest_of_unit(pieces, k)
        total = np.maximum(self.evidence.mapped[unit, k], mapped)
        is_own = bounds.is_own[unit, k]
        is_open = (mapped > 0) & ((rest_land > 0) | ~is_own)
        splits = Splits(mapped, total, pieces.open_land[:, k], rest_land)
        spread = pieces.spread[:, k] * is_own
        certain = pieces.by_zone(mapped * ~is_open)

        count = int(np.clip(_DRAWS_OUTSIDE / alpha, _FEWEST_DRAWS, _MOST_DRAWS))
        lower = certain.copy()
        upper = certain.copy()
        zone = pieces.zone[is_open]
        below = np.full(len(certain), alpha / 2)
        edges = np.unique(np.searchsorted(zone, zone[:: _BATCH_VALUES // count]))
        for rows in np.split(np.flatnonzero(is_open), edges)[1:]:
            zones, position = np.unique(pieces.zone[rows], return_inverse=True)
            is_sure = limits[0][zones] > 0
            sums, absence = self._sums(
                splits[rows], spread[rows], unit[rows], position, is_sure, count
            )
            sums = np.sort(sums + certain[zones, None], axis=1)
            below[zones] = tail = np.maximum(alpha / 2 - absence, 0)
            lower[zones] = np.where(tail > 0, _among_positive(sums, tail), 0)
            upper[zones] = _among_positive(sums, 1 - alpha + tail)

        # Pieces are drawn apart, but share the model's errors, which only `error` knows of.
        area = pieces.by_zone(mapped)
        levels = np.array([below, 1 - alpha + below])
        least, most = quantile(area, error, *limits, special.ndtri(levels))
        lower = np.minimum(lower, least)
        upper = np.maximum(upper, most)
        return lower.clip(limits[0], area), upper.clip(area, limits[1])

    def _sums(
        self,
        splits: Splits,
        spread: NDArray,
        unit: NDArray,
        zone: NDArray,
        is_sure: NDArray,
        count: int,
    ) -> tuple[NDArray, NDArray]:
        """(zone, draw) areas, and the probability that each zone has none."""
        bounds = self.evidence.bounds
        is_cut = splits.rest_land > 0
        splits = replace(splits, rest_land=np.where(is_cut, splits.rest_land, splits.part_land))
        none, everything = self.model.extremes(splits)
        none = none * is_cut
        everything = np.where(is_cut, everything, 1)
        in_unit = self.model.chance(splits.total, bounds.open_land[unit, self.k])
        in_unit[bounds.is_own[unit, self.k]] = 1
        chance = (in_unit * (1 - none)).clip(1e-12, 1 - 1e-12)
        absence = np.exp(np.bincount(zone, np.log1p(-chance))) * ~is_sure
        divided = (1 - everything / (1 - none).clip(1e-12)).clip(1e-12, 1)
        spread = np.minimum(spread * splits.slope, _MOST_SPREAD)
        # Only draws that have the class count, so a rare one is made to turn up in enough of them.
        chance *= np.maximum(0.5 / (1 - absence), 1)[zone]

        sums = np.zeros((len(absence), count))
        random = np.random.default_rng(0)
        for start in range(0, len(zone), size := _BATCH_VALUES // count):
            column = (rows := np.s_[start : start + size]), None
            even = np.tile((np.arange(count) + 0.5) / count, (len(zone[rows]), 1))
            level = (1 - random.permuted(even, axis=1) / chance[column]) / divided[column]
            contrast = self.model.contrasts(splits[column]).widened(spread[column]).quantile(level)
            total = self._totals(splits.total[rows], unit[rows], in_unit[rows], count)
            part = replace(splits[column], total=total).part_at(contrast)
            part = np.where(level >= 1, np.minimum(total, splits.part_land[column]), part)
            np.add.at(sums, zone[rows], part * (level > 0))
        return sums, absence

    def _totals(self, mapped: NDArray, unit: NDArray, chance: NDArray, count: int) -> NDArray:
        """(piece, draw) areas in each one's whole unit, given that it has the class."""
        most = self.evidence.bounds.most[unit, self.k]
        totals = np.tile(mapped[:, None], count)
        rows = np.flatnonzero(~self.evidence.bounds.is_own[unit, self.k])
        changes = self.changes[unit[rows]].astype(float)
        # The draws are too few for tails. They give the size, and how units err together.
        repeated = np.c_[changes, -changes][:, np.arange(count) % (2 * changes.shape[1])]
        normal = special.ndtri((repeated.argsort(1).argsort(1) + 0.5) / count)
        error = np.sqrt(np.mean(changes**2, axis=1, keepdims=True))
        most = most[rows, None]
        drawn = quantile(mapped[rows, None], error, 0, most, normal)
        # The map gives a unit its mean, so its odds are higher than that where it has any.
        totals[rows] = drawn * most / (drawn + (most - drawn) * chance[rows, None]).clip(1e-300)
        return totals


def _among_positive(ordered: NDArray, probability: NDArray) -> NDArray:
    """A quantile of each row's values above zero."""
    size = ordered.shape[1]
    count = (ordered > 0).sum(1)
    position = np.minimum(size - count + probability * count, size - 1).astype(int)
    return ordered[np.arange(len(ordered)), position]

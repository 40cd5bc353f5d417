"""Intervals for what a zone really holds, by Monte Carlo simulation of its piece of each unit.

A draw takes the unit's total, which is its figure where it has one, and divides it between the
piece and the rest as `split_model` says. Each piece's draws are stratified: they are evenly spaced
quantiles, in random order. The interval is two quantiles of the pieces' sum.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from geoagg.maps.uncertainty.bounds import ZonePieces, quantile
from geoagg.maps.uncertainty.evidence import Evidence
from geoagg.maps.uncertainty.merged import Splits
from geoagg.maps.uncertainty.split_model import SplitModel

_MOST_SPREAD = 3.0  # between components, in log odds
_DRAWS_OUTSIDE = 40  # how many draws should fall outside the interval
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
        """Return intervals that hold the real area in 1 - alpha of the zones that have the class.

        They reach down to 0 where it may well be absent. `limits` are the zones' bounds, and
        `error` is the standard error of their expected areas.
        """
        floor, ceiling = limits
        lower, upper, lower_tail = self._simulated_intervals(pieces, floor > 0, alpha)
        # Pieces are drawn apart, but share the model's errors, which only `error` knows of.
        area = pieces.by_zone(pieces.mapped[:, self.k])
        z = special.ndtri([lower_tail, 1 - alpha + lower_tail])
        least, most = quantile(area, error, floor, ceiling, z)
        lower = np.minimum(lower, least)
        upper = np.maximum(upper, most)
        return lower.clip(floor, area), upper.clip(area, ceiling)

    def _simulated_intervals(
        self, pieces: ZonePieces, is_present: NDArray, alpha: float
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Each zone's lower and upper quantile, and the probability that is left below the lower.

        `is_present` marks the zones that are sure to have the class.
        """
        k = self.k
        unit = pieces.unit
        bounds = self.evidence.bounds
        mapped = pieces.mapped[:, k]
        rest_land = bounds.rest_of_unit(pieces, k)
        total = np.maximum(self.evidence.mapped[unit, k], mapped)
        splits = Splits(mapped, total, pieces.open_land[:, k], rest_land)
        is_own = bounds.is_own[unit, k]
        spread = pieces.spread[:, k] * is_own
        is_uncertain = (mapped > 0) & ((rest_land > 0) | ~is_own)
        certain = pieces.by_zone(mapped * ~is_uncertain)

        n_draws = int(np.clip(_DRAWS_OUTSIDE / alpha, _FEWEST_DRAWS, _MOST_DRAWS))
        lower = certain.copy()
        upper = certain.copy()
        lower_tail = np.full(len(certain), alpha / 2)
        # A batch holds whole zones.
        zone = pieces.zone[is_uncertain]
        edges = np.unique(np.searchsorted(zone, zone[:: _BATCH_VALUES // n_draws]))
        for rows in np.split(np.flatnonzero(is_uncertain), edges)[1:]:
            zones, position = np.unique(pieces.zone[rows], return_inverse=True)
            areas, absence = self._draw_zones(
                splits[rows], spread[rows], unit[rows], position, is_present[zones], n_draws
            )
            areas = np.sort(areas + certain[zones, None], axis=1)
            # Where the class may well be absent, all the misses are left to the high side.
            tail = np.maximum(alpha / 2 - absence, 0)
            lower_tail[zones] = tail
            lower[zones] = np.where(tail > 0, _among_positive(areas, tail), 0)
            upper[zones] = _among_positive(areas, 1 - alpha + tail)
        return lower, upper, lower_tail

    def _draw_zones(
        self,
        splits: Splits,
        spread: NDArray,
        unit: NDArray,
        zone: NDArray,
        is_present: NDArray,
        n_draws: int,
    ) -> tuple[NDArray, NDArray]:
        """Return (zone, draw) areas, and the probability that each zone has none of the class.

        `is_present` is by zone, and the other arrays by piece.
        """
        bounds = self.evidence.bounds
        # A piece that is a whole unit has all of its total. A stand-in rest keeps the logs finite.
        is_cut = splits.rest_land > 0
        splits = replace(splits, rest_land=np.where(is_cut, splits.rest_land, splits.piece_land))
        none, everything = self.model.extremes(splits)
        none = none * is_cut
        everything = np.where(is_cut, everything, 1)

        # The probabilities that the unit has the class, that the piece has it, and that the rest
        # then has it too.
        in_unit = self.model.chance(splits.total, bounds.open_land[unit, self.k])
        in_unit[bounds.is_own[unit, self.k]] = 1
        in_piece = (in_unit * (1 - none)).clip(1e-12, 1 - 1e-12)
        in_both = (1 - everything / (1 - none).clip(1e-12)).clip(1e-12, 1)
        absence = np.exp(np.bincount(zone, np.log1p(-in_piece))) * ~is_present
        # Only draws that have the class count, so a rare one is made to turn up in enough of them.
        in_piece *= np.maximum(0.5 / (1 - absence), 1)[zone]
        spread = np.minimum(spread * splits.slope, _MOST_SPREAD)

        areas = np.zeros((len(absence), n_draws))
        random = np.random.default_rng(0)
        size = _BATCH_VALUES // n_draws
        for start in range(0, len(zone), size):
            rows = slice(start, start + size)
            column = rows, None
            evenly = np.tile((np.arange(n_draws) + 0.5) / n_draws, (len(zone[rows]), 1))
            uniform = random.permuted(evenly, axis=1)
            # At 0 or less the piece has none of the total, and at 1 or more it has all.
            probability = (1 - uniform / in_piece[column]) / in_both[column]
            contrasts = self.model.contrasts(splits[column]).widened(spread[column])
            total = self._draw_totals(splits.total[rows], unit[rows], in_unit[rows], n_draws)
            drawn = replace(splits[column], total=total).piece_at(contrasts.quantile(probability))
            drawn = np.where(probability >= 1, np.minimum(total, splits.piece_land[column]), drawn)
            np.add.at(areas, zone[rows], drawn * (probability > 0))
        return areas, absence

    def _draw_totals(
        self, mapped: NDArray, unit: NDArray, in_unit: NDArray, n_draws: int
    ) -> NDArray:
        """Return the (piece, draw) areas in each piece's whole unit, given that it has the class.

        `mapped` is the map's area there, and `in_unit` the probability that it has the class.
        """
        bounds = self.evidence.bounds
        totals = np.tile(mapped[:, None], n_draws)
        rows = np.flatnonzero(~bounds.is_own[unit, self.k])
        most = bounds.most[unit[rows], self.k, None]
        changes = self.changes[unit[rows]].astype(float)
        # The changes are too few for tails. They give the size, and how units err together.
        error = np.sqrt(np.mean(changes**2, axis=1, keepdims=True))
        repeated = np.c_[changes, -changes][:, np.arange(n_draws) % (2 * changes.shape[1])]
        rank = repeated.argsort(1).argsort(1)
        drawn = quantile(mapped[rows, None], error, 0, most, special.ndtri((rank + 0.5) / n_draws))
        # The map gives a unit its mean, so its odds are higher than that where it has any.
        totals[rows] = drawn * most / (drawn + (most - drawn) * in_unit[rows, None]).clip(1e-300)
        return totals


def _among_positive(ordered: NDArray, probability: NDArray) -> NDArray:
    """A quantile of the values above zero in each sorted row."""
    size = ordered.shape[1]
    count = (ordered > 0).sum(1)
    position = np.minimum(size - count + probability * count, size - 1).astype(int)
    return ordered[np.arange(len(ordered)), position]

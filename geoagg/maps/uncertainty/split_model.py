"""How a unit's figure really divides between a part of the unit and the rest.

The class may be absent from either side, though not from both, with

    P(absent) = exp(-λ),   log λ linear in the logs of that side's mapped share and land.

Otherwise the contrast between their log odds is a skewed logistic around the map's, whose scale is
a product of powers. Merged-unit validation estimates all of these, class by class.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy import special

from geoagg.maps.uncertainty.evidence import ClassEvidence
from geoagg.maps.uncertainty.merged import Splits, validation_splits

# Normal priors as (mean, deviation), which matter where units are few.
_PRESENCE_PRIOR = (
    (1.0, 3.0),  # log λ in a typical unit
    (0.5, 0.25),  # the power of the share: 1 for farms scattered at random, less for clusters
    (0.5, 0.25),  # of the land
    (0.0, 0.5),  # of how much larger this side is than the other
)
_CONTRAST_PRIOR = (
    (-1.0, 2.0),  # the log scale for half of four typical units
    (-0.1, 0.1),  # the power of p (1 - p)
    (0.0, 0.2),  # of one more than the map's own contrast
    (-0.15, 0.1),  # of the part's size: 0 on a smooth surface, and -1/2 in white noise
    (0.0, 0.1),  # of the whole's size
    (0.0, 0.5),  # how many scales a small part's mode lies below the map
    (0.0, 0.3),  # the part of the map's contrast that is not real
    (0.0, 0.5),  # how much longer a small part's lower tail is, in logs
)
_MOST_SPLITS = 10_000


@dataclass(frozen=True, eq=False)
class SkewLogistic:
    """Two halves of logistic densities, with a scale for each side of the mode."""

    mode: NDArray
    below: NDArray
    above: NDArray

    def log_density(self, x: NDArray) -> NDArray:
        z = (x - self.mode) / np.where(x < self.mode, self.below, self.above)
        return special.log_expit(z) + special.log_expit(-z) - np.log((self.below + self.above) / 2)

    def widened(self, deviation: NDArray) -> Self:
        scale = deviation * np.sqrt(3) / np.pi
        return type(self)(self.mode, np.hypot(self.below, scale), np.hypot(self.above, scale))

    def quantile(self, p: NDArray) -> NDArray:
        mean = (self.below + self.above) / 2
        low = self.below * special.logit((p * mean / self.below).clip(0, 0.5))
        high = self.above * special.logit(((1 - p) * mean / self.above).clip(0, 0.5))
        return self.mode + low - high


@dataclass(frozen=True, eq=False)
class SplitModel:
    """The distribution of a part, given the whole and the map."""

    typical_share: float
    typical_land: float
    levels: tuple[float, float]  # the range of log p (1 - p) that validation saw
    presence: NDArray | None = None  # None if the class is in every unit
    contrast: NDArray | None = None
    widening: float = 1.0

    @classmethod
    def of(cls, evidence: ClassEvidence, optimism: float) -> Self:
        """The layers were fitted to the real units, so merged ones flatter them by `optimism`."""
        splits, true = validation_splits(evidence)
        kept = np.random.default_rng(0).permutation(len(true))[:_MOST_SPLITS]
        splits = splits[kept]
        true = true[kept]
        shares = evidence.share[np.isfinite(evidence.residuals)]
        levels = np.log(shares * (1 - shares))
        model = cls(
            float(np.exp(levels.mean())),
            float(np.median(evidence.land[evidence.has_figure])),
            (levels.min(), levels.max()),
        )
        has_none = true <= 0
        has_all = true >= splits.total * (1 - 1e-12)
        is_shared = ~has_none & ~has_all

        def of_presence(presence: NDArray) -> NDArray:
            none, whole = replace(model, presence=presence).extremes(splits)
            return np.log(np.select([has_none, has_all], [none, whole], 1 - none - whole) + 1e-12)

        if not is_shared.all():
            presence = _posterior_mode(of_presence, _PRESENCE_PRIOR, len(shares))
            model = replace(model, presence=presence)
        fullest = np.maximum(true / splits.part_land, (splits.total - true) / splits.rest_land)
        is_shared &= fullest < 1 - 1e-9
        shared = splits[is_shared]
        found = replace(splits, part=true)[is_shared].contrast

        def of_contrast(contrast: NDArray) -> NDArray:
            return replace(model, contrast=contrast).contrasts(shared).log_density(found)

        contrast = _posterior_mode(of_contrast, _CONTRAST_PRIOR, len(shares))
        # As for Student's t, a scale that rests on few units is itself in doubt.
        widening = max(optimism, evidence.optimism) * np.sqrt(len(shares) / (len(shares) - 3))
        return replace(model, contrast=contrast, widening=widening)

    def chance(self, area: NDArray, land: NDArray, other: NDArray | float = np.inf) -> NDArray:
        """That land which the map gives this area has any of the class, beside `other` land."""
        if self.presence is None:
            return np.ones_like(area)
        level, by_share, by_land, by_fraction = self.presence
        log_rate = level + by_share * np.log((area / land).clip(1e-30) / self.typical_share)
        log_rate += by_land * np.log(land / self.typical_land)
        log_rate += by_fraction * np.log((land / other).clip(1))
        return -np.expm1(-np.exp(log_rate.clip(-30, 30)))

    def extremes(self, splits: Splits) -> tuple[NDArray, NDArray]:
        """The probabilities that the part has none of the total, and that it has all."""
        part = self.chance(splits.part, splits.part_land, splits.rest_land)
        rest = self.chance(splits.total - splits.part, splits.rest_land, splits.part_land)
        either = part + rest - part * rest
        none = rest * (1 - part) / either * (splits.total <= splits.rest_land)
        return none, part * (1 - rest) / either * (splits.total <= splits.part_land)

    def contrasts(self, splits: Splits) -> SkewLogistic:
        """Where both sides have the class."""
        assert self.contrast is not None
        size, by_level, by_contrast, by_part, by_whole, bias, excess, skew = self.contrast
        whole = splits.part_land + splits.rest_land
        (none, everything) = self.extremes(splits)
        fraction = splits.part_land / whole
        rest = splits.total - splits.part
        part_level, rest_level = (
            np.log((share * (1 - share)).clip(1e-300)).clip(*self.levels)
            for share in (splits.part / splits.part_land, rest / splits.rest_land)
        )
        level = (1 - fraction) * part_level + fraction * rest_level
        # What the map gives a side is its mean, so it has more than that where it has any.
        contrast = splits.contrast + np.log((1 - everything).clip(1e-12) / (1 - none).clip(1e-12))
        scale = np.exp(
            size
            + by_level * (level - np.log(self.typical_share))
            + by_contrast * np.log1p(np.abs(contrast).clip(max=10))
            + by_part * np.log(4 * fraction * (1 - fraction))
            + by_whole * np.log(whole / (4 * self.typical_land))
        )
        lean = 1 - 2 * splits.part / splits.total
        mode = (1 - excess) * contrast - bias * lean * scale
        scale = scale * self.widening
        return SkewLogistic(mode, scale * np.exp(skew * lean), scale * np.exp(-skew * lean))


def _posterior_mode(
    log_likelihood: Callable[[NDArray], NDArray], prior: tuple, count: int
) -> NDArray:
    """The splits reuse the same figures, so together they weigh as `count` of them at most."""
    mean, deviation = np.transpose(prior)

    def cost(z: NDArray) -> float:
        terms = log_likelihood(mean + deviation * z)
        return z @ z / 2 - terms.sum() * min(count / max(len(terms), 1), 1)

    limits = [(-5, 5)] * len(mean)
    return mean + deviation * scipy.optimize.minimize(cost, np.zeros(len(mean)), bounds=limits).x

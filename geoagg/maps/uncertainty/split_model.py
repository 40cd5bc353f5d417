"""How a unit's figure really divides between a piece of the unit and the rest: a hurdle model.

The class may be absent from either side, though not from both. Its presence has the complementary
log-log link (McCullagh and Nelder):

    P(absent) = exp(-λ),   log λ linear in the logs of that side's mapped share and land.

Where both sides have it, the contrast between their log odds is a logistic around the map's
contrast, skewed by a scale for each side of its mode (Fernández and Steel). The scale is a product
of powers. All parameters are posterior modes, given one class's merged-unit validation.

McCullagh and Nelder (1989), "Generalized Linear Models", 2nd edition, Chapman & Hall.
Fernández and Steel (1998), "On Bayesian modeling of fat tails and skewness", Journal of the
American Statistical Association 93, 359-371.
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
    (0.5, 0.25),  # the power of the land
    (0.0, 0.5),  # the power of how much larger this side is than the other
)
_CONTRAST_PRIOR = (
    (-1.0, 2.0),  # the log scale for half of four typical units
    (-0.1, 0.1),  # the power of p (1 - p)
    (0.0, 0.2),  # the power of one more than the map's own contrast
    (-0.15, 0.1),  # the power of the piece's size: 0 on a smooth surface, and -1/2 in white noise
    (0.0, 0.1),  # the power of the land of both sides
    (0.0, 0.5),  # how many scales a small piece's mode lies below the map
    (0.0, 0.3),  # the fraction of the map's contrast that is not real
    (0.0, 0.5),  # how much longer a small piece's lower tail is, in logs
)
_MOST_SPLITS = 10_000


@dataclass(frozen=True, eq=False)
class SkewLogistic:
    """A logistic distribution with one scale below its mode and another above."""

    mode: NDArray
    below: NDArray
    above: NDArray

    def log_density(self, x: NDArray) -> NDArray:
        z = (x - self.mode) / np.where(x < self.mode, self.below, self.above)
        return special.log_expit(z) + special.log_expit(-z) - np.log((self.below + self.above) / 2)

    def widened(self, deviation: NDArray) -> Self:
        """The distribution with an independent error of this standard deviation added, roughly."""
        scale = deviation * np.sqrt(3) / np.pi
        return type(self)(self.mode, np.hypot(self.below, scale), np.hypot(self.above, scale))

    def quantile(self, p: NDArray) -> NDArray:
        mean_scale = (self.below + self.above) / 2
        low = self.below * special.logit((p * mean_scale / self.below).clip(0, 0.5))
        high = self.above * special.logit(((1 - p) * mean_scale / self.above).clip(0, 0.5))
        return self.mode + low - high


@dataclass(frozen=True, eq=False)
class SplitModel:
    """The distribution of a class's area in a piece, given the total and the map."""

    typical_share: float
    typical_land: float
    log_variances: tuple[float, float]  # the range of log p (1 - p) that validation saw
    presence: NDArray | None = None  # as in its prior; None if the class is in every unit
    contrast: NDArray | None = None  # as in its prior
    widening: float = 1.0  # of the contrast's scale

    @classmethod
    def of(cls, evidence: ClassEvidence, optimism: float) -> Self:
        """Fit the model to one class's merged-unit validation.

        The layers were fitted to the real units, so merged ones flatter them by `optimism`.
        """
        splits, true = validation_splits(evidence)
        kept = np.random.default_rng(0).permutation(len(true))[:_MOST_SPLITS]
        splits = splits[kept]
        real = replace(splits, piece=true[kept])
        shares = evidence.share[np.isfinite(evidence.residuals)]
        n_figures = len(shares)
        log_variances = np.log(shares * (1 - shares))
        model = cls(
            typical_share=float(np.exp(log_variances.mean())),
            typical_land=float(np.median(evidence.land[evidence.has_figure])),
            log_variances=(log_variances.min(), log_variances.max()),
        )
        model = model._with_presence(splits, real, n_figures)
        model = model._with_contrast(splits, real, n_figures)
        # As for Student's t, a scale that rests on few units is itself in doubt.
        widening = max(optimism, evidence.optimism) * np.sqrt(n_figures / (n_figures - 3))
        return replace(model, widening=widening)

    def _with_presence(self, mapped: Splits, real: Splits, n_figures: int) -> Self:
        """Fit the chance that a side has the class, unless every side has it."""
        has_none, has_all = _is_one_sided(real)
        if not (has_none | has_all).any():
            return self

        def log_likelihood(presence: NDArray) -> NDArray:
            none, everything = replace(self, presence=presence).extremes(mapped)
            chances = np.select([has_none, has_all], [none, everything], 1 - none - everything)
            return np.log(chances + 1e-12)

        return replace(self, presence=_posterior_mode(log_likelihood, _PRESENCE_PRIOR, n_figures))

    def _with_contrast(self, mapped: Splits, real: Splits, n_figures: int) -> Self:
        """Fit the contrast, to the splits in which neither side is empty or full."""
        has_none, has_all = _is_one_sided(real)
        fullest = np.maximum(real.piece / real.piece_land, real.rest / real.rest_land)
        is_finite = ~has_none & ~has_all & (fullest < 1 - 1e-9)
        mapped = mapped[is_finite]
        observed = real[is_finite].contrast

        def log_likelihood(contrast: NDArray) -> NDArray:
            return replace(self, contrast=contrast).contrasts(mapped).log_density(observed)

        return replace(self, contrast=_posterior_mode(log_likelihood, _CONTRAST_PRIOR, n_figures))

    def chance(self, area: NDArray, land: NDArray, other: NDArray | float = np.inf) -> NDArray:
        """The probability that `land`, to which the map gives `area`, has any of the class.

        `other` is the land of the other side, if it is one side of a split.
        """
        if self.presence is None:
            return np.ones_like(area)
        intercept, by_share, by_land, by_ratio = self.presence
        log_rate = intercept + by_share * np.log((area / land).clip(1e-30) / self.typical_share)
        log_rate += by_land * np.log(land / self.typical_land)
        log_rate += by_ratio * np.log((land / other).clip(1))
        return -np.expm1(-np.exp(log_rate.clip(-30, 30)))

    def extremes(self, splits: Splits) -> tuple[NDArray, NDArray]:
        """The probabilities that the piece has none of the total, and that it has all."""
        in_piece = self.chance(splits.piece, splits.piece_land, splits.rest_land)
        in_rest = self.chance(splits.rest, splits.rest_land, splits.piece_land)
        in_either = in_piece + in_rest - in_piece * in_rest
        # One side can have it all only if it has the land.
        none = in_rest * (1 - in_piece) / in_either * (splits.total <= splits.rest_land)
        everything = in_piece * (1 - in_rest) / in_either * (splits.total <= splits.piece_land)
        return none, everything

    def contrasts(self, splits: Splits) -> SkewLogistic:
        """The distribution of each split's real contrast, given that both sides have the class."""
        assert self.contrast is not None
        intercept, by_variance, by_contrast, by_piece, by_land, bias, excess, skew = self.contrast
        fraction = splits.piece_land / splits.land
        in_piece = self._log_variance(splits.piece / splits.piece_land)
        in_rest = self._log_variance(splits.rest / splits.rest_land)
        log_variance = (1 - fraction) * in_piece + fraction * in_rest  # the smaller side errs more
        # What the map gives a side is its mean, so it has more than that where it has any.
        none, everything = self.extremes(splits)
        contrast = splits.contrast + np.log((1 - everything).clip(1e-12) / (1 - none).clip(1e-12))
        scale = np.exp(
            intercept
            + by_variance * (log_variance - np.log(self.typical_share))
            + by_contrast * np.log1p(np.abs(contrast).clip(max=10))
            + by_piece * np.log(4 * fraction * (1 - fraction))
            + by_land * np.log(splits.land / (4 * self.typical_land))
        )
        lean = 1 - 2 * splits.piece / splits.total
        mode = (1 - excess) * contrast - bias * lean * scale
        scale = scale * self.widening
        return SkewLogistic(mode, scale * np.exp(skew * lean), scale * np.exp(-skew * lean))

    def _log_variance(self, share: NDArray) -> NDArray:
        """log p (1 - p) of a share p, held to the range that validation saw."""
        return np.log((share * (1 - share)).clip(1e-300)).clip(*self.log_variances)


def _is_one_sided(splits: Splits) -> tuple[NDArray, NDArray]:
    """Whether each piece has none of its total, and whether it has all."""
    return splits.piece <= 0, splits.piece >= splits.total * (1 - 1e-12)


def _posterior_mode(
    log_likelihood: Callable[[NDArray], NDArray], prior: tuple, n_figures: int
) -> NDArray:
    """The most probable parameters, given a normal prior and each split's log likelihood."""
    mean, deviation = np.transpose(prior)

    def cost(z: NDArray) -> float:
        terms = log_likelihood(mean + deviation * z)
        # The splits reuse the same figures, so together they weigh as the figures do at most.
        weight = min(n_figures / max(len(terms), 1), 1)
        return z @ z / 2 - terms.sum() * weight

    limits = [(-5, 5)] * len(mean)
    return mean + deviation * scipy.optimize.minimize(cost, np.zeros(len(mean)), bounds=limits).x

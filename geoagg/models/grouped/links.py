"""How a member's index becomes its probability. Both links are symmetric about zero."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special


class Logit:
    name = "logit"
    probability = staticmethod(special.expit)
    quantile = staticmethod(special.logit)

    @staticmethod
    def density(index: NDArray) -> NDArray:
        odds = np.exp(-np.abs(index))
        return odds / (1 + odds) ** 2

    @staticmethod
    def log_odds(index: NDArray) -> tuple[NDArray, NDArray | None, NDArray | None]:
        """The log odds, which are the index itself, and None for their two derivatives."""
        return index, None, None

    @staticmethod
    def shortfall(index: NDArray) -> NDArray:
        """How far below zero index + error is expected to lie, given that it does."""
        bounded = np.minimum(index, 40)  # beyond it the ratio is 1, and would become 0 / 0
        return np.logaddexp(0, -bounded) / special.expit(-bounded)


class Probit:
    name = "probit"
    probability = staticmethod(special.ndtr)
    quantile = staticmethod(special.ndtri)

    @staticmethod
    def density(index: NDArray) -> NDArray:
        return np.exp(-(index**2) / 2) / math.sqrt(math.tau)

    @staticmethod
    def log_odds(index: NDArray) -> tuple[NDArray, NDArray | None, NDArray | None]:
        """The log odds and their first two derivatives in the index, accurate in the tails."""
        size = np.abs(index)
        sign = np.sign(index)
        rare = _hazard(size)
        density = Probit.density(size)
        tail = density / rare
        usual = density / (1 - tail)
        log_odds = np.log1p(-tail) + size**2 / 2 + np.log(rare * math.sqrt(math.tau))
        curvature = rare * (rare - size) - usual * (usual + size)
        return sign * log_odds, rare + usual, sign * curvature

    @staticmethod
    def shortfall(index: NDArray) -> NDArray:
        """How far below zero index + error is expected to lie, given that it does."""
        return _hazard(index) - index


Link = type[Logit] | type[Probit]
LINKS: dict[str, Link] = {"logit": Logit, "probit": Probit}


def _hazard(index: NDArray) -> NDArray:
    """The normal density over the upper tail, without underflow."""
    return math.sqrt(2 / math.pi) / special.erfcx(index / math.sqrt(2))

"""What the figures say of a map's errors: each unit's residual, and how far to trust it.

A residual is the log odds of a unit's figure, less those of the share that the layers alone give
it. The layers were fitted to the same figures, so residuals understate the error in a new place.
They are enlarged by their *optimism*, which follows from the fit's degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import special

from geoagg.errors import listing, warn
from geoagg.estimation.chunks import Chunks, Columns, Rows
from geoagg.estimation.covariance import unit_places
from geoagg.estimation.observations import Observations, is_zero
from geoagg.kernels.fractional import member_shares
from geoagg.maps.adjusted_index import MeanPredictor, map_arrays
from geoagg.maps.uncertainty.bounds import Bounds
from geoagg.models.shares.results import ShareResults

FEWEST_FIGURES = 4
_APART_KM = 1e6  # between the years of one dataset, so that a unit is not its own neighbour


@dataclass(frozen=True, eq=False)
class ClassEvidence:
    """One class's figures and fitted values, by unit. Units without land have no figure."""

    land: NDArray  # m²
    share: NDArray  # as mapped
    has_figure: NDArray  # of its own
    by_layers: NDArray  # the log odds that the layers alone give
    places: NDArray  # (unit, coordinate)
    optimism: float  # the size of a new unit's residual, over that of a fitted one

    @property
    def residuals(self) -> NDArray:
        """What the layers miss in each unit, in log odds. NaN without a figure between 0 and 1."""
        is_inside = self.has_figure & ~is_zero(self.share) & (self.share < 1 - 1e-9)
        return np.where(is_inside, log_odds(self.share) - self.by_layers, np.nan)

    @property
    def is_enough(self) -> bool:
        """Whether there are enough residuals to measure errors by."""
        return np.isfinite(self.residuals).sum() >= FEWEST_FIGURES


@dataclass(frozen=True, eq=False)
class Evidence:
    """A map's sums by unit, beside its figures. Tables are (unit, class), the base class first."""

    classes: list[ClassEvidence]  # the listed ones
    land: NDArray  # m², by unit
    mapped: NDArray  # m²
    slopes: NDArray  # of `mapped`, as the class's log odds rise in all of a unit's members
    bounds: Bounds
    follows_neighbours: bool  # whether a unit without a figure takes its level from them

    @classmethod
    def of(
        cls,
        fits: Sequence[ShareResults],
        ds: xr.Dataset,
        predictor: MeanPredictor,
        observed: Observations,
    ) -> Self:
        """Gather the evidence in one pass, and warn of classes that have too little, or none."""
        model = predictor.first.model
        ids = ds.indexes["unit_id"]
        sums = Chunks.of(map_arrays(ds, model)).reduce(_sum_by_unit, predictor, len(ids))
        mapped, slopes, open_land, *uncalibrated = np.moveaxis(sums, 1, 0)
        land = mapped.sum(1)
        per_land = 1 / land.clip(1e-300)[:, None]
        shares = mapped * per_land
        by_layers = np.tensordot(predictor.weights, log_odds(np.array(uncalibrated) * per_land), 1)
        bounds = Bounds.of(observed, mapped, open_land)
        has_figure = bounds.is_own & (land > 0)[:, None]
        places = _places(ds)
        n_figures = observed.published.sum(0)
        optimisms = np.max([_optimism(fit, n_figures) for fit in fits], axis=0)

        # A fit that cannot be checked is taken to explain nothing.
        unchecked = [k for k in model.listed if optimisms[k] == np.inf]
        for k in unchecked:
            optimisms[k] = 1.0
            by_layers[:, k] = log_odds(mapped[:, k].sum() / land.sum())
        classes = [
            ClassEvidence(
                land, shares[:, k], has_figure[:, k], by_layers[:, k], places, optimisms[k]
            )
            for k in model.listed
        ]

        scarce = [k for k, each in zip(model.listed, classes, strict=True) if not each.is_enough]
        may_be_present = bounds.most.max(0) > 0
        _warn(
            [model.classes[k] for k in unchecked if k not in scarce],
            [model.classes[k] for k in scarce if may_be_present[k]],
        )
        follows_neighbours = any(fit.predictor.effects_of(ids).any() for fit in fits)
        return cls(classes, land, mapped, slopes, bounds, follows_neighbours)


def log_odds(share: NDArray) -> NDArray:
    """The logit of a share, kept finite at 0 and 1."""
    return special.logit(np.clip(share, 1e-30, 1 - 1e-15))


def has_covariance(fit: ShareResults) -> bool:
    """Whether the fit could estimate the errors of its coefficients."""
    return bool(np.isfinite(fit.cov_params().to_numpy()).all())


def _optimism(fit: ShareResults, n_figures: NDArray) -> NDArray:
    """Each class's optimism, or infinity where the fit has too few figures to be checked.

    Each free term uses up one figure's residual. A posterior covariance allows for that itself.
    """
    if not has_covariance(fit):
        return np.full(len(n_figures), np.inf)
    n_terms = len(fit.predictor.design.terms)
    if fit.cov_type == "posterior" or n_terms == 1:
        return np.ones(len(n_figures))
    spare = n_figures - n_terms
    return np.where(spare >= FEWEST_FIGURES, np.sqrt(n_figures / (spare - 2).clip(1)), np.inf)


def _warn(unchecked: list[str], scarce: list[str]) -> None:
    if unchecked:
        warn(
            f"The fit cannot be checked against the figures of {listing(unchecked)}: it has about "
            "as many terms as figures, or did not converge. Their errors assume that the layers "
            "explain nothing. Use fewer layers, or the default model."
        )
    if scarce:
        warn(
            f"Fewer than {FEWEST_FIGURES} units have a figure of their own, above zero, for "
            f"{listing(scarce)}, which is too few to measure errors by. Their errors assume that "
            "neighbouring units differ by 1 in the log odds, and their predictive intervals are "
            "all that the figures and the land allow."
        )


def _places(ds: xr.Dataset) -> NDArray:
    """The units' coordinates, by which their neighbours are found."""
    ids = ds.indexes["unit_id"]
    if "unit_lon" not in ds.coords:
        # Units without centres are scattered, so that none is like its neighbours.
        return np.random.default_rng(0).random((len(ids), 2))
    period = pd.factorize(ids.get_level_values(-1))[0] * (ids.nlevels > 1)
    return np.column_stack([unit_places(ds), _APART_KM * period])


def _sum_by_unit(columns: Columns, predictor: MeanPredictor, n_units: int) -> Rows:
    """One chunk's sums, with shape (unit, quantity, class).

    The quantities are the mapped area, its slope, the open land, and then the area that each
    component's layers alone give.
    """
    shares = predictor.shares(columns)
    unit, units = pd.factorize(columns["unit"])

    def summed(values: NDArray) -> NDArray:
        amounts = np.where(np.isnan(shares), 0, values * columns["area"])
        return np.column_stack([np.bincount(unit, row, len(units)) for row in amounts])

    sums = [summed(shares), summed(shares * (1 - shares)), summed(shares > 0)]
    for component in predictor.parts:
        sums.append(summed(member_shares(component.model.index(columns))))
    return Rows(units, np.stack(sums, axis=1), n_units)

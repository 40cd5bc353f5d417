"""What a map holds: shares of the land, or counts.

Fits and calibration work on densities, which are shares, or counts on a hectare. A `Quantity` turns
them into the values that users see, and gives those their names and captions.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from geoagg.members import M2_PER_HECTARE, as_counts
from geoagg.models.domains.domain import Domain
from geoagg.models.fractional.model import FractionalLogit
from geoagg.models.fractional.poisson import PoissonRegression
from geoagg.plots.legend import Legend

STEPS = "observed", "fitted", "mapped"  # each has a column in a table of units


@dataclass(frozen=True)
class Quantity(ABC):
    """The fields are captions. The link, and how values add up, belong to the kind."""

    heading: str  # of a report, before the classes' names
    legend: Legend
    rate_title: str  # of the map of values over their exposure
    rate_legend: Legend

    name: ClassVar[str]
    rate: ClassVar[str]  # what the model gives a member, whatever its size
    total: ClassVar[str]  # what a sum over some land is in
    unit_sizes: ClassVar[tuple[str, ...]]  # the columns that say how large a unit is
    most: ClassVar[float]  # the greatest density that a season's classes can have together
    linear_model: ClassVar[type[FractionalLogit]]

    @abstractmethod
    def of_members(self, density: xr.DataArray, name: str | None = None) -> xr.DataArray:
        """The members' values, from their densities."""

    @abstractmethod
    def of_units(self, density: Any, area: Any) -> Any:
        """The units' values, from their densities and their m²."""

    @abstractmethod
    def of_sums(self, sums: Any, area: Any) -> Any:
        """The units' values, from their m² and the sums that a writer took of the map."""

    @abstractmethod
    def totals(self, units: pd.DataFrame, step: str) -> pd.Series:
        """The hectares, or the count, in each row of a table of units."""

    @abstractmethod
    def rates(self, units: pd.DataFrame, step: str) -> pd.Series:
        """The value in each row of a table of units, made independent of the unit's size."""

    @abstractmethod
    def intercept_shift(self, domain: Domain) -> float:
        """What turns the intercept of a domain's logit into that of this quantity's link."""

    @abstractmethod
    def remarks(self, domain: Domain) -> list[str]:
        """Sentences that tell a report's reader how the domain's classes were mapped."""

    @property
    def plural(self) -> str:
        """The name of the map's file."""
        return f"{self.name}s"

    @property
    def error_legend(self) -> Legend:
        return replace(self.legend, name=f"Standard error of the {self.name}", colours="RdPu")

    def column(self, step: str) -> str:
        """The column of a table of units, such as ``mapped_share``, for one of `STEPS`."""
        return f"{step}_{self.name}"


class _Share(Quantity):
    """With the logit link. A cell or a unit has the mean of its members' shares, by area."""

    name = "share"
    rate = "share"
    total = "hectares"
    unit_sizes = ("area",)
    most = 1.0
    linear_model = FractionalLogit

    def of_members(self, density: xr.DataArray, name: str | None = None) -> xr.DataArray:
        return density

    def of_units(self, density: Any, area: Any) -> Any:
        return density

    def of_sums(self, sums: Any, area: Any) -> Any:
        return sums / area

    def totals(self, units: pd.DataFrame, step: str) -> pd.Series:
        return units[self.column(step)] * units["area"] / M2_PER_HECTARE

    def rates(self, units: pd.DataFrame, step: str) -> pd.Series:
        return units[self.column(step)]

    def intercept_shift(self, domain: Domain) -> float:
        return 0.0

    def remarks(self, domain: Domain) -> list[str]:
        return domain.remarks


class _Count(Quantity):
    """With the log link. A cell or a unit has the sum of its members' counts."""

    name = "count"
    rate = "rate"
    total = "count"
    unit_sizes = ("area", "exposure")
    most = math.inf
    linear_model = PoissonRegression

    def of_members(self, density: xr.DataArray, name: str | None = None) -> xr.DataArray:
        return as_counts(density, name or self.name)

    def of_units(self, density: Any, area: Any) -> Any:
        return density * area / M2_PER_HECTARE

    def of_sums(self, sums: Any, area: Any) -> Any:
        return sums * (area / area)  # NaN where the unit has no area

    def totals(self, units: pd.DataFrame, step: str) -> pd.Series:
        return units[self.column(step)]

    def rates(self, units: pd.DataFrame, step: str) -> pd.Series:
        return units[self.column(step)] / units["exposure"].where(units["exposure"] > 0)

    def intercept_shift(self, domain: Domain) -> float:
        return math.log(domain.factor)

    def remarks(self, domain: Domain) -> list[str]:
        return ["Each class of counts is fitted and calibrated alone."]


_SHARES = Legend("Share of the mapped area")
_COUNTS = Legend("Count in a cell", is_fraction=False)

SHARE: Quantity = _Share("Shares", _SHARES, "Share", _SHARES)
COUNT: Quantity = _Count("Counts", _COUNTS, "Rate", replace(_COUNTS, name="Count over exposure"))
PRODUCTION: Quantity = _Count(
    "Yields and production",
    _COUNTS,
    "Yield",
    replace(_COUNTS, name="Production on a hectare of the crop"),
)
QUANTITIES = {quantity.name: quantity for quantity in (SHARE, COUNT)}  # by name in a saved model

"""What a run's maps come to: its table of units, and its summary."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import geopandas as gpd
from numpy.typing import NDArray

from geoagg.jobs.downscale.computed import Computed
from geoagg.jobs.downscale.summary import describe_run
from geoagg.jobs.downscale.units import units_of
from geoagg.members import Year


@dataclass(frozen=True, eq=False)
class Findings:
    units: gpd.GeoDataFrame
    summary: dict[str, Any]
    production: "Findings | None" = None

    @classmethod
    def of(cls, computed: Computed, written: Mapping[Year, NDArray]) -> Self:
        """Those of the crops alone. `written` has the sums of any maps that were written."""
        units = units_of(computed, written)
        return cls(units, describe_run(computed, units))

    @classmethod
    def unwritten(cls, computed: Computed) -> Self:
        """Those of the crops and their production, as calibration found them."""
        production = cls.unwritten(computed.production) if computed.production else None
        return cls.of(computed, {}).with_production(production)

    def with_production(self, production: "Findings | None") -> Self:
        totals = {"production": production.summary["totals"]} if production else {}
        return replace(self, summary=self.summary | totals, production=production)

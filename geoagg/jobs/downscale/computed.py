"""All that a job computes, as objects. Nothing here knows of a folder."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import pandas as pd

from geoagg.jobs.downscale.by_year import by_year
from geoagg.jobs.downscale.inputs import Inputs
from geoagg.jobs.downscale.prepare import Prepared
from geoagg.jobs.downscale.production import Production
from geoagg.jobs.downscale.scenario import Scenario
from geoagg.jobs.downscale.stages import MappedYear, map_years
from geoagg.jobs.downscale.validate import Validation
from geoagg.jobs.downscale.zones import Zones
from geoagg.jobs.failures import Failures
from geoagg.jobs.ids import with_id
from geoagg.members import Year
from geoagg.models.fit import Fit

Extra = Validation | Zones | Scenario


@dataclass(frozen=True, eq=False)
class Computed:
    """The lazy maps by year, and every table but that of the units."""

    inputs: Inputs
    years: dict[Year, MappedYear]
    tables: dict[str, pd.DataFrame]
    production: "Computed | None" = None

    @property
    def fit(self) -> Fit:
        """The fit of the last year."""
        return list(self.years.values())[-1].fit

    @property
    def fits(self) -> list[Fit]:
        """Those of every year, and of the production."""
        own = [mapped.fit for mapped in self.years.values()]
        return own + (self.production.fits if self.production else [])


@dataclass(frozen=True, eq=False)
class Work:
    """A job with all its inputs opened, so that its mistakes are found before the long work."""

    inputs: Inputs
    extras: dict[str, Extra]
    production: Production | None

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        job = inputs.job
        extras: dict[str, Extra] = {}
        if job.validate or job.proportional_to or job.scored != "units":
            extras["validation"] = Validation(inputs)
        if job.zones:
            extras["zones"] = Zones(inputs, *with_id(job.zones, job.zone_id))
        if job.scenario:
            extras["scenario"] = Scenario.of(inputs)
        return cls(inputs, extras, Production.read(inputs) if job.production else None)

    def compute(self, prepared: Mapping[Year, Prepared], failures: Failures) -> Computed:
        """Fit and calibrate. An extra that fails is recorded in `failures`, and left out."""
        years = map_years(self.inputs, prepared)
        tables = _tables(self.extras, years, failures)
        if self.production is None:
            return Computed(self.inputs, years, tables)
        inputs = self.production.inputs
        produced = map_years(inputs, self.production.over(prepared, years))
        extras = {name: own for name, own in self.extras.items() if name == "zones"}
        if inputs.job.validate:
            extras["validation"] = Validation(inputs)
        if isinstance(scenario := self.extras.get("scenario"), Scenario):
            extras["scenario"] = scenario.of_production(self.production, years)
        production = Computed(inputs, produced, _tables(extras, produced, failures))
        return Computed(self.inputs, years, tables, production)


def _tables(
    extras: Mapping[str, Extra], years: Mapping[Year, MappedYear], failures: Failures
) -> dict[str, pd.DataFrame]:
    """The maps' own tables, and those of the extras that do not fail."""
    offered = {year: mapped.map.tables() for year, mapped in years.items()}
    tables = {
        name: by_year({year: own[name] for year, own in offered.items()}, position=1)
        for name in next(iter(offered.values()))
    }
    for name, extra in extras.items():
        with failures.attempting(f"table {name}.csv"):
            tables[name] = extra.table(years)
    return tables

"""What the map would hold if some layers were different."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import pandas as pd
import xarray as xr

from geoagg.errors import InputError, listing, option
from geoagg.jobs.downscale.by_year import by_year
from geoagg.jobs.downscale.inputs import Inputs, job_of_year
from geoagg.jobs.downscale.production import Production
from geoagg.jobs.downscale.stages import MappedYear
from geoagg.jobs.layers import layer_names, one_layer
from geoagg.jobs.sampler import Sampled
from geoagg.members import Year, is_categorical
from geoagg.progress import advance


@dataclass(frozen=True, eq=False)
class Scenario:
    changed: Callable[[MappedYear], xr.Dataset]  # a map's members, as the scenario has them

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        """The job's members with some layers replaced."""
        known = layer_names(inputs.ds)
        if unknown := [name for name in inputs.job.scenario if name not in known]:
            raise InputError(
                f"The scenario changes {listing(unknown)}, but the model's layers are "
                f"{listing(known, 20)}. Give --scenario LAYER=FILE."
            )
        layers = {year: _new_layers(inputs, year) for year in inputs.members}
        return cls(lambda mapped: mapped.ds.assign(layers[mapped.year]))

    def of_production(self, production: Production, crops: Mapping[Year, MappedYear]) -> Self:
        """The same scenario for production, whose exposure moves with the crops."""

        def changed(mapped: MappedYear) -> xr.Dataset:
            own = crops[mapped.year]
            exposures = production.exposures(own.map.predict(self.changed(own)))
            return self.changed(mapped).assign_coords(exposures)

        return type(self)(changed)

    def table(self, years: Mapping[Year, MappedYear]) -> pd.DataFrame:
        """The change in each class's hectares or count."""
        advance("Working out the scenario")
        changes = {year: own.map.scenario(self.changed(own)) for year, own in years.items()}
        return by_year({year: table.reset_index() for year, table in changes.items()})


def _new_layers(inputs: Inputs, year: Year) -> Sampled:
    job = job_of_year(inputs.job, year)
    rasters = {
        name: one_layer(
            source, option("--scenario", name), is_categorical(inputs.ds[name]), band=name
        )
        for name, source in job.scenario.items()
    }
    return inputs.sampler.sample(rasters, job.fill_gaps)

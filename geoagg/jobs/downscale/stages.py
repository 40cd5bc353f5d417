"""Fit the plan's stages in turn, and calibrate each year's map."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import dask
import pandas as pd
import xarray as xr

from geoagg.errors import InputError
from geoagg.estimation.blocks import memory_budget
from geoagg.jobs.downscale.fit import Problem, fit_model
from geoagg.jobs.downscale.inputs import Inputs
from geoagg.jobs.downscale.labels import LabelledCells
from geoagg.jobs.downscale.prepare import Prepared
from geoagg.jobs.downscale.stand_ins import with_stand_ins
from geoagg.jobs.downscale.start import areas_by_room, earlier_by_unit, next_origins, with_flows
from geoagg.jobs.layers import with_offsets
from geoagg.jobs.start import with_surroundings
from geoagg.maps.calibration import calibrated
from geoagg.maps.map import Map
from geoagg.members import Year, only_units
from geoagg.models.domains.domain import Figures
from geoagg.models.fit import Fit
from geoagg.settings.table import ModelSettings
from geoagg.statistics.shares import Shares


@dataclass(frozen=True, eq=False)
class Stage:
    """The years that one fit covers. Each problem is of that year alone."""

    problems: dict[Year, Problem]

    @property
    def whole(self) -> Problem:
        """All the years at once, for the fit."""
        return self._joined(self.problems)

    def of_year(self, year: Year) -> Problem:
        """One map's problem. It leaves out the units of which that year's table says nothing."""
        own = self.problems[year]
        return self._joined({year: replace(own, ds=_reported(own.ds, own.figures.table))})

    def maps(
        self, model: str, settings: ModelSettings, labels: LabelledCells | None = None
    ) -> dict[Year, Map]:
        """Fit a model, and calibrate it to each year. Labelled points are of the latest."""

        def calibrate(fit: Fit, problem: Problem) -> Map:
            return calibrated(fit, problem.ds, problem.figures, settings.calibrate)

        fit = fit_model(self.whole, model, settings.formula, settings.seed)
        if labels:
            latest = self.of_year(list(self.problems)[-1])
            fit = labels.improve(calibrate(fit, latest), latest.ds)
        return {year: calibrate(fit, self.of_year(year)) for year in self.problems}

    def _joined(self, problems: Mapping[Year, Problem]) -> Problem:
        """A fit to one year knows nothing of years."""
        if len(self.problems) == 1:
            return next(iter(problems.values()))
        return Problem.of_years(problems)


@dataclass(frozen=True, eq=False)
class MappedYear:
    """One year's map, and what it was made from."""

    year: Year
    stage: Stage
    map: Map
    shares: Shares  # the figures, with the source of each

    @property
    def ds(self) -> xr.Dataset:
        """The members that the map lies on."""
        return self.stage.of_year(self.year).ds

    @property
    def fit(self) -> Fit:
        return Fit.of(self.map.fit)


def map_years(inputs: Inputs, years: Mapping[Year, Prepared]) -> dict[Year, MappedYear]:
    """Make every year's map. All are kept, so the stages share the memory."""
    job = inputs.job
    stages = inputs.plan.stages
    mapped: dict[Year, MappedYear] = {}
    for together in stages:
        last = next(reversed(mapped.values()), None)
        with _as_one_of(len(stages), together[0]):
            posed = {year: _posed(year, inputs, years, last) for year in together}
            stage = Stage({year: problem for year, (problem, _) in posed.items()})
            for year, made in stage.maps(job.chosen_model, job, inputs.labels).items():
                mapped[year] = MappedYear(year, stage, made, posed[year][1])
    return mapped


def first_stage(inputs: Inputs, years: Mapping[Year, Prepared]) -> Stage:
    """The plan's first stage, which needs no map before it."""
    return Stage({year: _posed(year, inputs, years)[0] for year in inputs.plan.stages[0]})


def _posed(
    year: Year, inputs: Inputs, years: Mapping[Year, Prepared], last: MappedYear | None = None
) -> tuple[Problem, Shares]:
    """One year's problem and figures. In a series, it begins from the `last` year's map."""
    plan = inputs.plan
    ds = years[year].members.ds
    shares = years[year].shares
    flows = earlier = None
    if inputs.earlier:
        if last is None:
            ds = inputs.earlier.laid_on(ds, inputs.sampler, plan.rooms)
        else:
            ds = next_origins(ds, last.map.shares, last.ds, plan.rooms)
        ds = with_surroundings(_reported(ds, shares.table), plan.rooms)
        areas = areas_by_room(ds, plan.rooms)
        shares, flows = with_flows(shares, plan, year, areas)
        earlier = earlier_by_unit(areas)
    years = {**years, year: replace(years[year], shares=shares)}
    together = next(stage for stage in plan.stages if year in stage)
    classes = plan.with_base_first(pd.concat(years[one].shares.table for one in together))
    figures = Figures(shares.table, shares.pools, flows)
    to_fit = with_stand_ins(year, years, earlier)
    return Problem(with_offsets(ds, classes), figures, plan.quantity, plan.domains, to_fit), shares


def _reported(ds: xr.Dataset, table: pd.DataFrame) -> xr.Dataset:
    """Leave out the members of the units that the table lacks."""
    return only_units(ds, ds.indexes["unit_id"].isin(table.index))


@contextmanager
def _as_one_of(n_stages: int, year: Year) -> Iterator[None]:
    """Give a stage its share of the memory. If there are several, its errors name its year."""
    try:
        with dask.config.set({"geoagg.memory": memory_budget() // n_stages}):
            yield
    except InputError as error:
        if n_stages == 1:
            raise
        raise InputError(f"In {year}: {error}") from None

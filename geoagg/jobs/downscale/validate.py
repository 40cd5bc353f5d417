"""Score a job's model beside the baselines."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import pandas as pd
import xarray as xr

from geoagg.errors import InputError, listing, note, recording
from geoagg.jobs.downscale.by_year import by_year
from geoagg.jobs.downscale.fit import Problem
from geoagg.jobs.downscale.inputs import Inputs
from geoagg.jobs.downscale.labels import LabelledCells
from geoagg.jobs.downscale.references import Scorer, open_references
from geoagg.jobs.downscale.stages import MappedYear, Stage
from geoagg.jobs.downscale.start import unchanged
from geoagg.jobs.layers import layer_names
from geoagg.maps.map import Map
from geoagg.maps.validation import MergedUnits, in_proportion, score_units, with_skill
from geoagg.members import Year, covariates, is_categorical
from geoagg.models.domains.domain import Figures
from geoagg.progress import advance
from geoagg.settings.table import ModelSettings

_WITHOUT_LAYERS = {"uniform": "unit", "smoothing": "smooth"}  # each with its calibration
MODELS = *_WITHOUT_LAYERS, "averaged", "linear", "spatial", "blend"


class Validation:
    """A job's models scored against its reference, or else by merging its units."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._references = open_references(inputs)
        ds = inputs.ds
        asked = inputs.job.proportional_to
        self._quantities = [name for name in layer_names(ds) if not is_categorical(ds[name])]
        if asked and asked not in self._quantities:
            raise InputError(
                f"--proportional-to names {asked!r}, but the layers that hold quantities are "
                f"{listing(self._quantities, 20) or 'none'}. Choose one, or add it with --raster."
            )

    def table(self, years: Mapping[Year, MappedYear]) -> pd.DataFrame:
        """The scores of a finished run, whose own maps need not be made again."""
        stages = dict.fromkeys(mapped.stage for mapped in years.values())
        return self.scores(list(stages), {year: mapped.map for year, mapped in years.items()})

    def scores(self, stages: list[Stage], finished: Mapping[Year, Map]) -> pd.DataFrame:
        """A row for each model, class and year. `finished` has any maps of the job's own model."""
        scorers = self._references
        if scorers is None:
            stages, scorers = _merged(stages)
            finished = {}
        tables: dict[Year, pd.DataFrame] = {}
        for stage in stages:
            if own := {year: scorers[year] for year in stage.problems if year in scorers}:
                tables |= self._of_stage(stage, own, finished)
        return by_year(tables, position=2)

    def _of_stage(
        self, stage: Stage, scorers: Mapping[Year, Scorer], finished: Mapping[Year, Map]
    ) -> dict[Year, pd.DataFrame]:
        job = self._inputs.job
        weights = self._weight_layers(stage.whole.ds, job.proportional_to)
        sums: dict[Year, dict[str, pd.DataFrame]] = {year: {} for year in scorers}
        for done, model in enumerate(MODELS):
            advance("Validating", done, len(MODELS))
            maps = finished
            if model != job.chosen_model or not scorers.keys() <= finished.keys():
                with recording(silent=True):  # the baselines' troubles are not the user's
                    maps = model_maps(stage, model, job, self._inputs.labels)
            for year, score in scorers.items():
                candidates = {model: maps[year].shares}
                if model == "uniform":
                    candidates |= self._from_uniform(
                        maps[year].shares, stage.of_year(year), weights
                    )
                sums[year] |= {name: score(shares) for name, shares in candidates.items()}
        return {year: with_skill(own, "uniform").reset_index() for year, own in sums.items()}

    def _from_uniform(
        self, uniform: xr.DataArray, problem: Problem, weights: list[str]
    ) -> dict[str, xr.DataArray]:
        """The baselines that need no fit: in proportion to a layer, and the earlier map itself."""
        baselines = {}
        if weights:
            baselines["proportional"], chosen = in_proportion(uniform, problem.ds, weights)
            pairs = map("{} by {}".format, uniform["class"].values, chosen)
            note(f"The proportional baseline spreads {listing(pairs, 12)}.")
        if (earlier := unchanged(problem.ds, uniform, self._inputs.plan.rooms)) is not None:
            baselines["unchanged"] = earlier
        return baselines

    def _weight_layers(self, ds: xr.Dataset, asked: str | None) -> list[str]:
        """The layers that a figure can be spread in proportion to, which are never negative."""
        names = [asked] if asked else self._quantities
        lowest = ds[names].where(ds["area"] > 0).min().compute()
        if asked and lowest[asked] < 0:
            raise InputError(
                f"--proportional-to needs a layer that is never negative, but {asked} goes down to "
                f"{float(lowest[asked]):g}. Choose another, such as a fraction of cropland."
            )
        return [name for name in names if lowest[name] >= 0]


def model_maps(
    stage: Stage, model: str, settings: ModelSettings, labels: LabelledCells | None = None
) -> dict[Year, Map]:
    """Each year's calibrated map by one of `MODELS`."""
    if model not in _WITHOUT_LAYERS:
        return stage.maps(model, settings, labels)
    bare = Stage({year: _without_layers(problem) for year, problem in stage.problems.items()})
    return bare.maps("linear", ModelSettings(calibrate=_WITHOUT_LAYERS[model]))


def _without_layers(problem: Problem) -> Problem:
    """The problem with no layers, priors or earlier map."""
    return replace(
        problem,
        ds=problem.ds.drop_vars(covariates(problem.ds)),
        figures=replace(problem.figures, flows=None),
        domains=tuple(domain.without_earlier_map() for domain in problem.domains),
    )


def _merged(stages: list[Stage]) -> tuple[list[Stage], dict[Year, Scorer]]:
    """The stages on merged units, and for each year what scores a map on the real ones."""
    real = {year: own for stage in stages for year, own in stage.problems.items()}
    merging = MergedUnits.of(
        next(iter(real.values())).ds, [own.figures.table for own in real.values()]
    )
    if any(own.figures.flows for own in real.values()):
        note("Validation by merging units uses the table's totals, and not its flows.")
    problems = {}
    scorers: dict[Year, Scorer] = {}
    for year, own in real.items():
        ds, table = merging.merged(own.ds, own.figures.table)
        if table.empty:
            note(f"Validation leaves out {year}, in which no unit has a figure for every class.")
            continue
        problems[year] = replace(own, ds=ds, figures=Figures(table), to_fit=Figures(table))
        scorers[year] = partial(score_units, ds=own.ds, table=own.figures.table)
    merged = [{year: problems[year] for year in s.problems if year in problems} for s in stages]
    return [Stage(own) for own in merged if own], scorers

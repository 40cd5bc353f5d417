"""Score a job's model beside the baselines."""

from dataclasses import replace

import pandas as pd
import xarray as xr

from geoagg.errors import InputError, listing, note, recording
from geoagg.jobs.downscale.fit import fit_model
from geoagg.jobs.downscale.prepare import Inputs, Maps, Prepared, Problem
from geoagg.jobs.downscale.references import open_reference
from geoagg.jobs.downscale.start import Start, unchanged
from geoagg.jobs.layers import layer_names
from geoagg.maps.share_map import ShareMap
from geoagg.maps.validation import MergedUnits, in_proportion, with_skill
from geoagg.members import covariates, is_categorical
from geoagg.progress import advance

_WITHOUT_LAYERS = "uniform", "smoothing"
MODELS = *_WITHOUT_LAYERS, "averaged", "linear", "spatial", "blend"


class Validation:
    """A job's models scored against its reference, or else by merging its units."""

    def __init__(self, inputs: Inputs) -> None:
        if len(inputs.statistics.years) > 1:
            raise InputError("Validation scores one year at a time. Choose one with --year.")
        self._score = open_reference(inputs)
        ds = inputs.ds
        asked = inputs.job.proportional_to
        self._quantities = [name for name in layer_names(ds) if not is_categorical(ds[name])]
        if asked and asked not in self._quantities:
            raise InputError(
                f"--proportional-to names {asked!r}, but the layers that hold quantities are "
                f"{listing(self._quantities, 20) or 'none'}. Choose one, or add it with --raster."
            )

    def table(self, prepared: Prepared, maps: Maps) -> pd.DataFrame:
        return self.scores(prepared, maps[None]).reset_index()

    def scores(self, prepared: Prepared, finished: ShareMap | None = None) -> pd.DataFrame:
        """By model and class. `finished` is the job's own map, which need not be made again."""
        job = prepared.inputs.job
        problem = prepared.whole
        score = self._score
        weights = self._weight_layers(problem.ds, job.proportional_to)
        if score is None:
            merged = MergedUnits.of(problem.ds, problem.shares, prepared.areas["mapped_area"])
            problem = replace(problem, ds=merged.ds, shares=merged.shares, pools=())
            finished = None
            score = merged.score
            if problem.start and problem.start.flows is not None:
                note("Validation by merging units uses the table's totals, and not its flows.")
                problem = replace(problem, start=Start(problem.start.rules))
        sums = {}
        labels = prepared.inputs.labels
        for done, model in enumerate(MODELS):
            advance("Validating", done, len(MODELS))
            if finished and model == job.chosen_model:
                mapped = finished
            else:
                with recording(silent=True):  # the baselines' troubles are not the user's
                    mapped = model_map(problem, model, job.formula, job.calibrate, job.seed)
                    if labels and model not in _WITHOUT_LAYERS:
                        mapped = problem.calibrate(
                            labels.improve(mapped, problem.ds), job.calibrate
                        )
            sums[model] = score(mapped.shares)
            if model == "uniform" and weights:
                shares, chosen = in_proportion(mapped.shares, problem.ds, weights)
                sums["proportional"] = score(shares)
                pairs = map("{} by {}".format, mapped.fit.classes, chosen)
                note(f"The proportional baseline spreads {listing(pairs, 12)}.")
            if model == "uniform" and (earlier := unchanged(problem.ds, mapped.shares)) is not None:
                sums["unchanged"] = score(earlier)
        return with_skill(sums, baseline="uniform")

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


def model_map(
    problem: Problem, model: str, formula: str | None = None, method: str = "smooth", seed: int = 0
) -> ShareMap:
    """The calibrated map of one of `MODELS`."""
    if model in _WITHOUT_LAYERS:
        problem = replace(
            problem, ds=problem.ds.drop_vars(covariates(problem.ds)), offset={}, start=None
        )
        model, formula, method = "linear", None, "unit" if model == "uniform" else "smooth"
    return problem.calibrate(fit_model(problem, model, formula, seed), method)

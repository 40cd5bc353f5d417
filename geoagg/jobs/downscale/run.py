"""The whole job: statistics by unit and rasters in, a folder with a calibrated map out."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from geoagg.errors import InputError, note
from geoagg.estimation.blocks import memory_budget
from geoagg.io.catalog.catalog import active_catalogs, using_catalogs
from geoagg.io.staging import PathLike, check_folder
from geoagg.jobs.downscale import summary
from geoagg.jobs.downscale.demo import write_demo_inputs
from geoagg.jobs.downscale.inputs import Inputs
from geoagg.jobs.downscale.job_file import job_text, read_job
from geoagg.jobs.downscale.outcome import Work
from geoagg.jobs.downscale.prepare import check_against_polygons, prepare
from geoagg.jobs.downscale.rehearsal import rehearsing
from geoagg.jobs.downscale.result import Run
from geoagg.jobs.downscale.stages import first_stage, map_years
from geoagg.jobs.downscale.validate import Validation
from geoagg.jobs.downscale.write import write_outcome
from geoagg.jobs.runner import Runner, running, staged_run
from geoagg.settings.base import Settings
from geoagg.settings.sources import Input
from geoagg.settings.table import Destination, DownscaleJob, OptionalDestination

_OUTPUTS = "shares.tif", "counts.tif", "area.tif", "units.csv", "units.gpkg", "report.html"


def downscale(
    job_file: PathLike | None = None,
    /,
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Run:
    """Fit a model to statistics by unit, and write its calibrated map, tables and report to `out`.

    The settings are the command's options: `units`, `id` and `table`, then `rasters`,
    `categorical`, `values`, `year`, `mask`, `model` and the rest in docs/downscale.md. They
    override those of a job file. `out` appears only once the map is whole. If validation, zones, a
    scenario or the errors then fail, it appears without them, and `GeoaggError` is raised.
    """
    job, stated_out = _job(job_file, settings)
    if (out := out or stated_out) is None:
        raise InputError("There is nowhere to write. Give --out.")
    with staged_run(job, Destination(out=Path(out), overwrite=overwrite), _OUTPUTS) as runner:
        return _downscale(job, runner, home=runner.out)


def validate(job_file: PathLike | None = None, /, **settings: Any) -> pd.DataFrame:
    """Score the models beside their baselines, with the settings of `downscale`.

    The truth is `reference`, a raster of shares; or `reference_units` with their table; or
    `reference_points`. Without one, units are merged in fours, and the models are scored on how
    they split each group's figure again. With several years, there is a column `year`.
    """
    job, _ = _job(job_file, settings)
    with running(job):
        inputs = Inputs.read(job)
        validation = Validation(inputs)
        prepared = prepare(inputs)
        if len(inputs.plan.stages) == 1:
            scores = validation.scores([first_stage(inputs, prepared)], {})
        else:  # each year begins from the map of the one before
            scores = validation.table(map_years(inputs, prepared))
        return scores.set_index(["model", "class"])


def inspect_job(job: DownscaleJob, to: OptionalDestination) -> dict[str, Any]:
    """Check a job's inputs, and say how large its run would be, without reading the rasters."""
    if to.out:
        check_folder(to.out, to.overwrite)
    with running(job):
        inputs = Inputs.read(job)
        Work.of(inputs)
        check_against_polygons(inputs)
        facts = inputs.statistics.describe() | summary.describe_inputs(inputs)
        return facts | summary.describe_size(inputs, memory_budget())


def run_demo(to: Destination) -> Run:
    """Downscale simulated crops in real counties. The inputs are kept in `out`/inputs."""
    with staged_run(Settings(), to) as runner:
        write_demo_inputs(inputs := runner.folder / "inputs")
        settings = {
            "title": "Simulated corn and soybeans in Iowa and Missouri",
            "units": inputs / "counties.gpkg",
            "id": "GEOID",
            "table": inputs / "crops.csv",
            "values": "acres",
            "rasters": [inputs / "terrain.tif", inputs / "climate.tif"],
            "categorical": [inputs / "soil.tif"],
        }
        return _downscale(DownscaleJob.of(settings), runner, home=runner.folder)


def _downscale(job: DownscaleJob, runner: Runner, home: Path) -> Run:
    """Run a job into the runner's folder. In job.toml, paths below `home` are relative."""
    job = replace(job, model=job.chosen_model)  # so that job.toml and the provenance name it
    runner = replace(runner, job=job)
    if text := job_text(job, home):
        (runner.folder / "job.toml").write_text(text, encoding="utf-8", errors="replace")
    else:
        note("There is no job.toml, because some inputs were objects in memory, not files.")
    with rehearsing(job.chosen_model):
        work = Work.of(Inputs.read(job))
        runner.check_room(summary.output_bytes(work.inputs))
        prepared = prepare(work.inputs)
    run = write_outcome(work.outcome(prepared, runner.failures), runner)
    runner.summary.update(run.summary)
    return run


def _job(
    job_file: PathLike | None, settings: dict[str, Any]
) -> tuple[DownscaleJob, PathLike | None]:
    """The job, and the folder that its file names."""
    stated = {} if job_file is None else read_job(job_file)
    out = stated.pop("out", None)
    job = DownscaleJob.of(stated | settings, job_file or "the settings")
    with using_catalogs(file.source for file in job.catalog):  # and those that are in force
        return replace(job, catalog=list(map(Input, active_catalogs.get()))), out

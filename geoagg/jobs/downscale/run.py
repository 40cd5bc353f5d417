"""The jobs that begin from a table and rasters: to map them, to score them or to check them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from geoagg.errors import warn
from geoagg.estimation.blocks import memory_budget
from geoagg.io.staging import check_folder
from geoagg.jobs.downscale import summary
from geoagg.jobs.downscale.computed import Computed, Work
from geoagg.jobs.downscale.demo import write_demo_inputs
from geoagg.jobs.downscale.findings import Findings
from geoagg.jobs.downscale.inputs import Inputs
from geoagg.jobs.downscale.prepare import check_against_polygons, prepare
from geoagg.jobs.downscale.rehearsal import rehearsing
from geoagg.jobs.downscale.result import Occasion, Run
from geoagg.jobs.downscale.stages import first_stage, map_years
from geoagg.jobs.downscale.validate import Validation
from geoagg.jobs.downscale.write import OUTPUTS, write_run
from geoagg.jobs.failures import Failures
from geoagg.jobs.runner import Runner, provenance_of, running, staged_run
from geoagg.settings.base import Settings
from geoagg.settings.table import Destination, DownscaleJob, OptionalDestination


def run_downscale(job: DownscaleJob, to: OptionalDestination) -> Run:
    """Make a job's maps, and write them if there is a folder."""
    job = replace(job, model=job.chosen_model)  # so that job.toml and the provenance name it
    if to.out is not None:  # it is checked, and claimed, before the long work
        with staged_run(job, Destination(out=to.out, overwrite=to.overwrite), OUTPUTS) as runner:
            return _into_folder(job, runner, home=runner.out)
    failures = Failures()
    with running(job) as messages:
        computed = _compute(job, failures)
        run = Run.of(computed, Findings.unwritten(computed), Occasion(job, Path.cwd(), messages))
    for message in failures.errors:  # an error would lose the map, which is in no file
        warn(message)
    return run


def run_validation(job: DownscaleJob) -> pd.DataFrame:
    """Score a job's models, by model and class."""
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
            "model": "blend",
        }
        job = DownscaleJob.of(settings)
        return _into_folder(job, replace(runner, job=job), home=runner.folder)


def _into_folder(job: DownscaleJob, runner: Runner, home: Path) -> Run:
    """Compute a job and write it. In job.toml, paths below `home` are relative."""
    computed = _compute(job, runner.failures, runner)
    findings = write_run(computed, runner, home, Path.cwd())
    return Run.of(computed, findings, Occasion(job, Path.cwd(), runner.messages))


def _compute(job: DownscaleJob, failures: Failures, runner: Runner | None = None) -> Computed:
    """Read, fit and calibrate. A `runner` is told how much room the files will take."""
    with rehearsing(job.chosen_model):
        work = Work.of(Inputs.read(job))
        if runner:
            runner.check_room(summary.output_bytes(work.inputs))
        prepared = prepare(work.inputs)
    computed = work.compute(prepared, failures)
    provenance = provenance_of(job)
    for fit in computed.fits:
        fit.provenance = provenance
    return computed

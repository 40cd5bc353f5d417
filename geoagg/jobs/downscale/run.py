"""The whole job: statistics by unit and rasters in, a folder with a calibrated map out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from geoagg.errors import InputError, listing, note
from geoagg.estimation.blocks import memory_budget
from geoagg.estimation.chunks import serial_blas
from geoagg.io.catalog.catalog import active_catalogs, using_catalogs
from geoagg.io.staging import PathLike, check_folder
from geoagg.io.writers.spreadsheet import write_csv
from geoagg.jobs.downscale import summary
from geoagg.jobs.downscale.change import as_record_of_change, describe_change, write_flows
from geoagg.jobs.downscale.counts import as_record_of_counts
from geoagg.jobs.downscale.demo import write_demo_inputs
from geoagg.jobs.downscale.fit import Stage
from geoagg.jobs.downscale.job_file import job_text, read_job
from geoagg.jobs.downscale.prepare import Inputs, Prepared
from geoagg.jobs.downscale.production import OverCrops, read_production
from geoagg.jobs.downscale.rehearsal import rehearsing
from geoagg.jobs.downscale.scenario import Scenario
from geoagg.jobs.downscale.series import check_series, series
from geoagg.jobs.downscale.validate import Validation
from geoagg.jobs.downscale.write import (
    as_published,
    write_area_of_all_years,
    write_map,
    write_units,
)
from geoagg.jobs.downscale.zones import Zones
from geoagg.jobs.runner import Runner, dispensable, running, staged_run
from geoagg.maps.share_map import ShareMap
from geoagg.models.joined.results import CountResults
from geoagg.models.shares.results import ShareResults
from geoagg.progress import advance
from geoagg.report.page import write_report
from geoagg.report.record import RunRecord
from geoagg.settings.base import Settings
from geoagg.settings.sources import Input
from geoagg.settings.table import Destination, DownscaleJob, OptionalDestination
from geoagg.statistics.read import describe_table

Extra = Validation | Zones | Scenario

_OUTPUTS = "shares.tif", "counts.tif", "area.tif", "units.csv", "units.gpkg", "report.html"


@dataclass(frozen=True, eq=False)
class Run:
    """What `downscale` made. `maps` is by year; `map` is the only one, or the latest."""

    out: Path
    summary: dict[str, Any]
    fit: ShareResults = field(repr=False)
    maps: dict[int | None, ShareMap] = field(repr=False)
    units: gpd.GeoDataFrame = field(repr=False)
    validation: pd.DataFrame | None = field(default=None, repr=False)
    zones: pd.DataFrame | None = field(default=None, repr=False)
    scenario: pd.DataFrame | None = field(default=None, repr=False)
    production: "Run | None" = field(default=None, repr=False)  # the counts, and their yields
    flows: pd.DataFrame | None = field(default=None, repr=False)  # from an earlier map

    @property
    def map(self) -> ShareMap:
        return list(self.maps.values())[-1]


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
        raise InputError("There is nowhere to write. Give --out (in Python, out=).")
    with staged_run(job, Destination(out=Path(out), overwrite=overwrite), _OUTPUTS) as runner:
        return _downscale(job, runner, home=runner.out)


def validate(job_file: PathLike | None = None, /, **settings: Any) -> pd.DataFrame:
    """Score the models beside their baselines, with the settings of `downscale`.

    The truth is `reference`, a raster of shares; or `reference_units` with their table; or
    `reference_points`. Without one, units are merged in fours, and the models are scored on how
    they split each group's figure again.
    """
    job, _ = _job(job_file, settings)
    with running(job):
        inputs = Inputs.read(job)
        return Validation(inputs).scores(Prepared.of(inputs))


def inspect_job(job: DownscaleJob, to: OptionalDestination) -> dict[str, Any]:
    """Check a job's inputs, and say how large its run would be, without reading the rasters."""
    if to.out:
        check_folder(to.out, to.overwrite)
    with running(job):
        inputs = Inputs.read(job)
        _extra_tables(inputs)
        if job.production:
            read_production(inputs)
        check_series(job, inputs)
        inputs.check_against_polygons()
        facts = describe_table(inputs.statistics) | summary.describe_inputs(inputs)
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
    """In job.toml, paths below `home` are relative."""
    job = replace(job, model=job.chosen_model)  # so that job.toml and the provenance name it
    runner, folder = replace(runner, job=job), runner.folder
    if text := job_text(job, home):
        (folder / "job.toml").write_text(text, encoding="utf-8", errors="replace")
    else:
        note("There is no job.toml, because some inputs were objects in memory, not files.")
    with rehearsing(job.chosen_model):
        inputs = Inputs.read(job)
        extras = _extra_tables(inputs)
        runner.check_room(summary.output_bytes(inputs))
        produced = read_production(inputs) if job.production else None
        is_series = job.start and len(inputs.statistics.years) > 1
        prepared = None if is_series else Prepared.of(inputs)
    if prepared is None:
        return _series(job, inputs, runner)
    stage = Stage.of(prepared)
    run = _write(inputs, [stage], _tables(stage, extras, runner), runner)
    if produced is None:
        return run
    extras.pop("validation", None)
    if job.validate:
        extras["validation"] = Validation(produced)
    inner = replace(runner, folder=folder / "production", out=runner.out / "production")
    inner.folder.mkdir()
    stage = Stage.of(OverCrops.over(produced, prepared, run.maps))
    production = _write(produced, [stage], _tables(stage, extras, inner), inner)
    facts = run.summary | {"production": production.summary["totals"]} | runner.written()
    return replace(run, summary=facts, production=production)


def _series(job: DownscaleJob, inputs: Inputs, runner: Runner) -> Run:
    """Each year has its own model, and may have its own layers for zones and scenarios."""
    check_series(job, inputs)
    stages = list(series(job, inputs))
    each = []
    for stage, year in zip(stages, inputs.statistics.years, strict=True):
        each.append(_tables(stage, _extra_tables(stage.prepared.inputs), runner))
        runner.write_fit(stage.fit, f"_{year}")
    names = [name for name in each[0] if all(name in one for one in each)]
    tables = {name: pd.concat((one[name] for one in each), ignore_index=True) for name in names}
    return _write(inputs, stages, tables, runner)


def _tables(stage: Stage, extras: dict[str, Extra], runner: Runner) -> dict[str, pd.DataFrame]:
    tables = {}
    for name, extra in extras.items():
        with runner.attempting(f"table {name}.csv"):
            tables[name] = extra.table(stage.prepared, stage.maps)
    return tables


@serial_blas
def _write(
    inputs: Inputs, stages: Sequence[Stage], tables: dict[str, pd.DataFrame], runner: Runner
) -> Run:
    """Write the maps, their tables and the report. The run's fit is the last one."""
    job = inputs.job
    folder = runner.folder
    fit = stages[-1].fit
    prepared = stages[-1].prepared
    maps = {year: mapped for stage in stages for year, mapped in stage.maps.items()}
    runner.write_fit(fit)
    written = (write_map(s.maps[year], s.prepared, year, runner) for s in stages for year in s.maps)
    files, rows = zip(*written, strict=True)
    if None not in maps:
        write_area_of_all_years(fit, prepared, folder)
    units = write_units(pd.concat(rows, ignore_index=True), prepared, folder)
    flows = write_flows(stages, folder) if job.start else None
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")

    facts = summary.describe_inputs(inputs)
    converged = all(s.fit.converged for s in stages)
    facts |= {"model": job.model, "calibration": job.calibrate, "converged": converged}
    facts |= describe_change(stages) if job.start else {}
    facts |= summary.describe_map(units, inputs)
    advance("Writing the report")
    record = RunRecord(
        title=job.title or f"Shares of {listing(fit.classes)}",
        fit=fit,
        calibration=job.calibrate,
        cell_maps=dict(zip(maps, files, strict=True)),
        units=units,
        polygons=inputs.polygons,
        id=job.id,
        summary=facts,
        messages=runner.messages_to_share(),
        scored=job.scored,
        **tables,
    )
    if isinstance(fit, CountResults):
        record = as_record_of_counts(record, inputs)
    if flows is not None:
        record = as_record_of_change(record, flows)
    with dispensable(page := folder / "report.html"):
        write_report(record, page)
    facts |= {name: summary.records(tables[name]) for name in tables if name != "zones"}
    facts |= runner.written()
    return Run(runner.out, facts, fit, maps, as_published(units), flows=flows, **tables)


def _extra_tables(inputs: Inputs) -> dict[str, Extra]:
    """What is asked besides the map. It is set up first, to find mistakes before the long work."""
    job = inputs.job
    extras: dict[str, Extra] = {}
    if job.validate or job.proportional_to or job.scored != "units":
        extras["validation"] = Validation(inputs)
    if job.zones and job.zone_id:
        extras["zones"] = Zones(inputs, job.zones, job.zone_id)
    if job.scenario:
        extras["scenario"] = Scenario(inputs)
    return extras


def _job(
    job_file: PathLike | None, settings: dict[str, Any]
) -> tuple[DownscaleJob, PathLike | None]:
    """The job, and the folder that its file names."""
    stated = {} if job_file is None else read_job(job_file)
    out = stated.pop("out", None)
    job = DownscaleJob.of(stated | settings, job_file or "the settings")
    with using_catalogs(file.source for file in job.catalog):  # and those that are in force
        return replace(job, catalog=list(map(Input, active_catalogs.get()))), out

"""The commands, as functions. Their keywords are the settings, and `api.pyi` spells them out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from geoagg.io.catalog.catalog import active_catalogs, using_catalogs
from geoagg.io.staging import PathLike
from geoagg.jobs.downscale.job_file import read_job
from geoagg.jobs.downscale.result import Run
from geoagg.jobs.downscale.run import inspect_job, run_downscale, run_validation
from geoagg.jobs.predict import run_predict
from geoagg.jobs.prediction import Prediction
from geoagg.settings.signatures import taking
from geoagg.settings.sources import Input
from geoagg.settings.table import (
    CatalogSettings,
    DownscaleJob,
    OptionalDestination,
    PredictJob,
    ValidationJob,
)


@taking(DownscaleJob, OptionalDestination)
def downscale(job_file: PathLike | None = None, /, **settings: Any) -> Run:
    """Fit a model to statistics by unit, and make a map that adds up to them.

    Nothing is written unless there is an `out`, which appears only once the map is whole. If
    validation, zones, a scenario or the errors then fail, it appears without them, and
    `GeoaggError` is raised. With no `out`, such a failure is a warning. Any file may be given as
    an object instead, such as a GeoDataFrame, a DataFrame or a DataArray.

    Parameters
    ----------
    job_file
        A TOML file of settings, such as a run's job.toml. The keywords override it.
    {settings}

    Examples
    --------
    >>> import geoagg
    >>> run = geoagg.downscale(
    ...     units="counties.gpkg",
    ...     table="crops.csv",
    ...     values="acres",
    ...     classes=["corn"],
    ...     rasters=["terrain.tif", "climate.tif"],
    ...     resolution="10km",
    ... )
    >>> run.to_raster().rio.resolution()
    (10000.0, -10000.0)
    """
    return run_downscale(*_job_and_folder(job_file, settings))


@taking(ValidationJob, CatalogSettings)
def validate(job_file: PathLike | None = None, /, **settings: Any) -> pd.DataFrame:
    """Score the models beside their baselines, in a table by model and class.

    The truth is `reference`, a raster of shares; or `reference_units` with their table; or
    `reference_points`. Without one, units are merged in fours, and the models are scored on how
    they split each group's figure again. With several years, there is a column `year`.

    Parameters
    ----------
    job_file
        A TOML file of settings, such as a run's job.toml. The keywords override it.
    {settings}

    Examples
    --------
    >>> import geoagg
    >>> scores = geoagg.validate(
    ...     units="counties.gpkg", table="crops.csv", values="acres", classes="corn",
    ...     rasters="terrain.tif", resolution="10km",
    ... )
    >>> bool(scores.loc[("blend", "corn"), "skill"] > 0)
    True
    """
    return run_validation(_job_and_folder(job_file, settings)[0])


@taking(DownscaleJob, OptionalDestination)
def inspect(job_file: PathLike | None = None, /, **settings: Any) -> dict[str, Any]:
    """Check the inputs of `downscale`, and say how the table is read and how large the run is.

    It reads no raster through, and writes nothing.

    Parameters
    ----------
    job_file
        A TOML file of settings, such as a run's job.toml. The keywords override it.
    {settings}

    Examples
    --------
    >>> import geoagg
    >>> facts = geoagg.inspect(
    ...     units="counties.gpkg", table="crops.csv", values="acres", rasters="climate.tif"
    ... )
    >>> facts["classes"]
    ['corn', 'soybeans']
    """
    return inspect_job(*_job_and_folder(job_file, settings))


@taking(PredictJob, CatalogSettings, OptionalDestination)
def predict(**settings: Any) -> Prediction:
    """Apply a fitted model to the same or other rasters. Nothing is calibrated.

    Parameters
    ----------
    {settings}

    Examples
    --------
    >>> import geoagg
    >>> run = geoagg.downscale(
    ...     units="counties.gpkg", table="crops.csv", values="acres", rasters="climate.tif"
    ... )
    >>> prediction = geoagg.predict(
    ...     model=run.fit, rasters="climate.tif", units="counties.gpkg", id="GEOID"
    ... )
    >>> prediction.to_raster().dims
    ('class', 'y', 'x')
    """
    to = _taken(OptionalDestination, settings)
    catalogs = _taken(CatalogSettings, settings).catalog
    with using_catalogs(file.source for file in catalogs):
        return run_predict(PredictJob.of(settings), to)


def _job_and_folder(
    job_file: PathLike | None, settings: Mapping[str, Any]
) -> tuple[DownscaleJob, OptionalDestination]:
    """The job that a file and keywords describe, and where it is to be written."""
    stated = {} if job_file is None else read_job(job_file)
    given = stated | dict(settings) | {"out": settings.get("out") or stated.get("out")}
    to = _taken(OptionalDestination, given)
    job = DownscaleJob.of(given, job_file or "the settings")
    with using_catalogs(file.source for file in job.catalog):  # and those that are in force
        return replace(job, catalog=list(map(Input, active_catalogs.get()))), to


def _taken(group: Any, settings: dict[str, Any]) -> Any:
    """One group of settings, which is taken out of the dict."""
    return group.of({name: settings.pop(name, None) for name in group.declared})

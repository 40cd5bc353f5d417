"""Rasters that change by year, which have {year} in their path or options."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from geoagg.adapters.layer_options import Layer
from geoagg.settings.base import Settings, map_inputs
from geoagg.settings.sources import Input

YEAR = "{year}"

Job = TypeVar("Job", bound=Settings)


def has_year(job: Settings) -> bool:
    """Whether any of the job's rasters is named with {year}."""
    return any(
        _dated(given, 0) is not given for name, given in job.inputs() if _is_raster(job, name)
    )


def in_year(job: Job, year: int) -> Job:
    """The job with {year} filled in, wherever a raster has it."""
    rasters = {name: value for name, value in job.given().items() if _is_raster(job, name)}
    return replace(job, **map_inputs(rasters, lambda given: _dated(given, year)))  # type: ignore[type-var]


def _is_raster(job: Settings, name: str) -> bool:
    return job.declared[name].kind.holds == "raster"


def _dated(given: Input, year: int) -> Input:
    """The input with {year} filled in. It is the very same object if it has none."""
    source = given.source
    parts = [source.source, source.select] if isinstance(source, Layer) else [source, given.options]
    if YEAR not in str([part for part in parts if isinstance(part, str | Path | tuple | Mapping)]):
        return given
    place, options = (_filled(part, year) for part in parts)
    if isinstance(source, Layer):
        return replace(given, source=replace(source, source=place, select=options))
    return replace(given, source=place, options=options)


def _filled(value: Any, year: int) -> Any:
    if isinstance(value, Mapping):
        return {key: _filled(item, year) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_filled(item, year) for item in value)
    return str(value).replace(YEAR, str(year)) if isinstance(value, str | Path) else value

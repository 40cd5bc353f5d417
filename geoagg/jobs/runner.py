"""What every job has around it: its surroundings, a staged folder, provenance and common files."""

import hashlib
import os
import shutil
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dask
import dask.threaded
import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import format_bytes

import geoagg
from geoagg.errors import InputError, Messages, recording, warn
from geoagg.estimation.blocks import memory_budget
from geoagg.estimation.results import Results
from geoagg.io.catalog.catalog import resolve, using_catalogs
from geoagg.io.rasters.files import files_behind
from geoagg.io.staging import disk, staged_folder
from geoagg.io.staging.checks import absolute
from geoagg.io.store.models import save_model
from geoagg.io.writers.geotiff import write_geotiff
from geoagg.io.writers.qgis import write_qgis_style
from geoagg.io.writers.spreadsheet import write_csv
from geoagg.jobs.failures import Failures, cause_of
from geoagg.jobs.inputs import as_written
from geoagg.jobs.years import has_year, in_year
from geoagg.report.text import without_folders
from geoagg.settings.base import Settings
from geoagg.settings.kinds import as_list
from geoagg.settings.sources import Input, expanded
from geoagg.settings.table import Destination

_LIBRARIES = "numpy", "scipy", "pandas", "xarray", "dask", "numba", "rasterio", "formulaic"
_LARGEST_CHECKED = 2**27  # bytes; hashing more would slow the run


@dataclass(frozen=True)
class Runner:
    """A job at work. What it writes in `folder` appears in `out` if all goes well."""

    job: Settings
    folder: Path
    out: Path
    messages: Messages
    failures: Failures = field(default_factory=Failures)
    summary: dict[str, Any] = field(default_factory=dict)  # of what is kept, if anything fails

    @contextmanager
    def attempting(self, what: str) -> Iterator[None]:
        """Write files that follow the map. If that fails, so does the run, once it is in place."""
        with self.failures.attempting(what), _leaving_no_drafts(self.folder):
            yield

    def check_room(self, size: float) -> None:
        """Say now, while space can still be freed, that outputs of `size` bytes may not fit."""
        if 0 < (free := shutil.disk_usage(self.folder).free) < size:  # some disks always say 0
            warn(
                f"The disk of {self.out} has {format_bytes(free)} free, and the outputs may take "
                f"{format_bytes(int(size))}. Free some space before the map is written."
            )

    def write_fit(self, fit: Results, suffix: str = "") -> None:
        """Write coefficients.csv, and model.json with the job's provenance."""
        fit.provenance = fit.provenance or provenance_of(self.job)
        table = fit.coefficients()
        names = [name or "term" for name in table.index.names]
        write_csv(table.rename_axis(names).reset_index(), self.folder / f"coefficients{suffix}.csv")
        save_model(fit, self.folder / f"model{suffix}.json")

    def write_results(
        self,
        fit: Results,
        facts: Mapping[str, Any],
        tables: Mapping[str, pd.DataFrame],
        probability: xr.DataArray | None = None,
    ) -> dict[str, Any]:
        """Write a fit, its tables and any map, and return a summary that includes `facts`."""
        self.write_fit(fit)
        for name, table in tables.items():
            write_csv(table.reset_index(allow_duplicates=True), self.folder / f"{name}.csv")
        if probability is not None:
            write_geotiff(probability, self.folder / "probability.tif")
            write_qgis_style(self.folder / "probability.tif")
        return {
            "formula": fit.formula,
            **facts,
            "cov_type": fit.cov_type,
            "converged": fit.converged,
            **({"log_likelihood": float(fit.llf)} if fit.has_likelihood else {}),
            "coefficients": fit.coefficients()[["estimate", "std_error"]].to_dict("index"),
        } | self.written()

    def messages_to_share(self) -> Messages:
        """What the run said, without the folders of its inputs: those may name their owner."""
        return shareable(self.messages, self.job, self.folder, self.out)

    def written(self) -> dict[str, Any]:
        """The folder and its files, for a summary."""
        return {"out": str(self.out), "files": sorted(file.name for file in self.folder.iterdir())}


def shareable(messages: Messages, job: Settings, *folders: Path) -> Messages:
    """The messages without these folders, or those of the job's inputs."""
    paths = [resolve(given.source).path for _, given in _input_files(job)] + list(map(str, folders))
    warnings, notes = (
        [without_folders(text, paths) for text in texts]
        for texts in (messages.warnings, messages.notes)
    )
    return Messages(warnings, notes)


@contextmanager
def running(job: Settings) -> Iterator[Messages]:
    """Record what the block says, with the job's catalogs, memory and scratch folder in force."""
    given = job.given()
    config = {"memory": given.get("memory"), "scratch": given.get("scratch", Input(None)).source}
    config = {f"geoagg.{key}": value for key, value in config.items() if value is not None}
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        config["scheduler"] = dask.threaded.get  # or dask imports distributed to look for a client
    with (
        recording() as messages,
        using_catalogs(file.source for file in given.get("catalog", ())),
        dask.config.set(config),
    ):
        memory_budget()  # refuses a size that cannot be read
        yield messages


@contextmanager
def staged_run(job: Settings, to: Destination, outputs: Iterable[str] = ()) -> Iterator[Runner]:
    """Run a job that writes a folder. `outputs` names its files, as far as they are known."""
    if any(0xD800 <= ord(character) < 0xE000 for character in str(absolute(to.out))):
        raise InputError(
            f"Cannot write {to.out}: a folder in {absolute(to.out)} has a name that is not UTF-8, "
            "which GDAL cannot open. Rename it, or write somewhere else."
        )
    inputs = [file for _, given in _input_files(job) for file in _existing(given.source)]
    staged = staged_folder(to.out, to.overwrite, inputs=inputs, outputs=outputs)
    with running(job) as messages, staged as folder:
        yield (runner := Runner(job, folder, to.out, messages))
    if runner.failures.errors:
        error = runner.failures.as_error(
            f"The map and the other results are whole, and are in {to.out}."
        )
        error.summary = runner.summary
        raise error


@contextmanager
def dispensable(path: Path) -> Iterator[None]:
    """Write a file that the results do not rest on. If that fails, they are kept without it."""
    try:
        with _leaving_no_drafts(path.parent):
            yield
    except Exception as error:
        warn(
            f"{path.name} is missing, but the other results are whole. "
            f"Writing it failed: {cause_of(error)}"
        )


@contextmanager
def _leaving_no_drafts(folder: Path) -> Iterator[None]:
    """If the block fails, remove what it wrote."""
    before = set(folder.iterdir())
    try:
        yield
    except Exception:
        for draft in set(folder.iterdir()) - before:
            if draft.is_dir():
                disk.remove_folder(draft)
            else:
                with suppress(OSError):
                    draft.unlink()
        raise


def plain(value: Any) -> Any:
    """A setting's value in the types of JSON and TOML."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, Input) and isinstance(value.source, tuple):
        value = value.tiles()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | int | float):
        return value
    return [plain(item) for item in value] if isinstance(value, Collection) else str(value)


def _input_files(job: Settings) -> Iterator[tuple[str, Input]]:
    """Each file that the job reads, in any year, with the setting that names it."""
    years = getattr(job, "year", None) if has_year(job) else None
    each = [in_year(job, year) for year in as_list(years)] if years else [job]
    for role, given in dict.fromkeys(pair for dated in each for pair in dated.inputs()):
        for file in as_written(given).tiles():
            if role != "scratch" and isinstance(file.source, str):
                yield role, file


def _existing(source: str) -> list[Path]:
    """The files on disk that a source names. pathlib would raise at a long signed address."""
    return [path] if os.path.lexists(path := expanded(source)) else files_behind(source)


def provenance_of(job: Settings) -> dict[str, Any]:
    """Where a result came from, in a form that can be handed on: names and checksums only."""
    files = dict(job.inputs())
    settings = {name: value for name, value in job.given().items() if name not in files}
    return {
        "geoagg": geoagg.__version__,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "settings": plain(settings),
        "inputs": [entry for named in _input_files(job) if (entry := _describe(*named))],
        "libraries": {name: version(name) for name in _LIBRARIES},
    }


def _describe(role: str, given: Input) -> dict[str, Any] | None:
    """An input's entry in the provenance: its name, size and checksum, and any licence."""
    path, source = resolve(given.source)
    if not (files := _existing(path)):  # an address, which may hold a secret
        return None
    file = files[0] if len(files) == 1 else Path(path)
    entry: dict[str, Any] = {"role": role, "name": given.source if source else file.name}
    if len(files) > 1:
        entry["bytes"] = sum(tile.stat().st_size for tile in files)
    elif file.is_file():
        entry["bytes"] = file.stat().st_size
        if entry["bytes"] <= _LARGEST_CHECKED:
            with file.open("rb") as stream:
                entry["sha256"] = hashlib.file_digest(stream, "sha256").hexdigest()
    if source:
        entry |= {key: value for key in ("licence", "citation") if (value := getattr(source, key))}
    return entry

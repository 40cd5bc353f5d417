"""Jobs as TOML files. A relative path in one is relative to the file."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from geoagg.adapters.layer_options import Layer
from geoagg.addresses import was_cut, without_secrets
from geoagg.errors import InputError, check_keys, note
from geoagg.io.toml_files import check_version, read_toml, stated_path
from geoagg.jobs.inputs import as_written
from geoagg.jobs.runner import plain
from geoagg.settings.base import map_inputs
from geoagg.settings.sources import Input, expanded
from geoagg.settings.table import Destination, DownscaleJob

# In version 1, a job with no model is spatial. Version 3 may have a resolution, and lack a table.
VERSION = 3
_LINE_LENGTH = 88


def read_job(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A job file's settings, with `out` if it has one, and with paths that work from anywhere."""
    stated = read_toml(path)
    check_version(stated, VERSION, path)
    if int(stated.pop("version")) == 1:
        stated.setdefault("model", "spatial")
    known = {"out": Destination.declared["out"], **DownscaleJob.declared}
    check_keys(stated, known, path)
    settings = {name: known[name].read(name, value, Path(path)) for name, value in stated.items()}
    folder = Path(path).absolute().parent
    if "out" in settings:
        settings["out"] = stated_path(folder, settings["out"])

    def located(given: Input) -> Input:
        """The input with its path taken from the job file's folder. A cut address is refused."""
        if cut := [tile.source for tile in given.tiles() if was_cut(tile.source or "")]:
            raise InputError(
                f"{path} holds {cut[0]} without its login or query, which may be secret. "
                f"Put the whole address in its place."
            )
        return given.moved(lambda file: os.path.normpath(stated_path(folder, file)))

    return map_inputs(settings, located)


def job_text(job: DownscaleJob, folder: Path, directory: Path = Path()) -> str | None:
    """The file that repeats a job, to be kept in `folder`. None if an input is only in memory.

    Defaults are spelled out, so that they stay as they were run. The job's own relative paths
    start from `directory`.
    """
    if not all(
        isinstance(as_written(given).source, str | tuple | None) for _, given in job.inputs()
    ):
        return None
    home = expanded(folder).absolute()

    def portable(file: Path) -> str:
        """A path relative to `folder` if it lies inside, and otherwise absolute."""
        file = Path(os.path.normpath((directory / file).absolute()))
        return (file.relative_to(home) if file.is_relative_to(home) else file).as_posix()

    def shareable(given: Input) -> Input:
        """The input with portable paths, and without any address's secrets."""
        if len(tiles := as_written(given).tiles()) > 1:
            return Input.joined([shareable(tile) for tile in tiles])
        given = tiles[0].moved(portable)
        if given.source and (public := without_secrets(given.source)) != given.source:
            note(f"job.toml holds {public} without its login or query. To rerun it, put them back.")
            return replace(given, source=public)
        return given

    coded = [given for given in job.rasters if _is_categorical(given)]
    others = [given for given in job.rasters if given not in coded]
    job = replace(job, rasters=others, categorical=[*coded, *job.categorical])
    settings = plain(map_inputs(job.given(), shareable))
    settings = {"version": VERSION, "out": "."} | settings
    tables = {name: value for name, value in settings.items() if isinstance(value, dict)}
    lines = (_assignment(name, value) for name, value in settings.items() if name not in tables)
    return "".join(lines) + ("\n" + tomli_w.dumps(tables) if tables else "")


def _is_categorical(given: Input) -> bool:
    return isinstance(given.source, Layer) and given.source.categorical


def _assignment(name: str, value: Any) -> str:
    """A setting in TOML as a person would write it: one year bare, a short list on one line."""
    if name == "year" and len(value) == 1:
        (value,) = value
    if isinstance(value, list):
        items = (tomli_w.dumps({"_": item}).removeprefix("_ = ").rstrip() for item in value)
        if len(line := f"{name} = [{', '.join(items)}]") <= _LINE_LENGTH:
            return line + "\n"
    return tomli_w.dumps({name: value})

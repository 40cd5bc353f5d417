"""A file, a store or a run's folder, each written in a workspace and then put in place."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from geoagg.errors import InputError, warn
from geoagg.io.staging import checks, disk
from geoagg.io.staging.checks import OVERWRITE, PathLike, absolute
from geoagg.io.staging.disk import with_sidecars
from geoagg.io.staging.workspace import NotInPlaceError, Workspace, listed_names

MANIFEST = ".geoagg-files.json"  # the files of a folder that geoagg wrote, and so may replace
_CLUTTER = ".DS_Store", "Thumbs.db", "desktop.ini"


def check_folder(
    path: PathLike, overwrite: bool, *, inputs: Iterable[PathLike] = (), outputs: Iterable[str] = ()
) -> None:
    """Refuse, before any work is done, a folder that `staged_folder` would refuse.

    `outputs` names the files to be written, as far as they are known. None may be among `inputs`.
    """
    checks.check_name(path)
    target = absolute(path)
    inputs = list(inputs)
    outputs = list(outputs)
    if os.path.lexists(target) and not target.is_dir():
        raise InputError(f"{path} is a file. Give the name of a folder to write to.")
    checks.check_writable(target, path)
    for workspace in (Workspace.inside(target), Workspace.beside(target)):
        workspace.recover()
    if not overwrite and any(file.name not in _CLUTTER for file in disk.files_in(target)):
        raise InputError(f"{path} already exists and is not empty. {OVERWRITE}")
    checks.check_inputs_survive(target, inputs, outputs)
    checks.check_replaceable(target, _files_to_replace(target, outputs, inputs))


@contextmanager
def staged_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Give a path to write, which becomes `path` if the block succeeds. Sidecars follow it."""
    _check_file(path, overwrite)
    target = absolute(path)
    if Workspace.encloses(target):  # a run's folder is staged as a whole
        yield target
        return
    family = with_sidecars(target.name)
    with _drafting(target, path) as workspace:
        yield workspace.new / target.name
        with workspace.finishing(path):
            _check_file(path, overwrite)
            arriving = [name for name in family if os.path.lexists(workspace.new / name)]
            if arriving[1:] or any(os.path.lexists(target.parent / name) for name in family[1:]):
                workspace.swap(leaving=family, arriving=arriving)
            else:  # in one step, so that a reader always finds a file
                disk.move(workspace.new / target.name, target)


@contextmanager
def staged_store(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Give a path for a Zarr store, which replaces the whole store at `path` on success."""
    check_folder(path, overwrite)
    target = absolute(path)
    is_store = any((target / name).exists() for name in (".zgroup", ".zarray", "zarr.json"))
    if target.exists() and any(target.iterdir()) and not is_store:
        raise InputError(f"{path} is a folder but not a Zarr store. Choose another path.")
    if Workspace.encloses(target):
        yield target
        return
    checks.check_replaceable(target.parent, [target.name])
    with _drafting(target, path) as workspace:
        yield workspace.new / target.name
        with workspace.finishing(path):
            workspace.swap(leaving=[target.name], arriving=[target.name])


@contextmanager
def staged_folder(
    path: PathLike, overwrite: bool, *, inputs: Iterable[PathLike] = (), outputs: Iterable[str] = ()
) -> Iterator[Path]:
    """Give a folder to fill, whose files replace an earlier run's in `path` on success.

    Files that geoagg did not write stay, and so do the run's `inputs`, whoever wrote them.
    """
    target = absolute(path)
    inputs = list(inputs)
    check_folder(path, overwrite, inputs=inputs, outputs=outputs)
    # An existing folder may be the working directory or a mount point, so it is never renamed.
    workspace = Workspace.inside(target) if target.exists() else Workspace.beside(target)
    with workspace.held(path):
        new = workspace.new
        yield new
        names = sorted(file.relative_to(new).as_posix() for file in disk.files_in(new))
        (new / MANIFEST).write_text(json.dumps({"version": 1, "files": names}), encoding="utf-8")
        with workspace.finishing(path):
            if not overwrite and (target / MANIFEST).exists():
                raise InputError(f"Another run has written to {path} meanwhile.")
            if workspace.home == target:
                _replace_run(workspace, names, inputs)
            elif not target.exists():
                disk.move(new, target)
            else:  # it was made meanwhile, perhaps to hold the scratch folder
                with Workspace.inside(target).held(path) as inner:
                    inner.new.rmdir()
                    disk.move(new, inner.new)
                    with inner.finishing(path):
                        _replace_run(inner, names, inputs)


def _check_file(path: PathLike, overwrite: bool) -> None:
    """Refuse a path at which a file cannot be written, or may not be replaced."""
    checks.check_name(path)
    target = absolute(path)
    if target.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not an ordinary file. Give the name of a file to write.")
    checks.check_writable(target.parent, path)
    if target.exists() and not overwrite:
        raise InputError(f"{path} already exists. {OVERWRITE}")
    checks.check_replaceable(target.parent, with_sidecars(target.name))


@contextmanager
def _drafting(target: Path, path: PathLike) -> Iterator[Workspace]:
    """Hold a workspace beside `target`, and keep its draft if another output cannot be placed."""
    with Workspace.beside(target).held(path) as workspace:
        try:
            yield workspace
        except NotInPlaceError as error:
            # A map and its area are finished together, so if one is kept, both are.
            if not (workspace.new / target.name).exists() or workspace.is_kept:
                raise
            raise workspace.keep(f"{error} {target.name} is not in place either.") from error


def _replace_run(workspace: Workspace, names: list[str], inputs: list[PathLike]) -> None:
    """Exchange an earlier run's files for the new ones, `names`. The user's own are set aside."""
    target = workspace.home
    checks.check_inputs_survive(target, inputs, names)
    ours = _written_before(target)
    sidecars = {sidecar for name in ours + names for sidecar in with_sidecars(name)[1:]}
    for name in names:
        if name not in ours and name not in sidecars and os.path.lexists(target / name):
            _set_aside(target / name)
    workspace.swap(
        leaving=[MANIFEST, *_files_to_replace(target, names, inputs)], arriving=[*names, MANIFEST]
    )
    folders = {parent for name in ours for parent in Path(name).parents[:-1]}
    disk.remove_empty(target / folder for folder in sorted(folders, reverse=True))


def _written_before(target: Path) -> list[str]:
    """The files in `target` that its manifest says an earlier run wrote."""
    return [name for name in listed_names(target / MANIFEST, "files") if (target / name).is_file()]


def _files_to_replace(target: Path, outputs: list[str], inputs: list[PathLike]) -> list[str]:
    """The names of an earlier run's files and of any with an output's name, with sidecars.

    Inputs are never among them.
    """
    owners = [*_written_before(target), *outputs]
    families = (
        with_sidecars(name) for name in owners if not checks.is_input(target / name, inputs)
    )
    names = dict.fromkeys(name for family in families for name in family)
    present = (name for name in names if os.path.lexists(target / name))
    return [name for name in present if not checks.is_input(target / name, inputs)]


def _set_aside(path: Path) -> None:
    """Rename a file and its sidecars to NAME.old.SUFFIX, with a warning."""
    families = (with_sidecars(f"{path.stem}.old{n or ''}{path.suffix}") for n in count())
    spare = next(f for f in families if not any(os.path.lexists(path.parent / name) for name in f))
    for old, new in zip(with_sidecars(path.name), spare, strict=True):
        if os.path.lexists(path.parent / old):
            disk.move(path.parent / old, path.parent / new)
    warn(f"{path} has the name of an output, but no run here wrote it. It is now {spare[0]}.")

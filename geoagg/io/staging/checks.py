"""What would stop an output from being put in place, found before the work."""

import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path

from geoagg.errors import InputError, listing
from geoagg.io.staging.disk import move
from geoagg.settings.sources import expanded

PathLike = str | os.PathLike[str]

OVERWRITE = "Choose another path, or pass --overwrite."
WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)


def absolute(path: PathLike) -> Path:
    return expanded(path).resolve()


def check_writable(folder: Path, path: PathLike) -> None:
    """Refuse a `path` in a folder that cannot be made or changed."""
    nearest = next((one for one in (folder, *folder.parents) if os.path.lexists(one)), None)
    if nearest is None:
        problem = f"there is no drive {folder.anchor}"
    elif not nearest.is_dir():
        problem = f"{nearest} is not a folder"
    elif not os.access(nearest, os.W_OK | os.X_OK):
        problem = f"{nearest} is read-only"
    else:
        return
    raise InputError(f"Cannot write {path}: {problem}. Choose another path.")


def check_name(path: PathLike) -> None:
    """Refuse a name that Windows takes for a device, or does not allow."""
    if sys.platform != "win32":
        return
    for name in re.split(r"[/\\]", re.sub(r"^(\\\\\?\\)?([A-Za-z]:)?", "", os.fspath(path))):
        if WINDOWS_DEVICE.match(name) or re.search(r'[<>:"|?*]', name):
            fix = 'Leave out the \\ before the closing ".' if '"' in name else "Choose another."
            raise InputError(f"Cannot write {path}: Windows does not allow the name {name}. {fix}")


def check_replaceable(folder: Path, names: Iterable[str]) -> None:
    """Refuse files that could not be moved out of the way."""
    for file in filter(os.path.lexists, (folder / name for name in dict.fromkeys(names))):
        check_writable(file.parent, file)
        try:
            move(file, file)  # changes nothing, but Windows refuses it while the file is open
        except PermissionError:
            raise InputError(
                f"Cannot replace {file}: it is open in another program, or is not yours to "
                "change. Close it (in QGIS, remove its layer), or write somewhere else."
            ) from None


def check_inputs_survive(folder: Path, inputs: list[PathLike], outputs: Iterable[str]) -> None:
    """Refuse outputs that would replace an input."""
    if clashes := [name for name in outputs if is_input(folder / name, inputs)]:
        raise InputError(
            f"This run would replace its own input {listing(clashes)} in {folder}. "
            "Write to another folder, or rename the input."
        )


def is_input(file: Path, inputs: list[PathLike]) -> bool:
    """Whether the file is one of the inputs, or lies inside one that is a folder."""
    return any(_is_within(absolute(file), absolute(path)) for path in inputs)


def _is_within(file: Path, place: Path) -> bool:
    head = Path(*file.parts[: len(place.parts)])
    # macOS ignores case, though its paths compare as if it did not.
    is_alike = str(head).casefold() == str(place).casefold() and head.exists() and place.exists()
    return head == place or (is_alike and head.samefile(place))

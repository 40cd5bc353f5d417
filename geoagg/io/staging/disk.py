"""Moving and removing files, on disks where others look at them too."""

import errno
import os
import shutil
import stat
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

# On Windows a virus scanner, an indexer or OneDrive holds a new file for a moment.
_PAUSES = 0.02, 0.1, 0.4, 1.0
# What GDAL, ArcGIS and SQLite keep beside a file. Beside a newer one, they would corrupt it.
_SIDECARS = ".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".aux", ".vat.dbf", ".vat.cpg"
_JOURNALS = "-wal", "-shm", "-journal"
_PYRAMIDS = ".aux", ".rrd"  # in place of a raster's own suffix


def with_sidecars(name: str) -> list[str]:
    """A file's name, and those of the files that would belong to it."""
    stem, suffix = os.path.splitext(name)  # noqa: PTH122 (a name keeps its forward slashes)
    pyramids = [stem + other for other in _PYRAMIDS if suffix.lower() in (".tif", ".tiff")]
    return [name, *(name + ending for ending in _SIDECARS + _JOURNALS), *pyramids]


def move(source: Path, destination: Path) -> None:
    """Rename, waiting a little for whoever holds the file."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(destination)
            return
        time.sleep(pause)
    source.replace(destination)


def move_all(names: Iterable[str], source: Path, destination: Path) -> None:
    """Move those of the names that exist from one folder to another."""
    for name in names:
        if os.path.lexists(source / name):
            (destination / name).parent.mkdir(parents=True, exist_ok=True)
            move(source / name, destination / name)


def remove_folder(folder: Path) -> None:
    """Delete as much as can be. A second try gets what was read-only, or still being written."""
    shutil.rmtree(folder, ignore_errors=True)
    if os.path.lexists(folder):
        for file in files_in(folder):
            with suppress(OSError):
                if not file.is_symlink():
                    file.chmod(stat.S_IREAD | stat.S_IWRITE)
        shutil.rmtree(folder, ignore_errors=True)


def flush(folder: Path) -> None:
    """Force a folder's files to the disk. A network disk may say only now that it is full."""
    for file in files_in(folder):
        try:
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())
        except OSError as error:  # a scanner has the file, or the disk has no such call
            if error.errno not in (errno.EACCES, errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
                raise


def files_in(folder: Path) -> Iterator[Path]:
    return (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)


def missing_folders(folder: Path) -> list[Path]:
    """The folders that making this one would make, innermost first."""
    return [one for one in (folder, *folder.parents) if not os.path.lexists(one)]


def remove_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()

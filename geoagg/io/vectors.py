"""Read and write files of shapes at any path.

They go through pyogrio, which takes a path for an address and cuts it at ! or ?.
"""

import errno
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

import geopandas as gpd
from pyogrio.util import vsi_path

from geoagg.io.writers.spreadsheet import safe_file_name


def write_geopackage(frame: gpd.GeoDataFrame, path: Path) -> None:
    """Write one layer, named after the file, in the version that any GDAL opens without a warning.

    It is made in memory, so SQLite needs no lock on the disk, and a full one is a plain OSError.
    """
    made = BytesIO()
    frame.to_file(made, driver="GPKG", layer=path.stem, engine="pyogrio", VERSION="1.2")
    path.write_bytes(made.getbuffer())


@contextmanager
def readable(path: Path) -> Iterator[Path]:
    """A path by which GDAL finds the file: its own, or that of a copy with its companions."""
    path = path.absolute()
    is_text = str(path).encode(errors="replace").decode() == str(path)
    if is_text and vsi_path(str(path)).endswith(str(path)) and not _lacks_locks(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="geoagg-", ignore_cleanup_errors=True) as folder:
        stem = safe_file_name(path.stem)
        for file in path.parent.iterdir():
            copy = Path(folder, stem + file.name.removeprefix(path.stem))
            if file == path and file.is_dir():
                shutil.copytree(file, copy)
            elif file.is_file() and _goes_with(file, path):
                shutil.copyfile(file, copy)
        yield Path(folder, stem + path.suffix)


def _lacks_locks(path: Path) -> bool:
    """Whether it is a GeoPackage on a disk that cannot lock it, which SQLite will not read."""
    if path.suffix.lower() != ".gpkg" or sys.platform == "win32":
        return False
    try:
        with path.open("rb") as file:
            os.lockf(file.fileno(), os.F_TEST, 0)
    except OSError as error:
        return error.errno in (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP)
    return False


def _goes_with(file: Path, owner: Path) -> bool:
    """Whether `file` is `owner` or one of its companions, such as a shapefile's .dbf."""
    is_spread = owner.suffix.lower() in (".shp", ".dbf", ".tab", ".mif", ".gml")
    return file.name in (owner.name, f"{owner.name}-wal") or (is_spread and file.stem == owner.stem)

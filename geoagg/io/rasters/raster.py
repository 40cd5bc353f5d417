"""What all rasters have in common: bands of stored values on one grid."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoagg.errors import InputError, note, worded
from geoagg.grid.crs import crs_name, crs_of, parse_crs
from geoagg.grid.grid import Grid, Window
from geoagg.settings.sources import is_address

# A file's path, size and time of change.
Stamp = tuple[str, int, int]
# A place along a dimension such as time or level. A date is (year, month, day, hour, minute).
Step = float | str | tuple[int, ...]

ANY_VALUE = -math.inf, math.inf
_SAMPLE_SIDE = 256


@dataclass(frozen=True)
class Band:
    """How to read one band's stored values.

    `index` counts from 0. `nodata` and the range `valid` are of stored values, before the scale.
    `steps` says where the band lies along each dimension that is not in space.
    """

    index: int
    description: str | None
    dtype: np.dtype
    nodata: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    valid: tuple[float, float] = ANY_VALUE
    unit: str | None = None
    steps: Mapping[str, Step] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, kw_only=True)
class Raster(ABC):
    """Bands on one grid, turned so that rows run south and columns east.

    `label` names the source in messages and `stem` in layer names. `chunk` is the shape of the
    pieces that are decompressed whole. `stamps` are those of the files that hold the values.
    """

    label: str
    stem: str | None
    grid: Grid
    bands: tuple[Band, ...]
    chunk: tuple[int, int]
    path: str | None = None
    variable: str | None = None
    flips: tuple[bool, bool] = False, False
    stamps: tuple[Stamp, ...] = ()

    def read(self, bands: Sequence[Band], block: Window) -> list[np.ma.MaskedArray]:
        """Each band's stored values in a block that lies on the grid, under any mask it has."""
        spans = [(block.top, block.bottom), (block.left, block.right)]
        rows, columns = (
            slice(size - stop, size - start) if flip else slice(start, stop)
            for (start, stop), size, flip in zip(spans, self.grid.shape, self.flips, strict=True)
        )
        # Judged by the first file alone, since a VRT or a Zarr store may have thousands.
        if any(file_stamps([stamp[0]]) != (stamp,) for stamp in self.stamps[:1]):
            raise InputError(f"{self.label} has changed since it was opened. Overlay it again.")
        down, across = (-1 if flip else 1 for flip in self.flips)
        return [values[::down, ::across] for values in self._read(bands, rows, columns)]

    @abstractmethod
    def _read(
        self, bands: Sequence[Band], rows: slice, columns: slice
    ) -> list[np.ma.MaskedArray]: ...

    def extents(self) -> list[Window]:
        """The parts of the grid that have values."""
        return [Window(0, 0, *self.grid.shape)]

    def sample_windows(self) -> list[Window]:
        """All of a small raster; of a large one, the centre and two corners, where fill gathers."""
        rows, columns = self.grid.shape
        if rows * columns <= 16 * _SAMPLE_SIDE**2:
            return [Window(0, 0, rows, columns)]
        side = _SAMPLE_SIDE
        corners = [(0, 0), (rows // 2, columns // 2), (rows - 1, columns - 1)]
        first = Window(0, 0, side, side)
        return [
            first.moved(row // side * side, column // side * side).clipped(self.grid.shape)
            for row, column in corners
        ]

    def attribute_table(self, band: Band) -> pd.DataFrame | None:
        """What the file says of each class, indexed by its stored value."""
        return None

    def __dask_tokenize__(self) -> object:
        return self.path, self.variable, self.flips, self.stamps, self.grid.__dask_tokenize__()


def window_of(rows: slice, columns: slice) -> Window:
    return Window(rows.start, columns.start, rows.stop, columns.stop)


def file_stamps(paths: Sequence[str]) -> tuple[Stamp, ...]:
    """The path, size and time of change of each local file, which tell when it has changed."""
    # GDAL writes statistics to an .aux.xml beside any file that a GIS has merely displayed.
    local = [path for path in paths if not (path.endswith(".aux.xml") or is_address(path))]
    places = [Path(path).absolute() for path in local]
    files = [file for at in places for file in (sorted(at.rglob("*")) if at.is_dir() else [at])]
    found = [(str(file), file.stat()) for file in files if file.is_file()]
    return tuple((name, stat.st_size, stat.st_mtime_ns) for name, stat in found)


def choose_crs(stated: str | None, given: Any, label: str) -> str:
    """The WKT of the CRS that the user gave, else of the one that the source states."""
    if given is not None:
        chosen = parse_crs(given).to_wkt()
        if stated and not crs_of(chosen).equals(stated, ignore_axis_order=True):
            note(f"The CRS of {label} was taken as {crs_name(chosen)}, not {crs_name(stated)}.")
        stated = chosen
    if not stated or crs_of(stated).geodetic_crs is None:
        # An array in memory has no path to add an option to.
        fix = worded("FILE::crs=EPSG:4326", python='Layer(FILE, crs="EPSG:4326")')
        raise InputError(
            f"{label} has no CRS, so its cells cannot be placed. State it, as in {fix}."
        )
    return stated

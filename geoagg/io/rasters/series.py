"""Files on one grid, such as a file for each month or year, as the bands of one raster."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from geoagg.errors import InputError
from geoagg.grid.alignment import shared_offset
from geoagg.io.rasters.mosaic import check_same_unit, common_stem
from geoagg.io.rasters.raster import Band, Raster, window_of


@dataclass(frozen=True, eq=False, kw_only=True)
class Series(Raster):
    """Files on one grid as the bands of one raster.

    `origins` has, for each band, its file's position in `files` and its own index there.
    """

    files: tuple[Raster, ...]
    origins: tuple[tuple[int, int], ...]

    def _read(self, bands: Sequence[Band], rows: slice, columns: slice) -> list[np.ma.MaskedArray]:
        read = []
        for file, alike in groupby(bands, lambda band: self.origins[band.index][0]):
            file_bands = [replace(band, index=self.origins[band.index][1]) for band in alike]
            read += self.files[file].read(file_bands, window_of(rows, columns))
        return read

    def __dask_tokenize__(self) -> object:
        return [file.__dask_tokenize__() for file in self.files]


def series_of(files: Sequence[Raster], label: str) -> Series:
    """Join files on one grid into one raster, with all their bands.

    Unless the files' own steps tell them apart, they are numbered in a dimension `file`.
    """
    first = files[0]
    for file in files:
        is_aligned = shared_offset(file.grid, first.grid) == (0, 0)
        is_alike = file.bands[0].steps.keys() == first.bands[0].steps.keys()
        if not (is_aligned and is_alike and file.grid.shape == first.grid.shape):
            raise InputError(
                f"{file.label} and {first.label} differ in their grids or dimensions, so they are "
                "not steps of one series. Narrow the list, or give each layer its own name."
            )
    check_same_unit(files)
    origins = [(at, band) for at, file in enumerate(files) for band in file.bands]
    repeats = len({tuple(band.steps.values()) for _, band in origins}) < len(origins)
    bands = [
        replace(
            band,
            index=index,
            description=None,
            steps={"file": at + 1, **band.steps} if repeats else band.steps,
        )
        for index, (at, band) in enumerate(origins)
    ]
    return Series(
        label=label,
        stem=common_stem(files),
        grid=first.grid,
        bands=tuple(bands),
        chunk=first.chunk,
        variable=first.variable,
        files=tuple(files),
        origins=tuple((at, band.index) for at, band in origins),
    )

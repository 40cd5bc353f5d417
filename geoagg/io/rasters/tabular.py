"""A table of cells as a raster, with a band for each covariate."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geoagg.errors import InputError, listing, note
from geoagg.io.cell_tables import read_cells
from geoagg.io.rasters.raster import Band, Raster, file_stamps

_EXACT_IN_FLOAT32 = 2**24


@dataclass(frozen=True, eq=False, kw_only=True)
class TableRaster(Raster):
    """A table of cells as a raster.

    Only the listed cells are kept, in order of row, so a few may lie on a vast grid.
    """

    row: NDArray
    column: NDArray
    values: tuple[NDArray, ...]

    def _read(self, bands: Sequence[Band], rows: slice, columns: slice) -> list[np.ma.MaskedArray]:
        near = np.arange(*np.searchsorted(self.row, [rows.start, rows.stop]))
        near = near[(columns.start <= self.column[near]) & (self.column[near] < columns.stop)]
        shape = rows.stop - rows.start, columns.stop - columns.start
        blocks = [np.full(shape, np.nan, band.dtype) for band in bands]
        for block, band in zip(blocks, bands, strict=True):
            at = self.row[near] - rows.start, self.column[near] - columns.start
            block[at] = self.values[band.index][near]
        return list(map(np.ma.MaskedArray, blocks))


def open_table(source: str, crs: Any) -> TableRaster:
    table = read_cells(source, crs)
    if not (names := table.covariates):
        raise InputError(
            f"{source} has no column of numbers to be a layer. Give the layers with --raster."
        )
    if others := [name for name in table.rows if name not in (*names, *table.places)]:
        note(f"Columns of {source} that are text, keys or areas, and no layers: {listing(others)}.")
    order = np.argsort(table.placed.cell)
    values = tuple(_narrowed(table.rows[name].to_numpy(float)[order]) for name in names)
    # As in GDAL's XYZ format, the only value beside the coordinates goes by the file's name.
    descriptions = [None] if table.rows.shape[1] == 3 else map(str, names)
    return TableRaster(
        label=source,
        stem=Path(source).name.partition(".")[0],
        grid=table.placed.grid,
        bands=tuple(Band(k, name, values[k].dtype) for k, name in enumerate(descriptions)),
        chunk=(1, 1),
        path=source,
        stamps=file_stamps([str(Path(source).expanduser())]),
        row=table.placed.row[order],
        column=table.placed.column[order],
        values=values,
    )


def _narrowed(values: NDArray) -> NDArray:
    """The values as float32, like most rasters, unless that would merge class codes."""
    return values if (np.abs(values) > _EXACT_IN_FLOAT32).any() else values.astype(np.float32)

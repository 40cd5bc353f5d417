"""From what a user names to rasters: each file by its format, and tiles joined."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from geoagg.addresses import without_secrets
from geoagg.errors import InputError, note, recording
from geoagg.io.cell_tables import is_cell_table
from geoagg.io.rasters.files import RasterFile, find_files
from geoagg.io.rasters.gdal import open_gdal
from geoagg.io.rasters.mosaic import mosaic_of, share_ground
from geoagg.io.rasters.raster import Raster
from geoagg.io.rasters.series import series_of
from geoagg.io.rasters.tabular import open_table

_MOST_NOTED = 10


def open_rasters(
    sources: Sequence[str], variable: str | None, crs: Any, *, is_named: bool, in_steps: bool
) -> list[Raster]:
    """Open the sources as a raster for each variable, with files side by side as its tiles.

    Files that cover the same ground become one series if `in_steps` is set, to be picked from or
    averaged. Otherwise each is a raster of its own, if it will have a name of its own.
    """
    if len(sources) == 1 and is_cell_table(sources[0]):
        return [open_table(sources[0], crs)]
    files = find_files(sources)
    label = without_secrets(sources[0]) if len(sources) == 1 else f"{files[0].label} and others"
    by_variable: dict[str | None, list[Raster]] = defaultdict(list)
    with recording(silent=True) as said:
        for file in files:
            for raster in _open_file(file, variable, crs):
                by_variable[raster.variable].append(raster)
    rasters: list[Raster] = []
    for alike in by_variable.values():
        names = {tuple(band.description for band in raster.bands) for raster in alike}
        is_pile = len(alike) > 1 and share_ground(alike)
        if is_pile and in_steps:
            rasters.append(series_of(alike, label))
        elif len(alike) == 1 or (is_pile and (len(names) > 1 or not is_named)):
            rasters += alike
        else:
            rasters.append(mosaic_of(alike, label))
            note(f"{label}: {len(alike):,} tiles were read as one raster.")
    if len(files) > _MOST_NOTED:  # what is said of one would be said of a thousand
        said.notes = [text for text in said.notes if files[0].label in text]
    said.repeat()
    return rasters


def _open_file(file: RasterFile, variable: str | None, crs: Any) -> Sequence[Raster]:
    """The rasters in one file, by the reader for its format. GDAL is tried if that finds none."""
    if (kind := file.format()) is None:
        return [open_gdal(file, variable, crs)]
    from geoagg.io.rasters.netcdf import NoMapsError, open_variables

    try:
        if kind == "HDF4":
            raise NoMapsError(
                f"{file.label} is HDF4, which the GDAL inside rasterio cannot read. Convert it "
                "with the GDAL of QGIS or conda: gdal_translate -sds FILE.hdf layer.tif"
            )
        return open_variables(file, variable, crs)
    except NoMapsError:
        with suppress(InputError):
            return [open_gdal(file, variable, crs)]
        raise

"""What it means for a job that its units, its layers or its figures are in a table of cells."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from geoagg.errors import listing, note
from geoagg.io.cell_tables import CellTable, is_cell_table, read_cells
from geoagg.io.tables.ids import key_columns
from geoagg.jobs.inputs import as_written
from geoagg.members import covariates
from geoagg.settings.sources import Input
from geoagg.settings.table import LayerSettings


def rasters_of(job: LayerSettings) -> Sequence[Input]:
    """The job's rasters. If it has none, a table of cells that gives the units stands in."""
    units = getattr(job, "units", None)
    if units is None or not is_cell_table(units.source):
        return job.rasters
    if not job.rasters:
        return [Input(units.source, {k: v for k, v in units.options.items() if k == "crs"})]
    if not any(_is_same_file(units, as_written(given)) for given in job.rasters):
        note(f"{units.source} gives only the units. For its layers, give it as a --raster too.")
    return job.rasters


def cells_of(job: LayerSettings, id: str, file: Input | None = None) -> CellTable | None:
    """Read the job's table of cells, or return None. With `file`, only that file counts."""
    for given in map(as_written, filter(None, [getattr(job, "units", None), *job.rasters])):
        if is_cell_table(given.source) and (file is None or _is_same_file(given, file)):
            crs, encoding = map(given.options.get, ("crs", "encoding"))
            return read_cells(given.source, crs, id, encoding)
    return None


def figures_in_cells(job: LayerSettings, id: str, table: Input) -> pd.DataFrame | None:
    """The figures with a row for each unit, if `table` is the table of cells; otherwise None.

    Such a table repeats each figure for each cell of its unit.
    """
    cells = cells_of(job, id, table)
    return None if cells is None else cells.by_unit(id)[1]


def without_unit_columns(ds: xr.Dataset, job: LayerSettings, id: str) -> xr.Dataset:
    """Drop the layers that are columns of a table of cells and never vary inside a unit.

    Such a column is the unit's id or area, or the very figure to map.
    """
    cells = cells_of(job, id)
    if cells is None or not key_columns(cells.rows, id):
        return ds
    units = cells.by_unit(id)[1]
    names = key_columns(units, id) if len(units) == len(cells.rows) else list(units)
    if names := [str(name) for name in names if str(name) in covariates(ds)]:
        note(
            f"Columns of {cells.label} that never vary inside a unit are layers only if a "
            f"--formula names them: {listing(names, 12)}."
        )
    return ds.drop_vars(names)


def _is_same_file(one: Input, other: Input) -> bool:
    paths = [
        Path(given.source).expanduser() for given in (one, other) if isinstance(given.source, str)
    ]
    return len(paths) == 2 and paths[0].resolve() == paths[1].resolve()

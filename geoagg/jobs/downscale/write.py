"""The maps and the table of units that `downscale` writes."""

from collections.abc import Callable
from itertools import product
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from geoagg.adapters.years import stack_years
from geoagg.estimation.blocks import can_keep
from geoagg.grid.gridding import to_raster
from geoagg.io.vectors import write_geopackage
from geoagg.io.writers.cell_table import write_cell_table
from geoagg.io.writers.geotiff import write_geotiff, write_geotiff_and_sum
from geoagg.io.writers.multidimensional import write_netcdf, write_zarr
from geoagg.io.writers.qgis import write_qgis_style
from geoagg.io.writers.spreadsheet import write_csv
from geoagg.jobs.cell_tables import cells_of
from geoagg.jobs.downscale.change import write_change
from geoagg.jobs.downscale.counts import COUNT, COUNT_ERROR, write_rates
from geoagg.jobs.downscale.prepare import Prepared
from geoagg.jobs.layers import with_offsets
from geoagg.jobs.runner import Runner, dispensable
from geoagg.maps.change import ChangeMap
from geoagg.maps.joined import CountMap, unit_shares, with_counts
from geoagg.maps.share_map import ShareMap
from geoagg.members import M2_PER_HECTARE
from geoagg.models.shares.results import ShareResults
from geoagg.progress import advance
from geoagg.report.record import SHARE, STD_ERROR, CellMap
from geoagg.statistics.pools import UNREPORTED
from geoagg.statistics.records import SET_TO_ZERO

_EXPORTS = {"netcdf": (write_netcdf, ".nc"), "zarr": (write_zarr, ".zarr")}
_ON_ERRORS = (
    "How far each cell's expected value may be off, given the published figures. What is on the "
    "ground in one cell varies more than this."
)


def write_map(
    mapped: ShareMap, prepared: Prepared, year: int | None, runner: Runner
) -> tuple[list[CellMap], pd.DataFrame]:
    """Write one year's rasters, and return those for the report, with its rows of units.csv."""
    job = prepared.inputs.job

    def path(name: str, suffix: str = ".tif") -> Path:
        return runner.folder / (f"{name}{suffix}" if year is None else f"{name}_{year}{suffix}")

    if isinstance(mapped, CountMap):
        stem = "counts"
        values = mapped.counts
        quantity = COUNT
        error = COUNT_ERROR
        rasters, shown = write_rates(mapped, prepared.inputs, path)
    else:
        stem = "shares"
        values = mapped.shares
        quantity = SHARE
        error = STD_ERROR
        rasters = {}
        shown = []
    changes, of_change = (
        write_change(mapped, path, year) if isinstance(mapped, ChangeMap) else ({}, [])
    )
    values = values.assign_attrs({"title": job.title} if job.title else {})
    sums = write_geotiff_and_sum(values, path(stem), area_path=path("area"))
    write_qgis_style(path(stem), is_fraction=quantity.is_fraction)
    shown.append(CellMap("Count" if shown else "Estimated", path(stem), quantity))
    rasters = rasters | changes
    shown = shown + of_change
    for export, (name, raster) in product(job.export, {stem: values, **rasters}.items()):
        if export == "csv":
            cells = cells_of(job, job.id)
            with dispensable(file := path(name, ".csv")):
                write_cell_table(path(name), path("area"), file, cells, job.id)
        else:
            write, suffix = _EXPORTS[export]
            with dispensable(file := path(name, suffix)):
                write(raster, file)
    if job.uncertainty:
        with runner.attempting("maps of errors" + (f" for {year}" if year else "")):
            _write_errors(mapped, prepared.of_year(year).ds, path)
            shown.append(CellMap("Standard error", path("std_error"), error, _ON_ERRORS))
    amounts = sums.amounts * (1 if quantity.is_fraction else M2_PER_HECTARE)
    return shown, _unit_rows(mapped, prepared, year, amounts)


def _write_errors(mapped: ShareMap, ds: xr.Dataset, path: Callable[[str], Path]) -> None:
    intervals = mapped.uncertainty()
    advance("Working out the errors")
    if can_keep(intervals.nbytes):
        intervals = intervals.persist()
    for bound, values in intervals.items():
        write_geotiff(values, path(str(bound)))
    write_geotiff(mapped.fit.outside_range(ds), path("outside_range"))


def write_area_of_all_years(fit: ShareResults, prepared: Prepared, folder: Path) -> None:
    ds, _ = with_offsets(prepared.ds, prepared.classes)
    if prepared.years != (None,):
        ds = stack_years(ds, prepared.inputs.statistics.years[:1])
    flags = fit.outside_range(ds)
    write_geotiff(to_raster(flags, area=True), folder / "area.tif")


def write_units(rows: pd.DataFrame, prepared: Prepared, folder: Path) -> gpd.GeoDataFrame:
    """Write units.csv and units.gpkg, and return their rows with the polygons."""
    write_csv(as_published(rows), folder / "units.csv")
    shapes = prepared.inputs.polygons.set_index(prepared.inputs.job.id).geometry
    units = gpd.GeoDataFrame(rows, geometry=shapes.loc[rows["unit"]].to_numpy(), crs=shapes.crs)
    write_geopackage(as_published(units), folder / "units.gpkg")
    return units


def as_published(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of counts are counts on a hectare until they leave the run."""
    return with_counts(rows) if "exposure" in rows else rows


def _unit_rows(
    mapped: ShareMap, prepared: Prepared, year: int | None, amounts: np.ndarray
) -> pd.DataFrame:
    """`mapped_share` is measured from what was written, not taken from the calibration."""
    rows = unit_shares(mapped).reset_index(drop=True)
    ids = prepared.of_year(year).ds.indexes["unit_id"]
    classes = mapped.fit.classes
    amounts = np.pad(amounts, ((0, len(ids) - len(amounts)), (0, 0)))
    sources = prepared.shares.sources.reindex(ids)[classes].to_numpy().ravel()
    observed = prepared.shares.table.reindex(ids)[classes].to_numpy().ravel()
    rows = rows.assign(
        observed_share=np.where(sources == SET_TO_ZERO, np.nan, observed),
        mapped_share=amounts.ravel() / rows["area"].where(rows["area"] > 0),
        source=sources,
    )
    labels = {"unit": ids.get_level_values(0).repeat(len(classes)), "class": classes * len(ids)}
    rows = pd.concat([pd.DataFrame(labels), rows], axis=1)
    if year is not None:
        rows.insert(1, "year", year)
    is_left_out = rows["source"].isna() | (rows["source"].eq(UNREPORTED) & rows["area"].eq(0))
    return rows[~is_left_out]

"""Write what a job computed: each map's rasters and tables, the fit, and the report."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import note
from geoagg.estimation.blocks import can_keep
from geoagg.estimation.chunks import serial_blas
from geoagg.grid.gridding import to_raster
from geoagg.io.vectors import write_geopackage
from geoagg.io.writers.cell_table import write_cell_table
from geoagg.io.writers.geotiff import write_geotiff, write_geotiff_and_sum
from geoagg.io.writers.multidimensional import write_netcdf, write_zarr
from geoagg.io.writers.qgis import write_qgis_style
from geoagg.io.writers.spreadsheet import write_csv
from geoagg.jobs.cell_tables import cells_of
from geoagg.jobs.downscale.computed import Computed
from geoagg.jobs.downscale.findings import Findings
from geoagg.jobs.downscale.inputs import Inputs
from geoagg.jobs.downscale.job_file import job_text
from geoagg.jobs.downscale.record import record_of
from geoagg.jobs.downscale.stages import MappedYear
from geoagg.jobs.runner import Runner, dispensable
from geoagg.maps.rasters import captions
from geoagg.members import Year, as_prediction
from geoagg.progress import advance
from geoagg.report.page import write_report
from geoagg.settings.table import DownscaleJob

OUTPUTS = "shares.tif", "counts.tif", "area.tif", "units.csv", "units.gpkg", "report.html"
_EXPORTS = {"netcdf": (write_netcdf, ".nc"), "zarr": (write_zarr, ".zarr")}


def write_run(computed: Computed, runner: Runner, home: Path, directory: Path) -> Findings:
    """Write job.toml and all the results.

    The job's relative paths start from `directory`. In job.toml, those below `home` are relative.
    """
    assert isinstance(runner.job, DownscaleJob)
    if text := job_text(runner.job, home, directory):
        (runner.folder / "job.toml").write_text(text, encoding="utf-8", errors="replace")
    else:
        note("There is no job.toml, because some inputs were objects in memory, not files.")
    findings = _write_results(computed, runner)
    runner.summary.update(findings.summary)
    return findings


@serial_blas
def _write_results(computed: Computed, runner: Runner) -> Findings:
    """Write the maps, tables, fits and report. The mapped totals are measured from the GeoTIFFs."""
    folder = runner.folder
    years = computed.years
    _write_fits(computed, runner)
    # Every year has the same files, though one may be blank.
    names = list(dict.fromkeys(name for mapped in years.values() for name in mapped.map.rasters()))
    sums = {
        year: _write_rasters(own, names, computed.inputs, runner) for year, own in years.items()
    }
    if None not in years:
        _write_area_of_all_years(years, folder / "area.tif")

    findings = Findings.of(computed, sums)
    write_csv(findings.units.drop(columns="geometry"), folder / "units.csv")
    write_geopackage(findings.units, folder / "units.gpkg")
    for name, table in computed.tables.items():
        write_csv(table, folder / f"{name}.csv")
    advance("Writing the report")
    files = {year: _geotiffs(folder, [*names, "std_error"], year) for year in years}
    with dispensable(page := folder / "report.html"):
        write_report(record_of(computed, findings, files, runner.messages_to_share()), page)

    if computed.production:
        inner = replace(runner, folder=folder / "production", out=runner.out / "production")
        inner.folder.mkdir()
        findings = findings.with_production(_write_results(computed.production, inner))
    return replace(findings, summary=findings.summary | runner.written())


def _geotiffs(folder: Path, names: Sequence[str], year: Year) -> dict[str, Path]:
    """Those of a year's rasters that were written, by name."""
    paths = {name: _path(folder, name, year) for name in names}
    return {name: path for name, path in paths.items() if path.exists()}


def _path(folder: Path, name: str, year: Year, suffix: str = ".tif") -> Path:
    return folder / (f"{name}{suffix}" if year is None else f"{name}_{year}{suffix}")


def _write_fits(computed: Computed, runner: Runner) -> None:
    """Write the last fit, and each year's too if they differ."""
    runner.write_fit(computed.fit)
    if len(computed.inputs.plan.stages) > 1:
        for year, mapped in computed.years.items():
            runner.write_fit(mapped.fit, f"_{year}")


def _write_rasters(
    mapped: MappedYear, names: Sequence[str], inputs: Inputs, runner: Runner
) -> NDArray:
    """Write one year's rasters, and return the (unit, class) sums of the map itself."""

    def path(name: str, suffix: str = ".tif") -> Path:
        return _path(runner.folder, name, mapped.year, suffix)

    job = inputs.job
    main, *others = names
    rasters = {name: getattr(mapped.map, name) for name in names}
    rasters[main] = rasters[main].assign_attrs({"title": job.title} if job.title else {})
    sums = write_geotiff_and_sum(rasters[main], path(main), area_path=path("area"))
    for name in others:
        write_geotiff(rasters[name], path(name))
    for name in names:
        legend = captions(mapped.fit.quantity)[name].legend
        write_qgis_style(path(name), is_fraction=legend.is_fraction)

    for export, name in product(job.export, names):
        if export == "csv":
            with dispensable(file := path(name, ".csv")):
                write_cell_table(
                    path(name), path("area"), file, cells_of(job, inputs.id), inputs.id
                )
        else:
            write, suffix = _EXPORTS[export]
            with dispensable(file := path(name, suffix)):
                write(rasters[name], file)
    if job.uncertainty:
        with runner.attempting("maps of errors" + f" for {mapped.year}" * bool(mapped.year)):
            for name, values in _errors(mapped).items():
                write_geotiff(values, path(name))
    return sums.amounts


def _errors(mapped: MappedYear) -> dict[str, xr.DataArray]:
    """The rasters of --uncertainty. The three of the intervals come from one pass, if they fit."""
    intervals = mapped.map.uncertainty()
    advance("Working out the errors")
    if can_keep(intervals.nbytes):
        intervals = intervals.persist()
    rasters = {str(name): values for name, values in intervals.items()}
    return rasters | {"outside_range": mapped.fit.outside_range(mapped.ds)}


def _write_area_of_all_years(years: Mapping[Year, MappedYear], path: Path) -> None:
    """Write each cell's area that is mapped in any year."""
    each = [mapped.ds for mapped in years.values()]
    area = xr.Variable.concat([ds["area"].variable for ds in each], "year").max("year")
    members = each[0].assign(area=area)
    is_mapped = as_prediction(area.where(area > 0).data, members, "area")
    write_geotiff(to_raster(is_mapped, area=True), path)

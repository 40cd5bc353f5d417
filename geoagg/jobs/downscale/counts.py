"""What a map of counts writes and shows that a map of shares does not."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import xarray as xr

from geoagg.errors import listing
from geoagg.grid.grid import Grid, Window
from geoagg.grid.ground import cell_areas
from geoagg.io.writers.geotiff import write_geotiff
from geoagg.io.writers.qgis import write_qgis_style
from geoagg.jobs.downscale.prepare import Inputs
from geoagg.maps.joined import SHARE_COLUMNS, CountMap
from geoagg.members import M2_PER_HECTARE
from geoagg.report.record import RESIDUALS, CellMap, Quantity, RunRecord, UnitMap

COUNT = Quantity("Count in a cell", is_fraction=False)
RATE = Quantity("Count over exposure", is_fraction=False)
YIELD = Quantity("Production on a hectare of the crop", is_fraction=False)
COUNT_ERROR = Quantity("Standard error of the count", is_fraction=False, colours="RdPu")


def write_rates(
    mapped: CountMap, inputs: Inputs, path: Callable[[str], Path]
) -> tuple[dict[str, xr.DataArray], list[CellMap]]:
    """With an exposure, write it and the rates. Return the rates, to export and to show."""
    if not inputs.has_exposure:
        return {}, []
    write_geotiff(mapped.exposure, path("exposure"))
    write_geotiff(mapped.rates, path("rates"))
    write_qgis_style(path("rates"), is_fraction=False)
    title = "Yield" if inputs.job.production else "Rate"
    return {"rates": mapped.rates}, [CellMap(title, path("rates"), _rate(inputs))]


def as_record_of_counts(record: RunRecord, inputs: Inputs) -> RunRecord:
    """From rows of counts on a hectare. The page's shares become rates, and its areas exposures."""
    units = record.units
    job = inputs.job
    exposure = units["exposure"] * M2_PER_HECTARE
    rates = units[SHARE_COLUMNS].mul(units["area"] / exposure.where(exposure > 0), axis=0)
    rate = _rate(inputs)
    # Without an exposure, units are drawn on the cells' own scale.
    factor, quantity = (1, rate) if inputs.has_exposure else (_typical_hectares(inputs), COUNT)
    per = "" if inputs.has_exposure else " per cell"
    residual = replace(
        quantity, name=f"Published less fitted {quantity.name.lower()}", is_signed=True
    )
    what = "Yields and production" if job.production else "Counts"
    return replace(
        record,
        title=f"{what} of {listing(record.fit.classes)}" if not job.title else record.title,
        units=units.assign(area=exposure, **rates),
        unit_maps=[
            UnitMap(f"Published{per}", f"observed_share * {factor}", quantity),
            UnitMap(f"Mapped{per}", f"mapped_share * {factor}", quantity),
            UnitMap(RESIDUALS.title + per, f"({RESIDUALS.expression}) * {factor}", residual),
        ],
        rate=rate.name,
    )


def _rate(inputs: Inputs) -> Quantity:
    if not inputs.has_exposure:
        return replace(RATE, name="Count on a hectare")
    return YIELD if inputs.job.production else RATE


def _typical_hectares(inputs: Inputs) -> float:
    grid = Grid.of(inputs.ds)
    centre = Window(0, 0, 1, 1).moved(grid.shape[0] // 2, grid.shape[1] // 2)
    return cell_areas(grid, centre).item() / M2_PER_HECTARE

"""The rasters that a map can offer, with what a reader must be told of each."""

from dataclasses import dataclass

import xarray as xr

from geoagg.grid.gridding import to_raster
from geoagg.members import as_counts, as_prediction, side_by_side
from geoagg.models.fit import Fit
from geoagg.models.quantity import Quantity
from geoagg.plots.legend import Legend

ERRORS = "std_error", "lower", "upper"


@dataclass(frozen=True)
class Caption:
    title: str
    legend: Legend
    remark: str = ""  # what to make of the raster


def captions(quantity: Quantity) -> dict[str, Caption]:
    """Each raster's caption by its name, in the order in which a report shows them."""
    return {
        "rates": Caption(quantity.rate_title, quantity.rate_legend),
        quantity.plural: Caption("Estimated", quantity.legend),
        "exposure": Caption("Exposure", Legend("Exposure in a cell", is_fraction=False)),
        "gain": Caption(
            "Gain",
            Legend("Share of the mapped area that came into the class", colours="Greens"),
            "Gain and loss are against the map before. They are expected, not observed, and "
            "include the cells that it had wrong. They are blank for a class that it lacks.",
        ),
        "loss": Caption(
            "Loss", Legend("Share of the mapped area that left the class", colours="Reds")
        ),
        "std_error": Caption(
            "Standard error",
            quantity.error_legend,
            "How far each cell's expected value may be off, given the published figures. What is "
            "on the ground in one cell varies more than this.",
        ),
    }


def exposure_of(fit: Fit, ds: xr.Dataset) -> xr.DataArray:
    """Each member's exposure for each class, or else its hectares. They add up in a cell."""
    is_mapped = ds["area"].variable > 0
    scales = [
        as_prediction(domain.scale(ds).where(is_mapped).data[:, None], ds, "", domain.classes)
        for domain in fit.logits
    ]
    return as_counts(side_by_side(scales, ds, fit.classes), "exposure")


def rates_of(counts: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    """A raster of each cell's count over the exposure of the members that have a count."""
    counted = to_raster(exposure.where(counts.notnull().variable))
    return (to_raster(counts) / counted.where(counted > 0)).rename("rate")

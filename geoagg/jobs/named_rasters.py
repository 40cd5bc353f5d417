"""Choosing one of a result's rasters by its name, and putting it on its grid."""

from collections.abc import Callable, Mapping

import xarray as xr

from geoagg.errors import InputError, suggestion
from geoagg.grid.gridding import to_raster
from geoagg.jobs.layers import layer_names

Offered = Mapping[str, Callable[[], xr.DataArray]]  # each is made only if it is asked for


def raster_called(name: str | None, offered: Offered, ds: xr.Dataset) -> xr.DataArray:
    """One of the rasters on offer, by default the first; or the mapped area; or a layer of `ds`."""
    main = next(iter(offered))
    if name is None or name in offered:
        values = offered[name or main]()
        return to_raster(values) if "member" in values.dims else values
    if name == "area":
        return to_raster(offered[main](), area=True)
    if name in layer_names(ds):
        return to_raster(ds.set_coords("area")[name])
    if not isinstance(name, str):
        raise InputError(f"{name!r} is not the name of a raster. Give a year as year={name!r}.")
    known = [*offered, "area", *layer_names(ds)]
    raise InputError(f"There is no raster called {name!r}. {suggestion(name, known)}")

"""Where an array lies, by the CF conventions: its axes, its CRS and its other dimensions."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from affine import Affine

from geoagg.errors import InputError, listing, note, warn
from geoagg.grid.crs import crs_of, parse_crs
from geoagg.grid.grid import apply
from geoagg.grid.ground import metres_per_unit, to_radians
from geoagg.io.rasters.raster import Step

_AXES = {
    "Y": {"y", "lat", "latitude", "rlat", "northing", "projection_y_coordinate", "grid_latitude"}
    | {"degrees_north"},
    "X": {"x", "lon", "long", "longitude", "rlon", "easting", "projection_x_coordinate"}
    | {"grid_longitude", "degrees_east"},
}
_METRES = {"m": 1, "meter": 1, "metre": 1, "km": 1000, "kilometer": 1000, "kilometre": 1000}
_METRES |= {"ft": 0.3048, "foot": 0.3048, "feet": 0.3048, "us survey foot": 1200 / 3937}  # type: ignore[dict-item]
# How far centres may lie from even steps, in cells.
_EVEN = 0.01
_NEARLY_EVEN = 0.05  # accepted with a note; Gaussian latitudes are within 0.02

_FARTHEST_ORIGIN = 1e8  # metres


def metres_in(unit: object) -> float | None:
    """The metres in a unit of length, as files spell it; None if it is not one."""
    name = str(unit).strip().lower()
    return _METRES.get(name) or (_METRES.get(name.removesuffix("s")) if len(name) > 3 else None)


def axis_of(values: xr.DataArray) -> str | None:
    """X or Y, if the coordinate runs along one."""
    names = {str(values.attrs.get(key)) for key in ("standard_name", "units")}
    names.add(str(values.name).lower())
    stated = str(values.attrs.get("axis"))
    return next((axis for axis in _AXES if stated == axis or names & _AXES[axis]), None)


def spatial_dims(array: xr.DataArray) -> list[Hashable | None]:
    """The array's y and x dimensions, with None for one that it lacks."""
    return [next((d for d in array.dims if axis_of(array[d]) == axis), None) for axis in _AXES]


def _grid_mapping(array: xr.DataArray) -> dict[str, Any]:
    """The attributes of the coordinate that holds the array's CRS, if it has one."""
    named = array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping")
    holders = [name for name in (named, "spatial_ref", "crs") if name in array.coords]
    return dict(array.coords[holders[0]].attrs) if holders else {}


def stated_crs(array: xr.DataArray) -> str | None:
    """The WKT of the CRS of an array whose last dimension is x."""
    mapping = _grid_mapping(array)
    # CF gives these in the unit of the axes, and pyproj takes them in metres. Files that follow
    # pyproj give themselves away by an origin that is not on Earth.
    metres = metres_in(array[array.dims[-1]].attrs.get("units")) or 1
    origin = {key: float(np.ravel(mapping[key])[0]) for key in mapping if key.startswith("false_")}
    if all(abs(value) * metres < _FARTHEST_ORIGIN for value in origin.values()):
        mapping |= {key: value * metres for key, value in origin.items()}
    try:
        return pyproj.CRS.from_cf(mapping).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError):
        of_gdal = array.attrs.get("_CRS", {})
        stated = array.attrs.get("crs") or of_gdal.get("wkt") or of_gdal.get("url")
        return parse_crs(stated).to_wkt() if stated else None


def implied_crs(array: xr.DataArray, label: str) -> str | None:
    """The WKT of WGS 84 if the array's rows are latitudes, or else None.

    Climate files name their axes latitude and longitude, and seldom a datum.
    """
    rows = array[array.dims[-2]]
    named = str(rows.name).lower() in {"lat", "latitude"}
    if not (named or rows.attrs.get("units") == "degrees_north"):
        return None
    note(f"{label} is in latitude and longitude and names no datum, so WGS 84 was assumed.")
    return parse_crs("EPSG:4326").to_wkt()


def transform_of(array: xr.DataArray, label: str, crs: str | None = None) -> Affine:
    """The transform of the last two dimensions, in the unit of `crs`."""
    terms = _grid_mapping(array).get("GeoTransform")
    stored = Affine.from_gdal(*map(float, terms.split())) if isinstance(terms, str) else None
    y, x = array.dims[-2:]
    if x not in array.coords or y not in array.coords:
        if stored is None:
            raise InputError(f"{label} has no coordinates along {x} and {y}. Assign them.")
        return stored
    width, west = _step_and_edge(array[x], stored and (stored.a, stored.c), label, crs)
    height, north = _step_and_edge(array[y], stored and (stored.e, stored.f), label, crs)
    return Affine(width, 0, west, 0, height, north)


def _unpacked(coordinate: xr.DataArray) -> np.ndarray:
    """A coordinate's values, with any scale factor and offset applied."""
    values = coordinate.to_numpy()
    attrs = coordinate.attrs
    if "scale_factor" in attrs or "add_offset" in attrs:
        return values * attrs.get("scale_factor", 1.0) + attrs.get("add_offset", 0.0)
    return values


def _step_and_edge(
    centres: xr.DataArray, stored: Any, label: str, crs: str | None
) -> tuple[float, float]:
    """The step and the first edge of evenly spaced centres. Refuses uneven ones.

    `stored` is the pair from the file's transform. It is exact, so it wins where it agrees.
    """
    values = _unpacked(centres).astype(np.float64)
    rounding = 2 * np.spacing(np.abs(_unpacked(centres)).max())
    metres = metres_in(centres.attrs.get("units"))
    if metres and not (crs and crs_of(crs).is_geographic):
        factor = metres / (metres_per_unit(crs) if crs else 1)
        factor = 1 if abs(factor - 1) < 1e-5 else factor  # one kind of foot for another
        values = values * factor
        rounding = rounding * factor
    elif str(centres.name).lower().startswith("lon") or np.abs(values).max() <= 360:
        values = np.unwrap(values, discont=270, period=360)
    candidates = [stored] if stored else []
    if len(values) > 1:
        step = (values[-1] - values[0]) / (len(values) - 1)
        candidates.append((step, values[0] - step / 2))
    elif stored:
        candidates.append((stored[0], values[0] - stored[0] / 2))
    for slack in _EVEN, _NEARLY_EVEN:
        for step, edge in candidates:
            error = np.abs(edge + step * (np.arange(len(values)) + 0.5) - values).max()
            if step and error <= max(slack * abs(step), rounding):
                if slack > _EVEN:
                    note(
                        f"The {centres.name} coordinates of {label} were taken as evenly spaced, "
                        f"which moves them by up to {error / abs(step):.1%} of a cell."
                    )
                return float(step), float(edge)
    raise InputError(
        f"The {centres.name} coordinates of {label} are not evenly spaced: "
        f"{listing(values.round(6))}. Interpolate it to a regular grid first, as cdo remapbil does."
    )


def check_position(array: xr.DataArray, transform: Affine, crs: str, label: str) -> None:
    """Warn if the CRS puts a grid far from the longitudes and latitudes that it comes with."""
    y, x = array.dims[-2:]
    given = {axis_of(values): values for values in array.coords.values() if values.ndim == 2}
    if not all(axis in given and set(given[axis].dims) == {y, x} for axis in _AXES):
        return
    middle = {y: array.sizes[y] // 2, x: array.sizes[x] // 2}
    lon, lat = (np.radians(float(_unpacked(given[axis][middle]))) for axis in "XY")
    centre = apply(transform, np.array(middle[x] + 0.5), np.array(middle[y] + 0.5))
    east, north = to_radians(crs, *centre)
    across = ((east - lon + np.pi) % (2 * np.pi) - np.pi) * np.cos(lat)
    metres = 6.371e6 * np.hypot(across, north - lat)
    is_geographic = given["Y"].attrs.get("units", "degrees").startswith("degree")
    if is_geographic and abs(lat) <= np.pi / 2 and metres > abs(transform.a) * metres_per_unit(crs):
        warn(
            f"The CRS of {label} puts it {metres / 1000:,.1f} km from where its own longitudes and "
            "latitudes do. State the right one with FILE::crs=CRS."
        )


def with_axes(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset with its CRS and its axes made coordinates.

    In plain HDF5, dimensions have no names, and lon and lat are variables like any other.
    """
    holders = [
        name
        for name, array in dataset.data_vars.items()
        if name in ("spatial_ref", "crs") or "grid_mapping_name" in array.attrs
    ]
    dataset = dataset.set_coords(holders)
    for dim in set(dataset.dims) - set(dataset.variables):
        along = [name for name in dataset.variables if dataset[name].dims == (dim,)]
        if len(axes := [name for name in along if axis_of(dataset[name])]) == 1:
            dataset = dataset.swap_dims({dim: axes[0]})
    return dataset


def steps_along(coordinate: xr.DataArray) -> list[Step]:
    """A dimension's dates, numbers or names. Without coordinates, it counts from 1."""
    if coordinate.name not in coordinate.coords:
        return list(range(1, coordinate.size + 1))
    values = _unpacked(coordinate)
    attrs = coordinate.attrs
    if values.dtype.kind == "M":
        values = pd.DatetimeIndex(values).to_numpy(object)
    elif " since " in str(attrs.get("units")):
        import netCDF4

        calendar = attrs.get("calendar", "standard")
        if attrs["units"].startswith("months"):  # of equal length only in this calendar
            calendar = "360_day"
        with suppress(ValueError, OverflowError):
            values = np.asarray(netCDF4.num2date(values, attrs["units"], calendar))
    if values.dtype.kind in "iuf":
        return [float(str(value)) for value in values]  # float32's 0.1 is 0.1
    return [
        tuple(value.timetuple()[:5]) if hasattr(value, "timetuple") else str(value)
        for value in values
    ]

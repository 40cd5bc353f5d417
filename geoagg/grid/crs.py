"""Coordinate reference systems, which are passed about as WKT and parsed once."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj

from geoagg.errors import InputError


def parse_crs(crs: Any) -> pyproj.CRS:
    """Whatever pyproj understands as a CRS."""
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"{crs!r} is not a CRS. Give one such as 'EPSG:4326'.") from error


@lru_cache(maxsize=64)
def crs_of(wkt: str) -> pyproj.CRS:
    return pyproj.CRS.from_wkt(wkt)


@lru_cache(maxsize=64)
def transformer(source: str, target: str) -> pyproj.Transformer | None:
    """The transformer of x, y between two CRSs, given as WKT; None if they are the same."""
    if source == target or crs_of(source).equals(crs_of(target), ignore_axis_order=True):
        return None
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"There is no way from the CRS {crs_name(source)} to {crs_name(target)}. "
            "Check the CRS of each file."
        ) from error


def full_turn(wkt: str) -> float | None:
    """A turn of the globe in the CRS's units, such as 360; None if they are not angles."""
    crs = crs_of(wkt)
    if not crs.is_geographic:
        return None
    return round(math.tau / crs.axis_info[0].unit_conversion_factor, 6)


def crs_name(wkt: str) -> str:
    """A CRS's name or, if it has none of its own, that of its projection."""
    crs = crs_of(wkt)
    if crs.name.lower() not in ("unknown", "undefined", "unnamed", ""):
        return crs.name
    operation = (crs.source_crs if crs.is_bound and crs.source_crs else crs).coordinate_operation
    return f"a custom {operation.method_name}" if operation else "longitude and latitude"


def describe_extent(x: np.ndarray, y: np.ndarray, wkt: str) -> str:
    return f"x {x.min():g} to {x.max():g}, y {y.min():g} to {y.max():g} in {crs_name(wkt)}"

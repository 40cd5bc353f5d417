"""Several years of statistics over one set of members."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.errors import InputError
from geoagg.members import CATEGORICAL, check_members, unit_coordinates


def stack_years(ds: xr.Dataset, years: Sequence[int]) -> xr.Dataset:
    """Repeat the members for each year, lazily, with a categorical covariate `year`.

    A unit becomes a (place, period) pair, so shares are indexed by (unit id, year).
    """
    check_members(ds)
    places = ds.indexes["unit_id"]
    if "year" in ds.variables or places.nlevels > 1 or not 0 < len(years) == len(set(years)):
        raise InputError(
            "stack_years needs different years, and a dataset with plain unit ids and nothing "
            "called 'year' yet."
        )
    members = ds.drop_dims("unit_id")
    units = ds.drop_dims("member").drop_vars("unit_id")
    units = units.drop_vars("unit_position", errors="ignore")
    copies = [
        members.assign(
            unit=members["unit"] + np.int32(position * len(places)),
            year=xr.full_like(members["unit"], year, np.int16).assign_attrs(CATEGORICAL),
        )
        for position, year in enumerate(years)
    ]
    ids = pd.MultiIndex.from_product([years, places], names=["period", "place"]).swaplevel()
    by_unit = {
        name: ("unit_id", np.tile(values, len(years)))
        for name, values in units.coords.items()
        if values.dims
    }
    stacked = xr.concat(copies, "member", coords="minimal", compat="override")
    return stacked.assign_coords(unit_coordinates(ids)).assign_coords(by_unit)

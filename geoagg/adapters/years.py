"""Several years of statistics over one set of members."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.errors import InputError
from geoagg.members import CATEGORICAL, PERIOD, check_members, unit_coordinates


def stack_years(ds: xr.Dataset, years: Sequence[int]) -> xr.Dataset:
    """Repeat the members for each year, lazily, with a categorical covariate `year`.

    A unit becomes a (place, period) pair, so shares are indexed by (unit id, year).

    Parameters
    ----------
    ds
        A member dataset.
    years
        The years, each once.

    Returns
    -------
    Dataset
        All the members for the first year, then all for the next.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> ds = geoagg.from_frame(pd.DataFrame({"county": ["A", "B"], "slope": [1, 3]}))
    >>> geoagg.stack_years(ds, [2017, 2022])["year"].values.tolist()
    [2017, 2017, 2022, 2022]
    """
    check_members(ds)
    places = ds.indexes["unit_id"]
    if "year" in ds.variables or places.nlevels > 1 or not 0 < len(years) == len(set(years)):
        raise InputError(
            "stack_years needs different years, and a dataset with plain unit ids and nothing "
            "called 'year' yet."
        )
    return join_years(dict.fromkeys(years, ds))


def join_years(members: Mapping[int, xr.Dataset]) -> xr.Dataset:
    """Stack members that have the same units, and may have other layers in each year."""
    first = next(iter(members.values()))
    places = first.indexes["unit_id"]
    copies = [
        ds.drop_dims("unit_id").assign(
            unit=ds["unit"].variable + np.int32(position * len(places)),
            year=xr.Variable("member", xr.full_like(ds["unit"], year, np.int16).data, CATEGORICAL),
        )
        for position, (year, ds) in enumerate(members.items())
    ]
    ids = pd.MultiIndex.from_product([list(members), places], names=[PERIOD, "place"]).swaplevel()
    units = first.drop_dims("member").drop_vars(["unit_id", "unit_position"], errors="ignore")
    by_unit = {
        name: ("unit_id", np.tile(values, len(members)))
        for name, values in units.coords.items()
        if values.dims
    }
    stacked = xr.concat(copies, "member", coords="minimal", compat="override")
    return stacked.assign_coords(unit_coordinates(ids)).assign_coords(by_unit)

"""A prediction's mean in each unit."""

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.estimation.chunks import Chunks, Columns


def mean_by_unit(values: xr.DataArray, unit: xr.DataArray) -> pd.DataFrame:
    """Area-weighted means by unit position and class, over the members that have values."""
    sums = sum_by_unit(values, unit)
    return sums.iloc[:, 1:].div(sums.iloc[:, 0], axis=0).set_axis(values["class"].values, axis=1)


def sum_by_unit(values: xr.DataArray, unit: xr.DataArray) -> pd.DataFrame:
    """By unit position, the area that has values, and then area times value for each class."""
    by_member = values.transpose("member", "class")
    arrays = {"values": by_member.data, "area": values["area"].data, "unit": unit.data}
    return pd.concat(Chunks.of(arrays).map(_sum_chunk)).groupby(level=0).sum()


def _sum_chunk(columns: Columns) -> pd.DataFrame:
    values = columns["values"]
    area = columns["area"] * ~np.isnan(values[:, 0])
    amounts = np.column_stack([area, area[:, None] * np.nan_to_num(values)])
    return pd.DataFrame(amounts).groupby(columns["unit"]).sum()

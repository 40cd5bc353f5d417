"""A run's table of units, which is units.csv with the polygons."""

from collections.abc import Mapping

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geoagg.jobs.downscale.by_year import by_year
from geoagg.jobs.downscale.computed import Computed
from geoagg.jobs.downscale.stages import MappedYear
from geoagg.members import Year
from geoagg.statistics.pools import UNREPORTED
from geoagg.statistics.records import SET_TO_ZERO


def units_of(computed: Computed, written: Mapping[Year, NDArray]) -> gpd.GeoDataFrame:
    """A row for each unit, year and class.

    `written` has the (unit, class) sums of any maps that were written. For the others, the mapped
    values are those that calibration found.
    """
    tables = {year: _rows(own, written.get(year)) for year, own in computed.years.items()}
    rows = by_year(tables, position=1)
    shapes = computed.inputs.polygons.set_index(computed.inputs.id).geometry
    return gpd.GeoDataFrame(rows, geometry=shapes.loc[rows["unit"]].to_numpy(), crs=shapes.crs)


def _rows(mapped: MappedYear, written: NDArray | None) -> pd.DataFrame:
    """One year's rows, without the units of which its table says nothing."""
    quantity = mapped.fit.quantity
    classes = mapped.fit.classes
    ids = mapped.ds.indexes["unit_id"].get_level_values(0)
    rows = mapped.map.units.reset_index(drop=True)
    rows.insert(0, "unit", ids.repeat(len(classes)))
    rows.insert(1, "class", classes * len(ids))
    rows["source"] = mapped.shares.sources.reindex(ids)[classes].to_numpy().ravel()
    observed = quantity.column("observed")
    rows[observed] = rows[observed].mask(rows["source"] == SET_TO_ZERO)
    if written is not None:
        sums = np.pad(written, ((0, len(ids) - len(written)), (0, 0)))
        area = rows["area"].where(rows["area"] > 0)
        rows[quantity.column("mapped")] = quantity.of_sums(sums.ravel(), area)
    is_left_out = rows["source"].isna() | (rows["source"].eq(UNREPORTED) & rows["area"].eq(0))
    return rows[~is_left_out]

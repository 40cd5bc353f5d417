"""One table from a table for each year."""

from collections.abc import Mapping

import pandas as pd

from geoagg.members import Year


def by_year(tables: Mapping[Year, pd.DataFrame], position: int = 0) -> pd.DataFrame:
    """Join the tables' rows. If there are several years, the column `year` is at `position`."""
    dated = []
    for year, table in tables.items():
        dated.append(table := table.copy())
        if year is not None:
            table.insert(position, "year", year)
    return pd.concat(dated, ignore_index=True)

"""What identifies the polygons, where the user names no column."""

from collections.abc import Iterator

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geoagg.errors import InputError, listing, note, recording
from geoagg.io.polygons import read_shapes
from geoagg.io.tables import read_table
from geoagg.io.tables.cells import as_text, column_key
from geoagg.io.tables.ids import match_ids
from geoagg.io.tables.reader import with_index_as_columns
from geoagg.jobs.inputs import local_source
from geoagg.settings.sources import Input

_LEAST_MATCHED = 0.5  # of the polygons, or of a table's places if those are fewer


def with_id(units: Input, id: str | None, table: Input | None = None) -> tuple[Input, str]:
    """The polygons, and their column of ids.

    That is `id`; or else the one column that matches `table`; or with no table, their index.
    """
    if id is not None:
        return units, id
    options = {name: units.options.get(name) for name in ("layer", "encoding")}
    shapes = read_shapes(local_source(units), **options)
    indexed, index_name = _with_index_as_id(shapes)
    if table is not None:
        id = _matching_column(indexed, table)
        note(f"The polygons are matched to the table by {id}. To choose another column, give --id.")
        if id in shapes:
            return units, id
    elif not shapes.index.is_unique:
        raise InputError("The polygons' index repeats itself. Name their column of ids with --id.")
    return Input(indexed, {"crs": units.options.get("crs")}), id or index_name


def _with_index_as_id(shapes: gpd.GeoDataFrame) -> tuple[gpd.GeoDataFrame, str]:
    """The polygons with their index as a column, and that column's name."""
    names = [str(name) for name in shapes.index.names if name is not None]
    if len(names) == shapes.index.nlevels:
        is_column_too = any(name in shapes for name in names)
        return shapes.reset_index(drop=is_column_too), ",".join(names)
    name = "unit"
    while column_key(name) in map(column_key, shapes.columns):
        name += " id"
    return shapes.assign(**{name: shapes.index.to_flat_index()}).reset_index(drop=True), name


def _matching_column(shapes: gpd.GeoDataFrame, table: Input) -> str:
    """The column whose values the table has. Several must agree on every row that both match."""
    source = local_source(table)
    with recording(silent=True):  # the table is spoken of when it is read for its figures
        is_frame = isinstance(source, pd.DataFrame | pd.Series)
        rows = (
            with_index_as_columns(pd.DataFrame(source))
            if is_frame
            else read_table(source, **table.options)
        )
        found = dict(_matches(shapes, rows))
    columns = listing(shapes.columns.drop(shapes.geometry.name), 20)
    if not found:
        raise InputError(
            f"No column of the polygons matches one of the table. Name theirs with --id: {columns}."
        )
    best = max(found, key=lambda name: np.count_nonzero(found[name] >= 0))
    for name, positions in found.items():
        if ((positions != found[best]) & (positions >= 0) & (found[best] >= 0)).any():
            raise InputError(
                f"The polygons' {best} and {name} both match the table, but pair its rows with "
                "different polygons. Choose one with --id."
            )
    return best


def _matches(shapes: gpd.GeoDataFrame, rows: pd.DataFrame) -> Iterator[tuple[str, NDArray]]:
    """Each column of ids that the table has too, with each row's polygon, or -1."""
    for name, ids in pd.DataFrame(shapes.drop(columns=shapes.geometry.name)).items():
        if not ids.is_unique or (ids.dtype.kind == "f" and (ids % 1 != 0).any()):
            continue
        # Any column of small numbers would match a count of the rows.
        is_row_number = set(as_text(ids)) <= set(map(str, range(len(ids) + 1)))
        for title, cells in rows.items():
            if is_row_number and column_key(title) != column_key(name):
                continue
            row, places = pd.factorize(as_text(cells))
            positions = match_ids(list(places), list(as_text(ids))).positions
            if np.count_nonzero(positions >= 0) > _LEAST_MATCHED * min(len(places), len(ids)):
                yield str(name), positions[row]
                break

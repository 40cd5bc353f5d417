"""Class codes: what a raster's attribute table calls them, and whether any cell holds them."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from geoagg.errors import InputError, listing, note, suggestion, warn
from geoagg.grid.grid import Window
from geoagg.io.rasters.files import RasterFile
from geoagg.io.rasters.raster import Band, Raster
from geoagg.io.rasters.values import distinct_values
from geoagg.io.vectors import readable
from geoagg.settings.sources import is_address

Code = float | str

_COUNTS = {"count", "histogram"}
_SEARCH_SIDE = 1024
_MOST_SEARCHED = 2**26  # cells


def stored_codes(
    raster: Raster, band: Band, codes: Sequence[Code]
) -> dict[Code, tuple[float, ...]]:
    """The values that each of the user's codes stands for. Warns of those that no cell holds."""
    values: dict[Code, tuple[float, ...]] = {c: (c,) for c in codes if not isinstance(c, str)}
    table = raster.attribute_table(band)
    if table is not None and table.index.intersection(list(values)).empty:
        values |= _in_other_column(table, list(values), raster.label)
    values |= {
        code: _values_of_class(table, code, raster.label) for code in codes if isinstance(code, str)
    }
    _warn_of_absent_codes(raster, band, values, table)
    return {code: values[code] for code in codes}


def _in_other_column(
    table: pd.DataFrame, codes: Sequence[Any], label: str
) -> dict[Code, tuple[float, ...]]:
    """The stored values of codes that another column of the attribute table lists.

    CORINE stores its class 211 as 12, and says so in a column of its table.
    """
    numbers = table.filter(regex="(?i)code|class|clc").apply(pd.to_numeric, errors="coerce")
    matches = numbers.isin(codes).sum()
    if not matches.any():
        return {}
    column = numbers[matches.idxmax()]
    found = {code: tuple(table.index[column == code]) for code in codes if (column == code).any()}
    pairs = (f"{code} as {listing(f'{value:g}' for value in found[code])}" for code in found)
    note(f"By column {column.name} of its attribute table, {label} stores {listing(pairs)}.")
    return found


def _values_of_class(table: pd.DataFrame | None, name: str, label: str) -> tuple[float, ...]:
    """The stored values of the class that the attribute table calls `name`."""
    if table is None:
        raise InputError(
            f"{label} has no attribute table to say what {name!r} is. "
            "List class codes, such as [81, 82]."
        )
    texts = table.select_dtypes(exclude="number").fillna("").astype(str)
    texts = texts.map(lambda text: text.strip().lower())
    rows = (texts == name.strip().lower()).any(axis=1)
    if not rows.any():
        known = [text for text in pd.unique(texts.to_numpy().ravel()) if text]
        raise InputError(f"{label} has no class called {name!r}. {suggestion(name, known)}")
    return tuple(table.index[rows])


def _warn_of_absent_codes(
    raster: Raster, band: Band, values: Mapping[Code, tuple[float, ...]], table: pd.DataFrame | None
) -> None:
    """Warn of codes that no cell holds, as far as the table and a limited search show."""
    size = sum(extent.size for extent in raster.extents())
    absent = dict(values)
    searched = 0
    held = np.empty(0)
    if table is not None and size > _MOST_SEARCHED:
        counts = table[[name for name in table if str(name).lower() in _COUNTS]]
        listed = table.index[(counts != 0).all(axis=1)]
        absent = {code: at for code, at in absent.items() if not listed.isin(at).any()}
    for window in _shuffled_blocks(raster):
        if not absent or searched >= _MOST_SEARCHED:
            break
        cells = distinct_values(raster, band, window)
        absent = {code: at for code, at in absent.items() if not np.isin(cells, at).any()}
        searched += window.size
        held = np.union1d(held, cells)[:100]
    if absent:
        scope = "" if searched >= size else f", of the {searched:,} searched,"
        warn(
            f"No cell of {raster.label}{scope} holds the code {listing(absent, 20)}. Cells hold "
            f"{listing((f'{value:g}' for value in held), 20) or 'no value'}. Check the codes "
            "against the file's own legend, which may differ from the product's."
        )


def held_values(raster: Raster, band: Band, most: int) -> np.ndarray:
    """The values that cells hold, as far as a search finds them. It stops at more than `most`."""
    held = np.empty(0)
    searched = 0
    for window in _shuffled_blocks(raster):
        cells = distinct_values(raster, band, window)
        held = np.union1d(held, cells)
        searched += window.size
        if len(held) > most or (searched >= _MOST_SEARCHED and len(held)):
            break
    return held


def _shuffled_blocks(raster: Raster) -> Iterator[Window]:
    """Every block of a raster, shuffled so that a short search samples the whole of it."""
    # A file in strips is searched in strips, or each would be decompressed many times.
    columns = max(raster.chunk[1], _SEARCH_SIDE)
    rows = max(_SEARCH_SIDE**2 // columns, 1)
    blocks = [
        Window(top, left, min(top + rows, extent.bottom), min(left + columns, extent.right))
        for extent in raster.extents()
        for top in range(extent.top, extent.bottom, rows)
        for left in range(extent.left, extent.right, columns)
    ]
    return (blocks[at] for at in np.random.default_rng(0).permutation(len(blocks)))


def table_in_vrt(text: str, index: int) -> pd.DataFrame | None:
    """A band's attribute table, or else its category names, from the text of a VRT."""
    band = ElementTree.fromstring(text).findall("VRTRasterBand")[index]
    if (table := band.find("GDALRasterAttributeTable")) is None:
        names = [category.text for category in band.iterfind("CategoryNames/Category")]
        return pd.DataFrame({"name": names}).dropna() if any(names) else None
    fields = table.findall("FieldDefn")
    rows = [[cell.text for cell in row] for row in table.iterfind("Row")]
    frame = pd.DataFrame(rows, columns=[field.findtext("Name") for field in fields])
    frame.index = float(table.get("Row0Min", 0)) + float(table.get("BinSize", 1)) * frame.index
    for field, name in zip(fields, list(frame), strict=True):
        if field.findtext("Type") in ("0", "1"):
            frame[name] = pd.to_numeric(frame[name])
        if field.findtext("Usage") == "5":  # GDAL's mark on the column of stored values
            frame = frame.rename(columns={name: "value"})
    return _indexed_by_value(frame)


def table_beside(file: RasterFile) -> pd.DataFrame | None:
    """The table that ArcGIS keeps in FILE.vat.dbf."""
    if is_address(file.path) or file.is_gzipped:
        return None
    path = Path(file.path if file.member else f"{file.path}.vat.dbf")
    if not path.is_file():
        return None
    with readable(path) as place:
        inside = file.member and f"{file.member}.vat.dbf"
        try:
            table = pyogrio.read_dataframe(RasterFile(str(place), file.label, inside).for_gdal)
        except (DataSourceError, DataLayerError):
            return None
    return _indexed_by_value(table)


def table_of_flags(attrs: Mapping[str, Any]) -> pd.DataFrame | None:
    """The attribute table in CF's `flag_values` and `flag_meanings`, or None."""
    values = np.ravel(attrs.get("flag_values", ()))
    names = str(attrs.get("flag_meanings")).split()
    if values.dtype.kind not in "iuf" or len(values) != len(names):
        return None
    return pd.DataFrame({"name": names}, values)


def _indexed_by_value(table: pd.DataFrame) -> pd.DataFrame:
    names = [name for name in table if str(name).lower() == "value"]
    return table.set_index(names[0]) if names else table

"""Columns of numbers that are codes, such as a province's, and would pass for a class."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from geoagg.errors import option, warn
from geoagg.io.tables.cells import as_text, cell_text
from geoagg.io.tables.measures import stated
from geoagg.statistics import roles
from geoagg.statistics.plain.table import Table
from geoagg.statistics.records import choices

_FEWEST_PLACES = 4


def check_codes(table: Table, classes: Mapping[Any, str]) -> None:
    """Refuse a column that is shown to hold codes, and warn of one whose numbers run like them.

    `classes` has the class that each column would be read as.
    """
    places = table.rows["place"]
    is_first = (places.ne("") & ~places.duplicated()).to_numpy()
    cells = {title: as_text(table.cells[title])[is_first] for title in classes}
    whole = {
        title: texts
        for title, texts in cells.items()
        if not stated(cell_text(title)) and texts.str.fullmatch(r"0*[1-9][0-9]{0,14}").all()
    }
    certain = [t for t, texts in whole.items() if _are_codes(t, texts, places[is_first])]
    likely = certain + [
        t for t, texts in whole.items() if _run_like_codes(texts.to_numpy(np.int64))
    ]
    if not likely or not (kept := [name for t, name in classes.items() if t not in likely]):
        return
    advice = option("--classes", ",".join(dict.fromkeys(kept)))
    if certain:
        raise table.error(f"has codes under {choices(likely)}. Name the classes, as in {advice}.")
    warn(
        f"The numbers under {choices(likely)} in {table.sheet.name} run like codes, but were read "
        f"as a class. If they are none, name the classes, as in {advice}."
    )


def _are_codes(title: Any, cells: pd.Series, places: pd.Series) -> bool:
    """Whether a column is surely of codes: by its header, leading zeros, or starting each id."""
    pairs = zip(places.str.lstrip("0"), cells.str.lstrip("0"), strict=True)
    begin_ids = len(cells) >= _FEWEST_PLACES and all(id.startswith(code) for id, code in pairs)
    return roles.is_called(roles.PLACE, title) or begin_ids or cells.str.startswith("0").any()


def _run_like_codes(numbers: np.ndarray) -> bool:
    """Whether a column's numbers follow a pattern that is usual for codes.

    Areas seldom rise in blocks of equals, count the rows, or keep to a few uneven values.
    """
    steps = np.diff(numbers)
    distinct = np.unique(numbers)
    if len(numbers) < _FEWEST_PLACES or len(distinct) < 2 or not (distinct % 5).any():
        return False
    in_blocks = (steps >= 0).all() and (steps == 0).mean() >= 0.5
    count_rows = len(numbers) >= 2 * _FEWEST_PLACES and (steps == 1).mean() >= 0.7
    # Small areas recur too, but mostly as ones and twos.
    recur = len(numbers) >= max(20, 5 * len(distinct)) and (numbers <= 2).mean() < 0.5
    return bool(in_blocks or count_rows or recur)

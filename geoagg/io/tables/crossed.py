"""Cross tables, in which a figure's headings stand above it and to its left."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from geoagg.io.tables.cells import as_text, cell_text


def text_rows(grid: pd.DataFrame) -> list[list[str]]:
    return [[cell_text(cell) for cell in row] for row in grid.to_numpy(dtype=object)]


def with_figures(body: pd.DataFrame, left: int, footer: str) -> pd.DataFrame:
    """The rows that have cells after the first `left`, above any that starts with `footer`."""
    is_above = ~as_text(body.iloc[:, 0]).str.match(footer, case=False).cummax()
    return body[is_above & body.iloc[:, left:].ne("").any(axis=1)]


def spread_right(headings: list[list[str]]) -> list[list[str]]:
    """Repeat each heading over the empty cells to its right, as far as those above it reach."""
    rows = [list(row) for row in headings]
    for level, row in enumerate(rows):
        for i in range(1, len(row)):
            if not row[i] and all(above[i] == above[i - 1] for above in rows[:level]):
                row[i] = row[i - 1]
    return rows


def spread_down(column: pd.Series) -> pd.Series:
    """Repeat each label over the empty cells below it."""
    text = as_text(column)
    return text.mask(text == "").ffill().fillna("")


def stacked(
    left: Mapping[Any, pd.Series] | pd.DataFrame,
    above: Mapping[Any, list[Any]],
    figures: Mapping[str, pd.DataFrame],
) -> pd.DataFrame:
    """A cross table as a long one, with a row for each cell, indexed by its row's number.

    `left` has the labels of each row, and `above` those of each column. Each frame in `figures`
    becomes a column, and all have one shape.
    """
    shape = next(iter(figures.values()))
    rows, columns = np.divmod(np.arange(shape.size), shape.shape[1])
    table = {title: column.array[rows] for title, column in left.items()}
    table |= {title: pd.Series(row).array[columns] for title, row in above.items()}
    table |= {title: frame.to_numpy(dtype=object).ravel() for title, frame in figures.items()}
    return pd.DataFrame(table, index=shape.index[rows])


def respelt(column: pd.Series, spelling: Callable[[str], str]) -> pd.Series:
    """The column with each text replaced by its `spelling`. Stored numbers stay as they are."""
    positions, cells = pd.factorize(column)
    spelt = [spelling(cell.strip()) if isinstance(cell, str) else cell for cell in cells]
    return pd.Series(np.array([*spelt, ""], dtype=object)[positions], column.index)

"""Splitting delimited text into a grid of cells."""

import csv
import io
import json
import re
from collections import Counter
from itertools import islice, pairwise

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from geoagg.errors import InputError
from geoagg.io.tables.cells import TEXT, as_grid, as_text
from geoagg.io.tables.headers import YEAR
from geoagg.io.tables.numbers import is_figure

_DELIMITERS = "\t;|,"  # commas last: they also turn up inside numbers and names
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 500_000
_LARGE = 200_000


def split_text(text: str, name: str) -> tuple[pd.DataFrame, str]:
    """The text's trimmed cells, indexed by row number, and the delimiter between them."""
    if (records := _json_records(text)) is not None:
        return records, ","
    if re.match(r"\s*(<(!doctype|html|\?xml|table)|\[?\s*\{\s*\")", text[:200], re.IGNORECASE):
        raise InputError(f"{name} holds HTML, XML or JSON, not a table. Export it as CSV.")
    if declared := re.match(r"\"?sep=(.)\"?(?=[\r\n])", text, re.IGNORECASE):
        delimiter = declared[1]
        text = text[declared.end() :]
    else:
        delimiter = _likeliest_delimiter(text)
    grid = _split_quickly(text, delimiter) if len(text) > _LARGE else None
    if grid is None:
        grid = _split(text, delimiter, name)
    grid.index = pd.RangeIndex(1, len(grid) + 1)
    return pd.DataFrame({i: as_text(grid[column]) for i, column in enumerate(grid)}), delimiter


def usual_decimal(delimiter: str) -> str | None:
    """The decimal mark that a delimiter implies: a point between commas, or else None.

    Where the comma is the decimal mark, programs put something else between cells.
    """
    return "." if delimiter == "," else None


def _json_records(text: str) -> pd.DataFrame | None:
    """The cells of a JSON list of flat records, under a row of its keys; None for other text."""
    try:
        records = json.loads(text) if re.match(r"\s*\[\s*\{", text[:200]) else []
        keys = list(dict.fromkeys(key for record in records for key in record))
        rows = [[record.get(key) for key in keys] for record in records]
    except (ValueError, TypeError, AttributeError, RecursionError):
        return None
    if not keys or any(isinstance(cell, list | dict) for row in rows for cell in row):
        return None
    return as_grid([keys, *rows]).apply(as_text)


def _first_rows(text: str, delimiter: str) -> list[list[str]]:
    lines = io.StringIO(text[:_SAMPLE_CHARACTERS], newline="")
    try:
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        return list(islice(rows, _SAMPLE_ROWS))
    except csv.Error:
        return []


def _likeliest_delimiter(text: str) -> str:
    unquoted = re.sub(r'"[^"]*"', '""', text[:_SAMPLE_CHARACTERS])
    fits = {delimiter: _table_score(_first_rows(unquoted, delimiter)) for delimiter in _DELIMITERS}
    best = max(fits, key=fits.__getitem__)
    return best if fits[best] else ","


def _table_score(rows: list[list[str]]) -> tuple[int, ...]:
    """A score, to be compared, of how like a table the rows are: even, with names over figures."""
    rows = [row for row in rows if row]
    if not (widths := Counter(len(row) for row in rows if len(row) > 1)):
        return ()
    width, count = widths.most_common(1)[0]
    pairs = [(row, below) for row, below in pairwise(rows) if len(row) == len(below) == width]
    headed = bool(pairs) and not any(is_figure(c) and not YEAR.fullmatch(c) for c in pairs[0][0])
    has_figures = any(is_figure(cell.strip()) for _, below in pairs for cell in below)
    return count > len(rows) / 4, headed and has_figures, count


def _split_quickly(text: str, delimiter: str) -> pd.DataFrame | None:
    """Split text with Arrow, which is ten times quicker; None if rows or quotes are untidy."""
    if '"' in text and (text.count('"') % 2 or f'{delimiter} "' in text):
        return None
    names = [str(i) for i in range(max(map(len, _first_rows(text, delimiter)), default=1))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    return table.to_pandas(types_mapper=lambda _: TEXT)


def _split(text: str, delimiter: str, name: str) -> pd.DataFrame:
    """Split text with Python's parser, which takes uneven rows. Refuses an unclosed quote."""
    # A quote that never closes swallows every later row, and with them this last one.
    lines = io.StringIO(f"{text}\nend", newline="")
    rows: list[list[str]] = []
    try:
        rows.extend(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        unclosed = None if rows[-1] == ["end"] else len(rows)
    except csv.Error:
        unclosed = len(rows) + 1
    if unclosed:
        raise InputError(
            f"Row {unclosed} of {name} opens a quotation mark that never closes. "
            "Close or remove it."
        )
    return as_grid(rows[:-1]).astype(TEXT)

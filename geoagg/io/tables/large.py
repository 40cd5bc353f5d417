"""Some rows of a delimited file that is too large to hold.

One pass lists what the rows are about, so that a choice among them, and any error in it, is as it
would be with the whole file. A second pass takes the chosen lines.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import compress, islice
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from geoagg.errors import InputError, note, recording
from geoagg.io.tables.cells import TEXT, Sheet, as_text
from geoagg.io.tables.decoding import decode, read_blocks
from geoagg.io.tables.delimited import split_text, usual_decimal

_BLOCK = 2**22  # a file of more bytes than this is large
_CAN_BE_HELD = 2**28
_BETWEEN = b"\x1f"

# Gives the wanted rows of `LargeTable.distinct`, or None if the whole file is needed.
Narrow: TypeAlias = Callable[["LargeTable"], pd.DataFrame | None]


class _UnevenLines(Exception):
    """The lines are not one row each, of the header's width."""


class LargeTable:
    """A file with its header in the first line and a row in each of the others."""

    def __init__(self, path: Path, encoding: str | None, start: bytes) -> None:
        self._path = path
        self._encoding = encoding
        lines = start.splitlines(keepends=True)[:-1]
        self._header = b"".join(lines[:1])
        self.head, self._delimiter = self._parse_lines(lines[1:20])
        self._keys = pa.array([], pa.binary())
        self._rows = pd.Index([])

    def distinct(self, columns: Iterable[str]) -> pd.DataFrame:
        """Each combination of these columns' cells, once, by the number of its first row."""
        names = list(dict.fromkeys(columns))
        rows = []
        self._keys = pa.array([], pa.binary())
        for first, _, keys in self._blocks(names):
            new = pc.unique(keys)
            new = new.filter(pc.invert(pc.is_in(new, self._keys)))
            rows.append(first + pc.index_in(new, keys).to_numpy())
            self._keys = pa.concat_arrays([self._keys, new])
        text = decode(b"\n".join(self._keys.to_pylist()), self.head.name, self._encoding)
        cells = pc.split_pattern(pa.array(text.split("\n")), _BETWEEN.decode())
        table = {
            n: as_text(pd.Series(pc.list_element(cells, i), dtype=TEXT))
            for i, n in enumerate(names)
        }
        self._rows = pd.Index(np.concatenate(rows))
        kinds = pd.DataFrame(table).set_axis(self._rows)
        return kinds[kinds.ne("").any(axis=1)]

    def rows_like(self, chosen: pd.DataFrame) -> Sheet:
        """The rows that agree with one of `chosen`, which are rows of `distinct`."""
        wanted = self._keys.filter(pa.array(self._rows.isin(chosen.index)))
        lines: list[bytes] = []
        rows: list[int] = []
        for first, block, keys in self._blocks(list(chosen)):
            if (keep := pc.is_in(keys, wanted).to_numpy(zero_copy_only=False)).any():
                lines += compress(block.splitlines(keepends=True), keep)
                rows.extend(first + np.flatnonzero(keep))
        sheet, _ = self._parse_lines(lines)
        sheet.cells.index = pd.Index(rows)
        note(f"Read only the {len(rows):,} rows of {sheet.name} that the request concerns.")
        return sheet

    def _parse_lines(self, lines: list[bytes]) -> tuple[Sheet, str]:
        """These lines as a sheet under the file's header, and their delimiter."""
        name = str(self._path)
        text = decode(b"".join([self._header, *lines]), name, self._encoding)
        grid, delimiter = split_text(text.rstrip("\r\n"), name)
        if len(grid) != len(lines) + 1 or not lines or not grid.iloc[0].is_unique:
            raise _UnevenLines
        cells = grid.iloc[1:].set_axis(list(grid.iloc[0]), axis=1)
        return Sheet(cells, name, usual_decimal=usual_decimal(delimiter)), delimiter

    def _blocks(self, columns: list[str]) -> Iterator[tuple[int, bytes, pa.Array]]:
        """Yield the file in blocks of whole lines: the first's number, the bytes, and the keys.

        A line's key is its cells of `columns`, joined.
        """
        first = 2
        done = 0
        rest = b""
        for block in read_blocks(self._path, _BLOCK):
            lines, _, rest = (rest + block[0 if done else len(self._header) :]).rpartition(b"\n")
            done += len(block)
            keys = self._line_keys(lines + b"\n", columns, first, done)
            yield first, lines + b"\n", keys
            first += len(keys)
        if rest.strip(b"\x1a"):
            yield first, rest, self._line_keys(rest, columns, first, done)

    def _line_keys(self, lines: bytes, columns: list[str], first: int, done: int) -> pa.Array:
        """Each line's cells of `columns`, joined.

        `first` is the first line's number, and `done` the bytes of the file that are read so far.
        """
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(lines),
                pyarrow.csv.ReadOptions(
                    column_names=list(self.head.cells), use_threads=False, block_size=2 * _BLOCK
                ),
                pyarrow.csv.ParseOptions(delimiter=self._delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    include_columns=columns, column_types=dict.fromkeys(columns, pa.binary())
                ),
            )
        except pa.ArrowInvalid as error:
            if done <= _CAN_BE_HELD:
                raise _UnevenLines from error
            raise InputError(
                f"{self.head.name} has a broken row after row {first - 1:,}: {error}. "
                "Mend that row, or download the file again."
            ) from error
        if len(table) != lines.count(b"\n") + (not lines.endswith(b"\n")):
            raise _UnevenLines
        return pc.binary_join_element_wise(*table.columns, _BETWEEN).combine_chunks()


def read_narrowed(path: Path, encoding: str | None, narrow: Narrow) -> Sheet | None:
    """The rows that `narrow` chooses, or None if the file is small or must be read whole."""
    blocks = list(islice(read_blocks(path, _BLOCK), 2))
    if len(blocks) < 2:
        return None
    try:
        # What is worth saying of the chosen rows is said when they are read.
        with recording(silent=True):
            try:
                table = LargeTable(path, encoding, blocks[0][: 2**18])
            except InputError:  # a workbook, say
                return None
            chosen = narrow(table)
        return None if chosen is None else table.rows_like(chosen)
    except _UnevenLines:
        return None

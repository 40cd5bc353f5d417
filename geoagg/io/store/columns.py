"""One variable of a member store: a Zarr array in which every tile begins a new chunk.

Zarr writes the metadata, but tasks read and write the chunk files themselves. That is several
times faster than going through zarr's event loop, and a missing chunk is an error, not zeros.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numcodecs import Blosc, VLenUTF8

from geoagg.errors import InputError

_LONGEST_CHUNK = 2**18
_PACKING = Blosc("lz4", 1, Blosc.SHUFFLE)
_COPYING = Blosc("lz4", 0, Blosc.NOSHUFFLE)
_TRIED = 2**13  # values


def chunk_length(sizes: Sequence[int]) -> int:
    """The values in a chunk: the power of two above the largest tile, up to a limit.

    So a small dataset is not mostly padding.
    """
    return min(1 << int(max(sizes, default=0)).bit_length(), _LONGEST_CHUNK)


def first_chunks(sizes: Sequence[int], length: int) -> list[int]:
    """The chunk at which each tile begins, and last the number of chunks."""
    return [0, *np.cumsum(-(-np.array(sizes, np.int64) // length)).tolist()]


def plain(value: Any) -> Any:
    """For `json.dumps`: NumPy's values as Python's, and anything else as its text."""
    is_numpy = isinstance(value, np.ndarray | np.generic) and value.dtype.kind not in "mM"
    return value.tolist() if is_numpy else str(value)


@dataclass(frozen=True)
class Column:
    """The array in `folder`, with `length` values in a chunk. Objects are stored as JSON."""

    folder: Path
    dtype: np.dtype
    length: int

    @property
    def _stored_type(self) -> np.dtype:
        if self.dtype.kind in "OUT":
            return np.dtype(object)
        return np.dtype("<i8") if self.dtype.kind in "mM" else self.dtype.newbyteorder("<")

    def create(self, chunks: int) -> None:
        """Make the empty array, with room for so many chunks."""
        import zarr
        from zarr.codecs import BloscCodec

        size = self._stored_type.itemsize
        zarr.create_array(
            self.folder,
            shape=(chunks * self.length,),
            chunks=(self.length,),
            dtype=str if self._stored_type.hasobject else self._stored_type,
            compressors=BloscCodec(cname="lz4", clevel=1, shuffle="shuffle", typesize=size),
            zarr_format=3,
        )
        (self.folder / "c").mkdir()

    def write(self, first: int, values: np.ndarray) -> None:
        """Write values from the chunk `first` on."""
        is_text = self._stored_type.hasobject
        values = _as_json(values) if is_text else np.ascontiguousarray(values, self._stored_type)
        for number, start in enumerate(range(0, len(values), self.length), first):
            chunk = values[start : start + self.length]
            if padding := self.length - len(chunk):
                chunk = np.append(chunk, np.full(padding, "" if is_text else 0, chunk.dtype))
            packed = _PACKING.encode(VLenUTF8().encode(chunk)) if is_text else _packed(chunk)
            self._file(number).write_bytes(packed)

    def read(self, first: int, size: int) -> np.ndarray:
        """Read `size` values from the chunk `first` on."""
        chunks = np.empty((-(-size // self.length), self.length), self._stored_type)
        for number, chunk in enumerate(chunks, first):
            self._read_chunk(number, chunk)
        values = chunks.reshape(-1)[:size]
        values = _from_json(values) if self._stored_type.hasobject else values
        return values.astype(self.dtype, copy=False)

    def _read_chunk(self, number: int, out: np.ndarray) -> None:
        try:
            packed = self._file(number).read_bytes()
            # Blosc trusts the sizes in its header: unpacked at byte 4, packed at byte 12.
            _, unpacked, _, size = np.frombuffer(packed, "<u4", 4)
            if size != len(packed) or (unpacked != out.nbytes and not out.dtype.hasobject):
                raise ValueError("the chunk has the wrong size")
            if out.dtype.hasobject:
                out[:] = VLenUTF8().decode(Blosc().decode(packed))
            else:
                Blosc().decode(packed, out)
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(
                f"{self._file(number)} cannot be read ({error}). The member store is damaged, or "
                "was moved or replaced after it was loaded. Load or save it again."
            ) from error

    def _file(self, number: int) -> Path:
        return self.folder / "c" / str(number)


def _packed(chunk: np.ndarray) -> bytes:
    """A chunk in Blosc's format, compressed only if a trial shows that it shrinks.

    Measurements hardly shrink, and are written and read several times faster as they are.
    """
    trial = chunk[len(chunk) // 2 :][:_TRIED]
    shrinks = len(_PACKING.encode(trial)) < 0.75 * trial.nbytes
    return (_PACKING if shrinks else _COPYING).encode(chunk)


def _as_json(values: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(values.astype(object, copy=False))
    texts = [json.dumps(value, default=plain) for value in distinct]
    return np.array([*texts, "NaN"], object)[codes]  # the code of a missing value is -1


def _from_json(texts: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(texts)
    return np.fromiter(map(json.loads, distinct), object, len(distinct))[codes]

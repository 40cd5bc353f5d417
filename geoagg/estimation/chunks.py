"""Work on a member dataset a chunk at a time, on whichever dask scheduler is active."""

import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import cache, wraps
from typing import Any, Generic, ParamSpec, TypeVar

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Part = TypeVar("Part")
Result = TypeVar("Result")
Columns = dict[str, NDArray]

_IN_MEMORY_ROWS = 2**19
_BATCH = 64
_PIECE_VALUES = 2**18
_PIECE_ROWS = (2**12, 2**16)

_thread = threading.local()


@dataclass(frozen=True)
class Rows:
    """A chunk's part of a table of `size` rows, such as its own units among all of them."""

    positions: NDArray
    values: NDArray
    size: int


class Chunks(Generic[Part]):
    """The pieces of a dataset, each a plain value here or a dask task that may live elsewhere.

    A function goes to the pieces and only its results come back, so it should return sums by
    unit and leave any division to the caller: a unit may span chunks.
    """

    def __init__(self, parts: Sequence[Part | Delayed]) -> None:
        self.parts = list(parts)

    def __len__(self) -> int:
        return len(self.parts)

    @classmethod
    def of(
        cls, arrays: Mapping[str, Any], max_rows: int | None = None, eager: bool = False
    ) -> "Chunks[Columns]":
        """Split NumPy or dask arrays alike along their first axis, into dicts of NumPy arrays.

        With `eager`, for results that will be kept, arrays in memory are worked on without a graph.
        """
        return cls.cut(arrays, row_chunks(list(arrays.values()), max_rows), eager)

    @classmethod
    def cut(
        cls, arrays: Mapping[str, Any], sizes: tuple[int, ...], eager: bool = False
    ) -> "Chunks[Columns]":
        """The same, into parts of so many rows."""
        pieces = {name: _split(array, sizes) for name, array in arrays.items()}
        parts = [{name: pieces[name][i] for name in arrays} for i in range(len(sizes))]
        lazy = any(isinstance(array, da.Array) for array in arrays.values())
        if not lazy and (len(parts) == 1 or (eager and not active_client())):
            return Chunks(parts)
        return Chunks([dask.delayed(part, traverse=lazy) for part in parts])

    def map(self, function: Callable[..., Result], *args: Any) -> "Chunks[Result]":
        """Apply ``function(part, *args)``: lazily to tasks, and at once to plain values."""
        call = _Call(function, args)
        if any(isinstance(part, Delayed) for part in self.parts):
            # One task holds the arguments, so that they travel once and dask does not look inside.
            shared = dask.delayed(call, traverse=False)
            return Chunks([dask.delayed(_Call.on)(shared, part) for part in self.parts])
        is_serial = dask.config.get("scheduler", None) and get_scheduler() is dask.get
        if len(self) == 1 or is_serial or getattr(_thread, "is_one_of_many", False):
            return Chunks([call.on(part) for part in self.parts])
        # A pool starts in a tenth of the time that even a bare dask graph takes.
        pool = _own_pool()
        context = copy_context()
        return Chunks(list(pool.map(lambda part: context.copy().run(call.on, part), self.parts)))

    def reduce(
        self,
        chunk: Callable[..., Any],
        *args: Any,
        combine: np.ufunc = np.add,
        finalise: Callable[..., Any] | None = None,
    ) -> Any:
        """Combine ``chunk(part, *args)`` over the parts, in order, into ``finalise(*totals)``.

        `chunk` returns one result or a tuple of them. Arrays combine elementwise, `Rows` combine
        into their whole table, and lists are joined.
        """
        totals = None
        for result in self.map(chunk, *args):
            totals = _combined(totals, result, combine)
        return finalise(*totals) if finalise else totals  # type: ignore[misc]

    def persist(self) -> "Chunks[Part]":
        """Compute the parts once and keep them: on the workers, or as plain values here."""
        if active_client():
            return Chunks(dask.persist(*self.parts, traverse=False, optimize_graph=False))
        return Chunks(list(self))

    def __iter__(self) -> Iterator[Part]:
        """The computed parts in order, a batch at a time so that they need not all fit at once."""
        for start in range(0, len(self), _BATCH):
            batch = self.parts[start : start + _BATCH]
            if any(isinstance(part, Delayed) for part in batch):
                batch = dask.compute(*batch, traverse=False)
            yield from batch  # type: ignore[misc]

    def to_array(self, sizes: Sequence[int], tail: tuple[int, ...], dtype: Any) -> Any:
        """Join parts that are arrays of `sizes` rows, lazily if the parts are lazy."""
        if not isinstance(self.parts[0], Delayed):
            return np.concatenate(self.parts)  # type: ignore[arg-type]
        pairs = zip(self.parts, sizes, strict=True)
        return da.concatenate([da.from_delayed(part, (n, *tail), dtype) for part, n in pairs])


def active_client() -> Any:
    """The dask.distributed client that computations go to, or None if they run here."""
    if "distributed" not in sys.modules:  # asking dask would import it, which is slow
        return None
    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def thread_count() -> int:
    """How many cores a run may use: as many as dask does."""
    return dask.config.get("num_workers", None) or CPU_COUNT


def _own_pool() -> ThreadPoolExecutor:
    """This thread's workers."""
    size = thread_count()
    if getattr(_thread, "key", None) != (key := (size, os.getpid())):  # a fork has no threads
        _thread.key = key
        _thread.pool = ThreadPoolExecutor(size, initializer=_start_worker)
    return _thread.pool


def _start_worker() -> None:
    """The cores are taken, so any `map` within a task starts no threads of its own."""
    _thread.is_one_of_many = True


def serial_blas(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep BLAS to one thread: a fit's matrices are small, and idle ones spin on dask's cores."""

    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)

    return ThreadpoolController()


def map_rows(
    function: Callable[..., NDArray],
    arrays: Mapping[str, Any],
    *args: Any,
    tail: tuple[int, ...] = (),
    dtype: Any = np.float64,
    max_rows: int | None = None,
) -> Any:
    """An array with a row for each member from ``function(columns, *args)``, lazy if they are."""
    sizes = row_chunks(list(arrays.values()), max_rows)
    result = Chunks.cut(arrays, sizes).map(_by_piece, function, args, tail, dtype)
    result = result.to_array(sizes, tail, dtype)
    lazy = any(isinstance(array, da.Array) for array in arrays.values())
    return result if lazy else np.asarray(result)


def piece_size(width: int) -> int:
    """How many rows of `width` values to work on at a time, so that they stay in the cache."""
    return int(np.clip(_PIECE_VALUES // max(width, 1), *_PIECE_ROWS))


def slices(size: int, most: int) -> list[slice]:
    """`size` rows, `most` at a time. There is at least one slice."""
    return [slice(start, min(start + most, size)) for start in range(0, size or 1, most)]


def pieces(columns: Columns, width: int) -> Iterator[tuple[slice, Columns]]:
    """A chunk's rows and columns, `piece_size` rows at a time. There is at least one piece."""
    for rows in slices(len(next(iter(columns.values()))), piece_size(width)):
        yield rows, {name: values[rows] for name, values in columns.items()}


def row_chunks(arrays: Sequence[Any], max_rows: int | None = None) -> tuple[int, ...]:
    """The rows in each chunk: those of the first dask array, split further to fit `max_rows`."""
    lazy = next((array for array in arrays if isinstance(array, da.Array)), None)
    if lazy is None:
        sizes = (len(arrays[0]),)
        max_rows = min(max_rows or _IN_MEMORY_ROWS, _IN_MEMORY_ROWS)
    else:
        sizes = lazy.chunks[0]
    return tuple(piece for size in sizes for piece in _even_pieces(size, max_rows or size))


def _by_piece(
    columns: Columns, function: Callable[..., NDArray], args: Any, tail: tuple[int, ...], dtype: Any
) -> NDArray:
    result = np.empty((len(next(iter(columns.values()))), *tail), dtype, order="F")
    for rows, piece in pieces(columns, math.prod(tail)):
        result[rows] = function(piece, *args)
    return result


def _combined(total: Any, part: Any, combine: np.ufunc) -> Any:
    if isinstance(part, tuple):
        pairs = zip(total or [None] * len(part), part, strict=True)
        return tuple(_combined(*pair, combine) for pair in pairs)
    if not isinstance(part, Rows):
        if total is None:
            return part
        return total + part if isinstance(part, list) else combine(total, part)
    if total is None:
        total = np.full((part.size, *part.values.shape[1:]), combine.identity, float)
    if len(rows := part.positions) and (np.diff(rows) == 1).all():
        combine(span := total[rows[0] : rows[-1] + 1], part.values, out=span)
    elif np.bincount(rows).max(initial=0) > 1:
        combine.at(total, rows, part.values)  # slow, but right for repeated rows
    else:
        total[rows] = combine(total[rows], part.values)
    return total


def _even_pieces(size: int, most: int) -> list[int]:
    count = -(-size // most) if size else 1
    return [size // count + (piece < size % count) for piece in range(count)]


def _split(array: Any, sizes: tuple[int, ...]) -> list[Any]:
    if isinstance(array, da.Array):
        return list(array.rechunk((sizes, *array.shape[1:])).to_delayed(False).ravel())
    return np.split(np.asarray(array), np.cumsum(sizes)[:-1])


class _Call:
    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function = function
        self.args = args

    def on(self, part: Any) -> Any:
        return self.function(part, *self.args)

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
Chunk = TypeVar("Chunk")
Result = TypeVar("Result")
Columns = dict[str, NDArray]

_IN_MEMORY_ROWS = 2**19
_BATCH = 64
_PIECE_VALUES = 2**18
_PIECE_ROWS = (2**12, 2**16)

_thread = threading.local()


@dataclass(frozen=True)
class Rows:
    """Some rows of a table of `size` rows, such as a chunk's own units among all of them."""

    positions: NDArray
    values: NDArray
    size: int


class Chunks(Generic[Chunk]):
    """The chunks of a dataset, each a plain value here or a dask task that may live elsewhere.

    A function goes to the chunks and only its results come back, so it should return sums by
    unit and leave any division to the caller: a unit may span chunks.
    """

    def __init__(self, parts: Sequence[Chunk | Delayed]) -> None:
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
        """Split arrays along their first axis into chunks whose lengths are `sizes`."""
        by_name = {name: _split(array, sizes) for name, array in arrays.items()}
        chunks = [{name: by_name[name][i] for name in arrays} for i in range(len(sizes))]
        lazy = any(isinstance(array, da.Array) for array in arrays.values())
        if not lazy and (len(chunks) == 1 or (eager and not active_client())):
            return Chunks(chunks)
        return Chunks([dask.delayed(chunk, traverse=lazy) for chunk in chunks])

    def map(self, function: Callable[..., Result], *args: Any) -> "Chunks[Result]":
        """Apply ``function(chunk, *args)``: lazily to tasks, and at once to plain values."""
        call = _Call(function, args)
        if any(isinstance(chunk, Delayed) for chunk in self.parts):
            # One task holds the arguments, so that they travel once and dask does not look inside.
            shared = dask.delayed(call, traverse=False)
            return Chunks([dask.delayed(_Call.on)(shared, chunk) for chunk in self.parts])
        is_serial = dask.config.get("scheduler", None) and get_scheduler() is dask.get
        if len(self) == 1 or is_serial or getattr(_thread, "is_one_of_many", False):
            return Chunks([call.on(chunk) for chunk in self.parts])
        # A pool starts in a tenth of the time that even a bare dask graph takes.
        pool = _worker_pool()
        context = copy_context()
        return Chunks(list(pool.map(lambda chunk: context.copy().run(call.on, chunk), self.parts)))

    def reduce(
        self,
        chunk: Callable[..., Any],
        *args: Any,
        combine: np.ufunc = np.add,
        finalise: Callable[..., Any] | None = None,
    ) -> Any:
        """Call the function `chunk` with each chunk and `args`, and combine the results in order.

        Returns the totals, or ``finalise(*totals)``. `chunk` returns one result or a tuple of them.
        Arrays combine elementwise, `Rows` combine into their whole table, and lists are joined.
        """
        totals = None
        for result in self.map(chunk, *args):
            totals = _combined(totals, result, combine)
        return finalise(*totals) if finalise else totals  # type: ignore[misc]

    def persist(self) -> "Chunks[Chunk]":
        """Compute the chunks once and keep them: on the workers, or as plain values here."""
        if active_client():
            return Chunks(dask.persist(*self.parts, traverse=False, optimize_graph=False))
        return Chunks(list(self))

    def __iter__(self) -> Iterator[Chunk]:
        """Yield the computed chunks in order, a batch at a time so that all need not fit."""
        for start in range(0, len(self), _BATCH):
            batch = self.parts[start : start + _BATCH]
            if any(isinstance(chunk, Delayed) for chunk in batch):
                batch = dask.compute(*batch, traverse=False)
            yield from batch  # type: ignore[misc]

    def to_array(self, sizes: Sequence[int], tail: tuple[int, ...], dtype: Any) -> Any:
        """Join chunks that are arrays of `sizes` rows, lazily if the chunks are lazy."""
        if not isinstance(self.parts[0], Delayed):
            return np.concatenate(self.parts)  # type: ignore[arg-type]
        pairs = zip(self.parts, sizes, strict=True)
        return da.concatenate([da.from_delayed(chunk, (n, *tail), dtype) for chunk, n in pairs])


def active_client() -> Any:
    """The dask.distributed client that computations go to, or None if they run here."""
    if "distributed" not in sys.modules:  # asking dask would import it, which is slow
        return None
    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def thread_count() -> int:
    """How many cores a run may use: as many as dask does."""
    return dask.config.get("num_workers", None) or CPU_COUNT


def _worker_pool() -> ThreadPoolExecutor:
    """The calling thread's pool of workers, made anew after a fork or a change of size."""
    size = thread_count()
    key = size, os.getpid()  # a fork has no threads
    if getattr(_thread, "key", None) != key:
        _thread.key = key
        _thread.pool = ThreadPoolExecutor(size, initializer=_start_worker)
    return _thread.pool


def _start_worker() -> None:
    """Mark this thread as a worker, so that a `map` within it starts no more threads."""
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
    """Apply ``function(columns, *args)`` to the members, giving a (member, *tail) array.

    The result is lazy if any of the arrays is.
    """
    sizes = row_chunks(list(arrays.values()), max_rows)
    result = Chunks.cut(arrays, sizes).map(_by_piece, function, args, tail, dtype)
    result = result.to_array(sizes, tail, dtype)
    lazy = any(isinstance(array, da.Array) for array in arrays.values())
    return result if lazy else np.asarray(result)


def piece_size(width: int) -> int:
    """How many rows of `width` values to work on at a time, so that they stay in the cache."""
    return int(np.clip(_PIECE_VALUES // max(width, 1), *_PIECE_ROWS))


def slices(size: int, most: int) -> list[slice]:
    """Cut `size` rows into slices of at most `most`. There is at least one slice."""
    return [slice(start, min(start + most, size)) for start in range(0, size or 1, most)]


def pieces(columns: Columns, width: int) -> Iterator[tuple[slice, Columns]]:
    """Yield a chunk in pieces of `piece_size` rows, as (slice, columns). There is at least one."""
    for rows in slices(len(next(iter(columns.values()))), piece_size(width)):
        yield rows, {name: values[rows] for name, values in columns.items()}


def row_chunks(arrays: Sequence[Any], max_rows: int | None = None) -> tuple[int, ...]:
    """The length of each chunk: as in the first dask array, split further to fit `max_rows`."""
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
    """Apply `function` to a chunk in pieces that fit the cache, and join the results."""
    result = np.empty((len(next(iter(columns.values()))), *tail), dtype, order="F")
    for rows, piece in pieces(columns, math.prod(tail)):
        result[rows] = function(piece, *args)
    return result


def _combined(total: Any, result: Any, combine: np.ufunc) -> Any:
    """Add one chunk's result to the running total, which is None at first."""
    if isinstance(result, tuple):
        pairs = zip(total or [None] * len(result), result, strict=True)
        return tuple(_combined(*pair, combine) for pair in pairs)
    if not isinstance(result, Rows):
        if total is None:
            return result
        return total + result if isinstance(result, list) else combine(total, result)
    if total is None:
        total = np.full((result.size, *result.values.shape[1:]), combine.identity, float)
    rows = result.positions
    if len(rows) and (np.diff(rows) == 1).all():
        span = total[rows[0] : rows[-1] + 1]
        combine(span, result.values, out=span)
    elif np.bincount(rows).max(initial=0) > 1:
        combine.at(total, rows, result.values)  # slow, but right for repeated rows
    else:
        total[rows] = combine(total[rows], result.values)
    return total


def _even_pieces(size: int, most: int) -> list[int]:
    """The fewest nearly equal lengths, none above `most`, that add up to `size`."""
    count = -(-size // most) if size else 1
    return [size // count + (piece < size % count) for piece in range(count)]


def _split(array: Any, sizes: tuple[int, ...]) -> list[Any]:
    """Cut an array into chunks of these lengths, which are delayed if it is a dask array."""
    if isinstance(array, da.Array):
        return list(array.rechunk((sizes, *array.shape[1:])).to_delayed(False).ravel())
    return np.split(np.asarray(array), np.cumsum(sizes)[:-1])


class _Call:
    """A function with all its arguments but the chunk."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function = function
        self.args = args

    def on(self, chunk: Any) -> Any:
        return self.function(chunk, *self.args)

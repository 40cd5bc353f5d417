"""The dask graphs that write member columns a tile at a time, and read them back."""

from collections.abc import Callable, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.callbacks import Callback
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from geoagg.progress import advance

STORED = "stored-"
_STAGE = "Working through the tiles"


def write_tiles(arrays: Sequence[da.Array], writers: Mapping[int, Callable[..., None]]) -> None:
    """Call each tile's writer with that tile's chunk of every array."""
    name = f"save-{uuid4().hex}"
    graph = dict[Any, Any]()
    for array in arrays:
        graph.update(array.dask)
    for index, (tile, write) in enumerate(writers.items()):
        chunks = [TaskRef((array.name, tile)) for array in arrays]
        graph[name, index] = Task((name, index), _write_task, write, *chunks)
    with reporting(name, len(writers)):
        da.Array(graph, name, ((1,) * len(writers),), bool).compute()


def from_tiles(
    source: Path, readers: Sequence[Callable[[], NDArray]], sizes: Sequence[int], dtype: Any
) -> da.Array:
    """A lazy array with a chunk from each reader. Its name is made from `source`."""
    name = STORED + tokenize(str(source))
    graph = {(name, tile): Task((name, tile), read) for tile, read in enumerate(readers)}
    return da.Array(graph, name, (tuple(sizes),), meta=np.empty(0, dtype))


def _write_task(write: Callable[..., None], *chunks: NDArray) -> NDArray:
    """Write one tile, and return a token chunk for dask."""
    write(*chunks)
    return np.ones(1, bool)


def reporting(name: str, total: int) -> Callback:
    """Report each finished chunk of the array `name`, on dask's local schedulers."""
    done = count(1)

    def finished(key: Any, *_: Any) -> None:
        if isinstance(key, tuple) and key[0] == name:
            advance(_STAGE, next(done), total)

    advance(_STAGE, 0, total)
    return Callback(posttask=finished)

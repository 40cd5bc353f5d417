"""What the map writers share: blocks are computed anywhere, once, and written by the caller."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import rioxarray  # noqa: F401 (adds the .rio accessor)
import xarray as xr
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed
from numpy.typing import NDArray

from geoagg.errors import GeoaggError, InputError, listing
from geoagg.estimation.chunks import active_client
from geoagg.grid.grid import Grid
from geoagg.grid.gridding import BLOCK_SIDE, BlockMap, Corner, MapBlock, describe, grid_members
from geoagg.io.rasters.axes import transform_of
from geoagg.io.staging import PathLike
from geoagg.progress import advance

BlockWriter = Callable[[Corner, NDArray[np.float32]], None]


class Format(NamedTuple):
    """How one kind of file is put in place, and how it is filled."""

    stage: Callable[[PathLike, bool], AbstractContextManager[Path]]
    writer: Callable[[Path, BlockMap], AbstractContextManager[BlockWriter]]


class UnitSums(NamedTuple):
    """Sums over the mapped members, by position in ``unit_id``, up to the last mapped unit."""

    area: NDArray[np.float64]  # (unit,)
    amounts: NDArray[np.float64]  # area × value, (unit, class)


def write_map(
    prediction: xr.DataArray,
    path: PathLike,
    form: Format,
    overwrite: bool,
    area_path: PathLike | None,
) -> UnitSums:
    """Write a map, and perhaps its area, from one pass. Neither appears until both are whole."""
    if area_path is not None and os.path.realpath(area_path) == os.path.realpath(path):
        raise InputError(f"The map and its area cannot both be written to {path}. Rename one.")
    with ExitStack() as stack:
        drafts = [
            stack.enter_context(form.stage(target, overwrite))
            for target in (path, area_path)
            if target is not None
        ]
        mapped = _plan_blocks(prediction, with_area=area_path is not None)
        area = replace(mapped, name="area", classes=None, attrs={"units": "m2"})
        writers = [
            stack.enter_context(form.writer(draft, content))
            for draft, content in zip(drafts, (mapped, area), strict=False)
        ]
        sums = {}

        def write_block(corner: Corner, block: MapBlock) -> None:
            for write, values in zip(writers, (block.values, block.area), strict=False):
                assert values is not None
                write(corner, values)
            sums[corner] = block.units, block.unit_sums
            advance("Writing the map", len(sums), len(mapped.blocks))

        advance("Writing the map", 0, len(mapped.blocks))
        _stream(mapped.blocks, write_block)
    return _add_unit_sums([sums[corner] for corner in sorted(sums)], len(mapped.classes or [None]))


@contextmanager
def writing(path: Path, *failures: type[Exception]) -> Iterator[None]:
    """Explain a library's failure to write, which seldom names its cause."""
    expected: tuple[type[Exception], ...] = (OSError, *failures)
    try:
        yield
    except expected as error:
        raise GeoaggError(
            f"Could not write {path.name}. Is the disk full? Free some space, or write "
            f"somewhere else. ({error.__cause__ or error})"
        ) from error


def _plan_blocks(prediction: xr.DataArray, *, with_area: bool) -> BlockMap:
    """The lazy blocks of a prediction's map, or of a raster from `to_raster`."""
    if not (isinstance(prediction, xr.DataArray) and {"y", "x"} <= set(prediction.dims)):
        return grid_members(prediction, np.float32, with_area=with_area)
    if with_area:
        raise InputError(
            "A raster no longer knows its members' area. "
            "To use area_path, pass the prediction itself, not to_raster(prediction)."
        )
    return _cut_raster(prediction)


def _cut_raster(raster: xr.DataArray) -> BlockMap:
    """Cut a raster into lazy float32 blocks, with north up."""
    if set(raster.dims) - {"class"} != {"y", "x"}:
        raise InputError(
            f"A map has the dimensions y, x and perhaps class, not ({listing(raster.dims)}). "
            "Select along the others, or rename one to class."
        )
    if raster.rio.crs is None:
        raise InputError("This raster has no CRS. Give it one with .rio.write_crs().")
    if raster["y"][0] < raster["y"][-1]:
        raster = raster.isel(y=slice(None, None, -1))
    transform = transform_of(raster.transpose(..., "y", "x"), "this raster")
    grid = Grid(raster.rio.crs.to_wkt(), transform, raster.rio.shape)
    bands = raster.variable.set_dims({"class": 1} | dict(raster.sizes)).transpose("class", "y", "x")
    data = bands.chunk({"class": -1, "y": BLOCK_SIDE, "x": BLOCK_SIDE}).data.astype(np.float32)
    blocks = {
        (row * BLOCK_SIDE, column * BLOCK_SIDE): delayed(MapBlock)(chunk)
        for (row, column), chunk in np.ndenumerate(data.to_delayed()[0])
    }
    return BlockMap(grid, *describe(raster), blocks)


def _stream(blocks: dict[Corner, Delayed], consume: Callable[[Corner, MapBlock], None]) -> None:
    """Compute all blocks in one graph, handing each to `consume` on this thread as it is ready."""
    corners = {block.key: corner for corner, block in blocks.items()}

    def deliver(key: Any, result: Any, *_: object) -> None:
        if key in corners:
            consume(corners.pop(key), result)

    if client := active_client():
        _stream_from_cluster(client, list(blocks.values()), deliver)
    else:
        # A local scheduler calls back between tasks, so workers cannot run ahead of the disk.
        callbacks = [*Callback.active, (None, None, None, deliver, None)]
        discarded = [delayed(_discard)(block) for block in blocks.values()]
        dask.compute(*discarded, optimize_graph=False, callbacks=callbacks)
    for key, corner in list(corners.items()):  # a scheduler of the user's own may not call back
        deliver(key, blocks[corner].compute())


def _stream_from_cluster(
    client: Any, blocks: list[Delayed], deliver: Callable[[Any, MapBlock], None]
) -> None:
    """Compute blocks on a cluster, and pass each to `deliver`, with its key, as it finishes."""
    from distributed import as_completed

    futures = client.compute(blocks, optimize_graph=False)
    keys = {future.key: block.key for future, block in zip(futures, blocks, strict=True)}
    try:
        for future in as_completed(futures, loop=client.loop):
            deliver(keys[future.key], future.result())
            future.release()
    finally:
        client.cancel(futures)


def _discard(block: MapBlock) -> None:
    """Depend on a block without keeping it."""


def _add_unit_sums(by_block: list[tuple[Any, Any]], depth: int) -> UnitSums:
    """Add up the blocks' (units, sums) pairs. `depth` is the number of classes."""
    by_block = [(units, sums) for units, sums in by_block if units is not None and units.size]
    total = np.zeros((max((units[-1] + 1 for units, _ in by_block), default=0), 1 + depth))
    for units, sums in by_block:
        total[units] += sums
    return UnitSums(total[:, 0], total[:, 1:])

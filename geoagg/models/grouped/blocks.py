"""Blocks of whole units. A count couples all of a unit's members, so they are brought together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed
from numpy.typing import NDArray

from geoagg.estimation.blocks import Block, FittedMembers, can_keep
from geoagg.estimation.chunks import Chunks
from geoagg.estimation.scaling import Scaling

_SMALLEST_BLOCK = 100_000  # members: enough to be worth a task
_USUAL_BLOCKS = 32


@dataclass(frozen=True, eq=False)
class CountBlock:
    """A block of whole units: members starts[u]:starts[u + 1] are units[u], and make counts[u]."""

    design: NDArray  # (term, member), standardised
    area: NDArray
    offset: NDArray
    regime: NDArray
    starts: NDArray
    units: NDArray
    counts: NDArray

    def by_unit(self, values: NDArray) -> NDArray:
        """Sum over each unit's members, along the last axis."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def unit_means(self, values: NDArray) -> NDArray:
        return self.by_unit(values) / np.diff(self.starts)

    def averaged(self) -> "CountBlock":
        """Every member with its unit's mean terms and offset, which makes the count binomial."""
        design, offset = (
            np.repeat(self.unit_means(values), np.diff(self.starts), axis=-1)
            for values in (self.design, self.offset)
        )
        return replace(self, design=design, offset=offset)


def whole_units(members: FittedMembers, counts: NDArray, scaling: Scaling) -> Chunks[CountBlock]:
    """Regroup the members into blocks of whole units, so that a pass is a plain sum over blocks."""
    sources = members.blocks.parts
    held = list(members.blocks.map(_units_and_size))
    total = int(members.unit_count.sum())
    most = max(min(total // _USUAL_BLOCKS, max(size for _, size in held)), _SMALLEST_BLOCK)
    destination = _destinations([units for units, _ in held], members.unit_count, most)
    in_tasks = destination.max() > 0 or isinstance(sources[0], Delayed)

    def run(function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the function, as a dask task if the blocks are tasks."""
        return (
            dask.delayed(function, traverse=False)(*arguments) if in_tasks else function(*arguments)
        )

    pieces: dict[int, list[Any]] = {}
    for source, (units, _) in zip(sources, held, strict=True):
        block = dask.delayed(source, traverse=False) if in_tasks else source
        for target in np.unique(destination[units]):
            piece = run(partial(_select_runs, np.flatnonzero(destination[units] == target)), block)
            pieces.setdefault(target, []).append(piece)
    blocks: Chunks[CountBlock] = Chunks(
        [
            run(partial(_join, counts[destination == target], scaling), *pieces[target])
            for target in sorted(pieces)
        ]
    )
    return blocks.persist() if can_keep(8 * total * (len(scaling.scale) + 3)) else blocks


def _units_and_size(block: Block) -> tuple[NDArray, int]:
    return block.units, len(block.area)


def _destinations(held: Sequence[NDArray], sizes: NDArray, most: int) -> NDArray:
    """Deal whole units into blocks of about `most` members, and return each unit's block, or -1.

    `held` lists the units of each chunk, and `sizes` counts their members. Units stay in that
    order, so that few chunks feed one block.
    """
    met = np.concatenate(held)
    order = met[np.sort(np.unique(met, return_index=True)[1])]
    destination = np.full(len(sizes), -1)
    destination[order] = (np.cumsum(sizes[order]) - sizes[order]) // most
    return destination


def _select_runs(runs: NDArray, block: Block) -> Block:
    """A block of only these runs, which are in ascending order."""
    lengths = np.diff(block.starts)[runs]
    starts = np.r_[0, np.cumsum(lengths)]
    rows: Any = slice(block.starts[runs[0]], block.starts[runs[-1] + 1])
    if rows.stop - rows.start > starts[-1]:
        rows = np.repeat(block.starts[runs] - starts[:-1], lengths) + np.arange(starts[-1])
    design = block.design_at(rows)
    area = block.area[rows]
    offset = block.offset[:, rows]
    return Block(design, area, offset, starts, block.units[runs], {})


def _join(counts: NDArray, scaling: Scaling, *pieces: Block) -> CountBlock:
    """Join pieces into one block of whole units, with standardised terms."""
    whole = Block.join(pieces, float)
    whole.design[:] -= scaling.center[:, None]
    whole.design[:] /= scaling.scale[:, None]
    offset = whole.offset[0].copy()
    regime = whole.offset[1].astype(np.int16)
    return CountBlock(whole.design, whole.area, offset, regime, whole.starts, whole.units, counts)

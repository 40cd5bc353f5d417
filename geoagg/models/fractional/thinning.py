"""A thinned copy of the members, on which a large fit takes its first steps."""

from itertools import pairwise

import numpy as np

from geoagg.estimation.blocks import Block, FittedMembers
from geoagg.estimation.chunks import Chunks

_STRIDE = 32
_MOST = 500_000
_FEW = 100_000  # members, below which full passes cost too little to save
_WORTH_A_TASK = 2**16


def thinned(members: FittedMembers) -> Chunks[Block] | None:
    """Every 32nd member or fewer, keeping units' areas and means. None if it saves little."""
    total = members.unit_count.sum()
    if total < max(_FEW, 4 * _STRIDE * np.count_nonzero(members.unit_count)):
        return None
    whole = Block.join(list(members.blocks.map(_every_nth, max(_STRIDE, total // _MOST))))
    runs = np.linspace(0, len(whole.units), max(len(whole.area) // _WORTH_A_TASK, 1) + 1)
    pieces = Chunks(list(pairwise(np.unique(runs.astype(int)))))
    return pieces.map(_matched, whole, members)


def _every_nth(block: Block, stride: int) -> Block:
    """Every `stride`-th member, and the first of each run that those miss, with enlarged areas."""
    spaced = slice(0, None, stride)
    lengths = np.diff(block.starts)
    counts = np.diff(-(-block.starts // stride))
    missed = counts == 0
    choices = (
        (spaced, stride, np.repeat(block.units, counts)),  # a slice is read far faster than rows
        (block.starts[:-1][missed], lengths[missed], block.units[missed]),
    )
    blocks = [
        Block.of_rows(block.design_at(rows), block.area[rows] * weight, block.offset[:, rows], unit)
        for rows, weight, unit in choices
    ]
    return Block.join(blocks) if missed.any() else blocks[0]


def _matched(runs: tuple[int, int], whole: Block, members: FittedMembers) -> Block:
    """A block of these runs of the sample, moved and enlarged to each unit's true mean and area."""
    units = whole.units[slice(*runs)]
    starts = whole.starts[runs[0] : runs[1] + 1]
    rows = slice(starts[0], starts[-1])
    counts = np.diff(starts)
    firsts = starts[:-1] - starts[0]
    design = whole.design_at(rows)
    area = whole.area[rows]
    drawn_area = np.add.reduceat(area, firsts)
    shift = members.unit_means[units].T - np.add.reduceat(design * area, firsts, 1) / drawn_area
    design += np.repeat(shift.astype(design.dtype), counts, axis=1)
    area = area * np.repeat(members.unit_area[units] / drawn_area, counts)
    return Block.of_rows(design, area, whole.offset[:, rows], np.repeat(units, counts))

"""Groups of neighbouring units, for tests that merge units and then split them again.

The units are halved across their longest direction, which is the first principal axis of their
centres, and so is each half.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray


def neighbourhoods(places: NDArray, units: NDArray, size: int) -> list[NDArray]:
    """Divide `units`, which are rows of `places`, into compact groups of about `size`."""
    *_, (order, group) = _halvings(places[units], size)
    return np.split(units[order], np.flatnonzero(np.diff(group)) + 1)


def nested_groups(places: NDArray) -> tuple[NDArray, list[NDArray]]:
    """Divide the units ever more finely, from one group of all down to single units.

    Returns an order of the units that keeps every group together, and for each division the
    number of each unit's group, in that order.
    """
    # Mirroring decides which half gets an odd unit. Either would do, but the predictive intervals
    # in docs/benchmarks.md are measured with this choice.
    orders, groups = zip(*_halvings(-places, 1), strict=True)
    return orders[-1], list(groups)


def _halvings(places: NDArray, size: int) -> Iterator[tuple[NDArray, NDArray]]:
    """Yield the units in order of group, and their groups, at first and after each halving."""
    order = np.arange(len(places))
    starts_group = order == 0
    while True:
        yield order.copy(), starts_group.cumsum() - 1
        starts = np.flatnonzero(starts_group)
        lengths = np.diff(starts, append=len(order))
        # Groups of one length are halved together, which is far quicker than one by one.
        for length in np.unique(lengths):
            n_groups = round(length / size)
            if n_groups > 1:
                rows = starts[lengths == length, None] + np.arange(length)
                order[rows] = _along_longest_direction(places, order[rows])
                middle = length * (n_groups // 2) // n_groups
                starts_group[rows[:, middle]] = True
        if starts_group.sum() == len(starts):
            return


def _along_longest_direction(places: NDArray, units: NDArray) -> NDArray:
    """Sort each row of the (group, unit) array `units` along that group's principal axis."""
    centred = places[units] - places[units].mean(1, keepdims=True)
    axes = np.linalg.eigh(centred.swapaxes(1, 2) @ centred).eigenvectors
    distances = (centred @ axes[:, :, -1:])[:, :, 0]
    return np.take_along_axis(units, np.argsort(distances), axis=1)

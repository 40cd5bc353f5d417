"""A table's flows, reconciled with the earlier map.

A unit's flows out of a class must add up to that class's area on the earlier map, and those into a
class to its published total. So rows and columns are scaled until both hold (the RAS method), which
is the least change to the flows in cross-entropy. A flow of zero stays so unless nothing else fits.
"""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from geoagg.estimation.balance import Targets, against_base, balance
from geoagg.estimation.chunks import Chunks
from geoagg.estimation.indexed import Indexed, measure
from geoagg.estimation.observations import Observations
from geoagg.members import EXCLUDED

_LAST_RESORT = 1e-15
_ARITHMETIC = 1e-8


def reconcile(
    published: NDArray, start: NDArray, observations: Observations, closed: NDArray
) -> NDArray:
    """The (unit, origin, class) areas that fit both maps. They are NaN in units with no figure.

    `published` has that shape too, with NaN for a flow that is withheld. `start` is the earlier
    map's (unit, origin) areas, and `closed` flags the (origin, class) pairs that are ruled out.
    """
    known = np.nan_to_num(published)
    usual = _rates(known.sum(0) + 1e-9 * known.sum((0, 1)) + 1e-100)
    left_over = (start - known.sum(2)).clip(1e-6 * start)
    seed = known + _rates(np.isnan(published) * usual) * left_over[..., None]
    # Land that the earlier map lacks is taken to be what it has too little of.
    lacking = (known.sum(2) - start).clip(0)[:, :-1, None] * _rates(known[:, :-1])
    seed[:, -1] = lacking.sum(1)
    rates = np.where(seed.any(2, keepdims=True), _rates(seed), usual)
    index = np.where(closed, EXCLUDED, np.log(rates + _LAST_RESORT * (usual + 0.001)))

    unit, origin = np.nonzero(start > 0)
    pieces = Indexed.of(against_base(index[unit, origin]).T, start[unit, origin], unit)
    targets = Targets.of(observations, start.sum(1))
    summing = partial(measure, Chunks([pieces]))
    offsets, _ = balance(targets, summing, np.zeros(targets.absent.shape), 1e-5)
    flows = np.zeros(published.shape)
    flows[unit, origin] = (pieces.shares(offsets) * pieces.area).T
    flows[flows < _ARITHMETIC * np.minimum(start[..., None], flows.sum(1, keepdims=True))] = 0
    flows[~observations.covered] = np.nan
    return flows


def _rates(flows: NDArray) -> NDArray:
    """Each flow as a fraction of all that leave its origin."""
    return flows / flows.sum(-1, keepdims=True).clip(1e-300)

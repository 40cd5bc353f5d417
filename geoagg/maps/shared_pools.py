"""A figure for classes of several domains, such as two crops' production, shared out among them.

Domains are calibrated apart, so each needs a figure of its own. They get what one offset, common
to all of them, makes of their predictions. That is how any pool is met inside one domain.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, listing
from geoagg.estimation.labels import locate
from geoagg.estimation.observations import Pool
from geoagg.maps.unit_means import sum_by_unit
from geoagg.models.domains.domain import Figures
from geoagg.models.fit import Fit

_FARTHEST = 100.0  # of the offset


def with_pools_shared_out(figures: Figures, fit: Fit, ds: xr.Dataset) -> Figures:
    """The figures, with each pool that spans domains replaced by a pool in each."""
    domains = [list(domain.classes) for domain in fit.logits]
    if all(len(_domains_of(pool, domains)) < 2 for pool in figures.pools):
        return figures
    ids = ds.indexes["unit_id"]
    sums = sum_by_unit(fit.density(ds), ds["unit"]).reindex(range(len(ids)), fill_value=0)
    land = sums.pop(0).to_numpy()
    predicted = sums.set_axis(fit.classes, axis=1)
    published = figures.table.set_axis(locate(figures.table.index, ids, "shares"))
    published = published[published.index >= 0].reindex(predicted.index).mul(land, axis=0)

    pools = []
    for pool in figures.pools:
        if len(spanned := _domains_of(pool, domains)) < 2:
            pools.append(pool)
            continue
        units = locate(pd.Index(list(pool.units)), ids, pool.name)
        area = land[units].sum()
        inside = [[name for name in classes if name in pool.classes] for classes in spanned]
        expected = np.array([predicted.loc[units, names].to_numpy().sum() for names in inside])
        taken = np.array([np.nansum(published.loc[units, classes]) for classes in spanned])
        shares = _divided(pool, expected / area, fit.quantity.most - taken / area)
        pools += [
            replace(pool, classes=tuple(names), share=share)
            for names, share in zip(inside, shares, strict=True)
        ]
    return replace(figures, pools=tuple(pools))


def _domains_of(pool: Pool, domains: list[list[str]]) -> list[list[str]]:
    return [classes for classes in domains if set(classes) & set(pool.classes)]


def _divided(pool: Pool, expected: NDArray, free: NDArray) -> NDArray:
    """Densities that sum to the pool's. Each has its `expected` odds on its `free` room, moved."""
    expected = np.minimum(expected, 0.999 * free).clip(0)

    def moved(offset: float) -> NDArray:
        growth = np.exp(offset)
        return expected * growth / (1 + expected * (growth - 1) / free.clip(1e-300))

    most = moved(_FARTHEST)
    if pool.share > most.sum() * (1 + 1e-6):
        raise InputError(
            f"The figure of {pool.name} cannot fit on the land that is open to "
            f"{listing(pool.classes)}. Loosen the exclusions, priors or mask."
        )
    if pool.share >= most.sum():
        return most
    if pool.share <= moved(-_FARTHEST).sum():
        return np.zeros(len(expected))
    offset = scipy.optimize.brentq(lambda at: moved(at).sum() - pool.share, -_FARTHEST, _FARTHEST)
    return moved(offset)

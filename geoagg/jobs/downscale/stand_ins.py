"""What a fit is given in place of the figures that a class lacks, when it has few of its own.

Without them, the fit would keep its starting guess, or follow a handful of units far beyond what
they show. A unit's stand-in is its share on the earlier map, or else its figure in the nearest
year, moved as far as the class's few figures have moved. Failing both, it is its neighbours'.
Stand-ins are only fitted to. The map is never made to meet them, and its errors do not trust them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.spatial import KDTree

from geoagg.errors import counted, warn
from geoagg.estimation.covariance import unit_places
from geoagg.estimation.observations import Pool
from geoagg.jobs.downscale.prepare import Prepared
from geoagg.members import Year
from geoagg.models.domains.domain import Figures
from geoagg.statistics.by_unit import FEWEST_FIGURES

_ENOUGH = 10  # figures, with which the model does without the earlier map and the other years
_NEIGHBOURS = 4
_MOST_OF_REST = 0.99  # of the room that the published figures leave


def with_stand_ins(
    year: Year, years: Mapping[Year, Prepared], earlier: pd.DataFrame | None = None
) -> Figures:
    """A year's figures as the fit is given them: with stand-ins for the classes that have few.

    `earlier` has the earlier map's shares by unit id, for those classes that it holds.
    """
    own = years[year]
    table = own.shares.table
    scale = _scale(own)
    # A figure that several classes share says nothing of how much is of each.
    alone = [pool for pool in own.shares.pools if len(pool.classes) == 1]
    is_gap = table.isna() & (scale > 0) & _spread(alone, table).isna()
    found = pd.DataFrame(np.nan, table.index, table.columns)
    for name in table:
        count = table[name].count() + sum(name in pool.classes for pool in alone)
        if count >= min(_ENOUGH, is_gap[name].sum()):
            continue
        sources = {"the earlier map": earlier, "other years": _nearest_years(year, years)}
        rates, used = _guess(name, own, sources, is_gap[name], count)
        found[name] = rates * scale[name]
        if used:
            figures = counted(count, "figure") if count else "no figure"
            warn(
                f"{name} has {figures} of its own{f' in {year}' * bool(year)}, so in "
                f"{counted(rates.count(), 'unit')} it follows {' and '.join(used)}. "
                "There its amount is an estimate."
            )
    if found.isna().to_numpy().all():
        return Figures(table, own.shares.pools)
    found, pools = _within_pools(found, own)
    return Figures(table.fillna(_within_room(found, pools, own)), pools)


def _guess(
    name: str,
    own: Prepared,
    sources: Mapping[str, pd.DataFrame | None],
    is_gap: pd.Series,
    n_figures: int,
) -> tuple[pd.Series, list[str]]:
    """A class's rates in its gaps, each from the first source that has one, and those sources."""
    known = _rates(own)[name]
    guess = pd.Series(np.nan, known.index)
    used = []
    for source, before in sources.items():
        if before is not None and name in before:
            moved = _moved(before[name].reindex(known.index), known, own.members.land)
            if (is_new := is_gap & guess.isna() & moved.notna()).any():
                guess[is_new] = moved
                used.append(source)
    is_left = is_gap & guess.isna()
    if (
        n_figures + guess.count() < min(FEWEST_FIGURES, is_left.sum())
        and known.fillna(guess).count()
    ):
        guess[is_left] = _from_neighbours(known.fillna(guess), own)
        used.append("the nearest figures")
    return guess, used


def _scale(own: Prepared) -> pd.DataFrame:
    """Each unit's mean harvests or exposure for each class, or else 1. It is NaN with no land."""
    land = own.members.land.where(own.members.land > 0)
    by_class = {
        name: scaled / land for room, scaled in own.members.scaled.items() for name in room.classes
    }
    return pd.DataFrame(by_class).reindex_like(own.shares.table)


def _cells(pool: Pool, table: pd.DataFrame) -> tuple[NDArray, ...]:
    """What selects a pool's units and classes from an array that is laid out as the table is."""
    rows = table.index.get_indexer(list(pool.units))
    return np.ix_(rows, table.columns.get_indexer(list(pool.classes)))


def _spread(pools: Sequence[Pool], table: pd.DataFrame) -> pd.DataFrame:
    """Each pool's density, spread evenly over its units and classes. It is NaN outside pools."""
    spread = np.full(table.shape, np.nan)
    for pool in pools:
        spread[_cells(pool, table)] = pool.share / len(pool.classes)
    return pd.DataFrame(spread, table.index, table.columns)


def _rates(own: Prepared) -> pd.DataFrame:
    """Each class's own figures over their exposure, which carries over to other years and units."""
    table = own.shares.table
    alone = [pool for pool in own.shares.pools if len(pool.classes) == 1]
    scale = _scale(own)
    return table.fillna(_spread(alone, table)) / scale.where(scale > 0)


def _nearest_years(year: Year, years: Mapping[Year, Prepared]) -> pd.DataFrame | None:
    """Each unit's rate of each class in the nearest other year that has one."""
    others = sorted(set(years) - {year}, key=lambda other: (abs((other or 0) - (year or 0)), other))
    nearest = None
    for other in others:
        rates = _rates(years[other])
        nearest = rates if nearest is None else nearest.combine_first(rates)
    return nearest


def _moved(before: pd.Series, now: pd.Series, land: pd.Series) -> pd.Series:
    """Earlier rates, times the growth that the units which have both show.

    One average unit that did not change is counted among them, so a few small ones move little.
    """
    land = land.reindex(before.index)
    has_both = before.notna() & now.notna()
    average = (before * land).mean()
    then = (before * land)[has_both].sum() + average
    return before * ((now * land)[has_both].sum() + average) / then if then > 0 else before


def _from_neighbours(rates: pd.Series, own: Prepared) -> pd.Series:
    """Each unit's mean of the nearest known rates, by inverse distance."""
    ds = own.members.ds
    places = unit_places(ds)[ds.indexes["unit_id"].get_indexer(rates.index)]
    known = np.flatnonzero(rates.notna())
    ranks = range(1, min(_NEIGHBOURS, len(known)) + 1)
    distances, nearest = KDTree(places[known]).query(places, list(ranks))
    means = np.average(rates.to_numpy()[known][nearest], axis=1, weights=1 / distances.clip(1e-9))
    return pd.Series(means, rates.index)


def _within_pools(found: pd.DataFrame, own: Prepared) -> tuple[pd.DataFrame, tuple[Pool, ...]]:
    """Scale the stand-ins inside each pool to its figure, and give the pools that are left.

    A class leaves a pool if it has a stand-in in all the pool's units. The others keep the rest.
    """
    values = found.to_numpy(copy=True)
    land = own.members.land.reindex(found.index).to_numpy()
    pools = []
    for pool in own.shares.pools:
        cells = _cells(pool, found)
        means = np.average(values[cells], axis=0, weights=land[cells[0].ravel()])
        stays = np.isnan(means)
        total = np.nansum(means)
        taken = min(total, _MOST_OF_REST * pool.share) if stays.any() else pool.share
        values[cells] = np.where(stays, np.nan, values[cells] * taken / max(total, 1e-300))
        if stays.any():
            classes = tuple(compress(pool.classes, stays))
            pools.append(replace(pool, classes=classes, share=pool.share - taken))
    return pd.DataFrame(values, found.index, found.columns), tuple(pools)


def _within_room(found: pd.DataFrame, pools: Sequence[Pool], own: Prepared) -> pd.DataFrame:
    """Scale the stand-ins down where they would not fit beside a unit's other classes."""
    taken = own.shares.table.fillna(_spread(pools, found))
    factors = pd.DataFrame(1.0, found.index, found.columns)
    for classes, limit in own.members.limits.items():
        names = list(classes)
        most = (limit.area / own.members.land).reindex(found.index)
        rest = _MOST_OF_REST * (most - taken[names].sum(axis=1)).clip(lower=0)
        factor = (rest / found[names].sum(axis=1)).clip(upper=1).fillna(1)
        factors[names] = factors[names].mul(factor, axis=0)
    return found * factors

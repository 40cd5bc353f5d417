"""What a job knows of change: the earlier map's shares, a table's flows, and what is ruled out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, listing, note, warn
from geoagg.estimation.observations import Observations
from geoagg.io.tables.cells import similar_names
from geoagg.jobs.downscale.plan import Plan
from geoagg.jobs.start import (
    EarlierMap,
    check_rule,
    is_on_earlier_map,
    origins_in,
    tell_of_gaps,
    with_origins,
)
from geoagg.maps.flows import reconcile
from geoagg.members import OTHER, START, Year
from geoagg.models.domains.domain import Domain, Flows
from geoagg.models.domains.origins import ANY, UNKNOWN, ruled_out, start_areas
from geoagg.settings.table import DownscaleJob
from geoagg.statistics.names import class_called
from geoagg.statistics.shares import Shares

_MUCH_DISAGREEMENT = 0.05


def check_start(job: DownscaleJob, plan: Plan, earlier: EarlierMap | None) -> None:
    """Find, before any raster is read through, the names that the earlier map does not have."""
    statistics = plan.statistics
    flows = [statistics.flows_in(year) for year in statistics.map_years]
    if earlier is None:
        if flows[0] is not None:
            _tell_of_totals(pd.concat(flows), statistics.classes)
        return
    classes = [OTHER, *statistics.classes]
    seasons = [(origins_in(r, earlier.names, plan.rooms), [OTHER, *r.classes]) for r in plan.rooms]
    for rule in (*job.rule_out, *job.rule_out_in):
        source = check_rule(rule, seasons)
        if len(plan.stages) > 1 and source not in (ANY, *classes):
            raise InputError(
                f"{rule} cannot be ruled out in a series, whose later maps do not hold {source}. "
                "Add that class to the table, or close its land with --exclude."
            )
    if flows[0] is not None:
        _origin_of_rows(flows[0], seasons[0][0], classes)


def earlier_shares(ds: xr.Dataset, rooms: Sequence[Domain]) -> dict[str, xr.Variable]:
    """Each member's earlier share of those classes that the earlier map has. It is NaN off it."""
    return {
        name: ds[coordinate].variable.where(is_on_earlier_map(ds, room))
        for room in rooms
        for name in room.classes
        if (coordinate := room.prefix + START + name) in ds.coords
    }


def earlier_by_unit(areas: dict[Domain, pd.DataFrame]) -> pd.DataFrame:
    """Each unit's earlier shares, of the land that the earlier map has, from its m² by origin."""
    shares = []
    for room, own in areas.items():
        known = own.drop(columns=UNKNOWN)
        shares.append(known.div(known.sum(axis=1), axis=0).filter(room.classes))
    return pd.concat(shares, axis=1)


def areas_by_room(ds: xr.Dataset, rooms: Sequence[Domain]) -> dict[Domain, pd.DataFrame]:
    """Each room's m² by unit and origin. This says how much land the earlier map lacks."""
    areas = {room: start_areas(room.cut(ds).members) for room in rooms}
    tell_of_gaps(areas[rooms[0]])
    return areas


def next_origins(
    ds: xr.Dataset, shares: xr.DataArray, before: xr.Dataset, rooms: Sequence[Domain]
) -> xr.Dataset:
    """The members with last year's `shares` as their earlier map.

    Where those are missing, the map that they began from, in `before`, still holds.
    """
    classes = list(shares["class"].values)
    bands = [shares.variable[:, k] for k in range(len(classes))]
    older = earlier_shares(before, rooms)
    if len(older) == len(classes):
        bands = [band.fillna(older[name]) for band, name in zip(bands, classes, strict=True)]
    return with_origins(ds, bands, classes, rooms)


def unchanged(
    ds: xr.Dataset, uniform: xr.DataArray, rooms: Sequence[Domain]
) -> xr.DataArray | None:
    """The earlier map as a baseline, if it has every class. `uniform` fills its gaps."""
    shares = earlier_shares(ds, rooms)
    if len(shares) < uniform.sizes["class"]:
        return None
    earlier = xr.Variable.concat([shares[name] for name in uniform["class"].values], "class")
    values = uniform.variable.where(uniform.variable.isnull() | earlier.isnull(), earlier)
    return uniform.copy(data=values.transpose(*uniform.dims).chunk({"class": -1}).data)


def with_flows(
    shares: Shares, plan: Plan, year: Year, areas: dict[Domain, pd.DataFrame]
) -> tuple[Shares, Flows | None]:
    """A table's flows, reconciled with the earlier map, and the figures that go with them.

    The figures change if the table lists only the land that changed.
    """
    rules = plan.rules or ()
    if (rows := plan.statistics.flows_in(year)) is None:
        for room, own in areas.items() if rules else ():
            _check_rules_can_hold(shares, room, own, rules)
        return shares, None
    (own,) = areas.values()
    names = [OTHER, *plan.statistics.classes]
    published, shares = _with_what_stayed(_laid_out(rows, own, names), own, names, shares)
    observations = Observations.of(shares.table, own.index, shares.pools)
    published = published[..., [names.index(name) for name in observations.classes]]
    closed = _closed(rules, own, observations)
    for o, k in np.argwhere(closed & (published > 0).any(0)):
        rule = f"{own.columns[o]}:{observations.classes[k]}"
        raise InputError(f"{rule} is ruled out, but the table has such flows. Mend one.")
    flows = _reconciled(published, own, observations, closed)
    return shares, Flows(published, flows, _tell_of_disagreement(published, flows, own))


def _check_rules_can_hold(
    shares: Shares, room: Domain, areas: pd.DataFrame, rules: Sequence[str]
) -> None:
    """Find out, before the fit, whether any flows that obey the rules can meet the figures."""
    pools = [pool for pool in shares.pools if set(pool.classes) <= set(room.classes)]
    observations = Observations.of(shares.table[list(room.classes)], areas.index, pools)
    closed = _closed(rules, areas, observations)
    if closed.any() and len(observations):
        _reconciled(np.ones((len(areas), *closed.shape)), areas, observations, closed)


def _closed(rules: Sequence[str], areas: pd.DataFrame, observations: Observations) -> NDArray:
    """Flags for the (origin, class) pairs that are ruled out. The unknown origin has none."""
    closed = np.zeros((areas.shape[1], len(observations.classes)), bool)
    for rule in rules:
        closed[:-1] |= ruled_out(rule, list(areas)[:-1], observations.classes)
    return closed


def _tell_of_totals(rows: pd.DataFrame, classes: Sequence[str]) -> None:
    """Say what a table of transitions means without an earlier map, or refuse it."""
    origins = rows["within"].where(rows["within"] != "", rows["origin"])
    if (origins.eq(rows["class"]) & origins.isin(classes)).any():
        note("The table holds transitions. Without --start, only their totals are mapped.")
        return
    problem = "The table has no flow from a class to itself, so its totals are only the gains."
    if origins.isin(classes).any():
        raise InputError(f"{problem} Give the map that they are changes to, with --start.")
    warn(f"{problem} If these classes were there before, give the earlier map with --start.")


def _origin_of_rows(rows: pd.DataFrame, origins: list[str], classes: list[str]) -> NDArray:
    """Each row's origin: the one of that name, or else the class that --classes puts it in."""
    found = {}
    for name, within in rows[["origin", "within"]].drop_duplicates().to_numpy():
        named = similar_names(origins, class_called(name, classes)) or similar_names(
            origins, within
        )
        if not named:
            raise InputError(
                f"The table has flows from {name!r}, but the earlier map's classes are "
                f"{listing(origins, 20)}. Name them alike, as with --start-class NAME=CODE."
            )
        found[name] = origins.index(named[0])
    return rows["origin"].map(found).to_numpy(int)


def _laid_out(rows: pd.DataFrame, areas: pd.DataFrame, classes: list[str]) -> NDArray:
    """The table's flows as (unit, origin, class) m². A class that is not mapped is `other`."""
    rows = rows[rows["unit"].isin(areas.index)]
    unit = areas.index.get_indexer(rows["unit"])
    origin = _origin_of_rows(rows, list(areas), classes)
    published = np.zeros((*areas.shape, len(classes)))
    target = pd.Index(classes).get_indexer(rows["class"]).clip(0)
    np.add.at(published, (unit, origin, target), rows["area"].to_numpy())
    return published


def _with_what_stayed(
    published: NDArray, areas: pd.DataFrame, classes: list[str], shares: Shares
) -> tuple[NDArray, Shares]:
    """Add the land that did not change, which many tables leave out."""
    home = np.array([classes.index(name) if name in classes else 0 for name in areas.columns[:-1]])
    origin = np.arange(len(home))
    start = areas.to_numpy()
    is_listed = (published[:, origin, home] != 0).any(0)
    has_same_classes = set(classes[1:]) <= set(areas.columns)
    only_changes = (home > 0).any() and not is_listed[home > 0].any()
    is_filled = ~is_listed & np.where(home > 0, only_changes, has_same_classes or only_changes)
    stayed = np.where(is_filled, (start[:, :-1] - published[:, :-1].sum(2)).clip(0), 0)
    published = published.copy()
    published[:, origin, home] += stayed
    if not only_changes:
        return published, shares
    if shares.pools:
        raise InputError(
            "The table lists only land that changed, so its figures for larger places cannot be "
            "used. Add the rows from each class to itself, or give --pooled skip."
        )
    note("The table lists only land that changed. The rest keeps its class on the earlier map.")
    totals = pd.DataFrame(published.sum(1), areas.index, classes)
    table = totals.div(np.maximum(np.nansum(published, (1, 2)), start.sum(1)), axis=0)
    table = table.reindex_like(shares.table).where(shares.table.notna())
    return published, replace(shares, table=table)


def _reconciled(
    published: NDArray, areas: pd.DataFrame, observations: Observations, closed: NDArray
) -> NDArray:
    """As `reconcile` gives the flows, once they are known to meet the figures."""
    flows = reconcile(published, areas.to_numpy(), observations, closed)
    land = observations.units @ areas.sum(axis=1).to_numpy()
    gaps = observations.total(np.nansum(flows, axis=1)) - observations.shares * land[:, None]
    if (is_missed := np.abs(gaps).max(1) > 1e-6 * land).any():
        raise InputError(
            f"No flows lead from the earlier map to the totals of "
            f"{listing(observations.names[is_missed])}, with what is ruled out. Rule out less."
        )
    return flows


def _tell_of_disagreement(published: NDArray, flows: NDArray, areas: pd.DataFrame) -> float:
    """Say, and return, on what fraction of the land the table and the earlier map disagree."""
    is_whole = ~np.isnan(published + flows).any((1, 2)) & published.any((1, 2)) & areas.any(axis=1)
    if not is_whole.any():
        note("Every unit has a flow missing, so the table cannot be checked against --start.")
        return 0.0
    gaps = (areas - published.sum(2))[is_whole]
    land = areas[is_whole].sum(axis=1)
    by_unit = np.maximum(gaps.clip(lower=0).sum(axis=1), -gaps.clip(upper=0).sum(axis=1))
    if (fraction := by_unit.sum() / land.sum()) > 1e-6:
        worst = (by_unit / land).nlargest(3)
        (warn if fraction > _MUCH_DISAGREEMENT else note)(
            f"The table and the earlier map disagree on the old class of {fraction:.2%} of the "
            f"land, most on {gaps.abs().sum().idxmax()} and in "
            f"{listing(f'{unit} ({value:.1%})' for unit, value in worst.items())}. The flows are "
            "scaled to the map's old areas and the table's new totals: flows.csv has both."
        )
    return float(fraction)

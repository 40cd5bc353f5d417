"""What a job knows of change besides the earlier map: a table's flows, and what is ruled out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, listing, note, warn
from geoagg.estimation.observations import Observations
from geoagg.io.tables.cells import similar_names
from geoagg.jobs.start import class_called, tell_of_gaps
from geoagg.maps.flows import reconcile
from geoagg.members import OTHER
from geoagg.models.start.origins import (
    ANY,
    START,
    origins_of,
    parse_rule,
    ruled_out,
    start_areas,
    with_prefix,
)
from geoagg.settings.table import DownscaleJob
from geoagg.statistics.read import Statistics, flows_of
from geoagg.statistics.shares import Shares

_MUCH_DISAGREEMENT = 0.05


@dataclass(frozen=True, eq=False)
class Start:
    """Flows are (unit, origin, class) areas, with the base class first."""

    rules: tuple[str, ...]
    published: NDArray | None = None
    flows: NDArray | None = None  # once they are reconciled with the earlier map
    disagreement: float | None = None  # the part of the land on whose old class the two differ

    @classmethod
    def of(
        cls, job: DownscaleJob, statistics: Statistics, ds: xr.Dataset, shares: Shares
    ) -> tuple[Self, Shares]:
        """The shares change if the table lists only the land that changed."""
        tell_of_gaps(areas := start_areas(ds))
        rows = flows_of(statistics)
        names = [OTHER, *statistics.classes]
        published = None
        if rows is not None:
            published, shares = _with_what_stayed(
                _laid_out(rows, areas, names), areas, names, shares
            )
        origins = origins_of(ds)
        start = cls(tuple(job.rule_out))
        observations = Observations.of(shares.table, areas.index, shares.pools)
        closed = np.zeros((len(origins) + 1, len(observations.classes)), bool)
        for rule in job.rule_out:
            closed[:-1] |= ruled_out(rule, origins, observations.classes)
        if published is None:
            if closed.any():  # only to find out, before the fit, whether any flows can obey
                _reconciled(np.ones((len(areas), *closed.shape)), areas, observations, closed)
            return start, shares
        published = published[..., [names.index(name) for name in observations.classes]]
        for o, k in np.argwhere(closed & (published > 0).any(0)):
            rule = f"{origins[o]}:{observations.classes[k]}"
            raise InputError(f"{rule} is ruled out, but the table has such flows. Mend one.")
        flows = _reconciled(published, areas, observations, closed)
        disagreement = _tell_of_disagreement(published, flows, areas)
        return replace(start, published=published, flows=flows, disagreement=disagreement), shares


def check_start(job: DownscaleJob, statistics: Statistics, ds: xr.Dataset) -> None:
    """Find, before any raster is read through, the names that the earlier map does not have."""
    rows = flows_of(statistics)
    if job.start is None:
        if rows is not None:
            _tell_of_totals(rows, statistics.classes)
        return
    origins = origins_of(ds)
    classes = [OTHER, *statistics.classes]
    for rule in (*job.rule_out, *job.rule_out_in):
        source, _ = parse_rule(rule, origins, classes)
        if len(statistics.years) > 1 and source not in (ANY, *classes):
            raise InputError(
                f"{rule} cannot be ruled out in a series, whose later maps do not hold {source}. "
                "Add that class to the table, or close its land with --exclude."
            )
    if rows is not None:
        _origins_in(rows[rows["year"] == rows["year"].min()], origins, classes)


def unchanged(ds: xr.Dataset, uniform: xr.DataArray) -> xr.DataArray | None:
    """The earlier map as a baseline, if it has every class. `uniform` fills its gaps."""
    names = [START + name for name in uniform["class"].values]
    if not all(name in ds.coords for name in names):
        return None
    is_known = sum(ds[name].variable for name in with_prefix(ds, START)) > 0
    earlier = xr.Variable.concat([ds[name].variable for name in names], "class")
    values = uniform.variable.where(uniform.variable.isnull() | ~is_known, earlier)
    return uniform.copy(data=values.transpose(*uniform.dims).chunk({"class": -1}).data)


def _tell_of_totals(rows: pd.DataFrame, classes: Sequence[str]) -> None:
    origins = rows["within"].where(rows["within"] != "", rows["origin"])
    if (origins.eq(rows["class"]) & origins.isin(classes)).any():
        note("The table holds transitions. Without --start, only their totals are mapped.")
        return
    problem = "The table has no flow from a class to itself, so its totals are only the gains."
    if origins.isin(classes).any():
        raise InputError(f"{problem} Give the map that they are changes to, with --start.")
    warn(f"{problem} If these classes were there before, give the earlier map with --start.")


def _origins_in(rows: pd.DataFrame, origins: list[str], classes: list[str]) -> NDArray:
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
    rows = rows[rows["unit"].isin(areas.index)]
    unit = areas.index.get_indexer(rows["unit"])
    origin = _origins_in(rows, list(areas), classes)
    published = np.zeros((*areas.shape, len(classes)))
    target = pd.Index(classes).get_indexer(rows["class"])
    np.add.at(published, (unit, origin, target), rows["area"].to_numpy())
    return published


def _with_what_stayed(
    published: NDArray, areas: pd.DataFrame, classes: list[str], shares: Shares
) -> tuple[NDArray, Shares]:
    """Many tables leave out the land that stayed `other`, and some all that did not change."""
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
    is_whole = ~np.isnan(published + flows).any((1, 2)) & published.any((1, 2)) & areas.any(axis=1)
    if not is_whole.any():
        note("Every unit has a flow missing, so the table cannot be checked against --start.")
        return 0.0
    gaps = (areas - published.sum(2))[is_whole]
    land = areas[is_whole].sum(axis=1)
    by_unit = np.maximum(gaps.clip(lower=0).sum(axis=1), -gaps.clip(upper=0).sum(axis=1))
    if (part := by_unit.sum() / land.sum()) > 1e-6:
        worst = (by_unit / land).nlargest(3)
        (warn if part > _MUCH_DISAGREEMENT else note)(
            f"The table and the earlier map disagree on the old class of {part:.2%} of the land, "
            f"most on {gaps.abs().sum().idxmax()} and in "
            f"{listing(f'{unit} ({value:.1%})' for unit, value in worst.items())}. The flows are "
            "scaled to the map's old areas and the table's new totals: flows.csv has both."
        )
    return float(part)

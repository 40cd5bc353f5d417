"""Notes and warnings about a table's gaps, and about its rows that match no polygon."""

import difflib
from collections import defaultdict
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from geoagg.errors import InputError, counted, listing, note, warn
from geoagg.io.tables.cells import plain_words
from geoagg.io.tables.numbers import BLANK, TRACE, WITHHELD
from geoagg.statistics import roles
from geoagg.statistics.places import Hierarchy
from geoagg.statistics.pools import (
    COMBINED,
    PARENT_TOTAL,
    POOLED,
    UNREPORTED,
    Remainder,
    YearOfFigures,
)
from geoagg.statistics.records import SET_TO_ZERO, SURVEY, Records

SKIPPED = "pooled is set to skip"
_NOUNS = {POOLED: "pooled rows", PARENT_TOTAL: "parent totals", COMBINED: "combined classes"}


def check_unplaced(records: Records, places: Hierarchy, year: YearOfFigures, most: float) -> None:
    """Stop if over `most` of the total has no polygon, while polygons have no figure.

    Those rows and polygons are likely the same places under other ids. Where every polygon has
    its figures, the table merely covers more than the map.
    """
    rows = records.rows[~records.rows["pooled"]]
    sizes = rows["value"] if records.measure.is_area else rows["value"].notna()
    by_class = sizes.groupby([rows["node"], rows["class"]]).sum().unstack(fill_value=0)
    sizes = by_class.sum(axis=1)
    found = sizes[sizes.index < len(places.ids)]
    is_total = (roles.is_called(roles.TOTAL, places.labels[node]) for node in sizes.index)
    aside = {*found.index, *places.elsewhere, *places.children, *compress(sizes.index, is_total)}
    lost = sizes[~sizes.index.isin(aside) & (sizes > 0)]
    empty = ((year.values > 0) | np.isin(year.sources, (WITHHELD, TRACE))).sum(axis=1) == 0
    for pool in (*year.remainders, *year.unused):
        empty[list(pool.units)] &= pool.source == PARENT_TOTAL
    at_stake = lost.sum() * min(1, empty.sum() / max(len(lost), 1))
    limit = found.sum() * most / (1 - most)
    if at_stake > limit and _repeat_the_units(by_class.loc[lost.index], by_class.loc[found.index]):
        # One large place can equal the rest by chance.
        at_stake = lost[_are_misspelt(lost.index, places, empty)].sum()
    if at_stake > limit:
        names = listing(places.labels[node] for node in lost.sort_values(ascending=False).index)
        raise InputError(
            f"No polygon matches {lost.sum() / (lost.sum() + found.sum()):.0%} of {records.name}"
            f"{_holding(records, lost.sum())}: {names}. And these polygons have no figure, or only "
            f"zeros: {listing(_labels(places, empty))}. Correct the ids, or use boundaries of the "
            "table's year. If those rows do not belong on the map, go on, as in --unmatched skip."
        )


def _repeat_the_units(lost: pd.DataFrame, found: pd.DataFrame) -> bool:
    """Whether the rows add up, class by class, as whole levels of larger places would."""
    totals = lost.sum()
    sums = found.sum()
    return len(lost) < len(found) and any(
        np.isclose(totals.sum(), levels * sums.sum(), 0.01)
        and (levels * sums - totals).clip(0).sum() < 0.05 * totals.sum()
        for levels in (1, 2, 3)
    )


def _are_misspelt(nodes: pd.Index, places: Hierarchy, empty: np.ndarray) -> list[bool]:
    """Whether each id is nearly the id or the name of one of the `empty` polygons."""
    pairs = zip(map(str, places.ids[empty]), _labels(places, empty), strict=True)
    known = [plain_words(t) for id, label in pairs for t in (id, label.removeprefix(id)[2:-1])]

    def is_slip(id: str) -> bool:
        near = difflib.get_close_matches(id, known, cutoff=0.75)
        # 19, 19000 and 19999 are all usual for the total of 19169.
        is_above = id[-1:].isdigit() and any(code.startswith(id.rstrip("09")) for code in near)
        return bool(near) and not is_above

    return [is_slip(plain_words(places.labels[node])) for node in nodes]


def report_unplaced(records: Records, places: Hierarchy, year: YearOfFigures) -> None:
    """Report the ids that have no match, on both sides."""
    rows = records.rows
    unplaced = rows[rows["node"].isin(_without_units(records, places))]
    unlisted = _labels(places, ~year.reported())
    if len(unplaced):
        names = [places.labels[node] for node in unplaced["node"].unique()]
        other_side = f" Polygons without a row: {listing(unlisted)}." if unlisted else ""
        warn(
            f"No polygon matches {counted(len(names), 'id')} in {records.name}"
            f"{_holding(records, _outermost_sum(unplaced, places))}: {listing(names)}.{other_side} "
            "If they belong on the map, use boundaries of the table's year."
        )
    if unlisted:
        fate = "predicted" if year.to_map.all() else "left out"
        note(
            f"{counted(len(unlisted), 'unit')} with no figure in {records.name}, "
            f"{fate}: {listing(unlisted)}."
        )


def report_gaps(
    records: Records, places: Hierarchy, year: YearOfFigures, classes: Sequence[str]
) -> None:
    """Report how much lies in pools, and which units have no figure of their own."""
    for source, noun in _NOUNS.items():
        if used := [remainder for remainder in year.remainders if remainder.source == source]:
            units = len({unit for remainder in used for unit in remainder.units})
            note(
                f"{noun.capitalize()} in {records.name} make {counted(len(used), 'pool')} over "
                f"{counted(units, 'unit')}{_holding(records, sum(r.value for r in used))}."
            )
    _report_unused(records, places, year.unused)
    covered = year.in_remainders()
    for source in (WITHHELD, BLANK):
        if (gaps := year.sources == source).any():
            note(
                f"{counted(gaps.sum(), 'figure')} in {records.name} {source}, never read as zero: "
                f"{(gaps & covered).sum():,} in a pool, "
                f"{(gaps & ~covered).sum():,} left to the model."
            )
    if absent_rows := ((year.sources == UNREPORTED) & ~covered)[year.reported()].sum():
        note(
            f"{counted(absent_rows, 'figure')} with no row in {records.name}, left to the model. "
            "If a class has no row where there is none of it, set --unreported zero."
        )
    if traces := (year.sources == TRACE).sum():
        note(f"{counted(traces, 'figure')} under half the rounding unit, read as zero.")
    if (zeroed := (year.sources == SET_TO_ZERO).any(axis=1)).any():
        message = f"Set unreported or blank figures to zero in {counted(zeroed.sum(), 'unit')}"
        if records.rows["program"].eq(SURVEY).any():
            warn(f"{message}, but a survey also leaves out counties that grow the crop.")
        else:
            note(f"{message}: {listing(_labels(places, zeroed))}.")
    if absent := list(compress(classes, ~year.has_figure())):
        warn(f"{records.name} has no figure for {listing(absent)} in any polygon.")


def describe_reading(
    records: Records, places: Hierarchy, years: dict[int, YearOfFigures]
) -> dict[str, Any]:
    """The table's ids and measure and, by class, what lies in units, in pools and on no polygon."""
    rows = records.rows
    nodes = records.rows["node"].unique()
    on_map = [node for node in nodes if places.units_in(node)]
    facts = {
        "table_id": records.id or None,
        "ids_matched": f"{len(on_map):,} of {len(nodes):,}",
        "table_measure": records.measure.name,
    }
    totals = []
    for (year, name), own in (
        rows.groupby(["year", "class"], sort=False) if records.measure.is_area else ()
    ):
        pools = (pool for pool in years[year].remainders if pool.label == name)
        totals.append(
            {
                "class": name + f" {year}" * (len(years) > 1),
                "in units": float(own["value"][own["node"] < len(places.ids)].sum()),
                "in pools": float(sum(pool.value for pool in pools if pool.source != COMBINED)),
                "unmatched": float(_outermost_sum(own[~own["node"].isin(on_map)], places)),
            }
        )
    return facts | {"table_totals": totals}


def _without_units(records: Records, places: Hierarchy) -> list[int]:
    return [node for node in records.rows["node"].unique() if not places.units_in(node)]


def _report_unused(records: Records, places: Hierarchy, unused: list[Remainder]) -> None:
    # A place that has no polygon at all is reported with the unmatched ids.
    off_map = {places.labels[root] for root in _without_units(records, places)}
    by_cause = defaultdict(list)
    for remainder in unused:
        if remainder.name not in off_map:
            by_cause[remainder.source, remainder.problem].append(remainder)
    for (source, problem), group in by_cause.items():
        names = listing(dict.fromkeys(remainder.name for remainder in group))
        (note if problem == SKIPPED else warn)(
            f"Left out the {_NOUNS[source]} of {names} in {records.name}"
            f"{_holding(records, sum(r.value for r in group))}, because {problem}."
        )


def _labels(places: Hierarchy, chosen: np.ndarray) -> list[str]:
    return [places.labels[unit] for unit in np.flatnonzero(chosen)]


def _holding(records: Records, value: float) -> str:
    return f", holding {records.measure.amount(value)}" if records.measure.is_area else ""


def _outermost_sum(rows: pd.DataFrame, places: Hierarchy) -> float:
    """The rows' sum, without those that lie inside another's total."""
    rows = rows.dropna(subset="value")
    totals = set(zip(rows["node"][~rows["pooled"]], rows["class"][~rows["pooled"]], strict=True))
    return sum(
        value
        for node, label, value, pooled in rows[["node", "class", "value", "pooled"]].to_numpy()
        if not any((above, label) in totals for above in [node] * pooled + places.ancestors(node))
    )

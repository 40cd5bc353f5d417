"""Several figures for one place, class and year: added up if the user says so, else refused."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from geoagg.errors import counted, listing, note, option, warn
from geoagg.io.tables.cells import as_text
from geoagg.io.tables.measures import subject
from geoagg.io.tables.numbers import BLANK, WITHHELD
from geoagg.statistics import roles
from geoagg.statistics.nesting import lies_within, sums_among
from geoagg.statistics.plain.table import Table
from geoagg.statistics.records import PUBLISHED, Request, choices

_FIGURE = ["place", "year", "class"]


def check_unique(rows: pd.DataFrame, table: Table, request: Request) -> None:
    """Refuse a second figure, and say in one message all that would tell the two apart."""
    keys = ["place", "year", "subject", "part"]
    closing = roles.called(roles.CLOSING, rows["place"].unique())
    rows = rows[~rows["place"].isin({"", *closing} - set(request.matching(closing)))]
    if "+" in str(request.columns.get("value")):
        keys.append("header")
    cells = table.cells[[*table.labels, *table.measures]].apply(as_text).iloc[rows["at"]]
    group = rows.groupby([*keys, *(cells[t].to_numpy() for t in table.summed)], sort=False).ngroup()
    repeated = group.duplicated(keep=False).to_numpy()
    if not repeated.any():
        return
    same = rows[(group == group[repeated].iloc[0]).to_numpy()]
    text = ""
    advice = list[str]()
    first = rows.groupby(group.to_numpy())[["written", "header"]].transform("first")
    kept = (rows[["written", "header"]].to_numpy() == first.to_numpy()).all(axis=1)
    if not kept.all():
        text, advice = _choice_of_columns(rows, kept, group)
    telling = _telling_columns(cells[kept], group[kept], table)
    for title in telling:
        values = cells[title][kept & repeated]
        text += f" They differ in {title!r}: {choices(values)}."
        if title in table.stating or roles.is_called((*roles.LARGER_PLACE, *roles.VERSION), title):
            advice.append(option("--where", f"{title}={values.iloc[0]}"))
        else:
            advice.append(option("--sum-over", title))
    if not advice:
        text = " Keep one, or add them up yourself if they are parts of the unit."
    elif any(entry.startswith("--sum-over") for entry in advice):
        text += (
            f" If they are parts of the whole, add them up, as in {' '.join(advice)}. If they "
            "are versions of it, choose one with --where."
        )
        for title in roles.called(roles.SEASON, telling)[:1]:
            text += f" To map each season apart, give {option('--columns', f'season={title}')}."
        if same["label"].iloc[0] == "":
            text += " If they are classes, name their column with --columns class=NAME."
    else:
        text += f" Say which make the whole, as in {' '.join(advice)}."
    where = same.index.unique()
    raise table.error(
        f"has {len(same)} figures for {same['place'].iloc[0]} in row{'s' * (len(where) > 1)} "
        f"{listing(where)}, and duplicates are never summed unasked.{text}"
    )


def _choice_of_columns(
    rows: pd.DataFrame, kept: np.ndarray, group: pd.Series
) -> tuple[str, list[str]]:
    """A sentence, and the options to advise, for duplicates in several columns or class names.

    `group` numbers the sets of duplicates. `kept` marks the rows named as their set's first is.
    """
    rivals = rows[group.isin(group[~kept]).to_numpy()]
    if (headers := rivals["header"].unique()).size > 1 and rivals["label"].ne("").all():
        return f" They are under {choices(headers)}.", [
            option("--columns", f"value={_name_of_whole(headers)}")
        ]
    entries = []
    for _, of_class in rows.groupby(["subject", "part"], sort=False):
        names = of_class["written"].unique()
        name = of_class["class"].iloc[0]
        if of_class["part"].iloc[0]:  # the user's name for it stays
            entries.append(f"{name}={_name_of_whole(names)}" if names.size > 1 else name)
        else:
            entries.append(_name_of_whole(names))
    return f" They are called {choices(rivals['written'])}.", [
        option("--classes", ",".join(entries))
    ]


def _name_of_whole(names: Sequence[str]) -> str:
    """What to advise reading of a class's several figures: the total, one version, or ``a+b``."""
    by_subject: dict[str, str] = {}
    unnumbered = [re.sub(r"_\d+$", "", name) for name in names]  # as CBS numbers its columns
    for name, bare in zip(names, unnumbered, strict=True):
        by_subject.setdefault(subject(bare if unnumbered.count(bare) == 1 else name), name)
    shortest = min(by_subject, key=len)
    is_whole = all(set(shortest.split()) <= set(words.split()) for words in by_subject)
    totals = (
        roles.called((*roles.TOTAL, *roles.WHOLE_YEAR), names) or [by_subject[shortest]] * is_whole
    )
    return totals[0] if totals else "+".join(by_subject.values())


def _telling_columns(cells: pd.DataFrame, group: pd.Series, table: Table) -> list[Any]:
    """Few columns that together tell the rows of each group apart. Names go before codes."""
    titles = sorted(
        cells,
        key=lambda title: (
            title not in table.stating,
            roles.is_called(roles.CODE, title),
            not roles.is_called(roles.SEASON, title),
        ),
    )
    codes = {title: pd.factorize(cells[title])[0] for title in titles}

    def distinct(chosen: list[Any]) -> int:
        columns = [group.to_numpy(), *(codes[title] for title in chosen)]
        return len(pd.DataFrame(np.column_stack(columns)).drop_duplicates())

    most = distinct(titles)
    for title in titles[::-1]:
        fewer = [other for other in titles if other != title]
        if distinct(fewer) == most:
            titles = fewer
    return titles


def added_up(rows: pd.DataFrame, table: Table) -> pd.DataFrame:
    """Add up the figures of each place, class and year. A sum with a gap in it is a gap."""
    if not rows.duplicated(_FIGURE).any():
        return rows
    levels = {f"under {t!r}": as_text(table.cells[t]).array[rows["at"]] for t in table.summed}
    named = {"among the columns": rows["header"], "among the classes": rows["label"]}
    rows = rows.assign(**levels, **{title: column.array for title, column in named.items()})
    titles = [*levels, *named]
    for title in titles:
        if rows.groupby(_FIGURE)[title].nunique().max() > 1:
            others = [other for other in titles if other != title]
            # The user who asks for "Wheat, all+Barley" has no total in mind.
            rows = _without_addends_of_totals(rows, title, others, table, by_name=title in levels)
    rank = rows["source"].map({WITHHELD: 2, BLANK: 1}).fillna(0)
    groups = rows.assign(rank=rank.array).groupby(_FIGURE, sort=False)
    value = groups["value"].transform("sum")
    gap = groups["rank"].transform("max")
    source = np.select(
        [gap == 2, gap == 1, value > 0],
        [WITHHELD, BLANK, PUBLISHED],
        rows["source"].to_numpy(dtype=object),
    )
    is_first = ~rows.duplicated(_FIGURE).to_numpy()
    sums = rows.assign(value=value.where(gap == 0).array, source=source)[is_first]
    note(f"Added up {counted(len(rows), 'figure')} of {table.sheet.name} to {len(sums):,}.")
    partial = ((gap == 1) & (value > 0)).to_numpy() & is_first
    if partial.any():
        warn(
            f"A part is blank in {counted(partial.sum(), 'sum')} of {table.sheet.name}, such as "
            f"for {rows['place'][partial].iloc[0]}, so the sum is left to the model. If an empty "
            "cell means none, say so, as in --blank zero."
        )
    return sums


def _without_addends_of_totals(
    rows: pd.DataFrame, title: str, others: list[str], table: Table, *, by_name: bool
) -> pd.DataFrame:
    """Drop the figures that a total under `title` already holds, or the total if it is a gap.

    A total is known by adding up, or, if `by_name`, by its name. `others` are the other columns
    that are summed over.
    """
    group = rows.groupby([*_FIGURE, *others], sort=False).ngroup().to_numpy()
    level = rows[title].to_numpy(dtype=object)
    figures = pd.Series(rows["value"].array, [group, level])
    figures = figures[~figures.index.duplicated()].unstack(fill_value=0)
    sums = sums_among(figures, fewest=3)
    _warn_of_versions(figures, title, table)
    # In India, "Whole Year" is mostly the season of perennials, and only at times a total.
    totals = [
        total
        for total in roles.called((*roles.TOTAL, *roles.WHOLE_YEAR), figures if by_name else ())
        if lies_within(figures.drop(columns=total).max(axis=1), figures[total].replace(0, np.nan))
    ]
    named = {total: list(figures.columns.drop(total)) for total in totals[:1]}
    keep = np.ones(len(rows), dtype=bool)
    by_figures = {t: found for t, found in sums.items() if len(found) > 1}
    for total, addends in (by_figures | named).items():
        is_total = level == total
        is_addend = np.isin(level, addends)
        has_total = np.isin(group, group[is_total & rows["value"].notna().to_numpy()])
        keep &= ~np.where(has_total, is_addend, is_total & np.isin(group, group[is_addend]))
        note(f"{total!r} {title} in {table.sheet.name} is a total, so it stands alone.")
    return rows[keep]


def _warn_of_versions(figures: pd.DataFrame, title: str, table: Table) -> None:
    """Warn if the columns to add are nearly equal in most places, as versions of one figure are."""
    figures = figures.where(figures > 0)
    figures = figures[figures.count(axis=1) > 1].drop_duplicates()
    alike = figures.min(axis=1) > 0.9 * figures.max(axis=1)
    if len(alike) >= 5 and alike.mean() > 0.8:
        warn(
            f"{choices(figures)} {title} in {table.sheet.name} were added up, but are nearly equal "
            "in most places. If they are versions of one figure, choose one instead."
        )

"""Which of a table's figures are counts, such as tonnes or head. They keep the table's unit."""

import numpy as np
import pandas as pd

from geoagg.errors import listing, note
from geoagg.io.tables.cells import as_text, column_key
from geoagg.io.tables.counts import is_amount, is_money, may_be_count
from geoagg.io.tables.measures import names_a_rate, stated, subject
from geoagg.settings.measures import MEASURES, Measure
from geoagg.statistics.plain.table import Table
from geoagg.statistics.records import Request, choices

_NO_COUNT, _UNSTATED, _MONEY, _AMOUNT = range(4)  # of one class's figures, the last kind is read


def only_counts(rows: pd.DataFrame, table: Table, request: Request) -> pd.DataFrame:
    """The rows that may be counts, with what each says of its unit in the column `said`."""
    cells = (as_text(table.cells[title]).iloc[rows["at"]] for title in table.stating)
    texts = [text.array for text in (rows["header"], rows["label"], *cells)]
    codes, distinct = pd.factorize(pd.MultiIndex.from_arrays(texts))
    named = {column_key(name) for name in request.classes}
    kinds = pd.Series(np.array([_count_kind(named, *row_texts) for row_texts in distinct])[codes])
    said = np.array([_unit_text(*row_texts) for row_texts in distinct], object)[codes]
    subjects = rows["class"].map({name: subject(name) for name in rows["class"].unique()})
    kept = (kinds == kinds.groupby(subjects.to_numpy()).transform("max").clip(1)).to_numpy()
    if not kept.any():
        raise table.error(
            f"has only {choices(said)}, which are areas, shares or rates, and not counts. "
            "Give a table of tonnes, head or the like, or change --values."
        )
    if not kept.all():
        note(f"Passed over {listing(map(repr, dict.fromkeys(said[~kept])))} in {table.sheet.name}.")
    return rows.assign(said=said)[kept]


def in_own_unit(rows: pd.DataFrame, table: Table) -> tuple[pd.DataFrame, Measure]:
    """The rows with a `factor` of 1, and the measure of counts.

    Counts are never converted, so a class with figures in several units is refused.
    """
    stating = rows[["class", "part", "said"]].drop_duplicates()
    stating = stating[stating["said"].map(lambda text: stated(text).has_unit).astype(bool)]
    for name, of_class in stating.groupby("class", sort=False):
        if len(set(map(_unit_words, of_class["said"]))) > 1:
            raise table.error(
                f"gives {name} in {choices(of_class['said'])}, and counts are never converted. "
                "Choose one with --where or --columns, or put them in one unit."
            )
    return rows.assign(factor=1.0), MEASURES["count"]


def _count_kind(named: set[str], header: str, label: str, *cells: str) -> int:
    """What a figure's header, label and cells say it is, from `_NO_COUNT` to `_AMOUNT`.

    `named` has the keys of the classes that the user asked for.
    """
    if not is_amount(header):  # or else a unit of area in the row is another column's
        is_named = column_key(header) in named and not stated(header).measure
        is_class_in_hectares = stated(label).measure or names_a_rate(label)
        if is_class_in_hectares or not all(map(may_be_count, [header * (not is_named), *cells])):
            return _NO_COUNT
    amounts = [text for text in (header, label, *cells) if is_amount(text)]
    return _UNSTATED if not amounts else _MONEY if any(map(is_money, amounts)) else _AMOUNT


def _unit_text(header: str, label: str, *cells: str) -> str:
    """The texts that say what a figure is counted in, joined."""
    relevant = filter(is_amount, cells) if is_amount(header) else cells
    return ", ".join(filter(None, [header, label * bool(stated(label)), *relevant]))


def _unit_words(text: str) -> frozenset[str]:
    """The words of a text that give its measure, and not its subject."""
    words = "".join(c if c.isalnum() else " " for c in text.casefold()).split()
    return frozenset(words) - set(subject(text).split())

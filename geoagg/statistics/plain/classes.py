"""The classes that a table has, and those that the user means."""

import difflib
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd

from geoagg.errors import counted, note, warn
from geoagg.io.tables.cells import as_text, cell_text, column_key, folded, plain_words
from geoagg.io.tables.measures import subject
from geoagg.limits import MAX_CLASSES
from geoagg.members import OTHER
from geoagg.statistics import roles
from geoagg.statistics.plain.table import Table
from geoagg.statistics.records import Request, choices

_NOT_A_CLASS = (
    rf"(.* )?({roles.TOTAL_WORD}|year|unnamed)( .*)?|all( crops)?|(land|unit) area( \w+)?",
)
_BARE_AREA = (r"area( \w+)?",)


def tidy_labels(table: Table, title: Any) -> pd.Series:
    """Each row's class in a long table, with one spelling a class.

    Spellings that differ in case or spacing take the first; in accents or punctuation, the
    commonest.
    """
    written = as_text(table.cells[title])
    if (blank := written.eq("") & table.rows["place"].ne("").array).any():
        raise table.error(f"names no class under {title!r} in row {blank.idxmax()}.")
    spellings = {folded(text): " ".join(text.split()) for text in written.unique()[::-1]}
    labels = written.map({text: spellings[folded(text)] for text in written.unique()})
    counts = labels.value_counts(sort=False).sort_values(ascending=False, kind="stable")
    usual: dict[str, str] = {}
    for label, count in counts.items():
        key = plain_words(label).strip(" .,;:*")
        common = [name for name in usual.values() if counts[name] >= 5 * count] if count < 3 else []
        if usual.setdefault(key, label) != label:
            rows = counted(count, "row")
            warn(f"Read {label!r} as {usual[key]!r} in {rows} of {table.sheet.name}.")
            labels = labels.mask(labels == label, usual[key])
        elif not re.search(r"\d", label) and (
            near := difflib.get_close_matches(label, common, 1, 0.75)
        ):
            places = table.rows["place"]
            if not set(places[labels.eq(label).array]) & set(places[labels.eq(near[0]).array]):
                warn(
                    f"{table.sheet.name} has {label!r} in {counted(count, 'row')} only. If it is "
                    f"a slip for {near[0]!r}, correct it."
                )
    return labels


def _name_keys(texts: Iterable[str]) -> tuple[set[str], set[str]]:
    """The keys by which a class can be asked for: the exact ones, and the loose.

    The loose keys leave out its measure, its number or its groups.
    """
    texts = list(texts)
    short = [re.sub(r"^\d+ - ", "", text) for text in texts]
    short += [[p for p in text.split(" - ") if subject(p)][-1] for text in texts if subject(text)]
    loose = {column_key(subject(text)) for text in short} | set(map(column_key, short))
    return set(map(column_key, texts)), loose - {""}


def _find_classes(name: str, keys: dict[Any, tuple[set[str], set[str]]]) -> list[Any]:
    """The items that `name` means: by their exact keys, or failing that by their loose ones."""
    exact = [item for item, (strict, _) in keys.items() if column_key(name) in strict]
    words = column_key(" ".join(re.findall(r"[^\W_]+", plain_words(name))))
    return exact or [item for item, (_, loose) in keys.items() if {words, column_key(name)} & loose]


def rejoined(names: Sequence[Any], is_known: Callable[[str], Any]) -> list[str]:
    """The names, with those that a command line split at a comma made whole: ``Wheat, all``."""
    pieces = [cell_text(name) for name in names]
    whole = []
    while pieces:
        known = (
            n
            for n in range(len(pieces), 1, -1)
            if is_known(", ".join(pieces[:n])) and not all(map(is_known, pieces[:n]))
        )
        count = next(known, 1)
        whole.append(", ".join(pieces[:count]))
        pieces = pieces[count:]
    return list(dict.fromkeys(whole))


def _classes_asked_for(request: Request, keys: dict[Any, Any]) -> dict[str, list[str]]:
    """Each class that was asked for, and the table's names for it: several in ``corn=a+b``."""

    def addends(entry: str) -> list[str]:
        is_sum = "=" in entry and not _find_classes(entry, keys)
        return [name.strip() for name in entry.split("=", 1)[1].split("+")] if is_sum else [entry]

    def is_known(entry: str) -> bool:
        return all(_find_classes(name, keys) for name in addends(entry))

    entries = {entry: addends(entry) for entry in rejoined(request.classes, is_known)}
    return {e if names == [e] else e.split("=")[0].strip(): names for e, names in entries.items()}


def named_classes(
    request: Request, items: Sequence[Any], texts_of: Callable[[Any], Iterable[str]]
) -> list[str]:
    """The names in the request that stand for one of the items."""
    keys = {item: _name_keys(texts_of(item)) for item in items} if request.classes else {}
    names = (name for addends in _classes_asked_for(request, keys).values() for name in addends)
    return [name for name in names if _find_classes(name, keys)]


def asked_for(rows: pd.DataFrame, table: Table, request: Request) -> pd.DataFrame:
    """The rows of the classes in the request, under the names that it gives them.

    The column `part` tells apart the addends of a class such as ``corn=a+b``.
    """
    keys: dict[tuple[str, str], tuple[set[str], set[str]]] = {}
    for written, name, title in rows[["written", "class", "column"]].drop_duplicates().to_numpy():
        is_wide = rows["label"].iloc[0] == ""
        headings = table.sheet.headings.get(title, ()) if is_wide else ()
        exact, loose = _name_keys([written, name, *[cell_text(title)] * is_wide])
        before = keys.get((written, name), (set(), set()))
        keys[written, name] = (
            exact | before[0],
            loose | before[1] | set().union(*_name_keys(headings)),
        )
    inside = [label for labels in request.combined.values() for label in labels]
    asked = _classes_asked_for(request, keys)
    wanted = {label: [label] for label in (*request.combined, *inside)} | asked
    chosen: dict[str, tuple[str, str]] = {}
    for label, parts in wanted.items():
        for part in parts:
            found = [item for item in keys if part in item] or _find_classes(part, keys)
            if not found and column_key(part) not in map(column_key, inside):
                present = choices(name for _, name in keys)
                raise table.error(
                    f"has no class called {part!r}. Choose from {present}. "
                    f"To give one of them that name, write {part}=ITS_NAME."
                )
            for written, name in found:
                keeps_table_spelling = parts == [label] and column_key(name) == column_key(label)
                assigned = name if keeps_table_spelling else label, part
                if column_key(chosen.setdefault(written, assigned)[0]) != column_key(assigned[0]):
                    raise table.error(f"has {written!r} in two of --classes. Name it once.")
    rows = rows[rows["written"].isin(chosen)]
    names, parts = (rows["written"].map({w: c[i] for w, c in chosen.items()}) for i in (0, 1))
    return rows.assign(**{"class": names.array}, part=parts.array)


def checked(rows: pd.DataFrame, table: Table, request: Request) -> pd.DataFrame:
    """The rows without the base class. Refuses too many classes, or a total that was not named."""
    present = list(rows["class"].unique())
    odd = roles.called(_NOT_A_CLASS, present)
    if any(map(subject, present)):
        odd += [name for name in roles.called(_BARE_AREA, present) if not subject(name)]
    if odd and not request.classes:
        raise table.error(
            f"has {choices(odd)}, which looks like a total, a year or a code and not a class. "
            f"Name the classes with --classes, from {choices(n for n in present if n not in odd)}."
        )
    classes = [label for label in present if column_key(label) != OTHER]
    if len(classes) < len(present):
        note(f"{OTHER!r} in {table.sheet.name} is the base class: whatever the others leave.")
    if not classes:
        raise table.error(f"has no class with figures but {OTHER!r}. Name one with --classes.")
    if len(classes) > MAX_CLASSES:
        raise table.error(
            f"has {len(classes):,} classes, and the limit is {MAX_CLASSES}. "
            f"Choose some with --classes, from {choices(classes)}."
        )
    return rows[rows["class"].isin(classes)]

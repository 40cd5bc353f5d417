"""Where a table's rows lie: on a unit, above several, or on no polygon at all."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from geoagg.errors import InputError, listing, note
from geoagg.io.tables import Match, find_column, match_ids
from geoagg.io.tables.cells import as_text, column_key, holds_text
from geoagg.io.tables.ids import KEY_SEPARATOR, is_name, key_columns, padded_codes
from geoagg.statistics.records import Records
from geoagg.statistics.schemes import Scheme


@dataclass
class Hierarchy:
    """Numbered places and their parents. The units come first, then the table's other ids."""

    ids: pd.Index
    labels: list[str]
    parents: dict[int, int] = field(default_factory=dict)
    elsewhere: set[int] = field(default_factory=set)  # by their codes, no polygon's equals

    def is_unit(self, place: int) -> bool:
        return place < len(self.ids)

    @cached_property
    def children(self) -> dict[int, list[int]]:
        children = defaultdict(list)
        for child, parent in sorted(self.parents.items()):
            children[parent].append(child)
        return dict(children)

    def ancestors(self, place: int) -> list[int]:
        """The place's parent, grandparent and so on."""
        parent = self.parents.get(place)
        return [] if parent is None else [parent, *self.ancestors(parent)]

    def units_in(self, place: int) -> list[int]:
        """The units that lie in a place at any depth; or the place itself, if it is a unit."""
        if self.is_unit(place):
            return [place]
        return [unit for child in self.children.get(place, ()) for unit in self.units_in(child)]


def match_places(
    records: Records, units: pd.DataFrame, id: str, parents: tuple[str, ...]
) -> tuple[Hierarchy, np.ndarray]:
    """The places, and the place of each record. `units` has one row a unit."""
    rows = records.rows
    unit_codes = as_text(units[id]).tolist()
    places = Hierarchy(pd.Index(units[id], name=id), unit_labels(units, id))
    written = [text for text in pd.unique(pd.concat([rows["place"], rows["parent"]])) if text]
    ids = rows["place"].unique().tolist()
    levels = [find_column(units, name, source="The polygons' table") for name in parents]
    if id in levels:
        raise InputError(
            f"--parent cannot be the id column {id!r}. Name a column of larger places."
        )
    key = key_columns(units, id)
    if len(key) > 1 and any(KEY_SEPARATOR in text for text in ids):
        levels = levels or key[:1]
    elif len(key) > 1 and (codes := padded_codes(units[key], ids)) is not None:
        units = units.assign(**{id: codes})
        unit_codes = codes.tolist()
    number = dict(zip(ids, _match(records, ids, units, id, levels).positions.tolist(), strict=True))
    matched = {place for place in number.values() if place >= 0}

    scheme = Scheme.of(unit_codes, is_fips=records.is_fips)
    others: dict[str, int] = {}
    for text in written:
        if number.get(text, -1) < 0:
            code = scheme.code(text) if scheme else text
            if code not in others:
                others[code] = len(places.labels)
                places.labels.append(text)
            number[text] = others[code]

    if levels and not records.is_fips:
        _link_by_columns(places, [units[name] for name in levels])
    if scheme:
        prefixes = {code: others[code] for code in scheme.parents(set(others), records, id)}
        _link_by_prefix(places, scheme, others, prefixes, link_units=records.is_fips or not parents)
        places.elsewhere = {others[code] for code in scheme.elsewhere(others, matched)}
    for child, parent in rows.loc[rows["parent"] != "", ["place", "parent"]].to_numpy():
        if _can_link(places, number[parent], number[child]):
            places.parents[number[child]] = number[parent]

    if not any(places.units_in(number[text]) for text in ids):
        raise InputError(
            f"No id in {records.name} matches a polygon: it has {listing(ids, 3)}, where {id!r} "
            f"has {listing(unit_codes, 3)}. Check --id and --table-id. If the table is of "
            "larger places, name the polygons' column of them with --parent."
        )
    return places, rows["place"].map(number).to_numpy()


def _name_columns(units: pd.DataFrame, id: str) -> list[str]:
    """Columns of text, with those called a name first."""
    texts = [name for name in units if name != id and holds_text(units[name])]
    return sorted(texts, key=lambda name: (column_key(name) != "name", not _is_name_column(name)))


def _is_name_column(header: object) -> bool:
    return bool(re.search("name|nom|^gen$", column_key(header)))


def unit_labels(units: pd.DataFrame, id: str) -> list[str]:
    """Each unit's id for messages, with its name if the polygons have one: ``19169 (Story)``."""
    codes = as_text(units[id]).tolist()
    columns = [name for name in _name_columns(units, id) if _is_name_column(name)]
    if not columns:
        return codes
    names = as_text(units[max(columns, key=lambda name: units[name].nunique())])
    return [f"{code} ({name})" if name else code for code, name in zip(codes, names, strict=True)]


def _match_names(ids: list[str], units: pd.DataFrame, id: str, name: str) -> Match | None:
    """Match through the column of names that fits best, if it fits more than by chance."""
    words = pd.Series([text if is_name(text) else "" for text in ids])
    tries = {c: match_ids(words, units[id], names=units[c]) for c in _name_columns(units, id)}
    fits = {c: (match.positions >= 0).sum() + len(match.ambiguous) for c, match in tries.items()}
    best = max(fits, key=fits.__getitem__, default=None)
    if best is None or fits[best] < min(len(ids), len(units)) / 2:
        return None
    note(f"Joined {name} to the polygons by name, through {best!r}.")
    return tries[best]


def _match(
    records: Records, ids: list[str], units: pd.DataFrame, id: str, parents: list[str]
) -> Match:
    """Match by id, or else by name, unless the table holds nothing but parents."""
    match = match_ids(ids, units[id])
    if len(match.unmatched) == len(ids) and not records.is_fips:
        larger = pd.unique(units[parents].to_numpy(dtype=object).ravel())
        if match_ids(ids, larger).unmatched:
            match = _match_names(ids, units.drop(columns=parents), id, records.name) or match
    if match.ambiguous:
        raise InputError(
            f"{listing(map(repr, match.ambiguous))} in {records.name} could each mean several "
            "polygons. Join on a column of codes, or on a key of two columns such as "
            "PROVINCE,DISTRICT, with --id and --table-id."
        )
    return match


def _link_by_prefix(
    places: Hierarchy,
    scheme: Scheme,
    others: dict[str, int],
    prefixes: dict[str, int],
    *,
    link_units: bool,
) -> None:
    """Put each place under the longest id that its own starts with."""
    codes = dict(enumerate(scheme.units)) | {place: code for code, place in others.items()}
    if not link_units:  # the polygons' own column has placed them, and may overrule the codes
        inside = {code: _units_below(places, place) for code, place in prefixes.items()}
        prefixes = {
            code: place
            for code, place in prefixes.items()
            if inside[code] and all(scheme.units[unit].startswith(code) for unit in inside[code])
        }
        linked = {*places.parents, *places.parents.values()}
        codes = {place: code for code, place in others.items() if place not in linked}
    for place, code in codes.items():
        if len(code) > scheme.width:  # part of a unit, so already counted in it
            continue
        starts = (code[:length] for length in range(len(code) - 1, 1, -1))
        if (start := next((start for start in starts if start in prefixes), None)) is not None:
            places.parents[place] = prefixes[start]


def _units_below(places: Hierarchy, parent: int) -> list[int]:
    return [unit for unit in range(len(places.ids)) if parent in places.ancestors(unit)]


def _can_link(places: Hierarchy, parent: int, child: int) -> bool:
    """Whether the table's own column of parents may put `child` under `parent`.

    Neither may be a unit, the child must have no parent yet, and no loop may result.
    """
    free = child not in places.parents and not places.is_unit(child)
    return free and not places.is_unit(parent) and child not in (parent, *places.ancestors(parent))


def _link_by_columns(places: Hierarchy, columns: list[pd.Series]) -> None:
    """Put each unit under the rows that its parent columns name, from the finest up."""
    count = len(places.ids)
    levels = [np.arange(count)]
    for column in sorted(columns, key=lambda column: -column.nunique()):
        codes, names = pd.factorize(as_text(column))
        found = match_ids(places.labels[count:], names).positions
        place_of = np.full(len(names), -1)
        place_of[found[found >= 0]] = count + np.flatnonzero(found >= 0)
        levels.append(place_of[codes])
    for chain in np.column_stack(levels).tolist():
        for child, parent in pairwise(dict.fromkeys(place for place in chain if place >= 0)):
            loops = child in places.ancestors(parent)
            if loops or places.parents.setdefault(child, parent) != parent:
                raise InputError(
                    f"{places.labels[child]} lies partly in {places.labels[parent]} and partly "
                    "outside it. Give --parent only columns that nest."
                )

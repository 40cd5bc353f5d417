"""Matching a table's ids to the units', where that leaves no doubt."""

import operator
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from geoagg.errors import note
from geoagg.estimation.labels import bare_code, id_key
from geoagg.io.tables.cells import TEXT, as_text, folded, similar_names

# US counties that changed code and kept their boundary: Shannon, Wade Hampton and Dade.
_RENUMBERED = {"46113": "46102", "02270": "02158", "12025": "12086"}
_RENUMBERED |= {new: old for old, new in _RENUMBERED.items()}

# The EU's country codes that are not ISO's.
_COUNTRIES = {"EL": "GR", "GR": "EL", "UK": "GB", "GB": "UK"}

KEY_SEPARATOR = " / "
_WIDEST_CODE = 15

# What is added to a name: an indent or a footnote's mark, and a number or the kind of place.
_MARKS = re.compile(r"^[>\s]+|(?: ?\*+| ?\(\w\)| \w[)/])$")
_KINDS = re.compile(
    r"^(?:\d+(?! de )|kab(?:upaten)?|powiat|(?:land)?kreis|tinh|(?:district|provinc\w+) (?:of|de)) "
    r"| (?:district|province|prefecture|oblast|область)$"
    r"|(?<=\w\w)(?:省|市|県|县|府|都|(?:壮族|回族|维吾尔)?自治区)$"
)
_PLAIN_LETTERS = str.maketrans("ıđłøħ", "idloh")

_Lookup = Callable[[str], Sequence[int]]


@dataclass(frozen=True)
class Match:
    """How the ids of a table line up with the units."""

    positions: np.ndarray  # for each id of the table, its position among the units, or -1
    unmatched: list[str]  # the table's ids that match no unit, once each
    ambiguous: list[str]  # those of `unmatched` that could mean several units


def match_ids(
    table_ids: Iterable[Any], unit_ids: Iterable[Any], *, names: Iterable[Any] | None = None
) -> Match:
    """Find each of `table_ids`, which may repeat, among the distinct `unit_ids`.

    An id matches as written; else in spite of lost zeros, a trailing ``.0``, case or accents;
    else as a renumbered US county; else as one of the units' `names`. One that could mean two
    units matches neither, and a missing id matches nothing.
    """
    rows, distinct = pd.factorize(_texts(table_ids))
    ids = distinct.tolist()
    codes = _texts(unit_ids).tolist()
    found = {"": [], **_matches(ids, _by_key(codes, str))}
    for lookup in _fallbacks(ids, codes, names):
        if not (missing := [id for id in ids if id not in found]):
            break
        found |= _matches(missing, lookup)
    if any(id not in found and is_name(id) for id in ids):
        labels = codes if names is None else _texts(names).tolist()
        found |= _matches_without_additions(ids, labels, found)
    candidates = (found.get(id, ()) for id in ids)
    unique = np.array([at[0] if len(at) == 1 else -1 for at in candidates], np.intp)
    return Match(
        positions=unique[rows],
        unmatched=[id for id, at in zip(ids, unique, strict=True) if id and at < 0],
        ambiguous=[id for id in ids if len(found.get(id, ())) > 1],
    )


def key_name(id: str | Sequence[str]) -> str:
    """The name of an id column, or of the one that a key of several columns makes: ``A,B``."""
    return ",".join(map(str, id)) if isinstance(id, list | tuple) else id  # type: ignore[return-value]


def key_columns(columns: Iterable[Any], id: str) -> list[Any]:
    """The columns that `id` names: one, several as ``A,B``, or none if any of them is absent."""
    columns = list(columns)
    for names in ([name.strip() for name in str(id).split(",")], [id]):
        found = [similar_names(columns, name) for name in names]
        if all(len(one) == 1 for one in found):
            return [one[0] for one in found]
    return []


def joined_ids(parts: pd.DataFrame) -> pd.Series:
    """A key of several columns as one id: ``North / Hill``. Empty if any of its cells is."""
    first, *rest = texts = [as_text(column) for _, column in parts.items()]
    for text in rest:
        first = first + KEY_SEPARATOR + text.array
    return first.mask(np.any([text.eq("") for text in texts], axis=0), "")


def padded_codes(parts: pd.DataFrame, codes: Iterable[str]) -> pd.Series | None:
    """Each row's cells joined as one code, padded with zeros in the way that best fits `codes`.

    State 19 and county 1 make 19001. The result is None if no one way fits best.
    """
    known = {id_key(code): len(bare_code(code)) for code in codes}
    rows, distinct = pd.factorize(pd.MultiIndex.from_frame(parts.apply(as_text)))
    bare = [[id_key(part) for part in row] for row in distinct]
    width = min(max(known.values(), default=0), _WIDEST_CODE)

    def code(row: list[str], widths: tuple[int, ...]) -> str:
        return (row[0] + "".join(map(str.zfill, row[1:], widths))).zfill(width)

    def fit(widths: tuple[int, ...]) -> int:
        """How many distinct rows make a known code with these widths."""
        fitting = (row for row in bare if all(map(operator.le, map(len, row[1:]), widths)))
        return sum(id_key(code(row, widths)) in known for row in fitting if all(row))

    tries = (w for w in product(range(1, width), repeat=parts.shape[1] - 1) if sum(w) < width)
    (best, widths), (second, _), *_ = sorted([*((fit(w), w) for w in tries), *[(0, ())] * 2])[::-1]
    if best == second:
        return None
    return pd.Series(np.array([code(row, widths) for row in bare])[rows], parts.index, dtype=TEXT)


def are_us_counties(codes: Iterable[str]) -> bool:
    """Whether the codes look like those of US counties.

    County FIPS codes have five digits and, unlike other countries' codes, are mostly odd.
    """
    padded = [bare_code(code).zfill(5) for code in codes]
    if not all(len(code) == 5 and code.isdecimal() for code in padded):
        return False
    odd = [int(code) % 2 or code[:2] in ("02", "51") for code in padded if code not in _RENUMBERED]
    return sum(odd) >= 0.85 * len(odd)


def _texts(ids: Iterable[Any]) -> pd.Series:
    is_array = isinstance(ids, pd.Series | pd.Index | np.ndarray)
    return as_text(pd.Series(ids if is_array else list(ids)))


def _matches(ids: list[str], lookup: _Lookup) -> dict[str, Sequence[int]]:
    """The positions that `lookup` finds for each id, without the ids for which it finds none."""
    return {id: at for id in ids if id and (at := lookup(id))}


def _fallbacks(ids: list[str], codes: list[str], names: Iterable[Any] | None) -> Iterable[_Lookup]:
    """Ever looser lookups of ids, each built only if ids are left over."""
    yield _by_key(codes, lambda id: folded(bare_code(id)))
    by_number = _by_number(ids, codes)
    yield by_number
    if are_us_counties(codes):
        yield _by_other_code(by_number, lambda id: _RENUMBERED.get(bare_code(id).zfill(5), ""))
    yield _by_other_code(_by_key(codes, str), lambda id: _COUNTRIES.get(id, ""))
    for labels in [codes] if names is None else [codes, _texts(names).tolist()]:
        yield _by_key(labels, folded)
        yield _by_key(labels, _name_key)
        yield _by_key(labels, lambda name: re.sub(r" (county|parish)$", "", _name_key(name)))


def _matches_without_additions(
    ids: list[str], labels: list[str], found: dict[str, Sequence[int]]
) -> dict[str, Sequence[int]]:
    """Match the names not yet `found` by dropping footnote marks and words for a kind of place.

    ``Bogor*`` is Bogor. So is ``Bogor District``, if most of the table is written that way.

    Two ids that would both be Bogor are two places, and neither is matched so.
    """

    def unmarked(name: str) -> str:
        return _MARKS.sub("", _name_key(name.rstrip("¹²³⁴")))

    def bare(name: str) -> str:
        return _KINDS.sub("", unmarked(name))

    def lookup(id: str) -> Sequence[int]:
        return by_bare_name(id) if bare(id) == unmarked(id) else by_name(bare(id))

    by_name = _by_key(labels, unmarked)
    by_bare_name = _by_key(labels, bare)
    missing = [id for id in ids if id not in found]
    marked = _matches(missing, by_name)
    more = _matches(missing, lookup) | marked
    if 2 * len(more) < min(len(ids), len(labels)):
        more = marked
    claims = Counter(position for positions in (found | more).values() for position in positions)
    return {
        id: positions
        for id, positions in more.items()
        if len(positions) == 1 and claims[positions[0]] == 1
    }


def _by_key(labels: list[str], key: Callable[[str], str]) -> _Lookup:
    """A lookup that gives the positions of the labels with the same `key` as an id."""
    positions = defaultdict(list)
    for position, label in enumerate(labels):
        positions[key(label)].append(position)
    positions.pop("", None)
    return lambda id: positions.get(key(id), [])


def _by_number(ids: list[str], codes: list[str]) -> _Lookup:
    """A lookup that matches codes of which one side has lost its leading zeros."""
    ids = [bare_code(id) for id in ids]
    codes = [bare_code(code) for code in codes]
    same_number = _by_key(codes, id_key)
    padded = sorted({id for id in ids if id[:1] == "0"} - {"0"})
    spellings = _by_key(padded, id_key)
    # A side that has 01 kept its zeros at that width, so its 10 is not the other side's 010.
    intact_ids = {len(id) for id in padded}
    intact_codes = {len(code) for code in codes if code[:1] == "0" and code != "0"}

    def lookup(written: str) -> Sequence[int]:
        id = bare_code(written)
        candidates = same_number(id)
        if len(candidates) != 1 or codes[candidates[0]] == id:
            return candidates
        code = codes[candidates[0]]
        if len(id) < len(code):
            return [] if len(id) in intact_ids else candidates
        return [] if len(code) in intact_codes or len(spellings(id)) > 1 else candidates

    return lookup


def _by_other_code(find: _Lookup, other_code: Callable[[str], str]) -> _Lookup:
    """A lookup that tries an id's `other_code` with `find`, and notes each match."""

    def lookup(id: str) -> Sequence[int]:
        other = other_code(id)
        if positions := find(other):
            note(f"Matched {id} to {other}, another code for the same boundary.")
        return positions

    return lookup


def is_name(id: str) -> bool:
    """Whether the id is a name, like ``Story`` or ``25 de Mayo``, and no code, like ``DE11``."""
    return not re.search(r"\d", id) or bool(re.search(r" [^\W\d]{3}|[^\W\d]{3} ", id))


def _name_key(name: str) -> str:
    """A name without accents, punctuation or its number in a list; empty for a code."""
    if not is_name(name):
        return ""
    name = re.sub(r"^\d+[A-Z]?(\. | ?[-\u2013] )", "", name)
    letters = unicodedata.normalize("NFKD", folded(name))
    letters = re.sub(r"[\u0300-\u036f.'\u2019]", "", letters).translate(_PLAIN_LETTERS)
    return re.sub(r"^saint ", "st ", " ".join(re.split(r"[\s_-]+", letters)))

"""Codes that start with their parents' codes, and the evidence that they do."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from geoagg.estimation.labels import bare_code
from geoagg.io.tables.ids import are_us_counties
from geoagg.statistics import roles
from geoagg.statistics.records import Records

_NESTED_IDS = (r"ags|a?rs|geoid\d*|(.* )?fips|cvegeo|divipola|(.* )?pcode",)
_NO_STATES = {3, 7, 14, 43, 52, *range(57, 98)} - {60, 66, 69, 72, 78}  # among FIPS codes
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Scheme:
    """The units' codes, all of one width. FIPS and NUTS nest; others have to show that they do."""

    units: list[str]
    width: int
    is_fips: bool = False

    @classmethod
    def of(cls, ids: list[str], *, is_fips: bool) -> Self | None:
        """The scheme of the units' ids, or None if they are not codes that could nest."""
        codes = [bare_code(id).upper() for id in ids]
        narrowest = min(map(len, codes))
        width = max(map(len, codes))
        if width > 2 and (is_fips or (narrowest >= 4 and are_us_counties(codes))):
            return cls([code.zfill(5) for code in codes], 5, is_fips=True)
        if all(code.isdecimal() for code in codes) and width >= 5 and narrowest >= width - 1:
            return cls([code.zfill(width) for code in codes], width)
        is_nuts = all(re.fullmatch(r"[A-Z]{2}[A-Z0-9]+", code) for code in codes)
        if is_nuts and narrowest == width and not all(code.isalpha() for code in codes):
            return cls(codes, width)
        return None

    def code(self, id: str) -> str:
        """The id as the scheme writes it, with any zero that a spreadsheet took."""
        code = bare_code(id).upper()
        if not code.isdecimal():
            return code
        code = code.zfill(self.width if len(code) >= self.width - 1 else 2)
        return code[:2] if self.is_fips and code[2:] == "000" else code

    def parents(self, codes: set[str], records: Records, id: str) -> set[str]:
        """Those of the table's codes, each without a polygon, that stand for larger places."""
        short = {code for code in codes if self._is_short(code)}
        if records.nests or records.is_fips or not self.units[0].isdecimal():
            return short
        places = {place: self.code(place) for place in records.rows["place"].unique()}
        rows = records.rows.assign(code=records.rows["place"].map(places))
        listed = set(places.values()) & set(self.units)
        if not listed and not self._are_larger_places(codes, records.id, id):
            return set()
        if self.is_fips or roles.is_called(_NESTED_IDS, id):
            return short
        levels = [{code for code in short if len(code) == n} for n in set(map(len, short))]
        is_area = records.measure.is_area
        return set().union(
            *(level for level in levels if self._nests(level, listed, rows, is_area))
        )

    def elsewhere(self, codes: Iterable[str], matched: set[int]) -> list[str]:
        """The codes of another level, or of a region that the polygons do not reach."""
        regions = {unit[:2] for unit in self.units}
        # A region whose polygons have no rows at all may be in the table under new codes.
        is_recoded = not self.is_fips and regions != {self.units[unit][:2] for unit in matched}
        return [c for c in codes if len(c) != self.width or not (is_recoded or c[:2] in regions)]

    def _is_short(self, code: str) -> bool:
        """Whether the code is shorter than the units', as a larger place's would be."""
        if self.is_fips:
            return len(code) == 2
        if not code.isdecimal():
            return 2 <= len(code) < self.width and not self.units[0].isdecimal()
        # 120 may be 0120 without its zero.
        is_whole = len(code) == 2 or not any(unit.startswith(f"0{code}") for unit in self.units)
        return len(code) < self.width and is_whole

    def _are_larger_places(self, codes: set[str], header: str, id: str) -> bool:
        """Whether a table with no unit's code is of larger places, by its codes and `header`.

        17 and 31 may be counties' numbers, and not states.
        """
        numbers = [int(code) for code in codes if code.isdecimal()]
        if self.is_fips and any(number > 99 or number in _NO_STATES for number in numbers):
            return False
        is_same = header.casefold() in ("", id.casefold())
        return is_same or roles.is_called((*roles.LARGER_PLACE, *_NESTED_IDS), header)

    def _nests(self, level: set[str], listed: set[str], rows: pd.DataFrame, is_area: bool) -> bool:
        """Whether the codes in `level` are the units' parents, by their figures or prefixes."""
        length = len(next(iter(level)))
        finest = rows[rows["code"].str.len() == self.width]
        if is_area:
            sums = finest.groupby([finest["code"].str[:length], "year", "class"])["value"].sum()
            totals = (
                rows[rows["code"].isin(level)].groupby(["code", "year", "class"])["value"].max()
            )
            ratios = (sums / totals)[lambda ratio: ratio > 0]
            if (ratios > 1.05).sum() > (1 - _NEARLY_ALL) * len(ratios):
                return False
            if len(ratios) > 2 and np.isclose(ratios, 1, rtol=0.01).mean() > 0.5:
                return True
        starts = {code[:length] for code in (*self.units, *finest["code"].unique())}
        below = [unit[:length] in level for unit in listed or self.units]
        fit = min(sum(below) / len(below), len(level & starts) / len(level))
        # Two digits are the first level of nearly every office's codes.
        return length == 2 or fit >= _NEARLY_ALL

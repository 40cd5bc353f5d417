"""The size of a grid's cells, as users write it."""

import re
from dataclasses import dataclass
from typing import Self

from geoagg.errors import InputError

_METRES = {"m": 1.0, "km": 1000.0}
_DEGREES = {"s": 1 / 3600, "min": 1 / 60, "deg": 1.0}


@dataclass(frozen=True)
class Resolution:
    text: str
    size: float  # in degrees or in metres
    is_angle: bool

    @classmethod
    def parse(cls, given: object) -> Self:
        """Read ``1km``, ``250m``, ``30s``, ``5min`` or ``0.05deg``."""
        found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([a-z]+)\s*", str(given).lower())
        if not (found and found[2] in _METRES | _DEGREES and float(found[1]) > 0):
            raise InputError(
                f"resolution cannot be {given!r}. Give a size with its unit, such as 1km, 250m, "
                "30s (seconds of arc), 5min or 0.05deg."
            )
        number, unit = found.groups()
        return cls(number + unit, float(number) * (_METRES | _DEGREES)[unit], unit in _DEGREES)

    def __str__(self) -> str:
        return self.text

"""An earlier map on the members, in the coordinates that `members` declares.

An origin is a class of that map. A rule is FROM:TO, and either may be *, for any class.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.estimation.chunks import Chunks, Columns, Rows
from geoagg.members import OTHER, START, with_prefix

UNKNOWN = "not mapped"  # the origin of land that the earlier map lacks, which comes last
ANY = "*"


def origins_of(ds: xr.Dataset) -> list[str]:
    return [name.removeprefix(START) for name in with_prefix(ds, START)]


def fractions(columns: Columns, origins: Sequence[str], prefix: str = START) -> NDArray:
    """Each member's fraction of each origin, and in one more column what they leave."""
    values = np.zeros((len(columns["area"]), len(origins) + 1))
    for o, name in enumerate(origins):
        values[:, o] = np.nan_to_num(columns.get(prefix + name, 0))
    rest = 1 - values.sum(1)
    values[:, -1] = np.where(rest > 1e-5, rest, 0)  # less is float32's rounding
    return values / values.sum(1, keepdims=True)


def start_areas(ds: xr.Dataset) -> pd.DataFrame:
    """The m² that each origin held in each unit, and last those that the earlier map lacks."""
    origins = origins_of(ds)
    ids = ds.indexes["unit_id"]
    arrays = {name: ds[name].data for name in ("unit", "area", *with_prefix(ds, START))}
    areas = Chunks.of(arrays).reduce(_areas_by_unit, origins, len(ids))
    return pd.DataFrame(areas, ids, [*origins, UNKNOWN])


def _areas_by_unit(columns: Columns, origins: Sequence[str], n_units: int) -> Rows:
    unit, units = pd.factorize(columns["unit"])
    areas = fractions(columns, origins).T * columns["area"]
    return Rows(units, np.column_stack([np.bincount(unit, row) for row in areas]), n_units)


def homes(origins: Sequence[str], classes: Sequence[str]) -> NDArray:
    """The (origin, class) pairs in which land may not have changed.

    A class that both maps have goes with itself. The others, and `other`, all go together.
    """
    same = np.array([[o == k != OTHER for k in classes] for o in origins])
    return same | np.outer(~same.any(1), ~same.any(0))


def ruled_out(rule: str, origins: Sequence[str], classes: Sequence[str]) -> NDArray:
    """Flags for the (origin, class) pairs that a rule closes: none, if it names other classes.

    With *, land may still keep its class, or stay `other`.
    """
    source, target = parse_rule(rule, origins, classes) or (None, None)
    closed = np.outer([source in (ANY, o) for o in origins], [target in (ANY, k) for k in classes])
    stays = [[k == (o if o in classes else OTHER) for k in classes] for o in origins]
    return closed & ~np.array(stays) if ANY in (source, target) else closed


def parse_rule(rule: str, origins: Sequence[str], classes: Sequence[str]) -> tuple[str, str] | None:
    """The rule's two names as the maps spell them, if they have both. A name may hold a colon."""
    sources = {name.casefold(): name for name in (*origins, ANY)}
    targets = {name.casefold(): name for name in (*classes, ANY)}
    for colon in (at for at, character in enumerate(rule) if character == ":"):
        source = rule[:colon].strip().casefold()
        target = rule[colon + 1 :].strip().casefold()
        if source in sources and target in targets:
            return sources[source], targets[target]
    return None

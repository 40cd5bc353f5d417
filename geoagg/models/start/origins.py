"""An earlier map on the members. It is held in coordinates, which no model takes for layers.

    start:ORIGIN    the fraction of the member that held this class. All are 0 off the map
    near:ORIGIN     the same in the cells around it, which may sum to under 1
    closed:RULE     the log of the fraction that is open to the transitions of a rule

A rule is FROM:TO, and either may be *, for any class.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, listing
from geoagg.estimation.chunks import Chunks, Columns, Rows
from geoagg.members import OTHER

START = "start:"
NEAR = "near:"
CLOSED = "closed:"
UNKNOWN = "not mapped"  # the origin of land that the earlier map lacks, which comes last
ANY = "*"


def with_prefix(ds: xr.Dataset, *prefixes: str) -> list[str]:
    return [str(name) for name in ds.coords if str(name).startswith(prefixes)]


def origins_of(ds: xr.Dataset) -> list[str]:
    return [name.removeprefix(START) for name in with_prefix(ds, START)]


def fractions(columns: Columns, origins: Sequence[str], prefix: str = START) -> NDArray:
    """(member, origin), with what these origins leave as one more."""
    values = np.zeros((len(columns["area"]), len(origins) + 1))
    for o, name in enumerate(origins):
        values[:, o] = np.nan_to_num(columns.get(prefix + name, 0))
    rest = 1 - values.sum(1)
    values[:, -1] = np.where(rest > 1e-5, rest, 0)  # less is float32's rounding
    return values / values.sum(1, keepdims=True)


def start_areas(ds: xr.Dataset) -> pd.DataFrame:
    """m² by unit and origin."""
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
    """The (origin, class) pairs that a rule closes. With *, land keeps its class, or `other`."""
    source, target = parse_rule(rule, origins, classes)
    closed = np.outer([source in (ANY, o) for o in origins], [target in (ANY, k) for k in classes])
    stays = [[k == (o if o in classes else OTHER) for k in classes] for o in origins]
    return closed & ~np.array(stays) if ANY in (source, target) else closed


def parse_rule(rule: str, origins: Sequence[str], classes: Sequence[str]) -> tuple[str, str]:
    """The rule's two names, as the maps spell them. A name may itself hold a colon."""
    sources, targets = ({n.casefold(): n for n in (*names, ANY)} for names in (origins, classes))
    for at in (at for at, character in enumerate(rule) if character == ":"):
        source = rule[:at].strip().casefold()
        target = rule[at + 1 :].strip().casefold()
        if source in sources and target in targets:
            return sources[source], targets[target]
    raise InputError(
        f"{rule!r} cannot be ruled out. Write FROM:TO, with FROM one of {listing(origins, 20)} "
        f"and TO one of {listing(classes, 20)}. Either may be {ANY}, for any."
    )

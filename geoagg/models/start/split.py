"""Members cut into one part for each class that they held, and the parts put together again."""

from dataclasses import dataclass
from operator import getitem
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError
from geoagg.estimation.chunks import Chunks, Columns, row_chunks
from geoagg.members import STRATUM, as_prediction, check_members, offset_name
from geoagg.models.start.origins import CLOSED, NEAR, START, fractions, with_prefix
from geoagg.models.start.transitions import Transitions

_FRACTION = "part:fraction"
_IS_FIRST = "part:is_first"
_CHUNK_VALUES = 2**24


@dataclass(frozen=True, eq=False)
class Split:
    """`parts` is a member dataset. Each has its origin as `STRATUM`, and an offset for each class.

    A member's parts are adjacent, and every member has one at least.
    """

    members: xr.Dataset
    parts: xr.Dataset
    sizes: tuple[int, ...]  # of the members' chunks
    counts: tuple[int, ...]  # and of the parts'

    @classmethod
    def of(cls, ds: xr.Dataset, transitions: Transitions) -> Self:
        """Lazily, but for one pass that counts the parts."""
        check_members(ds)
        if not with_prefix(ds, NEAR):
            raise InputError(
                "This model begins from an earlier map, which these members lack. "
                "Apply it with geoagg predict --start."
            )
        members = ds
        ds = transitions.with_layers(ds)
        arrays = {str(k): v.data for k, v in ds.variables.items() if v.dims == ("member",)}
        most = _CHUNK_VALUES // transitions.rates.size
        needed = {name: arrays[name] for name in ("area", *with_prefix(ds, START))}
        sizes = row_chunks(list(arrays.values()), most)
        counts = tuple(Chunks.cut(needed, sizes).map(_count, transitions.origins))
        chunks = Chunks.cut(arrays, sizes).map(_split, transitions)

        def column(name: str, dtype: Any, attrs: Any = None) -> xr.Variable:
            values = chunks.map(getitem, name).to_array(counts, (), dtype)
            return xr.Variable("member", values, attrs)

        kept = [name for name in arrays if name not in with_prefix(ds, START, NEAR, CLOSED)]
        variables = {name: column(name, ds[name].dtype, ds[name].attrs) for name in kept}
        variables |= {k: column(k, float) for k in map(offset_name, transitions.classes[1:])}
        own = {STRATUM: np.int32, _FRACTION: float, _IS_FIRST: np.int8}
        variables |= {name: column(name, dtype) for name, dtype in own.items()}
        variables[STRATUM].attrs = {"count": len(transitions.rates)}
        parts = ds.drop_dims("member").assign(variables)
        parts = parts.set_coords([*own, *(name for name in kept if name in ds.coords)])
        return cls(members, parts, sizes, counts)

    def merged(self, values: xr.DataArray) -> xr.DataArray:
        """A prediction for the parts, as each member's mean."""
        arrays = {name: self.parts[name].data for name in (_FRACTION, _IS_FIRST)}
        chunks = Chunks.cut(arrays | {"values": values.data}, self.counts).map(_merge)
        means = chunks.to_array(self.sizes, values.shape[1:], values.dtype)
        classes = list(values["class"].values) if "class" in values.dims else None
        return as_prediction(means, self.members, str(values.name), classes)


def _held(columns: Columns, origins: list[str]) -> NDArray:
    held = fractions(columns, origins)
    held[~(columns["area"] > 0)] = np.arange(held.shape[1]) == len(origins)
    return held


def _count(columns: Columns, origins: list[str]) -> int:
    return int(np.count_nonzero(_held(columns, origins)))


def _split(columns: Columns, transitions: Transitions) -> Columns:
    held = _held(columns, transitions.origins)
    member, origin = np.nonzero(held)
    parts = {k: v[member] for k, v in columns.items() if not k.startswith((START, NEAR, CLOSED))}
    offsets = transitions.offsets(columns, member, origin)
    for name, values in zip(map(offset_name, transitions.classes[1:]), offsets.T, strict=True):
        parts[name] = values + parts.get(name, 0.0)
    return parts | {
        "area": parts["area"] * held[member, origin],
        STRATUM: origin.astype(np.int32),
        _FRACTION: held[member, origin],
        _IS_FIRST: (np.diff(member, prepend=-1) > 0).astype(np.int8),
    }


def _merge(columns: Columns) -> NDArray:
    values = columns["values"]
    weighted = (values.T * columns[_FRACTION]).T
    return np.add.reduceat(weighted, np.flatnonzero(columns[_IS_FIRST])).astype(values.dtype)

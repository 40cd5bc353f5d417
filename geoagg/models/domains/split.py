"""Members cut into a piece for each class that they held, and put together again."""

from dataclasses import dataclass
from operator import getitem
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError
from geoagg.estimation.chunks import Chunks, Columns, row_chunks
from geoagg.members import (
    CLOSED,
    NEAR,
    PIECE_FRACTION,
    PIECE_IS_FIRST,
    PIECE_ORIGIN,
    START,
    as_prediction,
    check_members,
    offset_name,
    with_prefix,
)
from geoagg.models.domains.origins import fractions
from geoagg.models.domains.transitions import Transitions

_CHUNK_VALUES = 2**24


@dataclass(frozen=True, eq=False)
class Split:
    """`pieces` is a member dataset, in which each has its origin and an offset for each class.

    A member's pieces are adjacent, and every member has one at least.
    """

    members: xr.Dataset
    pieces: xr.Dataset
    sizes: tuple[int, ...]  # of the members' chunks
    counts: tuple[int, ...]  # and of the pieces'

    @classmethod
    def of(cls, ds: xr.Dataset, transitions: Transitions) -> Self:
        """Cut the members. That is lazy, but for one pass that counts the pieces."""
        check_members(ds)
        if not with_prefix(ds, NEAR):
            raise InputError(
                "This model begins from an earlier map, which these members lack. "
                "Apply it with the command geoagg predict --start."
            )
        members = ds
        ds = transitions.with_layers(ds)
        arrays = {str(k): v.data for k, v in ds.variables.items() if v.dims == ("member",)}
        most = _CHUNK_VALUES // transitions.rates.size
        needed = {name: arrays[name] for name in ("area", *with_prefix(ds, START))}
        sizes = row_chunks(list(arrays.values()), most)
        counts = tuple(Chunks.cut(needed, sizes).map(_count_pieces, transitions.origins))
        chunks = Chunks.cut(arrays, sizes).map(_split, transitions)

        def column(name: str, dtype: Any, attrs: Any = None) -> xr.Variable:
            values = chunks.map(getitem, name).to_array(counts, (), dtype)
            return xr.Variable("member", values, attrs)

        kept = [name for name in arrays if name not in with_prefix(ds, START, NEAR, CLOSED)]
        variables = {name: column(name, ds[name].dtype, ds[name].attrs) for name in kept}
        variables |= {k: column(k, float) for k in map(offset_name, transitions.classes[1:])}
        own = {PIECE_ORIGIN: np.int32, PIECE_FRACTION: float, PIECE_IS_FIRST: np.int8}
        variables |= {name: column(name, dtype) for name, dtype in own.items()}
        variables[PIECE_ORIGIN].attrs = {"count": len(transitions.rates)}
        pieces = ds.drop_dims("member").assign(variables)
        pieces = pieces.set_coords([*own, *(name for name in kept if name in ds.coords)])
        return cls(members, pieces, sizes, counts)

    def merged(self, values: xr.DataArray) -> xr.DataArray:
        """Turn a prediction for the pieces into each member's mean."""
        arrays = {name: self.pieces[name].data for name in (PIECE_FRACTION, PIECE_IS_FIRST)}
        chunks = Chunks.cut(arrays | {"values": values.data}, self.counts).map(_merge)
        means = chunks.to_array(self.sizes, values.shape[1:], values.dtype)
        classes = list(values["class"].values) if "class" in values.dims else None
        return as_prediction(means, self.members, str(values.name), classes)


def _held(columns: Columns, origins: list[str]) -> NDArray:
    """Each member's fraction of each origin. One with no area is a single, unknown piece."""
    held = fractions(columns, origins)
    held[~(columns["area"] > 0)] = np.arange(held.shape[1]) == len(origins)
    return held


def _count_pieces(columns: Columns, origins: list[str]) -> int:
    return int(np.count_nonzero(_held(columns, origins)))


def _split(columns: Columns, transitions: Transitions) -> Columns:
    held = _held(columns, transitions.origins)
    member, origin = np.nonzero(held)
    pieces = {k: v[member] for k, v in columns.items() if not k.startswith((START, NEAR, CLOSED))}
    offsets = transitions.offsets(columns, member, origin)
    for name, values in zip(map(offset_name, transitions.classes[1:]), offsets.T, strict=True):
        pieces[name] = values + pieces.get(name, 0.0)
    return pieces | {
        "area": pieces["area"] * held[member, origin],
        PIECE_ORIGIN: origin.astype(np.int32),
        PIECE_FRACTION: held[member, origin],
        PIECE_IS_FIRST: (np.diff(member, prepend=-1) > 0).astype(np.int8),
    }


def _merge(columns: Columns) -> NDArray:
    values = columns["values"]
    weighted = (values.T * columns[PIECE_FRACTION]).T
    return np.add.reduceat(weighted, np.flatnonzero(columns[PIECE_IS_FIRST])).astype(values.dtype)

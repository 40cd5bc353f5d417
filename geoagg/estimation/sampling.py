"""Weighted samples of each unit's members, on which a fit can do its early work."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from geoagg.estimation.chunks import Chunks, Columns, pieces
from geoagg.estimation.scan import complete, member_arrays, uniform_by_key
from geoagg.members import PIECE_ORIGIN

# Multiples of these two, modulo one, spread points over a grid more evenly than chance does.
_DOWN = 0.7548776662466927
_ACROSS = 0.5698402909980532
_FEWEST_IN_PIECE_ORIGIN = 8


def sample_members(
    ds: xr.Dataset, variables: Sequence[str], unit_area: NDArray, per_unit: int, seed: int
) -> xr.Dataset:
    """About `per_unit` usable members of each unit, in memory, enlarged to its `unit_area`.

    The sample does not depend on chunks or tiles.
    """
    if PIECE_ORIGIN in ds.coords:
        return _stratified(ds, variables, unit_area, per_unit, seed)
    width = int(ds["spatial_ref"].attrs["grid_shape"][1]) if "cell" in ds else 0
    density = per_unit / np.where(unit_area > 0, unit_area, np.inf)
    shift = np.random.default_rng(seed).random()
    chunks = Chunks.of(member_arrays(ds, variables, keyed=True))
    parts = list(chunks.map(_draw, variables, density, width, shift))
    sample = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.lexsort((sample.pop("cell"), sample["unit"]))
    unit = sample["unit"]
    area = sample["area"]
    sample["area"] = area * unit_area[unit] / np.bincount(unit, area)[unit]
    members = {name: ("member", values[order], ds[name].attrs) for name, values in sample.items()}
    return ds.drop_dims("member").assign(members)


def _stratified(
    ds: xr.Dataset, variables: Sequence[str], unit_area: NDArray, per_unit: int, seed: int
) -> xr.Dataset:
    """Sample each origin's land in a unit as if it were a unit, so that it keeps its area."""
    count = ds[PIECE_ORIGIN].attrs["count"]
    strata = ds.assign(unit=ds["unit"].variable * count + ds[PIECE_ORIGIN].variable).drop_vars(
        PIECE_ORIGIN
    )
    chunks = Chunks.of(member_arrays(strata, variables))
    area = chunks.reduce(_usable_area, variables, count * len(unit_area))
    area *= np.repeat(unit_area > 0, count)
    each = max(int(per_unit * (unit_area > 0).sum() / (area > 0).sum()), _FEWEST_IN_PIECE_ORIGIN)
    sample = sample_members(strata, variables, area, each, seed)
    return sample.assign(unit=sample["unit"] // count)


def _usable_area(columns: Columns, variables: Sequence[str], size: int) -> NDArray:
    return np.bincount(columns["unit"], columns["area"] * complete(columns, variables), size)


def _draw(
    columns: Columns, variables: Sequence[str], density: NDArray, width: int, shift: float
) -> Columns:
    """Draw members with a chance in proportion to their area, and weigh them by its inverse."""
    rows = []
    chances = []
    for span, piece in pieces(columns, 1):
        chance = piece["area"] * density.take(piece["unit"])
        chosen = np.flatnonzero(_uniform(piece["cell"], width, shift) < chance)
        rows.append(span.start + chosen)
        chances.append(chance[chosen])
    taken = np.concatenate(rows)
    drawn = {name: values[taken] for name, values in columns.items()}
    drawn["area"] = drawn["area"] / np.minimum(np.concatenate(chances), 1)
    usable = complete(drawn, variables)
    return {name: values[usable] for name, values in drawn.items()}


def _uniform(cell: NDArray, width: int, shift: float) -> NDArray:
    """A number from 0 to 1 for each cell: evenly spread on a grid, and else at random."""
    if width:
        row = cell // width
        values = row * _DOWN + (cell - row * width) * _ACROSS + shift
    else:
        values = uniform_by_key(cell) + shift
    return values - np.floor(values)

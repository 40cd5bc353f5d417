"""Average marginal effects, found by moving a variable and rebuilding every term that holds it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError
from geoagg.estimation.blocks import DesignedMembers, make_block, usable_rows
from geoagg.estimation.chunks import Columns
from geoagg.estimation.scan import scan

# A block's area-weighted sums of each outcome, and their (outcome, parameter) Jacobian.
Response = Callable[..., tuple[NDArray, NDArray]]


@dataclass(frozen=True)
class _Contrast:
    """Two states of one variable: shifted from where it is, or set to a level."""

    label: str
    variable: str
    high: Any
    low: Any
    is_shift: bool


def average_effects(
    members: DesignedMembers, ds: xr.Dataset, response: Response, *args: Any
) -> tuple[pd.Index, NDArray, NDArray]:
    """Average each variable's marginal effect on ``response(block, *args)`` over the members.

    Returns labels, the (effect, outcome) averages, and their Jacobians. A quantity's effect is a
    derivative; a category's is the change from the first level.
    """
    contrasts = _contrasts(members, ds)
    if not contrasts:
        raise InputError("The formula has no variable, so there are no marginal effects.")
    recipe = members.design, members.variables, members.offsets, members.fitted
    *sums, area = members.columns.reduce(_chunk_effects, contrasts, recipe, response, args)
    values, jacobians = (total / area for total in sums)
    return pd.Index([contrast.label for contrast in contrasts], name="variable"), values, jacobians


def _contrasts(members: DesignedMembers, ds: xr.Dataset) -> list[_Contrast]:
    """A contrast for each quantity or flag, and for each level of a category but the first."""
    levels = members.design.levels
    contrasts = []
    sample = scan(ds, members.variables, levels, members.fitted).sample
    for name in members.design.variables:
        if name in levels:
            first, *others = levels[name]
            contrasts += [_Contrast(f"{name}[{v}]", name, v, first, False) for v in others]
        elif sample[name].dtype == bool:
            contrasts.append(_Contrast(name, name, 1.0, 0.0, False))
        else:
            step = 1e-6 * (sample[name].std(dtype=float) or 1.0)
            contrasts.append(_Contrast(name, name, step, -step, True))
    return contrasts


def _chunk_effects(
    columns: Columns,
    contrasts: Sequence[_Contrast],
    recipe: tuple[Any, ...],
    response: Response,
    args: tuple[Any, ...],
) -> tuple[NDArray, NDArray, float]:
    """A chunk's area-weighted sums of each contrast's effect and Jacobian, and its usable area."""

    @lru_cache(maxsize=2)  # every level is compared with the same first one
    def respond(variable: str, value: Any, is_shift: bool) -> tuple[NDArray, NDArray]:
        observed = columns[variable]
        if is_shift:
            moved = observed.astype(float) + value
        else:
            moved = pd.Series(value, range(len(observed))).where(pd.notna(observed)).to_numpy()
        return response(make_block(columns | {variable: moved}, *recipe), *args)

    values = []
    jacobians = []
    for contrast in contrasts:
        high, low = (
            respond(contrast.variable, value, contrast.is_shift)
            for value in (contrast.high, contrast.low)
        )
        width = contrast.high - contrast.low if contrast.is_shift else 1.0
        values.append((high[0] - low[0]) / width)
        jacobians.append((high[1] - low[1]) / width)
    _, variables, _, fitted = recipe
    area = columns["area"][usable_rows(columns, variables, fitted)].sum(dtype=float)
    return np.array(values), np.array(jacobians), area

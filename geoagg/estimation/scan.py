"""One pass over the covariates, for their ranges, their levels, and a sample to place knots by."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, listing, warn
from geoagg.estimation.chunks import Chunks, Columns, Rows, pieces, row_chunks
from geoagg.estimation.design import Design, check_variables, find_levels, level_codes
from geoagg.estimation.formula import Formula
from geoagg.kernels.moments import run_starts
from geoagg.members import along_member, is_categorical, usable_names

_SAMPLE_SIZE = 200_000
_QUANTILES = 65


@dataclass(frozen=True)
class Profile:
    """The covariates that a model was fitted on, in brief and as JSON types."""

    quantiles: dict[str, list[float]]  # evenly spaced in probability, from the least to the most
    levels: dict[str, list]
    typical: dict[str, Any]  # the median, or the commonest level
    within: dict[str, float]  # the fraction of each quantity's variance that lies within units

    def values_of(self, name: str) -> NDArray:
        """The values at which to draw a variable's curve: its levels, or its inner quantiles."""
        if name in self.levels:
            return np.array(self.levels[name])
        return np.unique(self.quantiles[name][1:-1])


@dataclass(frozen=True)
class Scan:
    """A sample of the fitted units' usable members, with their ranges and levels.

    It does not depend on chunking.
    """

    sample: Columns
    ranges: dict[str, tuple[float, float]]
    levels: dict[str, list]
    levels_elsewhere: dict[str, list]  # seen only in units that are not fitted
    unit_area: NDArray  # of members with every variable, in all units

    def spanning_sample(self) -> Columns:
        """The sample, plus a row for each extreme and level that it missed."""
        missed = [
            (name, value)
            for name, values in (self.ranges | self.levels).items()
            for value in pd.Index(values).difference(pd.unique(self.sample[name]), sort=False)
        ]
        rows = np.r_[: len(self.sample["unit"]), np.zeros(len(missed), int)]
        sample = {name: values[rows] for name, values in self.sample.items()}
        for row, (name, value) in enumerate(missed, start=len(rows) - len(missed)):
            sample[name][row] = value
        return sample

    def profile(self, variables: Sequence[str]) -> Profile:
        """Summarise these variables, to be kept with a fit."""
        profile = Profile({}, {}, {}, {})
        for name in variables:
            values = self.sample[name]
            if name in self.levels:
                levels = self.levels[name]
                commonest = np.bincount(level_codes(name, values, levels)).argmax()
                profile.levels[name] = levels
                profile.typical[name] = levels[commonest]
                continue
            inner = np.quantile(values.astype(float), np.linspace(0, 1, _QUANTILES)[1:-1]).tolist()
            profile.quantiles[name] = [self.ranges[name][0], *inner, self.ranges[name][1]]
            profile.typical[name] = inner[len(inner) // 2]
            profile.within[name] = self._fraction_within_units(values.astype(float))
        return profile

    def _fraction_within_units(self, values: NDArray) -> float:
        """The fraction of a sampled variable's variance that lies within units."""
        unit = self.sample["unit"]
        area = self.sample["area"]
        means = np.bincount(unit, area * values)[unit] / np.bincount(unit, area)[unit]
        total = area @ (values - np.average(values, weights=area)) ** 2
        return float(area @ (values - means) ** 2 / total) if np.ptp(values) else 0.0


def member_arrays(ds: xr.Dataset, variables: Iterable[str], keyed: bool = False) -> dict[str, Any]:
    """Unit, area and the named covariates. `keyed` adds ``cell``, or row numbers in its place."""
    arrays = {name: along_member(ds, name).data for name in ("unit", "area", *variables)}
    if keyed and "cell" in ds:
        arrays["cell"] = ds["cell"].data
    elif keyed:
        size = ds.sizes["member"]
        lazy = any(isinstance(a, da.Array) for a in arrays.values())
        chunks = (row_chunks(list(arrays.values())),)
        arrays["cell"] = da.arange(size, chunks=chunks) if lazy else np.arange(size)
    return arrays


def is_present(values: NDArray) -> NDArray:
    return np.isfinite(values) if values.dtype.kind in "fiub" else pd.notna(values)


def complete(columns: Columns, variables: Iterable[str]) -> NDArray:
    """Which members have a value for every one of the variables."""
    flags = np.ones(len(columns["unit"]), bool)
    for name in variables:
        flags &= is_present(columns[name])
    return flags


def scan(
    ds: xr.Dataset, variables: Sequence[str], categorical: Collection[str], fitted: NDArray
) -> Scan:
    """Sample the members of the units flagged in `fitted`, and find their ranges and levels."""
    chunks = Chunks.of(member_arrays(ds, variables, keyed=True))
    rate = _SAMPLE_SIZE / max(ds.sizes["member"], 1)
    while True:  # again only where few members are usable, as under a tight mask
        samples, seen, anywhere, unit_area = chunks.reduce(
            _scan_chunk, variables, set(categorical), fitted, rate
        )
        drawn = sum(len(chunk["unit"]) for chunk in samples)
        if rate >= 1 or drawn >= _SAMPLE_SIZE / 20:
            break
        rate *= _SAMPLE_SIZE / (drawn + 10)
    sample = {name: np.concatenate([chunk[name] for chunk in samples]) for name in samples[0]}
    if not len(sample["unit"]):
        raise no_members_error(variables)
    order = np.lexsort((sample["unit"], sample["cell"]))

    def joined(by_chunk: Sequence[Columns], name: str) -> pd.Index:
        return pd.Index(np.concatenate([chunk[name] for chunk in by_chunk]), name=name)

    levels = {
        name: _in_stated_order(find_levels(joined(seen, name)), ds[name])
        for name in variables
        if name in categorical
    }
    return Scan(
        unit_area=unit_area,
        sample={name: values[order] for name, values in sample.items()},
        ranges={
            name: (float(joined(seen, name).min()), float(joined(seen, name).max()))
            for name in variables
            if name not in categorical
        },
        levels=levels,
        levels_elsewhere={
            name: extra
            for name, known in levels.items()
            if (extra := [v for v in find_levels(joined(anywhere, name)) if v not in known])
        },
    )


def fit_design(formula: Formula, ds: xr.Dataset, fitted: NDArray) -> Design:
    """Fit a formula to the members of the units flagged in `fitted`."""
    check_variables(formula, usable_names(ds))
    declared = [name for name in formula.variables if is_categorical(ds[name])]
    categorical = {*declared, *formula.categorised}
    if not formula.variables or (formula.bare_names is not None and not categorical):
        return Design(formula).fit({})
    found = scan(ds, formula.variables, categorical, fitted)
    for name, extra in found.levels_elsewhere.items():
        warn(
            f"Categories {listing(extra)} of {name} occur only in units without statistics. "
            f"Predictions there treat them as category {found.levels[name][0]}."
        )
    design = Design(formula, found.levels, declared, found.levels_elsewhere)
    return design.fit(found.spanning_sample())


def no_members_error(variables: Iterable[str]) -> InputError:
    return InputError(
        "No unit with statistics has a member with area and a value for each of: "
        f"{listing(variables, most=20)}. Do the layers and the mask cover the units?"
    )


def uniform_by_key(key: NDArray) -> NDArray:
    """A number in [0, 1) that looks random and depends on the key alone (SplitMix64)."""
    bits = key.astype(np.uint64)
    bits += np.uint64(1)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits >>= np.uint64(11)
    return bits.view(np.int64) * 2.0**-53  # signed numbers convert faster


def _scan_chunk(
    columns: Columns, variables: Sequence[str], categorical: set[str], fitted: NDArray, rate: float
) -> tuple[list[Columns], list[Columns], list[Columns], Rows]:
    """A chunk's sample, its usable members' levels and extremes, all levels, and area by unit."""
    unit = columns["unit"]
    area = columns["area"] * complete(columns, variables)
    starts = run_starts(np.ascontiguousarray(unit, np.int32))[:-1]
    usable = (area > 0) & np.repeat(fitted[unit[starts]], np.diff(np.r_[starts, len(unit)]))
    is_drawn = [uniform_by_key(piece["cell"]) < rate for _, piece in pieces(columns, 1)]
    drawn = np.flatnonzero(usable & np.concatenate(is_drawn))
    seen = {}
    for name in variables:
        values = columns[name] if usable.all() else columns[name][usable]
        distinct = name in categorical or not len(values)
        seen[name] = pd.unique(values) if distinct else np.array([values.min(), values.max()])
    anywhere = {name: pd.unique(columns[name]) for name in categorical}
    sample = {name: values[drawn] for name, values in columns.items()}
    return (
        [sample],
        [seen],
        [anywhere],
        Rows(unit[starts], np.add.reduceat(area, starts), len(fitted)),
    )


def _in_stated_order(levels: list, variable: xr.DataArray) -> list:
    """The levels in the order that the variable's attributes state, if they state all of them.

    This keeps the order of a pandas categorical, whose first level is the reference.
    """
    known = {str(level): level for level in levels} | {level: level for level in levels}
    stated = [known.get(level, known.get(str(level))) for level in variable.attrs.get("levels", ())]
    stated = [level for level in stated if level is not None]
    return stated if len(stated) == len(levels) else levels

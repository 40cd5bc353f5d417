"""Members laid out for the kernels by a fitted design: to fit a model on, or to predict."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import parse_bytes
from numpy.typing import NDArray

from geoagg.errors import InputError, counted, listing, note, warn
from geoagg.estimation.chunks import Chunks, Columns, Rows, active_client
from geoagg.estimation.design import Design
from geoagg.estimation.scaling import Scaling
from geoagg.estimation.scan import complete, is_present, member_arrays, no_members_error
from geoagg.kernels.moments import design_moments, run_starts
from geoagg.kernels.vector import Terms, addresses, symmetric
from geoagg.limits import DEFAULT_MEMORY
from geoagg.members import EXCLUDED, check_members, covariates

_BLOCK_VALUES = 2**23
_LARGE_LOSS = 0.05


@dataclass(frozen=True, eq=False)
class Block:
    """A chunk's usable members, in runs: members starts[r]:starts[r + 1] lie in units[r]."""

    terms: Terms  # as the formula gives them, and perhaps the dataset's own columns
    area: NDArray
    offset: NDArray  # (offset, member)
    starts: NDArray
    units: NDArray
    lost: dict[str, float]  # area left out: in all under "", and for want of each variable

    @classmethod
    def of_rows(cls, terms: Terms, area: NDArray, offset: NDArray, unit: NDArray) -> Self:
        """A block of members that are already sorted by unit."""
        starts = run_starts(np.ascontiguousarray(unit, np.int32))
        terms = terms if isinstance(terms, list) else np.ascontiguousarray(terms)
        area = np.ascontiguousarray(area, float).view()
        offset = np.ascontiguousarray(offset, float)
        area.flags.writeable = False  # as pandas gives it: kernels would be compiled for each kind
        return cls(terms, area, offset, starts, unit[starts[:-1]], {})

    @classmethod
    def join(cls, blocks: Sequence[Self], dtype: Any = None) -> Self:
        """A new block of all their members, sorted by unit."""
        unit = np.concatenate([block.unit for block in blocks])
        design = np.concatenate([block.design for block in blocks], axis=1, dtype=dtype)
        area = np.concatenate([block.area for block in blocks])
        offset = np.concatenate([block.offset for block in blocks], axis=1)
        if (unit[1:] < unit[:-1]).any():
            order = np.argsort(unit, kind="stable")
            unit, design, area, offset = (v.take(order, -1) for v in (unit, design, area, offset))
        return cls.of_rows(design, area, offset, unit)

    @property
    def design(self) -> NDArray:
        """The (term, member) matrix. It is a copy where the terms lie apart."""
        return np.asarray(self.terms)

    def design_at(self, rows: NDArray | slice) -> NDArray:
        """The (term, member) matrix of the members in `rows`, without stacking the others."""
        return np.array([values[rows] for values in self.terms])

    @property
    def unit(self) -> NDArray:
        """Each member's unit."""
        return np.repeat(self.units, np.diff(self.starts))


def usable_rows(columns: Columns, variables: Sequence[str], fitted: NDArray) -> NDArray | slice:
    """The rows of a chunk that have area, every variable and a fitted unit, sorted by unit."""
    unit = columns["unit"]
    usable = complete(columns, variables) & (columns["area"] > 0)
    if not fitted.all():
        usable &= fitted.take(unit)
    in_order = (unit[1:] >= unit[:-1]).all()
    if in_order and usable.all():
        return slice(None)
    rows = np.flatnonzero(usable)
    return rows if in_order else rows[np.argsort(unit[rows], kind="stable")]


def offset_matrix(columns: Columns, offsets: Sequence[str | None], size: int) -> NDArray:
    """The (offset, member) matrix of the named variables, with zeros for None."""
    matrix = np.zeros((len(offsets), size))
    for row, name in zip(matrix, offsets, strict=True):
        if name is not None:
            row[:] = columns[name]
    return matrix


def prediction_arrays(
    ds: xr.Dataset, design: Design, offsets: Sequence[str | None] = ()
) -> dict[str, Any]:
    """The arrays that `member_index` reads. A dataset that lacks one is refused."""
    check_members(ds)
    needed = [*design.variables, *filter(None, offsets)]
    if missing := [name for name in needed if name not in ds]:
        raise InputError(
            f"The model needs {listing(missing)}, but the data hold only: "
            f"{listing(covariates(ds), most=30) or 'nothing'}. Name the layers as in the fit."
        )
    return member_arrays(ds, needed)


def member_index(
    columns: Columns, design: Design, coefficients: NDArray, offsets: Sequence[str | None] = ()
) -> NDArray:
    """A chunk's (row, member) indices: NaN for members with no area or a missing covariate."""
    usable = complete(columns, [*design.variables, *filter(None, offsets)]) & (columns["area"] > 0)
    size = int(usable.sum())
    kept = columns if size == len(usable) else {k: v[usable] for k, v in columns.items()}
    index = design.index(kept, size, np.array(coefficients, float, order="C"))
    if any(offsets):
        index += offset_matrix(kept, offsets, size)
    if kept is columns:
        return index
    padded = np.full((len(index), len(usable)), np.nan)
    for row, values in zip(padded, index, strict=True):
        row[usable] = values
    return padded


class DesignedMembers:
    """The members of the units flagged in `fitted`, in chunks whose designs fit in memory."""

    def __init__(
        self, design: Design, ds: xr.Dataset, fitted: NDArray, offsets: Sequence[str | None] = ()
    ) -> None:
        self.design = design
        self.fitted = fitted
        self.offsets = list(offsets)
        self.variables = list(dict.fromkeys([*design.variables, *filter(None, offsets)]))
        if missing := [name for name in self.variables if name not in ds]:
            raise InputError(f"The member dataset has no variable {listing(missing)}.")
        width = len(design.terms) + len(offsets) + 1
        arrays = member_arrays(ds, self.variables)
        self._fits_in_memory = can_keep(8 * width * ds.sizes["member"])
        self.columns = Chunks.of(arrays, _BLOCK_VALUES // width, eager=self._fits_in_memory)


class FittedMembers(DesignedMembers):
    """The usable members of the fitted units, as blocks, with their terms' moments.

    Blocks are kept between passes if they fit the memory budget or live on a cluster, and are
    rebuilt in each pass otherwise.
    """

    def __init__(
        self, design: Design, ds: xr.Dataset, fitted: NDArray, offsets: Sequence[str | None] = ()
    ) -> None:
        super().__init__(design, ds, fitted, offsets)
        self.blocks = self.columns.map(make_block, design, self.variables, self.offsets, fitted)
        if self._fits_in_memory:
            self.blocks = self.blocks.persist()
        self._set_moments()

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling.of(self.design.terms, self.mean, self.covariance)

    def within_unit_variation(self) -> pd.Series:
        """For each term that varies, the fraction of its variance that lies within units."""
        weight = self.unit_area / self.unit_area.sum()
        between = weight @ (self.unit_means - self.mean) ** 2
        total = np.diag(self.covariance)
        varies = total > 1e-24 * self.mean**2
        within = np.clip(1 - between[varies] / total[varies], 0, 1)
        return pd.Series(within, np.compress(varies, self.design.terms), name="within_units")

    def typical_offsets(self) -> NDArray | float:
        """A typical value of each offset, to start an intercept from."""
        return np.median(self._unit_offsets[self.unit_area > 0], 0) if self.offsets else 0.0

    def means_block(self) -> Block:
        """One member for each unit, holding the area-weighted means of its terms and offsets."""
        units = np.flatnonzero(self.unit_area > 0)
        means = self.unit_means[units].T
        offsets = self._unit_offsets[units].T
        return Block.of_rows(means, self.unit_area[units], offsets, units)

    def _set_moments(self) -> None:
        """Set area, count and means by unit, and the terms' overall mean and covariance."""
        by_unit, products, lost = self.blocks.reduce(_block_moments, len(self.fitted))
        self.unit_area, count, sums, offsets = by_unit
        self.unit_count = count.astype(np.int64)
        if not (total := self.unit_area.sum()):
            raise no_members_error(self.variables)
        divisor = np.where(self.unit_area > 0, self.unit_area, 1)[:, None]
        self.unit_means = sums / divisor
        self._unit_offsets = offsets / divisor
        self.mean = sums.sum(0) / total
        self.covariance = sum(_recentred(self.mean, *moments) for moments in products) / total
        _report_losses(pd.DataFrame(lost).sum(), total)


def make_block(
    columns: Columns,
    design: Design,
    variables: Sequence[str],
    offsets: Sequence[str | None],
    fitted: NDArray,
) -> Block:
    """Lay out a chunk's usable members as a block, and record the area that is left out."""
    rows = usable_rows(columns, variables, fitted)
    kept = {name: values[rows] for name, values in columns.items()}
    size = len(kept["unit"])
    terms = design.rows(kept, size)
    offset = offset_matrix(kept, offsets, size)
    block = Block.of_rows(terms, kept["area"], offset, kept["unit"])
    if size < len(columns["unit"]):
        gaps = np.flatnonzero(~complete(columns, variables))
        area = columns["area"][gaps] * fitted[columns["unit"][gaps]]
        block.lost[""] = area.sum()
        for name in variables:
            block.lost[name] = area[~is_present(columns[name][gaps])].sum()
    return block


def memory_budget() -> int:
    """Bytes that one cache may hold: dask's setting ``geoagg.memory``."""
    size = dask.config.get("geoagg.memory", DEFAULT_MEMORY)
    try:
        return parse_bytes(size)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"memory cannot be {size!r}. Give a size such as '2GB'.") from None


def can_keep(size: int) -> bool:
    """Whether `size` bytes may be kept between passes: on a cluster, or within the budget."""
    return active_client() is not None or size <= memory_budget()


def _block_moments(block: Block, n_units: int) -> tuple[tuple[Rows, ...], list, list]:
    """A block's sums by unit, its terms' cross products, and the area that it lost.

    Products are taken about the first member, so that large values do not cancel.
    """
    center = block.design_at(slice(1)).sum(1, dtype=float)
    terms = addresses(block.terms, len(block.area))
    area, sums, products = design_moments(terms, block.area, block.starts, center)
    offset = np.where(np.abs(block.offset) < -EXCLUDED / 2, block.offset, 0)
    offsets = np.add.reduceat(offset * block.area, block.starts[:-1], 1).T
    by_unit = area, np.diff(block.starts), sums + np.outer(area, center), offsets
    tables = tuple(Rows(block.units, values, n_units) for values in by_unit)
    return tables, [(center, area.sum(), sums.sum(0), symmetric(products))], [block.lost]


def _recentred(
    mean: NDArray, center: NDArray, area: float, sums: NDArray, products: NDArray
) -> NDArray:
    """Move sums of products from `center` to `mean`."""
    shift = center - mean
    return products + np.outer(sums, shift) + np.outer(shift, sums) + area * np.outer(shift, shift)


def _report_losses(lost: pd.Series, kept: float) -> None:
    if total := lost.get("", 0):
        layers = lost.drop("").sort_values(ascending=False)
        share = total / (total + kept)
        (warn if share > _LARGE_LOSS else note)(
            f"The fit leaves out {share:.2%} of the area, which has no value for "
            f"{listing(layers.index[layers > 0])}."
        )


def units_without_members(ids: pd.Index) -> None:
    """Warn that these units have statistics, but nothing to fit them on."""
    if len(ids):
        warn(
            f"The fit leaves out {counted(len(ids), 'unit')} with statistics but no usable "
            f"member: {listing(ids)}."
        )

"""Each member's probability, given its unit's count."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import expit

from geoagg.estimation.blocks import FittedMembers
from geoagg.estimation.chunks import Columns, map_rows
from geoagg.estimation.scaling import Scaling
from geoagg.kernels.poisson_binomial import given_count, unit_spectra
from geoagg.models.grouped.blocks import CountBlock, whole_units
from geoagg.models.grouped.counts import Counts
from geoagg.models.grouped.index import MemberIndex


def probabilities_given(
    ds: xr.Dataset, index: MemberIndex, params: NDArray, published: pd.Series, proportions: bool
) -> Any:
    """Each member's probability given its unit's count, lazily if `ds` is lazy.

    Each unit's characteristic function is found first, so that members can go chunk by chunk.
    """
    prepared = index.prepare(ds)
    counts = Counts.of(published, prepared, ds.indexes["unit_id"], index.variables, proportions)
    members = FittedMembers(index.design, prepared, counts.fitted, index.offsets)
    blocks = whole_units(members, counts.count, Scaling.none(len(index.design.terms)))
    by_block = blocks.map(_block_spectra, index, params)
    units, tilts, lengths, spectrum = map(np.concatenate, zip(*by_block, strict=True))

    n_units = len(counts.fitted)
    tilt = np.full(n_units, np.nan)
    tilt[units] = tilts
    first = np.zeros(n_units, np.int64)
    last = np.zeros(n_units, np.int64)
    last[units] = np.cumsum(lengths)
    first[units] = last[units] - lengths
    return map_rows(
        _chunk_probabilities, index.arrays(ds), index, params, spectrum, (tilt, first, last)
    )


def _block_spectra(block: CountBlock, index: MemberIndex, params: NDArray) -> tuple[NDArray, ...]:
    """A block's units, followed by their `unit_spectra`."""
    coefficients, sigmas = index.split(params)
    values = (coefficients @ block.design + block.offset) / sigmas[block.regime]
    return block.units, *unit_spectra(index.link.log_odds(values)[0], block.starts, block.counts)


def _chunk_probabilities(
    columns: Columns, index: MemberIndex, params: NDArray, spectrum: NDArray, by_unit: tuple
) -> NDArray:
    """The probabilities of a chunk's members, given their units' counts.

    `by_unit` holds each unit's tilt, NaN without a count, and its rows of `spectrum`.
    """
    tilt, first, last = (values[columns["unit"]] for values in by_unit)
    log_odds = index.link.log_odds(index.of_columns(columns, params)[0])[0]
    return given_count(expit(log_odds + tilt), first, last, spectrum).clip(0, 1)

"""How much of each unit can be mapped, and where the rest went."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.errors import InputError, counted, listing, note, warn
from geoagg.estimation.chunks import Chunks, Columns, Rows
from geoagg.estimation.scan import is_present
from geoagg.kernels.moments import run_starts
from geoagg.members import check_members, covariates

MISSING = "missing:"
# A loss is large if it is this much of all the area, or this much of one unit's.
_LARGE_IN_ALL = 0.02
_LARGE_IN_UNIT = 0.5
# Coasts are drawn differently in every file, so less than this off the grid earns only a note.
_FAR_OFF_GRID = 0.05


def area_report(ds: xr.Dataset, *, layers: Iterable[str] | None = None) -> pd.DataFrame:
    """Account for each unit's area, in one pass over the members.

    Parameters
    ----------
    ds
        A member dataset.
    layers
        The layers to report on. The default is all of them.

    Returns
    -------
    DataFrame
        A row for each unit. The columns are `members` (those with some area), `area` (of all
        members, within any mask), `mapped_area` (of members with every layer), `lost_area` (of the
        others), `unit_area` and `off_grid_area` (of the whole polygon, where known), and
        `missing:NAME` for each layer. Land that lacks two layers counts under both.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> plots = pd.DataFrame({"county": list("AAB"), "m2": [10, 30, 50], "slope": [1, None, 3]})
    >>> report = geoagg.area_report(geoagg.from_frame(plots, area="m2"))
    >>> report["mapped_area"].to_dict()
    {'A': 10.0, 'B': 50.0}
    """
    check_members(ds)
    names = _layer_names(ds, layers)
    chunks = Chunks.of({name: ds[name].data for name in ("unit", "area", *names)})
    ids = ds.indexes["unit_id"]
    columns = ["members", "area", "mapped_area", "lost_area", *(MISSING + name for name in names)]
    report = pd.DataFrame(chunks.reduce(_area_sums, len(ids)), ids, columns)
    if "unit_area" in ds.coords:
        report.insert(4, "unit_area", ds["unit_area"].to_numpy())
        if "unit_on_grid" in ds.coords:
            off_grid = 1 - ds["unit_on_grid"].to_numpy()
            report.insert(5, "off_grid_area", report["unit_area"] * off_grid)
    return report.astype({"members": np.int64})


def _layer_names(ds: xr.Dataset, layers: Iterable[str] | None) -> list[str]:
    """The names in `layers`, checked against the dataset, or else all its covariates."""
    known = covariates(ds)
    if layers is None:
        return known
    names = [layers] if isinstance(layers, str) else list(dict.fromkeys(layers))
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"There is no layer {listing(map(repr, unknown))}. The layers are {listing(known, 20)}."
        )
    return names


def _area_sums(columns: Columns, n_units: int) -> Rows:
    """One chunk's sums for `area_report`, with a row for each run of members of one unit."""
    unit, area, *layers = columns.values()
    starts = run_starts(np.ascontiguousarray(unit, np.int32))[:-1]

    def area_of(chosen: np.ndarray) -> np.ndarray:
        if not chosen.any():
            return np.zeros(len(starts))
        return np.add.reduceat(area * chosen, starts, dtype=np.float64)

    lost = np.zeros(len(unit), bool)
    by_layer = []
    for values in layers:
        missing = ~is_present(values)
        lost |= missing
        by_layer.append(area_of(missing))
    members = np.add.reduceat(area > 0, starts, dtype=np.int64)
    whole = np.add.reduceat(area, starts, dtype=np.float64)
    mapped = area_of(~lost) if lost.any() else whole
    sums = np.column_stack([members, whole, mapped, area_of(lost), *by_layer])
    return Rows(unit[starts], sums, n_units)


def without_lost_members(ds: xr.Dataset, report: pd.DataFrame) -> xr.Dataset:
    """Give zero area to the members that lack a layer, so that they are not reported again."""
    area = ds["area"].variable
    for name in covariates(ds):
        if report[MISSING + name].any():
            values = ds[name].variable
            area = area * xr.apply_ufunc(is_present, values, dask="parallelized")
    return ds.assign(area=ds["area"].copy(deep=False, data=area.data))


def warn_of_losses(report: pd.DataFrame) -> None:
    """Note the small losses in an `area_report`, and warn of the large. A mask is no loss."""
    _report_missing(report)
    unexplained = report["area"] == 0
    if "off_grid_area" in report:
        off = (report["off_grid_area"] / report["unit_area"]).fillna(1)
        _report_off_grid(off)
        unexplained &= off < 1
    if unexplained.any():
        warn(
            f"There is no area to map in {counted(unexplained.sum(), 'unit')}: "
            f"{listing(report.index[unexplained])}. Does the mask, if any, cover them?"
        )


def _report_missing(report: pd.DataFrame) -> None:
    """Note, or warn of, the area that is left out because a layer is missing."""
    lost = report["lost_area"].sum()
    total = report["area"].sum()
    if lost == 0:
        return
    by_layer = report[[name for name in report if name.startswith(MISSING)]].sum() / total
    by_layer = by_layer[by_layer > 0].rename(lambda name: name.removeprefix(MISSING))
    by_unit = (report["lost_area"] / report["area"]).fillna(0)
    message = (
        f"{_percent(lost / total)} of the area is left out because a layer is missing there: "
        f"{_largest_first(by_layer)}. "
    )
    mostly_lost = by_unit[by_unit > _LARGE_IN_UNIT]
    if len(mostly_lost):
        units = counted(len(mostly_lost), "unit")
        message += f"More than half is lost in {units}: {_largest_first(mostly_lost)}."
    else:
        message += f"Most is lost in {_largest_first(by_unit[by_unit > 0].nlargest(3))}."
    if len(mostly_lost) or lost > _LARGE_IN_ALL * total:
        warn(f"{message} Set --fill-gaps, or do without the layer.")
    else:
        note(message)


def _report_off_grid(off: pd.Series) -> None:
    """Note, or warn of, units partly off the grid. `off` is each unit's fraction off it.

    The overlay has already named those that are wholly off it.
    """
    partly = off[(off > 0) & (off < 1)]
    if len(partly):
        tell = warn if partly.max() > _FAR_OFF_GRID else note
        tell(
            f"The grid lacks part of {counted(len(partly), 'unit')}: {_largest_first(partly)}. "
            "What is known of such a unit is applied to the part on the grid."
        )


def _largest_first(fractions: pd.Series) -> str:
    """The names with their percentages, largest first, for a message."""
    ranked = fractions.sort_values(ascending=False, kind="stable")
    return listing(f"{name} ({_percent(fraction)})" for name, fraction in ranked.items())


def _percent(fraction: float) -> str:
    return "under 0.01%" if fraction < 1e-4 else f"{100 * fraction:.3g}%"

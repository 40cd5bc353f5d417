"""Pick and average bands along the dimensions that are not in space, such as time and level."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from geoagg.errors import InputError, listing, warn
from geoagg.io.rasters.raster import Band, Raster, Step, window_of
from geoagg.io.rasters.values import float_type, read_values

_DATE_PARTS = "year", "month", "day", "hour"
_VALUES_AT_ONCE = 2**23
_STEPS_SAMPLED = 8
_FillFinder = Callable[[Raster, Sequence[Band]], list[Band]]


def step_text(step: Step) -> str:
    if isinstance(step, tuple):
        return "{:04}-{:02}-{:02}T{:02}:{:02}".format(*step).removesuffix("T00:00")
    return step if isinstance(step, str) else f"{step:.10g}"


def varying(bands: Sequence[Band]) -> list[str]:
    """The dimensions along which the bands differ."""
    first = bands[0].steps
    return [name for name in first if any(band.steps[name] != first[name] for band in bands)]


def _by_variable(bands: Sequence[Band]) -> dict[Step | None, list[Band]]:
    """The bands grouped by variable, of which a GRIB file may have several."""
    groups = defaultdict(list)
    for band in bands:
        groups[band.steps.get("variable")].append(band)
    return groups


def described_by_steps(bands: Sequence[Band]) -> list[Band]:
    """The bands, each described by its variable and the steps that vary within that variable."""
    names = {key: ["variable", *varying(alike)] for key, alike in _by_variable(bands).items()}
    texts = ((step_text(b.steps[name]) for name in names[b.steps["variable"]]) for b in bands)
    return [replace(b, description="_".join(text)) for b, text in zip(bands, texts, strict=True)]


def choices(bands: Sequence[Band]) -> str:
    """The bands' dimensions and steps, for a message: ``level (500, 850), band (1, 2)``."""

    def along(name: str) -> str:
        steps = [*map(step_text, dict.fromkeys(band.steps[name] for band in bands))]
        return f"{name} ({listing(steps, 8) if len(steps) <= 8 else f'{steps[0]} to {steps[-1]}'})"

    return ", ".join(map(along, bands[0].steps)) or "none but those in space"


def dimension(band: Band, name: str) -> str | None:
    """The band's dimension called `name`, or None. "time" finds any dimension of dates."""
    if name in band.steps:
        return name
    dated = [key for key, step in band.steps.items() if isinstance(step, tuple)]
    return dated[0] if dated and name == "time" else None


def _dimension_or_date(band: Band, name: str) -> str | None:
    """Like `dimension`, but "year", "month", "day" and "hour" find the dates too."""
    return dimension(band, name) or (dimension(band, "time") if name in _DATE_PARTS else None)


def check_dimensions(
    rasters: Sequence[Raster], select: Iterable[str], mean: Collection[str]
) -> None:
    """Refuse a dimension that no raster has. Some of a file's variables may lack it."""
    for name in (*select, *mean):
        find = dimension if name in mean else _dimension_or_date
        if not any(find(raster.bands[0], name) for raster in rasters):
            raise InputError(
                f"{rasters[0].label} has no dimension {name!r}. It has {choices(rasters[0].bands)}."
            )


def selected(bands: Sequence[Band], wanted: Mapping[str, Sequence[str]], label: str) -> list[Band]:
    """The bands at the wanted steps. Each is a value, a range ``A..B``, or a list of those."""
    for name, entries in wanted.items():
        if (key := _dimension_or_date(bands[0], name)) is None:
            continue
        date_field = _DATE_PARTS.index(name) if name != key and name in _DATE_PARTS else None
        steps = {band.steps[key] for band in bands}
        kept = set()
        for entry in entries:
            if not (found := {step for step in steps if _step_matches(step, entry, date_field)}):
                raise InputError(f"{label} has no {name} {entry}. It has {choices(bands)}.")
            kept |= found
            if name in ("year", "time", key) and ".." in entry:
                _check_span(sorted(steps), entry, label)
        bands = [band for band in bands if band.steps[key] in kept]
    return list(bands)


def _check_span(steps: Sequence[Any], entry: str, label: str) -> None:
    """Warn if a range of dates reaches beyond the sorted `steps`.

    A mean of 1991 to 2020 from a file that begins in 2019 is not what was asked for.
    """
    if isinstance(steps[0], tuple):
        start, stop = (_date(end)[:2] for end in _ends(entry))
        if start < steps[0][: len(start)] or stop > steps[-1][: len(stop)]:
            span = f"{step_text(steps[0])} to {step_text(steps[-1])}"
            warn(f"{entry} was asked of {label}, but it has only {span}.")


def _ends(entry: str) -> tuple[str, str]:
    """A range's first and last. Either may be empty."""
    first, dots, last = entry.partition("..")
    return first, last if dots else first


def _date(text: str) -> tuple[int, ...]:
    """The numbers in a date, which may be partial: (2020, 7) for ``2020-07``."""
    return tuple(map(int, re.findall(r"\d+", text)))[:5]


def _step_matches(step: Step, entry: str, date_field: int | None) -> bool:
    """Whether a step is the value, or in the range ``A..B``, that `entry` gives.

    If `date_field` is given, only that field of a date is compared: 0 is the year, 1 the month.
    """
    if isinstance(step, str):
        return step == entry
    first, last = _ends(entry)
    if not entry or re.search(r"[^\d\s.:/+eT-]", entry):
        return False
    if isinstance(step, tuple) and date_field is None:  # 2020-07 is all of that month
        start = _date(first)
        stop = _date(last)
        return bool(start or stop) and start <= step[: len(start)] and step[: len(stop)] <= stop
    try:
        low = float(first or "-inf")
        high = float(last or "inf")
    except ValueError:
        return False
    if isinstance(step, tuple):
        number = step[date_field or 0]
        wraps = bool(date_field) and low > high  # November to March
        return not high < number < low if wraps else low <= number <= high
    return min(low, high) <= step <= max(low, high)


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanRaster(Raster):
    """Each band is the mean of a group of the source's, over those that have a value."""

    source: Raster
    groups: tuple[tuple[Band, ...], ...]

    def _read(self, bands: Sequence[Band], rows: slice, columns: slice) -> list[np.ma.MaskedArray]:
        window = window_of(rows, columns)
        means = []
        batch = max(_VALUES_AT_ONCE // window.size, 1)
        for band in bands:
            group = self.groups[band.index]
            total = np.zeros(window.shape)
            count = np.zeros(window.shape, np.int32)
            for first in range(0, len(group), batch):
                for values in read_values(self.source, group[first : first + batch], window):
                    known = ~np.isnan(values)
                    np.add(total, values, out=total, where=known)
                    count += known
            means.append(np.ma.MaskedArray(total / np.maximum(count, 1), count == 0, band.dtype))
        return means

    def __dask_tokenize__(self) -> object:
        return self.source.__dask_tokenize__(), repr(self.groups)


def averaged(
    raster: Raster, bands: Sequence[Band], over: set[str], with_nodata: _FillFinder
) -> MeanRaster:
    """Average along the dimensions `over`. `with_nodata` finds a few bands' fill values.

    Files that differ in their dates are one series, in which each date counts once.
    """
    time = dimension(bands[0], "time")
    if time and time in over and isinstance(bands[0].steps[time], tuple):
        dates = defaultdict(set)
        for band in bands:
            dates[band.steps.get("file")].add(band.steps[time])
        if len(set(map(frozenset, dates.values()))) > 1:
            over = over | {"file"}
        if repeated := _repeated_dates(bands, time):
            warn(
                f"{raster.label} has {listing(map(step_text, repeated))} more than once. Each date "
                "counts once, with the mean of its values. Are these all of one series?"
            )
            raster = _mean_raster(raster, bands, {"file"}, with_nodata)
            return _mean_raster(raster, raster.bands, over, lambda _, means: list(means))
    return _mean_raster(raster, bands, over, with_nodata)


def _repeated_dates(bands: Sequence[Band], time: str) -> list[Step]:
    """The dates that would weigh more than others. An ensemble's files repeat all alike."""
    copies = Counter(frozenset({**band.steps, "file": 0}.items()) for band in bands)
    fewest = min(copies.values())
    return sorted({dict(steps)[time] for steps, count in copies.items() if count > fewest})


def _mean_raster(
    raster: Raster, bands: Sequence[Band], over: set[str], with_nodata: _FillFinder
) -> MeanRaster:
    """A raster with the mean of each group of bands that differ only in the dimensions `over`."""
    groups = defaultdict(list)
    for alike in _by_variable(bands).values():
        sample = alike[:: -(-len(alike) // _STEPS_SAMPLED)]
        pairs = zip(sample, with_nodata(raster, sample), strict=True)
        fills = sorted({fill for old, new in pairs for fill in new.nodata[len(old.nodata) :]})
        for band in alike:
            kept = tuple(item for item in band.steps.items() if item[0] not in over)
            groups[kept].append(replace(band, nodata=(*band.nodata, *fills)))
    means = [
        Band(index, None, float_type(group[0]), unit=group[0].unit, steps=dict(steps))
        for index, (steps, group) in enumerate(groups.items())
    ]
    return MeanRaster(
        label=raster.label,
        stem=raster.stem,
        grid=raster.grid,
        bands=tuple(described_by_steps(means) if "variable" in means[0].steps else means),
        chunk=raster.chunk,
        source=replace(raster, bands=()),
        groups=tuple(map(tuple, groups.values())),
    )

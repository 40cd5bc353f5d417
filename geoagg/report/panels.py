"""Which classes and years the report shows, and the values and colour scales of their maps."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geoagg.members import Year
from geoagg.plots.legend import Legend
from geoagg.plots.scales import Scale
from geoagg.report.frame import Frame
from geoagg.report.record import RunRecord

Key = tuple[str, Year]  # a class and a year

_MOST_PRINTED_CLASSES = 8
_MOST_PRINTED = 12
_MOST_PANELS = 60
_MOST_UNIT_ROWS = 400_000
_SAMPLED_VALUES = 100_000  # of a map, which is plenty for a scale
_REASONS = {
    "parent total": "withheld or missing, within a larger total",
    "combined": "combined with other classes",
}


@dataclass(frozen=True)
class Selection:
    """The classes with the most area, in the table's order, in the latest years."""

    classes: list[str]
    years: list[Year]

    @classmethod
    def to_explore(cls, record: RunRecord) -> Self:
        most = int(np.clip(_MOST_UNIT_ROWS // len(record.polygons), 1, _MOST_PANELS))
        return cls._within(record, record.fit.classes, list(record.cell_maps), most, most)

    @classmethod
    def to_print(cls, record: RunRecord) -> Self:
        offered = cls.to_explore(record)
        limits = _MOST_PRINTED_CLASSES, _MOST_PRINTED
        return cls._within(record, offered.classes, offered.years, *limits)

    @classmethod
    def _within(
        cls, record: RunRecord, names: list[str], years: list, most_classes: int, most: int
    ) -> Self:
        """The largest of these classes, and as many of the latest years as make `most` panels."""
        totals = record.rows.groupby("class")["mapped_total"].sum()
        largest = totals[names].nlargest(most_classes).index
        return cls([name for name in names if name in largest], years[-(most // len(largest)) :])

    @property
    def keys(self) -> list[Key]:
        return list(product(self.classes, self.years))


@dataclass(frozen=True, eq=False)
class Shading:
    """One map: a value for each of the frame's polygons, or for each of its blocks of cells."""

    title: str
    legend: Legend
    scale: Scale
    values: NDArray


@dataclass(frozen=True, eq=False)
class Panel:
    """The maps of one class in one year."""

    name: str
    by_unit: list[Shading]
    by_cell: list[Shading]
    reasons: pd.Series  # why a polygon has no figure of its own; missing for the others

    @property
    def is_zero(self) -> bool:
        return not (self.by_cell[0].values > 0).any()

    @property
    def unpublished(self) -> dict[str, int]:
        return self.reasons.value_counts().to_dict()


def rows_of(record: RunRecord, name: str, year: Year) -> pd.DataFrame:
    """A class's rows in a year, by unit id."""
    units = record.rows
    is_chosen = (units["class"] == name) & (year is None or units["year"] == year)
    return units[is_chosen].set_index("unit")


def read_panels(record: RunRecord, shown: Selection, frame: Frame, step: int) -> dict[Key, Panel]:
    """Each class's maps in each year, with cells averaged in blocks of `step` a side.

    A class keeps its scales in every year.
    """
    bands = [record.fit.classes.index(name) + 1 for name in shown.classes]
    means = {
        (year, own.title): frame.block_means(own.cells, bands, step)
        for year in shown.years
        for own in record.cell_maps[year]
    }
    panels = {}
    split = len(record.unit_maps)
    for k, name in enumerate(shown.classes):
        rows = {year: rows_of(record, name, year).reindex(frame.ids) for year in shown.years}
        maps = {
            year: [(m, units.eval(m.expression).to_numpy()) for m in record.unit_maps]
            + [(m, means[year, m.title][k]) for m in record.cell_maps[year]]
            for year, units in rows.items()
        }
        scales = _scales([(m.legend, values) for year in maps for m, values in maps[year]])
        for year, units in rows.items():
            shadings = [Shading(m.title, m.legend, scales[m.legend], v) for m, v in maps[year]]
            panels[name, year] = Panel(
                name=name if year is None else f"{name}, {year}",
                by_unit=shadings[:split],
                by_cell=shadings[split:],
                reasons=units["source"].where(np.isnan(shadings[0].values)).replace(_REASONS),
            )
    return panels


def _scales(maps: list[tuple[Legend, NDArray]]) -> dict[Legend, Scale]:
    """One colour scale for each legend, which suits all the maps that have it."""
    samples: dict[Legend, list[NDArray]] = {}
    for legend, values in maps:
        known = values[~np.isnan(values)]
        samples.setdefault(legend, []).append(known[:: len(known) // _SAMPLED_VALUES + 1])
    # Differences that are small beside the first map's values stay pale.
    least = Scale.from_zero(*samples[maps[0][0]]).ticks[-1] / 1000

    def scale(legend: Legend) -> Scale:
        if legend.is_signed:
            return Scale.around_zero(np.concatenate(samples[legend]), least)
        return Scale.from_zero(*samples[legend], colours=legend.colours)

    return {q: replace(scale(q), is_fraction=q.is_fraction) for q in samples}

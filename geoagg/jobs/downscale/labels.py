"""A job's labelled points, and the fit that they improve."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import geopandas as gpd
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

from geoagg.adapters.points.overlay import cells_of
from geoagg.adapters.points.source import read_points
from geoagg.errors import InputError, counted, note, warn
from geoagg.grid.grid import Grid
from geoagg.io.staging.checks import absolute
from geoagg.jobs.labels import read_labels
from geoagg.jobs.room import hectares_of_cells
from geoagg.maps.labels import learn_from_labels
from geoagg.maps.map import Map
from geoagg.members import M2_PER_HECTARE
from geoagg.models.fit import Fit
from geoagg.settings.sources import Input
from geoagg.settings.table import DownscaleJob


@dataclass(frozen=True, eq=False)
class LabelledCells:
    """Each point's flat cell, or -1 off the grid, and its class."""

    cells: NDArray
    classes: NDArray
    cell_area: NDArray | None = None  # m², under a mask

    @classmethod
    def of(cls, job: DownscaleJob, known: Sequence[str], ds: xr.Dataset) -> Self | None:
        """The job's labelled points, if any. A label that is not a `known` class is `other`."""
        if job.labels is None or job.label is None:
            return None
        if job.reference_points and _are_the_same(job.labels, job.reference_points):
            raise InputError(
                "--labels and --reference-points are one file, so the map would be scored on what "
                "it was shown. Split the points in two."
            )
        points = read_labels(job.labels, job.label, list(known))
        grid = Grid.of(ds)
        cells = np.full(len(points), -1)
        on_grid, rows, columns = _cells_of(points, grid)
        cells[on_grid] = rows * grid.shape[1] + columns
        area = cell_area_at(points, grid) if ds["area"].attrs.get("masked") else None
        kept = np.ones(len(cells), bool)
        if _are_clustered(where := np.c_[rows, columns]):
            kept[on_grid] = _spaced_out(where)
            note(
                "The labelled points come in clusters, such as several to a field, and would vouch "
                f"for each other. So {kept.sum():,} of {len(kept):,} are used, no two of them in "
                "touching cells."
            )
        classes = points["class"].to_numpy()
        return cls(cells[kept], classes[kept], None if area is None else area[kept])

    def improve(self, mapped: Map, ds: xr.Dataset) -> Fit:
        """The map's fit with what the points add. A note says how much that is."""
        known = np.isin(self.classes, mapped.fit.predictor.classes)
        if not known.all():
            warn(
                f"Left out {counted((~known).sum(), 'point')} of another class, since the table's "
                "classes fill the land. If one of those is meant, spell it as the table does."
            )
        area = None if self.cell_area is None else self.cell_area[known]
        fit, gains = learn_from_labels(mapped, ds, self.cells[known], self.classes[known], area)
        if any(gains.values()):
            note(
                "The labelled points lower the squared error at points left out by "
                "{layers:.1%} through the layers' effects, and by {surroundings:.1%} more through "
                "their surroundings.".format(**gains)
            )
        else:
            note("The labelled points tell nothing of points left out, so the map ignores them.")
        return fit


def cell_area_at(points: gpd.GeoDataFrame, grid: Grid) -> NDArray:
    """The m² of the whole cell under each point, or NaN off the grid."""
    area = np.full(len(points), np.nan)
    on_grid, rows, columns = _cells_of(points, grid)
    area[on_grid] = hectares_of_cells(grid, rows * grid.shape[1] + columns) * M2_PER_HECTARE
    return area


def _cells_of(points: gpd.GeoDataFrame, grid: Grid) -> tuple[NDArray, ...]:
    places = read_points(points, "class", None, None)[1]
    assert places is not None
    return cells_of(grid, places, "the map's grid")


def _are_clustered(where: NDArray) -> bool:
    """Whether far more points share a cell, or touch, than their density further out explains."""
    tree = KDTree(where)
    reach = np.array([0, 1, 6])
    *near, wide = tree.count_neighbors(tree, reach + 0.5, p=np.inf) - len(where)
    expected = wide * ((2 * reach[:2] + 1) / (2 * reach[2] + 1)) ** 2
    return bool((near > 2 * expected + 0.2 * len(where)).any())


def _spaced_out(where: NDArray) -> NDArray:
    """A seeded choice of points, no two of which lie in the same cell or in touching ones."""
    taken: set[tuple[int, int]] = set()
    kept = np.zeros(len(where), bool)
    for point in np.random.default_rng(0).permutation(len(where)):
        row, column = where[point].tolist()
        if (row, column) not in taken:
            kept[point] = True
            taken.update(product(range(row - 1, row + 2), range(column - 1, column + 2)))
    return kept


def _are_the_same(one: Input, other: Input) -> bool:
    if not (isinstance(one.source, str) and isinstance(other.source, str)):
        return one.source is other.source
    is_one_sheet = one.options.get("sheet") == other.options.get("sheet")
    return is_one_sheet and absolute(one.source) == absolute(other.source)

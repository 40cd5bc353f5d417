"""The one way in which a job reads a raster on its members."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import geopandas as gpd
import xarray as xr

from geoagg.adapters.layers import describe_layers
from geoagg.adapters.pixels.overlay import Overlay
from geoagg.grid.grid import Grid
from geoagg.grid.neighbours import in_same_place
from geoagg.members import by_unit

Sampled = dict[str, xr.Variable]  # lazy values for each member, by the layer's name


@dataclass(frozen=True, eq=False)
class OwnSampler:
    """For members that the job's own overlay made."""

    overlay: Overlay

    def sample(self, rasters: Any, fill_gaps: bool | int = False) -> Sampled:
        """Read rasters that are given as `overlay` takes them."""
        return self.overlay.sample(describe_layers(rasters), fill_gaps)

    def unmasked_area(self) -> xr.Variable:
        """Each member's m² before any mask."""
        return self.overlay.members()["area"].variable


@dataclass(frozen=True, eq=False)
class SavedSampler:
    """For saved members, which may be in any order. Each is found by its unit and its cell."""

    ds: xr.Dataset
    polygons: gpd.GeoDataFrame
    id: str

    def sample(self, rasters: Any, fill_gaps: bool | int = False) -> Sampled:
        """Read rasters that are given as `overlay` takes them."""
        sampled = self._own.sample(rasters, fill_gaps)
        return in_same_place(self._members.assign(sampled), list(sampled), self.ds)

    def unmasked_area(self) -> xr.Variable:
        """Each member's m² before any mask."""
        return in_same_place(self._members, ["area"], self.ds)["area"]

    @cached_property
    def _own(self) -> OwnSampler:
        return OwnSampler(Overlay.of(self.polygons, self.id, Grid.of(self.ds)))

    @cached_property
    def _members(self) -> xr.Dataset:
        """The polygons' own members, with units numbered as the saved ones are."""
        members = self._own.overlay.members()
        positions = self.ds.indexes["unit_id"].get_indexer(members.indexes["unit_id"])
        return members.assign(unit=by_unit(members, positions))


Sampler = OwnSampler | SavedSampler

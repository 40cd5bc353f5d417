"""The map's totals in other polygons than the units."""

from collections.abc import Mapping

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from geoagg.adapters.pixels.overlay import Overlay
from geoagg.errors import InputError, counted, listing, note, recording
from geoagg.grid.grid import Grid
from geoagg.grid.neighbours import in_same_place
from geoagg.jobs.downscale.by_year import by_year
from geoagg.jobs.downscale.inputs import Inputs
from geoagg.jobs.downscale.stages import MappedYear
from geoagg.jobs.inputs import as_units
from geoagg.members import ZONE, Year, by_unit
from geoagg.progress import advance
from geoagg.settings.sources import Input


class Zones:
    """The pieces of each unit that lie in each zone, on the map's own grid."""

    def __init__(self, inputs: Inputs, source: Input, id: str) -> None:
        zones = as_units(source, id)
        self._ids = pd.Index(zones[id], name="zone")
        self._sampler = inputs.sampler
        pieces = _intersections(inputs.mapped_polygons, zones)
        with recording(silent=True):  # the units' own overlay has said it all
            ds = Overlay.of(pieces, "piece", Grid.of(inputs.ds)).members()
        piece = pieces.set_index("piece").loc[ds.indexes["unit_id"]]
        unit_ids = inputs.mapped_polygons[inputs.id].to_numpy()[piece["unit"]]
        units = inputs.ds.indexes["unit_id"].get_indexer(unit_ids).astype(np.int32)
        self._members = ds.drop_dims("unit_id").assign(unit=by_unit(ds, units))
        self._zone = by_unit(ds, piece["zone"].to_numpy())

    def table(self, years: Mapping[Year, MappedYear]) -> pd.DataFrame:
        """Hectares or counts by zone and class."""
        advance("Summing by zone")
        table = by_year({year: self._totals(mapped) for year, mapped in years.items()})
        if len(empty := self._ids.difference(table["zone"])):
            note(f"Nothing was mapped in {counted(len(empty), 'zone')}: {listing(empty)}.")
        return table

    def _totals(self, mapped: MappedYear) -> pd.DataFrame:
        totals = mapped.map.totals(ZONE, self._cut_from(mapped.ds))
        totals = totals.rename(lambda number: self._ids[number], level=0)
        return totals.rename_axis(["zone", "class"]).reset_index()

    def _cut_from(self, ds: xr.Dataset) -> xr.Dataset:
        """The zones' members, with all the values of the map's member that each is a piece of."""
        mapped_fraction = ds["area"].variable / self._sampler.unmasked_area()
        source = ds.assign(area=mapped_fraction)
        names = [str(k) for k, v in ds.variables.items() if v.dims == ("member",)]
        found = in_same_place(
            source, [k for k in names if k not in ("unit", "cell")], self._members
        )
        found["area"] = self._members["area"].variable * found["area"].fillna(0)
        members = ds.drop_dims("member").assign(found).assign(unit=self._members["unit"].variable)
        members = members.set_coords([name for name in found if name in ds.coords])
        return members.assign_coords({"cell": self._members["cell"].variable, ZONE: self._zone})


def _intersections(units: gpd.GeoDataFrame, zones: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """A row for each unit and zone that overlap, both by position."""
    extent = zones.total_bounds
    outlines = zones.segmentize(max(extent[2:] - extent[:2]) / 500).to_crs(units.crs)
    outlines = outlines.make_valid(method="structure", keep_collapsed=False)
    zone, unit = units.sindex.query(outlines, predicate="intersects")
    shapes = shapely.intersection(units.geometry.to_numpy()[unit], outlines.to_numpy()[zone])
    columns = {"piece": np.arange(len(unit)), "unit": unit, "zone": zone}
    pieces = gpd.GeoDataFrame(columns, geometry=shapes, crs=units.crs)[shapely.area(shapes) > 0]
    if pieces.empty:
        raise InputError("No zone overlaps a mapped unit. Check --zones and its CRS.")
    return pieces

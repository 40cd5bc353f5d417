"""What `downscale` returns."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Self

import geopandas as gpd
import pandas as pd
import xarray as xr

from geoagg.errors import InputError, Messages, counted, listing
from geoagg.io.staging import PathLike
from geoagg.jobs.downscale.computed import Computed
from geoagg.jobs.downscale.findings import Findings
from geoagg.jobs.downscale.record import record_of
from geoagg.jobs.downscale.stages import MappedYear
from geoagg.jobs.downscale.write import OUTPUTS, write_run
from geoagg.jobs.downscale.zones import Zones
from geoagg.jobs.ids import with_id
from geoagg.jobs.named_rasters import raster_called
from geoagg.jobs.runner import running, shareable, staged_run
from geoagg.maps.map import Map
from geoagg.maps.rasters import ERRORS
from geoagg.members import Year
from geoagg.models.fit import Fit
from geoagg.progress import advance
from geoagg.report.page import notebook_view
from geoagg.settings import kinds
from geoagg.settings.table import Destination, DownscaleJob


@dataclass(frozen=True, eq=False)
class Occasion:
    """What a run was asked to do, where from, and what it said."""

    job: DownscaleJob
    directory: Path  # that the job's relative paths start from
    messages: Messages


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What `downscale` made. Its maps are lazy, so a large run takes little memory.

    In a notebook it shows its totals, and a map to zoom into.

    Attributes
    ----------
    out
        The folder that it was written to, or None.
    summary
        The facts that the command prints, such as each class's total.
    fit
        The fitted model. In a series from an earlier map, it is the last year's.
    maps
        The calibrated map of each year, or of the key None if there is only one. `map` is the
        only one, or the latest.
    units
        The rows of units.csv, each with its polygon.
    validation, zones, scenario, flows
        Those tables, or None where they were not asked for.
    production
        The run of the crops' production and yields, or None.

    Examples
    --------
    >>> import geoagg
    >>> run = geoagg.downscale(
    ...     units="counties.gpkg", table="crops.csv", values="acres", rasters="climate.tif"
    ... )
    >>> run.to_raster().dims
    ('class', 'y', 'x')
    >>> "shares.tif" in run.write("crops", overwrite=True).summary["files"]
    True
    """

    out: Path | None
    summary: dict[str, Any]
    fit: Fit
    maps: dict[Year, Map]
    units: gpd.GeoDataFrame
    validation: pd.DataFrame | None = None
    zones: pd.DataFrame | None = None
    scenario: pd.DataFrame | None = None
    production: "Run | None" = None
    flows: pd.DataFrame | None = None
    _computed: Computed = field(kw_only=True)
    _occasion: Occasion = field(kw_only=True)

    @classmethod
    def of(cls, computed: Computed, findings: Findings, occasion: Occasion) -> Self:
        """Internal: the run that these make up."""
        production = None
        if computed.production and findings.production:
            production = cls.of(computed.production, findings.production, occasion)
        out = findings.summary.get("out")
        tables: dict[str, Any] = computed.tables
        return cls(
            out=Path(out) if out else None,
            summary=findings.summary,
            fit=computed.fit,
            maps={year: mapped.map for year, mapped in computed.years.items()},
            units=findings.units,
            production=production,
            _computed=computed,
            _occasion=occasion,
            **tables,
        )

    @property
    def map(self) -> Map:
        return list(self.maps.values())[-1]

    def to_raster(self, name: str | None = None, year: int | None = None) -> xr.DataArray:
        """A lazy (class, y, x) array of the shares or counts, with rioxarray's `.rio`.

        Parameters
        ----------
        name
            Another raster in their place: "std_error", "lower", "upper", "outside_range" or "area";
            "rates" or "exposure" of counts; "gain" or "loss" after an earlier map; or a layer.
        year
            One of the run's years. The default is the latest.
        """
        mapped = self._of_year(year)
        offered: dict[str, Any] = {
            key: partial(getattr, mapped.map, key) for key in mapped.map.rasters()
        }
        offered |= {key: lambda key=key: mapped.map.uncertainty()[key] for key in ERRORS}
        offered["outside_range"] = partial(mapped.fit.outside_range, mapped.ds)
        with running(self._occasion.job):
            return raster_called(name, offered, mapped.ds)

    def plot(
        self, name: str | None = None, year: int | None = None, *, ax: Any = None, **options: Any
    ) -> Any:
        """Draw one class's map, and return the matplotlib axes.

        Parameters
        ----------
        name
            The class. The default is the first.
        year
            One of the run's years. The default is the latest.
        ax
            The axes to draw on. The default is a new figure.
        **options
            Passed to matplotlib's `imshow`.
        """
        return self._of_year(year).map.plot(name, ax=ax, **options)

    def totals(self, zones: gpd.GeoDataFrame | PathLike, id: str | None = None) -> pd.DataFrame:
        """Sum the maps in other polygons. The table is that of zones.csv, with its intervals.

        Parameters
        ----------
        zones
            The polygons, which need not nest in the units.
        id
            The column that identifies a zone. The default is their index.
        """
        with running(self._occasion.job):
            given = with_id(kinds.POLYGONS.convert(zones, Path()), id)
            return Zones(self._computed.inputs, *given).table(self._computed.years)

    def write(self, out: PathLike, *, overwrite: bool = False) -> Self:
        """Write the files that the command does, and return the run with `out` set.

        Parameters
        ----------
        out
            The folder. It appears only once the map is whole.
        overwrite
            Replace an earlier run's files there.
        """
        occasion = self._occasion
        to = Destination(out=Path(out), overwrite=overwrite)
        with staged_run(occasion.job, to, OUTPUTS) as runner:
            runner.messages.include(occasion.messages)
            findings = write_run(self._computed, runner, runner.out, occasion.directory)
        return self.of(self._computed, findings, occasion)

    def __repr__(self) -> str:
        facts = self.summary
        years = f" in {listing(facts['years'])}" * bool(facts["years"])
        totals = listing(f"{name}: {total:,.0f}" for name, total in facts["totals"].items())
        lines = [
            f"<Run: {self.fit.quantity.plural} of {listing(facts['classes'])}{years}>",
            f"units     {facts['units_mapped']:,} mapped, {facts['units_left_out']:,} left out",
            "grid      {rows:,} × {columns:,}".format(**facts["grid"]) + f", {facts['crs']}",
            f"model     {facts['model']}, with {counted(len(facts['layers']), 'layer')}",
            f"totals    {totals} ({facts['measure']})",
        ]
        if warnings := self._occasion.messages.warnings:
            lines.append(f"warnings  {len(warnings)}")
        if self.out:
            lines.append(f"folder    {self.out}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        advance("Drawing the map")
        occasion = self._occasion
        with running(occasion.job):
            rasters = {
                year: {name: self.to_raster(name, year) for name in mapped.rasters()}
                for year, mapped in self.maps.items()
            }
            findings = Findings(self.units, self.summary)
            messages = shareable(occasion.messages, occasion.job)
            return notebook_view(record_of(self._computed, findings, rasters, messages))

    def _of_year(self, year: int | None) -> MappedYear:
        years = self._computed.years
        known = self.summary["years"]
        if year is not None and year not in known:
            raise InputError(
                f"The run has no map of {year}. Its years are {listing(known, 20) or 'none'}."
            )
        return years.get(year) or list(years.values())[-1]

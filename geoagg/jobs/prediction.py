"""What `predict` returns."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import xarray as xr

from geoagg.errors import InputError, listing
from geoagg.io.staging import PathLike
from geoagg.io.staging.checks import absolute
from geoagg.io.writers.geotiff import write_geotiff
from geoagg.io.writers.qgis import write_qgis_style
from geoagg.jobs.inputs import local_source
from geoagg.jobs.named_rasters import raster_called
from geoagg.jobs.runner import Runner, staged_run
from geoagg.settings.table import Destination, PredictJob

_FRACTIONS = "shares", "probability"


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """A model's lazy map on some rasters. It is not calibrated to any figures.

    Attributes
    ----------
    out
        The folder that it was written to, or None.
    summary
        The facts that the command prints, such as the fraction of the area that is `outside_range`.

    Examples
    --------
    >>> import geoagg
    >>> run = geoagg.downscale(
    ...     units="counties.gpkg", table="crops.csv", values="acres", rasters="climate.tif"
    ... )
    >>> prediction = geoagg.predict(
    ...     model=run.fit, rasters="climate.tif", units="counties.gpkg", id="GEOID"
    ... )
    >>> prediction.write("predicted", overwrite=True).summary["files"]
    ['area.tif', 'outside_range.tif', 'shares.qml', 'shares.tif']
    """

    out: Path | None
    summary: dict[str, Any]
    _rasters: dict[str, xr.DataArray] = field(kw_only=True)  # the map's own is first
    _ds: xr.Dataset = field(kw_only=True)
    _job: PredictJob = field(kw_only=True)

    def to_raster(self, name: str | None = None) -> xr.DataArray:
        """A lazy array of the shares, counts or probability, with rioxarray's `.rio`.

        Parameters
        ----------
        name
            Another raster in their place: "outside_range", "area", the "rates" of counts that
            have an exposure, or a layer.
        """
        return raster_called(name, {key: own.copy for key, own in self._rasters.items()}, self._ds)

    def write(self, out: PathLike, *, overwrite: bool = False) -> Self:
        """Write the files that the command does, and return the prediction with `out` set.

        Parameters
        ----------
        out
            The folder. It appears only once the map is whole.
        overwrite
            Replace an earlier run's files there.
        """
        check_apart_from_model(self._job, Path(out))
        with staged_run(self._job, Destination(out=Path(out), overwrite=overwrite)) as runner:
            return self.written_by(runner)

    def written_by(self, runner: Runner) -> Self:
        """Internal: write the files into a runner's folder, and return the prediction with them."""
        main = next(iter(self._rasters))
        for name, values in self._rasters.items():
            path = runner.folder / f"{name}.tif"
            write_geotiff(
                values, path, area_path=runner.folder / "area.tif" if name == main else None
            )
            if name != "outside_range":
                write_qgis_style(path, is_fraction=name in _FRACTIONS)
        return replace(self, out=runner.out, summary=self.summary | runner.written())

    def __repr__(self) -> str:
        grid = "{rows:,} × {columns:,}".format(**self.summary["grid"])
        return f"<Prediction: {listing(self._rasters)} on {grid} cells, {self.summary['crs']}>"


def check_apart_from_model(job: PredictJob, out: Path) -> None:
    """Refuse to write into the folder of the run that made the model."""
    model = local_source(job.model)
    if isinstance(model, str) and absolute(model).parent == absolute(out):
        raise InputError(f"{out} holds the fit, whose files would be lost. Choose another --out.")

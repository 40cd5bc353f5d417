# Made from the table of settings by tests/interface/test_stub.py. Do not edit it.

from collections.abc import Collection, Mapping, Sequence
from os import PathLike
from typing import Any, Literal, TypeAlias, TypeVar

from geopandas import GeoDataFrame
from pandas import DataFrame, Series
from pyproj import CRS
from xarray import DataArray, Dataset

from geoagg.adapters.layer_options import Layer
from geoagg.estimation.results import Results
from geoagg.grid.grid import Grid
from geoagg.jobs.downscale.result import Run
from geoagg.jobs.prediction import Prediction

_T = TypeVar("_T")

OneOrMore: TypeAlias = _T | Collection[_T]
Path: TypeAlias = str | PathLike[str]
Raster: TypeAlias = Path | Sequence[Path] | Layer | DataArray | Dataset | Grid
Rasters: TypeAlias = Raster | Mapping[str, Raster] | Sequence[Raster | Mapping[str, Raster]]

def downscale(
    job_file: Path | None = None,
    /,
    *,
    units: Path | GeoDataFrame | None = None,
    id: OneOrMore[str] | None = None,
    table: Path | DataFrame | Series | None = None,
    rasters: Rasters | None = None,
    categorical: Rasters | None = None,
    grid: Raster | None = None,
    mask: Raster | None = None,
    resolution: str | None = None,
    crs: str | int | CRS | None = None,
    fill_gaps: bool | int | None = False,
    prior: Mapping[str, Raster] | None = None,
    exclude: Mapping[str, Raster] | None = None,
    harvests: float | Raster | None = None,
    exposure: Raster | None = None,
    values: Literal["share", "percent", "acres", "ha", "kha", "km2", "m2", "count"] | None = None,
    classes: OneOrMore[str | int] | None = None,
    table_id: OneOrMore[str] | None = None,
    year: OneOrMore[int | str] | None = None,
    item: OneOrMore[str] | None = None,
    where: Mapping[str, object] | None = None,
    columns: Mapping[str, str | int] | None = None,
    parent: OneOrMore[str] | None = None,
    combined: Mapping[str, OneOrMore[str | int]] | None = None,
    pooled: Literal["use", "skip"] | None = "use",
    unreported: Literal["skip", "predict", "zero"] | None = "skip",
    sum_over: OneOrMore[str] | None = None,
    blank: Literal["missing", "zero"] | None = "missing",
    unmatched: Literal["stop", "skip"] | None = "stop",
    share_of: Literal["unit", "mask"] | None = None,
    cap: bool | None = False,
    season: Mapping[str, OneOrMore[str | int]] | None = None,
    start: Raster | None = None,
    start_class: Mapping[str, OneOrMore[str | int]] | None = None,
    rule_out: OneOrMore[str] | None = None,
    rule_out_in: Mapping[str, Raster] | None = None,
    labels: Path | DataFrame | None = None,
    label: str | None = None,
    model: Literal["blend", "spatial", "linear"] | None = None,
    formula: str | None = None,
    calibrate: Literal["smooth", "unit", "ratio", "none"] | None = "smooth",
    seed: int | None = 0,
    members: Path | Dataset | None = None,
    memory: str | int | None = None,
    scratch: Path | None = None,
    reference: Rasters | None = None,
    reference_units: Path | GeoDataFrame | None = None,
    reference_id: str | None = None,
    reference_table: Path | DataFrame | Series | None = None,
    reference_points: Path | DataFrame | None = None,
    reference_label: str | None = None,
    proportional_to: str | None = None,
    uncertainty: bool | None = False,
    validate: bool | None = False,
    zones: Path | GeoDataFrame | None = None,
    zone_id: str | None = None,
    scenario: Mapping[str, Raster] | None = None,
    export: OneOrMore[Literal["netcdf", "zarr", "csv"]] | None = None,
    production: Path | DataFrame | Series | None = None,
    title: str | None = None,
    catalog: OneOrMore[Path] | None = None,
    out: Path | None = None,
    overwrite: bool | None = False,
) -> Run:
    """Fit a model to statistics by unit, and make a map that adds up to them.

    Nothing is written unless there is an `out`, which appears only once the map is whole. If
    validation, zones, a scenario or the errors then fail, it appears without them, and
    `GeoaggError` is raised. With no `out`, such a failure is a warning. Any file may be given as
    an object instead, such as a GeoDataFrame, a DataFrame or a DataArray.

    Parameters
    ----------
    job_file
        A TOML file of settings, such as a run's job.toml. The keywords override it.
    units
        The places that have figures: polygons, a raster of ids or a table of cells.
    id
        The column that identifies a unit, or several that do so together. Default: the one
        that matches the table.
    table
        The statistics, by unit. Default: the units' own columns.
    rasters
        A raster of quantities.
    categorical
        A raster of class codes.
    grid
        The output grid. Default: the first raster's.
    mask
        The fraction of each cell that is available.
    resolution
        The size of the map's cells, such as 1km, 250m, 30s or 0.05deg.
    crs
        The map's CRS. Default: the first raster's if it suits, or an equal-area one.
    fill_gaps
        Fill a missing value from up to 10 cells away.
    prior
        A raster of suitability for the class. A dict from CLASS to FILE.
    exclude
        A raster that is 1 where the class cannot be. A dict from CLASS to FILE.
    harvests
        The most harvests that a cell gives in a year.
    exposure
        What counts are in proportion to, by cell.
    values
        What the figures measure, if the table does not say. One of 'share', 'percent',
        'acres', 'ha', 'kha', 'km2', 'm2', 'count'.
    classes
        The crops or land uses to map; NAME=A+B adds two up. Default: all.
    table_id
        The table's id columns, if their names differ.
    year
        A year, or several: 2012,2017 or 2012-2015.
    item
        A NASS data item.
    where
        Keep only these rows. A dict from COLUMN to VALUE.
    columns
        Its class, value, year or season column. A dict from ROLE to COLUMN.
    parent
        The polygons' column of larger places whose totals the table has.
    combined
        Classes that are reported together. A dict from COLUMN to A,B.
    pooled
        Figures that cover several units. One of 'use', 'skip'.
    unreported
        Units of which the table says nothing. One of 'skip', 'predict', 'zero'.
    sum_over
        Add up the rows that differ only here.
    blank
        What an empty cell means. One of 'missing', 'zero'.
    unmatched
        If much of the table matches no polygon. One of 'stop', 'skip'.
    share_of
        With a mask, what a share is a share of. One of 'unit', 'mask'.
    cap
        Scale down figures that exceed the land.
    season
        Classes that compete for land only with each other. A dict from NAME to A,B.
    start
        An earlier map: bands of shares, or class codes.
    start_class
        Name or group its codes or bands. A dict from NAME to A,B.
    rule_out
        A transition that cannot happen; * is any class.
    rule_out_in
        The same, where a raster is 1. A dict from FROM:TO to FILE.
    labels
        Points whose class is known.
    label
        The column that names each one's class.
    model
        linear is the fractional logit, for testing effects. Default: blend, the most
        accurate; or spatial with a formula. One of 'blend', 'spatial', 'linear'.
    formula
        Such as 'slope + C(soil)'. Default: every layer.
    calibrate
        How the map is made to add up. One of 'smooth', 'unit', 'ratio', 'none'.
    seed
        Picks the sample of cells that the model is fitted on.
    members
        Made by 'geoagg overlay', in place of the rasters.
    memory
        Cells' values beyond this size go to disk. Default: 512MiB.
    scratch
        Where on disk they go. Default: the temporary folder.
    reference
        True shares, to score the map against.
    reference_units
        Finer polygons, to score it against.
    reference_id
        The column that identifies each.
    reference_table
        The finer polygons' own statistics.
    reference_points
        Labelled points, to score it against.
    reference_label
        The column that names each one's class.
    proportional_to
        The proportional baseline's layer. Default: each class's best.
    uncertainty
        Map standard errors and 90% intervals.
    validate
        Score the map, by merging units and splitting them again.
    zones
        Other polygons, to sum the map in.
    zone_id
        The column that identifies a zone. Default: their order.
    scenario
        Replace a layer, and get the change. A dict from LAYER to FILE.
    export
        Write the map in this format too. One of 'netcdf', 'zarr', 'csv'.
    production
        The crops' production, for maps of it and of yields. It may be --table again.
    title
        The report's heading.
    catalog
        A catalog of your own, for catalog:NAME.
    out
        The run's folder. A job file may name its own.
    overwrite
        Replace an earlier run's files.

    Examples
    --------
    >>> import geoagg
    >>> run = geoagg.downscale(
    ...     units="counties.gpkg",
    ...     table="crops.csv",
    ...     values="acres",
    ...     classes=["corn"],
    ...     rasters=["terrain.tif", "climate.tif"],
    ...     resolution="10km",
    ... )
    >>> run.to_raster().rio.resolution()
    (10000.0, -10000.0)
    """

def validate(
    job_file: Path | None = None,
    /,
    *,
    units: Path | GeoDataFrame | None = None,
    id: OneOrMore[str] | None = None,
    table: Path | DataFrame | Series | None = None,
    rasters: Rasters | None = None,
    categorical: Rasters | None = None,
    grid: Raster | None = None,
    mask: Raster | None = None,
    resolution: str | None = None,
    crs: str | int | CRS | None = None,
    fill_gaps: bool | int | None = False,
    prior: Mapping[str, Raster] | None = None,
    exclude: Mapping[str, Raster] | None = None,
    harvests: float | Raster | None = None,
    exposure: Raster | None = None,
    values: Literal["share", "percent", "acres", "ha", "kha", "km2", "m2", "count"] | None = None,
    classes: OneOrMore[str | int] | None = None,
    table_id: OneOrMore[str] | None = None,
    year: OneOrMore[int | str] | None = None,
    item: OneOrMore[str] | None = None,
    where: Mapping[str, object] | None = None,
    columns: Mapping[str, str | int] | None = None,
    parent: OneOrMore[str] | None = None,
    combined: Mapping[str, OneOrMore[str | int]] | None = None,
    pooled: Literal["use", "skip"] | None = "use",
    unreported: Literal["skip", "predict", "zero"] | None = "skip",
    sum_over: OneOrMore[str] | None = None,
    blank: Literal["missing", "zero"] | None = "missing",
    unmatched: Literal["stop", "skip"] | None = "stop",
    share_of: Literal["unit", "mask"] | None = None,
    cap: bool | None = False,
    season: Mapping[str, OneOrMore[str | int]] | None = None,
    start: Raster | None = None,
    start_class: Mapping[str, OneOrMore[str | int]] | None = None,
    rule_out: OneOrMore[str] | None = None,
    rule_out_in: Mapping[str, Raster] | None = None,
    labels: Path | DataFrame | None = None,
    label: str | None = None,
    model: Literal["blend", "spatial", "linear"] | None = None,
    formula: str | None = None,
    calibrate: Literal["smooth", "unit", "ratio", "none"] | None = "smooth",
    seed: int | None = 0,
    members: Path | Dataset | None = None,
    memory: str | int | None = None,
    scratch: Path | None = None,
    reference: Rasters | None = None,
    reference_units: Path | GeoDataFrame | None = None,
    reference_id: str | None = None,
    reference_table: Path | DataFrame | Series | None = None,
    reference_points: Path | DataFrame | None = None,
    reference_label: str | None = None,
    proportional_to: str | None = None,
    catalog: OneOrMore[Path] | None = None,
) -> DataFrame:
    """Score the models beside their baselines, in a table by model and class.

    The truth is `reference`, a raster of shares; or `reference_units` with their table; or
    `reference_points`. Without one, units are merged in fours, and the models are scored on how
    they split each group's figure again. With several years, there is a column `year`.

    Parameters
    ----------
    job_file
        A TOML file of settings, such as a run's job.toml. The keywords override it.
    units
        The places that have figures: polygons, a raster of ids or a table of cells.
    id
        The column that identifies a unit, or several that do so together. Default: the one
        that matches the table.
    table
        The statistics, by unit. Default: the units' own columns.
    rasters
        A raster of quantities.
    categorical
        A raster of class codes.
    grid
        The output grid. Default: the first raster's.
    mask
        The fraction of each cell that is available.
    resolution
        The size of the map's cells, such as 1km, 250m, 30s or 0.05deg.
    crs
        The map's CRS. Default: the first raster's if it suits, or an equal-area one.
    fill_gaps
        Fill a missing value from up to 10 cells away.
    prior
        A raster of suitability for the class. A dict from CLASS to FILE.
    exclude
        A raster that is 1 where the class cannot be. A dict from CLASS to FILE.
    harvests
        The most harvests that a cell gives in a year.
    exposure
        What counts are in proportion to, by cell.
    values
        What the figures measure, if the table does not say. One of 'share', 'percent',
        'acres', 'ha', 'kha', 'km2', 'm2', 'count'.
    classes
        The crops or land uses to map; NAME=A+B adds two up. Default: all.
    table_id
        The table's id columns, if their names differ.
    year
        A year, or several: 2012,2017 or 2012-2015.
    item
        A NASS data item.
    where
        Keep only these rows. A dict from COLUMN to VALUE.
    columns
        Its class, value, year or season column. A dict from ROLE to COLUMN.
    parent
        The polygons' column of larger places whose totals the table has.
    combined
        Classes that are reported together. A dict from COLUMN to A,B.
    pooled
        Figures that cover several units. One of 'use', 'skip'.
    unreported
        Units of which the table says nothing. One of 'skip', 'predict', 'zero'.
    sum_over
        Add up the rows that differ only here.
    blank
        What an empty cell means. One of 'missing', 'zero'.
    unmatched
        If much of the table matches no polygon. One of 'stop', 'skip'.
    share_of
        With a mask, what a share is a share of. One of 'unit', 'mask'.
    cap
        Scale down figures that exceed the land.
    season
        Classes that compete for land only with each other. A dict from NAME to A,B.
    start
        An earlier map: bands of shares, or class codes.
    start_class
        Name or group its codes or bands. A dict from NAME to A,B.
    rule_out
        A transition that cannot happen; * is any class.
    rule_out_in
        The same, where a raster is 1. A dict from FROM:TO to FILE.
    labels
        Points whose class is known.
    label
        The column that names each one's class.
    model
        linear is the fractional logit, for testing effects. Default: blend, the most
        accurate; or spatial with a formula. One of 'blend', 'spatial', 'linear'.
    formula
        Such as 'slope + C(soil)'. Default: every layer.
    calibrate
        How the map is made to add up. One of 'smooth', 'unit', 'ratio', 'none'.
    seed
        Picks the sample of cells that the model is fitted on.
    members
        Made by 'geoagg overlay', in place of the rasters.
    memory
        Cells' values beyond this size go to disk. Default: 512MiB.
    scratch
        Where on disk they go. Default: the temporary folder.
    reference
        True shares, to score the map against.
    reference_units
        Finer polygons, to score it against.
    reference_id
        The column that identifies each.
    reference_table
        The finer polygons' own statistics.
    reference_points
        Labelled points, to score it against.
    reference_label
        The column that names each one's class.
    proportional_to
        The proportional baseline's layer. Default: each class's best.
    catalog
        A catalog of your own, for catalog:NAME.

    Examples
    --------
    >>> import geoagg
    >>> scores = geoagg.validate(
    ...     units="counties.gpkg", table="crops.csv", values="acres", classes="corn",
    ...     rasters="terrain.tif", resolution="10km",
    ... )
    >>> bool(scores.loc[("blend", "corn"), "skill"] > 0)
    True
    """

def inspect(
    job_file: Path | None = None,
    /,
    *,
    units: Path | GeoDataFrame | None = None,
    id: OneOrMore[str] | None = None,
    table: Path | DataFrame | Series | None = None,
    rasters: Rasters | None = None,
    categorical: Rasters | None = None,
    grid: Raster | None = None,
    mask: Raster | None = None,
    resolution: str | None = None,
    crs: str | int | CRS | None = None,
    fill_gaps: bool | int | None = False,
    prior: Mapping[str, Raster] | None = None,
    exclude: Mapping[str, Raster] | None = None,
    harvests: float | Raster | None = None,
    exposure: Raster | None = None,
    values: Literal["share", "percent", "acres", "ha", "kha", "km2", "m2", "count"] | None = None,
    classes: OneOrMore[str | int] | None = None,
    table_id: OneOrMore[str] | None = None,
    year: OneOrMore[int | str] | None = None,
    item: OneOrMore[str] | None = None,
    where: Mapping[str, object] | None = None,
    columns: Mapping[str, str | int] | None = None,
    parent: OneOrMore[str] | None = None,
    combined: Mapping[str, OneOrMore[str | int]] | None = None,
    pooled: Literal["use", "skip"] | None = "use",
    unreported: Literal["skip", "predict", "zero"] | None = "skip",
    sum_over: OneOrMore[str] | None = None,
    blank: Literal["missing", "zero"] | None = "missing",
    unmatched: Literal["stop", "skip"] | None = "stop",
    share_of: Literal["unit", "mask"] | None = None,
    cap: bool | None = False,
    season: Mapping[str, OneOrMore[str | int]] | None = None,
    start: Raster | None = None,
    start_class: Mapping[str, OneOrMore[str | int]] | None = None,
    rule_out: OneOrMore[str] | None = None,
    rule_out_in: Mapping[str, Raster] | None = None,
    labels: Path | DataFrame | None = None,
    label: str | None = None,
    model: Literal["blend", "spatial", "linear"] | None = None,
    formula: str | None = None,
    calibrate: Literal["smooth", "unit", "ratio", "none"] | None = "smooth",
    seed: int | None = 0,
    members: Path | Dataset | None = None,
    memory: str | int | None = None,
    scratch: Path | None = None,
    reference: Rasters | None = None,
    reference_units: Path | GeoDataFrame | None = None,
    reference_id: str | None = None,
    reference_table: Path | DataFrame | Series | None = None,
    reference_points: Path | DataFrame | None = None,
    reference_label: str | None = None,
    proportional_to: str | None = None,
    uncertainty: bool | None = False,
    validate: bool | None = False,
    zones: Path | GeoDataFrame | None = None,
    zone_id: str | None = None,
    scenario: Mapping[str, Raster] | None = None,
    export: OneOrMore[Literal["netcdf", "zarr", "csv"]] | None = None,
    production: Path | DataFrame | Series | None = None,
    title: str | None = None,
    catalog: OneOrMore[Path] | None = None,
    out: Path | None = None,
    overwrite: bool | None = False,
) -> dict[str, Any]:
    """Check the inputs of `downscale`, and say how the table is read and how large the run is.

    It reads no raster through, and writes nothing.

    Parameters
    ----------
    job_file
        A TOML file of settings, such as a run's job.toml. The keywords override it.
    units
        The places that have figures: polygons, a raster of ids or a table of cells.
    id
        The column that identifies a unit, or several that do so together. Default: the one
        that matches the table.
    table
        The statistics, by unit. Default: the units' own columns.
    rasters
        A raster of quantities.
    categorical
        A raster of class codes.
    grid
        The output grid. Default: the first raster's.
    mask
        The fraction of each cell that is available.
    resolution
        The size of the map's cells, such as 1km, 250m, 30s or 0.05deg.
    crs
        The map's CRS. Default: the first raster's if it suits, or an equal-area one.
    fill_gaps
        Fill a missing value from up to 10 cells away.
    prior
        A raster of suitability for the class. A dict from CLASS to FILE.
    exclude
        A raster that is 1 where the class cannot be. A dict from CLASS to FILE.
    harvests
        The most harvests that a cell gives in a year.
    exposure
        What counts are in proportion to, by cell.
    values
        What the figures measure, if the table does not say. One of 'share', 'percent',
        'acres', 'ha', 'kha', 'km2', 'm2', 'count'.
    classes
        The crops or land uses to map; NAME=A+B adds two up. Default: all.
    table_id
        The table's id columns, if their names differ.
    year
        A year, or several: 2012,2017 or 2012-2015.
    item
        A NASS data item.
    where
        Keep only these rows. A dict from COLUMN to VALUE.
    columns
        Its class, value, year or season column. A dict from ROLE to COLUMN.
    parent
        The polygons' column of larger places whose totals the table has.
    combined
        Classes that are reported together. A dict from COLUMN to A,B.
    pooled
        Figures that cover several units. One of 'use', 'skip'.
    unreported
        Units of which the table says nothing. One of 'skip', 'predict', 'zero'.
    sum_over
        Add up the rows that differ only here.
    blank
        What an empty cell means. One of 'missing', 'zero'.
    unmatched
        If much of the table matches no polygon. One of 'stop', 'skip'.
    share_of
        With a mask, what a share is a share of. One of 'unit', 'mask'.
    cap
        Scale down figures that exceed the land.
    season
        Classes that compete for land only with each other. A dict from NAME to A,B.
    start
        An earlier map: bands of shares, or class codes.
    start_class
        Name or group its codes or bands. A dict from NAME to A,B.
    rule_out
        A transition that cannot happen; * is any class.
    rule_out_in
        The same, where a raster is 1. A dict from FROM:TO to FILE.
    labels
        Points whose class is known.
    label
        The column that names each one's class.
    model
        linear is the fractional logit, for testing effects. Default: blend, the most
        accurate; or spatial with a formula. One of 'blend', 'spatial', 'linear'.
    formula
        Such as 'slope + C(soil)'. Default: every layer.
    calibrate
        How the map is made to add up. One of 'smooth', 'unit', 'ratio', 'none'.
    seed
        Picks the sample of cells that the model is fitted on.
    members
        Made by 'geoagg overlay', in place of the rasters.
    memory
        Cells' values beyond this size go to disk. Default: 512MiB.
    scratch
        Where on disk they go. Default: the temporary folder.
    reference
        True shares, to score the map against.
    reference_units
        Finer polygons, to score it against.
    reference_id
        The column that identifies each.
    reference_table
        The finer polygons' own statistics.
    reference_points
        Labelled points, to score it against.
    reference_label
        The column that names each one's class.
    proportional_to
        The proportional baseline's layer. Default: each class's best.
    uncertainty
        Map standard errors and 90% intervals.
    validate
        Score the map, by merging units and splitting them again.
    zones
        Other polygons, to sum the map in.
    zone_id
        The column that identifies a zone. Default: their order.
    scenario
        Replace a layer, and get the change. A dict from LAYER to FILE.
    export
        Write the map in this format too. One of 'netcdf', 'zarr', 'csv'.
    production
        The crops' production, for maps of it and of yields. It may be --table again.
    title
        The report's heading.
    catalog
        A catalog of your own, for catalog:NAME.
    out
        The run's folder. A job file may name its own.
    overwrite
        Replace an earlier run's files.

    Examples
    --------
    >>> import geoagg
    >>> facts = geoagg.inspect(
    ...     units="counties.gpkg", table="crops.csv", values="acres", rasters="climate.tif"
    ... )
    >>> facts["classes"]
    ['corn', 'soybeans']
    """

def predict(
    *,
    model: Path | Results,
    units: Path | GeoDataFrame | None = None,
    id: OneOrMore[str] | None = None,
    rasters: Rasters | None = None,
    categorical: Rasters | None = None,
    grid: Raster | None = None,
    mask: Raster | None = None,
    resolution: str | None = None,
    crs: str | int | CRS | None = None,
    fill_gaps: bool | int | None = False,
    prior: Mapping[str, Raster] | None = None,
    exclude: Mapping[str, Raster] | None = None,
    harvests: float | Raster | None = None,
    exposure: Raster | None = None,
    start: Raster | None = None,
    start_class: Mapping[str, OneOrMore[str | int]] | None = None,
    rule_out: OneOrMore[str] | None = None,
    rule_out_in: Mapping[str, Raster] | None = None,
    year: int | None = None,
    catalog: OneOrMore[Path] | None = None,
    out: Path | None = None,
    overwrite: bool | None = False,
) -> Prediction:
    """Apply a fitted model to the same or other rasters. Nothing is calibrated.

    Parameters
    ----------
    model
        A run's model.json or, in Python, a fit.
    units
        Polygons of the units, if there are any.
    id
        The column that identifies a unit, or several that do so together.
    rasters
        A raster of quantities.
    categorical
        A raster of class codes.
    grid
        The output grid. Default: the first raster's.
    mask
        The fraction of each cell that is available.
    resolution
        The size of the map's cells, such as 1km, 250m, 30s or 0.05deg.
    crs
        The map's CRS. Default: the first raster's if it suits, or an equal-area one.
    fill_gaps
        Fill a missing value from up to 10 cells away.
    prior
        A raster of suitability for the class. A dict from CLASS to FILE.
    exclude
        A raster that is 1 where the class cannot be. A dict from CLASS to FILE.
    harvests
        The most harvests that a cell gives in a year.
    exposure
        What counts are in proportion to, by cell.
    start
        An earlier map: bands of shares, or class codes.
    start_class
        Name or group its codes or bands. A dict from NAME to A,B.
    rule_out
        A transition that cannot happen; * is any class.
    rule_out_in
        The same, where a raster is 1. A dict from FROM:TO to FILE.
    year
        For a fit to several years.
    catalog
        A catalog of your own, for catalog:NAME.
    out
        The run's folder. A job file may name its own.
    overwrite
        Replace an earlier run's files.

    Examples
    --------
    >>> import geoagg
    >>> run = geoagg.downscale(
    ...     units="counties.gpkg", table="crops.csv", values="acres", rasters="climate.tif"
    ... )
    >>> prediction = geoagg.predict(
    ...     model=run.fit, rasters="climate.tif", units="counties.gpkg", id="GEOID"
    ... )
    >>> prediction.to_raster().dims
    ('class', 'y', 'x')
    """

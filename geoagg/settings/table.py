"""Every setting of every command, once: its kind, help and default.

A line here makes an option, a keyword of Python and a key of job files, all checked alike.
A job inherits the groups that it takes. Their settings come in the reverse of the order listed.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from geoagg.errors import InputError
from geoagg.limits import MAX_HARVESTS
from geoagg.settings import kinds
from geoagg.settings.base import Settings, setting
from geoagg.settings.kinds import COLUMN, FLAG, RASTER, TABLE, TEXT, by_name, choice, repeated
from geoagg.settings.measures import MEASURES
from geoagg.settings.resolution import Resolution
from geoagg.settings.sources import Input

CALIBRATIONS = "smooth", "unit", "ratio", "none"
MARKET_SHARE_METHODS = "representative", "weighted", "weighted_log_size"
CHOICE_METHODS = "exact", "averaged", "mcfadden", "mcfadden_free", *MARKET_SHARE_METHODS

_UNITS = "The places that have figures: polygons, a raster of ids or a table of cells."
_ID = "The column that identifies a unit."
_KEY = "The column that identifies a unit, or several that do so together."
_FORMULA = "Such as 'slope + C(soil)'. Default: every layer."
_COV_TYPE = "Default: the model's own, or as the options below imply."
_ERRORS = "Standard errors"
REFERENCES = {
    "cells": ["reference"],
    "polygons": ["reference_units", "reference_id", "reference_table"],
    "points": ["reference_points", "reference_label"],
}


# Any command


class CatalogSettings(Settings):
    catalog: Sequence[Input] = setting(
        repeated(kinds.PATH), "A catalog of your own, for catalog:NAME.", ()
    )


class ConsoleSettings(CatalogSettings):
    scheduler: str | None = setting(
        TEXT, "Run on this dask.distributed scheduler.", metavar="ADDRESS"
    )
    json: bool = setting(FLAG, "Print the summary as JSON.", False)


class OptionalDestination(Settings):
    out: Path | None = setting(kinds.OUTPUT, "The run's folder. A job file may name its own.")
    overwrite: bool = setting(FLAG, "Replace an earlier run's files.", False)


class Destination(OptionalDestination):
    out: Path = setting(kinds.OUTPUT, "The folder to write.", required=True)


# Polygons and rasters


class OptionalUnits(Settings):
    units: Input | None = setting(kinds.POLYGONS, "Polygons of the units, if there are any.")
    id: str | None = setting(kinds.KEY, _KEY)


class UnitSettings(Settings):
    units: Input = setting(kinds.POLYGONS, _UNITS, required=True)
    id: str = setting(kinds.KEY, _KEY, required=True)


class RasterSettings(Settings):
    rasters: Sequence[Input] = setting(
        kinds.RASTERS, "A raster of quantities. Repeat for more.", (), flag="--raster"
    )
    categorical: Sequence[Input] = setting(kinds.RASTERS_OR_NAMES, "A raster of class codes.", ())
    grid: Input | None = setting(RASTER, "The output grid. Default: the first raster's.")
    mask: Input | None = setting(RASTER, "The fraction of each cell that is available.")


class CellSettings(RasterSettings):
    resolution: Resolution | None = setting(
        kinds.RESOLUTION, "The size of the map's cells, such as 1km, 250m, 30s or 0.05deg."
    )
    crs: str | None = setting(
        kinds.CRS, "The map's CRS. Default: the first raster's if it suits, or an equal-area one."
    )

    def check_cells(self) -> None:
        if self.grid and (self.resolution or self.crs):
            raise InputError(
                "--grid has a cell size and a CRS. Give it, or --resolution and --crs."
            )


class LayerSettings(CellSettings):
    fill_gaps: bool | int = setting(
        kinds.FLAG_OR_CELLS, "Fill a missing value from up to 10 cells away.", False
    )
    prior: Mapping[str, Input] = setting(
        by_name(RASTER), "A raster of suitability for the class.", {}, metavar="CLASS=FILE"
    )
    exclude: Mapping[str, Input] = setting(
        by_name(RASTER), "A raster that is 1 where the class cannot be.", {}, metavar="CLASS=FILE"
    )
    harvests: float | Input | None = setting(
        kinds.NUMBER_OR_RASTER, "The most harvests that a cell gives in a year."
    )
    exposure: Input | None = setting(RASTER, "What counts are in proportion to, by cell.")

    def check_rasters_only(self) -> None:
        self.check_cells()
        if isinstance(self.harvests, float):
            raise InputError("Here --harvests takes a raster. A number belongs to the model.")


# downscale, and the commands that go with it


class SourceSettings(Settings):
    units: Input = setting(kinds.POLYGONS, _UNITS, required=True)
    id: str | None = setting(kinds.KEY, f"{_KEY} Default: the one that matches the table.")
    table: Input | None = setting(
        TABLE, "The statistics, by unit. Default: the units' own columns."
    )


class ReadingSettings(Settings, panel="The table"):
    """Each is passed to `read_statistics` under its name."""

    values: str | None = setting(
        choice(*MEASURES),
        "What the figures measure, if the table does not say.",
    )
    classes: Sequence[str] | None = setting(
        kinds.NAMES, "The crops or land uses to map; NAME=A+B adds two up. Default: all."
    )
    table_id: str | None = setting(kinds.KEY, "The table's id columns, if their names differ.")
    year: Sequence[int] = setting(kinds.YEARS, "A year, or several: 2012,2017 or 2012-2015.", ())
    item: Sequence[str] | None = setting(repeated(TEXT), "A NASS data item. Repeat for more.")
    where: Mapping[str, Any] | None = setting(
        by_name(kinds.CELLS), "Keep only these rows.", metavar="COLUMN=VALUE"
    )
    columns: Mapping[str, str] | None = setting(
        by_name(kinds.NAME), "Its class, value, year or season column.", metavar="ROLE=COLUMN"
    )
    parent: Sequence[str] | None = setting(
        repeated(COLUMN), "The polygons' column of larger places whose totals the table has."
    )
    combined: Mapping[str, Sequence[str]] | None = setting(
        by_name(kinds.NAMES), "Classes that are reported together.", metavar="COLUMN=A,B"
    )
    pooled: str = setting(choice("use", "skip"), "Figures that cover several units.", "use")
    unreported: str = setting(
        choice("skip", "predict", "zero"), "Units of which the table says nothing.", "skip"
    )
    sum_over: Sequence[str] | None = setting(
        repeated(COLUMN), "Add up the rows that differ only here. Repeat for more."
    )
    blank: str = setting(choice("missing", "zero"), "What an empty cell means.", "missing")
    unmatched: str = setting(
        choice("stop", "skip"), "If much of the table matches no polygon.", "stop"
    )


class ShareSettings(Settings, panel="The table"):
    """Each is passed to `Statistics.to_shares` under its name."""

    share_of: str | None = setting(
        choice("unit", "mask"), "With a mask, what a share is a share of."
    )
    cap: bool = setting(FLAG, "Scale down figures that exceed the land.", False)


class SeasonSettings(Settings, panel="The table"):
    season: Mapping[str, Sequence[str]] = setting(
        by_name(kinds.NAMES),
        "Classes that compete for land only with each other. Repeat for more.",
        {},
        metavar="NAME=A,B",
    )


class StartSettings(Settings, panel="An earlier map"):
    start: Input | None = setting(RASTER, "An earlier map: bands of shares, or class codes.")
    start_class: Mapping[str, Sequence[str]] = setting(
        by_name(kinds.NAMES), "Name or group its codes or bands.", {}, metavar="NAME=A,B"
    )
    rule_out: Sequence[str] = setting(
        repeated(TEXT), "A transition that cannot happen; * is any class.", (), metavar="FROM:TO"
    )
    rule_out_in: Mapping[str, Input] = setting(
        by_name(RASTER), "The same, where a raster is 1.", {}, metavar="FROM:TO=FILE"
    )

    def check_start(self) -> None:
        given = self.given()
        own = [self.declared[name].flag for name in StartSettings.declared if name in given]
        if own and self.start is None:
            raise InputError(f"{own[0]} needs an earlier map. Give one with --start.")


class LabelSettings(Settings, panel="Labelled points"):
    labels: Input | None = setting(kinds.POINTS, "Points whose class is known.")
    label: str | None = setting(COLUMN, "The column that names each one's class.")


class ModelSettings(Settings, panel="The model"):
    model: str | None = setting(
        choice("blend", "spatial", "linear"),
        "linear is the fractional logit, for testing effects. Default: blend, the most accurate; "
        "or spatial with a formula.",
    )
    formula: str | None = setting(TEXT, _FORMULA)
    calibrate: str = setting(choice(*CALIBRATIONS), "How the map is made to add up.", "smooth")
    seed: int = setting(kinds.COUNT, "Picks the sample of cells that the model is fitted on.", 0)

    @property
    def chosen_model(self) -> str:
        return self.model or ("blend" if self.formula is None else "spatial")


class MemorySettings(Settings, panel="Large runs"):
    members: Input | None = setting(
        kinds.MEMBERS, "Made by 'geoagg overlay', in place of the rasters.", metavar="STORE"
    )
    memory: int | str | None = setting(
        kinds.SIZE, "Cells' values beyond this size go to disk. Default: 512MiB."
    )
    scratch: Input | None = setting(
        kinds.PATH, "Where on disk they go. Default: the temporary folder.", metavar="DIR"
    )


class ReferenceSettings(Settings, panel="Validation"):
    reference: Sequence[Input] | None = setting(
        kinds.RASTERS, "True shares, to score the map against.", metavar="[CLASS=]FILE"
    )
    reference_units: Input | None = setting(kinds.POLYGONS, "Finer polygons, to score it against.")
    reference_id: str | None = setting(COLUMN, "The column that identifies each.")
    reference_table: Input | None = setting(TABLE, "The finer polygons' own statistics.")
    reference_points: Input | None = setting(kinds.POINTS, "Labelled points, to score it against.")
    reference_label: str | None = setting(COLUMN, "The column that names each one's class.")
    proportional_to: str | None = setting(
        TEXT, "The proportional baseline's layer. Default: each class's best.", metavar="LAYER"
    )

    @property
    def scored(self) -> str:
        """What validation scores: "cells", "polygons", "points" or, with no reference, "units"."""
        given = [kind for kind, names in REFERENCES.items() if set(names) & set(self.given())]
        if len(given) > 1:
            raise InputError("Give one of --reference, --reference-units and --reference-points.")
        return given[0] if given else "units"

    def check(self) -> None:
        self.check_together(*REFERENCES.get(self.scored, ()))


class ResultSettings(Settings, panel="More results"):
    uncertainty: bool = setting(FLAG, "Map standard errors and 90% intervals.", False)
    validate: bool = setting(
        FLAG, "Score the map, by merging units and splitting them again.", False
    )
    zones: Input | None = setting(kinds.POLYGONS, "Other polygons, to sum the map in.")
    zone_id: str | None = setting(
        COLUMN, "The column that identifies a zone. Default: their order."
    )
    scenario: Mapping[str, Input] = setting(
        by_name(RASTER), "Replace a layer, and get the change.", {}, metavar="LAYER=FILE"
    )
    export: Sequence[str] = setting(
        repeated(choice("netcdf", "zarr", "csv")), "Write the map in this format too.", ()
    )
    production: Input | None = setting(
        TABLE, "The crops' production, for maps of it and of yields. It may be --table again."
    )
    title: str | None = setting(kinds.ANY_TEXT, "The report's heading.")


class ValidationJob(
    ReferenceSettings,
    MemorySettings,
    ModelSettings,
    LabelSettings,
    StartSettings,
    SeasonSettings,
    ShareSettings,
    ReadingSettings,
    LayerSettings,
    SourceSettings,
):
    """What `geoagg validate` takes: `downscale`'s settings, less those for its files."""


class DownscaleJob(CatalogSettings, ResultSettings, ValidationJob):
    """Which modes go together depends on the table too, so `jobs.downscale.plan` checks that."""

    def check(self) -> None:
        super().check()
        if self.zone_id:
            self.check_together("zones", "zone_id")
        self.check_together("labels", "label")
        self.check_cells()
        self.check_start()
        if isinstance(self.harvests, float) and not 1 <= self.harvests <= MAX_HARVESTS:
            raise InputError(f"--harvests is {self.harvests:g}, but must be 1 to {MAX_HARVESTS}.")


class OverlayJob(LayerSettings, UnitSettings):
    def check(self) -> None:
        self.check_rasters_only()


class PredictJob(StartSettings, LayerSettings, OptionalUnits):
    model: Input = setting(kinds.MODEL, "A run's model.json or, in Python, a fit.", required=True)
    year: int | None = setting(kinds.COUNT, "For a fit to several years.", metavar="Y")

    def check(self) -> None:
        if self.id or (self.units and isinstance(self.units.source, str)):  # or the index serves
            self.check_together("units", "id")
        self.check_start()
        self.check_rasters_only()


# grouped, broad-choice and cohort


class ErrorSettings(Settings, panel=_ERRORS):
    cov_type: str | None = setting(choice("HC0", "cluster"), _COV_TYPE)
    cluster: str | None = setting(COLUMN, "Cluster by this column's labels.")

    def covariance(self) -> dict[str, Any]:
        """The arguments of `fit` that were asked for, but `clusters`. Models have defaults."""
        cutoff = getattr(self, "cutoff_km", None)
        implied = "cluster" if self.cluster else None if cutoff is None else "conley"
        options = {"cov_type": self.cov_type or implied, "cutoff_km": cutoff}
        return {name: value for name, value in options.items() if value is not None}

    def check(self) -> None:
        cov_type, cutoff = map(self.covariance().get, ("cov_type", "cutoff_km"))
        needs = {"cluster": ("--cluster", self.cluster), "conley": ("--cutoff-km", cutoff)}
        for kind, (flag, value) in needs.items():
            if value is None and cov_type == kind:
                raise InputError(f"--cov-type {kind} needs {flag}.")
            if value is not None and cov_type != kind:
                raise InputError(f"{flag} is for {kind} errors, not {cov_type}. Choose one.")


class LikelihoodErrors(ErrorSettings, panel=_ERRORS):
    cov_type: str | None = setting(choice("hessian", "HC0", "cluster"), _COV_TYPE)


class SpatialErrors(ErrorSettings, panel=_ERRORS):
    cov_type: str | None = setting(choice("hessian", "HC0", "cluster", "conley"), _COV_TYPE)
    cutoff_km: float | None = setting(kinds.NUMBER, "Correlated up to this distance.", metavar="KM")


class PointSettings(Settings, panel="The points"):
    """Each is passed to `overlay_points` under its name."""

    by: Sequence[str] = setting(
        repeated(COLUMN), "Splits a polygon into units, as year does. Repeatable.", ()
    )
    area: str | None = setting(COLUMN, "Expansion factors, which weigh averages.")
    coordinates: Sequence[str] | None = setting(
        kinds.NAMES, "Their columns. Default: lon,lat.", metavar="X,Y"
    )
    crs: str | None = setting(TEXT, "The points' CRS, such as EPSG:5070.")
    assign: str | None = setting(
        choice("place", "code"), "What decides a point's unit. Default: its place, if known."
    )
    snap: float = setting(
        kinds.NUMBER, "Give outside points to a unit this near.", 0.0, metavar="METRES"
    )


class IndexSettings(Settings, panel="The model"):
    """Each is passed to `GroupedLogit` under its name."""

    link: str = setting(choice("logit", "probit"), "The distribution of a member's error.", "logit")
    offset: str | None = setting(COLUMN, "Added to the index.")
    cost: str | None = setting(COLUMN, "The cost of adopting, in money.")
    regime: str | None = setting(COLUMN, "With --cost, each level has a sigma.")


class GroupedJob(SpatialErrors, IndexSettings, PointSettings, RasterSettings, OptionalUnits):
    points: Input = setting(TABLE, "A vector file or a table, a row a point.", required=True)
    counts: Input = setting(TABLE, "A table with a count for each unit.", required=True)
    id: str = setting(COLUMN, _ID, required=True)
    count: str | None = setting(COLUMN, "The table's counts, if there is a choice.")
    table_id: str | None = setting(COLUMN, "The table's id column, if its name differs.")
    proportions: bool = setting(FLAG, "The figures are proportions, 0 to 1.", False)
    formula: str | None = setting(kinds.ANY_TEXT, _FORMULA)
    method: str = setting(
        choice("exact", "averaged"), "averaged is the logit on units' means, to compare.", "exact"
    )


class RoleSettings(Settings, panel="The columns"):
    """Each is passed to `BroadChoiceLogit` under its name."""

    choice: str = setting(COLUMN, "The chosen group, unit or alternative.", required=True)
    group: str | None = setting(COLUMN, "Each alternative's group.")
    alternative_id: str | None = setting(COLUMN, "Each alternative's label.")
    chooser_id: str | None = setting(COLUMN, "Whose each row of a long table is.")
    weights: str | None = setting(COLUMN, "How many choosers a row stands for.")
    market_share: str | None = setting(COLUMN, "Sales, for the comparators.")


class ChoiceResultSettings(Settings, panel="More results"):
    compare: bool = setting(FLAG, "Lay every method side by side.", False)
    price: Sequence[str] = setting(
        repeated(TEXT), "Write willingness to pay in this term. Repeat to add terms up.", ()
    )
    elasticity: Sequence[str] = setting(
        repeated(COLUMN), "Write elasticities to this. Repeat for more.", ()
    )


class BroadChoiceJob(
    ChoiceResultSettings, LikelihoodErrors, RoleSettings, RasterSettings, OptionalUnits
):
    """The alternatives are a table, the pixels of `units`, or the rows of a long `choosers`."""

    choosers: Input = setting(
        TABLE, "A row a chooser or, with --chooser-id, a long table.", required=True
    )
    alternatives: Input | None = setting(TABLE, "A row an alternative. Or --units, for pixels.")
    formula: str = setting(TEXT, "Such as 'price + price:rich'.", required=True)
    method: str = setting(
        choice(*CHOICE_METHODS), f"One of {', '.join(CHOICE_METHODS)}.", "exact", metavar="NAME"
    )

    def check(self) -> None:
        super().check()
        if [self.alternatives, self.chooser_id, self.units].count(None) != 2:
            raise InputError(
                "Say where the alternatives are with one of --alternatives (a table), "
                "--chooser-id (the rows of a long table) and --units (pixels)."
            )
        for_pixels = self.id, *self.of_group(RasterSettings).values()
        if self.units is None and (self.group is None or any(for_pixels)):
            raise InputError(
                "A table of alternatives needs --group, and takes none of --id, --raster, "
                "--categorical, --grid and --mask."
            )
        for_tables = self.compare, self.elasticity, self.method != "exact"
        if self.units is not None and (self.id is None or any(for_tables)):
            raise InputError(
                "--units needs --id, and takes none of --method, --compare and --elasticity."
            )


class CohortJob(ErrorSettings):
    table: Input = setting(TABLE, "Individual records, a row a person.", required=True)
    formula: str = setting(TEXT, "Such as 'smokes ~ income + price'.", required=True)
    cohort: Sequence[str] = setting(
        repeated(COLUMN), "What defines a cohort, such as birth year. Repeatable.", ()
    )
    period: str = setting(COLUMN, "What tells the surveys apart.", required=True)
    min_cell_size: int | None = setting(
        kinds.COUNT, "Leave out cohorts with fewer records in any period."
    )
    age: str | None = setting(COLUMN, "Ages, from which the year of birth defines cohorts.")
    cohort_width: float | None = setting(kinds.NUMBER, "Bin the cohorts, such as by 5 years.")
    period_width: float | None = setting(kinds.NUMBER, "Bin the periods.")
    trim: bool = setting(FLAG, "Keep the periods and cohorts that make the largest panel.", False)
    max_periods: int | None = setting(kinds.COUNT, "Trim, to at most so many periods.")
    method: str = setting(
        choice("within", "minimum_distance"), "How the periods' probits give slopes.", "within"
    )
    weighting: str | None = setting(
        choice("block_diagonal", "optimal"), "For minimum distance. Default: block_diagonal."
    )
    uncorrected: bool = setting(
        FLAG, "Take cohort means at face value: biased, for comparison.", False
    )

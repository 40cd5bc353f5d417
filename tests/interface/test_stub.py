"""`geoagg/api.pyi` shows the settings to type checkers. Run this file as a script to remake it."""

import inspect
import textwrap
from pathlib import Path

import geoagg

STUB = Path(geoagg.__file__).with_name("api.pyi")
RETURNS = {
    "downscale": "Run",
    "validate": "DataFrame",
    "inspect": "dict[str, Any]",
    "predict": "Prediction",
}
HEAD = """\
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
"""


def declaration(name):
    function = getattr(geoagg, name)
    parameters = inspect.signature(function).parameters
    lines = ["job_file: Path | None = None", "/"] if "job_file" in parameters else []
    lines += ["*", *(str(own) for own in parameters.values() if own.kind is own.KEYWORD_ONLY)]
    listed = "".join(f"    {line},\n".replace("'", '"') for line in lines)
    docstring = textwrap.indent(f'"""{function.__doc__}\n"""', "    ")
    return f"def {name}(\n{listed}) -> {RETURNS[name]}:\n{docstring}\n"


def stub():
    return "\n".join([HEAD, *map(declaration, RETURNS)])


def test_the_stub_is_that_of_the_settings():
    assert STUB.read_text(encoding="utf-8") == stub(), "Run this file to remake it"


def test_help_lists_every_keyword_with_its_default():
    parameters = inspect.signature(geoagg.downscale).parameters
    assert (parameters["calibrate"].default, parameters["resolution"].default) == ("smooth", None)
    assert all(f"\n{name}\n" in geoagg.downscale.__doc__ for name in parameters)


if __name__ == "__main__":
    STUB.write_text(stub(), encoding="utf-8")

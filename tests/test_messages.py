"""Messages name keywords in Python and flags in a shell, and their advice can be pasted."""

import ast
import inspect
import pickle
import re
import shlex
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
import typer

import geoagg
from geoagg import InputError
from geoagg.cli.app import app
from geoagg.errors import in_shell, listing, note, option, recording, spoken, warn
from geoagg.jobs.failures import Failures
from geoagg.settings.keywords import by_flag
from tests.commands import command
from tests.statistics.advice import advised

PACKAGE = Path(geoagg.__file__).parent


def flags_in(folder):
    """Each flag in the strings of a folder's modules, with its module. Docstrings are left out."""
    for path in folder.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in set(nodes) - docstrings:
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                for flag in re.findall(r"(?<![\w-])--[a-z][a-z-]*", node.value):
                    yield flag, path.name


def test_every_flag_in_a_message_is_real():
    program = typer.main.get_command(app)
    commands = [program, *program.commands.values()]
    real = {flag for one in commands for parameter in one.params for flag in parameter.opts}
    assert [found for found in flags_in(PACKAGE) if found[0] not in real] == []


def test_the_readers_of_tables_advise_arguments_that_they_have():
    own = inspect.signature(geoagg.read_statistics).parameters
    named = {by_flag()[flag][0] for flag, _ in flags_in(PACKAGE / "statistics")}
    # Where these are not the caller's own, the message says which function takes them.
    assert named - set(own) == {"cap", "share_of", "mask", "season", "harvests"}


@pytest.mark.parametrize(
    ("written", "in_python"),
    [
        ("Set --year 2020.", "Set year=2020."),
        ("Set --year 2020-2021, or --cap.", "Set year=[2020, 2021], or cap=True."),
        ("--start names no class (--raster).", "start= names no class (rasters=)."),
        ("Give a --formula.", "Give formula=."),
        ("Give --values ha or --values too", 'Give values="ha" or values= too'),
        ("Give --classes corn,soy.", 'Give classes=["corn", "soy"].'),
        ("as in --classes corn", 'as in classes=["corn"]'),
        ("--raster NAME=FILE", 'rasters={"NAME": "FILE"}'),
        ("--season second=A,B --harvests N:", 'season={"second": ["A", "B"]}, harvests=N:'),
        ("--harvests 1.5 --crs EPSG:5070.", 'harvests=1.5, crs="EPSG:5070".'),
        ('--where "Season=Whole Year" --where a=b', 'where={"Season": "Whole Year", "a": "b"}'),
        ("--prior 'corn' has 2 bands", 'prior["corn"] has 2 bands'),
        ("The units' ids and --id, the table's", "The units' ids and id=, the table's"),
        ("Use FILE::codes=81,82.", "Use Layer(FILE, codes=[81, 82])."),
        ("FILE::select=level=850, or", 'Layer(FILE, select={"level": ["850"]}), or'),
        ("FILE::decimal=,", 'read_statistics(..., dialect={"decimal": ","})'),
        ("Run geoagg predict --start.", None),
        ("The column '--year' of --year.csv, in a/--year or --year/a", None),
        ("Another program's --frobnicate, and --json.", None),
    ],
)
def test_each_language(written, in_python):
    assert spoken(written) == (in_python or written)
    assert spoken(spoken(written)) == spoken(written)
    with in_shell():
        assert spoken(written) == written


def test_a_job_takes_options_in_its_paths():
    with recording(), recording(silent=True):
        assert spoken("--start needs FILE::band=1.") == "start= needs FILE::band=1."


@pytest.mark.parametrize("name", ["--year", "it's --cap", 'a "b" \\ c', "é=FILE::band=1", "is"])
def test_the_users_own_text_stays(name):
    error = InputError(f"It has {name!r}. Add them up, as in {option('--sum-over', name)}.")
    message = str(InputError(f"In 2020: {error}"))
    assert repr(name) in message
    assert advised(message) == {"sum_over": [name]}


def test_a_listed_name_is_no_flag():
    assert spoken(f"It has {listing(['corn', '--year'])}.") == "It has corn, '--year'."


def test_warnings_notes_and_failures_are_spoken():
    failures = Failures()
    with recording(silent=True) as said:
        warn("Set --cap.")
        note("Set --year 2020.")
    with failures.attempting("zones"):
        raise MemoryError
    assert (said.warnings, said.notes) == (["Set cap=True."], ["Set year=2020."])
    assert "Lower memory=" in next(iter(failures.errors))


def test_threads_speak_as_their_command_does():
    with in_shell(), ThreadPoolExecutor(1) as pool:
        assert str(pool.submit(InputError, "Set --cap.").result()) == "Set --cap."


def test_an_error_from_a_worker_is_spoken_where_it_arrives():
    from distributed.core import clean_exception, error_message

    try:
        try:
            raise InputError("Set --year 2020.")
        except InputError as error:
            raise InputError(f"In Iowa: {error}") from None
    except InputError as error:
        pickled = pickle.dumps(error)
        sent = error_message(error)
    assert str(pickle.loads(pickled)) == "In Iowa: Set year=2020."
    with in_shell():
        assert str(pickle.loads(pickled)) == "In Iowa: Set --year 2020."
        arrived = pickle.loads(sent["exception"].data)
        assert str(clean_exception(arrived)[1]) == "In Iowa: Set --year 2020."


@pytest.fixture
def units(tmp_path, monkeypatch):
    """Two polygons, which are also in units.gpkg, with slope.tif and bare.tif, which has no CRS."""
    monkeypatch.chdir(tmp_path)
    boxes = [shapely.box(x, 0, x + 2000, 2000) for x in (0, 2000)]
    units = gpd.GeoDataFrame({"name": ["North", "South"]}, geometry=boxes, crs=5070)
    units.to_file("units.gpkg")
    layout = {"width": 4, "height": 2, "count": 1, "dtype": "float32"}
    transform = rasterio.Affine(1000, 0, 0, 0, -1000, 2000)
    for name, crs in (("slope.tif", "EPSG:5070"), ("bare.tif", None)):
        with rasterio.open(name, "w", crs=crs, transform=transform, **layout) as file:
            file.write(np.arange(8, dtype="float32").reshape(1, 2, 4))
    return units


@pytest.mark.parametrize(
    "table",
    [
        "name,crop,Farm size,area\nNorth,corn,big,1\nNorth,corn,small,2\nSouth,corn,big,3\n",
        "name,corn\nNorth,1%\nSouth,2%\n",
    ],
)
def test_pasted_advice_works_in_both_languages(units, table):
    Path("crops.csv").write_text(table)
    with pytest.raises(InputError) as refusal:
        geoagg.read_statistics("crops.csv", units, id="name", values="ha")
    keywords = {"values": "ha"} | advised(str(refusal.value))
    assert list(geoagg.read_statistics("crops.csv", units, id="name", **keywords).classes) == [
        "corn"
    ]

    line = "inspect --units units.gpkg --id name --table crops.csv --raster slope.tif --values ha"
    with pytest.raises(InputError) as refusal:
        command(*line.split())
    pasted = re.search(r'(?:as in|Set) (--\S+ (?:"[^"]*"|\w+))', str(refusal.value))[1]
    assert command(*line.split(), *shlex.split(pasted))["classes"] == ["corn"]


def test_pasted_advice_on_a_file_works_in_both_languages(units):
    with pytest.raises(InputError) as refusal:
        geoagg.overlay("bare.tif", units, id="name")
    pasted = re.search(r"Layer\(.*\)", str(refusal.value))[0].replace("4326", "5070")
    layer = eval(pasted, {"Layer": geoagg.Layer, "FILE": "bare.tif"})
    assert geoagg.overlay(layer, units, id="name").sizes["member"] == 8

    line = "overlay --units units.gpkg --id name --out members.zarr --raster"
    with pytest.raises(InputError) as refusal:
        command(*line.split(), "bare.tif")
    pasted = re.search(r"FILE(::\S+)\.", str(refusal.value))[1].replace("4326", "5070")
    assert command(*line.split(), f"bare.tif{pasted}")["members"] == 8

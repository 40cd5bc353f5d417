import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import locket
import pytest

from geoagg import GeoaggError, GeoaggWarning, InputError
from geoagg.io.staging import MANIFEST, check_folder, staged_file, staged_folder, staged_store
from geoagg.io.staging.checks import check_name

FIRST = {"shares_2012.tif": "first", "units.csv": "first", "inputs/layer.tif": "first"}
SECOND = {"shares.tif": "second", "units.csv": "second"}


def run(path, files, overwrite=True, **options):
    with staged_folder(path, overwrite, **options) as folder:
        for name, text in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text)


def content(folder):
    files = (file for file in folder.rglob("*") if file.is_file() and file.name != MANIFEST)
    return {file.relative_to(folder).as_posix(): file.read_text() for file in files}


def test_a_new_or_empty_folder_needs_no_overwrite(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(".", SECOND, overwrite=False)
    assert content(Path()) == SECOND
    run("a/b", FIRST, overwrite=False)
    assert content(tmp_path / "a" / "b") == FIRST
    with pytest.raises(InputError, match="overwrite=True"):
        check_folder("a/b", overwrite=False)


def test_overwriting_drops_stale_outputs_and_keeps_the_users_files(tmp_path):
    run(tmp_path, FIRST)
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "shares_2012.tif.aux.xml").write_text("statistics of the first")
    run(tmp_path, SECOND)
    assert content(tmp_path) == SECOND | {"notes.txt": "mine"}
    assert not (tmp_path / "inputs").exists()


def test_inputs_survive_though_an_earlier_run_wrote_them(tmp_path):
    run(tmp_path, FIRST)
    with pytest.raises(InputError, match=r"own input units\.csv"):
        run(tmp_path, SECOND, inputs=[tmp_path / "units.csv"])
    with pytest.raises(InputError, match=r"own input units\.csv"):
        check_folder(tmp_path, True, inputs=[tmp_path / "units.csv"], outputs=SECOND)
    shutil.rmtree(tmp_path / "geoagg-results")  # kept by the run that learned of it too late
    assert content(tmp_path) == FIRST
    run(tmp_path, SECOND, inputs=[tmp_path / "inputs" / "layer.tif"])
    assert content(tmp_path) == SECOND | {"inputs/layer.tif": "first"}


def test_a_users_file_with_an_outputs_name_is_set_aside(tmp_path):
    (tmp_path / "units.csv").write_text("mine")
    with pytest.warns(GeoaggWarning, match=r"units\.old\.csv"):
        run(tmp_path, SECOND)
    assert content(tmp_path) == SECOND | {"units.old.csv": "mine"}


def test_a_manifest_reaches_nothing_outside_its_folder(tmp_path):
    run(tmp_path / "out", {})
    (tmp_path / "mine").write_text("mine")
    names = ["../mine", str(tmp_path / "mine"), "..", ""]
    (tmp_path / "out" / MANIFEST).write_text(json.dumps({"files": names}))
    run(tmp_path / "out", {})
    assert content(tmp_path) == {"mine": "mine"}


@pytest.mark.parametrize("stage", [staged_file, staged_folder, staged_store])
def test_an_interrupted_run_leaves_nothing(tmp_path, stage):
    with pytest.raises(KeyboardInterrupt), stage(tmp_path / "a" / "b", False):
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_paths_that_cannot_be_written_are_refused(tmp_path):
    (tmp_path / "file").write_text("mine")
    for stage, path, message in [
        (staged_file, tmp_path, "is a folder"),
        (staged_folder, tmp_path / "file", "is a file"),
        (staged_folder, tmp_path / "file" / "out", "not a folder"),
        (staged_store, tmp_path, "not a Zarr store"),
    ]:
        with pytest.raises(InputError, match=message), stage(path, True):
            pass
    assert content(tmp_path) == {"file": "mine"}


def test_two_runs_cannot_share_a_folder(tmp_path):
    with staged_folder(tmp_path, True) as folder:
        (folder / "a").write_text("first")
        with pytest.raises(InputError, match="Another run"):
            run(tmp_path, SECOND)
    assert content(tmp_path) == {"a": "first"}


def test_a_stop_between_any_two_renames_mixes_and_loses_nothing(tmp_path, monkeypatch):
    out, copies, rename = tmp_path / "out", [], Path.replace
    run(out, FIRST)

    def copy_then_rename(source, destination):
        copies.append(shutil.copytree(out, tmp_path / str(len(copies))))
        return rename(source, destination)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copy_then_rename)
        run(out, SECOND)
    assert len(copies) > len(FIRST) + len(SECOND)
    for copy in copies:
        visible = {name: text for name, text in content(copy).items() if name[0] != "."}
        assert visible == FIRST or visible.pop("geoagg-INCOMPLETE.txt")
        assert len(set(visible.values())) <= 1
        check_folder(copy, overwrite=True)
        assert content(copy) == FIRST


def without_locks(monkeypatch, number=errno.ENOLCK):
    def refuse(_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(locket, "_lock_file_non_blocking", refuse)


@pytest.mark.parametrize("can_lock", [True, False])
def test_the_next_run_clears_what_a_killed_one_left(tmp_path, monkeypatch, can_lock):
    if not can_lock:
        without_locks(monkeypatch)
    script = (
        "import os; from geoagg.io.staging import *\n"
        "with staged_folder('out', False) as a, staged_file('map', False) as b:\n"
        "    (a / 'half').write_text('half'); b.write_text('half'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == 9
    assert [path.name[0] for path in tmp_path.iterdir()] == [".", "."]
    run(tmp_path / "out", {"a": "whole"}, overwrite=False)
    with staged_file(tmp_path / "map", False) as draft:
        draft.write_text("whole")
    assert content(tmp_path) == {"out/a": "whole", "map": "whole"}


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_a_disk_without_locks_still_keeps_two_runs_apart(tmp_path, monkeypatch, number):
    without_locks(monkeypatch, number)
    with staged_folder(tmp_path, True) as folder:
        (folder / "a").write_text("first")
        other = [sys.executable, "-c", WITHOUT_LOCKS, tmp_path]
        assert "Another run" in subprocess.run(other, capture_output=True, text=True).stderr
    assert content(tmp_path) == {"a": "first"}


WITHOUT_LOCKS = """
import locket, os, sys
from geoagg.io.staging import check_folder
locket._lock_file_non_blocking = lambda _: os.close(-1)  # an OSError
check_folder(sys.argv[1], True)
"""


def test_sidecars_go_with_their_owner(tmp_path):
    run(tmp_path, {"units.gpkg": "first", "map.tif": "first", "kept.tif": "first"})
    stale = ["units.gpkg-wal", "units.gpkg-shm", "map.tif.ovr", "map.tif.msk", "map.rrd"]
    mine = {"kept.tif.ovr": "mine", "zones.gpkg": "mine", "zones.gpkg-wal": "my edits"}
    for name, text in (dict.fromkeys(stale, "first") | mine).items():
        (tmp_path / name).write_text(text)
    second = {"units.gpkg": "second", "zones.gpkg": "second"}
    with pytest.warns(GeoaggWarning, match=r"zones\.old\.gpkg"):
        run(tmp_path, second, inputs=[tmp_path / "kept.tif"])
    aside = {"zones.old.gpkg": "mine", "zones.old.gpkg-wal": "my edits"}
    assert content(tmp_path) == second | aside | {"kept.tif": "first", "kept.tif.ovr": "mine"}


def test_a_single_file_takes_its_sidecars_along(tmp_path):
    for name in "map.tif", "map.tif.ovr", "map.tif.aux.xml":
        (tmp_path / name).write_text("first")
    with staged_file(tmp_path / "map.tif", True) as draft:
        draft.write_text("second")
        Path(f"{draft}.aux.xml").write_text("second")
    assert content(tmp_path) == {"map.tif": "second", "map.tif.aux.xml": "second"}


def test_an_open_output_is_named_before_the_work(tmp_path, hold_open):
    run(tmp_path, FIRST)
    hold_open("units.csv")
    for stage in staged_folder(tmp_path, True), staged_file(tmp_path / "units.csv", True):
        with pytest.raises(InputError, match=r"units\.csv: it is open in another program"), stage:
            pytest.fail("the work began")
    assert content(tmp_path) == FIRST


def run_while(event, path, overwrite=True):
    with staged_folder(path, overwrite) as folder:
        for name, text in SECOND.items():
            (folder / name).write_text(text)
        event()


@pytest.mark.parametrize("name", ["units.csv", "shares.tif", MANIFEST])
def test_results_that_cannot_be_placed_are_kept_beside_the_earlier_ones(tmp_path, hold_open, name):
    run(tmp_path, FIRST)
    with pytest.raises(GeoaggError) as caught:
        run_while(lambda: hold_open(name), tmp_path)
    assert f"Could not replace {tmp_path / name}" in str(caught.value)
    assert str(caught.value).endswith(f"kept in {tmp_path / 'geoagg-results'}.")
    kept = {f"geoagg-results/{name}": text for name, text in SECOND.items()}
    assert content(tmp_path) == FIRST | kept
    hold_open()
    run(tmp_path, FIRST)
    assert content(tmp_path) == FIRST | kept


def test_results_that_cannot_be_moved_at_all_outlast_the_next_run(tmp_path, hold_open):
    with pytest.raises(GeoaggError, match=r"kept in .*new\.$"):
        run_while(lambda: hold_open("new"), tmp_path / "out")
    with pytest.raises(InputError, match="results are still in"):
        run(tmp_path / "out", FIRST)
    hold_open()
    with pytest.warns(GeoaggWarning, match="now in .*geoagg-results"):
        run(tmp_path / "out", FIRST)
    assert (content(tmp_path / "out"), content(tmp_path / "geoagg-results")) == (FIRST, SECOND)


def test_a_scanner_that_holds_a_file_for_a_moment_is_waited_for(tmp_path, hold_open, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: hold_open())
    run_while(lambda: hold_open("units.csv"), tmp_path)
    assert content(tmp_path) == SECOND


def test_a_folder_that_appears_during_the_run_is_filled(tmp_path):
    def appear():
        (tmp_path / "out").mkdir()
        (tmp_path / "out" / "log.txt").write_text("mine")

    run_while(appear, tmp_path / "out", overwrite=False)
    assert content(tmp_path / "out") == SECOND | {"log.txt": "mine"}
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.parametrize("name", ["~draft", "x" * 250])
def test_odd_names_are_written(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    run(name, SECOND)
    assert content(tmp_path / name) == SECOND


@pytest.mark.parametrize("name", ["aux", r"C:\maps\nul.2017", "what?", 'C:\\my maps"', "12:30"])
def test_names_that_windows_forbids_are_refused_there(monkeypatch, name):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(InputError, match="Windows does not allow"):
        check_folder(name, False)
    for allowed in r"C:\auxiliary\José", r"\\?\C:\maps", r"\\server\!GIS\..\a.b":
        check_name(allowed)


def test_a_path_too_long_for_windows_is_refused_before_the_work(tmp_path, monkeypatch):
    def within_260(path, *arguments, open=os.open, **options):
        if len(str(path)) >= 260:
            raise FileNotFoundError(errno.ENOENT, "No such file or directory", str(path))
        return open(path, *arguments, **options)

    monkeypatch.setattr(os, "open", within_260)
    out = tmp_path / "a" / ("x" * (230 - len(str(tmp_path)))) / "out"
    with pytest.raises(InputError, match="too long"), staged_folder(out, False):
        pytest.fail("the work began")
    assert not list(tmp_path.iterdir())

import errno
import gc
import json
import shutil

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from shapely import box

from geoagg import (
    Grid,
    InputError,
    area_report,
    cache_members,
    from_frame,
    load_members,
    overlay,
    save_members,
)
from geoagg.io.store import columns as member_columns
from geoagg.io.store import layout as member_format
from geoagg.progress import listening
from tests.adapters.inputs import km_units, write


def pixels(folder, seed=0, rewrite=True):
    path = folder / f"rain{seed}.tif"
    if rewrite:
        write(path, np.random.default_rng(seed).random((10, 10), np.float32))
    frame = km_units(box(0.5, 0.5, 6.2, 9), box(6.2, 0, 10, 7.7))
    return overlay({"rain/mm": path, "soil": path}, frame, categorical=["soil"], tile=4)


@pytest.fixture
def disk(monkeypatch):
    """Counts the tiles written, and is full after `room` of them."""
    state, write_tile = {"room": np.inf, "written": 0}, member_format._write_tile

    def write_if_room(*arguments):
        if state["written"] >= state["room"]:
            raise OSError(errno.ENOSPC, "No space left on device")
        state["written"] += 1
        return write_tile(*arguments)

    monkeypatch.setattr(member_format, "_write_tile", write_if_room)
    with dask.config.set(scheduler="synchronous"):
        yield state


@pytest.mark.parametrize("longest", [4, 2**18])
def test_pixels_round_trip_with_their_chunks_and_grid(tmp_path, monkeypatch, longest):
    monkeypatch.setattr(member_columns, "_LONGEST_CHUNK", longest)
    ds = pixels(tmp_path)
    save_members(ds, tmp_path / "store")
    loaded = load_members(tmp_path / "store")
    xr.testing.assert_identical(loaded, ds)
    assert (loaded.chunksizes, loaded.dtypes) == (ds.chunksizes, ds.dtypes)
    assert Grid.of(loaded) == Grid.of(ds)


@pytest.fixture
def table():
    frame = {
        "county": ["01", "NA", "01"],
        "year": [2020, 2020, 2021],
        "soil": ["Löss", None, ""],
        "size": pd.Categorical([3, 1, 3], [3, 1]),
        "sown": pd.to_datetime(["2020-04-01", None, "2021-05-02"]),
        "wet": [True, False, True],
    }
    return from_frame(pd.DataFrame(frame), ["county", "year"])


def test_text_dates_and_multiindex_units_round_trip(tmp_path, table):
    save_members(table, tmp_path / "store")
    xr.testing.assert_identical(load_members(tmp_path / "store").compute(), table)


def test_zarr_itself_reads_the_store(tmp_path, table):
    save_members(table, tmp_path / "store")
    root = zarr.open_group(tmp_path / "store", mode="r")
    plan = root.attrs["geoagg_members"]
    arrays = {v["name"]: root[f"{plan['token']}/{n}"] for n, v in enumerate(plan["variables"])}
    assert arrays["unit"][:3].tolist() == [0, 2, 1]
    assert json.loads(arrays["soil"][:1][0]) == "Löss"


def test_an_interrupted_save_is_refused_and_then_resumed(tmp_path, disk):
    disk["room"] = 4
    with pytest.raises(InputError, match="No space left"):
        save_members(pixels(tmp_path), tmp_path / "store")
    for name in ("store", "store.partial"):
        with pytest.raises(InputError, match="incomplete"):
            load_members(tmp_path / name)
    disk["room"] = np.inf
    ds = pixels(tmp_path, rewrite=False)
    save_members(ds, tmp_path / "store")
    assert disk["written"] == len(ds.chunksizes["member"])
    xr.testing.assert_identical(load_members(tmp_path / "store"), ds)


def test_tiles_of_changed_inputs_are_never_mixed(tmp_path, disk):
    disk["room"] = 4
    with pytest.raises(InputError):
        save_members(pixels(tmp_path), tmp_path / "store")
    disk["room"] = np.inf
    write(tmp_path / "rain0.tif", np.ones((10, 10), np.float32))
    save_members(pixels(tmp_path, rewrite=False), tmp_path / "store")
    assert (load_members(tmp_path / "store")["soil"] == 1).all()


def test_a_failed_save_leaves_the_earlier_store_whole(tmp_path, disk):
    first, second, path = pixels(tmp_path), pixels(tmp_path, 1), tmp_path / "store"
    save_members(first, path)
    with pytest.raises(InputError, match="already exists"):
        save_members(second, path)
    disk["room"] = disk["written"] + 2
    with pytest.raises(InputError, match="No space left"):
        save_members(second, path, overwrite=True)
    earlier = load_members(path)
    xr.testing.assert_identical(earlier, first)

    disk["room"] = np.inf
    save_members(second, path, overwrite=True)
    xr.testing.assert_identical(load_members(path), second)
    assert [found.name for found in tmp_path.glob("store*")] == ["store"]
    with pytest.raises(InputError, match="replaced after it was loaded"):
        earlier.compute()


def test_a_store_caught_between_two_renames_is_put_back(tmp_path, table):
    save_members(table, tmp_path / "store")
    (tmp_path / "store").rename(tmp_path / "store.replaced")
    assert load_members(tmp_path / "store").sizes == table.sizes


@pytest.mark.parametrize("name", ["store", "store.partial"])
def test_other_folders_are_never_deleted(tmp_path, table, name):
    (tmp_path / name).mkdir()
    (tmp_path / name / "thesis.tex").touch()
    with pytest.raises(InputError, match="not a member store"):
        save_members(table, tmp_path / "store", overwrite=True)
    assert (tmp_path / name / "thesis.tex").exists()


@pytest.mark.parametrize(
    "damage", [lambda f: f.unlink(), lambda f: f.write_bytes(f.read_bytes()[:20])]
)
def test_a_lost_or_cut_chunk_is_an_error(tmp_path, damage):
    save_members(pixels(tmp_path), tmp_path / "store")
    damage(next(tmp_path.glob("store/*/1/c/2")))
    with pytest.raises(InputError, match="damaged"):
        load_members(tmp_path / "store").compute()


def test_a_later_format_is_refused(tmp_path, table, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(member_format, "FORMAT", 2)
        save_members(table, tmp_path / "store")
    with pytest.raises(InputError, match="format 2"):
        load_members(tmp_path / "store")


@pytest.mark.parametrize(("memory", "stores"), [(None, 0), ("1MB", 0), (100, 1)])
def test_a_cache_needs_no_raster_and_cleans_up(tmp_path, memory, stores):
    ds, steps = pixels(tmp_path), []
    expected = ds.compute()
    with listening(lambda *step: steps.append(step)):
        cached = cache_members(ds, memory=memory, folder=tmp_path)
    assert steps[-1] == ("Working through the tiles", 8, 8)
    (tmp_path / "rain0.tif").unlink()
    doubled = cached["soil"].copy(deep=True) * 2
    del cached
    gc.collect()
    assert len(list(tmp_path.iterdir())) == stores
    xr.testing.assert_equal(doubled, expected["soil"] * 2)
    del doubled
    gc.collect()
    assert list(tmp_path.iterdir()) == []


def test_a_cache_on_disk_gives_back_every_kind_of_column(tmp_path):
    random, size = np.random.default_rng(0), 900
    runs = np.repeat([5, 2, 7], size // 3)
    columns = {
        "unit": runs.astype(np.int32) % 3,
        "area": np.where(runs == 2, -0.0, runs / 3),
        "gaps": np.where(runs == 2, np.nan, runs).astype(np.float32),
        "rising": (runs - 6) * 2**40 + np.arange(size),
        "unsigned": (np.arange(size) % 200).astype(np.uint32),
        "bytes": np.arange(size).astype(np.uint8),
        "flag": runs > 4,
        "noise": random.random(size),
        "text": np.array(["a", None, 3], object)[runs % 3],
        "date": np.datetime64("2020-01-01", "s") + runs,
    }
    variables = {name: ("member", values) for name, values in columns.items()}
    ds = xr.Dataset(variables, {"unit_id": list("abc")}).chunk(member=(500, 0, 1, 399))
    cached = cache_members(ds, memory=0, folder=tmp_path)
    for name, values in columns.items():
        np.testing.assert_array_equal(cached[name].values, values, strict=True)
    assert max(file.stat().st_size for file in tmp_path.glob("*/3-*")) < 500
    next(tmp_path.glob("*/7-0")).write_bytes(b"")
    with pytest.raises(InputError, match="cannot be read"):
        cached.compute()


@pytest.mark.parametrize("memory", ["plenty", -1])
def test_a_budget_must_be_a_size(table, memory):
    with pytest.raises(InputError, match="memory cannot be"):
        cache_members(table, memory=memory)


def test_workers_in_other_processes_and_folders_give_the_same_members(tmp_path, monkeypatch):
    from distributed import Client, futures_of

    expected = pixels(tmp_path).compute()
    with Client(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ):
        monkeypatch.chdir(tmp_path)
        ds = pixels(tmp_path.relative_to(tmp_path), rewrite=False)
        held = cache_members(ds)
        assert futures_of(held["area"].data)
        for cached in (held, cache_members(held, memory=0, folder="spill")):
            xr.testing.assert_identical(cached.compute(), expected)
            pd.testing.assert_frame_equal(area_report(cached), area_report(expected))


def test_a_scratch_store_of_a_killed_run_is_cleared_and_a_live_one_is_not(tmp_path):
    ds, scratch = pixels(tmp_path), tmp_path / "scratch"
    live = cache_members(ds, memory=0, folder=scratch)
    (folder,) = scratch.iterdir()
    killed = shutil.copytree(folder, scratch / "geoagg-members-killed")
    elsewhere = shutil.copytree(folder, scratch / "geoagg-members-elsewhere")
    (elsewhere / "owner").write_text(json.dumps({"machine": "another", "process": 1}))
    cache_members(ds, memory=0, folder=scratch)
    assert (killed.exists(), elsewhere.exists()) == (False, True)
    np.testing.assert_array_equal(live["area"], ds["area"])


def test_a_finished_store_that_could_not_be_placed_is_not_computed_again(tmp_path, disk, hold_open):
    ds = pixels(tmp_path)
    hold_open("m.zarr")
    with pytest.raises(InputError, match="carry on"):
        save_members(ds, tmp_path / "m.zarr")
    hold_open()
    disk["room"] = 0
    save_members(ds, tmp_path / "m.zarr")
    np.testing.assert_array_equal(load_members(tmp_path / "m.zarr")["area"], ds["area"])

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from geoagg.errors import recording
from geoagg.jobs.downscale import rehearsal
from geoagg.kernels.compile import awaits_caching
from geoagg.kernels.gridding import add_members


def test_a_kernel_awaits_caching_until_it_has_an_index_newer_than_its_source(tmp_path):
    stats, index = SimpleNamespace(cache_path=tmp_path), tmp_path / "gridding.add_members-1.nbi"
    kernel = SimpleNamespace(stats=stats, py_func=add_members.py_func, __name__="add_members")
    assert awaits_caching(kernel)
    index.touch()
    assert not awaits_caching(kernel)
    os.utime(index, (0, 0))
    assert awaits_caching(kernel)
    stats.cache_path = None
    assert not awaits_caching(kernel)


@pytest.mark.parametrize("model", ["linear", "blend"])
def test_a_rehearsal_comes_as_far_as_the_last_kernel(model):
    with recording(silent=True):
        rehearsal.rehearse(model)
    assert add_members.signatures
    assert not awaits_caching(add_members)


def sleeper(monkeypatch, code):
    process = subprocess.Popen([sys.executable, "-S", "-c", code])
    monkeypatch.setattr(rehearsal, "_start", lambda _: process)
    return process


def test_a_run_that_fails_ends_its_rehearsal(monkeypatch):
    process = sleeper(monkeypatch, "import time; time.sleep(60)")
    with pytest.raises(KeyboardInterrupt), rehearsal.rehearsing("linear"):
        raise KeyboardInterrupt
    assert process.returncode not in (None, 0)


def test_a_run_waits_for_its_rehearsal_and_outlives_its_failure(monkeypatch):
    process = sleeper(monkeypatch, "import time; time.sleep(0.1); raise SystemExit(3)")
    with rehearsal.rehearsing("linear"):
        pass
    assert process.returncode == 3


def test_a_rehearsal_ends_when_the_pipe_from_its_run_closes(monkeypatch):
    """The system closes the pipe of a run that is killed."""
    monkeypatch.setattr(rehearsal, "thread_count", lambda: 2)
    monkeypatch.setattr(rehearsal, "awaits_caching", lambda _: True)
    process = rehearsal._start("blend")
    try:
        process.stdin.close()
        assert process.wait(60) == rehearsal._ORPHANED
    finally:
        process.kill()

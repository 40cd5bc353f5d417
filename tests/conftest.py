import errno
import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every full collection searches all the imported libraries


@pytest.fixture
def hold_open(monkeypatch):
    """Call it with files' names, and they cannot be renamed or replaced, as on Windows if open."""
    held, rename = set(), os.replace

    def refusing(source, destination):
        if held & {Path(source).name, Path(destination).name}:
            reason = "The process cannot access the file"
            raise PermissionError(errno.EACCES, reason, str(source), None, str(destination))
        rename(source, destination)

    def hold(*names):
        held.clear()
        held.update(names)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr("geoagg.io.staging.disk._PAUSES", [0])
    return hold


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data that docs/benchmarks.md describes. It is not part of the project."""
    folder = Path(os.environ.get("GEOAGG_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set GEOAGG_DATA to the folder of real data")
    return folder

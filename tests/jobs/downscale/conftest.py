import pytest


@pytest.fixture
def without_report(monkeypatch):
    """Drawing the page is most of a small run's time. Runs that a module shares still have one."""
    monkeypatch.setattr("geoagg.jobs.downscale.write.write_report", lambda record, path: None)

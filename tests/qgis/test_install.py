import runpy
import sys
from unittest.mock import Mock

import pytest

from geoagg import InputError
from geoagg.qgis.forms import forms
from geoagg.qgis.install import install

SETTINGS = b"[UI]\r\nstate=@ByteArray(\\0\xff%)\r\n\r\n[PythonPlugins]\r\nprocessing=true\r\n"


@pytest.mark.parametrize(
    ("platform", "data", "folder"),
    [
        ("linux", ".local/share", "QGIS"),
        ("win32", "Roaming", "QGIS"),
        ("darwin", "Library/Application Support", "qgis.org"),
    ],
)
def test_the_plugin_is_switched_on_in_the_profile_that_qgis_opens(
    tmp_path, monkeypatch, platform, data, folder
):
    monkeypatch.setattr("pathlib.Path.home", lambda: tmp_path)
    monkeypatch.setenv("APPDATA", str(tmp_path / "Roaming"))
    monkeypatch.delenv("XDG_DATA_HOME", raising=False)
    monkeypatch.setattr(sys, "platform", platform)
    profiles = tmp_path / data / "QGIS" / "QGIS3" / "profiles"
    (ini := profiles / "work" / folder / "QGIS3.ini").parent.mkdir(parents=True)
    ini.write_bytes(SETTINGS + b"geoagg_tools=false\r\n")
    (profiles / "profiles.ini").write_text("[core]\ndefaultProfile=work\n")
    assert install() == install("work") == profiles / "work/python/plugins/geoagg_tools"
    assert ini.read_bytes() == SETTINGS.replace(b"processing", b"geoagg_tools=true\r\nprocessing")
    with pytest.raises(InputError, match=r"no profile 'wrok'.* has work"):
        install("wrok")


def test_geoagg_starts_in_its_own_environment_whatever_qgis_sets(tmp_path, monkeypatch):
    process = runpy.run_path(install(str(tmp_path)) / "process.py")
    monkeypatch.setenv("PYTHONHOME", str(tmp_path / "qgis"))
    assert [form["command"] for form in process["read_forms"]()] == [f["command"] for f in forms()]
    with pytest.raises(process["CommandError"], match=r"^--labels and --label go together"):
        process["run"](
            ["downscale", *(f"--{key}=a" for key in ("units", "id", "table", "out", "labels"))],
            Mock(isCanceled=lambda: False),
        )

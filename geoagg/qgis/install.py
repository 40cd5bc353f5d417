"""Put the plugin in a QGIS profile, switch it on, and tell it how to start this geoagg."""

import json
import os
import re
import sys
from pathlib import Path

import geoagg
from geoagg.errors import InputError, listing
from geoagg.io.staging import staged_file, staged_folder
from geoagg.qgis.plugin.process import OWN_VARIABLES
from geoagg.settings.sources import expanded

PLUGIN = "geoagg_tools"
_METADATA = f"""[general]
name=geoagg
description=Downscale statistics by county to maps by pixel
about=Processing tools that run the geoagg command. To update them, run: geoagg install-qgis
version={geoagg.__version__}
qgisMinimumVersion=3.22
hasProcessingProvider=yes
"""


def install(profile: str | None = None) -> Path:
    """Install in a profile, given by name or folder, and return the plugin's folder."""
    home = _profile_folder(profile)
    environment = {name: value for name, value in os.environ.items() if OWN_VARIABLES.match(name)}
    launch = {"python": sys.executable, "environment": environment}
    plugin = home / "python" / "plugins" / PLUGIN
    with staged_folder(plugin, overwrite=True) as draft:
        for file in Path(__file__).with_name("plugin").glob("*.py"):
            (draft / file.name).write_bytes(file.read_bytes())
        (draft / "metadata.txt").write_text(_METADATA, encoding="utf-8")
        (draft / "launch.json").write_text(json.dumps(launch, indent=2), encoding="utf-8")
    _switch_on(home / ("qgis.org" if sys.platform == "darwin" else "QGIS") / "QGIS3.ini")
    return plugin


def _profile_folder(profile: str | None) -> Path:
    """The folder of the QGIS profile that is given by name or path, or of the default one."""
    profiles = _data_folder() / "QGIS" / "QGIS3" / "profiles"
    if profile is None:
        stated = re.search(
            r"^defaultProfile=(.+?)\s*$", _read_text(profiles / "profiles.ini"), re.M
        )
        return profiles / (stated[1] if stated and (profiles / stated[1]).is_dir() else "default")
    for folder in (profiles / profile, expanded(profile)):
        if folder.is_dir():
            return folder
    known = listing(folder.name for folder in profiles.glob("*") if folder.is_dir()) or "none"
    raise InputError(
        f"QGIS has no profile {profile!r}. In {profiles} it has {known}. Give one of those, or the "
        "folder that Settings > User Profiles > Open Active Profile Folder shows."
    )


def _data_folder() -> Path:
    """The system's folder for applications' data, under which QGIS keeps its profiles."""
    if sys.platform == "win32":
        return Path(os.environ["APPDATA"])
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Application Support"
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share")


def _switch_on(settings: Path) -> None:
    """Enable the plugin in QGIS's settings file.

    Only one line is edited: configparser would not give back all that Qt writes.
    """
    text = _read_text(settings)
    end = "\r\n" if "\r\n" in text else "\n"
    text = re.sub(rf"^{PLUGIN}=.*\n?", "", text, flags=re.M)
    section = f"[PythonPlugins]{end}"
    if section not in text:
        text += end + section
    text = text.replace(section, f"{section}{PLUGIN}=true{end}", 1)
    with staged_file(settings, overwrite=True) as draft:
        draft.touch(0o600)  # it may hold the passwords of databases
        draft.write_bytes(text.encode(errors="surrogateescape"))


def _read_text(file: Path) -> str:
    return file.read_bytes().decode(errors="surrogateescape") if file.exists() else ""

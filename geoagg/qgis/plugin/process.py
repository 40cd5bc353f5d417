"""geoagg as a process of its own, in the environment from which the plugin was installed."""

from __future__ import annotations

import json
import os
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

# QGIS points these at its own Python, GDAL and PROJ, which are not geoagg's.
OWN_VARIABLES = re.compile(
    r"(PATH|PYTHON\w+|PROJ_(LIB|DATA)|GDAL_(DATA|DRIVER_PATH)|GEOTIFF_CSV|(DY)?LD_LIBRARY_PATH)$"
)
_SPEECH = {"PYTHONIOENCODING": "utf-8", "GEOAGG_PROGRESS": "1", "TTY_COMPATIBLE": "0"}
_REINSTALL = "Where geoagg is installed, run 'geoagg install-qgis' again."


class CommandError(Exception):
    """What geoagg said as it failed."""


def read_forms() -> list[dict[str, Any]]:
    """Ask geoagg for its tools' forms."""
    with _start(["geoagg.qgis.forms"]) as process:
        forms, said = process.communicate()
    if process.returncode:
        raise CommandError(f"geoagg does not start: {said.strip()} {_REINSTALL}")
    return json.loads(forms)


def run(arguments: list[str], feedback: Any) -> dict[str, Any] | None:
    """Run a command, and return its summary; or None if it was cancelled."""
    with _start(["geoagg", *arguments, "--json"]) as process, ThreadPoolExecutor(2) as readers:
        assert process.stdout
        assert process.stderr
        summary = readers.submit(process.stdout.read)
        rest = readers.submit(_relay, process.stderr, feedback)
        while process.poll() is None and not feedback.isCanceled():
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.1)
        was_cancelled = process.poll() is None
        if was_cancelled:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(20)  # for it to tidy up
            process.kill()
    if process.returncode == 0:
        return json.loads(summary.result())
    if was_cancelled:
        return None
    raise CommandError(rest.result() or f"geoagg ended with status {process.returncode}.")


def _relay(lines: IO[str], feedback: Any) -> str:
    """Show progress, notes and warnings as they come, and return the error."""
    error: list[str] = []
    stage = None
    for line in (line.rstrip("\n") for line in lines):
        if step := re.fullmatch(r"Progress: (\d+)/(\d+) (.*)", line):
            if step[3] != stage:
                stage = step[3]
                feedback.setProgressText(stage)
            feedback.setProgress(100 * int(step[1]) / int(step[2]) if int(step[2]) else 0)
        elif error or line.startswith(("Error: ", "Traceback ", "Usage: ")):
            error.append(line)
        elif line.startswith("Warning: "):
            feedback.pushWarning(line)
        else:
            feedback.pushInfo(line)
    return "\n".join(error).removeprefix("Error: ")


def _start(arguments: list[str]) -> subprocess.Popen[str]:
    """Start ``python -m`` with these arguments, in geoagg's own environment."""
    launch = json.loads(Path(__file__).with_name("launch.json").read_bytes())
    inherited = {name: value for name, value in os.environ.items() if not OWN_VARIABLES.match(name)}
    try:
        return subprocess.Popen(
            [launch["python"], "-P", "-m", *arguments],
            env=inherited | launch["environment"] | _SPEECH,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise CommandError(f"Cannot start {launch['python']}: {error}. {_REINSTALL}") from None

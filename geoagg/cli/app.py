"""The commands. Each takes the settings that its parameters' types declare."""

import gc
import io
import os
import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

import geoagg
from geoagg.cli import catalog
from geoagg.cli.command import as_command
from geoagg.cli.display import say
from geoagg.cli.help import Command, Group
from geoagg.errors import OUT_OF_MEMORY, GeoaggError, InputError
from geoagg.settings import table
from geoagg.settings.table import Destination, OptionalDestination

Summary = dict[str, Any]

app = typer.Typer(cls=Group, no_args_is_help=True, pretty_exceptions_enable=False)
app.add_typer(catalog.app, name="catalog")


def main() -> None:
    """What the user can mend gets one message. A traceback means a fault in geoagg."""
    _tidy_up_when_stopped()
    for stream in (sys.stdout, sys.stderr):  # redirected on Windows, they take only a code page
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")  # some network disks cannot lock
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")  # or its idle threads spin for 0.1 s
    try:
        app(windows_expand_args=False)  # or --out "run[1]" would mean the folder run1
    except (GeoaggError, OSError) as error:
        say("Error", str(error))
        sys.exit(1)
    except MemoryError:
        say("Error", OUT_OF_MEMORY)
        sys.exit(1)
    finally:
        gc.freeze()  # or Python searches every object for garbage as it exits


def _tidy_up_when_stopped() -> None:
    """Exit as from an error when killed, when the terminal closes, or at Ctrl+Break."""
    known = (getattr(signal, name, None) for name in ("SIGTERM", "SIGHUP", "SIGBREAK"))
    stops = [stop for stop in known if stop and signal.getsignal(stop) != signal.SIG_IGN]  # nohup

    def leave(number: int, _: object) -> None:
        for stop in stops:  # a closing terminal signals twice
            signal.signal(stop, signal.SIG_IGN)
        sys.exit(128 + number)

    for stop in stops:
        signal.signal(stop, leave)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"geoagg {geoagg.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Turn statistics by county and covariates by pixel into maps. Try: geoagg demo --out demo"""


@as_command(app)
def demo(to: Destination) -> Summary:
    """Map simulated crops in real counties, with no input and no network."""
    from geoagg.jobs.downscale.run import run_demo

    return run_demo(to).summary


@as_command(app)
def downscale(job: table.DownscaleJob, to: Destination) -> Summary:
    """Turn statistics by unit into a map of shares that adds up to them."""
    return geoagg.downscale(**vars(job), **vars(to)).summary


@as_command(app)
def run(
    job: Annotated[Path, typer.Argument(help="A job file, such as a run's job.toml.")],
    to: OptionalDestination,
) -> Summary:
    """Repeat a run of downscale from its job file."""
    from geoagg.jobs.downscale.job_file import read_job

    if to.out is None and "out" not in read_job(job):
        raise InputError("There is nowhere to write. Give --out.")
    return geoagg.downscale(job, **vars(to)).summary


@as_command(app)
def inspect(job: table.DownscaleJob, to: OptionalDestination) -> Summary:
    """Check the inputs and folder of downscale, and say how large its run would be."""
    from geoagg.jobs.downscale.run import inspect_job

    return inspect_job(job, to)


@as_command(app)
def validate(job: table.ValidationJob) -> Summary:
    """Score the models and their baselines, against a reference or by merging units."""
    from geoagg.jobs.downscale.summary import records

    scores = geoagg.validate(**vars(job)).reset_index()
    return {"scored": job.scored, "validation": records(scores)}


@as_command(app)
def predict(job: table.PredictJob, to: Destination) -> Summary:
    """Apply a saved model to the same or other rasters, without calibration."""
    from geoagg.jobs.predict import run_predict

    return run_predict(job, to).summary


@as_command(app)
def overlay(job: table.OverlayJob, to: Destination) -> Summary:
    """Save a member dataset as a Zarr store, for many fits. If interrupted, repeat to resume."""
    from geoagg.jobs.layers import run_overlay

    return run_overlay(job, to)


@as_command(app)
def grouped(job: table.GroupedJob, to: Destination) -> Summary:
    """Fit each point's probability to counts that are known only by unit, and map it."""
    from geoagg.jobs.grouped import run_grouped

    return run_grouped(job, to)


@as_command(app)
def broad_choice(job: table.BroadChoiceJob, to: Destination) -> Summary:
    """Fit a logit to choices that are known only by group, such as a car's model or a county."""
    from geoagg.jobs.broad_choice import run_broad_choice

    return run_broad_choice(job, to)


@as_command(app)
def cohort(job: table.CohortJob, to: Destination) -> Summary:
    """Fit a probit with individual effects to repeated cross-sections."""
    from geoagg.jobs.cohort import run_cohort

    return run_cohort(job, to)


@app.command(cls=Command)
def install_qgis(
    profile: Annotated[
        str | None,
        typer.Option(metavar="NAME|DIR", help="A QGIS profile. Default: the one that it opens."),
    ] = None,
) -> None:
    """Add geoagg's tools to QGIS's Processing Toolbox."""
    from geoagg.qgis.install import install

    typer.echo(f"Installed in {install(profile)}. Restart QGIS, and open the Processing Toolbox.")

"""Whole runs of `geoagg downscale`, from start-up to report: time, and memory at its peak.

Beside each stands the time that GDAL takes merely to read the layers and to write the map as a COG.
The corn is real, and needs `--data`; the other inputs are simulated. A first run starts with no
compiled kernels. `--beside` times the spatial model of another installation on the same files.
`--in-python` adds a run with no folder, which is then shown as in a notebook, and written.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import rasterio
import rasterio.shutil
from landscape import write_inputs

SIMULATED = {  # cells a side, units, layers, classes
    "classes": (1_500, 1_000, 8, 30),
    "10-million": (3_163, 3_000, 4, 1),
    "100-million": (10_000, 3_000, 4, 1),
    "many-units": (3_163, 30_000, 4, 1),
    "small": (600, 100, 4, 1),
}
CASES = ["corn", "first-run", *SIMULATED]
IN_PYTHON = """
import json, pathlib, geoagg
layers = sorted(pathlib.Path().glob("layer*.tif"))
run = geoagg.downscale(units="units.gpkg", table="shares.csv", values="share", rasters=layers)
run._repr_html_()
print(json.dumps(run.write("map", overwrite=True).summary))
"""


def simulated(folder, case):
    """The options of a run, and its layers."""
    layers = write_inputs(folder, *SIMULATED[case])
    options = ["--units", folder / "units.gpkg", "--id", "id", "--table", folder / "shares.csv"]
    return [*options, "--values", "share", *(f"--raster={path}" for path in layers)], layers


def corn(data):
    layers = [data / f"{name}.tif" for name in ("terrain", "climate", "soil_water", "soil_texture")]
    options = ["--units", data / "counties.gpkg", "--id", "GEOID", "--year", "2012"]
    options += ["--table", data / "nass_corn.csv", "--categorical", layers[-1]]
    return [*options, *(f"--raster={path}" for path in layers[:-1])], layers


def downscale(python, options, folder, is_first):
    """Seconds and peak MiB of the command, in a process of its own."""
    command = [python, "-m", "geoagg", "downscale", *options, "--out=map", "--overwrite", "--json"]
    if IN_PYTHON in options:
        command = [python, "-c", IN_PYTHON]
    empty = tempfile.mkdtemp(dir=folder)
    caches = {"NUMBA_CACHE_DIR": empty, "MPLCONFIGDIR": empty} if is_first else {}
    started = time.perf_counter()
    with (folder / "summary.json").open("w") as summary:
        streams = {"stdout": summary, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(command, cwd=folder, env=os.environ | caches, **streams)
        usage = os.wait4(process.pid, 0)[2]
    seconds = time.perf_counter() - started
    assert json.loads((folder / "summary.json").read_text())["largest_relative_error"] < 1e-6
    return seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def read_and_write(layers, folder):
    started = time.perf_counter()
    with rasterio.Env(GDAL_NUM_THREADS="ALL_CPUS", GDAL_CACHEMAX=2**26):
        for path in layers:
            with rasterio.open(path) as layer:
                for top in range(0, layer.height, 1024):
                    layer.read(window=((top, min(top + 1024, layer.height)), (0, layer.width)))
        options = {"compress": "deflate", "level": 1, "predictor": "yes", "resampling": "average"}
        rasterio.shutil.copy(folder / "map/shares.tif", folder / "copy.tif", "COG", **options)
    return time.perf_counter() - started


def measure(case, runs, data, repeats):
    """A row for each run, with the median of its repeats, which take turns with the others'."""
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        options, layers = simulated(folder, case) if case in SIMULATED else corn(data / "us")
        for _ in range(repeats):
            for run, (python, model) in runs.items():
                costs = downscale(python, [*options, *model], folder, case == "first-run")
                rows.append((case, run, *costs))
            floor = read_and_write(layers, folder)
    table = pd.DataFrame(rows, columns=["case", "run", "seconds", "peak MiB"])
    table = table.groupby(["case", "run"], sort=False).agg({"seconds": "median", "peak MiB": "max"})
    table["read and write s"], table["over that"] = floor, table["seconds"] / floor
    if "beside" in runs:
        table["faster than beside"] = table.loc[(case, "beside"), "seconds"] / table["seconds"]
    return table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES[:-1])
    parser.add_argument("--data", type=lambda path: Path(path).resolve())
    parser.add_argument("--beside", metavar="PYTHON", type=lambda path: Path(path).absolute())
    parser.add_argument("--in-python", action="store_true", help="for the simulated cases")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--quick", action="store_const", dest="cases", const=["small"])
    given = parser.parse_args()
    spatial = ["--model", "spatial"]
    runs = {"beside": (given.beside, spatial)} if given.beside else {}
    runs |= {"default": (sys.executable, []), "spatial": (sys.executable, spatial)}
    runs |= {"in Python": (sys.executable, [IN_PYTHON])} if given.in_python else {}
    cases = [case for case in given.cases if case in SIMULATED or given.data]
    for case in ["small", *["corn"] * ("corn" in cases)]:
        measure(case, runs, given.data, 1)  # compiles the kernels
    for case in cases:
        print(measure(case, runs, given.data, given.repeats).round(2).to_string(), flush=True)


if __name__ == "__main__":
    main()

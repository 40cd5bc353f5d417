"""The report's size and resolution, for 100 million pixels and for 30 classes.

The inputs are simulated. Every cell has noise of its own, so the maps compress badly.
"""

import argparse
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from landscape import write_inputs

import geoagg


def measure(folder, side, n_units, n_classes):
    layers = write_inputs(folder, side, n_units)
    corn = pd.read_csv(folder / "shares.csv", index_col="id")
    parts = np.random.default_rng(0).dirichlet(np.linspace(1, 8, n_classes), n_units)
    table = pd.DataFrame(corn.to_numpy() * parts, corn.index).add_prefix("crop")
    geoagg.downscale(
        units=folder / "units.gpkg",
        id="id",
        table=table.reset_index(),
        values="share",
        rasters=layers,
        model="linear",
        calibrate="unit",
        out=folder / "map",
    )
    page = (folder / "map" / "report.html").read_bytes()
    block = re.search(r"each block of (\d+)", page.decode())
    row = {"million pixels": side**2 / 1e6, "units": n_units, "classes": n_classes}
    return row | {"MB": len(page) / 1e6, "cells a side in a block": int(block[1]) if block else 1}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    cases = [(10_000, 3_000, 1), (1_000, 3_000, 30)]
    rows = []
    for case in [(300, 100, 3)] if parser.parse_args().quick else cases:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(measure(Path(folder), *case))
    print(pd.DataFrame(rows).round(1).to_string(index=False))


if __name__ == "__main__":
    main()

"""How right the maps are inside the units, on real land whose true shares are known.

Skill is 1 - MSE(map) / MSE(each place given its unit's share). By default this scores the file that
`geoagg.downscale` writes. `--others` adds the other models, `--tobler` that peer, and `--constants`
chooses the blend's constants afresh without each data set.
"""

import argparse
import importlib
import itertools
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import rasterio.warp
from real_cases import cases

import geoagg
from geoagg.jobs.downscale.inputs import Inputs
from geoagg.jobs.downscale.prepare import prepare
from geoagg.jobs.downscale.stages import first_stage
from geoagg.jobs.downscale.validate import model_maps
from geoagg.models.blend import model as blend_model
from geoagg.models.blend import weights as blend_weights
from geoagg.settings.table import DownscaleJob, ModelSettings


class Scorer:
    """A case's members and figures. The truth is read only to score finished maps."""

    def __init__(self, case):
        self.case = case
        inputs = Inputs.read(DownscaleJob.of(case.settings))
        self.stage = first_stage(inputs, prepare(inputs))
        self.ds = self.stage.whole.ds
        self.shares = self.stage.whole.figures.table
        self.uniform = case.uniform(self.ds, self.shares)

    def map_of(self, model, method="smooth"):
        return model_maps(self.stage, model, ModelSettings(calibrate=method))[None]

    def calibrate(self, fit):
        return geoagg.calibrate(fit, self.ds, self.shares, pools=self.stage.whole.figures.pools)

    def skill(self, raster):
        return self.case.truth.skill(raster, self.uniform)

    def of_model(self, model, method="smooth"):
        return self.skill(geoagg.to_raster(self.map_of(model, method).shares))

    def of_default(self):
        with tempfile.TemporaryDirectory() as out:
            geoagg.downscale(**self.case.settings, out=out)
            with rasterio.open(Path(out) / "shares.tif") as written:
                return self.skill(written.read())


def compare(case, options):
    scorer = Scorer(case)
    scores = {"smoothing": scorer.of_model("smoothing")}
    if options.tobler and case.id in ("GEOID", "AGS"):
        scores["tobler"] = scorer.skill(pycnophylactic(scorer))
    if options.others:
        scores["published recipe"] = scorer.of_model("linear", "ratio")
        scores |= {model: scorer.of_model(model) for model in ("averaged", "linear", "spatial")}
    scores["default"] = scorer.of_default()
    by_class = pd.DataFrame({k: v[0] for k, v in scores.items()}, list(scorer.shares))
    print(by_class.round(3).T.to_string(), end="\n\n", flush=True)
    least = (by_class["default"] - by_class["smoothing"]).min()
    return {name: score[1] for name, score in scores.items()} | {"least gain of a class": least}


def by_constants(case):
    """The skill of blends with each ridge, pair of smoothing parameters, and cap on evidence."""
    scorer, scores = Scorer(case), {}
    menu = {str(value): value for value in (0.2, 1.0, 5.0, 100.0)}
    for ridge in (0.5, 2.0):
        spy = mock.Mock(return_value=np.full(1 + len(menu), 1 / (1 + len(menu))))
        with mock.patch.multiple(blend_model, _SMOOTHING=menu, _RIDGE=ridge, stacking_weights=spy):
            fit = geoagg.Blend(None, scorer.ds, scorer.shares).fit()
        maps = [scorer.calibrate(each).shares for each in fit.components.values()]
        rasters = np.array([geoagg.to_raster(shares) for shares in maps])
        for pair, cap in itertools.product(itertools.combinations(range(1, 5), 2), (0, 20, 80)):
            errors = [[each[i] for i in (0, *pair)] for each in spy.call_args.args[0]]
            with mock.patch.object(blend_weights, "_MOST_EVIDENCE", cap):
                mean = np.tensordot(blend_weights.stacking_weights(errors), rasters[[0, *pair]], 1)
            smoothing = " and ".join(list(menu)[i - 1] for i in pair)
            scores[f"ridge {ridge}, λ {smoothing}, cap {cap}"] = scorer.skill(mean)[1]
    return scores


def chosen_without_each(all_cases):
    """Constants that are best on the other data sets, each of which counts once, in ratio."""
    table = pd.DataFrame({name: by_constants(case) for name, case in all_cases.items()})
    data_set = {name: case.folder.name for name, case in all_cases.items()}
    relative = (table / table.mean()).T.groupby(data_set).mean()
    best = {name: relative.drop(data_set[name]).mean().idxmax() for name in table}
    return {
        name: {"constants": row, "skill": table.loc[row, name]}
        | dict(table[name].agg(["min", "max"]))
        for name, row in best.items()
    }


def run_tobler(units, size):
    """tobler has no limit on its sweeps, and does not settle in Texas. Here it stops at 200."""
    module, sweeps = importlib.import_module("tobler.pycno.pycno"), itertools.count(1)
    with mock.patch.multiple(
        module,
        absolute=lambda change: np.abs(change) * (next(sweeps) < 200),
        masked_where=lambda condition, _: SimpleNamespace(mask=condition),  # the same, uncopied
    ):
        return module.pycno(units, "cells", size, verbose=False)


def pycnophylactic(scorer):
    """tobler's surface for each class, at its default settings, averaged onto the truth's grid.

    Its time grows as units × cells, and the whole US would take hours. So it runs a state at a
    time, with the units that border on it.
    """
    ds, case = scorer.ds, scorer.case
    grid, cell, ids = geoagg.Grid.of(ds), ds["cell"].values, ds.indexes["unit_id"]
    units = gpd.read_file(case.settings["units"]).set_index(case.id).loc[ids].to_crs(grid.crs)
    size = min(grid.transform.a, -grid.transform.e)
    cells = scorer.shares.reindex(ids).fillna(0).mul(units.area / size**2, axis=0)
    state = ids.str[:2].to_numpy()
    options = {"src_crs": grid.crs, "dst_crs": grid.crs, "dst_transform": grid.transform}
    options |= {"src_nodata": np.nan, "resampling": rasterio.enums.Resampling.average}
    mapped = scorer.map_of("uniform").shares.compute()
    for code in np.unique(state):
        near = np.unique(units.sindex.query(units.geometry[state == code], "intersects")[1])
        inside = (state == code)[ds["unit"].values] & (ds["area"].values > 0)
        for k, name in enumerate(cells):
            part = units.assign(cells=cells[name]).iloc[near]
            values, transform, _ = run_tobler(part, size)
            surface = np.full(grid.shape, np.nan)
            rasterio.warp.reproject(values, surface, src_transform=transform, **options)
            found = surface.ravel()[cell]
            mapped[inside & np.isfinite(found), k] = found[inside & np.isfinite(found)]
    return geoagg.to_raster(mapped)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds a folder for each country")
    parser.add_argument("--only", default="", help="the cases with this in their names")
    for flag in ("--others", "--tobler", "--constants"):
        parser.add_argument(flag, action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    chosen = {name: case for name, case in cases(options.data).items() if options.only in name}
    if options.constants:
        rows = chosen_without_each(chosen)
    else:
        rows = {name: compare(case, options) for name, case in chosen.items()}
    print(pd.DataFrame.from_dict(rows, orient="index").round(3).to_string())


if __name__ == "__main__":
    main()

"""The skill that labelled points add. Each is drawn at random from the true shares of a cell."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from real_cases import cases
from skill import Scorer

import geoagg
from geoagg.jobs.downscale.labels import LabelledCells

COUNTS = 500, 2_000, 8_000, 25_000


def curve(case):
    """Skill by the number of points: in all classes, and in the first alone."""
    scorer, random, truth = Scorer(case), np.random.default_rng(0), case.truth.shares
    names = np.array([*scorer.shares, "other"])
    cells = random.choice(np.flatnonzero(np.isfinite(truth).all(0)), max(COUNTS), replace=False)
    labels = names[(random.random(len(cells)) > truth[:, cells].cumsum(0)).sum(0)]
    surveys = {count: LabelledCells(cells[:count], labels[:count]) for count in COUNTS}
    surveys["shuffled"] = LabelledCells(cells, random.permutation(labels))
    plain = scorer.calibrate(geoagg.Blend(None, scorer.ds, scorer.shares).fit())

    def skill(mapped):
        by_class, whole = scorer.skill(geoagg.to_raster(mapped.shares))
        return {"all": whole, names[0]: by_class[0]}

    scores = {0: skill(plain)}
    for name, survey in surveys.items():
        scores[name] = skill(scorer.calibrate(survey.improve(plain, scorer.ds)))
    return pd.DataFrame(scores)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds a folder for each country")
    warnings.simplefilter("ignore")
    for name, case in cases(parser.parse_args().data).items():
        if not case.finer:
            print(name, curve(case).round(3), sep="\n", flush=True)


if __name__ == "__main__":
    main()

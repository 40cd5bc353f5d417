"""Modes, models and gaps in the figures, drawn together on simulated land.

Each draw is refused by the plan, or else meets every figure and stays near the truth where figures
are missing. GEOAGG_DRAWS sets how many draws to make.
"""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

import geoagg
from tests.change import write
from tests.landscape import CLASSES, Landscape, raster

pytestmark = pytest.mark.filterwarnings("ignore::geoagg.GeoaggWarning")

# The most by which a class's total over the units that lack its figure may miss the truth.
FACTOR = 1.5
FACTOR_FROM_NEIGHBOURS = 4  # with no other year or earlier map, when one figure may be all there is
GROWTH = {2001: 1.0, 2002: 0.9, 2003: 1.05}
SIDE = 6
GAPS = "scattered", "a year", "all but a few", "a few in every year", "rows", "all", "combined"


@dataclass
class Draw:
    across: int
    years: list
    room: str
    start: bool
    model: str
    calibrate: str
    gaps: str
    random: np.random.Generator

    @classmethod
    def of(cls, seed):
        random = np.random.default_rng(seed)

        def one_of(*options):
            return options[random.integers(len(options))]

        return cls(
            across=one_of(3, 5, 6),
            years=list(GROWTH)[: one_of(1, 2, 2, 3)],
            room=one_of(
                "land", "land", "seasons", "seasons", "harvests", "counts", "exposure", "production"
            ),
            start=one_of(False, True),
            model=one_of("linear", "linear", "spatial", "spatial", "blend"),
            calibrate=one_of("smooth", "smooth", "unit"),
            gaps=one_of(*GAPS),
            random=random,
        )

    def hide(self, truth):
        """The table that is published. It lacks some figures of corn, or some whole rows."""
        year = truth.index.get_level_values("year")
        in_one_year = year == self.random.choice(self.years)
        few = self.random.choice(truth.index.unique("GEOID"), self.random.integers(1, 4), False)
        is_one_of_few = truth.index.get_level_values("GEOID").isin(few)
        by_chance = (self.random.random(len(truth)) < 0.4) & ~is_one_of_few
        if self.gaps == "rows":
            return truth[~by_chance]
        if self.gaps == "combined" and len(self.years) > 1:
            both = truth.sum(axis=1).where(in_one_year)
            return truth.mask(np.c_[in_one_year, in_one_year]).assign(both=both)
        is_hidden = {
            "combined": by_chance,
            "scattered": by_chance,
            "a year": in_one_year,
            "all but a few": in_one_year & ~is_one_of_few,
            "a few in every year": ~is_one_of_few,
            "all": np.ones(len(truth), bool),
        }[self.gaps]
        return truth.assign(corn=truth["corn"].mask(is_hidden))


def by_unit(land, cells):
    """A table by unit and class, of the sums of (class, row, column) values."""
    return land.unit_means(np.nan_to_num(cells)) * SIDE**2


@pytest.mark.parametrize("seed", range(int(os.environ.get("GEOAGG_DRAWS", "20"))))
def test_a_draw_is_refused_or_meets_its_figures_and_fills_its_gaps(seed, tmp_path, record_property):
    draw = Draw.of(seed)
    land = Landscape.simulate(seed, draw.across, SIDE)
    cells = 100 * land.truth * np.reshape([draw.random.choice([0.05, 0.9]), 0.9], (2, 1, 1))
    wet = land.layers["wet"].to_numpy()
    job = {"values": "ha", "rasters": {k: land.layers[k] for k in ("slope", "wet")}}
    job |= {"model": draw.model, "calibrate": draw.calibrate, "unreported": "predict"}
    if draw.start:
        job["start"] = write(tmp_path / "earlier.tif", 0.95 * cells / 100, CLASSES)

    def over_years(values):
        tables = {year: GROWTH[year] * by_unit(land, values) for year in draw.years}
        return pd.concat(tables, names=["year"])

    if draw.room == "production":
        job["table"] = over_years(cells).reset_index()
        cells = cells * 5 * np.exp(0.2 * wet)
    truth = over_years(cells)
    published = draw.hide(truth)
    table = published.fillna("(D)").reset_index()
    job["production" if draw.room == "production" else "table"] = table
    if "both" in published:
        job["combined"] = {"both": CLASSES}
        if draw.room == "production":
            job["table"]["both"] = "(D)"
    job |= {
        "seasons": {"season": {"second": ["corn"]}},
        "harvests": {"harvests": 2},
        "counts": {"values": "count"},
        "exposure": {"values": "count", "exposure": raster(np.exp(0.5 * wet))},
    }.get(draw.room, {})

    job |= {"units": land.units, "id": "GEOID", "year": draw.years}

    if draw.start and draw.room in ("harvests", "counts", "exposure"):
        with pytest.raises(geoagg.InputError, match="start= follows each piece") as refusal:
            geoagg.downscale(**job)
        assert refusal.traceback[-1].path.name == "plan.py"
        return
    made = geoagg.downscale(**job)
    made = made.production or made
    has_earlier = draw.start and draw.room != "production"
    is_unknown = published["corn"].isna().all() and not has_earlier
    assert made.fit.classes == (["soy"] if is_unknown else CLASSES), draw

    for year, mapped in zip(draw.years, made.maps.values(), strict=True):
        density = geoagg.to_raster(mapped.shares).reindex({"class": CLASSES}).to_numpy()
        found = by_unit(land, 100 * density)[made.fit.classes]
        figures = published.loc[year].reindex_like(found)
        assert found.where(figures.notna()).to_numpy() == pytest.approx(
            figures.to_numpy(), rel=1e-5, nan_ok=True
        ), draw
        if "both" in published and published.loc[year, "both"].notna().all():
            assert list(found.sum(axis=1)) == pytest.approx(list(published.loc[year, "both"])), draw
        for name in made.fit.classes:
            if (is_missing := figures[name].isna()).any():
                ratio = found[name][is_missing].sum() / truth.loc[year][name][is_missing].sum()
                elsewhere = published[name].drop(year).dropna().index.unique("GEOID")
                is_known_otherwise = (
                    has_earlier or is_missing[is_missing].index.isin(elsewhere).all()
                )
                factor = FACTOR if is_known_otherwise else FACTOR_FROM_NEIGHBOURS
                record_property(f"within {factor}", float(max(ratio, 1 / ratio)))
                assert 1 / factor < ratio < factor, draw

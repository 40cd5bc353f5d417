"""A weighted mean of spatial fits that go wrong in different ways.

All maximise the objective of `spatial.likelihood`, with other terms and penalties:

    spatial    `SpatialLogit` itself: splines, pairs and categories, with penalties by REML
    local      straight lines, which cannot overshoot between the units' means, and λ = 0.2
    regional   straight lines and λ = 5, so the layers must explain the contrasts between regions

For a clustered crop REML takes λ near zero, and the many units with a trace of it then count as
much as the few that grow it. Under a fixed λ, a unit counts about in proportion to its share.

Each is calibrated alone, and a mean of calibrated maps is calibrated. See Breiman (1996), Stacked
regressions, for weights that are chosen from predictions of held-out data.
"""

from dataclasses import replace
from functools import partial

import pandas as pd

from geoagg.estimation.basis import Basis
from geoagg.estimation.chunks import serial_blas
from geoagg.models.blend.results import BlendResults
from geoagg.models.blend.weights import stacking_weights
from geoagg.models.spatial.model import Fits, SpatialLogit, report_faults
from geoagg.models.spatial.search import Candidate, ClassSearch

_SMOOTHING = {"local": 0.2, "regional": 5.0}
_RIDGE = 0.5


class Blend(SpatialLogit):
    """The model to use for a map: the mean of three spatial fits, weighted by the figures.

    Parameters
    ----------
    formula
        None for a penalised spline of every layer. With a formula, all three have its terms.
    ds
        A member dataset.
    shares
        A row a unit id and a column a class. NaN is unknown, not zero.
    pools
        Figures that were published for several units or classes together.
    weights
        By unit id. Without them, a unit weighs as the root of its area.
    offset
        A variable to add to every class's index, or a dict of class to variable.

    Examples
    --------
    >>> import geoagg
    >>> ds = geoagg.overlay("climate.tif", "counties.gpkg")
    >>> counties = geoagg.read_units("counties.gpkg", "GEOID")
    >>> statistics = geoagg.read_statistics("crops.csv", counties, id="GEOID", values="acres")
    >>> shares = statistics.to_shares(geoagg.area_report(ds)["mapped_area"])
    >>> fit = geoagg.Blend(None, ds, shares.table).fit()
    >>> fit.predict(ds).dims
    ('member', 'class')
    """

    @serial_blas
    def fit(
        self, *, members_per_unit: int | None = None, seed: int = 0, max_iterations: int = 200
    ) -> BlendResults:
        """Fit each component on one seeded sample of each unit's members.

        Parameters
        ----------
        members_per_unit
            The size of each unit's sample. The default is 16 to 1,000.
        seed
            Picks the sample.
        max_iterations
            The most steps that the optimiser may take.
        """
        sample = self._sample(members_per_unit, seed)
        design = self._design_for(sample)
        sampled = self._sampled(sample, design)
        first = sampled.fit_each(lambda _, search: search.by_reml(), max_iterations)
        fits = [first]
        components = {"spatial": self._joined(sampled, first)}
        if isinstance(design, Basis) and not design.is_straight:
            sampled = self._sampled(sample, design.straightened())
        for name, smoothing in _SMOOTHING.items() if design.variables else ():
            fits.append(sampled.fit_each(partial(_by_ridge, first, smoothing), max_iterations))
            components[name] = self._joined(sampled, fits[-1])

        held_out = {k: [by_class[k].held_out for by_class in fits] for k in first}
        weights = pd.Series(stacking_weights(list(held_out.values())), list(components))
        gains = {
            k: replace(each[0], errors=weights.to_numpy() @ [one.errors for one in each]).gain
            for k, each in held_out.items()
        }
        results = BlendResults._of(components, weights, self._by_class(gains))
        report_faults(results)
        return results


def _by_ridge(first: Fits, smoothing: float, k: int, search: ClassSearch) -> Candidate:
    return search.by_ridge(smoothing, _RIDGE, first[k])

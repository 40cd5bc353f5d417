"""Fit a logit in each domain."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import dask
import xarray as xr

from geoagg.estimation.blocks import memory_budget
from geoagg.members import Keep, as_it_is
from geoagg.models.domains.domain import Domain, Figures
from geoagg.models.shares.inputs import check_size
from geoagg.models.shares.results import ShareResults

# How far the ceiling of counts lies above their highest rate. The logit differs from a log link by
# the inverse.
LINEAR_HEADROOM = 1e8
SPATIAL_HEADROOM = 1e4


def fit_domains(
    ds: xr.Dataset,
    figures: Figures,
    domains: Sequence[Domain],
    fit_logit: Callable[[xr.Dataset, Figures], ShareResults],
    *,
    offsets: Mapping[str, str],
    headroom: float,
    keep: Keep = as_it_is,
) -> dict[Domain, ShareResults]:
    """Each domain, once it has learned from the figures, with the logit of its cut members.

    `offsets` names the variable of each class that has one. Only its own domain sees that.
    """
    totals = replace(figures, flows=None)  # flows are learned from and met, but not fitted to
    logits = {}
    # Every domain's fit is kept, so they share the memory.
    with dask.config.set({"geoagg.memory": memory_budget() // len(domains)}):
        for planned in domains:
            learned = planned.learn(ds, figures, headroom)
            domain = learned.suited_to(ds, totals)
            foreign = set(offsets.values()) - {offsets.get(name) for name in domain.classes}
            members = domain.cut(ds.drop_vars(foreign), keep).members
            logits[learned] = fit_logit(members, domain.figures(totals, ds))
            check_size(len(figures.table.columns), len(logits[learned].predictor.design.terms))
    return logits

"""Make a model's map add up to the published figures."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr

from geoagg.errors import InputError, check_choice
from geoagg.estimation.chunks import serial_blas
from geoagg.estimation.observations import Pool, as_table, holds_counts
from geoagg.io.store.members import keep_members
from geoagg.maps.logit_calibration import calibrate_logit
from geoagg.maps.map import DomainMap, Map
from geoagg.maps.shared_pools import with_pools_shared_out
from geoagg.members import check_members
from geoagg.models.domains.domain import Figures
from geoagg.models.fit import Fit
from geoagg.models.quantity import SHARE
from geoagg.models.shares.results import ShareResults
from geoagg.settings.table import CALIBRATIONS


def calibrate(
    fit: Fit | ShareResults,
    ds: xr.Dataset,
    shares: pd.DataFrame,
    *,
    method: str = "smooth",
    pools: Sequence[Pool] = (),
) -> Map:
    """Adjust a fit's predictions on `ds` until each unit has its published `shares`.

    A blend's components are each adjusted alone, and the map is their weighted mean.

    Parameters
    ----------
    fit
        A fit of shares or counts.
    ds
        The member dataset to map, with the fit's layers.
    shares
        A row a unit id and a column a class. NaN is unknown, not zero.
    method
        "unit" adds one offset to the index of each unit and class. "smooth" does so with no
        steps at borders. "ratio" multiplies shares, which may then exceed 1. "none" leaves them.
    pools
        Figures for several units or classes together, which the map meets too. Classes and
        units with no figure at all keep the model's prediction.

    Returns
    -------
    Map
        The map, with its `shares` by member and its sums by unit.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> plots = pd.DataFrame({"county": list("AABBCCDD"), "slope": [0, 2, 1, 3, 4, 6, 5, 9]})
    >>> ds = geoagg.from_frame(plots)
    >>> shares = pd.DataFrame({"corn": [0.6, 0.5, 0.3, 0.1]}, index=list("ABCD"))
    >>> fit = geoagg.FractionalLogit("slope", ds, shares).fit()
    >>> mapped = geoagg.calibrate(fit, ds, shares, method="unit")

    The two plots of county A have its share of 0.6 between them:

    >>> mapped.shares.values[:2, 0].round(2)
    array([0.7, 0.5])
    """
    check_choice("method", method, CALIBRATIONS)
    if not isinstance(fit, Fit | ShareResults):
        raise InputError("calibrate takes the fit of a Blend, SpatialLogit or FractionalLogit.")
    check_members(ds)
    if holds_counts(shares) and Fit.of(fit).quantity is SHARE:
        raise InputError(
            "The table holds counts, but the model was fitted to shares. Fit it to these."
        )
    table = as_table(shares)
    if not pools and table.isna().to_numpy().all():
        raise InputError("shares holds no figure for any unit of the dataset.")
    return calibrated(fit, ds, Figures(table, tuple(pools)), method)


@serial_blas
def calibrated(given: Fit | ShareResults, ds: xr.Dataset, figures: Figures, method: str) -> Map:
    """The fit's map, with each domain calibrated alone. One with no figure keeps its prediction."""
    fit = Fit.of(given)
    variables = [name for name in fit.predictor.variables if name in ds]
    apart = with_pools_shared_out(figures, fit, ds)
    maps = []
    for fitted, logit in fit.logits.items():
        domain = fitted.suited_to(ds, apart)
        cut = domain.cut(ds, keep_members)
        own = domain.figures(apart, ds, variables)
        try:
            maps.append(DomainMap(domain, cut, calibrate_logit(logit, cut.members, own, method)))
        except InputError as error:
            raise InputError(f"{error}{domain.advice}") from None
    return Map(given, ds, figures, maps)

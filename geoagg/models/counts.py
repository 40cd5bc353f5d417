"""A model of shares that was given counts, and so fits each class alone with a log link."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import xarray as xr

from geoagg.estimation.observations import Pool, as_table
from geoagg.members import EXPOSURE, OTHER, check_members
from geoagg.models.domains.domain import Figures
from geoagg.models.domains.fitting import LINEAR_HEADROOM, SPATIAL_HEADROOM, fit_domains
from geoagg.models.domains.room import rooms_of_counts
from geoagg.models.fit import Fit
from geoagg.models.fractional.model import FractionalLogit
from geoagg.models.quantity import COUNT
from geoagg.models.shares.inputs import Offset, offsets_by_class
from geoagg.models.shares.results import ShareResults


class CountModel:
    """It takes the arguments of `model`. A variable called `exposure` is the counts' exposure."""

    def __init__(
        self,
        model: Any,
        formula: str | None,
        ds: xr.Dataset,
        shares: pd.DataFrame,
        *,
        pools: Sequence[Pool] = (),
        weights: pd.Series | None = None,
        offset: Offset = None,
    ) -> None:
        check_members(ds)
        exposures = [name for name in ds.variables if str(name).partition(":")[0] == EXPOSURE]
        self._ds = ds.set_coords(exposures)
        self._figures = Figures(as_table(shares), tuple(pools))
        self._classes = list(self._figures.table)
        self._rooms = rooms_of_counts(self._classes, EXPOSURE if exposures else None)
        names = offsets_by_class(offset, [OTHER, *self._classes], ds)
        self._offsets = {k: name for k, name in zip(self._classes, names, strict=False) if name}
        self._formula = formula
        self._weights = weights
        is_linear = issubclass(model, FractionalLogit)
        self._model = COUNT.linear_model if is_linear else model
        self._headroom = LINEAR_HEADROOM if is_linear else SPATIAL_HEADROOM

    def fit(self, *args: Any, **options: Any) -> Fit:
        """Fit each class, with the arguments of the model's own `fit`."""

        def fit_logit(members: xr.Dataset, own: Figures) -> ShareResults:
            offset = {k: name for k, name in self._offsets.items() if k in own.table}
            data: Any = self._formula, members, own.table
            model = self._model(*data, pools=own.pools, weights=self._weights, offset=offset)
            return model.fit(*args, **options)

        logits = fit_domains(
            self._ds,
            self._figures,
            self._rooms,
            fit_logit,
            offsets=self._offsets,
            headroom=self._headroom,
        )
        return Fit(COUNT, logits, self._classes, self._offsets)

"""A calibrated map in any mode: each domain's map, carried back to the members and joined."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import listing
from geoagg.estimation.labels import locate
from geoagg.grid.neighbours import in_same_place
from geoagg.maps.logit_map import LogitMap, by_class
from geoagg.maps.rasters import ERRORS, exposure_of, rates_of
from geoagg.maps.unit_means import sum_by_unit
from geoagg.members import (
    CLOSED,
    IN_SEASON,
    M2_PER_HECTARE,
    NEAR,
    START,
    by_unit,
    side_by_side,
    with_prefix,
)
from geoagg.models.domains.domain import Cut, Domain, Figures
from geoagg.models.fit import Fit, by_season
from geoagg.models.quantity import COUNT
from geoagg.models.shares.results import ShareResults


@dataclass(frozen=True, eq=False)
class DomainMap:
    """A logit's calibrated map, and the cut members that it lies on."""

    domain: Domain
    cut: Cut
    logit: LogitMap


class Map:
    """A calibrated map of shares or of counts. `units` sums it by unit.

    With seasons or several harvests, shares are of the land, and may sum to more than 1.

    Attributes
    ----------
    shares
        The map, as a lazy (member, class) array. For counts, it is the count on a hectare.
    units
        The observed, fitted and mapped figures of each unit and class.
    counts, exposure, rates
        Of a map of counts: each member's count, its exposure, and the one over the other.
    gain, loss, flows
        Of a map made from an earlier one: what each member gains and loses of each class, and the
        areas that pass between classes.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> plots = pd.DataFrame({"county": list("AABBCCDD"), "slope": [0, 2, 1, 3, 4, 6, 5, 9]})
    >>> ds = geoagg.from_frame(plots)
    >>> shares = pd.DataFrame({"corn": [0.6, 0.5, 0.3, 0.1]}, index=list("ABCD"))
    >>> fit = geoagg.FractionalLogit("slope", ds, shares).fit()
    >>> mapped = geoagg.calibrate(fit, ds, shares, method="unit")
    >>> mapped.shares.values[:2, 0].round(2)
    array([0.7, 0.5])

    On steeper land, the same plots would have less corn:

    >>> mapped.predict(ds.assign(slope=ds["slope"] + 1)).values[:2, 0].round(2)
    array([0.6, 0.4])
    """

    def __init__(
        self, fit: Fit | ShareResults, ds: xr.Dataset, figures: Figures, maps: Sequence[DomainMap]
    ) -> None:
        self.fit = fit
        self.method = maps[0].logit.method
        self._fit = Fit.of(fit)
        self._quantity = self._fit.quantity
        self._ds = ds
        self._figures = figures
        self._maps = tuple(maps)

    def __repr__(self) -> str:
        return (
            f"<Map of the {self._quantity.plural} of {listing(self.fit.classes)}: "
            f"{self._ds.sizes['member']:,} members in {self._ds.sizes['unit_id']:,} units, "
            f"calibration {self.method!r}>"
        )

    @cached_property
    def shares(self) -> xr.DataArray:
        """Each member's share of each class, for `write_geotiff` or `to_raster`.

        In a map of counts it is the count on a hectare.
        """
        return self._joined(each.cut.back(each.logit.shares) for each in self._maps)

    @property
    def counts(self) -> xr.DataArray:
        """Each member's count of each class. `write_geotiff` and `to_raster` sum them by cell."""
        self._need_counts("counts")
        return self._values

    @cached_property
    def exposure(self) -> xr.DataArray:
        """Each member's exposure for each class of counts, or else its hectares."""
        self._need_counts("exposure")
        return exposure_of(self._fit, self._ds)

    @cached_property
    def rates(self) -> xr.DataArray:
        """A raster of each cell's count over its exposure. It is NaN where there is none."""
        return rates_of(self.counts, self.exposure)

    @property
    def gain(self) -> xr.DataArray:
        """The share of each member that came into each class. NaN if the earlier map lacks it."""
        return self._joined(change["gain"] for change in self._changes)

    @property
    def loss(self) -> xr.DataArray:
        """The share of each member that left each class. NaN if the earlier map lacks it."""
        return self._joined(change["loss"] for change in self._changes)

    @property
    def flows(self) -> pd.Series:
        """Hectares by unit, earlier class and new class, for every class that a unit held."""
        if self._flows is None:
            raise AttributeError("This map did not begin from an earlier one, so it has no flows.")
        hectares = self._flows["hectares"]
        return hectares[hectares.groupby(level=hectares.index.names[:-1]).transform("sum") > 0]

    @cached_property
    def units(self) -> pd.DataFrame:
        """A row for each unit and class: the unit's size, and its share or count at each step."""
        ids = self._ds.indexes["unit_id"]
        pairs = zip(self._fit.logits, self._maps, strict=True)
        tables = pd.concat([self._by_unit(*pair) for pair in pairs], axis=1)
        columns = {name: tables[name][self.fit.classes].to_numpy() for name, _ in tables}
        area = columns["area"]
        land = np.where(area > 0, area, np.nan)
        densities = {
            "observed": self._published() * (land / land),
            "fitted": columns["fitted"] / land,
            "mapped": columns["mapped"] / land,
        }
        quantity = self._quantity
        table = {name: columns[name] for name in quantity.unit_sizes}
        table |= {quantity.column(k): quantity.of_units(v, area) for k, v in densities.items()}
        index = by_class(ids.rename("unit") if ids.nlevels == 1 else ids, self.fit.classes)
        return pd.DataFrame({name: values.ravel() for name, values in table.items()}, index)

    def predict(self, ds: xr.Dataset) -> xr.DataArray:
        """The shares or counts under other layers, with each unit's calibration kept as it is.

        Parameters
        ----------
        ds
            The map's member dataset, with other values in its layers.
        """
        densities = [cut.back(each.logit.predict(cut.members)) for each, cut in self._cuts_of(ds)]
        return self._quantity.of_members(side_by_side(densities, ds, self.fit.classes))

    def uncertainty(self, alpha: float = 0.1) -> xr.Dataset:
        """`std_error`, `lower` and `upper` for each member's expected value, given the totals.

        After an earlier map, they are means over a member's origins, as if those erred together.

        Parameters
        ----------
        alpha
            The intervals' level is 1 - alpha.
        """
        intervals = [(each.cut, each.logit.uncertainty(alpha)) for each in self._maps]
        errors = {}
        for name in ERRORS:
            density = self._joined(cut.back(own[name]) for cut, own in intervals)
            if name == "upper":  # each of a member's pieces could have taken the whole figure
                density = density.copy(deep=False, data=density.variable.clip(max=self._most).data)
            errors[name] = self._quantity.of_members(density, name)
        return xr.Dataset(errors)

    def totals(self, by: str, ds: xr.Dataset | None = None, *, alpha: float = 0.1) -> pd.DataFrame:
        """The hectares or count of each class for each value of the variable `by`, with intervals.

        `std_error`, `lower` and `upper` are for the expected total. `predictive_lower` and
        `predictive_upper` are for what is really there.

        Parameters
        ----------
        by
            The name of a variable of `ds`, such as a layer of class codes.
        ds
            The map's own dataset by default, or another with the same units and grid.
        alpha
            The intervals' level is 1 - alpha.
        """
        cuts = [(each, each.cut) for each in self._maps] if ds is None else self._cuts_of(ds)
        table = pd.concat(each.logit.totals(by, cut.members, alpha) for each, cut in cuts)
        labels = table.index.unique(0).sort_values()
        table = table.reindex(by_class(labels, self.fit.classes), fill_value=0)
        return table.rename(columns={"hectares": self._quantity.total})

    def scenario(self, changed: xr.Dataset, *, alpha: float = 0.1) -> pd.DataFrame:
        """The change in each class's hectares or count if the layers were those of `changed`.

        Parameters
        ----------
        changed
            The map's member dataset, with other values in its layers.
        alpha
            The intervals' level is 1 - alpha.
        """
        tables = (each.logit.scenario(cut.members, alpha) for each, cut in self._cuts_of(changed))
        return pd.concat(tables).loc[self.fit.classes]

    def plot(self, name: str | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw a class's map, and return the matplotlib axes.

        Parameters
        ----------
        name
            The class. The default is the first.
        ax
            The matplotlib axes to draw on. The default is new ones.
        **options
            Passed on to matplotlib's `imshow`.
        """
        from geoagg.maps.plot import plot_shares

        return plot_shares(self._values, name, ax=ax, **options)

    def rasters(self) -> dict[str, xr.DataArray]:
        """Internal: the lazy rasters that are worth a file, by name, with the map's own first."""
        names = dict.fromkeys(name for domain in self._fit.logits for name in domain.rasters)
        return {self._quantity.plural: self._values} | {name: getattr(self, name) for name in names}

    def tables(self) -> dict[str, pd.DataFrame]:
        """Internal: the tables that are worth a file, by name, besides `units`."""
        if self._flows is None:
            return {}
        flows = self._flows[(self._flows > 0).any(axis=1)].reset_index()
        flows.insert(0, "unit", flows.pop("unit"))
        return {"flows": flows}

    @cached_property
    def _values(self) -> xr.DataArray:
        """The members' shares or counts."""
        return self._quantity.of_members(self.shares)

    @property
    def _most(self) -> xr.Variable:
        """Each member's densities if it held all of its unit's own figures, or else infinity."""
        area = self.units["area"].to_numpy().reshape(self._ds.sizes["unit_id"], -1)
        amounts = np.nan_to_num(self._published() * area, nan=np.inf)
        by_member = xr.Variable.concat([by_unit(self._ds, column) for column in amounts.T], "class")
        return (by_member / self._ds["area"].variable.clip(1e-300)).transpose()

    @cached_property
    def _changes(self) -> list[dict[str, xr.DataArray]]:
        return [each.domain.change(each.cut, each.logit.shares) for each in self._maps]

    @cached_property
    def _flows(self) -> pd.DataFrame | None:
        tables = {
            each.domain.name: each.domain.flow_table(each.cut, each.logit.shares, self._figures)
            for each in self._maps
        }
        return by_season(tables)

    def _need_counts(self, name: str) -> None:
        if self._quantity.name != COUNT.name:
            raise AttributeError(f"Only a map of counts has {name}. This one has shares.")

    def _joined(self, densities: Iterable[xr.DataArray]) -> xr.DataArray:
        """One prediction on the map's members, from one for each domain."""
        return side_by_side(list(densities), self._ds, self.fit.classes)

    def _cuts_of(self, ds: xr.Dataset) -> list[tuple[DomainMap, Cut]]:
        """Each domain's cut of other members, which take any earlier map from the map's own."""
        earlier = with_prefix(self._ds, START, NEAR, CLOSED, IN_SEASON)
        if lacking := [name for name in earlier if name not in ds.coords]:
            found = in_same_place(self._ds, lacking, ds)
            ds = ds.assign_coords({name: values.fillna(0) for name, values in found.items()})
        return [(each, each.domain.cut(ds)) for each in self._maps]

    def _published(self) -> NDArray:
        """The (unit, class) densities of the units' own figures, or NaN."""
        table = self._figures.table[self.fit.classes]
        units = locate(table.index, self._ds.indexes["unit_id"], "shares")
        published = np.full((self._ds.sizes["unit_id"], len(self.fit.classes)), np.nan)
        published[units[units >= 0]] = table.to_numpy()[units >= 0]
        return published

    def _by_unit(self, domain: Domain, own: DomainMap) -> pd.DataFrame:
        """A row a unit, and for each of a domain's classes its area, exposure and amounts in m².

        An amount is density times area, so it is the same on the cut members as on the map's.
        """
        n_units = self._ds.sizes["unit_id"]
        room, fitted, mapped = (
            sums.reshape(n_units, -1, sums.shape[1]).sum(1) for sums in own.logit.unit_sums()
        )
        classes = own.logit.classes
        if own.cut.members.sizes["unit_id"] > n_units:  # the fit's unit effects are by whole units
            sums = sum_by_unit(self._fit.density(self._ds), self._ds["unit"])
            fitted = sums.reindex(range(n_units), fill_value=0).to_numpy()[:, 1:]
        variables = [name for name in self._fit.predictor.variables if name in self._ds]
        land, exposed = domain.sizes(self._ds, room[:, 0] / domain.factor, variables)
        columns = {
            "area": np.repeat(land[:, None], len(classes), 1),
            "exposure": np.repeat(exposed[:, None], len(classes), 1) / M2_PER_HECTARE,
            "fitted": fitted,
            "mapped": mapped,
        }
        return pd.concat({k: pd.DataFrame(v, columns=classes) for k, v in columns.items()}, axis=1)

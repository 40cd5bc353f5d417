"""A member's index: b'x + offset, or (b'x - cost) / sigma in the adoption-cost form."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from geoagg.errors import InputError, listing
from geoagg.estimation.blocks import Block, member_index, prediction_arrays
from geoagg.estimation.chunks import Columns, map_rows
from geoagg.estimation.design import Design, level_codes
from geoagg.estimation.scan import is_present
from geoagg.members import RESERVED, along_member, check_members, covariates, is_categorical
from geoagg.models.grouped.links import LINKS, Link

_REGIME_CODE = "position of the regime"
_NEGLIGIBLE_AREA = 1e-100


@dataclass(frozen=True, eq=False)
class MemberIndex:
    """How a member's index is made: all of the model but its parameters.

    A cost is one of the design's terms.
    """

    design: Design
    link: Link
    offset: str | None = None
    cost: str | None = None
    regime: str | None = None
    regimes: list = field(default_factory=list)

    @property
    def variables(self) -> list[str]:
        return [*self.design.variables, *filter(None, (self.offset, self.regime))]

    @property
    def offsets(self) -> list[str | None]:
        """The two rows that a block carries beside its terms: the offset and the regime."""
        return [self.offset, _REGIME_CODE if self.regime else None]

    @property
    def cost_term(self) -> int:
        """The position of the cost among the design's terms."""
        return self.design.terms.index(str(self.cost))

    @property
    def names(self) -> pd.Index:
        """The parameters: the terms, without the cost, and then any sigmas."""
        terms = [term for term in self.design.terms if term != self.cost]
        sigmas = [f"sigma[{level}]" for level in self.regimes] or ["sigma"]
        return pd.Index(terms + sigmas if self.cost else terms, name="term")

    def split(self, params: NDArray) -> tuple[NDArray, NDArray]:
        """Split `params` into a coefficient for each of the design's terms, and the sigmas."""
        if not self.cost:
            return params, np.ones(1)
        in_money = len(self.design.terms) - 1
        return np.insert(params[:in_money], self.cost_term, -1.0), params[in_money:]

    def prepare(self, ds: xr.Dataset, fitting: bool = False) -> xr.Dataset:
        """The dataset with all that the index reads along ``member``.

        A regime that has no sigma is an error, except when `fitting`: members outside the fit may
        be in any regime.
        """
        ds = with_member_variables(ds, self.variables)
        for name in self.design.variables:
            if name not in self.design.levels and ds[name].dtype.kind not in "fiub":
                raise InputError(f"{name} must hold numbers, but holds {ds[name].dtype}.")
        if not self.regime:
            return ds
        codes = map_rows(_regime_codes, {self.regime: ds[self.regime].data}, self.regimes, fitting)
        return ds.assign({_REGIME_CODE: ("member", codes)})

    def arrays(self, ds: xr.Dataset) -> dict[str, Any]:
        """The dataset's arrays that `of_columns` reads."""
        return prediction_arrays(self.prepare(ds), self.design, self.offsets)

    def of_columns(self, columns: Columns, params: NDArray) -> tuple[NDArray, NDArray]:
        """Each member's index, NaN if it lacks a covariate, and its sigma."""
        coefficients, sigmas = self.split(params)
        rows = np.stack([coefficients, np.zeros_like(coefficients)])
        value, regime = member_index(columns, self.design, rows, self.offsets)
        sigma = sigmas[np.nan_to_num(regime).astype(int)]
        return value / sigma, sigma

    def probability(self, columns: Columns, params: NDArray) -> NDArray:
        return self.link.probability(self.of_columns(columns, params)[0])

    def adoption(
        self, block: Block, params: NDArray, subsidy: float = 0.0
    ) -> tuple[NDArray, NDArray]:
        """A block's area-weighted sum of probabilities, and its gradient."""
        coefficients, sigmas = self.split(params)
        offset = block.offset[0]
        regime = block.offset[1].astype(int)
        index = (coefficients @ block.design + offset + subsidy) / sigmas[regime]
        slope = block.area * self.link.density(index) / sigmas[regime]
        gradient = block.design @ slope
        if self.cost:
            by_sigma = np.bincount(regime, -slope * index, len(sigmas))
            gradient = np.r_[np.delete(gradient, self.cost_term), by_sigma]
        return block.area @ self.link.probability(index), gradient

    def state(self) -> dict[str, Any]:
        plain = {key: getattr(self, key) for key in ("offset", "cost", "regime", "regimes")}
        return {"design": self.design.state(), "link": self.link.name, **plain}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        plain = (state[key] for key in ("offset", "cost", "regime", "regimes"))
        return cls(Design.from_state(state["design"]), LINKS[state["link"]], *plain)


def with_member_variables(ds: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """Repeat for each member the named values that belong to its unit, or to the whole dataset.

    So a formula can use the year of a county × year unit, and a map can be made for one year.
    """
    check_members(ds)
    names = list(dict.fromkeys(names))
    ids = ds.indexes["unit_id"]
    levels = list(ids.names) if isinstance(ids, pd.MultiIndex) else []
    if missing := [name for name in names if name not in ds.variables or name in RESERVED]:
        raise InputError(
            f"The model needs {listing(missing)}, but the data hold only: "
            f"{listing([*covariates(ds), *levels], most=30) or 'nothing'}. Check the spelling, "
            "and put a name with spaces or signs in `backticks` in a formula."
        )
    repeated = {
        name: ("member", along_member(ds, name).data, ds[name].attrs)
        for name in names
        if ds[name].dims in ((), ("unit_id",))
    }
    if repeated:
        flat = ds.drop_vars({"unit_id", *levels, *repeated})
        ds = flat.assign(repeated).assign_coords(unit_id=np.arange(len(ids)))
    if "cell" in ds:
        return ds
    # A masked pixel is no member, but a point is counted even if its expansion factor is zero.
    return ds.assign(area=np.maximum(ds["area"].variable, _NEGLIGIBLE_AREA))


def check_quantity(ds: xr.Dataset, role: str, name: str | None) -> None:
    """Refuse an offset or cost that holds text or categories."""
    if name is not None and (is_categorical(ds[name]) or ds[name].dtype.kind not in "fiub"):
        raise InputError(f"The {role} {name!r} must hold quantities, not text or categories.")


def _regime_codes(columns: Columns, regimes: list, fitting: bool) -> NDArray:
    """Each member's position among the regimes, or NaN if it has none."""
    ((name, values),) = columns.items()
    codes = np.full(len(values), np.nan)
    present = pd.Index(values).isin(regimes) if fitting else is_present(values)
    codes[present] = level_codes(name, values[present], regimes)
    return codes

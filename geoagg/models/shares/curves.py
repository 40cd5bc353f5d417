"""Response curves: the mean prediction of real members, in groups by the value of one variable.

This is a marginal plot. Unlike a curve that holds the other variables fixed, it never asks
the model about land that does not exist.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from geoagg.estimation.chunks import Chunks, Columns
from geoagg.estimation.design import Design, level_positions
from geoagg.estimation.scan import Profile
from geoagg.kernels.rows import add_by_group

_GROUPS = 24


@dataclass(frozen=True, eq=False)
class ValueGroups:
    """Members grouped by the value of each variable in turn.

    `variables` and `values` label the groups. `of_members` is (variable, member).
    """

    variables: list[str]
    values: list[Any]
    of_members: NDArray

    @classmethod
    def by_value(cls, members: Columns, design: Design) -> Self:
        """Group members by each level of a category, and by equally full ranges of a quantity."""

        def groups_of(name: str) -> tuple[NDArray, list[Any]]:
            if name not in design.levels:
                return _ranges(members[name], members["area"])
            levels = design.levels[name]
            return level_positions(members[name], levels), list(map(_as_label, levels))

        variables: list[str] = []
        values: list[Any] = []
        rows = []
        each = Chunks(design.variables).map(groups_of)
        for name, (group, found) in zip(design.variables, each, strict=True):
            rows.append(len(values) + group)
            variables += [name] * len(found)
            values += found
        return cls(variables, values, np.array(rows, np.int32))

    @classmethod
    def typical(cls, profile: Profile, design: Design) -> tuple[Self, Columns]:
        """Make up members that are typical but for one variable, and a group for each."""
        pairs = [(name, v) for name in design.variables for v in profile.values_of(name).tolist()]
        members = {
            other: np.array([value if name == other else usual for name, value in pairs])
            for other, usual in profile.typical.items()
        }
        members |= {"area": np.ones(len(pairs)), "unit": np.arange(len(pairs))}
        variables, values = map(list, zip(*pairs, strict=True))
        return cls(variables, values, members["unit"][None]), members


@dataclass(frozen=True, eq=False)
class ResponseCurves:
    """Each group's mean share of each class, with its standard error, by (class, group)."""

    variables: list[str]
    values: list[Any]
    shares: NDArray
    errors: NDArray

    @classmethod
    def of(
        cls,
        groups: ValueGroups,
        members: Columns,
        shares: NDArray,
        design: Design,
        covariance: NDArray,
        holding_units: bool = False,
    ) -> Self:
        """Average (class, member) shares, the base first, over each group.

        Errors are to first order. Where units have effects of their own, those make up for a change
        in the coefficients, so `holding_units` counts only what it moves within units.
        """
        area = members["area"].astype(float)
        count = len(groups.values)

        def gradients_of(rows: NDArray) -> NDArray:
            piece = {name: members[name][rows] for name in design.variables}
            terms = np.ascontiguousarray(design.matrix(piece, len(rows)).T)
            slopes = area[rows] * shares[:, rows] * (1 - shares[:, rows])
            unit = members["unit"][rows] if holding_units else None
            return _gradients(terms, slopes, groups.of_members[:, rows], count, unit)

        # In order of unit, so that few units are split.
        order = np.argsort(members["unit"], kind="stable")
        step = design.piece_rows
        gradients = Chunks(np.split(order, range(step, len(order), step))).reduce(gradients_of)
        odds = _against_the_rest(covariance, (shares * area) @ shares.T)
        variances = ((gradients @ odds) * gradients).sum(2).clip(0)
        by_group = _summing(groups.of_members, area, count)
        with np.errstate(invalid="ignore"):  # a rare level may have no member in a sample
            means, errors = np.array([shares @ by_group.T, np.sqrt(variances)]) / by_group.sum(1)
        return cls(groups.variables, groups.values, means, errors)

    def table(self, classes: Mapping[str, int], reach: float) -> pd.DataFrame:
        """A row for each class and group, with its share and the ends of its band.

        The band is symmetric in the log odds, and extends `reach` standard errors each way.
        """
        share, error = (
            values[list(classes.values())].ravel() for values in (self.shares, self.errors)
        )
        odds = np.exp((reach * error / (share * (1 - share)).clip(1e-300)).clip(max=30))
        table = pd.DataFrame(
            {
                "variable": self.variables * len(classes),
                "value": pd.Series(self.values * len(classes), dtype=object),
                "class": np.repeat(list(classes), len(self.values)),
                "share": share,
                "lower": share / (share + (1 - share) * odds),
                "upper": share / (share + (1 - share) / odds),
            }
        )
        order = np.argsort(pd.factorize(table["variable"])[0], kind="stable")
        return table.iloc[order].reset_index(drop=True)

    def state(self) -> dict[str, Any]:
        return vars(self) | {"shares": self.shares.tolist(), "errors": self.errors.tolist()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        shares, errors = (np.array(state[name], float) for name in ("shares", "errors"))
        return cls(list(state["variables"]), list(state["values"]), shares, errors)


def _as_label(level: Any) -> Any:
    """A level with a whole float made an integer, since a chart would join floats with a line."""
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _ranges(values: NDArray, area: NDArray) -> tuple[NDArray, list[float]]:
    """Cut a quantity into equally full ranges. Returns each member's, and each one's mean value."""
    values = values if values.dtype.kind == "f" else values.astype(float)
    ordered = np.sort(values)
    if np.count_nonzero(np.diff(ordered)) < _GROUPS:
        distinct = np.unique(ordered)
        return np.searchsorted(distinct, values), distinct.tolist()
    tops = np.unique(ordered[np.arange(1, _GROUPS + 1) * len(ordered) // _GROUPS - 1])
    group = np.searchsorted(tops, values)
    return group, (np.bincount(group, area * values) / np.bincount(group, area)).tolist()


def _summing(groups: NDArray, weights: NDArray, count: int) -> sparse.csc_array:
    """The (group, member) matrix that takes weighted sums, from (variable, member) `groups`."""
    entries = weights.repeat(len(groups)), groups.T.ravel(), np.r_[: groups.size + 1 : len(groups)]
    return sparse.csc_array(entries, (count, len(weights)))


def _gradients(
    terms: NDArray, slopes: NDArray, groups: NDArray, count: int, unit: NDArray | None
) -> NDArray:
    """Sum slope times term by group, with shape (class, group, term).

    If `unit` is given, the terms are taken about their unit's mean.
    """
    if unit is not None:
        units, unit = np.unique(unit, return_inverse=True)
        group_and_unit = (groups * len(units) + unit).ravel()
        groups = np.vstack([groups, count + unit])
    groups = np.ascontiguousarray(groups, np.int32)
    sums = np.zeros((len(slopes), max(count, groups.max() + 1), terms.shape[1]))
    for of_class, slope in zip(sums, np.ascontiguousarray(slopes), strict=True):
        add_by_group(terms, slope, groups, of_class)
        if unit is not None:
            means = of_class[count:] / np.bincount(unit, slope).clip(1e-300)[:, None]
            each = np.bincount(group_and_unit, np.tile(slope, len(groups) - 1), count * len(units))
            of_class[:count] -= each.reshape(count, -1) @ means
    return sums[:, :count]


def _against_the_rest(covariance: NDArray, overlap: NDArray) -> NDArray:
    """The (class, term, term) covariance of the coefficients of each class against the rest.

    The rest are taken in the proportions in which they share its land, which is exact for two
    classes. It spares a product with the whole covariance for every group.
    """
    identity = np.eye(len(overlap))
    others = len(overlap) - 1
    rest = overlap * (1 - identity)
    contrasts = (identity - rest / rest.sum(1, keepdims=True).clip(1e-300))[:, 1:]
    blocks = covariance.reshape(others, len(covariance) // others, others, -1)
    return np.array([np.tensordot(c, np.tensordot(c, blocks, (0, 0)), (0, 1)) for c in contrasts])

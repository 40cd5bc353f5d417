"""Collado's probit with individual effects, from repeated cross-sections of the same cohorts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from geoagg.errors import InputError, check_choice
from geoagg.estimation.chunks import serial_blas
from geoagg.estimation.covariance import Dependence, check_option, cluster_codes
from geoagg.estimation.results import Estimate
from geoagg.models.cohort.checks import check_cells
from geoagg.models.cohort.grouping import Grouping
from geoagg.models.cohort.records import Cells, Equation, SurveyRecords
from geoagg.models.cohort.reduced_form import ReducedForm
from geoagg.models.cohort.results import CohortDetails, CohortResults
from geoagg.models.cohort.structure import (
    covariance_of,
    minimum_distance,
    overidentification,
    within_groups,
)


class CohortProbit:
    """A yes-or-no outcome with individual effects, where each person is seen only once.

    Parameters
    ----------
    formula
        Such as ``"smokes ~ income + log(price)"``. Every period gets an intercept of its own.
    frame
        A row a person; or a member dataset, whose units are then the cohorts.
    cohort
        The column, or columns, of a trait that people keep, such as the year of birth.
    period
        The column that tells the surveys apart.
    min_cell_size
        Leave out cohorts with fewer records than this in any period. Without it, an empty cell
        is an error.
    age
        A column of ages. The year of birth, the period less this, then comes first in `cohort`.
    cohort_width, period_width
        Bin the cohorts' first column, or the periods, at multiples of this.
    trim
        Keep the run of periods, and the cohorts seen in all of it, that hold the most records.
    max_periods
        Trim, to at most so many periods.

    Examples
    --------
    Two simulated surveys of 100 cohorts, in which owning is likelier with more income:

    >>> import numpy as np
    >>> import pandas as pd
    >>> import geoagg
    >>> random = np.random.default_rng(0)
    >>> cells = pd.DataFrame({"born": np.arange(200) // 2, "year": [1990, 2000] * 100})
    >>> people = cells.loc[cells.index.repeat(100)].reset_index(drop=True)
    >>> people["income"] = random.normal(random.normal(size=200).repeat(100))
    >>> people["owns"] = 0.5 * people["income"] > random.normal(size=20_000)
    >>> model = geoagg.CohortProbit("owns ~ income", people, cohort="born", period="year")
    >>> model.fit().params.round(1).to_dict()
    {'income': 0.4}
    """

    def __init__(
        self,
        formula: str,
        frame: pd.DataFrame | xr.Dataset,
        *,
        cohort: str | Sequence[str] | None = None,
        period: str,
        min_cell_size: int | None = None,
        age: str | None = None,
        cohort_width: float | None = None,
        period_width: float | None = None,
        trim: bool = False,
        max_periods: int | None = None,
    ) -> None:
        if min_cell_size is not None and not min_cell_size >= 1:
            raise InputError(f"min_cell_size is {min_cell_size}, but must be 1 or more.")
        if max_periods is not None and not max_periods >= 2:
            raise InputError(f"max_periods is {max_periods}, but must be 2 or more.")
        equation = Equation.parse(formula)
        keys = [cohort] if isinstance(cohort, str) else list(cohort or ())
        records = _records(frame, equation, Grouping(keys, period, age, cohort_width, period_width))
        if trim or max_periods:
            records = records.trimmed(equation, min_cell_size or 1, max_periods)
        else:
            records = records.with_full_cells(min_cell_size)
        self._formula = formula
        self._cells = Cells.of(records, equation)
        self._ds = frame if isinstance(frame, xr.Dataset) else None
        self._reduced_forms: dict[tuple[bool, int], ReducedForm] = {}
        check_cells(self._cells)

    def cell_sizes(self) -> pd.DataFrame:
        """How many records the fit uses, by cohort and period."""
        return pd.DataFrame(self._cells.size, self._cells.cohorts, self._cells.periods, copy=True)

    @serial_blas
    def fit(
        self,
        cov_type: str = "HC0",
        *,
        method: str = "within",
        weighting: str | None = None,
        corrected: bool = True,
        clusters: pd.Series | None = None,
        cutoff_km: float | None = None,
        max_iterations: int = 200,
    ) -> CohortResults:
        """Fit a probit for each period, and draw the slopes from them.

        Parameters
        ----------
        cov_type
            "HC0", a sandwich by cohort; "cluster"; or, for places, "conley". Each includes the
            error of the first step.
        method
            "within" or "minimum_distance".
        weighting
            For minimum distance: "block_diagonal", the default, or "optimal", whose intervals
            are too narrow unless there are many cohorts.
        corrected
            False takes the cohorts' means for everyone's own values. It is biased towards zero,
            and is there for comparison.
        clusters
            For "cluster" errors, a label for each cohort.
        cutoff_km
            For "conley" errors, the distance up to which they are correlated.
        max_iterations
            The most steps that the optimiser may take.
        """
        weighting = _weighting(method, weighting)
        dependence = self._dependence(cov_type, clusters, cutoff_km)
        reduced = self._reduced_form(bool(corrected), max_iterations)
        if weighting is None:
            to_slopes = within_groups(reduced)
        else:
            to_slopes = minimum_distance(reduced, dependence, weighting)
        to_slopes = to_slopes / reduced.moments.scale[:, None]

        cells = self._cells
        to_raw = reduced.to_raw()
        estimate = Estimate(
            params=pd.Series(to_slopes @ reduced.pi, pd.Index(cells.terms, name="term")),
            covariance=covariance_of(reduced.pi_influence @ to_slopes.T, dependence),
            llf=reduced.value,
            nobs=len(cells.cohorts),
            cov_type=cov_type,
            converged=reduced.converged,
            iterations=int(reduced.iterations),
        )
        by_period = reduced.influence.swapaxes(0, 1) @ to_raw.T
        variances = [np.diag(covariance_of(influence, dependence)) for influence in by_period]
        details = CohortDetails(
            method=method,
            weighting=weighting,
            corrected=bool(corrected),
            n_records=int(cells.size.sum()),
            smallest_cell=int(cells.size.min()),
            periods=[str(period) for period in cells.periods],
            reduced_terms=["Intercept", *cells.history],
            reduced_params=(reduced.points @ to_raw.T).ravel().tolist(),
            reduced_variances=np.ravel(variances).tolist(),
        )
        test = overidentification(reduced, dependence)
        return CohortResults(estimate, self._formula, details, test)

    def _reduced_form(self, corrected: bool, max_iterations: int) -> ReducedForm:
        """The periods' probits. Every method starts from them, so converged ones are kept."""
        key = corrected, max_iterations
        if key not in self._reduced_forms or not self._reduced_forms[key].converged:
            self._reduced_forms[key] = ReducedForm.fit(self._cells, *key)
        return self._reduced_forms[key]

    def _dependence(
        self, cov_type: str, clusters: pd.Series | None, cutoff_km: float | None
    ) -> Dependence:
        check_choice("cov_type", cov_type, ("HC0", "cluster", "conley"))
        cohorts = self._cells.cohorts
        if self._ds is not None:
            units = self._ds.indexes["unit_id"].get_indexer(cohorts)
            return Dependence.of_units(cov_type, self._ds, units, clusters, cutoff_km)
        if cov_type == "conley" or cutoff_km is not None:
            raise InputError(
                "Conley errors need cohorts that are places. Give a member dataset from "
                "geoagg.overlay_points in place of the table."
            )
        check_option(cov_type, "cluster", "clusters", clusters)
        return Dependence(cov_type, None if clusters is None else cluster_codes(clusters, cohorts))


def _records(frame: object, equation: Equation, grouping: Grouping) -> SurveyRecords:
    """The records of a table or a member dataset."""
    if isinstance(frame, pd.DataFrame):
        return SurveyRecords.of_frame(frame, equation, grouping)
    if not isinstance(frame, xr.Dataset):
        raise InputError(
            f"frame must be a pandas DataFrame or a member dataset, not {type(frame).__name__}."
        )
    if grouping.traits not in ([], ["unit"]) or grouping.age or grouping.cohort_width:
        raise InputError(
            "A member dataset's cohorts are its units. Leave out cohort, age and cohort_width."
        )
    return SurveyRecords.of_members(frame, equation, grouping)


def _weighting(method: str, weighting: str | None) -> str | None:
    """Check the method and weighting, and return the weighting to use: None for "within"."""
    check_choice("method", method, ("within", "minimum_distance"))
    check_choice("weighting", weighting, (None, "block_diagonal", "optimal"))
    if method == "minimum_distance":
        return weighting or "block_diagonal"
    if weighting is not None:
        raise InputError(f"--weighting {weighting} needs --method minimum_distance.")
    return None

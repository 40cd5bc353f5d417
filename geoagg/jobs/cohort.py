"""A cohort probit, from a table of individual records to a folder of results."""

from typing import Any

import pandas as pd

from geoagg.errors import EstimationError, InputError, listing, note
from geoagg.io.tables import find_column, read_table
from geoagg.jobs.inputs import local_source
from geoagg.jobs.runner import staged_run
from geoagg.models.cohort.grouping import Grouping
from geoagg.models.cohort.model import CohortProbit
from geoagg.models.cohort.records import Equation
from geoagg.models.cohort.results import CohortResults
from geoagg.settings.table import CohortJob, Destination


def run_cohort(job: CohortJob, to: Destination) -> dict[str, Any]:
    """Fit the job's model, write its results, and return their summary."""
    with staged_run(job, to) as runner:
        grouping = Grouping(job.cohort, job.period, job.age, job.cohort_width, job.period_width)
        frame = _read(job, grouping)
        model = CohortProbit(
            job.formula,
            frame,
            **vars(grouping),
            min_cell_size=job.min_cell_size,
            trim=job.trim,
            max_periods=job.max_periods,
        )
        fit = model.fit(
            method=job.method,
            weighting=job.weighting,
            corrected=not job.uncorrected,
            clusters=_clusters(job, frame, grouping),
            **job.covariance(),
        )
        tables = {"reduced_form": fit.reduced_form(), "cell_sizes": model.cell_sizes()}
        return runner.write_results(fit, _facts(fit), tables)


def _read(job: CohortJob, grouping: Grouping) -> pd.DataFrame:
    """Read the columns that the job names, under its spelling of them."""
    variables = Equation.parse(job.formula).variables
    keys = [*grouping.traits, job.period, *filter(None, [job.cluster])]
    # As numbers, the periods 2020.1 and 2020.10 would be one.
    labels = [key for key in keys if key not in (*variables, *grouping.quantities)]
    path = local_source(job.table)
    table = read_table(path, text=labels, **job.table.options)
    names = [*keys, *variables]
    return pd.DataFrame({name: table[find_column(table, name, source=path)] for name in names})


def _clusters(job: CohortJob, frame: pd.DataFrame, grouping: Grouping) -> pd.Series | None:
    """Each cohort's cluster, or None if the job names none. A cohort in several is refused."""
    if job.cluster is None:
        return None
    labels = frame.groupby(grouping.cohorts_of(frame), observed=True)[job.cluster]
    if (split := labels.nunique() > 1).any():
        raise InputError(
            f"A cohort must lie in one cluster, but {job.cluster!r} varies within cohort "
            f"{listing(split.index[split])}. Add it to --cohort, or cluster by another column."
        )
    return labels.first()


def _facts(fit: CohortResults) -> dict[str, Any]:
    """What the run's summary says of the fit."""
    details = fit.state()["details"]
    return {
        "method": fit.method,
        "weighting": details["weighting"],
        "corrected": details["corrected"],
        "records": details["n_records"],
        "cohorts": fit.nobs,
        "periods": details["periods"],
        "smallest_cell": details["smallest_cell"],
        "overidentification": _overidentification(fit),
    }


def _overidentification(fit: CohortResults) -> dict[str, float] | None:
    """The test's result, or None and a note if there are too few cohorts for it."""
    try:
        test = fit.overidentification_test()
    except EstimationError as error:
        note(str(error))
        return None
    return {"statistic": test.statistic, "df": test.df, "p_value": test.pvalue}

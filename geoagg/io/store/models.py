"""Fitted models as JSON: versioned, readable, and never a pickle."""

import json
import math
from os import PathLike
from pathlib import Path
from typing import Any

import geoagg
from geoagg.errors import GeoaggError, InputError
from geoagg.estimation.results import Results
from geoagg.io.staging import staged_file
from geoagg.io.store.old_models import OLD_KINDS, migrated
from geoagg.models.interface import RESULTS, restored, stored

FORMAT = "geoagg model"
# Version 2 adds blends and response curves, and keeps a spatial covariance as its factors.
# Version 3 keeps a run's fit as a logit for each domain.
FORMAT_VERSION = 3


def save_model(fit: Results, path: str | PathLike[str], *, overwrite: bool = False) -> None:
    """Write any fitted model, with its provenance, for `load_model`.

    Parameters
    ----------
    fit
        What any model's `fit` returned.
    path
        The JSON file to write.
    overwrite
        Replace a file that is already there.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> farms = pd.DataFrame({"county": list("AABBCCDD"), "slope": [0, 2, 1, 3, 4, 6, 5, 9]})
    >>> ds = geoagg.from_frame(farms)
    >>> adopters = pd.Series({"A": 2, "B": 1, "C": 0, "D": 1})
    >>> geoagg.save_model(geoagg.GroupedLogit("slope", ds, adopters).fit(), "adoption.json")
    >>> geoagg.load_model("adoption.json").params.round(2).to_dict()
    {'Intercept': 2.13, 'slope': -0.59}
    """
    if not isinstance(fit, Results):
        raise InputError(f"save_model takes what fit() returns, not a {type(fit).__name__}.")
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "provenance": {"geoagg": geoagg.__version__} | fit.provenance,
        **stored(fit),
    }
    lines = (
        f" {json.dumps(key)}: {json.dumps(_strict(value), allow_nan=False)}"
        for key, value in document.items()
    )
    with staged_file(Path(path), overwrite) as staged:
        staged.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load_model(path: str | PathLike[str]) -> Any:
    """Read a saved model. It predicts and tests; what needs the fitted data is not kept.

    Parameters
    ----------
    path
        A file from `save_model`, or a run's model.json.

    Returns
    -------
    Results
        The fit, of the class that was saved.

    Examples
    --------
    >>> import pandas as pd
    >>> import geoagg
    >>> plots = pd.DataFrame({"county": list("AABBCCDD"), "slope": [0, 2, 1, 3, 4, 6, 5, 9]})
    >>> ds = geoagg.from_frame(plots)
    >>> shares = pd.DataFrame({"corn": [0.6, 0.5, 0.3, 0.1]}, index=list("ABCD"))
    >>> geoagg.save_model(geoagg.FractionalLogit("slope", ds, shares).fit(), "corn.json")
    >>> geoagg.load_model("corn.json").predict(ds).values[:2, 0].round(2)
    array([0.7 , 0.51])
    """
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a whole geoagg model. Give a run's model.json.")
    version = document.get("format_version")
    kind = str(document.get("model"))
    if version not in range(1, FORMAT_VERSION + 1) or kind not in {*RESULTS, *OLD_KINDS}:
        raise InputError(
            f"{path} holds a {kind} model in format {version}, which geoagg {geoagg.__version__} "
            "does not know. Upgrade geoagg."
        )
    try:
        fit = restored(document if version == FORMAT_VERSION else migrated(document))
        fit.provenance = dict(document["provenance"])
    except GeoaggError as error:
        raise InputError(f"{path}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Fit and save it again.") from None
    return fit


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null, which loads as NaN."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

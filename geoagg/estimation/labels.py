"""When two ids are the same, and which of a member dataset's units a table's rows belong to."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from geoagg.errors import InputError, listing


def locate(labels: pd.Index, unit_ids: pd.Index, what: str, *, required: bool = True) -> NDArray:
    """Each label's position among the units, or -1. The number 1001 finds the code "01001"."""
    if labels.nlevels != unit_ids.nlevels:
        raise InputError(
            f"{what} is indexed by {labels.nlevels} column(s), but the units by "
            f"{unit_ids.nlevels}: {listing(unit_ids.names)}. Index it the same way."
        )
    if labels.nlevels == len(set(labels.names) & set(unit_ids.names) - {None}) > 1:
        labels = labels.reorder_levels(unit_ids.names)
    positions = unit_ids.get_indexer(labels)
    if (unmatched := positions < 0).any():
        spelled = _id_keys(unit_ids)
        if spelled.is_unique:
            positions[unmatched] = spelled.get_indexer(_id_keys(labels[unmatched]))
    repeated = labels.duplicated() | (pd.Index(positions).duplicated() & (positions >= 0))
    if repeated.any():
        raise InputError(
            f"{what} has more than one row for {listing(labels[repeated].unique())}. "
            "Keep one row a unit, for example by choosing a year."
        )
    if required and len(labels) and (positions < 0).all():
        raise InputError(
            f"No id in {what} ({listing(labels, 3)}) is a unit's ({listing(unit_ids, 3)}). "
            "Is it indexed by unit id? Use set_index."
        )
    return np.asarray(positions)


def _id_keys(labels: pd.Index) -> pd.Index:
    return pd.Index([id_key(label) for label in labels], dtype=object)


def id_key(label: Hashable) -> str:
    """What two spellings of the same id have in common: the bare code, without leading zeros."""
    if isinstance(label, tuple):
        return "\t".join(map(id_key, label))
    code = bare_code(str(label).strip())
    return code.lstrip("0") or "0" if code.isdecimal() else code


def bare_code(id: str) -> str:
    """An id without what spreadsheets and portals put round it: ``="01001"``, ``1001.0``."""
    if id.isdecimal():
        return id
    text = re.sub(r"^=\"(.*)\"$|^'|^\d{3}[0-9A-Z]{4}US(?=\d)", r"\1", id)
    if re.fullmatch(r"\d{1,3}([,\u00a0\u202f]\d{3})+(\.0+)?", text):
        text = re.sub(r"[,\u00a0\u202f]", "", text)
    return re.sub(r"^(\d+)[.,]00?$", r"\1", text)

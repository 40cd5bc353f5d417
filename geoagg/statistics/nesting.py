"""Classes that contain one another, which would count the same land twice."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import scipy

from geoagg.errors import InputError, listing, option, warn
from geoagg.io.tables.measures import subject
from geoagg.statistics import roles
from geoagg.statistics.records import Records, choices, rounding_step

_AGREEING = 0.8  # of the places: real tables have slips and revisions
_PROOF = 8  # places whose figures add up, beyond which that is no accident
_MOST_PLACES = 2_000
_KINDS = re.compile(
    r"winter|spring|summer|autumn|fall|kharif|rabi|irrigated|irr|rainfed|dry(land)?|durum|organic"
    r"|sommer|hiver|printemps|dur|tendre|riego|secano|temporal|(\d|primeira|segunda) ?[ao]? safra"
    r"|(of which|darunter|davon|dont)\b.*"
)
_OF_WHICH = re.compile(r"(of which|darunter|davon|dont)\b")
_UNCROPPED = (
    r"water|wasser|wetland|glacier|forest|wood|wald|shrub|barren|settle|siedlung|urban|built"
    r"|pasture|meadow|grass|grazing|grunland|wiese|weide"
)
_NOT_ARABLE = rf"{_UNCROPPED}|orchard|vine|permanent|plantation|olive|obst|reb"
_NOT_GRAIN = rf"{_NOT_ARABLE}|fallow|vegetable|fruit|sugar|cotton|tobacco|fodder"
_OILSEEDS = r"oilseed|rape|raps|canola|colza|sunflower"
_PULSES = r"pulse|lentil|peas?\b"
_ROOTS = r"potato|kartoffel|cassava|root"
_CEREALS = r"cereal|wheat|barley|rice|maize|corn|oat|rye|sorghum|millet"
# Groups, each with the words that begin the names of what it does not hold.
_GROUPS = {
    "cropland": _UNCROPPED,
    "arable( land)?|ackerland": _NOT_ARABLE,
    "(food ?)?grains|grain crops|粮食(作物)?": f"{_NOT_GRAIN}|{_OILSEEDS}",
    "cereals?|cereales|cereais|getreide|谷物": f"{_NOT_GRAIN}|{_OILSEEDS}|{_PULSES}|{_ROOTS}",
    "oilseeds": f"{_NOT_GRAIN}|{_CEREALS}|{_PULSES}|{_ROOTS}",
    "pulses": f"{_NOT_GRAIN}|{_CEREALS}|{_OILSEEDS}|{_ROOTS}",
}


def check_nesting(records: Records, combined: Collection[str], *, are_chosen: bool) -> None:
    """Refuse a class that is shown to contain others, and warn of one that may."""
    classes = [name for name in records.classes if name not in combined]
    if len(classes) < 2:
        return
    rows = records.rows[~records.rows["pooled"]].drop_duplicates(["place", "year", "class"])
    figures = rows.set_index(["place", "year", "class"])["value"].unstack(fill_value=0)
    figures = figures.reindex(columns=classes, fill_value=0)
    likely = sums_among(figures, fewest=4)
    proven = sums_among(figures, fewest=_PROOF)
    certain = {total: inner for total, inner in proven.items() if len(inner) > 1}
    for total, inner in _subclasses_by_name(classes).items():
        inner = [name for name in inner if lies_within(figures[name], figures[total])]
        adds_up = len(inner) > 1 and _count_agreeing_rows(figures[total], figures[inner]) > 0
        if inner and (adds_up or (roles.is_called(roles.TOTAL, total) and not are_chosen)):
            certain.setdefault(total, inner)
        elif inner:
            likely.setdefault(total, inner)
    found = certain or likely
    if not found:
        return
    cases = listing((f"{total!r} holds {choices(inner)}" for total, inner in found.items()), 3)
    kept = ",".join(name for name in records.classes if name not in certain | likely)
    fix = f"Keep the parts or the whole, as in {option('--classes', kept)}."
    if certain:
        raise InputError(f"In {records.name}, {cases}, so that land would count twice. {fix}")
    warn(f"In {records.name}, it seems that {cases}. If so, that land counts twice. {fix}")


def sums_among(figures: pd.DataFrame, fewest: int) -> dict[str, list[str]]:
    """The columns that are sums of others in `fewest` different rows or more, with those others."""
    figures = figures.iloc[:: len(figures) // _MOST_PLACES + 1]
    sums: dict[str, list[str]] = {}
    for total in figures:
        positive = figures[figures[total] > 0]
        cells = dict(zip(positive, positive.to_numpy(float).T, strict=True))
        others = (
            n for n in positive if n != total and sums.get(n) != [total] and (cells[n] > 0).any()
        )
        smaller = [name for name in others if lies_within(cells[name], cells[total])]
        if not smaller or len(positive) < fewest:
            continue
        if addends := _likely_addends(positive[total], positive[smaller]):
            # With many columns to choose from, a few rows add up by chance.
            needed = fewest + int(np.log2(len(smaller) / len(addends)))
            is_varied = np.linalg.matrix_rank(positive[addends].dropna()) == len(addends)
            if is_varied and _count_agreeing_rows(positive[total], positive[addends]) >= needed:
                sums[total] = addends
    return sums


def _likely_addends(total: pd.Series, others: pd.DataFrame) -> list[str]:
    """The columns of `others` that seem to add up to the total.

    Regress the total on the others, twice more without the rows that fit worst.
    """
    ratios = others.div(total, axis=0).fillna(0).to_numpy()
    used = np.ones(len(ratios), dtype=bool)
    for _ in range(3):
        most_steps = 1000 * ratios.shape[1]
        weights = scipy.optimize.nnls(ratios[used], np.ones(used.sum()), maxiter=most_steps)[0]
        errors = np.abs(ratios @ weights - 1)
        used = errors <= np.quantile(errors, _AGREEING, method="higher")
    return list(others.columns[weights > 0.5])


def _count_agreeing_rows(total: pd.Series, addends: pd.DataFrame) -> int:
    """In how many different rows the addends make the total; 0 unless they do in most."""
    rows = pd.concat([total, addends], axis=1).dropna().drop_duplicates().to_numpy()
    rows = rows[rows[:, 0] > 0]
    rounding = rounding_step(rows) * (rows > 0).sum(axis=1) / 2
    agree = np.abs(rows[:, 0] - rows[:, 1:].sum(axis=1)) <= np.clip(
        rounding, 0.005 * rows[:, 0], 0.02 * rows[:, 0]
    )
    return int(agree.sum()) if agree.sum() >= _AGREEING * len(rows) else 0


def lies_within(part: pd.Series | np.ndarray, total: pd.Series | np.ndarray) -> bool:
    """Whether the part is no larger than the total in most rows."""
    compared = (part > 0) & pd.notna(total)
    return bool((part > 1.01 * total)[compared].sum() <= (1 - _AGREEING) * compared.sum())


def _subclasses_by_name(classes: list[str]) -> dict[str, list[str]]:
    """The classes that each class holds, going by their names alone.

    ``Wheat`` and ``Wheat, all`` hold ``Winter wheat``. ``Potato`` does not hold sweet ones.
    """
    words = {name: subject(name).split() for name in classes}
    found = {}
    for total, total_words in words.items():
        stem = [word for word in total_words if not roles.is_called(roles.TOTAL, word)]
        members = re.split(r" (?:and|und|et|y|e) ", " ".join(stem))

        def is_part(
            name: str, total: str = total, stem: list[str] = stem, members: list[str] = members
        ) -> bool:
            """Whether the name says that this class lies within `total`."""
            rest = " ".join(word for word in words[name] if word not in stem)
            for group, outside in _GROUPS.items():
                if re.fullmatch(group, " ".join(stem)):
                    return not re.search(rf"\b(?:{outside})", rest)
            if not stem:
                return stem != words[total]
            if len(members) > 1 and " ".join(words[name]) in members:
                return True
            if not all(any(w.endswith(word) for w in words[name]) for word in stem):
                return False
            is_qualified = name.casefold().startswith(
                tuple(total.casefold() + mark for mark in (",", " (", " - "))
            )
            return (
                stem != words[total]
                or is_qualified
                or bool(_KINDS.fullmatch(rest.removesuffix(stem[-1])))
            )

        if inner := [name for name in classes if name != total and is_part(name)]:
            found[total] = inner
    # "Of which irrigated" names no whole, and belongs to the class before it.
    held = {name for inner in found.values() for name in inner}
    whole = None
    for name in classes:
        if not _OF_WHICH.match(name.casefold()):
            whole = name
        elif whole and name not in held:
            found.setdefault(whole, []).append(name)
    return found

"""What each figure measures, from its header, its row or the title, held against --values."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from geoagg.errors import InputError, listing, note, warn, worded
from geoagg.io.tables.cells import as_text
from geoagg.io.tables.measures import Statement, stated, subject, word_before_unit
from geoagg.settings.measures import MEASURES, Measure
from geoagg.statistics.plain.table import Table
from geoagg.statistics.records import Request, choices

# Of footnotes, only one such as "Figures are in thousand hectares" is about the whole table.
_ABOUT_ALL = re.compile(r"\b(figures|data|values|areas?)( are)? in |\bunits? ?:", re.IGNORECASE)
_OF_PART = re.compile(
    r"(%|per ?cent(age)?|share) of (the )?(total )?"
    r"(arable|agri|crop|culti|sown|plant|harv|farm|uaa|util|nation)",
    re.IGNORECASE,
)


def only_areas(rows: pd.DataFrame, table: Table, request: Request) -> pd.DataFrame:
    """The rows that may be areas or shares, with a `Statement` in the column `stated`."""
    cells = [as_text(table.cells[title]) for title in table.stating]
    # Beside "Area", a column of units with no area among them is about the production.
    has_areas = [any(stated(text).measure for text in column.unique()) for column in cells]
    texts = [rows["header"], rows["label"], *(column.iloc[rows["at"]] for column in cells)]
    kinds, distinct = pd.factorize(pd.MultiIndex.from_arrays([text.array for text in texts]))
    asides = (*map(str, table.key), *filter(_ABOUT_ALL.search, table.sheet.footnotes))
    title = _stated_by_titles(table.sheet.titles, request) or _stated_by_titles(asides, request)
    statements = np.empty(len(distinct), object)
    for i, (header, label, *row_cells) in enumerate(distinct):
        applying = (
            t
            for t, has in zip(row_cells, has_areas, strict=True)
            if has or not (stated(header).names_area and stated(t).has_unit)
        )
        statements[i] = _combined(
            stated(header), [*map(stated, applying), stated(label)], title, table
        )
    rows = rows.assign(stated=statements[kinds])
    if not any(statements):
        _warn_of_other_title(table)
    is_other = np.array([statement.is_other for statement in statements])[kinds]
    if not is_other.any():
        return rows
    kept = rows[~is_other]
    others = rows[is_other]
    lost = others[~others["class"].isin(kept["class"])]
    if len(lost) and (request.classes or kept.empty):
        raise table.error(
            f"gives {lost['written'].iloc[0]!r} as {lost['stated'].iloc[0].text!r}, which is not "
            "an area or a share. Choose figures of area, with --where, --classes or --columns."
        )
    passed = listing(dict.fromkeys(repr(statement.text) for statement in others["stated"]))
    note(f"Passed over the figures in {table.sheet.name} that are not areas: {passed}.")
    return kept


def _warn_of_other_title(table: Table) -> None:
    """Warn if a title, such as "Maize production", suggests that the figures are not areas."""
    said = list(map(stated, table.sheet.titles))
    if not any(one.names_area for one in said) and (other := [s for s in said if s.is_other]):
        warn(f"{table.sheet.name} is headed {other[0].text!r}. Check that its figures are areas.")


def _stated_by_titles(titles: tuple[str, ...], request: Request) -> Statement:
    """What the titles say that the figures measure.

    Titles are prose, so only a unit counts, and only if they name no other.
    """
    said = [one for one in map(stated, titles) if one.has_unit or one.scale != 1]
    measured = [one for one in said if not one.is_other]
    if not measured:
        about_areas = any(one.names_area and not one.is_other for one in map(stated, titles))
        return next((one for one in said if not one.names_area and not about_areas), Statement())
    measure = measured[0].measure
    given = MEASURES.get(request.values or "")
    is_aside = measure and given and not (measure.is_area and given.is_area)
    is_clear = len({(one.measure, one.scale) for one in measured}) == 1
    return measured[0] if is_clear and not is_aside else Statement()


def _combined(
    header: Statement, cells: list[Statement], title: Statement, table: Table
) -> Statement:
    """What one figure measures, from its header, the cells in its row, and the title.

    A unit goes before a mere word, and the figure's own row and column before the title.
    """
    if header.is_other:
        return header
    units = [one for one in (*cells, header) if one.has_unit]
    if other := [one for one in units if one.is_other]:
        return other[0]
    if len({(one.measure, one.scale) for one in units if one.measure and one.measure.is_area}) > 1:
        raise table.error(f"gives one figure in {choices(one.text for one in units)}. Correct one.")
    is_area = any(one.names_area and not one.is_other for one in (header, *cells))
    words = [one for one in cells if one.is_other and not is_area]
    found = next(iter(units or words), Statement() if title.is_other and is_area else title)
    scale = next(
        (one for one in (*cells, header, title) if one.scale != 1 and not one.has_unit), None
    )
    is_bare_scale = found.measure is None and found.scale != 1
    if scale is None or found.has_scale or is_bare_scale or found.measure == MEASURES["kha"]:
        return found
    return replace(found, text=f"{found.text} {scale.text}".strip()).times(scale.scale)


def in_one_measure(
    rows: pd.DataFrame, table: Table, request: Request
) -> tuple[pd.DataFrame, Measure]:
    """The rows, with the `factor` that brings each to one measure, and that measure.

    Where a table gives the same figure in several measures, one of them is read.
    """
    kinds, distinct = pd.factorize(rows["stated"])
    said = [one.measure for one in distinct if one.measure]
    if request.values is None and not said:
        raise _values_needed_error(table, "")
    measure = (
        MEASURES[request.values]
        if request.values
        else max(said, key=lambda m: (m.is_area, m.name == "ha"))
    )
    agrees = np.array([_agrees(one, measure) for one in distinct])[kinds]
    same = pd.MultiIndex.from_frame(rows[["place", "year", "subject", "part"]])
    used = agrees | ~same.isin(same[agrees])
    factors = np.ones(len(distinct))
    for kind in np.unique(kinds[used]):
        of_kind = rows[used & (kinds == kind)]
        factors[kind] = _factor(distinct[kind], measure, of_kind["written"], table, request)
    silent = rows["written"][used & ~np.array([bool(one) for one in distinct])[kinds]]
    if said and len(silent) and not request.classes:
        warn(
            f"{table.sheet.name} gives a measure for its other figures, but none for "
            f"{choices(silent)}. If one is not in {measure.name}, name the classes with --classes."
        )
    partial = [one.text for one in distinct[np.unique(kinds[used])] if _OF_PART.search(one.text)]
    if partial:
        fix = worded(
            "a --mask of that land with --share-of mask",
            steps="that land as --mask in overlay, with --share-of mask in to_shares",
        )
        warn(
            f"{table.sheet.name} says {partial[0]!r}, but shares are read as shares of the land "
            f"that is mapped. Give areas, or {fix}."
        )
    if request.values is None:
        text = distinct[kinds[agrees.argmax()]].text
        note(f"Read {table.sheet.name} in {measure.name}, since it says {text!r}.")
        _warn_of_possible_scale(rows[used], table)
    return rows.assign(factor=factors[kinds])[used], measure


def _warn_of_possible_scale(rows: pd.DataFrame, table: Table) -> None:
    """Warn if every unit follows one unknown word, which may be a scale such as thousands."""
    said = rows["stated"].unique()
    words = {"" if one.has_scale else word_before_unit(one.text) for one in said}
    if len(words) > 1 or not (word := words.pop()):
        return
    text = said[0].text
    # The one word of a header such as "cropland_ha" is its name, as is the last of "sugar_beet_ha".
    is_name = subject(text) == word or rows["class"].nunique() == 1
    if not (is_name and (rows["header"].eq(text) | rows["label"].eq(text)).any()):
        warn(
            f"{table.sheet.name} says {text!r}, and {word!r} was not taken for a scale. If it "
            "means thousands or the like, write 1000 for it. If not, set --values."
        )


def _agrees(statement: Statement, measure: Measure) -> bool:
    """Whether the statement is in this measure. Shares and percentages count as one.

    Cells such as 25% are shares and percentages alike, so `values` decides between those.
    """
    said = statement.measure
    return said is not None and (said == measure or not (said.is_area or measure.is_area))


def _factor(
    statement: Statement, measure: Measure, written: pd.Series, table: Table, request: Request
) -> float:
    """What to multiply figures by to bring them to `measure`. Refuses those that cannot be.

    `written` has their classes, for messages.
    """
    said = statement.measure
    if said is None and request.values is None:
        raise _values_needed_error(
            table,
            f" It does not say so of {choices(written)}: leave out with "
            "--classes any that is no class.",
        )
    if said is None:  # "thousands" alone is what kha means already
        return 1 if measure.name == "kha" or not measure.is_area else statement.scale
    if request.values and _agrees(statement, measure):
        return statement.scale
    if request.values is None and said.is_area == measure.is_area:
        return statement.scale * said.size / measure.size
    if request.values is None:
        raise table.error(f"has shares among its areas: {choices(written)}. Choose with --classes.")
    raise table.error(
        f"gives {written.iloc[0]!r} in {statement.text!r}, but --values is {measure.name}. "
        f"Set --values {said.name}, or leave it out."
    )


def _values_needed_error(table: Table, more: str) -> InputError:
    return InputError(
        f"Say what the figures in {table.sheet.name} measure: "
        f"set --values to one of {listing(MEASURES, most=10)}.{more}"
    )

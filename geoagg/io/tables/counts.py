"""Which headers and cells are of counts: amounts that add up, and are not areas."""

import re
from collections.abc import Iterable

from geoagg.io.tables.cells import plain_words
from geoagg.io.tables.measures import names_a_rate, stated

_MONEY = re.compile(
    r"[$€£]|\b(dollars|euros?|reais|pesos|usd|cruzeiros|(value|valor) (of|d[ae]))\b"
)


def is_amount(text: str) -> bool:
    """Whether the text names an amount, such as ``Production (t)`` or ``population``: no rate."""
    return stated(text).is_other and not names_a_rate(text)


def may_be_count(text: str) -> bool:
    """Whether the text does not say that it is an area, a share or a rate."""
    said = stated(text)
    return not names_a_rate(text) and (said.is_other or not (said.measure or said.names_area))


def likeliest_counts(texts: Iterable[str]) -> list[str]:
    """The distinct texts that may name counts, without those of money if there are others."""
    possible = [text for text in dict.fromkeys(texts) if may_be_count(text)]
    return [text for text in possible if not is_money(text)] or possible


def is_money(text: str) -> bool:
    return bool(_MONEY.search(plain_words(text)))

"""Reading a table as a user does: by pasting what each message advises."""

import ast
import re
import warnings

import pandas as pd
import pytest

from geoagg import InputError, read_statistics

_TEXT = r""""(?:[^"\\]|\\.)*"|'[^']*'"""
_KEYWORD = rf"\w+=(?:{_TEXT}|[\[{{](?:{_TEXT}|[\[\]:, ])*[\]}}]|\d+)"


def advised(message):
    """The keywords that follow "as in", read as Python reads them."""
    start = r"(?:as in|Set) (?:read_statistics\(\.\.\., )?"
    pasted = re.search(rf"{start}({_KEYWORD}(?:, {_KEYWORD})*)", message)[1]
    call = ast.parse(f"f({pasted})", mode="eval").body
    return {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}


def hectares(table, units, **options):
    """The figures by class and unit. Nothing may be warned of."""
    with warnings.catch_warnings(action="error"):
        statistics = read_statistics(table, units, **{"id": units.columns[0]} | options)
        shares = statistics.to_shares(pd.Series(1e13, statistics.units))
    return {name: (own.dropna() * 1e9).round(4).to_dict() for name, own in shares.table.items()}


def after_advice(message, table, units, **options):
    """The figures, once the advice of an error that matches `message` has been followed."""
    with pytest.raises(InputError, match=message) as refusal:
        hectares(table, units, **options)
    return hectares(table, units, **options | advised(str(refusal.value)))

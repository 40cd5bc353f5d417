"""Rewrite the options in a message as Python's keywords, by the table of settings.

The result holds no option outside quotes, so a message that cites another is not rewritten twice.
"""

import ast
import functools
import json
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from geoagg.settings import kinds, table
from geoagg.settings.base import Setting, Settings
from geoagg.settings.sources import RASTER_OPTIONS, TABLE_OPTIONS

_QUOTED = r"""(?:'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")(?!\w)"""
_WORD = r"[\w*](?:\S*[^\s.,;:)])?"  # short of the sentence's own punctuation
_FLAG = r"--[a-z]+(?:-[a-z]+)*(?![\w/\\=-]|\.\w)"  # and not the start of a file's name
_OPTION = re.compile(rf"({_FLAG})(?: ({_QUOTED}|{_WORD}))?")
_PARTS = re.compile(
    rf"(?<![^\s(\[{{=]){_QUOTED}"  # the user's own text. An apostrophe opens no quote
    rf"|\bgeoagg [a-z-]+(?: {_OPTION.pattern})+"  # a whole command, which only a shell can run
    # A keyword takes no article: "give a --formula" is "give formula=".
    rf"|(?<![^\s(])(?:a )?(?P<options>{_OPTION.pattern}(?: {_OPTION.pattern})*)"
    r"|\b(?P<file>FILES?)::(?P<key>[a-z]+)(?:=(?P<value>\S*[^\s.,;:)]|,)?)?"
)


def with_keywords(message: str, in_job: bool) -> str:
    """The message as Python's users read it: ``--year 2020`` becomes ``year=2020``.

    A job takes ``FILE::OPTION`` in its paths. Other functions do not, and get their own arguments.
    """

    def rewrite(part: re.Match[str]) -> str:
        if part["options"]:
            is_example = message.endswith("as in ", 0, part.start())
            return _keywords(part["options"], is_example) or part[0]
        if part["file"] and not in_job:
            return _reader_argument(part["file"], part["key"], part["value"] or "") or part[0]
        return part[0]

    return _PARTS.sub(rewrite, message)


@functools.cache
def by_flag() -> dict[str, tuple[str, Setting]]:
    """The keyword and setting of each flag. Where commands differ, they are `downscale`'s."""
    groups: list[type[Settings]] = [
        group
        for group in vars(table).values()
        if isinstance(group, type) and issubclass(group, Settings)
    ]
    groups.remove(table.ConsoleSettings)  # Python has no keywords for these
    groups.append(table.DownscaleJob)
    return {
        setting.flag: (name, setting)
        for group in groups
        for name, setting in group.declared.items()
    }


def _keywords(options: str, is_example: bool) -> str | None:
    """Rewrite adjacent options as the arguments of one call, or give None if one is not ours."""
    given: dict[str, list[str]] = {}
    for option in _OPTION.finditer(options):
        flag, word = option.groups()
        if flag not in by_flag():
            return None
        texts = given.setdefault(flag, [])
        if word and not _is_value(word, by_flag()[flag][1].kind, is_example):
            prose = with_keywords(options[option.end(1) :], in_job=True)
            return _arguments(given) + prose
        if word:
            texts.append(_unquoted(word))
    return _arguments(given)


def _is_value(word: str, kind: kinds.Kind, is_example: bool) -> bool:
    """Whether the word after a flag is its value, and not the sentence's next word."""
    if kind.option_type is bool:
        return False
    return is_example or word in kind.choices or not re.fullmatch(r"[a-z'-]*[a-z]", word)


def _unquoted(word: str) -> str:
    with suppress(SyntaxError, ValueError):
        return ast.literal_eval(word) if word[0] in "'\"" else word
    return word[1:-1]


def _arguments(given: dict[str, list[str]]) -> str:
    return ", ".join(_argument(flag, texts) for flag, texts in given.items())


def _argument(flag: str, texts: list[str]) -> str:
    """One keyword, with the value that the command line would make of `texts`."""
    name, setting = by_flag()[flag]
    kind = setting.kind
    if kind.option_type is bool:
        return f"{name}=True"
    if not texts:
        return f"{name}="
    if kind.is_by_name and "=" not in texts[0]:  # it speaks of one entry
        return f"{name}[{_literal(texts[0])}]"
    if texts[0] in ("N", "X", "Y") and kind.fits(1):  # it stands for a number
        return f"{name}={texts[0]}"
    return f"{name}={_literal(_value(kind, texts))}"


def _value(kind: kinds.Kind, texts: list[str]) -> Any:
    """What Python takes in place of the texts that follow a flag."""
    if kind.is_by_name:
        return {k: v for text in texts for k, v in _entry(kind, text).items()}
    if kind is kinds.YEARS and all(re.fullmatch(r"\d{4}([,-]\d{4})*", text) for text in texts):
        years = kind.convert(texts, Path())
        return years if len(years) > 1 else years[0]
    if kind.option_type != list[str]:
        return _single(kind, texts[-1])
    pairs = [text.partition("=") for text in texts]
    if kind.names_files and all(equals and "::" not in name for name, equals, _ in pairs):
        return {name: file for name, _, file in pairs}
    return texts


def _entry(kind: kinds.Kind, text: str) -> dict[str, Any]:
    """A dict's entry from NAME=VALUE. Unlike the command line, it refuses nothing."""
    name, _, value = text.partition("=")
    return {name: kind.from_option([f"_={value}"], "")["_"]}


def _single(kind: kinds.Kind, text: str) -> Any:
    """The value of an option that is not repeated."""
    value = kind.from_option(text, "")
    if isinstance(value, str) and re.fullmatch(r"\d+(\.\d+)?", text) and kind.fits(1):
        return float(text)
    return value


def _reader_argument(file: str, key: str, text: str) -> str | None:
    """What stands for ``FILE::key=text`` in `Layer` or `read_statistics`, if either has it."""
    if key not in RASTER_OPTIONS:
        call = f"read_statistics(..., dialect={_literal({key: text})})"
        return call if key in TABLE_OPTIONS else None
    try:
        value = RASTER_OPTIONS[key](text)
    except (KeyError, ValueError):  # a placeholder
        value = ""
    return f"Layer({file}, {key}={'...' if value == '' else _literal(value)})"


def _literal(value: Any) -> str:
    """A value as it is typed in Python."""
    if isinstance(value, dict):
        entries = (f"{_literal(name)}: {_literal(item)}" for name, item in value.items())
        return "{" + ", ".join(entries) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_literal, value)) + "]"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, float) and not math.isfinite(value):
        return f'float("{value}")'
    return repr(value).removesuffix(".0")

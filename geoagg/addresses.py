"""Cut the secrets from addresses: a login or a signature, which no output may repeat."""

import re
from pathlib import PurePath
from urllib.parse import parse_qs

CUT = "..."  # stands where a secret stood

# An address that was taken for a path has lost a slash, or had it turned.
_START = r"\b[a-z][a-z0-9+]+://(?!/)|\b(?:https?|ftp):[/\\]+|/vsi\w+(?=\?)"
_ADDRESS = re.compile(rf"({_START})(.*)", re.IGNORECASE | re.DOTALL)
_TO_ITS_END = r"\S*[^\s.,;:)'\"](?:\.\.\.)?"  # short of the sentence's own punctuation
_IN_TEXT = re.compile(rf"(?:{_START}){_TO_ITS_END}", re.IGNORECASE)
# GDAL cites a file by the last part of its address, and a database by its settings.
_STRAY = re.compile(rf"(\.\w+\?|\?(?=[\w.%-]+=)|\bpassword=){_TO_ITS_END}")
_HOST = re.compile(r"(?:[^:@/\\?#]*|(?:localhost|[\w-]+\.[\w.-]+):\d+)[/\\?#]")


def without_secrets(address: str) -> str:
    """Cut out the login and the query. A path on this machine stays as it is."""
    return _ADDRESS.sub(lambda found: found[1] + _without_login_and_query(found[2]), address)


def censored(text: str) -> str:
    """A message, without the secrets of any address in it."""
    return _STRAY.sub(rf"\1{CUT}", _IN_TEXT.sub(lambda found: without_secrets(found[0]), text))


def was_cut(address: str) -> bool:
    """Whether `without_secrets` has cut a login or a query from this address."""
    found = _ADDRESS.search(address)
    return bool(found and (found[2].startswith(CUT) or found[2].endswith(f"?{CUT}")))


def file_name(source: str) -> str:
    """The name of the file at a path or an address."""
    if source.startswith("/vsicurl?"):
        source = parse_qs(source.partition("?")[2]).get("url", ["raster"])[0]
    return PurePath(without_secrets(source).removesuffix(f"?{CUT}")).name


def _without_login_and_query(rest: str) -> str:
    """What follows an address's scheme, with `CUT` in place of its login and its query.

    It is not parsed as a URL, since a password may hold an unescaped / or #.
    """
    login, at, place = ("", "", rest) if _HOST.match(rest) else rest.rpartition("@")
    if re.search("[?#]", login):  # the @ may be in the query, so neither side is safe
        return CUT
    return f"{CUT}@" * bool(at) + re.sub("[?#;].*", f"?{CUT}", place, flags=re.DOTALL)

"""The library names the stage it is in; whoever listens, such as the command line, may show it.

Where nobody listens, a Jupyter notebook shows it.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from geoagg.jupyter import show_in_notebook

Listener = Callable[[str, int, int | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def advance(stage: str, done: int = 0, total: int | None = None) -> None:
    """Say that `done` of a stage's `total` steps are finished."""
    if listener := _listener.get():
        listener(stage, done, total)
    else:
        show_in_notebook(stage, done, total, caller=sys._getframe(1))


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Send progress to `listener` inside the block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)

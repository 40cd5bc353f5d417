"""Progress in a Jupyter kernel, as one line under the cell that is running.

The library says when a stage starts, but not when the work ends. So a thread watches the calls that
named the stage, and shows the line only for as long as one of them is running. That thread does all
the drawing, which keeps the line's clock going through a long step.
"""

import sys
import threading
import time
from contextvars import copy_context
from dataclasses import dataclass
from html import escape
from traceback import walk_stack
from types import FrameType
from typing import Any
from uuid import uuid4

from geoagg.addresses import censored

_QUIET_SECONDS = 1.0  # shorter work shows nothing
_SECONDS_A_LOOK = 0.25  # which bounds the messages to the front end
_BLANK = {"text/plain": "", "text/html": ""}  # one output can be emptied, but not removed


def show_in_notebook(stage: str, done: int, total: int | None, caller: FrameType) -> None:
    """Put a stage on the running cell's line. Outside a Jupyter kernel, do nothing."""
    # A kernel has imported IPython already, and nobody else should wait for that import.
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
    shell = get_ipython() if get_ipython else None
    if hasattr(shell, "kernel"):
        calls = {caller, *filter(_is_library_call, _running_frames())}
        _notebook.show(shell, _Stage(censored(stage), done, total, calls))


@dataclass(frozen=True)
class _Stage:
    """What the work last said. It holds until all of `calls` have returned."""

    name: str
    done: int
    total: int | None
    calls: set[FrameType]

    def drawn(self, seconds: float) -> dict[str, str]:
        """The line, by media type."""
        text = self.name
        bar = "<progress></progress>"
        if self.total:
            text += f": {self.done:,} of {self.total:,}"
            bar = f'<progress value="{self.done}" max="{self.total}"></progress>'
        elif self.done:
            text += f": step {self.done:,}"
        text += f" ({seconds:.0f} s)"
        return {"text/plain": text, "text/html": f"<div>{bar} {escape(text)}</div>"}


class _Line:
    """One cell's line, and the thread that draws it."""

    def __init__(self, publisher: Any, stage: _Stage) -> None:
        self.stage = stage
        self._publisher = publisher
        self._id = uuid4().hex
        self._shown = _BLANK
        self._has_output = False
        self._closed = threading.Event()
        # The context tells the kernel which cell the output belongs to.
        self._thread = threading.Thread(target=copy_context().run, args=[self._watch], daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Return once the line is gone."""
        self._closed.set()
        self._thread.join()

    def _watch(self) -> None:
        started = time.monotonic()
        while not self._closed.wait(_SECONDS_A_LOOK):
            stage = self.stage
            if stage.calls.isdisjoint(_running_frames()):
                stage.calls.clear()  # or the frames would keep their arrays in memory
                started = time.monotonic()
            seconds = time.monotonic() - started
            self._draw(stage.drawn(seconds) if seconds >= _QUIET_SECONDS else _BLANK)
        self._draw(_BLANK)

    def _draw(self, content: dict[str, str]) -> None:
        if content == self._shown:
            return
        # `display` would go through IPython's formatters, which may be busy with the cell's result.
        transient = {"display_id": self._id}
        self._publisher.publish(content, metadata={}, transient=transient, update=self._has_output)
        self._shown = content
        self._has_output = True


class _Notebook:
    """Gives each cell its line, from whichever thread the work reports."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._shell: Any = None
        self._line: _Line | None = None
        self._is_between_cells = False

    def show(self, shell: Any, stage: _Stage) -> None:
        with self._lock:
            if shell is not self._shell:
                self._shell = shell
                shell.events.register("pre_execute", self._start_cell)
                shell.events.register("post_execute", self._end_cell)  # after an error too
            if self._line:
                self._line.stage = stage
            elif not self._is_between_cells:  # a user's thread may outlive its cell
                self._line = _Line(shell.display_pub, stage)

    def _start_cell(self) -> None:
        self._is_between_cells = False

    def _end_cell(self) -> None:
        with self._lock:
            self._is_between_cells = True
            line = self._line
            self._line = None
        if line:
            line.close()


def _running_frames() -> list[FrameType]:
    """The calls that have not yet returned, in every thread."""
    return [frame for top in sys._current_frames().values() for frame, _ in walk_stack(top)]


def _is_library_call(frame: FrameType) -> bool:
    module = str(frame.f_globals.get("__name__"))
    return module.startswith("geoagg.") and module != __name__


_notebook = _Notebook()

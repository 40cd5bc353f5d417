"""Work that a map can do without. If it fails, the rest is kept and the run fails at its end."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from geoagg.errors import OUT_OF_MEMORY, GeoaggError, recording, spoken


@dataclass(frozen=True)
class Failures:
    errors: dict[str, Exception] = field(default_factory=dict)  # by what the user is told

    @contextmanager
    def attempting(self, what: str) -> Iterator[None]:
        """Record a failure of the block, and go on."""
        try:
            yield
        except Exception as error:
            message = spoken(f"The {what} could not be made: {cause_of(error)}")
            self.errors[message] = error
            traceback.clear_frames(error.__traceback__)  # they may hold the memory that ran out
            with recording() as messages:
                messages.warnings.append(message)  # for the report

    def as_error(self, kept: str) -> GeoaggError:
        """One error that names every failure, and ends by saying what was `kept`."""
        first = next(iter(self.errors.values()))
        kind = type(first) if isinstance(first, GeoaggError) else GeoaggError
        error = kind("\n".join([*self.errors, kept]))
        error.__cause__ = first
        return error


def cause_of(error: Exception) -> str:
    """What to tell a user of any exception."""
    if isinstance(error, GeoaggError):
        return str(error)
    if isinstance(error, MemoryError):
        return OUT_OF_MEMORY
    return getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"

"""Finding a class by another spelling of its name."""

from collections.abc import Sequence

from geoagg.io.tables.cells import column_key, similar_names
from geoagg.io.tables.measures import subject


def names_for(name: str, classes: Sequence[str]) -> list[str]:
    """The classes that a name may stand for, whatever its case or its words of measure."""
    alike = [
        k for k in classes if subject(k) and column_key(subject(k)) == column_key(subject(name))
    ]
    return similar_names(classes, name) or alike


def class_called(name: str, classes: Sequence[str]) -> str:
    """The one class that a name stands for, or else the name itself."""
    found = names_for(name, classes)
    return found[0] if len(found) == 1 else name

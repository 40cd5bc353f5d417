"""What a setting is, and what any group of them can do."""

import inspect
import re
import reprlib
from collections.abc import Callable, Iterator, Mapping, Sized
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar, Self, dataclass_transform

from geoagg.errors import InputError, check_choice, check_keys, listing
from geoagg.settings.kinds import Kind, as_list
from geoagg.settings.sources import Input


@dataclass
class Setting:
    """A keyword of Python, a key of job files and an option. `default` is MISSING if required."""

    kind: Kind
    help: str
    default: Any
    flag: str = ""
    metavar: str | None = None
    panel: str | None = None

    @property
    def python_help(self) -> str:
        """The help, with the form of its value, and without what only a command needs."""
        text = re.sub(r" (Repeat[^.]*)\.", "", self.help)
        if self.kind.choices:
            text += f" One of {', '.join(map(repr, self.kind.choices))}."
        if self.kind.is_by_name and self.metavar:
            text += " A dict from {} to {}.".format(*self.metavar.split("=", 1))
        return text

    def read(self, name: str, value: Any, file: Path | None = None) -> Any:
        """A user's value, checked and converted. `file` is the job file that holds it, if any."""
        kind = self.kind
        if not ((file is None and kind.fits_in_python(value)) or kind.fits(value)):
            raise InputError(
                f"In {file or 'the settings'}, {name} is {reprlib.repr(value)}, "
                f"but must be {kind.description}."
            )
        for chosen in as_list(value) if kind.choices else ():
            check_choice(name, chosen, kind.choices)
        return kind.convert(value, Path() if file is None else file.parent)


def setting(
    kind: Kind,
    help: str,
    default: Any = None,
    *,
    required: bool = False,
    flag: str = "",
    metavar: str | None = None,
) -> Any:
    """A field of `Settings`. Its option is its name with hyphens, unless `flag` says otherwise."""
    default = MISSING if required else default
    metadata = {"setting": Setting(kind, help, default, flag, metavar or kind.metavar)}
    if default == {}:
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass_transform(kw_only_default=True)
class Settings:
    """A group of settings, as a frozen dataclass. `panel` heads its own ones in --help."""

    declared: ClassVar[dict[str, Setting]] = {}

    def __init_subclass__(cls, panel: str | None = None) -> None:
        for name in inspect.get_annotations(cls):
            own = getattr(cls, name).metadata["setting"]
            own.panel = panel
            own.flag = own.flag or "--" + name.replace("_", "-")
        made: Any = dataclass(frozen=True, kw_only=True, eq=False)(cls)
        cls.declared = required_first({f.name: f.metadata["setting"] for f in fields(made)})

    @classmethod
    def of(cls, settings: Mapping[str, Any], where: object = "the settings") -> Self:
        """The job that a user's settings describe. None asks for a setting's default."""
        check_keys(settings, cls.declared, "The job")
        given = {name: value for name, value in settings.items() if value is not None}
        required = (name for name, item in cls.declared.items() if item.default is MISSING)
        if missing := [name for name in required if name not in given]:
            raise InputError(f"There is no {listing(missing)} in {where}. A job needs each.")
        job = cls(**{name: cls.declared[name].read(name, value) for name, value in given.items()})
        job.check()
        return job

    def check(self) -> None:
        """Refuse settings that do not go together."""

    def check_together(self, *names: str) -> None:
        if 0 < len(set(names) & set(self.given())) < len(names):
            *first, last = (self.declared[name].flag for name in names)
            rule = "both or neither" if len(names) == 2 else "all or none"
            raise InputError(f"{', '.join(first)} and {last} go together: give {rule}.")

    def of_group(self, group: type["Settings"]) -> dict[str, Any]:
        """The settings of one group, as keywords."""
        return {name: getattr(self, name) for name in group.declared}

    def given(self) -> dict[str, Any]:
        """The settings that are not None, False or empty."""
        return {
            name: value
            for name, value in self.of_group(type(self)).items()
            if not (
                value is None or value is False or (isinstance(value, Sized) and not len(value))
            )
        }

    def inputs(self) -> Iterator[tuple[str, Input]]:
        """Each file or object that the settings name, with the setting's name."""
        for name, value in self.given().items():
            if self.declared[name].kind.names_files and not isinstance(value, float):
                for item in value.values() if isinstance(value, Mapping) else as_list(value):
                    yield from ((name, tile) for tile in item.tiles())


def required_first(settings: Mapping[str, Setting]) -> dict[str, Setting]:
    return dict(sorted(settings.items(), key=lambda item: item[1].default is not MISSING))


def map_inputs(value: Any, convert: Callable[[Input], Any]) -> Any:
    """A setting's value, with each `Input` in it converted."""
    if isinstance(value, Mapping):
        return {key: map_inputs(item, convert) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [map_inputs(item, convert) for item in value]
    return convert(value) if isinstance(value, Input) else value

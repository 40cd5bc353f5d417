"""The hidden folder in which outputs are built, and from which they are exchanged for the old."""

import errno
import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Self

from geoagg.errors import GeoaggError, InputError, warn
from geoagg.io.staging import disk
from geoagg.io.staging.checks import PathLike, absolute
from geoagg.io.staging.claims import Claim, is_abandoned

_SUFFIX = ".geoagg-partial"
_INCOMPLETE = "geoagg-INCOMPLETE.txt"
_LONGEST_NAME = 32  # of an output, which Windows' limit of 260 characters must leave room for
_NO_SPACE = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


class NotInPlaceError(InputError):
    """The results are whole, but could not be moved to their place. They are kept elsewhere."""


@dataclass(frozen=True)
class Workspace:
    """A hidden folder in which outputs are built.

    Its `new` holds what is being written, and its `old` what that replaces in the folder above.
    """

    folder: Path

    @classmethod
    def inside(cls, target: Path) -> Self:
        return cls(target / _SUFFIX)

    @classmethod
    def beside(cls, target: Path) -> Self:
        name = os.fsencode(target.name)
        short = target.name if len(name) < 100 else hashlib.sha256(name).hexdigest()[:16]
        return cls(target.parent / f".{short}{_SUFFIX}")

    @staticmethod
    def encloses(path: Path) -> bool:
        """Whether the path lies inside any workspace."""
        return any(folder.name.endswith(_SUFFIX) for folder in path.parents)

    @property
    def home(self) -> Path:
        """The folder in which the outputs are put."""
        return self.folder.parent

    @property
    def new(self) -> Path:
        return self.folder / "new"

    @property
    def is_kept(self) -> bool:
        """Whether `new` holds finished results, which nothing may clear away."""
        return (self.folder / "finished").exists() and self.new.exists()

    @contextmanager
    def held(self, path: PathLike) -> Iterator[Self]:
        """Make the workspace for the output `path`, and clear it away after the block."""
        self.recover()
        made = disk.missing_folders(self.home)
        try:
            claim = self._begin(path)
            try:
                yield self
            finally:
                self._clear(claim)
        except OSError as error:
            if error.errno in _NO_SPACE:
                fix = "Free some space, or write somewhere else."
            elif str(self.folder) in f"{error.filename} {error.filename2}":
                fix = "Close any program that has it open, or write somewhere else."
            else:
                raise
            raise GeoaggError(f"Could not write {path}: {error.strerror}. {fix}") from error
        finally:
            disk.remove_empty(made)

    def recover(self) -> None:
        """Clear away what a killed run left, and bring out the results of one that finished."""
        if not os.path.isdir(self.folder):  # noqa: PTH112 (pathlib raises where it may not look)
            return
        if not is_abandoned(self.folder):
            raise self._in_use_error()
        if self.is_kept:
            if (kept := self._bring_out()) == self.new:
                raise InputError(
                    f"An earlier run's results are still in {kept}. Move them, then delete "
                    f"{self.folder}."
                )
            warn(f"An earlier run's results were never put in place. They are now in {kept}.")
        self._clear(Claim(self.folder))

    def swap(self, leaving: list[str], arriving: list[str]) -> None:
        """Exchange files. All the old leave before any new arrives, so two runs are never mixed."""
        plan = {"leaving": leaving, "arriving": arriving}
        (self.folder / "plan").write_text(json.dumps(plan), encoding="utf-8")
        journal = self.folder / "journal.json"
        disk.move(self.folder / "plan", journal)
        if self.folder.name == _SUFFIX:
            (self.home / _INCOMPLETE).write_text(
                "A run was stopped while it replaced these files, so some are missing.\n"
                "The next run that writes here first puts the earlier files back.\n"
            )
        disk.move_all(leaving, self.home, self.folder / "old")
        disk.move_all(arriving, self.new, self.home)
        journal.unlink()

    @contextmanager
    def finishing(self, path: PathLike) -> Iterator[None]:
        """Guard the block that puts finished files in place: if it fails, they are kept."""
        disk.flush(self.new)
        try:
            yield
        except NotInPlaceError:
            raise
        except OSError as error:
            names = [Path(name) for name in (error.filename, error.filename2) if name]
            file = next((name for name in names if not self.encloses(name)), path)
            cause = (
                f"Could not replace {file}: {error.strerror or error}. "
                "Is it open in another program?"
            )
            raise self.keep(cause) from error
        except GeoaggError as error:
            raise self.keep(str(error)) from error

    def keep(self, cause: str) -> NotInPlaceError:
        """Save the new files from being cleared away, and give the error that says where."""
        with suppress(OSError):
            (self.folder / "finished").touch()
        return NotInPlaceError(f"{cause} The finished results are kept in {self._bring_out()}.")

    def _begin(self, path: PathLike) -> Claim:
        """Make the workspace, try writing in it, and claim it.

        Only writing shows what can be written: Windows' permissions are hidden from `access`.
        """
        try:
            self.new.mkdir(parents=True)
            probe = self.new / ("_" * _LONGEST_NAME)
            probe.touch()
            probe.unlink()
            return Claim(self.folder)
        except FileExistsError:
            raise self._in_use_error() from None
        except OSError as error:
            disk.remove_folder(self.folder)
            # Windows says of a path that is too long that it does not exist.
            is_long = error.errno == errno.ENOENT and len(str(error.filename)) > 247
            cause = "the path is too long" if is_long else error.strerror
            raise InputError(f"Cannot write {path}: {cause}. Choose another path.") from error

    def _bring_out(self) -> Path:
        """Give the new files a visible folder if that can be done, and say where they are."""
        with suppress(OSError):
            self._undo_swap()
            names = (self.home / f"geoagg-results{f'-{n}' * (n > 1)}" for n in count(1))
            kept = next(name for name in names if not os.path.lexists(name))
            disk.move(self.new, kept)
            return kept
        return self.new

    def _undo_swap(self) -> None:
        """Reverse an unfinished `swap`. This too may be interrupted and repeated."""
        if (journal := self.folder / "journal.json").exists():
            arriving = listed_names(journal, "arriving")
            arrived = [name for name in arriving if not (self.new / name).exists()]
            disk.move_all(arrived, self.home, self.new)
            disk.move_all(listed_names(journal, "leaving"), self.folder / "old", self.home)
            journal.unlink()
        if self.folder.name == _SUFFIX:
            (self.home / _INCOMPLETE).unlink(missing_ok=True)

    def _clear(self, claim: Claim) -> None:
        """Undo any unfinished swap and delete the workspace, unless it holds kept results."""
        try:
            if self.is_kept:
                return
            self._undo_swap()
            for name in ("new", "old"):
                disk.remove_folder(self.folder / name)
        finally:
            claim.release()  # Windows cannot delete the lock's file while it is open
        disk.remove_folder(self.folder)

    def _in_use_error(self) -> InputError:
        return InputError(
            f"Another run is writing in {self.home}. Wait for it, or write somewhere else. "
            f"If there is none, delete {self.folder}."
        )


def listed_names(record: Path, key: str) -> list[str]:
    """The files that a record lists, without any that lie outside its folder."""
    try:
        names = [str(name) for name in json.loads(record.read_bytes())[key]]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return []
    home = record.parent
    return [name for name in names if absolute((home / name).parent).is_relative_to(home)]

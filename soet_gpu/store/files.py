"""Whole HDF5 files: written atomically, and opened only if they are ours."""

import io
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO, Self, TypeAlias

import h5py

from ..atomic import replacing
from ..errors import InputError
from ..schema.commands import COMMANDS, Command
from ..version import __version__

FORMAT_VERSION = 4
_CACHE_BYTES = 2**20
"""For each dataset."""


class Unreadable(Exception):
    """A file is damaged, or is not what its place in the folder says."""


def unique_name() -> str:
    """A file name that sorts by time, and that no other process on any node will pick."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S%f}-{uuid.uuid4().hex[:12]}.h5"


class HeldFile(io.FileIO):
    """A file that stays open, and so stays the same if another job replaces it."""

    @classmethod
    def of(cls, path: Path) -> Self:
        try:
            return cls(path)
        except OSError as error:
            raise Unreadable(f"it cannot be opened: {error.strerror}") from error

    def __del__(self) -> None:
        self.close()

    def __str__(self) -> str:
        return str(self.name)


Place: TypeAlias = Path | HeldFile


class _DeferringErrors:
    """A file for HDF5, which copes badly with a full disk. The first error is kept until HDF5 has closed it."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        method = getattr(self._file, name)

        def deferring(*arguments: Any) -> Any:
            try:
                return method(*arguments)
            except OSError as error:
                self.error = self.error or error
                return 0

        return deferring


@contextmanager
def creating(path: Path, content: str, command: Command) -> Iterator[h5py.File]:
    """A new file that appears at `path` complete or not at all. HDF5 never opens it, and so sets no lock."""
    with replacing(path) as output:
        guarded = _DeferringErrors(output)
        try:
            # From this version of HDF5 on, headers have checksums, and they hold the fill values.
            with h5py.File(guarded, "w", libver=("v108", "v108"), rdcc_nbytes=_CACHE_BYTES) as file:
                file.attrs.update(
                    format=f"soet-gpu {content}",
                    format_version=FORMAT_VERSION,
                    command=command.name,
                    version=__version__,
                    created=datetime.now(UTC).isoformat(timespec="seconds"),
                )
                yield file
        finally:
            if guarded.error:
                raise guarded.error


def command_in(file: h5py.File) -> Command:
    if (name := file.attrs["command"]) not in COMMANDS:
        raise Unreadable(f"it belongs to `soet {name}`")
    return COMMANDS[name]


@contextmanager
def reading(path: Place, content: str) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False, rdcc_nbytes=_CACHE_BYTES) as file:
            if str(file.attrs.get("format")) != f"soet-gpu {content}":
                raise Unreadable(f"it is not a soet-gpu {content} file")
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{path} has format version {version}, which needs a newer soet-gpu")
            yield file
    except InputError:
        raise
    except KeyError as error:
        raise Unreadable(f"it is damaged, or lacks a field of its format: {error.args[0]}") from error
    except (OSError, LookupError, ValueError, RuntimeError, TypeError) as error:
        raise Unreadable("it is damaged, or is not HDF5") from error

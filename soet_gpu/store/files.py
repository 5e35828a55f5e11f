"""Whole HDF5 files: written atomically, and opened only if they are ours."""

import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO, Self, TypeAlias

import h5py
import numpy as np

from ..atomic import replacing
from ..errors import InputError
from ..schema.commands import COMMANDS, Command
from ..version import __version__

FORMAT_VERSION = 4
_CACHE_BYTES = 2**20
"""For each dataset."""


class Unreadable(Exception):
    """A file is damaged, or is not what its place in the folder says."""

    @property
    def reason(self) -> str:
        return self.args[0]


class Changed(InputError):
    """A file that could be read no longer can."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(name, reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.args[0]} changed while it was being read; run the command again"


def new_writer() -> str:
    """A name that no other process on any node will pick."""
    return uuid.uuid4().hex[:12]


def unique_name(writer: str) -> str:
    """File names sort by time."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S%f}-{writer}.h5"


def listing(folder: Path) -> list[Path]:
    """Without the hidden files, which are unfinished."""
    try:
        names = sorted(os.listdir(folder)) if folder.is_dir() else []
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from error
    return [folder / name for name in names if not name.startswith(".")]


class HeldFile(io.FileIO):
    """A file that stays open, and so stays the same if another job replaces it. Other processes get its name."""

    @classmethod
    def of(cls, path: Path) -> Self:
        try:
            return cls(path)
        except OSError as error:
            raise Unreadable(f"it cannot be opened: {error.strerror}") from error

    @property
    def size(self) -> int:
        return os.fstat(self.fileno()).st_size

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Path, (str(self),)

    def __del__(self) -> None:
        self.close()

    def __str__(self) -> str:
        return str(self.name)


Place: TypeAlias = Path | HeldFile


class _DeferringErrors:
    """A file for HDF5, which copes badly with a full disk. The first error is kept until HDF5 has closed it."""

    def __init__(self, file: "BinaryIO | Reserving") -> None:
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


class Reserving:
    """A file for HDF5 in which chunks can get their place, and be written there later by any process."""

    def __init__(self, file: BinaryIO, largest: int) -> None:
        self._file, self._blank, self._places = file, np.zeros(largest, np.uint8), list[int]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def reserve(self, dataset: h5py.Dataset, corner: tuple[int, ...], size: int, filter_mask: int) -> int:
        """Returns the place, in bytes."""
        dataset.id.write_direct_chunk(corner, self._blank[:size], filter_mask)
        return self._places.pop()

    def write(self, data: Any) -> int:
        if not np.may_share_memory(np.frombuffer(data, np.uint8), self._blank):
            return self._file.write(data)
        self._places.append(self._file.tell())
        return len(data)


@contextmanager
def writing(output: BinaryIO | Reserving, content: str, command: Command, **options: Any) -> Iterator[h5py.File]:
    """HDF5 never opens the file itself, and so sets no lock. The `options` are h5py's."""
    guarded = _DeferringErrors(output)
    try:
        # From this version of HDF5 on, headers have checksums, and they hold the fill values.
        with h5py.File(guarded, "w", libver=("v108", "v108"), rdcc_nbytes=_CACHE_BYTES, **options) as file:
            file.attrs.update(
                format=f"soet-gpu {content}",
                format_version=FORMAT_VERSION,
                command=command.name,
                version=__version__,
                created=datetime.now(UTC).isoformat(),
            )
            yield file
    finally:
        if guarded.error:
            raise guarded.error


@contextmanager
def creating(path: Path, content: str, command: Command) -> Iterator[h5py.File]:
    """A new file that appears at `path` complete or not at all."""
    with replacing(path) as output, writing(output, content, command) as file:
        yield file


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

"""Whole HDF5 files: written atomically, and opened only if they are ours."""

import io
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import h5py

from ..errors import InputError
from ..version import __version__

FORMAT_VERSION = 3


class Unreadable(Exception):
    """A file is damaged, or is not what its place in the folder says."""


def unique_name() -> str:
    """A file name that sorts by time, and that no other process on any node will pick."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S%f}-{uuid.uuid4().hex[:12]}.h5"


@contextmanager
def creating(path: Path, content: str, command: str) -> Iterator[h5py.File]:
    """A new file that appears at `path` complete or not at all.

    It is built in memory, since HDF5 has no journal and copes badly with a full disk or with Lustre's locks.
    """
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(
            format=f"soet-gpu {content}",
            format_version=FORMAT_VERSION,
            command=command,
            version=__version__,
            created=datetime.now(UTC).isoformat(timespec="seconds"),
        )
        yield file
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as output:
            output.write(image.getbuffer())
            output.flush()
            os.fsync(output.fileno())
        temporary.replace(path)
    except OSError as error:
        with suppress(OSError):
            temporary.unlink()
        raise InputError(f"cannot write to {path.parent}: {error.strerror}; results saved so far are kept") from error
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # not every file system can
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def reading(path: Path, content: str) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            if str(file.attrs.get("format")) != f"soet-gpu {content}":
                raise Unreadable(f"it is not a soet-gpu {content} file")
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{path} has format version {version}, which needs a newer soet-gpu")
            yield file
    except InputError:
        raise
    except (OSError, LookupError, ValueError, RuntimeError, TypeError) as error:
        raise Unreadable("it is damaged, or is not HDF5") from error

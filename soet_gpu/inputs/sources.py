"""The files that an option names, and the arrays that a file or a Python argument holds."""

import glob
import io
import os
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..lattice.numbers import Numbers
from .text import is_number, plain


class Named(NamedTuple):
    name: str
    numbers: Numbers
    origin: str
    """How a message speaks of it."""


def named_files(source: Any, folder: Path, what: str) -> dict[Path, str]:
    """The files that `source` names, starting from `folder`, each with its name in results. Empty if it is numbers."""
    if isinstance(source, str | os.PathLike):
        entries = [source]
    elif isinstance(source, np.ndarray) and source.dtype.kind in "UO":
        entries = source.ravel().tolist()
    else:
        entries = list(source) if isinstance(source, list | tuple) else []
    if not isinstance(source, str) and not all(map(_is_a_name, entries)):
        return {}
    paths = dict.fromkeys(path for entry in entries for path in _files(entry, folder, what))
    stems = Counter(path.stem for path in paths)
    names = {}
    for path in paths:
        name = path.stem if stems[path.stem] == 1 else str(path)
        names[path] = name.encode(errors="backslashreplace").decode()  # a file's name need not be valid Unicode
    return names


def is_npy(data: bytes) -> bool:
    return data.startswith(b"\x93NUMPY")


def read_npy(data: bytes, path: Path) -> np.ndarray:
    try:
        return np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header fails in many ways
        raise InputError(f"{path} is not a readable .npy file: {error}") from error


def check_real(array: np.ndarray, where: str) -> None:
    """Refuses all but a list or a table of finite real numbers."""
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{where} must hold a list or table of real numbers, not {array.dtype} of shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{where}: entry {np.flatnonzero(~np.isfinite(array))[0]} is not a finite number")


def _is_a_name(entry: Any) -> bool:
    return isinstance(entry, os.PathLike) or (isinstance(entry, str) and not is_number(plain(entry).strip()))


def _files(entry: Any, folder: Path, what: str) -> list[Path]:
    """A file of exactly this name, or else those of a comma list of names and patterns."""
    if not isinstance(entry, str) or os.path.lexists(folder / entry):
        return [folder / entry]
    if "," in entry.strip(", "):
        parts = filter(None, map(str.strip, entry.split(",")))
        return [path for part in parts for path in _files(part, folder, what)]
    if not glob.has_magic(entry) or "\0" in entry:
        return [folder / entry]
    if not (matches := sorted(glob.glob(entry, root_dir=folder))):
        raise InputError(f"no {what} file matches {folder / entry}")
    return [folder / match for match in matches]

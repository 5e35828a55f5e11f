"""External potentials from files and lists."""

import glob
import io
import os
from collections import Counter
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..lattice.numbers import Numbers
from .potential_table import is_site_index, read_table
from .text import decode, is_number, number, plain, read_bytes, shown


class Named(NamedTuple):
    name: str
    potential: Numbers
    origin: str
    """How a message speaks of it."""


def potentials(source: Any, folder: Path = Path()) -> list[Named]:
    """`source` is numbers, rows of numbers, or files. Names of files start from `folder`."""
    entries: Any = source.tolist() if hasattr(source, "tolist") else source
    entries = [entries] if isinstance(entries, str | os.PathLike) else entries
    if not isinstance(entries, list | tuple | range) or not entries:
        raise InputError(f"potential: expected a file name or a list of numbers, got {shown(source)}")
    if isinstance(source, str) or all(map(_is_a_name, entries)):
        paths = list(dict.fromkeys(path for entry in entries for path in _files(entry, folder)))
        stems = Counter(path.stem for path in paths)
        return [found for path in paths for found in _read(path, path.stem if stems[path.stem] == 1 else str(path))]
    if all(isinstance(entry, list | tuple | np.ndarray) for entry in entries):
        return [Named(f"[{i}]", _listed(row, f"potential {i}"), f"potential {i}") for i, row in enumerate(entries)]
    return [Named("", _listed(entries, "potential"), "the potential")]


def _is_a_name(entry: Any) -> bool:
    return isinstance(entry, os.PathLike) or (isinstance(entry, str) and not is_number(plain(entry).strip()))


def _files(entry: Any, folder: Path) -> list[Path]:
    """A file of exactly this name, or else those of a comma list of names and patterns."""
    if not isinstance(entry, str) or os.path.lexists(folder / entry):
        return [folder / entry]
    if "," in entry.strip(", "):
        return [path for part in entry.split(",") if part.strip() for path in _files(part.strip(), folder)]
    if not glob.has_magic(entry) or "\0" in entry:
        return [folder / entry]
    if not (matches := sorted(glob.glob(entry, root_dir=folder))):
        raise InputError(f"no potential file matches {folder / entry}")
    return [folder / match for match in matches]


def _listed(entries: Any, where: str) -> Numbers:
    values = []
    for site, entry in enumerate(entries):
        if isinstance(entry, bool) or not isinstance(entry, Real | str):
            raise InputError(f"{where}, site {site}: {shown(entry)} is not a number")
        values.append(number(plain(str(entry)).strip(), f"{where}, site {site}"))
    if not values:
        raise InputError(f"{where} holds no numbers")
    return Numbers.of(np.array(values))


def _read(path: Path, name: str) -> list[Named]:
    data, name = read_bytes(path), name.encode(errors="backslashreplace").decode()
    values = _array(data, path) if data.startswith(b"\x93NUMPY") else read_table(decode(data, path), path)
    if values.ndim == 1:
        return [Named(name, Numbers.of(values), f"the potential in {path}")]
    return [Named(f"{name}[{i}]", Numbers.of(row), f"row {i} of {path}") for i, row in enumerate(values)]


def _array(data: bytes, path: Path) -> np.ndarray:
    """A potential per row, unless the array is one row or column, alone or beside a site index."""
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header fails in many ways
        raise InputError(f"{path} is not a readable .npy file: {error}") from error
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{path} must hold a list of real numbers, not {array.dtype} of shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{path}: entry {np.flatnonzero(~np.isfinite(array))[0]} is not a finite number")
    if array.ndim == 1 or 1 in array.shape:
        return array.ravel()
    return next((pair[1] for pair in (array.T, array) if len(pair) == 2 and is_site_index(pair[0])), array)

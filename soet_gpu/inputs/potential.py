"""External potentials and spin fields, which have a value for each site, from files and lists."""

from collections.abc import Collection
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..lattice.numbers import Numbers
from .limits import LARGEST_L
from .potential_table import read_list
from .rectangle_table import Rectangles, read_rectangle, rectangle_in
from .sheet import is_site_index, split_into_cells
from .sources import Named, check_real, is_npy, named_files, read_npy
from .text import decode, number, plain, read_bytes, shown

_MOST_LINES, _MOST_CELLS = 3 * LARGEST_L, 12 * LARGEST_L


def potentials(
    source: Any, folder: Path = Path(), sizes: Collection[tuple[int, int]] = (), what: str = "potential"
) -> list[Named]:
    """`source` is numbers, rows of numbers, or files, whose names start from `folder`.

    Each potential must fit all the `sizes`, which are pairs of L and width. Messages call it `what`.
    """
    rectangles, found = [size for size in sizes if size[1] > 1], []
    if files := named_files(source, folder, what):
        for path, name in files.items():
            found += _named(_read(path, rectangles), name, f"the {what} in {path}", sizes)
        return found
    entries: Any = source.tolist() if hasattr(source, "tolist") else source
    if not isinstance(entries, list | tuple | range) or not entries:
        raise InputError(f"{what}: expected a file name or a list of numbers, got {shown(source)}")
    if not all(isinstance(entry, list | tuple | np.ndarray) for entry in entries):
        return _named(_listed(entries, what), "", f"the {what}", sizes)
    rows = [_listed(row, f"{what} {i}") for i, row in enumerate(entries)]
    if len(set(map(len, rows))) == 1 and (table := rectangle_in(np.array(rows), rectangles, f"the {what}")) is not None:
        return _named(table, "", f"the {what}", sizes)
    for i, row in enumerate(rows):
        found += _named(row, f"[{i}]", f"{what} {i}", sizes)
    return found


def _named(values: np.ndarray, name: str, origin: str, sizes: Collection[tuple[int, int]]) -> list[Named]:
    """One potential, or one for each row."""
    count = values.shape[-1]
    for L, width in sizes:
        if count != L * width:
            subject = origin if values.ndim == 1 else f"each row of {origin}"
            lattice = f"L = {L or 'inf'}" if width == 1 else f"the {L} × {width} lattice has {L * width} sites"
            hint = "; if the first is a heading, name it v" if count == L * width + 1 else ""
            raise InputError(f"{subject} has {count} values, but {lattice}{hint}")
    if values.ndim == 1:
        return [Named(name, Numbers.of(values), origin)]
    return [Named(f"{name}[{i}]", Numbers.of(row), f"row {i} of {origin}") for i, row in enumerate(values)]


def _listed(entries: Any, where: str) -> np.ndarray:
    if len(entries) > LARGEST_L:
        raise InputError(f"{where} has {len(entries):,} values, but no lattice has more than {LARGEST_L} sites")
    values = []
    for site, entry in enumerate(entries):
        if isinstance(entry, bool) or not isinstance(entry, Real | str):
            raise InputError(f"{where}, site {site}: {shown(entry)} is not a number")
        values.append(number(plain(str(entry)).strip(), f"{where}, site {site}"))
    if not values:
        raise InputError(f"{where} holds no numbers")
    return np.array(values)


def _read(path: Path, rectangles: Rectangles) -> np.ndarray:
    data = read_bytes(path)
    if is_npy(data):
        return _from_array(read_npy(data, path), path, rectangles)
    table = split_into_cells(decode(data, path), path, _MOST_LINES, _MOST_CELLS)
    on_rectangle = read_rectangle(table, path, rectangles) if rectangles else None
    return read_list(table, path) if on_rectangle is None else on_rectangle


def _from_array(array: np.ndarray, path: Path, rectangles: Rectangles) -> np.ndarray:
    """A potential per row, unless the array is a rectangle, or one row or column, alone or beside a site index."""
    check_real(array, str(path))
    if array.ndim == 1 or 1 in array.shape:
        return array.ravel()
    if (table := rectangle_in(array, rectangles, str(path))) is not None:
        return table
    return next((pair[1] for pair in (array.T, array) if len(pair) == 2 and is_site_index(pair[0])), array)

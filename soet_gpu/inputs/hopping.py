"""The matrix h of Σ h_ij c†_i c_j, from a file or an array that holds the matrix itself or rows `i j h_ij`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..lattice.numbers import Numbers
from .limits import LARGEST_FILE, LARGEST_L
from .sheet import Line, column_name, is_site_index, numbers_in, split_into_cells, without_labels
from .sources import Named, check_real, is_npy, named_files, read_npy
from .text import decode, is_number, read_bytes, shown

_MOST_LINES = 12 * LARGEST_L
_ROUNDING = 1e-12
_COMPLEX = re.compile(r"[\d.][ij]\)?$|[\d.]\*?im$")
_SITE_NAME = re.compile(r"[ij]|(site|index)[ij12ab]?|from|to|source|target|row|col(umn)?")
_FORMS = "write a square matrix, or rows of two sites and their h_ij"
_ONLY_REAL = "the hopping is complex, but only real hopping is supported; a flux of π is a change of sign"


def hoppings(source: Any, folder: Path = Path()) -> list[Named]:
    """`source` is an array, a list of arrays, or files, whose names start from `folder`."""
    if files := named_files(source, folder, "hopping"):
        return [Named(name, Numbers.of(_read(path)), f"the hopping in {path}") for path, name in files.items()]
    try:
        is_several = np.ndim(source[0][0]) == 1
    except (TypeError, LookupError, ValueError):
        is_several = False
    arrays = {f"hopping[{i}]": each for i, each in enumerate(source)} if is_several else {"hopping": source}
    return [Named(name, Numbers.of(_from_array(array, name)), name) for name, array in arrays.items()]


def _read(path: Path) -> np.ndarray:
    data = read_bytes(path)
    if is_npy(data):
        return _from_array(read_npy(data, path), str(path))
    text = decode(data, path)
    heading, rows = split_into_cells(text, path, _MOST_LINES, LARGEST_FILE).split(path)
    if text.startswith("%%MatrixMarket"):  # its first row gives the sizes
        heading, rows = None, rows[1:] or rows
    if rows[0].indent == 1 and len(rows) > 1 and len(rows[0].cells) + 1 == len(rows[1].cells):  # numbered columns
        rows = rows[1:]
    for row in rows:
        if any(_COMPLEX.search(cell) and not is_number(cell) for cell in set(row.cells)):
            raise InputError(f"{path}, line {row.number}: {_ONLY_REAL}")
    table = numbers_in(rows, path, f"{_FORMS}, with decimal points")
    places = [f"{path}, line {row.number}" for row in rows]
    if (bonds := _named_bonds(heading, table)) is not None:
        return _from_bonds(bonds, places, str(path))
    if heading and table.shape[1] == 4 != len(table) + 1 and is_site_index(table[:, 0]):  # numbered rows
        table = table[:, 1:]
    return _from_table(table, places, str(path))


def _named_bonds(heading: Line | None, table: np.ndarray) -> np.ndarray | None:
    """The columns i, j and h_ij, if the heading says which they are."""
    if table.shape[1] == 4 and is_site_index(table[:, 0]):
        table = table[:, 1:]
    is_site = [bool(_SITE_NAME.fullmatch(column_name(cell))) for cell in heading.cells] if heading else []
    if table.shape[1] != 3 or sorted(is_site) != [False, True, True]:
        return None
    return table[:, np.argsort(np.logical_not(is_site), kind="stable")]


def _from_array(source: Any, where: str) -> np.ndarray:
    try:
        array = np.asarray(source.toarray() if hasattr(source, "toarray") else source)
    except ValueError as error:
        raise InputError(f"{where}: the rows differ in length; {_FORMS}") from error
    if array.ndim != 2:
        raise InputError(f"{where}: got {shown(source)}; {_FORMS}")
    if array.dtype.kind == "c":
        if array.imag.any():
            raise InputError(f"{where}: {_ONLY_REAL}")
        array = array.real
    check_real(array, where)
    return _from_table(array.astype(float), [f"{where}, row {i}" for i in range(len(array))], where)


def _from_table(table: np.ndarray, places: Sequence[str], where: str) -> np.ndarray:
    """`places` says where each row stands."""
    if table.shape[1] == 3 and (len(table) != 3 or _are_three_bonds(table)):
        return _from_bonds(table, places, where)
    size = min(table.shape)
    matrix = without_labels(table, (size, size))
    if matrix is None:
        hint = ", with no imaginary part" if table.shape[1] == 4 else ""
        raise InputError(f"{where} has {len(table)} rows of {table.shape[1]} numbers; {_FORMS}{hint}")
    _check_size(size, where)
    if not _is_symmetric(matrix):
        i, j = np.unravel_index(abs(matrix - matrix.T).argmax(), matrix.shape)
        raise InputError(
            f"{places[i - size]}: the matrix is not symmetric, since h[{i}, {j}] = {matrix[i, j]:.15g} but "
            f"h[{j}, {i}] = {matrix[j, i]:.15g}, counting from 0"
        )
    return (matrix + matrix.T) / 2


def _is_symmetric(matrix: np.ndarray) -> bool:
    return bool(abs(matrix - matrix.T).max() <= _ROUNDING * abs(matrix).max())


def _are_three_bonds(table: np.ndarray) -> bool:
    """Three rows of three numbers are a matrix, unless they make sense only as bonds."""
    sites = table[:, :2]
    return not _is_symmetric(table) and bool(table[:, 2].all() and (sites >= 0).all() and (sites % 1 == 0).all())


def _from_bonds(table: np.ndarray, places: Sequence[str], where: str) -> np.ndarray:
    """Sites count from 0 if there is a site 0, and otherwise from 1."""
    for row, column in np.argwhere((table[:, :2] < 0) | (table[:, :2] % 1 != 0))[:1]:
        raise InputError(f"{places[row]}: {table[row, column]:g} is not the number of a site; {_FORMS}")
    first = min(1, int(table[:, :2].min()))
    size = int(table[:, :2].max()) + 1 - first
    _check_size(size, where)
    for site in np.setdiff1d(np.arange(size) + first, table[:, :2])[:1]:
        raise InputError(f"{where} has no bond to site {site}; if that is meant, add the row {site} {site} 0")

    matrix, given = np.zeros((size, size)), dict[tuple[int, int], float]()
    for place, (i, j), value in zip(places, table[:, :2].astype(int).tolist(), table[:, 2].tolist(), strict=True):
        earlier = given.get((i, j), given.get((j, i), value))
        if abs(earlier - value) > _ROUNDING * abs(value):
            raise InputError(f"{place}: the bond {i} {j} is given twice, as {earlier:.15g} and as {value:.15g}")
        if (i, j) in given:
            raise InputError(f"{place}: the bond {i} {j} is given twice; give it once, with the sum if that is meant")
        given[i, j] = matrix[i - first, j - first] = matrix[j - first, i - first] = earlier
    return matrix


def _check_size(sites: int, where: str) -> None:
    if not 2 <= sites <= LARGEST_L:
        raise InputError(f"{where}: a lattice has from 2 to {LARGEST_L} sites, not {sites:g}")

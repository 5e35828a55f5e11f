"""From a table of numbers to the hopping matrix. The table is that matrix, a triangle of it, or a list of bonds."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..errors import InputError
from .limits import LARGEST_L
from .sheet import Line, Sheet, without_labels

FORMS = "write a square matrix, or rows of two sites and their h_ij"
ONLY_REAL = "the hopping is complex, but only real hopping is supported; a flux of π is a change of sign"
ROUNDING = 1e-12
"""The relative difference up to which two entries are the same."""


class Reading(NamedTuple):
    """What a file or an array says."""

    matrix: np.ndarray
    notes: tuple[str, ...] = ()
    """What the user should know of how it was read."""
    repulsions: np.ndarray | None = None
    """The U of each site, if the file gives it."""
    electrons: int | None = None


class Entries(NamedTuple):
    """Rows of numbers. For messages, `places` says where each row stands, and `where` all of them."""

    values: np.ndarray
    places: Sequence[str]
    where: str

    @classmethod
    def of(cls, sheet: Sheet, rows: list[Line], advice: str = f"{FORMS}, with decimal points") -> Self:
        """The `advice` is for rows of unequal length."""
        return cls(sheet.numbers(rows, advice), [sheet.where(row) for row in rows], str(sheet.path))

    def refuse(self, is_wrong: np.ndarray, cause: str) -> None:
        """Names the first row that is wrong, if any is."""
        if is_wrong.any():
            raise InputError(f"{self.places[int(is_wrong.argmax())]}: {cause}")


def from_table(entries: Entries) -> Reading:
    """The shape tells the forms apart, but for tables of up to four columns and about as many rows."""
    table = entries.values
    rows, width = table.shape
    size = min(rows, width)
    matrix = without_labels(table, (size, size))
    has_bond_shape = width in (2, 3) or (width == 4 and not table[:, 3].any())
    if has_bond_shape and (matrix is None or size == 1 or _are_bonds(entries, matrix)):
        return Reading(from_bonds(entries))
    if matrix is None:
        hint = ", with no imaginary part" if width == 4 else ""
        raise InputError(f"{entries.where} has {rows} rows of {width} numbers; {FORMS}{hint}")
    reading = Reading(from_matrix(entries._replace(values=matrix, places=entries.places[-size:])))
    if table.shape == (2, 2) and (as_pairs := _as_bonds(entries)) is not None and len(as_pairs) > 2:
        note = f"{entries.where} is read as a 2 × 2 matrix; if its rows are pairs of sites, add -1 to each as its h_ij"
        return reading._replace(notes=(note,))
    return reading


def from_matrix(entries: Entries) -> np.ndarray:
    """A symmetric matrix, or one of its triangles with zeros in the other."""
    matrix = entries.values
    check_size(len(matrix), entries.where)
    if _is_symmetric(matrix):
        return (matrix + matrix.T) / 2
    if _is_triangle(matrix):
        return matrix + matrix.T - np.diag(matrix.diagonal())
    i, j = np.unravel_index(abs(matrix - matrix.T).argmax(), matrix.shape)
    raise InputError(
        f"{entries.places[i]}: the matrix is not symmetric, since h[{i}, {j}] = {matrix[i, j]:.15g} but "
        f"h[{j}, {i}] = {matrix[j, i]:.15g}, counting from 0"
    )


def from_bonds(entries: Entries) -> np.ndarray:
    """Rows `i j h_ij`, or `i j` for h_ij = -1. Sites count from 0 if there is a site 0, and otherwise from 1."""
    table, places, where = entries
    sites = table[:, :2]
    for row, column in np.argwhere(~_is_site(sites))[:1]:
        raise InputError(f"{places[row]}: {sites[row, column]:g} is not the number of a site; {FORMS}")
    if table.shape[1] == 2:
        entries.refuse(sites[:, 0] == sites[:, 1], f"a site is paired with itself; {FORMS}")
    hops = table[:, 2] if table.shape[1] > 2 else np.full(len(table), -1.0)
    first = min(1, int(sites.min()))
    size = int(sites.max()) + 1 - first
    check_size(size, where)
    for site in np.setdiff1d(np.arange(size) + first, sites)[:1]:
        raise InputError(
            f"{where} has no bond to site {site}; if that is meant, write rows `i j h_ij`, with {site} {site} 0 as one"
        )

    matrix, given = np.zeros((size, size)), dict[tuple[int, int], float]()
    for place, (i, j), hop in zip(places, sites.astype(int).tolist(), hops.tolist(), strict=True):
        earlier = given.get((i, j), given.get((j, i), hop))
        if abs(earlier - hop) > ROUNDING * abs(hop):
            raise InputError(f"{place}: the bond {i} {j} is given twice, as {earlier:.15g} and as {hop:.15g}")
        if (i, j) in given:
            raise InputError(f"{place}: the bond {i} {j} is given twice; give it once, with the sum if that is meant")
        given[i, j] = matrix[i - first, j - first] = matrix[j - first, i - first] = earlier
    return matrix


def check_size(sites: float, where: str) -> None:
    if not 2 <= sites <= LARGEST_L:
        raise InputError(f"{where}: a lattice has from 2 to {LARGEST_L} sites, not {sites:g}")


def _are_bonds(entries: Entries, matrix: np.ndarray) -> bool:
    """Whether a small table is a list of bonds, though it has the shape of a `matrix`, with or without labels."""
    table = entries.values
    rows, width = table.shape
    # The pairs 0 1, 1 2 and 2 3 would pass for a labelled 2 × 2 matrix, but for its diagonal.
    if _is_symmetric(matrix) and (rows == width or width == 4 or (width == 2 and not matrix.diagonal().any())):
        return False
    as_bonds = _as_bonds(entries)
    if as_bonds is None and rows != width and width < 4:
        return not _is_symmetric(matrix)
    if as_bonds is None:  # then the likelier form names the fault
        is_matrix = _is_symmetric(matrix) or _is_triangle(matrix) or not matrix.diagonal().any()
        return not is_matrix and bool(_is_site(table[:, :2]).all())
    if rows == width > 2 and _is_triangle(matrix) and not table[:, 2].all():
        if np.triu(as_bonds, 1).any():
            raise InputError(
                f"{entries.where} could be {rows} bonds or a triangle of a matrix; "
                "write the whole matrix, or each bond in both directions"
            )
        return False
    return True


def _as_bonds(entries: Entries) -> np.ndarray | None:
    try:
        return from_bonds(entries)
    except InputError:
        return None


def _is_site(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & (values % 1 == 0)


def _is_symmetric(matrix: np.ndarray) -> bool:
    return bool(abs(matrix - matrix.T).max() <= ROUNDING * abs(matrix).max())


def _is_triangle(matrix: np.ndarray) -> bool:
    return not np.triu(matrix, 1).any() or not np.tril(matrix, -1).any()

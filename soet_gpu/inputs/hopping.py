"""The matrix h of Σ h_ij c†_i c_j, from arrays and from files, and what to tell the user of it."""

from collections.abc import Collection, Iterable, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..lattice.geometry import Lattice
from ..lattice.numbers import Numbers
from ..schema.limits import LARGEST_FILE, LARGEST_L
from .bonds import FORMS, ONLY_REAL, Entries, Reading, from_sheet, from_table
from .other_codes import from_other_code
from .sheet import Sheet
from .sources import Named, check_real, is_npy, named_files, read_npy
from .text import decode, plain, read_bytes, shown

_MOST_LINES = 12 * LARGEST_L
_SAME_REPULSION = 1e-6
"""Of the largest. A profile is often written with six digits."""


class HoppingInput(NamedTuple):
    """A hopping matrix as the user gave it."""

    name: str
    numbers: Numbers
    origin: str
    """How a message speaks of it."""
    reading: Reading

    def notes(self, electron_counts: Collection[int] = ()) -> list[str]:
        """What the user should be told, who asks for these values of N."""
        notes, electrons = list(self.reading.notes), self.reading.electrons
        if _has_unusual_sign(self.numbers):
            notes.append(
                f"{self.origin} is mostly positive, which is the unusual sign: in H = Σ h_ij c†_i c_j an ordinary "
                "hop is h_ij = -t. The sign matters on this lattice, since it has loops of odd length"
            )
        if electrons is not None and len(electron_counts) and electrons not in electron_counts:
            notes.append(f"{self.origin} comes with NELEC = {electrons}, which is not used; -N {electrons} selects it")
        return notes

    def check_repulsions(self, U_values: Iterable[float], profiles: Sequence[Named] = ()) -> None:
        """Refuses any U and U profile whose product is not the on-site repulsion in the file, if that gives one."""
        given = self.reading.repulsions
        if given is None:
            return
        if not np.ptp(given):
            advice = f"give -U {given[0]:.15g}" + (" and no --u-profile" if profiles else "")
        else:
            advice = "give -U 1, and the (ii|ii) of all sites as the --u-profile"
        factors = [profile.numbers.values for profile in profiles] or [np.ones(len(given))]
        for U, factor in product(U_values, factors):
            asked = U * factor
            for site in np.flatnonzero(abs(asked - given) > _SAME_REPULSION * abs(given).max())[:1]:
                raise InputError(
                    f"{self.origin} comes with the repulsion (ii|ii) = {given[site]:.15g} on orbital {site + 1}, "
                    f"but U there is {asked[site]:.15g}; {advice}"
                )


def hoppings(source: Any, folder: Path = Path()) -> list[HoppingInput]:
    """`source` is an array, a list of arrays, or files, whose names start from `folder`."""
    if files := named_files(source, folder, "hopping"):
        return [_named(name, _read(path), f"the hopping in {path}") for path, name in files.items()]
    try:
        is_several = np.ndim(source[0][0]) == 1
    except (TypeError, LookupError, ValueError):
        is_several = False
    arrays = {f"hopping[{i}]": each for i, each in enumerate(source)} if is_several else {"hopping": source}
    return [_named(name, _from_array(array, name), name) for name, array in arrays.items()]


def _named(name: str, reading: Reading, origin: str) -> HoppingInput:
    numbers = Numbers.of(reading.matrix)
    return HoppingInput(name, numbers, origin, reading._replace(matrix=numbers.values))  # one copy is enough


def _has_unusual_sign(matrix: Numbers) -> bool:
    """On a bipartite lattice, a change of sign on one sublattice turns all hops round, and the sign does not matter."""
    lattice = Lattice(len(matrix.values), "open", matrix=matrix)
    i, j = lattice.neighbours().T
    if matrix.values[i, j].sum() <= 0:
        return False
    sublattice = lattice.sublattice()
    return bool((sublattice[i] == sublattice[j]).any())


def _from_array(source: Any, where: str) -> Reading:
    try:
        array = np.asarray(source.toarray() if hasattr(source, "toarray") else source)
    except ValueError as error:
        raise InputError(f"{where}: the rows differ in length; {FORMS}") from error
    if array.ndim != 2:
        raise InputError(f"{where}: got {shown(source)}; {FORMS}")
    if array.dtype.kind == "c":
        if array.imag.any():
            raise InputError(f"{where}: {ONLY_REAL}")
        array = array.real
    check_real(array, where)
    return from_table(Entries(array.astype(float), [f"{where}, row {i}" for i in range(len(array))], where))


def _read(path: Path) -> Reading:
    data = read_bytes(path)
    if is_npy(data):
        return _from_array(read_npy(data, path), str(path))
    text = plain(decode(data, path))
    sheet = Sheet.of(text, path, _MOST_LINES, LARGEST_FILE)
    sheet = sheet._replace(lines=[line.split_further() for line in sheet.lines])
    return from_other_code(sheet, text) or from_sheet(sheet, is_matrix_market=text.startswith("%%MatrixMarket"))

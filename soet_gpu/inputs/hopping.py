"""The matrix h of Σ h_ij c†_i c_j, from arrays and from files, with their headings, counts and remarks."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..lattice.geometry import Lattice
from ..lattice.numbers import Numbers
from .bonds import FORMS, ONLY_REAL, Entries, Reading, from_bonds, from_matrix, from_table
from .limits import LARGEST_FILE, LARGEST_L
from .other_codes import HOP_NAME, REMARK_NAME, from_other_code
from .sheet import Columns, Line, Sheet, column_name, commonest, counts_rows, is_site_index
from .sources import Named, check_real, is_npy, named_files, read_npy
from .text import decode, is_number, plain, read_bytes, shown

_MOST_LINES = 12 * LARGEST_L
_SAME_REPULSION = 1e-6
"""Of the largest. A profile is often written with six digits."""
_COMPLEX = re.compile(r"[-+(\d.eE]*[\d.]\*?([ijI]|im)\)?|[ijI]|im")
_COUNT = re.compile(r"[1-9]\d{0,8}")
_ARITHMETIC = re.compile(r"[*/+^×].*\w.*|[\W_]*\d[\W\d_]*")
"""What goes on with a number, and so is no remark."""
_SITE_NAME = re.compile(r"[ij]|(site|index|node)[ij12ab]?|from|to|source|target|row|col(umn)?")
_IMAGINARY_NAME = re.compile(r"im(ag|aginary)?(t|h|part)?|[th]im(ag)?")


@dataclass(frozen=True)
class HoppingInput:
    """A hopping matrix as the user gave it."""

    name: str
    numbers: Numbers
    origin: str
    """How a message speaks of it."""
    reading: Reading

    def __iter__(self) -> Iterator[Any]:
        return iter((self.name, self.numbers, self.origin))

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
    sheet = sheet._replace(lines=[_with_mixed_separators(line) for line in sheet.lines])
    if reading := from_other_code(sheet, text):
        return reading

    width = commonest(line.leading_numbers for line in sheet.lines if line.leading_numbers > 1)
    heading, rows = sheet.split_matrix(width)
    if text.startswith("%%MatrixMarket"):  # its first row gives the sizes
        heading, rows = None, rows[1:] or rows
    if (triangle := _bare_triangle(sheet, rows)) is not None:
        return Reading(from_matrix(triangle))
    counts = _lines_of_counts(sheet, rows, width)
    rows = rows[len(counts) :]
    reading = _from_rows(sheet, heading, rows)
    if not counts:
        return reading
    _check_counts(sheet, counts, reading.matrix, len(rows))
    if len(counts[0].cells) != width or width > 3:
        return reading
    note = f"{sheet.where(counts[0])} is read as the numbers of sites and bonds; if it is a bond, move it down"
    return reading._replace(notes=(*reading.notes, note))


def _with_mixed_separators(line: Line) -> Line:
    """Spaces may part the numbers of a row that also has a tab, or a comma in its remark."""
    if line.leading_numbers > 1:
        return line
    words = line._replace(cells=[word for cell in line.cells for word in cell.split() or [""]])
    return words if words.leading_numbers > 1 else line


def _bare_triangle(sheet: Sheet, rows: list[Line]) -> Entries | None:
    """Rows that grow or shrink by one number, from or to a single one, filled up with zeros."""
    size, lengths = len(rows), [len(row.cells) for row in rows]
    is_lower = lengths == list(range(1, size + 1))
    if size < 3 or not (is_lower or lengths == list(range(size, 0, -1))):
        return None
    padded = []
    for row in rows:
        zeros = ["0"] * (size - len(row.cells))
        padded.append(row._replace(cells=row.cells + zeros if is_lower else zeros + row.cells))
    entries = Entries.of(sheet, padded)
    entries.refuse(
        entries.values.diagonal() != 0,
        "it is not clear whether this triangle of a matrix includes the diagonal; fill it up to a square with zeros",
    )
    return entries


def _lines_of_counts(sheet: Sheet, rows: list[Line], width: int) -> list[Line]:
    """Those above the rest that give the number of sites, of bonds, or both."""
    whole = list(takewhile(lambda row: all(map(_COUNT.fullmatch, row.cells)), rows[:2]))
    if short := list(takewhile(lambda row: len(row.cells) < min(width, 3), whole)):
        return short if len(short) < len(rows) else []
    if not whole or width > 3 or len(rows) <= width:
        return []

    # The first line is as long as a bond, so only its numbers can tell.
    first, pairs = rows[0], [set(row.cells[:2]) for row in rows[1:]]
    sites = set[str]().union(*pairs)
    site_count, bond_count = str(len(sites)), str(len(pairs))
    if first.cells == [site_count, site_count, bond_count]:  # as above a sparse matrix
        return [first]
    if len(first.cells) != 2:
        return []
    if sorted(first.cells) != sorted([site_count, bond_count]):
        joins_no_other = sites.isdisjoint(first.cells) and len(sites) in map(int, first.cells)
        return [first] if joins_no_other else []
    if site_count != bond_count and sites.issuperset(first.cells) and set(first.cells) not in pairs:
        raise InputError(
            f"{sheet.where(first)} could be a bond, or the numbers of sites and bonds; "
            "move it down if it is a bond, and else delete it"
        )
    return [first]


def _check_counts(sheet: Sheet, counts: list[Line], matrix: np.ndarray, rows: int) -> None:
    """Counts that do not fit betray a file that is cut short, or a first bond that has lost a number."""
    sites, bonds = len(matrix), np.count_nonzero(np.triu(matrix, 1))
    numbers = [int(cell) for line in counts for cell in line.cells]
    if not set(numbers) <= {sites, rows, bonds} or (len(numbers) > 1 and sites not in numbers):
        raise InputError(
            f"{sheet.where(counts[0])}: '{' '.join(map(str, numbers))}' is neither a whole row, nor a count of "
            f"the {sites} sites and {rows} rows that follow"
        )


def _from_rows(sheet: Sheet, heading: Line | None, rows: list[Line]) -> Reading:
    with_words = [row for row in rows if row.leading_numbers < len(row.cells)]
    for row in filter(_is_complex, with_words):
        raise InputError(f"{sheet.where(row)}: {ONLY_REAL}")
    if heading and (bonds := _named_bonds(sheet, heading, rows)):
        return Reading(from_bonds(bonds))
    entries = Entries.of(sheet, _only_numbers(rows) if with_words else rows)
    if heading and _has_row_numbers(sheet, heading, rows[0], entries.values):
        entries = entries._replace(values=entries.values[:, 1:])
    return from_table(entries)


def _has_row_numbers(sheet: Sheet, heading: Line, first: Line, table: np.ndarray) -> bool:
    """Whether pandas or R has numbered a list of bonds. In a chain, the first site of each bond counts the rows too."""
    rows, width = table.shape
    is_index = is_site_index(table[:, 0])
    if width == 3 and heading.lacks_corner_of(first) and heading not in sheet.comments:
        if heading.leading_numbers and not is_index:
            raise InputError(f"{sheet.where(heading)}: a cell is empty")
        return is_index
    may_be_imaginary_part = not table[:, -1].any()
    return is_index and width == 4 and rows != 3 and not may_be_imaginary_part


def _is_complex(row: Line) -> bool:
    """Whether the first cell after its numbers is an imaginary part, alone or after a sign."""
    rest = (cell for cell in row.cells[row.leading_numbers :] if cell not in ("+", "-"))
    first = next(rest, "").replace(" ", "")
    return _COMPLEX.fullmatch(first) is not None and (row.leading_numbers > 0 or not first.isalpha())


def _named_bonds(sheet: Sheet, heading: Line, rows: list[Line]) -> Entries | None:
    """The columns i, j and, if there is one, h_ij. None unless the heading says which they are."""
    heading, rows = _aligned(sheet, heading, rows)
    columns = sheet.columns(heading, [_cut_at_remark(row, len(heading.cells) - 1) for row in rows])
    if columns is None:
        return None
    sites = columns.named(_SITE_NAME)
    named = [column for column, name in enumerate(columns.names) if name]
    if len(named) > 3 and (len(sites) == 3 or 0 not in sites) and counts_rows(columns.texts(0)):
        named = [column for column in named if column]  # the first numbers the bonds, whatever its name
        sites = [column for column in sites if column]
    if len(sites) != 2 or _is_title(heading, rows, columns.names):
        return None
    terms = _term_columns(columns, [column for column in named if column not in sites])
    entries = Entries(np.empty(0), [sheet.where(row) for row in rows], str(sheet.path))
    for column in terms[1:]:
        name = columns.names[column]
        cause = ONLY_REAL if _IMAGINARY_NAME.fullmatch(name) else f"the column {name} is not supported; {FORMS}"
        entries.refuse(columns.numbers(column) != 0, cause)
    return entries._replace(values=np.column_stack([columns.numbers(column) for column in sites + terms[:1]]))


def _aligned(sheet: Sheet, heading: Line, rows: list[Line]) -> tuple[Line, list[Line]]:
    """Without units, and without the indents that are only layout."""
    margin = min(row.indent for row in rows)
    has_corner = heading.indent > margin and heading not in sheet.comments and len(rows[0].cells) > len(heading.cells)
    heading = heading._replace(cells=list(filter(column_name, heading.cells)), indent=int(has_corner))
    return heading, [row._replace(indent=row.indent - margin) for row in rows]


def _is_title(heading: Line, rows: list[Line], names: list[str]) -> bool:
    """Whether the `names` do not fit the rows, though two of them are those of sites, as in "hops from i to j"."""
    width = max(row.indent + len(row.cells) for row in rows)
    if len(heading.cells) == 2:
        return len(rows[0].cells) > 2
    block = [row.cells[-len(rows) :] for row in rows]
    is_symmetric = width >= len(rows) > 3 and block == [list(column) for column in zip(*block, strict=False)]
    has_spare_names = not all(map(REMARK_NAME.fullmatch, names[width:]))
    return is_symmetric or (has_spare_names and (width > 2 or heading.is_spaced))


def _term_columns(columns: Columns, others: list[int]) -> list[int]:
    """Those of the `others` that hold terms of the Hamiltonian, h_ij first."""
    numeric = [column for column in others if any(map(is_number, columns.texts(column)))]
    if len(others) == 1 and numeric:
        return numeric
    remarks, hops = columns.named(REMARK_NAME), columns.named(HOP_NAME)
    unknown = [column for column in others if column not in remarks + hops]
    return hops + [column for column in unknown if column in numeric] or unknown[:1]


def _only_numbers(rows: list[Line]) -> list[Line]:
    """Without the names in front of them and the remarks behind."""
    labels = {tuple(row.label) for row in rows}
    if () not in labels and len(labels) in (1, len(rows)):  # labels that recur may tell kinds of terms apart
        return [row._replace(cells=row.cells[len(row.label) :]) for row in rows]
    width = commonest(row.leading_numbers for row in rows)
    return [_cut_at_remark(row, width) for row in rows]


def _cut_at_remark(row: Line, width: int) -> Line:
    """A remark begins with a word, after `width` cells or more. The third cell is none, since it may stand for h_ij."""
    for place in range(max(width, 3), len(row.cells)):
        if row.cells[place] and not is_number(row.cells[place]):
            if _ARITHMETIC.fullmatch(" ".join(row.cells[place:])):
                return row
            kept = row.cells[:place]
            while not kept[-1]:
                kept.pop()
            return row._replace(cells=kept)
    return row

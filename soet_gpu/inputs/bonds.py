"""From a table to the hopping matrix. The table is that matrix, a triangle of it, or a list of bonds."""

import re
from collections.abc import Sequence
from itertools import filterfalse, takewhile
from typing import NamedTuple, Self

import numpy as np

from ..errors import InputError
from ..schema.limits import LARGEST_L
from .sheet import (
    MOST_HEADINGS,
    Columns,
    Line,
    Sheet,
    column_name,
    commonest,
    counts_rows,
    is_site_index,
    without_labels,
)
from .text import is_number, shown

FORMS = "write a square matrix, or rows of two sites and their h_ij"
ONLY_REAL = "the hopping is complex, but only real hopping is supported; a flux of π is a change of sign"
ROUNDING = 1e-12
"""The relative difference up to which two entries are the same."""
HOP_NAME = re.compile(r"[th](ij)?|hop(ping)?s?|weights?|w|values?|amplitude|transfer|re(al)?(t|h|part)?|[th]re(al)?")
REMARK_NAME = re.compile(
    r"|(note|comment|remark|description|label|name|type|kind|tag)s?|colou?r|(bond|edge)(id|no|type|name)?|id|no|idx"
    r"|index|distance|length|direction|d[xyz]|unnamed\d*"
)
"""What may stand beside a bond without being a term of the Hamiltonian."""

_COMPLEX = re.compile(r"[-+(\d.eE]*[\d.]\*?([ijI]|im)\)?|[ijI]|im")
_SPREADSHEET_ERROR = re.compile(r"(DIV/0|REF|VALUE|NUM|NULL)!|N/A\b|NAME\?")
_COUNT = re.compile(r"[1-9]\d{0,8}")
_ARITHMETIC = re.compile(r"[*/+^×].*\w.*|[\W_]*\d[\W\d_]*")
"""What goes on with a number, and so is no remark."""
_SITE_NAME = re.compile(r"[ij]|(site|index|node)[ij12ab]?|from|to|source|target|row|col(umn)?")
_IMAGINARY_NAME = re.compile(r"im(ag|aginary)?(t|h|part)?|[th]im(ag)?")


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


def from_sheet(sheet: Sheet, is_matrix_market: bool) -> Reading:
    """A table of text, with any headings, counts and remarks."""
    leading_numbers = (line.leading_numbers for line in sheet.lines[: 4 * MOST_HEADINGS])
    width = commonest(count for count in leading_numbers if count > 1)
    heading, rows = sheet.split_matrix(width)
    _check_no_row_is_lost(sheet, rows)
    if is_matrix_market:  # its first row gives the sizes
        heading, rows = None, rows[1:] or rows
    if (triangle := _bare_triangle(sheet, rows)) is not None:
        return Reading(_from_matrix(triangle))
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
    reading = Reading(_from_matrix(entries._replace(values=matrix, places=entries.places[-size:])))
    if table.shape == (2, 2) and (as_pairs := _as_bonds(entries)) is not None and len(as_pairs) > 2:
        note = f"{entries.where} is read as a 2 × 2 matrix; if its rows are pairs of sites, add -1 to each as its h_ij"
        return reading._replace(notes=(note,))
    return reading


def _from_matrix(entries: Entries) -> np.ndarray:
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


def _check_no_row_is_lost(sheet: Sheet, rows: list[Line]) -> None:
    """Damage can make a bond look like a title or a comment, and nothing else would show that it is gone."""
    for comment in sheet.comments:
        if _SPREADSHEET_ERROR.match(comment.text):
            raise InputError(f"{sheet.where(comment)}: a spreadsheet's error stands where a number is needed")
    above = [line for line in sheet.lines[:MOST_HEADINGS] if line.number < rows[0].number]
    rows_are_numbered = counts_rows([row.cells[0] for row in rows])
    for earlier, line in zip([None, *above], above, strict=False):
        if line.leading_numbers and line.lacks_corner_of(rows[0]) and len(line.cells) < 3:
            labels_two_columns = len(line.cells) == 2 and counts_rows(line.cells) and rows_are_numbered
            if not labels_two_columns:
                raise InputError(f"{sheet.where(line)}: a cell is empty")
        names = [column_name(cell) for cell in earlier.cells] if earlier else []
        follows_names = len(names) == len(line.cells) and len(list(filter(_SITE_NAME.fullmatch, names))) == 2
        if follows_names and any(map(is_number, line.cells)):
            raise InputError(f"{sheet.where(line)}: {shown(line.text)} is not a row of numbers")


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
    first, pairs = rows[0], [frozenset(row.cells[:2]) for row in rows[1:]]
    sites = set[str]().union(*pairs)
    numbers = [int(cell) for cell in first.cells]
    if numbers == [len(sites), len(sites), len(pairs)]:  # as above a sparse matrix
        return [first]
    if len(numbers) != 2 or len(sites) not in numbers:
        return []
    counts_bonds = sum(numbers) - len(sites) in (len(pairs), len(set(pairs)))
    if not counts_bonds:
        return [first] if sites.isdisjoint(first.cells) else []
    if numbers[0] != numbers[1] and sites.issuperset(first.cells) and frozenset(first.cells) not in pairs:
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
    words = set(filterfalse(is_number, set[str]().union(*(row.cells for row in rows))))
    with_words = [row for row in rows if not words.isdisjoint(row.cells)]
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
    return heading, [row._replace(indent=row.indent - margin) for row in rows] if margin else rows


def _is_title(heading: Line, rows: list[Line], names: list[str]) -> bool:
    """Whether the `names` do not fit the rows, though two of them are those of sites, as in "hops from i to j"."""
    width = max(row.indent + len(row.cells) for row in rows)
    if len(heading.cells) == 2:
        return len(rows[0].cells) > 2
    size = min(width, len(rows))
    if size >= 3 and len(heading.cells) > 3:
        block = [tuple(row.cells[-size:]) for row in rows[-size:]]
        if block == list(zip(*block, strict=False)):  # a symmetric matrix
            return True
    has_spare_names = not all(map(REMARK_NAME.fullmatch, names[width:]))
    return has_spare_names and (width > 2 or heading.is_spaced)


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

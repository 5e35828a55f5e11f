"""Tables of text, as people, spreadsheets and other programs write them."""

import re
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .text import is_number, number, plain

UNIT = re.compile(r"\s*[(\[/].*")
_COMMENT = re.compile(r"[#%!]|//")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eEdD][+-]?\d+)?")
_ASSIGNMENT = re.compile(r"([^\W\d][\w()]*) *[=:] *([^=:]+)")
_FILLED_LINE = re.compile(r"[^\n]+")
_CELL = re.compile(r"[^\s,;]+[,;]?|[,;\t]")


class Line(NamedTuple):
    number: int
    text: str
    cells: list[str]
    indent: int
    """The empty cells before the first."""


class Table(NamedTuple):
    lines: list[Line]
    remarks: list[Line]
    """The lines that are only a comment, where NumPy puts the names of columns."""

    def split(self, path: Path) -> tuple[Line | None, list[Line]]:
        """The last heading, or else the last remark above the data, and the rows of data."""
        pairs = zip_longest(self.lines, self.lines[1:])
        start = next((i for i, pair in enumerate(pairs) if not is_heading(*pair)), None)
        if start is None:
            raise InputError(f"{path} holds no numbers")
        headings = [line for line in self.lines[:start] if any(map(str.isalnum, line.text))]
        above = headings or [remark for remark in self.remarks if remark.number < self.lines[start].number]
        return above[-1] if above else None, self.lines[start:]


def split_into_cells(text: str, path: Path, most_lines: int, most_cells: int) -> Table:
    """A text past the limits is refused before the slow work on each line begins."""
    text = plain(text)
    for pattern, most, what in ((_FILLED_LINE, most_lines, "lines"), (_CELL, most_cells, "entries")):
        if len(text) > most and next(islice(pattern.finditer(text), most, None), None):
            raise InputError(f"{path} has more than {most:,} {what}, too many for any lattice within the limits")
    table, place, position = Table([], []), 1, 0
    for whole in _FILLED_LINE.finditer(text):
        place, position = place + text.count("\n", position, whole.start()), whole.start()
        content, *comment = _COMMENT.split(whole[0], maxsplit=1)
        found, content = (table.lines, content) if content.strip() or not comment else (table.remarks, comment[0])
        cells = _cells(content)
        if filled := [i for i, cell in enumerate(cells) if cell]:
            found.append(Line(place, content.strip(), cells[filled[0] : filled[-1] + 1], filled[0]))
    return table


def numbers_in(rows: list[Line], path: Path, advice: str) -> np.ndarray:
    """The rows as a matrix. The `advice` is for rows of unequal length."""
    values = []
    for row in rows:
        where = f"{path}, line {row.number}"
        known = {cell: number(cell, where) for cell in dict.fromkeys(row.cells)}  # a matrix is mostly zeros
        values.append([known[cell] for cell in row.cells])
    for row in rows:
        if len(row.cells) != len(values[0]):
            raise InputError(
                f"{path}, line {row.number}: {len(row.cells)} numbers, but line {rows[0].number} has "
                f"{len(values[0])}; {advice}"
            )
    return np.array(values)


def without_labels(table: np.ndarray, shape: tuple[int, int]) -> np.ndarray | None:
    """The table, if it has this shape once the numbers of its rows and columns are taken off, as pandas adds them."""
    rows, columns = shape
    if len(table) == rows + 1 and table.shape[1] >= columns and is_site_index(table[0, -columns:]):
        table = table[1:]
    if table.shape == (rows, columns + 1) and is_site_index(table[:, 0]):
        table = table[:, 1:]
    return table if table.shape == shape else None


def column_name(cell: str) -> str:
    return re.sub(r"[\W_]", "", UNIT.sub("", cell).lower())


def is_site_index(column: np.ndarray) -> bool:
    return bool((column == np.arange(len(column)) + (column[0] == 1)).all())


def is_labelled(line: Line) -> bool:
    """A name, and then a row of numbers."""
    words = next((i for i, cell in enumerate(line.cells) if is_number(cell)), len(line.cells))
    return (
        words > 0
        and line.cells[0][0].isalpha()
        and len(line.cells) > words + 1
        and all(map(is_number, line.cells[words:]))
    )


def is_heading(line: Line, following: Line | None) -> bool:
    """A title, a rule, or the names of columns. A line that is mostly numbers is data, even with a word in it."""
    if line.indent == 1 and line.cells == [str(i) for i in range(len(line.cells))]:  # pandas numbers unnamed columns
        return following is not None and not following.indent and len(following.cells) == len(line.cells) + 1
    if is_labelled(line) or (is_number(line.cells[0]) and re.search(r"[,;\t]", line.text)):
        return False
    words = " ".join(line.cells).split()
    names = sum(word[0].isalpha() and not is_number(word) for word in words)
    return names >= max(1, sum(map(is_number, words))) or not any(map(str.isalnum, line.text))


def _cells(line: str) -> list[str]:
    """Split at the strongest separator in the line. A comma inside a cell is then a decimal comma."""
    line = line.strip(" ").rstrip()
    assigned = _ASSIGNMENT.fullmatch(line)
    label, line = ([assigned[1]], assigned[2].rstrip(";")) if assigned else ([], line)
    line = line.strip("[]") if label or line.startswith("[") or "[" not in line else line
    if ";" in line or "\t" in line.strip() or re.match(r"\t[^ ,]*$", line):
        cells = line.split(";" if ";" in line else "\t")
    elif '"' in line and re.fullmatch(r'[^"]*("[^"]*"[^"]*)+', line):
        cells = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^",\s]+)', line)]
    elif re.search(r"\s", line.strip()) and not re.search(r",\s|\s,|^,|,$|,[^\d]|[^\d],", line):
        cells = line.split()
    else:
        cells = line.split(",")
    cells = [cell.strip(" \t\"'") for cell in cells]
    if "," not in line:
        return label + cells
    return label + [cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell for cell in cells]

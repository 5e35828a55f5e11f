"""Tables of text as people, spreadsheets and other programs write them: their cells, headings and labels."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import filterfalse, islice, takewhile, zip_longest
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ..errors import InputError
from .text import is_number, number, plain

MOST_HEADINGS = 50
COMMENT = re.compile(r"[#%!]|//")
_UNIT = re.compile(r"\s*[(\[/].*")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eEdD][+-]?\d+)?")
_SEPARATING_COMMA = re.compile(r",\s|\s,|^,|,$|,[^\d]|[^\d],")
_ASSIGNMENT = re.compile(r"([^\W\d][\w()]*) *[=:] *([^=:]+)")
_FILLED_LINE = re.compile(r"[^\n]+")
_CELL = re.compile(r"[^\s,;]+[,;]?|[,;\t]")


class Line(NamedTuple):
    number: int
    text: str
    cells: list[str]
    indent: int
    """The empty cells before the first."""

    @property
    def leading_numbers(self) -> int:
        """How many numbers it begins with."""
        words = filterfalse(is_number, dict.fromkeys(self.cells))
        return next(map(self.cells.index, words), len(self.cells))

    @property
    def label(self) -> list[str]:
        """The words in front, if the rest is a row of numbers."""
        if not self.cells[0][0].isalpha():
            return []
        words = list(takewhile(lambda cell: not is_number(cell), self.cells))
        rest = self.cells[len(words) :]
        return words if len(rest) > 1 and all(map(is_number, rest)) else []

    @property
    def is_rule(self) -> bool:
        return not any(map(str.isalnum, self.text))

    @property
    def is_spaced(self) -> bool:
        """Whether only spaces part its cells, as they part the words of a title."""
        return not re.search(r'[,;\t"]', self.text)

    def is_heading(self, following: "Line | None") -> bool:
        """A title, a rule, or the names of columns. A line that is mostly numbers is data, even with a word in it."""
        if self.indent == 1 and self.cells == [str(i) for i in range(len(self.cells))]:  # pandas' unnamed columns
            return following is not None and not following.indent and self.lacks_corner_of(following)
        if self.label or (is_number(self.cells[0]) and re.search(r"[,;\t]", self.text)):
            return False
        words = " ".join(self.cells).split()
        names = sum(word[0].isalpha() and not is_number(word) for word in words)
        numbers = sum(map(is_number, words))
        return names >= max(1, numbers) or self.is_rule

    def split_further(self) -> "Line":
        """At the weaker separators too, if it then begins with two numbers, as a row with a comma in a remark does."""
        if all(map(is_number, self.cells[:2])):
            return self
        finer = self._replace(cells=[part for cell in self.cells for part in _cells(cell)])
        if len(finer.cells) > len(self.cells):
            finer = finer.split_further()
        return finer if finer.leading_numbers > 1 else self

    def lacks_corner_of(self, row: "Line") -> bool:
        """Whether it has a cell above each of the row's but the first."""
        return self.indent == 1 and len(self.cells) + 1 == len(row.cells)


class Sheet(NamedTuple):
    path: Path
    lines: list[Line]
    comments: list[Line]
    """The lines that are only a comment, where NumPy puts the names of columns."""

    @classmethod
    def of(cls, text: str, path: Path, most_lines: int, most_cells: int) -> Self:
        """A text past the limits is refused before the slow work on each line begins."""
        text = plain(text)
        for pattern, most, what in ((_FILLED_LINE, most_lines, "lines"), (_CELL, most_cells, "entries")):
            if len(text) > most and next(islice(pattern.finditer(text), most, None), None):
                raise InputError(f"{path} has more than {most:,} {what}, too many for any lattice within the limits")
        sheet, line_number, position = cls(path, [], []), 1, 0
        for whole in _FILLED_LINE.finditer(text):
            line_number += text.count("\n", position, whole.start())
            position = whole.start()
            content, *comment = COMMENT.split(whole[0], maxsplit=1)
            kind = sheet.lines
            if comment and not content.strip():
                kind, content = sheet.comments, comment[0]
            cells = _cells(content)
            if filled := [i for i, cell in enumerate(cells) if cell]:
                kind.append(Line(line_number, content.strip(), cells[filled[0] : filled[-1] + 1], filled[0]))
        return sheet

    def where(self, line: Line) -> str:
        return f"{self.path}, line {line.number}"

    def lines_from(self, is_first: Callable[[Line], object]) -> list[Line]:
        """From the first such line on, or none if it is not near the top."""
        start = next((i for i, line in enumerate(self.lines[:MOST_HEADINGS]) if is_first(line)), len(self.lines))
        return self.lines[start:]

    def split(self, width: int = 0) -> tuple[Line | None, list[Line]]:
        """The last heading, or else the last comment above the data, and the rows of data.

        A line that begins with `width` numbers is data, however many words follow.
        """
        for start, (line, following) in enumerate(zip_longest(self.lines, self.lines[1:])):
            has_remark = 0 < width == line.leading_numbers < len(line.cells)
            if has_remark or not line.is_heading(following):
                headings = [heading for heading in self.lines[:start] if not heading.is_rule]
                above = headings or [comment for comment in self.comments if comment.number < line.number]
                return above[-1] if above else None, self.lines[start:]
        raise InputError(f"{self.path} holds no numbers")

    def split_matrix(self, width: int = 0) -> tuple[Line | None, list[Line]]:
        """As `split`, but a first row with an empty corner is a heading too, whatever numbers it holds."""
        heading, rows = self.split(width)
        if len(rows) > 1 and rows[0].lacks_corner_of(rows[1]):
            return rows[0], rows[1:]
        return heading, rows

    def numbers(self, rows: list[Line], advice: str) -> np.ndarray:
        """The rows as a matrix. The `advice` is for rows of unequal length."""
        values, known = [], dict[str, float]()  # a matrix is mostly zeros
        for row in rows:
            where = self.where(row)
            for cell in dict.fromkeys(row.cells):
                if not cell:
                    raise InputError(f"{where}: a cell is empty")
                if cell not in known:
                    known[cell] = number(cell, where)
            values.append([known[cell] for cell in row.cells])
        width = commonest(map(len, values))
        usual = next(row for row in rows if len(row.cells) == width)
        for row in rows:
            if len(row.cells) != width:
                raise InputError(
                    f"{self.where(row)}: {len(row.cells)} numbers, but line {usual.number} has {width}; {advice}"
                )
        return np.array(values)

    def columns(self, heading: Line | None, rows: list[Line]) -> "Columns | None":
        """The rows by the names in the heading, or None if it does not name them all."""
        if heading is None or not rows or any(map(is_number, heading.cells)):
            return None
        named = [cell for cell in heading.cells if not (heading.is_spaced and _UNIT.match(cell))]
        names = [""] * heading.indent + [column_name(cell) for cell in named]
        cells = [[""] * row.indent + row.cells for row in rows]
        width = max(map(len, cells))
        if width == len(names) + 1 and counts_rows([row[0] for row in cells]):
            names.insert(0, "")  # R gives its row numbers no name
        return Columns(self, rows, names, cells) if width <= len(names) else None


class Columns(NamedTuple):
    """Rows under a heading. A row may have fewer `cells` than there are `names`."""

    sheet: Sheet
    rows: list[Line]
    names: list[str]
    cells: list[list[str]]

    def named(self, pattern: re.Pattern[str]) -> list[int]:
        return [column for column, name in enumerate(self.names) if pattern.fullmatch(name)]

    def texts(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for cells in self.cells]

    def numbers(self, column: int) -> np.ndarray:
        texts, known = self.texts(column), dict[str, float]()
        for row, text in zip(self.rows, texts, strict=True):
            if not text:
                raise InputError(f"{self.sheet.where(row)}: there is no value under {self.names[column]}")
            if text not in known:
                known[text] = number(text, self.sheet.where(row))
        return np.array([known[text] for text in texts])


def column_name(cell: str) -> str:
    """In lower case, without its unit and punctuation."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", cell).lower())


def commonest(widths: Iterable[int]) -> int:
    """Of two that are as common, the larger, since a cell is more often lost than gained."""
    counts = Counter(widths)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def is_site_index(column: np.ndarray) -> bool:
    """Whether it counts from 0 or from 1."""
    start = 1 if column[0] == 1 else 0
    return np.array_equal(column, start + np.arange(len(column)))


def counts_rows(cells: list[str]) -> bool:
    """Whether they are the row numbers that a program writes, from 0 or from 1."""
    start = 1 if cells[0] == "1" else 0
    return cells == [str(start + i) for i in range(len(cells))]


def without_labels(table: np.ndarray, shape: tuple[int, int]) -> np.ndarray | None:
    """The table, if it has this shape once the numbers of its rows and columns are taken off, as pandas adds them."""
    rows, columns = shape
    if len(table) == rows + 1 and table.shape[1] >= columns and is_site_index(table[0, -columns:]):
        table = table[1:]
    if table.shape == (rows, columns + 1) and is_site_index(table[:, 0]):
        table = table[:, 1:]
    return table if table.shape == shape else None


def _cells(line: str) -> list[str]:
    """Also of an assignment, as in `v = [1, 2];`, whose name becomes the first cell."""
    line, label = line.strip(" ").rstrip(), []
    if assigned := _ASSIGNMENT.fullmatch(line):
        label, line = [assigned[1]], assigned[2].rstrip(";")
    if label or line.startswith("[") or "[" not in line:  # other brackets hold a unit
        line = line.strip("[]")
    cells = [cell.strip(" \t\"'") for cell in _separated(line)]
    if "," in line:
        cells = [cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell for cell in cells]
    return label + cells


def _separated(line: str) -> list[str]:
    """Split at the strongest separator in the line. A comma inside a cell is then a decimal comma."""
    if ";" in line:
        return line.split(";")
    if "\t" in line.strip() or re.match(r"\t[^ ,]*$", line):
        return line.split("\t")
    if '"' in line and line.count('"') % 2 == 0:
        return [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^",\s]+)', line)]
    if re.search(r"\s", line.strip()) and not _SEPARATING_COMMA.search(line):
        return line.split()
    return line.split(",")

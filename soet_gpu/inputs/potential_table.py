"""The potential in a table of text, as people, spreadsheets and other programs write it."""

import re
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .text import is_number, number, plain

_COMMENT = re.compile(r"[#%!]|//")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eEdD][+-]?\d+)?")
_ASSIGNMENT = re.compile(r"([^\W\d][\w()]*) *[=:] *([^=:]+)")
_UNIT = re.compile(r"\s*[(\[/].*")
_VALUE_NAMES = (
    re.compile(r"v(i|j|x|n|ext|external|trap)?|(ext|external|onsite|site|trap)?pot(ential)?s?"),
    re.compile(r"values?|(onsite|site)?energy|onsite|eps(ilon)?i?"),
)
"""The second serves only if no column has a name of the first."""
_SITE_NAME = re.compile(r"sites?(index|id|no|number)?|i|j|idx|index")
_POSITION_NAME = re.compile(r"x|r|z|pos(ition)?")
_UNEVENNESS = 0.02
"""Of a step. Positions are often rounded."""


class _Line(NamedTuple):
    number: int
    text: str
    cells: list[str]
    indent: int
    """The empty cells before the first."""


def read_table(text: str, path: Path) -> np.ndarray:
    lines, remarks = _lines(text)
    for place, line in enumerate(lines[:-1]):
        if (named := _by_name(line, lines[place + 1 :], path)) is not None:
            return named
        if not _is_heading(line, lines[place + 1]):
            break
    pairs = zip_longest(lines, lines[1:])
    start = next((i for i, pair in enumerate(pairs) if not _is_heading(*pair)), len(lines))
    headings, rows = [line for line in lines[:start] if any(map(str.isalnum, line.text))], lines[start:]
    if not rows:
        raise InputError(f"{path} holds no numbers")
    if any(map(_is_labelled, rows)):
        return _from_labelled_rows(rows, path)
    remarks = [remark for remark in remarks if remark.number < rows[0].number]
    if remarks and not headings and (named := _by_name(remarks[-1], rows, path)) is not None:
        return named
    return _from_bare_rows(headings[-1] if headings else None, rows, path)


def is_site_index(column: np.ndarray) -> bool:
    return bool((column == np.arange(len(column)) + (column[0] == 1)).all())


def _lines(text: str) -> tuple[list[_Line], list[_Line]]:
    """Those with content, and those that are a comment, where NumPy puts the names of columns."""
    lines, remarks = list[_Line](), list[_Line]()
    for place, whole in enumerate(plain(text).split("\n"), start=1):
        content, *comment = _COMMENT.split(whole, maxsplit=1)
        found, content = (lines, content) if content.strip() or not comment else (remarks, comment[0])
        cells = _cells(content)
        if filled := [i for i, cell in enumerate(cells) if cell]:
            found.append(_Line(place, content.strip(), cells[filled[0] : filled[-1] + 1], filled[0]))
    return lines, remarks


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
    return label + [cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell for cell in cells]


def _is_labelled(line: _Line) -> bool:
    """A name, and then a row of numbers."""
    words = next((i for i, cell in enumerate(line.cells) if is_number(cell)), len(line.cells))
    return (
        words > 0
        and line.cells[0][0].isalpha()
        and len(line.cells) > words + 1
        and all(map(is_number, line.cells[words:]))
    )


def _is_heading(line: _Line, following: _Line | None) -> bool:
    """A title, a rule, or the names of columns. A line that is mostly numbers is data, even with a word in it."""
    if line.indent == 1 and line.cells == [str(i) for i in range(len(line.cells))]:  # pandas numbers unnamed columns
        return following is not None and not following.indent and len(following.cells) == len(line.cells) + 1
    if _is_labelled(line) or (is_number(line.cells[0]) and re.search(r"[,;\t]", line.text)):
        return False
    words = " ".join(line.cells).split()
    names = sum(word[0].isalpha() and not is_number(word) for word in words)
    return names >= max(1, sum(map(is_number, words))) or not any(map(str.isalnum, line.text))


def _name(cell: str) -> str:
    return re.sub(r"[\W_]", "", _UNIT.sub("", cell).lower())


def _value_column(names: list[str], where: str) -> int | None:
    for pattern in _VALUE_NAMES:
        matches = [i for i, name in enumerate(names) if pattern.fullmatch(name)]
        if len(matches) > 1:
            raise InputError(f"{where}: both {names[matches[0]]} and {names[matches[1]]} could be the potential")
        if matches:
            return matches[0]
    return None


def _by_name(heading: _Line, below: list[_Line], path: Path) -> np.ndarray | None:
    """The column that `heading` names as the potential, whatever stands beside it. None if it names none."""
    rows = [line for line in below if any(map(str.isalnum, line.text))]
    if not rows or any(map(is_number, heading.cells)) or len(heading.cells) < 2:
        return None
    names = [""] * heading.indent + [_name(cell) for cell in heading.cells]
    table = [[""] * row.indent + row.cells for row in rows]
    is_spaced = not re.search(r'[,;\t"]', heading.text)
    if is_spaced:  # a unit is no column, and a title seldom has as many words as there are columns
        names = [name for name, cell in zip(names, heading.cells, strict=True) if not _UNIT.match(cell)]
    width = max(map(len, table))
    is_known = any(_SITE_NAME.fullmatch(name) or _POSITION_NAME.fullmatch(name) or name == "v" for name in names)
    if width == len(names) + 1 and [row[0] for row in table] == [
        str(i + (table[0][0] == "1")) for i in range(len(table))
    ]:
        names.insert(0, "")  # R gives its row numbers no name
    if width > len(names) or (is_spaced and not (is_known and width == len(names))):
        return None
    column = _value_column(names, f"{path}, line {heading.number}")
    if column is None or not any(map(is_number, table[0])) or (len(rows) == 1 and width != len(names)):
        return None

    def numbers(place: int) -> np.ndarray:
        if missing := [row for row, cells in zip(rows, table, strict=True) if not any(cells[place : place + 1])]:
            raise InputError(f"{path}, line {missing[0].number}: there is no value under {names[place]}")
        return np.array(
            [number(cells[place], f"{path}, line {row.number}") for row, cells in zip(rows, table, strict=True)]
        )

    for pattern in (_SITE_NAME, _POSITION_NAME):
        places = [
            i for i, name in enumerate(names) if pattern.fullmatch(name) and is_number("".join(table[0][i : i + 1]))
        ]
        if places:
            return numbers(column)[_lattice_order(numbers(places[0]), rows, path)]
    return numbers(column)


def _lattice_order(positions: np.ndarray, rows: list[_Line], path: Path) -> np.ndarray:
    order = np.argsort(positions, kind="stable")
    if (stray := _first_uneven(positions[order])) is not None:
        raise InputError(f"{path}, line {rows[order[stray]].number}: a site is missing or repeated here")
    return order


def _first_uneven(positions: np.ndarray) -> int | None:
    steps = np.diff(positions)
    usual = np.sort(steps)[(len(steps) - 1) // 2] if len(steps) else 1
    wrong = np.flatnonzero((steps <= 0) | (abs(steps - usual) > _UNEVENNESS * usual))
    return int(wrong[0]) + 1 if len(wrong) else None


def _from_labelled_rows(rows: list[_Line], path: Path) -> np.ndarray:
    names, values = [], []
    for row in rows:
        words = next((i for i, cell in enumerate(row.cells) if is_number(cell)), 0) if _is_labelled(row) else 0
        names.append(_name("".join(row.cells[:words])))
        values.append(np.array([number(cell, f"{path}, line {row.number}") for cell in row.cells[words:]]))
    column = _value_column(names, str(path)) if all(names) else None
    others = [
        i for i, row in enumerate(values) if not (is_site_index(row) and (i == 0 or _SITE_NAME.fullmatch(names[i])))
    ]
    if len(rows) == 1 or (len(rows) == 2 and len(others) == 1 and not _VALUE_NAMES[0].fullmatch(names[1 - others[0]])):
        column = others[0] if len(rows) == 2 else 0
    if column is None or len(set(map(len, values))) > 1:
        first = next(row for row in rows if _is_labelled(row))
        raise InputError(
            f"{path}, line {first.number}: a labelled row of numbers stands beside other rows, so it is not clear "
            "which is the potential; keep one row, or label them all and call one v"
        )
    sites = [row for name, row in zip(names, values, strict=True) if _SITE_NAME.fullmatch(name)]
    return values[column][_lattice_order(sites[0], [rows[0]] * len(sites[0]), path)] if sites else values[column]


def _from_bare_rows(heading: _Line | None, rows: list[_Line], path: Path) -> np.ndarray:
    values = [[number(cell, f"{path}, line {row.number}") for cell in row.cells] for row in rows]
    names_index = heading is not None and _SITE_NAME.fullmatch(_name(heading.cells[0])) is not None
    has_columns = heading is not None and "," in heading.text and heading.indent + len(heading.cells) == 2
    if (
        len(rows) > 1
        and not (names_index or has_columns)
        and all(re.fullmatch(r"[+-]?\d+,\d+", row.text) for row in rows)
    ):
        raise InputError(
            f"{path}, line {rows[0].number}: the commas could be decimal commas or follow a site index; "
            "write decimal points, or add the heading site,v"
        )
    for row, cells in zip(rows, values, strict=True):
        if len(cells) != len(values[0]):
            raise InputError(
                f"{path}, line {row.number}: {len(cells)} numbers, but line {rows[0].number} has "
                f"{len(values[0])}; write one number per line, with decimal points"
            )
    table = np.array(values)
    if names_index and table.shape[1] == 1 and is_site_index(table[:, 0]):
        raise InputError(f"{path}, line {rows[0].number}: there is a site index but no value")
    if heading and len(heading.cells) == table.shape[1] - 1 > 1 and is_site_index(table[:, 0]) and not names_index:
        table = table[:, 1:]  # the row numbers of pandas or R
    if 1 in table.shape:
        return table.ravel()
    for oriented in (table.T, table):
        if len(oriented) == 2 and is_site_index(oriented[0]):
            return oriented[1]
    if table.shape[1] > 2:
        raise InputError(
            f"{path}, line {rows[0].number}: {table.shape[1]} columns; name one of them v, or write one number per "
            "line, a site and a number per line, or one row"
        )
    stray = _first_uneven(table[:, 0])
    if stray is None and len(table) > 2 and not (is_site_index(table[:, 1]) and not has_columns):
        return table[:, 1]
    row = rows[stray or 0]
    raise InputError(
        f"{path}, line {row.number}: of two columns the first must count the sites or give evenly rising positions, "
        f"but holds {row.cells[0]}; name the columns, and if the commas are decimal commas, write points"
    )

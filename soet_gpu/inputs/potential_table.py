"""The potential in a table of text, as people, spreadsheets and other programs write it."""

import re
from pathlib import Path

import numpy as np

from ..errors import InputError
from .sheet import UNIT, Line, Table, column_name, is_heading, is_labelled, is_site_index, numbers_in
from .text import is_number, number

_VALUE_NAMES = (
    re.compile(r"v(i|j|x|n|ext|external|trap)?|(ext|external|onsite|site|trap)?pot(ential)?s?"),
    re.compile(r"values?|(onsite|site)?energy|onsite|eps(ilon)?i?|[bh][iz]?|(spin|magnetic)?field"),
)
"""The second serves only if no column has a name of the first."""
_SITE_NAME = re.compile(r"sites?(index|id|no|number)?|i|j|idx|index")
_POSITION_NAME = re.compile(r"x|r|z|pos(ition)?")
_MOST_HEADINGS = 50
_UNEVENNESS = 0.02
"""Of a step. Positions are often rounded."""


def read_list(table: Table, path: Path) -> np.ndarray:
    """A value for each site, from the one row or column that holds them."""
    lines = table.lines
    for place, line in enumerate(lines[: min(len(lines) - 1, _MOST_HEADINGS)]):
        if (named := _by_name(line, lines[place + 1 :], path)) is not None:
            return named
        if not is_heading(line, lines[place + 1]):
            break
    heading, rows = table.split(path)
    if any(map(is_labelled, rows)):
        return _from_labelled_rows(rows, path)
    if heading and heading in table.remarks:
        named = _by_name(heading, rows, path)
        return _from_bare_rows(None, rows, path) if named is None else named
    return _from_bare_rows(heading, rows, path)


def _value_column(names: list[str], where: str) -> int | None:
    for pattern in _VALUE_NAMES:
        matches = [i for i, name in enumerate(names) if pattern.fullmatch(name)]
        if len(matches) > 1:
            raise InputError(f"{where}: both {names[matches[0]]} and {names[matches[1]]} could be the potential")
        if matches:
            return matches[0]
    return None


def _by_name(heading: Line, below: list[Line], path: Path) -> np.ndarray | None:
    """The column that `heading` names as the potential, whatever stands beside it. None if it names none."""
    rows = [line for line in below if any(map(str.isalnum, line.text))]
    if not rows or any(map(is_number, heading.cells)) or len(heading.cells) < 2:
        return None
    names = [""] * heading.indent + [column_name(cell) for cell in heading.cells]
    table = [[""] * row.indent + row.cells for row in rows]
    is_spaced = not re.search(r'[,;\t"]', heading.text)
    if is_spaced:  # a unit is no column, and a title seldom has as many words as there are columns
        names = [name for name, cell in zip(names, heading.cells, strict=True) if not UNIT.match(cell)]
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


def _lattice_order(positions: np.ndarray, rows: list[Line], path: Path) -> np.ndarray:
    order = np.argsort(positions, kind="stable")
    if (stray := _first_uneven(positions[order])) is not None:
        raise InputError(f"{path}, line {rows[order[stray]].number}: a site is missing or repeated here")
    return order


def _first_uneven(positions: np.ndarray) -> int | None:
    steps = np.diff(positions)
    usual = np.sort(steps)[(len(steps) - 1) // 2] if len(steps) else 1
    wrong = np.flatnonzero((steps <= 0) | (abs(steps - usual) > _UNEVENNESS * usual))
    return int(wrong[0]) + 1 if len(wrong) else None


def _from_labelled_rows(rows: list[Line], path: Path) -> np.ndarray:
    names, values = [], []
    for row in rows:
        words = next((i for i, cell in enumerate(row.cells) if is_number(cell)), 0) if is_labelled(row) else 0
        names.append(column_name("".join(row.cells[:words])))
        values.append(np.array([number(cell, f"{path}, line {row.number}") for cell in row.cells[words:]]))
    column = _value_column(names, str(path)) if all(names) else None
    others = [
        i for i, row in enumerate(values) if not (is_site_index(row) and (i == 0 or _SITE_NAME.fullmatch(names[i])))
    ]
    if len(rows) == 1 or (len(rows) == 2 and len(others) == 1 and not _VALUE_NAMES[0].fullmatch(names[1 - others[0]])):
        column = others[0] if len(rows) == 2 else 0
    if column is None or len(set(map(len, values))) > 1:
        first = next(row for row in rows if is_labelled(row))
        raise InputError(
            f"{path}, line {first.number}: a labelled row of numbers stands beside other rows, so it is not clear "
            "which is the potential; keep one row, or label them all and call one v"
        )
    sites = [row for name, row in zip(names, values, strict=True) if _SITE_NAME.fullmatch(name)]
    return values[column][_lattice_order(sites[0], [rows[0]] * len(sites[0]), path)] if sites else values[column]


def _from_bare_rows(heading: Line | None, rows: list[Line], path: Path) -> np.ndarray:
    names_index = heading is not None and _SITE_NAME.fullmatch(column_name(heading.cells[0])) is not None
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
    table = numbers_in(rows, path, "write one number per line, with decimal points")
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

"""Potentials, and all else that has a value for each site, from files, lists and arrays."""

import re
from collections.abc import Collection
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..lattice.numbers import Numbers
from ..schema.limits import LARGEST_L
from .sheet import MOST_HEADINGS, Line, Sheet, column_name, is_site_index, without_labels
from .sources import Named, check_real, is_npy, named_files, read_npy
from .text import decode, is_number, number, plain, read_bytes, shown

Sizes = Collection[tuple[int, int]]
"""The L and the width of each lattice that the values may be meant for."""

_MOST_LINES, _MOST_CELLS = 3 * LARGEST_L, 12 * LARGEST_L
_UNEVENNESS = 0.02
"""Of a step. Positions are often rounded."""
_SITE_NAME = re.compile(r"sites?(index|id|no|number)?|i|j|idx|index")
_POSITION_NAME = re.compile(r"x|r|z|pos(ition)?")
_POTENTIAL_NAMES = (
    r"v(i|j|x|n|ext|external|trap)?|(ext|external|onsite|site|trap)?pot(ential)?s?",
    r"values?|(onsite|site)?energy|onsite|eps(ilon)?i?|[bh][iz]?|(spin|magnetic)?field",
)
_HEADINGS = {
    "u profile": ("f", (r"f[ij]?|factors?|u?profile", r"u[ij]?|(onsite|hubbard)u|repulsions?|interactions?|values?")),
    "occupations": ("n", (r"(site)?occ(upations?|upancy)?|densit(y|ies)|rho", r"n[ijx]?|values?")),
}
"""The symbol and the names of what is not headed like a potential."""


class _Quantity(NamedTuple):
    what: str
    symbol: str
    """The heading that messages advise."""
    names: tuple[str, ...]
    """Patterns for the name of its column. The second serves only if no column has a name of the first."""

    def column_among(self, names: list[str], where: str) -> int | None:
        for pattern in self.names:
            matches = [i for i, name in enumerate(names) if re.fullmatch(pattern, name)]
            if len(matches) > 1:
                first, second, *_ = matches
                raise InputError(f"{where}: both {names[first]} and {names[second]} could be the {self.what}")
            if matches:
                return matches[0]
        return None


def potentials(source: Any, folder: Path = Path(), sizes: Sizes = (), what: str = "potential") -> list[Named]:
    """`source` is numbers, rows of numbers, or files, whose names start from `folder`.

    Each potential must fit all the `sizes`. Messages call it `what`, which also says how its column may be headed.
    """
    quantity = _Quantity(what, *_HEADINGS.get(what.lower(), ("v", _POTENTIAL_NAMES)))
    rectangles = [(L, width) for L, width in sizes if width > 1]
    found = []
    if files := named_files(source, folder, what):
        for path, name in files.items():
            found += _named(_read(path, rectangles, quantity), name, f"the {what} in {path}", sizes, quantity)
        return found

    entries: Any = source.tolist() if hasattr(source, "tolist") else source
    if not isinstance(entries, list | tuple | range) or not entries:
        raise InputError(f"{what}: expected a file name or a list of numbers, got {shown(source)}")
    if not all(isinstance(entry, list | tuple | np.ndarray) for entry in entries):
        return _named(_listed(entries, what), "", f"the {what}", sizes, quantity)
    rows = [_listed(row, f"{what} {i}") for i, row in enumerate(entries)]
    if len(set(map(len, rows))) == 1:
        on_rectangle = _rectangle_in(np.array(rows), rectangles, f"the table of the {what}")
        if on_rectangle is not None:
            return _named(on_rectangle, "", f"the {what}", sizes, quantity)
    for i, row in enumerate(rows):
        found += _named(row, f"[{i}]", f"{what} {i}", sizes, quantity)
    return found


def _named(values: np.ndarray, name: str, origin: str, sizes: Sizes, quantity: _Quantity) -> list[Named]:
    """One potential, or one for each row."""
    count = values.shape[-1]
    if values.ndim == 2:
        fact = f"each row of {origin} has {count} values"
    else:
        fact = f"{origin} {'have' if quantity.what.endswith('s') else 'has'} {count} values"
    for L, width in sizes:
        if count != L * width:
            lattice = f"L = {L or 'inf'}" if width == 1 else f"the {L} × {width} lattice has {L * width} sites"
            hint = f"; if the first is a heading, name it {quantity.symbol}" if count == L * width + 1 else ""
            raise InputError(f"{fact}, but {lattice}{hint}")
    if count > LARGEST_L:
        raise InputError(f"{fact}, but no lattice has more than {LARGEST_L} sites")
    if values.ndim == 1:
        return [Named(name, Numbers.of(values), origin)]
    return [Named(f"{name}[{i}]", Numbers.of(row), f"row {i} of {origin}") for i, row in enumerate(values)]


def _listed(entries: Any, where: str) -> np.ndarray:
    if len(entries) > LARGEST_L:
        raise InputError(f"{where}: {len(entries):,} values, but no lattice has more than {LARGEST_L} sites")
    values = []
    for site, entry in enumerate(entries):
        if isinstance(entry, bool) or not isinstance(entry, Real | str):
            raise InputError(f"{where}, site {site}: {shown(entry)} is not a number")
        values.append(number(plain(str(entry)).strip(), f"{where}, site {site}"))
    if not values:
        raise InputError(f"{where} holds no numbers")
    return np.array(values)


def _read(path: Path, rectangles: Sizes, quantity: _Quantity) -> np.ndarray:
    data = read_bytes(path)
    if is_npy(data):
        return _from_array(read_npy(data, path), path, rectangles)
    sheet = Sheet.of(decode(data, path), path, _MOST_LINES, _MOST_CELLS)
    on_rectangle = _read_rectangle(sheet, rectangles) if rectangles else None
    return _read_list(sheet, quantity) if on_rectangle is None else on_rectangle


def _from_array(array: np.ndarray, path: Path, rectangles: Sizes) -> np.ndarray:
    """A potential per row, unless the array is a rectangle, or one row or column, alone or beside a site index."""
    check_real(array, str(path))
    if array.ndim == 1 or 1 in array.shape:
        return array.ravel()
    if (on_rectangle := _rectangle_in(array, rectangles, str(path))) is not None:
        return on_rectangle
    indexed = _beside_site_index(array)
    return array if indexed is None else indexed


def _beside_site_index(table: np.ndarray) -> np.ndarray | None:
    """The second of two columns or rows, if the first counts the sites."""
    for oriented in (table.T, table):
        if len(oriented) == 2 and is_site_index(oriented[0]):
            return oriented[1]
    return None


def _read_rectangle(sheet: Sheet, rectangles: Sizes) -> np.ndarray | None:
    """From a row for each x, or from rows of x, y and the value. None if the sheet may be a list of the sites."""
    heading, rows = sheet.split_matrix()
    if len(rows) < 2 or len(rows[-1].cells) < 2 or any(row.leading_numbers < len(row.cells) for row in rows):
        return None
    values = sheet.numbers(rows, "write a row for each x, with decimal points")
    names = [column_name(cell) for cell in heading.cells] if heading else []
    if "x" in names and "y" in names and len(names) == values.shape[1] == 3:
        x, y = names.index("x"), names.index("y")
        values = values[:, [x, y, 3 - x - y]]
    if (found := _rectangle_in(values, rectangles, str(sheet.path))) is not None:
        return found
    if values.shape[1] > 2 and not any(len(values) == L * width for L, width in rectangles):
        L, width = next(iter(rectangles))
        raise InputError(
            f"{sheet.where(rows[0])}: {len(values)} rows of {values.shape[1]} numbers, but the lattice needs "
            f"{L} rows of {width}, or a line for each of its {L * width} sites"
        )
    return None


def _rectangle_in(values: np.ndarray, rectangles: Sizes, where: str) -> np.ndarray | None:
    """None if the array has neither a row for each x, nor rows of x, y and the value."""
    if values.shape in rectangles:
        return values.ravel()
    if values.shape[::-1] in rectangles:
        width, L = values.shape
        raise InputError(
            f"{where} has {width} rows of {L} numbers, but the lattice has L = {L} and width {width}; "
            "transpose it, so that each x has a row"
        )
    for L, width in rectangles:
        if (inner := without_labels(values, (L, width))) is not None:
            return inner.ravel()
        if values.shape == (L * width, 3):
            order = np.lexsort((values[:, 1], values[:, 0]))
            x, y, by_site = values[order].T
            if np.array_equal([x - x[0], y - y[0]], np.divmod(np.arange(L * width), width)):
                return by_site
    return None


def _read_list(sheet: Sheet, quantity: _Quantity) -> np.ndarray:
    """From the one row or column that holds the values."""
    for place, line in enumerate(sheet.lines[:-1][:MOST_HEADINGS]):
        below = sheet.lines[place + 1 :]
        if (named := _from_named_column(sheet, line, below, quantity)) is not None:
            return named
        if not line.is_heading(below[0]):
            break
    heading, rows = sheet.split()
    if any(row.label for row in rows):
        return _from_labelled_rows(sheet, rows, quantity)
    if heading and heading in sheet.comments:
        named = _from_named_column(sheet, heading, rows, quantity)
        return _from_bare_rows(sheet, None, rows, quantity) if named is None else named
    return _from_bare_rows(sheet, heading, rows, quantity)


def _from_named_column(sheet: Sheet, heading: Line, below: list[Line], quantity: _Quantity) -> np.ndarray | None:
    """The column that `heading` names as the quantity, whatever stands beside it. None if it names none."""
    rows = [line for line in below if not line.is_rule]
    columns = sheet.columns(heading, rows) if len(heading.cells) > 1 else None
    if columns is None:
        return None
    ordering = columns.named(_SITE_NAME) + columns.named(_POSITION_NAME)
    is_full = max(map(len, columns.cells)) == len(columns.names)
    if heading.is_spaced and not (is_full and (ordering or quantity.symbol in columns.names)):
        return None  # a title seldom has as many words as there are columns
    column = quantity.column_among(columns.names, sheet.where(heading))
    if column is None or not any(map(is_number, rows[0].cells)) or (len(rows) == 1 and not is_full):
        return None
    values = columns.numbers(column)
    for positions in ordering:
        if is_number(columns.texts(positions)[0]):
            return values[_lattice_order(sheet, rows, columns.numbers(positions))]
    return values


def _from_labelled_rows(sheet: Sheet, rows: list[Line], quantity: _Quantity) -> np.ndarray:
    names = [column_name("".join(row.label)) for row in rows]
    values = [np.array([number(cell, sheet.where(row)) for cell in row.cells[len(row.label) :]]) for row in rows]
    site_rows = [i for i, name in enumerate(names) if _SITE_NAME.fullmatch(name)]
    chosen = quantity.column_among(names, str(sheet.path)) if all(names) else None
    if len(rows) == 1:
        chosen = 0
    elif len(rows) == 2:
        indices = [i for i in {0, *site_rows} if is_site_index(values[i])]
        if len(indices) == 1 and not re.fullmatch(quantity.names[0], names[indices[0]]):
            chosen = 1 - indices[0]
    if chosen is None or len(set(map(len, values))) > 1:
        first = next(row for row in rows if row.label)
        raise InputError(
            f"{sheet.where(first)}: a labelled row of numbers stands beside other rows, so it is not clear "
            f"which is the {quantity.what}; keep one row, or label them all and call one {quantity.symbol}"
        )
    if not site_rows:
        return values[chosen]
    sites = values[site_rows[0]]
    return values[chosen][_lattice_order(sheet, [rows[site_rows[0]]] * len(sites), sites)]


def _from_bare_rows(sheet: Sheet, heading: Line | None, rows: list[Line], quantity: _Quantity) -> np.ndarray:
    where = sheet.where(rows[0])
    names_index = heading is not None and _SITE_NAME.fullmatch(column_name(heading.cells[0])) is not None
    names_two_columns = heading is not None and "," in heading.text and heading.indent + len(heading.cells) == 2
    may_be_decimals = len(rows) > 1 and all(re.fullmatch(r"[+-]?\d+,\d+", row.text) for row in rows)
    if may_be_decimals and not (names_index or names_two_columns):
        raise InputError(
            f"{where}: the commas could be decimal commas or follow a site index; "
            f"write decimal points, or add the heading site,{quantity.symbol}"
        )
    table = sheet.numbers(rows, "write one number per line, with decimal points")
    is_index = is_site_index(table[:, 0])
    if names_index and is_index and table.shape[1] == 1:
        raise InputError(f"{where}: there is a site index but no value")
    if heading and is_index and not names_index and len(heading.cells) == table.shape[1] - 1 > 1:
        table = table[:, 1:]  # the row numbers of pandas or R
    if 1 in table.shape:
        return table.ravel()
    if (indexed := _beside_site_index(table)) is not None:
        return indexed
    if table.shape[1] > 2:
        raise InputError(
            f"{where}: {table.shape[1]} columns; name one of them {quantity.symbol}, or write one number per "
            "line, a site and a number per line, or one row"
        )
    positions, values = table.T
    stray = _first_uneven(positions)
    may_be_swapped = is_site_index(values) and not names_two_columns
    if stray is None and len(table) > 2 and not may_be_swapped:
        return values
    row = rows[stray or 0]
    raise InputError(
        f"{sheet.where(row)}: of two columns the first must count the sites or give evenly rising positions, "
        f"but holds {row.cells[0]}; name the columns, and if the commas are decimal commas, write points"
    )


def _lattice_order(sheet: Sheet, rows: list[Line], positions: np.ndarray) -> np.ndarray:
    order = np.argsort(positions, kind="stable")
    if (stray := _first_uneven(positions[order])) is not None:
        raise InputError(f"{sheet.where(rows[order[stray]])}: a site is missing or repeated here")
    return order


def _first_uneven(positions: np.ndarray) -> int | None:
    steps = np.diff(positions)
    if not len(steps):
        return None
    median = np.sort(steps)[(len(steps) - 1) // 2]
    wrong = np.flatnonzero((steps <= 0) | (abs(steps - median) > _UNEVENNESS * median))
    return int(wrong[0]) + 1 if len(wrong) else None

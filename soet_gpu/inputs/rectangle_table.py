"""A value for each site of a rectangle, from a table with a row for each x, or from rows of x, y and the value."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from ..errors import InputError
from .sheet import Table, column_name, numbers_in, without_labels
from .text import is_number

Rectangles = Collection[tuple[int, int]]
"""The L and the width of each lattice that the values may be meant for."""


def read_rectangle(table: Table, path: Path, rectangles: Rectangles) -> np.ndarray | None:
    """None if the table has neither form, and so may be a list of the sites."""
    heading, rows = table.split(path)
    if len(rows) < 2 or len(rows[-1].cells) < 2 or not all(is_number(cell) for row in rows for cell in row.cells):
        return None
    if rows[0].indent == 1 and len(rows[0].cells) + 1 == len(rows[1].cells):  # the columns are numbered
        rows = rows[1:]
    values = numbers_in(rows, path, "write a row for each x, with decimal points")
    names = [column_name(cell) for cell in heading.cells] if heading else []
    if "x" in names and "y" in names and len(names) == values.shape[1] == 3:
        values = values[:, np.argsort([{"x": 0, "y": 1}.get(name, 2) for name in names])]
    if (found := rectangle_in(values, rectangles, str(path))) is not None:
        return found
    if values.shape[1] > 2 and not any(len(values) == L * width for L, width in rectangles):
        L, width = next(iter(rectangles))
        raise InputError(
            f"{path}, line {rows[0].number}: {len(values)} rows of {values.shape[1]} numbers, but the lattice needs "
            f"{L} rows of {width}, or a line for each of its {L * width} sites"
        )
    return None


def rectangle_in(values: np.ndarray, rectangles: Rectangles, where: str) -> np.ndarray | None:
    """None if the array has neither form."""
    if values.shape in rectangles:
        return values.ravel()
    if values.shape[::-1] in rectangles:
        width, L = values.shape
        raise InputError(
            f"{where} has {width} rows of {L} numbers, but the lattice has L = {L} and width {width}; "
            "transpose it, so that each x has a row"
        )
    for shape in rectangles:
        if (inner := without_labels(values, shape)) is not None:
            return inner.ravel()
        if values.shape == (shape[0] * shape[1], 3):
            x, y, by_site = values[np.lexsort((values[:, 1], values[:, 0]))].T
            if np.array_equal([x - x[0], y - y[0]], np.indices(shape).reshape(2, -1)):
                return by_site
    return None

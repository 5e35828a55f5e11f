"""Grouping and joining the rows of tables, with no Python object for each row."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..table import Table, Vectors


def places(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each number in rows of these `lengths`: its row, and its place in that row."""
    rows = np.repeat(np.arange(len(lengths)), lengths)
    return rows, np.arange(len(rows)) - (lengths.cumsum() - lengths)[rows]


def flat(vectors: Vectors) -> np.ndarray:
    """A copy of the rows, one after another."""
    rows, within = places(vectors.lengths)
    return vectors.values[vectors.starts[rows] + within]


def entries(vectors: Vectors, rows: np.ndarray, within: np.ndarray) -> np.ndarray:
    """The number at a place `within` each of the `rows`, or NaN where the row is too short."""
    found, exists = np.full(len(rows), np.nan), within < vectors.lengths[rows]
    found[exists] = vectors.values[vectors.starts[rows[exists]] + within[exists]]
    return found


def copied(table: Table, rows: np.ndarray) -> Table:
    """Unlike `Table.take`, it keeps no hold on the vectors of the other rows."""
    columns = {
        name: Vectors.packed([flat(column)], column.lengths) if isinstance(column, Vectors) else column
        for name, column in table.take(rows).columns.items()
    }
    return Table(table.kind, columns)


def differs(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """NaN stands for an input that was not given, and equals itself."""
    unequal = left != right
    return unequal & ~(np.isnan(left) & np.isnan(right)) if left.dtype.kind == "f" else unequal


def is_constant(column: np.ndarray) -> bool:
    return not differs(column, column[:1]).any()


def group_numbers(columns: Iterable[np.ndarray], count: int) -> np.ndarray:
    """The same number for rows that agree in all `columns`. The numbers count from 0, and sort as the rows do."""
    groups = np.zeros(count, np.int64)
    for column in columns:
        if not is_constant(column):
            ranks = _ranks(column)
            groups *= ranks.max() + 1
            groups += ranks
            groups = _ranks(groups)
    return groups


def _ranks(column: np.ndarray) -> np.ndarray:
    if column.dtype != object:
        return np.searchsorted(np.unique(column), column)
    ranks = {value: rank for rank, value in enumerate(sorted(set(column), key=lambda x: (isinstance(x, str), x)))}
    return np.fromiter(map(ranks.__getitem__, column), np.int64, len(column))


def gathered(pieces: Iterable[Table]) -> Table | None:
    """The `pieces` as one table, in which a column that holds a single value takes no memory."""
    kind, parts = None, defaultdict(list)
    for piece in pieces:
        kind = piece.kind
        for name, column in piece.columns.items():
            parts[name].append(_compact(column))
    return Table(kind, {name: _joined(parts.pop(name)) for name in list(parts)}) if kind else None


def _compact(column: Any) -> Any:
    if isinstance(column, Vectors):
        return Vectors.packed([flat(column)], column.lengths)
    if is_constant(column):
        return np.broadcast_to(column[:1].copy(), len(column))
    if column.dtype.kind == "i" and column.min() >= 0:
        return column.astype(np.min_scalar_type(-1 - column.max()))
    return column


def _joined(parts: Sequence[Any]) -> Any:
    if isinstance(parts[0], Vectors):
        return Vectors.joined(parts)
    if all(part.strides == (0,) for part in parts) and is_constant(np.concatenate([part[:1] for part in parts])):
        return np.broadcast_to(parts[0][:1], sum(map(len, parts)))
    return np.concatenate(parts)

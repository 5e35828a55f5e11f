"""Tables that span a whole campaign, in little memory."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..data.columns import compact, is_repeated
from ..data.table import Table, Vectors, joined


def entries(vectors: Vectors, rows: np.ndarray, within: np.ndarray) -> np.ndarray:
    """The number at a place `within` each of the `rows`, or NaN where the row is too short."""
    found, exists = np.full(len(rows), np.nan), within < vectors.lengths[rows]
    found[exists] = vectors.values[vectors.starts[rows[exists]] + within[exists]]
    return found


def gathered(pieces: Iterable[Table]) -> Table | None:
    """The `pieces` as one table, in which a column that holds a single value takes no memory."""
    kind, parts = None, defaultdict(list)
    for piece in pieces:
        kind = piece.kind
        for name, column in piece.columns.items():
            parts[name].append(_smallest(column))
    return Table(kind, {name: joined(parts.pop(name)) for name in list(parts)}) if kind else None


def _smallest(column: Any) -> Any:
    if isinstance(column, Vectors):
        return Vectors.joined([column])
    if not is_repeated(column := compact(column)) and column.dtype.kind == "i" and column.min() >= 0:
        return column.astype(np.min_scalar_type(-1 - column.max()))
    return column

"""Records whose fields are arrays with one entry for each member of a batch."""

from typing import Any, TypeVar

import numpy as np

from mps.devices.backend import Array, namespace

from ..data.columns import Coded

Record = TypeVar("Record", bound=tuple[Any, ...])


def take(record: Record, index: Array) -> Record:
    return type(record)(*(take(field, index) if isinstance(field, tuple) else field[index] for field in record))


def put(record: Record, index: Array, part: Record) -> None:
    for field, values in zip(record, part, strict=True):
        if isinstance(field, tuple):
            put(field, index, values)
        else:
            field[index] = values


def where(chosen: Array, first: Record, second: Record) -> Record:
    """The members of `first` that are `chosen`, and the others from `second`."""

    def merged(one: Any, other: Any) -> Any:
        if isinstance(one, tuple):
            return where(chosen, one, other)
        return namespace(one).where(chosen.reshape(-1, *[1] * (one.ndim - 1)), one, other)

    return type(first)(*map(merged, first, second))


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first member of each kind, in ascending order, and the place of each member's kind among those.

    Members are of one kind if they agree in all `columns`, which may be matrices with a row for each member.
    """
    kinds = np.zeros(len(columns[0]), dtype=int)
    for column in columns:
        if (column != column[0]).any():
            own = np.unique(_sortable(column), return_inverse=True)[1]
            kinds = np.unique(kinds * len(own) + own, return_inverse=True)[1]
    firsts = np.unique(kinds, return_index=True)[1]
    rows = np.sort(firsts)
    return rows, np.searchsorted(rows, firsts)[kinds]


def _sortable(column: np.ndarray) -> np.ndarray:
    if column.ndim == 2:
        return np.ascontiguousarray(column).view(f"V{column[0].nbytes}")[:, 0]
    return Coded.of(column).codes if column.dtype == object else column

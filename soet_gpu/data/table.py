"""Many results as one array per field, so that a campaign is handled without a Python object per number."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..schema.commands import Command, command_of
from ..schema.fields import Field
from ..schema.results import AnyResult
from . import columns
from .columns import Rows

_ROWS_AT_A_TIME = 4096
_COUNT_OR_NOT = (int | float, int | None)
_DTYPES: dict[Any, Any] = {int: np.int64, bool: np.bool_, str: object}


@dataclass(frozen=True)
class Vectors:
    """A column whose rows differ in length. A matrix is one row. Selecting rows copies none of the `values`."""

    values: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    @classmethod
    def packed(cls, pieces: Sequence[np.ndarray], lengths: np.ndarray) -> Self:
        """Rows that follow one another in `pieces`."""
        values = pieces[0] if len(pieces) == 1 else np.concatenate([np.zeros(0), *pieces])
        lengths = columns.compact(lengths)
        return cls(values, lengths.cumsum() - lengths if len(values) else columns.repeated(0, len(lengths)), lengths)

    @classmethod
    def empty(cls, count: int) -> Self:
        return cls.packed([], columns.repeated(0, count))

    @classmethod
    def listed(cls, arrays: Sequence[Any]) -> Self:
        rows = [np.ravel(array).astype(float) for array in arrays]
        return cls.packed(rows, np.array([len(row) for row in rows], int))

    @classmethod
    def of(cls, matrix: np.ndarray, lengths: np.ndarray) -> Self:
        """The first `lengths` entries of each row of the `matrix`."""
        return cls(matrix.ravel(), np.arange(len(matrix)) * matrix.shape[1], lengths)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls.packed([part.flat() for part in parts], columns.joined([part.lengths for part in parts]))

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, rows: Rows) -> "Vectors":
        return Vectors(self.values, columns.take(self.starts, rows), columns.take(self.lengths, rows))

    def __reduce__(self) -> tuple[Any, ...]:
        return Vectors.packed, ([self.flat()], columns.for_pickling(self.lengths))

    def tolist(self) -> list[np.ndarray]:
        bounds = zip(self.starts.tolist(), (self.starts + self.lengths).tolist(), strict=True)
        return [self.values[start:stop] for start, stop in bounds]

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """For each number of `flat`: its row, and its place in that row."""
        rows = np.repeat(np.arange(len(self)), self.lengths)
        return rows, np.arange(len(rows)) - (self.lengths.cumsum() - self.lengths)[rows]

    def flat(self) -> np.ndarray:
        """A copy of the rows, one after another."""
        if columns.is_constant(self.lengths):
            return self.padded().ravel()
        rows, within = self.places()
        return self.values[self.starts[rows] + within]

    def padded(self) -> np.ndarray:
        """A matrix as wide as the longest row, filled up with NaN."""
        if not (width := self.lengths.max(initial=0)):
            return np.zeros((len(self), 0))
        if columns.is_constant(self.lengths):
            return np.lib.stride_tricks.sliding_window_view(self.values, width)[self.starts]
        matrix = np.full((len(self), width), np.nan)
        matrix[np.arange(width) < self.lengths[:, None]] = self.flat()
        return matrix


@dataclass(frozen=True)
class Table:
    """A row per result of one `kind`. The `columns` may hold more than its fields, or only some of them."""

    kind: type[AnyResult]
    columns: dict[str, Any]

    @classmethod
    def of(cls, kind: type[AnyResult], results: Sequence[AnyResult]) -> Self:
        fields = command_of(kind).fields.values()
        return cls(
            kind, {field.name: listed(field, [getattr(each, field.name) for each in results]) for field in fields}
        )

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        """The rows of one or more `tables`, with the columns that they share."""
        if len(tables) == 1:
            return tables[0]
        shared = [name for name in tables[0].columns if all(name in table.columns for table in tables)]
        return cls(tables[0].kind, {name: joined([table[name] for table in tables]) for name in shared})

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.kind, {name: columns.for_pickling(column) for name, column in self.columns.items()})

    @property
    def command(self) -> Command:
        return command_of(self.kind)

    def __len__(self) -> int:
        return len(self["tol"])

    def __getitem__(self, name: str) -> Any:
        return self.columns[name]

    def take(self, rows: Rows) -> "Table":
        taken = {
            name: column[rows] if isinstance(column, Vectors) else columns.take(column, rows)
            for name, column in self.columns.items()
        }
        return Table(self.kind, taken)

    def copied(self, rows: Rows) -> "Table":
        """Unlike `take`, it keeps no hold on the vectors of the other rows."""
        taken = self.take(rows)
        return taken.with_columns(**{name: joined([x]) for name, x in taken.columns.items() if isinstance(x, Vectors)})

    def with_columns(self, **added: Any) -> "Table":
        return Table(self.kind, self.columns | added)

    def rows(self, names: Sequence[str] = ()) -> Iterator[dict[str, Any]]:
        """The named columns of each result, or else its fields in the order for display."""
        fields = self.command.fields
        names = names or list(fields)
        for start in range(0, len(self), _ROWS_AT_A_TIME):
            stretch = slice(start, start + _ROWS_AT_A_TIME)
            cells = [_cells(fields.get(name), self[name][stretch]) for name in names]
            yield from (dict(zip(names, row, strict=True)) for row in zip(*cells, strict=True))

    def results(self) -> list[AnyResult]:
        return [self.kind(**row) for row in self.rows()]


def joined(parts: Sequence[Any]) -> Any:
    return Vectors.joined(parts) if isinstance(parts[0], Vectors) else columns.joined(parts)


def listed(field: Field, values: Sequence[Any]) -> Any:
    return Vectors.listed(values) if field.axes else np.array(values, dtype_of(field))


def blank(field: Field, count: int) -> Any:
    """The column of a field that has its default in every row."""
    return Vectors.empty(count) if field.axes else columns.repeated(field.default, count, dtype_of(field))


def dtype_of(field: Field) -> Any:
    """Of a scalar's column. Counts are floats where they need inf or NaN."""
    return _DTYPES.get(field.type, np.float64)


def _cells(field: Field | None, column: Any) -> list[Any]:
    """The values as a result has them."""
    cells = column.tolist()
    if field is None:
        return cells
    if len(field.axes) == 2:
        return [_matrix(field, row) for row in cells]
    if field.axes or column.dtype == object:
        return cells
    if field.type in _COUNT_OR_NOT:
        return [None if math.isnan(x) else x if math.isinf(x) else int(x) for x in cells]
    if field.type == float | None:
        return [None if math.isnan(x) else x for x in cells]
    return cells


def _matrix(field: Field, flat: np.ndarray) -> np.ndarray:
    width = field.row_length or math.isqrt(len(flat))
    return flat.reshape(len(flat) // max(width, 1), width).astype(field.type, copy=False)

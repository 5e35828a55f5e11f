"""Many results as one array per field, so that a campaign is handled without a Python object per number."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from .results import ARRAY_AXES, FIELD_NAMES, AnyResult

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
        return cls(np.concatenate([np.zeros(0), *pieces]), lengths.cumsum() - lengths, lengths)

    @classmethod
    def of(cls, matrix: np.ndarray, lengths: np.ndarray) -> Self:
        """The first `lengths` entries of each row of the `matrix`."""
        return cls(matrix.ravel(), np.arange(len(matrix)) * matrix.shape[1], lengths)

    @classmethod
    def joined(cls, columns: Sequence[Self]) -> Self:
        offsets = np.cumsum([0, *(len(column.values) for column in columns)])
        return cls(
            np.concatenate([column.values for column in columns]),
            np.concatenate([column.starts + offset for column, offset in zip(columns, offsets, strict=False)]),
            np.concatenate([column.lengths for column in columns]),
        )

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, rows: np.ndarray | slice) -> "Vectors":
        return Vectors(self.values, self.starts[rows], self.lengths[rows])

    def tolist(self) -> list[np.ndarray]:
        bounds = zip(self.starts.tolist(), (self.starts + self.lengths).tolist(), strict=True)
        return [self.values[start:stop] for start, stop in bounds]

    def padded(self) -> np.ndarray:
        """A matrix as wide as the longest row, filled up with NaN."""
        places = np.arange(self.lengths.max())
        matrix, used = np.full((len(self), len(places)), np.nan), places < self.lengths[:, None]
        matrix[used] = self.values[(self.starts[:, None] + places)[used]]
        return matrix


@dataclass(frozen=True)
class Table:
    """A row per result of one `kind`. The `columns` may hold more than its fields, or only some of them."""

    kind: type[AnyResult]
    columns: dict[str, Any]

    @classmethod
    def of(cls, kind: type[AnyResult], results: Sequence[AnyResult], **more: np.ndarray) -> Self:
        columns: dict[str, Any] = {}
        for name, dtype in dtypes(kind).items():
            values = [getattr(result, name) for result in results]
            if name in ARRAY_AXES[kind]:
                flat = [array.ravel() for array in values]
                columns[name] = Vectors.packed(flat, np.array(list(map(len, flat)), dtype=int))
            else:
                columns[name] = np.array(values, dtype)
        return cls(kind, columns | more)

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        """The rows of one or more `tables`, with the columns that they share."""
        if len(tables) == 1:
            return tables[0]
        columns: dict[str, Any] = {}
        for name, first in tables[0].columns.items():
            if all(name in table.columns for table in tables):
                join = Vectors.joined if isinstance(first, Vectors) else np.concatenate
                columns[name] = join([table[name] for table in tables])
        return cls(tables[0].kind, columns)

    def __len__(self) -> int:
        return len(self["tol"])

    def __getitem__(self, name: str) -> Any:
        return self.columns[name]

    def take(self, rows: np.ndarray | slice) -> "Table":
        return Table(self.kind, {name: column[rows] for name, column in self.columns.items()})

    def with_columns(self, **columns: np.ndarray) -> "Table":
        return Table(self.kind, self.columns | columns)

    def find(self, keys: np.ndarray, column: str = "key") -> np.ndarray:
        """The row that has each of the `keys` in that `column`, or -1."""
        if not len(self):
            return np.full(len(keys), -1)
        rows = {key: row for row, key in enumerate(self[column].tolist())}
        return np.array([rows.get(key, -1) for key in keys.tolist()], dtype=int)

    def rows(self, names: Sequence[str] = ()) -> Iterator[dict[str, Any]]:
        """The named columns of each result, or else its fields in the order for display."""
        names = names or FIELD_NAMES[self.kind]
        scalars = [field for field in fields(self.kind) if field.name in {*names} - {*ARRAY_AXES[self.kind]}]
        numeric = [field for field in scalars if self[field.name].dtype != object]
        counts = [field.name for field in numeric if field.type in _COUNT_OR_NOT]
        optional = [field.name for field in numeric if field.type == float | None]
        for start in range(0, len(self), _ROWS_AT_A_TIME):
            columns = {name: self[name][start : start + _ROWS_AT_A_TIME].tolist() for name in names}
            for name in (name for name, axes in ARRAY_AXES[self.kind].items() if len(axes) == 2 and name in names):
                columns[name] = [row.reshape((math.isqrt(len(row)),) * 2) for row in columns[name]]
            for name in counts:
                columns[name] = [None if math.isnan(x) else x if math.isinf(x) else int(x) for x in columns[name]]
            for name in optional:
                columns[name] = [None if math.isnan(x) else x for x in columns[name]]
            yield from (dict(zip(names, row, strict=True)) for row in zip(*columns.values(), strict=True))

    def results(self) -> list[AnyResult]:
        return [self.kind(**row) for row in self.rows()]


def dtypes(kind: type[AnyResult]) -> dict[str, Any]:
    """The type of each field's column. Counts are floats where the infinite chain needs inf and NaN."""
    return {field.name: _DTYPES.get(field.type, np.float64) for field in fields(kind)}

"""Arrays with an entry for each point. One that repeats a single value is broadcast, and takes no memory."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

Rows = np.ndarray | slice
_STRIDE = 97
"""A sample of the rows shows most differences."""


def repeated(value: Any, count: int, dtype: Any = None) -> np.ndarray:
    return _stretched(np.array([value], object if isinstance(value, str) else dtype), count)


def _stretched(first: np.ndarray, count: int) -> np.ndarray:
    """As `np.broadcast_to` for an array of one entry, which is several times as dear."""
    if first.dtype == object:
        return np.broadcast_to(first.copy(), count)
    view = np.ndarray(count, first.dtype, first.copy(), 0, (0,))
    view.flags.writeable = False
    return view


def is_repeated(column: np.ndarray) -> bool:
    return column.strides == (0,) and len(column) > 0


def is_constant(column: np.ndarray) -> bool:
    if len(column) <= 1 or is_repeated(column):
        return True
    return not any(differs(part, column[:1]).any() for part in (column[::_STRIDE], column))


def differs(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """NaN stands for an input that was not given, and equals itself."""
    unequal = left != right
    return unequal & ~(np.isnan(left) & np.isnan(right)) if left.dtype.kind == "f" else unequal


def compact(column: np.ndarray) -> np.ndarray:
    return _stretched(column[:1], len(column)) if len(column) and is_constant(column) else column


def converted(column: np.ndarray, dtype: Any) -> np.ndarray:
    if is_repeated(column):
        return _stretched(column[:1].astype(dtype), len(column))
    return column.astype(dtype, copy=False)


def take(column: np.ndarray, rows: Rows) -> np.ndarray:
    if isinstance(rows, slice) or not is_repeated(column):
        return column[rows]
    return _stretched(column[:1], int(np.count_nonzero(rows)) if rows.dtype == bool else len(rows))


def at(column: np.ndarray, rows: np.ndarray, absent: Any) -> np.ndarray:
    """Like `take`, where the row -1 gives `absent`."""
    if not len(column) or rows.max(initial=-1) < 0:
        return repeated(absent, len(rows), column.dtype)
    return take(column, rows) if rows.min() >= 0 else np.where(rows >= 0, column[rows], absent)


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    if all(map(is_repeated, parts)) and is_constant(np.concatenate([part[:1] for part in parts])):
        return _stretched(parts[0][:1], sum(map(len, parts)))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def find(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A row of `keys` for each of the `wanted`, or -1."""
    if not len(keys):
        return repeated(-1, len(wanted), np.int32)
    # A search is several times faster if both sides are sorted.
    order, asking = np.argsort(keys).astype(np.int32), np.argsort(wanted).astype(np.int32)
    rows = np.empty(len(wanted), np.int32)
    rows[asking] = order.take(np.searchsorted(keys[order], wanted[asking]), mode="clip")
    rows[keys[rows] != wanted] = -1
    return rows


def has_repeats(keys: np.ndarray) -> bool:
    ordered = np.sort(keys)
    return bool((ordered[1:] == ordered[:-1]).any())


def sorting(columns: Iterable[np.ndarray], count: int) -> np.ndarray:
    """The stable order of the rows by the first column, then by the second, and so on."""
    varying = [column for column in columns if not is_constant(column)]
    if not varying:
        return np.arange(count, dtype=np.int32)
    are_codes = all(column.dtype.kind == "u" for column in varying)
    widths = [int(column.max()).bit_length() for column in varying] if are_codes else [64]
    if sum(widths) + count.bit_length() > 64:
        return np.lexsort(varying[::-1]).astype(np.int32)
    # Sorting numbers is ten times as fast as sorting by them, so each row becomes one number that ends in its own.
    packed = np.zeros(count, np.uint64)
    for column, width in zip([*varying, np.arange(count, dtype=np.uint32)], [*widths, count.bit_length()], strict=True):
        packed <<= width
        packed |= column
    packed.sort()
    return (packed & (2 ** count.bit_length() - 1)).astype(np.int32)


def cuts(sizes: np.ndarray, limit: float) -> list[slice]:
    """Stretches of rows whose `sizes` add up to about `limit`."""
    ends = sizes.cumsum(dtype=np.int64)
    bounds = np.searchsorted(ends, np.arange(0, ends[-1] if len(ends) else 0, limit), "right")
    return [slice(*pair) for pair in pairwise(np.unique([0, *bounds, len(sizes)]).tolist())]


class Coded(NamedTuple):
    """A column as its distinct `values`, and for each row the place of its value among them."""

    values: np.ndarray
    codes: np.ndarray

    @classmethod
    def of(cls, column: np.ndarray) -> Self:
        """The values ascend, so the codes sort as the rows do."""
        if is_constant(column):
            return cls(column[:1].copy(), repeated(0, len(column), np.uint8))
        # Equal texts are mostly one object, and comparing their addresses is far faster.
        bits = np.frombuffer(column.tobytes(), np.uintp) if column.dtype == object else column
        starts = np.flatnonzero(np.concatenate([[True], differs(bits[1:], bits[:-1])]))
        if len(starts) < len(column) / 4:
            values, codes = cls.of(column[starts])
            return cls(values, np.repeat(codes, np.diff(starts, append=len(column))))
        if column.dtype == object:
            entries = column.tolist()
            values = np.array(sorted(set(entries), key=lambda x: (isinstance(x, str), x)), object)
            places = {value: place for place, value in enumerate(values.tolist())}
            codes = np.fromiter(map(places.__getitem__, entries), np.int32, len(entries))
        else:
            values = np.unique(column)
            codes = np.searchsorted(values, column)
        return cls(values, codes.astype(np.min_scalar_type(len(values))))

    @classmethod
    def joined(cls, parts: Sequence["Coded"]) -> Self:
        values, codes = cls.of(np.concatenate([part.values for part in parts]))
        if len(values) == 1:
            return cls(values, repeated(0, sum(len(part.codes) for part in parts), np.uint8))
        owns = np.split(codes, np.cumsum([len(part.values) for part in parts[:-1]]))
        return cls(values, joined([part.decoded(own) for part, own in zip(parts, owns, strict=True)]))

    def decoded(self, values: np.ndarray | None = None) -> np.ndarray:
        """The column, or what it becomes with other `values`."""
        values = compact(self.values if values is None else values)
        return _stretched(values[:1], len(self.codes)) if is_repeated(values) else values[self.codes]

    def __reduce__(self) -> tuple[Any, ...]:
        return Coded, (self.values, for_pickling(self.codes))


def group_numbers(columns: Iterable[np.ndarray], count: int) -> np.ndarray:
    """The same number for rows that agree in all `columns`. The numbers count from 0, and sort as the rows do."""
    groups = repeated(0, count, np.int64)
    for values, codes in map(Coded.of, columns):
        if len(values) > 1:
            groups = (codes if is_repeated(groups) else Coded.of(groups * len(values) + codes).codes).astype(np.int64)
    return groups


def first_rows(groups: np.ndarray) -> np.ndarray:
    """Of each of the `group_numbers`."""
    rows = np.full(groups.max(initial=-1) + 1, len(groups))
    np.minimum.at(rows, groups, np.arange(len(groups)))
    return rows


def rows_by_group(groups: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(groups, kind="stable"), np.bincount(groups).cumsum()[:-1])


def for_pickling(column: Any) -> Any:
    """What comes back from a pickle as this column. NumPy alone would write out a repeated value for each row."""
    return _Repeated(column) if isinstance(column, np.ndarray) and is_repeated(column) else column


class _Repeated:
    def __init__(self, column: np.ndarray) -> None:
        self._column = column

    def __reduce__(self) -> tuple[Any, ...]:
        return np.broadcast_to, (self._column[:1], len(self._column))

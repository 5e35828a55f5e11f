"""A batch of points as columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .point import Point


@dataclass(frozen=True)
class Points:
    """Members differ in the columns, and share all other fields with the `first`."""

    first: Point
    L: np.ndarray
    N: np.ndarray
    U: np.ndarray
    t: np.ndarray
    boundary: np.ndarray
    dfa: np.ndarray
    first_impurity: np.ndarray
    _rows: np.ndarray

    @classmethod
    def of(cls, points: Sequence[Point]) -> Self:
        names = "L", "N", "U", "t", "boundary", "dfa", "first_impurity"
        rows = np.fromiter(points, dtype=object, count=len(points))
        return cls(points[0], **{name: np.array([getattr(p, name) for p in points]) for name in names}, _rows=rows)

    def __len__(self) -> int:
        return len(self.L)

    def __getitem__(self, row: int) -> Point:
        return self._rows[row]

    def __iter__(self) -> Iterator[Point]:
        return iter(self._rows)

    def take(self, rows: np.ndarray) -> Self:
        return self.of(self._rows[rows].tolist())

    def potentials(self) -> np.ndarray:
        """(member, site), in the units of U and t. Short lattices are padded with zeros."""
        values = np.zeros((len(self), self.L.max() * self.first.width))
        for row, point in zip(values, self, strict=True):
            row[: point.sites] = point.potential.values if point.potential else 0
        return values

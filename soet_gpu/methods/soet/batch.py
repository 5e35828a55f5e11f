"""What the solver needs to know of a batch of points, as columns on the host."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...data.point import Point
from ...data.points import Points
from ...impurity.folding import Geometries
from ...impurity.members import distinct


@dataclass(frozen=True)
class Inputs:
    """In units of t. Sites count from the first impurity, and short lattices are padded with zeros."""

    shared: Point
    """Stands for all members in what has no column."""
    L: np.ndarray
    N: np.ndarray
    U: np.ndarray
    boundary: np.ndarray
    dfa: np.ndarray
    first_impurity: np.ndarray
    """On an open chain. Turning a ring leaves no trace but in `external`, so there it is 0."""
    external: np.ndarray

    @classmethod
    def of(cls, points: Points) -> Self:
        L, N, boundary, dfa = (np.array(points.column(name)) for name in ("L", "N", "boundary", "dfa"))
        first = first_impurities(points)
        external = turned(points.potentials / points.t[:, None], L, first)
        return cls(points.first, L, N, points.U / points.t, boundary, dfa, first * (boundary == "open"), external)

    def __len__(self) -> int:
        return len(self.L)

    def take(self, rows: np.ndarray) -> Self:
        names = "L", "N", "U", "boundary", "dfa", "first_impurity", "external"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @property
    def filling(self) -> np.ndarray:
        return self.N / self.L

    @cached_property
    def is_site(self) -> np.ndarray:
        return np.arange(self.external.shape[1]) < self.L[:, None]

    @cached_property
    def is_uniform(self) -> np.ndarray:
        if not self.external.any():
            return np.ones(len(self), dtype=bool)
        return ((self.external == self.external[:, :1]) | ~self.is_site).all(axis=1)

    def geometries(self) -> Geometries:
        return Geometries.of(self.L, self.boundary, self.first_impurity, self.shared.M, self.external)

    def distinct_lattices(self, *more: np.ndarray) -> tuple[Self, np.ndarray]:
        """The members that differ in lattice, electrons or `more` columns, and where each member is among them."""
        rows, places = distinct(self.L, self.N, self.boundary, self.first_impurity, self.external, *more)
        return self if len(rows) == len(self) else self.take(rows), places


def first_impurities(points: Points) -> np.ndarray:
    return points.first_impurity.astype(int) * (points.first.M > 0)


def turned(values: np.ndarray, L: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Each row with its `L` sites counted from its `first`."""
    if not (first.any() and values.any()):
        return values
    sites = np.arange(values.shape[1])
    return np.take_along_axis(values, np.where(sites < L[:, None], (sites + first[:, None]) % L[:, None], sites), 1)

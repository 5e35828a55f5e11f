"""A batch of points as arrays on a device."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Self

import numpy as np

from mps.backend import Array, namespace

from ..functionals.bath import BathFunctional
from ..functionals.dimer import Dimer
from ..impurity import lattice
from ..impurity.reference import Reference, with_diagonal
from ..point import Point
from .folding import Folding


@dataclass(frozen=True)
class Systems:
    """Points with the same M. Short lattices are padded with empty sites that couple to nothing."""

    points: Sequence[Point]
    folding: Folding
    hopping: Array
    external: Array
    U: Array
    pairs: Array
    is_site: Array
    mirror: Array

    @classmethod
    def of(cls, points: Sequence[Point], xp: ModuleType) -> Self:
        width = max(point.L for point in points)
        hopping, external = np.zeros((len(points), width, width)), np.zeros((len(points), width))
        mirror = np.tile(np.arange(width), (len(points), 1))
        for row, point in enumerate(points):
            hopping[row, : point.L, : point.L] = lattice.hopping(point.L, point.boundary)
            if point.potential:
                external[row, : point.L] = point.potential.values / point.t
            image = lattice.mirror(point.L, point.M, point.boundary)
            if np.allclose(external[row, image], external[row, : point.L], rtol=1e-14, atol=1e-14):
                mirror[row, : point.L] = image
        U, pairs = [point.U / point.t for point in points], [point.N // 2 for point in points]
        is_site = np.arange(width) < np.array([[point.L] for point in points])
        arrays = (xp.asarray(np.asarray(x)) for x in (hopping, external, U, pairs, is_site, mirror))
        return cls(points, Folding.of(mirror, xp), *arrays)

    def take(self, members: np.ndarray) -> "Systems":
        if len(members) == len(self.points):
            return self
        index = namespace(self.U).asarray(members)
        arrays = self.hopping, self.external, self.U, self.pairs, self.is_site, self.mirror
        return Systems([self.points[i] for i in members], self.folding.take(index), *(array[index] for array in arrays))

    @property
    def M(self) -> int:
        return self.points[0].M

    @cached_property
    def sizes(self) -> Array:
        return self.is_site.sum(axis=1)

    @cached_property
    def uniform_density(self) -> Array:
        return (2 * self.pairs / self.sizes)[:, None] * self.is_site

    @cached_property
    def functional(self) -> BathFunctional:
        return BathFunctional(self.U, [point.dfa for point in self.points], self.M)

    def reference(self, potential: Array, shift: Array) -> Reference:
        """The one-body system in the embedding `potential`, with `shift` in place of the repulsion."""
        xp = namespace(potential)
        on_site = self.external + potential
        on_site[:, : self.M] += shift
        above_all = xp.where(self.is_site, on_site, -np.inf).max(axis=1) + self.U + 4
        return Reference.of(
            with_diagonal(self.hopping, xp.where(self.is_site, on_site, above_all[:, None])), self.pairs
        )

    def model_shift(self, n: Array) -> Array:
        """The dimer's estimate of the one-body potential that has the effect of the repulsion at occupation `n`."""
        return self.U[:, None] * n / 2 + Dimer(self.U[:, None])(n).d_dn

    def symmetrised(self, values: Array) -> Array:
        """The mean of `values` and their mirror image."""
        return (values + namespace(values).take_along_axis(values, self.mirror, 1)) / 2

    def centred(self, values: Array) -> Array:
        """`values` less their mean over the sites."""
        return (values - ((values * self.is_site).sum(axis=1) / self.sizes)[:, None]) * self.is_site

"""A batch of points as arrays on a device."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from mps.devices.backend import Array, namespace

from ..functionals import lieb_bethe
from ..functionals.bath import BathFunctional
from ..functionals.dimer import dimer
from ..functionals.registry import DFAS
from ..functionals.user import UserCorrelation
from ..impurity.folding import Folding, Geometry
from ..impurity.reference import Reference
from ..point import Point

_BESIDE_THE_JUMP = 1e-14


class Kink(NamedTuple):
    """g at n = 1, and half the jump of its slope there."""

    energy: Array
    jump: Array


@dataclass(frozen=True)
class Systems:
    """Points with the same M. Sites count from the first impurity, and short lattices are padded with idle ones."""

    points: Sequence[Point]
    folding: Folding
    external: Array
    U: Array
    pairs: Array

    @classmethod
    def of(cls, points: Sequence[Point], xp: ModuleType) -> Self:
        external, geometries = np.zeros((len(points), max(point.L for point in points))), []
        for row, point in zip(external, points, strict=True):
            if point.potential:
                row[: point.L] = np.roll(point.external, -point.first_impurity)
            geometries.append(Geometry.of(point.boundary, point.first_impurity, point.M, row[: point.L]))
        U, pairs = np.array([point.U / point.t for point in points]), np.array([point.N // 2 for point in points])
        return cls(points, Folding.of(geometries, xp), *map(xp.asarray, (external, U, pairs)))

    def take(self, members: np.ndarray) -> "Systems":
        index, points = namespace(self.U).asarray(members), [self.points[i] for i in members]
        return Systems(points, self.folding.take(index), self.external[index], self.U[index], self.pairs[index])

    @property
    def M(self) -> int:
        return self.points[0].M

    @cached_property
    def is_site(self) -> Array:
        return self.folding.share > 0

    @cached_property
    def sizes(self) -> Array:
        return self.is_site.sum(axis=1)

    @cached_property
    def uniform_density(self) -> Array:
        return (2 * self.pairs / self.sizes)[:, None] * self.is_site

    @cached_property
    def functional(self) -> BathFunctional | lieb_bethe.LiebBethe:
        """Points with a `definition` share a batch only with their like."""
        points, first = self.points, self.points[0]
        if first.definition.steps:
            return BathFunctional(self.U, [partial(UserCorrelation, first.definition.steps)] * len(points), self.M)
        if first.dfa == lieb_bethe.NAME:
            distances = [lieb_bethe.distances(p.L, p.M, p.first_impurity, p.boundary != "open") for p in points]
            return lieb_bethe.LiebBethe(self.U, self.M, distances, self.external.shape[1])
        return BathFunctional(self.U, [DFAS[point.dfa].impurity_correlation for point in points], self.M)

    @cached_property
    def kink(self) -> Kink:
        g = self.functional(namespace(self.U).full_like(self.external, 1 - _BESIDE_THE_JUMP))
        hartree_slope = self.U[:, None] / 2 * (namespace(self.U).arange(g.d_dn.shape[1]) >= self.M)
        return Kink(g.energy + _BESIDE_THE_JUMP * g.d_dn, (hartree_slope - g.d_dn) * self.is_site)

    def hopping(self) -> Array:
        """Dense matrices, for lattices of one size."""
        turned = [np.roll(p.lattice.hopping(), -p.first_impurity, (0, 1)) for p in self.points]
        return namespace(self.U).asarray(np.array(turned))

    def reference(self, potential: Array, shift: Array) -> Reference:
        """The one-body system in the embedding `potential`, with `shift` in place of the repulsion."""
        on_site = self.external + potential
        on_site[:, : self.M] += shift
        return Reference.of(self.folding, on_site, self.pairs, headroom=self.U)

    def model_shift(self, n: Array) -> Array:
        """The dimer's estimate of the one-body potential that has the effect of the repulsion at occupation `n`."""
        return self.U[:, None] * n / 2 + dimer(self.U[:, None])(n).d_dn

    def centred(self, values: Array) -> Array:
        """`values` less their mean over the sites."""
        return (values - ((values * self.is_site).sum(axis=1) / self.sizes)[:, None]) * self.is_site

"""A batch of points as arrays on a device."""

from dataclasses import dataclass
from functools import cached_property, partial
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from mps.devices.backend import Array, namespace

from ...functionals import lieb_bethe
from ...functionals.bath import BathFunctional
from ...functionals.dimer import dimer
from ...functionals.registry import DFAS
from ...functionals.user import UserCorrelation
from ...impurity.folding import Folding
from ...impurity.members import distinct
from ...impurity.reference import Reference
from ...lattice.geometry import hopping
from .batch import Inputs

_BESIDE_THE_JUMP = 1e-14


class Kink(NamedTuple):
    """g at n = 1, and half the jump of its slope there."""

    energy: Array
    jump: Array


@dataclass(frozen=True)
class Systems:
    """Points with the same M. Sites count from the first impurity, and short lattices are padded with idle ones."""

    inputs: Inputs
    folding: Folding
    external: Array
    U: Array
    pairs: Array

    @classmethod
    def of(cls, inputs: Inputs, xp: ModuleType) -> Self:
        kinds, places = inputs.geometries()
        folding = Folding.of(kinds, xp).take(xp.asarray(places))
        return cls(inputs, folding, *map(xp.asarray, (inputs.external, inputs.U, inputs.N // 2)))

    def take(self, members: np.ndarray) -> "Systems":
        index, inputs = namespace(self.U).asarray(members), self.inputs.take(members)
        return Systems(inputs, self.folding.take(index), self.external[index], self.U[index], self.pairs[index])

    @property
    def M(self) -> int:
        return self.inputs.shared.M

    @property
    def is_particle_hole_symmetric(self) -> bool:
        return self.inputs.shared.is_particle_hole_symmetric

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
        return bath_functional(self.inputs, self.U)

    @cached_property
    def kink(self) -> Kink:
        g = self.functional(namespace(self.U).full_like(self.external, 1 - _BESIDE_THE_JUMP))
        hartree_slope = self.U[:, None] / 2 * (namespace(self.U).arange(g.d_dn.shape[1]) >= self.M)
        return Kink(g.energy + _BESIDE_THE_JUMP * g.d_dn, (hartree_slope - g.d_dn) * self.is_site)

    def hopping(self) -> Array:
        """Dense matrices, for lattices of one size."""
        kinds, places = self.inputs.geometries()
        turned = [np.roll(hopping(kind.L, kind.boundary), -kind.first_impurity, (0, 1)) for kind in kinds]
        return namespace(self.U).asarray(np.array(turned)[places])

    def reference(self, potential: Array, shift: Array) -> Reference:
        """The one-body system in the embedding `potential`, with `shift` in place of the repulsion."""
        on_site = self.external + potential
        on_site[:, : self.M] += shift
        return Reference.of(self.folding, on_site, self.pairs, headroom=self.U)

    def model_shift(self, n: Array) -> Array:
        """The dimer's estimate of the one-body potential that has the effect of the repulsion at occupation `n`."""
        return self.U[:, None] * n / 2 + dimer(self.U[:, None])(n).d_dn

    def centred(self, values: Array) -> Array:
        """`values` minus their mean over the sites."""
        return (values - ((values * self.is_site).sum(axis=1) / self.sizes)[:, None]) * self.is_site


def bath_functional(inputs: Inputs, U: Array) -> BathFunctional | lieb_bethe.LiebBethe:
    """For `U` on a device. Points with a `definition` share a batch only with their like."""
    shared, M = inputs.shared, inputs.shared.M
    if shared.definition.steps:
        return BathFunctional(U, [partial(UserCorrelation, shared.definition.steps)], M)
    if shared.dfa == lieb_bethe.NAME:
        kinds, places = inputs.geometries()
        distances = [lieb_bethe.distances(kind.L, M, kind.first_impurity, kind.boundary != "open") for kind in kinds]
        return lieb_bethe.LiebBethe(U, M, distances, inputs.external.shape[1], places)
    rows, places = distinct(inputs.dfa)
    return BathFunctional(U, [DFAS[name].impurity_correlation for name in inputs.dfa[rows]], M, places)

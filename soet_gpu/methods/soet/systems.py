"""A batch of points as the solver sees it: `Parameters` on the host, and `Systems` on a device."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from mps.devices.backend import Array, namespace

from ...data.point import Point
from ...data.points import Points
from ...functionals import lieb_bethe
from ...functionals.bath import BathFunctional
from ...functionals.dimer import dimer
from ...functionals.registry import DFAS
from ...functionals.user import UserCorrelation
from ...impurity.folding import Folding, Geometries
from ...impurity.members import distinct
from ...impurity.reference import Reference
from ...lattice.geometry import hopping

_BESIDE_THE_JUMP = 1e-14


@dataclass(frozen=True)
class Parameters:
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
        first_on_a_chain = np.where(boundary == "open", first, 0)
        return cls(points.first, L, N, points.U / points.t, boundary, dfa, first_on_a_chain, external)

    def __len__(self) -> int:
        return len(self.L)

    def take(self, rows: np.ndarray) -> Self:
        names = "L", "N", "U", "boundary", "dfa", "first_impurity", "external"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @property
    def filling(self) -> np.ndarray:
        return self.N / self.L

    @property
    def level_spacing(self) -> np.ndarray:
        """At the Fermi level of a free ring."""
        return 4 * np.pi / self.L * np.sin(np.pi * self.filling / 2)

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
    sources = np.where(sites < L[:, None], (sites + first[:, None]) % L[:, None], sites)
    return np.take_along_axis(values, sources, 1)


class Kink(NamedTuple):
    """g at n = 1, and half the jump of its slope there."""

    energy: Array
    jump: Array


@dataclass(frozen=True)
class Systems:
    """Points with the same M. Sites count from the first impurity, and short lattices are padded with idle ones."""

    parameters: Parameters
    folding: Folding
    external: Array
    U: Array
    pairs: Array

    @classmethod
    def of(cls, parameters: Parameters, xp: ModuleType) -> Self:
        kinds, places = parameters.geometries()
        folding = Folding.of(kinds, xp).take(xp.asarray(places))
        return cls(parameters, folding, *map(xp.asarray, (parameters.external, parameters.U, parameters.N // 2)))

    def take(self, members: np.ndarray) -> "Systems":
        index, parameters = namespace(self.U).asarray(members), self.parameters.take(members)
        return Systems(parameters, self.folding.take(index), self.external[index], self.U[index], self.pairs[index])

    @property
    def M(self) -> int:
        return self.parameters.shared.M

    @property
    def is_particle_hole_symmetric(self) -> bool:
        return self.parameters.shared.is_particle_hole_symmetric

    @cached_property
    def is_site(self) -> Array:
        return self.folding.share > 0

    @cached_property
    def is_impurity(self) -> Array:
        """One row for all members."""
        return namespace(self.U).arange(self.external.shape[1]) < self.M

    @cached_property
    def sizes(self) -> Array:
        return self.is_site.sum(axis=1)

    @cached_property
    def uniform_density(self) -> Array:
        return (2 * self.pairs / self.sizes)[:, None] * self.is_site

    @cached_property
    def functional(self) -> BathFunctional | lieb_bethe.LiebBethe:
        return bath_functional(self.parameters, self.U)

    @cached_property
    def kink(self) -> Kink:
        g = self.functional(namespace(self.U).full_like(self.external, 1 - _BESIDE_THE_JUMP))
        hartree_slope = self.U[:, None] / 2 * ~self.is_impurity
        return Kink(g.energy + _BESIDE_THE_JUMP * g.d_dn, (hartree_slope - g.d_dn) * self.is_site)

    def hopping(self) -> Array:
        """Dense matrices, for lattices of one size."""
        kinds, places = self.parameters.geometries()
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
        mean = (values * self.is_site).sum(axis=1) / self.sizes
        return (values - mean[:, None]) * self.is_site


def bath_functional(parameters: Parameters, U: Array) -> BathFunctional | lieb_bethe.LiebBethe:
    """For `U` on a device. Points with a `definition` share a batch only with their like."""
    shared, M = parameters.shared, parameters.shared.M
    if shared.definition.steps:
        return BathFunctional(U, [partial(UserCorrelation, shared.definition.steps)], M)
    if shared.dfa == lieb_bethe.NAME:
        kinds, places = parameters.geometries()
        distances = [lieb_bethe.distances(kind.L, M, kind.first_impurity, kind.boundary != "open") for kind in kinds]
        return lieb_bethe.LiebBethe(U, M, distances, parameters.external.shape[1], places)
    rows, places = distinct(parameters.dfa)
    return BathFunctional(U, [DFAS[name].impurity_correlation for name in parameters.dfa[rows]], M, places)

"""A batch of points as the solver sees it: `Parameters` on the host, and `Systems` on a device."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np

from mps.devices.backend import Array, namespace

from ...data.point import Point
from ...data.points import Points
from ...functionals import registry
from ...functionals.single_impurity import dimer
from ...functionals.sites import Sites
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
    occupations: np.ndarray | None = None
    """The density, where that is given and not sought."""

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
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        taken: dict[str, Any] = {name: x[rows] for name, x in columns.items() if isinstance(x, np.ndarray)}
        return replace(self, **taken)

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

    @property
    def landscape(self) -> np.ndarray:
        """What sets the sites apart."""
        return self.external if self.occupations is None else self.occupations

    @cached_property
    def is_uniform(self) -> np.ndarray:
        if not self.landscape.any():
            return np.ones(len(self), dtype=bool)
        return ((self.landscape == self.landscape[:, :1]) | ~self.is_site).all(axis=1)

    @property
    def sites(self) -> Sites:
        return Sites(self.L, self.boundary != "open", self.first_impurity, self.external.shape[1])

    def functional(self, U: Array) -> registry.Bath:
        """For `U` on a device."""
        return registry.bath_functional(self.dfa, self.shared.definition, U, self.shared.M, self.sites)

    def geometries(self) -> Geometries:
        return Geometries.of(self.L, self.boundary, self.first_impurity, self.shared.M, self.landscape)

    def distinct_lattices(self, *more: np.ndarray) -> tuple[Self, np.ndarray]:
        """The members that differ in lattice, electrons or `more` columns, and where each member is among them."""
        rows, places = distinct(self.L, self.N, self.boundary, self.first_impurity, self.landscape, *more)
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
    def nominal_density(self) -> Array:
        """The one that was given, or else the uniform one."""
        given = self.parameters.occupations
        return self.uniform_density if given is None else namespace(self.U).asarray(given)

    @cached_property
    def functional(self) -> registry.Bath:
        return self.parameters.functional(self.U)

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

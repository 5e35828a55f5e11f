"""One calculation: a lattice, its electrons, a method and an accuracy."""

from typing import Any, NamedTuple

import numpy as np

from ..lattice.geometry import Lattice
from ..lattice.numbers import Numbers


class Label(NamedTuple):
    """Where a potential came from. It names a result, and changes no number."""

    potential_name: str = ""
    shape: str = ""
    strength: float | None = None
    seed: int | None = None


class Definition(NamedTuple):
    """What the name of a DFA leaves open: the digest of its tables, or a user's formula and its digest."""

    digest: str = ""
    steps: tuple[tuple[Any, ...], ...] = ()


class Point(NamedTuple):
    """A field that `command` does not use keeps its default. The infinite chain has L = N = 0."""

    command: str
    L: int
    N: int
    filling: float
    U: float
    t: float
    boundary: str
    tol: float
    max_bond: int
    M: int = 0
    dfa: str = ""
    density: str = ""
    method: str = ""
    definition: Definition = Definition()
    potential: Numbers | None = None
    label: Label = Label()
    first_impurity: int = 0
    sz: float = 0.0
    width: int = 1
    boundary_across: str = "open"
    t2: float = 0.0
    hopping: Numbers | None = None
    spin_field: Numbers | None = None
    states: int = 1
    measure: tuple[str, ...] = ()
    order: str = ""
    reference: str = ""
    hopping_name: str = ""

    @property
    def sites(self) -> int:
        return self.L * self.width

    @property
    def lattice(self) -> Lattice:
        """In units of t, as are the next two."""
        matrix = self.hopping and Numbers.of(self.hopping.values / self.t)
        return Lattice(self.L, self.boundary, self.width, self.boundary_across, self.t2 / self.t, matrix)

    @property
    def external(self) -> np.ndarray:
        return self.potential.values / self.t if self.potential else np.zeros(self.sites)

    @property
    def one_body(self) -> np.ndarray:
        """Without the spin field."""
        return self.lattice.hopping() + np.diag(self.external)

    @property
    def particles(self) -> tuple[int, int]:
        return round(self.N / 2 + self.sz), round(self.N / 2 - self.sz)

    @property
    def spread(self) -> float:
        """Of the potential. For disorder it is the most that any seed can give."""
        if self.label.shape == "disorder":
            return abs(self.label.strength or 0.0)
        return self.potential.spread if self.potential else 0.0

    @property
    def is_uniform(self) -> bool:
        return not self.spread

    @property
    def is_uniform_ring(self) -> bool:
        return self.is_uniform and self.boundary != "open"

    @property
    def is_particle_hole_symmetric(self) -> bool:
        """In SOET, N = L makes L even and the lattice bipartite, so the exact embedding potential is known."""
        return self.N == self.L and self.is_uniform

    @property
    def unlabelled(self) -> "Point":
        return self._replace(label=Label())

    @property
    def solve(self) -> "Point":
        """The point whose wavefunction this one shares, up to a turn of a uniform ring."""
        point = self._replace(label=Label())
        if self.first_impurity and (not self.M or self.is_uniform_ring):
            point = point._replace(first_impurity=0)
        if self.command == "run" and self.is_particle_hole_symmetric:
            return point._replace(dfa=self.dfa if self.definition.digest else "ibalda", density="uniform")
        return point

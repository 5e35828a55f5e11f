"""One calculation: a lattice, its electrons, a method and an accuracy."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np


@dataclass(frozen=True)
class Potential:
    """An external potential. Two with the same values are the same, wherever they came from."""

    digest: str
    values: np.ndarray = field(compare=False, repr=False)
    is_uniform: bool = field(compare=False)

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        values = np.asarray(values, dtype="<f8") + 0.0  # -0.0 becomes 0.0
        values.flags.writeable = False
        return cls(hashlib.sha256(values.tobytes()).hexdigest()[:24], values, bool((values == values[0]).all()))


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
    potential: Potential | None = None

    @property
    def key(self) -> bytes:
        """The identity under which a result is stored: the physics, but not the accuracy. Part of the format."""
        potential = self.potential.digest if self.potential and self.potential.values.any() else ""
        text = (
            f"{self.command}|{self.L}|{self.N}|{self.filling!r}|{self.U!r}|{self.t!r}|{self.boundary}|"
            f"{self.M}|{self.dfa}|{self.density}|{self.method}|{potential}"
        )
        return hashlib.sha256(text.encode()).hexdigest()[:32].encode()

    @property
    def is_particle_hole_symmetric(self) -> bool:
        """N = L makes L even and the lattice bipartite, so the exact embedding potential is known."""
        return self.N == self.L and (self.potential is None or self.potential.is_uniform)

    @property
    def solve(self) -> "Point":
        """The point whose wavefunction this one shares."""
        if self.command == "run" and self.is_particle_hole_symmetric:
            return self._replace(dfa="ibalda", density="uniform")
        return self

    def inputs(self) -> dict[str, Any]:
        """The fields that a result repeats."""
        values = self._asdict() | {"potential": self.potential.values if self.potential else np.zeros(0)}
        return values if self.L else values | {"L": math.inf, "N": None}

"""One calculation: a lattice, its electrons, a method and an accuracy."""

import hashlib
import math
from typing import Any, NamedTuple

import numpy as np

from .lattice.geometry import Lattice
from .lattice.numbers import Numbers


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
    def physics(self) -> bytes:
        """The identity of what is computed, whatever the accuracy and the label. Part of the stored format."""
        potential = self.potential.digest if self.potential and self.potential.values.any() else ""
        text = (
            f"{self.command}|{self.L}|{self.N}|{self.filling!r}|{self.U!r}|{self.t!r}|{self.boundary}|"
            f"{self.M}|{self.dfa}|{self.density}|{self.method}|{potential}"
        )
        if self.first_impurity or self.sz or self.definition.digest:
            text += f"|{self.first_impurity}|{self.sz!r}|{self.definition.digest}"
        for name in _LATER_INPUTS:
            if (value := getattr(self, name)) != self._field_defaults[name]:
                text += f"|{name}={value.digest if isinstance(value, Numbers) else value}"
        return _digest(text)

    @property
    def key(self) -> bytes:
        """The identity of its row among the results."""
        return row_key(self.physics, self.label)

    @property
    def particles(self) -> tuple[int, int]:
        return round(self.N / 2 + self.sz), round(self.N / 2 - self.sz)

    @property
    def is_uniform(self) -> bool:
        return self.potential is None or self.potential.is_uniform

    @property
    def is_particle_hole_symmetric(self) -> bool:
        """In SOET, N = L makes L even and the lattice bipartite, so the exact embedding potential is known."""
        return self.N == self.L and self.is_uniform

    @property
    def solve(self) -> "Point":
        """The point whose wavefunction this one shares, up to a turn of a uniform ring."""
        point = self if self.label == _NO_LABEL else self._replace(label=_NO_LABEL)
        if self.first_impurity and (not self.M or (self.is_uniform and self.boundary != "open")):
            point = point._replace(first_impurity=0)
        if self.command == "run" and self.is_particle_hole_symmetric:
            return point._replace(dfa=self.dfa if self.definition.digest else "ibalda", density="uniform")
        return point

    def inputs(self) -> dict[str, Any]:
        """The fields that a result repeats."""
        values: dict[str, Any] = self._asdict() | self.label._asdict() | {"dfa_digest": self.definition.digest}
        for name in ("potential", "spin_field", "hopping"):
            values[name] = values[name].values if values[name] else np.zeros((0, 0) if name == "hopping" else 0)
        values["measure"] = ",".join(self.measure)
        return values if self.L else values | {"L": math.inf, "N": None}


_NO_LABEL = Label()
_LATER_INPUTS = ("width", "boundary_across", "t2", "hopping", "spin_field", "states", "measure", "order", "reference")


def row_key(physics: bytes, label: Label) -> bytes:
    return physics if label == _NO_LABEL else _digest("|".join([physics.decode(), *map(str, label)]))


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:32].encode()

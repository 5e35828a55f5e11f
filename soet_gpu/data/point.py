"""One calculation: a lattice, its electrons, a method and an accuracy."""

import math
from collections import namedtuple
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ..lattice.geometry import Lattice
from ..lattice.numbers import Numbers
from ..schema.commands import Command, command_of
from ..schema.inputs import DFA_DIGEST, INPUTS, Form, Input, Required
from ..schema.results import AnyResult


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
    code: Any = None
    """A user's non-local functional, which is hashable and travels to workers by pickle."""


def _attributes() -> dict[str, Any]:
    """With their defaults. The label and the definition hold the inputs that are missing here."""
    found: dict[str, Any] = {"command": None, "definition": Definition(), "label": Label()}
    for each in INPUTS.values():
        found[each.name] = None if each.neutral is Required else each.neutral
        if each.is_array:
            found[each.name_column] = ""
    return {name: default for name, default in found.items() if name not in (*Label._fields, DFA_DIGEST.name)}


_ATTRIBUTES = _attributes()

if TYPE_CHECKING:

    class _Inputs(tuple[Any, ...]):
        _fields: tuple[str, ...]

        def __new__(cls, **inputs: Any) -> Self: ...

        def __getattr__(self, name: str) -> Any: ...

        def _replace(self, **inputs: Any) -> Self: ...

else:
    _Inputs = namedtuple("_Inputs", _ATTRIBUTES, defaults=_ATTRIBUTES.values())


class Point(_Inputs):
    """It has its `command`, and each declared input as an attribute. One that the command lacks is neutral.

    The infinite chain has L = N = 0.
    """

    __slots__ = ()

    @classmethod
    def for_model_of(cls, result: AnyResult, command: Command, **changes: Any) -> Self:
        """The point of another `command`, with every input that the two share."""
        shared = [each for each in command_of(type(result)).inputs if command.takes(each) and each.name in cls._fields]
        inputs = {each.name: _as_in_a_point(each, getattr(result, each.name)) for each in shared}
        return cls(command=command, **inputs | changes)

    @property
    def terms(self) -> list[Input]:
        """Of its Hamiltonian, beyond the Hubbard chain."""
        return [each for each in self.command.terms if getattr(self, each.name) != each.neutral]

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
    def widest_bond(self) -> int:
        """About the most that an MPS over all the sites can need, within `max_bond`."""
        return min(max(math.comb(self.sites, count) for count in self.particles), self.max_bond)

    @property
    def spread(self) -> float:
        """Of the potential. For disorder it is the most that any seed can give."""
        if self.label.shape == "disorder":
            return abs(self.label.strength or 0.0)
        return self.potential.spread if self.potential else 0.0

    @property
    def is_uniform(self) -> bool:
        return not self.spread and self.occupations is None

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


def _as_in_a_point(source: Input, value: Any) -> Any:
    if source.is_array:
        return Numbers.of(value) if len(value) else None
    return tuple(filter(None, value.split(","))) if source.form is Form.WORD_SET else value

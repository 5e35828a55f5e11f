"""The order of fermion modes along the chain, and the charges that they carry."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import accumulate
from typing import NamedTuple, Self, TypeAlias

from ..kernels import SPIN_CHARGE, Charge, Sectors, Size, unpack
from .arguments import wholes
from .spin_coupling import twice_spin

_SPARE_TWICE_SPIN = 16
"""The spin of a part of the chain may exceed that of the whole by at least half of this."""
_STEP_IN_TWICE_SPIN = 8

Carried: TypeAlias = tuple[Charge, ...]
"""The charge of each state of a site."""


class Mode(NamedTuple):
    orbital: int
    spin: int


@dataclass(frozen=True)
class Chain:
    """Sites of one mode, or of one mode of each spin, holding `particles` = (N↑, N↓).

    Bit i of a site's state is the occupation of its mode i. The two spins
    commute, which changes no observable since each keeps its particle number.

    >>> len(mps.Chain.paired(range(4), (2, 1))), len(mps.Chain.split(range(4), (2, 1)))
    (4, 8)
    """

    sites: tuple[tuple[Mode, ...], ...]
    particles: tuple[int, int]
    is_spin_adapted: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "particles", wholes("particles", self.particles))
        if len(self.particles) != 2:
            raise ValueError(f"particles must be the pair (n_up, n_down), not {self.particles}")
        if not isinstance(self.sites, tuple) or not all(isinstance(site, tuple) for site in self.sites):
            raise ValueError("make a chain with Chain.paired or Chain.split")
        modes = sorted(mode for site in self.sites for mode in site)
        if modes != [(orbital, spin) for orbital in range(self.orbitals) for spin in (0, 1)]:
            raise ValueError("the order must name each of the orbitals 0, 1, ... exactly once")
        if len(self.sites) < 2:
            raise ValueError("a chain needs at least two sites")
        if not all(0 <= count <= self.orbitals for count in self.particles):
            raise ValueError(f"{self.particles} particles do not fit in {self.orbitals} orbitals")
        if self.is_spin_adapted and self.particles[0] < self.particles[1]:
            raise ValueError("a spin-adapted chain takes the member of the multiplet with N↑ ≥ N↓")

    @classmethod
    def paired(cls, order: Iterable[int], particles: tuple[int, int]) -> Self:
        """One four-state site per orbital, in `order`. Best when many orbitals interact."""
        return cls(tuple((Mode(i, 0), Mode(i, 1)) for i in wholes("order", order)), particles)

    @classmethod
    def spin_adapted(cls, order: Iterable[int], particles: tuple[int, int]) -> Self:
        """As `paired`, for states of total spin S = (N↑ - N↓)/2. Its bonds hold multiplets; see spin_coupling.py."""
        return replace(cls.paired(order, particles), is_spin_adapted=True)

    @classmethod
    def split(cls, order: Iterable[int], particles: tuple[int, int]) -> Self:
        """The up modes in `order`, then the down modes in reverse. Best when only the last few orbitals interact."""
        orbitals = wholes("order", order)
        modes = [Mode(i, 0) for i in orbitals] + [Mode(i, 1) for i in reversed(orbitals)]
        return cls(tuple((mode,) for mode in modes), particles)

    def __len__(self) -> int:
        return len(self.sites)

    @cached_property
    def orbitals(self) -> int:
        return sum(map(len, self.sites)) // 2

    def order(self, spin: int) -> list[int]:
        """The orbitals as the modes of one spin come along the chain."""
        return [mode.orbital for site in self.sites for mode in site if mode.spin == spin]

    def passed(self, spin: int) -> list[int]:
        """How many modes of one spin lie to the left of each cut."""
        return list(accumulate((any(mode.spin == spin for mode in site) for site in self.sites), initial=0))

    @property
    def charge(self) -> Charge:
        return self.particles[0] * SPIN_CHARGE[0] + self.particles[1] * SPIN_CHARGE[1]

    @cached_property
    def carried(self) -> list[Carried]:
        return [_carried(tuple(mode.spin for mode in site)) for site in self.sites]

    @cached_property
    def _limits(self) -> list[list[range]]:
        """The numbers of each spin that can lie to the left of each cut."""
        return [
            [
                range(max(0, total - (self.orbitals - room)), min(room, total) + 1)
                for room, total in zip(unpack(full), self.particles, strict=True)
            ]
            for full in accumulate((carried[-1] for carried in self.carried), initial=0)
        ]

    def allows(self, cut: int, charge: Charge) -> bool:
        """Whether some state has this charge to the left of `cut`."""
        (up, down), (ups, downs) = unpack(charge), self._limits[cut]
        if self.is_spin_adapted and not 0 <= up - down <= self.largest_twice_spin:
            return False
        return up in ups and down in downs

    @cached_property
    def largest_twice_spin(self) -> int:
        """Of a multiplet on a bond. It comes in steps, since each value has programs of its own."""
        total = twice_spin(self.charge)
        possible = (self.orbitals + total) / 2
        enough = _SPARE_TWICE_SPIN * (2 + total // _SPARE_TWICE_SPIN)
        return min(enough, _STEP_IN_TWICE_SPIN * math.ceil(possible / _STEP_IN_TWICE_SPIN))

    @property
    def segment_count(self) -> int:
        """The values of 2S for which an operator has segment values: from -1 to one more than the largest."""
        return self.largest_twice_spin + 3

    def multiplicity(self, charge: Charge) -> int:
        """How many states each one on a bond stands for."""
        return twice_spin(charge) + 1 if self.is_spin_adapted else 1

    def dimension(self, bond: Sectors) -> int:
        """Its states, with all members of each multiplet."""
        if not self.is_spin_adapted:
            return sum(bond.values())
        return sum(size * self.multiplicity(charge) for charge, size in bond.items())


@cache
def _carried(spins: tuple[int, ...]) -> Carried:
    states = range(2 ** len(spins))
    return tuple(sum(SPIN_CHARGE[spin] for i, spin in enumerate(spins) if state >> i & 1) for state in states)


def fuse(bond: Sectors, carried: Carried, direction: int) -> Sectors:
    """Join a site to the bond on its left (`direction` +1) or on its right (-1). The charges ascend."""
    sectors: Sectors = {}
    for step in carried:
        for charge, size in bond.items():
            joint = charge + direction * step
            sectors[joint] = sectors.get(joint, 0) + size
    return dict(sorted(sectors.items()))


def slabs(bond: Size, carried: Carried, direction: int) -> list[Size]:
    """The same in a program: the states that each state of the site brings to the sector q."""
    return [bond.at(-direction * step) for step in carried]


def transitions(carried: Carried, change: Charge) -> list[tuple[int, int]]:
    """The pairs (bra, ket) of a site's states whose charges differ by `change`."""
    return [(carried.index(step + change), ket) for ket, step in enumerate(carried) if step + change in carried]


def parities(carried: Carried, charge: Charge) -> list[int]:
    """The sign that each state of a site gives to an electron of `charge` that hops past it."""
    return [-1 if charge and step - charge in carried else 1 for step in carried]

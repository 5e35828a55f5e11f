"""The order of fermion modes along the chain, and the charges that they carry."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, Self, TypeAlias

import numpy as np

Charge: TypeAlias = int
"""(N↑, N↓) packed into one integer, so that charges add and hash at native speed."""

Sectors: TypeAlias = dict[Charge, int]
"""The number of states of each charge on a bond. A bond's charge is all that lies to its left."""

SPIN_CHARGE = (1, 1 << 20)


def unpack(charge: Charge) -> tuple[int, int]:
    down, up = divmod(charge, SPIN_CHARGE[1])
    return up, down


class Mode(NamedTuple):
    orbital: int
    spin: int


@dataclass(frozen=True)
class Chain:
    """Sites of one mode, or of one mode of each spin, holding `particles` = (N↑, N↓).

    Bit i of a site's state is the occupation of its mode i. The two spins
    commute, which changes no observable since each keeps its particle number.
    """

    sites: tuple[tuple[Mode, ...], ...]
    particles: tuple[int, int]

    def __post_init__(self) -> None:
        modes = sorted(mode for site in self.sites for mode in site)
        if modes != [(orbital, spin) for orbital in range(self.orbitals) for spin in (0, 1)]:
            raise ValueError("the order must name each of the orbitals 0, 1, ... exactly once")
        if len(self.sites) < 2:
            raise ValueError("a chain needs at least two sites")
        if not all(0 <= count <= self.orbitals for count in self.particles):
            raise ValueError(f"{self.particles} particles do not fit in {self.orbitals} orbitals")

    @classmethod
    def paired(cls, order: Iterable[int], particles: tuple[int, int]) -> Self:
        """One four-state site per orbital, in `order`. Best when many orbitals interact."""
        return cls(tuple((Mode(int(i), 0), Mode(int(i), 1)) for i in order), particles)

    @classmethod
    def split(cls, order: Iterable[int], particles: tuple[int, int]) -> Self:
        """The up modes in `order`, then the down modes in reverse. Best when only the last few orbitals interact."""
        orbitals = [int(i) for i in order]
        modes = [Mode(i, 0) for i in orbitals] + [Mode(i, 1) for i in reversed(orbitals)]
        return cls(tuple((mode,) for mode in modes), particles)

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def orbitals(self) -> int:
        return sum(map(len, self.sites)) // 2

    @property
    def _total(self) -> Charge:
        return self.particles[0] * SPIN_CHARGE[0] + self.particles[1] * SPIN_CHARGE[1]

    @cached_property
    def _charges(self) -> list[list[Charge]]:
        return [
            [
                sum(SPIN_CHARGE[mode.spin] for i, mode in enumerate(site) if state >> i & 1)
                for state in range(2 ** len(site))
            ]
            for site in self.sites
        ]

    @cached_property
    def _capacity(self) -> list[tuple[int, int]]:
        """Modes of each spin to the left of each cut."""
        return [unpack(full) for full in accumulate((charges[-1] for charges in self._charges), initial=0)]

    def _allows(self, cut: int, charge: Charge) -> bool:
        return all(
            max(0, total - (self.orbitals - room)) <= count <= min(room, total)
            for count, room, total in zip(unpack(charge), self._capacity[cut], self.particles, strict=True)
        )


@dataclass(frozen=True)
class Fusion:
    """A bond joined with a site: the rows of a site tensor.

    `slots[bond charge, site state]` gives the joint charge and the rows within that sector.
    """

    bond: Sectors
    sectors: Sectors
    slots: dict[tuple[Charge, int], tuple[Charge, slice]]


def fuse(chain: Chain, bond: Sectors, site: int, direction: int) -> Fusion:
    """Join `site` to the bond on its left (`direction` +1) or on its right (-1)."""
    sectors: Sectors = {}
    slots = {}
    for state, carried in enumerate(chain._charges[site]):
        for charge, size in bond.items():
            joint = charge + direction * carried
            if joint in sectors or chain._allows(site + (direction > 0), joint):
                start = sectors.get(joint, 0)
                sectors[joint] = start + size
                slots[charge, state] = joint, slice(start, start + size)
    return Fusion(bond, sectors, slots)


def site_operators(site: Sequence[Mode], index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Creation, number and parity operators of a site's mode `index`."""
    states = np.arange(2 ** len(site))
    filled = states >> index & 1
    create = np.zeros((len(states), len(states)))
    create[states[filled == 1], states[filled == 0]] = 1
    return create, np.diag(filled * 1.0), np.diag(1.0 - 2 * filled)


def entries(operator: np.ndarray) -> list[tuple[int, int, float]]:
    """The non-zero elements of a site operator, as (bra, ket, value)."""
    return [(bra, ket, value) for bra, row in enumerate(operator.tolist()) for ket, value in enumerate(row) if value]

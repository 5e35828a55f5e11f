"""Batched matrix product operators."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, pairwise, product
from typing import NamedTuple, TypeAlias

import numpy as np

from ..devices.backend import Array, namespace
from ..kernels import Charge, Packing, Sectors
from .arguments import positions
from .chain import Carried, Chain
from .spin_coupling import twice_spin
from .terms import Terms

Key: TypeAlias = tuple[Charge, Charge, int, int]
"""Names a block of a site's operator: the charges of its left and right channels, the bra and the ket."""

Widths: TypeAlias = dict[Charge, int]
"""The number of channels of each charge on a bond."""

START, DONE, FIRST_DENSITY = range(3)
"""A Hamiltonian's channels without charge: no term has begun, one is complete, or a density waits for its partner."""


class Channels(NamedTuple):
    """The charges that the channels of an operator can carry."""

    charges: tuple[Charge, ...]
    are_paired: bool
    """Whether each channel is the adjoint of the same one of opposite charge, and hops one electron."""
    spins: int = 0
    """On a spin-adapted chain, each block comes this many times: for 2S = -1, 0, 1, ... to the right of its site."""

    @property
    def stored(self) -> list[Charge]:
        """The charges whose environments are kept. The others are their transposes."""
        return [charge for charge in self.charges if charge >= 0 or not self.are_paired]


@cache
def keys(channels: Channels, carried: Carried) -> list[Key]:
    """The blocks of a site, in the order in which they are stored. Each has the shape (right, left channels)."""
    states = range(len(carried))

    def may_follow(left: Charge, right: Charge) -> bool:
        """A hop keeps its spin, but may change from raising the total spin to lowering it."""
        if not (channels.are_paired and left and right):
            return True
        return left * right > 0 if channels.spins else left == right

    return [
        (left, right, bra, ket)
        for left, bra, ket in product(channels.charges, states, states)
        if (right := left + carried[bra] - carried[ket]) in channels.charges and may_follow(left, right)
    ]


class Stretch(NamedTuple):
    """The channels that are in use on some neighbouring cuts, and their widths at each, as a program takes them."""

    channels: Channels
    widths: dict[int, list[int]]


class Layout:
    """All that the members of a batch of operators share."""

    def __init__(self, chain: Chain, channels: Channels, widths: Sequence[Widths]) -> None:
        self.chain, self.channels, self.widths = chain, channels, widths
        self._stretches: dict[tuple[int, int], Stretch] = {}
        self.shapes = [
            {key: (max(1, channels.spins) * right[key[1]], left[key[0]]) for key in keys(channels, carried)}
            for carried, (left, right) in zip(chain.carried, pairwise(widths), strict=True)
        ]
        sizes = (sum(rows * columns for rows, columns in site.values()) for site in self.shapes)
        self.places = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    def stretch(self, first: int, last: int) -> Stretch:
        """From one cut to another. Each half of a split chain has hops of one spin only, and so a shorter program."""
        if (first, last) not in self._stretches:
            cuts = range(first, last + 1)
            in_use = tuple(charge for charge in self.channels.charges if any(self.widths[cut][charge] for cut in cuts))
            channels = self.channels._replace(charges=in_use)
            widths = {cut: [self.widths[cut][charge] for charge in channels.stored] for cut in cuts}
            self._stretches[first, last] = Stretch(channels, widths)
        return self._stretches[first, last]

    def spins_on(self, *bonds: Sectors) -> list[Sectors]:
        """What `enlarge` takes beside each bond that it starts from: on a spin-adapted chain, 2S in each sector."""
        return [{charge: twice_spin(charge) for charge in bond} for bond in bonds] if self.channels.spins else []

    def blocks(self, values: Array, site: int) -> dict[Key, Array]:
        """Views of one site's blocks among the `values` of a batch."""
        start, blocks = self.places[site].start, {}
        for key, (rows, columns) in self.shapes[site].items():
            if rows and columns:
                blocks[key] = values[:, start : start + rows * columns].reshape(-1, rows, columns)
                start += rows * columns
        return blocks


@dataclass(frozen=True, eq=False)
class Operator:
    """A batch of operators on a chain. Channels on a bond are grouped by the charge that they carry."""

    layout: Layout
    values: Array
    """Each member's blocks end to end."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def chain(self) -> Chain:
        return self.layout.chain

    @property
    def bond_dimension(self) -> int:
        return max(sum(width.values()) for width in self.layout.widths)

    def tensors(self, packing: Packing) -> list[Array]:
        buffer = packing.pack(self.values)
        return [buffer[:, place] for place in self.layout.places]


@dataclass(frozen=True, eq=False)
class MPO(Operator):
    """A batch of Hamiltonians.

    >>> hopping = -np.eye(6, k=1) - np.eye(6, k=-1)
    >>> mps.hamiltonian(mps.Chain.paired(range(6), (3, 3)), [hopping], np.ones((1, 6))).bond_dimension
    6
    """

    terms: Terms
    """What it was built from. The search makes easier Hamiltonians of them."""

    def take(self, members: Sequence[int] | np.ndarray) -> "MPO":
        """The Hamiltonians at the positions `members`."""
        chosen = positions(members, len(self))
        return MPO(self.layout, self.values[chosen], self.terms.take(chosen))


def squared(operator: Operator) -> Operator:
    """The operator times itself."""
    single, xp = operator.layout, namespace(operator.values)
    charges = tuple(sorted({first + second for first, second in product(single.channels.charges, repeat=2)}))
    places, widths = zip(*(_pairs_of_channels(width, charges) for width in single.widths), strict=True)
    layout = Layout(single.chain, Channels(charges, are_paired=False), widths)
    values = xp.zeros((len(operator), layout.places[-1].stop))
    for site, (left, right) in enumerate(pairwise(places)):
        blocks = layout.blocks(values, site)
        for (upper_key, upper), (lower_key, lower) in product(single.blocks(operator.values, site).items(), repeat=2):
            upper_left, upper_right, bra, upper_ket = upper_key
            lower_left, lower_right, lower_bra, ket = lower_key
            if upper_ket == lower_bra:
                block = blocks[upper_left + lower_left, upper_right + lower_right, bra, ket]
                target = block[:, right[upper_right, lower_right], left[upper_left, lower_left]]
                target += (upper[:, :, None, :, None] * lower[:, None, :, None, :]).reshape(target.shape)
    return Operator(layout, values)


def _pairs_of_channels(widths: Widths, charges: Sequence[Charge]) -> tuple[dict[tuple[Charge, Charge], slice], Widths]:
    """Where each pair of channel groups lies among the pairs of its total charge, and those totals' widths."""
    places, totals = {}, dict.fromkeys(charges, 0)
    for first, second in product(widths, repeat=2):
        start = totals[first + second]
        totals[first + second] += widths[first] * widths[second]
        places[first, second] = slice(start, totals[first + second])
    return places, totals

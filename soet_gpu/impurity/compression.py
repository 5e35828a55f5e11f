"""Bath compression: the few orbitals that the impurities correlate. All others stay full or empty.

The impurities move an electron into or out of the reference orbital k with an amplitude
φ_k(impurity) / (|ε_k - μ| + s), for excitation energies s. On each side of the Fermi level
these vectors have a low numerical rank, and their leading directions are the orbitals to keep.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import mps
from mps.devices.backend import Array, dot, namespace, to_host, transposed
from mps.kernels import fused
from mps.kernels.linalg import eigh
from mps.tensors.contraction import Contraction

from .directions import ROUNDING, Directions, generic
from .hardness import keeps_the_frontier
from .reference import Reference, with_diagonal

MOST_IMPURITIES_FOR_SPLIT_CHAIN = 8
"""At M = 5 and 6 the split chain is several times as fast as the paired one. At M = 8 it is the slower, but needs a
third of the bond dimension, and so still fits the default `max_bond`. Beyond that neither does."""
_EXCITATION_ENERGIES = 24
_SPARE_LEVELS = 2

_rotate = Contraction("bki,bk,bkj->bij", b=64, k=64, i=10, j=10)
_on_coordinates = Contraction("bpxi,bij,bpxj->bx", b=64, p=2, x=32, i=10, j=10)


class Spectrum(NamedTuple):
    """What compression needs of a one-body matrix. The impurities may lie anywhere, and a member may be one spin."""

    energies: Array
    """(batch, orbital), ascending."""
    amplitudes: Array
    """(batch, orbital, M): each orbital on the impurities."""
    filled: Array
    """How many orbitals lie below the Fermi level."""
    fermi_level: Array
    gap: Array
    width: Array
    keeps_the_frontier: Array
    """Whether the orbitals next to the Fermi level stay active, however little of them lies on the impurities."""
    sites: int


@dataclass(frozen=True)
class ActiveOrbitals:
    """Orbitals 0..M-1 are the impurities and M..2M-1 their partners. Then come the `extras`, strongest first.

    An extra is True if the reference fills it.
    """

    extras: tuple[bool, ...]
    one_body: Array
    coefficients: Array
    """(batch, reference orbital, active orbital)."""
    reference_density_matrix: Array
    reference_energy: Array
    """Of the electrons of one spin that the reference puts into these orbitals."""
    neglected: np.ndarray
    """The size of the largest amplitude that the orbitals miss."""


@dataclass(frozen=True)
class ActiveSpace(ActiveOrbitals):
    """The active orbitals of a `reference` that both spins share."""

    reference: Reference
    frozen_energy: Array

    def occupations(self, density_matrix: Array) -> Array:
        """Symmetrised site occupations, given the spin-summed density matrix of the active orbitals."""
        reference, change = self.reference, density_matrix - 2 * self.reference_density_matrix
        orbitals = transposed(reference.orbitals.vectors) @ reference.by_strip(self.coefficients)
        moved = reference.folding.per_site(_on_coordinates(orbitals, change, orbitals))
        return reference.density_of(reference.occupied) + moved


def compress(
    reference: Reference, U: Array, shift: Array, threshold: float, kept: tuple[bool, ...] = (), at_least: int = 0
) -> ActiveSpace:
    """`active_orbitals` for the reference of SOET."""
    spectrum = Spectrum(
        energies=reference.energies,
        amplitudes=reference.amplitudes,
        filled=reference.orbitals.filled,
        fermi_level=reference.fermi_level,
        gap=reference.gap,
        width=reference.width,
        keeps_the_frontier=keeps_the_frontier(reference, U),
        sites=reference.potential.shape[1],
    )
    active = active_orbitals(spectrum, U, shift, threshold, kept, at_least)
    frozen_energy = reference.energy_of(reference.occupied) - 2 * active.reference_energy
    return ActiveSpace(**vars(active), reference=reference, frozen_energy=frozen_energy)


def active_orbitals(
    spectrum: Spectrum, U: Array, shift: Array, threshold: float, kept: tuple[bool, ...] = (), at_least: int = 0
) -> ActiveOrbitals:
    """Keep orbitals until the neglected amplitude is below `threshold` for every member.

    The reference is the true one-body matrix plus `shift` on the M impurities. The extras start
    with `kept`, and `at_least` more follow unless the bath is exhausted. Orbitals vary smoothly
    with the reference, signs included, so an earlier state in the `kept` orbitals is a good guess.
    """
    xp, (batch, M), count = namespace(U), shift.shape, spectrum.energies.shape[1]
    empty, full = sides = [_Side(spectrum, U, filled, kept.count(filled)) for filled in (False, True)]
    extras = list(kept)
    while True:
        neglected = np.array([side.directions.neglected() for side in sides])
        worst = np.nan_to_num(neglected).max(axis=1)
        if worst.max() <= (ROUNDING if len(extras) < len(kept) + at_least else max(threshold, ROUNDING)):
            break
        extras.append(bool(worst.argmax()))
        sides[extras[-1]].directions.add()

    levels = xp.concatenate([full.energies, empty.energies], axis=1)
    basis = xp.zeros((batch, levels.shape[1], 2 * M + len(extras)))
    for side, rows, first in ((full, slice(0, full.size), 0), (empty, slice(full.size, None), M)):
        columns = [*range(first, first + M), *(2 * M + i for i, filled in enumerate(extras) if sides[filled] is side)]
        basis[:, rows, columns] = transposed(side.directions.basis)
    impurities = transposed(basis[:, :, : 2 * M]) @ xp.concatenate([full.amplitudes, empty.amplitudes], axis=1)
    basis[:, :, : 2 * M] = basis[:, :, : 2 * M] @ xp.concatenate([impurities, _partners(impurities)], axis=2)

    filled_part, below = basis[:, : full.size], spectrum.filled[:, None] - 1 - xp.arange(count)
    row_of_orbital = xp.where(below >= 0, below, full.size - 1 - below)
    return ActiveOrbitals(
        extras=tuple(extras),
        one_body=with_diagonal(_rotate(basis, levels, basis), -shift),
        coefficients=basis[xp.arange(batch)[:, None], row_of_orbital],
        reference_density_matrix=transposed(filled_part) @ filled_part,
        reference_energy=dot(full.energies, dot(filled_part, filled_part)),
        neglected=neglected.max(axis=0),
    )


def active_chain(M: int, extras: tuple[bool, ...]) -> mps.Chain:
    """The weakest orbitals lie furthest from the impurities, and new ones join at that end."""
    pairs = M + sum(extras)
    inwards = [i // 2 if i % 2 == 0 else M - 1 - i // 2 for i in range(M)]
    order = [*reversed(range(2 * M, 2 * M + len(extras))), *(M + i for i in inwards), *inwards]
    if M <= MOST_IMPURITIES_FOR_SPLIT_CHAIN:
        return mps.Chain.split(order, (pairs, pairs))
    return mps.Chain.paired(reversed(order), (pairs, pairs))


def filled_extras(M: int, extras: tuple[bool, ...]) -> list[int]:
    """The orbitals that are full when they join the chain."""
    return [2 * M + i for i, is_filled in enumerate(extras) if is_filled]


class _Side:
    """The filled, or the empty, reference orbitals from the Fermi level outwards, and the directions kept among them.

    A member with too few orbitals on this side is padded with distant levels that couple to nothing.
    That gives all members the same shape and filling, whatever their L and N.
    """

    def __init__(self, spectrum: Spectrum, U: Array, filled: bool, extras: int) -> None:
        xp, (batch, count, M), below = namespace(U), spectrum.amplitudes.shape, spectrum.filled
        counts = below if filled else count - below
        self.size = max(int(to_host(counts).max()), M + extras) + _SPARE_LEVELS
        rank = xp.arange(self.size)
        is_real = rank < counts[:, None]
        index = xp.arange(batch)[:, None], xp.clip(below[:, None] + (-1 - rank if filled else rank), 0, count - 1)

        reach = (spectrum.width + U + 1)[:, None]
        distances = xp.where(is_real, abs(spectrum.energies[index] - spectrum.fermi_level[:, None]), reach)
        self.energies = spectrum.fermi_level[:, None] + (-distances if filled else distances)
        self.amplitudes = spectrum.amplitudes[index] * is_real[:, :, None]

        lowest = xp.maximum(spectrum.gap / 2, 0.1 / spectrum.sites**2)[:, None]
        s = lowest * (1 + reach / lowest) ** xp.linspace(0, 1, _EXCITATION_ENERGIES)
        weights = _weights(distances[:, :, None], s[:, None], U[:, None, None])
        wanted = (self.amplitudes[:, :, :, None] * weights[:, :, None]).reshape(batch, self.size, -1)
        frontier = spectrum.keeps_the_frontier[:, None] & is_real & (rank == 0)
        self.directions = Directions(xp.concatenate([wanted, frontier[:, :, None] * 1.0], axis=2))
        for impurity in range(M):
            self.directions.add(self.amplitudes[:, :, impurity])
        for _ in range(extras):
            self.directions.add()


@fused
def _weights(distance: Array, s: Array, U: Array) -> Array:
    return U / (U + 2) / _EXCITATION_ENERGIES**0.5 * s / (distance + s)


def _partners(impurities: Array) -> Array:
    """The complement of the impurities among M filled and M empty orbitals: natural orbitals, emptiest first."""
    xp, M = namespace(impurities), impurities.shape[2]
    complement = xp.eye(2 * M) - impurities @ transposed(impurities)
    partners = eigh(complement * xp.asarray([2.0] * M + [1.0] * M) @ complement)[1][:, M:]
    overlap = partners @ xp.asarray((1 + generic(2 * M)) * np.repeat([1, -1], M))[:, None]
    return transposed(partners * xp.where(overlap < 0, -1.0, 1.0))

"""Bath compression: the few orbitals that the impurities correlate. All others stay full or empty.

The impurities move an electron into or out of the reference orbital k with an amplitude
φ_k(impurity) / (|ε_k - μ| + s), for excitation energies s. On each side of the Fermi level
these vectors have a low numerical rank, and their leading directions are the orbitals to keep.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

import mps
from mps.devices.backend import Array, dot, namespace, to_host, transposed
from mps.kernels import Product, Recorder, fused, packing_for, recorded
from mps.kernels.linalg import eigh
from mps.tensors.contraction import Contraction

from .reference import with_diagonal

MOST_IMPURITIES_FOR_SPLIT_CHAIN = 8
"""Without spin symmetry, the split chain is several times as fast as the paired one at M = 5 and 6. At M = 8 it is
the slower, but needs a third of the bond dimension, and so still fits the default `max_bond`."""
_EXCITATION_ENERGIES = 24
_SPARE_LEVELS = 2
_POWER_STEPS = 3
_ROUNDING = 1e-14

_rotate = Contraction("bki,bk,bkj->bij", b=64, k=64, i=10, j=10)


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


def active_orbitals(
    spectrum: Spectrum,
    U: Array,
    shift: Array,
    threshold: float,
    kept: tuple[bool, ...] = (),
    at_least: int = 0,
    negligible: float = 0.0,
) -> ActiveOrbitals:
    """Keep orbitals until the neglected amplitude is below `threshold` for every member.

    The reference is the true one-body matrix plus `shift` on the M impurities. The extras start with `kept`, and
    `at_least` more follow unless what is left is `negligible`. Orbitals vary smoothly with the reference, signs
    included, so an earlier state in the `kept` orbitals is a good guess.
    """
    xp, count = namespace(U), spectrum.energies.shape[1]
    batch, M = shift.shape
    empty, full = sides = [_Side(spectrum, U, filled, kept.count(filled)) for filled in (False, True)]
    extras = list(kept)
    while True:
        neglected = np.array([side.directions.neglected() for side in sides])
        worst = np.fmax.reduce(neglected, axis=1, initial=0)  # of the members that have not failed
        has_enough = len(extras) >= len(kept) + at_least
        if worst.max() <= max(negligible, _ROUNDING) or (has_enough and worst.max() <= threshold):
            break
        extras.append(bool(worst.argmax()))
        sides[extras[-1]].directions.add()

    levels = xp.concatenate([full.energies, empty.energies], axis=1)
    basis = xp.zeros((batch, levels.shape[1], 2 * M + len(extras)))
    filled = filled_extras(M, tuple(extras))
    unfilled = [orbital for orbital in range(2 * M, 2 * M + len(extras)) if orbital not in filled]
    basis[:, : full.size, [*range(M), *filled]] = transposed(full.directions.basis)
    basis[:, full.size :, [*range(M, 2 * M), *unfilled]] = transposed(empty.directions.basis)
    impurities = transposed(basis[:, :, : 2 * M]) @ xp.concatenate([full.amplitudes, empty.amplitudes], axis=1)
    basis[:, :, : 2 * M] = basis[:, :, : 2 * M] @ xp.concatenate([impurities, _partners(impurities)], axis=2)

    filled_part = basis[:, : full.size]
    below = spectrum.filled[:, None] - 1 - xp.arange(count)
    row_of_orbital = xp.where(below >= 0, below, full.size - 1 - below)
    return ActiveOrbitals(
        extras=tuple(extras),
        one_body=with_diagonal(_rotate(basis, levels, basis), -shift),
        coefficients=basis[xp.arange(batch)[:, None], row_of_orbital],
        reference_density_matrix=transposed(filled_part) @ filled_part,
        reference_energy=dot(full.energies, dot(filled_part, filled_part)),
        neglected=neglected.max(axis=0),
    )


@lru_cache(maxsize=256)
def active_chain(M: int, extras: tuple[bool, ...], is_singlet: bool) -> mps.Chain:
    """The weakest orbitals lie furthest from the impurities, and new ones join at that end."""
    pairs = M + sum(extras)
    inwards = [i // 2 if i % 2 == 0 else M - 1 - i // 2 for i in range(M)]
    order = [*reversed(range(2 * M, 2 * M + len(extras))), *(M + i for i in inwards), *inwards]
    if is_singlet:
        return mps.Chain.spin_adapted(reversed(order), (pairs, pairs))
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
        xp, below = namespace(U), spectrum.filled
        batch, count, M = spectrum.amplitudes.shape
        counts = below if filled else count - below
        self.size = max(int(to_host(counts).max()), M + extras) + _SPARE_LEVELS
        rank = xp.arange(self.size)
        is_real = rank < counts[:, None]
        orbitals = below[:, None] + (-1 - rank if filled else rank)
        index = xp.arange(batch)[:, None], xp.clip(orbitals, 0, count - 1)

        reach = (spectrum.width + U + 1)[:, None]
        distances = xp.where(is_real, abs(spectrum.energies[index] - spectrum.fermi_level[:, None]), reach)
        self.energies = spectrum.fermi_level[:, None] + (-distances if filled else distances)
        self.amplitudes = spectrum.amplitudes[index] * is_real[:, :, None]

        lowest = xp.maximum(spectrum.gap / 2, 0.1 / spectrum.sites**2)[:, None]
        s = lowest * (1 + reach / lowest) ** xp.linspace(0, 1, _EXCITATION_ENERGIES)
        weights = _weights(distances[:, :, None], s[:, None], U[:, None, None])
        wanted = (self.amplitudes[:, :, :, None] * weights[:, :, None]).reshape(batch, self.size, -1)
        frontier = spectrum.keeps_the_frontier[:, None] & is_real & (rank == 0)
        self.directions = _Directions(xp.concatenate([wanted, frontier[:, :, None] * 1.0], axis=2))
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
    overlap = partners @ xp.asarray((1 + _generic(2 * M)) * np.repeat([1, -1], M))[:, None]
    return transposed(partners * xp.where(overlap < 0, -1.0, 1.0))


class _Directions:
    """A growing orthonormal basis for the columns of `matrices`, and what it leaves of them.

    Unlike an SVD, power iteration from a fixed start is batched on a GPU, and its signs vary smoothly.
    """

    def __init__(self, matrices: Array) -> None:
        batch, self._size, self._columns = matrices.shape
        self._packing = packing = packing_for(namespace(matrices), batch, min(self._size, self._columns))
        self._residual, self._basis, self._count = packing.pack(matrices), packing.constants(), 0
        self._left_over, self._known = packing.constants(np.inf), np.zeros(0)
        self._one, self._start = packing.constants(1), packing.constants(*_generic(self._columns) + 1)
        self._spare = packing.constants(*_ROUNDING * _generic(2 * self._size))

    @property
    def basis(self) -> Array:
        """(batch, direction, row)."""
        return self._packing.unpack(self._basis).reshape(-1, self._count, self._size)

    def neglected(self) -> np.ndarray:
        """The norm of what is left, on the host."""
        if not len(self._known):
            self._known = np.sqrt(to_host(self._packing.unpack(self._left_over))[:, 0])
        return self._known

    def add(self, vectors: Array | None = None) -> None:
        """Take in one vector per member, or else the leading direction of what is left."""
        seed = self._start if vectors is None else self._packing.pack(vectors)
        spare = self._spare[:, self._count : self._count + self._size]
        self._basis, self._residual, self._left_over = self._packing.run(
            _add(vectors is None),
            (),
            (self._size, self._columns, self._count),
            *(self._basis, self._residual, seed, spare, self._one),
        )
        self._count, self._known = self._count + 1, np.zeros(0)


@recorded
def _add(r: Recorder, is_leading: bool) -> None:
    size, columns, count = r.number(), r.number(), r.number()
    basis, residual = r.tensor("input", count, size), r.tensor("input", size, columns)
    seed, spare, one = r.tensor("input", columns if is_leading else size), r.tensor("input", size), r.tensor("input")
    if is_leading:
        vector = r.result(Product("xc,c->x", residual, seed))
        for _ in range(_POWER_STEPS):
            r.sum(vector, Product("xc,c->x", residual, r.result(Product("x,xc->c", vector, residual))))
        r.normalise(vector, one)
    else:
        r.copy(vector := r.tensor("scratch", size), seed)
    r.sum(vector, Product("x,->x", spare, one), accumulate=True)  # a new direction, if `vector` has none
    for _ in range(2):
        r.sum(vector, Product("k,kx->x", r.result(Product("kx,x->k", basis, vector)), basis, -1), accumulate=True)
        r.normalise(vector, one)

    earlier, newest = r.tensor("output", count + r.one, size).split(0, [count, r.one])
    r.copy(earlier, basis)
    r.sum(newest, Product("k,x->kx", one.whole, vector))
    r.copy(deflated := r.tensor("output", size, columns), residual)
    r.sum(deflated, Product("x,c->xc", vector, r.result(Product("x,xc->c", vector, residual)), -1), accumulate=True)
    r.sum(r.tensor("output"), Product("i,i->", deflated.whole, deflated.whole))


@cache
def _generic(size: int) -> np.ndarray:
    """A fixed vector that no symmetry makes orthogonal to anything."""
    return np.random.default_rng(0).uniform(-0.5, 0.5, size)

"""Bath compression: the few orbitals that the impurities correlate. All others stay full or empty.

The impurities move an electron into or out of the reference orbital k with an amplitude
φ_k(impurity) / (|ε_k - μ| + s), for excitation energies s. On each side of the Fermi level
these vectors have a low numerical rank, and their leading directions are the orbitals to keep.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from mps.backend import Array, apply, dot, namespace, to_host, transposed
from mps.contraction import Contraction
from mps.linalg import eigh

from .reference import Reference, with_diagonal

_EXCITATION_ENERGIES = 24
_POWER_STEPS = 3
_ROUNDING = 1e-14
_SPARE_LEVELS = 2

_rotate = Contraction("bki,bk,bkj->bij", b=64, k=64, i=10, j=10)
_to_sites = Contraction("bxi,bij,bxj->bx", b=64, x=64, i=10, j=10)


@dataclass(frozen=True)
class ActiveSpace:
    """Orbitals 0..M-1 are the impurities and M..2M-1 their partners. Then come the `extras`, strongest first.

    An extra is True if the reference fills it.
    """

    extras: tuple[bool, ...]
    one_body: Array
    orbitals: Array
    reference_density_matrix: Array
    reference_density: Array
    frozen_energy: Array
    neglected: np.ndarray
    """The size of the largest amplitude that the orbitals miss."""

    def occupations(self, density_matrix: Array) -> Array:
        """Site occupations, given the spin-summed density matrix of the active orbitals."""
        change = density_matrix - 2 * self.reference_density_matrix
        return self.reference_density + _to_sites(self.orbitals, change, self.orbitals)


def compress(
    reference: Reference, U: Array, shift: Array, threshold: float, kept: tuple[bool, ...] = (), at_least: int = 0
) -> ActiveSpace:
    """Keep orbitals until the neglected amplitude is below `threshold` for every member.

    The reference is the true one-body matrix plus `shift` on the M impurities. The extras start
    with `kept`, and `at_least` more follow unless the bath is exhausted. Orbitals vary smoothly
    with the reference, signs included, so an earlier state in the `kept` orbitals is a good guess.
    """
    xp, M = namespace(U), shift.shape[1]
    sides = {filled: _Side(reference, U, M, filled, kept.count(filled)) for filled in (True, False)}
    extras = list(kept)
    while True:
        neglected = to_host(xp.stack([sides[False].neglected(), sides[True].neglected()]))
        worst = np.nan_to_num(neglected).max(axis=1)
        if worst.max() <= (_ROUNDING if len(extras) < len(kept) + at_least else max(threshold, _ROUNDING)):
            break
        extras.append(bool(worst.argmax()))
        sides[extras[-1]].add_leading_direction()

    full, empty = sides[True], sides[False]
    levels = xp.concatenate([full.energies, empty.energies], axis=1)
    basis = xp.zeros((len(U), levels.shape[1], 2 * M + len(extras)))
    for side, rows, first in ((full, slice(0, full.size), 0), (empty, slice(full.size, None), M)):
        columns = [*range(first, first + M), *(2 * M + i for i, filled in enumerate(extras) if sides[filled] is side)]
        basis[:, rows, columns] = transposed(side.basis)
    impurities = transposed(basis[:, :, : 2 * M]) @ xp.concatenate([full.amplitudes, empty.amplitudes], axis=1)
    basis[:, :, : 2 * M] = basis[:, :, : 2 * M] @ xp.concatenate([impurities, _partners(impurities)], axis=2)

    filled_part = basis[:, : full.size]
    return ActiveSpace(
        extras=tuple(extras),
        one_body=with_diagonal(_rotate(basis, levels, basis), -shift),
        orbitals=full.orbitals @ filled_part + empty.orbitals @ basis[:, full.size :],
        reference_density_matrix=transposed(filled_part) @ filled_part,
        reference_density=reference.density(reference.occupied),
        frozen_energy=2 * dot(reference.energies, reference.occupied * 1.0) - 2 * full.active_energy(),
        neglected=neglected.max(axis=0),
    )


class _Side:
    """A growing orthonormal basis among the filled, or among the empty, reference orbitals.

    A member with too few orbitals on this side is padded with distant levels that couple to nothing.
    That gives all members the same shape and filling, whatever their L and N.
    """

    def __init__(self, reference: Reference, U: Array, M: int, filled: bool, extras: int) -> None:
        xp, L = namespace(U), reference.energies.shape[1]
        counts = reference.pairs if filled else L - reference.pairs
        self.size = max(int(counts.max()), M + extras) + _SPARE_LEVELS
        rank = xp.arange(self.size)
        real = rank < counts[:, None]
        index = xp.clip(reference.pairs[:, None] + (-1 - rank if filled else rank), 0, L - 1)

        reach = reference.energies[:, -1] - reference.energies[:, 0] + U + 1
        distances = xp.where(real, xp.take_along_axis(reference.distances, index, axis=1), reach[:, None])
        self.energies = (reference.homo + reference.lumo)[:, None] / 2 + (-distances if filled else distances)
        rows = transposed(reference.orbitals)[xp.arange(len(U))[:, None], index]
        self.orbitals = transposed(rows * real[:, :, None])
        self.amplitudes = transposed(self.orbitals[:, :M])

        lowest = xp.maximum(reference.gap / 2, 0.1 / L**2)[:, None]
        s = (lowest * (1 + reach[:, None] / lowest) ** xp.linspace(0, 1, _EXCITATION_ENERGIES))[:, None]
        strength = (U / (U + 2) / _EXCITATION_ENERGIES**0.5)[:, None, None]
        wanted = self.amplitudes[:, :, :, None] * (strength * s / (distances[:, :, None] + s))[:, :, None]
        frontier = reference.is_open_shell(U, M)[:, None] & real & (rank == 0)  # these must stay active
        self._residual = xp.concatenate([wanted.reshape(len(U), self.size, -1), frontier[:, :, None] * 1.0], axis=2)

        self.basis = xp.zeros((len(U), 0, self.size))
        for impurity in range(M):
            self._add(self.amplitudes[:, :, impurity])
        for _ in range(extras):
            self.add_leading_direction()

    def neglected(self) -> Array:
        flat = self._residual.reshape(len(self._residual), -1)
        return namespace(flat).sqrt(dot(flat, flat))

    def active_energy(self) -> Array:
        return dot(self.basis * self.energies[:, None], self.basis).sum(axis=1)

    def add_leading_direction(self) -> None:
        """Power iteration from a fixed start: unlike an SVD it is batched on a GPU and has a definite sign."""
        xp, residual = namespace(self._residual), self._residual
        rows = xp.ascontiguousarray(transposed(residual))
        vector = apply(residual, xp.asarray(_generic(residual.shape[2], 0)) + 1)
        for _ in range(_POWER_STEPS):
            vector = apply(residual, apply(rows, _normalised(vector)))
        self._add(_normalised(vector))

    def _add(self, vector: Array) -> None:
        xp = namespace(vector)
        # The generic part supplies a new direction when `vector` has none.
        vector = vector + _ROUNDING * xp.asarray(_generic(self.size, self.basis.shape[1]))
        for _ in range(2 if self.basis.shape[1] else 0):
            vector = _normalised(vector - (apply(self.basis, vector)[:, None] @ self.basis)[:, 0])
        vector = _normalised(vector)
        self.basis = xp.concatenate([self.basis, vector[:, None]], axis=1)
        self._residual = self._residual - vector[:, :, None] * (vector[:, None] @ self._residual)


def _partners(impurities: Array) -> Array:
    """The complement of the impurities among M filled and M empty orbitals: natural orbitals, emptiest first."""
    xp, M = namespace(impurities), impurities.shape[2]
    complement = xp.eye(2 * M) - impurities @ transposed(impurities)
    partners = eigh(complement * xp.asarray([2.0] * M + [1.0] * M) @ complement)[1][:, :, M:]
    overlap = (xp.asarray((1 + _generic(2 * M, 0)) * np.repeat([1, -1], M))[None, None] @ partners)[:, 0]
    return partners * xp.where(overlap < 0, -1.0, 1.0)[:, None]


@cache
def _generic(size: int, seed: int) -> np.ndarray:
    """A fixed vector that no symmetry makes orthogonal to anything."""
    return np.random.default_rng(seed).uniform(-0.5, 0.5, size)


def _normalised(vectors: Array) -> Array:
    return vectors / namespace(vectors).sqrt(dot(vectors, vectors) + 1e-290)[:, None]

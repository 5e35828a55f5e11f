"""The one-body system that stands in for the interacting one: it steers compression and Newton steps."""

from dataclasses import dataclass
from typing import Self

from mps.backend import Array, diagonal, dot, namespace, transposed
from mps.interrupt import checkpoint
from mps.linalg import eigh

_DEGENERATE = 1e-10
_SMALLEST_GAP = 1e-5
_RESPONSE_NODES = 10


@dataclass(frozen=True)
class Reference:
    """Orbitals of a one-body matrix, as columns, with the lowest `pairs` doubly occupied."""

    energies: Array
    orbitals: Array
    pairs: Array
    homo: Array
    lumo: Array

    @classmethod
    def of(cls, one_body: Array, pairs: Array) -> Self:
        checkpoint()
        xp = namespace(one_body)
        energies, orbitals = eigh(one_body)
        # A GPU's eigensolver can fail in silence. One product with a generic vector exposes that.
        probe = xp.cos(xp.arange(one_body.shape[1]) * 1.0)[:, None]
        miss = one_body @ probe - orbitals @ (energies[:, :, None] * (transposed(orbitals) @ probe))
        sound = abs(miss).max(axis=(1, 2)) <= 1e-9 * (1 + abs(energies).max(axis=1))
        energies = xp.where(sound[:, None], energies, float("nan"))
        bounded = xp.concatenate([energies[:, :1] - 1, energies, energies[:, -1:] + 1], axis=1)
        frontier = xp.take_along_axis(bounded, xp.stack([pairs, pairs + 1], axis=1), axis=1)
        return cls(energies, orbitals, pairs, frontier[:, 0], frontier[:, 1])

    @property
    def gap(self) -> Array:
        return self.lumo - self.homo

    @property
    def distances(self) -> Array:
        """|ε - μ| of each orbital."""
        return abs(self.energies - (self.homo + self.lumo)[:, None] / 2)

    @property
    def occupied(self) -> Array:
        return namespace(self.pairs).arange(self.energies.shape[1]) < self.pairs[:, None]

    @property
    def filling(self) -> Array:
        """Electrons per spin in each orbital. A degenerate Fermi level is shared evenly."""
        xp = namespace(self.pairs)
        shell = self.distances < _DEGENERATE
        share = (shell & self.occupied).sum(axis=1) / xp.maximum(shell.sum(axis=1), 1)
        return xp.where(shell, share[:, None], self.occupied * 1.0)

    def closing_shift(self, M: int) -> Array:
        """The potential on the first `M` sites that would move the frontier levels by their gap."""
        xp = namespace(self.pairs)
        frontier = xp.clip(xp.stack([self.pairs - 1, self.pairs], axis=1), 0, self.energies.shape[1] - 1)
        weight = xp.take_along_axis((self.orbitals[:, :M] ** 2).sum(axis=1), frontier, axis=1).sum(axis=1)
        return self.gap / (weight + 1e-100)

    def is_open_shell(self, U: Array, M: int) -> Array:
        """Whether a repulsion `U` on the first `M` sites could move an electron across the gap."""
        return self.closing_shift(M) < namespace(U).minimum(U, 2) / (4 * M)

    def density(self, filling: Array) -> Array:
        return 2 * dot(self.orbitals * filling[:, None], self.orbitals)

    def response(self) -> Array:
        """χ = -∂n/∂v, to about a percent.

        1/(ε_v - ε_o) = ∫ dτ exp(-τ(ε_v - ε_o)) turns the sum over L²/4 pairs into a few matrix products.
        """
        xp, distances, occupied = namespace(self.pairs), self.distances, self.occupied
        shortest = 0.05 / (self.energies[:, -1] - self.energies[:, 0] + 1)
        spacing = xp.log(3 / xp.maximum(self.gap, _SMALLEST_GAP) / shortest + 2) / (_RESPONSE_NODES - 1)
        lowest, highest = int(self.pairs.min()), int(self.pairs.max())
        response = xp.zeros_like(self.orbitals)
        for node in range(_RESPONSE_NODES):
            checkpoint()
            time = shortest * xp.exp(node * spacing)
            weight = 4 * time * (spacing if node else spacing / (1 - xp.exp(-spacing)))
            # The floor keeps denormal numbers, which are slow, out of the products.
            decay = xp.exp(-xp.minimum(time[:, None] * distances, 60) / 2) * weight[:, None] ** 0.25
            holes = self.orbitals[:, :, :highest] * (decay * occupied)[:, None, :highest]
            particles = self.orbitals[:, :, lowest:] * (decay * ~occupied)[:, None, lowest:]
            term = holes @ transposed(holes)
            term *= particles @ transposed(particles)
            response += term
        return response


def with_diagonal(matrices: Array, added: Array) -> Array:
    """`matrices` with `added` on the first entries of the diagonal."""
    index = namespace(matrices).arange(added.shape[1])
    result = matrices.copy()
    result[:, index, index] = diagonal(matrices)[:, : added.shape[1]] + added
    return result

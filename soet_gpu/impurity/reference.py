"""The one-body system that stands in for the interacting one: it steers compression and Newton steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mps.backend import Array, diagonal, namespace, to_host, transposed
from mps.interrupt import checkpoint
from mps.kernels import fused
from mps.linalg import eigh, eigh_tridiagonal, tridiagonal

from .folding import Folding

_DEGENERATE = 1e-10
_SMALLEST_GAP = 1e-5
_RESPONSE_NODES = 10
_BANDWIDTH = 4


@dataclass(frozen=True)
class Reference:
    """The orbitals of a lattice, with the lowest `pairs` doubly occupied. Unless stated, they come in ascending order.

    Those that padding adds lie above all others, and couple to nothing.
    """

    folding: Folding
    potential: Array
    pairs: Array
    energies: Array
    places: Array
    """Where each orbital lies among the rows of `vectors`."""
    vectors: Array
    """(batch, strip, orbital, coordinate)."""

    @classmethod
    def of(cls, folding: Folding, potential: Array, pairs: Array, headroom: Array) -> Self:
        """The levels that padding adds lie at least `headroom` above the band."""
        checkpoint()
        xp, (batch, strips, size) = namespace(potential), folding.exists.shape
        on_site = folding.pick(potential)
        above_all = xp.where(folding.weight > 0, on_site, -np.inf).max(axis=1) + headroom + _BANDWIDTH
        levels = xp.where(folding.exists, on_site[:, None] + folding.levels, above_all[:, None, None])
        bands = levels.reshape(batch * strips, size), folding.hops.reshape(batch * strips, size - 1)
        if to_host(folding.closing.any()):
            matrices = tridiagonal(*bands)
            matrices[::strips, 0] += folding.closing
            matrices[::strips, :, 0] += folding.closing
            values, vectors = eigh(matrices)
        else:
            values, vectors = eigh_tridiagonal(*bands)
        values = values.reshape(batch, -1)
        values = values + 0 * values.sum(axis=1, keepdims=True)  # a failed strip fails its member
        places = xp.argsort(values, axis=1)[:, : potential.shape[1]]
        energies = xp.take_along_axis(values, places, 1)
        return cls(folding, potential, pairs, energies, places, vectors.reshape(batch, strips, size, size))

    def take(self, index: Array) -> "Reference":
        arrays = self.potential, self.pairs, self.energies, self.places, self.vectors
        return Reference(self.folding.take(index), *(array[index] for array in arrays))

    @cached_property
    def _frontier(self) -> Array:
        xp, energies = namespace(self.pairs), self.energies
        bounded = xp.concatenate([energies[:, :1] - 1, energies, energies[:, -1:] + 1], axis=1)
        return xp.take_along_axis(bounded, self.pairs[:, None] + xp.arange(2), 1)

    @cached_property
    def fermi_level(self) -> Array:
        return self._frontier.mean(axis=1)

    @cached_property
    def gap(self) -> Array:
        return self._frontier[:, 1] - self._frontier[:, 0]

    @cached_property
    def width(self) -> Array:
        return self.energies[:, -1] - self.energies[:, 0]

    @cached_property
    def distances(self) -> Array:
        """|ε - μ| of each orbital."""
        return abs(self.energies - self.fermi_level[:, None])

    @cached_property
    def occupied(self) -> Array:
        return namespace(self.pairs).arange(self.energies.shape[1]) < self.pairs[:, None]

    @cached_property
    def filling(self) -> Array:
        """Electrons per spin in each orbital. A degenerate Fermi level is shared evenly."""
        xp = namespace(self.pairs)
        shell = self.distances < _DEGENERATE
        share = (shell & self.occupied).sum(axis=1) / xp.maximum(shell.sum(axis=1), 1)
        return xp.where(shell, share[:, None], self.occupied * 1.0)

    @cached_property
    def amplitudes(self) -> Array:
        """(batch, orbital, M): each orbital on the impurities."""
        batch, strips, size, M = self.folding.impurities.shape
        return (self.vectors @ self.folding.impurities).reshape(batch, strips * size, M)[self._rows, self.places]

    @cached_property
    def closing_shift(self) -> Array:
        """The potential on the impurities that would move the frontier levels by their gap."""
        xp = namespace(self.pairs)
        frontier = xp.clip(self.pairs[:, None] + xp.arange(-1, 1), 0, self.energies.shape[1] - 1)
        return self.gap / ((self.amplitudes[self._rows, frontier] ** 2).sum(axis=(1, 2)) + 1e-100)

    def is_open_shell(self, U: Array, share: float = 1) -> Array:
        """Whether a `share` of the repulsion `U` on the impurities could move an electron across the gap."""
        return self.closing_shift < share * namespace(U).minimum(U, 2) / (4 * self.amplitudes.shape[2])

    @cached_property
    def density(self) -> Array:
        return self.density_of(self.filling)

    def density_of(self, filling: Array) -> Array:
        weights = self.by_strip(2.0 * filling[:, :, None])
        return self.folding.per_site((transposed(weights) @ self.vectors**2).sum(axis=(1, 2)))

    def by_strip(self, values: Array) -> Array:
        """Rearrange (batch, orbital, any) as (batch, strip, orbital of the strip, any)."""
        batch, strips, size, _ = self.vectors.shape
        spread = namespace(values).zeros((batch, strips * size, values.shape[2]))
        spread[self._rows, self.places] = values
        return spread.reshape(batch, strips, size, values.shape[2])

    def response(self) -> Array:
        """χ = -∂n/∂v in folded coordinates, to about a percent.

        1/(ε_v - ε_o) = ∫ dτ exp(-τ(ε_v - ε_o)) turns the sum over L²/4 pairs into a few matrix products.
        """
        xp, nodes = namespace(self.pairs), namespace(self.pairs).arange(_RESPONSE_NODES) * 1.0
        decays = _decays(self.distances[:, :, None], self.width[:, None, None], self.gap[:, None, None], nodes)
        full = self.by_strip(self.occupied[:, :, None] * 1.0)
        counts = to_host(full.sum(axis=(2, 3)))
        lowest, highest, decays = int(counts.min()), int(counts.max()), self.by_strip(decays)
        of_holes, of_particles = (decays * full)[:, :, :highest], (decays * (1 - full))[:, :, lowest:]
        response = xp.zeros_like(self.vectors)
        for node in range(_RESPONSE_NODES):
            checkpoint()
            holes = self.vectors[:, :, :highest] * of_holes[..., node : node + 1]
            particles = self.vectors[:, :, lowest:] * of_particles[..., node : node + 1]
            term = transposed(holes) @ holes
            term *= transposed(particles) @ particles
            response += term
        share = self.folding.pick(self.folding.share)
        return response.sum(axis=1) * (share[:, :, None] * share[:, None])

    @cached_property
    def _rows(self) -> Array:
        return namespace(self.pairs).arange(len(self.pairs))[:, None]


@fused
def _decays(distance: Array, width: Array, gap: Array, node: Array) -> Array:
    """The factor of an orbital at each node of a logarithmic grid in τ, with a quarter of the node's weight."""
    xp, shortest = namespace(gap), 0.05 / (width + 1)
    spacing = xp.log(3 / xp.maximum(gap, _SMALLEST_GAP) / shortest + 2) / (_RESPONSE_NODES - 1)
    time = shortest * xp.exp(node * spacing)
    weight = 4 * time * xp.where(node > 0, spacing, spacing / (1 - xp.exp(-spacing)))
    # The floor keeps denormal numbers, which are slow, out of the products.
    return xp.exp(-xp.minimum(time * distance, 60) / 2) * xp.sqrt(xp.sqrt(weight))


def with_diagonal(matrices: Array, added: Array) -> Array:
    """`matrices` with `added` on the first entries of the diagonal."""
    index = namespace(matrices).arange(added.shape[1])
    result = matrices.copy()
    result[:, index, index] = diagonal(matrices)[:, : added.shape[1]] + added
    return result

"""The one-body system that stands in for the interacting one: it steers compression and Newton steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from mps.devices.backend import Array, diagonal, dot, namespace, to_host, transposed
from mps.devices.interrupt import checkpoint
from mps.kernels import fused

from .folding import BANDWIDTH, Folding, Orbitals, Strips, all_orbitals, frontier
from .long_lattice import few_orbitals, is_long
from .resolvent import Resolvent

DEGENERATE = 1e-10
_SMALLEST_GAP = 1e-5
_RESPONSE_NODES = 10


@dataclass(frozen=True)
class Reference:
    """A lattice whose lowest `pairs` levels are doubly occupied. Unless stated, orbitals come in ascending order.

    Those that padding adds lie above all others, and couple to nothing. A long lattice has only a few, and a resolvent.
    """

    folding: Folding
    potential: Array
    pairs: Array
    orbitals: Orbitals
    resolvent: Resolvent | None = None
    broadening: Array | None = None
    """Given for a mixture. Levels nearer than this to the Fermi level then respond as if they were this far."""

    @classmethod
    def of(cls, folding: Folding, potential: Array, pairs: Array, headroom: Array) -> Self:
        """The levels that padding adds lie at least `headroom` above the band."""
        checkpoint()
        strips = Strips.of(folding, potential, headroom)
        if is_long(folding):
            return cls(folding, potential, pairs, *few_orbitals(folding, strips, pairs))
        return cls(folding, potential, pairs, all_orbitals(strips, pairs))

    def take(self, index: Array) -> "Reference":
        """Without the resolvent."""
        orbitals = Orbitals(*(array[index] for array in self.orbitals))
        broadening = None if self.broadening is None else self.broadening[index]
        return Reference(self.folding.take(index), self.potential[index], self.pairs[index], orbitals, None, broadening)

    @cached_property
    def _places(self) -> Array:
        """Where each orbital lies among those of all strips."""
        unsorted = self.orbitals.energies.reshape(len(self.pairs), -1)
        return namespace(unsorted).argsort(unsorted, axis=1)[:, : self.potential.shape[1]]

    @cached_property
    def energies(self) -> Array:
        unsorted = self.orbitals.energies.reshape(len(self.pairs), -1)
        failure = 0 * unsorted.sum(axis=1, keepdims=True)  # a failed strip fails its member
        return namespace(unsorted).take_along_axis(unsorted, self._places, 1) + failure

    @cached_property
    def _frontier(self) -> Array:
        return frontier(self.energies, self.orbitals.filled)

    @cached_property
    def fermi_level(self) -> Array:
        return self._frontier.mean(axis=1)

    @cached_property
    def gap(self) -> Array:
        return self._frontier[:, 1] - self._frontier[:, 0]

    @cached_property
    def width(self) -> Array:
        if self.resolvent:  # whose outer Ritz values are partly rounding, and so do not vary smoothly
            return self.potential.max(axis=1) - self.potential.min(axis=1) + BANDWIDTH
        return self.energies[:, -1] - self.energies[:, 0]

    @cached_property
    def distances(self) -> Array:
        """|ε - μ| of each orbital."""
        return abs(self.energies - self.fermi_level[:, None])

    @cached_property
    def occupied(self) -> Array:
        return namespace(self.pairs).arange(self.energies.shape[1]) < self.orbitals.filled[:, None]

    @cached_property
    def filling(self) -> Array:
        """Electrons per spin in each orbital. A degenerate Fermi level is shared evenly."""
        xp = namespace(self.pairs)
        shell = self.distances < DEGENERATE
        share = (shell & self.occupied).sum(axis=1) / xp.maximum(shell.sum(axis=1), 1)
        return xp.where(shell, share[:, None], self.occupied * 1.0)

    @cached_property
    def amplitudes(self) -> Array:
        """(batch, orbital, M): each orbital on the impurities."""
        by_strip = self.orbitals.vectors @ self.folding.impurities
        batch, strips, count, M = by_strip.shape
        return by_strip.reshape(batch, strips * count, M)[self._rows, self._places]

    @cached_property
    def closing_shift(self) -> Array:
        """The potential on the impurities that would move the frontier levels by their gap."""
        xp = namespace(self.pairs)
        levels = xp.clip(self.orbitals.filled[:, None] + xp.arange(-1, 1), 0, self.energies.shape[1] - 1)
        return self.gap / ((self.amplitudes[self._rows, levels] ** 2).sum(axis=(1, 2)) + 1e-100)

    def is_open_shell(self, U: Array, share: float = 1) -> Array:
        """Whether a `share` of the repulsion `U` on the impurities could move an electron across the gap."""
        return self.closing_shift < share * namespace(U).minimum(U, 2) / (4 * self.amplitudes.shape[2])

    @cached_property
    def density(self) -> Array:
        return self.density_of(self.filling)

    def density_of(self, filling: Array) -> Array:
        weights = self.by_strip(2.0 * filling[:, :, None])
        totals = (transposed(weights) @ self.orbitals.vectors**2).sum(axis=(1, 2))
        return self.folding.per_site(abs(totals + self.orbitals.frozen_density))  # rounding may leave less than none

    def energy_of(self, filling: Array) -> Array:
        return 2 * dot(self.energies, filling * 1.0) + self.orbitals.frozen_energy

    def by_strip(self, values: Array) -> Array:
        """Rearrange (batch, orbital, any) as (batch, strip, orbital of the strip, any)."""
        batch, strips, count = self.orbitals.energies.shape
        spread = namespace(values).zeros((batch, strips * count, values.shape[2]))
        spread[self._rows, self._places] = values
        return spread.reshape(batch, strips, count, values.shape[2])

    def response(self) -> Array:
        """χ = -∂n/∂v in folded coordinates, to about a percent. It takes all the orbitals.

        1/(ε_v - ε_o) = ∫ dτ exp(-τ(ε_v - ε_o)) turns the sum over L²/4 pairs into a few matrix products.
        """
        xp, nodes = namespace(self.pairs), namespace(self.pairs).arange(_RESPONSE_NODES) * 1.0
        distances, gap = self.distances, self.gap
        if self.broadening is not None:
            distances, gap = xp.maximum(distances, self.broadening[:, None]), xp.maximum(gap, 2 * self.broadening)
        decays = _decays(distances[:, :, None], self.width[:, None, None], gap[:, None, None], nodes)
        full = self.by_strip(self.occupied[:, :, None] * 1.0)
        counts = to_host(full.sum(axis=(2, 3)))
        lowest, highest, decays = int(counts.min()), int(counts.max()), self.by_strip(decays)
        of_holes, of_particles = (decays * full)[:, :, :highest], (decays * (1 - full))[:, :, lowest:]
        vectors = self.orbitals.vectors
        response = xp.zeros_like(vectors)
        for node in range(_RESPONSE_NODES):
            checkpoint()
            holes = vectors[:, :, :highest] * of_holes[..., node : node + 1]
            particles = vectors[:, :, lowest:] * of_particles[..., node : node + 1]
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

"""Unrestricted Hartree-Fock on the host: the map from occupations to a determinant, for a batch."""

from typing import NamedTuple

import numpy as np


class Determinant(NamedTuple):
    """The first axis of each array runs over the batch."""

    orbitals: np.ndarray
    """(batch, spin, site, orbital), by ascending level."""
    filling: np.ndarray
    """(batch, spin, orbital)"""
    occupations: np.ndarray
    """(batch, spin, site)"""
    energy: np.ndarray
    """⟨H⟩. Unless a shell is shared, the ground state lies no higher."""

    def density_matrices(self) -> np.ndarray:
        return _density_matrices(self.orbitals, self.filling)


class HartreeFock(NamedTuple):
    """A Hamiltonian. The first axis of an array may have the length 1, if the batch shares it."""

    one_body: np.ndarray
    """(batch, 1 or 2, n, n): for both spins, or for each."""
    repulsion: np.ndarray
    """(batch, n)"""
    particles: tuple[int, int]
    density_density: np.ndarray | None = None
    """(batch, n, n). The orbitals feel its Hartree potential, and the energy has its exchange too."""

    def potential(self, occupations: np.ndarray) -> np.ndarray:
        """What the `occupations` (batch, spin, site) add to the level of each spin and site."""
        on_site = self.repulsion[:, None] * occupations[:, ::-1]
        if self.density_density is None:
            return on_site
        return on_site + occupations.sum(axis=1, keepdims=True) @ self.density_density

    def step(self, occupations: np.ndarray, shell_width: float = 0.0) -> Determinant:
        """The lowest determinant in the potential of the `occupations`.

        Levels closer than `shell_width` to the Fermi level share their electrons evenly, which keeps every symmetry.
        """
        potential = self.potential(occupations)
        levels, orbitals = np.linalg.eigh(self.one_body + potential[..., None] * np.eye(potential.shape[2]))
        filling = _filling(levels, self.particles, shell_width)
        n = np.einsum("bsik,bsk->bsi", orbitals**2, filling)
        free = (levels * filling).sum(axis=(1, 2)) - (potential * n).sum(axis=(1, 2))
        energy = free + (self.potential(n) * n).sum(axis=(1, 2)) / 2
        if self.density_density is not None:
            exchange = self.density_density[:, None] * _density_matrices(orbitals, filling) ** 2
            energy -= exchange.sum(axis=(1, 2, 3)) / 2
        return Determinant(orbitals, filling, n, energy)

    def lowest_on_the_way(self, occupations: np.ndarray, steps: int, mixing: float) -> Determinant:
        """Of a fixed number of damped steps. A trial state needs a low determinant, and no self-consistency."""
        best = found = self.step(occupations)
        for _ in range(steps - 1):
            occupations = occupations + mixing * (found.occupations - occupations)
            found = self.step(occupations)
            is_lower = found.energy < best.energy
            for kept, new in zip(best, found, strict=True):
                kept[is_lower] = new[is_lower]
        return best


def _filling(levels: np.ndarray, particles: tuple[int, int], shell_width: float) -> np.ndarray:
    size, counts = levels.shape[2], np.array(particles)
    is_filled = np.broadcast_to(np.arange(size) < counts[:, None], levels.shape)
    highest_filled = levels[:, [0, 1], np.maximum(counts - 1, 0)]
    lowest_empty = levels[:, [0, 1], np.minimum(counts, size - 1)]
    fermi_level = (highest_filled + lowest_empty) / 2
    in_shell = abs(levels - fermi_level[..., None]) < shell_width
    share = (in_shell & is_filled).sum(axis=2) / np.maximum(in_shell.sum(axis=2), 1)
    return np.where(in_shell, share[..., None], is_filled)


def _density_matrices(orbitals: np.ndarray, filling: np.ndarray) -> np.ndarray:
    return (orbitals * filling[:, :, None]) @ orbitals.swapaxes(2, 3)

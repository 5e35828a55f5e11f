"""The orbitals of free electrons in a potential, and how they are filled."""

from typing import NamedTuple, Self

import numpy as np

from ...impurity.folding import frontier

DEGENERATE = 1e-8
"""Levels this close are one shell. It is well above what self-consistency leaves in a potential."""


class Orbitals(NamedTuple):
    """Each array has a row for each spin, or one row that both spins share."""

    energies: np.ndarray
    """(spin, orbital), ascending."""
    vectors: np.ndarray
    """(spin, site, orbital)."""
    filled: np.ndarray

    @classmethod
    def of(cls, one_body: np.ndarray, potential: np.ndarray, filled: np.ndarray) -> Self:
        return cls(*np.linalg.eigh(with_potential(one_body, potential)), filled)

    @property
    def frontier(self) -> np.ndarray:
        """(spin, 2): the highest filled and the lowest empty level."""
        return frontier(self.energies, self.filled)

    @property
    def gap(self) -> float:
        """The smaller of the two spins'."""
        return float(np.diff(self.frontier).min())

    @property
    def energy(self) -> float:
        """Of all electrons."""
        return float(2 * (self.energies * self._filling(0)).sum(axis=1).mean())

    def occupations(self, temperature: float = 0) -> np.ndarray:
        """(spin, site), for one spin."""
        return np.einsum("sik,sk->si", self.vectors**2, self._filling(temperature))

    def _filling(self, temperature: float) -> np.ndarray:
        """A degenerate Fermi level is shared evenly, which keeps the symmetry of the lattice."""
        if temperature:
            return np.array([_fermi_dirac(*row, temperature) for row in zip(self.energies, self.filled, strict=True)])
        is_filled = np.arange(self.energies.shape[1]) < self.filled[:, None]
        in_shell = abs(self.energies - self.frontier.mean(axis=1, keepdims=True)) < DEGENERATE
        share = (in_shell & is_filled).sum(axis=1) / np.maximum(in_shell.sum(axis=1), 1)
        return np.where(in_shell, share[:, None], is_filled)


def with_potential(one_body: np.ndarray, potential: np.ndarray) -> np.ndarray:
    """One matrix for each row of `potential`."""
    return np.array([one_body + np.diag(row) for row in potential])


def _fermi_dirac(energies: np.ndarray, count: int, temperature: float) -> np.ndarray:
    from scipy.optimize import brentq

    def filling(fermi_level: float) -> np.ndarray:
        return (1 - np.tanh((energies - fermi_level) / (2 * temperature))) / 2

    bounds = energies[0] - 100 * temperature, energies[-1] + 100 * temperature
    return filling(brentq(lambda level: filling(level).sum() - count, *bounds, xtol=1e-15))

"""Unrestricted Hartree-Fock on the host, as a source of trial states.

One-body matrices have the shape (batch, 1 or 2, n, n), and density matrices (batch, spin, n, n).
"""

import numpy as np

from ..devices.backend import diagonal
from ..tensors.chain import Chain
from .hartree_fock import HartreeFock

_STEPS, _STEPS_FOR_A_WAVE, _MIXING = 40, 120, 0.3
_WAVES = 6
_STANDARD_DEVIATIONS = 3.0
"""Of a determinant's charge to the left of a cut, which is sharp at a barrier."""


def from_random_spins(
    chain: Chain, one_body: np.ndarray, repulsion: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """The density matrices of the lowest determinant on the way to self-consistency, and its energy."""
    stagger = (-1.0) ** np.argsort(chain.order(0)) * np.random.default_rng(seed).random(chain.orbitals)
    return _lowest_determinant(chain, one_body, repulsion, stagger, _STEPS if repulsion.any() else 1)


def lowest_spin_wave(chain: Chain, one_body: np.ndarray, repulsion: np.ndarray) -> np.ndarray:
    """The density matrices that do best from a Néel state with no domain wall, with one, with two, and so on.

    On any lattice, those are the first eigenvectors of the matrix of its bonds.
    """
    waves = np.linalg.eigh(abs(one_body[:, 0]) * (1 - np.eye(chain.orbitals)))[1].transpose(2, 0, 1)[:_WAVES]
    spins = waves / abs(waves).max(axis=2, keepdims=True)
    matrices, energies = zip(
        *(_lowest_determinant(chain, one_body, repulsion, each, _STEPS_FOR_A_WAVE) for each in spins), strict=True
    )
    return np.array(matrices)[np.argmin(energies, axis=0), np.arange(len(repulsion))]


def charge_spread(chain: Chain, matrices: np.ndarray) -> np.ndarray:
    """(cut, spin): how far the charge to the left of a cut strays in one determinant. The nearest count is within."""
    spread = []
    for spin, matrix in enumerate(matrices):
        ordered = matrix[np.ix_(chain.order(spin), chain.order(spin))]
        variance = np.append(0, diagonal(ordered).cumsum() - diagonal((ordered**2).cumsum(axis=0).cumsum(axis=1)))
        spread.append(0.501 + _STANDARD_DEVIATIONS * np.sqrt(abs(variance))[chain.passed(spin)])
    return np.transpose(spread)


def _lowest_determinant(
    chain: Chain, one_body: np.ndarray, repulsion: np.ndarray, spins: np.ndarray, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The start has the `spins`, which lie between -1 and 1."""
    filling = np.array(chain.particles)[:, None] / chain.orbitals
    start = np.broadcast_to(filling * (1 + spins[..., None, :] * [[1], [-1]]), (len(repulsion), 2, chain.orbitals))
    found = HartreeFock(one_body, repulsion, chain.particles).lowest_on_the_way(start, steps, _MIXING)
    return found.density_matrices(), found.energy

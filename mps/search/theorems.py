"""What is known of a ground state before any sweep. Each function gives a host array with an entry per member."""

import numpy as np

from ..devices.backend import diagonal, to_host
from ..tensors.mpo import MPO

_STRONGEST_ORDINARY_REPULSION = 16.0
_WEAKEST_ORDINARY_HOP = 0.25
"""Both in units of the largest hop."""
_FEWEST_SITES_FOR_STRIPES, _CHANNELS_OF_A_LADDER = 18, 10


def has_no_local_minima(hamiltonian: MPO) -> np.ndarray:
    """With no barrier, no node in the ground state and spins that exchange freely, any start leads to it."""
    return is_nodeless(hamiltonian) & is_ordinary(hamiltonian)


def is_ordinary(hamiltonian: MPO) -> np.ndarray:
    """Whether all sites are alike, and the repulsion is moderate. On a chain or ring, no bond may be weak either."""
    one_body, repulsion = to_host(hamiltonian.one_body_by_spin), to_host(hamiltonian.terms[1])
    hop, hops = hamiltonian.largest_hop, abs(_hopping(hamiltonian))
    is_uniform = (np.ptp(diagonal(one_body), axis=2) == 0).all(axis=1) & (np.ptp(repulsion, axis=1) == 0)
    is_strong = hops >= _WEAKEST_ORDINARY_HOP * hop[:, None, None, None]
    is_moderate = abs(repulsion[:, 0]) <= _STRONGEST_ORDINARY_REPULSION * hop
    return is_uniform & is_moderate & (hop > 0) & _is_connected(is_strong).all(axis=1)


def is_nodeless(hamiltonian: MPO) -> np.ndarray:
    """On a chain no electron passes another of its spin, and on a closed-shell ring that costs no sign.

    By the Perron-Frobenius theorem the ground state is then unique, and has the total spin |Sz| (Lieb and Mattis).
    """
    hopping = _hopping(hamiltonian)
    neighbours = (hopping != 0).sum(axis=3)
    is_line = (neighbours <= 2).all(axis=2) & _is_connected(hopping != 0)
    is_open = (neighbours < 2).any(axis=2)
    positive_hops = (np.triu(hopping) > 0).sum(axis=(2, 3))
    is_closed_shell = (positive_hops + hamiltonian.chain.particles) % 2 == 1
    return (is_line & (is_open | is_closed_shell)).all(axis=1)


def has_lowest_spin(hamiltonian: MPO) -> np.ndarray:
    """Whether a ground state has the total spin |Sz|, by the theorem above or by one of Lieb's two."""
    chain, repulsion = hamiltonian.chain, to_host(hamiltonian.terms[1])
    is_known = is_nodeless(hamiltonian)
    if chain.particles[0] != chain.particles[1]:
        return is_known
    is_known |= (repulsion <= 0).all(axis=1)
    if sum(chain.particles) == chain.orbitals:
        is_known |= is_ordinary(hamiltonian) & _has_equal_sublattices(_hopping(hamiltonian)[:, 0] != 0)
    return is_known


def may_have_stripes(hamiltonian: MPO) -> np.ndarray:
    """Whether a lattice is doped, repulsive, and both wider than a ladder and long enough for several spacings."""
    chain = hamiltonian.chain
    is_large = chain.orbitals >= _FEWEST_SITES_FOR_STRIPES and hamiltonian.bond_dimension > _CHANNELS_OF_A_LADDER
    is_doped = sum(chain.particles) != chain.orbitals and min(chain.particles) > 0
    return np.min(to_host(hamiltonian.terms[1]), axis=1) * (is_large and is_doped and len(chain) == chain.orbitals) > 0


def _has_equal_sublattices(bonds: np.ndarray) -> np.ndarray:
    """On a connected bipartite lattice, the sign of the sublattice is the null vector of the signless Laplacian."""
    values, vectors = np.linalg.eigh(bonds + bonds.sum(axis=2)[:, :, None] * np.eye(bonds.shape[1], dtype=float))
    return (values[:, 0] < 1e-10) & (np.sign(vectors[:, :, 0]).sum(axis=1) == 0)


def _hopping(hamiltonian: MPO) -> np.ndarray:
    return to_host(hamiltonian.one_body_by_spin) * (1 - np.eye(hamiltonian.chain.orbitals))


def _is_connected(bonds: np.ndarray) -> np.ndarray:
    """For each matrix of bonds, by the sites that ever longer paths reach."""
    size = bonds.shape[-1]
    reached = bonds | np.eye(size, dtype=bool)
    for _ in range(size.bit_length()):
        paths = reached.astype(np.float32)
        reached = paths @ paths > 0
    return reached[..., 0, :].all(axis=-1)

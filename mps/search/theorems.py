"""What is known of a ground state before any sweep. Arrays are on the host, with an entry per member."""

import numpy as np

from ..devices.backend import to_host
from ..tensors.chain import Chain
from ..tensors.mpo import MPO
from ..tensors.terms import Terms

_STRONGEST_ORDINARY_REPULSION = 16.0
_WEAKEST_ORDINARY_HOP = 0.25
WEAK_LINK = 0.1
_HIGHEST_LOW_BARRIER, _WEAKEST_HOP_OF_A_LOW_BARRIER = 2.0, 0.5
_WEAKEST_SPIN_WALL = 2.0
"""All in units of the largest hop."""
_LEAST_ORDINARY_FILLING = 0.25
_FEWEST_SITES_FOR_STRIPES, _HOP_CHANNELS_OF_A_LADDER = 18, 8


def has_no_local_minima(hamiltonian: MPO) -> np.ndarray:
    """With no barrier, no node in the ground state and spins that exchange freely, any start leads to it."""
    return is_nodeless(hamiltonian) & is_ordinary(hamiltonian)


def is_ordinary(hamiltonian: MPO) -> np.ndarray:
    """Whether a lattice is homogeneous, and its repulsion moderate."""
    terms = hamiltonian.terms
    is_moderate = abs(to_host(terms.repulsion[:, 0])) <= _STRONGEST_ORDINARY_REPULSION * terms.largest_hop
    return is_homogeneous(hamiltonian) & is_moderate


def is_homogeneous(hamiltonian: MPO) -> np.ndarray:
    """Whether nothing can make a barrier: all sites are alike, there is no V, and strong hops join all sites."""
    terms = hamiltonian.terms.map(to_host)
    is_whole = (fragments(terms, _WEAKEST_ORDINARY_HOP) == 0).all(axis=1)
    return _is_uniform_hubbard(terms) & is_whole


def has_low_barriers(hamiltonian: MPO) -> np.ndarray:
    """Whether the sites differ only by a potential within half the bandwidth, and no hop is much below the largest."""
    terms = hamiltonian.terms.map(to_host)
    has_one_U = _is_on_site(terms) & (np.ptp(terms.repulsion, axis=1) == 0)
    has_no_field = np.ptp(terms.levels[:, 0] - terms.levels[:, 1], axis=1) == 0
    is_shallow = np.ptp(terms.levels[:, 0], axis=1) <= _HIGHEST_LOW_BARRIER * terms.largest_hop
    return has_one_U & has_no_field & is_shallow & ~fragments(terms, _WEAKEST_HOP_OF_A_LOW_BARRIER).any(axis=1)


def fragments(terms: Terms, weakest: float) -> np.ndarray:
    """(member, orbital): the first orbital that is joined to it by hops of at least `weakest` times the largest."""
    hops = to_host(abs(terms.hopping).min(axis=1))
    is_strong = (hops > 0) & (hops >= weakest * terms.largest_hop[:, None, None])
    return _reachable(is_strong).argmax(axis=2)


def weak_links(hamiltonian: MPO) -> frozenset[int]:
    """The cuts at which charge moves between the fragments of any member.

    They lie between the fragments, and in the middle of each that the chain weaves with another.
    """
    cuts, orbitals = set(), [site[0].orbital for site in hamiltonian.chain.sites]
    for member in np.unique(fragments(hamiltonian.terms, WEAK_LINK)[:, orbitals], axis=0):
        between = set(range(1, len(orbitals)))
        for fragment in np.unique(member):
            sites = np.flatnonzero(member == fragment).tolist()
            between -= set(range(sites[0] + 1, sites[-1] + 1))
            if len(sites) <= sites[-1] - sites[0]:
                cuts.add((sites[0] + sites[-1] + 1) // 2)
        cuts |= between
    return frozenset(cuts)


def has_spin_walls(terms: Terms) -> np.ndarray:
    """Whether a field pins some spins so firmly that others cannot exchange past them."""
    levels = to_host(terms.levels)
    return np.ptp(levels[:, 0] - levels[:, 1], axis=1) > _WEAKEST_SPIN_WALL * terms.largest_hop


def dilution(chain: Chain) -> float:
    """How far the band outweighs the energy of a few electrons or holes. It slows sweeps down as a stiffness does."""
    N = sum(chain.particles)
    carriers = min(N, 2 * chain.orbitals - N)
    return max(1.0, _LEAST_ORDINARY_FILLING * chain.orbitals / carriers) if carriers else 1.0


def is_nodeless(hamiltonian: MPO) -> np.ndarray:
    """On a chain no electron passes another of its spin, and on a closed-shell ring that costs no sign.

    By the Perron-Frobenius theorem the ground state is then unique, and has the total spin |Sz| (Lieb and Mattis).
    That holds for any interaction between the occupations.
    """
    hopping = to_host(hamiltonian.terms.hopping)
    neighbours = (hopping != 0).sum(axis=3)
    is_line = (neighbours <= 2).all(axis=2) & _is_connected(hopping != 0)
    is_open = (neighbours < 2).any(axis=2)
    positive_hops = (np.triu(hopping) > 0).sum(axis=(2, 3))
    is_closed_shell = (positive_hops + hamiltonian.chain.particles) % 2 == 1
    return (is_line & (is_open | is_closed_shell)).all(axis=1)


def is_bipartite(hamiltonian: MPO) -> np.ndarray:
    """Whether no loop has an odd number of hops. The lattice must be connected."""
    return _sublattices(to_host(hamiltonian.terms.hopping[:, 0]) != 0)[:, 0] != 0


def has_lowest_spin(hamiltonian: MPO) -> np.ndarray:
    """Whether a ground state has the total spin |Sz|, by the theorem above or by one of Lieb's two."""
    chain, terms = hamiltonian.chain, hamiltonian.terms.map(to_host)
    is_known = is_nodeless(hamiltonian)
    if chain.particles[0] != chain.particles[1]:
        return is_known
    is_known |= _is_on_site(terms) & (terms.repulsion <= 0).all(axis=1)
    if sum(chain.particles) == chain.orbitals:
        bonds = terms.hopping[:, 0] != 0
        is_known |= _is_uniform_hubbard(terms) & _is_connected(bonds) & _has_equal_sublattices(bonds)
    return is_known


def may_have_stripes(hamiltonian: MPO) -> np.ndarray:
    """Whether a lattice is doped, repulsive, and both wider than a ladder and long enough for several spacings."""
    chain = hamiltonian.chain
    hop_channels = max(sum(count for charge, count in cut.items() if charge) for cut in hamiltonian.layout.widths)
    is_large = chain.orbitals >= _FEWEST_SITES_FOR_STRIPES and hop_channels > _HOP_CHANNELS_OF_A_LADDER
    is_doped = sum(chain.particles) != chain.orbitals and min(chain.particles) > 0
    is_paired = len(chain) == chain.orbitals
    is_repulsive = (to_host(hamiltonian.terms.repulsion) > 0).all(axis=1)
    return np.logical_and(is_repulsive, is_large and is_doped and is_paired)


def _is_on_site(terms: Terms) -> np.ndarray:
    if terms.density_density is None:
        return np.ones(len(terms), dtype=bool)
    return abs(terms.density_density).max(axis=(1, 2)) == 0


def _is_uniform_hubbard(terms: Terms) -> np.ndarray:
    has_one_level = (np.ptp(terms.levels, axis=2) == 0).all(axis=1)
    return _is_on_site(terms) & has_one_level & (np.ptp(terms.repulsion, axis=1) == 0)


def _has_equal_sublattices(bonds: np.ndarray) -> np.ndarray:
    signs = _sublattices(bonds)
    return signs.any(axis=1) & (signs.sum(axis=1) == 0)


def _sublattices(bonds: np.ndarray) -> np.ndarray:
    """±1 for each site of a connected lattice, from the null vector of the signless Laplacian. With none they are 0."""
    degrees = bonds.sum(axis=2)[:, :, None] * np.eye(bonds.shape[1])
    values, vectors = np.linalg.eigh(bonds + degrees)
    return np.sign(vectors[:, :, 0]) * (values[:, :1] < 1e-10)


def _is_connected(bonds: np.ndarray) -> np.ndarray:
    return _reachable(bonds)[..., 0, :].min(axis=-1)


def _reachable(bonds: np.ndarray) -> np.ndarray:
    """For each matrix of bonds, the pairs of sites that a path joins."""
    size = bonds.shape[-1]
    reached = bonds | np.eye(size, dtype=bool)
    for _ in range(size.bit_length()):
        paths = reached.astype(np.float32)
        reached = paths @ paths > 0
    return reached

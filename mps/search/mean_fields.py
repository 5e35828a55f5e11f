"""The Hartree-Fock determinants that trial states start from: spin waves, charge waves and droplets.

The terms are on the host. Density matrices have the shape (batch, spin, n, n).
"""

import numpy as np

from ..devices.backend import diagonal
from ..tensors.chain import Chain
from ..tensors.terms import Terms
from .hartree_fock import Determinant, HartreeFock

_STEPS, _STEPS_FOR_A_WAVE, _MIXING = 40, 120, 0.3
_WAVES = 6
_MOST_CHARGE_STARTS, _MOST_CHARGE_PATTERNS = 32, 4
_SAME_CHARGE = 0.3
_WEAKEST_BINDING = 2.0
"""In units of the largest hop."""
_STANDARD_DEVIATIONS = 3.0
"""Of a determinant's charge to the left of a cut, which is sharp at a barrier."""


def from_random_spins(chain: Chain, terms: Terms) -> Determinant:
    spins = (-1.0) ** np.argsort(chain.order(0)) * np.random.default_rng(0).random(chain.orbitals)
    is_free = not terms.repulsion.any() and terms.density_density is None
    start = np.broadcast_to(_with_spins(chain, spins), (len(terms), 2, chain.orbitals))
    return _hartree_fock(chain, terms).lowest_on_the_way(start, 1 if is_free else _STEPS, _MIXING)


def lowest_spin_wave(chain: Chain, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """The density matrices that do best from a Néel state with no domain wall, one, two and so on, and their potential.

    On any lattice, those states are the first eigenvectors of the matrix of its bonds.
    """
    hartree_fock = _hartree_fock(chain, terms)
    waves = np.linalg.eigh(abs(terms.hopping[:, 0]))[1].transpose(2, 0, 1)[:_WAVES]
    starts = [_with_spins(chain, wave / abs(wave).max(axis=1, keepdims=True)) for wave in waves]
    found = [hartree_fock.lowest_on_the_way(start, _STEPS_FOR_A_WAVE, _MIXING) for start in starts]
    best = np.argmin([each.energy for each in found], axis=0)
    matrices = np.array([found[wave].density_matrices()[member] for member, wave in enumerate(best)])
    return matrices, hartree_fock.potential(diagonal(matrices))


def may_pin_charges(terms: Terms) -> np.ndarray:
    """Through V, or through an attraction that binds pairs too heavy to move."""
    binds_pairs = terms.repulsion.min(axis=1) < -_WEAKEST_BINDING * terms.largest_hop
    return binds_pairs | (terms.density_density is not None)


def lowest_charge_patterns(chain: Chain, terms: Terms) -> Determinant:
    """For one member that `may_pin_charges`: the few lowest determinants whose charges differ.

    Sweeps can shift neither a charge wave nor a droplet of bound electrons, so each place needs a start of its own.
    """
    hartree_fock = _hartree_fock(chain, terms)
    starts = np.unique([_filled_in_order(chain, *each) for each in _orders_of_filling(terms)], axis=0)
    energies = ((terms.levels + hartree_fock.potential(starts) / 2) * starts).sum(axis=(1, 2))
    starts = starts[np.argsort(energies, kind="stable")[:_MOST_CHARGE_STARTS]]
    found = hartree_fock.lowest_on_the_way(starts, _STEPS, _MIXING)
    charges, kept = found.occupations.sum(axis=1), list[int]()
    for place in np.argsort(found.energy):
        if all(abs(charges[place] - charges[other]).max() > _SAME_CHARGE for other in kept):
            kept.append(place)
    return Determinant(*(array[kept[:_MOST_CHARGE_PATTERNS]] for array in found))


def charge_spread(chain: Chain, matrices: np.ndarray) -> np.ndarray:
    """(cut, spin): how far the charge to the left of a cut strays in one determinant. The nearest count is within."""
    spread = []
    for spin, matrix in enumerate(matrices):
        ordered = matrix[np.ix_(chain.order(spin), chain.order(spin))]
        mean = diagonal(ordered).cumsum()
        squares = diagonal((ordered**2).cumsum(axis=0).cumsum(axis=1))
        deviation = np.sqrt(abs(np.append(0, mean - squares)))
        spread.append(0.501 + _STANDARD_DEVIATIONS * deviation[chain.passed(spin)])
    return np.transpose(spread)


def _hartree_fock(chain: Chain, terms: Terms) -> HartreeFock:
    return HartreeFock(terms.one_body_by_spin, terms.repulsion, chain.particles, terms.density_density)


def _with_spins(chain: Chain, spins: np.ndarray) -> np.ndarray:
    """Occupations with a uniform charge. The `spins` lie between -1 and 1."""
    filling = np.array(chain.particles)[:, None] / chain.orbitals
    return filling * (1 + spins[..., None, :] * [[1], [-1]])


def _orders_of_filling(terms: Terms) -> list[tuple[np.ndarray, bool]]:
    """Each is a rank for every site, and whether the electrons come in pairs."""
    ranks = [] if terms.density_density is None else _ranks_by_V(terms.density_density[0])
    if (terms.repulsion < 0).any():
        pair_energies = terms.levels[0].sum(axis=0) + terms.repulsion[0]
        ranks += list(np.where(np.eye(terms.orbitals), -np.inf, pair_energies))  # each site in turn goes first
    return [(rank, in_pairs) for rank in ranks for in_pairs in (False, True)]


def _ranks_by_V(V: np.ndarray) -> list[np.ndarray]:
    from scipy.sparse.csgraph import shortest_path

    waves = np.linalg.eigh(V)[1].T[:_WAVES]
    ranks = [*waves, *-waves]
    if (V < 0).any():
        distances = shortest_path(V < 0, unweighted=True)
        ranks += [*distances, *-distances]  # a droplet of electrons around each site, and one of holes
    return ranks


def _filled_in_order(chain: Chain, rank: np.ndarray, in_pairs: bool) -> np.ndarray:
    """Occupations (spin, site). Unless they come in pairs, electrons of alternating spin fill all sites once first."""
    order = np.argsort(rank, kind="stable")
    occupations, pairs = np.zeros((2, chain.orbitals)), min(chain.particles)
    if not in_pairs:
        pairs = max(0, sum(chain.particles) - chain.orbitals)
    occupations[:, order[:pairs]] = 1
    single = np.sort(order[pairs : sum(chain.particles) - pairs])
    ups = np.linspace(0, len(single), chain.particles[0] - pairs, endpoint=False).astype(int)
    occupations[0, single[ups]] = 1
    occupations[1, np.delete(single, ups)] = 1
    return occupations

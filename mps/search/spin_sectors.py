"""Searching each total spin S on a chain of its own, where a multiplet costs as much as a single state.

The lowest S and the next are always tried, and the one above whenever the highest so far turns out lowest in energy.
"""

from dataclasses import replace

import numpy as np

from ..devices.backend import to_host
from ..sweeps.dmrg import LARGEST_STIFLING_BOND, sweep_to
from ..tensors.hamiltonian import assembled
from ..tensors.mpo import MPO
from ..tensors.spin_coupling import twice_spin
from ..tensors.state import MPS
from .candidates import Candidates, lowest_of_each, try_starts
from .theorems import has_lowest_spin, may_have_stripes
from .trial_states import Search, TrialStates

_FIRST_BOND_FOR_STRIPES = 256
_LARGEST_TWICE_SZ = 2
"""Beyond it most members of a multiplet are hardly used, and yet each counts towards the bond limit."""
_LEAST_ENERGY_PER_SPIN = 0.1
"""In units of the largest hop. Where full polarisation costs less, the energy may have several minima in S."""


def from_trials(hamiltonian: MPO, start: MPS | None, search: Search) -> list[Candidates]:
    """The candidates that trials on the whole lattice give, in groups that each share a chain."""
    if start is not None or search.roots > 1:
        return [try_starts(hamiltonian, start, search)]
    if _is_searched_by_spin(hamiltonian, search):
        groups = _by_total_spin(hamiltonian, search)
    else:
        groups = [try_starts(hamiltonian, None, search)]
    if may_have_stripes(hamiltonian).any():
        groups.append(_with_stripes(assembled(groups[0].hamiltonian.chain, hamiltonian.terms), search))
    return groups


def with_higher_spin(group: Candidates, search: Search) -> Candidates:
    """New candidates for the same owners, with one more unit of spin."""
    owners, rows = np.unique(group.owners, return_index=True)
    higher = twice_spin(group.hamiltonian.chain.charge) + 2
    fresh = try_starts(_at_spin(group.hamiltonian.take(rows), higher), None, search)
    return replace(fresh.owned_by(owners), has_untried_spins=higher < _highest_twice_spin(group.hamiltonian))


def _with_stripes(hamiltonian: MPO, search: Search) -> Candidates:
    """Stripes of another spacing can lie higher on narrow bonds and yet win on wide ones, so they start wide."""
    bond, never = min(search.settings.max_bond, _FIRST_BOND_FOR_STRIPES), np.zeros(len(hamiltonian))
    first = replace(search.settings, max_bond=bond, max_sweeps=1, perturbation=1e-4)
    found = sweep_to(hamiltonian, TrialStates(hamiltonian, search).with_stripes(), first, never, never)
    return Candidates.one_for_each(hamiltonian, found)


def _by_total_spin(hamiltonian: MPO, search: Search) -> list[Candidates]:
    lowest = abs(twice_spin(hamiltonian.chain.charge))
    first = try_starts(_at_spin(hamiltonian, lowest), None, search)
    higher = range(lowest + 2, _highest_twice_spin(hamiltonian) + 1, 2)
    if not higher or has_lowest_spin(hamiltonian).all():
        return [first]
    cost = _polarised_energy(hamiltonian, search) - _lowest_energy(first)
    if (cost < _LEAST_ENERGY_PER_SPIN * hamiltonian.terms.largest_hop * len(higher)).any():
        return [first, *(try_starts(_at_spin(hamiltonian, each), None, search) for each in higher)]
    return [first, with_higher_spin(first, search)]


def _is_searched_by_spin(hamiltonian: MPO, search: Search) -> bool:
    chain = hamiltonian.chain
    if chain.is_spin_adapted:  # the caller has chosen the spin
        return False
    is_symmetric = hamiltonian.terms.is_spin_symmetric and len(chain) == chain.orbitals
    is_narrow = search.settings.max_bond <= LARGEST_STIFLING_BOND
    return is_symmetric and abs(twice_spin(chain.charge)) <= _LARGEST_TWICE_SZ and not is_narrow


def _at_spin(hamiltonian: MPO, twice_total: int) -> MPO:
    N = sum(hamiltonian.chain.particles)
    particles = (N + twice_total) // 2, (N - twice_total) // 2
    return assembled(replace(hamiltonian.chain, particles=particles, is_spin_adapted=True), hamiltonian.terms)


def _highest_twice_spin(hamiltonian: MPO) -> int:
    N = sum(hamiltonian.chain.particles)
    return min(N, 2 * hamiltonian.chain.orbitals - N)


def _lowest_energy(group: Candidates) -> np.ndarray:
    return group.energy[lowest_of_each(group.owners, group.energy)]


def _polarised_energy(hamiltonian: MPO, search: Search) -> np.ndarray:
    """Of the highest spin. Without V its electrons are free: those of one spin are absent, or fill every site."""
    if hamiltonian.terms.density_density is not None:
        return _lowest_energy(try_starts(_at_spin(hamiltonian, _highest_twice_spin(hamiltonian)), None, search))
    terms, N = hamiltonian.terms.map(lambda term: np.nan_to_num(to_host(term))), sum(hamiltonian.chain.particles)
    majority = np.linalg.eigvalsh(terms.one_body)[:, :N]
    minority = np.linalg.eigvalsh(terms.one_body + terms.repulsion[:, None] * np.eye(terms.orbitals))
    return majority.sum(axis=1) + minority[:, : max(0, N - terms.orbitals)].sum(axis=1)

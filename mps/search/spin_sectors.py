"""Searching each total spin S on a chain of its own, where a multiplet costs as much as a single state.

The lowest S and the next are always tried, and the one above whenever the highest so far turns out lowest in energy.
"""

from dataclasses import replace

import numpy as np

from ..devices.backend import to_host
from ..sweeps.dmrg import LARGEST_STIFLING_BOND, Settings, sweep_to
from ..tensors.hamiltonian import assembled
from ..tensors.mpo import MPO
from ..tensors.spin import projected
from ..tensors.spin_coupling import twice_spin
from ..tensors.state import MPS
from .candidates import Candidates, from_uniform_filling, try_starts
from .theorems import has_lowest_spin, is_ordinary, may_have_stripes
from .trial_states import TrialStates

_FIRST_BOND_FOR_STRIPES = 256
_LARGEST_TWICE_SZ = 2
"""Beyond it most members of a multiplet are hardly used, and yet each counts towards the bond limit."""
_LEAST_ENERGY_PER_SPIN = 0.1
"""In units of the largest hop. Where full polarisation costs less, the energy may have several minima in S."""


def first_candidates(hamiltonian: MPO, start: MPS | None, settings: Settings, count: int) -> list[Candidates]:
    """What a search for `count` states starts from, in groups that each share a chain."""
    groups = _by_total_spin(hamiltonian, start, settings, count)
    if start is None and count == 1 and may_have_stripes(hamiltonian).any():
        groups.append(_with_stripes(hamiltonian, groups[0].hamiltonian, settings))
    return groups


def _with_stripes(hamiltonian: MPO, searched: MPO, settings: Settings) -> Candidates:
    """Stripes of another spacing can lie higher on narrow bonds and yet win on wide ones, so they start wide."""
    state, batch = TrialStates(hamiltonian, settings).with_stripes(), len(hamiltonian)
    if searched.chain.is_spin_adapted:
        hamiltonian = _at_spin(hamiltonian, twice_spin(searched.chain.charge))
        state = projected(state, hamiltonian.chain)
    first = replace(settings, max_bond=min(settings.max_bond, _FIRST_BOND_FOR_STRIPES), max_sweeps=1, perturbation=1e-4)
    found = sweep_to(hamiltonian, state, first, np.zeros(batch), np.zeros(batch))
    return Candidates(hamiltonian, np.arange(batch), found, np.full(batch, np.inf), np.ones(batch, dtype=bool))


def _by_total_spin(hamiltonian: MPO, start: MPS | None, settings: Settings, count: int) -> list[Candidates]:
    if start is not None or count > 1 or not _gains_from_spin_symmetry(hamiltonian, settings):
        return [try_starts(hamiltonian, start, settings, count)]
    chain, is_spin_known = hamiltonian.chain, has_lowest_spin(hamiltonian).all()
    lowest = abs(twice_spin(chain.charge))
    if not is_ordinary(hamiltonian).all():
        trials = try_starts(hamiltonian, None, settings, 1)
        return [_with_definite_spin(trials, lowest) if is_spin_known else trials]

    first = from_uniform_filling(_at_spin(hamiltonian, lowest), settings)
    higher = range(lowest + 2, _highest_twice_spin(hamiltonian) + 1, 2)
    if is_spin_known or not higher:
        return [first]
    if (
        _polarised_energy(hamiltonian) - first.energy < _LEAST_ENERGY_PER_SPIN * hamiltonian.largest_hop * len(higher)
    ).any():
        return [first, *(from_uniform_filling(_at_spin(hamiltonian, each), settings) for each in higher)]
    return [first, with_higher_spin(first, settings)]


def with_higher_spin(group: Candidates, settings: Settings) -> Candidates:
    """New candidates for the same owners, with one more unit of spin."""
    higher = twice_spin(group.hamiltonian.chain.charge) + 2
    fresh = from_uniform_filling(_at_spin(group.hamiltonian, higher), settings)
    return replace(fresh, owners=group.owners, has_untried_spins=higher < _highest_twice_spin(group.hamiltonian))


def _gains_from_spin_symmetry(hamiltonian: MPO, settings: Settings) -> bool:
    chain = hamiltonian.chain
    is_symmetric = hamiltonian.terms[0].ndim == 3 and len(chain) == chain.orbitals
    is_narrow = settings.max_bond <= LARGEST_STIFLING_BOND
    return is_symmetric and abs(twice_spin(chain.charge)) <= _LARGEST_TWICE_SZ and not is_narrow


def _at_spin(hamiltonian: MPO, twice_total: int) -> MPO:
    N = sum(hamiltonian.chain.particles)
    particles = (N + twice_total) // 2, (N - twice_total) // 2
    return assembled(replace(hamiltonian.chain, particles=particles, is_spin_adapted=True), *hamiltonian.terms)


def _with_definite_spin(trials: Candidates, twice_total: int) -> Candidates:
    hamiltonian = _at_spin(trials.hamiltonian, twice_total)
    state = projected(trials.found.state, hamiltonian.chain)
    return replace(trials, hamiltonian=hamiltonian, found=replace(trials.found, state=state))


def _highest_twice_spin(hamiltonian: MPO) -> int:
    N = sum(hamiltonian.chain.particles)
    return min(N, 2 * hamiltonian.chain.orbitals - N)


def _polarised_energy(hamiltonian: MPO) -> np.ndarray:
    """Of the highest spin, on sites with equal repulsion. Its electrons are free."""
    levels, repulsion = np.linalg.eigvalsh(to_host(hamiltonian.terms[0])), to_host(hamiltonian.terms[1])[:, 0]
    N = sum(hamiltonian.chain.particles)
    pairs = max(0, N - hamiltonian.chain.orbitals)
    return levels[:, :N].sum(axis=1) + levels[:, :pairs].sum(axis=1) + repulsion * pairs

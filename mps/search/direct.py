"""Finding the lowest states by diagonalising the whole space, which no start can mislead."""

from dataclasses import replace

import numpy as np

from ..devices.backend import namespace, to_host
from ..exact.decomposition import as_mps
from ..exact.diagonalise import diagonalise, dimension
from ..measurements.expectation import expectation
from ..sweeps.dmrg import Ending, GroundState, Settings, exceeds_cutoff, stiffness_of, sweep_to
from ..tensors.chain import Chain
from ..tensors.mpo import MPO
from ..tensors.roots import root
from .theorems import is_nodeless

MOST_STATES = 65_000
"""Ten sites at any filling."""
_LEEWAY_WITH_NODES, _LEEWAY_IF_ALSO_STIFF = 4, 64
"""How much larger a space may be where the sweeps would have to compare many states that lie close together."""
_NARROWEST_BOND_FOR_LEEWAY = 512
_ADMIXTURE_PER_TOLERANCE = 0.1


def is_small(chain: Chain, leeway: float = 1) -> bool:
    return dimension(chain) <= leeway * MOST_STATES


def _is_best_solved_directly(hamiltonian: MPO, settings: Settings) -> bool:
    if hamiltonian.chain.is_spin_adapted:  # the whole space has every total spin
        return False
    if is_small(hamiltonian.chain):
        return True
    leeway = _LEEWAY_IF_ALSO_STIFF if stiffness_of(hamiltonian) > 1.5 else _LEEWAY_WITH_NODES
    can_hold_it = settings.max_bond >= _NARROWEST_BOND_FOR_LEEWAY
    return is_small(hamiltonian.chain, leeway) and can_hold_it and not is_nodeless(hamiltonian).all()


def solve_directly(hamiltonian: MPO, settings: Settings, count: int = 1) -> tuple[GroundState, np.ndarray] | None:
    """As `truncated_eigenstates`, but sweeps make the best of a narrow bond that cannot hold the states."""
    if not (direct := truncated_eigenstates(hamiltonian, settings, count)):
        return None
    found, error = direct
    if (found.ending == Ending.TOO_NARROW).any() and settings.max_bond < _NARROWEST_BOND_FOR_LEEWAY:
        tolerance = np.broadcast_to(settings.tolerance, len(hamiltonian))
        found = sweep_to(hamiltonian, found.state, settings, tolerance, tolerance)
    return found, error


def truncated_eigenstates(hamiltonian: MPO, settings: Settings, count: int) -> tuple[GroundState, np.ndarray] | None:
    """The `count` lowest states and the amplitude of other states in the first, unless sweeps must find them."""
    if not _is_best_solved_directly(hamiltonian, settings):
        return None
    admixture = 0 if is_small(hamiltonian.chain) else _ADMIXTURE_PER_TOLERANCE * np.min(settings.tolerance)
    lowest, batch = diagonalise(hamiltonian, count, admixture), len(hamiltonian)
    is_sound = np.isfinite(lowest.levels[:, 0])
    if not is_sound.any() or np.isinf(lowest.error[is_sound]).any():
        return None
    state, discarded = as_mps(hamiltonian.chain, lowest.vectors, settings.cutoff, settings.max_bond)
    state = replace(state, values=namespace(hamiltonian.values).asarray(state.values))
    levels = np.sort([to_host(expectation(root(state, k), hamiltonian)) for k in range(count)], axis=0).T
    is_too_narrow = exceeds_cutoff(discarded, settings)
    ending = np.select([~is_sound, is_too_narrow], [Ending.NOT_FINITE, Ending.TOO_NARROW], Ending.CONVERGED)
    no_change, no_sweeps = np.zeros(batch), np.zeros(batch, dtype=int)
    return GroundState.of(state, levels, ending, discarded, no_change, no_sweeps), lowest.error

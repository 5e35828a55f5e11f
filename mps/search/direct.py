"""Finding the lowest states by diagonalising the whole space, which no start can mislead."""

from dataclasses import replace

import numpy as np

from ..devices.backend import namespace, to_host
from ..measurements.expectation import expectation
from ..sweeps.dmrg import NOT_FINITE, GroundState, Settings, sweep_to
from ..tensors.mpo import MPO
from .decomposition import as_mps
from .whole_space import diagonalise


def solve_directly(hamiltonian: MPO, settings: Settings, count: int = 1) -> tuple[GroundState, np.ndarray] | None:
    """The `count` lowest states and the error of the first, unless the eigensolver fails."""
    lowest, batch = diagonalise(hamiltonian, count), len(hamiltonian)
    is_sound = np.isfinite(lowest.levels[:, 0])
    if not is_sound.any() or np.isinf(lowest.error[is_sound]).any():
        return None
    state, discarded = as_mps(hamiltonian.chain, lowest.vectors, settings.cutoff, settings.max_bond)
    state = replace(state, values=namespace(hamiltonian.values).asarray(state.values))
    if state.bond_dimension >= settings.max_bond and (discarded > settings.cutoff + 1e-28).any():
        tolerance = np.broadcast_to(settings.tolerance, batch)
        return sweep_to(hamiltonian, state, settings, tolerance, tolerance), lowest.error
    energy = to_host(expectation(state, hamiltonian)) if count == 1 else lowest.levels[:, 0]
    message = np.where(is_sound, "", NOT_FINITE).astype(object)
    return GroundState(state, energy, is_sound, discarded, np.zeros(batch), np.zeros(batch, int), message), lowest.error

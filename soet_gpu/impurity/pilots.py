"""First guesses for a large batch: solve a few pilots, and start every member from the nearest one.

Compression makes this work across L, N and DFA, since like couplings give like active Hamiltonians.
"""

from dataclasses import replace

import numpy as np

import mps
from mps.backend import Array, diagonal, dot, namespace, to_host, transposed

from .reference import with_diagonal

_FEWEST_MEMBERS, _FEWEST_SINGLE_IMPURITY_MEMBERS = 6, 64
_PILOT_TOLERANCE = 1e-2


def worth_pilots(is_open_shell: np.ndarray, M: int) -> bool:
    """In an open shell a neighbour's state may have the wrong symmetry, which sweeps would never mend."""
    return (
        len(is_open_shell) >= max(_FEWEST_MEMBERS, _FEWEST_SINGLE_IMPURITY_MEMBERS / M**3) and not is_open_shell.any()
    )


def start_from_pilots(
    hamiltonian: mps.MPO, occupations: Array, settings: mps.Settings, one_body: Array, U: Array
) -> mps.MPS:
    xp, batch = namespace(U), len(U)
    count = round(batch**0.5)
    pilots = ((np.arange(count) + 0.5) * batch / count).astype(int)
    index = xp.asarray(pilots)
    guess = mps.first_guess(hamiltonian.chain, occupations[index])
    solved = mps.ground_state(hamiltonian.take(pilots), guess, replace(settings, tolerance=_PILOT_TOLERANCE))

    levels = diagonal(one_body)
    traceless = with_diagonal(one_body, xp.zeros_like(levels) - levels.mean(axis=1)[:, None])
    features = xp.concatenate([traceless.reshape(batch, -1), U[:, None] / 2], axis=1)
    distances = to_host(dot(features[index], features[index]) - 2 * features @ transposed(features[index]))
    return solved.state.take(np.where(np.isfinite(distances + solved.energy), distances, np.inf).argmin(axis=1))

"""First guesses for a large batch: solve a sample of it, and start every member from the nearest one.

Compression makes this work across L, N and DFA, since like couplings give like active Hamiltonians.
"""

import numpy as np

import mps
from mps.devices.backend import Array, diagonal, dot, namespace, to_host, transposed
from mps.sweeps.dmrg import sweep_to
from mps.tensors.guess import independent_modes

from .reference import with_diagonal

_FEWEST_MEMBERS, _FEWEST_SINGLE_IMPURITY_MEMBERS = 6, 64
_LARGEST_SAMPLE = 64
_SAMPLE_TOLERANCE = 1e-2


def is_worth_a_sample(is_hard: np.ndarray, M: int) -> bool:
    return int((~is_hard).sum()) >= max(_FEWEST_MEMBERS, _FEWEST_SINGLE_IMPURITY_MEMBERS / M**3)


def start_from_sample(hamiltonian: mps.MPO, occupations: Array, settings: mps.Settings) -> mps.MPS:
    xp, batch, (one_body, repulsion) = namespace(occupations), len(hamiltonian), hamiltonian.terms
    count = min(round(batch**0.5), _LARGEST_SAMPLE)
    sample = ((np.arange(count) + 0.5) * batch / count).astype(int)
    index = xp.asarray(sample)
    guess = independent_modes(hamiltonian.chain, occupations[index])
    solved = sweep_to(hamiltonian.take(sample), guess, settings, *np.full((2, count), _SAMPLE_TOLERANCE))

    levels = diagonal(one_body)
    traceless = with_diagonal(one_body, xp.zeros_like(levels) - levels.mean(axis=1)[:, None])
    features = xp.concatenate([traceless.reshape(batch, -1), repulsion[:, :1] / 2], axis=1)
    distances = dot(features[index], features[index]) - 2 * features @ transposed(features[index])
    is_sound = xp.isfinite(distances + xp.asarray(solved.energy))
    return solved.state.take(to_host(xp.where(is_sound, distances, np.inf).argmin(axis=1)))

"""Several states in one MPS. These roots are the states of its first bond, and share all tensors but the first."""

from dataclasses import replace
from itertools import chain as chained

import numpy as np

from ..devices.backend import Array, namespace
from .arguments import instance, whole
from .guess import independent_modes
from .state import MPS, from_pieces, pieces_of


def with_roots(state: MPS, count: int, seed: int = 0, occupations: Array | None = None) -> MPS:
    """The roots of `state`, and then random ones with roughly these `occupations`, `count` in all."""
    chain, xp = state.chain, namespace(state.values)
    if count <= state.roots:
        return mixed(state, np.broadcast_to(np.eye(state.roots, count), (len(state), state.roots, count)))
    if occupations is None:
        occupations = np.full((len(state), chain.orbitals), sum(chain.particles) / (2 * chain.orbitals))
    parts = [state, *(independent_modes(chain, occupations, seed * count + k) for k in range(state.roots, count))]
    by_site = zip(*(pieces_of(part, label) for label, part in enumerate(parts)), strict=True)
    ends = [(chain.charge, label) for label in range(len(parts))]
    joined = from_pieces(chain, [list(chained(*pieces)) for pieces in by_site], ends, xp)
    if joined.roots < count:
        raise ValueError(f"there are fewer than {count} states with these particles")
    return joined


def mixed(state: MPS, coefficients: np.ndarray) -> MPS:
    """New roots from the old ones, with `coefficients` of shape (batch, old, new)."""
    xp, first = namespace(state.values), state.places[0]
    tensor = state.values[:, first].reshape(len(state), -1, state.roots) @ xp.asarray(coefficients)
    values = xp.concatenate([tensor.reshape(len(state), -1), state.values[:, first.stop :]], axis=1)
    return replace(state, bonds=({0: coefficients.shape[2]}, *state.bonds[1:]), values=values)


def combined(state: MPS, coefficients: np.ndarray) -> MPS:
    """The ordinary state Σ_k c_k |k⟩, for normalised `coefficients` of shape (batch, roots)."""
    return mixed(state, coefficients[:, :, None])


def root(state: MPS, index: int) -> MPS:
    """One of the states that `lowest_states` found, counted from 0, as an ordinary MPS.

    >>> H = mps.hamiltonian(mps.Chain.paired([0, 1], (1, 1)), [[[0, -1], [-1, 0]]], [[3, 3]])
    >>> mps.expectation(mps.root(mps.lowest_states(H, 3).state, 2), H).round(6).tolist()
    [3.0]
    """
    if not 0 <= whole("index", index) < instance("state", state, MPS).roots:
        raise ValueError(f"index must lie between 0 and {state.roots - 1}, not {index}")
    if state.roots == 1:
        return state
    return combined(state, np.tile(np.eye(state.roots)[int(index)], (len(state), 1)))

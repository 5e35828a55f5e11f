"""Spaces so small that a bond can keep every state: the lowest state is found directly, and then cut into an MPS.

A state is a matrix with a row for each configuration of the up electrons, and a column for each of the down ones.
This runs on the host, member by member.
"""

from functools import cache
from itertools import combinations
from math import comb, prod
from typing import NamedTuple

import numpy as np

from ..devices.backend import namespace, to_host
from ..devices.interrupt import checkpoint
from ..tensors.chain import Chain
from ..tensors.mpo import MPO
from ..tensors.state import MPS
from .block_davidson import ROOTS, ROUNDING, lowest_levels

MOST_STATES = 65_000
"""Ten sites at any filling."""
_MOST_CONFIGURATIONS, _MOST_ORBITALS = 500, 31
"""Of one spin, whose matrix is dense. And a configuration of both spins must fit in one integer."""
_MOST_STATES_FOR_LAPACK = 250


class Lowest(NamedTuple):
    """Each member's ground state, on the host."""

    vectors: np.ndarray
    error: np.ndarray
    """The amplitude of other states in it: up to 1 in a degenerate level, and infinite if it was not found."""


def is_small(chain: Chain) -> bool:
    counts = [comb(chain.orbitals, count) for count in chain.particles]
    return prod(counts) <= MOST_STATES and max(counts) <= _MOST_CONFIGURATIONS and chain.orbitals <= _MOST_ORBITALS


def lowest_states(hamiltonian: MPO) -> Lowest:
    members = zip(*map(to_host, hamiltonian.terms), strict=True)
    return Lowest(*map(np.array, zip(*(_lowest(hamiltonian.chain, *terms) for terms in members), strict=True)))


def _lowest(chain: Chain, one_body: np.ndarray, repulsion: np.ndarray) -> tuple[np.ndarray, float]:
    (up, ups), (down, downs) = (_hops(chain, spin, one_body) for spin in (0, 1))
    levels = one_body.diagonal() - one_body.diagonal().mean()
    diagonal = (ups * repulsion) @ downs.T + (ups @ levels)[:, None] + downs @ levels
    if not np.isfinite(diagonal.sum() + one_body.sum()):
        return np.full(diagonal.size, np.nan), np.inf
    diagonal -= diagonal.min()
    hop = abs(one_body - np.diag(one_body.diagonal())).max() or diagonal.max() or 1.0
    up, down, diagonal = up / hop, down / hop, diagonal / hop

    def multiply(rows: np.ndarray) -> np.ndarray:
        checkpoint()
        states = rows.reshape(-1, *diagonal.shape)
        return (up @ states + states @ down + diagonal * states).reshape(rows.shape)

    if diagonal.size <= _MOST_STATES_FOR_LAPACK:
        values, columns = np.linalg.eigh(multiply(np.eye(diagonal.size)))
        vector, residual = columns[:, 0], 0.0
    else:
        values, vector, residual = lowest_levels(multiply, diagonal.ravel())
    gaps = np.append(values, [np.inf] * ROOTS)[:ROOTS] - values[0] + 1e-100
    error = residual / gaps[-1] + ROUNDING * abs(values).max() / gaps[1]
    return vector, min(error, 1.0) if np.isfinite(residual) else np.inf


@cache
def _configurations(size: int, count: int) -> np.ndarray:
    """Bit k is the k-th mode of this spin along the chain."""
    return np.sort([sum(1 << k for k in chosen) for chosen in combinations(range(size), count)])


def _hops(chain: Chain, spin: int, one_body: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The hopping of one spin among its configurations, and the orbitals that each of those fills."""
    order, codes = chain.order(spin), _configurations(chain.orbitals, chain.particles[spin])
    bits = codes[:, None] >> np.arange(len(order)) & 1
    before, matrix = bits.cumsum(axis=1), np.zeros((len(codes), len(codes)))
    column, source, target = np.nonzero(np.triu(bits[:, :, None] > bits[:, None]))
    row = np.searchsorted(codes, codes[column] + (1 << target) - (1 << source))
    signs = 1 - 2 * ((before[column, target] - before[column, source]) % 2)
    matrix[row, column] = matrix[column, row] = signs * one_body[np.ix_(order, order)][source, target]
    return matrix, bits[:, np.argsort(order)]


def as_mps(hamiltonian: MPO, vectors: np.ndarray, cutoff: float) -> tuple[MPS, np.ndarray]:
    """The states, and the most weight that each lost at a bond. Sites are split off from the right."""
    chain, batch = hamiltonian.chain, len(vectors)
    codes = _codes(chain)
    failed = ~np.isfinite(vectors).all(axis=1)
    blocks = {chain.charge: (np.sort(codes), np.where(failed[:, None], 0, vectors)[:, np.argsort(codes), None])}
    bonds, tensors, discarded = [{chain.charge: 1}], [], np.zeros(batch)
    for site in reversed(range(len(chain))):
        carried, right, blocks, pieces = chain.carried[site], blocks, {}, []
        charges = sorted({charge - step for charge in right for step in carried if chain.allows(site, charge - step)})
        lost = np.zeros(batch)
        for charge in charges:
            reached = [(state, *right[charge + step]) for state, step in enumerate(carried) if charge + step in right]
            masks = [codes % len(carried) == state for state, codes, _ in reached]
            matrix = np.concatenate([block[:, mask] for (*_, block), mask in zip(reached, masks, strict=True)], axis=2)
            left, singular, rows = np.linalg.svd(matrix, full_matrices=False)
            tails = np.cumsum(singular[:, ::-1] ** 2, axis=1)[:, ::-1]
            kept = int((tails > cutoff / len(charges) + 1e-30).sum(axis=1).max())
            lost += (singular[:, kept:] ** 2).sum(axis=1)
            if kept:
                blocks[charge] = reached[0][1][masks[0]] // len(carried), (left * singular[:, None])[:, :, :kept]
                pieces.append(rows[:, :kept].swapaxes(1, 2).reshape(batch, -1))
        bonds.append({charge: block.shape[2] for charge, (_, block) in blocks.items()})
        tensors.append(np.concatenate(pieces, axis=1))
        discarded = np.maximum(discarded, lost)
    values = np.where(failed[:, None], np.nan, np.concatenate(tensors[::-1], axis=1))
    return MPS(chain, tuple(bonds[::-1]), namespace(hamiltonian.values).asarray(values)), discarded


def _codes(chain: Chain) -> np.ndarray:
    """For each entry of a state, the states of the sites as the digits of a number, the last site lowest."""
    places: dict[tuple[int, int], int] = {
        mode: place for place, mode in enumerate(mode for site in chain.sites[::-1] for mode in site)
    }
    up, down = (
        (_configurations(chain.orbitals, count)[:, None] >> np.arange(chain.orbitals) & 1)
        @ [1 << places[orbital, spin] for orbital in chain.order(spin)]
        for spin, count in enumerate(chain.particles)
    )
    return (up[:, None] + down).ravel()

"""The lowest states of spaces so small that every amplitude can be stored.

A state is a matrix with a row for each configuration of the up electrons, and a column for each of the down ones.
This runs on the host, member by member.
"""

from functools import cache
from itertools import combinations
from math import comb, prod
from typing import Any, NamedTuple

import numpy as np

from ..devices.backend import to_host
from ..devices.interrupt import checkpoint
from ..tensors.chain import Chain
from ..tensors.mpo import MPO
from ..tensors.terms import Terms
from .block_davidson import ROUNDING, lowest_eigenpairs

MOST_STATES = 65_000
"""Ten sites at any filling."""
_MOST_ORBITALS = 31
"""A configuration of both spins must fit in one integer."""
_LEAST_DENSE_FILL = 0.08
"""A matrix with a greater share of entries is multiplied faster as a dense one."""


class Lowest(NamedTuple):
    """Each member's lowest states, on the host. A member whose Hamiltonian is not finite is NaN."""

    levels: np.ndarray
    """(member, state)"""
    vectors: np.ndarray
    """(member, state, amplitude)"""
    error: np.ndarray
    """The amplitude of other states in the first: up to 1 in a degenerate level, and infinite if it was not found."""


def dimension(chain: Chain) -> int:
    return prod(comb(chain.orbitals, count) for count in chain.particles)


def is_small(chain: Chain, leeway: float = 1) -> bool:
    return dimension(chain) <= leeway * MOST_STATES and chain.orbitals <= _MOST_ORBITALS


def diagonalise(hamiltonian: MPO, count: int = 1, admixture: float = 0.0) -> Lowest:
    """The `count` lowest states, in which higher ones may keep the amplitude `admixture`."""
    terms = hamiltonian.terms.map(to_host)
    found = [_lowest(hamiltonian.chain, terms.take([member]), count, admixture) for member in range(len(terms))]
    return Lowest(*map(np.array, zip(*found, strict=True)))


def _lowest(chain: Chain, terms: Terms, count: int, admixture: float) -> tuple[np.ndarray, np.ndarray, float]:
    one_body, repulsion = terms.one_body_by_spin[0], terms.repulsion[0]
    between = np.zeros_like(one_body[0]) if terms.density_density is None else terms.density_density[0]
    if not np.isfinite(one_body.sum() + repulsion.sum() + between.sum()):
        return np.full(count, np.nan), np.full((count, dimension(chain)), np.nan), np.inf
    diagonal, offset = _diagonal(chain, one_body, repulsion, between)
    unit = abs(one_body * (1 - np.eye(chain.orbitals))).max() or diagonal.max() or 1.0
    up, down = (_hopping(chain, spin, one_body[spin] / unit) for spin in (0, 1))
    diagonal /= unit

    def multiply(rows: np.ndarray) -> np.ndarray:
        checkpoint()
        states = rows.reshape(-1, *diagonal.shape)
        images = diagonal * states
        if isinstance(up, np.ndarray) and isinstance(down, np.ndarray):
            images += up @ states + states @ down
        else:
            for state, image in zip(states, images, strict=True):
                image += up @ state
                image += (down @ state.T).T
        return images.reshape(rows.shape)

    values, vectors, residuals = lowest_eigenpairs(multiply, diagonal.ravel(), count, admixture=admixture)
    gaps = values[1:] - values[0] + 1e-100 if len(values) > 1 else [np.inf]
    error = residuals[0] / gaps[-1] + ROUNDING * (diagonal.max() + abs(values[0])) / gaps[0]
    return offset + unit * values[:count], vectors, min(error, 1.0) if np.isfinite(residuals).all() else np.inf


def _diagonal(
    chain: Chain, one_body: np.ndarray, repulsion: np.ndarray, between: np.ndarray
) -> tuple[np.ndarray, float]:
    """The energies of the configurations above the lowest of them, and that lowest one."""
    ups, downs = (occupations(chain, spin) for spin in (0, 1))
    levels = one_body.diagonal(0, 1, 2)
    means = levels.mean(axis=1)  # taken out first, so that a large constant potential costs no digits
    diagonal = (ups * repulsion) @ downs.T + (ups @ (levels[0] - means[0]))[:, None] + downs @ (levels[1] - means[1])
    diagonal += ups @ between @ downs.T + ((ups @ between * ups).sum(1)[:, None] + (downs @ between * downs).sum(1)) / 2
    return diagonal - diagonal.min(), diagonal.min() + means @ chain.particles


def occupations(chain: Chain, spin: int) -> np.ndarray:
    """(configuration, orbital): whether an electron of this spin is there."""
    codes = _configurations(chain.orbitals, chain.particles[spin])
    return codes[:, None] >> np.argsort(chain.order(spin)) & 1


@cache
def _configurations(size: int, count: int) -> np.ndarray:
    """Bit k is the k-th mode of this spin along the chain."""
    return np.sort([sum(1 << k for k in chosen) for chosen in combinations(range(size), count)])


def _hopping(chain: Chain, spin: int, one_body: np.ndarray) -> Any:
    """The hopping of one spin among its configurations, as a dense or a sparse matrix."""
    from scipy.sparse import csr_array

    order, codes = chain.order(spin), _configurations(chain.orbitals, chain.particles[spin])
    hops = np.triu(one_body[np.ix_(order, order)], k=1)
    sources, targets = hops.nonzero()
    bits = codes[:, None] >> np.arange(len(order)) & 1
    column, hop = np.nonzero(bits[:, sources] > bits[:, targets])
    source, target, passed = sources[hop], targets[hop], bits.cumsum(axis=1)
    row = np.searchsorted(codes, codes[column] + (1 << target) - (1 << source))
    signs = 1 - 2 * ((passed[column, target] - passed[column, source]) % 2)
    forward = csr_array((signs * hops[source, target], (row, column)), shape=(len(codes), len(codes)))
    matrix = forward + forward.T
    return matrix.toarray() if len(codes) <= 32 or matrix.nnz > _LEAST_DENSE_FILL * len(codes) ** 2 else matrix

"""The Hubbard model on all configurations. It is built without the DMRG engine, and so can check it.

A state is a matrix, with a row for each configuration of the up electrons and a column for each of the down ones.
"""

from functools import cached_property
from itertools import chain, combinations
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mps.devices.interrupt import checkpoint
from mps.measurements.correlations import Correlations, von_neumann

_ELEMENTS_IN_CACHE = 2**16


class Configurations:
    """All the ways to put `count` electrons of one spin on the sites, in lexicographic order."""

    def __init__(self, sites: int, count: int) -> None:
        fewer, size = min(count, sites - count), comb(sites, count)
        chosen = np.fromiter(chain.from_iterable(combinations(range(sites), fewer)), np.int16, size * fewer)
        marked = np.zeros((sites, size), bool)
        marked[chosen.reshape(size, fewer).T, np.arange(size)] = True
        self.size, self.filled = size, marked if fewer == count else ~marked
        """(site, configuration)"""
        self._parities = np.logical_xor.accumulate(self.filled)

    def hop(self, i: int, j: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and signs of c†_i c_j for i < j. The hop keeps the configurations in their order."""
        rows = np.flatnonzero(self.filled[i] & ~self.filled[j])
        columns = np.flatnonzero(self.filled[j] & ~self.filled[i])
        return rows, columns, np.where(self._parities[i, columns] ^ self._parities[j - 1, columns], -1.0, 1.0)

    def kinetic_energy(self, one_body: np.ndarray) -> sparse.csr_array:
        """The operator of the elements off the diagonal."""
        bonds = np.argwhere(np.triu(one_body, 1))
        if not len(bonds):
            return sparse.csr_array((self.size, self.size))
        rows, columns, signs = zip(*(self.hop(i, j) for i, j in bonds), strict=True)
        values = np.concatenate([one_body[i, j] * each for (i, j), each in zip(bonds, signs, strict=True)])
        half = sparse.csr_array((values, (np.concatenate(rows), np.concatenate(columns))), (self.size, self.size))
        return half + half.T

    def split(self, cut: int) -> list[np.ndarray]:
        """For each number of electrons on the first `cut` sites, the configurations as (left part, right part)."""
        counts = self.filled[:cut].sum(axis=0)
        return [np.flatnonzero(counts == count).reshape(comb(cut, count), -1) for count in np.unique(counts).tolist()]


class Hamiltonian:
    """H minus `offset`, so that the lowest element of its `diagonal` is 0."""

    def __init__(self, one_body: np.ndarray, repulsion: np.ndarray, particles: tuple[int, int]) -> None:
        """`one_body` is one matrix for both spins, or one for each."""
        sites = len(repulsion)
        for_up, for_down = np.broadcast_to(one_body, (2, sites, sites))
        self.up, self.down = (Configurations(sites, count) for count in particles)
        self._hop_up, self._hop_down = self.up.kinetic_energy(for_up), self.down.kinetic_energy(for_down)
        self.diagonal = (self.up.filled.T * repulsion) @ self.down.filled
        self.diagonal += (for_up.diagonal() @ self.up.filled)[:, None]
        self.diagonal += for_down.diagonal() @ self.down.filled
        self.offset = float(self.diagonal.min())
        self.diagonal -= self.offset

    @cached_property
    def width(self) -> float:
        """A bound on the size of any eigenvalue."""
        return float(self.diagonal.max() + sum(abs(hop).sum(axis=1).max() for hop in (self._hop_up, self._hop_down)))

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        """Each spin hops within strips of the state that fit the cache."""
        checkpoint()
        state = vector.reshape(self.diagonal.shape)
        image = np.empty_like(state)
        for rows in _strips(self.up.size, self.down.size):
            np.multiply(self.diagonal[rows], state[rows], out=image[rows])
            image[rows] += (self._hop_down @ state[rows].T).T
        for columns in _strips(self.down.size, self.up.size):
            image[:, columns] += self._hop_up @ state[:, columns]
        return image.ravel()

    def multiply_rows(self, rows: np.ndarray) -> np.ndarray:
        return np.array([self.multiply(row) for row in rows])

    def dense(self) -> np.ndarray:
        matrix = np.kron(self._hop_up.toarray(), np.eye(self.down.size))
        return matrix + np.kron(np.eye(self.up.size), self._hop_down.toarray()) + np.diag(self.diagonal.ravel())

    def state(self, vector: np.ndarray) -> "State":
        return State(self.up, self.down, vector.reshape(self.diagonal.shape))


class State(NamedTuple):
    up: Configurations
    down: Configurations
    amplitudes: np.ndarray

    def profiles(self) -> np.ndarray:
        """The occupations and the double occupations, as (2, site)."""
        up, down, weights = self.up.filled, self.down.filled, self.amplitudes**2
        return np.array([up @ weights.sum(axis=1) + down @ weights.sum(axis=0), ((up @ weights) * down).sum(axis=1)])

    def correlations(self) -> Correlations:
        up, down, weights = self.up.filled, self.down.filled, self.amplitudes**2
        up_up, down_down = (up * weights.sum(axis=1)) @ up.T, (down * weights.sum(axis=0)) @ down.T
        return Correlations.of(up_up, up @ weights @ down.T, down_down)

    def one_body_density(self) -> np.ndarray:
        """Summed over the spins."""
        density = np.diag(self.profiles()[0])
        for spin, amplitudes in ((self.up, self.amplitudes), (self.down, self.amplitudes.T.copy())):
            for i, j in combinations(range(len(density)), 2):
                checkpoint()
                rows, columns, signs = spin.hop(i, j)
                density[i, j] += signs @ np.vecdot(amplitudes[rows], amplitudes[columns])
        return density + np.triu(density, 1).T

    def entropy(self, cut: int) -> float:
        """Between the first `cut` sites and the rest."""
        weights, down_parts = [], self.down.split(cut)
        for ups in self.up.split(cut):
            for downs in down_parts:
                checkpoint()
                block = self.amplitudes[ups[:, None, :, None], downs[None, :, None, :]]
                weights.append(np.linalg.svdvals(block.reshape(len(ups) * len(downs), -1)) ** 2)
        return float(von_neumann(np.concatenate(weights)))


def _strips(size: int, length: int) -> list[slice]:
    """Groups of `size` lines of this `length`."""
    step = max(32, _ELEMENTS_IN_CACHE // length)
    return [slice(start, start + step) for start in range(0, size, step)]

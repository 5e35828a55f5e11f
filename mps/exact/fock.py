"""The Hamiltonian and its states on all configurations of the electrons.

A state is a matrix, with a row for each configuration of the up electrons and a column for each of the down ones.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import chain, combinations
from math import comb
from typing import Any, NamedTuple, Self

import numpy as np

from ..devices.interrupt import checkpoint
from ..tensors.terms import Terms

_ELEMENTS_IN_CACHE = 2**16
_LARGEST_ALWAYS_DENSE, _LEAST_DENSE_FILL = 32, 0.08
"""A matrix with fewer rows, or a greater share of entries, is multiplied faster as a dense one."""


class Hop(NamedTuple):
    """The entries of c†_i c_j among the configurations of one spin."""

    rows: np.ndarray
    columns: np.ndarray
    signs: np.ndarray


class Configurations:
    """All the ways to put `count` electrons of one spin in the orbitals.

    They come as words do in a dictionary: those with an electron in the first orbital of the `order` come first.
    """

    def __init__(self, order: Sequence[int], count: int) -> None:
        n, self._order = len(order), np.array(order)
        self.size, fewer = comb(n, count), min(count, n - count)
        chosen = np.fromiter(chain.from_iterable(combinations(order, fewer)), np.int16, self.size * fewer)
        marked = np.zeros((n, self.size), bool)
        marked[chosen.reshape(self.size, fewer).T, np.arange(self.size)] = True
        self.filled = marked if fewer == count else ~marked[:, ::-1]
        """(orbital, configuration)"""
        self._places = np.argsort(order)
        self._parities = np.logical_xor.accumulate(self.filled[self._order])[self._places]

    def hop(self, i: int, j: int) -> Hop:
        if i == j:
            rows = np.flatnonzero(self.filled[i])
            return Hop(rows, rows, np.ones(len(rows)))
        return self._hops(np.array([i]), np.array([j]))[1]

    def _hops(self, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, Hop]:
        """For several pairs of orbitals, and the pair of each entry. A hop keeps the configurations in their order."""
        pair, rows = np.divmod(np.flatnonzero(self.filled[i] > self.filled[j]), self.size)
        entries = np.flatnonzero(self.filled[j] > self.filled[i])
        counts_itself = self._places[j] > self._places[i]
        is_odd = (self._parities[i] ^ self._parities[j] ^ counts_itself[:, None]).take(entries)
        return pair, Hop(rows, entries % self.size, np.where(is_odd, -1.0, 1.0))

    def kinetic_energy(self, one_body: np.ndarray) -> Any:
        """The operator of the elements off the diagonal, as a dense or a sparse matrix."""
        first, second = np.triu(one_body, 1).nonzero()
        parts = []
        for bonds in _strips(max(1, len(first)), self.size):
            pair, hop = self._hops(first[bonds], second[bonds])
            parts.append((hop.rows, hop.columns, hop.signs * one_body[first[bonds], second[bonds]][pair]))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        del parts
        if self.size <= _LARGEST_ALWAYS_DENSE or 2 * len(values) > _LEAST_DENSE_FILL * self.size**2:
            half = np.zeros((self.size, self.size))
            half[rows, columns] = values
        else:
            from scipy.sparse import csr_array

            half = csr_array((values, (rows, columns)), shape=(self.size, self.size))
        return half + half.T

    def split(self, cut: int) -> list[np.ndarray]:
        """For each number of electrons in the first `cut` orbitals, the configurations as (left part, right part)."""
        counts = self.filled[self._order[:cut]].sum(axis=0)
        return [np.flatnonzero(counts == count).reshape(comb(cut, count), -1) for count in np.unique(counts).tolist()]


class FockSpace(NamedTuple):
    up: Configurations
    down: Configurations

    @classmethod
    def of(cls, particles: tuple[int, int], up_order: Sequence[int], down_order: Sequence[int]) -> Self:
        up = Configurations(up_order, particles[0])
        are_alike = particles[0] == particles[1] and up_order == down_order
        return cls(up, up if are_alike else Configurations(down_order, particles[1]))

    @property
    def shape(self) -> tuple[int, int]:
        return self.up.size, self.down.size


class FockMatrix:
    """The M of H = `offset` + `unit`·M, for `terms` of one member. Its largest hop is 1, and its lowest diagonal 0."""

    def __init__(self, terms: Terms, space: FockSpace) -> None:
        self.diagonal, self.offset = _diagonal(terms, space)
        self.unit = float(terms.largest_hop[0] or self.diagonal.max() or 1)
        self.diagonal /= self.unit
        for_up, for_down = terms.one_body_by_spin[0]
        self._up = self._down = space.up.kinetic_energy(for_up / self.unit)
        if space.down is not space.up or not terms.is_spin_symmetric:
            self._down = space.down.kinetic_energy(for_down / self.unit)

    @property
    def size(self) -> int:
        return self.diagonal.size

    @cached_property
    def width(self) -> float:
        """A bound on the size of any eigenvalue, and at least 1."""
        return float(1 + self.diagonal.max() + sum(abs(hops).sum(axis=1).max() for hops in (self._up, self._down)))

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        """One vector, or each row of a matrix."""
        checkpoint()
        states = vectors.reshape(-1, *self.diagonal.shape)
        images = np.empty_like(states)
        for state, image in zip(states, images, strict=True):
            for rows in self._row_strips:
                np.multiply(self.diagonal[rows], state[rows], out=image[rows])
                image[rows] += (self._down @ state[rows].T).T
            for columns in self._column_strips:
                image[:, columns] += self._up @ state[:, columns]
        return images.reshape(vectors.shape)

    def dense(self) -> np.ndarray:
        up, down = (hops if isinstance(hops, np.ndarray) else hops.toarray() for hops in (self._up, self._down))
        return np.kron(up, np.eye(len(down))) + np.kron(np.eye(len(up)), down) + np.diag(self.diagonal.ravel())

    @cached_property
    def _row_strips(self) -> list[slice]:
        return _strips(*self.diagonal.shape)

    @cached_property
    def _column_strips(self) -> list[slice]:
        return _strips(*self.diagonal.shape[::-1])


def _diagonal(terms: Terms, space: FockSpace) -> tuple[np.ndarray, float]:
    """The energies of the configurations above the lowest of them, and that lowest one."""
    up, down, repulsion = space.up.filled, space.down.filled, terms.repulsion[0]
    between = None if terms.density_density is None else terms.density_density[0]
    diagonal = (up.T * repulsion if between is None else up.T @ (np.diag(repulsion) + between)) @ down
    offset = 0.0
    for filled, levels, lines in zip((up, down), terms.levels[0], (diagonal.T, diagonal), strict=True):
        offset += levels.mean() * filled[:, 0].sum()  # taken out first, so that a large constant costs no digits
        lines += (levels - levels.mean()) @ filled
        if between is not None:
            lines += np.einsum("ic,ic->c", between @ filled, filled) / 2
    lowest = diagonal.min()
    diagonal -= lowest
    return diagonal, float(offset + lowest)


def _strips(lines: int, length: int) -> list[slice]:
    """Groups of these `lines` that fit the cache."""
    step = max(32, _ELEMENTS_IN_CACHE // length)
    return [slice(start, start + step) for start in range(0, lines, step)]


class FockState:
    def __init__(self, space: FockSpace, vector: np.ndarray) -> None:
        self._up, self._down = space
        self._amplitudes = vector.reshape(space.shape)

    def profiles(self) -> np.ndarray:
        """The occupations and the double occupations, as (2, orbital)."""
        up, down, weights = self._up.filled, self._down.filled, self._amplitudes**2
        occupations = up @ weights.sum(axis=1) + down @ weights.sum(axis=0)
        return np.array([occupations, ((up @ weights) * down).sum(axis=1)])

    def number_correlations(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """⟨n_i↑ n_j↑⟩, ⟨n_i↑ n_j↓⟩ and ⟨n_i↓ n_j↓⟩."""
        up, down, weights = self._up.filled, self._down.filled, self._amplitudes**2
        return (up * weights.sum(axis=1)) @ up.T, up @ weights @ down.T, (down * weights.sum(axis=0)) @ down.T

    def one_body_density(self) -> np.ndarray:
        """Summed over the spins."""
        density = np.diag(self.profiles()[0])
        for spin, amplitudes in ((self._up, self._amplitudes), (self._down, self._amplitudes.T.copy())):
            for i, j in combinations(range(len(density)), 2):
                density[i, j] += _between(amplitudes, spin.hop(i, j), amplitudes)
        return density + np.triu(density, 1).T

    def singlet_pair_correlations(self, bonds: Sequence[Sequence[int]]) -> np.ndarray:
        """⟨Δ†_a Δ_b⟩ with Δ = (c_i↑ c_j↓ + c_j↑ c_i↓)/√2 for each of the `bonds` (i, j)."""
        summands = [pair for i, j in bonds for pair in ((i, j), (j, i))]
        return self._pair_overlaps(summands).reshape(len(bonds), 2, len(bonds), 2).sum(axis=(1, 3)) / 2

    def onsite_pair_correlations(self) -> np.ndarray:
        return self._pair_overlaps([(i, i) for i in range(len(self._up.filled))])

    def _pair_overlaps(self, pairs: Sequence[tuple[int, int]]) -> np.ndarray:
        """⟨P†_a P_b⟩ with P = c_i↑ c_j↓ for each of the `pairs` (i, j). That is a hop of each spin."""
        with_up_in = defaultdict(list)
        for place, (up, down) in enumerate(pairs):
            with_up_in[up].append((place, down))
        overlaps = np.zeros((len(pairs), len(pairs)))
        for i, k in ((i, k) for i in with_up_in for k in with_up_in if i <= k):
            rows, columns, signs = self._up.hop(i, k)
            bra = np.multiply(self._amplitudes[rows].T, signs, order="C")
            ket = self._amplitudes[columns].T.copy()
            for a, first_down in with_up_in[i]:
                for b, second_down in with_up_in[k]:
                    overlaps[a, b] = overlaps[b, a] = _between(bra, self._down.hop(first_down, second_down), ket)
        return overlaps

    def schmidt_weights(self, cut: int) -> np.ndarray:
        """Between the first `cut` orbitals and the rest."""
        weights, down_parts = [], self._down.split(cut)
        for ups in self._up.split(cut):
            for downs in down_parts:
                checkpoint()
                block = self._amplitudes[ups[:, None, :, None], downs[None, :, None, :]]
                weights.append(np.linalg.svdvals(block.reshape(len(ups) * len(downs), -1)) ** 2)
        return np.concatenate(weights)


def _between(bra: np.ndarray, hop: Hop, ket: np.ndarray) -> float:
    """The matrix element of a hop of the spin whose configurations are the rows."""
    checkpoint()
    return float(hop.signs @ np.vecdot(bra[hop.rows], ket[hop.columns]))

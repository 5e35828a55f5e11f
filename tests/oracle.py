"""Exact states of small lattices, straight from the operators. It shares no code with the product.

Each spin has matrices c_i from its N electrons to N - 1. A state is a matrix, with the up electrons on its rows.
"""

from functools import cache, cached_property
from itertools import combinations

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh

LARGEST_DENSE = 500


@cache
def configurations(sites, count):
    return list(combinations(range(sites), count)) if count >= 0 else []


@cache
def numbers(sites, count):
    """(configuration, site)"""
    return np.array([[site in filled for site in range(sites)] for filled in configurations(sites, count)], float)


@cache
def annihilators(sites, count):
    fewer = {filled: row for row, filled in enumerate(configurations(sites, count - 1))}
    matrices = [sparse.lil_array((len(fewer), len(configurations(sites, count)))) for _ in range(sites)]
    for column, filled in enumerate(configurations(sites, count)):
        for place, site in enumerate(filled):
            matrices[site][fewer[filled[:place] + filled[place + 1 :]], column] = (-1) ** place
    return [matrix.tocsr() for matrix in matrices]


def matrix_of(one_body, repulsion, particles, density_density=None):
    """H = Σ h_ij c†_iσ c_jσ + Σ U_i n_i↑ n_i↓ + Σ_{i<j} V_ij n_i n_j. `one_body` is for both spins, or one for each."""
    sites, free = len(repulsion), []
    for h, count in zip(np.broadcast_to(one_body, (2, sites, sites)), particles, strict=True):
        stacked = sparse.vstack(annihilators(sites, count))
        free.append(stacked.T @ sparse.kron(h, sparse.eye_array(stacked.shape[0] // sites), "csr") @ stacked)
    up, down = numbers(sites, particles[0])[:, None], numbers(sites, particles[1])
    interaction = (up * down) @ np.asarray(repulsion, float)
    if density_density is not None:
        interaction += np.vecdot((up + down) @ np.triu(density_density, 1), up + down)
    return sparse.csr_array(sparse.kronsum(free[1], free[0]) + sparse.diags_array(interaction.ravel()))


def diagonalise(one_body, repulsion, particles, density_density=None, count=1, dense=False):
    """The ground state, with the `count` lowest `levels`. Ask for `dense` where levels are degenerate or very close."""
    matrix = matrix_of(one_body, repulsion, particles, density_density)
    size = matrix.shape[0]
    if dense or size <= LARGEST_DENSE:
        levels, vectors = linalg.eigh(matrix.toarray(), subset_by_index=(0, min(count, size) - 1))
    else:
        start = np.random.default_rng(0).normal(size=size)
        levels, vectors = eigsh(matrix, count, which="SA", v0=start, ncv=2 * count + 30, tol=1e-14)
    return Exact(len(repulsion), particles, vectors[:, levels.argmin()], np.sort(levels))


class Exact:
    """A state, with the names of the result fields. `double_occupation` has a value for each site."""

    def __init__(self, sites, particles, vector, levels):
        self.levels, self.energy, self.vector = levels, levels[0], vector
        self._up, self._down = (numbers(sites, count) for count in particles)
        self._c_up, self._c_down = (annihilators(sites, count) for count in particles)
        self._state = vector.reshape(len(self._up), len(self._down))

    @cached_property
    def _charges_and_spins(self):
        up, down = self._up[:, None], self._down
        return [values.reshape(self._state.size, -1) for values in (up + down, (up - down) / 2)]

    def _mean(self, values):
        return self._state.ravel() ** 2 @ values

    def _products(self, values):
        return (values.T * self._state.ravel() ** 2) @ values

    @property
    def occupations(self):
        return self._mean(self._charges_and_spins[0])

    @property
    def double_occupation(self):
        return self._mean(self._charges_and_spins[0] == 2)

    @property
    def magnetisations(self):
        return self._mean(self._charges_and_spins[1])

    @property
    def charge_correlations(self):
        return self._products(self._charges_and_spins[0])

    @property
    def spin_correlations(self):
        return self._products(self._charges_and_spins[1])

    @property
    def one_body_density(self):
        """Summed over the spins."""
        return _overlaps(c @ self._state for c in self._c_up) + _overlaps(c @ self._state.T for c in self._c_down)

    @property
    def onsite_pair_correlations(self):
        return _overlaps(self._without_pair(i, i) for i in range(len(self._c_up)))

    def pair_correlations(self, bonds):
        """Δ = (c_i↑ c_j↓ - c_i↓ c_j↑)/√2, where the second term is +c_j↑ c_i↓."""
        return _overlaps(self._without_pair(i, j) + self._without_pair(j, i) for i, j in bonds) / 2

    def _without_pair(self, up, down):
        return self._c_up[up] @ self._state @ self._c_down[down].T

    def entropy(self, cut):
        """Between the first `cut` sites and the rest."""
        labels = []
        for part in (slice(cut), slice(cut, None)):
            up, down = (np.unique(n[:, part], axis=0, return_inverse=True)[1] for n in (self._up, self._down))
            labels.append((up[:, None] * (down.max() + 1) + down).ravel())
        weights = linalg.svdvals(sparse.coo_array((self._state.ravel(), labels)).toarray()) ** 2
        return -sum(weight * np.log(weight) for weight in weights if weight > 0)


def _overlaps(states):
    rows = np.array([state.ravel() for state in states])
    return rows @ rows.T

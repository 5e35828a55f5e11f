"""The permutations of sites that leave one-body matrices unchanged, found from the matrices themselves.

A symmetry may also change the signs of orbitals, as a translation does on an antiperiodic ring. So each site stands
for two vertices of a graph, +c_i and -c_i, and the symmetries are the automorphisms of that graph.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .automorphisms import Graph, Search, orbits


class Symmetry(NamedTuple):
    """h[images[i], images[j]] = signs[i] signs[j] h[i, j], with the other spin's h if it `exchanges_spins`."""

    images: np.ndarray
    signs: np.ndarray
    exchanges_spins: bool


class Group(NamedTuple):
    sites: int
    generators: list[Symmetry]

    def site_orbits(self) -> np.ndarray:
        """For each site, the first site that is equivalent to it."""
        return orbits(self.sites, [generator.images for generator in self.generators])

    def cluster_orbits(self, clusters: np.ndarray) -> np.ndarray:
        """For each row of sites, the first row that is equivalent to it. The order within a row does not matter.

        The rows must be distinct, and hold the image of each, as all the bonds or all the plaquettes do.
        """
        rows = np.sort(clusters, axis=1)
        order, maps = np.lexsort(rows.T), []
        for generator in self.generators:
            images = np.sort(generator.images[rows], axis=1)
            image_order = np.lexsort(images.T)
            if not np.array_equal(images[image_order], rows[order]):
                raise ValueError("a symmetry takes one of the clusters to a cluster that is not among them")
            maps.append(order[np.argsort(image_order)])
        return orbits(len(rows), maps)

    def site_mean(self, values: np.ndarray) -> np.ndarray:
        """The mean over the group of a value for each site, along the last axis."""
        return np.apply_along_axis(_mean, -1, values, self.site_orbits())

    def pair_mean(self, matrix: np.ndarray) -> np.ndarray:
        """The mean over the group of a matrix like ⟨n_i n_j⟩, which the signs of the orbitals leave alone."""
        return _pair_mean(matrix, [generator.images for generator in self.generators])

    def one_body_mean(self, matrix: np.ndarray) -> np.ndarray:
        """The mean over the group of a matrix like ⟨c†_i c_j⟩, which changes sign with either orbital."""
        n, maps = self.sites, []
        for images, signs, _ in self.generators:
            maps.append(np.concatenate([images + n * (signs < 0), images + n * (signs > 0)]))
        return _pair_mean(np.kron([[1, -1], [-1, 1]], matrix), maps)[:n, :n]


def symmetry_group(
    one_body: np.ndarray, tolerance: float = 1e-14, exchange_spins: bool = False, interaction: np.ndarray | None = None
) -> Group:
    """The symmetries of one matrix, or of one for each spin, as (2, n, n).

    Elements count as equal if they differ by `tolerance` times the largest, or less. With `exchange_spins`, a
    symmetry may turn each of the two matrices into the other, as a translation by one site does in a Néel state.
    The symmetries also keep the `interaction`, a symmetric (n, n) matrix with U_i on its diagonal and V_ij off it.
    """
    n = one_body.shape[-1]
    matrices = one_body.reshape(-1, n, n)
    threshold = tolerance * abs(matrices).max()
    on_site = _classes(matrices.diagonal(axis1=1, axis2=2), threshold)
    pair_kinds = np.zeros((n, n), int)
    if interaction is not None:
        strengths = _classes(interaction, tolerance * abs(interaction).max())
        on_site = _classes(on_site * (strengths.max() + 1) + strengths.diagonal(), 0)
        pair_kinds = np.where(interaction != 0, 1 + strengths, 0) * (1 - np.eye(n, dtype=int))
    if len(matrices) == 1 and on_site.max() == n - 1:  # no two sites are alike, as with disorder
        return Group(n, [])

    vertices = np.arange(2 * len(matrices) * n).reshape(len(matrices), 2, n)
    spin, sign, site = np.indices(vertices.shape).reshape(3, -1)
    search = Search(_graph(matrices, vertices, threshold, pair_kinds), 2 * on_site[spin, site] + spin)
    found = search.generators()
    if exchange_spins and len(matrices) == 2:
        exchange = search.isomorphism_onto(2 * on_site[spin, site] + 1 - spin)
        found += [] if exchange is None else [exchange]
    generators = [Symmetry(site[images[:n]], 1.0 - 2 * sign[images[:n]], bool(spin[images[0]])) for images in found]
    return Group(n, [each for each in generators if each.exchanges_spins or (each.images != np.arange(n)).any()])


def _graph(matrices: np.ndarray, vertices: np.ndarray, threshold: float, pair_kinds: np.ndarray) -> Graph:
    """A hop joins the vertices between which it is negative. Other edges keep the vertices of a site together."""
    spin, i, j = np.nonzero((abs(matrices) > threshold) & ~np.eye(matrices.shape[1], dtype=bool))
    hops = matrices[spin, i, j]
    flips, kinds = (hops > 0).astype(int), 2 + _classes(abs(hops), threshold)
    edges = [(vertices[spin, sign, i], vertices[spin, sign ^ flips, j], kinds) for sign in (0, 1)]
    edges.append((vertices, vertices[:, ::-1], np.zeros_like(vertices)))
    edges.append((vertices, vertices[::-1], np.ones_like(vertices)))
    i, j = np.nonzero(pair_kinds)
    for layer, sign, other in np.ndindex(len(matrices), 2, 2):
        edges.append((vertices[layer, sign, i], vertices[layer, other, j], kinds.max(initial=1) + pair_kinds[i, j]))
    return Graph(*(np.concatenate(column, axis=None) for column in zip(*edges, strict=True)))


def _classes(values: np.ndarray, threshold: float) -> np.ndarray:
    """Whole numbers that are equal where the values nearly are."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.cumsum(np.diff(distinct, prepend=distinct[:1]) > threshold)[places].reshape(values.shape)


def _mean(values: np.ndarray, orbit_of: np.ndarray) -> np.ndarray:
    return np.bincount(orbit_of, values)[orbit_of] / np.bincount(orbit_of)[orbit_of]


def _pair_mean(matrix: np.ndarray, maps: Sequence[np.ndarray]) -> np.ndarray:
    pair_maps = [(images[:, None] * len(matrix) + images).ravel() for images in maps]
    return _mean(matrix.ravel(), orbits(matrix.size, pair_maps)).reshape(matrix.shape)

"""The permutations of sites that leave a Hamiltonian unchanged, found from its matrices.

A symmetry may also change the signs of orbitals, as a translation does on an antiperiodic ring. So each site stands
for two vertices of a graph, +c_i and -c_i, and the symmetries are the automorphisms of that graph.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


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
        return _orbits(self.sites, [generator.images for generator in self.generators])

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
        return _orbits(len(rows), maps)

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
        with_both_signs = np.kron([[1, -1], [-1, 1]], matrix)
        return _pair_mean(with_both_signs, maps)[:n, :n]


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
    pair_kinds = None
    if interaction is not None:
        strengths = _classes(interaction, tolerance * abs(interaction).max())
        on_site = _classes(on_site * (strengths.max() + 1) + strengths.diagonal(), 0)
        pair_kinds = np.where(interaction != 0, 1 + strengths, 0)
        np.fill_diagonal(pair_kinds, 0)
    if len(matrices) == 1 and on_site.max() == n - 1:  # no two sites are alike, as with disorder
        return Group(n, [])

    vertices = np.arange(2 * len(matrices) * n).reshape(len(matrices), 2, n)
    spin, sign, site = np.indices(vertices.shape).reshape(3, -1)
    graph = _graph(matrices, vertices, threshold, pair_kinds)
    search = _AutomorphismSearch(graph, colours=2 * on_site[spin, site] + spin)
    found = search.generators()
    if exchange_spins and len(matrices) == 2:
        exchange = search.isomorphism_onto(2 * on_site[spin, site] + 1 - spin)
        if exchange is not None:
            found.append(exchange)

    generators = []
    for permutation in found:
        images = permutation[:n]  # of the vertices +c_i of the first spin
        symmetry = Symmetry(site[images], 1.0 - 2 * sign[images], exchanges_spins=bool(spin[images[0]]))
        if symmetry.exchanges_spins or (symmetry.images != np.arange(n)).any():
            generators.append(symmetry)
    return Group(n, generators)


def _graph(matrices: np.ndarray, vertices: np.ndarray, threshold: float, pair_kinds: np.ndarray | None) -> "_Graph":
    """A hop joins the vertices between which it is negative, and an interaction joins both signs of its two sites.

    Other edges keep the vertices of a site together. `vertices` has their numbers as (spin, sign, site).
    """
    is_hop = (abs(matrices) > threshold) & ~np.eye(matrices.shape[1], dtype=bool)
    spin, i, j = np.nonzero(is_hop)
    hops = matrices[spin, i, j]
    flips = (hops > 0).astype(int)
    hop_kinds = 2 + _classes(abs(hops), threshold)
    edges = [(vertices[spin, sign, i], vertices[spin, sign ^ flips, j], hop_kinds) for sign in (0, 1)]
    edges.append((vertices, vertices[:, ::-1], np.zeros_like(vertices)))
    edges.append((vertices, vertices[::-1], np.ones_like(vertices)))
    if pair_kinds is not None:
        i, j = np.nonzero(pair_kinds)
        kinds = hop_kinds.max(initial=1) + pair_kinds[i, j]
        for of_spin in vertices:
            edges += [(starts[i], ends[j], kinds) for starts, ends in product(of_spin, repeat=2)]
    return _Graph(*(np.concatenate(column, axis=None) for column in zip(*edges, strict=True)))


def _classes(values: np.ndarray, threshold: float) -> np.ndarray:
    """Whole numbers that are equal where the values nearly are."""
    distinct, places = np.unique(values, return_inverse=True)
    starts_class = np.diff(distinct, prepend=distinct[:1]) > threshold
    return np.cumsum(starts_class)[places].reshape(values.shape)


def _mean(values: np.ndarray, orbit_of: np.ndarray) -> np.ndarray:
    return np.bincount(orbit_of, values)[orbit_of] / np.bincount(orbit_of)[orbit_of]


def _pair_mean(matrix: np.ndarray, maps: Sequence[np.ndarray]) -> np.ndarray:
    pair_maps = [(images[:, None] * len(matrix) + images).ravel() for images in maps]
    orbit_of = _orbits(matrix.size, pair_maps)
    return _mean(matrix.ravel(), orbit_of).reshape(matrix.shape)


class _Graph(NamedTuple):
    """Each edge, in both directions."""

    starts: np.ndarray
    ends: np.ndarray
    kinds: np.ndarray


class _AutomorphismSearch:
    """Singles out one vertex after another until all have different colours, and seeks the same steps elsewhere.

    This is the method of McKay and Piperno, J. Symb. Comput. 60, 94 (2014), without the canonical form. igraph has it
    too, but for edges without colours, and importing igraph loads all of Matplotlib's pyplot.
    """

    def __init__(self, graph: _Graph, colours: np.ndarray) -> None:
        self._graph, self._size = graph, len(colours)
        self._edge_weights = _scrambled(graph.kinds.astype(np.uint64)) | np.uint64(1)
        self._path = [self._refined(colours)]
        self._singled_out: list[int] = []
        while (vertex := _first_of_smallest_class(self._path[-1])) is not None:
            self._singled_out.append(vertex)
            self._path.append(self._with_own_colour(self._path[-1], vertex))

    def generators(self) -> list[np.ndarray]:
        """Permutations that generate the group. Those that fix the most vertices are found first."""
        found: list[np.ndarray] = []
        orbit_of = np.arange(self._size)
        for depth, vertex in reversed(list(enumerate(self._singled_out))):
            colours, tried = self._path[depth], [vertex]
            for image in np.flatnonzero(colours == colours[vertex]).tolist():
                if orbit_of[image] in orbit_of[tried]:
                    continue
                tried.append(image)
                images = self._completed(depth + 1, self._with_own_colour(colours, image))
                if images is not None:
                    found.append(images)
                    orbit_of = _orbits(self._size, found)
        return found

    def isomorphism_onto(self, colours: np.ndarray) -> np.ndarray | None:
        """A permutation that keeps the edges and turns the first colouring into this one, if there is any."""
        return self._completed(0, self._refined(colours))

    def _completed(self, depth: int, colours: np.ndarray) -> np.ndarray | None:
        """A permutation that turns the colouring at this depth of the path into `colours`, by depth-first search."""
        pending: list[tuple[int, np.ndarray, int | None]] = [(depth, colours, None)]
        while pending:
            depth, colours, image = pending.pop()
            if image is not None:
                colours = self._with_own_colour(colours, image)
            own_order = np.argsort(self._path[depth], kind="stable")
            order = np.argsort(colours, kind="stable")
            if not np.array_equal(self._path[depth][own_order], colours[order]):
                continue
            images = order[np.argsort(own_order)]
            if self._keeps_edges(images):
                return images
            if depth < len(self._singled_out):
                candidates = np.flatnonzero(colours == self._path[depth][self._singled_out[depth]])
                pending += [(depth + 1, colours, candidate) for candidate in candidates.tolist()]
        return None

    def _keeps_edges(self, images: np.ndarray) -> bool:
        starts, ends, kinds = self._graph
        before = (kinds * self._size + starts) * self._size + ends
        after = (kinds * self._size + images[starts]) * self._size + images[ends]
        return np.array_equal(np.sort(before), np.sort(after))

    def _with_own_colour(self, colours: np.ndarray, vertex: int) -> np.ndarray:
        colours = colours.copy()
        colours[vertex] = ~colours[vertex]
        return self._refined(colours)

    def _refined(self, colours: np.ndarray) -> np.ndarray:
        """Each vertex takes a hash of its colour and its neighbours', until that tells no more of them apart."""
        colours, classes = _scrambled(colours.astype(np.uint64)), 0
        while (count := np.count_nonzero(np.diff(np.sort(colours))) + 1) > classes:
            sums = colours.copy()
            np.add.at(sums, self._graph.starts, self._edge_weights * colours[self._graph.ends])
            colours, classes = _scrambled(sums), int(count)
        return colours


def _orbits(size: int, permutations: Sequence[np.ndarray]) -> np.ndarray:
    """For each of `size` items, the first that the permutations can take it to."""
    if not permutations or not size:
        return np.arange(size)
    starts = np.tile(np.arange(size), len(permutations))
    ends = np.concatenate(permutations)
    moves = coo_array((np.ones(len(ends)), (starts, ends)), (size, size))
    _, labels = connected_components(moves, directed=False)
    _, firsts = np.unique(labels, return_index=True)
    return firsts[labels]


def _first_of_smallest_class(colours: np.ndarray) -> int | None:
    """Among the vertices that share their colour."""
    _, firsts, counts = np.unique(colours, return_index=True, return_counts=True)
    shared = counts > 1
    return int(firsts[shared][counts[shared].argmin()]) if shared.any() else None


def _scrambled(values: np.ndarray) -> np.ndarray:
    """The mixing function of SplitMix64."""
    values = values + np.uint64(0x9E3779B97F4A7C15)
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))

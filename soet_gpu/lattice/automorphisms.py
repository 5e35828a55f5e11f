"""The automorphisms of a graph with coloured vertices and edges, by individualisation and refinement.

The method is that of McKay and Piperno, J. Symb. Comput. 60, 94 (2014), without the canonical form.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


class Graph(NamedTuple):
    """Each edge, in both directions."""

    starts: np.ndarray
    ends: np.ndarray
    kinds: np.ndarray


class Search:
    """Singles out one vertex after another until all have different colours, and seeks the same steps elsewhere."""

    def __init__(self, graph: Graph, colours: np.ndarray) -> None:
        self._graph, self._size = graph, len(colours)
        self._edge_weights = _scrambled(graph.kinds.astype(np.uint64)) | np.uint64(1)
        self._path, self._singled_out = [self._refined(colours)], list[int]()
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
                if (images := self._completed(depth + 1, self._with_own_colour(colours, image))) is not None:
                    found.append(images)
                    orbit_of = orbits(self._size, found)
        return found

    def isomorphism_onto(self, colours: np.ndarray) -> np.ndarray | None:
        """A permutation that keeps the edges and turns the first colouring into this one, if there is any."""
        return self._completed(0, self._refined(colours))

    def _completed(self, depth: int, colours: np.ndarray) -> np.ndarray | None:
        """A permutation that turns the colouring at this depth of the path into `colours`, by depth-first search."""
        pending: list[tuple[int, np.ndarray, int | None]] = [(depth, colours, None)]
        while pending:
            depth, colours, image = pending.pop()
            colours = colours if image is None else self._with_own_colour(colours, image)
            own_order, order = (np.argsort(each, kind="stable") for each in (self._path[depth], colours))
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


def orbits(size: int, permutations: Sequence[np.ndarray]) -> np.ndarray:
    """For each of `size` items, the first that the permutations can take it to."""
    if not permutations or not size:
        return np.arange(size)
    starts, ends = np.tile(np.arange(size), len(permutations)), np.concatenate(permutations)
    _, labels = connected_components(coo_array((np.ones(len(ends)), (starts, ends)), (size, size)), directed=False)
    return np.unique(labels, return_index=True)[1][labels]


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

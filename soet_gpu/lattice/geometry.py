"""Chains, rings, rectangles and lattices given by their hopping, at t = 1."""

from typing import NamedTuple

import numpy as np

from .numbers import Numbers

CLOSING_BOND = {"periodic": 1.0, "antiperiodic": -1.0, "open": 0.0}
_NEAREST_STEPS = (1, 0), (0, 1)


class Lattice(NamedTuple):
    """An L × `width` rectangle, with site = x · `width` + y, or L sites that the `matrix` joins."""

    L: int
    boundary: str
    width: int = 1
    boundary_across: str = "open"
    t2: float = 0.0
    matrix: Numbers | None = None

    @property
    def sites(self) -> int:
        return self.L * self.width

    @property
    def is_chain(self) -> bool:
        """Whether it is an open chain or a ring, with hops between nearest neighbours only."""
        return self.width == 1 and not self.t2 and self.matrix is None

    @property
    def has_second_hops(self) -> bool:
        return self.t2 != 0

    def hopping(self) -> np.ndarray:
        """Hops that join the same two sites add up, as the closing bond of a ring of two does to the direct one."""
        if self.matrix:
            return self.matrix.values
        second_steps = [(2, 0)] if self.width == 1 else [(1, 1), (1, -1)]
        amplitudes = dict.fromkeys(_NEAREST_STEPS, 1.0) | dict.fromkeys(second_steps, self.t2)
        matrix = np.zeros((self.sites, self.sites))
        for step, amplitude in amplitudes.items():
            starts, ends, signs = self._hops(step)
            matrix[starts, ends] -= amplitude * signs
            matrix[ends, starts] -= amplitude * signs
        return matrix

    def neighbours(self) -> np.ndarray:
        """The nearest neighbours as rows (i, j) with i < j, in ascending order, or all pairs that the `matrix` joins.

        A ring of two has one pair, even where an antiperiodic boundary makes its two hops cancel.
        """
        if self.matrix:
            pairs = np.argwhere(self.matrix.values)
            return pairs[pairs[:, 0] < pairs[:, 1]]
        hops = map(self._hops, _NEAREST_STEPS)
        pairs = np.concatenate([np.column_stack([starts, ends]) for starts, ends, _ in hops])
        return np.unique(np.sort(pairs, axis=1), axis=0)

    def adjacency(self) -> np.ndarray:
        """A symmetric matrix with 1 between `neighbours`, and 0 elsewhere."""
        i, j = self.neighbours().T
        matrix = np.zeros((self.sites, self.sites))
        matrix[i, j] = matrix[j, i] = 1.0
        return matrix

    def coordinates(self) -> np.ndarray:
        """x and y of each site, as (site, 2)."""
        return np.stack(np.divmod(np.arange(self.sites), self.width), axis=1)

    def separations(self) -> np.ndarray:
        """|Δx| and |Δy| between any two sites by the shortest way, as (site, site, 2)."""
        direct = abs(self.coordinates()[:, None] - self.coordinates())
        is_closed = np.array([self.boundary, self.boundary_across]) != "open"
        return np.where(is_closed, np.minimum(direct, [self.L, self.width] - direct), direct)

    def sublattice(self) -> np.ndarray:
        """±1 for each site, alternating along the bonds. Where odd loops forbid that, the weakest bonds give way."""
        if not self.matrix:
            return (-1.0) ** self.coordinates().sum(axis=1)
        from scipy.sparse.csgraph import connected_components, dijkstra, minimum_spanning_tree

        tree = minimum_spanning_tree(-abs(np.triu(self.matrix.values, 1)))
        _, part_of = connected_components(tree, directed=False)
        _, roots = np.unique(part_of, return_index=True)
        depths = dijkstra(abs(tree), directed=False, indices=roots, unweighted=True, min_only=True)
        return (-1.0) ** depths

    def why_not(self) -> str:
        """Why there is no such lattice, or nothing."""
        if self.width == 1 and self.boundary_across != "open":
            return (
                f"with width 1, a {self.boundary_across} boundary across would make each site its own neighbour; "
                "give --width 2 or more, or use --boundary for a ring"
            )
        if self.width == 1 and self.L == 2 and self.t2 and self.boundary != "open":
            return "on a ring of two sites, t2 would make each site its own second neighbour"
        return ""

    def _hops(self, step: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sites from which a step (Δx, Δy) leads to another site, those sites, and the boundaries' signs."""
        starts = np.arange(self.sites)
        x, x_factor = _wrapped(starts // self.width + step[0], self.L, self.boundary)
        y, y_factor = _wrapped(starts % self.width + step[1], self.width, self.boundary_across)
        ends, signs = x * self.width + y, x_factor * y_factor
        exists = (signs != 0) & (ends != starts)
        return starts[exists], ends[exists], signs[exists]


def closed_shell_boundary(N: int, sz: float = 0) -> str:
    """The ring on which the free up electrons fill their highest level."""
    return "periodic" if round(N / 2 + sz) % 2 else "antiperiodic"


def hopping(L: int, boundary: str) -> np.ndarray:
    """Of a chain or a ring."""
    return Lattice(L, boundary).hopping()


def _wrapped(coordinates: np.ndarray, size: int, boundary: str) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates brought back onto the lattice, and the factor that the boundary gives a hop to each."""
    crossings, inside = np.divmod(coordinates, size)
    return inside, CLOSING_BOND[boundary] ** abs(crossings)

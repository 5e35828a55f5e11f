"""The points that wait, in groups that can share a batch. Batches are cut from them as workers ask."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from itertools import accumulate
from typing import NamedTuple

from ..embedding.soet import needs_iteration
from ..errors import InputError
from ..impurity.hardness import keeps_all_sites
from ..point import Point
from .costs import Cost, cost, effort

_MEMORY_SHARE = 0.6
_LEAST_SIZE_CLASS = 6
"""Lattices of up to 64 sites share batches. Above that, sizes within a factor of two do."""
_STRETCH = 1.4
"""A batch may grow by this to take the last points of its group, which would else pay for a batch of their own."""


class Batch(NamedTuple):
    points: list[Point]
    places: list[int]
    """Of the points, among all that were asked for."""
    group: int
    solves: int
    seconds: float
    """As modelled for one core."""
    memory: float


class _Group:
    """Solves from the cheapest to the dearest, each with the places of the points that share it."""

    def __init__(self, sharing: dict[Point, list[int]]) -> None:
        self.solves = sorted(sharing, key=lambda point: (point.U / point.t, point.L, -abs(point.filling - 1)))
        self.sharing = sharing
        self.largest = max(reversed(self.solves), key=lambda point: point.L)
        self.cost: Cost = cost(self.largest)
        self.spent = list(accumulate((self.cost.seconds * effort(solve) for solve in self.solves), initial=0.0))


class Backlog:
    """The dearest points go first, so that a job ends on short batches."""

    def __init__(self, points: Sequence[Point], places: Iterable[int]) -> None:
        self._points, self._groups = points, list[_Group]()
        self._waiting: list[int] = []
        self.seconds = 0.0
        """Of all that waits."""
        self.add(places)

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def add(self, places: Iterable[int]) -> None:
        shapes: dict[Hashable, dict[Point, list[int]]] = defaultdict(dict)
        for place in places:
            solve = self._points[place].solve
            shapes[_shape(solve)].setdefault(solve, []).append(place)
        for sharing in shapes.values():
            self._waiting.append(len(self._groups))
            self._groups.append(_Group(sharing))
            self.seconds += self._groups[-1].spent[-1]
        self._waiting.sort(key=lambda index: -self._groups[index].cost.seconds)

    def require(self, memory: float) -> None:
        """Refuse if some point cannot fit in that many bytes."""
        for group in self._groups:
            if group.cost.memory > memory:
                raise InputError(
                    f"L = {group.largest.L}, N = {group.largest.N} needs about {group.cost.memory / 1e9:.3g} GB for "
                    f"one point, but {memory / 1e9:.3g} GB is free per worker; lower L, M or --max-bond, use fewer "
                    "workers, or raise the job's memory limit or ulimit"
                )

    def first_within(self, memory: float) -> int | None:
        """The next group whose points fit."""
        return next((index for index in self._waiting if self._groups[index].cost.memory <= memory), None)

    def seconds_per_solve(self, index: int) -> float:
        return self._groups[index].cost.seconds

    def cut(self, index: int, seconds: float, memory: float, most: int) -> Batch:
        """From one group, about `seconds` of work, in at most `memory` and `most` solves."""
        group = self._groups[index]
        left, spent = len(group.solves), group.spent
        most = min(most, max(1, int(_MEMORY_SHARE * memory / group.cost.memory)))
        first = (
            0
            if spent[left] <= _STRETCH * seconds
            else min(bisect_left(spent, spent[left] - seconds, hi=left), left - 1)
        )
        if left - first > most:  # in equal parts, so that no sliver remains
            first = left - (math.ceil(left / math.ceil(left / most)) if left < 4 * most else most)
        solves = group.solves[first:]
        del group.solves[first:]
        if not first:
            self._waiting.remove(index)
        places = [place for solve in solves for place in group.sharing[solve]]
        self.seconds -= (work := spent[left] - spent[first])
        return Batch(
            [self._points[i] for i in places], places, index, len(solves), work, group.cost.memory * len(solves)
        )


def _shape(point: Point) -> Hashable:
    """What the members of a batch must share. Lattices are padded, so their sizes need only be alike."""
    common = point.command, point.method, point.M, point.density, point.tol, point.max_bond, point.definition.digest
    is_plain = point.is_uniform and point.boundary != "open"
    if point.command == "hubbard":
        if point.method == "bethe":
            return *common, point.L
        return *common, point.lattice, point.particles, is_plain, point.states, point.measure, bool(point.spin_field)
    if point.command == "increments":
        return *common, point.lattice, point.order, point.reference
    size_class = max(_LEAST_SIZE_CLASS, (point.L - 1).bit_length())
    lattice = (point.L, point.N, point.boundary) if keeps_all_sites(point) else (size_class, is_plain)
    return *common, lattice, needs_iteration(point), point.is_particle_hole_symmetric

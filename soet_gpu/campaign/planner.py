"""The points that wait, in groups that can share a batch. Batches are cut from them as workers ask."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..data import columns
from ..data.point import Point
from ..data.points import Points, PointSource
from ..errors import InputError
from ..methods.method import Cost, method_of
from ..team import ALONE, Team

MEMORY_SHARE = 0.6
_STRETCH = 1.4
"""A batch may grow by this to take the last points of its group, which would else pay for a batch of their own."""
_SHARES_PER_WORKER = 2


@dataclass
class Group:
    """Solves from the cheapest to the dearest. Those from `first` to `end` wait."""

    places: np.ndarray
    """Of the points, among all that were asked for."""
    bounds: np.ndarray
    """Where the points of each solve begin, and the last ones end."""
    spent: np.ndarray
    """The modelled seconds of one core for all earlier solves, and then for all."""
    largest: Point
    cost: Cost
    first: int
    end: int
    shares: int = 1
    """If it is more, each solve is one of that many shares of a point's clusters."""
    suits_a_card: bool = True

    @property
    def solves(self) -> int:
        return self.end - self.first

    @property
    def seconds(self) -> float:
        return float(self.spent[self.end] - self.spent[self.first])

    @property
    def memory(self) -> float:
        return self.cost.memory * self.solves

    @property
    def waiting(self) -> np.ndarray:
        return self.places[self.bounds[self.first] : self.bounds[self.end]]

    def in_shares(self, count: int) -> "Group":
        places = np.repeat(self.places, count)
        spent = np.arange(len(places) + 1) * self.cost.seconds / count
        return replace(self, places=places, bounds=np.arange(len(spent)), spent=spent, end=len(places), shares=count)


class Batch(NamedTuple):
    """A stretch of the group with that `number`."""

    part: Group
    number: int


class Backlog:
    """The dearest points go first, so that a job ends on short batches."""

    def __init__(self, points: PointSource, places: np.ndarray, team: Team = ALONE) -> None:
        shares = points.in_shares(_groups, team, places) if len(places) else []
        self.groups = [group for share in shares for group in share]
        self.seconds = 0.0
        """Of all that waits."""
        self._wait()

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def copy(self) -> "Backlog":
        other = object.__new__(Backlog)
        other.groups = [replace(group) for group in self.groups]
        other._wait()
        return other

    def put_back(self, batch: Batch) -> None:
        self.groups.append(replace(batch.part))
        self._wait()

    def share_among(self, workers: int) -> None:
        """Cut points into shares, where there are too few to keep the workers busy."""
        for number, group in enumerate(self.groups):
            count = min(group.cost.most_shares, math.ceil(_SHARES_PER_WORKER * workers / group.solves))
            if workers > 1 and count > 1:
                self.groups[number] = group.in_shares(count)
        self._wait()

    def require(self, memory: float) -> None:
        """Refuse if some point cannot fit in that many bytes."""
        for group in self.groups:
            if group.cost.memory > memory:
                raise InputError(
                    f"L = {group.largest.L}, N = {group.largest.N} needs about {group.cost.memory / 1e9:.3g} GB for "
                    f"one point, but {memory / 1e9:.3g} GB is free per worker; lower L, M or --max-bond, use fewer "
                    "workers, or raise the job's memory limit or ulimit"
                )

    def first_within(self, memory: float) -> int | None:
        """The next group whose points fit."""
        return next((number for number in self._waiting if self.groups[number].cost.memory <= memory), None)

    def cut(self, number: int, seconds: float, memory: float, most: int) -> Batch:
        """From one group, about `seconds` of work, in at most `memory` and `most` solves."""
        group = self.groups[number]
        most = 1 if group.shares > 1 else min(most, max(1, int(MEMORY_SHARE * memory / group.cost.memory)))
        count = group.solves
        if group.seconds > _STRETCH * seconds:
            count = max(1, group.end - int(np.searchsorted(group.spent, group.spent[group.end] - seconds)))
        if count > most:  # in equal parts, so that no sliver remains
            count = math.ceil(group.solves / math.ceil(group.solves / most)) if group.solves < 4 * most else most
        part = replace(group, first=group.end - count)
        group.end, self.seconds = part.first, self.seconds - part.seconds
        if not group.solves:
            self._waiting.remove(number)
        return Batch(part, number)

    def _wait(self) -> None:
        waiting = (number for number, group in enumerate(self.groups) if group.solves)
        self._waiting = sorted(waiting, key=lambda number: -self.groups[number].cost.seconds)
        self.seconds = sum(group.seconds for group in self.groups)


def _groups(points: PointSource, places: np.ndarray) -> list[Group]:
    method, numbers = method_of(points.command), dict[Hashable, int]()
    kinds, solves = np.empty(len(places), np.int32), np.empty(len(places), np.uint64)
    couplings, sizes = np.empty(len(places)), np.empty(len(places), np.float32)
    for stretch, chunk in points.chunks(places):
        examples, cases = chunk.by_case(lambda point: point, *method.traits(chunk))
        keys = [(point.tol, point.max_bond, method.batch_key(point)) for point in examples]
        kinds[stretch] = np.array([numbers.setdefault(key, len(numbers)) for key in keys])[cases]
        if len(places) > 1:  # a lone point shares with none
            solves[stretch] = _solve_fingerprints(chunk, list(map(method.sharing_the_solve, examples)), cases)
        couplings[stretch] = chunk.U / chunk.t
        sizes[stretch] = chunk.column("L") + (1 - abs(chunk.column("filling") - 1)) / 2  # half filling is the dearest
    is_shared = columns.has_repeats(solves)
    order = columns.sorting([kinds, couplings, sizes, *([solves] if is_shared else [])], len(places))
    rows_by_kind = np.split(order, np.bincount(kinds).cumsum()[:-1])
    longest = [_last_of_the_longest(rows, sizes) for rows in rows_by_kind]
    groups = []
    for rows, largest in zip(rows_by_kind, points.take(places[longest]), strict=True):
        bounds = np.arange(len(rows) + 1, dtype=np.int32)
        if is_shared:
            starts_a_solve = solves[rows[1:]] != solves[rows[:-1]]
            bounds = bounds[np.concatenate([[True], starts_a_solve, [True]])]
        dearest = largest._replace(U=float(couplings[rows[-1]]) * largest.t)  # a smaller lattice may have the largest U
        cost, spent = method.cost(dearest), np.zeros(len(bounds))
        np.cumsum(cost.seconds * method.effort(largest, couplings[rows[bounds[:-1]]]), out=spent[1:])
        groups.append(Group(places[rows], bounds, spent, largest, cost, 0, len(bounds) - 1))
    return groups


def _last_of_the_longest(rows: np.ndarray, sizes: np.ndarray) -> int:
    backwards = rows[::-1]
    return backwards[np.floor(sizes[backwards]).argmax()]


def _solve_fingerprints(points: Points, solved: list[Point], cases: np.ndarray) -> np.ndarray:
    """The same for points that share a solve. Each case of members is `solved` as one point."""
    is_placed = np.array([point.first_impurity > 0 for point in solved])[cases]
    sharing = replace(points, families=solved, family=cases, first_impurity=points.first_impurity * is_placed)
    return sharing.fingerprints().physics

"""Grouping points into batches that share a shape, fit in memory and finish soon."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from ..embedding.schedule import LOOSEST_EFFECTIVE_TOL
from ..embedding.soet import needs_iteration
from ..errors import InputError
from ..impurity.solver import keeps_all_sites
from ..point import Point

_LONGEST_BATCH_SECONDS = 30.0
_FEWEST_BATCHES_IN_TIME_LIMIT = 4
_CORES_WORTH = {"cpu": 1, "gpu": 50}
_LARGEST_BATCH = {"cpu": 1024, "gpu": 8192}
_SHORTEST_WORTH_SHARING = 1.0
_MEMORY_SHARE = 0.6
_SLACK = 1 - 1e-9
"""Keeps rounding from adding a batch."""
_TYPICAL_BOND = {0: 0, 1: 25, 2: 110, 3: 220, 4: 450}


class Resources(NamedTuple):
    """What there is to plan for. `memory` is in bytes per worker."""

    workers: int
    memory: float
    kind: str
    batch_size: int | None = None
    time_limit: float = math.inf


class Batch(NamedTuple):
    points: list[Point]
    seconds: float
    """Estimated, on one core."""
    memory: float


def plan(points: Iterable[Point], resources: Resources) -> list[Batch]:
    """Batches, the most expensive first. Points that share a solve stay together."""
    groups: dict[Hashable, dict[Point, list[Point]]] = defaultdict(dict)
    for point in points:
        solve = point.solve
        groups[_shape(solve)].setdefault(solve, []).append(point)
    costs = {shape: max(map(_cost, solves)) for shape, solves in groups.items()}
    total = sum(costs[shape][0] * sum(map(_effort, solves)) for shape, solves in groups.items())
    at_stake = min(_LONGEST_BATCH_SECONDS, resources.time_limit / _FEWEST_BATCHES_IN_TIME_LIMIT)
    longest = max(min(at_stake * _CORES_WORTH[resources.kind], total / resources.workers), _SHORTEST_WORTH_SHARING)

    batches = []
    for shape, sharing in groups.items():
        seconds, memory = costs[shape]
        if memory > resources.memory:
            largest = max(sharing, key=_cost)
            raise InputError(
                f"L = {largest.L}, N = {largest.N} needs about {gigabytes(memory)} for one point, but "
                f"{gigabytes(resources.memory)} is free per worker; lower L, M or --max-bond, or use fewer workers"
            )
        fitting = max(1, int(_MEMORY_SHARE * resources.memory / memory))
        places = min(resources.batch_size or _LARGEST_BATCH[resources.kind], fitting)
        solves = sorted(sharing, key=lambda point: (point.U / point.t, point.L, -abs(point.filling - 1)))
        if resources.batch_size:
            runs = _even_runs(solves, [1.0] * len(solves), places, math.inf, 1)
        else:
            runs = _even_runs(solves, list(map(_effort, solves)), places, longest / seconds, resources.workers)
        for run in runs:
            members = [point for solve in run for point in sharing[solve]]
            batches.append(Batch(members, seconds * sum(map(_effort, run)), memory * len(run)))
    return sorted(batches, key=lambda batch: -batch.seconds)


def _even_runs(
    solves: list[Point], efforts: list[float], places: int, most_effort: float, workers: int
) -> Iterator[list[Point]]:
    """Cut `solves`, the cheapest first, into runs of like effort, in a number that leaves no worker idle."""
    spent = list(accumulate(efforts, initial=0.0))
    count = math.ceil(max(_SLACK * spent[-1] / most_effort, len(solves) / places))
    count += -count % workers if count > workers else 0
    start = 0
    while start < len(solves):
        share = min((spent[-1] - spent[start]) / max(count, 1), most_effort)
        stop = min(bisect_left(spent, spent[start] + _SLACK * share), start + places)
        yield solves[start:stop]
        start, count = stop, count - 1


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB"


def _shape(point: Point) -> Hashable:
    """What the members of a batch must share. Lattices are padded, so their sizes need only be alike."""
    common = point.command, point.method, point.M, point.density, point.tol, point.max_bond
    if point.command == "hubbard":
        return *common, point.L, *((point.particles, point.boundary) if point.method != "bethe" else ())
    lattice = (point.L, point.N, point.boundary) if keeps_all_sites(point) else max(6, (point.L - 1).bit_length())
    return *common, lattice, needs_iteration(point), point.is_particle_hole_symmetric


def _effort(point: Point) -> float:
    """The time for a point beside the typical one. Stronger coupling takes more iterations and wider bonds."""
    return (4 + min(point.U / point.t, 100)) / 15 if point.M else 1.0


def _cost(point: Point) -> tuple[float, float]:
    """Rough seconds on a core, and bytes, for one member of a batch."""
    solves = 6 if point.command != "hubbard" and needs_iteration(point) else 2
    return _estimate(point.method, point.L, point.N, point.M, point.tol, point.max_bond, solves)


@lru_cache(maxsize=4096)
def _estimate(method: str, L: int, N: int, M: int, tol: float, max_bond: int, solves: int) -> tuple[float, float]:
    if method == "bethe":
        return 0.05 + 2e-9 * L**3, 5e7 * (not L) + 200.0 * L**2
    if method == "ed":
        size = min(math.comb(L, N // 2), 1e100) ** 2
        return 0.01 + 3e-5 * size, 300.0 * size + 1e7
    digits = -math.log10(min(tol, LOOSEST_EFFECTIVE_TOL))
    if method == "dmrg" or M == L or (M > 4 and 3 * M > L):
        sites, bond = 4 * L, float(min(max_bond, min(math.comb(L, N // 2), 2**20)))
    else:
        sites = int(4 * M + 3 * digits * M**0.5)
        bond = min(max_bond, _TYPICAL_BOND.get(M, max_bond) * (digits / 5) ** 1.5 * max(1, math.log2(L) / 5) ** 1.5)
    seconds = solves * (1e-3 + 6e-7 * L**2 + 1e-9 * L**3 + sites * bond * (1e-5 + 3e-7 * bond))
    return seconds, 5e5 * (M > 0) + 1e4 + 130.0 * L**2 + 25.0 * bond**2 * (sites + 60)

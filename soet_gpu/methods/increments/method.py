"""The sum of increments as a method: its limits, its batches and their cost."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ...data.point import Label, Point
from ...data.points import Points
from ...schema.inputs import OF_THE_LATTICE, POTENTIAL
from ..method import Columns, Cost, Method, Workspace, as_columns
from .clusters import ORDERS, orders_up_to
from .mean_field import mean_field
from .solve import BatchSize, Share, combined, solve_increments, solve_share
from .trust import is_free_shell_open, why_unsound

_MOST_CLUSTERS = 1_000_000
_BATCH_BYTES = 1e9
"""What a batch of clusters may take on a CPU, which gains nothing from more."""


class Increments(Method):
    terms = *OF_THE_LATTICE, POTENTIAL

    def resolved(self, point: Point) -> Point:
        if point.reference != "auto":
            return point
        return point._replace(reference="uhf" if point.N == point.sites else "lda")

    def why_not(self, point: Point) -> str:
        """An open shell that the mean field itself makes shows only later."""
        if point.U < 0:
            return f"increments need U >= 0, got {point.U:g}"
        if point.sz and point.reference == "lda":
            return "the lda reference needs as many up as down electrons; use --reference uhf"
        if (count := sum(_cluster_counts(point).values())) > _MOST_CLUSTERS:
            return f"this lattice has about {count:,} clusters, and the limit is {_MOST_CLUSTERS:,}; lower --order"
        if point.U == 0 or point.label.shape == "disorder" or point.reference == "uhf":
            return ""
        if not _is_free_shell_open(point._replace(U=0.0, label=Label())):
            return ""
        field = mean_field(point)
        return why_unsound(point, field) if field.is_open_shell else ""

    def traits(self, points: Points) -> list[np.ndarray]:
        return [points.spread > 0]

    def traits_for_limits(self, points: Points) -> list[np.ndarray]:
        """The shell may be open or not."""
        return [points.U, points.t, points.landscape, points.strength]

    def batch_key(self, point: Point) -> Hashable:
        return point.lattice, point.order, point.reference, point.is_uniform

    def cost(self, point: Point) -> Cost:
        counts = _cluster_counts(point)
        seconds = sum(count * _cluster_seconds(point, size) for size, count in counts.items())
        setup = _MODEL.mean_field_seconds + _MODEL.mean_field_seconds_per_cube * point.sites**3
        shortest_share = max(_MODEL.shortest_share_seconds, _MODEL.share_per_setup * setup)
        most_shares = max(1, min(sum(counts.values()), int(seconds / shortest_share)))

        batch = max(count * _cluster_bytes(point, size) for size, count in counts.items())
        largest = max(_cluster_bytes(point, size) for size, count in counts.items() if count)
        memory = max(min(batch, _BATCH_BYTES), largest) + _MODEL.mean_field_bytes_per_square * point.sites**2
        return Cost(seconds + setup, memory, most_shares)

    def solve(self, points: Points, xp: ModuleType, workspace: Workspace) -> Columns:
        return as_columns(points.command, solve_increments(list(points), xp, _batch_size(xp, workspace)))

    def solve_share(self, point: Point, index: int, count: int, xp: ModuleType, workspace: Workspace) -> Share:
        return solve_share(point, index, count, xp, _batch_size(xp, workspace))

    def combined(self, point: Point, shares: Sequence[Share]) -> Columns:
        return as_columns(point.command, [combined(point, shares)])


METHOD = Increments()
_is_free_shell_open = lru_cache(maxsize=256)(is_free_shell_open)


class _ClusterCost(NamedTuple):
    """At five digits, as a member of a large batch."""

    seconds: float
    bond: float
    modes: float


@dataclass(frozen=True)
class _CostModel:
    """Times hold to a factor of about three, and memory errs high."""

    bond_growth: float = 2.0
    """The power of the digits by which bonds widen."""
    bytes_per_element: float = 14.0
    """Of χ² for each mode of the chain..."""
    modes_of_workspace: int = 60
    """...and for the work on one bond."""
    compression_bytes: float = 2000.0
    """For each site of the lattice and each site of the cluster."""
    mean_field_seconds: float = 0.02
    mean_field_seconds_per_cube: float = 2e-8
    mean_field_bytes_per_square: float = 120.0
    shortest_share_seconds: float = 1.5
    share_per_setup: float = 4.0
    """Each share of a point's clusters repeats its mean field, and should take this many times as long."""


_MODEL = _CostModel()
_BY_SIZE = {1: _ClusterCost(1e-3, 30, 30), 2: _ClusterCost(0.05, 200, 50), 4: _ClusterCost(10.0, 1000, 80)}
_BONDS_AND_LOOPS = {(1, False): (1, 0), (1, True): (2, 1), (2, False): (2, 1), (2, True): (4, 12)}
"""Per site, by the dimension of the lattice and whether it has hops to second neighbours."""


def _batch_size(xp: ModuleType, workspace: Workspace) -> BatchSize:
    memory = workspace.memory
    if xp is np or math.isinf(memory):
        memory = min(memory, _BATCH_BYTES)
    return lambda point, size: max(1, int(memory / _cluster_bytes(point, size)))


def _cluster_bytes(point: Point, size: int) -> float:
    elements = _bond(point, size) ** 2 * (_BY_SIZE[size].modes + _MODEL.modes_of_workspace)
    return _MODEL.bytes_per_element * elements + _MODEL.compression_bytes * point.sites * size


def _cluster_counts(point: Point) -> dict[int, int]:
    """About how many clusters of each size are distinct."""
    if point.hopping:
        is_joined = (point.hopping.values != 0) & ~np.eye(point.sites, dtype=bool)
        bonds, loops = is_joined.sum() / 2, _loops(is_joined) if point.order == "plaquettes" else 0
    else:
        bonds_per_site, loops_per_site = _BONDS_AND_LOOPS[min(point.width, 2), point.lattice.has_second_hops]
        bonds, loops = point.sites * bonds_per_site, point.sites * loops_per_site
    counts = {"sites": point.sites, "bonds": bonds, "plaquettes": loops}
    return {ORDERS[order]: math.ceil(counts[order] / _symmetries(point)) for order in orders_up_to(point.order)}


def _loops(is_joined: np.ndarray) -> float:
    """Two common neighbours of two sites close a loop, and each loop has two such pairs of sites."""
    from scipy.sparse import csr_array, triu

    joined = csr_array(is_joined, dtype=float)
    common = triu(joined @ joined, k=1).data
    return float((common * (common - 1)).sum() / 4)


def _symmetries(point: Point) -> int:
    if point.hopping or not (point.is_uniform or point.label.shape in ("trap", "staggered")):
        return 1
    directions = (point.L, point.boundary), (point.width, point.boundary_across)
    return math.prod(size if point.is_uniform and boundary != "open" else min(size, 2) for size, boundary in directions)


def _cluster_seconds(point: Point, size: int) -> float:
    model = _BY_SIZE[size]
    return model.seconds * (_bond(point, size) / model.bond) ** 2


def _bond(point: Point, size: int) -> float:
    digits = max(2.0, -math.log10(point.tol))
    return min(_BY_SIZE[size].bond * (digits / 5) ** _MODEL.bond_growth, point.max_bond)

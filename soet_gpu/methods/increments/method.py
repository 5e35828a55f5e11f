"""The sum of increments as a method: its limits, its batches and their cost."""

from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from ...data.point import Point
from ...data.points import Points
from ...schema.inputs import BOUNDARY_ACROSS, HOPPING, POTENTIAL, T2, WIDTH
from ..method import Columns, Cost, Method, Workspace, as_columns
from . import costs, solve
from .shares import combined

_SHORTEST_SHARE_SECONDS = 1.5
_SHARE_PER_SETUP = 4.0
"""Each share of a point's clusters repeats its mean field, and should take this many times as long."""


class Increments(Method):
    terms = WIDTH, BOUNDARY_ACROSS, T2, HOPPING, POTENTIAL

    def resolved(self, point: Point) -> Point:
        if point.reference != "auto":
            return point
        return point._replace(reference="uhf" if point.N == point.sites else "lda")

    def why_not(self, point: Point) -> str:
        return solve.why_not(point)

    def traits(self, points: Points) -> list[np.ndarray]:
        return [points.spread > 0]

    def traits_for_limits(self, points: Points) -> list[np.ndarray]:
        """The shell may be open or not."""
        return [points.U, points.t, points.landscape, points.strength]

    def batch_key(self, point: Point) -> Hashable:
        return point.lattice, point.order, point.reference, point.is_uniform

    def cost(self, point: Point) -> Cost:
        own = costs.cost(point)
        shortest = max(_SHORTEST_SHARE_SECONDS, _SHARE_PER_SETUP * own.setup_seconds)
        most_shares = max(1, min(own.clusters, int(own.seconds / shortest)))
        return Cost(own.seconds + own.setup_seconds, own.memory, most_shares)

    def solve(self, points: Points, xp: ModuleType, workspace: Workspace) -> Columns:
        return as_columns(points.command, solve.solve_increments(list(points), xp, workspace))

    def solve_share(self, point: Point, index: int, count: int, xp: ModuleType, workspace: Workspace) -> Any:
        return solve.solve_share(point, index, count, xp, workspace)

    def combined(self, point: Point, shares: Sequence[Any]) -> Columns:
        return as_columns(point.command, [combined(point, shares)])


METHOD = Increments()

"""Lieb maximisation as a method. Its limits and its cost are those of any impurity system."""

from collections.abc import Hashable
from types import ModuleType

import numpy as np

from ...data.point import Point
from ...data.points import Points
from ..method import Columns, Workspace
from ..soet.method import ImpurityMethod
from .solve import needs_iteration, solve_lieb

_LEAST_ROOM = 1e-10


class Lieb(ImpurityMethod):
    def iterates(self, point: Point) -> bool:
        return needs_iteration(point)

    def why_not(self, point: Point) -> str:
        if point.occupations and needs_iteration(point):
            n = point.occupations.values
            room = np.minimum(n, 2 - n)
            site = room.argmin()
            state = "empty" if n[site] < 1 else "full"
            if room[site] <= 0:
                return f"no finite potential gives these occupations, since site {site} is {state}"
            if room[site] < _LEAST_ROOM:
                return f"site {site} is within {_LEAST_ROOM:g} of being {state}, so rounding hides its potential"
        return super().why_not(point)

    def batch_key(self, point: Point) -> Hashable:
        return super().batch_key(point), point.is_uniform

    def solve(self, points: Points, xp: ModuleType, workspace: Workspace) -> Columns:
        return solve_lieb(points, xp)


METHOD = Lieb()

"""Lieb maximisation as a method. Its limits and its cost are those of any impurity system."""

from collections.abc import Hashable
from types import ModuleType

from ...data.point import Point
from ...data.points import Points
from ..method import Columns, Workspace
from ..soet.method import ImpurityMethod
from .solve import needs_iteration, solve_lieb


class Lieb(ImpurityMethod):
    def iterates(self, point: Point) -> bool:
        return needs_iteration(point)

    def batch_key(self, point: Point) -> Hashable:
        return super().batch_key(point), point.is_uniform

    def solve(self, points: Points, xp: ModuleType, workspace: Workspace) -> Columns:
        return solve_lieb(points, xp)


METHOD = Lieb()

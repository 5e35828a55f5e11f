"""What a campaign asks of a method. Each package here has a `method.py` whose `METHOD` answers it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..data.point import Point
from ..data.points import Points
from ..data.table import listed
from ..schema.commands import Command
from ..schema.inputs import Input

Columns: TypeAlias = dict[str, Any]
"""Result fields at t = 1, with a row for each point. Those that are missing get their defaults.

A column `has_failed` marks the members whose linear algebra failed. They are tried again alone.
"""
HAS_FAILED = "has_failed"
INFINITE_CHAIN = "L = inf needs `soet hubbard --method bethe`"


class Workspace(NamedTuple):
    """What the process offers a solver."""

    log: Callable[[str], None] | None = None
    """Takes lines for the user."""
    folder: Path | None = None
    """The campaign's, for saved states and for scratch files."""
    memory: float = math.inf
    """Bytes."""
    is_fresh: bool = False
    """Whether nothing that an earlier job saved may be used."""


class Cost(NamedTuple):
    """Of one solve. A run corrects the time by what it measures, but must trust the memory."""

    seconds: float
    """On one core, as a member of a large batch."""
    memory: float
    most_shares: int = 1
    """Into which it can be cut for several workers."""
    runs_on_a_card: bool = True


class Method(ABC):
    """Its module must be light to import, since every grid is checked with it. So `solve` imports the solver."""

    terms: Collection[Input] = ()
    """Those that it supports, beyond the Hubbard chain. A point with any other is refused."""
    takes_the_infinite_chain = False

    @abstractmethod
    def why_not(self, point: Point) -> str:
        """Why it cannot solve the point, or nothing."""

    @abstractmethod
    def batch_key(self, point: Point) -> Hashable:
        """What the members of a batch must share, beside their accuracy."""

    @abstractmethod
    def cost(self, point: Point) -> Cost:
        """The time is for a typical U, and the memory for the point's own."""

    @abstractmethod
    def solve(self, points: Points, xp: ModuleType, workspace: Workspace) -> Columns:
        """For points with one `batch_key`."""

    def traits(self, points: Points) -> list[np.ndarray]:
        """Columns with all that the other methods here read of a member's own U, t, potential and first impurity.

        A grid can have millions of points, so they are asked about only one member of a family for each set of traits.
        """
        return [np.sign(points.U), points.has_potential]

    def traits_for_limits(self, points: Points) -> list[np.ndarray]:
        """The same for `why_not`, if that reads more."""
        return self.traits(points)

    def resolved(self, point: Point) -> Point:
        """With what `auto` stands for in each input."""
        return point

    def resolved_by_releases(self, point: Point) -> Point:
        """As `auto` used to choose. A result that was stored in this way still serves."""
        return self.resolved(point)

    def sharing_the_solve(self, point: Point) -> Point:
        """The same for all points that one solve serves, whatever the names of their potentials."""
        return point

    def effort(self, point: Point, couplings: np.ndarray) -> np.ndarray:
        """The time for points like this one with these values of U/t, beside that at a typical one."""
        return np.ones(len(couplings))

    def solve_share(self, point: Point, index: int, count: int, xp: ModuleType, workspace: Workspace) -> Any:
        """One of `count` shares of a point whose cost has `most_shares` above 1."""
        raise NotImplementedError

    def combined(self, point: Point, shares: Sequence[Any]) -> Columns:
        """From all the shares, in any order."""
        raise NotImplementedError

    def refusal(self, point: Point) -> str:
        """`why_not`, after what holds for all methods."""
        if not (point.L or self.takes_the_infinite_chain):
            return INFINITE_CHAIN
        lacking = lacking_term(point, self.terms)
        if lacking:
            return f"the method of `soet {point.command.name}` takes no {lacking.term}"
        return point.lattice.why_not() or self.why_not(point)


@cache
def method_of(command: Command) -> Method:
    return import_module(f"{__package__}.{command.method}.method").METHOD


def lacking_term(point: Point, supported: Collection[Input]) -> Input | None:
    for term in point.terms:
        if all(term.name != each.name for each in supported):
            return term
    return None


def as_columns(command: Command, rows: Sequence[Mapping[str, Any]]) -> Columns:
    """For a solver that gives the fields of each point on its own."""
    found: Columns = {HAS_FAILED: np.array([row.get(HAS_FAILED, False) for row in rows], bool)}
    for name in {name for row in rows for name in row} - {HAS_FAILED}:
        field = command.fields[name]
        found[name] = listed(field, [row.get(name, () if field.axes else field.default) for row in rows])
    return found

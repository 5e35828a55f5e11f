"""The processes that can share the bookkeeping of a large campaign."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from mps.devices.interrupt import checkpoint

_Found = TypeVar("_Found")


class Team:
    """This one is the calling process alone. `parallel.dispatch.Ranked` has the ranks of a job."""

    size = 1

    def run(self, calls: Sequence[Callable[[], _Found]]) -> list[_Found]:
        """What the `calls` return, in their order. They must survive pickling. A stop can come between two of them."""
        found: list[_Found] = []
        for call in calls:
            if found:
                checkpoint()
            found.append(call())
        return found


ALONE = Team()

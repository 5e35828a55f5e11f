"""Whether a GPU would finish a group of points sooner than the CPU.

The figures are rounded from the model of scripts/device_profile.py, which is for an A100. No card has confirmed them.
"""

from dataclasses import dataclass

from ..data.point import Point
from .costs import cost


@dataclass(frozen=True)
class _Card:
    seconds_per_batch: float = 1.5
    """The host's calls and waits, which hardly depend on the size of the batch."""
    cores_for_one_point: float = 10.0
    """The steps of a sweep wait for each other, so a single point cannot fill a card."""
    cores_for_many_points: float = 30.0


_CARD = _Card()
_HOST_METHODS = ("bethe", "ed")


def card_pays(first: Point, count: float, cores: int = 1) -> bool:
    """Whether one card beats that many `cores` on `count` solves that can share a batch with the `first`."""
    if first.method in _HOST_METHODS:
        return False
    seconds = cost(first).seconds
    latency = _CARD.seconds_per_batch + seconds / _CARD.cores_for_one_point
    return latency + count * seconds / _CARD.cores_for_many_points < count * seconds / min(cores, max(count, 1))

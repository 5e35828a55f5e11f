"""Whether a GPU would finish a group of points sooner than the CPU.

The figures are rounded from the model of scripts/device_profile.py, which is for an A100. No card has confirmed them.
"""

from dataclasses import dataclass

from ..methods.method import Cost


@dataclass(frozen=True)
class _Card:
    seconds_per_batch: float = 1.5
    """The host's calls and waits, which hardly depend on the size of the batch."""
    cores_for_one_point: float = 10.0
    """The steps of a sweep wait for each other, so a single point cannot fill a card."""
    cores_for_many_points: float = 20.0
    """That of one impurity, which is the least."""


_CARD = _Card()


def card_pays(cost: Cost, count: float, cores: int = 1) -> bool:
    """Whether one card beats that many `cores` on `count` solves of that `cost`, which can share a batch."""
    if not cost.runs_on_a_card:
        return False
    latency = _CARD.seconds_per_batch + cost.seconds / _CARD.cores_for_one_point
    on_the_card = latency + count * cost.seconds / _CARD.cores_for_many_points
    busy_cores = min(cores, max(count, 1))
    return on_the_card < count * cost.seconds / busy_cores

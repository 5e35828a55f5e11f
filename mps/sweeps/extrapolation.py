"""Extrapolation to zero discarded weight, in which the errors of DMRG are close to linear."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .schedule import Stage

STAGES_FOR_A_TREND = 3
_LARGEST_RATIO = 0.8
"""Of one stage's weight to the last one's. Closer weights give no slope."""
_ERROR_PER_DISTANCE, _ERROR_PER_STEP, _ERROR_PER_DRIFT = 0.35, 0.6, 0.2
"""scripts/extrapolation_survey.py holds the error that these give against the true one."""


class Extrapolated(NamedTuple):
    """Both have the shape of a stage's levels."""

    levels: np.ndarray
    distance: np.ndarray
    """From the last stage, with what its sweeps left undone."""


def steps_to_come(before: Stage, last: Stage) -> np.ndarray:
    """How many times the change between two stages is still to come."""
    ratio = np.minimum(last.discarded_weight / (before.discarded_weight + 1e-300), _LARGEST_RATIO)
    return ratio / (1 - ratio)


def extrapolate(stages: Sequence[Stage]) -> Extrapolated:
    """The line through the last two stages."""
    last = stages[-1]
    if len(stages) < 2:
        return Extrapolated(last.levels, np.full_like(last.levels, np.inf))
    distance = steps_to_come(stages[-2], last)[..., None] * (last.levels - stages[-2].levels)
    return Extrapolated(last.levels + distance, abs(distance) + last.change[..., None] ** 2)


def extrapolation_error(stages: Sequence[Stage]) -> np.ndarray:
    """A share of the distance that is extrapolated, which grows with it, and of how far the limit has just moved."""
    limit, distance = extrapolate(stages)
    if len(stages) < STAGES_FOR_A_TREND:
        return distance
    share = _ERROR_PER_DISTANCE + _ERROR_PER_STEP * np.minimum(steps_to_come(*stages[-2:]), 1)[..., None]
    drift, unsettled = abs(limit - extrapolate(stages[:-1]).levels), stages[-1].change[..., None] ** 2
    return share * (distance - unsettled) + _ERROR_PER_DRIFT * drift + unsettled

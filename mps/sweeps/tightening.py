"""From one precision to the next, where the error falls in proportion to what a precision neglects.

Impurity problems, the clusters of increments and full lattices all step and extrapolate by these two rules.
"""

import math
from typing import TypeVar

import numpy as np

LEAST_RATIO = 4.0
"""Closer precisions give no slope."""
_AIM = 0.7
"""A step is as long as it takes for the error estimate to come to this share of what is allowed."""

_Errors = TypeVar("_Errors", float, np.ndarray)


def tightening(excess: float, longest_step: float = math.inf) -> float:
    """The factor for the next step, where the estimate is `excess` times too large. A long way goes in equal steps."""
    needed = max(excess / _AIM, LEAST_RATIO)
    steps = max(1, math.ceil(math.log(needed) / math.log(longest_step)))
    return max(needed ** (1 / steps), LEAST_RATIO)


def share_to_come(before: _Errors, last: _Errors) -> _Errors:
    """Of the change between two precisions that neglect this much, how much more follows on the way to no error."""
    return last / (before - last)

"""The names that `mps.exact` and `direct.py` have taken over, until their users have moved."""

from ..exact.diagonalise import dimension
from .direct import MOST_STATES, is_small

__all__ = ["MOST_STATES", "dimension", "is_small"]

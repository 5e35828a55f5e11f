"""The name that `mps.exact` has taken over, until its users have moved."""

from mps.exact.diagonalise import exact_ground_state as diagonalise

__all__ = ["diagonalise"]

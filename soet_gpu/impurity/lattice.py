"""Chains and rings, at t = 1."""

import numpy as np

from ..point import Point

CLOSING_BOND = {"periodic": 1.0, "antiperiodic": -1.0, "open": 0.0}


def closed_shell_boundary(N: int, sz: float = 0) -> str:
    """The ring on which the free up electrons fill their highest level."""
    return "periodic" if round(N / 2 + sz) % 2 else "antiperiodic"


def hopping(L: int, boundary: str) -> np.ndarray:
    """On two sites, a ring's closing bond adds to the direct one."""
    forward = -np.eye(L, k=1)
    forward[-1, 0] -= CLOSING_BOND[boundary]
    return forward + forward.T


def external(point: Point) -> np.ndarray:
    return point.potential.values / point.t if point.potential else np.zeros(point.L)


def one_body_matrix(point: Point) -> np.ndarray:
    return hopping(point.L, point.boundary) + np.diag(external(point))

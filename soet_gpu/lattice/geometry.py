"""Chains, rings, rectangles and lattices given by their hopping, at t = 1."""

from typing import NamedTuple

import numpy as np

from .numbers import Numbers

CLOSING_BOND = {"periodic": 1.0, "antiperiodic": -1.0, "open": 0.0}


class Lattice(NamedTuple):
    """An L × `width` rectangle, with site = x · `width` + y, or L sites that the `matrix` joins."""

    L: int
    boundary: str
    width: int = 1
    boundary_across: str = "open"
    t2: float = 0.0
    matrix: Numbers | None = None

    @property
    def sites(self) -> int:
        return self.L * self.width

    def hopping(self) -> np.ndarray:
        """On two sites, a closing bond adds to the direct one."""
        if self.matrix:
            return self.matrix.values
        along = _step(self.L, self.boundary)
        if self.width == 1:
            forward = along + self.t2 * (along @ along if self.t2 else 0)
        else:
            across = _step(self.width, self.boundary_across)
            forward = np.kron(along, np.eye(self.width) + self.t2 * (across + across.T))
            forward += np.kron(np.eye(self.L), across)
        return 0.0 - forward - forward.T


def closed_shell_boundary(N: int, sz: float = 0) -> str:
    """The ring on which the free up electrons fill their highest level."""
    return "periodic" if round(N / 2 + sz) % 2 else "antiperiodic"


def hopping(L: int, boundary: str) -> np.ndarray:
    """Of a chain or a ring."""
    return Lattice(L, boundary).hopping()


def _step(size: int, boundary: str) -> np.ndarray:
    step = np.eye(size, k=1)
    step[-1, 0] += CLOSING_BOND[boundary]
    return step

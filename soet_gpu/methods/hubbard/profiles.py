"""The occupations and double occupations of the sites, as one array of shape (2, sites)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...data.point import Point
from .model import symmetries

ERROR_PER_TOL = 10


def not_unique(names: Sequence[str]) -> str:
    listed = f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
    return f"the ground state is degenerate or nearly so, and its {listed} may not be unique"


DEGENERATE = not_unique(["occupations"])


def symmetrised(point: Point, profiles: np.ndarray) -> np.ndarray:
    """The mean over the lattice's symmetries. Behind a high barrier, no solver can tell a state from its image."""
    return symmetries(point).site_mean(profiles)


def fields(profiles: np.ndarray) -> dict[str, Any]:
    return {
        "occupations": profiles[0],
        "double_occupations": profiles[1],
        "double_occupation": float(profiles[1].mean()),
    }

"""The occupations and double occupations of the sites, as one array of shape (2, L)."""

from typing import Any

import numpy as np

from ..point import Point

ERROR_PER_TOL = 10
DEGENERATE = "the ground state is degenerate or nearly so, and its occupations may not be unique"


def symmetrised(point: Point, profiles: np.ndarray) -> np.ndarray:
    """The mean over the lattice's symmetries. Behind a high barrier, no solver can tell a state from its image."""
    if point.is_uniform and point.boundary != "open":
        return np.broadcast_to(profiles.mean(axis=1, keepdims=True), profiles.shape).copy()
    v, sites = point.external, np.arange(point.L)
    shifts = [0] if point.boundary == "open" else sites
    maps = [np.roll(order, shift) for shift in shifts for order in (sites, sites[::-1])]
    return np.mean([profiles[:, order] for order in maps if np.allclose(v[order], v, rtol=1e-14, atol=0)], axis=0)


def fields(profiles: np.ndarray) -> dict[str, Any]:
    return {
        "occupations": profiles[0],
        "double_occupations": profiles[1],
        "double_occupation": float(profiles[1].mean()),
    }

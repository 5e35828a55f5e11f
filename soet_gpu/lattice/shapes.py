"""Potentials that are defined for a chain or a rectangle of any size.

A shape takes L, the width, the strengths as (member, 1, 1) and the seeds, and gives the potentials as (member, x, y).
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike


def _trap(L: int, width: int, strengths: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    x, y = ((np.arange(size) - (size - 1) / 2) / (size / 2) for size in (L, width))
    return strengths * (x[:, None] ** 2 + y**2)


def _defect(L: int, width: int, strengths: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    x, y = np.indices((L, width))
    return strengths * ((x == L // 2) & (y == width // 2))


def _staggered(L: int, width: int, strengths: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    x, y = np.indices((L, width))
    return strengths * (-1.0) ** (x + y)


def _disorder(L: int, width: int, strengths: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    stream = np.random.RandomState(0)  # NumPy keeps this stream fixed, and seeding it is faster than making a new one
    values = np.empty((len(seeds), L, width))
    for row, strength, seed in zip(values, strengths.ravel().tolist(), seeds.tolist(), strict=True):
        stream.seed(seed)
        row[:] = stream.uniform(-strength / 2, strength / 2, (L, width))
    return values


SHAPES: dict[str, Callable[[int, int, np.ndarray, np.ndarray], np.ndarray]] = {
    "trap": _trap,
    "defect": _defect,
    "staggered": _staggered,
    "disorder": _disorder,
}


def shaped_potentials(shape: str, L: int, width: int, strengths: ArrayLike, seeds: ArrayLike = 0) -> np.ndarray:
    """(member, site), with a member for each strength and its seed. Only disorder reads the seeds."""
    each_strength, each_seed = np.broadcast_arrays(np.atleast_1d(strengths).astype(float), seeds)
    values = SHAPES[shape](L, width, each_strength[:, None, None], each_seed)
    return values.reshape(len(values), L * width) + 0.0  # -0.0 becomes 0.0

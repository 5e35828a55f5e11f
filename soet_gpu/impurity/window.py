"""The few exact levels round the Fermi level of a long lattice, by bisection on the host."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mps.interrupt import checkpoint

from .orbitals import Strips, frontier

_FIRST_WIDTH = 6
"""Even and odd levels interlace, so each strip holds half of the electrons, give or take one."""


class Window(NamedTuple):
    """Consecutive levels of each strip."""

    energies: np.ndarray
    vectors: np.ndarray
    filled: np.ndarray
    """How many of a member's levels lie below the Fermi level."""
    frontier: np.ndarray


def fermi_window(strips: Strips, is_strip: np.ndarray, pairs: np.ndarray, margin: float) -> Window:
    """It holds the frontier levels, and all that lie within `margin` of the Fermi level. A failed member is NaN."""
    size, width = strips.levels.shape[2], _FIRST_WIDTH
    centres = (pairs // is_strip.sum(axis=1))[:, None] * is_strip
    while True:
        starts = np.clip(centres - width // 2 + 1, 0, size - width)
        energies, vectors = _levels(strips, starts, width)
        filled, ordered = pairs - starts.sum(axis=1), np.sort(energies.reshape(len(pairs), -1), axis=1)
        found = frontier(ordered, filled)
        distances = energies - found.mean(axis=1)[:, None, None]
        is_open = (distances[..., 0] > -margin) & (starts > 0) | (distances[..., -1] < margin) & (starts + width < size)
        if not is_open.any() or width == size - 1:
            return Window(energies, vectors, filled, found)
        width = min(4 * width, size - 1)


def _levels(strips: Strips, starts: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.linalg import eigh_tridiagonal

    energies = np.full((*starts.shape, width), np.nan)
    vectors = np.full((*energies.shape, strips.levels.shape[2]), np.nan)
    for strip, start in np.ndenumerate(starts):
        checkpoint()
        with suppress(np.linalg.LinAlgError, ValueError):
            energies[strip], vectors[strip].T[...] = eigh_tridiagonal(
                strips.levels[strip], strips.hops[strip], select="i", select_range=(start, start + width - 1)
            )
    return energies + 0 * energies.sum(axis=(1, 2), keepdims=True), vectors

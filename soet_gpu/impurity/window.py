"""The few exact levels round the Fermi level of a long lattice, found on the host."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mps.devices.interrupt import checkpoint

from .orbitals import Strips, frontier

_FIRST_WIDTH = 6
"""Even and odd levels interlace, so each strip holds half of the electrons, give or take one."""
_INVERSE_ITERATIONS, _SHIFT_OFF_A_LEVEL = 3, 1e-11
"""Rounding must not tell degenerate levels apart, or their iterations would all end on one vector."""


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
    for index, start in np.ndenumerate(starts):
        checkpoint()
        strip, wanted = Strips(*(array[index] for array in strips)), (start, start + width - 1)
        with suppress(np.linalg.LinAlgError, ValueError):
            energies[index], vectors[index].T[...] = (
                _of_a_ring(strip, wanted)
                if strip.closing.any()
                else eigh_tridiagonal(strip.levels, strip.hops, select="i", select_range=wanted)
            )
    return energies + 0 * energies.sum(axis=(1, 2), keepdims=True), vectors


def _of_a_ring(strip: Strips, wanted: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Levels and columns. Laid flat, a ring has five diagonals. LAPACK's own vectors for those would cost L³."""
    from scipy.linalg import eigvals_banded, solve_banded
    from scipy.sparse import diags_array

    size, last = len(strip.levels), int(np.flatnonzero(strip.closing)[0])
    sites = np.arange(size)
    order = np.argsort(np.where(sites <= last, np.minimum(sites, last + 0.5 - sites), sites))
    half = diags_array(
        [strip.levels / 2, strip.hops, strip.closing[last] * (sites[: size - last] == 0)], offsets=[0, 1, last]
    )
    matrix = (half + half.T).tocsr()[order][:, order]
    bands = np.array([np.pad(matrix.diagonal(k), (max(k, 0), max(-k, 0))) for k in (2, 1, 0, -1, -2)])
    levels = eigvals_banded(bands[:3], select="i", select_range=wanted)
    rows = np.random.default_rng(0).normal(size=(len(levels), size))
    for row, level in zip(rows, levels + _SHIFT_OFF_A_LEVEL, strict=True):
        for _ in range(_INVERSE_ITERATIONS):
            row[:] = solve_banded((2, 2), bands - level * np.eye(5)[:, 2:3], row / np.linalg.norm(row))
    basis = np.linalg.qr(rows.T)[0]
    levels, rotation = np.linalg.eigh(basis.T @ (matrix @ basis))
    return levels, (basis @ rotation)[np.argsort(order)]

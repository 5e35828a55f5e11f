"""The orbitals of a long lattice that its impurities can tell apart, at a cost that is linear in its length.

All that compression asks for is a smooth function of the one-body matrix, on either side of the Fermi level, applied
to an impurity. The rows of the resolvent span such vectors. So its Ritz vectors, a hundred or so, stand in for the
true orbitals, and only those next to the Fermi level are exact.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, namespace, to_host, transposed
from mps.devices.interrupt import checkpoint
from mps.kernels.linalg import eigh

from .folding import BANDWIDTH, Folding, Orbitals, Strips, frontier
from .resolvent import Resolvent

FEWEST_COORDINATES = 192
"""Below this, dense algebra is faster."""
_NEAREST_RESOLVED = 1e-6, 0.1
"""The poles resolve levels down to half of the gap from the Fermi level, within these bounds."""
_BEYOND_THE_FRONTIER = 1e-9
_FIRST_WIDTH = 6
"""Even and odd levels interlace, so each strip holds half of the electrons, give or take one."""
_INVERSE_ITERATIONS, _SHIFT_OFF_A_LEVEL = 3, 1e-11
"""Rounding must not tell degenerate levels apart, or their iterations would all end on one vector."""


def is_long(folding: Folding) -> bool:
    return folding.weight.shape[1] >= FEWEST_COORDINATES


def few_orbitals(folding: Folding, strips: Strips, pairs: Array) -> tuple[Orbitals, Resolvent]:
    xp, on_host = namespace(pairs), Strips(*map(to_host, strips))
    window = fermi_window(on_host, to_host(folding.exists.any(axis=2)), to_host(pairs), _NEAREST_RESOLVED[0])
    fermi_level = window.frontier.mean(axis=1)[:, None, None]
    resolvent = Resolvent.of(
        on_host._replace(levels=on_host.levels - fermi_level),
        nearest=np.clip(np.ptp(window.frontier, axis=1) / 2, *_NEAREST_RESOLVED),
        furthest=np.ptp(on_host.levels, axis=(1, 2)) + BANDWIDTH + 1,
        xp=xp,
    )
    energies, vectors, filled, frontier, fermi_level = map(xp.asarray, (*window, fermi_level))
    filling = resolvent.filling(energies - fermi_level)
    if folding.impurities.shape[3]:
        values, rows = _ritz_pairs(strips, xp.concatenate([transposed(vectors), _span(folding, resolvent)], 3), vectors)
        # A Ritz value can stray into the gap only if the impurities do not see it. It must not pass for the frontier.
        is_filled, (highest, lowest) = values < fermi_level, transposed(frontier)[:, :, None, None]
        values = xp.where(
            is_filled,
            xp.minimum(values, highest - _BEYOND_THE_FRONTIER),
            xp.maximum(values, lowest + _BEYOND_THE_FRONTIER),
        )
        energies, vectors = xp.concatenate([energies, values], 2), xp.concatenate([vectors, rows], 2)
        filling, filled = xp.concatenate([filling, is_filled * 1.0], 2), filled + is_filled.sum(axis=(1, 2))

    matrix = resolvent.density_matrix()
    density = (matrix.levels - (filling[:, :, None] @ vectors**2)[:, :, 0]).sum(axis=1)
    # Counted from the Fermi level, since the filling of a level next to it is the least precise.
    energy = (matrix.levels * (strips.levels - fermi_level) + 2 * matrix.closing * strips.closing).sum(axis=(1, 2))
    energy += 2 * (matrix.hops * strips.hops).sum(axis=(1, 2))
    energy += fermi_level[:, 0, 0] * (pairs - filled) - (filling * (energies - fermi_level)).sum(axis=(1, 2))
    return Orbitals(energies, vectors, filled, 2 * density, 2 * energy), resolvent


def _span(folding: Folding, resolvent: Resolvent) -> Array:
    """Columns that span the rows of the resolvent for the impurities: those sites, and a tail on either side."""
    xp, M = namespace(folding.weight), folding.impurities.shape[3]
    places = xp.sort(folding.coordinate_of_site[:, :M], axis=1)
    round_the_ring = ((folding.closing != 0) * xp.arange(folding.weight.shape[1])).max(axis=(1, 2))
    tails, before = [resolvent.tail(places[:, -1], 1)], places[:, 0] + round_the_ring
    if to_host(before.any()):
        tails.append(resolvent.tail(before, -1))
    return xp.concatenate([folding.impurities, *(part for tail in tails for part in (tail.real, tail.imag))], 3)


def _ritz_pairs(strips: Strips, columns: Array, known: Array) -> tuple[Array, Array]:
    """Values and rows in the space of the `columns`, other than the `known` orbitals with which those begin."""
    basis = namespace(columns).linalg.qr(columns)[0][..., known.shape[2] :]
    batch, count, _, size = basis.shape
    half = strips.levels[..., None] / 2 * basis
    half[:, :, :-1] += strips.hops[..., None] * basis[:, :, 1:]
    half += strips.closing[..., None] * basis[:, :, :1]
    half = transposed(basis) @ half
    values, rows = eigh((half + transposed(half)).reshape(batch * count, size, size))
    return values.reshape(batch, count, size), rows.reshape(batch, count, size, size) @ transposed(basis)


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

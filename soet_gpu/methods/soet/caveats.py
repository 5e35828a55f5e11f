"""Warnings on results that solve their equations, and may still mislead."""

from types import ModuleType

import numpy as np

from mps.devices.backend import to_host

from .systems import Parameters, bath_functional

SEPARATION = (
    "the functional is concave here and splits the lattice into regions at n = 1 and away from it; the energy has "
    "several minima, so the occupations may not be those of the lowest"
)
SADDLE = "the functional is so concave here that a density wave has a lower energy than this uniform density"
_FLAT = 0.01
"""A step of the external potential that is too small to hold the edge of a Mott region in place."""
_DIFFERENCE_STEP = 1e-6


def of_several_minima(parameters: Parameters, occupations: np.ndarray, xp: ModuleType) -> np.ndarray:
    """For self-consistent `occupations`: a text for each member, which is empty as a rule."""
    texts, M = np.full(len(parameters), "", object), parameters.shared.M
    is_pinned = occupations[:, M:] == 1
    is_edge = (is_pinned[:, 1:] != is_pinned[:, :-1]) & parameters.is_site[:, M + 1 :]
    if is_edge.any():
        rows = np.flatnonzero((is_edge & (abs(np.diff(parameters.external[:, M:])) < _FLAT)).any(axis=1))
        texts[rows[_curvature(parameters.take(rows), np.ones(len(rows)), xp) < 0]] = SEPARATION
    if not M:
        rows = np.flatnonzero(parameters.is_uniform & (parameters.boundary != "open"))
        rings = parameters.take(rows)
        texts[rows[_curvature(rings, rings.filling, xp) * _response_at_twice_kf(rings) < -1]] = SADDLE
    return texts


def _curvature(parameters: Parameters, n: np.ndarray, xp: ModuleType) -> np.ndarray:
    """g'' on the last site, on the side of `n` that faces away from 1."""
    if not len(parameters):
        return n
    g, below = bath_functional(parameters, xp.asarray(parameters.U)), np.minimum(n, 2 - n) - _DIFFERENCE_STEP
    sites = xp.ones(parameters.external.shape)
    first, second = (g(xp.asarray(x)[:, None] * sites).d_dn for x in (below, below - _DIFFERENCE_STEP))
    return to_host(first - second)[np.arange(len(parameters)), parameters.L - 1] / _DIFFERENCE_STEP


def _response_at_twice_kf(rings: Parameters) -> np.ndarray:
    """Lindhard's function of a closed shell, at its peak."""
    if not len(rings):
        return np.zeros(0)
    lattices, places = rings.distinct_lattices()
    found = []
    for L, N in zip(lattices.L.tolist(), lattices.N.tolist(), strict=True):
        pairs = min(N, 2 * L - N) // 2
        k = 2 * np.pi / L * (np.arange(pairs) - (pairs - 1) / 2)
        found.append(2 / L * (1 / (np.cos(k) - np.cos(k + 2 * np.pi * pairs / L))).sum())
    return np.array(found)[places]

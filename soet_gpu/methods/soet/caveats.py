"""Warnings on results that solve their equations, and may still mislead."""

from types import ModuleType

import numpy as np

from mps.devices.backend import to_host

from ...functionals.registry import dfa_of
from .systems import Parameters

SEPARATION = (
    "the functional is concave here and splits the lattice into regions at n = 1 and away from it; the energy has "
    "several minima, so the occupations may not be those of the lowest"
)
CONCAVE_KINK = (
    "the functional has a concave kink at n = 1, and a bath site lies close to it; the energy can have a minimum on "
    "each side, so the occupations may not be those of the lowest"
)
SADDLE = "the functional is so concave here that a density wave has a lower energy than this uniform density"
BROKEN_PLATEAU = (
    "the DFA has broken a Mott plateau: an impurity is away from n = 1 between bath sites at 1, which its potential "
    "does not explain; try --dfa learned, or move the impurities"
)
_SPURIOUS_ENERGY = 0.01
"""Per site, in units of t: about what the paper's DFAs miss anyway."""
_ON_A_PLATEAU, _OFF_A_PLATEAU, _PLATEAU_REACH = 2e-3, 0.02, 3
_FLAT = 0.01
"""A step of the external potential that is too small to hold the edge of a Mott region in place."""
_DIFFERENCE_STEP = 1e-6
LARGEST_RESPONSE = 1.0
"""Of an occupation to the potential on its own site."""


def warnings(parameters: Parameters, occupations: np.ndarray, iterates: bool, xp: ModuleType) -> np.ndarray:
    """A text for each member, which is empty as a rule."""
    shared = parameters.shared
    dfa = dfa_of(shared.dfa, shared.definition)
    found = []
    if shared.density != "uniform":
        of_the_dfa = dfa.warnings(parameters.U, occupations, parameters.sites, parameters.is_uniform)
        found.append(np.where(parameters.L > shared.M, of_the_dfa, ""))  # without a bath the result is exact
    if iterates and dfa.is_local:
        found.append(_of_several_minima(parameters, occupations, xp))
    if iterates and 0 < shared.M < parameters.external.shape[1] - 1:
        found.append(_of_a_broken_plateau(parameters, occupations))
    if shared.M:
        found.append(_of_the_energy_per_site(parameters, occupations))

    texts = np.full(len(parameters), "", object)
    for more in found:
        for member in np.flatnonzero(more != "").tolist():
            texts[member] = f"{texts[member]}. Also, {more[member]}" if texts[member] else str(more[member])
    return texts


def _of_the_energy_per_site(parameters: Parameters, occupations: np.ndarray) -> np.ndarray:
    """The mirror image of a double occupation d is d + n - 1, with the impurity's own n where N/L belongs."""
    texts = np.full(len(parameters), "", object)
    spurious = parameters.U * (occupations[:, : parameters.shared.M].mean(axis=1) - parameters.filling)
    is_ring = parameters.is_uniform & (parameters.boundary != "open")
    for member in np.flatnonzero(is_ring & (parameters.filling > 1) & (abs(spurious) > _SPURIOUS_ENERGY)):
        mirror = 2 * parameters.L[member] - parameters.N[member]
        texts[member] = (
            f"above half filling, energy_per_site gains U (n_imp - N/L), here more than {_SPURIOUS_ENERGY} t; use "
            f"total_energy_per_site, or add U (N/L - 1) to energy_per_site of the mirror point N = {mirror}"
        )
    return texts


def _of_a_broken_plateau(parameters: Parameters, occupations: np.ndarray) -> np.ndarray:
    """A true plateau is polarised by a step of the potential, and broken by one as large as the gap."""
    texts, M, U = np.full(len(parameters), "", object), parameters.shared.M, parameters.U[:, None]
    if parameters.is_uniform.all():
        return texts
    outwards = np.arange(_PLATEAU_REACH)
    positions = parameters.first_impurity[:, None, None] + np.array([-1 - outwards, M + outwards])
    sites, exists = parameters.sites.at(positions)  # (member, side, distance)
    members = np.arange(len(parameters))[:, None, None]
    is_on = exists & (sites >= M) & (abs(occupations[members, sites] - 1) < _ON_A_PLATEAU)
    nearest = np.take_along_axis(sites, is_on.argmax(axis=2)[:, :, None], axis=2)
    level = parameters.external[members, nearest].mean(axis=1)

    step = abs(parameters.external[:, :M] - level)
    polarisation = 8 * step / np.maximum(U, 1) ** 2
    is_off = (step < U / 4) & (abs(occupations[:, :M] - 1) > _OFF_A_PLATEAU + polarisation)
    texts[is_on.any(axis=2).all(axis=1) & is_off.any(axis=1) & ~parameters.is_uniform] = BROKEN_PLATEAU
    return texts


def _of_several_minima(parameters: Parameters, occupations: np.ndarray, xp: ModuleType) -> np.ndarray:
    """Where the functional is concave, the descent ends in any one of the minima."""
    texts, M = np.full(len(parameters), "", object), parameters.shared.M
    texts[_may_gain_by_crossing_the_kink(parameters, occupations, xp)] = CONCAVE_KINK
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


def _may_gain_by_crossing_the_kink(parameters: Parameters, occupations: np.ndarray, xp: ModuleType) -> np.ndarray:
    """The minimum across the kink is the lower if it lies further from n = 1. BALDA has such a kink at weak U."""
    below = xp.full(parameters.external.shape, 1 - _DIFFERENCE_STEP)
    slope = to_host(parameters.functional(xp.asarray(parameters.U))(below).d_dn)
    half_fall, M = slope - parameters.U[:, None] / 2, parameters.shared.M
    is_near = (abs(occupations - 1) + _DIFFERENCE_STEP < LARGEST_RESPONSE * half_fall) & parameters.is_site
    return is_near[:, M:].any(axis=1)


def _curvature(parameters: Parameters, n: np.ndarray, xp: ModuleType) -> np.ndarray:
    """g'' on the last site, on the side of `n` that faces away from 1."""
    if not len(parameters):
        return n
    g, below = parameters.functional(xp.asarray(parameters.U)), np.minimum(n, 2 - n) - _DIFFERENCE_STEP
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

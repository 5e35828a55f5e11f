"""DMRG on the full lattice, at growing bond dimensions, with an error from the trend in discarded weight."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

import mps
from mps.backend import to_host
from mps.dmrg import LARGEST_STIFLING_BOND, polished_energy

from ..impurity.lattice import one_body_matrix
from ..impurity.solver import FAILURE, bond_limit_message, measure, site_chain
from ..point import Point

_SMALLEST_FIRST_BOND = 32
_FINEST_CUTOFF = 1e-17
_MOST_SWEEPS_PER_STAGE = 20
_ENERGY_PER_WEIGHT = 4.0
"""Roughly what discarding unit weight at one bond costs."""
_SAFETY = 2.0
_CHEAP_BOND = 128


def dmrg(points: Sequence[Point], xp: ModuleType) -> list[dict[str, Any]]:
    """Result fields for points that share L, N, boundary and accuracy. The energy stays variational."""
    L, tol, max_bond = points[0].L, points[0].tol, points[0].max_bond
    U, matrices = np.array([point.U / point.t for point in points]), np.array([one_body_matrix(p) for p in points])
    one_body, repulsion = xp.asarray(matrices), xp.asarray(U[:, None] * np.ones(L))
    chain, band = site_chain(one_body, points[0].N // 2)
    state = mps.first_guess(chain, xp.asarray(_local_guess(matrices.diagonal(0, 1, 2), U, points[0].N)))

    results: list[dict[str, Any]] = [{"energy_history": [], "error_history": []} for _ in points]
    active, last = np.arange(len(points)), np.full((3, len(points)), np.nan)
    for settings in _stages(tol, max_bond):
        index = xp.asarray(active)
        hamiltonian = mps.hamiltonian(chain, one_body[index], repulsion[index])
        found = _relax(hamiltonian, state, settings, patience=max(1, _CHEAP_BOND / max_bond) ** 2)
        energy, _, double = measure(found, one_body[index], repulsion[index], band, L)
        now = np.vstack([to_host(xp.stack([energy, double.mean(axis=1)])), found.discarded_weight])

        # The errors are linear in the discarded weight, so this many more such changes are still to come.
        ratio = np.minimum(now[2] / (last[2, active] + 1e-300), 0.8)
        to_come, change = ratio / (1 - ratio), now[:2] - last[:2, active]
        energy_error, double_error = (_SAFETY * to_come + 0.25) * abs(change)
        truncation_cost = _ENERGY_PER_WEIGHT * L * now[2]
        energy_error = np.maximum(energy_error, _SAFETY * truncation_cost)
        unsettled = np.where(found.change**2 > truncation_cost, found.change / 3, found.change**2 / 10)
        error = np.maximum(energy_error / min(L, 10), double_error) + unsettled + 1e-14 * (abs(now[0]) + 1)
        last[:, active] = now

        is_limited = (found.state.bond_dimension >= max_bond) & (now[2] > 2 * settings.cutoff)
        if max_bond <= LARGEST_STIFLING_BOND:
            # Such a state shows no trend to follow, but no energy lies below that of free electrons.
            free = 2 * np.linalg.eigvalsh(matrices[active])[:, : points[0].N // 2].sum(axis=1)
            error = np.where(is_limited, np.fmax(error, (now[0] - free) / min(L, 10)), error)
        lowest = polished_energy(hamiltonian, found.state) if is_limited.any() else now[0]
        for row, member in enumerate(active):
            result = results[member]
            result["energy_history"].append(now[0, row])
            result["error_history"].append(error[row])
            result |= {
                "energy_per_site": float(lowest[row] / L),
                "double_occupation": float(now[1, row]),
                "extrapolated_total_energy": float(now[0, row] + to_come[row] * change[0, row]),
                "error_estimate": float(error[row]),
                "iterations": len(result["error_history"]),
                "bond_dimension": found.state.bond_dimension,
                "discarded_weight": float(now[2, row]),
                "message": FAILURE if np.isnan(now[0, row]) else bond_limit_message(max_bond) * bool(is_limited[row]),
            }
        going_on = ~(error <= tol) & ~is_limited & np.isfinite(now[0])
        if not going_on.any():
            break
        active, state = active[going_on], found.state.take(np.flatnonzero(going_on))
    return [
        result | {name: np.array(result[name]) for name in ("energy_history", "error_history")} for result in results
    ]


def _stages(tol: float, max_bond: int) -> Iterator[mps.Settings]:
    """The bond dimension doubles up to its limit while the cutoff falls."""
    halvings = max(1, int(np.log2(max(1, max_bond / _SMALLEST_FIRST_BOND))))
    cutoff, perturbation = min(1e-7, tol / 100), 1e-2
    while cutoff > _FINEST_CUTOFF or halvings >= 0:
        bond = max(1, max_bond >> max(halvings, 0))
        yield mps.Settings(cutoff=cutoff, max_bond=bond, tolerance=tol, max_sweeps=1, perturbation=perturbation)
        cutoff, halvings = max(cutoff / 10, _FINEST_CUTOFF), halvings - 1
        perturbation = 1e5 * cutoff


def _relax(hamiltonian: mps.MPO, state: mps.MPS, settings: mps.Settings, patience: float) -> mps.GroundState:
    """Sweep until the state settles, or until a sweep gains less than 1/`patience` of what truncation costs."""
    for _ in range(_MOST_SWEEPS_PER_STAGE):
        found = mps.ground_state(hamiltonian, state, settings)
        truncation_cost = _ENERGY_PER_WEIGHT * len(state.chain) * found.discarded_weight
        if not ((found.change > settings.tolerance) & (patience * found.change**2 > truncation_cost)).any():
            break
        state, settings = found.state, replace(settings, perturbation=settings.perturbation / 1000)
    return found


def _local_guess(potentials: np.ndarray, U: np.ndarray, N: int) -> np.ndarray:
    """Thomas-Fermi occupations per spin, kept away from 0 and 1 so that the first sweep can move charge."""
    width = U[:, None] + 4
    low, high = potentials.min(axis=1, keepdims=True), potentials.max(axis=1, keepdims=True) + width
    for _ in range(50):
        level = (low + high) / 2
        occupations = np.clip((level - potentials) / width, 0, 1)
        too_many = 2 * occupations.sum(axis=1, keepdims=True) > N
        low, high = np.where(too_many, low, level), np.where(too_many, level, high)
    return occupations.clip(0.05, 0.95)

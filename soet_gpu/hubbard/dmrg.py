"""DMRG on the full lattice, at growing bond dimensions, with an error from the trend in discarded weight."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

import mps
from mps.devices.backend import diagonal, to_host
from mps.search import whole_space
from mps.search.ground_state import DOUBT, lowest_of_each, solve_directly, try_starts
from mps.sweeps.dmrg import LARGEST_STIFLING_BOND, polished_energy, stiffness_of, sweep_to
from mps.tensors.guess import independent_modes

from ..impurity.solver import FAILURE, bond_limit_message, measure, site_chain
from ..lattice.geometry import closed_shell_boundary
from ..point import Point
from . import profiles

_SMALLEST_FIRST_BOND = 32
_FINEST_CUTOFF = 1e-17
_MOST_SWEEPS_PER_STAGE = 20
_ENERGY_PER_WEIGHT = 4.0
"""Roughly what discarding unit weight at one bond costs."""
_SAFETY = 2.0
_ERROR_PER_AMPLITUDE = 0.01
"""Tunnelling between wells lives in faint states, whose loss moves the profiles by more than their weight."""
_MOST_GAIN_PER_STAGE = 100.0
"""A stage lowers the cutoff tenfold. One that seems to gain far more may have left a slow motion unfinished."""
_CHEAP_BOND = 128
_STRONGEST_PLAIN_U = 16.0
_ROUNDING = 1e-14

Fields = dict[str, Any]


def dmrg(points: Sequence[Point], xp: ModuleType) -> list[Fields]:
    """Result fields for points that share L, both particle numbers, boundary and accuracy."""
    first, U = points[0], np.array([[point.U / point.t] * point.L for point in points])
    one_body = xp.asarray(np.array([point.one_body for point in points]))
    chain, band = site_chain(one_body, first.particles)
    hamiltonian = mps.hamiltonian(chain, one_body, xp.asarray(U))
    if whole_space.is_small(chain) and (results := _directly(points, hamiltonian, band)):
        return results
    if all(map(_is_plain, points)):
        start = independent_modes(chain, xp.full(U.shape, min(max(first.filling / 2, 0.05), 0.95)))
        return _in_stages(points, hamiltonian, start, band)[0]

    candidates = try_starts(hamiltonian, None, mps.Settings(max_bond=first.max_bond))
    owners = candidates.owners
    rivals, found = _in_stages([points[i] for i in owners], hamiltonian.take(owners), candidates.states, band)
    best = lowest_of_each(owners, found.energy)
    results = [rivals[i] for i in best]
    for owner, rival in zip(owners, rivals, strict=True):
        _weigh_rival(results[owner], rival, first)
    for result, in_doubt in zip(results, candidates.leave_doubt(hamiltonian, found.take(best)), strict=True):
        if in_doubt and result["error_estimate"] <= first.tol:
            result |= {"error_estimate": np.inf, "message": DOUBT}
    return results


def _is_plain(point: Point) -> bool:
    """With no barrier, no open shell and spins that exchange freely, any start leads to the ground state."""
    boundaries = {closed_shell_boundary(2 * count) for count in point.particles}
    is_closed = point.boundary == "open" or boundaries == {point.boundary}
    return point.is_uniform and is_closed and abs(point.U) <= _STRONGEST_PLAIN_U * point.t


def _weigh_rival(result: Fields, rival: Fields, point: Point) -> None:
    """Another state whose energy cannot be told from the lowest may be the ground state."""
    rise = (rival["energy_per_site"] - result["energy_per_site"]) * point.L
    spread = abs(rival["occupations"] - result["occupations"]).max()
    if rise < result["error_estimate"] + rival["error_estimate"] and spread > profiles.ERROR_PER_TOL * point.tol:
        result["error_estimate"] += abs(rival["double_occupation"] - result["double_occupation"])
        result["message"] = result["message"] or profiles.DEGENERATE


def _measured(
    points: Sequence[Point], hamiltonian: mps.MPO, found: mps.GroundState, band: int
) -> tuple[np.ndarray, ...]:
    """The energies, and the profiles as (batch, 2, L)."""
    energy, density_matrix, double = map(to_host, measure(found, hamiltonian, band, points[0].L))
    raw = np.stack([diagonal(density_matrix), double], axis=1)
    return energy, np.array([profiles.symmetrised(point, each) for point, each in zip(points, raw, strict=True)])


def _directly(points: Sequence[Point], hamiltonian: mps.MPO, band: int) -> list[Fields]:
    """Nothing, if the bond limit or the eigensolver stands in the way."""
    L, tol, max_bond = points[0].L, points[0].tol, points[0].max_bond
    direct = solve_directly(hamiltonian, mps.Settings(cutoff=_FINEST_CUTOFF, max_bond=max_bond, max_sweeps=1))
    if not direct or direct[0].sweeps.any():
        return []
    (found, state_error), results = direct, []
    energies, found_profiles = _measured(points, hamiltonian, found, band)
    scales = to_host(abs(hamiltonian.values).max(axis=1))
    for row, energy in enumerate(energies.tolist()):
        is_degenerate = state_error[row] > tol / 4
        error = float(10 * _ROUNDING * (scales[row] + abs(energy)) + (0 if is_degenerate else 2 * state_error[row]))
        results.append(
            profiles.fields(found_profiles[row])
            | {"energy_history": np.array([energy]), "error_history": np.array([error]), "iterations": 1}
            | {"energy_per_site": energy / L, "extrapolated_total_energy": energy, "error_estimate": error}
            | {"bond_dimension": found.state.bond_dimension, "discarded_weight": float(found.discarded_weight[row])}
            | {"message": FAILURE if np.isnan(energy) else profiles.DEGENERATE * bool(is_degenerate)}
        )
    return results


def _in_stages(
    points: Sequence[Point], whole: mps.MPO, state: mps.MPS, band: int
) -> tuple[list[Fields], mps.GroundState]:
    """The fields of each point, and its last stage. The energy stays variational."""
    L, tol, max_bond = points[0].L, points[0].tol, points[0].max_bond
    results: list[Fields] = [{"energy_history": [], "error_history": []} for _ in points]
    active, last, finished = np.arange(len(points)), np.full((3 + 2 * L, len(points)), np.nan), []
    stiffness, last_error = stiffness_of(whole), np.full(len(points), np.nan)
    for settings in (stages := list(_stages(tol, max_bond, stiffness))):
        hamiltonian = whole.take(active)
        found = _relax(hamiltonian, state, settings, stiffness, patience=max(1, _CHEAP_BOND / max_bond) ** 2)
        energy, profile = _measured([points[i] for i in active.tolist()], hamiltonian, found, band)
        weight = found.discarded_weight
        now = np.vstack([weight, energy, profile[:, 1].mean(axis=1), profile.reshape(len(active), -1).T])

        # The errors are linear in the discarded weight, so this many more such changes are still to come.
        ratio = np.minimum(weight / (last[0, active] + 1e-300), 0.8)
        to_come, change = ratio / (1 - ratio), (now - last[:, active])[1:]
        energy_error, double_error, *profile_errors = (_SAFETY * to_come + 0.25) * abs(change)
        truncation_cost = _ENERGY_PER_WEIGHT * stiffness * L * weight
        energy_error = np.maximum(energy_error, _SAFETY * truncation_cost) / min(L, 10)
        unsettled = np.where(found.change**2 > truncation_cost, found.change / 3, found.change**2 / 10) * stiffness
        error = np.max([energy_error, double_error, np.max(profile_errors, axis=0) / profiles.ERROR_PER_TOL], axis=0)
        error += unsettled + _ROUNDING * (abs(energy) + 1)
        error += _ERROR_PER_AMPLITUDE * np.sqrt(weight) * [not points[i].is_uniform for i in active.tolist()]
        error = np.fmax(error, last_error[active] / _MOST_GAIN_PER_STAGE)
        last[:, active], last_error[active] = now, error

        is_limited = (found.state.bond_dimension >= max_bond) & (weight > 2 * settings.cutoff)
        if max_bond <= LARGEST_STIFLING_BOND:  # such a state shows no trend to follow
            floors = np.array([_lower_bound(points[i]) for i in active.tolist()])
            error = np.where(is_limited, np.fmax(error, (energy - floors) / min(L, 10)), error)
        lowest = polished_energy(hamiltonian, found.state) if is_limited.any() else energy
        for row, member in enumerate(active):
            result = results[member]
            result["energy_history"].append(energy[row])
            result["error_history"].append(error[row])
            result |= profiles.fields(profile[row]) | {
                "energy_per_site": float(lowest[row] / L),
                "extrapolated_total_energy": float(energy[row] + to_come[row] * change[0, row]),
                "error_estimate": float(error[row]),
                "iterations": len(result["error_history"]),
                "bond_dimension": found.state.bond_dimension,
                "discarded_weight": float(weight[row]),
                "message": FAILURE if np.isnan(energy[row]) else bond_limit_message(max_bond) * bool(is_limited[row]),
            }
        going_on = ~(error <= tol) & ~is_limited & np.isfinite(energy) & (settings is not stages[-1])
        if not going_on.all():
            finished.append((active[~going_on], found.take(np.flatnonzero(~going_on))))
        if not going_on.any():
            break
        active, state = active[going_on], found.state.take(np.flatnonzero(going_on))
    for result in results:
        result |= {name: np.array(result[name]) for name in ("energy_history", "error_history")}
    members, outcomes = zip(*finished, strict=True)
    return results, mps.GroundState.joined(outcomes).take(np.argsort(np.concatenate(members)))


def _lower_bound(point: Point) -> float:
    """The energy of free electrons, and the most that an attraction can gain."""
    levels = np.linalg.eigvalsh(point.one_body)
    return sum(levels[:count].sum() for count in point.particles) + min(point.U / point.t, 0) * min(point.particles)


def _stages(tol: float, max_bond: int, stiffness: float) -> Iterator[mps.Settings]:
    """The bond dimension doubles up to its limit while the cutoff falls."""
    halvings = max(1, int(np.log2(max(1, max_bond / _SMALLEST_FIRST_BOND))))
    cutoff, perturbation = min(1e-7, tol / 100) / stiffness**2, 1e-2
    while cutoff > _FINEST_CUTOFF or halvings >= 0:
        bond = max(1, max_bond >> max(halvings, 0))
        yield mps.Settings(
            cutoff=cutoff, max_bond=bond, tolerance=tol / stiffness, max_sweeps=1, perturbation=perturbation
        )
        cutoff, halvings = max(cutoff / 10, _FINEST_CUTOFF), halvings - 1
        perturbation = 1e5 * cutoff


def _relax(
    hamiltonian: mps.MPO, state: mps.MPS, settings: mps.Settings, stiffness: float, patience: float
) -> mps.GroundState:
    """Sweep until the state settles, or until a sweep gains less than 1/`patience` of what truncation costs.

    Sweeps that are slow to settle show a stiffness that the Hamiltonian's numbers did not.
    """
    for sweep in range(_MOST_SWEEPS_PER_STAGE):
        tolerance = np.full(len(state), settings.tolerance)
        found = sweep_to(hamiltonian, state, settings, tolerance, tolerance, stiffness * 2 ** max(0, sweep - 3))
        truncation_cost = _ENERGY_PER_WEIGHT * len(state.chain) * found.discarded_weight
        if not ((found.change > settings.tolerance) & (patience * found.change**2 > truncation_cost)).any():
            break
        state, settings = found.state, replace(settings, perturbation=settings.perturbation / 1000)
    return found

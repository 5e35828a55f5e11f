"""DMRG on the full lattice: from points to a search, and from its candidates to result fields."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

import mps
from mps.devices.backend import to_host
from mps.search.candidates import Candidates
from mps.search.direct import truncated_eigenstates
from mps.search.spin_sectors import first_candidates
from mps.search.staged_search import StagedSearch
from mps.sweeps.dmrg import Ending, polished_levels, stiffness_of
from mps.sweeps.extrapolation import STAGES_FOR_A_TREND, extrapolate, extrapolation_error
from mps.sweeps.schedule import Schedule, Stage
from mps.tensors.roots import root

from ...data.point import Point
from ...impurity.solver import FAILURE, bond_limit_message
from ..workspace import Workspace
from . import estimate, model, profiles
from .long_runs import Progress

_FIRST_CUTOFF, _FINEST_CUTOFF = 1e-7, 1e-17

Fields: TypeAlias = dict[str, Any]


def dmrg(points: Sequence[Point], xp: ModuleType, workspace: Workspace) -> list[Fields]:
    """For points that share the order of sites, the particle numbers and the accuracy.

    If they ask for measurements, each result has its ground state as "state".
    """
    first = points[0]
    chain = mps.Chain.paired(model.site_order(first), first.particles)
    repulsion = np.array([[point.U / point.t] * point.sites for point in points])
    one_body = np.array([model.one_body(point) for point in points])
    hamiltonian = mps.hamiltonian(chain, xp.asarray(one_body), xp.asarray(repulsion))
    with np.errstate(invalid="ignore"):  # a failed member is NaN throughout
        return _directly(points, hamiltonian) or _by_sweeps(points, hamiltonian, workspace)


def _directly(points: Sequence[Point], hamiltonian: mps.MPO) -> list[Fields]:
    """Nothing, if the size, the bond limit or the eigensolver stands in the way."""
    first = points[0]
    settings = mps.Settings(cutoff=_FINEST_CUTOFF, max_bond=first.max_bond, tolerance=first.tol)
    if not (direct := truncated_eigenstates(hamiltonian, settings, first.states)):
        return []
    (found, state_error), scale = direct, to_host(abs(hamiltonian.values).max(axis=1))
    truncation = estimate.of_truncated_eigenstates(found, scale)
    if (truncation > first.tol / 2)[found.ending == Ending.TOO_NARROW].any():
        return []
    is_degenerate, stage = state_error > first.tol / 4, Stage.of(found, settings)
    errors = truncation + np.where(is_degenerate, 0, 2 * state_error)
    results = []
    for row, point in enumerate(points):
        fields = _fields(point, [stage.take(row)], errors[row : row + 1], found.levels[row], found.state.take([row]))
        note = profiles.DEGENERATE if is_degenerate[row] else ""
        results.append(fields | {"extrapolation_error": float(truncation[row]), "note": note})
    return results


def _by_sweeps(points: Sequence[Point], hamiltonian: mps.MPO, workspace: Workspace) -> list[Fields]:
    first, stiffness = points[0], stiffness_of(hamiltonian)
    final = mps.Settings(
        cutoff=_FINEST_CUTOFF,
        max_bond=first.max_bond,
        tolerance=first.tol / stiffness,
        memory=workspace.memory,
        scratch=workspace.folder,
    )
    first_cutoff = max(min(_FIRST_CUTOFF, first.tol / 100) / stiffness**2, _FINEST_CUTOFF)

    def is_accurate(group: Candidates) -> np.ndarray:
        members = enumerate(group.owners)
        return np.array(
            [estimate.history(points[i], group.stages_of(row), stiffness)[-1] <= first.tol for row, i in members]
        )

    progress = Progress(points, workspace)
    groups = progress.saved_candidates(hamiltonian)
    if len(fresh := np.setdiff1d(range(len(points)), [owner for group in groups for owner in group.owners])):
        trial_settings = mps.Settings(max_bond=first.max_bond)
        groups += [
            each.owned_by(fresh)
            for each in first_candidates(hamiltonian.take(fresh), None, trial_settings, first.states)
        ]
    search = StagedSearch(groups, Schedule(final, first_cutoff, stiffness, STAGES_FOR_A_TREND), is_accurate)
    for swept in search:
        progress.record(swept, search.groups)
    rivals = [_rivals(search.groups, owner) for owner in range(len(points))]
    levels = _final_levels(search.groups, np.array([each[0].energy[0] for each in rivals]), final)
    return [_result(*each, stiffness) for each in zip(points, rivals, levels, strict=True)]


def _final_levels(groups: Sequence[Candidates], lowest: np.ndarray, settings: mps.Settings) -> np.ndarray:
    """Of each owner's `lowest` candidate, which is polished if the bond limit stopped it."""
    levels = np.full((len(lowest), groups[0].found.levels.shape[1]), np.nan)
    for group in groups:
        has_won = group.energy == lowest[group.owners]
        levels[group.owners[has_won]] = group.found.levels[has_won]
        if len(rows := np.flatnonzero(has_won & group.stages[-1].is_limited)):
            limited = group.take(rows)
            levels[limited.owners] = polished_levels(limited.hamiltonian, limited.found.state, settings)
    return levels


def _rivals(groups: Sequence[Candidates], owner: int) -> list[Candidates]:
    """Each of an owner's candidates on its own, the lowest first."""
    alone = [group.take(np.array([row])) for group in groups for row in np.flatnonzero(group.owners == owner)]
    return sorted(alone, key=lambda candidate: candidate.energy[0])


def _result(point: Point, candidates: Sequence[Candidates], levels: np.ndarray, stiffness: float) -> Fields:
    best, *rivals = candidates
    stages = best.stages_of(0)
    errors = estimate.history(point, stages, stiffness)
    fields = _fields(point, stages, errors, levels, best.found.state)
    for rival in rivals:
        _weigh_rival(point, fields, rival, has_other_spin=rival.hamiltonian.chain != best.hamiltonian.chain)
    if best.leave_doubt()[0] and fields["error_estimate"] <= point.tol:
        fields |= {"error_estimate": np.inf, "extrapolation_error": np.inf, "message": Ending.IN_DOUBT.message}
    return fields


def _weigh_rival(point: Point, fields: Fields, rival: Candidates, has_other_spin: bool) -> None:
    """Another state, which the search could not rule out, may be the ground state."""
    other = profiles.symmetrised(point, rival.stages[-1].profiles[0, :2])
    reach = fields["extrapolated_total_energy"] - rival.expected_energy()[0]
    if point.states == 1:
        fields["extrapolation_error"] = max(fields["extrapolation_error"], reach)
    if fields["error_estimate"] > point.tol:
        return
    if abs(other[0] - fields["occupations"]).max() > profiles.ERROR_PER_TOL * point.tol:
        fields["error_estimate"] += abs(other[1].mean() - fields["double_occupation"])
        fields["message"] = "another state lies too close in energy to be told from this one"
        fields["note"] = profiles.DEGENERATE
    elif point.measure and has_other_spin:
        fields["note"] = profiles.DEGENERATE


def _fields(point: Point, stages: Sequence[Stage], errors: np.ndarray, levels: np.ndarray, state: mps.MPS) -> Fields:
    last = stages[-1]
    has_failed = not estimate.is_sound(point, last)
    fields = profiles.fields(profiles.symmetrised(point, last.profiles[:2])) | {
        "energy_per_site": np.nan if has_failed else float(levels[0] / point.sites),
        "levels": levels,
        "extrapolated_total_energy": float(extrapolate(stages).levels[0]),
        "extrapolation_error": float(extrapolation_error(stages)[0]),
        "error_estimate": np.nan if has_failed else float(errors[-1]),
        "iterations": len(stages),
        "energy_history": np.array([stage.levels[0] for stage in stages]),
        "error_history": errors,
        "stage_bond_dimensions": np.array([stage.bond_dimension for stage in stages], dtype=float),
        "stage_discarded_weights": np.array([stage.discarded_weight for stage in stages]),
        "bond_dimension": int(last.bond_dimension),
        "discarded_weight": float(last.discarded_weight),
        "message": FAILURE if has_failed else bond_limit_message(point.max_bond) * bool(last.is_limited),
    }
    return fields | {"state": root(state, 0)} if set(point.measure) - {"gaps"} and not has_failed else fields

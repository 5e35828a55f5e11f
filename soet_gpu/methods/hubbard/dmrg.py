"""DMRG on the full lattice: from points to a search, and from its candidates to result fields and their errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

import mps
from mps.devices.backend import to_host
from mps.search import theorems
from mps.search.candidates import Candidates
from mps.search.direct import truncated_eigenstates
from mps.search.ground_state import first_candidates
from mps.search.staged_search import StagedSearch
from mps.search.trial_states import Search
from mps.sweeps.dmrg import LARGEST_STIFLING_BOND, Ending, polished_levels, stiffness_of
from mps.sweeps.stages import (
    ENERGY_PER_WEIGHT,
    ROUNDING,
    STAGES_FOR_A_TREND,
    BondSchedule,
    Stage,
    extrapolate,
    extrapolation_error,
    is_adrift,
    steps_to_come,
)
from mps.sweeps.tightening import share_to_come
from mps.tensors.hamiltonian import assembled
from mps.tensors.roots import root

from ...data.point import Point
from ...impurity.obstacles import Obstacle
from ..method import HAS_FAILED, Workspace
from . import model
from .long_runs import LongRun
from .measurements import DEGENERATE, ERROR_PER_TOL, profile_fields

_FIRST_CUTOFF_PER_TOL = 0.01
_ROUGHEST_CUTOFF, _ROUGHEST_CUTOFF_IF_HARD, _FINEST_CUTOFF = 1e-5, 1e-7, 1e-17
_LOOSE_TOL, _NARROW_BOND = 3e-4, 24
"""From this `tol` on, trials keep so few states."""
_SAFETY = 2.0
_ERROR_PER_AMPLITUDE = 0.01
"""Tunnelling between wells lives in faint states, whose loss moves the profiles by more than their weight."""
_ERROR_PER_CHANGE, _ERROR_PER_SLOW_CHANGE = 1 / 3, 0.03
"""The second counts even for a change that costs less energy than truncation does, where states may lie very low."""
_ERROR_PER_LOST_STATE, _ERROR_PER_LOST_STATE_WITH_BARRIERS = 1.0, 3.0
"""A correlation errs at first order in the amplitude of a discarded state. See scripts/measurement_survey.py."""
_ERROR_PER_LOST_STATE_IF_SLOW = 0.7
"""So do the profiles, where slow motions respond to what is lost."""
_MOST_GAIN_PER_STAGE = 100.0
"""A stage lowers the cutoff tenfold. One that seems to gain far more may have left a slow motion unfinished."""
_SLOWEST_CREEP = 0.9
_ODD_WITHIN = 0.75
_ADRIFT = (
    "the energy has settled, but the state still drifts: beside the largest terms, its levels lie too close for DMRG "
    "to part them, so trust only the energies"
)

Fields: TypeAlias = dict[str, Any]


def dmrg(points: Sequence[Point], xp: ModuleType, workspace: Workspace) -> list[Fields]:
    """For points that share the order of sites, the particle numbers and the accuracy.

    If they ask for measurements, each result has its ground state as "state".
    """
    chain = mps.Chain.paired(model.site_order(points[0]), points[0].particles)
    hamiltonian = assembled(chain, model.terms(points).map(xp.asarray))
    with np.errstate(invalid="ignore"):  # a failed member is NaN throughout
        return _directly(points, hamiltonian) or _by_sweeps(points, hamiltonian, workspace)


def _directly(points: Sequence[Point], hamiltonian: mps.MPO) -> list[Fields]:
    """Nothing, if the size, the bond limit or the eigensolver stands in the way."""
    first = points[0]
    settings = mps.Settings(cutoff=_FINEST_CUTOFF, max_bond=first.max_bond, tolerance=first.tol)
    if not (direct := truncated_eigenstates(hamiltonian, settings, first.states)):
        return []
    found, state_error = direct
    largest_entry = to_host(abs(hamiltonian.values).max(axis=1))
    truncation = ENERGY_PER_WEIGHT * first.sites * largest_entry * found.discarded_weight
    truncation += 10 * ROUNDING * (largest_entry + abs(found.energy))
    if (truncation > first.tol / 2)[found.ending == Ending.TOO_NARROW].any():
        return []
    is_degenerate, stage = state_error > first.tol / 4, Stage.of(found, settings)
    errors = truncation + np.where(is_degenerate, 0, 2 * state_error)
    results = []
    for row, point in enumerate(points):
        fields = _fields(point, [stage.take(row)], errors[row : row + 1], found.levels[row], found.state.take([row]))
        note = DEGENERATE if is_degenerate[row] else ""
        results.append(fields | {"extrapolation_error": float(truncation[row]), "note": note})
    return results


def _by_sweeps(points: Sequence[Point], hamiltonian: mps.MPO, workspace: Workspace) -> list[Fields]:
    schedule, trials = _schedule_and_trials(points[0], hamiltonian, workspace)
    run = LongRun(points, hamiltonian, workspace)
    groups = run.saved_candidates()
    if len(fresh := np.setdiff1d(range(len(points)), run.resumed)):
        groups += [group.owned_by(fresh) for group in first_candidates(hamiltonian.take(fresh), None, trials)]
    goal = _ErrorEstimate(points, schedule, ~theorems.is_homogeneous(hamiltonian))
    search = StagedSearch(hamiltonian.chain, groups, trials, schedule, goal)
    for swept in search:
        run.record(swept, search.groups)

    candidates = [_candidates_of(search.groups, owner) for owner in range(len(points))]
    levels = _final_levels(search.groups, np.array([each[0].energy[0] for each in candidates]), schedule.final)
    results = [_result(goal, owner, candidates[owner], levels[owner]) for owner in range(len(points))]
    for owner, warning in run.warnings.items():
        results[owner]["warning"] = warning
    return results


def _schedule_and_trials(point: Point, hamiltonian: mps.MPO, workspace: Workspace) -> tuple[BondSchedule, Search]:
    """Close levels need faint states whatever the `tol`, so only a lattice that shows no sign of them starts rough."""
    weak_links, error_per_change = theorems.weak_links(hamiltonian), _error_per_change(hamiltonian)
    stiffness = max(stiffness_of(hamiltonian), theorems.dilution(hamiltonian.chain))
    final = mps.Settings(
        cutoff=_FINEST_CUTOFF,
        max_bond=point.max_bond,
        tolerance=point.tol / stiffness,
        memory=workspace.memory,
        scratch=workspace.folder,
    )
    trials = Search(mps.Settings(max_bond=point.max_bond), point.states, weak_links)
    cutoff, weight_per_error = _FIRST_CUTOFF_PER_TOL * point.tol, 0
    if stiffness > 1 or weak_links or hamiltonian.terms.density_density is not None:
        cutoff = min(cutoff, _ROUGHEST_CUTOFF_IF_HARD) / stiffness**2
    else:
        if point.tol >= _LOOSE_TOL:
            trials = trials._replace(trial_bond=_NARROW_BOND)
        if not error_per_change:
            feels_amplitudes = _has_measurements(point) or not theorems.is_homogeneous(hamiltonian).all()
            weight_per_error = 2 if feels_amplitudes else 1
    cutoff = min(max(cutoff, _FINEST_CUTOFF), _ROUGHEST_CUTOFF)
    # A few steps of the eigensolver hardly move a state towards one that lies close below. Many steps show the way.
    hard_cuts = weak_links | {point.sites // 2} if error_per_change else weak_links
    schedule = BondSchedule(final, cutoff, stiffness, hard_cuts, STAGES_FOR_A_TREND, error_per_change, weight_per_error)
    return schedule, trials


def _error_per_change(hamiltonian: mps.MPO) -> float:
    """A dilute gas has slow motions. So has a frustrated lattice, or an uneven one with loops or barriers."""
    stiffness = stiffness_of(hamiltonian)
    is_plain_chain = theorems.is_nodeless(hamiltonian) & theorems.has_low_barriers(hamiltonian) & (stiffness == 1)
    is_plain_lattice = theorems.is_homogeneous(hamiltonian) & theorems.is_bipartite(hamiltonian)
    if theorems.dilution(hamiltonian.chain) == 1 and (is_plain_chain | is_plain_lattice).all():
        return 0.0
    return min(_ERROR_PER_SLOW_CHANGE * stiffness, _ERROR_PER_CHANGE)


@dataclass(frozen=True)
class _ErrorEstimate:
    """The error of each point on the scale of `tol`, from the trend of its stages. It is the goal of the search."""

    points: Sequence[Point]
    schedule: BondSchedule
    has_barriers: np.ndarray
    """Of any kind: the potential, the field, U or V varies, or some hops are faint."""

    def shortfall(self, owner: int, stages: Sequence[Stage]) -> float:
        return self.history(owner, stages)[-1] / self.points[owner].tol

    def tells_apart(self, owner: int, first: Stage, second: Stage) -> bool:
        point = self.points[owner]
        return _has_measurements(point) or _distance(point, first, second) > point.tol

    def history(self, owner: int, stages: Sequence[Stage]) -> np.ndarray:
        """After each stage. The first has none, as it shows no trend."""
        point, last, errors = self.points[owner], stages[-1], [np.nan]
        moves = [np.inf, *(_distance(point, *pair) for pair in pairwise(stages))]
        for (before, stage), (earlier_move, move) in zip(pairwise(stages), pairwise(moves), strict=True):
            error = max(self._error(owner, before, stage, move), self._left_by_creeping(stage, earlier_move, move))
            errors.append(np.fmax(error, errors[-1] / _MOST_GAIN_PER_STAGE))
        if last.is_limited and point.max_bond <= LARGEST_STIFLING_BOND:  # such a state shows no trend to follow
            errors[-1] = np.fmax(errors[-1], (last.levels[-1] - _lower_bound(point)) / _energy_per_tol(point))
        return np.array(errors)

    def _error(self, owner: int, before: Stage, stage: Stage, move: float) -> float:
        """The profiles have made this `move` since the stage `before`."""
        point, share = self.points[owner], _SAFETY * steps_to_come(before, stage) + 0.25
        truncation_cost = ENERGY_PER_WEIGHT * self.schedule.stiffness * point.sites * stage.discarded_weight
        energy_error = max(share * abs(stage.levels - before.levels).max(), _SAFETY * truncation_cost)
        if self.has_barriers[owner]:  # the profiles then follow the discarded amplitude
            share = max(share, _SAFETY * steps_to_come(before, stage, 0.5))
        trend = max(energy_error / _energy_per_tol(point), share * move)
        rounding = ROUNDING * (abs(stage.levels[0]) + 1)
        return (
            trend + self._unsettled(before, stage, truncation_cost) + self._of_lost_amplitudes(owner, stage) + rounding
        )

    def _left_by_creeping(self, stage: Stage, earlier_move: float, move: float) -> float:
        """Moves of the profiles that shrink more slowly than the cutoff belong to a slow motion, and add up."""
        if not self.schedule.error_per_change or stage.is_limited:
            return 0.0
        ratio = min(move / (earlier_move + 1e-300), _SLOWEST_CREEP)
        return _SAFETY * move * share_to_come(1.0, ratio)

    def _unsettled(self, before: Stage, stage: Stage, truncation_cost: float) -> float:
        if self.schedule.error_per_change and not stage.is_limited and stage.change > before.change / 2:
            return self.schedule.stiffness * stage.change  # it creeps on, although the cutoff has fallen
        if stage.change**2 > truncation_cost:
            return self.schedule.stiffness * _ERROR_PER_CHANGE * stage.change
        return self.schedule.stiffness * max(stage.change**2 / 10, self.schedule.error_per_change * stage.change)

    def _of_lost_amplitudes(self, owner: int, stage: Stage) -> float:
        has_barriers, amplitude = self.has_barriers[owner], np.sqrt(stage.discarded_weight)
        tunnelling = _ERROR_PER_AMPLITUDE * self.schedule.stiffness * amplitude if has_barriers else 0.0
        if _has_measurements(self.points[owner]):
            per_state = _ERROR_PER_LOST_STATE_WITH_BARRIERS if has_barriers else _ERROR_PER_LOST_STATE
        else:
            per_state = _ERROR_PER_LOST_STATE_IF_SLOW if self.schedule.error_per_change else 0.0
        return tunnelling + per_state * amplitude / np.sqrt(stage.bond_dimension)


def _distance(point: Point, first: Stage, second: Stage) -> float:
    """Between the profiles of two states, on the scale of `tol`."""
    changes = model.symmetries(point).site_mean(first.profiles[:2] - second.profiles[:2])
    return max(abs(changes[1].mean()), abs(changes).max() / ERROR_PER_TOL)


def _energy_per_tol(point: Point) -> int:
    """`tol` holds for the energy per site, and ten times `tol` for the total."""
    return min(point.sites, ERROR_PER_TOL)


def _lower_bound(point: Point) -> float:
    """The energy of free electrons, and the most that attractions can gain."""
    terms = model.terms([point])
    by_spin = np.linalg.eigvalsh(terms.one_body_by_spin[0])
    free = sum(levels[:count].sum() for levels, count in zip(by_spin, point.particles, strict=True))
    on_sites = np.sort(terms.repulsion[0].clip(max=0))[: min(point.particles)].sum()
    between_sites = 0 if terms.density_density is None else 2 * terms.density_density.clip(max=0).sum()
    return free + on_sites + between_sites


def _final_levels(groups: Sequence[Candidates], lowest: np.ndarray, settings: mps.Settings) -> np.ndarray:
    """Of each owner's `lowest` candidate, which is polished if the bond limit stopped it."""
    levels = np.full((len(lowest), groups[0].found.levels.shape[1]), np.nan)
    for group in groups:
        has_won = group.energy == lowest[group.owners]
        levels[group.owners[has_won]] = group.found.levels[has_won]
        if len(rows := np.flatnonzero(has_won & _is_at_the_limit(group.stages[-1], settings))):
            limited = group.take(rows)
            levels[limited.owners] = polished_levels(limited.hamiltonian, limited.found.state, settings)
    return levels


def _is_at_the_limit(stage: Stage, settings: mps.Settings) -> np.ndarray:
    return stage.is_limited & (stage.bond_limit >= settings.max_bond)


def _candidates_of(groups: Sequence[Candidates], owner: int) -> list[Candidates]:
    """Each on its own, the lowest first."""
    alone = [group.take(np.array([row])) for group in groups for row in np.flatnonzero(group.owners == owner)]
    return sorted(alone, key=lambda candidate: candidate.energy[0])


def _result(estimate: _ErrorEstimate, owner: int, candidates: Sequence[Candidates], levels: np.ndarray) -> Fields:
    point, (best, *rivals) = estimate.points[owner], candidates
    stages = best.stages_of(0)
    fields = _fields(point, stages, estimate.history(owner, stages), levels, best.found.state)
    if fields["error_estimate"] <= point.tol and _breaks_a_symmetry(point, stages[-1], fields["error_estimate"]):
        fields["note"] = DEGENERATE
    if {"spin", "entropy"} & set(point.measure) and _has_loose_spins(best):
        fields["note"] = DEGENERATE
    for rival in rivals:
        _weigh_rival(point, fields, best, rival)
    if best.leave_doubt()[0] and fields["error_estimate"] <= point.tol:
        fields |= {"error_estimate": np.inf, "extrapolation_error": np.inf, "message": Ending.IN_DOUBT.message}
    return fields


def _breaks_a_symmetry(point: Point, stage: Stage, error: float) -> bool:
    """A unique state has the symmetry of the lattice, up to its own error, which is about the root of the energy's."""
    own = stage.profiles[:2]
    asymmetry = abs(own - model.symmetries(point).site_mean(own)).max()
    return not model.is_open_chain(point) and asymmetry > np.sqrt(error) + ERROR_PER_TOL * point.tol


def _has_loose_spins(candidate: Candidates) -> bool:
    """Whether fragments have spins, which weak links couple too faintly for sweeps to find how they combine.

    A total spin leaves two of them no choice.
    """
    fragments = theorems.fragments(candidate.hamiltonian.terms, theorems.WEAK_LINK)[0]
    electrons = np.bincount(fragments, candidate.stages[-1].profiles[0, 0])
    with_a_spin = int(np.count_nonzero(abs(electrons % 2 - 1) < _ODD_WITHIN))
    return with_a_spin > (2 if candidate.hamiltonian.chain.is_spin_adapted else 1)


def _weigh_rival(point: Point, fields: Fields, best: Candidates, rival: Candidates) -> None:
    """Another state, which the search could not rule out, may be the ground state."""
    if point.states == 1:
        reach = fields["extrapolated_total_energy"] - rival.expected_energy()[0]
        fields["extrapolation_error"] = max(fields["extrapolation_error"], reach)
    if fields["error_estimate"] > point.tol:
        return
    own, other = best.stages[-1].take(0), rival.stages[-1].take(0)
    if (distance := _distance(point, own, other)) <= point.tol:
        if _has_measurements(point) and rival.hamiltonian.chain != best.hamiltonian.chain:
            fields["note"] = DEGENERATE
    elif best.is_resolved()[0] and rival.is_resolved()[0]:
        fields["note"] = DEGENERATE
    elif own.is_limited or other.is_limited:
        fields["error_estimate"] += distance
        fields["message"] = f"another state may lie lower, and {Obstacle.BOND_LIMIT.message(point.max_bond)}"
    else:
        fields["error_estimate"] += distance
        fields["message"] = "another state lies too close in energy to be told from this one"


def _fields(point: Point, stages: Sequence[Stage], errors: np.ndarray, levels: np.ndarray, state: mps.MPS) -> Fields:
    last = stages[-1]
    fields = profile_fields(model.symmetries(point).site_mean(last.profiles[:2])) | {
        "energy_per_site": float(levels[0] / point.sites),
        "levels": levels,
        "extrapolated_total_energy": float(extrapolate(stages).levels[0]),
        "extrapolation_error": float(extrapolation_error(stages)[0]),
        "error_estimate": float(errors[-1]),
        "iterations": len(stages),
        "energy_history": np.array([stage.levels[0] for stage in stages]),
        "error_history": errors,
        "stage_bond_dimensions": np.array([stage.bond_dimension for stage in stages], dtype=float),
        "stage_discarded_weights": np.array([stage.discarded_weight for stage in stages]),
        "bond_dimension": int(last.bond_dimension),
        "discarded_weight": float(last.discarded_weight),
        "message": _obstacle(point, stages),
    }
    if not _is_sound(point, last):
        failure = Obstacle.FAILURE.message(point.max_bond)
        return fields | {"energy_per_site": np.nan, "error_estimate": np.nan, "message": failure, HAS_FAILED: True}
    if _has_measurements(point):
        fields["state"] = root(state, 0)
    return fields


def _obstacle(point: Point, stages: Sequence[Stage]) -> str:
    """What to say if the stages fell short."""
    if stages[-1].is_limited:
        return Obstacle.BOND_LIMIT.message(point.max_bond)
    return _ADRIFT if len(stages) > 1 and is_adrift(*stages[-2:]) else ""


def _is_sound(point: Point, stage: Stage) -> bool:
    """A decomposition that failed in silence leaves a state with the wrong number of electrons."""
    lost = abs(stage.profiles[0].sum() - point.N)
    return bool(np.isfinite(stage.levels).all() and lost <= 1e-9 * point.sites + 4 * stage.discarded_weight)


def _has_measurements(point: Point) -> bool:
    """That need the state."""
    return bool(set(point.measure) - {"gaps"})

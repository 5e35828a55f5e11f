"""The self-consistent loop: converge at one precision, tighten, converge again, and compare.

for each stage, at a finer precision than the last:
    until the steps are small beside that stage's error:
        solve the impurity system in the potential, and let the `Descent` choose the next one
    estimate the error from the change since the stage below, and let go of the members that meet `tol`
"""

from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, namespace, to_host
from mps.sweeps.tightening import share_to_come

from ...impurity.embedding import ImpuritySolver, Solution
from ...impurity.hardness import has_smooth_errors, keeps_all_sites
from ...impurity.members import put, take
from ...impurity.obstacles import Obstacle
from ...impurity.precision import Precision, Schedule, Wanted, is_dilute
from ...impurity.reference import Reference
from ...impurity.solver import Quality
from . import estimate
from .descent import Descent, Objective, Step, Values
from .estimate import LastSolve, Size, bond_limit_error
from .outcomes import History, Outcomes, free_weights, widened
from .systems import Parameters, Systems


@dataclass(frozen=True)
class _StoppingRule:
    sweep_share_of_error: float = 2.0
    """What the sweeps may leave. It is seldom reached, since each sweep gains a large factor."""
    sweep_share_of_step: float = 0.01
    """Far from self-consistency, sweeps need only keep ahead of the steps..."""
    longest_step: float = 0.03
    """...up to this size."""
    first_step_per_error: float = 1000.0
    """A new stage moves the answer, so its first solve is seldom its last, and need not be finished."""
    goal_per_error: float = 0.7
    goal_per_tol: float = 0.4
    """A step below either of these is not worth a solve."""
    stages_that_stop_near_tol: int = 3
    """If that many disagree, the steps understate what is left, as between wells that barely exchange electrons."""
    progress: float = 0.7
    """A step counts as progress if it is this much of the shortest so far."""
    patience: int = 4
    noise_per_error: float = 100.0
    """After `patience` steps without progress, one below this is taken for noise, which only a finer stage lowers."""
    step_per_capped_error: float = 0.1
    """At the bond limit, steps below this share of its error change nothing that matters."""
    most_steps_at_first: int = 150
    most_steps_later: int = 40
    """Later stages start next to their answer."""
    most_setbacks: int = 30
    most_jumps: int = 8
    """Steps that went uphill since the last progress, and those of them over which the density jumped."""
    jump: float = 10.0
    """Density per potential. A metal answers with less than 1."""
    small_gap_per_spacing: float = 0.05


RULE = _StoppingRule()


class PlannedSolve(NamedTuple):
    """For one solve of some `members`, which lie at `places` in the arrays on the device."""

    members: np.ndarray
    places: Array
    precision: Precision
    sweep_error: np.ndarray
    last: Quality


class Advance(NamedTuple):
    """A solution, and the way on from it."""

    descent: Descent
    reference: Reference
    solution: Solution
    step: Step
    weights: np.ndarray | None = None
    """Of the states in a mixture."""
    unsettled: Array | float = 0.0
    """How far the density of that mixture may lie from the best one's."""


class _StageBelow(NamedTuple):
    precision: Precision
    values: Values


class Refinement:
    """Takes a batch through the stages together. A member leaves when it meets the tolerance or cannot."""

    def __init__(self, systems: Systems, objective: Objective, iterates: bool) -> None:
        parameters, first, batch = systems.parameters, systems.parameters.shared, len(systems.parameters)
        self._systems, self._objective, self._iterates, self._tol = systems, objective, iterates, first.tol
        self._batch, self._U = batch, parameters.U
        self._small_gap = RULE.small_gap_per_spacing * parameters.level_spacing
        self._solver = ImpuritySolver(systems.U, first.M, systems.hopping() if keeps_all_sites(first) else None)
        self._descent = Descent.start(systems, objective)
        self._last = LastSolve.unknown(batch)
        self._values: Values = {}
        self._weights = np.ones((batch, 1))
        self._history: list[History] = []
        self._errors, self._obstacles = np.full(batch, np.inf), np.full(batch, Obstacle.NONE)

    def run(self) -> Outcomes:
        unfinished, schedule = np.arange(self._batch), _schedule(self._systems.parameters, self._iterates)
        precision, below = schedule.first(), None
        with np.errstate(invalid="ignore"):  # a failed member is NaN throughout
            for number in count():
                tol = self._tol if number < RULE.stages_that_stop_near_tol else 0
                progress = take(self._converge(unfinished, precision, tol, is_first=not below), unfinished)
                solved = unfinished
                unfinished = self._judge(solved, precision, below, progress, schedule.is_last(precision))
                if below and precision.is_linear:
                    self._extrapolate(np.setdiff1d(solved, unfinished), precision, below)
                if not len(unfinished):
                    break
                below = _StageBelow(precision, {name: value.copy() for name, value in self._values.items()})
                precision = schedule.after(precision, self._errors[unfinished].max() / self._tol)
        return self._finished()

    def _converge(self, members: np.ndarray, precision: Precision, tol: float, is_first: bool) -> "StageProgress":
        """Iterate on one stage."""
        self._descent.forget_base()
        progress, systems = StageProgress.start(self._batch), self._systems
        while len(members):
            if len(members) < len(systems.parameters):
                systems = self._systems.take(members)
            last = self._step(members, systems, precision, is_new=not progress.steps.any())
            latest = take(progress, members).after(last, precision, tol, is_first, self._objective)
            put(progress, members, latest)
            members = members[~latest.has_arrived & ~latest.is_stuck & self._iterates]
        return progress

    def _step(self, members: np.ndarray, systems: Systems, precision: Precision, is_new: bool) -> LastSolve:
        """Solve in the current potential, record the results, and choose the next potential."""
        xp, U = namespace(systems.U), self._U[members]
        index = xp.asarray(members) if len(members) < self._batch else slice(None)
        before, descent = take(self._last, members), take(self._descent, index)
        expected_step = np.maximum(before.remaining, RULE.first_step_per_error * precision.error * is_new)
        sweep_error = _allowed_sweep_error(precision, U, expected_step if self._iterates else 0)

        w, planned = descent.potential, PlannedSolve(members, index, precision, sweep_error, before.quality)
        descent, reference, solution, step, weights, unsettled = self._advance(planned, systems, descent)
        values = self._objective.report(systems, w, solution, step)

        energy = values[self._objective.energy_name]
        nothing = 0 * energy  # which is NaN if the solve failed
        size = Size(nothing, nothing, nothing, nothing)
        if self._iterates:
            size = estimate.size_of(step, systems, self._objective, w, solution, values)
        size = size._replace(unseen=size.unseen + unsettled + nothing)
        energy, gap, setback, *parts = to_host(xp.stack([energy, reference.gap, descent.setback, *size]))
        last = self._last_solve(members, Size(*parts), gap, setback, solution.quality, is_mixed=weights is not None)

        if weights is None:
            weights = free_weights(reference, gap, is_free=U * systems.M == 0)
        put(self._descent, index, descent)
        put(self._last, members, last)
        self._keep(members, index, values, weights)
        self._history.append(History(members, energy, last.remaining))
        return last

    def _last_solve(
        self, members: np.ndarray, size: Size, gap: np.ndarray, setback: np.ndarray, quality: Quality, is_mixed: bool
    ) -> LastSolve:
        has_small_gap = gap < self._small_gap[members]
        is_accurate = ~has_small_gap & (setback == 0) & (self._objective.has_accurate_steps and not is_mixed)
        if self._systems.M:  # the sweeps are slow to follow a dilute gas
            is_accurate &= ~is_dilute(self._systems.parameters.filling[members])
        if_accurate = estimate.left_by_accurate_step(size, self._last.remaining[members], self._systems.M)
        by_steps = [size.total, np.where(is_accurate, if_accurate, size.total)]
        remaining, left = np.maximum(by_steps, estimate.left_by_sweeps(quality, self._U[members]))
        return LastSolve(remaining, left, has_small_gap, setback, quality)

    def _advance(self, planned: PlannedSolve, systems: Systems, descent: Descent) -> Advance:
        members, _, precision, sweep_error, last = planned
        reference = systems.reference(descent.potential, descent.shift)
        solution = self._solver.solve(members, reference, descent.shift, precision, sweep_error)
        if systems.is_particle_hole_symmetric:
            solution = solution._replace(occupations=systems.uniform_density)
        if self._iterates:
            noise = estimate.noise(last, solution, precision, sweep_error)
            descent, step = descent.advance(systems, self._objective, reference, solution, noise)
        else:
            descent, step = descent.hold(systems, reference, solution)
        return Advance(descent, reference, solution, step)

    def _keep(self, members: np.ndarray, index: Array, values: Values, weights: np.ndarray) -> None:
        self._weights = widened(self._weights, weights.shape[1])
        self._weights[members] = widened(weights, self._weights.shape[1])
        for name, value in values.items():
            if name not in self._values:
                self._values[name] = namespace(value).zeros((self._batch, *value.shape[1:]))
            self._values[name][index] = value

    def _judge(
        self,
        members: np.ndarray,
        precision: Precision,
        below: _StageBelow | None,
        progress: "StageProgress",
        is_last: bool,
    ) -> np.ndarray:
        """Record each member's error, from its change since the stage `below`. Returns those that go on."""
        last = take(self._last, members)
        obstacles = _obstacles(last, precision, self._tol, progress, is_last)
        if below:
            change = to_host(estimate.distance(self._objective, self._values, below.values))[members]
            filling, M = self._systems.parameters.filling[members], self._systems.M
            left = estimate.left_by_precision(change, below.precision, precision, last.quality, filling, M)
            left += estimate.left_by_lost_correlation(below.precision, self._U[members])
        else:  # the error is unknown, unless an obstacle outweighs all else
            left = np.where(obstacles == Obstacle.NONE, np.inf, precision.error)
        errors = estimate.error_estimate(last, precision, left, self._systems.M)
        is_converged = errors <= self._tol
        self._errors[members], self._obstacles[members] = errors, np.where(is_converged, Obstacle.NONE, obstacles)
        return members[~is_converged & (obstacles == Obstacle.NONE)]

    def _extrapolate(self, members: np.ndarray, precision: Precision, below: _StageBelow) -> None:
        """Carry the results of `members` on, along the line through their last two stages, to no error at all."""
        index = namespace(self._systems.U).asarray(members)
        share = share_to_come(below.precision.error, precision.error)
        for name, value in self._values.items():
            value[index] = value[index] + share * (value[index] - below.values[name][index])

    def _finished(self) -> Outcomes:
        values = {name: to_host(value) for name, value in self._values.items()}
        history = History.joined(self._history)
        return Outcomes(values, self._weights, self._errors, self._obstacles, self._last.quality, history)


def _schedule(parameters: Parameters, iterates: bool) -> Schedule:
    point, filling = parameters.shared, parameters.filling
    if point.is_particle_hole_symmetric and has_smooth_errors(point.M, parameters.L, parameters.U, parameters.boundary):
        wanted = Wanted.SMOOTH_DOUBLE_OCCUPATION
    elif point.is_particle_hole_symmetric or keeps_all_sites(point):
        wanted = Wanted.DOUBLE_OCCUPATION
    else:
        wanted = Wanted.OCCUPATIONS
    carriers = np.where(parameters.is_uniform, np.minimum(filling, 2 - filling), 0)  # a potential can empty any site
    weakest, longest = float(parameters.U.min()), int(parameters.L.max())
    return Schedule(point.tol, point.M, point.max_bond, wanted, float(carriers.min()), iterates, weakest, longest)


def _allowed_sweep_error(precision: Precision, U: np.ndarray, remaining: np.ndarray | float) -> np.ndarray:
    own = RULE.sweep_share_of_error * precision.error / estimate.sensitivity(U)
    return np.maximum(own, RULE.sweep_share_of_step * np.minimum(remaining, RULE.longest_step))


class StageProgress(NamedTuple):
    """Of each member on one stage. It arrives when its steps are small beside that stage's error, or are noise."""

    steps: np.ndarray
    shortest: np.ndarray
    stalls: np.ndarray
    """This and the next two count from the last progress."""
    setbacks: np.ndarray
    jumps: np.ndarray
    has_arrived: np.ndarray
    is_stuck: np.ndarray

    @classmethod
    def start(cls, batch: int) -> "StageProgress":
        return cls(*(np.full(batch, value) for value in (0, np.inf, 0, 0, 0, False, False)))

    def after(
        self, last: LastSolve, precision: Precision, tol: float, is_first: bool, objective: Objective
    ) -> "StageProgress":
        remaining, steps = last.remaining, self.steps + 1
        is_stalled = (remaining >= RULE.progress * self.shortest) | (last.setback > 0)
        stalls = np.where(is_stalled, self.stalls + 1, 0)
        setbacks = np.where(is_stalled, self.setbacks + (last.setback > 0), 0)
        jumps = np.where(is_stalled, self.jumps + (last.setback > RULE.jump), 0)

        goal = max(RULE.goal_per_error * precision.error, RULE.goal_per_tol * tol)
        in_noise = (stalls >= RULE.patience) & (remaining < RULE.noise_per_error * precision.error)
        is_capped = remaining < RULE.step_per_capped_error * bond_limit_error(last.quality, precision)
        has_arrived = ~(last.left > goal) | in_noise | is_capped  # a failed member has nowhere to go

        is_stuck = (setbacks >= RULE.most_setbacks) | (jumps >= RULE.most_jumps)
        is_stuck |= last.has_small_gap & (last.quality.sweep_error > 0) & (stalls >= objective.patience_in_open_shell)
        is_stuck |= steps >= (RULE.most_steps_at_first if is_first else RULE.most_steps_later)
        shortest = np.where(last.setback > 0, self.shortest, np.minimum(self.shortest, remaining))
        return StageProgress(steps, shortest, stalls, setbacks, jumps, has_arrived, is_stuck & ~has_arrived)


def _obstacles(last: LastSolve, precision: Precision, tol: float, progress: StageProgress, is_last: bool) -> np.ndarray:
    """Each member's `Obstacle`."""
    is_stuck = progress.is_stuck & (last.remaining > tol)
    causes = {
        Obstacle.FAILURE: ~np.isfinite(last.remaining),
        Obstacle.BOND_LIMIT: bond_limit_error(last.quality, precision) > tol,
        Obstacle.OPEN_SHELL: (is_stuck | is_last) & last.has_small_gap,
        Obstacle.CROSSING: is_stuck & (progress.jumps > 0),
        Obstacle.ITERATION_LIMIT: is_stuck,
        Obstacle.DOUBT: last.quality.is_in_doubt & is_last,
        Obstacle.FINEST_PRECISION: np.full(len(is_stuck), is_last),
    }
    return np.select(list(causes.values()), list(causes), Obstacle.NONE)

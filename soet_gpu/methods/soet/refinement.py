"""Solving to a tolerance: converge at one precision, tighten, converge again, and compare."""

from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, namespace, to_host

from ...impurity.hardness import keeps_all_sites
from ...impurity.members import put, take
from ...impurity.reference import Reference
from ...impurity.solver import ImpuritySolver, Quality, Solution
from . import estimate, stopping
from .descent import Descent
from .estimate import Standing
from .outcomes import History, Outcomes, free_weights, widened
from .schedule import Stage, stages
from .stopping import Obstacle
from .systems import Systems
from .targets import Step, Target, Values


class Request(NamedTuple):
    """For one solve of some `members`, which lie at `places` in the arrays on the device."""

    members: np.ndarray
    places: Array
    stage: Stage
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


class Refinement:
    """Takes a batch through the stages together. A member leaves when it meets the tolerance or cannot."""

    def __init__(self, systems: Systems, target: Target, iterates: bool) -> None:
        inputs, first, batch = systems.inputs, systems.inputs.shared, len(systems.inputs)
        self._systems, self._target, self._iterates, self._tol = systems, target, iterates, first.tol
        self._batch, self._U = batch, inputs.U
        self._small_gap = stopping.RULE.small_gap_per_spacing * stopping.level_spacing(inputs)
        self._solver = ImpuritySolver(systems.U, first.M, systems.hopping() if keeps_all_sites(first) else None)
        self._descent = Descent.start(systems, target)
        self._standing = Standing(
            np.full(batch, np.inf), np.zeros(batch, bool), np.zeros(batch), Quality.unknown(batch)
        )
        self._values: Values = {}
        self._weights = np.ones((batch, 1))
        self._history: list[History] = []
        self._errors, self._obstacles = np.full(batch, np.inf), np.full(batch, Obstacle.NONE)

    def run(self) -> Outcomes:
        unfinished, schedule = np.arange(self._batch), stages(self._systems.inputs, self._iterates)
        below: Values = {}
        with np.errstate(invalid="ignore"):  # a failed member is NaN throughout
            for number, stage in enumerate(schedule):
                tol = self._tol if number < stopping.RULE.stages_that_stop_near_tol else 0
                progress = self._converge(unfinished, stage, tol, is_first=not below)
                change = to_host(estimate.distance(self._values, below))[unfinished] if below else None
                unfinished = self._judge(unfinished, stage, change, take(progress, unfinished), stage is schedule[-1])
                if not len(unfinished):
                    break
                below = {name: value.copy() for name, value in self._values.items()}
        return self._finished()

    def _converge(self, members: np.ndarray, stage: Stage, tol: float, is_first: bool) -> stopping.Progress:
        """Iterate on one stage."""
        self._descent.forget_base()
        progress, systems = stopping.Progress.start(self._batch), self._systems
        while len(members):
            if len(members) < len(systems.inputs):
                systems = self._systems.take(members)
            standing = self._step(members, systems, stage, is_new=not progress.steps.any())
            latest = take(progress, members).after(standing, stage, tol, is_first)
            put(progress, members, latest)
            members = members[~latest.has_arrived & ~latest.is_stuck & self._iterates]
        return progress

    def _step(self, members: np.ndarray, systems: Systems, stage: Stage, is_new: bool) -> Standing:
        """Solve in the current potential, record the results, and choose the next potential."""
        xp, U, last = namespace(systems.U), self._U[members], take(self._standing, members)
        index = xp.asarray(members) if len(members) < self._batch else slice(None)
        descent = take(self._descent, index)
        ahead = np.maximum(last.remaining, stopping.RULE.first_step_per_error * stage.error * is_new)
        sweep_error = stopping.allowed_sweep_error(stage, U, ahead if self._iterates else 0)
        w, request = descent.potential, Request(members, index, stage, sweep_error, last.quality)
        descent, reference, solution, step, weights, unsettled = self._advance(request, systems, descent)

        values = self._target.report(systems, w, solution, step)
        energy = values["total_energy" if "total_energy" in values else "functional"]
        size = estimate.size_of(step, systems, self._target, w, solution, values) if self._iterates else 0
        energy, size, gap, setback = to_host(
            xp.stack([energy, size + unsettled + 0 * energy, reference.gap, descent.setback])
        )
        remaining = np.maximum(size, estimate.left_by_sweeps(solution.quality, U))
        standing = Standing(remaining, gap < self._small_gap[members], setback, solution.quality)

        if weights is None:
            weights = free_weights(reference, gap, is_free=U * systems.M == 0)
        self._weights = widened(self._weights, weights.shape[1])
        self._weights[members] = widened(weights, self._weights.shape[1])
        put(self._descent, index, descent)
        put(self._standing, members, standing)
        for name, value in values.items():
            if name not in self._values:
                self._values[name] = xp.zeros((self._batch, *value.shape[1:]))
            self._values[name][index] = value
        self._history.append(History(members, energy, remaining))
        return standing

    def _advance(self, request: Request, systems: Systems, descent: Descent) -> Advance:
        members, _, stage, sweep_error, last = request
        reference = systems.reference(descent.potential, descent.shift)
        solution = self._solver.solve(members, reference, descent.shift, stage.precision, sweep_error)
        if systems.is_particle_hole_symmetric:
            solution = solution._replace(occupations=systems.uniform_density)
        if self._iterates:
            noise = estimate.noise(last, solution, stage, sweep_error)
            descent, step = descent.advance(systems, self._target, reference, solution, noise)
        else:
            descent, step = descent.hold(systems, reference, solution)
        return Advance(descent, reference, solution, step)

    def _judge(
        self, members: np.ndarray, stage: Stage, change: np.ndarray | None, progress: stopping.Progress, is_last: bool
    ) -> np.ndarray:
        """Record each member's error, given its `change` from the stage below. Returns those that go on."""
        standing = take(self._standing, members)
        obstacles = stopping.obstacles(standing, stage, self._tol, progress, is_last)
        if change is None:  # the error is unknown, unless an obstacle outweighs all else
            change = np.where(obstacles == Obstacle.NONE, np.inf, 0)
        errors = estimate.error_estimate(standing, stage, change, self._systems.M)
        is_converged = errors <= self._tol
        self._errors[members], self._obstacles[members] = errors, np.where(is_converged, Obstacle.NONE, obstacles)
        return members[~is_converged & (obstacles == Obstacle.NONE)]

    def _finished(self) -> Outcomes:
        values = {name: to_host(value) for name, value in self._values.items()}
        history = History.joined(self._history)
        return Outcomes(values, self._weights, self._errors, self._obstacles, self._standing.quality, history)

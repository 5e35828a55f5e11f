"""Self-consistency where levels cross: each solve gives several levels, and each Newton step mixes them.

Each mixture γ has a density, and so a Newton step in the potential. That step moves the levels. The right γ holds only
states that are lowest once they have moved, just as the right potential on a pinned site is what keeps it at n = 1.
Together these conditions minimise a model energy whose gradient in γ is the matrix of the moved levels.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, namespace, to_host, transposed

from ...impurity.embedding import Solution
from ...impurity.hardness import keeps_all_sites
from ...impurity.levels import Levels, weights_of
from ...impurity.members import put, take, where
from ...impurity.obstacles import Obstacle
from ...impurity.solver import Quality
from . import estimate
from .barrier_method import best_mixture
from .descent import Descent, Memory, Objective, Step
from .outcomes import Outcomes
from .refinement import Advance, PlannedSolve, Refinement
from .response import Response
from .systems import Systems

_LEVELS_TO_MIX = 4, 10
"""Two electrons in two orbitals have four states. More are tried only if those do not suffice."""
_CALLING_FOR_A_MIXTURE = Obstacle.OPEN_SHELL, Obstacle.CROSSING, Obstacle.ITERATION_LIMIT
_LEAST_ERROR_WORTH_A_MIXTURE = 1e-6
"""A single state that comes closer than this is held up by rounding, and not by another level."""
_ENERGY_PER_ERROR_BETWEEN_MINIMA = 100.0
"""Ten times what the estimates allow, since that of an attempt that is stuck is rough."""
_OPEN_GAP_PER_SPACING, _WEAK_POTENTIAL = 0.25, 2.0
"""Below these a mixture was measured to be the faster way. A stronger potential can hide states from it."""
_BROADENING_PER_SPACING = 0.25
"""The mixture takes over what the levels at the Fermi level add to the response, which would else diverge."""
_ACCURACY_PER_ERROR = 0.05
"""Of the mixture's density, beside the error of the stage."""
_MOST_ROUNDS, _MOST_LENGTHS = 12, 8
_SLOPE_LEFT = 0.3
"""A line search ends when no more than this share of the slope is left."""
_MATCHING_STIFFNESS = 1.0
"""Energy per density squared. It chooses among levels that are nearly degenerate, and leaves the others alone."""


def pure_or_mixed(systems: Systems, objective: Objective, may_mix: np.ndarray | bool = True) -> Outcomes:
    """Iterate with a single state, and with mixtures of more and more levels where that fails."""
    is_open = _starts_mixed(systems) & may_mix
    few, many = _LEVELS_TO_MIX
    plan = (few, is_open), (1, True), (few, ~is_open & may_mix), (many, may_mix)
    outcomes = Outcomes.untried(len(is_open))
    for levels, is_eligible in plan:
        is_stuck = np.isin(outcomes.obstacles, _CALLING_FOR_A_MIXTURE)
        members = np.flatnonzero(is_eligible & is_stuck & (outcomes.error_estimate > _LEAST_ERROR_WORTH_A_MIXTURE))
        if not len(members):
            continue
        some = systems.take(members) if len(members) < len(is_open) else systems
        if levels == 1:
            retry = Refinement(some, objective, iterates=True).run()
        else:
            retry = MixedRefinement(some, objective, levels).run()
        outcomes = outcomes.retried(members, retry, _is_in_a_higher_minimum(retry, outcomes, members, objective))
    return outcomes


def _is_in_a_higher_minimum(retry: Outcomes, before: Outcomes, members: np.ndarray, objective: Objective) -> np.ndarray:
    """A retry starts afresh, and may converge far above where the `members` had all but arrived."""
    name = objective.energy_name
    if not (objective.has_several_minima and before.values):
        return np.zeros(len(members), dtype=bool)
    errors = before.error_estimate[members] + retry.error_estimate
    return retry.values[name] - before.values[name][members] > _ENERGY_PER_ERROR_BETWEEN_MINIMA * errors


def _starts_mixed(systems: Systems) -> np.ndarray:
    """Where a weak potential barely splits an open shell, a single state is slow to sweep and swings to and fro.

    Without a potential its symmetry steadies it, and with several impurities the levels of a mixture are dearer.
    """
    parameters = systems.parameters
    if systems.M > 1 or parameters.is_uniform.all() or keeps_all_sites(parameters.shared):
        return np.zeros(len(parameters), dtype=bool)
    open_shell_boundary = np.where(parameters.N // 2 % 2, "antiperiodic", "periodic")
    is_open = (parameters.boundary == open_shell_boundary) & (parameters.U > 0) & ~parameters.is_uniform
    is_open &= np.ptp(parameters.external, axis=1) < _WEAK_POTENTIAL
    if is_open.any():
        free = systems.reference(0 * systems.external, 0 * systems.external[:, : systems.M])
        is_open &= to_host(free.gap) < _OPEN_GAP_PER_SPACING * parameters.level_spacing
    return is_open


class _Base(NamedTuple):
    """The levels and their mixture at the base of the `Descent`."""

    levels: Levels
    mixture: Array


class MixedRefinement(Refinement):
    """Mixes the `count` lowest levels."""

    def __init__(self, systems: Systems, objective: Objective, count: int) -> None:
        super().__init__(systems, objective, iterates=True)
        self._count = count
        self._base: _Base | None = None
        self._small_gap = 0 * self._small_gap

    def _advance(self, planned: PlannedSolve, systems: Systems, descent: Descent) -> Advance:
        xp, objective = namespace(systems.U), self._objective
        members, index, precision, sweep_error, last = planned
        w, accuracy = descent.potential, _ACCURACY_PER_ERROR * precision.error
        broadening = _BROADENING_PER_SPACING * systems.parameters.level_spacing
        reference = replace(systems.reference(w, descent.shift), broadening=xp.asarray(broadening))
        levels, quality = self._solver.lowest_levels(
            members, reference, descent.shift, precision, sweep_error, self._count
        )
        mixture = _closest_mixture(systems, levels, 0 * w, descent.expected_density)
        if self._base is None:
            self._base = _Base(Levels(*(x.copy() for x in levels)), mixture.copy())
        base = take(self._base, index)

        # The secant must not count what a change of the mixture does, so both ends are mixed by the same rule.
        at_base = _closest_mixture(systems, base.levels, w - descent.base_potential, descent.base_density)
        n = levels.mean(levels.occupations, mixture)
        noise = estimate.noise(last, _solution(levels, mixture, quality), precision, sweep_error)
        descent = descent.learn(systems, n - levels.mean(base.levels.occupations, at_base), noise)
        descent = descent._replace(memory=objective.learn(systems, descent.memory, n, xp.full(len(n), True)))
        free, kept = descent.free.of(reference)
        response = descent.response(systems, free, n)

        model = MixtureModel(systems, objective, descent.memory, response, w, levels)
        trial, left = model.minimise(mixture, descent.pinned, accuracy)
        solution = _solution(levels, trial.mixture, quality)
        descent, is_accepted = descent.judge(systems, objective, solution, noise)
        base = where(is_accepted, _Base(levels, trial.mixture), base)
        if not to_host(is_accepted.all()):  # the base is mixed anew, since the response has changed
            model = replace(model, potential=descent.base_potential, levels=base.levels)
            trial, left = model.minimise(base.mixture, descent.pinned, accuracy)
            base, at_base = base._replace(mixture=trial.mixture), _solution(base.levels, trial.mixture, quality)
            merit, _ = objective.merit(systems, descent.base_potential, at_base, descent.pinned, descent.memory)
            descent = descent._replace(base_density=trial.density, base_merit=merit)
        put(self._base, index, base)

        descent, step = descent._replace(free=kept).follow(systems, reference, free, trial.step, solution.occupations)
        # A shift that chased the mixture's density would turn the levels of the open shell, and spoil the next start.
        descent = descent._replace(shift=systems.model_shift(descent.expected_density[:, : systems.M]))
        fillings = np.linalg.eigvalsh(np.nan_to_num(to_host(base.mixture)))
        return Advance(descent, reference, solution, step, weights_of(fillings), left)


def _solution(levels: Levels, mixture: Array, quality: Quality) -> Solution:
    energy = (levels.energy * mixture).sum(axis=(1, 2))
    occupations, double = (levels.mean(x, mixture) for x in (levels.occupations, levels.double_occupation))
    return Solution(energy, occupations, double, quality)


class MixtureTrial(NamedTuple):
    """A mixture, its density, and the Newton step from there."""

    mixture: Array
    density: Array
    step: Step


def _closest_mixture(systems: Systems, levels: Levels, change: Array, density: Array) -> Array:
    """The mixture of the lowest `levels`, after a `change` of the potential, that comes closest to `density`."""
    rows = _rows(levels, systems)
    wanted = systems.folding.fold(density)[:, :, None]
    energy = levels.in_potential(change) - _MATCHING_STIFFNESS * (rows @ wanted).reshape(levels.energy.shape)
    return _minimum(energy, _MATCHING_STIFFNESS * rows @ transposed(rows), 0 * energy, levels)


@dataclass(frozen=True)
class MixtureModel:
    """The model energy of the mixtures of `levels`, which were found in the `potential`."""

    systems: Systems
    objective: Objective
    memory: Memory
    response: Response
    potential: Array
    levels: Levels

    def minimise(self, start: Array, pinned: Array, accuracy: float) -> tuple[MixtureTrial, Array]:
        """The best mixture, and how far its density would still move in one more round."""
        trial, rows = self._trial(start, pinned), _rows(self.levels, self.systems)
        for _ in range(_MOST_ROUNDS):
            answers = self.objective.potential_per_density(self.systems, self.response, trial.density, trial.step, rows)
            stiffness = rows @ transposed(answers)
            gradient = self.levels.in_potential(trial.step.potential)
            goal = _minimum(gradient, (stiffness + transposed(stiffness)) / 2, trial.mixture, self.levels)
            left = abs(self.levels.mean(self.levels.occupations, goal) - trial.density).max(axis=1)
            trial = self._line_search(trial, goal, left <= accuracy)
            if not to_host((left > accuracy).any()):
                break
        return trial, left

    def _trial(self, mixture: Array, pinned: Array) -> MixtureTrial:
        n = self.levels.mean(self.levels.occupations, mixture)
        step = self.objective.step(self.systems, self.response, self.potential, n, pinned, self.memory)
        return MixtureTrial(mixture, n, step)

    def _line_search(self, start: MixtureTrial, goal: Array, is_close: Array) -> MixtureTrial:
        """Towards the `goal`, as far as the energy falls."""
        xp, direction = namespace(goal), goal - start.mixture

        def slope(trial: MixtureTrial) -> Array:
            return (self.levels.in_potential(trial.step.potential) * direction).sum(axis=(1, 2))

        before, after = start, self._trial(goal, start.step.pinned)
        allowed, found = _SLOPE_LEFT * abs(slope(start)), after
        is_open = (slope(after) > allowed) & (slope(start) < 0) & ~is_close
        for _ in range(_MOST_LENGTHS):
            if not to_host(is_open.any()):
                break
            share = _next_share(before, after, slope(before) / (slope(before) - slope(after) - 1e-100))
            mixture = before.mixture + (share * is_open)[:, None, None] * (after.mixture - before.mixture)
            trial = self._trial(xp.where(is_open[:, None, None], mixture, found.mixture), start.step.pinned)
            found, is_past = where(is_open, trial, found), slope(trial) > 0
            before, after = where(is_past, before, trial), where(is_past, trial, after)
            is_open &= (abs(slope(trial)) > allowed) & ~(trial.step.pinned & ~start.step.pinned).any(axis=1)
        return found


def _next_share(before: MixtureTrial, after: MixtureTrial, by_slopes: Array) -> Array:
    """Of the way between two trials. The slope all but jumps where a site passes n = 1, so such a place goes first."""
    xp = namespace(by_slopes)
    first, last = (trial.density + trial.step.density - 1 for trial in (before, after))
    passes = (first * last < 0) & ~before.step.pinned & ~after.step.pinned
    shares = xp.where(passes, first / xp.where(passes, first - last, 1), np.inf).min(axis=1)
    return xp.where(passes.any(axis=1), shares, xp.clip(by_slopes, 0.05, 0.95))


def _rows(levels: Levels, systems: Systems) -> Array:
    """The folded density of each entry of a mixture, as (batch, K², coordinate)."""
    xp, (batch, count, _, width) = namespace(levels.energy), levels.occupations.shape
    folding = systems.folding.take(xp.arange(batch * count**2) // count**2)
    return folding.fold(levels.occupations.reshape(-1, width)).reshape(batch, count**2, -1)


def _minimum(energy: Array, stiffness: Array, centre: Array, levels: Levels) -> Array:
    return namespace(energy).asarray(best_mixture(*map(to_host, (energy, stiffness, centre, levels.filled))))

"""The mixture of the lowest levels that a Newton step calls for.

Each mixture γ has a density, and so a Newton step in the potential. That step moves the levels. The right γ holds only
states that are lowest once they have moved, just as the right potential on a pinned site is what keeps it at n = 1.
Together these conditions minimise a model energy whose gradient in γ is the matrix of the moved levels.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, namespace, to_host, transposed

from ...impurity.levels import Levels
from ...impurity.members import where
from .density_matrix import best_mixture
from .kink import potential_per_density
from .matrices import Response
from .systems import Systems
from .targets import SelfConsistency, Step

_MOST_ROUNDS, _MOST_LENGTHS = 12, 8
_SLOPE_LEFT = 0.3
"""A line search ends when no more than this share of the slope is left."""
_MATCHING_STIFFNESS = 1.0
"""Energy per density squared. It chooses among levels that are nearly degenerate, and leaves the others alone."""


class Trial(NamedTuple):
    """A mixture, its density, and the Newton step from there."""

    mixture: Array
    density: Array
    step: Step


def matching(systems: Systems, levels: Levels, change: Array, density: Array) -> Array:
    """The mixture of the lowest `levels`, after a `change` of the potential, that comes closest to `density`."""
    rows = _rows(levels, systems)
    wanted = systems.folding.fold(density)[:, :, None]
    energy = levels.in_potential(change) - _MATCHING_STIFFNESS * (rows @ wanted).reshape(levels.energy.shape)
    return _minimum(energy, _MATCHING_STIFFNESS * rows @ transposed(rows), 0 * energy, levels)


@dataclass(frozen=True)
class MixtureModel:
    """The model energy of the mixtures of `levels`, which were found in the `potential`."""

    systems: Systems
    target: SelfConsistency
    response: Response
    potential: Array
    levels: Levels

    def minimise(self, start: Array, pinned: Array, accuracy: float) -> tuple[Trial, Array]:
        """The best mixture, and how far its density would still move in one more round."""
        trial, rows = self._trial(start, pinned), _rows(self.levels, self.systems)
        for _ in range(_MOST_ROUNDS):
            folding = self.systems.folding
            model = self.target.local_model(self.systems, trial.density)
            answers = potential_per_density(self.response, model, folding.pick(trial.step.pinned) > 0, rows)
            stiffness = rows @ transposed(answers)
            gradient = self.levels.in_potential(trial.step.potential)
            goal = _minimum(gradient, (stiffness + transposed(stiffness)) / 2, trial.mixture, self.levels)
            left = abs(self.levels.mean(self.levels.occupations, goal) - trial.density).max(axis=1)
            trial = self._line_search(trial, goal, left <= accuracy)
            if not to_host((left > accuracy).any()):
                break
        return trial, left

    def _trial(self, mixture: Array, pinned: Array) -> Trial:
        n = self.levels.mean(self.levels.occupations, mixture)
        return Trial(mixture, n, self.target.step(self.systems, self.response, self.potential, n, pinned))

    def _line_search(self, start: Trial, goal: Array, is_close: Array) -> Trial:
        """Towards the `goal`, as far as the energy falls."""
        xp, direction = namespace(goal), goal - start.mixture

        def slope(trial: Trial) -> Array:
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


def _next_share(before: Trial, after: Trial, by_slopes: Array) -> Array:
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

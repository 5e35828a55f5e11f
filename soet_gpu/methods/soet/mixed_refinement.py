"""Self-consistency where levels cross. Each solve gives several levels, and each Newton step mixes them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, namespace, to_host

from ...impurity.levels import Levels, weights_of
from ...impurity.members import put, take, where
from ...impurity.solver import Quality, Solution
from . import estimate, stopping
from .descent import Descent
from .mixture import MixtureModel, matching
from .refinement import Advance, Refinement, Request
from .systems import Systems
from .targets import SelfConsistency

_BROADENING_PER_SPACING = 0.25
"""The mixture takes over what the levels at the Fermi level add to the response, which would else diverge."""
_ACCURACY_PER_ERROR = 0.05
"""Of the mixture's density, beside the error of the stage."""


class _Base(NamedTuple):
    """The levels and their mixture at the base of the `Descent`."""

    levels: Levels
    mixture: Array


class MixedRefinement(Refinement):
    """Mixes the `count` lowest levels."""

    def __init__(self, systems: Systems, count: int) -> None:
        super().__init__(systems, SelfConsistency(), iterates=True)
        self._count = count
        self._base: _Base | None = None
        self._small_gap = 0 * self._small_gap

    def _advance(self, request: Request, systems: Systems, descent: Descent) -> Advance:
        xp, target, (members, index, stage, sweep_error, last) = namespace(systems.U), SelfConsistency(), request
        w, accuracy = descent.potential, _ACCURACY_PER_ERROR * stage.error
        broadening = _BROADENING_PER_SPACING * stopping.level_spacing(systems.inputs)
        reference = replace(systems.reference(w, descent.shift), broadening=xp.asarray(broadening))
        levels, quality = self._solver.lowest_levels(
            members, reference, descent.shift, stage.precision, sweep_error, self._count
        )
        mixture = matching(systems, levels, 0 * w, descent.expected_density)
        if self._base is None:
            self._base = _Base(Levels(*(x.copy() for x in levels)), mixture.copy())
        base = take(self._base, index)

        # The secant must not count what a change of the mixture does, so both ends are mixed by the same rule.
        at_base = matching(systems, base.levels, w - descent.base_potential, descent.base_density)
        n = levels.mean(levels.occupations, mixture)
        noise = estimate.noise(last, _solution(levels, mixture, quality), stage, sweep_error)
        descent = descent.learn(systems, n - levels.mean(base.levels.occupations, at_base), noise)
        free, kept = descent.free.of(reference)
        response = descent.response(systems, free, n)

        trial, left = MixtureModel(systems, target, response, w, levels).minimise(mixture, descent.pinned, accuracy)
        solution = _solution(levels, trial.mixture, quality)
        descent, is_accepted = descent.judge(systems, target, solution, noise)
        base = where(is_accepted, _Base(levels, trial.mixture), base)
        if not to_host(is_accepted.all()):  # the base is mixed anew, since the response has changed
            model = MixtureModel(systems, target, response, descent.base_potential, base.levels)
            trial, left = model.minimise(base.mixture, descent.pinned, accuracy)
            base, at_base = base._replace(mixture=trial.mixture), _solution(base.levels, trial.mixture, quality)
            merit, _ = target.merit(systems, descent.base_potential, at_base, descent.pinned)
            descent = descent._replace(base_density=trial.density, base_merit=merit)
        put(self._base, index, base)

        descent, step = descent._replace(free=kept).follow(systems, reference, free, trial.step, solution.occupations)
        fillings = np.linalg.eigvalsh(np.nan_to_num(to_host(base.mixture)))
        return Advance(descent, reference, solution, step, weights_of(fillings), left)


def _solution(levels: Levels, mixture: Array, quality: Quality) -> Solution:
    energy = (levels.energy * mixture).sum(axis=(1, 2))
    occupations, double = (levels.mean(x, mixture) for x in (levels.occupations, levels.double_occupation))
    return Solution(energy, occupations, double, quality)

"""Choosing the next potential: quasi-Newton steps that must go downhill."""

from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, namespace

from ...impurity.reference import Reference
from ...impurity.solver import Solution
from .matrices import Response
from .response import FreeResponse, interacting_response, matching_shift, with_secants
from .systems import Systems
from .targets import Step, Target

_SECANTS = 6
_LONGEST_DENSITY_STEP = 0.2
_SHRINK, _GROW = 0.3, 2.5
_FIRST_REACH = 4.0
_SHORTEST_SHARE, _SHORTEST_STEP = 1e-3, 1e-4
"""If a step below both of these fails, the base itself is at fault, and the search goes on from here."""


class Noise(NamedTuple):
    """What the solver's own error can do to a density and to an energy."""

    density: Array
    energy: Array


class Descent(NamedTuple):
    """The state of the search for each member. The `base` last went downhill, and the secants are folded."""

    potential: Array
    shift: Array
    pinned: Array
    expected_density: Array
    base_potential: Array
    base_density: Array
    base_merit: Array
    base_relief: Array
    reach: Array
    potential_secants: Array
    density_secants: Array
    free: FreeResponse
    length: Array
    """The share of the last step that was taken."""
    setback: Array
    """If the last solution was uphill, how far its density lay from the base's for a unit of potential. Else 0."""

    @classmethod
    def start(cls, systems: Systems, target: Target) -> "Descent":
        w, n = target.start(systems), systems.uniform_density
        xp, M, (batch, width) = namespace(w), systems.M, w.shape
        folded_width = systems.folding.sites.shape[1]
        if width > M:  # level the impurities with the bath
            shift = xp.minimum(xp.maximum(w[:, M : M + 1] - w[:, :M], 0), systems.U[:, None])
        else:
            shift = systems.model_shift(n)
        return cls(
            potential=w.copy(),
            shift=shift,
            pinned=xp.zeros(w.shape, dtype=bool),
            expected_density=n.copy(),
            base_potential=w.copy(),
            base_density=n.copy(),
            base_merit=xp.full(batch, np.inf),
            base_relief=xp.zeros(batch),
            reach=xp.full(batch, _FIRST_REACH),
            potential_secants=xp.zeros((batch, _SECANTS, folded_width)),
            density_secants=xp.zeros((batch, _SECANTS, folded_width)),
            free=FreeResponse.unknown(systems),
            length=xp.ones(batch),
            setback=xp.zeros(batch),
        )

    def forget_base(self) -> None:
        """Solutions at different precisions cannot be compared."""
        self.base_merit[:] = np.inf

    def advance(
        self, systems: Systems, target: Target, reference: Reference, solution: Solution, noise: Noise
    ) -> tuple["Descent", Step]:
        """Judge the `solution` at the current potential. Returns the next state and the step from this solution."""
        n = solution.occupations
        judged, _ = self.learn(systems, n - self.base_density, noise).judge(systems, target, solution, noise)
        free, kept = self.free.of(reference)
        response = judged.response(systems, free, judged.base_density)
        step = target.step(systems, response, judged.base_potential, judged.base_density, self.pinned)
        return judged._replace(free=kept).follow(systems, reference, free, step, n)

    def learn(self, systems: Systems, answer: Array, noise: Noise) -> "Descent":
        """Add the density's `answer` to the move from the base to the secants."""
        xp, fold = namespace(answer), systems.folding.fold
        # An answer that fails to come teaches as much as one that stands out from the noise.
        signal = xp.maximum(abs(answer), abs(self.expected_density - self.base_density) / 3).max(axis=1)
        is_informative = (xp.isfinite(self.base_merit) & (signal > noise.density))[:, None, None]

        def with_newest(secants: Array, newest: Array) -> Array:
            return xp.where(is_informative, xp.concatenate([secants[:, 1:], fold(newest)[:, None]], axis=1), secants)

        return self._replace(
            potential_secants=with_newest(self.potential_secants, self.potential - self.base_potential),
            density_secants=with_newest(self.density_secants, answer),
        )

    def judge(self, systems: Systems, target: Target, solution: Solution, noise: Noise) -> tuple["Descent", Array]:
        """Make the `solution` the new base if it lies downhill. Also returns for which members it was accepted."""
        xp, w, n = namespace(self.potential), self.potential, solution.occupations
        merit, relief = target.merit(systems, w, solution, self.pinned)
        is_downhill = merit - xp.maximum(relief - self.base_relief, 0) <= self.base_merit + noise.energy
        distance = abs(systems.centred(w - self.base_potential)).max(axis=1)
        accepted = is_downhill | ((self.length < _SHORTEST_SHARE) & (distance < _SHORTEST_STEP))
        judged = self._replace(
            base_potential=xp.where(accepted[:, None], w, self.base_potential),
            base_density=xp.where(accepted[:, None], n, self.base_density),
            base_merit=xp.where(accepted, merit, self.base_merit),
            base_relief=xp.where(accepted, relief, 0),
            reach=xp.where(accepted, xp.maximum(self.reach, _GROW * distance), _SHRINK * distance),
            setback=xp.where(is_downhill, 0, abs(n - self.base_density).max(axis=1) / (distance + 1e-100)),
        )
        return judged, accepted

    def response(self, systems: Systems, free: Response, n: Array) -> Response:
        """The best model of the interacting response at the density `n`."""
        screened = interacting_response(systems, free, n)
        return with_secants(screened, self.potential_secants, self.density_secants).regularised()

    def follow(
        self, systems: Systems, reference: Reference, free: Response, step: Step, n: Array
    ) -> tuple["Descent", Step]:
        """Take as much of a `step` from the base as is trusted. Also returns the whole step from the solution `n`."""
        xp, w = namespace(n), self.potential
        overshoot = xp.maximum(
            abs(systems.centred(step.potential)).max(axis=1) / (self.reach + 1e-100),
            abs(step.density).max(axis=1) / _LONGEST_DENSITY_STEP,
        )
        length = 1 / xp.maximum(overshoot, 1)[:, None]
        potential, expected = self.base_potential + length * step.potential, self.base_density + length * step.density
        following = self._replace(
            potential=potential,
            shift=matching_shift(systems, reference, free, self.shift, potential - w, expected),
            pinned=step.pinned & (self.pinned | (length == 1)),
            expected_density=expected,
            length=length[:, 0],
        )
        whole = Step(self.base_potential + step.potential - w, self.base_density + step.density - n, step.pinned)
        return following, whole

    def hold(self, systems: Systems, reference: Reference, solution: Solution) -> tuple["Descent", Step]:
        """Keep the potential, and only bring the reference closer to the `solution`."""
        still = namespace(self.potential).zeros_like(self.potential)
        step = Step(still, still, self.pinned)
        if systems.is_particle_hole_symmetric:
            return self, step
        free, kept = self.free.of(reference)
        shift = matching_shift(systems, reference, free, self.shift, still, solution.occupations)
        return self._replace(shift=shift, free=kept), step

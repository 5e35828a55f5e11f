"""Choosing the next potential: quasi-Newton steps that must go downhill.

An `Objective` says what is to be lowered. The `Descent` judges each solution by it, keeps a model of how the density
answers the potential, and takes as much of the objective's Newton step as it trusts.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mps.devices.backend import Array, apply, dot, namespace, solve, to_host, transposed
from mps.kernels import fused

from ...impurity.embedding import Solution
from ...impurity.long_lattice import is_long
from ...impurity.members import put
from ...impurity.reference import Reference
from .response import Dense, Implicit, Response, times_one
from .systems import Systems

_SECANTS = 6
_LONGEST_DENSITY_STEP = 0.2
_SHRINK, _GROW = 0.3, 2.5
_FIRST_REACH = 4.0
_SHORTEST_SHARE, _SHORTEST_STEP = 1e-3, 1e-4
"""If a step below both of these fails, the base itself is at fault, and the search goes on from here."""
_DIFFERENCE_STEP = 1e-5
_STALE_SHARE = 0.1
"""How far the gap, or the particles or holes on a site, may drift from those for which a response was built."""
_NEGLIGIBLE_DENSITY = 1e-5
_LEAST_PLAUSIBLE_RATIO = 0.01
"""Between the response that a step shows and the one that was expected. Beyond it, the step was noise."""
_LEAST_IMPURITY_RESPONSE = 1e-3
"""Keeps the shift finite on an impurity that is empty or full."""
_SHIFT_ACROSS_A_CLOSED_GAP = 0.005

Values: TypeAlias = dict[str, Array]
"""Results by name."""
Memory: TypeAlias = Any
"""What an objective keeps between steps: a record of arrays with a row for each member."""


class Step(NamedTuple):
    """Changes that lead from one solution to the estimated answer."""

    potential: Array
    density: Array
    pinned: Array
    """The sites that then rest on the functional's kink."""
    memory: Memory = ()


class Objective(ABC):
    """What the potential must achieve, and what is reported once it does."""

    energy_name: str
    """The result that the history follows."""
    error_weights: Mapping[str, float]
    """How the error of each result counts towards `tol`, where that is not 1."""
    patience_in_open_shell = 7
    """Steps without progress. Each solve takes many sweeps there, and steps that stop shrinking seldom start again."""
    has_several_minima = False
    has_accurate_steps = False
    """Whether a small step is known to remove most of the error. Else all of it counts as error."""

    @abstractmethod
    def start(self, systems: Systems) -> Array:
        """The first potential."""

    def first_shift(self, systems: Systems, w: Array) -> Array:
        """What stands in for the repulsion in the first reference. It levels the impurities with the bath."""
        xp, M = namespace(w), systems.M
        if w.shape[1] == M:
            return systems.model_shift(systems.nominal_density)
        return xp.minimum(xp.maximum(w[:, M : M + 1] - w[:, :M], 0), systems.U[:, None])

    def first_memory(self, systems: Systems) -> Memory:
        return ()

    def learn(self, systems: Systems, memory: Memory, n: Array, is_base: Array) -> Memory:
        """Take note of a density that a solve gave. Where it `is_base`, the next step starts from it."""
        return memory

    @abstractmethod
    def merit(
        self, systems: Systems, w: Array, solution: Solution, pinned: Array, memory: Memory
    ) -> tuple[Array, Array]:
        """What the iteration must lower, and the part of it that is only due to missing the pins."""

    @abstractmethod
    def step(self, systems: Systems, response: Response, w: Array, n: Array, pinned: Array, memory: Memory) -> Step:
        """The step from `w` and `n`, given the folded `response`."""

    @abstractmethod
    def potential_per_density(self, systems: Systems, response: Response, n: Array, step: Step, rows: Array) -> Array:
        """How the potential of the `step` from `n` changes if `n` moves along each of the folded `rows`."""

    def error_beyond(self, systems: Systems, n: Array, step: Step) -> Array | float:
        """What the results may still change by, where the `step` from `n` leaves the ground that it was made for."""
        return 0.0

    @abstractmethod
    def report(self, systems: Systems, w: Array, solution: Solution, step: Step) -> Values:
        """The results, extrapolated along `step`."""


class Noise(NamedTuple):
    """What the solver's own error can do to a density and to an energy."""

    density: Array
    energy: Array


class Descent(NamedTuple):
    """The state of the search for each member. The `base` last went downhill, and the secants are folded."""

    potential: Array
    shift: Array
    pinned: Array
    memory: Memory
    expected_density: Array
    base_potential: Array
    base_density: Array
    base_merit: Array
    base_relief: Array
    reach: Array
    potential_secants: Array
    density_secants: Array
    free: "FreeResponse"
    length: Array
    """The share of the last step that was taken."""
    setback: Array
    """If the last solution was uphill, how far its density lay from the base's for a unit of potential. Else 0."""

    @classmethod
    def start(cls, systems: Systems, objective: Objective) -> "Descent":
        w, n = objective.start(systems), systems.nominal_density
        xp, batch = namespace(w), len(w)
        folded_width = systems.folding.sites.shape[1]
        return cls(
            potential=w.copy(),
            shift=objective.first_shift(systems, w),
            pinned=xp.zeros(w.shape, dtype=bool),
            memory=objective.first_memory(systems),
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
        self, systems: Systems, objective: Objective, reference: Reference, solution: Solution, noise: Noise
    ) -> tuple["Descent", Step]:
        """Judge the `solution` at the current potential. Returns the next state and the step from this solution."""
        n = solution.occupations
        taught = self.learn(systems, n - self.base_density, noise)
        judged, is_accepted = taught.judge(systems, objective, solution, noise)
        judged = judged._replace(memory=objective.learn(systems, self.memory, n, is_accepted))
        free, kept = self.free.of(reference)
        response = judged.response(systems, free, judged.base_density)
        step = objective.step(systems, response, judged.base_potential, judged.base_density, self.pinned, judged.memory)
        return judged._replace(free=kept).follow(systems, reference, free, step, n)

    def learn(self, systems: Systems, answer: Array, noise: Noise) -> "Descent":
        """Add the density's `answer` to the move from the base to the secants."""
        xp, fold = namespace(answer), systems.folding.fold
        # An answer that fails to come teaches as much as one that stands out from the noise.
        signal = xp.maximum(abs(answer), abs(self.expected_density - self.base_density) / 3).max(axis=1)
        is_informative = (xp.isfinite(self.base_merit) & (signal > noise.density))[:, None, None]

        def with_newest(secants: Array, newest: Array) -> Array:
            shifted = xp.concatenate([secants[:, 1:], fold(newest)[:, None]], axis=1)
            return xp.where(is_informative, shifted, secants)

        return self._replace(
            potential_secants=with_newest(self.potential_secants, self.potential - self.base_potential),
            density_secants=with_newest(self.density_secants, answer),
        )

    def judge(
        self, systems: Systems, objective: Objective, solution: Solution, noise: Noise
    ) -> tuple["Descent", Array]:
        """Make the `solution` the new base if it lies downhill. Also returns for which members it was accepted."""
        xp, w, n = namespace(self.potential), self.potential, solution.occupations
        merit, relief = objective.merit(systems, w, solution, self.pinned, self.memory)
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
        screened = _interacting_response(systems, free, n)
        return _with_secants(screened, self.potential_secants, self.density_secants).regularised()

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
            shift=_next_shift(systems, reference, free, self.shift, potential - w, expected),
            pinned=step.pinned & (self.pinned | (length == 1)),
            memory=step.memory,
            expected_density=expected,
            length=length[:, 0],
        )
        whole = step._replace(
            potential=self.base_potential + step.potential - w, density=self.base_density + step.density - n
        )
        return following, whole

    def hold(self, systems: Systems, reference: Reference, solution: Solution) -> tuple["Descent", Step]:
        """Keep the potential, and only bring the reference closer to the `solution`."""
        still = namespace(self.potential).zeros_like(self.potential)
        step = Step(still, still, self.pinned)
        if systems.is_particle_hole_symmetric:
            return self, step
        free, kept = self.free.of(reference)
        shift = _next_shift(systems, reference, free, self.shift, still, solution.occupations)
        return self._replace(shift=shift, free=kept), step


class FreeResponse(NamedTuple):
    """The response of a reference, and the density and gap of that reference. A long lattice keeps none."""

    matrix: Array
    density: Array
    gap: Array

    @classmethod
    def unknown(cls, systems: Systems) -> "FreeResponse":
        xp, (batch, size) = namespace(systems.U), systems.folding.weight.shape
        if is_long(systems.folding):
            size = 0
        return cls(xp.zeros((batch, size, size)), xp.zeros_like(systems.external), xp.full(batch, -1.0))

    def of(self, reference: Reference) -> tuple[Response, "FreeResponse"]:
        """The response of `reference`, and what to keep for the next."""
        if resolvent := reference.resolvent:
            if reference.broadening is not None:
                resolvent = resolvent.broadened(reference.broadening)
            return Implicit.of(resolvent.response(reference.folding.pick(reference.folding.share))), self
        kept = self._refreshed(reference)
        return Dense(kept.matrix), kept

    def _refreshed(self, reference: Reference) -> "FreeResponse":
        """Rebuilt in place for the members whose `reference` has moved too far. Secants correct the others."""
        drifted = _has_drifted(self.density, reference.density, self.gap[:, None], reference.gap[:, None])
        stale = np.flatnonzero(to_host(drifted.any(axis=1)))
        if len(stale) == len(self.gap):
            return FreeResponse(reference.response(), reference.density, reference.gap)
        if len(stale):
            index = namespace(self.gap).asarray(stale)
            rebuilt = reference.take(index).response()
            put(self, index, FreeResponse(rebuilt, reference.density[index], reference.gap[index]))
        return self


@fused
def _has_drifted(old: Array, new: Array, old_gap: Array, gap: Array) -> Array:
    allowed = _STALE_SHARE * namespace(old).minimum(old, 2 - old) + _NEGLIGIBLE_DENSITY
    return (abs(new - old) > allowed) | (abs(gap - old_gap) > _STALE_SHARE * old_gap)


def _interacting_response(systems: Systems, free: Response, n: Array) -> Response:
    """Screen the `free` response with the dimer's kernel on the impurities."""
    xp, M = namespace(n), systems.M
    if not M:
        return free
    centre = xp.clip(n[:, :M], _DIFFERENCE_STEP, 2 - _DIFFERENCE_STEP)
    shifts = systems.model_shift(xp.concatenate([centre - _DIFFERENCE_STEP, centre + _DIFFERENCE_STEP], axis=1))
    kernel = xp.maximum((shifts[:, M:] - shifts[:, :M]) / (2 * _DIFFERENCE_STEP), 0)[:, :, None]
    rows, block = _on_impurities(systems, free)
    return free.plus(-rows, solve(xp.eye(M) + kernel * block, kernel * rows))


def _on_impurities(systems: Systems, response: Response) -> tuple[Array, Array]:
    """The rows of a folded `response` for the impurity sites, and their columns for those sites."""
    impurities = systems.folding.impurities[:, 0]
    rows = response.times(transposed(impurities))
    return rows, rows @ impurities


def _with_secants(response: Response, potential_steps: Array, density_steps: Array) -> Response:
    """BFGS updates by the observed steps, oldest first. Steps that are zero or implausible are skipped."""
    for index in np.flatnonzero(to_host(potential_steps.any(axis=(0, 2)))).tolist():
        cause, effect = potential_steps[:, index], density_steps[:, index]
        modelled = times_one(response, cause)
        seen, expected = _secant_weights(-dot(cause, effect), dot(cause, modelled))
        response = response.plus_dyads(seen, effect, expected, modelled)
    return response


@fused
def _secant_weights(seen: Array, expected: Array) -> tuple[Array, Array]:
    xp = namespace(seen)
    usable = (seen > _LEAST_PLAUSIBLE_RATIO * expected) & (expected > _LEAST_PLAUSIBLE_RATIO * seen)
    return xp.where(usable, 1 / seen, 0), xp.where(usable, -1 / expected, 0)


def _next_shift(systems: Systems, reference: Reference, free: Response, shift: Array, step: Array, n: Array) -> Array:
    """The shift that gives the reference the impurity occupations `n` once the potential has moved by `step`."""
    xp, M = namespace(n), systems.M
    if not M:
        return shift
    rows, block = _on_impurities(systems, free)
    from_the_bath = apply(rows, systems.folding.fold(step)) - apply(block, step[:, :M])
    excess = reference.density[:, :M] - n[:, :M] - from_the_bath
    level_change = solve(block + _LEAST_IMPURITY_RESPONSE * xp.eye(M), excess[:, :, None])[:, :, 0]
    height = reference.potential[:, :M] - reference.fermi_level[:, None]
    return _limited_shift(
        shift - step[:, :M], level_change, height, reference.closing_shift[:, None], systems.U[:, None]
    )


@fused
def _limited_shift(shift: Array, change: Array, height: Array, closing_shift: Array, U: Array) -> Array:
    """The response is linear only over a bandwidth, or a level's `height` above the Fermi level, and within the gap."""
    xp = namespace(shift)
    limit = xp.minimum(1 + abs(height) / 2, closing_shift / 2 + _SHIFT_ACROSS_A_CLOSED_GAP)
    change = xp.minimum(xp.maximum(change, -limit), limit)
    return xp.minimum(xp.maximum(shift + change, 0), U)

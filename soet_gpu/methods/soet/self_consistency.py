"""SOET's objective: the total energy, at whose minimum w = g'(n), and the results that follow.

Its Newton step keeps the kink of g at n = 1 exact, and so pins sites there without any smoothing.
"""

from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from mps.devices.backend import Array, dot, namespace, to_host
from mps.devices.interrupt import checkpoint
from mps.kernels import fused

from ...functionals.balda import kinetic_energy
from ...impurity.embedding import Solution
from .descent import Memory, Objective, Step, Values
from .response import Response, Screened, times_one
from .systems import Systems

_DIFFERENCE_STEP = 1e-6
_REPINNING_COST, _NEAR_MISS = 5.0, 0.03
_ROUNDING_OF_N = 1e-9
_LEAST_JUMP_PER_U = 1e-7
_FLATTEST = 1e-3
_PIN_STIFFNESS = 30.0
_MOST_ACTIVE_SET_STEPS = 60
_LENGTHS = np.array(sorted([(3.0**-k, 0) for k in range(28)] + [(0, 3.0**-k) for k in range(4)], key=sum)[::-1])
"""Of a trial, along Newton's direction and along the gradient's, longest first."""
_ROUNDING, _GRADIENT_PER_ACCURACY = 1e-13, 100


class LocalModel(NamedTuple):
    """g(n + Δ) ≈ g(n) + slope·Δ + curvature·Δ²/2 + jump·(|n + Δ - 1| - |n - 1|), with jump ≥ 0."""

    slope: Array
    curvature: Array
    jump: Array


class SelfConsistency(Objective):
    """The potential w = g'(n), at a minimum of the total energy."""

    energy_name = "total_energy"
    has_several_minima = True
    has_accurate_steps = True
    error_weights = MappingProxyType(
        {"occupations": 0.1, "double_occupations": 0.1, "total_energy": 0.1, "embedding_potential": 0.0}
    )

    def __init__(self, is_uniform: bool = False) -> None:
        """In the paper's mode with the exact density, which `is_uniform`, functionals see n = N/L."""
        self._is_uniform = is_uniform

    def start(self, systems: Systems) -> Array:
        return systems.functional(systems.uniform_density).d_dn

    def merit(
        self, systems: Systems, w: Array, solution: Solution, pinned: Array, memory: Memory
    ) -> tuple[Array, Array]:
        n = solution.occupations
        g = systems.functional(n).energy
        rise = g - systems.kink.energy
        missed = _cost_of_missing_the_pin(rise, w, n, systems.U[:, None], systems.is_impurity, pinned)
        return solution.energy - dot(w, n) + g.sum(axis=1), missed.sum(axis=1)

    def step(self, systems: Systems, response: Response, w: Array, n: Array, pinned: Array, memory: Memory) -> Step:
        folding, model = systems.folding, self._model_of_g(systems, n)
        potential, density, pinned = _newton_step(
            response, folding.fold(w), folding.fold(n - 1), model, folding.pick(pinned)
        )
        return Step(folding.unfold(potential), folding.unfold(density), folding.spread(pinned) & systems.is_site)

    def potential_per_density(self, systems: Systems, response: Response, n: Array, step: Step, rows: Array) -> Array:
        xp, g, pinned = namespace(n), self._model_of_g(systems, n), systems.folding.pick(step.pinned) > 0
        curvature = xp.where(pinned | ~xp.isfinite(g.curvature), 0, g.curvature)
        damping = damping_for(response.softest(curvature))
        matrix, force = response.screened(curvature, damping), curvature[:, None] * rows
        if to_host(pinned.any()):
            missed = rows - matrix.times(force)
            force = force + xp.stack([matrix.solve_within(pinned, row) for row in missed.swapaxes(0, 1)], axis=1)
        return (force - curvature[:, None] * matrix.times(force)) / damping[:, None, None]

    def error_beyond(self, systems: Systems, n: Array, step: Step) -> Array | float:
        """Past a concave kink the slope of g jumps, and the occupation may follow by as much."""
        reaches_the_kink = abs(n + step.density - 1) + _ROUNDING_OF_N < abs(step.density)
        jump = namespace(n).maximum(-2 * systems.kink.jump, 0) * reaches_the_kink
        return self.error_weights["occupations"] * jump.max(axis=1)

    def _model_of_g(self, systems: Systems, n: Array) -> LocalModel:
        """Round `n`, in folded coordinates."""
        g, folding, nudged = systems.functional, systems.folding, _nudged(n)
        slope, curvature, jump = _local_model(
            n, nudged, g(n).d_dn, g(nudged).d_dn, systems.kink.jump, systems.U[:, None]
        )
        return LocalModel(folding.fold(slope), folding.pick(curvature), folding.fold(jump))

    def report(self, systems: Systems, w: Array, solution: Solution, step: Step) -> Values:
        n = self._density_after(solution, step)
        relaxation = -dot(step.potential, step.density) / 2
        return {
            **self._observables(
                systems, systems.uniform_density if self._is_uniform else n, solution.double_occupation
            ),
            "total_energy": solution.energy - dot(w, n) + self._bath_energy(systems, n) + relaxation,
            "occupations": n,
            "impurity_double_occupation": solution.double_occupation,
            "embedding_potential": systems.external + w + step.potential,
        }

    def _density_after(self, solution: Solution, step: Step) -> Array:
        xp = namespace(step.density)
        return xp.where(step.pinned, 1.0, xp.clip(solution.occupations + step.density, 0, 2))

    def _bath_energy(self, systems: Systems, n: Array) -> Array:
        return systems.functional(n).energy.sum(axis=1)

    def _observables(self, systems: Systems, n: Array, impurity_double: Array) -> Values:
        """On the bath, the double occupation is the U derivative of the Hxc energy."""
        g, M = systems.functional, systems.M
        correlation = g.per_site_correlation(n)
        doubles = (n * n / 4 + correlation.d_dU) * systems.is_site
        if M:
            from_the_bath = g.bath_d_dU(n) + namespace(n).zeros(len(n))
            doubles[:, :M] = impurity_double + g(n[:, :M]).d_dU + from_the_bath[:, None] / M
        return with_means(systems, doubles, kinetic_energy(n) + correlation.d_dt)


def with_means(systems: Systems, doubles: Array, kinetic: Array) -> Values:
    """Over the impurities, or over all sites if there are none."""
    counted = systems.is_site & systems.is_impurity if systems.M else systems.is_site
    double, kinetic = ((x * counted).sum(axis=1) / counted.sum(axis=1) for x in (doubles, kinetic))
    return {"energy_per_site": kinetic + systems.U * double, "double_occupation": double, "double_occupations": doubles}


def repinning_stiffness(U: Array, is_impurity: Array) -> Array:
    """Mending a missed pin is dearer on an impurity, whose charge the repulsion freezes."""
    return _REPINNING_COST + U**3 / 8 * is_impurity


@fused
def _cost_of_missing_the_pin(rise: Array, w: Array, n: Array, U: Array, is_impurity: Array, pinned: Array) -> Array:
    """A near miss of the kink costs energy to first order, yet the next step mends it at second order."""
    stiffness = repinning_stiffness(U, is_impurity)
    cost = namespace(n).maximum(rise - w * (n - 1) - stiffness * (n - 1) ** 2, 0)
    return cost * (pinned & (abs(n - 1) < _NEAR_MISS))


@fused
def _nudged(n: Array) -> Array:
    """An occupation close by, away from 0, 1 and 2."""
    return n + namespace(n).where((n < 0.5) | ((n > 1) & (n < 1.5)), _DIFFERENCE_STEP, -_DIFFERENCE_STEP)


@fused
def _local_model(n: Array, nudged: Array, slope: Array, nudged_slope: Array, jump: Array, U: Array) -> LocalModel:
    """A concave kink pins nothing, and its tangent lies above it, so the tangent is a safe model."""
    xp, pins = namespace(n), jump > _LEAST_JUMP_PER_U * U
    smooth, beside = slope - jump * xp.sign(n - 1), nudged_slope - jump * xp.sign(nudged - 1)
    return LocalModel(xp.where(pins, smooth, slope), (beside - smooth) / (nudged - n), jump * pins)


def _newton_step(
    response: Response, w: Array, excess: Array, g: LocalModel, was_pinned: Array
) -> tuple[Array, Array, Array]:
    """Minimise Δ·χ⁻¹·Δ/2 - w·Δ + g(n + Δ) from n = 1 + `excess`. Returns the changes in w and n, and the pins.

    Where the model is flat or concave, χ is scaled down until it is convex, so the step always goes downhill.
    """
    xp = namespace(excess)
    # A spring towards n = 1 leaves a pinned site where it is, but hides the concavity that its pin blocks.
    spring = was_pinned * (_PIN_STIFFNESS + xp.maximum(-g.curvature, 0))
    curvature, force = g.curvature + spring, g.slope + spring * excess - w
    curvature = xp.where(xp.isfinite(curvature), curvature, 0)

    damping = damping_for(response.softest(curvature))
    within_jump = xp.minimum(xp.maximum(w - g.slope, -g.jump), g.jump)
    start = xp.where(was_pinned, within_jump, xp.sign(excess) * g.jump)
    on_jump, density_step = _minimise_in_box(response.screened(curvature, damping), force, excess, g.jump, start)
    potential_step = (force + on_jump + curvature * density_step) / damping[:, None]
    return potential_step, density_step, abs(on_jump) < g.jump


def damping_for(softest: Array) -> Array:
    """The factor by which χ must shrink for the model to be convex, given the lowest eigenvalue of χ · curvature."""
    margin = 1 + softest
    return 1 + namespace(margin).maximum(abs(margin), _FLATTEST) - margin


def _minimise_in_box(matrix: Screened, force: Array, excess: Array, bound: Array, x: Array) -> tuple[Array, Array]:
    """Minimise (x + force)·matrix·(x + force)/2 - excess·x over |x| ≤ bound, by projected Newton steps.

    Returns x, and the step in the density, which is -matrix·(x + force).
    """
    step = -times_one(matrix, x + force)
    for _ in range(_MOST_ACTIVE_SET_STEPS):
        checkpoint()
        gradient = -step - excess
        is_free = (abs(x) < bound) | (gradient * x > 0)
        noise = _ROUNDING + _GRADIENT_PER_ACCURACY * matrix.accuracy * abs(step).max(axis=1, keepdims=True)
        is_open = (abs(gradient * is_free) > noise).any(axis=1)
        if not to_host(is_open.any()):
            break
        x = _best_trial(matrix, gradient, is_free & is_open[:, None], bound, x)
        step = -times_one(matrix, x + force)
    return x, step


def _best_trial(matrix: Screened, gradient: Array, is_free: Array, bound: Array, x: Array) -> Array:
    """Shorter steps are tried only while some member has found none that goes downhill."""
    xp, members = namespace(x), namespace(x).arange(len(x))
    # Newton's direction can be blocked by the box at once; the gradient's cannot.
    directions = xp.stack([matrix.solve_within(is_free, gradient), gradient * is_free / matrix.diagonal], axis=1)
    trials = x[:, None] - xp.asarray(_LENGTHS) @ directions
    trials = xp.minimum(xp.maximum(trials, -bound[:, None]), bound[:, None])
    gains, count = xp.full(trials.shape[:2], np.inf), matrix.rows_at_once
    for first in range(0, len(_LENGTHS), count):
        if first and not to_host(((gains.min(axis=1) >= 0) & is_free.any(axis=1)).any()):
            break
        moves = trials[:, first : first + count] - x[:, None]
        gains[:, first : first + count] = dot(moves, matrix.times(moves) / 2 + gradient[:, None])
    return trials[members, gains.argmin(axis=1)]

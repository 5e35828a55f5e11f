"""What the potential must achieve, and what is reported once it does."""

from typing import NamedTuple, Protocol, TypeAlias

from mps.devices.backend import Array, dot, namespace
from mps.kernels import fused

from ...functionals.balda import kinetic_energy
from ...impurity.solver import Solution
from .kink import LocalModel, newton_step
from .matrices import Response
from .systems import Systems

_DIFFERENCE_STEP = 1e-6
_REPINNING_COST, _NEAR_MISS = 5.0, 0.03
_LEAST_JUMP_PER_U = 1e-7

Values: TypeAlias = dict[str, Array]
"""Results by name."""


class Step(NamedTuple):
    """Changes that lead from one solution to the estimated answer."""

    potential: Array
    density: Array
    pinned: Array


class Target(Protocol):
    def start(self, systems: Systems) -> Array:
        """The first potential: the best one for a uniform density."""

    def merit(self, systems: Systems, w: Array, solution: Solution, pinned: Array) -> tuple[Array, Array]:
        """What the iteration must lower, and the part of it that is only due to missing the pins."""

    def step(self, systems: Systems, response: Response, w: Array, n: Array, pinned: Array) -> Step:
        """The step from `w` and `n`, given the folded `response`."""

    def report(self, systems: Systems, w: Array, solution: Solution, step: Step) -> Values:
        """The results, extrapolated along `step`."""


class SelfConsistency:
    """The potential w = g'(n), at a minimum of the total energy."""

    def start(self, systems: Systems) -> Array:
        return systems.functional(systems.uniform_density).d_dn

    def merit(self, systems: Systems, w: Array, solution: Solution, pinned: Array) -> tuple[Array, Array]:
        n, is_impurity = solution.occupations, namespace(w).arange(w.shape[1]) < systems.M
        g = systems.functional(n).energy
        missed = _cost_of_missing_the_pin(g - systems.kink.energy, w, n, systems.U[:, None], is_impurity, pinned)
        return solution.energy - dot(w, n) + g.sum(axis=1), missed.sum(axis=1)

    def step(self, systems: Systems, response: Response, w: Array, n: Array, pinned: Array) -> Step:
        folding, model = systems.folding, self.local_model(systems, n)
        potential, density, pinned = newton_step(
            response, folding.fold(w), folding.fold(n - 1), model, folding.pick(pinned)
        )
        return Step(folding.unfold(potential), folding.unfold(density), folding.spread(pinned) & systems.is_site)

    def local_model(self, systems: Systems, n: Array) -> LocalModel:
        """Of g round `n`, in folded coordinates."""
        g, folding, nudged = systems.functional, systems.folding, _nudged(n)
        slope, curvature, jump = _local_model(
            n, nudged, g(n).d_dn, g(nudged).d_dn, systems.kink.jump, systems.U[:, None]
        )
        return LocalModel(folding.fold(slope), folding.pick(curvature), folding.fold(jump))

    def report(self, systems: Systems, w: Array, solution: Solution, step: Step) -> Values:
        xp = namespace(w)
        n = xp.where(step.pinned, 1.0, xp.clip(solution.occupations + step.density, 0, 2))
        relaxation = -dot(step.potential, step.density) / 2
        return {
            **per_site_observables(systems, self._density_for_functionals(systems, n), solution.double_occupation),
            "total_energy": solution.energy - dot(w, n) + systems.functional(n).energy.sum(axis=1) + relaxation,
            "occupations": n,
            "impurity_double_occupation": solution.double_occupation,
            "embedding_potential": systems.external + w + step.potential,
        }

    def _density_for_functionals(self, systems: Systems, n: Array) -> Array:
        return n


@fused
def _cost_of_missing_the_pin(rise: Array, w: Array, n: Array, U: Array, is_impurity: Array, pinned: Array) -> Array:
    """A near miss of the kink costs energy to first order, yet the next step mends it at second order.

    That is dearer on an impurity, whose charge the repulsion freezes.
    """
    stiffness = _REPINNING_COST + U**3 / 8 * is_impurity
    return namespace(n).maximum(rise - w * (n - 1) - stiffness * (n - 1) ** 2, 0) * (pinned & (abs(n - 1) < _NEAR_MISS))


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


class UniformDensity(SelfConsistency):
    """The paper's mode with the exact density: the first potential is kept, and functionals see n = N/L."""

    def _density_for_functionals(self, systems: Systems, n: Array) -> Array:
        return systems.uniform_density


class LiebMaximisation:
    """The potential that makes the density uniform. It maximises E(w) - w·n, whose maximum is F(n)."""

    def start(self, systems: Systems) -> Array:
        w = namespace(systems.U).zeros_like(systems.external)
        w[:, : systems.M] = -systems.model_shift(systems.uniform_density[:, : systems.M])
        return w

    def merit(self, systems: Systems, w: Array, solution: Solution, pinned: Array) -> tuple[Array, Array]:
        return dot(w, systems.uniform_density) - solution.energy, namespace(w).zeros(len(w))

    def step(self, systems: Systems, response: Response, w: Array, n: Array, pinned: Array) -> Step:
        excess = systems.centred(n - systems.uniform_density)
        potential = response.solve(systems.folding.fold(excess))
        return Step(systems.centred(systems.folding.unfold(potential)), -excess, pinned)

    def report(self, systems: Systems, w: Array, solution: Solution, step: Step) -> Values:
        F = solution.energy - dot(w, systems.uniform_density) - dot(step.potential, step.density) / 2
        double = solution.double_occupation.sum(axis=1)
        return {
            "functional": F,
            "double_occupation": double,
            "kinetic_energy": F - systems.U * double,
            "potential": systems.centred(w + step.potential),
        }


def per_site_observables(systems: Systems, n: Array, impurity_double: Array) -> Values:
    """Means over the impurities, or over all sites if there are none."""
    counted = systems.is_site[:, : systems.M or None]
    from_the_bath, n, count = systems.functional.bath_d_dU(n), n[:, : systems.M or None], counted.sum(axis=1)
    double = (impurity_double.sum(axis=1) + from_the_bath + (systems.functional(n).d_dU * counted).sum(axis=1)) / count
    kinetic = (kinetic_energy(n) + systems.functional.per_site_correlation(n).d_dt) * counted
    return {"energy_per_site": kinetic.sum(axis=1) / count + systems.U * double, "double_occupation": double}

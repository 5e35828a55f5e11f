"""Lieb maximisation for a batch of points. It gives a column for each field of the result, at t = 1."""

from dataclasses import replace
from types import MappingProxyType, ModuleType
from typing import Any

import numpy as np

from mps.devices.backend import Array, dot, namespace

from ...data.point import Point
from ...data.points import Points
from ...data.table import Vectors
from ...impurity.embedding import Solution
from ..soet.descent import Step, Values
from ..soet.refinement import Refinement
from ..soet.response import Response
from ..soet.systems import Parameters, Systems


def needs_iteration(point: Point) -> bool:
    return not point.is_particle_hole_symmetric and 0 < point.N < 2 * point.L


def solve_lieb(points: Points, xp: ModuleType) -> dict[str, Any]:
    """E_c = F - T_s - M U n²/4, where T_s is the same maximisation without repulsion."""
    parameters, shared, iterates = Parameters.of(points), points.first, needs_iteration(points.first)
    without_repulsion = replace(parameters, shared=shared._replace(U=0.0, M=0, tol=1e-11), U=0 * parameters.U)
    lattices, places = without_repulsion.distinct_lattices()
    free = Refinement(Systems.of(lattices, xp), LiebMaximisation(), iterates).run()
    outcomes = Refinement(Systems.of(parameters, xp), LiebMaximisation(), iterates).run()

    fields = outcomes.diagnostics(np.arange(len(parameters)), shared)
    of_the_free = free.diagnostics(places, shared)
    is_spoilt = ~(of_the_free["error_estimate"] <= shared.tol / 10)
    fields["converged"] &= ~is_spoilt
    for name in ("message", "error_estimate", "has_failed"):
        fields[name][is_spoilt] = of_the_free[name][is_spoilt]

    values, hartree, T_s = outcomes.values, shared.M * parameters.filling**2 / 4, free.values["functional"][places]
    return fields | {
        "impurity_correlation_energy": values["functional"] - T_s - parameters.U * hartree,
        "d_dU": values["double_occupation"] - hartree,
        "d_dt": values["kinetic_energy"] - T_s,
        "potential": Vectors.of(values["potential"], parameters.L),
    }


class LiebMaximisation:
    """The potential that makes the density uniform. It maximises E(w) - w·n, whose maximum is F(n)."""

    energy_name = "functional"
    error_weights = MappingProxyType({"potential": 0.01})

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

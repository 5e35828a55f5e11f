"""SOET and Lieb maximisation for a batch of points."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from mps.devices.backend import to_host

from ..functionals import lieb_bethe
from ..functionals.bath import BathFunctional
from ..functionals.registry import DFAS
from ..point import Point
from .refinement import Refinement
from .systems import Systems
from .targets import LiebMaximisation, SelfConsistency, UniformDensity


def needs_iteration(point: Point) -> bool:
    if point.is_particle_hole_symmetric or point.N in (0, 2 * point.L):
        return False
    return point.command == "lieb" or (point.density != "uniform" and point.M < point.L)


def solve_soet(points: Sequence[Point], xp: ModuleType) -> list[dict[str, Any]]:
    """The result fields of points that `campaign.planner` would put in one batch."""
    solves = list(dict.fromkeys(point.solve for point in points))
    target = UniformDensity() if solves[0].density == "uniform" else SelfConsistency()
    outcomes = dict(
        zip(solves, Refinement(Systems.of(solves, xp), target, needs_iteration(solves[0])).run(), strict=True)
    )

    # A shared solve is iBALDA's, for which g = 0 on the impurity. At n = 1 another DFA adds constants.
    U = np.array([point.U / point.t for point in points])
    kinds = [DFAS[point.dfa if point.dfa != point.solve.dfa else "ibalda"].impurity_correlation for point in points]
    g = BathFunctional(xp.asarray(U), kinds, 1)(xp.ones((len(points), 1)))
    energy, d_dU = to_host(xp.stack([g.energy[:, 0], g.d_dU[:, 0]]))

    results = []
    for row, point in enumerate(points):
        outcome = outcomes[point.solve]
        values: dict[str, Any] = {
            name: value[: point.L].copy() if value.ndim else float(value) for name, value in outcome.values.items()
        }
        values |= outcome.diagnostics()
        if point.first_impurity and point.M:
            values |= {
                name: np.roll(values[name], point.first_impurity) for name in ("occupations", "embedding_potential")
            }
        values["double_occupation"] += float(d_dU[row])
        values["energy_per_site"] += float(U[row] * d_dU[row])
        values["total_energy"] += float(energy[row])
        values["energy_history"] += energy[row]
        if point.dfa == lieb_bethe.NAME and point.density != "uniform" and outcome.converged:
            values["message"] = lieb_bethe.warning(U[row], point.filling)
        results.append(values)
    return results


def solve_lieb(points: Sequence[Point], xp: ModuleType) -> list[dict[str, Any]]:
    """E_c = F - T_s - M U n²/4, where T_s is the same maximisation without repulsion."""
    free_points = [point._replace(U=0.0, M=0, tol=1e-11) for point in points]
    distinct = list(dict.fromkeys(free_points))
    iterate = needs_iteration(points[0])
    free = dict(zip(distinct, Refinement(Systems.of(distinct, xp), LiebMaximisation(), iterate).run(), strict=True))
    outcomes = Refinement(Systems.of(points, xp), LiebMaximisation(), iterate).run()

    results = []
    for point, free_point, outcome in zip(points, free_points, outcomes, strict=True):
        values, kinetic = outcome.values, free[free_point]
        hartree, T_s = point.M * point.filling**2 / 4, kinetic.values["functional"]
        result = outcome.diagnostics() | {
            "impurity_correlation_energy": float(values["functional"] - T_s - point.U / point.t * hartree),
            "d_dU": float(values["double_occupation"] - hartree),
            "d_dt": float(values["kinetic_energy"] - T_s),
            "potential": values["potential"][: point.L].copy(),
        }
        if not kinetic.error_estimate <= point.tol / 10:
            result |= {"converged": False, "message": kinetic.message, "error_estimate": kinetic.error_estimate}
        results.append(result)
    return results

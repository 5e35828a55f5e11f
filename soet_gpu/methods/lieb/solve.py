"""Lieb maximisation for a batch of points. It gives a column for each field of the result, at t = 1."""

from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from ...data.points import Points
from ...data.table import Vectors
from ..soet.batch import Inputs
from ..soet.refinement import Refinement
from ..soet.solve import needs_iteration
from ..soet.systems import Systems
from ..soet.targets import LiebMaximisation


def solve_lieb(points: Points, xp: ModuleType) -> dict[str, Any]:
    """E_c = F - T_s - M U n²/4, where T_s is the same maximisation without repulsion."""
    inputs, shared, iterates = Inputs.of(points), points.first, needs_iteration(points.first)
    without_repulsion = replace(inputs, shared=shared._replace(U=0.0, M=0, tol=1e-11), U=0 * inputs.U)
    lattices, places = without_repulsion.distinct_lattices()
    free = Refinement(Systems.of(lattices, xp), LiebMaximisation(), iterates).run()
    outcomes = Refinement(Systems.of(inputs, xp), LiebMaximisation(), iterates).run()

    fields = outcomes.diagnostics(np.arange(len(inputs)), shared)
    of_the_free = free.diagnostics(places, shared)
    is_spoilt = ~(of_the_free["error_estimate"] <= shared.tol / 10)
    fields["converged"] &= ~is_spoilt
    for name in ("message", "error_estimate"):
        fields[name][is_spoilt] = of_the_free[name][is_spoilt]

    values, hartree, T_s = outcomes.values, shared.M * inputs.filling**2 / 4, free.values["functional"][places]
    return fields | {
        "impurity_correlation_energy": values["functional"] - T_s - inputs.U * hartree,
        "d_dU": values["double_occupation"] - hartree,
        "d_dt": values["kinetic_energy"] - T_s,
        "potential": Vectors.of(values["potential"], inputs.L),
    }

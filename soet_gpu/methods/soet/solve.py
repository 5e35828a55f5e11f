"""SOET for a batch of points. It gives a column for each field of the result, at t = 1."""

from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from mps.devices.backend import to_host

from ...data.point import Point
from ...data.points import Points
from ...data.table import Vectors
from ...functionals import lieb_bethe
from . import minima
from .batch import Inputs, first_impurities, turned
from .mixed_refinement import MixedRefinement
from .outcomes import Outcomes
from .refinement import Refinement
from .stopping import Obstacle
from .systems import Systems, bath_functional
from .targets import SelfConsistency, UniformDensity
from .without_impurities import solve_without_impurities

_LEVELS_TO_MIX = 4, 10
"""Two electrons in two orbitals have four states. More are tried only if those do not suffice."""
_CALLING_FOR_A_MIXTURE = Obstacle.OPEN_SHELL, Obstacle.CROSSING, Obstacle.ITERATION_LIMIT
_LEAST_ERROR_WORTH_A_MIXTURE = 1e-6
"""A single state that comes closer than this is held up by rounding, and not by another level."""


def needs_iteration(point: Point) -> bool:
    if point.is_particle_hole_symmetric or point.N in (0, 2 * point.L):
        return False
    return point.command == "lieb" or (point.density != "uniform" and point.M < point.L)


def solve_soet(points: Points, xp: ModuleType) -> dict[str, Any]:
    """The points must be such as `campaign.planner` would put in one batch."""
    inputs, shared = Inputs.of(points), points.first
    # At half filling the exact potential is known, and the paper's DFAs differ only by constants.
    shares_ibalda = shared.is_particle_hole_symmetric and shared.M > 0 and not shared.definition.digest
    solved = replace(inputs, dfa=np.full(len(inputs), "ibalda")) if shares_ibalda else inputs
    solves, places = solved.distinct_lattices(solved.U, solved.dfa)
    outcomes = _solve(solves, xp)

    fields = outcomes.diagnostics(places, shared) | {name: value[places] for name, value in outcomes.values.items()}
    if shares_ibalda:
        fields |= _with_own_dfa(fields, inputs, xp)
    if needs_iteration(shared):
        warnings = minima.warnings(solves, outcomes.values["occupations"], xp)[places]
        fields["message"] = np.where(fields["converged"], warnings, fields["message"])
    if shared.dfa == lieb_bethe.NAME and shared.density != "uniform":
        is_unreliable = lieb_bethe.is_unreliable(inputs.U, inputs.filling, fields["occupations"], inputs.is_uniform)
        fields["message"][is_unreliable & fields["converged"]] = lieb_bethe.WARNING
    for name in ("occupations", "embedding_potential"):
        fields[name] = Vectors.of(turned(fields[name], inputs.L, -first_impurities(points)), inputs.L)
    fields["impurity_double_occupation"] = Vectors.of(
        fields["impurity_double_occupation"], np.full(len(inputs), shared.M)
    )
    fields["weights"] = Vectors.of(outcomes.weights[places], np.count_nonzero(outcomes.weights, axis=1)[places])
    return fields


def _solve(inputs: Inputs, xp: ModuleType) -> Outcomes:
    shared, iterates = inputs.shared, needs_iteration(inputs.shared)
    if shared.M == 0 and not iterates:
        return solve_without_impurities(inputs, xp)
    is_uniform = shared.density == "uniform" or shared.is_particle_hole_symmetric
    systems = Systems.of(inputs, xp)
    outcomes = Refinement(systems, UniformDensity() if is_uniform else SelfConsistency(), iterates).run()
    if not iterates:
        return outcomes
    for count in _LEVELS_TO_MIX:
        is_stuck = np.isin(outcomes.obstacles, _CALLING_FOR_A_MIXTURE)
        members = np.flatnonzero(is_stuck & (outcomes.error_estimate > _LEAST_ERROR_WORTH_A_MIXTURE))
        if len(members):
            outcomes = outcomes.retried(members, MixedRefinement(systems.take(members), count).run())
    return minima.with_lower_side(systems, outcomes)


def _with_own_dfa(fields: dict[str, Any], inputs: Inputs, xp: ModuleType) -> dict[str, Any]:
    """From iBALDA's results at half filling, for which g = 0 on the impurity."""
    g = bath_functional(inputs, xp.asarray(inputs.U))(xp.ones((len(inputs), 1)))
    energy, d_dU = to_host(xp.stack([g.energy[:, 0], g.d_dU[:, 0]]))
    history = fields["energy_history"]
    return {
        "double_occupation": fields["double_occupation"] + d_dU,
        "energy_per_site": fields["energy_per_site"] + inputs.U * d_dU,
        "total_energy": fields["total_energy"] + energy,
        "energy_history": Vectors.packed([history.values + energy.repeat(history.lengths)], history.lengths),
    }

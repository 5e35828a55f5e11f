"""SOET for a batch of points. It gives a column for each field of the result, at t = 1."""

from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from mps.devices.backend import Array, namespace, to_host

from ...data.point import Point
from ...data.points import Points
from ...data.table import Vectors
from ...functionals.balda import kinetic_energy
from ...functionals.registry import dfa_of
from ...impurity.obstacles import Obstacle
from ...impurity.solver import Quality
from . import caveats
from .estimate import ROUNDING
from .mixture import pure_or_mixed
from .non_local_step import NonLocalSelfConsistency
from .outcomes import History, Outcomes, free_weights
from .refinement import Refinement
from .self_consistency import SelfConsistency
from .systems import Parameters, Systems, first_impurities, turned

STAND_IN_AT_HALF_FILLING = "ibalda"
"""There the exact potential is known, and the paper's DFAs differ only by constants. For this one they are 0."""
_LEAST_KINK = 1e-7


def needs_iteration(point: Point) -> bool:
    if point.is_particle_hole_symmetric or point.N in (0, 2 * point.L):
        return False
    return point.density != "uniform" and point.M < point.L


def solve_soet(points: Points, xp: ModuleType) -> dict[str, Any]:
    """The points must be such as `campaign.planner` would put in one batch."""
    parameters, shared = Parameters.of(points), points.first
    has_known_potential = shared.is_particle_hole_symmetric and shared.M > 0 and not shared.definition.digest
    has_stand_in = has_known_potential and (parameters.dfa != STAND_IN_AT_HALF_FILLING).any()
    solved = replace(parameters, dfa=np.full(len(parameters), STAND_IN_AT_HALF_FILLING)) if has_stand_in else parameters
    solves, places = solved.distinct_lattices(solved.U, solved.dfa)
    outcomes = _solve(solves, xp)

    fields = outcomes.diagnostics(places, shared) | {name: value[places] for name, value in outcomes.values.items()}
    if has_stand_in:
        fields |= _with_own_dfa(fields, parameters, xp)
    warnings = caveats.warnings(solves, outcomes.values["occupations"], needs_iteration(shared), xp)
    fields["message"] = np.where(fields["converged"], warnings[places], fields["message"])

    for name in ("occupations", "double_occupations", "embedding_potential"):
        fields[name] = Vectors.of(turned(fields[name], parameters.L, -first_impurities(points)), parameters.L)
    impurities = np.full(len(parameters), shared.M)
    fields["impurity_double_occupation"] = Vectors.of(fields["impurity_double_occupation"], impurities)
    fields["weights"] = Vectors.of(outcomes.weights[places], np.count_nonzero(outcomes.weights, axis=1)[places])
    return fields


def _solve(parameters: Parameters, xp: ModuleType) -> Outcomes:
    shared, iterates = parameters.shared, needs_iteration(parameters.shared)
    is_local = dfa_of(shared.dfa, shared.definition).is_local
    if is_local and shared.M == 0 and not iterates:
        return _without_impurities(parameters, xp)
    systems = Systems.of(parameters, xp)
    is_uniform = shared.density == "uniform" or shared.is_particle_hole_symmetric
    objective = SelfConsistency(is_uniform) if is_local else NonLocalSelfConsistency(is_uniform)
    if not iterates:
        return Refinement(systems, objective, iterates).run()
    outcomes = pure_or_mixed(systems, objective)
    return _with_lower_side(systems, outcomes) if is_local else outcomes


def _with_own_dfa(fields: dict[str, Any], parameters: Parameters, xp: ModuleType) -> dict[str, Any]:
    """From the results of the stand-in."""
    g = parameters.functional(xp.asarray(parameters.U))(xp.ones((len(parameters), 1)))
    energy, d_dU = to_host(xp.stack([g.energy[:, 0], g.d_dU[:, 0]]))
    history, doubles = fields["energy_history"], fields["double_occupations"].copy()
    doubles[:, 0] += d_dU
    return {
        "double_occupations": doubles,
        "double_occupation": fields["double_occupation"] + d_dU,
        "energy_per_site": fields["energy_per_site"] + parameters.U * d_dU,
        "total_energy": fields["total_energy"] + energy,
        "energy_history": Vectors.packed([history.flat() + energy.repeat(history.lengths)], history.lengths),
    }


class _FromPotential(SelfConsistency):
    def __init__(self, potential: Array) -> None:
        super().__init__()
        self._potential = potential

    def start(self, systems: Systems) -> Array:
        return self._potential


def _with_lower_side(systems: Systems, outcomes: Outcomes) -> Outcomes:
    """A concave kink on the impurity, as in SIAM-BALDA at small U, may leave a minimum on each side of n = 1."""
    if systems.M != 1:
        return outcomes
    jump, excess = 2 * to_host(systems.kink.jump[:, 0]), outcomes.values["occupations"][:, 0] - 1
    is_near = abs(excess) < -jump * caveats.LARGEST_RESPONSE
    members = np.flatnonzero((jump < -_LEAST_KINK) & is_near & (outcomes.obstacles == Obstacle.NONE))
    if not len(members):
        return outcomes
    w = (outcomes.values["embedding_potential"] - systems.parameters.external)[members]
    w[:, 0] -= (jump * np.sign(excess))[members]
    other = Refinement(systems.take(members), _FromPotential(namespace(systems.U).asarray(w)), iterates=True).run()
    gain = outcomes.values["total_energy"][members] - other.values["total_energy"]
    has_crossed = (other.values["occupations"][:, 0] - 1) * excess[members] <= 0
    return outcomes.replaced(members, other, (other.obstacles == Obstacle.NONE) & has_crossed & (gain > 0))


def _without_impurities(parameters: Parameters, xp: ModuleType) -> Outcomes:
    """M = 0 in the potential of a uniform density. That is a constant, so the orbitals do not depend on U."""
    lattices, places = parameters.distinct_lattices()
    free = Systems.of(lattices, xp)
    reference = free.reference(0 * free.external, free.external[:, :0])
    one_body_energy = to_host(reference.energy_of(reference.filling))[places]

    functional, filling = parameters.functional(xp.asarray(parameters.U)), xp.asarray(parameters.filling[:, None])
    g = functional(filling)
    columns = [g.energy, g.d_dn, g.d_dU, kinetic_energy(filling)]
    energy, potential, double, kinetic = to_host(xp.stack(columns))[:, :, 0]
    is_homogeneous = lattices.is_uniform & ((lattices.boundary != "open") | (lattices.N == lattices.L))
    occupations = np.where(is_homogeneous[:, None], lattices.filling[:, None], to_host(reference.density))[places]
    if is_homogeneous.all():
        bath_energy = parameters.L * energy
    else:
        bath_energy = to_host(functional(xp.asarray(occupations * parameters.is_site)).energy.sum(axis=1))

    total, batch = one_body_energy + bath_energy, len(parameters)
    values = {
        "energy_per_site": kinetic + energy,
        "double_occupation": double,
        "double_occupations": double[:, None] * parameters.is_site,
        "total_energy": total,
        "occupations": occupations,
        "impurity_double_occupation": np.zeros((batch, 0)),
        "embedding_potential": parameters.external + potential[:, None],
    }
    error = ROUNDING + 0 * total
    obstacles = np.select(
        [~np.isfinite(total), error > parameters.shared.tol],
        [Obstacle.FAILURE, Obstacle.FINEST_PRECISION],
        Obstacle.NONE,
    )
    weights = free_weights(reference, to_host(reference.gap), np.ones(len(lattices), dtype=bool))[places]
    history = History(np.arange(batch), total, 0 * total)
    return Outcomes(values, weights, error, obstacles, Quality.exact(batch), history)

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
from ...impurity.obstacles import Obstacle
from ..soet.descent import Memory, Objective, Step, Values
from ..soet.mixture import pure_or_mixed
from ..soet.outcomes import Outcomes
from ..soet.refinement import Refinement
from ..soet.response import Response
from ..soet.systems import Parameters, Systems, first_impurities, turned

_KOHN_SHAM_SHARE_OF_TOL, _KOHN_SHAM_TOLS = 1e-3, (1e-11, 1e-8)
"""Free electrons are cheap, so they add nothing to the error. Below the first bound there is only rounding."""
_ALL_BUT_EMPTY = 1e-3


def needs_iteration(point: Point) -> bool:
    return not point.is_particle_hole_symmetric and 0 < point.N < 2 * point.L


def solve_lieb(points: Points, xp: ModuleType) -> dict[str, Any]:
    """E_c = F - T_s - U Σ_imp n²/4, where T_s is the same maximisation without repulsion."""
    parameters, shared = _with_density(Parameters.of(points), points), points.first
    free, places = _kohn_sham(parameters, xp)
    kohn_sham_potential, T_s = free.values["potential"][places], free.values["functional"][places]
    if parameters.occupations is not None:  # the search then need only find what the repulsion changes
        parameters = replace(parameters, external=np.nan_to_num(kohn_sham_potential))
    outcomes = _maximised(parameters, xp)

    fields = outcomes.diagnostics(np.arange(len(parameters)), shared)
    of_the_free = free.diagnostics(places, shared)
    is_spoilt = ~(of_the_free["error_estimate"] <= shared.tol / 10)
    fields["converged"] &= ~is_spoilt
    for name in ("message", "error_estimate", "has_failed"):
        fields[name][is_spoilt] = of_the_free[name][is_spoilt]
    is_converged, messages = fields["converged"], fields["message"]
    if parameters.occupations is not None:
        messages[is_converged & free.is_mixed[places]] = mixture_warning("free electrons")
        is_unsettled = ~is_converged & ~fields["has_failed"] & (outcomes.obstacles != Obstacle.BOND_LIMIT)
        for member in np.flatnonzero(is_unsettled).tolist():
            messages[member] = _blame_on_a_site(points[member]) or messages[member]
    if shared.M:
        messages[is_converged & outcomes.is_mixed & (parameters.U > 0)] = mixture_warning("the impurity system")

    n = parameters.filling[:, None] * parameters.is_site if parameters.occupations is None else parameters.occupations
    values, hartree = outcomes.values, (n[:, : shared.M] ** 2).sum(axis=1) / 4
    for name, potential in ("potential", values["potential"]), ("kohn_sham_potential", kohn_sham_potential):
        fields[name] = Vectors.of(turned(potential, parameters.L, -first_impurities(points)), parameters.L)
    return fields | {
        "impurity_correlation_energy": values["functional"] - T_s - parameters.U * hartree,
        "d_dU": values["double_occupation"] - hartree,
        "d_dt": values["kinetic_energy"] - T_s,
    }


def _blame_on_a_site(point: Point) -> str:
    assert point.occupations
    n = point.occupations.values
    room = np.minimum(n, 2 - n)
    if room.min() >= _ALL_BUT_EMPTY:
        return ""
    site = room.argmin()
    return (
        f"site {site} holds {n[site]:.10g} electrons, so close to {round(n[site])} that the density barely determines "
        "the potential; raise --tol"
    )


def mixture_warning(system: str) -> str:
    return (
        f"no potential gives this density to a single ground state of {system}; the results are those of a "
        "mixture of degenerate ones"
    )


def _with_density(parameters: Parameters, points: Points) -> Parameters:
    """The given occupations, if any, and their Thomas-Fermi potential, from which the search starts."""
    if not points.first.occupations:
        return parameters
    by_family = np.zeros((len(points.families), parameters.external.shape[1]))
    for row, family in zip(by_family, points.families, strict=True):
        assert family.occupations
        row[: family.L] = family.occupations.values
    n = turned(by_family[points.family], parameters.L, first_impurities(points))
    # What rounding took from the sum goes back where there is room for it.
    room = n * (2 - n)
    n = n + room * ((parameters.N - n.sum(axis=1)) / (room.sum(axis=1) + 1e-100))[:, None]
    return replace(parameters, occupations=n, external=2 * np.cos(np.pi * n / 2) * parameters.is_site)


def _kohn_sham(parameters: Parameters, xp: ModuleType) -> tuple[Outcomes, np.ndarray]:
    """The maximisation without repulsion, once for each distinct density, and where each member is among those."""
    tol = float(np.clip(_KOHN_SHAM_SHARE_OF_TOL * parameters.shared.tol, *_KOHN_SHAM_TOLS))
    shared = parameters.shared._replace(U=0.0, M=0, tol=tol)
    lattices, places = replace(parameters, shared=shared, U=0 * parameters.U).distinct_lattices()
    return _maximised(lattices, xp), places


def _maximised(parameters: Parameters, xp: ModuleType) -> Outcomes:
    systems = Systems.of(parameters, xp)
    if not needs_iteration(parameters.shared):
        return Refinement(systems, LiebMaximisation(), iterates=False).run()
    may_mix = parameters.boundary != "open"  # the ground state of a chain is never degenerate
    if (n := parameters.occupations) is not None:
        may_mix &= ((np.minimum(n, 2 - n) > _ALL_BUT_EMPTY) | ~parameters.is_site).all(axis=1)
    return pure_or_mixed(systems, LiebMaximisation(), may_mix)


class LiebMaximisation(Objective):
    """The potential v that gives the nominal density n. It maximises E(v) - v·n, whose maximum is F(n).

    That v is the `external` one, which is only a guess here, plus the w that is sought.
    """

    energy_name = "functional"
    error_weights = MappingProxyType({"potential": 0.01})

    def start(self, systems: Systems) -> Array:
        w = namespace(systems.U).zeros_like(systems.external)
        w[:, : systems.M] = -systems.model_shift(systems.nominal_density[:, : systems.M])
        return w

    def merit(
        self, systems: Systems, w: Array, solution: Solution, pinned: Array, memory: Memory
    ) -> tuple[Array, Array]:
        return dot(w, systems.nominal_density) - solution.energy, namespace(w).zeros(len(w))

    def step(self, systems: Systems, response: Response, w: Array, n: Array, pinned: Array, memory: Memory) -> Step:
        excess = systems.centred(n - systems.nominal_density)
        potential = response.solve(systems.folding.fold(excess))
        return Step(systems.centred(systems.folding.unfold(potential)), -excess, pinned)

    def potential_per_density(self, systems: Systems, response: Response, n: Array, step: Step, rows: Array) -> Array:
        return namespace(rows).stack([response.solve(row) for row in rows.swapaxes(0, 1)], axis=1)

    def report(self, systems: Systems, w: Array, solution: Solution, step: Step) -> Values:
        v = systems.external + w
        F = solution.energy - dot(v, systems.nominal_density) - dot(step.potential, step.density) / 2
        double = solution.double_occupation.sum(axis=1)
        return {
            "functional": F,
            "double_occupation": double,
            "kinetic_energy": F - systems.U * double,
            "potential": systems.centred(v + step.potential),
        }

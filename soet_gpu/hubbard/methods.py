"""The fully interacting model by any of its methods."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from ..lattice.geometry import closed_shell_boundary
from ..point import Point
from . import profiles
from .bethe import bethe, free_energy_per_site
from .dmrg import dmrg
from .exact import diagonalise

_SMALLEST_USUAL_GAP = 1e-2
_LARGEST_SPREAD_PER_TOL = 0.25


def solve_hubbard(points: Sequence[Point], xp: ModuleType) -> list[dict[str, Any]]:
    """The result fields of points that `campaign.planner` would put in one batch."""
    solves = list(dict.fromkeys(point.solve for point in points))
    method = {"bethe": _by_bethe, "ed": _by_diagonalisation}.get(solves[0].method)
    found = dict(zip(solves, map(method, solves) if method else dmrg(solves, xp), strict=True))
    return [_completed(point, found[point.solve]) for point in points]


def _by_bethe(point: Point) -> dict[str, Any]:
    energy, double, error = bethe(point.L, point.filling, point.U / point.t)
    found = {"energy_per_site": energy, "double_occupation": double, "error_estimate": error, "device": "cpu"}
    return found | {"occupations": np.full(point.L, point.filling), "double_occupations": np.full(point.L, double)}


def _by_diagonalisation(point: Point) -> dict[str, Any]:
    """Two starts show what the residual cannot: whether the profiles are unique."""
    U = point.U / point.t
    states = [diagonalise(point.one_body, np.full(point.L, U), point.particles, seed) for seed in (0, 1)]
    found = [np.array([state.occupations, state.double_occupation]) for state in states]
    first, second = (profiles.symmetrised(point, each) for each in found)
    # An open chain has one ground state, which has the chain's symmetry.
    spread = abs(first - second if point.boundary == "open" else found[0] - found[1]).max()
    is_degenerate = spread > _LARGEST_SPREAD_PER_TOL * point.tol
    error = states[0].residual / min(_SMALLEST_USUAL_GAP, 1 / (1 + abs(U))) + 1e-14 * (10 + abs(states[0].energy))
    return profiles.fields(first) | {
        "energy_per_site": states[0].energy / point.L,
        "error_estimate": error + (0 if is_degenerate else 2 * spread),
        "message": profiles.DEGENERATE * bool(is_degenerate),
        "device": "cpu",
    }


def _completed(point: Point, found: dict[str, Any]) -> dict[str, Any]:
    converged, message = bool(found["error_estimate"] <= point.tol), found.get("message", "")
    if not converged:
        message = message or f"{point.method} cannot reach this tolerance here; raise --tol"
    fields: dict[str, Any] = found | {
        "converged": converged,
        "message": "" if converged and message != profiles.DEGENERATE else message,
    }
    if point.L:
        fields["total_energy"] = point.L * fields["energy_per_site"]
    if point.boundary != "open" and point.potential is None:
        if not point.L or (point.boundary == closed_shell_boundary(point.N) and not point.sz):
            kinetic = free_energy_per_site(point.L, point.filling)
        else:
            levels = np.linalg.eigvalsh(point.one_body)
            kinetic = sum(levels[:count].sum() for count in point.particles) / point.L
        U, hartree = point.U / point.t, point.filling**2 / 4 - (point.sz / (point.L or 1)) ** 2
        correlation, d_dU = (
            float(fields["energy_per_site"] - kinetic - U * hartree),
            fields["double_occupation"] - hartree,
        )
        fields |= {"correlation_energy": correlation, "d_dU": d_dU, "d_dt": correlation - U * d_dU}
    return fields

"""The fully interacting model by any of its methods."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from ..impurity.lattice import closed_shell_boundary, one_body_matrix
from ..point import Point
from .bethe import bethe, free_energy_per_site
from .dmrg import dmrg
from .exact import diagonalise

_SMALLEST_USUAL_GAP = 1e-2


def solve_hubbard(points: Sequence[Point], xp: ModuleType) -> list[dict[str, Any]]:
    """The result fields of points that `campaign.planner` would put in one batch."""
    found = dmrg(points, xp) if points[0].method == "dmrg" else [_on_host(point) for point in points]
    return [_completed(point, fields) for point, fields in zip(points, found, strict=True)]


def _on_host(point: Point) -> dict[str, Any]:
    U = point.U / point.t
    if point.method == "bethe":
        energy, double, error = bethe(point.L, point.filling, U)
    else:
        state = diagonalise(one_body_matrix(point), np.full(point.L, U), (point.N // 2, point.N // 2))
        error = state.residual / min(_SMALLEST_USUAL_GAP, 1 / (1 + U)) + 1e-13
        energy, double = state.energy / point.L, float(state.double_occupation.mean())
    return {"energy_per_site": energy, "double_occupation": double, "error_estimate": error, "device": "cpu"}


def _completed(point: Point, fields: dict[str, Any]) -> dict[str, Any]:
    converged = bool(fields["error_estimate"] <= point.tol)
    message = fields.get("message") or f"{point.method} cannot reach this tolerance here; raise --tol"
    fields |= {"converged": converged, "message": "" if converged else message}
    if point.L:
        fields["total_energy"] = point.L * fields["energy_per_site"]
    if point.boundary != "open" and point.potential is None:
        if not point.L or point.boundary == closed_shell_boundary(point.N):
            kinetic = free_energy_per_site(point.L, point.filling)
        else:
            kinetic = 2 * np.linalg.eigvalsh(one_body_matrix(point))[: point.N // 2].sum() / point.L
        U, hartree = point.U / point.t, point.filling**2 / 4
        correlation, d_dU = (
            float(fields["energy_per_site"] - kinetic - U * hartree),
            fields["double_occupation"] - hartree,
        )
        fields |= {"correlation_energy": correlation, "d_dU": d_dU, "d_dt": correlation - U * d_dU}
    return fields

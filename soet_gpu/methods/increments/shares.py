"""A share of a point's clusters, and the result that all the shares add up to."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...data.point import Point
from ...impurity.obstacles import Obstacle
from .clusters import orders_up_to

_SMALL_GAP = 0.05
"""In units of t."""
_SAME_REFERENCE = 1e-9
"""Of E(∅), relative to it."""


class Reference(NamedTuple):
    """What a result says of the mean field."""

    energy: float
    """E(∅)."""
    gap: float
    iterations: int
    mott_sites: int
    clusters: int
    """How many distinct ones it leaves."""


class Share(NamedTuple):
    """If the point has no reference, the `refusal` says why."""

    reference: Reference
    refusal: str = ""
    energies: np.ndarray = np.zeros(0)
    """What these clusters add to the total after each order."""
    error: float = 0.0
    clusters: int = 0
    discarded_weight: float = 0.0
    bond_dimension: int = 0
    active_orbitals: int = 0

    @classmethod
    def refused(cls, reason: str) -> "Share":
        return cls(Reference(np.nan, np.nan, 0, 0, 0), reason)


def combined(point: Point, shares: Sequence[Share]) -> dict[str, Any]:
    """The result fields, from all the shares in any order."""
    reference = shares[0].reference
    if message := _why_no_sum(shares):
        return {"converged": False, "message": message, "iterations": reference.iterations}
    totals = reference.energy + np.sum([share.energies for share in shares], axis=0)
    increments = np.diff(totals, prepend=reference.energy) / point.sites
    error = sum(share.error for share in shares) / point.sites
    bond_dimension = max(share.bond_dimension for share in shares)
    messages = _warnings(point, reference, increments)
    if error > point.tol:
        is_capped = bond_dimension >= point.max_bond
        messages.insert(
            0, Obstacle.BOND_LIMIT.message(point.max_bond) if is_capped else "some clusters did not settle; raise --tol"
        )
    return {
        "total_energy": float(totals[-1]),
        "energy_per_site": float(totals[-1] / point.sites),
        "energies_by_order": totals,
        "last_increment": float(increments[-1]),
        "clusters": reference.clusters,
        "reference_gap": reference.gap,
        "converged": bool(error <= point.tol),
        "message": "; ".join(messages),
        "error_estimate": error,
        "iterations": reference.iterations,
        "bond_dimension": bond_dimension,
        "discarded_weight": max(share.discarded_weight for share in shares),
        "active_orbitals": max(share.active_orbitals for share in shares),
    }


def _why_no_sum(shares: Sequence[Share]) -> str:
    if refusals := [share.refusal for share in shares if share.refusal]:
        return refusals[0]
    if not all(np.isfinite(share.energies).all() for share in shares):
        return Obstacle.FAILURE.message(0)
    energies, counts = np.transpose([(share.reference.energy, share.reference.clusters) for share in shares])
    if np.ptp(energies) > _SAME_REFERENCE * (1 + abs(energies[0])) or np.ptp(counts):
        return "rounding led the workers to different mean fields; run this point on one worker"
    if (solved := sum(share.clusters for share in shares)) != counts[0]:
        raise ValueError(f"the shares hold {solved} of {counts[0]:.0f} clusters")
    return ""


def _warnings(point: Point, reference: Reference, increments: np.ndarray) -> list[str]:
    """Signs that the orders left out may be large, which the error estimate does not cover."""
    if point.U == 0:
        return []
    warnings, orders = [], orders_up_to(point.order)
    if len(orders) > 1 and abs(increments[-1]) >= max(abs(increments[-2]), point.tol):
        last, before = increments[[-1, -2]] * point.t
        warnings.append(
            f"the {orders[-1]} add {last:.2g} per site, no less than the {orders[-2]} ({before:.2g}), "
            "so the sum may not converge"
        )
    if reference.mott_sites:
        warnings.append(
            f"lda meets a Mott region ({reference.mott_sites} of {point.sites} sites have n = 1), where it is poor, "
            "so compare with --reference uhf"
        )
    if reference.gap < _SMALL_GAP:
        warnings.append(
            f"the reference's gap is only {reference.gap * point.t:.2g}, so the orders left out may be large"
        )
    return warnings

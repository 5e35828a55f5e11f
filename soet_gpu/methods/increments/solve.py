"""The increments of many points, or of a share of one, with the clusters of all of them solved in batches."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...data.point import Point
from ...impurity.hardness import has_too_small_a_bath
from ...impurity.obstacles import Obstacle
from ..method import HAS_FAILED
from .clusters import Cluster, distinct_clusters, orders_up_to
from .energies import ClusterProblem, Energies, cluster_energies
from .mean_field import mean_field, with_potential
from .trust import doubts_of_the_field, doubts_of_the_sum, why_unsound

_ERROR_SHARES = {1: 1.0, 2: 8.0, 4: 64.0}
"""How `tol` is divided among the sizes of clusters. Small ones are cheap to solve well."""
_SAME_REFERENCE = 1e-9
"""Of E(∅), relative to it."""

BatchSize: TypeAlias = Callable[[Point, int], int]
"""How many of a point's clusters of one size fit in the memory."""


class FieldSummary(NamedTuple):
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

    reference: FieldSummary
    refusal: str = ""
    energies: np.ndarray = np.zeros(0)
    """What these clusters add to the total after each order."""
    error: float = 0.0
    clusters: int = 0
    discarded_weight: float = 0.0
    bond_dimension: int = 0
    active_orbitals: int = 0
    doubts: tuple[str, ...] = ()
    """Of the mean field. Only the first share looks for them."""


def combined(point: Point, shares: Sequence[Share]) -> dict[str, Any]:
    """The result fields, from all the shares in any order."""
    reference = shares[0].reference
    if message := _why_no_sum(shares):
        return {"converged": False, "message": message, "iterations": reference.iterations}
    if not all(np.isfinite(share.energies).all() for share in shares):
        return {"converged": False, "message": Obstacle.FAILURE.message(point.max_bond), HAS_FAILED: True}
    totals = reference.energy + np.sum([share.energies for share in shares], axis=0)
    increments = np.diff(totals, prepend=reference.energy) / point.sites
    error = sum(share.error for share in shares) / point.sites
    bond_dimension = max(share.bond_dimension for share in shares)
    messages = doubts_of_the_sum(point, increments) + [doubt for share in shares for doubt in share.doubts]
    if error > point.tol and bond_dimension >= point.max_bond:
        messages.insert(0, Obstacle.BOND_LIMIT.message(point.max_bond))
    elif error > point.tol:
        messages.insert(0, "some clusters did not settle; raise --tol")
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
    energies, counts = np.transpose([(share.reference.energy, share.reference.clusters) for share in shares])
    if np.ptp(energies) > _SAME_REFERENCE * (1 + abs(energies[0])) or np.ptp(counts):
        return "rounding led the workers to different mean fields; run this point on one worker"
    if (solved := sum(share.clusters for share in shares)) != counts[0]:
        raise ValueError(f"the shares hold {solved} of {counts[0]:.0f} clusters")
    return ""


def solve_increments(points: Sequence[Point], xp: ModuleType, batch_size: BatchSize) -> list[dict[str, Any]]:
    """The result fields of any points."""
    parts = [_Part(point, 0, 1) for point in points]
    _solve(parts, xp, batch_size)
    return [combined(part.point, [part.share()]) for part in parts]


def solve_share(point: Point, index: int, count: int, xp: ModuleType, batch_size: BatchSize) -> Share:
    """One of `count` shares of the point's clusters, for `combined`. They take about equally long."""
    part = _Part(point, index, count)
    _solve([part], xp, batch_size)
    return part.share()


class _Part:
    """The mean field of a point, a share of its clusters, and what is found for them."""

    def __init__(self, point: Point, index: int, count: int) -> None:
        self.point, self.field = point, mean_field(point)
        self._refusal, self._doubts, everyone = "", [], []
        if not self.field.is_sound:
            self._refusal = why_unsound(point, self.field)
        elif point.U:
            one_body = with_potential(point.one_body, self.field.potential)
            everyone = distinct_clusters(one_body, point.order, exchange_spins=point.sz == 0)
            if index == 0:
                self._doubts = doubts_of_the_field(point, self.field)
        self._count, self._allowed = len(everyone), _allowed_errors(everyone, point.tol * point.sites)
        self.clusters = everyone[index::count]
        self.found = np.zeros((len(self.clusters), len(Energies._fields)))

    def problem(self, place: int) -> ClusterProblem:
        sites = self.clusters[place].sites
        return ClusterProblem(self.field, self.point.U / self.point.t, sites, self._allowed[len(sites)])

    def share(self) -> Share:
        field, found = self.field, Energies(*self.found.T)
        weights = np.reshape([cluster.weights for cluster in self.clusters], (-1, len(orders_up_to(self.point.order))))
        return Share(
            FieldSummary(field.orbitals.energy, field.orbitals.gap, field.iterations, field.mott_sites, self._count),
            self._refusal,
            energies=found.energy @ weights,
            error=float(found.error @ abs(weights).max(axis=1)),
            clusters=len(self.clusters),
            discarded_weight=float(found.discarded_weight.max(initial=0)),
            bond_dimension=int(found.bond_dimension.max(initial=0)),
            active_orbitals=int(found.active_orbitals.max(initial=0)),
            doubts=tuple(self._doubts),
        )


def _allowed_errors(clusters: Sequence[Cluster], total: float) -> dict[int, float]:
    """For each size, the error of a cluster that keeps the energy after every order within `total`."""
    weights = defaultdict[int, float](float)
    for cluster in clusters:
        weights[len(cluster.sites)] += abs(cluster.weights).max()
    whole = sum(_ERROR_SHARES[size] for size in weights)
    return {size: total * _ERROR_SHARES[size] / whole / weight for size, weight in weights.items()}


def _solve(parts: Sequence[_Part], xp: ModuleType, batch_size: BatchSize) -> None:
    """Fill in what is `found` for every cluster of the `parts`."""
    alike = defaultdict(list)
    for part in parts:
        kind = part.field.potential.shape, part.point.tol, part.point.max_bond
        for place, cluster in enumerate(part.clusters):
            size = len(cluster.sites)
            particles = part.point.particles if has_too_small_a_bath(part.point.sites, size) else None
            alike[size, kind, particles].append((part, place))
    for (size, *_), members in alike.items():
        point = members[0][0].point
        batches = math.ceil(len(members) / batch_size(point, size))
        length = math.ceil(len(members) / batches)
        for first in range(0, len(members), length):
            batch = members[first : first + length]
            found = cluster_energies([part.problem(place) for part, place in batch], point.max_bond, xp)
            for (part, place), row in zip(batch, np.transpose(found), strict=True):
                part.found[place] = row

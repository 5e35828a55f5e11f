"""The increments of many points, or of a share of one, with the clusters of all of them solved in batches."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np

from ...data.point import Label, Point
from ...impurity.hardness import has_too_small_a_bath
from ..workspace import Workspace
from .clusters import Cluster, distinct_clusters, orders_up_to
from .costs import BATCH_BYTES, cluster_bytes, cluster_counts
from .energies import Energies, Problem, cluster_energies
from .mean_field import mean_field, reference_of
from .open_shell import is_free_shell_open, why_unsound
from .orbitals import with_potential
from .shares import Reference, Share, combined

_MOST_CLUSTERS = 1_000_000
_ERROR_SHARES = {1: 1.0, 2: 8.0, 4: 64.0}
"""How `tol` is divided among the sizes of clusters. Small ones are cheap to solve well."""


def why_not(point: Point) -> str:
    """Why the point cannot exist, or an empty text. An open shell that the mean field itself makes shows only later."""
    if point.U < 0:
        return f"increments need U >= 0, got {point.U:g}"
    if point.sz and reference_of(point) == "lda":
        return "the lda reference needs as many up as down electrons; use --reference uhf"
    if (count := sum(cluster_counts(point).values())) > _MOST_CLUSTERS:
        return f"this lattice has about {count:,} clusters, and the limit is {_MOST_CLUSTERS:,}; lower --order"
    if point.U == 0 or point.label.shape == "disorder" or (point.sites == point.N and reference_of(point) == "uhf"):
        return ""
    if not _is_free_shell_open(point._replace(U=0.0, label=Label())):
        return ""
    field = mean_field(point)
    return why_unsound(point, field) if field.is_open_shell else ""


_is_free_shell_open = lru_cache(maxsize=256)(is_free_shell_open)


def solve_increments(points: Sequence[Point], xp: ModuleType, workspace: Workspace) -> list[dict[str, Any]]:
    """The result fields of any points."""
    parts = [_Part(point, 0, 1) for point in points]
    _solve(parts, xp, workspace.memory)
    return [combined(part.point, [part.share()]) for part in parts]


def solve_share(point: Point, index: int, count: int, xp: ModuleType, workspace: Workspace) -> Share:
    """One of `count` shares of the point's clusters, for `combined`. They take about equally long."""
    part = _Part(point, index, count)
    _solve([part], xp, workspace.memory)
    return part.share()


class _Part:
    """The mean field of a point, a share of its clusters, and what is found for them."""

    def __init__(self, point: Point, index: int, count: int) -> None:
        self.point, self.field = point, mean_field(point)
        self._refusal, everyone = "", []
        if not self.field.is_sound:
            self._refusal = why_unsound(point, self.field)
        elif point.U:
            one_body = with_potential(point.one_body, self.field.potential)
            everyone = distinct_clusters(one_body, point.order, exchange_spins=point.sz == 0)
        self._count, self._allowed = len(everyone), _allowed_errors(everyone, point.tol * point.sites)
        self.clusters = everyone[index::count]
        self.found = np.zeros((len(self.clusters), len(Energies._fields)))

    def problem(self, place: int) -> Problem:
        sites = self.clusters[place].sites
        return Problem(self.field, self.point.U / self.point.t, sites, self._allowed[len(sites)])

    def share(self) -> Share:
        field, found = self.field, Energies(*self.found.T)
        weights = np.reshape([cluster.weights for cluster in self.clusters], (-1, len(orders_up_to(self.point.order))))
        return Share(
            Reference(field.orbitals.energy, field.orbitals.gap, field.iterations, field.mott_sites, self._count),
            self._refusal,
            energies=found.energy @ weights,
            error=float(found.error @ abs(weights).max(axis=1)),
            clusters=len(self.clusters),
            discarded_weight=float(found.discarded_weight.max(initial=0)),
            bond_dimension=int(found.bond_dimension.max(initial=0)),
            active_orbitals=int(found.active_orbitals.max(initial=0)),
        )


def _allowed_errors(clusters: Sequence[Cluster], total: float) -> dict[int, float]:
    """For each size, the error of a cluster that keeps the energy after every order within `total`."""
    weights = defaultdict[int, float](float)
    for cluster in clusters:
        weights[len(cluster.sites)] += abs(cluster.weights).max()
    whole = sum(_ERROR_SHARES[size] for size in weights)
    return {size: total * _ERROR_SHARES[size] / whole / weight for size, weight in weights.items()}


def _solve(parts: Sequence[_Part], xp: ModuleType, memory: float) -> None:
    """Fill in what is `found` for every cluster of the `parts`, in batches of at most `memory` bytes."""
    memory = min(memory, BATCH_BYTES) if xp is np or math.isinf(memory) else memory
    alike = defaultdict(list)
    for part in parts:
        kind = part.field.potential.shape, part.point.tol, part.point.max_bond
        for place, cluster in enumerate(part.clusters):
            size = len(cluster.sites)
            particles = part.point.particles if has_too_small_a_bath(part.point.sites, size) else None
            alike[size, kind, particles].append((part, place))
    for (size, *_), members in alike.items():
        point = members[0][0].point
        largest = max(1, int(memory / cluster_bytes(point, size)))
        length = math.ceil(len(members) / math.ceil(len(members) / largest))
        for first in range(0, len(members), length):
            batch = members[first : first + length]
            found = cluster_energies([part.problem(place) for part, place in batch], point.max_bond, xp)
            for (part, place), row in zip(batch, np.transpose(found), strict=True):
                part.found[place] = row

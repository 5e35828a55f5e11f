"""Rough time and memory for the increments of a point, without solving anything."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...data.point import Point
from .clusters import ORDERS, orders_up_to

BATCH_BYTES = 1e9
"""What a batch of clusters may take, on a CPU, which gains nothing from more."""


class Cost(NamedTuple):
    seconds: float
    """For all clusters, on one core."""
    setup_seconds: float
    """For the mean field, which every share of the clusters repeats."""
    memory: float
    clusters: int


class _ClusterModel(NamedTuple):
    """At five digits, as a member of a large batch."""

    seconds: float
    bond: float
    modes: float


@dataclass(frozen=True)
class _Model:
    """Times hold to a factor of about three, and memory errs high."""

    bond_growth: float = 2.0
    """The power of the digits by which bonds widen."""
    bytes_per_element: float = 14.0
    """Of χ² for each mode of the chain..."""
    modes_of_workspace: int = 60
    """...and for the work on one bond."""
    compression_bytes: float = 2000.0
    """For each site of the lattice and each site of the cluster."""
    mean_field_seconds: float = 0.02
    mean_field_seconds_per_cube: float = 2e-8
    mean_field_bytes_per_square: float = 120.0


_MODEL = _Model()
_BY_SIZE = {1: _ClusterModel(1e-3, 30, 30), 2: _ClusterModel(0.05, 200, 50), 4: _ClusterModel(10.0, 1000, 80)}
_BONDS_AND_LOOPS = {(1, False): (1, 0), (1, True): (2, 1), (2, False): (2, 1), (2, True): (4, 12)}
"""Per site, by the dimension of the lattice and whether it has t2."""


def cost(point: Point) -> Cost:
    counts = cluster_counts(point)
    seconds = sum(count * _cluster_seconds(point, size) for size, count in counts.items())
    batch = max(count * cluster_bytes(point, size) for size, count in counts.items())
    largest = max(cluster_bytes(point, size) for size, count in counts.items() if count)
    return Cost(
        seconds,
        _MODEL.mean_field_seconds + _MODEL.mean_field_seconds_per_cube * point.sites**3,
        max(min(batch, BATCH_BYTES), largest) + _MODEL.mean_field_bytes_per_square * point.sites**2,
        sum(counts.values()),
    )


def cluster_bytes(point: Point, size: int) -> float:
    elements = _bond(point, size) ** 2 * (_BY_SIZE[size].modes + _MODEL.modes_of_workspace)
    return _MODEL.bytes_per_element * elements + _MODEL.compression_bytes * point.sites * size


def cluster_counts(point: Point) -> dict[int, int]:
    """About how many clusters of each size are distinct."""
    if point.hopping:
        is_joined = (point.hopping.values != 0) & ~np.eye(point.sites, dtype=bool)
        bonds, loops = is_joined.sum() / 2, _loops(is_joined) if point.order == "plaquettes" else 0
    else:
        bonds_per_site, loops_per_site = _BONDS_AND_LOOPS[min(point.width, 2), point.t2 != 0]
        bonds, loops = point.sites * bonds_per_site, point.sites * loops_per_site
    counts = {"sites": point.sites, "bonds": bonds, "plaquettes": loops}
    return {ORDERS[order]: math.ceil(counts[order] / _symmetries(point)) for order in orders_up_to(point.order)}


def _loops(is_joined: np.ndarray) -> float:
    """Two common neighbours of two sites close a loop, and each loop has two such pairs of sites."""
    from scipy.sparse import csr_array, triu

    joined = csr_array(is_joined, dtype=float)
    common = triu(joined @ joined, k=1).data
    return float((common * (common - 1)).sum() / 4)


def _symmetries(point: Point) -> int:
    if point.hopping or not (point.is_uniform or point.label.shape in ("trap", "staggered")):
        return 1
    directions = (point.L, point.boundary), (point.width, point.boundary_across)
    return math.prod(size if point.is_uniform and boundary != "open" else min(size, 2) for size, boundary in directions)


def _cluster_seconds(point: Point, size: int) -> float:
    model = _BY_SIZE[size]
    return model.seconds * (_bond(point, size) / model.bond) ** 2


def _bond(point: Point, size: int) -> float:
    digits = max(2.0, -math.log10(point.tol))
    return min(_BY_SIZE[size].bond * (digits / 5) ** _MODEL.bond_growth, point.max_bond)

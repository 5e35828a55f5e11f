"""The clusters of a lattice, and how often the energy of each enters the sum of increments."""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np

from ...lattice.symmetry import symmetry_group
from .fixed_point import DEGENERATE

ORDERS = {"sites": 1, "bonds": 2, "plaquettes": 4}
"""The size of the clusters that each order adds."""

Sites: TypeAlias = tuple[int, ...]


class Cluster(NamedTuple):
    """It stands for all those that a symmetry maps onto it."""

    sites: Sites
    weights: np.ndarray
    """The factor of E(S) - E(∅) in the total after each order."""


def orders_up_to(order: str) -> list[str]:
    return list(ORDERS)[: list(ORDERS).index(order) + 1]


def distinct_clusters(one_body: np.ndarray, order: str, exchange_spins: bool) -> list[Cluster]:
    """Smallest first. `one_body` is T + v + w, with a matrix for each spin or one for both."""
    largest = abs(one_body).max() + 1
    group = symmetry_group(one_body, DEGENERATE / largest, exchange_spins)
    by_order = all_clusters(abs(one_body[0]) > DEGENERATE, order)
    factors = [_factors(by_order[: last + 1]) for last in range(len(by_order))]
    distinct = []
    for clusters in filter(None, by_order):
        firsts, counts = np.unique(group.cluster_orbits(np.array(clusters)), return_counts=True)
        for first, count in zip(firsts, counts, strict=True):
            sites = clusters[first]
            distinct.append(Cluster(sites, count * np.array([factor[sites] for factor in factors])))
    return distinct


def all_clusters(is_joined: np.ndarray, order: str) -> list[list[Sites]]:
    """Those of each order, with their sites ascending."""
    neighbours = [set(np.flatnonzero(row).tolist()) - {site} for site, row in enumerate(is_joined)]
    finders = _sites, _bonds, _plaquettes
    return [sorted(set(find(neighbours))) for find in finders[: len(orders_up_to(order))]]


def _sites(neighbours: list[set[int]]) -> Iterator[Sites]:
    return ((site,) for site in range(len(neighbours)))


def _bonds(neighbours: list[set[int]]) -> Iterator[Sites]:
    return ((site, other) for site, others in enumerate(neighbours) for other in others if site < other)


def _plaquettes(neighbours: list[set[int]]) -> Iterator[Sites]:
    for site, others in enumerate(neighbours):
        for left, right in combinations(others, 2):
            for opposite in neighbours[left] & neighbours[right] - {site}:
                yield tuple(sorted((site, left, opposite, right)))


def _factors(by_order: list[list[Sites]]) -> Counter[Sites]:
    """Σ Δ(S) as Σ factor(S) E(S). Each Δ must count once, and E(S) holds those of all clusters inside S."""
    factors, counted = Counter[Sites](), Counter[Sites]()
    for clusters in reversed(by_order):
        for sites in clusters:
            factors[sites] = 1 - counted[sites]
            for size in range(1, len(sites)):
                counted.update(dict.fromkeys(combinations(sites, size), factors[sites]))
    return factors

"""The one-body part of a point's Hamiltonian at t = 1, and its symmetries."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mps.tensors.terms import Terms

from ...data.point import Point
from ...lattice import order
from ...lattice.geometry import Lattice
from ...lattice.symmetry import Group, symmetry_group


def terms(points: Sequence[Point]) -> Terms:
    """Of points with equally many sites, on the host."""
    repulsion = np.array([np.full(point.sites, point.U / point.t) for point in points])
    return Terms(np.array([one_body(point) for point in points]), repulsion)


def is_uniform(point: Point) -> bool:
    """Whether all sites have the same potential, field and repulsion."""
    return point.is_uniform and not (point.spin_field and point.spin_field.spread)


def one_body(point: Point) -> np.ndarray:
    """One matrix for both spins, or with a spin field one for each."""
    if point.spin_field is None:
        return point.one_body
    half_field = np.diag(point.spin_field.values / (2 * point.t))
    return point.one_body + np.array([half_field, -half_field])


def site_order(point: Point) -> tuple[int, ...]:
    """The order in which DMRG visits the sites. Entropies need the cuts between columns."""
    return _site_order(point.lattice, "entropy" in point.measure)


def symmetries(point: Point) -> Group:
    return _symmetries(point._replace(N=0, filling=0.0, sz=0.0, U=0.0))


def is_open_chain(point: Point) -> bool:
    """Then there is one ground state for each N and Sz, and it has the symmetry of the chain (Lieb and Mattis)."""
    return point.lattice.is_chain and point.boundary == "open"


@lru_cache(maxsize=256)
def _symmetries(point: Point) -> Group:
    return symmetry_group(one_body(point))


@lru_cache(maxsize=256)
def _site_order(lattice: Lattice, by_columns: bool) -> tuple[int, ...]:
    return tuple(order.site_order(lattice, by_columns).tolist())

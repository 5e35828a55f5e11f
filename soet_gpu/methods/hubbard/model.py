"""The Hamiltonian of a point at t = 1, and its symmetries."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from mps.tensors.terms import Terms

from ...data.point import Point
from ...lattice import order
from ...lattice.geometry import Lattice
from ...lattice.symmetry import Group, Symmetry, symmetry_group


def terms(points: Sequence[Point]) -> Terms:
    """Of points with equally many sites, on the host."""
    between = np.array([_density_density(point) for point in points]) if any(point.V for point in points) else None
    return Terms(np.array([one_body(point) for point in points]), np.array([*map(_repulsion, points)]), between)


def one_body(point: Point) -> np.ndarray:
    """One matrix for both spins, or with a spin field one for each."""
    if point.spin_field is None:
        return point.one_body
    half_field = np.diag(point.spin_field.values / (2 * point.t))
    return point.one_body + np.array([half_field, -half_field])


def _repulsion(point: Point) -> np.ndarray:
    return point.U / point.t * (point.u_profile.values if point.u_profile else np.ones(point.sites))


def _density_density(point: Point) -> np.ndarray:
    return point.V / point.t * point.lattice.adjacency()


def is_open_chain(point: Point) -> bool:
    """Then there is one ground state for each N and Sz, and it has the symmetry of the chain.

    The theorem of Lieb and Mattis holds for any interaction between densities.
    """
    return point.lattice.is_chain and point.boundary == "open"


def site_order(point: Point) -> tuple[int, ...]:
    """The order in which DMRG visits the sites. Entropies need the cuts between columns."""
    return _site_order(point.lattice, "entropy" in point.measure)


def symmetries(point: Point) -> Group:
    """Those of the whole Hamiltonian."""
    return _symmetries(_with_unit_couplings(point))


def bond_symmetries(point: Point) -> Group:
    """As they act on the singlets of nearest neighbours. One that turns them into second neighbours is left out."""
    return _bond_symmetries(_with_unit_couplings(point)._replace(V=1.0))


def _with_unit_couplings(point: Point) -> Point:
    """The same for all points with the same symmetries, which depend only on whether each interaction is there."""
    has_u_by_site = bool(point.U and point.u_profile)
    return point._replace(N=0, filling=0.0, sz=0.0, U=float(has_u_by_site), V=float(point.V != 0))


@lru_cache(maxsize=256)
def _symmetries(point: Point) -> Group:
    if not (point.U or point.V):
        return symmetry_group(one_body(point))
    return symmetry_group(one_body(point), interaction=np.diag(_repulsion(point)) + _density_density(point))


@lru_cache(maxsize=256)
def _bond_symmetries(point: Point) -> Group:
    bonds, generators = point.lattice.neighbours(), []
    places = np.zeros((point.sites, point.sites), dtype=int)
    places[*bonds.T] = places[*bonds.T[::-1]] = range(len(bonds))
    for images, signs, exchanges_spins in _symmetries(point).generators:
        generators.append(Symmetry(places[*images[bonds].T], signs[bonds].prod(axis=1), exchanges_spins))
    return Group(len(bonds), generators)


@lru_cache(maxsize=256)
def _site_order(lattice: Lattice, by_columns: bool) -> tuple[int, ...]:
    return tuple(order.site_order(lattice, by_columns).tolist())

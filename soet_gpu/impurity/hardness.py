"""Which points may hide their ground state from plain sweeps. The others do not pay for a search."""

import numpy as np

from mps.backend import Array, namespace

from ..point import Point
from .lattice import closed_shell_boundary
from .reference import Reference

_STRONG_U = 30.0
"""Spins on neighbouring impurities then barely exchange. Sweeps have been seen to fail from about U = 100."""
_LONGEST_SMALL_LATTICE = 10
_BANDWIDTH = 4.0
_BARRIER_SHARE = 0.005
"""Of the mean number of particles, or of holes. A site with less lets few electrons pass."""
_DEGENERATE_SHARE = 0.25
"""Of the gap at which a shell counts as open. Above it, sweeps are slow but no other state comes close."""


def is_hard_and_small(point: Point) -> bool:
    """Such a lattice is solved in its whole space, where no start can mislead."""
    if not point.M or point.L > _LONGEST_SMALL_LATTICE:
        return False
    has_barriers = point.potential is not None and np.ptp(point.potential.values) > _BANDWIDTH * point.t
    is_open_shell = point.boundary not in ("open", closed_shell_boundary(point.N))
    return bool(has_barriers or is_open_shell or (point.M > 1 and point.U > _STRONG_U * point.t))


def has_barrier(reference: Reference) -> Array:
    """Whether a site is nearly empty or full. Wells on its two sides then barely exchange electrons."""
    xp, n, is_site = namespace(reference.pairs), reference.density, reference.folding.share > 0
    filling = 2 * reference.pairs / is_site.sum(axis=1)
    least = _BARRIER_SHARE * xp.minimum(filling, 2 - filling)
    return ((xp.minimum(n, 2 - n) < least[:, None]) & is_site).any(axis=1)


def keeps_the_frontier(reference: Reference, U: Array) -> Array:
    """Whether the orbitals at the Fermi level must stay active, however little of them lies on the impurities."""
    return reference.is_open_shell(U) | (has_barrier(reference) & (U > 0))


def needs_a_search(reference: Reference, U: Array) -> Array:
    is_degenerate = reference.is_open_shell(U, _DEGENERATE_SHARE)
    return is_degenerate | (has_barrier(reference) & (U > 0)) | (U * (reference.amplitudes.shape[2] > 1) > _STRONG_U)

"""Which points may hide their ground state from plain sweeps. The others do not pay for a search."""

from typing import NamedTuple

import numpy as np

from mps.backend import Array, namespace, to_host

from ..point import Point
from .lattice import closed_shell_boundary
from .orbitals import BANDWIDTH
from .reference import Reference

_STRONG_U = 30.0
"""Spins on neighbouring impurities then barely exchange. Sweeps have been seen to fail from about U = 100."""
_LONGEST_SMALL_LATTICE = 10
_BARRIER_SHARE = 0.005
"""Of the mean number of particles, or of holes. A site with less lets few electrons pass."""
_DILUTE = 0.27
"""Below this filling the Fermi energy is under a tenth of the band, and a sweep's change understates its error."""
_DEGENERATE_SHARE = 0.25
"""Of the gap at which a shell counts as open. Above it, sweeps are slow but no other state comes close."""


def is_hard_and_small(point: Point) -> bool:
    """Such a lattice is solved in its whole space, where no start can mislead."""
    if not point.M or point.L > _LONGEST_SMALL_LATTICE:
        return False
    has_barriers = point.potential is not None and np.ptp(point.potential.values) > BANDWIDTH * point.t
    is_open_shell = point.boundary not in ("open", closed_shell_boundary(point.N))
    return bool(has_barriers or is_open_shell or (point.M > 1 and point.U > _STRONG_U * point.t))


def has_barrier(reference: Reference) -> Array:
    """Whether a site is nearly empty or full. Wells on its two sides then barely exchange electrons."""
    xp, n, is_site = namespace(reference.pairs), reference.density, reference.folding.share > 0
    least = _BARRIER_SHARE * _carriers(reference)
    return ((xp.minimum(n, 2 - n) < least[:, None]) & is_site).any(axis=1)


def keeps_the_frontier(reference: Reference, U: Array) -> Array:
    """Whether the orbitals at the Fermi level must stay active, however little of them lies on the impurities."""
    return reference.is_open_shell(U) | (has_barrier(reference) & (U > 0))


class Hardness(NamedTuple):
    """Per member, on the host."""

    needs_a_search: np.ndarray
    is_open_shell: np.ndarray
    is_dilute: np.ndarray

    @classmethod
    def of(cls, reference: Reference, U: Array) -> "Hardness":
        is_degenerate, M = reference.is_open_shell(U, _DEGENERATE_SHARE), reference.amplitudes.shape[2]
        is_hard = is_degenerate | (has_barrier(reference) & (U > 0)) | (U * (M > 1) > _STRONG_U)
        return cls(*to_host(namespace(U).stack([is_hard, reference.is_open_shell(U), _carriers(reference) < _DILUTE])))


def _carriers(reference: Reference) -> Array:
    """Particles or holes per site, whichever are fewer."""
    filling = 2 * reference.pairs / (reference.folding.share > 0).sum(axis=1)
    return namespace(filling).minimum(filling, 2 - filling)

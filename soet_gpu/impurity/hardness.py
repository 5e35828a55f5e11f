"""Which points keep all their sites, and which may hide their ground state from plain sweeps."""

import math
from typing import Any, NamedTuple

import numpy as np

from mps.devices.backend import Array, namespace, to_host
from mps.search.direct import MOST_STATES

from ..data.point import Point
from ..data.points import Points
from ..lattice.geometry import closed_shell_boundary
from .folding import BANDWIDTH
from .reference import Reference

_STRONG_U = 30.0
"""Spins on neighbouring impurities then barely exchange. Sweeps have been seen to fail from about U = 100."""
_LONGEST_SMALL_LATTICE = 10
"""It is solved in its whole space, where no start can mislead."""
_FEWEST_IMPURITIES_FOR_ALL_SITES = 5
FEWEST_SMOOTH_IMPURITIES, _LONGEST_SMOOTH_LATTICE = 3, 64
_STRONGEST_SMOOTH_U = 8.0
"""Near 10 the estimates lose their margin, and from 16 rough sweeps can rest in a state that is not the lowest."""
_BARRIER_SHARE = 0.005
"""Of the mean number of particles, or of holes. A site with less lets few electrons pass."""
_DILUTE = 0.27
"""Below this filling the Fermi energy is under a tenth of the band, and a sweep's change understates its error."""
_DEGENERATE_SHARE = 0.25
"""Of the gap at which a shell counts as open. Above it, sweeps are slow but no other state comes close."""


def keeps_all_sites(point: Point) -> bool:
    """Whether compression would not pay, or could mislead. Such a batch must share L and N.

    The sites of an open chain cost the same at any M, and were measured to match compression near L = (M - 1)².
    Those of a ring need far wider bonds, so they serve only if little could be frozen, and then only where they are
    safer or are solved directly.
    """
    L, M = point.L, point.M
    if has_too_small_a_bath(L, M) or (M > 0 and L <= _LONGEST_SMALL_LATTICE and _looks_hard(point)):
        return True
    if M < _FEWEST_IMPURITIES_FOR_ALL_SITES:
        return False
    if point.boundary == "open":
        return L <= (M - 1) ** 2
    return L < 3 * M and (_looks_hard(point) or math.comb(L, point.N // 2) ** 2 <= MOST_STATES)


def has_too_small_a_bath(sites: int, M: int) -> bool:
    """Compression would then put padding between the impurities and the bath, and sweeps can fail to cross it."""
    return 2 * M > sites


def extremes(points: Point | Points) -> tuple[Any, Any]:
    """Whether the potential spans more than the band, and whether U is very strong."""
    return points.spread > BANDWIDTH * points.t, points.U > _STRONG_U * points.t


def has_smooth_errors(M: int, L: np.ndarray, U: np.ndarray, boundary: np.ndarray) -> bool:
    """Whether the errors of all these half-filled, uniform lattices fall in proportion to the discarded weight.

    A few impurities lose their states one by one, and on a long lattice each precision needs several sweeps.
    """
    closed_shell = np.where(L // 2 % 2, "periodic", "antiperiodic")
    is_closed_shell = (boundary == "open") | (boundary == closed_shell)
    is_ordinary = is_closed_shell & (U <= _STRONGEST_SMOOTH_U) & (L <= _LONGEST_SMOOTH_LATTICE)
    return M >= FEWEST_SMOOTH_IMPURITIES and bool(is_ordinary.all())


def has_open_shell(point: Point) -> bool:
    return point.boundary not in ("open", closed_shell_boundary(point.N))


def _looks_hard(point: Point) -> bool:
    has_barriers, is_strong = extremes(point)
    return bool(has_barriers or has_open_shell(point) or (point.M > 1 and is_strong))


def _has_barrier(reference: Reference) -> Array:
    """Whether a site is nearly empty or full. Wells on its two sides then barely exchange electrons."""
    xp, n, is_site = namespace(reference.pairs), reference.density, reference.folding.share > 0
    least = _BARRIER_SHARE * _carriers(reference)
    return ((xp.minimum(n, 2 - n) < least[:, None]) & is_site).any(axis=1)


def keeps_the_frontier(reference: Reference, U: Array) -> Array:
    """Whether the orbitals at the Fermi level must stay active, however little of them lies on the impurities."""
    return reference.is_open_shell(U) | (_has_barrier(reference) & (U > 0)) | (reference.broadening is not None)


class Hardness(NamedTuple):
    """Per member, on the host."""

    needs_a_search: np.ndarray
    is_open_shell: np.ndarray
    is_dilute: np.ndarray
    is_singlet: np.ndarray
    """As Lieb and Mattis proved on a chain, and on a ring that an electron circles with no sign."""

    @classmethod
    def of(cls, reference: Reference, U: Array) -> "Hardness":
        needs_a_search = reference.is_open_shell(U, _DEGENERATE_SHARE) | (_has_barrier(reference) & (U > 0))
        needs_a_search |= _is_strong(U, M=reference.amplitudes.shape[2])
        sign_of_passing = 2 * (reference.pairs % 2) - 1
        is_singlet = reference.folding.boundary_sign[:, 0] * sign_of_passing >= 0
        flags = needs_a_search, reference.is_open_shell(U), _carriers(reference) < _DILUTE, is_singlet
        return cls(*to_host(namespace(U).stack(flags)))

    @classmethod
    def of_closed_shells(cls, U: np.ndarray, M: int, carriers: np.ndarray) -> "Hardness":
        """`carriers` counts the particles or the holes of either spin, whichever are fewest."""
        never = np.zeros(len(U), dtype=bool)
        return cls(_is_strong(U, M), is_open_shell=never, is_dilute=carriers < M, is_singlet=never)


def _is_strong(U: Array, M: int) -> Array:
    return (U > _STRONG_U) & (M > 1)


def _carriers(reference: Reference) -> Array:
    """Particles or holes per site, whichever are fewer."""
    filling = 2 * reference.pairs / (reference.folding.share > 0).sum(axis=1)
    return namespace(filling).minimum(filling, 2 - filling)

"""The coefficients of SU(2), with spins coupled one site after the other from the left.

A multiplet with N electrons and total spin S has the charge (N/2 + S, N/2 - S) of its highest member, and b = 2S.
A site's four states then mean: empty, raising S, lowering S, and full. In this basis a hop is still an MPO, whose
entries depend on b. They are the segment values of Shavitt's graphical unitary group approach.
"""

from collections.abc import Callable
from functools import cache
from math import sqrt

import numpy as np

from ..kernels import SPIN_CHARGE, Charge, unpack

_UP, _DOWN = SPIN_CHARGE
_EMPTY, _RAISES, _LOWERS, _FULL = range(4)
SPIN_FLIP = _DOWN - _UP
_CARRIED = 0, _UP, _DOWN, _UP + _DOWN

_SEGMENTS: dict[tuple[Charge, Charge, int, int], Callable[[int], float]] = {
    (0, _UP, _RAISES, _EMPTY): lambda b: 1,
    (0, _DOWN, _LOWERS, _EMPTY): lambda b: 1,
    (0, _UP, _FULL, _LOWERS): lambda b: sqrt((b + 1) / (b + 2)),
    (0, _DOWN, _FULL, _RAISES): lambda b: sqrt((b + 1) / b),
    (_UP, _UP, _EMPTY, _EMPTY): lambda b: 1,
    (_UP, _UP, _RAISES, _RAISES): lambda b: -1,
    (_DOWN, _UP, _RAISES, _LOWERS): lambda b: -1 / (b + 2),
    (_UP, _UP, _LOWERS, _LOWERS): lambda b: sqrt((b + 1) * (b + 3)) / (b + 2),
    (_UP, _UP, _FULL, _FULL): lambda b: -1,
    (_DOWN, _DOWN, _EMPTY, _EMPTY): lambda b: 1,
    (_DOWN, _DOWN, _RAISES, _RAISES): lambda b: sqrt((b - 1) * (b + 1)) / b,
    (_UP, _DOWN, _LOWERS, _RAISES): lambda b: 1 / b,
    (_DOWN, _DOWN, _LOWERS, _LOWERS): lambda b: -1,
    (_DOWN, _DOWN, _FULL, _FULL): lambda b: -1,
    (_UP, 0, _EMPTY, _RAISES): lambda b: 1,
    (_DOWN, 0, _EMPTY, _LOWERS): lambda b: 1,
    (_UP, 0, _LOWERS, _FULL): lambda b: sqrt((b + 2) / (b + 1)),
    (_DOWN, 0, _RAISES, _FULL): lambda b: sqrt(b / (b + 1)),
}
"""By the charges of the left and right channels, the bra and the ket. b is the ket's, to the right of the site."""


def twice_spin(charge: Charge) -> int:
    up, down = unpack(charge)
    return up - down


@cache
def segment_values(key: tuple[Charge, Charge, int, int], count: int) -> np.ndarray:
    """The factor of one block of a site's operator, for `count` values of b from -1 on."""
    return np.array([_segment(*key, b) for b in range(-1, count - 1)])


def _segment(left: Charge, right: Charge, bra: int, ket: int, b: int) -> float:
    before = b - twice_spin(_CARRIED[ket])
    if min(b, b + twice_spin(right), before, before + twice_spin(left)) < 0:
        return 0
    if left < 0 or right < 0:
        return _segment(-left, -right, ket, bra, b + twice_spin(right))
    return _SEGMENTS[left, right, bra, ket](b) if left or right else 1


@cache
def pair_segment_values(key: tuple[Charge, Charge, int, int], count: int) -> np.ndarray:
    """Likewise for c_i↑ c_j↓ + c_j↑ c_i↓, or for c_i↑ c_i↓. Past its last site the channel has the charge of a pair."""
    return np.array([_pair_segment(*key, b) for b in range(-1, count - 1)])


def _pair_segment(left: Charge, right: Charge, bra: int, ket: int, b: int) -> float:
    """It is the hop from i to j, with the empty and the full state of j exchanged. A full site has the phase (-1)^b."""
    if right != -_CARRIED[_FULL]:
        return _segment(left, right, bra, ket, b)
    if left == right:
        return _segment(0, 0, bra, ket, b)
    if left == 0:
        return (-1) ** b if b >= 0 else 0
    if ket == _FULL:
        return (-1) ** b * _segment(left, 0, bra, _EMPTY, b)
    return -((-1) ** b) * _segment(left, 0, _FULL, ket, b)


@cache
def spin_segment_values(place: str, key: tuple[Charge, Charge, int, int], count: int) -> np.ndarray:
    """Likewise for S^z_i S^z_j in a singlet, on its "first" site, on one "between" the two, or on the "last"."""
    return np.array([_spin_segment(place, *key, b) for b in range(-1, count - 1)])


def _spin_segment(place: str, left: Charge, right: Charge, bra: int, ket: int, b: int) -> float:
    """By the Wigner-Eckart theorem, the S^z of a site on the left is a number times `_of_a_vector`."""
    b_bra, before = b + twice_spin(right), b - twice_spin(_CARRIED[ket])
    if min(b, b_bra, before, before + twice_spin(left)) < 0:
        return 0

    def element(m: int) -> float:
        found = 0.0
        for local in (_RAISES, _LOWERS) if ket in (_RAISES, _LOWERS) else (ket,):
            sz = twice_spin(_CARRIED[local])
            behind = 1 if place == "first" else _of_a_vector(before + twice_spin(left), before, m - sz)
            here = 1 if place == "between" else sz / 2
            found += _clebsch_gordan(bra, local, b_bra, m) * _clebsch_gordan(ket, local, b, m) * behind * here
        return found

    if place == "last":  # a singlet holds all members of a multiplet alike
        return sum(map(element, range(-b, b + 1, 2))) / (b + 1)
    norm = _of_a_vector(b_bra, b, m := min(b, b_bra))
    return element(m) / norm if norm else 0


def _of_a_vector(b_bra: int, b: int, m: int) -> float:
    """How the z component of any vector operator depends on m = 2Sz."""
    return m if b_bra == b else sqrt(max(max(b_bra, b) ** 2 - m**2, 0))


@cache
def members(left: Charge, state: int) -> list[tuple[Charge, int, Charge, float]]:
    """A multiplet and a site's `state`, in terms of states of definite Sz.

    Each entry has the charge on the left, the state of the site, the charge on the right, and the amplitude.
    """
    b = twice_spin(left + _CARRIED[state])
    found = []
    for flips in range(twice_spin(left) + 1):
        before = left + flips * SPIN_FLIP
        for local in (_RAISES, _LOWERS) if state in (_RAISES, _LOWERS) else (state,):
            after = before + _CARRIED[local]
            if abs(m := twice_spin(after)) <= b:
                # In the engine the two spins commute, as if all up electrons had been created first.
                reordering = (-1) ** (unpack(before)[1] * (local in (_RAISES, _FULL)))
                found.append((before, local, after, reordering * _clebsch_gordan(state, local, b, m)))
    return found


def _clebsch_gordan(state: int, local: int, b: int, m: int) -> float:
    """With Shavitt's phases. b and m are twice S and Sz after the site."""
    sign = 1 if local == _RAISES else -1
    if state == _RAISES:
        return sqrt((b + sign * m) / (2 * b))
    if state == _LOWERS:
        return -sign * (-1) ** b * sqrt((b + 2 - sign * m) / (2 * b + 4))
    return (-1) ** b if state == _FULL else 1

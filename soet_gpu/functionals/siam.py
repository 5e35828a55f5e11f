"""Yamada's fourth-order correlation energy of the symmetric single-impurity Anderson model."""

from math import pi

from mps.devices.backend import Array

from .correlation import Correlation
from .dual import Dual, tan


def siam(U: Array) -> Correlation:
    """The level width is Γ = t / tan(πn/4)."""
    return Correlation(_energy, U)


def _energy(n: Dual, U: Dual) -> Dual:
    coupling = U * tan(n * (pi / 4)) / pi
    return U * coupling * (0.0008 * coupling**2 - 0.0369)

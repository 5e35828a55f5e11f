"""Yamada's fourth-order correlation energy of the symmetric single-impurity Anderson model."""

from math import pi

from .correlation import Correlation
from .dual import Dual, tan


class Siam(Correlation):
    """The level width is Γ = t / tan(πn/4)."""

    def below_half_filling(self, n: Dual) -> Dual:
        coupling = self.U * tan(n * (pi / 4)) / pi
        return self.U * coupling * (0.0008 * coupling**2 - 0.0369)
